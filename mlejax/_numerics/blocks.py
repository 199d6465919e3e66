"""Work on many rows in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def map_in_blocks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """``vmap`` over at most ``size`` rows at a time, with ``function`` compiled only once."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return jax.vmap(function)(rows)
    blocks = -(-count // size)
    size = -(-count // blocks)
    index = jnp.minimum(jnp.arange(blocks * size), count - 1).reshape(blocks, size)
    done = lax.map(lambda at: jax.vmap(function)(jax.tree.map(lambda a: a[at], rows)), index)
    return jax.tree.map(lambda a: a.reshape(blocks * size, *a.shape[2:])[:count], done)
