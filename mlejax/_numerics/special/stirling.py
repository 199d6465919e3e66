"""Stirling's series, and the small remainders that are left once large terms have cancelled."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._numerics.special.derivatives import from_formulas, polynomial

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
# The argument from which these terms give double precision.
ASYMPTOTIC = 9
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def series(order: int) -> list[float]:
    """The cⱼ with which that derivative of :func:`correction` is Σ cⱼ x^-(2j + 1 + order)."""
    return [
        (-1) ** order * b * math.factorial(2 * j + order) / math.factorial(2 * j + 2)
        for j, b in enumerate(_BERNOULLI)
    ]


def _raised(order: int, x: Array) -> Array:
    """That derivative of log Γ(x) - ½ log 2π, by the series at x + 9 and Γ(x) = Γ(x + 1)/x."""
    steps = x[..., None] + jnp.arange(ASYMPTOTIC, dtype=x.dtype).reshape((1,) * x.ndim + (-1,))
    z = x + ASYMPTOTIC
    return _formula(order, z) + _series(order, z) - _log(order, steps).sum(-1)


def _series(order: int, x: Array) -> Array:
    return polynomial(series(order), x**-2) * x ** -(order + 1)


@from_formulas
def correction(order: int, x: Array) -> Array:
    """log Γ(x) less Stirling's formula (x - ½) log x - x + ½ log 2π."""
    return jnp.where(x < ASYMPTOTIC, _raised(order, x) - _formula(order, x), _series(order, x))


_log_gamma = from_formulas(_raised)


def polygamma(order: int, x: Array) -> Array:
    """ψ and its derivatives for x > 0, in a fraction of the code that XLA emits for them."""
    return _log_gamma(x, order + 1)


def _log(order: int, x: Array) -> Array:
    return -math.factorial(order - 1) * (-1 / x) ** order if order else jnp.log(x)


def _formula(order: int, x: Array) -> Array:
    return (_log(order - 1, x) if order else x * (jnp.log(x) - 1)) - 0.5 * _log(order, x)


@from_formulas
def exp_remainder(order: int, x: Array) -> Array:
    """exp(x) - 1 - x."""
    if order:
        return jnp.expm1(x) if order == 1 else jnp.exp(x)
    near_zero = x * x * polynomial([1 / math.factorial(n) for n in range(2, 14)], x)
    return jnp.where(jnp.abs(x) < 0.25, near_zero, jnp.expm1(x) - x)


@from_formulas
def log_remainder(order: int, x: Array) -> Array:
    """x - log(1 + x)."""
    if order:
        return x / (1 + x) if order == 1 else -_log(order, 1 + x)
    s = x / (2 + x)  # log(1 + x) = 2 atanh(s)
    near_zero = s * (x - s * s * polynomial([2 / n for n in range(3, 21, 2)], s * s))
    return jnp.where(jnp.abs(x) < 0.25, near_zero, x - jnp.log1p(x))


@jax.jit
def deviance(a: Array, x: Array, gap: Array) -> Array:
    """x - a - a log(x/a), given gap = x - a, which the caller may know more accurately."""
    # Split into constants and factors of 1, so that the ratio and its derivatives stay in range.
    a0, x0 = lax.stop_gradient((a, x))
    log_ratio = 2 * jnp.log(jnp.sqrt(x0) * lax.rsqrt(a0)) + (jnp.log(x / x0) - jnp.log(a / a0))
    near = a * log_remainder(gap / a0 * (1 / (a / a0)))
    return jnp.where(jnp.abs(gap) < 0.5 * a, near, gap - a * log_ratio)
