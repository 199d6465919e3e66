"""Cheaper derivative rules for JAX's functions, swapped in before differentiation.

JAX writes a slope of logaddexp(a, b) as exp(a − logaddexp(a, b)), with guards against infinity,
all of which its second derivatives repeat. The logistic function needs one division instead.
JAX's slopes of a quotient, a maximum and a minimum each divide again too, and XLA ends a fused
loop at a division whose result is used twice.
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


@jax.custom_jvp
def _reciprocal(b: Array) -> Array:
    return 1.0 / b


@_reciprocal.defjvp
def _reciprocal_jvp(primals: Any, tangents: Any) -> Any:
    inverse = _reciprocal(*primals)
    return inverse, -(inverse * tangents[0]) * inverse


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return lax.div(a, b)


@functools.partial(_quotient.defjvp, symbolic_zeros=True)
def _quotient_jvp(primals: Any, tangents: Any) -> Any:
    value = _quotient(*primals)
    return value, _combined((jnp.ones_like(value), -value), tangents) * _reciprocal(primals[1])


def _extreme(pick: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    @jax.custom_jvp
    def extreme(a: Array, b: Array) -> Array:
        return pick(a, b)

    @functools.partial(extreme.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        (a, b), value = primals, extreme(*primals)
        share = jnp.where(a == b, 0.5, 1.0)
        rates = jnp.where(a == value, share, 0.0), jnp.where(b == value, share, 0.0)
        return value, _combined(rates, tangents)

    return extreme


_PRIMITIVES: dict[str, Callable[..., Array]] = {
    "div": _quotient,
    "max": _extreme(lax.max),
    "min": _extreme(lax.min),
}


def with_cheap_slopes(eqn: JaxprEqn) -> Callable[..., Array] | None:
    """A function to call in place of the equation, if there is a better one."""
    is_logaddexp = composite_name(eqn) == "logaddexp"
    better = _logaddexp if is_logaddexp else _PRIMITIVES.get(eqn.primitive.name)
    if better is None or eqn.outvars[0].aval.dtype.kind != "f":  # type: ignore[attr-defined]
        return None
    return lambda a, b: better(*jnp.broadcast_arrays(a, b))
