"""Run a method from the start to a certified maximum, or to a point that needs examining."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import put_rows, repeat_while
from mlejax._core.evaluator import Evaluator
from mlejax._core.linalg import all_finite
from mlejax._core.point import Point
from mlejax._core.status import RUNNING, Status
from mlejax._solve import certificate
from mlejax._solve.feasible import Feasible
from mlejax._solve.loop import Limits, Loop, SolverState
from mlejax._solve.matrix_free import run_unverified
from mlejax._solve.methods import AUTO
from mlejax._solve.protocol import Method
from mlejax._solve.solution import Solution
from mlejax._solve.verification import run_and_verify


def climb(
    loop: Loop,
    evaluate: Callable[[Array], Point],
    position: Array,
    path_length: int | None = None,
    yields: Any = None,
) -> SolverState:
    """`loop` from `position` until it stops."""
    return loop.run(loop.begin(position, path_length), evaluate, yields)


def conclude(state: SolverState, polish: bool) -> Solution:
    """The solution of a search that holds the information; `polish` adds the final Newton step."""
    model = certificate.quadratic(state.point)
    final = (state.status == Status.CONVERGED) & polish
    value = state.point.value + xp.where(final, model.gain, 0)
    return Solution(
        position=state.point.position + xp.where(final, model.step, 0),
        value=xp.where(state.status == RUNNING, -model.gain, value),
        status=state.status,
        n_steps=state.n_steps,
        factor=model.whitener.T,
        involved=xp.zeros(len(model.step), xp.int8),
        path=state.path,
    )


def search(
    method: Method,
    objective: Evaluator,
    limits: Limits,
    path_length: int | None,
    verify: bool,
    yields: Any = None,
) -> Solution:
    """The status is UNDECIDED if the end point must be examined, and RUNNING if it `yields`.

    Unless `verify`, no p × p matrix is formed.
    """
    if objective.size == 0:
        return _evaluate_only(objective, objective.start(), path_length)
    method, terrain = _charted(method, objective)
    start, direction = terrain.start(), method.direction
    if terrain.size == 0:
        # Every parameter has a closed form, so that only the check is left.
        start, terrain, direction = terrain.lift(start), objective, AUTO.direction
        if not verify:
            found = _evaluate_only(objective, start, path_length)
            status = xp.where(found.status == Status.CONVERGED, Status.UNVERIFIED, found.status)
            return found._replace(status=status, factor=None)
        method = method._with(direction, AUTO.step)
    first_order = terrain.points(None) if method == AUTO else None
    rough = terrain.rough_points() if takes_rough_points(method) else None
    loop = Loop(method, terrain, limits, start, terrain is objective, first_order=first_order)
    if rough is not None:
        # Scoring's gain is seldom under half of Newton's, so that the first check passes.
        loop = dataclasses.replace(loop, rough=rough, strictness=0.5)
    evaluate = terrain.points(direction.curvature, direction._sampling())
    if loop.informed:
        return conclude(climb(loop, evaluate, start, path_length, yields), method._safeguarded)

    state = loop.begin(start, path_length)
    if verify:
        state, check = run_and_verify(loop, evaluate, state, objective, yields)
        found = conclude(check, method._safeguarded)
    else:
        state = run_unverified(loop, evaluate, state)
        found = _unverified(state, terrain)
    status = found.status
    if direction.curvature == "expected":
        # The start itself is fine, so it is the expectation that failed.
        faulty = all_finite(state.point.value, state.point.gradient) & ~state.point.finite
        status = xp.where(faulty & (state.n_steps == 0), Status.INVALID_MODEL, status)
    return found._replace(
        status=status,
        n_steps=state.n_steps + found.n_steps,
        path=state.path if terrain is objective else _lifted(state, found, terrain),
    )


def takes_rough_points(method: Method) -> bool:
    """A named method promises a maximum, and an explicit one the textbook's iterates."""
    return method._safeguarded and method.direction.curvature == "expected"


def _charted(method: Method, objective: Evaluator) -> tuple[Method, Evaluator]:
    """The coordinates in which the method searches, and the method as it runs in them."""
    linear = (method.direction.user_scale or method.step.user_scale) and bool(objective.ends.any())
    if not linear and method._closed_form is None:
        return method, objective
    chart = objective.charted(linear, method._closed_form)
    if linear:
        method = method._with(method.direction, Feasible(method.step._on(chart), chart))
    return method, chart


def _unverified(state: SolverState, terrain: Evaluator) -> Solution:
    """The solution of a search too large for its curvature to be checked."""
    position, status = terrain.lift(state.point.position), state.status
    involved = xp.zeros(len(position), xp.int8)
    return Solution(position, state.point.value, status, 0 * state.n_steps, None, involved, None)


def _lifted(state: SolverState, check: Solution, chart: Evaluator) -> Array | None:
    """The search's path in the coordinates u, followed by that of the check's own steps."""
    if (own := state.path) is None:
        return None

    def lift(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, path = carry
        row = xp.take(own, k, axis=0)
        return k + 1, put_rows(path, k, xp.append(chart.lift(row[:-1]), row[-1])[None])

    path = xp.full((len(own), len(check.position) + 1), xp.nan, own.dtype)
    count, path = repeat_while(lambda carry: carry[0] <= state.n_steps, lift, (xp.int32(0), path))
    return path if check.path is None or len(own) == 1 else put_rows(path, count, check.path[1:])


def _evaluate_only(objective: Evaluator, start: Array, path_length: int | None) -> Solution:
    """With every parameter fixed there is nothing to search."""
    value, _ = objective.value(start)
    status = xp.where(xp.isfinite(value), Status.CONVERGED, Status.NONFINITE)
    path, zero = None, xp.zeros((), xp.int32)
    if path_length:
        path = xp.full((path_length, len(start) + 1), xp.nan, value.dtype)
        path = put_rows(path, zero, xp.append(start, value)[None])
    factor = xp.zeros((0, 0), value.dtype)
    return Solution(start, value, status, zero, factor, xp.zeros(len(start), xp.int8), path)
