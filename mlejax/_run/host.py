"""The host driver's likelihood: the solver runs in NumPy, and asks for traced pieces.

Rows are padded to a few lengths, and the likelihood is differentiated in the user's parameters. So
a new number of rows, fixed set, method or penalty finds most of its pieces ready.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from mlejax._core.control import when
from mlejax._core.evaluator import RoughPoints
from mlejax._core.point import Point
from mlejax._core.seeds import DEFAULT_SAMPLING, Sampling
from mlejax._likelihood import derivatives, quick
from mlejax._likelihood.derivatives import Expansion
from mlejax._likelihood.edges import has_edges
from mlejax._likelihood.estimates import Estimates, to_estimates
from mlejax._likelihood.family import Family
from mlejax._likelihood.objective import Objective
from mlejax._likelihood.problem import Problem
from mlejax._likelihood.separation import may_separate
from mlejax._model.space import Space
from mlejax._run.batch import padded_rows
from mlejax._run.blocks import bound
from mlejax._run.compiler import is_tuned
from mlejax._run.hosted import total_weight
from mlejax._run.widths import block_width
from mlejax._solve.solution import Solution

_Chart = tuple[bool, Any] | None


class HostEvaluator:
    """The `Evaluator` that asks an `Objective` for each answer. Leaves may be `Lanes`.

    Sums over `tall` rows are compiled, and take their own route.
    """

    def __init__(self, problem: Problem, tall: bool, chart: _Chart = None) -> None:
        self._problem, self._tall, self._chart, self._bound = (
            problem,
            tall,
            chart,
            dict[Hashable, Any](),
        )
        self._rows = self._bare = problem
        # A closed form is the user's own function of all the rows.
        if chart is None or chart[1] is None:
            self._bare = problem.replace(y=None, x=None, weights=self._n_obs()[None])
            if problem.n_rows and problem.units.divisible and not tall:
                (y, x), weights = padded_rows((problem.y, problem.x), problem.weights)
                self._rows = problem.replace(y=y, x=x, weights=weights)
        self.dtype, self.free = problem.start.dtype, problem.space.free
        self.ends = problem.space.ends if chart is None else self._ask(_ends, self._bare)
        self.size, self.has_edges = len(self.ends), has_edges(problem)

    def _n_obs(self) -> Any:
        if (weights := self._problem.weights) is None:
            return np.asarray(self._problem.n_rows, float)
        return total_weight(weights)[0] if self._tall else np.add.reduce(weights, axis=0)

    def _ask(self, question: Any, problem: Problem, *args: Any, settings: Any = ()) -> Any:
        """``question(objective, *settings, *args)``."""
        key = question, settings, *(a is None for a in args)
        if key not in self._bound:
            rows = 1 if problem.y is None else problem.units.work(problem.n_rows, problem.x)
            # The estimates are asked for once, which does not repay compiling.
            tall = self._tall and problem.y is not None and question is not _estimates
            static = tall and is_tuned(), self._chart, question, settings
            width = block_width(rows * len(self.free))
            self._bound[key] = bound(_answer, static, problem, args, width, interpret=not tall)
        return self._bound[key](args)

    def start(self) -> Any:
        return self._ask(Objective.start, self._bare)

    def points(self, curvature: str | None, sampling: Sampling = DEFAULT_SAMPLING) -> Any:
        def point(u: Any) -> Point:
            return self._ask(_point, self._rows, u, settings=(curvature, sampling))

        if curvature != "observed" or self._chart is not None:
            return point
        rows = self._rows.replace(space=_loosened(self._problem.space), penalty=None)
        kept = self.free[rows.space.free]

        def observed(u: Any) -> Point:
            if (sums := self._ask(_in_theta, rows, self.theta(u), settings=(self._tall,))) is None:
                return point(u)
            sums = sums._replace(gradient=sums.gradient[kept], hessian=sums.hessian[kept][:, kept])
            return self._ask(Objective.completed, self._bare, u, sums)

        return observed

    def rough_points(self) -> RoughPoints | None:
        if not self._ask(_has_rough_points, self._rows):
            return None
        exact = self.points("expected")

        def with_root(wanted: Any, at_start: Any, point: Point) -> Point:
            found = when(wanted, lambda: self._ask(_rooted, self._rows, at_start, point), point)
            return when(wanted & ~found.finite, lambda: exact(point.position), found)

        return RoughPoints(self.points(None), with_root)

    def in_basis(self, origin: Any, basis: Any, offset: Any) -> Point:
        return self._ask(Objective.in_basis, self._rows, origin, basis, offset)

    def value(self, position: Any) -> tuple[Any, Any]:
        return self._ask(Objective.value, self._rows, position)

    def along(self, position: Any, move: Any) -> tuple[Any, Any]:
        return self._ask(Objective.along, self._rows, position, move)

    def times(self, position: Any, vector: Any) -> Any:
        return self._ask(Objective.times, self._rows, position, vector)

    def mean_weight(self) -> Any:
        weighted = self._problem.weights is not None
        return self._ask(Objective.mean_weight, self._rows) if weighted else None

    def barrier(self, position: Any) -> Point:
        return self._ask(Objective.barrier, self._rows, position)

    def touched(self, before: Any, position: Any, share: float) -> tuple[Any, Any]:
        return self._ask(Objective.touched, self._rows, before, position, np.float64(share))

    def theta(self, position: Any) -> Any:
        return self._ask(Objective.theta, self._bare, position)

    def jacobian(self, position: Any) -> Any:
        return self._ask(Objective.jacobian, self._bare, position)

    def unconstrain(self, theta: Any) -> Any:
        return self._ask(Objective.unconstrain, self._bare, theta)

    def charted(self, linear: bool, closed_form: Callable[..., Any] | None) -> "HostEvaluator":
        return HostEvaluator(self._problem, self._tall, (linear, closed_form))

    def lift(self, position: Any) -> Any:
        return position if self._chart is None else self._ask(Objective.lift, self._bare, position)

    def is_feasible(self, position: Any) -> Any:
        return self._ask(Objective.is_feasible, self._bare, position)

    def estimates(self, found: Solution, examined: bool) -> Estimates:
        problem = self._rows if may_separate(self._problem) else self._bare
        return self._ask(_estimates, problem, found, settings=(examined,))


def _answer(tuned: bool, chart: _Chart, question: Any, settings: Any, tree: Any) -> Any:
    objective = Objective(tree[0], tuned)
    if chart is not None:
        objective = objective.charted(*chart)
    return question(objective, *settings, *tree[1])


def _ends(objective: Objective) -> Any:
    return objective.ends


def _point(objective: Objective, curvature: str | None, sampling: Sampling, u: Any) -> Point:
    return objective.points(curvature, sampling)(u)


def _has_rough_points(objective: Objective) -> Any:
    return np.bool_(quick.family_of(objective.problem) is not None)


def _rooted(objective: Objective, at_start: Any, point: Point) -> Point:
    return objective.roughly_rooted(Family(objective.problem), True, at_start, point)


def _estimates(objective: Objective, examined: bool, found: Solution) -> Estimates:
    return to_estimates(objective, found, examined)


def _in_theta(objective: Objective, tall: bool, theta: Any) -> Expansion | None:
    if not derivatives.has_few_scalars(problem := objective.problem):
        return None
    # NumPy is quickest at matrix products, and XLA at one loop for all the entries.
    entrywise = tall and derivatives.is_entrywise(problem)
    return derivatives.by_predictors(problem, objective.tuned, entrywise)(theta)


@functools.lru_cache(maxsize=64)
def _loosened(space: Space) -> Space:
    """Only what is fixed as a whole stays so: the density may have no derivative in it."""
    leaves = (dataclasses.replace(x, fixed=()) if x.free.any() else x for x in space.leaves)
    return Space(space.tree, tuple(leaves))
