"""Differences of log Γ, and of its derivatives, without cancellation."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mlejax._numerics.special import stirling
from mlejax._numerics.special.arguments import elementwise


def power_gaps(x: Array, y: Array, k: Array, count: int) -> list[Array]:
    """x⁻ᵐ - y⁻ᵐ for m = 1 to `count`, where y = x + k, as sums of positive terms."""
    u, v = 1 / x, 1 / y
    term = k * v * u
    gaps = [term]
    for _ in range(count - 1):
        term = term * v
        gaps.append(gaps[-1] * u + term)
    return gaps


def _upward(order: int, x: Array, y: Array, k: Array) -> Array:
    """The difference from x up to y = x + k: Stirling's series, after raising both arguments."""
    steps = stirling.ASYMPTOTIC
    high_x, high_y = x + steps, y + steps
    series = stirling.series(order)
    gaps = power_gaps(high_x, high_y, k, 2 * len(series) - 1 + order)
    value = -sum(c * gap for c, gap in zip(series, gaps[order::2], strict=True))
    log_ratio = jnp.log1p(k / high_x)

    if order == 0:
        value += k * (jnp.log(high_y) - 1) + (high_x - 0.5) * log_ratio
        excess = k / x  # ∏ (y + j)/(x + j) - 1
        for j in range(1, steps):
            excess += k / (x + j) * (1 + excess)
        # The product overflows only where the two terms are too unlike to cancel.
        plain = lax.lgamma(y) - lax.lgamma(x)
        return jnp.where(jnp.isfinite(excess + x), value - jnp.log1p(excess), plain)

    # Derivative number n of log x is -(n - 1)! (-x)⁻ⁿ.
    sign = (-1) ** order
    recurrence = sum(power_gaps(x + j, y + j, k, order)[-1] for j in range(steps))
    value -= sign * math.factorial(order - 1) * (0.5 * gaps[order - 1] + recurrence)
    return value + (
        log_ratio if order == 1 else -sign * math.factorial(order - 2) * gaps[order - 2]
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@functools.partial(jax.jit, static_argnums=0)
def difference(order: int, a: Array, k: Array) -> Array:
    """That derivative of log Γ at a + k, less the same at a."""
    down = k < 0
    value = _upward(order, jnp.where(down, a + k, a), jnp.where(down, a, a + k), jnp.abs(k))
    if order == 0:
        value = jnp.where(k == 0, 0.0, jnp.where((a == jnp.inf) & (k == k), jnp.inf, value))
    return jnp.where((a >= 0) & (a + k >= 0), jnp.where(down, -value, value), jnp.nan)


@functools.partial(difference.defjvp, symbolic_zeros=True)
def _(
    order: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (a, k), (da, dk) = primals, tangents
    value = difference(order, a, k)
    slope = jnp.zeros_like(value)
    if not isinstance(da, SymbolicZero):
        slope += difference(order + 1, a, k) * da
    if not isinstance(dk, SymbolicZero):
        slope += stirling.polygamma(order, a + k) * dk
    return value, slope


@elementwise
def log_rising(a: Array, k: Array) -> Array:
    """log Γ(a + k) - log Γ(a) for a > 0 and real k > -a: the log of the rising factorial.

    The value and its derivatives stay accurate for huge `a` and for tiny `k`, where a difference
    of two ``gammaln`` calls is noise. Stirling's series (DLMF 5.11.1) is differenced term by term.

    >>> print(f"{log_rising(1e18, 2.0):.6f}")
    82.893063
    """
    return difference(0, a, k)
