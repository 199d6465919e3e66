"""Work on many rows in bounded memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def map_in_blocks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """``vmap`` over at most ``size`` rows at a time, with ``function`` compiled only once."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return jax.vmap(function)(rows)
    index = _positions(count, size)
    done = lax.map(lambda at: jax.vmap(function)(_taken(rows, at, count)), index)
    return jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:count], done)


def sum_in_blocks(function: Callable[[Any, Any], Any], rows: Any, weights: Any, size: int) -> Any:
    """The total of ``function(rows, weights)``, a weighted sum, over ``size`` rows at a time."""
    if (count := len(weights)) <= size:
        return function(rows, weights)

    @functools.partial(jax.jit, inline=True)
    def block(at: Array) -> Any:
        own, shares = _taken((rows, jnp.asarray(weights)), at, count)
        return function(own, jnp.where(at < count, shares, 0))

    index = _positions(count, size)
    zero = jax.tree.map(jnp.zeros_like, block.eval_shape(index[0]))
    return lax.scan(lambda sums, at: (jax.tree.map(jnp.add, sums, block(at)), None), zero, index)[0]


def _positions(count: int, size: int) -> Array:
    """Blocks of equal size. The last may reach past the rows, and then repeats the last row."""
    blocks = -(-count // size)
    return jnp.arange(blocks * -(-count // blocks)).reshape(blocks, -1)


def _taken(rows: Any, at: Array, count: int) -> Any:
    return jax.tree.map(lambda a: a[jnp.minimum(at, count - 1)], rows)
