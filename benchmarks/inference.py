"""Bootstrap refits against loops of statsmodels and iminuit, and profile intervals against MINOS.

Run `python benchmarks/inference.py`; `--scale 0.1` shrinks it. Times are the best of three calls
after a first one, which is shown beside them. The loops are timed on a subset, and scaled up.
"""

import argparse
import time

import iminuit
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy import stats

import mlejax as mle

ROWS = 200


def timed(task):
    """The result, the first call's seconds, and the best of three more."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = task()
        seconds.append(time.perf_counter() - start)
    return result, seconds[0], min(seconds[1:])


def report(name, seconds, ours, note):
    print(f"  {name:12} {seconds:8.3f} s {seconds / ours:7.1f} times ours   {note}")


def logit(beta, y, x):
    return y * (x @ beta) - jnp.logaddexp(0, x @ beta)


def weibull(params, t):
    shape, z = params["shape"], t / params["scale"]
    return jnp.log(shape / params["scale"]) + (shape - 1) * jnp.log(z) - z**shape


def bootstrap(rng, count, subset):
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 3))])
    y = (rng.logistic(size=ROWS) < x @ [0.3, 0.8, -0.5, 0.0]).astype(float)
    fit = mle.fit(logit, y, x, init=np.zeros(4))
    samples = rng.integers(ROWS, size=(subset, ROWS))

    def by_statsmodels(y, x):
        return sm.Logit(y, x).fit(fit.params, disp=False).params

    def by_iminuit(y, x):
        def cost(beta):
            eta = x @ beta
            return np.sum(np.logaddexp(0, eta) - y * eta)

        minuit = iminuit.Minuit(cost, fit.params)
        minuit.errordef, minuit.errors, minuit.strategy = 0.5, fit.stderr(), 0
        return np.array(minuit.migrad().values)

    print(f"{count:,} bootstrap refits: logistic regression, {ROWS} rows, 4 coefficients")
    replicates, first, ours = timed(lambda: fit.bootstrap(count))
    note = f"errors {replicates.stderr().round(3)}, {replicates.n_failed} failed"
    report("mlejax", ours, ours, f"{note}; first call {first:.1f} s")
    for name, refit in (("statsmodels", by_statsmodels), ("iminuit", by_iminuit)):
        values, _, seconds = timed(lambda refit=refit: [refit(y[i], x[i]) for i in samples])
        note = f"errors {np.std(values, axis=0, ddof=1).round(3)}; timed on {subset}"
        report(name, seconds * count / subset, ours, note)


def profiles(rng, count, subset):
    times, start = 2 * rng.weibull(1.5, (count, ROWS)), {"scale": 1.0, "shape": 1.0}
    model = mle.Model(weibull, constraints=mle.constraints.positive, init=start)
    fits = mle.fit_batch(model, times)

    def fitted(t):
        def cost(scale, shape):
            z = t / scale
            return -np.sum(np.log(shape / scale) + (shape - 1) * np.log(z) - z**shape)

        minuit = iminuit.Minuit(cost, **start)
        minuit.errordef, minuit.limits = 0.5, (1e-6, None)
        return minuit.migrad()

    def minos(minuit):
        errors = minuit.minos(cl=0.95).merrors
        return [
            [minuit.values[k] + getattr(errors[k], end) for k in start]
            for end in ("lower", "upper")
        ]

    def worst(ends):
        """The largest error in the deviance at the shape's ends, where it has a closed form."""
        t, shape = times[:subset, None], ends[:subset, :, 1, None]
        scale = np.mean(t**shape, axis=-1, keepdims=True) ** (1 / shape)
        loglik = stats.weibull_min.logpdf(t, shape, scale=scale).sum(axis=-1)
        deviance = 2 * (fits.loglik[:subset, None] - loglik)
        return f"deviance off by {np.abs(deviance - stats.chi2.ppf(0.95, 1)).max():.0e}"

    print(f"Profile intervals of {count:,} fitted problems: Weibull, {ROWS} rows, both parameters")
    ends, first, ours = timed(lambda: fits.confint(method="profile"))
    ends = np.moveaxis([[end[name] for name in start] for end in ends], -1, 0)
    note = f"{worst(ends)}, {np.isnan(ends).sum()} failed; first call {first:.1f} s"
    report("mlejax", ours, ours, note)
    minuits = list(map(fitted, times[:subset]))
    ends, _, seconds = timed(lambda: list(map(minos, minuits)))
    report("MINOS", seconds * count / subset, ours, f"{worst(np.array(ends))}; timed on {subset}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the full sizes")
    share, generator = parser.parse_args().scale, np.random.default_rng(0)
    bootstrap(generator, max(int(10_000 * share), 2), max(int(300 * share), 2))
    profiles(generator, max(int(1000 * share), 2), max(int(100 * share), 2))
