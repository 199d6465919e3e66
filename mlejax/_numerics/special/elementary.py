"""Compositions of exp and log whose plain forms lose their digits or their derivatives."""

import math

import jax.numpy as jnp
from jax import Array

from mlejax._numerics.special.arguments import elementwise
from mlejax._numerics.special.derivatives import from_formulas, polynomial


def _in_powers(order: int, sign: int) -> list[float]:
    """Derivative number `order` of h as a polynomial in h, given that h' = h + sign·h²."""
    terms = [0.0, 1.0]
    for _ in range(order):
        slope = [k * c for k, c in enumerate(terms)]
        terms = [a + sign * b for a, b in zip([*slope, 0.0], [0.0, *slope], strict=True)]
    return terms


@from_formulas
def log_complement(order: int, x: Array) -> Array:
    """log(1 - exp(x)) for x ≤ 0."""
    if order == 0:
        return jnp.where(x > -math.log(2), jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))
    odds = jnp.exp(x) / jnp.abs(jnp.expm1(x))
    return -polynomial(_in_powers(order - 1, 1), odds)


@from_formulas
def _softplus(order: int, x: Array) -> Array:
    if order == 0:
        return jnp.logaddexp(x, 0.0)
    odds = jnp.exp(-jnp.abs(x))
    if order == 1:
        return jnp.where(x > 0, 1.0, odds) / (1 + odds)
    if order == 3:
        return -jnp.tanh(x / 2) * odds / (1 + odds) ** 2
    # By symmetry from the left, where the logistic function is small and nothing cancels.
    left = polynomial(_in_powers(order - 1, -1), odds / (1 + odds))
    return jnp.where(x > 0, (-1) ** order * left, left)


@from_formulas
def _log1p_ratio(order: int, x: Array) -> Array:
    value = jnp.log1p(x) / x
    for n in range(1, order + 1):  # Leibniz's rule on x f(x) = log(1 + x).
        value = (math.factorial(n - 1) * -((-1 / (1 + x)) ** n) - n * value) / x
    value = jnp.where(x == jnp.inf, 0.0, value)
    if order == 0:
        return jnp.where(x == 0, 1.0, value)
    series = [(-1) ** n * math.perm(n, order) / (n + 1) for n in range(order, 3 * order + 27)]
    return jnp.where(jnp.abs(x) < 0.25, polynomial(series, x), value)


@from_formulas
def _expm1_ratio(order: int, x: Array) -> Array:
    value, exponential = jnp.expm1(x) / x, jnp.exp(x)
    for n in range(1, order + 1):  # Leibniz's rule on x f(x) = exp(x) - 1.
        value = (exponential - n * value) / x
    value = jnp.where(exponential == jnp.inf, jnp.inf, value)
    if order == 0:
        return jnp.where(x == 0, 1.0, value)
    series = [1 / (math.factorial(n) * (n + order + 1)) for n in range(19)]
    return jnp.where(jnp.abs(x) < 1, polynomial(series, x), value)


@elementwise
def log1mexp(x: Array) -> Array:
    """log(1 - exp(-|x|)), the log of the complement of a probability given by its log.

    Either sign of `x` is accepted, since both conventions are in use. The value switches between
    ``log(-expm1(·))`` and ``log1p(-exp(·))`` at log 2, as in Mächler's note in the R package Rmpfr.

    >>> print(f"{log1mexp(-1e-20):.4f} {log1mexp(-50.0):.4e}")
    -46.0517 -1.9287e-22
    """
    return log_complement(jnp.where(x > 0, -x, x))


@elementwise
def log1pexp(x: Array) -> Array:
    """log(1 + exp(x)). Unlike ``jax.nn.softplus``, its curvature is accurate for large `x`.

    >>> print(log1pexp(1000.0))
    1000.0
    """
    return _softplus(x)


@elementwise
def logexpm1(x: Array) -> Array:
    """log(exp(x) - 1) for x ≥ 0, the inverse of :func:`log1pexp`.

    >>> print(logexpm1(1000.0))
    1000.0
    """
    return x + log_complement(-x)


@elementwise
def logdiffexp(a: Array, b: Array) -> Array:
    """log(exp(a) - exp(b)) for a ≥ b, as in the probability of an interval. `b` may be -inf.

    >>> print(f"{logdiffexp(-1000.0, -1001.0):.4f}")
    -1000.4587
    """
    return a + log_complement(jnp.where(b == -jnp.inf, -jnp.inf, b - a))


@elementwise
def log1p_ratio(x: Array) -> Array:
    """log(1 + x)/x for x ≥ -1, continued through 0 together with its derivatives.

    In the GEV and generalised Pareto densities, log(1 + ξz)/ξ is ``z * log1p_ratio(ξ * z)``.

    >>> print(log1p_ratio(0.0))
    1.0
    """
    return _log1p_ratio(x)


@elementwise
def expm1_ratio(x: Array) -> Array:
    """(exp(x) - 1)/x, continued through 0 together with its derivatives.

    The Box-Cox transform (yᵏ - 1)/k is ``log(y) * expm1_ratio(k * log(y))``.

    >>> print(expm1_ratio(0.0))
    1.0
    """
    return _expm1_ratio(x)
