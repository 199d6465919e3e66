"""Work on many rows in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._numerics.linalg import diagonal, scale_both

# Up to this many columns, elementwise arithmetic across a batch beats a LAPACK call per member.
_FEW_COLUMNS = 6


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


def absorb(root: Array, columns: Array) -> Array:
    """The upper triangular R with RᵀR = rootᵀ root + columns columnsᵀ, without forming either.

    Modified Gram-Schmidt gives as stable an R as Householder's method (Björck and Paige, SIAM J.
    Matrix Anal. Appl. 13, 1992), whatever the rank.
    """
    size = len(root)
    stacked = jnp.concatenate([root.T, columns], axis=1)
    if size > _FEW_COLUMNS:
        return jnp.linalg.qr(stacked.T, mode="r")
    rows = []
    for k in range(size):
        products = jnp.sum(stacked * stacked[k][None], axis=1)
        square = jnp.where(products[k] == 0, 1, products[k])
        products = jnp.where(np.arange(size) >= k, products, 0)
        rows.append(products / jnp.sqrt(square))
        stacked = stacked - (products / square)[:, None] * stacked[k][None]
    return jnp.stack(rows) if rows else root


def absorb_matrix(root: Array, matrix: Array) -> Array:
    """`absorb` for the part of a symmetric `matrix` that is positive beyond rounding."""
    scale = jnp.sqrt(jnp.abs(diagonal(matrix)))
    values, vectors = jnp.linalg.eigh(scale_both(matrix, jnp.where(scale > 0, 1 / scale, 0)))
    values = jnp.where(values < len(matrix) * jnp.finfo(matrix.dtype).eps, 0, values)
    return absorb(root, scale[:, None] * vectors * jnp.sqrt(values)[None, :])
