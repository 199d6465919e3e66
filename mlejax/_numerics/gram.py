"""XᵀWX, for one vector of weights or for many that share their X."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.linalg import take

# Products of columns are made this many elements at a time, so that they stay in the cache; but
# enough of them to repay reading the weights.
_PAIR_ELEMENTS, _FEWEST_PAIRS = 2**16, 64
# Fewer problems than this do not repay making them.
_FEWEST_PROBLEMS = 8
# From this many columns on, it pays to leave out the quarter that symmetry gives.
_FEWEST_TO_HALVE = 48


def weighted_gram(weights: Array, left: Array, right: Array | None) -> Array:
    """leftᵀ diag(weights) right; without `right` it is `left`, and the result is symmetric."""
    if right is not None:
        return left.T @ (weights[:, None] * right)
    weighted, half = weights[:, None] * left, left.shape[1] // 16 * 8
    if left.shape[1] < _FEWEST_TO_HALVE:
        product = left.T @ weighted
    else:
        top, rest = weighted[:, :half].T @ left, weighted[:, half:].T @ left[:, half:]
        product = jnp.block([[top], [top[:, half:].T, rest]])
    return (product + product.T) / 2


@jax.custom_batching.custom_vmap
def shared_gram(weights: Array, left: Array, right: Array | None) -> Array:
    """`weighted_gram`, which is one large matrix product if `vmap` maps the weights alone.

    Entry (i, j) is the weights' product with the column xᵢxⱼ. That column serves every problem,
    and symmetry halves their number.
    """
    return weighted_gram(weights, left, right)


@shared_gram.def_vmap
def _mapped(size: int, batched: Any, weights: Array, left: Array, right: Any) -> tuple[Array, bool]:
    other = left if right is None else right
    shape = left.shape[1], other.shape[1]
    if any(batched[1:]) or size < _FEWEST_PROBLEMS or not len(left):
        axes = [0 if own else None for own in batched]
        return jax.vmap(weighted_gram, axes)(weights, left, right), True
    pairs = np.triu_indices(shape[0]) if right is None else tuple(np.indices(shape).reshape(2, -1))
    total, places = len(pairs[0]), np.zeros(shape, np.int32)
    places[pairs] = np.arange(total)
    if right is None:
        places = np.maximum(places, places.T)
    count = -(-total // max(_PAIR_ELEMENTS // len(left), _FEWEST_PAIRS))
    pieces = [np.resize(index.astype(np.int32), (count, -(-total // count))) for index in pairs]
    # Else XLA would transpose them again for every piece.
    first, second, weights = lax.optimization_barrier((left.T, other.T, weights.T))

    def entries(piece: list[Array]) -> Array:
        return (take(first, piece[0]) * take(second, piece[1])) @ weights

    return jnp.moveaxis(take(lax.map(entries, pieces).reshape(-1, size), places), -1, 0), True
