"""log B(a, b) in few operations, with derivatives of every order that are as short."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mlejax._numerics.special import stirling
from mlejax._numerics.special.rising import power_gaps

# From this argument on, so many terms of Stirling's series give double precision.
_LARGE, _TERMS = 16, 6


def _log_gamma(order: int, x: Array) -> Array:
    if order > 1:
        return lax.polygamma(jnp.full_like(x, order - 1), x)
    return lax.digamma(x) if order else lax.lgamma(x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _difference(order: int, a: Array, k: Array) -> Array:
    """That derivative of log Γ at a + k, less the same at a. For large `a` the two would cancel."""
    y = a + k
    gaps = power_gaps(a, y, k, max(order + 1, 2))
    # The series is a power of x times P(x⁻²). Horner's rule gives P's divided difference too.
    *series, last = stirling.series(order)[:_TERMS]
    low, slope = jnp.full_like(a, last), jnp.zeros_like(a)
    for coefficient in series[::-1]:
        low, slope = low * (1 / a) ** 2 + coefficient, slope * (1 / y) ** 2 + low
    rest = gaps[order] * low + (1 / y) ** (order + 1) * gaps[1] * slope
    if order == 0:
        leading = k * (jnp.log(a) - 1) + (y - 0.5) * jnp.log1p(k * (1 / a))
    else:
        # Derivative number n of log x is -(n - 1)! (-x)⁻ⁿ.
        sign = (-1) ** order
        leading = -sign * math.factorial(order - 1) * gaps[order - 1] / 2
        if order == 1:
            leading += jnp.log1p(k * (1 / a))
        else:
            leading -= sign * math.factorial(order - 2) * gaps[order - 2]
    plain = _log_gamma(order, y) - _log_gamma(order, a)
    return jnp.where((a >= _LARGE) & (k > -a / 2) & (y >= _LARGE), leading - rest, plain)


def _combined(rates: tuple[Callable[[], Array], ...], tangents: Any) -> Any:
    pairs = zip(rates, tangents, strict=True)
    return sum(rate() * t for rate, t in pairs if not isinstance(t, SymbolicZero))


@functools.partial(_difference.defjvp, symbolic_zeros=True)
def _difference_jvp(order: int, primals: Any, tangents: Any) -> Any:
    a, k = primals
    rates = lambda: _difference(order + 1, a, k), lambda: _log_gamma(order + 1, a + k)
    return _difference(order, a, k), _combined(rates, tangents)


@jax.custom_jvp
def log_beta(a: Array, b: Array) -> Array:
    """log |B(a, b)| for arguments of one shape and type."""
    # Both orders are computed, since the slopes need them too, and one argument may be constant.
    first, second = lax.lgamma(b) - _difference(0, a, b), lax.lgamma(a) - _difference(0, b, a)
    value = lax.select(a >= b, first, second)
    return jnp.where((a + b == jnp.inf) & (a > 0) & (b > 0), -jnp.inf, value)


@functools.partial(log_beta.defjvp, symbolic_zeros=True)
def _log_beta_jvp(primals: Any, tangents: Any) -> Any:
    a, b = primals
    rates = lambda: -_difference(1, a, b), lambda: -_difference(1, b, a)
    return log_beta(a, b), _combined(rates, tangents)
