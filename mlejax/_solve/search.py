"""Run a method from the start to a certified maximum, or to a point that needs examining."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._likelihood.objective import Objective
from mlejax._likelihood.point import Point
from mlejax._solve import certificate
from mlejax._solve.finding import Finding
from mlejax._solve.loop import Limits, Loop, Search
from mlejax._solve.methods import AUTO
from mlejax._solve.protocol import Method
from mlejax._solve.status import RUNNING, UNDECIDED, Status


def climb(
    loop: Loop,
    evaluate: Callable[[Array], Point],
    position: Array,
    path_length: int | None = None,
    yields: Any = None,
) -> Search:
    """`loop` from `position` until it stops."""
    return loop.run(loop.begin(position, _shapes(loop, position), path_length), evaluate, yields)


def _shapes(loop: Loop, position: Array) -> Point:
    """The shapes of the points that the method's evaluations give, without tracing one."""
    scalar = jax.ShapeDtypeStruct((), position.dtype)
    matrix = jax.ShapeDtypeStruct(position.shape * 2, position.dtype)
    shapes: Any = (position, scalar, position, scalar, scalar, matrix if loop.informed else None)
    return Point(*shapes)


def conclude(state: Search, polish: bool) -> Finding:
    """The finding of a search that holds the information; `polish` adds the final Newton step."""
    model = certificate.quadratic(state.point)
    final = (state.status == Status.CONVERGED) & polish
    return Finding(
        position=state.point.position + jnp.where(final, model.step, 0),
        value=state.point.value + jnp.where(final, model.gain, 0),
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
    start = objective.start()
    if objective.size == 0:
        return _evaluate_only(objective, start, path_length)
    loop = Loop(method, objective, limits, start)
    evaluate = objective.evaluator(method.direction.curvature)
    if loop.informed:
        return conclude(climb(loop, evaluate, start, path_length, yields), method._safeguarded)
    state = loop.begin(start, _shapes(loop, start), path_length)
    if verify:
        return _search_and_verify(loop, objective, evaluate, state)
    state = loop.run(state, evaluate)
    stationary = state.gain <= jnp.maximum(limits.tol, state.point.noise)
    unverified = jnp.where(stationary, Status.UNVERIFIED, Status.STALLED)
    status = jnp.where(state.status == UNDECIDED, unverified, state.status)
    involved = jnp.zeros(objective.size, jnp.int8)
    return Finding(
        state.point.position, state.point.value, status, state.n_steps, None, involved, state.path
    )


def _search_and_verify(
    loop: Loop, objective: Objective, evaluate: Callable[[Array], Point], state: Search
) -> Finding:
    """Stop on the method's own gain, check Newton's, and carry on if that is still too large."""
    observed = objective.evaluator("observed")
    # Newton's method with no steps to take is just the certificate.
    checker = Loop(Method(AUTO.direction, AUTO.step), objective, loop.limits._replace(max_steps=0))

    def attempt(carry: tuple[Search, Search, Array, Array]) -> Any:
        state, _, own_tol, _ = carry
        limits = loop.limits._replace(tol=own_tol)
        state = Loop(loop.method, objective, limits).run(state._replace(status=running), evaluate)
        check = climb(checker, observed, state.point.position)
        short = (check.status == Status.MAX_STEPS) & jnp.isfinite(check.gain)
        again = short & (state.status == UNDECIDED) & (state.gain > 0) & (state.gain <= own_tol)
        again &= state.n_steps < limits.max_steps
        shortfall = jnp.maximum(loop.limits.tol, check.point.noise) / check.gain
        return state, check, state.gain * jnp.clip(shortfall / 2, 1e-6, 0.25), again

    running = jnp.full_like(state.status, RUNNING)
    unchecked = checker.begin(state.trial, _shapes(checker, state.trial))
    carry = state, unchecked, jnp.asarray(loop.limits.tol, objective.dtype), True
    state, check, _, _ = lax.while_loop(lambda carry: carry[3], attempt, carry)

    # A check that falls short says nothing: the search's own reason for stopping stands.
    out_of_steps = state.n_steps >= loop.limits.max_steps
    reason = jnp.where(out_of_steps & jnp.isfinite(check.gain), Status.MAX_STEPS, UNDECIDED)
    reason = jnp.where(state.status == UNDECIDED, reason, state.status)
    failed = (check.status == Status.MAX_STEPS) | (state.status >= Status.NONFINITE)
    check = check._replace(status=jnp.where(failed, reason, check.status))
    found = conclude(check, loop.method._safeguarded)
    return found._replace(n_steps=state.n_steps, path=state.path)


def _evaluate_only(objective: Objective, start: Array, path_length: int | None) -> Finding:
    """With every parameter fixed there is nothing to search."""
    value, _ = objective.value(start)
    status = jnp.where(jnp.isfinite(value), Status.CONVERGED, Status.NONFINITE)
    path = None
    if path_length:
        path = jnp.full((path_length, 1), jnp.nan, value.dtype).at[0].set(value)
    factor, zero = jnp.zeros((0, 0), value.dtype), jnp.zeros((), jnp.int32)
    return Finding(start, value, status, zero, factor, jnp.zeros(0, jnp.int8), path)
