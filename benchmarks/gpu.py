"""Check a GPU against the CPU, time it, and print a report in Markdown.

    python benchmarks/gpu.py
    python benchmarks/gpu.py --device cpu    # the GPU plan on a CPU, at a small size

It needs JAX, optax, NumPy and SciPy, and ends within eight minutes, or as `--minutes` says. Most of
that is compiling, which several processes do at once; then they are timed one after another. The
exit status is 1 if a result differs, or something fails or does not finish.
"""

import argparse
import concurrent.futures
import contextlib
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import threading
import time
import warnings

# A process would otherwise claim three quarters of the device as it starts.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
sys.path.insert(1, str(pathlib.Path(__file__).absolute().parents[1]))

import gpu_checks
import jax
import jax.numpy as jnp
import numpy as np
import workloads
from jax.flatten_util import ravel_pytree
from timing import race

import mlejax as mle

PRECISIONS = "float64", "mixed", "float32"
# Problems, rows or groups: on a GPU, and on a CPU.
SIZES = {
    "G": (10_000, 100),
    "B": (20_000, 512),
    "C": (100_000, 512),
    "D": (1_000_000, 5000),
    "A": (100_000, 2048),
}
GOALS = "The goals on a GPU are vmap ÷ ours ≥ 5, and ours ÷ copy ≤ 2."
ON_CPU = "These programs were not optimised, and their times say nothing of any device."


def workload_g(groups):
    rng, codes = np.random.default_rng(0), np.arange(groups).repeat(10)
    design = np.column_stack([np.ones(len(codes)), rng.normal(size=(len(codes), 4))])
    eta = design @ [-0.5, 0.8, -0.5, 0.3, 0] + rng.normal(size=groups)[codes]
    y, init = 1.0 * (rng.logistic(size=len(codes)) < eta), {"beta": np.zeros(5), "sd": 1.0}
    x = {"design": design, "g": codes}
    return workloads.Workload("random intercepts", None, y, init, ("sd",), x, single=True)


def laplace(params, y, x):
    """G's log-likelihood by hand, with Newton's steps for the modes."""
    y, eta, sd = y.reshape(-1, 10), (x["design"] @ params["beta"]).reshape(-1, 10), params["sd"]

    def step(z, _):
        p = jax.nn.sigmoid(eta + sd * z[:, None])
        curvature = 1 + sd**2 * jnp.sum(p * (1 - p), axis=1)
        return z + (sd * jnp.sum(y - p, axis=1) - z) / curvature, curvature

    z, curvatures = jax.lax.scan(step, jnp.zeros(len(y)), length=10)
    eta += sd * z[:, None]
    return jnp.sum(y * eta - jnp.logaddexp(0, eta)) - jnp.sum(z**2 + jnp.log(curvatures[-1])) / 2


def textbook_newton(work):
    """Newton's method with step halving, under `vmap`: log-likelihoods and standard errors."""

    def fit(init, y, x):
        logged = {k: jnp.log(a) if k in work.positive else a for k, a in init.items()}
        start, unravel = ravel_pytree(logged)

        def loglik(u):
            params = {k: jnp.exp(a) if k in work.positive else a for k, a in unravel(u).items()}
            if work.logpdf is None:
                return laplace(params, y, x)
            data = (y,) if x is None else (y, x)
            return jnp.sum(jax.vmap(lambda *row: work.logpdf(params, *row))(*data))

        def step(state):
            u, _, count = state
            value, score = jax.value_and_grad(loglik)(u)
            move = -jnp.linalg.solve(jax.hessian(loglik)(u), score)
            gain, move = abs(score @ move) / 2, move * jnp.sign(score @ move)
            is_worse = lambda t: ~(loglik(u + t * move) >= value - 1e-9) & (t > 1e-6)  # noqa: E731
            return u + jax.lax.while_loop(is_worse, lambda t: t / 2, 1.0) * move, gain, count + 1

        u, *_ = jax.lax.while_loop(lambda s: (s[1] > 1e-12) & (s[2] < 50), step, (start, 1.0, 0))
        return loglik(u), jnp.sqrt(jnp.diag(jnp.linalg.inv(-jax.hessian(loglik)(u))))

    return jax.jit(fit if work.single else jax.vmap(fit, (0 if work.own_init else None, 0, None)))


def timed(name, device, wait):
    """One workload's figures. It compiles, and calls `wait` for a quiet device before it times."""
    size = SIZES[name][device.platform == "cpu"]
    work = (workload_g if name == "G" else getattr(workloads, f"workload_{name.lower()}"))(size)
    model = gpu_checks.RANDOM_INTERCEPTS
    if work.logpdf is not None:
        constraints = dict.fromkeys(work.positive, mle.constraints.positive)
        model = mle.Model(work.logpdf, constraints=constraints)
    axes = {} if work.single else {"in_axes": {"y": 0, "init": 0 if work.own_init else None}}

    def ours(precision, y, x):
        with mle.options(plan="gpu", precision=precision):
            fit = (mle.fit if work.single else mle.fit_batch)(model, y, x, init=work.init, **axes)
            return fit.loglik, fit.converged, fit.stderr()

    def copy():
        with jax.enable_x64(True):
            return jax.block_until_ready(jax.device_put((work.y, work.x), device))

    def plain():
        with jax.enable_x64(True):
            return jax.device_get(newton(work.init, y, x))

    calls = {own: lambda own=own: ours(own, work.y, work.x) for own in PRECISIONS}
    for call in calls.values():
        call()
    peak = (device.memory_stats() or {}).get("peak_bytes_in_use")
    (y, x), newton = copy(), textbook_newton(work)
    labelled = x | {"g": work.x["g"]} if name == "G" else x
    others = {"resident": lambda: ours("float64", y, labelled), "vmap": plain, "copy": copy}
    for call in others.values():
        call()
    wait()
    times = race(calls | others)
    exact = times["float64"].result
    return {
        "title": f"{name}: {work.title}, {size:,}",
        "fits": np.size(exact[0]),
        "peak": peak,
        "seconds": {key: timing.best for key, timing in times.items()},
        "converged": {key: float(np.mean(times[key].result[1])) for key in PRECISIONS},
        "solved": float(np.mean(times["vmap"].result[0] > exact[0] - 1e-6)),
        "differences": [
            (f"{name}, {key}", gpu_checks.difference(times[key].result, exact))
            for key in ("mixed", "resident")
        ],
    }


def serve(job, arguments):
    """In a process of its own. Each line that it prints is JSON."""
    warnings.simplefilter("ignore", mle.ConvergenceWarning)
    device = jax.local_devices(backend=arguments.device)[0]
    # A CPU stands in for the device only to try the plan, and need not be fast.
    jax.config.update("jax_disable_most_optimizations", device.platform == "cpu")

    def say(**message):
        print(json.dumps(message), flush=True)

    def wait():
        say(ready=f"{device.device_kind}, JAX {jax.__version__}, mlejax {mle.__version__}")
        sys.stdin.readline()

    if job in SIZES:
        with jax.default_device(device):
            say(**timed(job, device, wait))
    else:
        check = gpu_checks.jobs(arguments.whole)[job]
        for pair in gpu_checks.compared(check, device):
            say(differences=[pair])


class Job:
    """A process, which is stopped at the deadline, and what it has said."""

    def __init__(self, name, deadline):
        self.name, self.deadline = name, deadline
        self.said, self.differences, self.failure, self.process = {}, [], None, None

    def start(self):
        """Run it until it ends, or is ready to be timed."""
        if time.monotonic() > self.deadline:
            self.failure = "not reached in time"
            return
        self.log, pipe = tempfile.TemporaryFile("w+"), subprocess.PIPE  # noqa: SIM115
        command = [sys.executable, __file__, *sys.argv[1:], "--job", self.name]
        self.process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=self.log, text=True
        )
        timer = threading.Timer(self.deadline - time.monotonic(), self.process.kill)
        timer.daemon = True
        timer.start()
        self._listen()

    def finish(self):
        if "ready" in self.said:
            with contextlib.suppress(BrokenPipeError):
                self.process.stdin.close()
            self._listen()

    def _listen(self):
        for line in self.process.stdout:
            message = json.loads(line) if line.startswith("{") else {}
            self.differences += message.pop("differences", [])
            self.said |= message
            if "ready" in message:
                return
        if self.process.wait() and time.monotonic() > self.deadline:
            self.failure = "not finished in time"
        elif self.process.returncode:
            self.log.seek(0)
            self.failure = f"failed\n\n```\n{self.log.read()[-1500:]}\n```"


def row(said):
    seconds, fits = said["seconds"], said["fits"]
    rates = [
        f"{fits / seconds[key]:,.{0 if fits > 1 else 1}f} ({said['converged'][key]:.1%})"
        for key in PRECISIONS
    ]
    cells = [said["title"], *rates, f"{said['peak'] / 2**20:,.0f}" if said["peak"] else "-"]
    cells += [f"{1e3 * seconds[key]:,.1f}" for key in ("float64", "copy", "resident", "vmap")]
    cells[-1] += f" ({said['solved']:.1%})"
    ratios = seconds["vmap"] / seconds["resident"], seconds["float64"] / seconds["copy"]
    return "| " + " | ".join([*cells, *(f"{ratio:,.1f}" for ratio in ratios)]) + " |"


def report(jobs):
    """Print it, and say whether all is well."""
    device = next((job.said["ready"] for job in jobs if "ready" in job.said), "no device")
    print(f"## The GPU plan on {device}\n")
    titles = ["workload", *(f"fits/s, {own} (converged)" for own in PRECISIONS), "peak MiB"]
    titles += ["ms, data on the host", "ms, copy", "ms, data on the device"]
    titles += ["ms, plain vmap (solved)", "vmap ÷ ours", "ours ÷ copy"]
    print("| " + " | ".join(titles) + " |\n| --- |" + " ---: |" * (len(titles) - 1))
    print(*sorted(row(job.said) for job in jobs if "seconds" in job.said), sep="\n")
    remark = ON_CPU if device.startswith("cpu") else GOALS
    print(f"\nTimes are in float64, the best of three, with standard errors. {remark}\n")

    differences = [pair for job in jobs for pair in job.differences]
    wrong = [(what, gap) for what, gap in differences if gap > gpu_checks.TOLERANCE]
    largest = max((gap for _, gap in differences if gap <= gpu_checks.TOLERANCE), default=0)
    print(f"{len(differences) - len(wrong)} of {len(differences)} checks agree, to {largest:.0e}.")
    faults = [f"- {what}: differs by {gap:.1e}" for what, gap in wrong]
    faults += [f"- {job.name}: {job.failure}" for job in jobs if job.failure]
    print(*faults, sep="\n")
    return not faults


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", default="gpu", help="a JAX platform, such as gpu or cpu")
    parser.add_argument("--minutes", type=float, default=8, help="when to stop and report")
    parser.add_argument("--whole", action="store_true", help="the whole gallery on a CPU too")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    arguments.whole |= arguments.device != "cpu"
    if arguments.job:
        return serve(arguments.job, arguments)
    deadline = time.monotonic() + 60 * arguments.minutes - 15
    # Not in this process, which would hold on to the device.
    probe = [sys.executable, "-c", f"import jax; jax.local_devices(backend={arguments.device!r})"]
    if subprocess.run(probe, capture_output=True).returncode:
        sys.exit(f"JAX finds no {arguments.device}. Install its plugin, or pass --device cpu.")

    jobs = [Job(name, deadline) for name in (*SIZES, *gpu_checks.jobs(arguments.whole))]
    # The checks stop early enough to leave the timings a quiet machine.
    for job in jobs[len(SIZES) :]:
        job.deadline -= 45
    with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 12)) as pool:
        list(pool.map(Job.start, jobs))
    for job in jobs:
        job.finish()
    return None if report(jobs) else 1


if __name__ == "__main__":
    sys.exit(main())
