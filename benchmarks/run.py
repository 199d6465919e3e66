"""Time mlejax beside its peers, all in one run.

    python benchmarks/run.py                 # everything
    python benchmarks/run.py A E --scale 0.1 # some workloads, with a tenth of the problems
    python benchmarks/run.py --device gpu    # JAX's contenders on another device

Time is the best of three calls, taken in turns, after a first one, which is shown beside it. A
problem is solved if its log-likelihood is within 1e-6 of the best that any contender found. Slow
peers fit only the first so many problems, and their time is scaled up. It needs Linux and gcc.
"""

import argparse
import os
import pathlib
import subprocess
import sys
import time

# These two slow NumPy down, and OpenBLAS reads them as it loads.
for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(variable, None)

import contenders as peers  # noqa: E402
import growth  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import workloads  # noqa: E402
from timing import race  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)


def logliks(work, params):
    count = len(next(iter(params.values())))
    y = jax.tree.map(lambda a: a[None], work.y) if work.single else peers.first(work.y, count)
    values = np.array(jax.lax.map(lambda a: peers.total(work, *a), (params, y), batch_size=1000))
    # Beyond this, the terms of these densities cancel to a false high value.
    for name in work.positive:
        values[~(params[name] < 1e9)] = -np.inf
    return np.nan_to_num(values, nan=-np.inf)


def compare(label, work, calls, repeats=1):
    problems = 1 if work.single else len(jax.tree.leaves(work.y)[0])
    rows = {}
    times = race({"mlejax": peers.ours(work), **calls}, repeats)
    for name, (first, best, (params, _)) in times.items():
        values = logliks(work, params)
        rows[name] = first, best / len(values), values
    top = np.full(problems, -np.inf)
    for _, _, values in rows.values():
        top[: len(values)] = np.maximum(top[: len(values)], values)
    print(
        f"\n{label}: {work.title}, {problems:,} × {len(work.y) if work.single else _rows(work):,}"
    )
    print(
        f"{'':16}{'problems':>9}{'µs per fit':>14}{'÷ mlejax':>10}{'solved':>9}{'first call':>12}"
    )
    for name, (first, each, values) in rows.items():
        solved = np.mean(values >= top[: len(values)] - 1e-6)
        ratio = each / rows["mlejax"][1]
        figures = f"{len(values):9,}{each * 1e6:14,.2f}{ratio:10.2f}{solved:9.2%}{first:10.2f} s"
        print(f"{name:16}{figures}", flush=True)


def _rows(work):
    return jax.tree.leaves(work.y)[0].shape[1]


def run_a(size):
    work = workloads.workload_a(size(100_000))
    calls = {
        "hand-derived C": peers.hand_derived_c(work),
        "optimistix": peers.optimistix(work, size(20_000)),
        "SciPy loop": peers.scipy_logistic(work, size(500)),
    }
    compare("A", work, calls)


def run_b(size):
    work = workloads.workload_b(size(20_000))
    calls = {
        "optimistix": peers.optimistix(work, size(1000)),
        "statsmodels loop": peers.statsmodels_counts(work, size(100)),
    }
    compare("B", work, calls)


def run_c(size):
    work = workloads.workload_c(size(100_000))
    calls = {
        "optimistix": peers.optimistix(work, size(10_000)),
        "iminuit loop": peers.iminuit_spots(work, size(200)),
    }
    compare("C", work, calls)


def run_d(size):
    work = workloads.workload_d(size(1_000_000))
    calls = {
        "scikit-learn": peers.scikit_learn(work),
        "glum": peers.glum(work),
        "statsmodels": peers.statsmodels_logit(work),
    }
    compare("D", work, calls)
    copies = float(
        subprocess.check_output([sys.executable, __file__, "--copies", str(len(work.y))])
    )
    print(f"Peak memory of a first call in a new process, compiler included: {copies:.2f} designs")


def copies_of_design(rows):
    """How far the peak resident size rises during a fit, in multiples of the design."""
    work = workloads.workload_d(rows)
    call, before = peers.ours(work), _kilobytes("VmRSS")
    call()
    return 1024 * (_kilobytes("VmHWM") - before) / work.x.nbytes


def _kilobytes(field):
    return int(pathlib.Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def run_e(size):
    work = workloads.workload_e()
    calls = {"iminuit": peers.iminuit_weibull(work), "optimistix": peers.optimistix(work)}
    compare("E", work, calls, repeats=200)
    times = {}
    for name in ("ours", "optimistix"):
        command = [sys.executable, __file__, "--first-call", name]
        times[name] = min(float(subprocess.check_output(command)) for _ in range(3))
    ours, theirs = times.values()
    print(f"First call in a new process: mlejax {ours:.2f} s, optimistix {theirs:.2f} s", end="")
    print(f" ({ours / theirs:.2f} times)")


def run_l(size):
    for problems, rows, columns in workloads.SIZES_L:
        work = workloads.workload_l(size(problems), rows, columns)
        compare("L", work, {"NumPy Newton": peers.numpy_newton(work)})


def run_others(size):
    for work in workloads.other_workloads(size(20_000)):
        compare("Other", work, {"optimistix": peers.optimistix(work)})


RUNS = {"A": run_a, "B": run_b, "C": run_c, "D": run_d, "E": run_e, "L": run_l}
RUNS |= {"others": run_others, "runaways": growth.runaways, "tenfold": growth.tenfold}
RUNS |= {"parameters": growth.parameters, "scoring": growth.scoring}
RUNS |= {"expectations": growth.expectations}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"some of: {' '.join(RUNS)}")
    parser.add_argument("--scale", type=float, default=1, help="a factor on every size")
    parser.add_argument("--device", help="a JAX platform, such as cpu or gpu")
    parser.add_argument("--first-call", help=argparse.SUPPRESS)
    parser.add_argument("--copies", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(RUNS):
        parser.error(f"unknown workloads: {sorted(unknown)}")
    if arguments.device:
        os.environ["JAX_PLATFORMS"] = arguments.device
        jax.config.update("jax_platforms", arguments.device)
    if arguments.copies:
        print(copies_of_design(arguments.copies))
        return
    if arguments.first_call:
        call = getattr(peers, arguments.first_call)(workloads.workload_e())
        start = time.perf_counter()
        call()
        print(time.perf_counter() - start)
        return
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    for name in arguments.names or RUNS:
        RUNS[name](lambda count: max(round(count * arguments.scale), 1))


if __name__ == "__main__":
    main()
