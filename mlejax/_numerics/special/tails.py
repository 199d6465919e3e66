"""One tail of the gamma or beta distribution, on the log scale, for scalar arguments.

The gamma is the beta's limit for large b, and both take the same two routes. Near zero a power
series gives the lower tail. Elsewhere the tail on the far side from the mean is the integral of
a log-concave function, in log x or logit x, which one Gauss-Legendre rule resolves for any size
of the parameters. A continued fraction would need of the order of √a steps instead. The other
tail is the complement.

The point x arrives as ``unit * ratio`` with `unit` held fixed, so that derivatives in `ratio`
stay in range however small x is.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._numerics.special.derivatives import from_partials
from mlejax._numerics.special.elementary import log_complement
from mlejax._numerics.special.rising import difference
from mlejax._numerics.special.stirling import (
    LOG_ROOT_TWO_PI,
    correction,
    deviance,
    exp_remainder,
    log_remainder,
)

# The series serves while x (for the beta, bx) is at most this.
_SERIES_LIMIT = 1.5
# The integral ends where its integrand has fallen to exp(-_DEPTH).
_DEPTH = 42.0


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(40)
    return (nodes + 1) / 2, weights / 2


def _log_series(a: Array, x: Array | float, bx: Array, terms: int) -> Array:
    """log(1 + a Σ (1 - b)ₙ xⁿ/(n! (a + n))) over n ≥ 1 (DLMF 8.17.7; 8.7.1 for x = 0)."""

    def step(total: Array, n: Array) -> tuple[Array, None]:
        return (x - bx / n) * (total + a / (a + n)), None

    total, _ = lax.scan(step, jnp.zeros_like(a), jnp.arange(terms, 0, -1, dtype=a.dtype))
    return jnp.log1p(total)


def _log_integral(fall: Callable[..., Array], gap: Array, spread: Array, *rest: Array) -> Array:
    """log ∫ exp(-fall(u, gap, *rest)) du from 0 to infinity, in the direction of gap's sign.

    `fall` is convex and starts as gap·u + spread·u²/2. The nodes are constants to
    differentiation, which therefore takes place under the integral sign.
    """
    slope, spread, *held = lax.stop_gradient((gap, spread, *rest))
    sign = jnp.where(slope < 0, -1, 1)

    def refine(_: int, end: Array) -> Array:  # Newton's method, with both axes logarithmic.
        depth, rate = jax.jvp(lambda u: fall(u, slope, *held), (end,), (end,))
        return end * jnp.exp(jnp.log(_DEPTH / depth) * depth / rate)

    half = jnp.abs(slope) / 2
    end = sign * _DEPTH / (half + jnp.hypot(half, jnp.sqrt(spread) * (_DEPTH / 2) ** 0.5))
    end = lax.fori_loop(0, 3, refine, end)
    nodes, weights = (jnp.asarray(part, gap.dtype) for part in _rule())
    total = jnp.sum(weights * jnp.exp(-fall(end * nodes, gap, *rest)))
    return jnp.log(jnp.abs(end)) + jnp.log(total)


def _at_zero(a: Array, b: Array | float, x: Array, step: float) -> Array:
    """The log upper tail's cubic Taylor polynomial at x = 0; `step` is 0 for the gamma, else 1.

    For any other shape than 1, 2 or 3, each derivative is zero or does not exist.
    """
    first = x * (1 + step * x * (1 / 2 + x / 3))
    second = (b + step) * x * x * (1 / 2 - (b - step) * x / 3)
    third = (b + step) * (b + 2 * step) * x * x * x / 6
    return -b * jnp.where(a == 1, first, jnp.where(a == 2, second, jnp.where(a == 3, third, 0.0)))


def _either_tail(
    upper: Array, by_series: Array, series: Array, gap: Array, integral: Array
) -> Array:
    known = jnp.where(by_series, series, integral)
    known_is_upper = ~by_series & (gap >= 0)
    return jnp.where(known_is_upper == upper, known, log_complement(known))


def _with_limits(
    value: Array, upper: Array, none_below: Array, all_below: Array, at_zero: Array, valid: Array
) -> Array:
    value = jnp.where(none_below, jnp.where(upper, at_zero, -jnp.inf), value)
    value = jnp.where(all_below, jnp.where(upper, -jnp.inf, 0.0), value)
    # A product, so that the derivatives are NaN too.
    return value * jnp.where(valid & ~(none_below & all_below), 1.0, jnp.nan)


@from_partials
def gamma_tail(variables: tuple[Array, ...], fixed: tuple[Array, Array]) -> Array:
    (a, ratio), (unit, upper) = variables, fixed
    x = unit * ratio
    series = a * (jnp.log(unit) + jnp.log(ratio)) - difference(0, jnp.ones((), a.dtype), a)
    series += _log_series(a, 0.0, x, 24)

    def fall(u: Array, gap: Array, x: Array) -> Array:
        return gap * u + x * exp_remainder(u)

    gap = x - a
    # log(xᵃ exp(-x)/Γ(a))
    front = 0.5 * jnp.log(a) - LOG_ROOT_TWO_PI - correction(a) - deviance(a, x, gap)
    integral = front + _log_integral(fall, gap, x, x)

    value = _either_tail(upper, x <= _SERIES_LIMIT, series, gap, integral)
    at_zero = jnp.where(x == 0, _at_zero(a, 1.0, x, 0.0), 0.0)
    none_below, all_below = (x == 0) | (a == jnp.inf), (x == jnp.inf) | (a == 0)
    return _with_limits(value, upper, none_below, all_below, at_zero, (a >= 0) & (x >= 0))


@from_partials
def beta_tail(variables: tuple[Array, ...], fixed: tuple[Array, Array]) -> Array:
    """For x ≤ ½."""
    (a, b, ratio), (unit, upper) = variables, fixed
    x, n = unit * ratio, a + b
    rising = difference(0, jnp.stack([b, jnp.ones_like(b)]), a)
    series = a * (jnp.log(unit) + jnp.log(ratio)) + (rising[0] - rising[1])
    series += _log_series(a, x, b * x, 64)

    def fall(u: Array, gap: Array, n: Array, x: Array) -> Array:
        return gap * u + n * (x * exp_remainder(u) - log_remainder(x * exp_remainder(u, 1)))

    gap = b * x - a * (1 - x)
    # log(xᵃ (1 - x)ᵇ/B(a, b)), with like terms stacked so that each is compiled once.
    sizes = jnp.stack([a, b, n])
    halves = 0.5 * jnp.log(sizes) - correction(sizes)
    deviances = deviance(sizes[:2], n * jnp.stack([x, 1 - x]), jnp.stack([gap, -gap]))
    front = halves[0] + (halves[1] - halves[2]) - LOG_ROOT_TWO_PI - deviances.sum()
    integral = front + _log_integral(fall, gap, n * x * (1 - x), n, x)

    value = _either_tail(upper, b * x <= _SERIES_LIMIT, series, gap, integral)
    at_zero = jnp.where(x == 0, _at_zero(a, b, x, 1.0), 0.0)
    none_below, all_below = (x == 0) | (a == jnp.inf) | (b == 0), (a == 0) | (b == jnp.inf)
    valid = (a >= 0) & (b >= 0) & (x >= 0)
    return _with_limits(value, upper, none_below, all_below, at_zero, valid)
