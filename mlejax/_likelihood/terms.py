"""The summands of an objective. A new kind joins `terms_of`, and the solver never knows."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._jaxpr.rewriting import rewrite
from mlejax._likelihood import derivatives
from mlejax._likelihood.composite import Composite, Part, placed
from mlejax._likelihood.derivatives import Expansion
from mlejax._likelihood.problem import Problem
from mlejax._model.effects.groups import Groups
from mlejax._model.simultaneous import in_part
from mlejax._model.space import Space
from mlejax._model.units import EachRow

_VALUE_BLOCK_ROWS = 2**16


class Term(abc.ABC):
    """A function of `theta`, with the data that it needs of `problem`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abc.abstractmethod
    def value(self, theta: Array, tuned: bool) -> tuple[Array, Array]:
        """The term, and the sum of its parts' sizes. Tuned arithmetic has no derivatives."""

    @abc.abstractmethod
    def expand(self, place: Callable[[Array], Array], origin: Array) -> Expansion:
        """The expansion at ``theta = place(v)``, in v, by the route that compiles fastest."""

    def by_predictors(self, tuned: bool, curved: bool) -> Callable[[Array], Expansion] | None:
        """From `theta` to the expansion in its free entries, if that has a quicker route."""
        return None

    def expander(self, place: Callable[[Array], Array], tuned: bool) -> Callable[..., Expansion]:
        """`expand` as a function of its origin, for a search."""
        return functools.partial(self.expand, place)


class Joint(Term):
    """A log-likelihood that is one function of all the data."""

    def value(self, theta: Array, tuned: bool) -> tuple[Array, Array]:
        def sums(rows: Problem) -> tuple[Array, Array]:
            parts = (rewrite(rows.contributions) if tuned else rows.contributions)(theta)
            return jnp.sum(parts), jnp.sum(jnp.abs(parts))

        return self.problem.sum_over_blocks(sums, _VALUE_BLOCK_ROWS)

    def expand(self, place: Callable[[Array], Array], origin: Array) -> Expansion:
        return derivatives.dense(self.problem, place, origin)


class Rows(Joint):
    """One that is a weighted sum over independent rows."""

    def by_predictors(self, tuned: bool, curved: bool) -> Callable[[Array], Expansion] | None:
        if not derivatives.has_few_scalars(self.problem):
            return None
        return derivatives.by_predictors(
            self.problem, tuned, derivatives.is_entrywise(self.problem), curved
        )


class Integral(Joint):
    """One whose random effects are integrated out."""

    def expander(self, place: Callable[[Array], Array], tuned: bool) -> Callable[..., Expansion]:
        plain = super().expander(place, tuned)
        return rewrite(plain) if tuned else plain


class Penalty(Term):
    """Minus a penalty."""

    def value(self, theta: Array, tuned: bool) -> tuple[Array, Array]:
        penalty = self.problem.penalty_at(theta)
        return -penalty, jnp.abs(penalty)

    def expand(self, place: Callable[[Array], Array], origin: Array) -> Expansion:
        return derivatives.expand(lambda v: -self.problem.penalty_at(place(v)), origin)


class OfPart(Term):
    """One data set's own term, as a function of the whole `theta`."""

    def __init__(self, problem: Problem, part: Part) -> None:
        self.problem, self._part, (self._own,) = problem, part, terms_of(part.problem)

    def value(self, theta: Array, tuned: bool) -> tuple[Array, Array]:
        return self._part.guarded(lambda own: self._own.value(own, tuned), theta)

    def expand(self, place: Callable[[Array], Array], origin: Array) -> Expansion:
        return self.expander(place, False)(origin)

    def expander(self, place: Callable[[Array], Array], tuned: bool) -> Callable[..., Expansion]:
        expansion = self._own.expander(lambda v: self._part.own(place(v)), tuned)
        return functools.partial(self._part.or_zeros, expansion)

    def by_predictors(self, tuned: bool, curved: bool) -> Callable[[Array], Expansion] | None:
        part, rows = self._part, self._part.problem
        with in_part(part.name):
            if not derivatives.has_few_scalars(rows):
                return None
        # The other parts' parameters are held, or each would add a row of zeros to be summed.
        used = np.zeros_like(rows.space.free)
        used[[*rows.predictors.direct, *(i for a in rows.predictors.linear for i in a.entries)]] = (
            True
        )
        used &= rows.space.free
        if not used.any():
            return None
        (term,) = terms_of(rows.replace(space=_with_free(rows.space, used)))
        if (expansion := term.by_predictors(tuned, curved)) is None:
            return None
        mask = part.entries.copy()
        mask[part.entries] = used
        mask = mask[self.problem.space.free]

        def at(theta: Array) -> Expansion:
            sums = part.or_zeros(expansion, part.own(theta))
            hessian = placed(placed(sums.hessian, mask), mask, axis=1)
            return sums._replace(gradient=placed(sums.gradient, mask), hessian=hessian)

        return at


def _with_free(space: Space, free: np.ndarray) -> Space:
    pairs = zip(space.leaves, space.split(free), strict=True)
    leaves = (
        dataclasses.replace(a, fixed=tuple(np.flatnonzero(~own).tolist())) for a, own in pairs
    )
    return Space(space.tree, tuple(leaves))


class OfCounts(Term):
    """The Poisson terms of the parts that are extended."""

    problem: Composite

    def _terms(self, theta: Array) -> Array:
        return jnp.concatenate([count.contributions(theta) for count in self.problem.counts])

    def value(self, theta: Array, tuned: bool) -> tuple[Array, Array]:
        terms = self._terms(theta)
        return jnp.sum(terms), jnp.sum(jnp.abs(terms))

    def expand(self, place: Callable[[Array], Array], origin: Array) -> Expansion:
        return derivatives.expand(lambda v: self._terms(place(v)), origin)


_KINDS: dict[type, type[Joint]] = {EachRow: Rows, Groups: Integral}


def terms_of(problem: Problem) -> list[Term]:
    """The log-likelihood comes first."""
    terms: list[Term]
    if isinstance(problem, Composite):
        terms = [OfPart(problem, part) for part in problem.parts if part.n_rows]
        terms += [OfCounts(problem)] if problem.counts else []
    else:
        terms = [_KINDS.get(type(problem.units), Joint)(problem)]
    return terms if problem.penalty is None else [*terms, Penalty(problem)]
