"""Distributions of positive numbers and of proportions."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, log_ndtr

import mlejax as mle
from mlejax import special
from mlejax.models import _terms
from mlejax.models._base import NON_NEGATIVE, POSITIVE, UNIT, Params, distribution
from mlejax.models._starts import Sample, Shift, positive_or

_positive = mle.constraints.positive


def _above_zero(draw: Array) -> Array:
    """A draw that has underflowed is put back inside the support."""
    return jnp.maximum(draw, jnp.finfo(draw.dtype).tiny)


def _exponential_tail(params: Params, y: Array, upper: bool) -> Array:
    if upper:
        return -params["rate"] * y
    return _terms.hazard_tail(jnp.log(params["rate"]) + jnp.log(y), upper)


exponential = distribution(
    "exponential",
    NON_NEGATIVE,
    {"rate": _positive},
    logpdf=lambda p, y: jnp.log(p["rate"]) - p["rate"] * y,
    tail=_exponential_tail,
    sampler=lambda key, p: jax.random.exponential(key) / p["rate"],
    start=lambda sample, given: {"rate": 1 / sample.mean()},
    shift=Shift("rate", "log", -1),
    mean=lambda p: 1 / p["rate"],
)


def gamma_shape(sample: Sample, log_mean: Array) -> Array:
    """Nearly the root of log a − ψ(a) = s, with s half the mean deviance."""
    t = jnp.log(sample.y) - log_mean
    s = sample.average(jnp.expm1(t) - t)
    s = jnp.where(s > (100 * jnp.finfo(s.dtype).eps) ** 2, s, 1.0)
    return (3 - s + jnp.sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)


def _gamma_start(sample: Sample, given: Params) -> Params:
    mean = sample.mean()
    own = mean * given["rate"] if "rate" in given else gamma_shape(sample, jnp.log(mean))
    shape = given.get("shape", own)
    return {"shape": shape, "rate": shape / mean}


def _gamma_tail(params: Params, y: Array, upper: bool) -> Array:
    tail = special.log_gammaincc if upper else special.log_gammainc
    return tail(params["shape"], params["rate"] * y)


gamma = distribution(
    "gamma",
    POSITIVE,
    {"shape": _positive, "rate": _positive},
    logpdf=lambda p, y: _terms.gamma(y, jnp.log(p["shape"]) - jnp.log(p["rate"]), p["shape"]),
    tail=_gamma_tail,
    sampler=lambda key, p: _above_zero(jax.random.gamma(key, p["shape"]) / p["rate"]),
    start=_gamma_start,
    shift=Shift("rate", "log", -1),
    mean=lambda p: p["shape"] / p["rate"],
)


def _weibull_log_hazard(params: Params, y: Array) -> Array:
    return params["shape"] * (jnp.log(y) - jnp.log(params["scale"]))


def _weibull_logpdf(params: Params, y: Array) -> Array:
    t = _weibull_log_hazard(params, y)
    return jnp.log(params["shape"]) + t - jnp.exp(t) - jnp.log(y)


def _weibull_start(sample: Sample, given: Params) -> Params:
    """log y has standard deviation π / (k√6), and the best scale for a shape k is E[yᵏ]^(1/k)."""
    logs = sample.log()
    shape = given.get("shape", math.pi / math.sqrt(6) / logs.spread(logs.mean()))
    log_scale = jax.nn.logsumexp(shape * logs.y, b=logs.shares) / shape
    return {"shape": shape, "scale": jnp.exp(log_scale)}


weibull = distribution(
    "weibull",
    POSITIVE,
    {"shape": _positive, "scale": _positive},
    logpdf=_weibull_logpdf,
    tail=lambda p, y, upper: _terms.hazard_tail(_weibull_log_hazard(p, y), upper),
    sampler=lambda key, p: _above_zero(p["scale"] * jnp.exp(-jax.random.gumbel(key) / p["shape"])),
    start=_weibull_start,
    shift=Shift("scale", "log", 1),
    mean=lambda p: p["scale"] * jnp.exp(gammaln(1 + 1 / p["shape"])),
)


def _lognormal_start(sample: Sample, given: Params) -> Params:
    logs = sample.log()
    mu = given.get("mu", logs.mean())
    return {"mu": mu, "sigma": logs.spread(mu)}


lognormal = distribution(
    "lognormal",
    POSITIVE,
    {"mu": mle.constraints.real, "sigma": _positive},
    logpdf=lambda p, y: _terms.normal(jnp.log(y), p["mu"], p["sigma"]) - jnp.log(y),
    tail=lambda p, y, upper: log_ndtr((jnp.log(y) - p["mu"]) / p["sigma"] * (-1 if upper else 1)),
    sampler=lambda key, p: jnp.exp(p["mu"] + p["sigma"] * jax.random.normal(key)),
    start=_lognormal_start,
    shift=Shift("mu", "identity", 1),
    mean=lambda p: jnp.exp(p["mu"] + p["sigma"] ** 2 / 2),
)


def _beta_logpdf(params: Params, y: Array) -> Array:
    a, b = params["a"], params["b"]
    # log B(a, b), with the two large terms differenced exactly; JAX's betaln has only six digits.
    small, large = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    log_beta = gammaln(small) - special.log_rising(large, small)
    return (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y) - log_beta


def _beta_sampler(key: Array, params: Params) -> Array:
    draw = jax.random.beta(key, params["a"], params["b"])
    return jnp.minimum(_above_zero(draw), 1 - jnp.finfo(draw.dtype).epsneg)


def _beta_start(sample: Sample, given: Params) -> Params:
    mean = sample.mean()
    total = positive_or(mean * (1 - mean) / sample.spread(mean) ** 2 - 1, 1)
    if given:
        total = given["a"] / mean if "a" in given else given["b"] / (1 - mean)
    return {"a": mean * total, "b": (1 - mean) * total}


beta = distribution(
    "beta",
    UNIT,
    {"a": _positive, "b": _positive},
    logpdf=_beta_logpdf,
    tail=lambda p, y, upper: (special.log_betaincc if upper else special.log_betainc)(
        p["a"], p["b"], y
    ),
    sampler=_beta_sampler,
    start=_beta_start,
    mean=lambda p: p["a"] / (p["a"] + p["b"]),
)
