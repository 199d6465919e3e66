"""Decide the status of a point that the search could not certify.

Each round holds the coordinates that have reached a bound, and lets Newton's method settle the
others in a basis where the information is well conditioned. If that gives no certificate, the
value is followed both ways along the weakest direction: an asymptote is level on one side, a ridge
on both. Whenever a round finds higher ground, a safeguarded method goes there and starts another.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import put_rows, repeat_while, select, when, when_worthwhile
from mlejax._core.evaluator import Evaluator
from mlejax._core.linalg import add_diagonal, diagonal, matmul
from mlejax._core.point import Point
from mlejax._core.status import UNDECIDED, Status
from mlejax._solve import certificate, criteria, survey
from mlejax._solve.edges import find_face
from mlejax._solve.limit import Limit, find_limit
from mlejax._solve.loop import Limits, Loop
from mlejax._solve.magnified import Magnified
from mlejax._solve.methods import AUTO
from mlejax._solve.search import climb, conclude
from mlejax._solve.solution import LEVEL, Solution
from mlejax._solve.valley import follow_valley


@dataclasses.dataclass
class _Whitened:
    """The terrain in a basis's coordinates, none of which has a bound."""

    size: int
    dtype: Any
    ends: np.ndarray


class _Signs(NamedTuple):
    """What one round saw before it moved."""

    point: Point
    extent: Array
    noise: Array
    measured_noise: Array  # 0 unless the density has lost digits since the start.
    noise_dominated: Array
    exploded: Array
    pinned: Array
    held: Array


class _Round(NamedTuple):
    found: Solution
    number: Array
    ridge: Solution  # The end on a ridge, while another part of it is tried.
    bent: Array  # The heading of a valley that has been followed until it levelled off.


def examine(objective: Evaluator, found: Solution, limits: Limits, may_move: bool) -> Solution:
    """An `examinable` solution with its status decided, if that is UNDECIDED."""
    if (weight := objective.mean_weight()) is None:
        return _within_edges(objective, found, limits, may_move)
    # The thresholds are in units of log-likelihood, and so suppose that rows weigh 1 or more.
    heavier: Any = Magnified(objective, weight)
    found = _within_edges(heavier, _times(found, heavier.factor), limits, may_move)
    return _times(found, 1 / heavier.factor)


def _within_edges(
    objective: Evaluator, found: Solution, limits: Limits, may_move: bool
) -> Solution:
    if not (objective.has_edges and may_move):
        return _in_rounds(objective, found, limits, may_move)
    face: Any
    face, moved = find_face(objective, found, limits)
    solution = face.concluded(_in_rounds(face, moved, limits, may_move))
    return select(
        found.status == UNDECIDED, solution, found._replace(status=found.status.astype(xp.int32))
    )


def examinable(objective: Evaluator, found: Solution) -> Solution:
    """`found`, with all the fields that an examination fills."""
    factor = xp.zeros((objective.size,) * 2, objective.dtype)
    factor = factor if found.factor is None else found.factor
    return found._replace(factor=factor, limit=Limit.none(objective).factor)


def _times(found: Solution, factor: Array) -> Solution:
    """The same solution for `factor` times the objective."""
    assert found.factor is not None and found.limit is not None
    path, root = found.path, xp.sqrt(factor)
    if path is not None:
        path = xp.concatenate([path[:, :-1], factor * path[:, -1:]], axis=1)
    return found._replace(
        value=found.value * factor, factor=found.factor / root, path=path, limit=found.limit / root
    )


def _in_rounds(objective: Evaluator, found: Solution, limits: Limits, may_move: bool) -> Solution:
    origin = objective.start()

    def one_round(carry: _Round) -> _Round:
        found, rounds, ridge, bent = carry
        signs = _read_signs(objective, found.position, origin)
        basis = survey.find_basis(objective, signs.point, signs.held)
        left = limits.max_steps - found.n_steps
        moving = may_move & ~signs.exploded & (rounds < criteria.MOST_ROUNDS) & (left > 0)
        # In noise, or at the end of floating point, there is nothing to certify or to climb.
        hopeful = ~signs.exploded & ~signs.noise_dominated & ~xp.any(bent != 0)
        steps = xp.where(moving & hopeful, xp.minimum(left, criteria.STEPS_PER_ROUND), 0)
        budget = limits._replace(max_steps=steps)
        settled = when(
            hopeful,
            lambda: _settle(objective, found, basis, budget, signs, may_move),
            found._replace(value=signs.point.value),
        )

        variances = xp.sum(settled.factor**2, axis=1)  # type: ignore[operator]
        certified = settled.status == Status.CONVERGED
        certified &= ~certificate.is_drowned(variances, signs.point, objective.ends.any(axis=1))
        # Where the density has lost its digits, a higher value without a certificate is noise.
        material = survey.beyond(criteria.MATERIAL, signs.noise)
        rose = (settled.value > signs.point.value + material) & (
            certified | (signs.measured_noise == 0)
        )
        regular = certified & ~xp.any(basis.ridges > 0)
        bounded = xp.any(signs.pinned != 0)
        status = xp.where(bounded, Status.BOUNDARY, Status.CONVERGED).astype(xp.int32)
        # After a real move the signs are stale: a held coordinate may want to leave its bound.
        went_far = xp.abs(settled.position - found.position) > criteria.STALE_MOVE * signs.extent
        done = regular & ~(moving & ((rose & bounded) | xp.any(went_far)))
        settled = settled._replace(
            value=settled.value + xp.where(done, _gain_to_bounds(signs), 0),
            status=xp.where(done, status, UNDECIDED),
            involved=signs.pinned,
        )

        irregular, detour = when_worthwhile(
            ~(regular | rose),
            lambda: _classify(
                objective, found, signs, basis, origin, moving, left <= 0, may_move, bent
            ),
            (found, xp.zeros_like(origin)),
        )
        crept = settled.n_steps - found.n_steps >= criteria.CREEPING_STEPS
        if may_move:
            settled, bent = when(
                rose & crept & ~certified,
                lambda: follow_valley(objective, signs.point, settled, signs.held, limits),
                (settled, bent),
            )
        back = survey.retreat(objective, found.position, origin, signs.measured_noise)
        may_rise = may_move & (left > 0) & (signs.measured_noise == 0)
        back += xp.where(may_rise & ~signs.held, survey.off_plateau(objective, signs.point), 0)
        retreats = (rounds == 0) & xp.any(back != 0) & ~(regular & ~bounded)
        again = found._replace(position=found.position + back)
        found = select(retreats, again, select(regular | rose, settled, irregular))

        # Try another part of a ridge once, and come back unless that leads higher.
        slides = (found.status == Status.SINGULAR) & (ridge.status == UNDECIDED)
        slides &= moving & xp.any(detour != 0)
        aside = found._replace(position=found.position + detour, status=ridge.status)
        return _Round(select(slides, aside, found), rounds + 1, select(slides, found, ridge), bent)

    found = found._replace(status=found.status.astype(xp.int32))
    first = _Round(found, xp.int32(0), found, xp.zeros_like(found.involved))
    end, _, ridge, _ = repeat_while(lambda last: last.found.status == UNDECIDED, one_round, first)
    rounding = criteria.SUM_ULPS * xp.finfo(objective.dtype).eps * abs(end.value)
    higher = end.value > ridge.value + criteria.DISTINCT + rounding
    return select((ridge.status == Status.SINGULAR) & ~higher, ridge, end)


def extent_of(objective: Evaluator, position: Array, origin: Array) -> Array:
    """Each coordinate's own size, or its travel, or 1 for a logarithm."""
    bounded = objective.ends.any(axis=1)
    extent = xp.maximum(xp.maximum(xp.abs(position), xp.abs(position - origin)), bounded)
    return xp.where(extent > 0, extent, 1)


def _read_signs(objective: Evaluator, position: Array, origin: Array) -> _Signs:
    bounded = objective.ends.any(axis=1)
    point = objective.in_basis(position, None, position)
    assert point.information is not None
    extent = extent_of(objective, position, origin)
    rounding = survey.measure_rounding(objective, point, origin, extent)
    measured_noise = xp.where(rounding.grown, rounding.error, 0)
    pinned = survey.heading_to_bounds(objective, point, origin, measured_noise)
    held = pinned != 0
    # Beside a weight of 0, the parameters of its component no longer act.
    effect = extent * (xp.abs(point.gradient) + extent * xp.abs(diagonal(point.information)))
    faint = xp.any(held) & ~held & (effect < xp.maximum(criteria.FAINT, point.noise))
    held |= faint & survey.has_no_effect(objective, point, origin, faint)
    exploded = certificate.has_exploded(
        point._replace(position=xp.where(held, origin, position)), origin, bounded
    )
    return _Signs(
        point,
        extent,
        point.noise + rounding.error,
        measured_noise,
        rounding.noise_dominated & ~xp.any(pinned),
        exploded,
        pinned,
        held,
    )


def _gain_to_bounds(signs: _Signs) -> Array:
    """What is left to gain on the way to the bounds: slope²/curvature, for an exponential."""
    slope = xp.maximum(signs.pinned * signs.point.gradient, 0)
    return xp.sum(slope * xp.nan_to_num(xp.clip(slope / signs.point._curvature.diagonal(), 0, 2)))


def _polished(evaluate: Callable[[Array], Point], found: Solution, gain: Array) -> Solution:
    """A maximum after more Newton steps, each of which must promise less than `gain`.

    In a bent valley the final step leaves far more than the square of its length, and the
    curvature along the valley changes with the least distance from its floor.
    """

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        position, factor, left = carry
        model = certificate.quadratic(evaluate(position))
        closer = model.sound & (model.gain < gain)
        moved = position + model.step, model.whitener.T, left - 1
        return select(closer, moved, (position, factor, xp.zeros_like(left)))

    left = xp.where(found.status == Status.CONVERGED, criteria.POLISHING_STEPS, 0)
    start = found.position, found.factor, left
    position, factor, _ = repeat_while(lambda carry: carry[2] > 0, step, start)
    return found._replace(position=position, factor=factor)


def _settle(
    objective: Evaluator,
    found: Solution,
    basis: survey.Basis,
    limits: Limits,
    signs: _Signs,
    polish: bool,
) -> Solution:
    """Newton's method along the basis's columns, from `found`."""
    origin, unused = found.position, xp.all(basis.columns == 0, axis=0)
    # Terms that cancelled from the start on, as for counts in the millions, count at their size.
    cancels = (signs.measured_noise == 0) & (
        signs.noise > criteria.NOISE_MARGIN * signs.point.noise
    )
    measured_noise = xp.where(cancels, signs.noise, signs.measured_noise)
    magnitude = xp.where(cancels, signs.noise / xp.finfo(objective.dtype).eps, 0)

    def evaluate(offset: Array) -> Point:
        point = objective.in_basis(origin, basis.columns, offset)
        assert point.information is not None
        # An offset that moves nothing gets a parabola, which keeps it at 0.
        return point._replace(
            gradient=xp.where(unused, -offset, point.gradient),
            information=add_diagonal(point.information, unused.astype(objective.dtype)),
            magnitude=xp.maximum(point.magnitude, magnitude),
            blur=basis.blur,
        )

    terrain: Any = _Whitened(objective.size, objective.dtype, np.zeros((objective.size, 2), bool))
    length = None if found.path is None else criteria.STEPS_PER_ROUND + 1
    loop = Loop(AUTO, terrain, limits, measured_noise=measured_noise)
    state = climb(loop, evaluate, xp.zeros_like(origin), length)
    inner = conclude(state, polish)
    if polish:
        inner = _polished(evaluate, inner, state.gain)
    assert inner.factor is not None
    path = found.path
    if path is not None and inner.path is not None:
        positions = origin[None, :] + inner.path[1:, :-1] @ basis.columns.T
        iterates = xp.concatenate([positions, inner.path[1:, -1:]], axis=1)
        path = put_rows(path, found.n_steps + 1, iterates)
    return inner._replace(
        position=origin + matmul(basis.columns, inner.position),
        n_steps=found.n_steps + inner.n_steps,
        factor=matmul(basis.columns, inner.factor),
        path=path,
        limit=found.limit,
    )


def _classify(
    objective: Evaluator,
    found: Solution,
    signs: _Signs,
    basis: survey.Basis,
    origin: Array,
    moving: Array,
    out_of_steps: Array,
    polish: bool,
    bent: Array,
) -> tuple[Solution, Array]:
    """The status of a point that is no regular maximum; UNDECIDED after a move to a higher one.

    With it comes the line scan's detour.
    """
    point, bounded = signs.point, xp.any(signs.pinned != 0)
    constrained = objective.ends.any(axis=1)
    weakness = survey.find_weakness(point, signs.extent, signs.held, signs.noise, constrained)
    lost_digits = (signs.measured_noise > 0) & ~bounded
    collapsed = xp.any(constrained & ~signs.held & certificate.collapsed(point, origin))
    runaway = signs.exploded | collapsed | (lost_digits & ~xp.any(basis.ridges > 0))
    line = when(
        ~runaway,
        lambda: survey.scan_line(objective, point, weakness, origin, signs.extent, signs.noise),
        survey.LineScan.blank(point),
    )
    runaway |= lost_digits & xp.any(line.falls)
    level = weakness.stationary & weakness.exists
    asymptote = level & (line.falls[0] != line.falls[1])

    outwards = xp.where(line.falls[1], -1, 1) * weakness.direction
    outwards = xp.where(xp.abs(outwards) > criteria.IN_ASYMPTOTE, xp.sign(outwards), 0)
    ends = xp.where(outwards < 0, objective.ends[:, 0], objective.ends[:, 1])
    to_bound = xp.all(ends | (outwards == 0))
    along_ray = xp.where(weakness.share > criteria.IN_ASYMPTOTE, xp.sign(weakness.ray), 0)
    on_ridge = xp.where(
        xp.any(basis.ridges > 0),
        basis.ridges > criteria.IN_EXACT_RIDGE,
        weakness.share > criteria.IN_FAINT_RIDGE,
    )
    unsettled = xp.where(out_of_steps, Status.MAX_STEPS, Status.STALLED)
    steepest = _largest(xp.abs(point.gradient) * xp.where(signs.held, 0, signs.extent))
    cases = [
        (xp.any(bent != 0), Status.DIVERGED, bent),
        (runaway, Status.DIVERGED, _running_away(objective, signs, weakness, origin)),
        (line.rises & moving, UNDECIDED, 0),
        (line.rises & weakness.stationary, Status.NOT_MAXIMUM, outwards),
        (asymptote & to_bound, Status.BOUNDARY, xp.where(outwards != 0, outwards, signs.pinned)),
        (asymptote, Status.DIVERGED, outwards),
        (level & line.straight_asymptote, Status.DIVERGED, along_ray),
        (level & bounded, Status.BOUNDARY, signs.pinned),
        # A search that has used all its steps on faint curvature may still be creeping uphill.
        (level & (~out_of_steps | xp.any(basis.ridges > 0)), Status.SINGULAR, on_ridge),
    ]
    status, involved = unsettled, steepest.astype(xp.int8)
    for holds, own_status, own in reversed(cases):
        status = xp.where(holds, own_status, status)
        involved = xp.where(holds, xp.asarray(own).astype(xp.int8), involved)

    jumped = status == UNDECIDED
    path = found.path
    if path is not None:
        entry = xp.append(line.best, line.best_value)
        path = put_rows(path, found.n_steps + 1, xp.where(jumped, entry, xp.nan)[None])
    levelled = (status == Status.DIVERGED) | (status == Status.SINGULAR)
    levelled &= (weakness.stationary | xp.any(bent != 0)) & (signs.noise < criteria.BLURRED)
    limit = when(
        levelled,
        lambda: find_limit(objective, point, signs.extent, bent != 0),
        Limit.none(objective),
    )
    # An asymptote's direction is known only up to any ridge beside it.
    plain = xp.where(limit.alone, involved, 0)
    beside = (status == Status.DIVERGED) & xp.any(basis.ridges > 0) & xp.any(plain != 0)
    involved = xp.where(beside, plain, involved)
    step = limit.step * polish
    solution = Solution(
        position=xp.where(jumped, line.best, point.position + step),
        value=xp.where(jumped, line.best_value, point.value + xp.sum(point.gradient * step) / 2),
        status=status.astype(xp.int32),
        n_steps=found.n_steps + jumped,
        factor=xp.full_like(basis.columns, xp.nan),
        involved=xp.where(levelled, LEVEL * involved, involved),
        path=path,
        limit=limit.factor,
    )
    return solution, line.detour


def _largest(scores: Array) -> Array:
    return (scores >= criteria.OF_LARGEST * xp.max(scores)) & (scores > 0)


def _running_away(
    objective: Evaluator, signs: _Signs, weakness: survey.Weakness, origin: Array
) -> Array:
    """The coordinates whose parameters have changed by the most orders of magnitude."""
    position = signs.point.position
    size = xp.where(origin == 0, 1, xp.abs(origin))
    orders = xp.abs(xp.log(xp.where(position == 0, 1, xp.abs(position)) / size))
    orders = xp.where(objective.ends.any(axis=1), xp.abs(position - origin), orders)
    # A location that homes in on 0 changes by many orders too, so constrained scales come first,
    # and then what has grown.
    for first in objective.ends.any(axis=1), xp.abs(position) > size:
        far = first & (orders > criteria.MANY_ORDERS)
        orders = xp.where(xp.any(far) & ~far & ~objective.ends.any(axis=1), 0, orders)
    weak = weakness.share > criteria.IN_RUNAWAY
    named = xp.where(~signs.exploded & xp.any(weak), weak, _largest(orders))
    # If nothing has gone far, a threshold has run into a row, and its rounding makes the blur.
    blocked = (signs.point.blur > criteria.BLURRED) & (xp.max(orders) < criteria.MANY_ORDERS)
    blurred = _largest(xp.abs(position) * xp.sqrt(xp.abs(signs.point._curvature.diagonal())))
    return xp.where(
        blocked, blurred * xp.sign(signs.point.gradient), named * xp.sign(position - origin)
    )
