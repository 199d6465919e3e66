"""Run a method from the start to a certified maximum, or to a point that needs examining."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mlejax._likelihood.chart import Chart
from mlejax._likelihood.objective import Objective
from mlejax._likelihood.point import Point
from mlejax._numerics.linalg import all_finite
from mlejax._solve import certificate
from mlejax._solve.feasible import Feasible
from mlejax._solve.finding import Finding
from mlejax._solve.loop import Limits, Loop, Search
from mlejax._solve.matrix_free import run_unverified
from mlejax._solve.methods import AUTO
from mlejax._solve.protocol import Method
from mlejax._solve.status import RUNNING, Status
from mlejax._solve.verification import run_and_verify


def climb(
    loop: Loop,
    evaluate: Callable[[Array], Point],
    position: Array,
    path_length: int | None = None,
    yields: Any = None,
) -> Search:
    """`loop` from `position` until it stops."""
    return loop.run(loop.begin(position, loop.shapes(position), path_length), evaluate, yields)


def conclude(state: Search, polish: bool) -> Finding:
    """The finding of a search that holds the information; `polish` adds the final Newton step."""
    model = certificate.quadratic(state.point)
    final = (state.status == Status.CONVERGED) & polish
    value = state.point.value + jnp.where(final, model.gain, 0)
    return Finding(
        position=state.point.position + jnp.where(final, model.step, 0),
        value=jnp.where(state.status == RUNNING, -model.gain, value),
        status=state.status,
        n_steps=state.n_steps,
        factor=model.whitener.T,
        involved=jnp.zeros(len(model.step), jnp.int8),
        path=state.path,
    )


def search(
    method: Method,
    objective: Objective,
    limits: Limits,
    path_length: int | None,
    verify: bool,
    yields: Any = None,
) -> Finding:
    """The status is UNDECIDED if the end point must be examined, and RUNNING if it `yields`.

    Unless `verify`, no p × p matrix is formed.
    """
    if objective.size == 0:
        return _evaluate_only(objective, objective.start(), path_length)
    method, terrain = _charted(method, objective)
    start, direction = terrain.start(), method.direction
    if terrain.size == 0:
        # Every parameter has a closed form, so that only the check is left.
        assert isinstance(terrain, Chart)
        start, terrain, direction = terrain.lift(start), objective, AUTO.direction
        if not verify:
            found = _evaluate_only(objective, start, path_length)
            status = jnp.where(found.status == Status.CONVERGED, Status.UNVERIFIED, found.status)
            return found._replace(status=status, factor=None)
        method = method._with(direction, AUTO.step)
    first_order = terrain.evaluator(None) if method == AUTO else None
    loop = Loop(method, terrain, limits, start, terrain is objective, first_order=first_order)
    evaluate = terrain.evaluator(direction.curvature, *direction._sampling())
    if loop.informed:
        return conclude(climb(loop, evaluate, start, path_length, yields), method._safeguarded)

    state = loop.begin(start, loop.shapes(start), path_length)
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
        status = jnp.where(faulty & (state.n_steps == 0), Status.INVALID_MODEL, status)
    return found._replace(
        status=status,
        n_steps=state.n_steps + found.n_steps,
        path=_whole_path(state, found.path, terrain),
    )


def _charted(method: Method, objective: Objective) -> tuple[Method, Objective]:
    """The coordinates in which the method searches, and the method as it runs in them."""
    linear = (method.direction.user_scale or method.step.user_scale) and bool(objective.ends.any())
    if not linear and method._closed_form is None:
        return method, objective
    chart = Chart(objective.problem, linear, method._closed_form)
    if linear:
        method = method._with(method.direction, Feasible(method.step._on(chart), chart))
    return method, chart


def _unverified(state: Search, terrain: Objective) -> Finding:
    """The finding of a search too large for its curvature to be checked."""
    position, status = state.point.position, state.status
    position = terrain.lift(position) if isinstance(terrain, Chart) else position
    involved = jnp.zeros(len(position), jnp.int8)
    return Finding(position, state.point.value, status, 0 * state.n_steps, None, involved, None)


def _whole_path(state: Search, later: Array | None, terrain: Objective) -> Array | None:
    """The search's path in the coordinates u, followed by that of the check's own steps."""
    own = state.path
    if own is None or not isinstance(terrain, Chart):
        return own

    def lift(k: Array, path: Array) -> Array:
        return path.at[k].set(jnp.append(terrain.lift(own[k, :-1]), own[k, -1]))

    path = jnp.full((len(own), terrain.problem.space.dimension + 1), jnp.nan, own.dtype)
    path = lax.fori_loop(0, state.n_steps + 1, lift, path)
    if later is None:
        return path
    return path.at[state.n_steps + jnp.arange(1, len(later))].set(later[1:], mode="drop")


def _evaluate_only(objective: Objective, start: Array, path_length: int | None) -> Finding:
    """With every parameter fixed there is nothing to search."""
    value, _ = objective.value(start)
    status = jnp.where(jnp.isfinite(value), Status.CONVERGED, Status.NONFINITE)
    path = None
    if path_length:
        path = jnp.full((path_length, len(start) + 1), jnp.nan, value.dtype)
        path = path.at[0].set(jnp.append(start, value))
    factor, zero = jnp.zeros((0, 0), value.dtype), jnp.zeros((), jnp.int32)
    return Finding(start, value, status, zero, factor, jnp.zeros(len(start), jnp.int8), path)
