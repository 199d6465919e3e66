"""Which rows share which random effects."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np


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


@dataclasses.dataclass(frozen=True)
class Grouping:
    """One name of `effects`. `count` is the most groups in a problem; traced labels are None."""

    name: str
    shape: tuple[int, ...]
    count: int
    levels: Levels | None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(frozen=True)
class Chunks:
    """Room for the rows in chunks of one `width`, none of which holds two of the finest groups.

    A sum over a chunk is fused with its terms, whereas a scatter must first store them. A large
    group takes many chunks, unless the chunks `are_groups`.
    """

    count: int
    width: int
    are_groups: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.width


@dataclasses.dataclass(frozen=True)
class Structure:
    """The groupings in the order of elimination.

    Each of the first `depth` is nested in the next of those. The rest are crossed with them, and
    their effects form the dense block.
    """

    groupings: tuple[Grouping, ...]
    depth: int
    chunks: Chunks | None = None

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
    data_fields=["x", "ranks", "codes", "slots", "repeats"],
    meta_fields=["structure"],
)
@dataclasses.dataclass(frozen=True, repr=False)
class Grouped:
    """The covariates of a marginal model. Every leaf has an entry for each row.

    Attributes:
        x: The user's own.
        ranks: For each grouping, the position of the row's label in its `levels`.
        codes: Likewise among the labels of the row's own problem.
        slots: The row's place among the structure's chunks, if it has any.
        repeats: In a bootstrap, how often the row's unit was drawn.
    """

    x: Any
    ranks: tuple[Any, ...]
    codes: tuple[Any, ...]
    structure: Structure
    slots: Any = None
    repeats: Any = None

    @property
    def units(self) -> Any:
        """Each row's unit."""
        return self.codes[-1] * (not self.structure.is_crossed)

    def unchunked(self) -> "Grouped":
        """The same, for rows that are to be repeated or left out."""
        structure = dataclasses.replace(self.structure, chunks=None)
        return dataclasses.replace(self, structure=structure, slots=None)

    def __repr__(self) -> str:
        return repr(self.x)
