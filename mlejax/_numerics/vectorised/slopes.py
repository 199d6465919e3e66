"""Cheaper derivative rules for JAX's functions, swapped in before differentiation.

JAX writes a slope of logaddexp(a, b) as exp(a − logaddexp(a, b)), with guards against infinity,
all of which its second derivatives repeat. The logistic function needs one division instead.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

from mlejax._numerics.vectorised.rules import composite_name


def _combined(rates: tuple[Array, Array], tangents: Any) -> Array:
    pairs = zip(rates, tangents, strict=True)
    return functools.reduce(
        operator.add, [rate * t for rate, t in pairs if not isinstance(t, SymbolicZero)]
    )


@jax.custom_jvp
def _shares(a: Array, b: Array) -> tuple[Array, Array]:
    """exp(a) and exp(b), each over their sum."""
    odds = lax.exp(-lax.abs(a - b))
    larger = 1.0 / (odds + 1.0)
    return lax.select(a > b, larger, odds * larger), lax.select(a > b, odds * larger, larger)


@functools.partial(_shares.defjvp, symbolic_zeros=True)
def _shares_jvp(primals: Any, tangents: Any) -> Any:
    first, second = _shares(*primals)
    change = _combined((first * second, -(first * second)), tangents)
    return (first, second), (change, -change)


@jax.custom_jvp
def _logaddexp(a: Array, b: Array) -> Array:
    return jnp.logaddexp(a, b)


@functools.partial(_logaddexp.defjvp, symbolic_zeros=True)
def _logaddexp_jvp(primals: Any, tangents: Any) -> Any:
    return _logaddexp(*primals), _combined(_shares(*primals), tangents)


def with_cheap_slopes(eqn: JaxprEqn) -> Callable[..., Array] | None:
    """A function to call in place of the equation, if there is a better one."""
    if composite_name(eqn) != "logaddexp" or eqn.outvars[0].aval.dtype.kind != "f":  # type: ignore[attr-defined]
        return None
    return lambda a, b: _logaddexp(*jnp.broadcast_arrays(a, b))
