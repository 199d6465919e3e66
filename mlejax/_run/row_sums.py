"""Sum the rows' derivatives into an arrow, in the entries of `theta`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._core.arrays import on_host
from mlejax._core.arrow import Arrow, Blocks
from mlejax._jaxpr.indexing import Indexed
from mlejax._jaxpr.interpreter import NeedsCompiling
from mlejax._likelihood.indexed import Table, expand_rows, read_rows
from mlejax._likelihood.partition import Layout
from mlejax._run.programs import compiled, interpreted

# Rows go through a program in one of two lengths, so that few programs serve any number of them.
_FEW_ROWS, _MANY_ROWS = 2**9, 2**13
# With so few operations a row, NumPy is quicker than a call of XLA and the copying around it.
_SHORT_ROW = 100
# The most numbers in the rows' derivatives along many directions, at one time.
_MOST_NUMBERS = 2**20


def _in_stretches(
    fn: Callable[..., Any], indexed: Indexed, rows: Any, shared: Any, count: int
) -> Iterator[tuple[slice, Any]]:
    """``fn(indexed, (rows, shared))`` for stretches of the rows; any more results are padding."""
    few = count <= 4 * _FEW_ROWS or indexed.has_loops
    length = 1 if count == 1 else _FEW_ROWS if few else _MANY_ROWS
    leaves, structure = jax.tree.flatten(rows)
    if 0 < count < length:
        leaves = [leaf.take(np.arange(length) % count, axis=0) for leaf in leaves]
    for first in range(0, count, length):
        # The last stretch overlaps the one before.
        first = max(min(first, count - length), 0)
        given = (
            jax.tree.unflatten(structure, [leaf[first : first + length] for leaf in leaves]),
            shared,
        )
        program = interpreted(fn, (indexed,), given)
        program.keep_if_short(0 if indexed.has_loops else _SHORT_ROW * length)
        try:
            results = program(jax.tree.leaves(given))
        except NeedsCompiling:
            with on_host(False):
                results = compiled(fn, (indexed,), given)(*jax.tree.leaves(given))
            results = jax.tree.map(np.asarray, results)
        yield slice(first, min(first + length, count)), results


class Terms(NamedTuple):
    """The rows' weighted values, slopes and second derivatives in their scalars; rows last."""

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray


class Rows(NamedTuple):
    """A table as it was read. `read` and `designs` have the rows last, and `features` first."""

    indexed: Indexed
    read: np.ndarray
    designs: list[np.ndarray]
    features: Any
    shared: Any
    weights: np.ndarray | None

    @classmethod
    def of(cls, table: Table, weights: np.ndarray | None) -> "Rows":
        count = len(jax.tree.leaves(table.rows)[0])
        whole: Any = None
        for at, part in _in_stretches(read_rows, *table, count):
            whole = whole or jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), part)
            for target, own in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[at] = own[:count]
        read, designs, features = whole
        designs = [np.ascontiguousarray(design.T, float) for design in designs]
        read = np.ascontiguousarray(read.T, np.intp)
        return cls(table.indexed, read, designs, features, table.shared, weights)

    @property
    def direct(self) -> np.ndarray:
        """The entries of `theta` that are used but for the lookups."""
        linear = (each.entries for each in self.indexed.linear)
        return np.concatenate([*linear, self.indexed.direct]).astype(int)

    def take(self, at: np.ndarray) -> "Rows":
        return self._replace(
            read=self.read.take(at, axis=1),
            designs=[design.take(at, axis=1) for design in self.designs],
            features=jax.tree.map(lambda leaf: leaf.take(at, axis=0), self.features),
            weights=None if self.weights is None else self.weights[at],
        )

    def varying(self, theta: np.ndarray, at: slice = slice(None)) -> list[np.ndarray]:
        """The scalars that differ between rows, for a `theta` or for each column of a matrix."""
        pairs = zip(self.indexed.linear, self.designs, strict=True)
        linear = [design[:, at].T @ theta[each.entries] for each, design in pairs]
        return [*theta.take(self.read[:, at], axis=0), *linear]

    def terms(self, theta: np.ndarray) -> Terms:
        own, count = (self.varying(theta), self.features), self.read.shape[1]
        sums = self.indexed.sums
        size, shared = sums.max() + 1, (theta[self.indexed.others], self.shared)
        found = np.empty((1 + size + size * size, count))
        for at, part in _in_stretches(expand_rows, self.indexed, own, shared, count):
            for target, line in zip(found, part, strict=True):
                target[at] = line[:count]
        if self.weights is not None:
            found *= self.weights
        first, second = found[1 : 1 + size], found[1 + size :].reshape(size, size, count)
        if size == 1:
            first = np.broadcast_to(first, (len(sums), count))
            second = np.broadcast_to(second, (len(sums), *first.shape))
        elif size < len(sums):
            first, second = first[sums], second[np.ix_(sums, sums)]
        return Terms(found[0], first, second)

    def along(self, terms: Terms, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and information along the columns of `moves`, which move `theta`.

        Scalars of one sum cancel exactly. Others, as in ``a[g] + b[g] * t``, cancel only after
        their curvatures are rounded, and a curvature within that rounding is given as 0.
        """
        size, sums = moves.shape[1], self.indexed.sums
        gradient, information, sizes = np.zeros(size), np.zeros((size, size)), np.zeros(size)
        for at in self._stretches(moves):
            rates = self._rates(moves, at)
            # A scalar that is fixed may have no derivative.
            still: Any = ~rates.any(axis=2)
            slopes = np.where(still, 0, terms.first[:, at])
            second = np.where(still[:, None] | still[None], 0, terms.second[:, :, at])
            gradient += slopes.ravel() @ rates.reshape(-1, size)
            bent = np.einsum("ijn,jnc->inc", second, rates)
            information -= rates.reshape(-1, size).T @ bent.reshape(-1, size)
            if sums.any():
                parts = np.sqrt(np.abs(np.einsum("iin->in", second)))[:, :, None] * rates
                each = (np.abs(parts[sums == k].sum(axis=0)) for k in range(sums.max() + 1))
                sizes += np.sum(np.square(sum(each)), axis=0)
        (lost,) = np.nonzero(np.abs(information.diagonal()) < np.finfo(float).eps * sizes)
        information[lost, lost] = 0
        return gradient, (information + information.T) / 2

    def scores(self, slopes: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Each row's along the columns of `moves`, from its `slopes` in its scalars."""
        scores = np.zeros((slopes.shape[1], moves.shape[1]))
        for at in self._stretches(moves):
            rates = self._rates(moves, at)
            scores[at] = np.einsum(
                "kn,knc->nc", np.where(rates.any(axis=2), slopes[:, at], 0), rates
            )
        return scores

    def _stretches(self, moves: np.ndarray) -> Iterator[slice]:
        length = max(_MOST_NUMBERS // max(moves.shape[1] * self.indexed.size, 1), 1)
        return (slice(first, first + length) for first in range(0, self.read.shape[1], length))

    def _rates(self, moves: np.ndarray, at: slice) -> np.ndarray:
        """How each scalar of these rows changes along each column of `moves`."""
        read = self.read[:, at]
        rates = np.empty((self.indexed.size, read.shape[1], moves.shape[1]))
        for k, own in enumerate([*self.varying(moves, at), *moves[self.indexed.direct]]):
            rates[k] = own
        rates[: len(read)][read < 0] = 0
        return rates


class Summed:
    """`rows` in the groups of a layout of `theta`, which has `size` entries."""

    def __init__(self, rows: Rows, group: np.ndarray, layout: Layout, size: int) -> None:
        self.rows, self.group, self._layout = rows, group, layout
        # The places are the groups', then the border's, then one for all that is left out.
        self._local, border = layout.groups.size, len(layout.border)
        self._places = np.full(size + 1, self._local + border)
        self._places[layout.groups.ravel()] = np.arange(self._local)
        self._places[layout.border] = self._local + np.arange(border)
        self._places[-1] = self._local + border
        self.places = self._places[rows.read]

    def _sum(self, places: np.ndarray, terms: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(places.ravel(), terms.ravel(), size)[:size].astype(float, copy=False)

    @functools.cached_property
    def _in_blocks(self) -> np.ndarray:
        width, local = self._layout.groups.shape[1], self.places < self._local
        if self.places.shape[0] == width == 1:
            return self.places
        pairs = self.places[:, None] * width + self.places[None] % width
        return np.where(local[:, None] & local[None], pairs, self._local * width)

    @functools.cached_property
    def _in_border(self) -> np.ndarray | None:
        """For two lookups of which the second is in the border: their place in its columns."""
        size, column = len(self._layout.border), self.places - self._local
        if not (there := (column >= 0) & (column < size)).any():
            return None
        pairs = self.places[:, None] * size + column[None]
        return np.where(there[None], pairs, (self._local + size) * size)

    def blocks(self, terms: Terms) -> Blocks:
        (count, width), read = self._layout.groups.shape, len(self.places)
        gradient = self._sum(self.places, terms.first[:read], self._local)
        second = self._sum(self._in_blocks, terms.second[:read, :read], self._local * width)
        return Blocks(
            self._sum(self.group, terms.value, count),
            self._sum(self.group, np.abs(terms.value), count),
            gradient.reshape(count, width),
            -second.reshape(count, width, width),
        )

    def arrow(self, terms: Terms) -> Arrow:
        rows, read, local = self.rows, len(self.places), self._local
        size = len(self._layout.border)
        # The Hessian's columns for the border, with a last row and column for what is left out.
        gradient, columns = np.zeros(size + 1), np.zeros((local + size + 1, size + 1))
        corner = columns[local:]
        if self._in_border is not None:
            gradient[:-1] = self._sum(self.places, terms.first[:read], local + size)[local:]
            pairs = self._sum(self._in_border, terms.second[:read, :read], (local + size) * size)
            columns[:-1, :-1] = pairs.reshape(local + size, size)
        # The direct scalars are a design of their own each, of ones.
        ones = np.ones((1, len(terms.value))) if rows.indexed.direct else None
        designs: list[Any] = [*rows.designs, *[ones] * len(rows.indexed.direct)]
        entries = [each.entries for each in rows.indexed.linear] + [
            [e] for e in rows.indexed.direct
        ]
        targets = [self._places[own] - local for own in entries]
        for k, (design, target) in enumerate(zip(designs, targets, strict=True), start=read):
            np.add.at(gradient, target, design @ terms.first[k])
            for line, column in zip(design, target, strict=True) if read else ():
                sums = self._sum(self.places, terms.second[k, :read] * line, len(columns))
                columns[:, column] += sums
                corner[column] += sums[local:]
            for j in range(k - read, len(rows.designs)) if k - read < len(rows.designs) else ():
                product = (design * terms.second[k, read + j]) @ designs[j].T
                np.add.at(corner, np.ix_(target, targets[j]), product)
                if j > k - read:
                    np.add.at(corner, np.ix_(targets[j], target), product.T)
        if rows.indexed.direct:
            first, direct = read + len(rows.designs), self._places[rows.indexed.direct] - local
            np.add.at(corner, np.ix_(direct, direct), terms.second[first:, first:].sum(axis=2))
            for k, (design, target) in enumerate(zip(rows.designs, targets, strict=False), read):
                product = terms.second[k, first:] @ design.T
                np.add.at(corner, np.ix_(direct, target), product)
                np.add.at(corner, np.ix_(target, direct), product.T)
        corner = corner[:-1, :-1]
        return Arrow(
            self.blocks(terms),
            terms.value.sum(),
            np.abs(terms.value).sum(),
            gradient[:-1],
            -columns[:local, :-1].reshape(*self._layout.groups.shape, size),
            -(corner + corner.T) / 2,
        )
