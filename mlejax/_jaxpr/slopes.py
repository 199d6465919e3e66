"""Cheaper derivative rules for JAX's functions, swapped in before differentiation.

JAX writes a slope of logaddexp(a, b) as exp(a − logaddexp(a, b)), with guards against infinity,
all of which its second derivatives repeat. The logistic function needs one division instead.
JAX's slopes of a quotient, a logarithm, a maximum and a minimum divide again for each entry of
the gradient and the Hessian, and those of a power take another power for each order.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Literal
from jax.scipy.special import log_ndtr

from mlejax._jaxpr.rules import composite_name

_SHORT = 10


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
    """a·(1/b), since the slopes need 1/b, and the rows often share it."""
    inverse = _reciprocal(b)
    # Within a factor 4 of overflow 1/b is flushed to 0, and the product would be wrong.
    return a * jnp.where((inverse == 0) & jnp.isfinite(b), jnp.nan, inverse)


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


def _logarithm(of: Callable[[Array], Array], shift: float) -> Callable[[Array], Array]:
    """`of`, which is log(x + shift)."""

    @jax.custom_jvp
    def logarithm(x: Array) -> Array:
        return of(x)

    logarithm.defjvps(lambda t, _, x: t * _reciprocal(x + shift if shift else x))
    return logarithm


_log = _logarithm(lax.log, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(less: int, x: Array, y: Array) -> Array:
    """x to the power y − `less`, by dividing x**y."""
    if not less:
        return lax.pow(x, y)
    at_zero = jnp.where(y > less, 0, jnp.where(y == less, 1, jnp.inf)).astype(x.dtype)
    return lax.select(x == 0, at_zero, _power(less - 1, x, y) * _reciprocal(x))


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(less: int, primals: Any, tangents: Any) -> Any:
    (x, y), value = primals, _power(less, *primals)
    rates = (y - less) * _power(less + 1, x, y), value * jnp.where(x == 0, 0, _log(x))
    return value, _combined(rates, tangents)


def _slope_of(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(fn, (x,), (jnp.ones_like(x),))[1]


# These are JAX's own derivatives, under names by which `rewrite` knows them.
@jax.custom_jvp
def _log_ndtr(x: Array) -> Array:
    return log_ndtr(x)


@jax.custom_jvp
def _log_ndtr_slope(x: Array) -> Array:
    return _slope_of(log_ndtr)(x)


@jax.custom_jvp
def _log_ndtr_bend(x: Array) -> Array:
    return _slope_of(_slope_of(log_ndtr))(x)


_log_ndtr.defjvps(lambda t, _, x: t * _log_ndtr_slope(x))
_log_ndtr_slope.defjvps(lambda t, _, x: t * _log_ndtr_bend(x))
_log_ndtr_bend.defjvps(lambda t, _, x: t * _slope_of(_log_ndtr_bend.fun)(x))

_PRIMITIVES: dict[str, Callable[..., Array]] = {
    "div": _quotient,
    "log": _log,
    "log1p": _logarithm(lax.log1p, 1),
    "max": _extreme(lax.max),
    "min": _extreme(lax.min),
    "pow": functools.partial(_power, 0),
}
_COMPOSITES: dict[str, Callable[..., Array]] = {"logaddexp": _logaddexp, "log_ndtr": _log_ndtr}


def with_short_products(eqn: JaxprEqn) -> Callable[..., Array] | None:
    """A product of two short vectors, written out: mapped, it would call a matrix library."""
    shapes = {atom.aval.shape for atom in eqn.invars}  # type: ignore[attr-defined]
    if eqn.primitive.name != "dot_general" or eqn.outvars[0].aval.shape:  # type: ignore[attr-defined]
        return None
    if not shapes <= {(length,) for length in range(1, _SHORT + 1)}:
        return None
    return lambda a, b: functools.reduce(operator.add, map(operator.mul, a, b))


def with_cheap_slopes(eqn: JaxprEqn) -> Callable[..., Array] | None:
    """A function to call in place of the equation, if there is a better one."""
    name = eqn.primitive.name
    better = _PRIMITIVES.get(name) or _COMPOSITES.get(composite_name(eqn))
    if better is None or any(atom.aval.dtype.kind != "f" for atom in eqn.invars):  # type: ignore[attr-defined]
        return None
    if name == "pow" and isinstance(eqn.invars[1], Literal):
        return None  # XLA multiplies the usual ones out.
    return lambda *operands: better(*jnp.broadcast_arrays(*operands))
