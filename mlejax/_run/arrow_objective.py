"""The `ArrowEvaluator` of a problem whose rows look up their parameters, in the coordinates u."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlejax._core.arrays import on_host
from mlejax._core.arrow import Arrow, Blocks, flat, times
from mlejax._core.options import current
from mlejax._core.precision import float_dtype
from mlejax._likelihood import indexed
from mlejax._likelihood.edges import has_edges
from mlejax._likelihood.partition import Layout, Partition, partition
from mlejax._likelihood.problem import Problem
from mlejax._likelihood.terms import Penalty, terms_of
from mlejax._likelihood.terms import Rows as SumOfRows
from mlejax._run import devices
from mlejax._run.limits import MAX_DENSE, MAX_EDGE
from mlejax._run.programs import run
from mlejax._run.row_sums import Rows, Summed
from mlejax._run.sources import Spent, Streamed

# With fewer coordinates in groups, a dense information costs next to nothing.
LEAST_IN_GROUPS = 100
# A row's second derivatives are all held, and with more scalars it is no sparse problem.
_MOST_SCALARS, _MOST_SECOND = 128, 2**28
_MOST_BYTES = 2**31


class ArrowObjective:
    """`scale` times the objective: the verdict supposes that rows weigh 1 or more."""

    def __init__(self, problem: Problem, terms: list[Rows], parts: Partition, scale: float) -> None:
        self.space, self.scale, self._theta = problem.space, scale, np.asarray(problem.start)
        self.entries, self.coordinates = parts.entries, parts.coordinates
        count, size = len(parts.entries.groups), len(self._theta)
        self.summed = Summed(terms[0], parts.rows, parts.entries, size)
        nowhere = Layout(parts.entries.groups[:0], parts.entries.border)
        self._penalties = [Summed(rows, np.zeros(1, int), nowhere, size) for rows in terms[1:]]
        self.used = parts.coordinates.groups >= 0
        self.group_ends = self.space.ends[parts.coordinates.groups] & self.used[..., None]
        self.border_ends = self.space.ends[parts.coordinates.border]
        self._is_linear = self.space.elementwise and not self.space.ends.any()
        self._all, self._part = np.arange(count), (np.arange(count), self.summed)
        free = self._theta[self.space.free]
        self._start = free if self._is_linear else self._ask(indexed.unconstrained, self._theta)

    @classmethod
    def of(cls, problem: Problem) -> "ArrowObjective | None":
        """None unless this one concrete problem has many groups, and its rows are at hand."""
        space = problem.space
        if space.dimension < LEAST_IN_GROUPS or not _is_at_hand(problem):
            return None
        tables = indexed.tables_of(problem)
        sizes = [table.indexed.size for table in tables]
        if tables[0].indexed.n_in_tables < LEAST_IN_GROUPS or min(sizes) == 0:
            return None
        if max(sizes) > _MOST_SCALARS or sizes[0] ** 2 * problem.n_rows > _MOST_SECOND:
            return None
        rows, scale = rows_of(problem), 1.0
        if rows.weights is not None:
            # A power of 4, so that neither it nor its root rounds anything.
            scale = 4.0 ** max(np.floor(-np.log2(rows.weights.mean()) / 2), 0)
            rows = rows._replace(weights=scale * rows.weights)
        terms = [rows, *(Rows.of(_in_numpy(table), np.full(1, scale)) for table in tables[1:])]
        direct = [rows.direct for rows in terms] + [rows.read[rows.read >= 0] for rows in terms[1:]]
        if (parts := partition(space, terms[0].read, np.concatenate(direct))) is None:
            return None
        border = len(parts.coordinates.border)
        if space.dimension - border < LEAST_IN_GROUPS or border > MAX_DENSE:
            return None
        if parts.entries.groups.size * border > MAX_EDGE:
            return None
        return cls(problem, terms, parts, scale)

    def _ask(self, fn: Callable[..., Any], given: Any) -> np.ndarray:
        with on_host(False):
            return np.asarray(run(fn, (self.space,), given))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return self.parted(self._start)

    def parted(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.used, u[self.coordinates.groups], 0), u[self.coordinates.border]

    def joined(self, groups: np.ndarray, border: np.ndarray, which: Any = slice(None)) -> Any:
        """u, with any other groups at their start."""
        u = np.append(self._start, 0)
        u[self.coordinates.groups[which]], u[self.coordinates.border] = groups, border
        return u[:-1]

    def theta(self, u: np.ndarray) -> np.ndarray:
        if not self._is_linear:
            return self._ask(indexed.constrained, (u, self._theta))
        theta = self._theta.copy()
        theta[self.space.free] = u
        return theta

    def _jacobians(self, u: np.ndarray, which: Any) -> tuple[np.ndarray, np.ndarray]:
        """∂theta/∂u within these groups, and within the border."""
        rates, owners = self._ask(indexed.rates, (u, self._theta)), self.space.items.of_entries
        return self._spread(rates, self.entries, owners, which)

    def _spread(self, table: np.ndarray, rows: Layout, owners: np.ndarray, which: Any) -> Any:
        """The matrices whose entries within each item `table` holds."""
        items = self.space.items

        def matrix(down: np.ndarray, across: np.ndarray) -> np.ndarray:
            down, across = down[..., :, None], across[..., None, :]
            same = (owners[down] == items.of_coordinates[across]) & (down >= 0) & (across >= 0)
            return np.where(same, table[items.rank[across], down], 0)

        groups, border = self.coordinates
        return matrix(rows.groups[which], groups[which]), matrix(rows.border, border)

    def _bends(self, u: np.ndarray, groups: np.ndarray, border: Any, which: Any) -> Any:
        """Σₖ gₖ ∇²thetaₖ, for this gradient in `theta`."""
        gradient = np.zeros(len(self._theta) + 1)
        gradient[self.entries.groups[which]], gradient[self.entries.border] = groups, border
        bends = self._ask(indexed.bends, (u, self._theta, gradient[:-1]))
        return self._spread(bends, self.coordinates, self.space.items.of_coordinates, which)

    def pushed(self, u: np.ndarray, groups: np.ndarray, border: np.ndarray) -> np.ndarray:
        """Small moves of the groups and of the border, in columns, as moves of `theta`."""
        if not self._is_linear:
            own, shared = self._jacobians(u, slice(None))
            groups, border = times(own, groups), shared @ border
        moves = np.zeros((len(self._theta) + 1, border.shape[1]))
        moves[self.entries.groups], moves[self.entries.border] = groups, border
        return moves[:-1]

    def blocks(self, which: np.ndarray, groups: np.ndarray, border: np.ndarray) -> Blocks:
        u = self.joined(groups, border, which)
        summed = self._narrowed(which)
        blocks = summed.blocks(summed.rows.terms(self.theta(u)))
        if self._is_linear:
            return blocks
        bend = self._bends(u, blocks.gradient, 0, which)[0]
        return _pulled(blocks, self._jacobians(u, which)[0], bend)

    def _narrowed(self, which: np.ndarray) -> Summed:
        """The rows of these groups. A search asks for the same again, or for some of them."""
        if len(which) == len(self._all):
            return self.summed
        known, summed = self._part
        if not np.array_equal(which, known):
            at = np.minimum(np.searchsorted(known, which), len(known) - 1)
            if not np.array_equal(known[at], which):
                known, summed, at = self._all, self.summed, which
            numbers = np.full(len(known) + 1, -1)
            numbers[at] = np.arange(len(at))
            rows = np.flatnonzero((group := numbers[summed.group]) >= 0)
            layout = self.entries._replace(groups=self.entries.groups[which])
            summed = Summed(summed.rows.take(rows), group[rows], layout, len(self._theta))
            self._part = which, summed
        return summed

    def _in_theta(self, theta: np.ndarray) -> Arrow:
        arrow = self.summed.arrow(self.summed.rows.terms(theta))
        for summed in self._penalties:
            more = summed.arrow(summed.rows.terms(theta))
            names = "value", "magnitude", "gradient", "corner"
            arrow = arrow._replace(**{n: getattr(arrow, n) + getattr(more, n) for n in names})
        return arrow

    def arrow(self, groups: np.ndarray, border: np.ndarray) -> Arrow:
        arrow = self._in_theta(self.theta(u := self.joined(groups, border)))
        if self._is_linear:
            return arrow
        own, shared = self._jacobians(u, slice(None))
        bends = self._bends(u, arrow.blocks.gradient, arrow.gradient, slice(None))
        edge = (flat(arrow.edge) @ shared).reshape(*arrow.edge.shape[:2], shared.shape[1])
        return arrow._replace(
            blocks=_pulled(arrow.blocks, own, bends[0]),
            gradient=arrow.gradient @ shared,
            edge=times(own.mT, edge),
            corner=shared.T @ arrow.corner @ shared - bends[1],
        )

    def along(
        self, groups: np.ndarray, border: np.ndarray, moves: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        theta = self.theta(u := self.joined(groups, border))
        pushed = self.pushed(u, *moves)
        parts = [s.rows.along(s.rows.terms(theta), pushed) for s in (self.summed, *self._penalties)]
        gradient, information = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        if not self._is_linear:
            arrow = self._in_theta(theta)
            own, shared = self._bends(u, arrow.blocks.gradient, arrow.gradient, slice(None))
            information -= flat(moves[0]).T @ flat(times(own, moves[0]))
            information -= moves[1].T @ shared @ moves[1]
        return gradient, information

    def penalty(self, theta: np.ndarray) -> float:
        return -sum(summed.rows.terms(theta).value.sum() for summed in self._penalties)


def rows_of(problem: Problem) -> Rows:
    """The log-likelihood's rows that count."""
    table = _in_numpy(indexed.tables_of(problem.replace(penalty=None))[0])
    if problem.weights is None:
        return Rows.of(table, None)
    kept = np.flatnonzero((weights := np.asarray(problem.weights)) > 0)
    return Rows.of(table._replace(rows=jax.tree.map(lambda a: a[kept], table.rows)), weights[kept])


def _pulled(blocks: Blocks, jacobian: np.ndarray, bend: np.ndarray) -> Blocks:
    return blocks._replace(
        gradient=times(blocks.gradient[:, None], jacobian)[:, 0],
        information=times(jacobian.mT, times(blocks.information, jacobian)) - bend,
    )


def _is_at_hand(problem: Problem) -> bool:
    """Whether it is one plain sum over rows, which the host may hold and work on in float64."""
    if not {type(term) for term in terms_of(problem)} <= {SumOfRows, Penalty}:
        return False
    if has_edges(problem) or float_dtype() != np.float64 or not problem.n_rows:
        return False
    leaves, away = jax.tree.leaves(problem), Streamed | Spent | jax.core.Tracer
    if any(isinstance(leaf, away) or devices.is_spread(leaf) for leaf in leaves):
        return False
    if current().devices is not None or current().plan == "gpu":
        return False
    # A dense fit reads its rows a block at a time, and they may be more than memory holds.
    if problem.space.dimension <= MAX_DENSE and sum(a.nbytes for a in leaves) > _MOST_BYTES:
        return False
    return problem.weights is None or bool(np.any(np.asarray(problem.weights)))


def _in_numpy(table: indexed.Table) -> indexed.Table:
    return indexed.Table(table.indexed, *jax.tree.map(np.asarray, table[1:]))
