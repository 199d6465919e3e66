"""Workload K: Poisson counts with an intercept for each group, beside Newton's method by hand.

    python benchmarks/per_group.py
    python benchmarks/per_group.py --groups 2000 20000

Each group has 10 rows, and there are 3 columns. Both contenders start from zeros, stop at a gain
of 1e-12, and give all the standard errors. Memory is the peak that a warm call allocates, as
`tracemalloc` sees it; neither keeps anything of size in JAX.
"""

import argparse
import tracemalloc
import warnings

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from timing import race

import mlejax as mle

ROWS, BETA = 10, np.array([0.3, -0.2, 0.1])


def workload_k(groups):
    rng = np.random.default_rng(0)
    x = {"g": np.repeat(np.arange(groups), ROWS), "X": rng.normal(size=(groups * ROWS, len(BETA)))}
    return rng.poisson(np.exp(rng.normal(1, 0.5, groups)[x["g"]] + x["X"] @ BETA)) * 1.0, x


def poisson(params, y, x):
    eta = params["a"][x["g"]] + x["X"] @ params["beta"]
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def ours(y, x, groups):
    fit = mle.fit(poisson, y, x, init={"a": np.zeros(groups), "beta": np.zeros(len(BETA))})
    return fit.params, fit.stderr()


def by_hand(y, x, groups):
    """Newton's steps by the Schur complement, halved until the likelihood rises."""
    g, design = x["g"], x["X"]
    a, beta, eta, mean = np.zeros(groups), np.zeros(len(BETA)), np.zeros(len(y)), np.ones(len(y))
    value, gain = -mean.sum(), np.inf
    while gain > 1e-12:
        residual, weighted = y - mean, mean[:, None] * design
        own, slope, shared = np.bincount(g, mean), np.bincount(g, residual), residual @ design
        edge = np.stack([np.bincount(g, column) for column in weighted.T], axis=1)
        follow = edge / own[:, None]
        cov = np.linalg.inv(design.T @ weighted - edge.T @ follow)
        step = cov @ (shared - slope @ follow)
        moves = slope / own - follow @ step
        gain, length = (slope @ moves + shared @ step) / 2, 2.0
        while length := length / 2:
            eta = (a + length * moves)[g] + design @ (beta + length * step)
            mean = np.exp(eta)
            if (new := y @ eta - mean.sum()) > value or gain < 1e-4:
                break
        a, beta, value = a + length * moves, beta + length * step, new
    variances = {"a": 1 / own + ((follow @ cov) * follow).sum(axis=1), "beta": np.diag(cov)}
    return {"a": a, "beta": beta}, {name: np.sqrt(own) for name, own in variances.items()}


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--groups", type=int, nargs="+", default=[2000, 20_000, 200_000])
    warnings.simplefilter("ignore", mle.ConvergenceWarning)
    print("  groups  of zeros  first, s  warm, s  by hand, s  ratio      MB  by hand  difference")
    for groups in parser.parse_args().groups:
        y, x = workload_k(groups)
        calls = {fn: lambda fn=fn, data=(y, x, groups): fn(*data) for fn in (ours, by_hand)}
        own, hand = race(calls).values()
        # In standard errors, over the parameters that have one.
        apart = max(
            np.nanmax(np.abs(own.result[part][name] - hand.result[part][name]) / errors)
            for part in (0, 1)
            for name, errors in own.result[1].items()
        )
        peaks = [peak_megabytes(call) for call in calls.values()]
        print(
            f"{groups:8,}{np.isnan(own.result[1]['a']).sum():10}{own.first:10.2f}{own.best:9.3f}"
            f"{hand.best:12.3f}{own.best / hand.best:7.1f}{peaks[0]:8.0f}{peaks[1]:9.0f}"
            f"{apart:12.0e}",
            flush=True,
        )


if __name__ == "__main__":
    main()
