"""The few operations from which the replacements are built."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax


@functools.cache
def vector_length() -> int:
    """How many float64 fill a register of this CPU: 8 with AVX-512, and otherwise at most 4."""
    in_use = np.lib.introspect.opt_func_info("^exp$", "float64").get("exp", {}).get("dd", {})
    return 8 if in_use.get("current", "").startswith(("AVX512", "X86_V4")) else 4


def choose(condition: Array, if_true: Any, if_false: Any) -> Array:
    """``jnp.where`` for float64, without the nested call that it adds to a program."""
    shape = lax.broadcast_shapes(condition.shape, np.shape(if_true), np.shape(if_false))

    def widen(x: Any) -> Any:
        if np.shape(x) == shape:
            return x
        return lax.broadcast_in_dim(x, shape, tuple(range(np.ndim(x))))

    return lax.select(widen(condition), widen(if_true), widen(if_false))


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule; the constant term comes first."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, x), coefficient)
    return total


def short_chain(coefficients: Sequence[float], x: Array) -> Array:
    """The polynomial by its even and odd parts, which the processor evaluates side by side."""
    square = lax.mul(x, x)
    even, odd = polynomial(coefficients[::2], square), polynomial(coefficients[1::2], square)
    return lax.add(lax.mul(odd, x), even)


def rational(coefficients: Sequence[Sequence[float]], x: Array) -> Array:
    """The ratio of two polynomials."""
    numerator, denominator = coefficients
    return lax.div(polynomial(numerator, x), polynomial(denominator, x))


def to_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def leading(x: Array, digits: int = 26) -> Array:
    """The leading binary digits of x, so that products of such parts are exact.

    A mask, unlike Veltkamp's splitting, survives XLA's simplifier and fused multiply-adds.
    """
    return from_bits(lax.bitwise_and(to_bits(x), -(1 << (53 - digits))))
