"""Run a method on a problem too large for its information to be formed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import each, repeat_while
from mlejax._core.curvature import Operator
from mlejax._core.point import Point
from mlejax._core.status import RUNNING, UNDECIDED, Status
from mlejax._solve.loop import Loop, SolverState


class _Round(NamedTuple):
    state: SolverState
    strictness: Array
    again: Array


def run_unverified(
    loop: Loop, evaluate: Callable[[Array], Point], state: SolverState
) -> SolverState:
    """The ended search: UNVERIFIED if it is stationary, as far as products with J can tell.

    A method's own ½g·h is small whenever its steps are, as under a decaying learning rate.
    """

    def one_round(last: _Round) -> _Round:
        # Under vmap the lanes that are done come here too, and must not search on.
        state = last.state._replace(status=xp.where(last.again, RUNNING, last.state.status))
        own = dataclasses.replace(loop, strictness=last.strictness)
        state = own.run(state, evaluate)
        stopped, target = state.status == UNDECIDED, xp.maximum(loop.limits.tol, state.point.noise)
        remaining = _least_gain(loop, state)
        # The own gain is infinite if the method rests.
        stationary = (remaining <= target) & ((state.gain <= target) | (state.gain == xp.inf))
        reached = state.gain / own.own_tol(state.point)
        hopeful = stopped & ~stationary & (reached > 0) & (reached <= 1)
        spent = state.n_steps >= loop.limits.max_steps
        short = xp.where(spent, Status.MAX_STEPS, Status.STALLED)
        status = xp.where(stopped, xp.where(stationary, Status.UNVERIFIED, short), state.status)
        strictness = last.strictness * reached * xp.clip(target / remaining / 2, 1e-6, 0.25)
        state = state._replace(status=status.astype(xp.int32), idle=0 * state.idle)
        return _Round(state, strictness, hopeful & ~spent & (strictness > 0))

    first = _Round(state, xp.ones((), loop.terrain.dtype), xp.asarray(True))
    return repeat_while(lambda last: last.again, one_round, first).state


def _least_gain(loop: Loop, state: SolverState) -> Array:
    """Newton's gain is at least that along any line d, (g·d)² / 2dᵀJd. The lines are g and h."""
    point = state.point
    information = Operator(functools.partial(loop.terrain.times, point.position), point.gradient)

    def along(line: Array) -> Array:
        line = line / xp.maximum(xp.max(xp.abs(line)), xp.finfo(line.dtype).tiny)
        slope = xp.sum(point.gradient * line)
        return xp.where(slope == 0, 0, slope**2 / xp.abs(2 * information.bend(line)))

    return xp.max(each(along, xp.stack([point.gradient, state.heading])))
