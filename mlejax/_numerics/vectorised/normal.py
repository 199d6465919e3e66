"""The error function and the normal distribution function, through exp(x²) erfc(x)."""

import math

from jax import Array, lax

from mlejax._numerics.vectorised import coefficients
from mlejax._numerics.vectorised.arithmetic import choose, leading, polynomial, rational
from mlejax._numerics.vectorised.logarithms import log_sum

_PEAK = 1 / math.sqrt(2 * math.pi)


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


def scaled_tail(x: Array) -> Array:
    """Φ(-|x|) exp(x²/2), for |x| up to 1e10; past that its logarithm is lost beside x²/2."""
    return 0.5 * rational(coefficients.ERFCX, _clipped_size(x, 1e10) * math.sqrt(0.5))


def bell(x: Array) -> Array:
    return _gaussian(_clipped_size(x, 40.0), 0.5)


def log_ndtr(x: Array, scaled: Array, bell: Array) -> Array:
    """log Φ(x), with a single logarithm."""
    positive = x > 0.0
    logarithm = log_sum(choose(positive, 1.0, 0.0), choose(positive, -(scaled * bell), scaled))
    return logarithm - choose(positive, 0.0, 0.5 * x * x)


def log_ndtr_slope(x: Array, scaled: Array, bell: Array) -> Array:
    """r = φ(x)/Φ(x). For negative x the two share the factor that would underflow."""
    positive = x > 0.0
    inverse = 1.0 / choose(positive, 1.0 - scaled * bell, scaled)
    return choose(x < -1e10, -x, choose(positive, bell, 1.0) * inverse * _PEAK)


def log_ndtr_bend(x: Array, scaled: Array, slope: Array) -> Array:
    """r′ = -r (x + r). Far to the left that sum cancels, and a series in 1/r² stands in."""
    square = scaled * scaled * (1 / _PEAK**2)
    series = polynomial((-1.0, 1.0, -4.0, 27.0, -248.0), square)
    return choose(x < -50.0, series, choose(x > 40.0, 0.0, -slope * (x + slope)))
