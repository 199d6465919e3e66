"""The lower bound against Newton's method in logistic regression.

Run ``python benchmarks/lower_bound.py [p ...]``. The design is that of Böhning and Lindsay (1988):
n = 300, uniform predictors, true coefficients of 0, and a start at 0. They found the lower bound
faster for every p from 2 to 15. Our times are for whole fits in a batch, verdict included, and are
the best of three runs.
"""

import sys
import time

import jax.numpy as jnp
import numpy as np

import mlejax as mle

ROWS, PROBLEMS = 300, 2048


def logistic(beta, y, x):
    return y * (x @ beta) - jnp.logaddexp(0, x @ beta)


METHODS = {
    "Newton": mle.Method(mle.directions.Newton(), mle.steps.Full()),
    "bound": mle.Method(mle.directions.LowerBound(lambda y, x, w: x.T @ x / 4), mle.steps.Full()),
}


def measure(method, y, x):
    times = []
    for _ in range(4):
        begun = time.perf_counter()
        fits = mle.fit_batch(logistic, y, x, init=np.zeros(x.shape[1]), method=method)
        times.append(time.perf_counter() - begun)
    assert fits.converged.all()
    return fits.n_steps.mean(), min(times[1:]) / len(y) * 1e6


if __name__ == "__main__":
    print(f"{'p':>3}" + "".join(f"{name + ' steps':>14}{'µs/fit':>8}" for name in METHODS), end="")
    print(f"{'faster':>8}{'published':>11}")
    for size in map(int, sys.argv[1:] or (2, 5, 10, 15)):
        rng = np.random.default_rng(size)
        x = np.column_stack([np.ones(ROWS), rng.uniform(size=(ROWS, size - 1))])
        y = rng.integers(2, size=(PROBLEMS, ROWS)).astype(float)
        results = {name: measure(method, y, x) for name, method in METHODS.items()}
        cells = "".join(f"{steps:14.1f}{cost:8.0f}" for steps, cost in results.values())
        faster = min(results, key=lambda name: results[name][1])
        print(f"{size:3}{cells}{faster:>8}{'bound' if 2 <= size <= 15 else '':>11}", flush=True)
