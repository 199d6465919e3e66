"""Two ways to give a function derivatives of every order that work in both modes.

Under either, a derivative is a stored factor times a tangent. Reverse mode therefore never
meets the loops of the function, nor the NaNs of a branch that was not chosen.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, unrolled; the constant term comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def from_formulas(formula: Callable[[int, Array], Array]) -> Callable[..., Array]:
    """The function ``f(x, order=0)`` whose nth derivative is ``formula(n, x)``."""
    derivative = jax.custom_jvp(jax.jit(formula, static_argnums=0), nondiff_argnums=(0,))

    @derivative.defjvp
    def _(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return derivative(order, *primals), derivative(order + 1, *primals) * tangents[0]

    return lambda x, order=0: derivative(order, x)


def from_partials(function: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """Map a scalar ``function(variables, fixed)`` over vectors; `variables` is a short tuple.

    All partial derivatives up to the order needed come from one forward-mode program, which is
    traced once, however many parameters the caller differentiates by. Their axes come first, so
    that the long axis is the one that the processor vectorises.
    """
    mapped = jax.vmap(function)

    def expand(order: int, variables: tuple[Array, ...], fixed: Any) -> tuple[Array, ...]:
        if order == 0:
            return (mapped(variables, fixed),)

        def highest(*variables: Array) -> tuple[Array, tuple[Array, ...]]:
            lower = expand(order - 1, variables, fixed)
            return lower[-1], lower

        def along(direction: Array) -> tuple[Array, ...]:
            tangents = tuple(jnp.zeros_like(variables[0]) + d for d in direction)
            return jax.jvp(highest, variables, tangents, has_aux=True)[1:]

        basis = jnp.eye(len(variables), dtype=variables[0].dtype)
        new, lower = jax.vmap(along, out_axes=(0, None))(basis)
        return (*lower, new)

    partials = jax.custom_jvp(jax.jit(expand, static_argnums=0), nondiff_argnums=(0,))

    @partials.defjvp
    def _(order: int, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> Any:
        values = partials(order + 1, *primals)
        slopes = tuple(
            sum(v[i] * jnp.broadcast_to(t, v.shape[1:]) for i, t in enumerate(tangents[0]))
            for v in values[1:]
        )
        return values[:-1], slopes

    return lambda variables, fixed: partials(0, variables, fixed)[0]
