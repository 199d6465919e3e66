"""A sum over a table's leading rows, whose derivatives are sums of the same kind.

Reverse mode through a loop keeps arrays for every pass that the loop could make. Here each pass
adds its own derivatives instead, so memory does not grow with the table, and the loop may stop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from mlejax._core.control import any_lane
from mlejax._jaxpr.closures import hoisted

# Second derivatives take the square of this many numbers. Beyond it, the loop is differentiated.
_MAX_INPUTS = 64
_Term = Callable[[list[Any], Array], Array]


def sum_over_rows(term: Callable[[Array], Array], table: Array, used: Array) -> Array:
    """Σ term(row) over the `used` rows, which come first. Any other row's term must be 0.

    It can be differentiated to any order in whatever `term` closes over.
    """
    pure, inputs, _ = hoisted(term, table[0])
    return _total(pure, inputs, table, used)


def _zeros(term: _Term, inputs: list[Any], table: Array) -> Array:
    result = jax.eval_shape(term, inputs, table[0])
    return jnp.zeros(result.shape, result.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(term: _Term, inputs: list[Any], table: Array, used: Array) -> Array:
    term, count = jax.jit(term), jnp.sum(used)
    return lax.while_loop(
        lambda carry: any_lane(carry[0] < count),
        lambda carry: (carry[0] + 1, carry[1] + term(inputs, table[carry[0]])),
        (jnp.zeros((), np.int32), _zeros(term, inputs, table)),
    )[1]


def _scanned(term: _Term, inputs: list[Any], table: Array, used: Array) -> Array:
    zeros = _zeros(term, inputs, table)

    @jax.checkpoint
    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return total + lax.cond(any_lane(row[1]), lambda: term(inputs, row[0]), lambda: zeros), None

    return lax.scan(add, zeros, (table, used))[0]


@partial(_total.defjvp, symbolic_zeros=True)
def _total_jvp(term: _Term, primals: Any, tangents: Any) -> tuple[Array, Array]:
    inputs, table, used = primals
    moving = {
        at: jnp.asarray(tangent)
        for at, tangent in enumerate(tangents[0])
        if not isinstance(tangent, SymbolicZero) and jnp.result_type(inputs[at]).kind == "f"
    }
    if not moving:
        value = _total(term, *primals)
        return value, jnp.zeros_like(value)

    def moved(inputs: list[Any], values: dict[int, Any]) -> list[Any]:
        return [values.get(at, value) for at, value in enumerate(inputs)]

    if sum(tangent.size for tangent in moving.values()) > _MAX_INPUTS:
        here = {at: inputs[at] for at in moving}
        return jax.jvp(lambda v: _scanned(term, moved(inputs, v), table, used), (here,), (moving,))

    indices = tuple(moving)

    def with_slopes(inputs: list[Any], row: Array) -> Array:
        """The term, followed along a new last axis by its slopes."""
        flat, unravel = ravel_pytree({at: inputs[at] for at in indices})

        def twice(flat: Array) -> tuple[Array, Array]:
            return (term(moved(inputs, unravel(flat)), row),) * 2

        jacobian = jax.jacfwd if isinstance(term, _Extended) else jax.jacrev
        slopes, value = jacobian(twice, has_aux=True)(flat)
        return jnp.concatenate([value[..., None], slopes.astype(value.dtype)], axis=-1)

    sums = _total(_Extended(with_slopes), *primals)
    direction = ravel_pytree(moving)[0].astype(sums.dtype)
    return sums[..., 0], jnp.matmul(sums[..., 1:], direction, precision="highest")


class _Extended(partial[Array]):
    """A term that already holds slopes, and so has too many results for reverse mode."""
