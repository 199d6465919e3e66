"""Fit a batch of problems: search, repack the stragglers, and examine what is left undecided."""

import dataclasses
from typing import Any

import jax
import numpy as np

from mlejax._likelihood.objective import Objective
from mlejax._likelihood.problem import Problem
from mlejax._numerics.lanes import when
from mlejax._numerics.precision import is_staging, is_traced
from mlejax._run.batch import Batch
from mlejax._run.blocks import block_width, map_problems
from mlejax._run.limits import MAX_DENSE
from mlejax._run.programs import is_tuned
from mlejax._solve.examine import examine
from mlejax._solve.finding import Finding, Outcome, to_outcome
from mlejax._solve.loop import Limits
from mlejax._solve.protocol import Method
from mlejax._solve.search import search
from mlejax._solve.status import RUNNING, UNDECIDED

# The examination loops within loops, and every lane waits for the slowest in each.
_EXAMINED_WIDTH = 8


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a fit. `path_length` is None unless the iterates are recorded."""

    method: Method
    path_length: int | None = None


def solve(plan: Plan, problem: Problem, limits: Limits) -> Outcome:
    """One problem's whole fit as a pure function, for use inside any other program."""
    objective, verify = Objective(problem), problem.space.dimension <= MAX_DENSE
    found = search(plan.method, objective, limits, plan.path_length, verify)
    if not (verify and objective.size):
        return to_outcome(objective, found, examined=False)
    undecided = (found.status == UNDECIDED) & (problem.n_obs > 0)
    found = when(
        undecided, lambda: examine(objective, found, limits, plan.method._safeguarded), found
    )
    return to_outcome(objective, found, examined=True)


def _solve(plan: Plan, arguments: tuple[Problem, Limits, Any]) -> Outcome:
    return solve(plan, *arguments[:2])


def _search(plan: Plan, tuned: bool, arguments: tuple[Problem, Any, Any]) -> tuple[Outcome, Any]:
    problem, (limits, yields), _ = arguments
    objective, verify = Objective(problem, tuned), problem.space.dimension <= MAX_DENSE
    found = search(plan.method, objective, limits, plan.path_length, verify, yields)
    return to_outcome(objective, found, examined=False), found._replace(factor=None)


def _examine(may_move: bool, arguments: tuple[Problem, Limits, Finding]) -> Outcome:
    problem, limits, found = arguments
    objective = Objective(problem)
    found = found._replace(factor=np.zeros((objective.size,) * 2, objective.dtype))
    return to_outcome(objective, examine(objective, found, limits, may_move), examined=True)


def fit_problems(plan: Plan, batch: Batch, limits: Limits) -> Outcome:
    """The outcome of each `Problem` in `batch`, as NumPy arrays unless the call is traced.

    The examination is a program of its own, so that regular fits never pay for compiling it.
    """
    if is_traced(batch.tree, limits) or is_staging():
        return map_problems(_solve, (plan,), batch.beside(limits), 0)
    settings, examining = (plan, is_tuned()), (plan.method._safeguarded,)
    if batch.size is None:
        outcome, found = map_problems(_search, settings, batch.beside((limits, None)), 1)
        if outcome.status == UNDECIDED:
            return map_problems(_examine, examining, batch.beside(limits, found), 1)
        return outcome

    width = _width(plan, batch)

    def searched(part: Batch) -> tuple[Outcome, Finding]:
        yields = np.asarray((part.size or 0) > width)
        results = map_problems(_search, settings, part.beside((limits, yields)), width)
        (late,) = np.nonzero(results[0].status == RUNNING)
        if len(late):
            _scatter(results, late, searched(part.take(late)))
        return results

    outcome, found = searched(batch)
    (undecided,) = np.nonzero(outcome.status == UNDECIDED)
    if len(undecided):
        part = batch.beside(limits, found).take(undecided)
        width = min(width, _EXAMINED_WIDTH)
        _scatter(outcome, undecided, map_problems(_examine, examining, part, width))
    return outcome


def _width(plan: Plan, batch: Batch) -> int:
    problem = batch.tree
    rows = jax.tree.leaves(problem.y)[0].shape[int(batch.mapped[0])]
    size = problem.space.dimension
    return block_width(max(rows * max(size // 2, 1), 4 * size * size))


def _scatter(results: Any, index: np.ndarray, values: Any) -> None:
    for result, value in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
        result[index] = value
