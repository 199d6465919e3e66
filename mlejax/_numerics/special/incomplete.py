"""Logarithms of the regularised incomplete gamma and beta functions."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mlejax._numerics.special.arguments import elementwise
from mlejax._numerics.special.tails import beta_tail, gamma_tail


def _evaluate(tail: Callable[..., Array], shapes: tuple[Array, ...], x: Array, upper: Any) -> Array:
    *parameters, x, upper = jnp.broadcast_arrays(*shapes, x, upper)
    unit = lax.stop_gradient(jnp.where((x > 0) & (x < 1), x, 1.0))
    # An infinite x, such as an open end over a scale, comes with an infinite tangent.
    ratio = jnp.where(x == jnp.inf, jnp.inf, x) / unit
    # Stacking gives them one type under shard_map, where only some may vary across devices.
    variables = tuple(jnp.stack([v.ravel() for v in (*parameters, ratio)]))
    return tail(variables, (unit.ravel(), upper.ravel())).reshape(x.shape)


def either_gamma_tail(a: Array, x: Array, upper: Any) -> Array:
    return _evaluate(gamma_tail, (a,), x, upper)


def either_beta_tail(a: Array, b: Array, x: Array, upper: Any) -> Array:
    swap = x > 0.5  # Iₓ(a, b) = 1 - I₁₋ₓ(b, a), and 1 - x is exact here.
    shapes = jnp.where(swap, b, a), jnp.where(swap, a, b)
    return _evaluate(beta_tail, shapes, jnp.where(swap, 1 - x, x), swap != upper)


@elementwise
def log_gammainc(a: Array, x: Array) -> Array:
    """log P(a, x), where P(a, x) = ∫₀ˣ tᵃ⁻¹ exp(-t) dt / Γ(a) (DLMF 8.2.4), for a > 0, x ≥ 0.

    This is the log distribution function of a gamma variable with shape `a` and scale 1.

    >>> print(f"{log_gammainc(1000.0, 1.0):.4f}")
    -5913.1272
    """
    return either_gamma_tail(a, x, False)


@elementwise
def log_gammaincc(a: Array, x: Array) -> Array:
    """log Q(a, x) = log(1 - P(a, x)), the gamma's log survival function; see :func:`log_gammainc`.

    >>> print(f"{log_gammaincc(1.0, 5000.0):.4f}")
    -5000.0000
    """
    return either_gamma_tail(a, x, True)


@elementwise
def log_betainc(a: Array, b: Array, x: Array) -> Array:
    """log Iₓ(a, b), where Iₓ(a, b) = ∫₀ˣ tᵃ⁻¹ (1 - t)ᵇ⁻¹ dt / B(a, b) (DLMF 8.17.2).

    This is the log distribution function of a beta variable, for a, b > 0 and 0 ≤ x ≤ 1.

    >>> print(f"{log_betainc(1000.0, 1.0, 0.1):.4f}")
    -2302.5851
    """
    return either_beta_tail(a, b, x, False)


@elementwise
def log_betaincc(a: Array, b: Array, x: Array) -> Array:
    """log(1 - Iₓ(a, b)), the beta's log survival function; see :func:`log_betainc`.

    >>> print(f"{log_betaincc(1.0, 1000.0, 0.9):.4f}")
    -2302.5851
    """
    return either_beta_tail(a, b, x, True)
