"""Which rows share which random effects.

The effects of a grouping are an array with an axis for one group's entries, and a last one for the
groups. Values for the rows have the rows on their last axis too.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Effects = list[Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """A grouping's sorted labels. They compare by value, and so may be static in a pytree."""

    labels: np.ndarray

    def __hash__(self) -> int:
        return len(self.labels)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Levels) or self.labels.dtype != other.labels.dtype:
            return False
        return self.labels is other.labels or np.array_equal(self.labels, other.labels)


class Grouping(NamedTuple):
    """One name of `effects`. `count` is the most groups in a problem; traced labels are None."""

    name: str
    shape: tuple[int, ...]
    count: int
    levels: Levels | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class Structure:
    """The groupings in the order of elimination.

    Each of the first `depth` is nested in the next of those. The rest are crossed with them, and
    their effects form the dense block.
    """

    groupings: tuple[Grouping, ...]
    depth: int

    @property
    def is_crossed(self) -> bool:
        return self.depth < len(self.groupings)

    @property
    def cuts(self) -> list[slice]:
        """Each grouping's part of a row's effects."""
        ends = [0, *itertools.accumulate(own.size for own in self.groupings)]
        return list(map(slice, ends, ends[1:]))

    @property
    def width(self) -> int:
        """The number of effects that a row has."""
        return self.cuts[-1].stop

    @property
    def dense_size(self) -> int:
        return sum(own.size * own.count for own in self.groupings[self.depth :])

    @property
    def border_size(self) -> int:
        """The numbers that couple the finest groups to the dense block."""
        return self.cuts[self.depth - 1].stop * self.groupings[0].count * self.dense_size

    @property
    def n_units(self) -> int:
        """The independent parts of the sample: the outermost groups, or else the whole."""
        return 1 if self.is_crossed else self.groupings[-1].count

    def named(self, row: Any) -> dict[str, Any]:
        """Effects with a row's entries on their last axis, as the `z` that a density takes."""
        return {
            own.name: row[..., cut].reshape(row.shape[:-1] + own.shape)
            for own, cut in zip(self.groupings, self.cuts, strict=True)
        }


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["x", "ranks", "codes", "repeats"],
    meta_fields=["structure"],
)
@dataclasses.dataclass(frozen=True, repr=False)
class Grouped:
    """The covariates of a marginal model. Every leaf has an entry for each row.

    Attributes:
        x: The user's own.
        ranks: For each grouping, the position of the row's label in its `levels`.
        codes: Likewise among the labels of the row's own problem.
        repeats: In a bootstrap, how often the row's unit was drawn.
    """

    x: Any
    ranks: tuple[Any, ...]
    codes: tuple[Any, ...]
    structure: Structure
    repeats: Any = None

    @property
    def units(self) -> Any:
        """Each row's unit."""
        return self.codes[-1] * (not self.structure.is_crossed)

    def __repr__(self) -> str:
        return repr(self.x)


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


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["codes", "parents"], meta_fields=["structure"]
)
@dataclasses.dataclass(frozen=True)
class Incidence:
    """The maps between rows, groups and units. `parents` takes a nested group to the next one."""

    codes: tuple[Array, ...]
    parents: tuple[Array, ...]
    structure: Structure

    @classmethod
    def of(cls, x: Grouped) -> "Incidence":
        codes, own = tuple(map(jnp.asarray, x.codes)), x.structure
        nested = range(own.depth - 1)
        parents = (of_groups(codes[k + 1], codes[k], own.groupings[k].count) for k in nested)
        return cls(codes, tuple(parents), own)

    def zeros(self, dtype: Any) -> Effects:
        return [jnp.zeros((own.size, own.count), dtype) for own in self.structure.groupings]

    def to_rows(self, z: Effects) -> Array:
        return jnp.concatenate(list(map(spread, z, self.codes)))

    def to_groups(self, rows: Array) -> Effects:
        """The transpose of `to_rows`."""
        parts = zip(self.structure.cuts, self.codes, self.structure.groupings, strict=True)
        return [summed(rows[cut], codes, own.count) for cut, codes, own in parts]

    def upward(self, values: Array, level: int) -> Array:
        """From the nested groups of this `level`, to sums for their parents."""
        return summed(values, self.parents[level], self.structure.groupings[level + 1].count)

    def to_units(self, groups: Sequence[Array], rows: Array | None = None) -> Array:
        """Each unit's sum of values for the groups of the first few groupings, and for the rows."""
        if self.structure.is_crossed:
            return sum(jnp.sum(a, keepdims=True) for a in (*groups, rows) if a is not None)  # type: ignore[return-value]
        total = groups[0] + (0 if rows is None else summed(rows, self.codes[0], len(groups[0])))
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
