"""How often 95% intervals miss at 10 rows, on each side; and what r* costs beside the profile."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from timing import race

import mlejax as mle

ROWS = 10
RNG = np.random.default_rng(0)


def gumbel(params, y, x):
    z = (y - params["intercept"] - params["slope"] * x) / params["scale"]
    return -z - jnp.exp(-z) - jnp.log(params["scale"])


def ninetieth(params):
    return params["scale"] * jnp.log(10) ** (1 / params["shape"])


def cases(count):
    """Each one's name, fits, quantity and true value."""
    shape, models, x = (count, ROWS), mle.models, np.linspace(-1, 1, ROWS)
    fits = mle.fit_batch(models.normal, RNG.normal(size=shape))
    yield "normal variance", fits, lambda p: p["scale"] ** 2, 1.0
    yield "gamma shape", mle.fit_batch(models.gamma, RNG.gamma(2, size=shape)), "shape", 2.0
    fits = mle.fit_batch(models.weibull, RNG.weibull(1.5, shape))
    yield "Weibull shape", fits, "shape", 1.5
    yield "Weibull 90th percentile", fits, ninetieth, np.log(10) ** (1 / 1.5)
    model = mle.Model(
        gumbel, constraints={"scale": mle.constraints.positive}, support=mle.support.real
    )
    init = {"intercept": 0.0, "slope": 1.0, "scale": 1.0}
    yield (
        "Gumbel slope",
        mle.fit_batch(model, x + RNG.gumbel(size=shape), x, init=init),
        "slope",
        1.0,
    )


def main(count=20_000):
    warnings.simplefilter("ignore", mle.ConvergenceWarning)
    print(f"JAX {jax.__version__}; per cent of {count:,} intervals above / below the truth")
    print("| | Wald | profile | r* | r* is NaN | r* ÷ profile |\n| --- |" + " ---: |" * 5)
    for name, fits, fn, truth in cases(count):
        value, methods = fits.derive(fn), ("wald", "profile", "rstar")
        times = race({m: lambda m=m, value=value: value.confint(method=m) for m in methods})
        cells = [
            f"{100 * np.mean(lower > truth):.1f} / {100 * np.mean(upper < truth):.1f}"
            for lower, upper in (times[method].result for method in methods)
        ]
        lost = np.isnan(times["rstar"].result).any(axis=0).sum()
        ratio = times["rstar"].best / times["profile"].best
        print(f"| {name} | {' | '.join(cells)} | {lost} | {ratio:.1f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
