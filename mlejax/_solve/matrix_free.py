"""Run a method on a problem too large for its information to be formed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._likelihood.point import Point
from mlejax._numerics.lanes import repeat_while
from mlejax._solve.loop import Loop, Search
from mlejax._solve.status import RUNNING, UNDECIDED, Status


class _Round(NamedTuple):
    state: Search
    strictness: Array
    again: Array


def run_unverified(loop: Loop, evaluate: Callable[[Array], Point], state: Search) -> Search:
    """The ended search: UNVERIFIED if it is stationary, as far as products with J can tell.

    A method's own ½g·h is small whenever its steps are, as under a decaying learning rate.
    """

    def one_round(last: _Round) -> _Round:
        # Under vmap the lanes that are done come here too, and must not search on.
        state = last.state._replace(status=jnp.where(last.again, RUNNING, last.state.status))
        own = dataclasses.replace(loop, strictness=last.strictness)
        state = own.run(state, evaluate)
        stopped, target = state.status == UNDECIDED, jnp.maximum(loop.limits.tol, state.point.noise)
        remaining = _least_gain(loop, state)
        # The own gain is infinite if the method rests.
        stationary = (remaining <= target) & ((state.gain <= target) | (state.gain == jnp.inf))
        reached = state.gain / own.own_tol(state.point)
        hopeful = stopped & ~stationary & (reached > 0) & (reached <= 1)
        spent = state.n_steps >= loop.limits.max_steps
        short = jnp.where(spent, Status.MAX_STEPS, Status.STALLED)
        status = jnp.where(stopped, jnp.where(stationary, Status.UNVERIFIED, short), state.status)
        strictness = last.strictness * reached * jnp.clip(target / remaining / 2, 1e-6, 0.25)
        state = state._replace(status=status.astype(jnp.int32), idle=0 * state.idle)
        return _Round(state, strictness, hopeful & ~spent & (strictness > 0))

    first = _Round(state, jnp.ones((), loop.terrain.dtype), jnp.asarray(True))
    return repeat_while(lambda last: last.again, one_round, first).state


def _least_gain(loop: Loop, state: Search) -> Array:
    """Newton's gain is at least that along any line d, (g·d)² / 2dᵀJd. The lines are g and h."""
    point = state.point

    def along(line: Array) -> Array:
        line /= jnp.maximum(jnp.max(jnp.abs(line)), jnp.finfo(line.dtype).tiny)
        image = jax.jvp(jax.grad(loop.terrain.value_at), (point.position,), (line,))[1]
        slope = jnp.sum(point.gradient * line)
        return jnp.where(slope == 0, 0, slope**2 / jnp.abs(2 * jnp.sum(line * image)))

    return jnp.max(lax.map(along, jnp.stack([point.gradient, state.heading])))
