"""The variance of a glm's row, and its deviance: twice what a mean equal to y would gain."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy


def _entropy(y: Array, mean: Array) -> Array:
    """y log(y/mean) − y + mean."""
    return xlogy(y, jnp.where(y > 0, y / mean, 1)) - y + mean


def normal(y: Array, mean: Array, sigma: Array) -> tuple[Array, Array]:
    return sigma**2, ((y - mean) / sigma) ** 2


def poisson(y: Array, mean: Array, _: Any) -> tuple[Array, Array]:
    return mean, 2 * _entropy(y, mean)


def gamma(y: Array, mean: Array, shape: Array) -> tuple[Array, Array]:
    return mean**2 / shape, 2 * shape * (y / mean - 1 - jnp.log(y / mean))


def negative_binomial(y: Array, mean: Array, size: Array) -> tuple[Array, Array]:
    rest = xlog1py(y + size, (y - mean) / (mean + size))
    return mean + mean**2 / size, 2 * (_entropy(y, mean) + y - mean - rest)


def binomial(y: Array, hits: Array, misses: Array, trials: Any) -> tuple[Array, Array]:
    """`hits` and `misses` are the two probabilities."""
    halves = _entropy(y, trials * hits) + _entropy(trials - y, trials * misses)
    return trials * hits * misses, 2 * halves
