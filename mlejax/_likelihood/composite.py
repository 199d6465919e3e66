"""A problem whose log-likelihood is a sum over parts, each of which is an ordinary problem.

A simultaneous model has a part for each data set. An extended model is one part that has a total.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._likelihood.problem import Problem
from mlejax._model.masks import picked
from mlejax._model.model import Model
from mlejax._model.pinning import uncounted
from mlejax._model.simultaneous import Simultaneous, in_part
from mlejax._model.space import Space
from mlejax._model.units import Counted, EachRow, Several, units_of

_T = TypeVar("_T")


def placed(array: Array, mask: np.ndarray, axis: int = 0) -> Array:
    """The inverse of `picked` along an axis, with zeros elsewhere."""
    if mask.all():
        return array
    ends = [(0, int(own == axis % array.ndim)) for own in range(array.ndim)]
    return jnp.take(jnp.pad(array, ends), np.where(mask, np.cumsum(mask) - 1, mask.sum()), axis)


@dataclasses.dataclass(frozen=True)
class Part:
    """Some rows of one data set, as functions of the whole `theta`.

    Attributes:
        name: None for an extended model on its own.
        problem: The rows, in the parameters that they see.
        entries: A mask of those parameters in the whole `theta`.
        counted: The extended model's units, if the number of rows is Poisson.
    """

    name: str | None
    problem: Problem
    entries: np.ndarray
    counted: Counted | None

    @property
    def n_rows(self) -> int:
        return self.problem.n_rows

    @property
    def units(self) -> EachRow:
        return self.problem.units

    @property
    def x(self) -> Any:
        return self.problem.x

    @property
    def weights(self) -> Array:
        own = self.problem.weights
        return jnp.ones(self.n_rows, self.problem.start.dtype) if own is None else own

    def own(self, theta: Array) -> Array:
        """The part's entries of `theta`, or its rows of a matrix."""
        return picked(jnp.asarray(theta), self.entries)

    def total(self, theta: Array) -> Array:
        """The expected number of rows."""
        assert self.counted is not None
        return self.counted.total(self.problem.space.unravel(self.own(theta)))

    def times(self, theta: Array) -> Any:
        """What takes an expectation over the observed rows to one over any number of rows."""
        return 1.0 if self.counted is None else self.total(theta) / self.for_expectations().n_obs

    def count_root(self, space: Space, theta: Array) -> Array:
        """∇ν/√ν in the free directions, for the total ν: the root of the count's information."""
        total, slope = jax.value_and_grad(self.total)(theta)
        slope = space.project(jnp.where(space.free, slope, 0))
        return slope / jnp.sqrt(jnp.where((slope == 0) & (total == 0), 1, total))

    def for_expectations(self) -> Problem:
        """The rows; or one that stands for them, if they have one density and may be none."""
        rows = self.problem
        if self.counted is None or rows.x is not None:
            return rows
        if rows.n_rows:
            y = jax.tree.map(lambda leaf: leaf[:1], rows.cleaned().y)
        else:
            y = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), rows.y)
        return rows.replace(y=y, weights=None)

    def guarded(self, fn: Callable[[Array], _T], theta: Array) -> _T:
        """`fn` of the part's entries; or 0 in every derivative, if no row counts."""
        own = self.own(theta)
        if self.problem.weights is not None:
            own = jnp.where(jnp.any(self.problem.weights > 0), own, lax.stop_gradient(own))
        return self.or_zeros(fn, own)

    def or_zeros(self, fn: Callable[[Array], _T], argument: Array) -> _T:
        """``fn(argument)``; or zeros if no row counts, whatever the rows hold."""
        with in_part(self.name):
            sums = fn(argument)
        if self.problem.weights is None:
            return sums
        counts = jnp.any(self.problem.weights > 0)
        return jax.tree.map(lambda a: jnp.where(counts, a, jnp.zeros_like(a)), sums)

    def contributions(self, theta: Array) -> Array:
        return jnp.atleast_1d(self.guarded(self.problem.contributions, theta))

    def loglik(self, theta: Array) -> Array:
        return jnp.sum(self.contributions(theta))

    def row_scores(self, theta: Array) -> tuple[Array, Array]:
        """Those of an extended model are the scores of its intensity, total × density."""
        scores, weights = self.problem.row_scores(self.own(theta))
        scores = placed(scores, self.entries, axis=1)
        if self.counted is not None:
            slope = jax.grad(lambda theta: jnp.log(self.total(theta)))(jnp.asarray(theta))
            scores = jnp.where(weights[:, None] > 0, scores + slope[None, :], 0)
        return scores, weights

    def sum_over_blocks(self, fn: Callable[[Any], _T], size: int) -> _T:
        return self.problem.sum_over_blocks(
            lambda rows: fn(dataclasses.replace(self, problem=rows)), size
        )


@dataclasses.dataclass(frozen=True)
class Count:
    """The term n·log(total) − total of an extended part, as a block that has no rows."""

    part: Part
    n_rows: int = 0
    x: None = None

    @property
    def units(self) -> EachRow:
        return self.part.units

    @property
    def weights(self) -> Array:
        return jnp.zeros(0, self.part.problem.start.dtype)

    def contributions(self, theta: Array) -> Array:
        return Counted.terms(self.part.total(theta), self.part.problem.n_obs)

    def loglik(self, theta: Array) -> Array:
        return jnp.sum(self.contributions(theta))

    def row_scores(self, theta: Array) -> tuple[Array, Array]:
        return jnp.zeros((0, len(theta)), self.weights.dtype), self.weights

    def sum_over_blocks(self, fn: Callable[[Any], _T], size: int) -> _T:
        return fn(self)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["y", "x", "weights", "start", "penalty", "values"],
    meta_fields=["definition", "space", "sizes", "unweighted"],
)
@dataclasses.dataclass(frozen=True)
class Composite(Problem):
    """For a simultaneous model `y`, `x` and `values` are dicts by part, with these `sizes` in rows.

    The problem's rows are the parts' end to end, and `weights` is one vector for them all. It
    holds ones for the parts that are `unweighted`, which are not given them.
    """

    sizes: tuple[int, ...] = ()
    unweighted: tuple[str, ...] = ()

    @property
    def n_rows(self) -> int:
        return sum(self.sizes) if self.sizes else super().n_rows

    @property
    def has_data(self) -> Any:
        """A count of 0 is an observation too."""
        return (self.n_obs > 0) | self.units.is_counted

    @property
    def spans(self) -> list[slice]:
        """Where each part's rows lie."""
        ends = itertools.accumulate(self.sizes, initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)] or [slice(None)]

    def members(self, cut: Callable[[Any, Any], Any] = lambda a, at: a[..., at]) -> dict[Any, Any]:
        """Each data set's own problem, by name. `cut` takes its weights and its start."""
        if not isinstance(model := self.definition, Simultaneous):
            return {None: self.replace(penalty=None)}
        members = {}
        for (name, own), span in zip(model.parts.items(), self.spans, strict=True):
            space, entries = model.space_of(self.space, name)
            x, values = ((tree or {}).get(name) for tree in (self.x, self.values))
            weighted = self.weights is not None and name not in self.unweighted
            weights = cut(self.weights, span) if weighted else None
            start = cut(self.start, np.flatnonzero(entries))
            members[name] = problem_of(own, space, self.y[name], x, weights, start, None, values)
        return members

    def joined(self, by_part: list[Any]) -> Any:
        """A tree for each part, in the form of `y`."""
        model = self.definition
        if not isinstance(model, Simultaneous):
            return by_part[0]
        pairs = zip(model.parts, by_part, strict=True)
        return {name: tree for name, tree in pairs if tree is not None} or None

    def with_rows(self, rows: list[Problem], xp: Any = jnp) -> "Composite":
        """The problem whose parts have the data of these."""
        weights = None
        if any(own.weights is not None for own in rows):
            ones = functools.partial(xp.ones, dtype=self.start.dtype)
            weights = xp.concatenate(
                [ones(p.n_rows) if p.weights is None else p.weights for p in rows]
            )
        y, x = self.joined([own.y for own in rows]), self.joined([own.x for own in rows])
        new = dataclasses.replace(self, y=y, x=x, weights=weights)
        if not self.sizes:
            return new
        pairs = self.joined(rows).items()
        return new.with_layout({name: (own.n_rows, own.weights is not None) for name, own in pairs})

    def with_layout(self, parts: Mapping[str, tuple[int, bool]]) -> "Composite":
        """`parts` has each one's number of rows, and whether it has weights."""
        bare = tuple(name for name, own in parts.items() if not own[1] and self.weights is not None)
        sizes = tuple(own[0] for own in parts.values())
        return dataclasses.replace(self, sizes=sizes, unweighted=bare)

    @property
    def parts(self) -> list[Part]:
        """There are none without the data. They hold slices, which must not outlive a trace."""
        parts, model = [], self.definition
        for name, own in self.members().items() if self.y is not None else ():
            entries = np.ones(len(self.space.free), bool)
            if isinstance(model, Simultaneous):
                entries = model.space_of(self.space, name)[1]
            counted = own.units if isinstance(own.units, Counted) else None
            parts.append(Part(name, without_count(own), entries, counted))
        return parts

    @property
    def counts(self) -> list[Count]:
        return [Count(part) for part in self.parts if part.counted is not None]

    @property
    def blocks(self) -> list[Part | Count]:
        """The summands of the log-likelihood."""
        return [*(part for part in self.parts if part.n_rows), *self.counts]

    def keyed(self, key: Array | None) -> list[tuple[Part, Any]]:
        """Each part with a random key of its own."""
        return [
            (part, None if key is None else jax.random.fold_in(key, number))
            for number, part in enumerate(self.parts)
        ]

    def cleaned(self) -> Problem:
        rows = [part.problem.cleaned() for part in self.parts]
        return self.replace(y=self.joined([r.y for r in rows]), x=self.joined([r.x for r in rows]))

    def counted(self) -> tuple[Any, Any, Any]:
        each = zip(*(part.problem.counted() for part in self.parts), strict=True)
        y, x, weights = (self.joined(list(own)) for own in each)
        return y, x, weights

    def contributions(self, theta: Array) -> Array:
        return jnp.concatenate([block.contributions(theta) for block in self.blocks])

    def row_scores(self, theta: Array) -> tuple[Array, Array]:
        scores, weights = zip(*(block.row_scores(theta) for block in self.blocks), strict=True)
        return jnp.concatenate(scores), jnp.concatenate(weights)

    def sum_over_blocks(self, fn: Callable[[Any], _T], size: int) -> _T:
        """`fn` is given a `Part` or a `Count`."""
        return _summed(block.sum_over_blocks(fn, size) for block in self.blocks)

    def sum_over_labelled(self, fn: Callable[[Any, Any], _T], labels: Any, size: int) -> _T:
        def of_part(part: Part, span: slice) -> _T:
            return part.problem.sum_over_labelled(
                lambda rows, own: fn(dataclasses.replace(part, problem=rows), own),
                labels[span],
                size,
            )

        return _summed(map(of_part, self.parts, self.spans))


def _summed(trees: Iterable[_T]) -> _T:
    return functools.reduce(functools.partial(jax.tree.map, jnp.add), trees)


def without_count(problem: Problem) -> Problem:
    """The rows of an extended model, given their number. Any other problem is returned."""
    if not isinstance(problem.units, Counted):
        return problem
    model, values = uncounted(problem.definition, problem.values)
    data = problem.y, problem.x, problem.weights
    return Problem(model, problem.space, *data, problem.start, problem.penalty, values)


def data_sets(problem: Problem) -> dict[Any, Problem]:
    """The ordinary problem of each data set, by its name if it has one. There may be a batch."""
    members = problem.members() if isinstance(problem, Composite) else {None: problem}
    return {name: without_count(own) for name, own in members.items()}


def problem_of(model: Model, *fields: Any) -> Problem:
    """A `Problem` of the class that `model` needs."""
    is_composite = isinstance(units_of(model), Counted | Several)
    return (Composite if is_composite else Problem)(model, *fields)
