"""The exponential, without XLA's division."""

import math

from jax import Array, lax

from mlejax._numerics.vectorised import coefficients
from mlejax._numerics.vectorised.arithmetic import choose, from_bits, short_chain, to_bits
from mlejax._numerics.vectorised.logarithms import LOG_2

# Below this the result is subnormal, which XLA flushes to 0.
_LEAST = -708.3964185322641
_GREATEST = 709.782712893384


def exp_bounded(x: Array) -> Array:
    """exp(x) = 2ᵏ exp(r) with |r| ≤ log(2)/2, for any x that does not overflow."""
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - k * LOG_2[0]) - k * LOG_2[1]
    reduced = (r * r * short_chain(coefficients.EXP, r) + r) + 1.0
    # Added to 1.5·2⁵², k fills the lowest bits, and from there is shifted into the exponent.
    value = from_bits(to_bits(reduced) + lax.shift_left(to_bits(k + 1.5 * 2.0**52), 52))
    return choose(x > _LEAST, value, choose(x == x, 0.0, x))


def exp(x: Array) -> Array:
    return choose(x > _GREATEST, math.inf, exp_bounded(x))
