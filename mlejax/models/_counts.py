"""The Poisson and negative binomial distributions."""

import jax
import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax import special
from mlejax.models import _terms
from mlejax.models._base import COUNTS, Params, distribution, only_if
from mlejax.models._starts import Sample, positive_or

# JAX's Poisson sampler works in float32, whose rounding distorts it for larger means.
_EXACT_DRAWS = 1e4


def _draw_poisson(key: Array, mean: Array) -> Array:
    """Above the limit, a Cornish-Fisher expansion, which errs by O(1/mean) in probability."""
    small, large = jax.random.split(key)
    z = jax.random.normal(large)
    expansion = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6).astype(int)
    exact = jax.random.poisson(small, jnp.minimum(mean, _EXACT_DRAWS))
    return jnp.where(mean > _EXACT_DRAWS, expansion, exact)


def _poisson_logpdf(params: Params, y: Array) -> Array:
    empty = params["mean"] == 0  # It may be fixed on its bound.
    value = _terms.poisson(y, jnp.log(jnp.where(empty, 1.0, params["mean"])))
    return jnp.where(empty, only_if(y == 0), value)


def _poisson_tail(params: Params, y: Array, upper: bool) -> Array:
    return (special.log_gammainc if upper else special.log_gammaincc)(y + 1, params["mean"])


poisson = distribution(
    "poisson",
    COUNTS,
    {"mean": mle.constraints.positive},
    logpdf=_poisson_logpdf,
    tail=_poisson_tail,
    sampler=lambda key, p: _draw_poisson(key, p["mean"]),
    start=lambda sample, given: {"mean": sample.mean()},
    mean=lambda p: p["mean"],
)


def moment_size(sample: Sample, mean: Array) -> Array:
    """The size k at which the variance is mean + mean²/k; a large one if there is no excess."""
    square = sample.average(mean**2)
    excess = sample.average((sample.y - mean) ** 2 - mean)
    return square / jnp.maximum(excess, 0.02 * sample.average(mean))


def _negative_binomial_start(sample: Sample, given: Params) -> Params:
    mean = given.get("mean", positive_or(sample.mean(), 1))
    return {"mean": mean, "size": moment_size(sample, mean)}


def _negative_binomial_tail(params: Params, y: Array, upper: bool) -> Array:
    mean, size = params["mean"], params["size"]
    return _terms.beta_tail(size, y + 1, size / (size + mean), mean / (size + mean), upper)


def _negative_binomial_sampler(key: Array, params: Params) -> Array:
    mixing, counting = jax.random.split(key)
    factor = jax.random.gamma(mixing, params["size"]) / params["size"]
    return _draw_poisson(counting, params["mean"] * factor)


negative_binomial = distribution(
    "negative_binomial",
    COUNTS,
    {"mean": mle.constraints.positive, "size": mle.constraints.positive},
    logpdf=lambda p, y: _terms.negative_binomial(y, jnp.log(p["mean"]), p["size"]),
    tail=_negative_binomial_tail,
    sampler=_negative_binomial_sampler,
    start=_negative_binomial_start,
    mean=lambda p: p["mean"],
)
