"""R's fits of real data, from plain log-densities and lazy starts."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid
from jax.scipy import stats
from jax.scipy.special import gammaln, log_ndtr

import mlejax as mle
from tests import densities, reference
from tests.densities import model, positive


def probit(p, y, x):
    eta = x @ p["beta"]
    return y * log_ndtr(eta) + (1 - y) * log_ndtr(-eta)


def poisson_offset(p, d, x):
    return stats.poisson.logpmf(d["y"], jnp.exp(x @ p["beta"] + d["offset"]))


@model(size=positive)
def negative_binomial(p, y, x):
    return densities.negative_binomial_terms(y, x @ p["beta"], p["size"])


def zero_inflated(p, y, x):
    eta, odds = x @ p["beta"], x @ p["gamma"]
    count = y * eta - jnp.exp(eta) - gammaln(y + 1)
    return jnp.logaddexp(jnp.where(y == 0, odds, -jnp.inf), count) - jnp.logaddexp(0, odds)


@model(cuts=mle.constraints.ordered)
def ordered_logit(p, y, x):
    low, high = sigmoid(p["cuts"] - x @ p["beta"])
    return jnp.log(jnp.where(y == 0, low, jnp.where(y == 1, high - low, 1 - high)))


def weibull_censored(p, d, x):
    z = (jnp.log(d["y"]) - x @ p["beta"]) / jnp.exp(p["log_sigma"])
    return d["event"] * (z - p["log_sigma"] - jnp.log(d["y"])) - jnp.exp(z)


@model(scale=positive)
def gev(p, y):
    t = 1 + p["shape"] * (y - p["loc"]) / p["scale"]
    return -jnp.log(p["scale"]) - (1 + 1 / p["shape"]) * jnp.log(t) - t ** (-1 / p["shape"])


def ar1(p, y):
    mean, sd = p["mu"] + p["ar"] * (y[:-1] - p["mu"]), jnp.sqrt(p["variance"])
    first = stats.norm.logpdf(y[0], p["mu"], sd / jnp.sqrt(1 - p["ar"] ** 2))
    return jnp.append(first, stats.norm.logpdf(y[1:], mean, sd))


STATIONARY = {"ar": mle.constraints.interval(-1, 1), "variance": positive}
# Each start is in R's order. The GEV's formula has no value at shape 0.
CASES = {
    "probit": (probit, {"beta": [0] * 8}),
    "logistic_profile": (densities.logit, {"beta": [0] * 8}),
    "poisson_offset": (poisson_offset, {"beta": [0] * 9}),
    "negative_binomial": (negative_binomial, {"beta": [0] * 7, "size": 1}),
    "zero_inflated_poisson": (zero_inflated, {"beta": [0] * 6, "gamma": [0] * 6}),
    "ordered_logit": (ordered_logit, {"beta": [0] * 6, "cuts": [0, 1]}),
    "weibull_censored": (weibull_censored, {"beta": [0] * 4, "log_sigma": 0}),
    "gev": (gev, {"loc": 0, "scale": 1, "shape": 0.1}),
    "normal_mixture": (densities.mixture, {"w": 0.5, "mu1": 50, "mu2": 90, "sd1": 1, "sd2": 1}),
    "ar1": (mle.Model(ar1, constraints=STATIONARY, joint=True), {"ar": 0, "mu": 0, "variance": 1}),
}


def fit_case(name):
    (density, init), r = CASES[name], reference.r_fit(name)
    data = dict(r.data)
    weights = data.pop("weight", None)
    return mle.fit(density, data if len(data) > 1 else data["y"], r.X, weights=weights, init=init)


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_errors_match_r(name):
    fit, init, r = fit_case(name), CASES[name][1], reference.r_fit(name)
    estimates, errors = (
        np.hstack([own[key] for key in init]) for own in (fit.params, fit.stderr())
    )
    assert fit.converged
    assert np.max(np.abs(estimates - r.estimates) / r.check["se_observed"]) < 1e-4
    np.testing.assert_allclose(errors, r.check["se_observed"], rtol=1e-4)
    assert fit.loglik == pytest.approx(r.loglik, abs=1e-8)
