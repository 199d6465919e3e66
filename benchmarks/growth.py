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


def scoring(size):
    probit = workloads.other_workloads(size(2000))[1]
    print("\nµs per step of a problem, each in a trust region")
    print(f"{'':52}{'Newton':>9}{'scoring':>11}{'ratio':>8}")
    for note, work, support in (
        ("two outcomes a row", probit, mle.support.finite([0.0, 1.0])),
        ("one integral", workloads.workload_a(size(2000)), mle.support.real),
        ("a sum a row", workloads.workload_b(size(40)), mle.support.integers()),
    ):
        constraints = dict.fromkeys(work.positive, mle.constraints.positive)
        model = mle.Model(work.logpdf, constraints=constraints, support=support)
        axes = {"y": 0, "init": 0 if work.own_init else None}
        fit = functools.partial(mle.fit_batch, model, work.y, work.x, init=work.init, in_axes=axes)
        times = race({m: functools.partial(fit, method=m) for m in ("trust_region", "scoring")})
        newton, fisher = (t.best * 1e6 / np.sum(t.result.n_steps) for t in times.values())
        figures = f"{newton:9.1f}{fisher:11,.1f}{fisher / newton:8.0f}"
        print(f"{f'{work.title} ({note})':52}{figures}", flush=True)
