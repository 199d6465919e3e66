"""Branches that stay branches under ``vmap``.

With a batched predicate, ``cond`` runs both sides and ``while_loop`` copies its whole state on
every pass. A predicate reduced over the batch avoids both; the body must then mask for itself.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether the scalar ``flag`` holds for any member of any enclosing ``vmap``."""
    return flag


@anywhere.def_vmap
def _over_batch(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flag)), False


def choose(flag: Array, yes: Any, no: Any) -> Any:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def in_blocks(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """``vmap`` over at most ``size`` rows at a time, with ``function`` compiled only once."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return jax.vmap(function)(rows)
    blocks = -(-count // size)
    size = -(-count // blocks)
    index = jnp.minimum(jnp.arange(blocks * size), count - 1).reshape(blocks, size)
    done = lax.map(lambda at: jax.vmap(function)(jax.tree.map(lambda a: a[at], rows)), index)
    return jax.tree.map(lambda a: a.reshape(blocks * size, *a.shape[2:])[:count], done)
