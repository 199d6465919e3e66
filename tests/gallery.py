"""Hard likelihoods, each with the status that its mathematics dictates."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import mlejax as mle
from tests import densities as d
from tests.densities import model, positive, quiet, unit_interval
from tests.reference import MUON

N = 30
rng = np.random.default_rng(7)
t, noise, ones = np.linspace(-1, 1, N), rng.standard_normal(N), np.ones(N)
other, group = rng.standard_normal(N), (np.arange(N) % 5 == 0) * 1.0
coin, counts = (rng.random(N) < 0.5) * 1.0, rng.poisson(3, N) * 1.0
narrow = rng.binomial(10, 0.5, N) * 1.0
years = 1990.0 + np.arange(N)
BETA, LINE = {"beta": np.zeros(3)}, {"beta": np.zeros(3), "sigma": 1.0}
SPREAD = {"loc": 0.0, "scale": 1.0}
MIX = {"w": 0.5, "mu1": 0.0, "mu2": 0.0, "sd1": 1.0, "sd2": 1.0}


def design(*columns):
    return np.column_stack([ones, *columns])


@model(size=positive)
def counts_by_size(p, y):
    return d.negative_binomial_terms(y, p["eta"], p["size"])


@model(dispersion=positive)
def counts_by_dispersion(p, y):
    return d.negative_binomial_terms(y, p["eta"], 1 / p["dispersion"])


@model(between=positive)
def meta_analysis(p, y, within):
    return stats.norm.logpdf(y, p["mean"], jnp.sqrt(p["between"] + within))


@model(zero=unit_interval, mean=positive)
def zero_inflated(p, y):
    mass = (1 - p["zero"]) * stats.poisson.pmf(y, p["mean"])
    return jnp.log(mass + jnp.where(y == 0, p["zero"], 0))


@model(p=mle.constraints.simplex)
def categorical(p, y):
    return jnp.log(p["p"][y])


@model(scale=positive)
def laplace(p, y):
    return -jnp.abs(y - p["loc"]) / p["scale"] - jnp.log(2 * p["scale"])


def surface(p, y, which):
    """Many small surfaces in one program, chosen by the data."""
    a, b = p["a"], p["b"]
    values = [
        -((y - a * b) ** 2),
        -((y - jnp.exp(jnp.minimum(a, 50)) - jnp.exp(b)) ** 2),
        -((y - a) ** 2),
        a**2 - a**4 - b**2,
        -(a**4) - b**2,
        a - b**2,
        -1 / jnp.sqrt(1 + a**2) - b**2,
        -100 * (b - a**2) ** 2 - (1 - a) ** 2,
        -jnp.abs(a - 1) - (a - 0.9) ** 2 - b**2,
        jnp.log1p(a**2) - b**2,
    ]
    return sum(jnp.where(which == k, value, 0) for k, value in enumerate(values))


def on_surface(which, a, b):
    return surface, 2 + noise, which * ones, {"a": a, "b": b}


# name: (status, the parameter that the message names, model, y, x, start)
GALLERY = {
    "complete separation": ("DIVERGED", "beta[1]", d.logit, t > 0, design(t, other), BETA),
    "quasi-complete separation": (
        "DIVERGED", "beta[2]", d.logit, np.maximum(coin, group), design(t, group), BETA,
    ),
    "separation by a combination": (
        "DIVERGED", "beta[2]", d.logit, np.maximum(coin, group), design(t, group + t), BETA,
    ),
    "separation, started far along": (
        "DIVERGED", "beta[2]", d.logit, np.maximum(coin, group), design(t, group),
        {"beta": np.array([0, 0, 60.0])},
    ),
    "separation in small units": (
        "DIVERGED", "beta[2]", d.logit, np.maximum(coin, group), design(t, group * 1e-9), BETA,
    ),
    "only successes": ("DIVERGED", "beta[0]", d.logit, ones > 0, design(t, other), BETA),
    "nearly separated": (
        "CONVERGED", "", d.logit, (t > 0) ^ np.isin(np.arange(N), [13, 16]), design(t, t**2), BETA,
    ),
    "a level with only zeros": (
        "DIVERGED", "beta[2]", d.poisson, counts * (1 - group), design(t, group), BETA,
    ),
    "the baseline has only zeros": (
        "DIVERGED", "beta[0]", d.poisson, counts * group, design(t, group), BETA,
    ),
    "counts of a billion": (
        "CONVERGED", "", d.poisson, rng.poisson(1e9 * np.exp(t)) * 1.0, design(t, other), BETA,
    ),
    "dummy trap in counts": (
        "SINGULAR", "beta[1]", d.poisson, counts, design(group, 1 - group), BETA,
    ),
    "underdispersion, by size": (
        "DIVERGED", "size", counts_by_size, narrow, None, {"eta": 0.0, "size": 1.0},
    ),
    "underdispersion, by dispersion": (
        "BOUNDARY", "dispersion", counts_by_dispersion, narrow, None, {"eta": 0, "dispersion": 1},
    ),
    "constant normal sample": ("DIVERGED", "scale", d.normal, 0.3 * ones, None, SPREAD),
    "a sample of zeros": ("DIVERGED", "scale", d.normal, 0 * ones, None, SPREAD),
    "a tiny spread far from zero": ("CONVERGED", "", d.normal, 1e9 + noise, None, SPREAD),
    "constant gamma sample": (
        "DIVERGED", "shape", d.gamma, 2.5 * ones, None, {"shape": 1, "rate": 1},
    ),
    "perfect fit": ("DIVERGED", "sigma", d.linear, 0.1 + 0.7 * t, design(t, other), LINE),
    "dummy trap": ("SINGULAR", "beta[2]", d.linear, noise, design(group, 1 - group), LINE),
    "a column in two units": ("SINGULAR", "beta[2]", d.linear, noise, design(t, 2.54 * t), LINE),
    "a column of zeros": ("SINGULAR", "beta[2]", d.linear, noise, design(t, 0 * t), LINE),
    "quadratic in calendar years": (
        "CONVERGED", "", d.linear, noise, design(years, years**2), LINE,
    ),
    "a column shifted by a billion": (
        "CONVERGED", "", d.linear, noise, design(t + 1e9, other), LINE,
    ),
    "collapsing component": (
        "DIVERGED", "sd2", d.mixture, np.append(noise[1:], 9.0), None, MIX | {"mu2": 9.0},
    ),
    "symmetric mixture start": ("CONVERGED", "", d.mixture, noise + 5 * np.sign(t), None, MIX),
    "no variance between studies": (
        "BOUNDARY", "between", meta_analysis, 0.3 * noise, 1 + t**2, {"mean": 1, "between": 1},
    ),
    "variance started at next to nothing": (
        "CONVERGED", "", meta_analysis, 3e9 * noise, 1e18 * (1 + t**2), {"mean": 1, "between": 1},
    ),
    "no excess of zeros": (
        "BOUNDARY", "zero", zero_inflated, counts + 1, None, {"zero": 0.5, "mean": 1.0},
    ),
    "muon at its bound": ("BOUNDARY", "alpha", d.muon, abs(MUON), None, {"alpha": 0.0}),
    "an empty category": (
        "BOUNDARY", "p[1]", categorical, np.array([0, 2, 3] * 10), None, {"p": np.full(4, 0.25)},
    ),
    "the last categories are empty": (
        "BOUNDARY", "p[3]", categorical, np.array([0, 1, 1] * 10), None, {"p": np.full(4, 0.25)},
    ),
    "a median is a kink": ("STALLED", "loc", laplace, noise[1:], None, SPREAD),
    "least absolute deviations": (
        "STALLED", "beta", lambda p, y, x: -jnp.abs(y - x @ p["beta"]), noise, design(t, other),
        BETA,
    ),
    "only a product is identified": ("SINGULAR", "a", *on_surface(0, 1.0, 0.5)),
    "a product, from its saddle": ("SINGULAR", "b", *on_surface(0, 0.0, 0.0)),
    "only a sum of rates is identified": ("SINGULAR", "a", *on_surface(1, 0.0, -1.0)),
    "a parameter without effect": ("SINGULAR", "b", *on_surface(2, 0.0, 1.0)),
    "an exact saddle": ("CONVERGED", "", *on_surface(3, 0.0, 0.0)),
    "a maximum without curvature": ("SINGULAR", "a", *on_surface(4, 1.0, 1.0)),
    "unbounded and linear": ("DIVERGED", "a", *on_surface(5, 0.0, 1.0)),
    "a road that levels off slowly": ("DIVERGED", "a", *on_surface(6, 2.0, 1.0)),
    "Rosenbrock's valley": ("CONVERGED", "", *on_surface(7, -1.2, 1.0)),
    "a lasso's kink": ("STALLED", "a", *on_surface(8, 0.0, 1.0)),
    "unbounded and logarithmic": ("DIVERGED", "a", *on_surface(9, 2.0, 1.0)),
}  # fmt: skip


def fit_case(name, **keywords):
    _, _, density, y, x, init = GALLERY[name]
    y = y * 1.0 if y.dtype == bool else y
    return quiet(mle.fit, density, y, x, init=init, **keywords)
