"""The summands of an objective. A new kind joins `terms_of`, and the solver never knows."""

import abc
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from mlejax._jaxpr.rewriting import rewrite
from mlejax._likelihood import derivatives
from mlejax._likelihood.derivatives import Expansion
from mlejax._likelihood.problem import Problem
from mlejax._model.effects.groups import Groups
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


_KINDS: dict[type, type[Joint]] = {EachRow: Rows, Groups: Integral}


def terms_of(problem: Problem) -> list[Term]:
    """The log-likelihood comes first."""
    likelihood = _KINDS.get(type(problem.units), Joint)(problem)
    return [likelihood] if problem.penalty is None else [likelihood, Penalty(problem)]
