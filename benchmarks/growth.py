"""How mlejax's time grows with the problem. `run.py` calls these, with its factor on sizes."""

import functools

import numpy as np
import workloads
from contenders import ours
from timing import race

import mlejax as mle


def runaways(size):
    print()
    for label, make, count in (
        ("A", workloads.workload_a, size(100_000)),
        ("B", workloads.workload_b, size(20_000)),
    ):
        times = race({share: ours(make(count, runaway=share)) for share in (0, 0.01)})
        clean, mixed = (timing.best for timing in times.values())
        figures = f"{mixed:.3f} s, clean {clean:.3f} s ({mixed / clean:.2f} times)"
        print(f"{label} with 1% runaway problems: {figures}", flush=True)


def tenfold(size):
    print()
    a, d = workloads.workload_a, workloads.workload_d
    for label, make, count in (
        ("A, problems", a, size(100_000)),
        ("A, rows of 10,000 problems", functools.partial(a, size(10_000)), 100),
        ("A, rows of 10,000 problems", functools.partial(a, size(10_000)), 1000),
        ("D, rows", d, size(100_000)),
    ):
        times = race({n: ours(make(n)) for n in (count, 10 * count)})
        small, large = (timing.best for timing in times.values())
        figures = f"{small:.3f} s to {large:.3f} s ({large / small:.1f} times)"
        print(f"{label}, {count:,} to {10 * count:,}: {figures}", flush=True)


def parameters(size):
    print("\nOne logistic regression of 10,000 rows")
    print(f"{'p':>5}{'ms per fit':>12}{'first call':>11}")
    for count in (2, 5, 10, 20, 50, 100, 200, 500):
        (timing,) = race({count: ours(workloads.workload_d(10_000, count))}).values()
        print(f"{count:5}{timing.best * 1e3:12.1f}{timing.first:9.1f} s", flush=True)


def _compiled(work, support):
    """`fit_batch` on the workload. Small batches would start on the host, and be slower there."""
    constraints = dict.fromkeys(work.positive, mle.constraints.positive)
    model = mle.Model(work.logpdf, constraints=constraints, support=support)
    axes = {"y": 0, "init": 0 if work.own_init else None}

    def fit(**options):
        with mle.options(plan="cpu"):
            return mle.fit_batch(model, work.y, work.x, init=work.init, in_axes=axes, **options)

    return fit


def _with_supports(size):
    """Each workload, its support, and the most that scoring may take."""
    listed, counts = mle.support.finite([0, 1]), mle.support.integers()
    yield workloads.binary_regression(workloads.probit, "normal", size(20_000)), listed, 3
    yield workloads.poisson_regression(size(20_000)), counts, 4
    yield workloads.workload_b(size(2000)), counts, 10
    yield workloads.log_logistic_regression(size(2000)), mle.support.positive, 10
    yield workloads.workload_a(size(100_000)), mle.support.real, 4


def scoring(size):
    print("\nWhole fits, in µs, with their mean steps")
    print(f"{'':30}{'newton':>14}{'scoring':>14}{'ratio':>7}{'limit':>7}{'first calls':>16}")
    for work, support, limit in _with_supports(size):
        fit = _compiled(work, support)
        times = race({m: functools.partial(fit, method=m) for m in ("newton", "scoring")})
        newton, fisher = times.values()
        assert newton.result.converged.all() and fisher.result.converged.all()
        assert np.allclose(newton.result.loglik, fisher.result.loglik, rtol=0, atol=1e-6)
        figures = "".join(
            f"{t.best * 1e6 / len(t.result):8.1f} ({t.result.n_steps.mean():.1f})"
            for t in (newton, fisher)
        )
        figures += f"{fisher.best / newton.best:7.1f}{limit:7}"
        print(f"{work.title:30}{figures}{newton.first:8.0f} s{fisher.first:4.0f} s", flush=True)


def expectations(size):
    print("\nA batch's fit and what follows it ÷ the plain fit")
    print(f"{'':30}{'expected errors':>16}{'bias_corrected':>16}{'bias_reduction':>16}")
    logit = workloads.binary_regression(workloads.logit, "logistic", size(20_000))
    for work, support, _ in (logit, mle.support.finite([0, 1]), None), *_with_supports(size):
        fit = _compiled(work, support)
        calls = {
            "plain": fit,
            "errors": lambda fit=fit: fit().stderr("expected"),
            "corrected": lambda fit=fit: fit().bias_corrected(),
            "reduced": functools.partial(fit, bias_reduction=True),
        }
        with mle.options(plan="cpu"):
            plain, *others = race(calls).values()
        assert others[-1].result.converged.all()
        print(
            f"{work.title:30}" + "".join(f"{t.best / plain.best:16.1f}" for t in others), flush=True
        )
