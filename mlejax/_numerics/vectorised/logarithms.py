"""Logarithms and powers.

All write their argument as 2ᵏ(1 + f) with 1 + f in [√½, √2), and use
log(1 + f) = 2 atanh(s) with s = f/(2 + f).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from mlejax._numerics.vectorised import coefficients
from mlejax._numerics.vectorised.arithmetic import choose, from_bits, leading, short_chain, to_bits

_ONE = 0x3FF << 52
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Constants in two parts, the first short enough for its products to be exact.
LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
_TWO_THIRDS = 44739242 / 2**26, 2 / (3 * 2**26)


def _exponent(x: Array) -> tuple[Array, Array]:
    """k as a float, and k·2⁵² as an integer, which added to a float's bits scales it by 2ᵏ."""
    biased = lax.shift_right_logical(lax.add(to_bits(x), _ONE - _ROOT_HALF), 52)
    # Placing it in the mantissa of 2⁵² converts it; AVX2 has no instruction that does.
    k = lax.sub(from_bits(lax.bitwise_or(biased, 0x433 << 52)), 2.0**52 + 1023)
    return k, lax.sub(lax.shift_left(biased, 52), _ONE)


def _reduce(x: Array) -> tuple[Array, Array]:
    k, shift = _exponent(x)
    return k, from_bits(lax.sub(to_bits(x), shift)) - 1.0


def _log_reduced(f: Array, series: tuple[float, ...]) -> Array:
    # 2s = f - sf, which leaves the rounding of s in a small correction only.
    # XLA ends a fused loop at a quotient that is used twice, but not at a reciprocal.
    s = f * (1.0 / (f + 2.0))
    z = s * s
    return f - s * (f - z * short_chain(series, z))


def _assemble(k: Array, f: Array) -> Array:
    return k * math.log(2) + _log_reduced(f, coefficients.LOG)


def _with_limits(x: Array, value: Array) -> Array:
    """`value` where x is positive and finite, and log(x) elsewhere."""
    return choose(x > 0.0, choose(x < math.inf, value, x), choose(x == 0.0, -math.inf, math.nan))


def log_positive(x: Array) -> Array:
    """log(x) for positive finite x; anything else gives a finite, meaningless number."""
    return _assemble(*_reduce(x))


def log(x: Array) -> Array:
    return _with_limits(x, log_positive(x))


def log_sum(base: Any, x: Array) -> Array:
    """log(base + x) without rounding the sum, for a base of 0 or 1 and a sum in (0, 2¹⁰²²)."""
    k, shift = _exponent(base + x)
    scale = from_bits(lax.sub(_ONE, shift))
    return _assemble(k, x * scale + (base * scale - 1.0))


def log1p(x: Array) -> Array:
    k, shift = _exponent(x + 1.0)
    # 2⁻ᵏ may underflow, so apply it in the form 4·2⁻ᵏ.
    scale = from_bits(lax.sub(_ONE + (2 << 52), shift))
    f = choose(k == 0.0, x, (x * 0.25) * scale + (scale * 0.25 - 1.0))
    value = choose(x < math.inf, _assemble(k, f), x)
    return choose(x > -1.0, value, choose(x == -1.0, -math.inf, math.nan))


def log1p_unit(x: Array) -> Array:
    """log(1 + x) for x in [0, 1] or NaN, as in softplus: no reduction and no limits."""
    return _log_reduced(x, coefficients.LOG_UNIT)


def gap(a: Array, b: Array) -> Array:
    return -lax.abs(a - b)


def logaddexp(a: Array, b: Array, odds: Array) -> Array:
    return choose(odds == odds, choose(a > b, a, b) + log1p_unit(odds), a + b)


class Base(NamedTuple):
    """The base x of a power, with log|x| = high + low to about 63 bits; `high` has 26."""

    x: Array
    high: Array
    low: Array


def base(x: Array) -> Base:
    """The part of x**y that powers of one base share."""
    size = lax.abs(x)
    k, f = _reduce(size)
    inverse = 1.0 / (f + 2.0)
    s = f * inverse
    s_high, f_high = leading(s, 17), leading(f)
    s_low = (((f - 2.0 * s_high) - s_high * f_high) - s_high * (f - f_high)) * inverse

    # t = 3 atanh(s) = 3s + s³ + s⁵ P(s²), of which the two terms in s_high are exact.
    z, square = s * s, s_high * s_high
    linear, cubic = 3.0 * s_high, square * s_high
    rest = s_low * (z + s * s_high + square + 3.0)
    rest += z * z * s * short_chain(coefficients.LOG_EXTENDED, z)
    t_high = leading(linear + cubic + rest)
    t_low = ((linear - t_high) + cubic) + rest

    whole, part = k * LOG_2[0], t_high * _TWO_THIRDS[0]
    rest = t_high * _TWO_THIRDS[1] + t_low * (2 / 3) + k * LOG_2[1]
    high = leading(whole + part + rest)
    return Base(x, _with_limits(size, high), ((whole - high) + part) + rest)


def power(base: Base, y: Array) -> Array:
    """x**y with the special values of C's ``pow``."""
    x, high, low = base
    y_high = leading(y)
    exact, rest = y_high * high, (y - y_high) * high + y * low
    total, rough = exact + rest, y * high
    in_range = lax.abs(rough) < 750.0
    value = lax.exp(choose(in_range, total, rough))
    value *= choose(in_range, ((exact - total) + rest) + 1.0, 1.0)

    whole, half = lax.floor(y) == y, 0.5 * y
    value = choose((y == 0.0) | (x == 1.0) | ((x == -1.0) & whole), 1.0, value)
    value = choose((to_bits(x) < 0) & whole & (lax.floor(half) != half), -value, value)
    return choose((x < 0.0) & (x > -math.inf) & ~whole, math.nan, value)
