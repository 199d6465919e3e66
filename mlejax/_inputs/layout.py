"""Where each group's rows lie in long data, and how groups are packed into batches."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._core.precision import float_dtype
from mlejax._inference.fitted import array_module
from mlejax._inputs.labels import Labels
from mlejax._inputs.sizes import padded_lengths


class SizeClass(NamedTuple):
    """The groups `members`, each with a row of positions in the long data.

    A short group repeats its own rows; `counted` is False on those, or None if there are none.
    """

    members: np.ndarray
    rows: np.ndarray
    counted: np.ndarray | None

    def gather(self, y: Any, x: Any, weights: Any) -> tuple[Any, Any, Any]:
        """The long data as a batch, in which the padding has weight 0."""
        y, x, weights = jax.tree.map(lambda leaf: leaf[self.rows], (y, x, weights))
        if self.counted is not None:
            weights = self.counted * (np.ones((), float_dtype()) if weights is None else weights)
        return y, x, weights


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Group g has the rows ``order[firsts[g] : firsts[g] + sizes[g]]``, in their own order."""

    labels: np.ndarray
    names: tuple[Any, ...]
    order: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, found: Labels) -> "Layout":
        counts = np.bincount(found.codes + 1, minlength=1)  # Rows without a label come first.
        order = np.argsort(found.codes, kind="stable")
        return cls(found.labels, found.names, order, np.cumsum(counts)[:-1], counts[1:])

    def select(self, index: Any) -> "Layout":
        labels, firsts, sizes = self.labels[index], self.firsts[index], self.sizes[index]
        return Layout(labels, self.names, self.order, firsts, sizes)

    def matches(self, other: "Layout") -> bool:
        """Whether the groups have the same labels and sizes."""
        same_sizes = np.array_equal(self.sizes, other.sizes)
        return same_sizes and self.labels.tolist() == other.labels.tolist()

    def rows(self, group: int) -> np.ndarray:
        return self.order[self.firsts[group] :][: self.sizes[group]]

    def classes(self, *, padded: bool) -> Iterator[SizeClass]:
        """The groups by size, from the smallest up."""
        if not len(self.sizes):
            yield SizeClass(np.zeros(0, int), np.zeros((0, len(self.order)), int), None)
            return
        lengths = padded_lengths(self.sizes) if padded else self.sizes
        for length in np.unique(lengths):
            members, within = np.flatnonzero(lengths == length), np.arange(length)
            sizes = self.sizes[members, None]
            rows = self.order[self.firsts[members, None] + within % sizes]
            yield SizeClass(members, rows, None if (sizes == length).all() else within < sizes)


def stitch(members: list[np.ndarray], results: list[Any]) -> Any:
    """The classes' results, whose leaves have a problem axis, as one in the order of the groups."""
    order = np.argsort(np.concatenate(members))
    return jax.tree.map(lambda *parts: array_module(parts).concatenate(parts)[order], *results)
