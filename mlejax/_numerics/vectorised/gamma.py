"""log Γ and its first four derivatives.

Each is a rational correction to its asymptotic form at u = |x| + 1, valid for all u ≥ 1. One
more term leads from u to x: the recurrence Γ(x) = Γ(u)/x for positive x, and the reflection
Γ(x) = π/(Γ(u) sin πx) for negative x. What the five share is computed in separate stages.
"""

import math
from typing import NamedTuple

from jax import Array, lax

from mlejax._numerics.vectorised import coefficients
from mlejax._numerics.vectorised.arithmetic import choose, polynomial, rational
from mlejax._numerics.vectorised.logarithms import log_positive


class Argument(NamedTuple):
    x: Array
    inverse: Array  # 1/u
    log: Array  # log u
    fraction: Array  # x less the nearest integer
    positive: Array
    infinite: Array


def argument(x: Array) -> Argument:
    u = lax.abs(x) + 1.0
    fraction = x - lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    return Argument(x, 1.0 / u, log_positive(u), fraction, x > 0.0, u == math.inf)


def is_ordinary(x: Array) -> Array:
    return (x > 0.0) & (x < math.inf)


def ordinary_argument(x: Array) -> Argument:
    """For an x that `is_ordinary`. XLA then drops the reflection, a quarter of the work."""
    true = lax.full_like(x, True, bool)
    return argument(x)._replace(positive=true, infinite=~true)


def pole(a: Argument) -> Array:
    """ψ(x) - ψ(u), which is -1/x or -π cot πx."""
    r = a.fraction
    z = r * r
    top, bottom = (polynomial(part, z) for part in coefficients.COTANGENT)
    top *= (2.0 * r - 1.0) * (2.0 * r + 1.0)
    return choose(a.positive, -1.0, top) * (1.0 / choose(a.positive, a.x, r * bottom))


def _pole_slope(a: Argument, pole: Array) -> Array:
    return pole * pole + choose(a.positive, 0.0, math.pi**2)


def _undefined_at_poles(a: Argument, value: Array) -> Array:
    return choose(a.positive | (a.fraction != 0.0), value, math.nan)


def lgamma(a: Argument) -> Array:
    tail = a.inverse * rational(coefficients.STIRLING, a.inverse)
    at_u = (lax.abs(a.x) + 0.5) * (a.log - 1.0) + (tail + 0.5 * (math.log(2 * math.pi) - 1))
    sine = lax.abs(a.fraction) * polynomial(coefficients.SINE, a.fraction * a.fraction)
    divisor = choose(a.positive, a.x, sine)
    value = choose(a.positive, at_u, -at_u) - log_positive(divisor)
    value = choose((a.x == 1.0) | (a.x == 2.0), 0.0, value)
    return choose((~a.positive & (divisor == 0.0)) | a.infinite, math.inf, value)


def digamma(a: Argument, pole: Array) -> Array:
    value = (a.log - a.inverse * rational(coefficients.DIGAMMA, a.inverse)) + pole
    return _undefined_at_poles(a, choose(a.positive & a.infinite, a.x, value))


def trigamma(a: Argument, pole: Array) -> Array:
    at_u = a.inverse * rational(coefficients.TRIGAMMA, a.inverse)
    return choose(a.positive, at_u, -at_u) + _pole_slope(a, pole)


def tetragamma(a: Argument, pole: Array) -> Array:
    at_u = a.inverse * a.inverse * rational(coefficients.TETRAGAMMA, a.inverse)
    return _undefined_at_poles(a, at_u + 2.0 * pole * _pole_slope(a, pole))


def pentagamma(a: Argument, pole: Array) -> Array:
    at_u = a.inverse * a.inverse * rational(coefficients.PENTAGAMMA, a.inverse) * a.inverse
    slope = _pole_slope(a, pole)
    return choose(a.positive, at_u, -at_u) + 2.0 * slope * (slope + 2.0 * pole * pole)


POLYGAMMA = (digamma, trigamma, tetragamma, pentagamma)
