"""The continuous ready-made distributions beside `scipy.stats`'s `fit`, on seeded samples.

Both estimates are scored by SciPy's own log-density. A sample counts against mlejax if its
log-likelihood is more than 1e-6 below SciPy's, unless SciPy's point is no regular maximum: a
shape below −1, where the GEV and Pareto likelihoods are unbounded, or a point from which the
likelihood climbs on without a maximum, as on the GEV's spike at a very large shape.

    python benchmarks/scipy_fits.py [names of distributions]
"""

import collections
import sys
import warnings

import numpy as np
from scipy import stats

import mlejax as mle

SIZES, REPEATS = (10, 20, 50, 300), 50


def spread(rng, lo, hi):
    return np.exp(rng.uniform(np.log(lo), np.log(hi)))


def place(rng):
    if rng.random() < 0.5:  # SciPy's own starts are at their best in these units.
        return 0, 1
    scale = spread(rng, 1e-6, 1e6)
    return scale * rng.uniform(-100, 100), scale


def scale_only(rng):
    return 0, place(rng)[1]


# SciPy's family, what it holds fixed, random arguments for it, and its arguments from our params.
AT_ZERO = {"floc": 0}
FAMILIES = {
    "normal": (stats.norm, {}, place, lambda p: (p["loc"], p["scale"])),
    "logistic": (stats.logistic, {}, place, lambda p: (p["loc"], p["scale"])),
    "student_t": (
        stats.t,
        {},
        lambda rng: (spread(rng, 0.5, 30), *place(rng)),
        lambda p: (p["df"], p["loc"], p["scale"]),
    ),
    "gev": (
        stats.genextreme,
        {},
        lambda rng: (rng.uniform(-1.5, 0.6), *place(rng)),
        lambda p: (-p["shape"], p["loc"], p["scale"]),
    ),
    "generalized_pareto": (
        stats.genpareto,
        AT_ZERO,
        lambda rng: (rng.uniform(-0.6, 2), *scale_only(rng)),
        lambda p: (p["shape"], 0, p["scale"]),
    ),
    "exponential": (stats.expon, AT_ZERO, scale_only, lambda p: (0, 1 / p["rate"])),
    "gamma": (
        stats.gamma,
        AT_ZERO,
        lambda rng: (spread(rng, 0.03, 1e4), *scale_only(rng)),
        lambda p: (p["shape"], 0, 1 / p["rate"]),
    ),
    "weibull": (
        stats.weibull_min,
        AT_ZERO,
        lambda rng: (spread(rng, 0.1, 100), *scale_only(rng)),
        lambda p: (p["shape"], 0, p["scale"]),
    ),
    "lognormal": (
        stats.lognorm,
        AT_ZERO,
        lambda rng: (spread(rng, 0.01, 10), *scale_only(rng)),
        lambda p: (p["sigma"], 0, np.exp(p["mu"])),
    ),
    "beta": (
        stats.beta,
        AT_ZERO | {"fscale": 1},
        lambda rng: (spread(rng, 0.05, 1e3), spread(rng, 0.4, 1e3), 0, 1),
        lambda p: (p["a"], p["b"], 0, 1),
    ),
}


def climbs_on(y, c, loc, scale):
    fit = mle.fit(mle.models.gev, y, init={"loc": loc, "scale": scale, "shape": -c})
    return not fit.converged and fit.loglik > stats.genextreme.logpdf(y, c, loc, scale).sum()


def compare(name):
    family, held, draw, as_scipy = FAMILIES[name]
    rng, sizes = np.random.default_rng(0), np.repeat(SIZES, REPEATS)
    samples = np.array([family.rvs(*draw(rng), size=max(SIZES), random_state=rng) for _ in sizes])
    weights = np.arange(max(SIZES))[None] < sizes[:, None]
    fits = mle.fit_batch(
        getattr(mle.models, name), samples, weights=weights, in_axes={"y": 0, "weights": 0}
    )
    leads, failed = [], 0
    for i, size in enumerate(sizes):
        y = samples[i, :size]
        try:
            theirs = family.fit(y, **held)
        except (stats.FitError, RuntimeError):
            failed += 1
            continue
        if {"gev": -theirs[0], "generalized_pareto": theirs[0]}.get(name, 0) < -1:
            failed += 1
            continue
        ours = as_scipy(fits[i].params)
        lead = family.logpdf(y, *ours).sum() - family.logpdf(y, *theirs).sum()
        if name == "gev" and lead < -1e-6 and climbs_on(y, *theirs):
            failed += 1
            continue
        leads.append(lead)
        if not leads[-1] >= -1e-6:
            print(
                f"  sample {i}, {size} rows, {leads[-1]:.3g}: {fits[i].message}\n  {ours} {theirs}"
            )
    statuses = collections.Counter(mle.Status(status).name for status in fits.status)
    leads = np.array(leads)
    print(
        f"{name:19} behind {np.sum(~(leads >= -1e-6))}, ahead by over 1e-3 {np.sum(leads > 1e-3)}, "
        f"least lead {leads.min():.1e}, no regular SciPy fit {failed}, {dict(statuses)}",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # SciPy's overflows; our statuses are counted instead.
    for name in sys.argv[1:] or FAMILIES:
        compare(name)
