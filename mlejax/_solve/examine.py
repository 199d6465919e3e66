"""Decide the status of a point that the search could not certify.

Each round holds the coordinates that have reached a bound, and lets Newton's method settle the
others in a frame where the information is well conditioned. If that gives no certificate, the
value is followed both ways along the weakest direction: a road is level on one side, a ridge on
both. Whenever a round finds higher ground, a safeguarded method goes there and starts another.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._likelihood.objective import Magnified, Objective
from mlejax._likelihood.point import Point
from mlejax._numerics.lanes import repeat_while, select, when
from mlejax._numerics.linalg import add_diagonal, diagonal, matmul
from mlejax._solve import certificate, survey
from mlejax._solve.finding import LEVEL, Finding
from mlejax._solve.limit import Limit, find_limit
from mlejax._solve.loop import Limits, Loop
from mlejax._solve.methods import AUTO
from mlejax._solve.search import climb, conclude
from mlejax._solve.status import UNDECIDED, Status

_MAX_ROUNDS = 100
# A frame ages as the search moves, so each round takes only so many steps.
_STEPS_PER_ROUND = 100
# At this blur some standard error is down to a hundred times its parameter's rounding.
_BLURRED = 0.01


@dataclasses.dataclass
class _Whitened:
    """The terrain in a frame's coordinates, none of which has a bound."""

    size: int
    dtype: Any
    ends: np.ndarray


class _Signs(NamedTuple):
    """What one round saw before it moved."""

    point: Point
    extent: Array
    noise: Array
    roughness: Array  # 0 unless the density has lost digits since the start.
    ripple: Array
    exploded: Array
    pinned: Array
    held: Array


def examine(objective: Objective, found: Finding, limits: Limits, may_move: bool) -> Finding:
    """An `examinable` finding with its status decided, if that is UNDECIDED."""
    if objective.problem.weights is None:
        return _in_rounds(objective, found, limits, may_move)
    # The thresholds are in units of log-likelihood, and so suppose that rows weigh 1 or more.
    heavier = Magnified(objective)
    found = _in_rounds(heavier, _times(found, heavier.factor), limits, may_move)
    return _times(found, 1 / heavier.factor)


def examinable(objective: Objective, found: Finding) -> Finding:
    """`found`, with all the fields that an examination fills."""
    factor = jnp.zeros((objective.size,) * 2, objective.dtype)
    factor = factor if found.factor is None else found.factor
    return found._replace(factor=factor, limit=Limit.none(objective).factor)


def _times(found: Finding, factor: Array) -> Finding:
    """The same finding for `factor` times the objective."""
    assert found.factor is not None and found.limit is not None
    path = None if found.path is None else found.path.at[:, -1].multiply(factor)
    root = jnp.sqrt(factor)
    return found._replace(
        value=found.value * factor, factor=found.factor / root, path=path, limit=found.limit / root
    )


def _in_rounds(objective: Objective, found: Finding, limits: Limits, may_move: bool) -> Finding:
    origin = objective.start()

    def one_round(carry: tuple[Finding, Array, Finding]) -> tuple[Finding, Array, Finding]:
        found, rounds, ridge = carry
        signs = _read_signs(objective, found.position, origin)
        frame = survey.find_frame(objective, signs.point, signs.held)
        left = limits.max_steps - found.n_steps
        moving = may_move & ~signs.exploded & (rounds < _MAX_ROUNDS) & (left > 0)
        # Among ripples, or at the end of floating point, there is nothing to certify or to climb.
        hopeful = ~signs.exploded & ~signs.ripple
        steps = jnp.where(moving & hopeful, jnp.minimum(left, _STEPS_PER_ROUND), 0)
        budget = limits._replace(max_steps=steps)
        settled = when(
            hopeful,
            lambda: _settle(objective, found, frame, budget, signs, may_move),
            found._replace(value=signs.point.value),
        )

        certified = settled.status == Status.CONVERGED
        # Where the density has lost its digits, a higher value without a certificate is noise.
        material = jnp.maximum(1e-6, 30 * signs.noise)
        rose = (settled.value > signs.point.value + material) & (certified | (signs.roughness == 0))
        regular = certified & ~jnp.any(frame.ridges > 0)
        bounded = jnp.any(signs.pinned != 0)
        status = jnp.where(bounded, Status.BOUNDARY, Status.CONVERGED).astype(jnp.int32)
        # After a real move the signs are stale: a held coordinate may want to leave its bound.
        went_far = jnp.abs(settled.position - found.position) > signs.extent / 20
        done = regular & ~(moving & ((rose & bounded) | jnp.any(went_far)))
        settled = settled._replace(
            value=settled.value + jnp.where(done, _gain_to_bounds(signs), 0),
            status=jnp.where(done, status, UNDECIDED),
            involved=signs.pinned,
        )

        irregular, detour = _classify(
            objective, found, signs, frame, origin, moving, left <= 0, may_move
        )
        back = survey.retreat(objective, found.position, origin, signs.roughness)
        may_rise = may_move & (left > 0) & (signs.roughness == 0)
        back += jnp.where(may_rise & ~signs.held, survey.off_plateau(objective, signs.point), 0)
        retreats = (rounds == 0) & jnp.any(back != 0) & ~(regular & ~bounded)
        again = found._replace(position=found.position + back)
        found = select(retreats, again, select(regular | rose, settled, irregular))

        # Try another part of a ridge once, and come back unless that leads higher.
        slides = (found.status == Status.SINGULAR) & (ridge.status == UNDECIDED)
        slides &= moving & jnp.any(detour != 0)
        aside = found._replace(position=found.position + detour, status=ridge.status)
        return select(slides, aside, found), rounds + 1, select(slides, found, ridge)

    found = found._replace(status=found.status.astype(jnp.int32))
    first = found, jnp.int32(0), found
    end, _, ridge = repeat_while(lambda c: c[0].status == UNDECIDED, one_round, first)
    higher = end.value > ridge.value + 1e-4 + 1e3 * jnp.finfo(objective.dtype).eps * abs(end.value)
    return select((ridge.status == Status.SINGULAR) & ~higher, ridge, end)


def _read_signs(objective: Objective, position: Array, origin: Array) -> _Signs:
    bounded = objective.ends.any(axis=1)
    point = objective.evaluator("dense")(position)
    assert point.information is not None
    extent = jnp.maximum(jnp.maximum(jnp.abs(position), jnp.abs(position - origin)), bounded)
    extent = jnp.where(extent > 0, extent, 1)
    rounding = survey.measure_rounding(objective, point, origin, extent)
    roughness = jnp.where(rounding.grown, rounding.error, 0)
    pinned = survey.heading_to_bounds(objective, point, origin, roughness)
    held = pinned != 0
    # Beside a weight of 0, the parameters of its component no longer act.
    effect = extent * (jnp.abs(point.gradient) + extent * jnp.abs(diagonal(point.information)))
    faint = jnp.any(held) & ~held & (effect < jnp.maximum(1e-8, point.noise))
    held |= faint & survey.has_no_effect(objective, point, origin, faint)
    exploded = certificate.has_exploded(
        point._replace(position=jnp.where(held, origin, position)), origin, bounded
    )
    return _Signs(
        point,
        extent,
        point.noise + rounding.error,
        roughness,
        rounding.ripple & ~jnp.any(pinned),
        exploded,
        pinned,
        held,
    )


def _gain_to_bounds(signs: _Signs) -> Array:
    """What is left to gain on the way to the bounds: slope²/curvature, for an exponential."""
    slope = jnp.maximum(signs.pinned * signs.point.gradient, 0)
    return jnp.sum(slope * jnp.nan_to_num(jnp.clip(slope / signs.point._diagonal, 0, 2)))


def _settle(
    objective: Objective,
    found: Finding,
    frame: survey.Frame,
    limits: Limits,
    signs: _Signs,
    polish: bool,
) -> Finding:
    """Newton's method along the frame's columns, from `found`."""
    origin, unused = found.position, jnp.all(frame.columns == 0, axis=0)
    # Terms that cancelled from the start on, as for counts in the millions, count at their size.
    cancels = (signs.roughness == 0) & (signs.noise > 30 * signs.point.noise)
    roughness = jnp.where(cancels, signs.noise, signs.roughness)
    magnitude = jnp.where(cancels, signs.noise / jnp.finfo(objective.dtype).eps, 0)

    def evaluate(offset: Array) -> Point:
        point = objective.in_frame(origin, frame.columns, offset)
        assert point.information is not None
        # An offset that moves nothing gets a parabola, which keeps it at 0.
        return point._replace(
            gradient=jnp.where(unused, -offset, point.gradient),
            information=add_diagonal(point.information, unused.astype(objective.dtype)),
            magnitude=jnp.maximum(point.magnitude, magnitude),
            blur=frame.blur,
        )

    terrain: Any = _Whitened(objective.size, objective.dtype, np.zeros((objective.size, 2), bool))
    length = None if found.path is None else _STEPS_PER_ROUND + 1
    loop = Loop(AUTO, terrain, limits, roughness=roughness)
    state = climb(loop, evaluate, jnp.zeros_like(origin), length)
    inner = conclude(state, polish)
    assert inner.factor is not None
    path = found.path
    if path is not None and inner.path is not None:
        iterates = inner.path.at[:, :-1].set(origin[None, :] + inner.path[:, :-1] @ frame.columns.T)
        at = found.n_steps + jnp.arange(1, len(iterates))
        path = path.at[at].set(iterates[1:], mode="drop")
    return inner._replace(
        position=origin + matmul(frame.columns, inner.position),
        n_steps=found.n_steps + inner.n_steps,
        factor=matmul(frame.columns, inner.factor),
        path=path,
        limit=found.limit,
    )


def _classify(
    objective: Objective,
    found: Finding,
    signs: _Signs,
    frame: survey.Frame,
    origin: Array,
    moving: Array,
    out_of_steps: Array,
    polish: bool,
) -> tuple[Finding, Array]:
    """The status of a point that is no regular maximum; UNDECIDED after a move to a higher one.

    With it comes the ladder's detour.
    """
    point, bounded = signs.point, jnp.any(signs.pinned != 0)
    constrained = objective.ends.any(axis=1)
    weakness = survey.find_weakness(point, signs.extent, signs.held, signs.noise, constrained)
    lost_digits = (signs.roughness > 0) & ~bounded
    # A scale has lost half of its digits to the start's, and the rounding of the rest now shows.
    travel = jnp.where(constrained & ~signs.held, jnp.abs(point.position - origin), 0)
    collapsed = (point.blur > _BLURRED) & (
        jnp.max(travel) > -np.log(jnp.finfo(travel.dtype).eps) / 2
    )
    runaway = signs.exploded | collapsed | (lost_digits & ~jnp.any(frame.ridges > 0))
    ladder = when(
        ~runaway,
        lambda: survey.walk_ladder(objective, point, weakness, origin, signs.extent, signs.noise),
        survey.Ladder.unwalked(point),
    )
    runaway |= lost_digits & jnp.any(ladder.falls)
    level = weakness.stationary & weakness.exists
    road = level & (ladder.falls[0] != ladder.falls[1])

    outwards = jnp.where(ladder.falls[1], -1, 1) * weakness.direction
    outwards = jnp.where(jnp.abs(outwards) > 0.1, jnp.sign(outwards), 0)
    ends = jnp.where(outwards < 0, objective.ends[:, 0], objective.ends[:, 1])
    to_bound = jnp.all(ends | (outwards == 0))
    along_ray = jnp.where(weakness.share > 0.1, jnp.sign(weakness.ray), 0)
    on_ridge = jnp.where(jnp.any(frame.ridges > 0), frame.ridges > 1e-3, weakness.share > 0.05)
    unsettled = jnp.where(out_of_steps, Status.MAX_STEPS, Status.STALLED)
    steepest = _largest(jnp.abs(point.gradient) * jnp.where(signs.held, 0, signs.extent))
    cases = [
        (runaway, Status.DIVERGED, _running_away(objective, signs, weakness, origin)),
        (ladder.rises & moving, UNDECIDED, 0),
        (ladder.rises & weakness.stationary, Status.NOT_MAXIMUM, outwards),
        (road & to_bound, Status.BOUNDARY, jnp.where(outwards != 0, outwards, signs.pinned)),
        (road, Status.DIVERGED, outwards),
        (level & ladder.straight_road, Status.DIVERGED, along_ray),
        (level & bounded, Status.BOUNDARY, signs.pinned),
        # A search that has used all its steps on faint curvature may still be creeping uphill.
        (level & (~out_of_steps | jnp.any(frame.ridges > 0)), Status.SINGULAR, on_ridge),
    ]
    status, involved = unsettled, steepest.astype(jnp.int8)
    for holds, own_status, own in reversed(cases):
        status = jnp.where(holds, own_status, status)
        involved = jnp.where(holds, jnp.asarray(own).astype(jnp.int8), involved)

    jumped = status == UNDECIDED
    path = found.path
    if path is not None:
        entry = jnp.append(ladder.best, ladder.best_value)
        path = path.at[found.n_steps + 1].set(jnp.where(jumped, entry, jnp.nan), mode="drop")
    levelled = (status == Status.DIVERGED) | (status == Status.SINGULAR)
    levelled &= weakness.stationary & (signs.noise < _BLURRED)
    limit = when(
        levelled, lambda: find_limit(objective, point, signs.extent), Limit.none(objective)
    )
    step = limit.step * polish
    finding = Finding(
        position=jnp.where(jumped, ladder.best, point.position + step),
        value=jnp.where(
            jumped, ladder.best_value, point.value + jnp.sum(point.gradient * step) / 2
        ),
        status=status.astype(jnp.int32),
        n_steps=found.n_steps + jumped,
        factor=jnp.full_like(frame.columns, jnp.nan),
        involved=jnp.where(levelled, LEVEL * involved, involved),
        path=path,
        limit=limit.factor,
    )
    return finding, ladder.detour


def _largest(scores: Array) -> Array:
    return (scores >= 0.6 * jnp.max(scores)) & (scores > 0)


def _running_away(
    objective: Objective, signs: _Signs, weakness: survey.Weakness, origin: Array
) -> Array:
    """The coordinates whose parameters have changed by the most orders of magnitude."""
    position = signs.point.position
    size = jnp.where(origin == 0, 1, jnp.abs(origin))
    orders = jnp.abs(jnp.log(jnp.where(position == 0, 1, jnp.abs(position)) / size))
    orders = jnp.where(objective.ends.any(axis=1), jnp.abs(position - origin), orders)
    # A location that homes in on 0 changes by many orders too, so constrained scales come first,
    # and then what has grown.
    for first in objective.ends.any(axis=1), jnp.abs(position) > size:
        far = first & (orders > 10)
        orders = jnp.where(jnp.any(far) & ~far & ~objective.ends.any(axis=1), 0, orders)
    weak = weakness.share > 0.3
    named = jnp.where(~signs.exploded & jnp.any(weak), weak, _largest(orders))
    # If nothing has gone far, a threshold has run into a row, and its rounding makes the blur.
    blocked = (signs.point.blur > _BLURRED) & (jnp.max(orders) < 10)
    blurred = _largest(jnp.abs(position) * jnp.sqrt(jnp.abs(signs.point._diagonal)))
    return jnp.where(
        blocked, blurred * jnp.sign(signs.point.gradient), named * jnp.sign(position - origin)
    )
