"""The sums and lookups between rows, groups and units.

The effects of a grouping are an array with an axis for one group's entries, and a last one for the
groups. Values for the rows have them on their last axis too, chunk by chunk if there are `Chunks`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._core.linalg import take
from mlejax._model.effects.groupings import Chunks, Grouped, Structure

Effects = list[Array]


def _numbers(ndim: int) -> tuple[tuple[int, ...], tuple[int], tuple[int]]:
    return tuple(range(ndim - 1)), (ndim - 1,), (ndim - 1,)


def summed(values: Array, codes: Array, count: int) -> Array:
    """The sums over the last axis, by code."""
    zeros = jnp.zeros((*values.shape[:-1], count), values.dtype)
    numbers = lax.ScatterDimensionNumbers(*_numbers(values.ndim))
    return lax.scatter_add(zeros, codes[:, None], values, numbers, mode="promise_in_bounds")


def spread(values: Array, codes: Array) -> Array:
    """``values[..., codes]``, the transpose of `summed`."""
    numbers, sizes = lax.GatherDimensionNumbers(*_numbers(values.ndim)), (*values.shape[:-1], 1)
    return lax.gather(values, codes[:, None], numbers, sizes, mode="promise_in_bounds")


def of_groups(values: Array, codes: Array, count: int) -> Array:
    """Each group's value, from rows that agree on it; 0 if it has no rows."""
    return jnp.zeros(count, values.dtype).at[codes].set(values, mode="promise_in_bounds")


def in_chunks(y: Any, x: Grouped, weights: Array | None) -> tuple[Any, Grouped, Array | None]:
    """The rows in their slots. What fills a chunk is a copy of one of its rows, at weight 0."""
    if (chunks := x.structure.chunks) is None:
        return y, x, weights
    count, size = len(x.slots), chunks.count * chunks.width
    rows = of_groups(jnp.arange(1, count + 1, dtype=x.slots.dtype), x.slots, size)
    if weights is not None or size > count:
        # A row of weight 0 may have become a copy of another, and then shares its slot.
        weights = summed(jnp.ones(count) if weights is None else weights, x.slots, size)
        rows = rows.reshape(chunks.shape)
        other = jnp.maximum(jnp.max(rows, axis=1, keepdims=True), 1)
        rows = jnp.where(rows > 0, rows, other).reshape(-1)
    y, x = jax.tree.map(lambda leaf: take(leaf, rows - 1), (y, x))
    return y, x, weights


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["codes", "parents"], meta_fields=["structure"]
)
@dataclasses.dataclass(frozen=True)
class Incidence:
    """For rows that are `in_chunks`. `parents` takes a nested group to the next one."""

    codes: tuple[Array, ...]
    parents: tuple[Array, ...]
    structure: Structure

    @classmethod
    def of(cls, x: Grouped) -> "Incidence":
        codes, own = x.codes, x.structure
        nested = range(own.depth - 1)
        parents = (of_groups(codes[k + 1], codes[k], own.groupings[k].count) for k in nested)
        return cls(codes, tuple(parents), own)

    def zeros(self, dtype: Any) -> Effects:
        return [jnp.zeros((own.size, own.count), dtype) for own in self.structure.groupings]

    def to_finest(self, rows: Array) -> Array:
        """The sums over the rows of each of the finest groups."""
        count, chunks = self.structure.groupings[0].count, self.structure.chunks
        if chunks is None:
            return summed(rows, self.codes[0], count)
        sums = jnp.sum(rows.reshape(*rows.shape[:-1], *chunks.shape), axis=-1)
        return sums if chunks.are_groups else summed(sums, self._of_chunks(chunks), count)

    def from_finest(self, groups: Array) -> Array:
        """The transpose of `to_finest`."""
        if (chunks := self.structure.chunks) is None:
            return spread(groups, self.codes[0])
        own = groups if chunks.are_groups else spread(groups, self._of_chunks(chunks))
        return jnp.broadcast_to(own[..., None], (*own.shape[:-1], *chunks.shape)).reshape(
            *own.shape[:-1], -1
        )

    def _of_chunks(self, chunks: Chunks) -> Array:
        return self.codes[0][:: chunks.width]

    def to_rows(self, z: Effects) -> Array:
        depth = self.structure.depth
        nested = z[depth - 1]
        for own, parents in zip(z[: depth - 1][::-1], self.parents[::-1], strict=True):
            nested = jnp.concatenate([own, spread(nested, parents)])
        return jnp.concatenate(
            [self.from_finest(nested), *map(spread, z[depth:], self.codes[depth:])]
        )

    def to_groups(self, rows: Array) -> Effects:
        """The transpose of `to_rows`."""
        structure, found = self.structure, []
        nested = self.to_finest(rows[: structure.cuts[structure.depth - 1].stop])
        for level, (own, cut) in enumerate(zip(structure.groupings, structure.cuts, strict=True)):
            if level >= structure.depth:
                nested = summed(rows[cut], self.codes[level], own.count)
            elif level:
                nested = self.upward(nested, level - 1)
            found.append(nested[: own.size])
            nested = nested[own.size :]
        return found

    def upward(self, values: Array, level: int) -> Array:
        """From the nested groups of this `level`, to sums for their parents."""
        return summed(values, self.parents[level], self.structure.groupings[level + 1].count)

    def to_units(self, groups: Sequence[Array], rows: Array | None = None) -> Array:
        """Each unit's sum of values for the groups of the first few groupings, and for the rows."""
        if self.structure.is_crossed:
            return sum(jnp.sum(a, keepdims=True) for a in (*groups, rows) if a is not None)  # type: ignore[return-value]
        total = groups[0] + (0 if rows is None else self.to_finest(rows))
        for level, own in enumerate(groups[1:]):
            total = own + self.upward(total, level)
        return total

    def from_units(self, values: Array) -> list[Array]:
        """Each unit's value for its groups, with an axis of 1 for their entries."""
        if self.structure.is_crossed:
            return [values[None]] * len(self.codes)
        found = [values[None]]
        for parents in self.parents[::-1]:
            found.insert(0, spread(found[0], parents))
        return found
