"""Link functions, with the logs of the mean and of its complement taken without rounding."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, logit, ndtr, ndtri

import mlejax as mle
from mlejax import special
from mlejax.models._parts import Bound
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

    def __reduce__(self) -> Any:
        return _link, (next(name for name, own in LINKS.items() if own is self),)


def _link(name: str) -> Link:
    return LINKS[name]


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, jnp.log),
    "log": Link(jnp.log, jnp.exp, lambda eta: eta, special.log1mexp),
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


def named_link(name: str) -> tuple[Map, Map]:
    """A link and its inverse, which can be pickled."""
    return Bound(_forward, (LINKS[name],)), Bound(_inverse, (LINKS[name],))


def _forward(link: Link, mu: Array) -> Array:
    return link.forward(mu)


def _inverse(link: Link, eta: Array) -> Array:
    return link.inverse(eta)


@dataclasses.dataclass(frozen=True)
class _Between:
    """The log of the distance to one finite bound, or the logit of the way between two."""

    lo: float
    hi: float

    def forward(self, value: Array) -> Array:
        above = jnp.log(value - self.lo) if self.lo > -math.inf else 0
        return above - (jnp.log(self.hi - value) if self.hi < math.inf else jnp.zeros(()))

    def inverse(self, eta: Array) -> Array:
        if self.hi == math.inf:
            return self.lo + jnp.exp(eta)
        if self.lo == -math.inf:
            return self.hi - jnp.exp(-eta)
        return self.lo + (self.hi - self.lo) * jax.nn.sigmoid(eta)


def _log_odds(shares: Array) -> Array:
    return jnp.log(shares[1:] / shares[0])


def _shares(log_odds: Array) -> Array:
    return jax.nn.softmax(jnp.append(0.0, log_odds))


def _log_gaps(values: Array) -> Array:
    return jnp.append(values[0], jnp.log(jnp.diff(values)))


def _increasing(log_gaps: Array) -> Array:
    return jnp.cumsum(jnp.append(log_gaps[0], jnp.exp(log_gaps[1:])))


_NATURAL: dict[Any, tuple[Map, Map]] = {
    mle.constraints.real: named_link("identity"),
    mle.constraints.positive: named_link("log"),
    mle.constraints.simplex: (_log_odds, _shares),
    mle.constraints.ordered: (_log_gaps, _increasing),
}


def natural_link(constraint: Any) -> tuple[Map, Map] | None:
    """The link from a number or vector under `constraint` onto all the reals, and its inverse."""
    if not isinstance(constraint, mle.constraints.Constraint):
        return None
    if constraint in _NATURAL:
        return _NATURAL[constraint]
    if getattr(constraint, "shape", None) != ():
        return None
    between = _Between(*constraint.lower, *constraint.upper)  # type: ignore[attr-defined]
    return Bound(_Between.forward, (between,)), Bound(_Between.inverse, (between,))
