"""Terms that several densities share, in forms that keep their digits and derivatives."""

import functools
import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from mlejax import special

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


def normal(y: Array, loc: Array, scale: Array) -> Array:
    return -0.5 * ((y - loc) / scale) ** 2 - (jnp.log(scale) + HALF_LOG_2PI)


def gamma(y: Array, log_mean: Array, shape: Array) -> Array:
    """a(t − eᵗ + 1) − log y + (a log a − a − log Γ(a)), with t = log(y / mean) and a the shape."""
    log_y = jnp.log(y)
    t = log_y - log_mean
    # Stirling's series (DLMF 5.11.1), where the bracket's own terms would cancel.
    large = shape > 30
    a, b = jnp.where(large, shape, 30.0), jnp.where(large, 30.0, shape)
    r = (1 / a) ** 2
    remainder = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / a
    constant = jnp.where(
        large, 0.5 * jnp.log(a) - HALF_LOG_2PI - remainder, b * jnp.log(b) - b - gammaln(b)
    )
    return shape * (t - jnp.expm1(t)) - log_y + constant


def poisson(y: Array, log_mean: Array) -> Array:
    return y * log_mean - jnp.exp(log_mean) - gammaln(y + 1)


def negative_binomial(y: Array, log_mean: Array, size: Array) -> Array:
    """In the odds mean / size, so that it tends smoothly to the Poisson as the size grows."""
    log_odds = log_mean - jnp.log(size)
    kernel = y * log_odds - (y + size) * special.log1pexp(log_odds)
    return special.log_rising(size, y) + kernel - gammaln(y + 1)


def hazard_tail(log_hazard: Array, upper: bool) -> Array:
    """A log tail from the log H of the cumulative hazard: −H, or log(1 − exp(−H))."""
    if upper:
        over = log_hazard > math.log(jnp.finfo(jnp.result_type(log_hazard)).max) - 1
        return jnp.where(over, -jnp.inf, -jnp.exp(jnp.where(over, 0.0, log_hazard)))
    low = log_hazard < 0
    small, large = (
        jnp.where(low, log_hazard, 0.0),
        jnp.where(low | (log_hazard > 7), 7.0, log_hazard),
    )
    return jnp.where(
        low,
        small + jnp.log(special.expm1_ratio(-jnp.exp(small))),
        special.log1mexp(jnp.exp(large)),
    )


def beta_tail(a: Array, b: Array, x: Array, rest: Array, upper: bool) -> Array:
    """log Iₓ(a, b), or its complement if `upper`, given both x and `rest` = 1 − x accurately."""
    if upper:
        a, b, x, rest = b, a, rest, x
    # Near 1, x has lost the digits of `rest`; the mirrored call has them, unless it underflows.
    depth = -0.2 * math.log(jnp.finfo(jnp.result_type(x, float)).tiny)
    mirror = (x > 0.5) & (a * rest < depth)
    value = special.log_betainc(
        jnp.where(mirror, b, a), jnp.where(mirror, a, b), jnp.where(mirror, rest, x)
    )
    return jnp.where(mirror, special.log1mexp(jnp.where(mirror, value, -1.0)), value)


def between(start: tuple[Array, Array], end: tuple[Array, Array]) -> Array:
    """log P(a < Y ≤ b) from (logcdf, logsf) at a and at b, differenced in the smaller tail."""
    right = start[1] < end[0]
    larger, smaller = jnp.where(right, start[1], end[0]), jnp.where(right, end[1], start[0])
    empty = smaller >= larger
    value = special.logdiffexp(jnp.where(empty, 0.0, larger), jnp.where(empty, -jnp.inf, smaller))
    return jnp.where(empty, -jnp.inf, value)


def log_sum(terms: list[Array]) -> Array:
    """log Σ exp(term), with finite derivatives even if every term is −∞."""
    top = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    none = top == -jnp.inf
    total = sum(jnp.exp(term - jnp.where(none, 0.0, top)) for term in terms)
    return top + jnp.log(jnp.where(none, 1.0, total))
