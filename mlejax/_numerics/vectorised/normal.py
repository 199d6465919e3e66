"""The error function and the normal distribution function, through exp(x²) erfc(x)."""

import math

from jax import Array, lax

from mlejax._numerics.vectorised import coefficients
from mlejax._numerics.vectorised.arithmetic import choose, leading, polynomial, rational
from mlejax._numerics.vectorised.logarithms import log_sum


def _clipped_size(x: Array, limit: float) -> Array:
    size = lax.abs(x)
    return choose(size > limit, limit, size)


def _gaussian(size: Array, rate: float) -> Array:
    """exp(-rate·size²) for size ≤ 40, without magnifying the rounding error of the square."""
    high = leading(size)
    rest = (size - high) * (size + high) * rate
    return lax.exp(high * high * -rate) * polynomial((1.0, -1.0, 1 / 2, -1 / 6), rest)


def tail(x: Array) -> Array:
    """erfc|x|, which erf and erfc share."""
    size = _clipped_size(x, 40.0)
    return _gaussian(size, 1.0) * rational(coefficients.ERFCX, size)


def erfc(x: Array, tail: Array) -> Array:
    return choose(x < 0.0, 2.0 - tail, tail)


def erf(x: Array, tail: Array) -> Array:
    near_zero = x * polynomial(coefficients.ERF, x * x)
    return choose(lax.abs(x) < 0.75, near_zero, choose(x < 0.0, tail - 1.0, 1.0 - tail))


def log_ndtr(x: Array) -> Array:
    """log Φ(x), from Φ(-|x|) = ratio·exp(-x²/2) with a single logarithm."""
    # Past 1e10 the logarithm of the ratio is lost beside x²/2.
    ratio = 0.5 * rational(coefficients.ERFCX, _clipped_size(x, 1e10) * math.sqrt(0.5))
    upper_tail = ratio * _gaussian(_clipped_size(x, 40.0), 0.5)
    positive = x > 0.0
    logarithm = log_sum(choose(positive, 1.0, 0.0), choose(positive, -upper_tail, ratio))
    return logarithm - choose(positive, 0.0, 0.5 * x * x)
