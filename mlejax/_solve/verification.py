"""Run a method that cannot certify its own maximum: stop on its own gain, then check Newton's."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mlejax._likelihood.chart import Chart
from mlejax._likelihood.objective import Objective
from mlejax._likelihood.point import Point
from mlejax._numerics.lanes import repeat_while
from mlejax._solve.feasible import Pressure
from mlejax._solve.loop import Loop, Search
from mlejax._solve.methods import AUTO
from mlejax._solve.protocol import Method
from mlejax._solve.status import RUNNING, UNDECIDED, Status
from mlejax._solve.trust_region import natural_scale


class _Round(NamedTuple):
    state: Search
    check: Search
    strictness: Array
    remaining: Array  # The gain that the last check found.
    again: Array


def run_and_verify(
    loop: Loop,
    evaluate: Callable[[Array], Point],
    state: Search,
    objective: Objective,
    yields: Any,
) -> tuple[Search, Search]:
    """The ended search, and Newton's check of it in the coordinates of `objective`.

    The check holds the status. It takes no steps, unless the search was jammed against a bound.
    """
    limits, chart, observed = loop.limits, loop.terrain, objective.evaluator("observed")
    newton = AUTO if loop.method._safeguarded else Method(AUTO.direction, AUTO.step)
    may_jam = isinstance(state.step_state, Pressure)
    length = len(state.path) if may_jam and state.path is not None else None

    def checker(steps: Any, position: Array) -> tuple[Loop, Search]:
        origin = objective.start() if may_jam else None
        check = Loop(newton, objective, limits._replace(max_steps=steps), origin)
        begun = check.begin(position, check.shapes(position), length)
        # The search has gone as far as it can, so any gain within the noise passes.
        return check, begun._replace(gain=jnp.zeros_like(begun.gain))

    def one_round(last: _Round) -> _Round:
        # Under vmap the lanes that are done come here too, and must not search on.
        state = last.state._replace(status=jnp.where(last.again, RUNNING, last.state.status))
        own = dataclasses.replace(loop, strictness=last.strictness)
        first = None if yields is None else yields * (last.remaining == jnp.inf)
        state = own.run(state, evaluate, first)
        stopped = last.again & (state.status == UNDECIDED)
        jammed = stopped & (state.step_state.presses > 0) if may_jam else jnp.asarray(False)
        position = state.point.position
        position = chart.lift(position) if isinstance(chart, Chart) else position
        newtons, check = checker(jnp.where(jammed, limits.max_steps - state.n_steps, 0), position)
        check = newtons.run(check, observed)

        remaining = _remaining(check, objective)
        target = jnp.maximum(limits.tol, check.point.noise)
        short = (check.status == Status.MAX_STEPS) & (
            jnp.isfinite(check.gain) | (remaining > target)
        )
        hopeful = (state.gain <= own.own_tol(state.point)) | (remaining < last.remaining / 2)
        again = stopped & ~jammed & short & hopeful & (state.gain > 0)
        again &= state.n_steps < limits.max_steps
        reached = last.strictness * jnp.minimum(state.gain / own.own_tol(state.point), 1)
        strictness = reached * jnp.clip(target / remaining / 2, 1e-6, 0.25)
        return _Round(state._replace(idle=0 * state.idle), check, strictness, remaining, again)

    one, unchecked = jnp.ones((), objective.dtype), checker(0, objective.start())[1]
    first = _Round(state, unchecked, one, one * jnp.inf, jnp.asarray(True))
    state, check, *_ = repeat_while(lambda last: last.again, one_round, first)

    # A check that falls short says nothing: the search's own reason for stopping stands.
    spent = state.n_steps + check.n_steps >= limits.max_steps
    reason = jnp.where(spent & jnp.isfinite(check.gain), Status.MAX_STEPS, UNDECIDED)
    reason = jnp.where(state.status == UNDECIDED, reason, state.status)
    failed = (check.status == Status.MAX_STEPS) | (state.status >= Status.NONFINITE)
    failed |= state.status == RUNNING
    # Far along a road the curvature overflows before the gradient does.
    failed |= (check.status == Status.NONFINITE) & (state.n_steps > 0)
    return state, check._replace(status=jnp.where(failed, reason, check.status))


def _remaining(check: Search, objective: Objective) -> Array:
    """Newton's gain; where there is none, that of a step along the scaled gradient."""
    point = check.point
    scale = natural_scale(point, point._diagonal, jnp.asarray(objective.ends.any(axis=1)))
    slope = jnp.where(scale > 0, point.gradient / scale, 0)
    return jnp.where(jnp.isfinite(check.gain), check.gain, jnp.sum(slope * slope) / 2)
