"""Link functions, with the logs of the mean and of its complement taken without rounding."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, logit, ndtr, ndtri

from mlejax import special
from mlejax.models._terms import hazard_tail

Map = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Link:
    """η = forward(μ) and μ = inverse(η). `log_rest` is log(1 − μ), for probabilities."""

    forward: Map
    inverse: Map
    log_mean: Map
    log_rest: Map = lambda eta: jnp.full_like(eta, jnp.nan)
    symmetric: bool = False


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, jnp.log),
    "log": Link(jnp.log, jnp.exp, lambda eta: eta),
    "inverse": Link(lambda mu: 1 / mu, lambda eta: 1 / eta, lambda eta: -jnp.log(eta)),
    "sqrt": Link(jnp.sqrt, jnp.square, lambda eta: 2 * jnp.log(eta)),
    "logit": Link(
        logit,
        jax.nn.sigmoid,
        lambda eta: -special.log1pexp(-eta),
        lambda eta: -special.log1pexp(eta),
        symmetric=True,
    ),
    "probit": Link(ndtri, ndtr, log_ndtr, lambda eta: log_ndtr(-eta), symmetric=True),
    "cloglog": Link(
        lambda mu: jnp.log(-jnp.log1p(-mu)),
        lambda eta: -jnp.expm1(-jnp.exp(eta)),
        lambda eta: hazard_tail(eta, upper=False),
        lambda eta: hazard_tail(eta, upper=True),
    ),
}
PROBABILITY_LINKS = ("logit", "probit", "cloglog")
