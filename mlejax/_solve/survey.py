"""Measurements around a point that has no certificate."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import each, scan
from mlejax._core.evaluator import Evaluator
from mlejax._core.linalg import diagonal, matmul, scale_both
from mlejax._core.point import Point
from mlejax._solve import criteria

# Multiples of a direction as long as the coordinates themselves.
_MULTIPLES = 2.0 ** np.concatenate([np.arange(-31, -7, 3), np.arange(-7, 4)])
# Three back towards the origin, and two outwards.
_RAY_MULTIPLES = np.array([-1 + 2.0**-20, -63 / 64, -3 / 4, 1, 8])


def beyond(least: float, noise: Array) -> Array:
    """A change of the value that is at least `least`, and is no `noise`."""
    return xp.maximum(least, criteria.NOISE_MARGIN * noise)


def _measured_noise(
    objective: Evaluator, position: Array, spacing: Array, stride: Array
) -> tuple[Array, Array]:
    """The rounding error of the value, measured and as its magnitude would suggest.

    Third differences over tiny steps cancel the smooth part, and a kink shows in only three.
    The idea is that of Moré and Wild (2011), *Estimating computational noise*.
    """
    eps = xp.finfo(objective.dtype).eps
    pattern = (1 + np.arange(objective.size) * 0.618 % 1).astype(objective.dtype)
    step = xp.maximum(spacing, 4 * eps * (xp.abs(position) + objective.ends.any(axis=1))) * pattern
    multiples = xp.arange(1, 13, dtype=objective.dtype) * stride
    values, magnitudes = each(objective.value, position[None, :] + xp.outer(multiples, step))
    for _ in range(3):
        values = values[1:] - values[:-1]
    differences = xp.sort(xp.nan_to_num(xp.abs(values), posinf=0))
    return differences[-4] / 4, eps * xp.maximum(magnitudes[0], 1)


class Rounding(NamedTuple):
    """The value's measured rounding `error`, and what it says.

    It has `grown` if terms now cancel as they did not at the start, as when a parameter runs away.
    Any maximum here is `noise_dominated`, if the very coordinates that cause it have a curvature
    that hardly stands out from it.
    """

    error: Array
    grown: Array
    noise_dominated: Array


def measure_rounding(objective: Evaluator, point: Point, origin: Array, extent: Array) -> Rounding:
    effect, eps = xp.abs(point._curvature.diagonal()) * extent**2, xp.finfo(objective.dtype).eps
    reach = xp.nan_to_num(criteria.NOISE_REACH / xp.sqrt(effect))
    spacing = extent * xp.minimum(reach, eps**criteria.NOISE_SPACING_POWER)

    def measure(error: Array, turn: Array) -> tuple[Array, Array]:
        # Here, twice: coarse rounding can stay the same along one run of equal steps, but hardly
        # along two. Then with the faint coordinates back at their start, and with all of them back.
        back = (turn == 3) | ((turn == 2) & (effect < criteria.NOISE_CURVATURE * error))
        place, stride = xp.where(back, origin, point.position), xp.where(turn == 0, -0.618, 1)
        measured, expected = _measured_noise(objective, place, spacing, stride)
        measured = xp.where(turn == 1, xp.maximum(measured, error), measured)
        return xp.where(turn < 2, measured, error), measured / (expected + point.blur)

    error, excess = scan(measure, xp.zeros((), objective.dtype), xp.arange(4))
    excess = excess[1:]
    falls = (excess[0] > criteria.NOISE_EXCESS) & (excess[0] > criteria.NOISE_MARGIN * excess[1:])
    return Rounding(error, xp.any(falls), falls[0])


def heading_to_bounds(
    objective: Evaluator, point: Point, origin: Array, measured_noise: Array
) -> Array:
    """For each coordinate: ±1 if the value has levelled off on its way to that bound, else 0.

    Close to a bound the value is c − a·exp(∓ku), so slope and curvature are both tiny, and
    Newton's step 1/k leads outwards.
    """
    assert point.information is not None
    u, slope, curvature = point.position, point.gradient, xp.abs(diagonal(point.information))
    level = xp.abs(slope) + curvature < beyond(criteria.NEAR_BOUND, point.noise)
    # Where the slope is noise or has underflowed, the way the search came stands in for it.
    drowned = xp.abs(slope) + curvature < criteria.DROWNED_SLOPE * measured_noise
    drowned &= xp.abs(u - origin) > criteria.DROWNED_TRAVEL
    blind = drowned | (objective.ends.all(axis=1) & (xp.abs(u) > criteria.SATURATED_LOGIT))
    side = xp.where(blind, xp.sign(u - xp.where(drowned, origin, 0)), xp.sign(slope))
    outwards = blind | (xp.abs(slope) > criteria.LEAST_OUTWARD_STEP * curvature)
    finite = xp.where(side < 0, objective.ends[:, 0], objective.ends[:, 1])
    far = (side * (u - origin) > criteria.TOWARDS_BOUND) | (side * u > criteria.BESIDE_BOUND)
    return xp.where(level & outwards & finite & far, side, 0).astype(xp.int8)


def retreat(objective: Evaluator, position: Array, origin: Array, measured_noise: Array) -> Array:
    """The step back from a bound at which the density has lost its digits; 0 if there is none.

    Terms such as lgamma(1/θ) cancel with an error that grows as the distance to the bound shrinks.
    """
    travel = position - origin
    to_bound = xp.where(travel < 0, objective.ends[:, 0], objective.ends[:, 1])
    distance = xp.where(to_bound, xp.abs(travel), 0)
    chosen = (distance == xp.max(distance)) & (distance > criteria.RETREAT_TRAVEL)
    length = xp.minimum(
        xp.log(measured_noise / criteria.MATERIAL), distance - criteria.RETREAT_KEEPS
    )
    return xp.where(
        chosen & (measured_noise > criteria.RETREAT_NOISE), -xp.sign(travel) * length, 0
    )


def off_plateau(objective: Evaluator, point: Point) -> Array:
    """The step away from a bound that the value falls towards; 0 if there is none.

    There it is c + a·exp(±ku) with a > 0, which looks level however far it later rises.
    """
    slope = point.gradient
    rate = -point._curvature.diagonal() / xp.abs(slope)
    behind = xp.where(slope > 0, objective.ends[:, 0], objective.ends[:, 1])
    slowest, fastest = criteria.PLATEAU_RATES
    chosen = behind & (xp.abs(slope) < criteria.MATERIAL) & (rate > slowest) & (rate < fastest)
    length = xp.log(criteria.VISIBLE_SLOPE / xp.abs(slope)) / rate
    return xp.where(chosen, xp.sign(slope) * length, 0)


def has_no_effect(objective: Evaluator, point: Point, origin: Array, faint: Array) -> Array:
    """Whether the value stays up as the `faint` coordinates return to their start, and to 0.

    A coordinate that has run away is faint too, but the value falls as it returns.
    """
    back = xp.stack([xp.where(faint, place, point.position) for place in (origin, 0)])
    values, _ = each(objective.value, xp.concatenate([back, point.position[None, :]]))
    return ~xp.any(values[:-1] < values[-1] - beyond(criteria.DISTINCT, point.noise))


class Basis(NamedTuple):
    """Directions, in columns, along which the information is close to ±1.

    A column is zero if it is held, or if its curvature is lost in rounding even so; `ridges` is
    each coordinate's share in those lost. `blur` is the gradient's rounding error.
    """

    columns: Array
    ridges: Array
    blur: Array


def find_basis(objective: Evaluator, point: Point, held: Array) -> Basis:
    """Whiten the information twice, differentiating along the first basis for the second."""
    assert point.information is not None
    eps = xp.finfo(objective.dtype).eps
    scale = xp.sqrt(xp.abs(diagonal(point.information)))
    flat = (scale == 0) & (point.gradient == 0) & ~held
    flat &= xp.all(point.information == 0, axis=1)
    scale = xp.where(scale > 0, scale, xp.where(flat, 1, xp.abs(point.gradient)))
    scale = xp.where(scale > 0, scale, 1)

    def whitened(columns: Array, information: Array) -> Array:
        # Columns that are held get distinct eigenvalues of their own, and so mix with nothing.
        unused = xp.all(columns == 0, axis=0)
        apart = xp.diag(xp.where(unused, -3 - xp.arange(objective.size), 0))
        values, vectors = xp.linalg.eigh(information + apart)
        dropped = xp.sum(xp.where(unused[:, None], vectors**2, 0), axis=0) > 0.5
        stretch = xp.where(
            dropped, 0, xp.maximum(xp.abs(values), eps**criteria.STRETCH_POWER) ** -0.5
        )
        return matmul(columns, vectors) * stretch[None, :]

    first = xp.where(held | flat, 0, 1 / scale)
    columns = whitened(xp.diag(first), scale_both(point.information, first))
    information = objective.in_basis(point.position, columns, xp.zeros_like(scale)).information
    assert information is not None
    columns = whitened(columns, xp.nan_to_num(information, posinf=0, neginf=0))

    amplified = xp.linalg.norm(scale[:, None] * columns, axis=0)
    lost = amplified > eps**criteria.RIDGE_POWER
    ridges = xp.where(lost[None, :], scale[:, None] * columns / amplified[None, :], 0)
    ridges = xp.maximum(xp.linalg.norm(ridges, axis=1), flat)
    blur = point.blur + eps * xp.max(xp.where(lost, 0, amplified))
    return Basis(xp.where(lost[None, :], 0, columns), ridges, blur)


class Weakness(NamedTuple):
    """The directions in which moving the coordinates by their own size changes the value least.

    `direction` is one of them, or one of negative curvature, in units of the extent; `share` says
    how far each coordinate takes part in any. `ray` is the one that comes closest to doubling the
    parameters themselves, which for a constrained one adds about 1 to its coordinate. `inwards`
    is the step along them that comes closest to 0.
    """

    direction: Array
    ray: Array
    inwards: Array
    share: Array
    exists: Array
    stationary: Array


def find_weakness(point: Point, extent: Array, held: Array, noise: Array, bounded: Any) -> Weakness:
    assert point.information is not None
    extent = xp.where(held, 0, extent)
    matrix = scale_both(point.information, extent)
    top = xp.max(xp.abs(matrix))
    values, vectors = xp.linalg.eigh(matrix + xp.diag(xp.where(held, 2 * top + 1000, 0)))
    sizes = xp.abs(values)
    rounding = criteria.EIGEN_ULPS * xp.finfo(extent.dtype).eps * top
    level = xp.clip(criteria.WEAK_RANGE * xp.min(sizes), criteria.MATERIAL, 1) + rounding
    weak = sizes <= level
    basis = xp.where(weak[None, :], vectors, 0)
    # An asymptote leads away from the origin, so the position's weak part points along all of them.
    doubling = xp.where(bounded, xp.sign(point.position), point.position)
    outwards, ray = (
        matmul(basis, matmul(way / xp.where(held, xp.inf, extent), basis))
        for way in (point.position, doubling)
    )
    ray /= xp.max(xp.abs(ray) * xp.where(bounded, extent, 1))
    weakest = xp.take(vectors.T, xp.argmin(sizes), axis=0)
    direction = xp.where(xp.max(xp.abs(outwards)) > criteria.IN_ASYMPTOTE, outwards, weakest)
    direction = xp.where(values[0] < -level, vectors[:, 0], direction)
    slopes = matmul(extent * point.gradient, vectors)
    stationary = xp.sum(slopes**2 / xp.maximum(sizes, 1)) < beyond(criteria.STATIONARY, noise)
    direction /= xp.max(xp.abs(direction))
    share = xp.linalg.norm(basis, axis=1)
    return Weakness(direction, ray, -outwards, share, xp.any(weak), stationary)


class LineScan(NamedTuple):
    """What the value first does on each side along a direction, and the best place if it rises."""

    falls: Array  # Backwards, then forwards.
    rises: Array
    best: Array
    best_value: Array
    straight_asymptote: Array  # Whether a ray, kept straight on the user's scale, is an asymptote.
    detour: Array  # A step to another part of a ridge, from which higher ground may be in sight.

    @classmethod
    def blank(cls, point: Point) -> "LineScan":
        no = xp.asarray(False)
        return cls(xp.zeros(2, bool), no, point.position, point.value, no, 0 * point.position)


def scan_line(
    objective: Evaluator,
    point: Point,
    weakness: Weakness,
    origin: Array,
    extent: Array,
    noise: Array,
) -> LineScan:
    direction, ray = extent * weakness.direction, extent * weakness.ray
    lengths = np.outer([-1, 1], _MULTIPLES).astype(objective.dtype)
    positions = point.position[None, :] + lengths.reshape(-1, 1) * direction[None, :]
    # A transform bends an asymptote, as that of a separation with a positive slope. So three rays
    # are kept straight on the user's scale: the weak one; the same without its faint parts; and
    # the one that scales all the parameters.
    parts = xp.abs(weakness.ray)
    bold = xp.where(parts > criteria.RAY_PART * xp.max(parts), ray, 0)
    whole = xp.where(objective.ends.any(axis=1), 1, point.position)
    theta, planned = objective.theta(point.position), _RAY_MULTIPLES.astype(objective.dtype)
    slopes = matmul(xp.stack([ray, bold, whole]), objective.jacobian(point.position).T)
    # The first goes back as far as the start, if the search has come further than that.
    sizes = xp.where(origin == 0, 1, xp.abs(origin)) / xp.abs(point.position)
    came = xp.max(xp.where(weakness.share > criteria.IN_ASYMPTOTE, sizes, 0)) - 1
    multiples = xp.where(np.arange(len(planned)) == 0, xp.minimum(planned, came), planned)
    on_rays = theta[None, None, :] + multiples[None, :, None] * slopes[:, None, :]
    on_rays = each(objective.unconstrain, on_rays.reshape(-1, len(theta)))
    positions = xp.concatenate([positions, on_rays])
    # The point's own value comes last, by the same arithmetic as the others.
    last = xp.stack([point.position + extent * weakness.inwards, point.position])
    values, _ = each(objective.value, xp.concatenate([positions, last]))
    changes = values[:-2] - values[-1]
    change, rays = (
        changes[: lengths.size].reshape(lengths.shape),
        changes[lengths.size :].reshape(3, -1),
    )
    drop = -beyond(criteria.DISTINCT, noise)
    asymptotes = xp.any(rays[:, :-2] < drop, axis=1) & xp.all(xp.abs(rays[:, -2:]) < -drop, axis=1)
    # A value that is not finite is no evidence: far along an asymptote, many densities overflow.
    change = xp.where(xp.isfinite(change), change, 0)
    fallen = xp.cumsum(change < drop, axis=1) > 0
    gains = xp.where(fallen, 0, change).reshape(lengths.size)
    best, gain = xp.take(positions, xp.argmax(gains), axis=0), xp.max(gains)
    rises = gain > beyond(criteria.MATERIAL, noise)
    # A small coordinate with a regular maximum may pass for weak. Its own parabola is no fall.
    falls = xp.any(
        change < drop - xp.maximum(point._curvature.bend(direction), 0) * lengths**2, axis=1
    )
    # Where two terms have merged, a straight ridge may be a maximum at its ends and a saddle in its
    # middle. A bent one may be an inflection, with higher ground further along the search's way.
    forwards = xp.sum(weakness.direction * (point.position - origin) / extent) > 0
    near = xp.cumsum(xp.where(forwards, change[1], change[0]) < -criteria.DETOUR_FALL) == 0
    reach = xp.max(xp.where(near, xp.minimum(lengths[1], 1), 0))
    onwards = xp.where(forwards, reach, -reach) * direction
    detour = xp.where(values[-2] - values[-1] > drop, extent * weakness.inwards, onwards)
    return LineScan(falls, rises, best, point.value + gain, xp.any(asymptotes), detour)
