"""Plain log-densities that several test files share, so that their programs are shared too."""

import warnings

import jax.numpy as jnp
from jax.scipy import stats
from jax.scipy.special import gammaln

import mlejax as mle

positive, unit_interval = mle.constraints.positive, mle.constraints.unit_interval


def model(**constraints):
    return lambda logpdf: mle.Model(logpdf, constraints=constraints)


def quiet(fit, *args, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.ConvergenceWarning)
        return fit(*args, **keywords)


@model(scale=positive)
def normal(p, y):
    return stats.norm.logpdf(y, p["loc"], p["scale"])


@model(scale=positive)
def logistic(p, y):
    return stats.logistic.logpdf(y, p["loc"], p["scale"])


@model(shape=positive, rate=positive)
def gamma(p, y):
    return stats.gamma.logpdf(y, p["shape"], scale=1 / p["rate"])


@model(shape=positive, scale=positive)
def weibull(p, t):
    shape, z = p["shape"], t / p["scale"]
    return jnp.log(shape / p["scale"]) + (shape - 1) * jnp.log(z) - z**shape


@model(alpha=mle.constraints.interval(-1, 1))
def muon(p, y):
    return jnp.log((1 + p["alpha"] * y) / 2)


def logit(p, y, x):
    eta = x @ p["beta"]
    return y * eta - jnp.logaddexp(0, eta)


def poisson(p, y, x):
    eta = x @ p["beta"]
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


@model(sigma=positive)
def linear(p, y, x):
    return stats.norm.logpdf(y, x @ p["beta"], p["sigma"])


def negative_binomial_terms(y, eta, size):
    coefficient = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return coefficient + size * jnp.log(size) + y * eta - (y + size) * jnp.log(size + jnp.exp(eta))


@model(w=unit_interval, sd1=positive, sd2=positive)
def mixture(p, y):
    return jnp.logaddexp(
        jnp.log(p["w"]) + stats.norm.logpdf(y, p["mu1"], p["sd1"]),
        jnp.log1p(-p["w"]) + stats.norm.logpdf(y, p["mu2"], p["sd2"]),
    )
