"""Follow a valley that bends too sharply for Newton's method to do more than creep.

This is continuation by predictor and corrector (Allgower and Georg, 1990). The last move is carried
on, the coordinate that it changed most is held, and the others settle again. Strides double, so a
few dozen either pass the maximum or show that the value levels off as parameters grow for ever.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import each, put_rows, repeat_while, select
from mlejax._core.evaluator import Evaluator
from mlejax._core.linalg import add_diagonal
from mlejax._core.point import Point
from mlejax._solve import criteria
from mlejax._solve.loop import Limits, Loop
from mlejax._solve.methods import AUTO
from mlejax._solve.search import climb
from mlejax._solve.solution import Solution
from mlejax._solve.survey import beyond


class _Walk(NamedTuple):
    found: Solution
    before: Array  # Where the last move began.
    errors: Array  # Each coordinate's standard error, given the others.
    stride: Array  # The next move, as a multiple of the last. After a failure it turns back.
    rise: Array
    outwards: Array  # The last moves that each went much further out, for less.
    tries: Array
    going: Array


def follow_valley(
    objective: Evaluator, before: Point, found: Solution, held: Array, limits: Limits
) -> tuple[Solution, Array]:
    """`found`, further along its way from `before`; and where it heads, if that is to infinity."""
    bounded = objective.ends.any(axis=1)

    def orders(start: Array, end: Array, errors: Array) -> Array:
        """The logarithm of each parameter's growth in size."""
        sizes = xp.log((xp.abs(end) + errors) / (xp.abs(start) + errors))
        inwards = xp.where(end < start, objective.ends[:, 0], objective.ends[:, 1])
        return xp.where(bounded, xp.where(inwards, -1, 1) * xp.abs(end - start), sizes)

    def move(walk: _Walk) -> _Walk:
        old, here = walk.found, walk.found.position
        growth = xp.where(held, 0, orders(walk.before, here, walk.errors))
        most = criteria.MOST_GROWTH / xp.max(xp.maximum(growth, xp.minimum(-growth, 1)))
        stride = xp.clip(walk.stride, -most, most)
        start = _predicted(objective, walk.before, here, stride, walk.errors)
        lead = np.arange(objective.size) == xp.argmax(xp.abs(growth))
        point, gain = _corrected(objective, xp.where(held, here, start), held | lead, limits)

        rise = point.value - old.value
        rose = point.finite & (rise > point.noise)
        further = xp.max(orders(here, point.position, walk.errors)) > criteria.CLEAR_GROWTH
        outwards = xp.where(further & (rise < walk.rise), walk.outwards + 1, 0)
        path = old.path
        if path is not None:
            path = put_rows(path, old.n_steps + 1, xp.append(point.position, point.value)[None])
        new = old._replace(
            position=point.position, value=point.value, n_steps=old.n_steps + 1, path=path
        )
        errors = xp.nan_to_num(1 / xp.sqrt(xp.abs(point._curvature.diagonal())), posinf=0)
        spent = (outwards >= criteria.OUTWARD_MOVES) & (rise < beyond(criteria.FAINT, point.noise))
        going = ~spent & (new.n_steps < limits.max_steps)
        longer = xp.where(gain < rise, 2, 1) * xp.ones((), objective.dtype)
        onward = _Walk(new, here, errors, longer, rise, outwards, walk.tries + 1, going)
        going = (xp.abs(stride) > criteria.LEAST_STRIDE) & ~_has_levelled(walk)
        return select(
            rose, onward, walk._replace(stride=-stride / 2, tries=walk.tries + 1, going=going)
        )

    errors = xp.nan_to_num(1 / xp.sqrt(xp.abs(before._curvature.diagonal())), posinf=0)
    one, zero = xp.ones((), objective.dtype), xp.zeros((), xp.int32)
    going = found.n_steps < limits.max_steps
    first = _Walk(found, before.position, errors, one, one * xp.inf, zero, zero, going)
    end = repeat_while(lambda walk: walk.going & (walk.tries < criteria.MOST_MOVES), move, first)
    growth = orders(end.before, end.found.position, end.errors)
    running = _has_levelled(end) & (xp.abs(growth) > criteria.IN_ASYMPTOTE * xp.max(growth))
    return end.found, xp.where(running, xp.sign(end.found.position - end.before), 0).astype(xp.int8)


def _has_levelled(walk: _Walk) -> Array:
    return (walk.outwards >= criteria.OUTWARD_MOVES) & (walk.rise < criteria.DISTINCT)


def _predicted(
    objective: Evaluator, before: Array, here: Array, stride: Array, errors: Array
) -> Array:
    """The best of three ways to go on: straight in u, in `theta`, and in the logarithms."""
    straight, theta = here + stride * (here - before), objective.theta(here)
    by_theta = objective.unconstrain(theta + stride * (theta - objective.theta(before)))
    has_log = ~objective.ends.any(axis=1) & (here * before > 0) & (xp.abs(here) > errors)
    guesses = xp.stack(
        [straight, by_theta, xp.where(has_log, here * (here / before) ** stride, straight)]
    )
    values, _ = each(objective.value, guesses)
    return xp.take(guesses, xp.argmax(xp.where(xp.isfinite(values), values, -xp.inf)), axis=0)


def _corrected(
    objective: Evaluator, start: Array, held: Array, limits: Limits
) -> tuple[Point, Array]:
    """A few of Newton's steps in the coordinates that are not `held`, and the gain that is left."""

    def evaluate(position: Array) -> Point:
        point = objective.in_basis(position, None, position)
        own = xp.abs(point._curvature.diagonal())
        apart = xp.where(held[:, None] | held[None, :], 0, point.information)  # type: ignore[arg-type]
        return point._replace(
            gradient=xp.where(held, 0, point.gradient),
            information=add_diagonal(apart, xp.where(held, xp.where(own > 0, own, 1), 0)),
        )

    loop = Loop(AUTO, objective, limits._replace(max_steps=criteria.CORRECTOR_STEPS))
    state = climb(loop, evaluate, start)
    return state.point, state.gain
