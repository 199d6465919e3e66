"""Run a method that cannot certify its own maximum: stop on its own gain, then check Newton's."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import repeat_while
from mlejax._core.evaluator import Evaluator
from mlejax._core.point import Point
from mlejax._core.status import RUNNING, UNDECIDED, Status
from mlejax._solve.feasible import Pressure
from mlejax._solve.loop import Loop, SolverState
from mlejax._solve.methods import AUTO
from mlejax._solve.protocol import Method
from mlejax._solve.trust_region import natural_scale


class _Round(NamedTuple):
    state: SolverState
    check: SolverState
    strictness: Array
    remaining: Array  # The gain that the last check found.
    again: Array


def run_and_verify(
    loop: Loop,
    evaluate: Callable[[Array], Point],
    state: SolverState,
    objective: Evaluator,
    yields: Any,
) -> tuple[SolverState, SolverState]:
    """The ended search, and Newton's check of it in the coordinates of `objective`.

    The check holds the status. It takes no steps, unless the search was jammed against a bound.
    """
    limits, chart, observed = loop.limits, loop.terrain, objective.points("observed")
    newton = AUTO if loop.method._safeguarded else Method(AUTO.direction, AUTO.step)
    may_jam = isinstance(state.step_state, Pressure)
    length = len(state.path) if may_jam and state.path is not None else None

    def checker(steps: Any, position: Array) -> tuple[Loop, SolverState]:
        origin = objective.start() if may_jam else None
        check = Loop(newton, objective, limits._replace(max_steps=steps), origin)
        begun = check.begin(position, length)
        # The search has gone as far as it can, so any gain within the noise passes.
        return check, begun._replace(gain=xp.zeros_like(begun.gain))

    def one_round(last: _Round) -> _Round:
        # Under vmap the lanes that are done come here too, and must not search on.
        state = last.state._replace(status=xp.where(last.again, RUNNING, last.state.status))
        own = dataclasses.replace(loop, strictness=last.strictness)
        first = yields and yields._replace(blocks=yields.blocks * (last.remaining == xp.inf))
        state = own.run(state, evaluate, first)
        stopped = last.again & (state.status == UNDECIDED)
        jammed = stopped & (state.step_state.presses > 0) if may_jam else xp.asarray(False)
        position = chart.lift(state.point.position)
        newtons, check = checker(xp.where(jammed, limits.max_steps - state.n_steps, 0), position)
        check = newtons.run(check, observed)

        remaining = _remaining(check, objective)
        target = xp.maximum(limits.tol, check.point.noise)
        short = (check.status == Status.MAX_STEPS) & (
            xp.isfinite(check.gain) | (remaining > target)
        )
        hopeful = (state.gain <= own.own_tol(state.point)) | (remaining < last.remaining / 2)
        again = stopped & ~jammed & short & hopeful & (state.gain > 0)
        again &= state.n_steps < limits.max_steps
        reached = last.strictness * xp.minimum(state.gain / own.own_tol(state.point), 1)
        strictness = reached * xp.clip(target / remaining / 2, 1e-6, 0.25)
        return _Round(state._replace(idle=0 * state.idle), check, strictness, remaining, again)

    one, unchecked = xp.ones((), objective.dtype), checker(0, objective.start())[1]
    first = _Round(state, unchecked, one * loop.strictness, one * xp.inf, xp.asarray(True))
    state, check, *_ = repeat_while(lambda last: last.again, one_round, first)

    # A check that falls short says nothing: the search's own reason for stopping stands.
    spent = state.n_steps + check.n_steps >= limits.max_steps
    reason = xp.where(spent & xp.isfinite(check.gain), Status.MAX_STEPS, UNDECIDED)
    reason = xp.where(state.status == UNDECIDED, reason, state.status)
    failed = (check.status == Status.MAX_STEPS) | (state.status >= Status.NONFINITE)
    failed |= state.status == RUNNING
    # Far along an asymptote the curvature overflows before the gradient does.
    failed |= (check.status == Status.NONFINITE) & (state.n_steps > 0)
    return state, check._replace(status=xp.where(failed, reason, check.status))


def _remaining(check: SolverState, objective: Evaluator) -> Array:
    """Newton's gain; where there is none, that of a step along the scaled gradient."""
    point = check.point
    scale = natural_scale(
        point, point._curvature.diagonal(), xp.asarray(objective.ends.any(axis=1))
    )
    slope = xp.where(scale > 0, point.gradient / scale, 0)
    return xp.where(xp.isfinite(check.gain), check.gain, xp.sum(slope * slope) / 2)
