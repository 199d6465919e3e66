"""Take and replace the rows of an array that a constant mask picks.

A few slices are traced in a fraction of the time of an index array and its derivatives.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_STRETCHES = 8


def _stretches(mask: np.ndarray) -> list[tuple[int, int]]:
    """The ends of each stretch of equal flags."""
    changes = np.flatnonzero(mask[1:] != mask[:-1]) + 1
    return list(itertools.pairwise([0, *changes.tolist(), len(mask)]))


def picked(array: Array, mask: np.ndarray) -> Array:
    """``array[mask]``."""
    if mask.all():
        return array
    if not mask.any() or len(stretches := _stretches(mask)) > _MOST_STRETCHES:
        return array[np.flatnonzero(mask)]
    return lax.concatenate([lax.slice_in_dim(array, a, b) for a, b in stretches if mask[a]], 0)


def replaced(array: Array, mask: np.ndarray, new: Array) -> Array:
    """``array.at[mask].set(new)``."""
    if mask.all():
        return new
    if len(stretches := _stretches(mask)) > _MOST_STRETCHES:
        return array.at[np.flatnonzero(mask)].set(new)
    before = np.cumsum([0, *mask]).tolist()
    parts = (
        lax.slice_in_dim(new, before[a], before[b]) if mask[a] else lax.slice_in_dim(array, a, b)
        for a, b in stretches
    )
    return jnp.concatenate(list(parts))
