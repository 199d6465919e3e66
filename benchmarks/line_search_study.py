"""Scoring with a line search against scoring with Levenberg's step, on Osborne's two models.

Run ``python benchmarks/line_search_study.py [normal|poisson|second] [n ...]``. The design and the
published figures are from M. R. Osborne, *Least squares methods in maximum likelihood problems*,
with 10 runs a cell. It stops at g·h < 1e-8; so does a fit with tol = 5e-9, if Newton's gain
agrees.
"""

import functools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import mlejax as mle

SIZES, RUNS = (32, 128, 512, 2048), 10
RULES = {"line search": mle.steps.Backtracking(0.25), "Levenberg": mle.steps.Levenberg()}
PUBLISHED = {
    ("normal", "line search"): (10.3, 9.3, 7.3, 6.7),
    ("normal", "Levenberg"): (14, 11.9, 7.3, 6.1),
    ("Poisson", "line search"): (11, 7.6, 7.1, 6.3),
    ("Poisson", "Levenberg"): (12.3, 7.9, 6.9, 5.8),
}


def decay(b, t):
    return b[0] + b[1] * jnp.exp(-b[2] * t)


def peaks(b, t):
    bumps = b[2] * jnp.exp(-((t - b[3]) ** 2) / b[4]) + b[5] * jnp.exp(-((t - b[6]) ** 2) / b[7])
    return b[0] * jnp.exp(-b[1] * t) + bumps


def model_of(mean, noise):
    if noise == "Poisson":
        counts = mle.support.integers()
        return mle.Model(lambda b, y, t: stats.poisson.logpmf(y, mean(b, t)), support=counts)
    # Unit variance, as published. The score is linear in the residual, so residuals of ±1 give the
    # expected information exactly, and spare a wild run its thousands of integrals a step.
    return mle.Model(
        lambda b, y, t: stats.norm.logpdf(y, mean(b, t)),
        sampler=lambda key, b, t: mean(b, t) + jax.random.rademacher(key, (), float),
    )


def cell(mean, truth, noise, rule, n):
    """The steps of the runs that converged. Both rules see the same data and starts."""
    rng, t = np.random.default_rng(n), np.arange(1, n + 1) / (n + 1)
    expected = np.asarray(jax.vmap(mean, (None, 0))(truth, t), float)
    size, u = (RUNS, n), rng.uniform(size=(RUNS, len(truth)))
    y = rng.poisson(expected, size) if noise == "Poisson" else rng.normal(expected, 2**0.5, size)
    starts = truth + (1 + truth) * (0.5 - u) if mean is decay else truth * (1 + u / 2)
    scoring = mle.directions.Scoring(draws=4 if noise == "normal" else None)
    model, method = MODELS[mean, noise], mle.Method(scoring, RULES[rule])
    # Rows of weight 0 let the two small sizes share a compiled program.
    rows = np.arange(max(n, 128))
    options = {"weights": 1.0 * (rows < n), "method": method, "tol": 5e-9, "max_steps": 200}
    steps = []
    for sample, start in zip(y, starts, strict=True):
        fit = mle.fit(model, sample[rows % n], t[rows % n], init=start, **options)
        steps += [int(fit.n_steps)] * bool(fit.converged)
    return np.array(steps)


MODELS = {(m, noise): model_of(m, noise) for m in (decay, peaks) for noise in ("normal", "Poisson")}


def first(noise, sizes):
    print("1 + 5 exp(-10t): mean steps of the converged runs (failures) [published mean]")
    print(f"{'':21}" + "".join(f"{f'n = {n}':>20}" for n in sizes))
    for rule in RULES:
        line = f"{noise:8} {rule:12}"
        for n in sizes:
            figure = PUBLISHED[noise, rule][SIZES.index(n)]
            steps = cell(decay, np.array([1.0, 5, 10]), noise, rule, n)
            line += f"{f'{steps.mean():.1f} ({RUNS - len(steps)}) [{figure}]':>20}"
        print(line, flush=True)


def second(sizes):
    print("Decay and two peaks. Published, line search: 4 of 40 failed, the rest took 6 to 142.")
    truth = np.array([5, 10, 18, 0.3333, 0.05, 15, 0.6667, 0.05])
    for rule in RULES:
        steps = np.concatenate([cell(peaks, truth, "normal", rule, n) for n in sizes])
        failed = f"{len(sizes) * RUNS - len(steps)} of {len(sizes) * RUNS} failed"
        print(f"{rule}: {failed}, the rest took {steps.min()} to {steps.max()}.", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mle.ConvergenceWarning)
    studies = {noise.lower(): functools.partial(first, noise) for noise in ("normal", "Poisson")}
    studies["second"] = second
    for name in [name for name in studies if name in sys.argv] or studies:
        studies[name]([n for n in SIZES if str(n) in sys.argv] or SIZES)
