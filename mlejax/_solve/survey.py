"""Measurements around a point that has no certificate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._likelihood.objective import Objective
from mlejax._likelihood.point import Point
from mlejax._numerics.linalg import diagonal, matmul, scale_both

# Multiples of a direction as long as the coordinates themselves.
_RUNGS = 2.0 ** np.concatenate([np.arange(-31, -7, 3), np.arange(-7, 4)])
# Three back towards the origin, and two outwards.
_RAY_RUNGS = np.array([-1 + 2.0**-20, -63 / 64, -3 / 4, 1, 8])


def _values(objective: Objective, positions: Array) -> tuple[Array, Array]:
    return lax.map(lambda u: objective.value(u, differentiable=False), positions)


def _roughness(objective: Objective, position: Array, spacing: Array) -> tuple[Array, Array]:
    """The rounding error of the value, measured and as its magnitude would suggest.

    Third differences over tiny steps cancel the smooth part, and a kink shows in only three.
    The idea is that of Moré and Wild (2011), *Estimating computational noise*.
    """
    eps = jnp.finfo(objective.dtype).eps
    pattern = (1 + np.arange(objective.size) * 0.618 % 1).astype(objective.dtype)
    step = spacing * pattern
    multiples = jnp.arange(1, 17, dtype=objective.dtype)
    values, magnitudes = _values(objective, position[None, :] + multiples[:, None] * step[None, :])
    differences = jnp.nan_to_num(jnp.abs(jnp.diff(values, 3)), nan=0, posinf=0)
    return jnp.sort(differences)[-4] / 4, eps * jnp.maximum(magnitudes[0], 1)


class Rounding(NamedTuple):
    """The value's measured rounding `error`, and what it says.

    It has `grown` if terms now cancel as they did not at the start, as when a parameter runs away.
    Any maximum here is a `ripple` of it, if the very coordinates that cause it have a curvature
    that hardly stands out from it.
    """

    error: Array
    grown: Array
    ripple: Array


def measure_rounding(objective: Objective, point: Point, origin: Array, extent: Array) -> Rounding:
    effect, eps = jnp.abs(point._diagonal) * extent**2, jnp.finfo(objective.dtype).eps
    # Well within a standard error: on the steep flanks beyond it the rounding error is larger.
    spacing = extent * jnp.clip(jnp.nan_to_num(0.03 * lax.rsqrt(effect)), 4 * eps, eps ** (2 / 3))

    def measure(error: Array, turn: Array) -> tuple[Array, Array]:
        # Here; with the faint coordinates back at their start; and with all of them back.
        back = (turn == 2) | ((turn == 1) & (effect < 4e4 * error))
        measured, expected = _roughness(objective, jnp.where(back, origin, point.position), spacing)
        return jnp.where(turn == 0, measured, error), measured / (expected + point.blur)

    error, excess = lax.scan(measure, jnp.zeros((), objective.dtype), jnp.arange(3))
    falls = (excess[0] > 100) & (excess[0] > 30 * excess[1:])
    return Rounding(error, jnp.any(falls), falls[0])


def heading_to_bounds(objective: Objective, point: Point, origin: Array, roughness: Array) -> Array:
    """For each coordinate: ±1 if the value has levelled off on its way to that bound, else 0.

    Close to a bound the value is c − a·exp(∓ku), so slope and curvature are both tiny, and
    Newton's step 1/k leads outwards.
    """
    assert point.information is not None
    u, slope, curvature = point.position, point.gradient, jnp.abs(diagonal(point.information))
    level = jnp.abs(slope) + curvature < jnp.maximum(1e-2, 30 * point.noise)
    # Where the slope is noise or has underflowed, the way the search came stands in for it.
    drowned = (jnp.abs(slope) + curvature < 100 * roughness) & (jnp.abs(u - origin) > 6)
    blind = drowned | (objective.ends.all(axis=1) & (jnp.abs(u) > 30))
    side = jnp.where(blind, jnp.sign(u - jnp.where(drowned, origin, 0)), jnp.sign(slope))
    outwards = blind | (jnp.abs(slope) > 0.15 * curvature)
    finite = jnp.where(side < 0, objective.ends[:, 0], objective.ends[:, 1])
    far = (side * (u - origin) > 2) | (side * u > 8)
    return jnp.where(level & outwards & finite & far, side, 0).astype(jnp.int8)


def retreat(objective: Objective, position: Array, origin: Array, roughness: Array) -> Array:
    """The step back from a bound at which the density has lost its digits; 0 if there is none.

    Terms such as lgamma(1/θ) cancel with an error that grows as the distance to the bound shrinks.
    """
    travel = position - origin
    to_bound = jnp.where(travel < 0, objective.ends[:, 0], objective.ends[:, 1])
    distance = jnp.where(to_bound, jnp.abs(travel), 0)
    chosen = (distance == jnp.max(distance)) & (distance > 10) & (roughness > 1e-5)
    return jnp.where(
        chosen, -jnp.sign(travel) * jnp.minimum(jnp.log(roughness / 1e-6), distance - 7), 0
    )


def off_plateau(objective: Objective, point: Point) -> Array:
    """The step away from a bound that the value falls towards; 0 if there is none.

    There it is c + a·exp(±ku) with a > 0, which looks level however far it later rises.
    """
    slope = point.gradient
    rate = -point._diagonal / jnp.abs(slope)
    behind = jnp.where(slope > 0, objective.ends[:, 0], objective.ends[:, 1])
    chosen = behind & (jnp.abs(slope) < 1e-6) & (rate > 0.4) & (rate < 2.5)
    return jnp.where(chosen, jnp.sign(slope) * jnp.log(1e-3 / jnp.abs(slope)) / rate, 0)


def has_no_effect(objective: Objective, point: Point, origin: Array, faint: Array) -> Array:
    """Whether the value stays up as the `faint` coordinates return to their start, and to 0.

    A coordinate that has run away is faint too, but the value falls as it returns.
    """
    back = jnp.stack([jnp.where(faint, place, point.position) for place in (origin, 0)])
    values, _ = _values(objective, jnp.concatenate([back, point.position[None, :]]))
    return ~jnp.any(values[:-1] < values[-1] - jnp.maximum(1e-4, 30 * point.noise))


class Frame(NamedTuple):
    """Directions, in columns, along which the information is close to ±1.

    A column is zero if it is held, or if its curvature is lost in rounding even so; `ridges` is
    each coordinate's share in those lost. `blur` is the gradient's rounding error.
    """

    columns: Array
    ridges: Array
    blur: Array


def find_frame(objective: Objective, point: Point, held: Array) -> Frame:
    """Whiten the information twice, differentiating along the first frame for the second."""
    assert point.information is not None
    eps = jnp.finfo(objective.dtype).eps
    scale = jnp.sqrt(jnp.abs(diagonal(point.information)))
    flat = (scale == 0) & (point.gradient == 0) & ~held
    flat &= jnp.all(point.information == 0, axis=1)
    scale = jnp.where(scale > 0, scale, jnp.where(flat, 1, jnp.abs(point.gradient)))
    scale = jnp.where(scale > 0, scale, 1)

    def whitened(columns: Array, information: Array) -> Array:
        # Columns that are held get distinct eigenvalues of their own, and so mix with nothing.
        unused = jnp.all(columns == 0, axis=0)
        apart = jnp.diag(jnp.where(unused, -3 - jnp.arange(objective.size), 0))
        values, vectors = jnp.linalg.eigh(information + apart)
        dropped = jnp.sum(jnp.where(unused[:, None], vectors**2, 0), axis=0) > 0.5
        stretch = jnp.where(dropped, 0, jnp.maximum(jnp.abs(values), eps**0.8) ** -0.5)
        return matmul(columns, vectors) * stretch[None, :]

    first = jnp.where(held | flat, 0, 1 / scale)
    columns = whitened(jnp.diag(first), scale_both(point.information, first))
    information = objective.in_frame(point.position, columns, jnp.zeros_like(scale)).information
    assert information is not None
    columns = whitened(columns, jnp.nan_to_num(information, posinf=0, neginf=0))

    amplified = jnp.linalg.norm(scale[:, None] * columns, axis=0)
    lost = amplified > eps**-0.72
    ridges = jnp.where(lost[None, :], scale[:, None] * columns / amplified[None, :], 0)
    ridges = jnp.maximum(jnp.linalg.norm(ridges, axis=1), flat)
    blur = point.blur + eps * jnp.max(jnp.where(lost, 0, amplified))
    return Frame(jnp.where(lost[None, :], 0, columns), ridges, blur)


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
    extent = jnp.where(held, 0, extent)
    matrix = scale_both(point.information, extent)
    top = jnp.max(jnp.abs(matrix))
    values, vectors = jnp.linalg.eigh(matrix + jnp.diag(jnp.where(held, 2 * top + 1000, 0)))
    sizes = jnp.abs(values)
    rounding = 100 * jnp.finfo(extent.dtype).eps * top
    level = jnp.clip(100 * jnp.min(sizes), 1e-6, 1) + rounding
    weak = sizes <= level
    basis = jnp.where(weak[None, :], vectors, 0)
    # A road leads away from the origin, so the position's weak part points along all of them.
    doubling = jnp.where(bounded, jnp.sign(point.position), point.position)
    outwards, ray = (
        matmul(basis, matmul(way / jnp.where(held, jnp.inf, extent), basis))
        for way in (point.position, doubling)
    )
    ray /= jnp.max(jnp.abs(ray) * jnp.where(bounded, extent, 1))
    weakest = vectors[:, jnp.argmin(sizes)]
    direction = jnp.where(jnp.max(jnp.abs(outwards)) > 0.1, outwards, weakest)
    direction = jnp.where(values[0] < -level, vectors[:, 0], direction)
    slopes = matmul(extent * point.gradient, vectors)
    stationary = jnp.sum(slopes**2 / jnp.maximum(sizes, 1)) < jnp.maximum(1e-5, 30 * noise)
    direction /= jnp.max(jnp.abs(direction))
    share = jnp.linalg.norm(basis, axis=1)
    return Weakness(direction, ray, -outwards, share, jnp.any(weak), stationary)


class Ladder(NamedTuple):
    """What the value first does on each side along a direction, and the best rung if it rises."""

    falls: Array  # Backwards, then forwards.
    rises: Array
    best: Array
    best_value: Array
    straight_road: Array  # Whether a ray, kept straight on the user's scale, is a road.
    detour: Array  # A step to another part of a ridge, from which higher ground may be in sight.

    @classmethod
    def unwalked(cls, point: Point) -> "Ladder":
        no = jnp.asarray(False)
        return cls(jnp.zeros(2, bool), no, point.position, point.value, no, 0 * point.position)


def walk_ladder(
    objective: Objective,
    point: Point,
    weakness: Weakness,
    origin: Array,
    extent: Array,
    noise: Array,
) -> Ladder:
    direction, ray = extent * weakness.direction, extent * weakness.ray
    rungs = np.outer([-1, 1], _RUNGS).astype(objective.dtype)
    positions = point.position[None, :] + rungs.reshape(-1, 1) * direction[None, :]
    # A transform bends a road, such as that of a separation with a positive slope. So three rays
    # are kept straight on the user's scale: the weak one; the same without its faint parts, which
    # overshoot where a location closes in on a row; and the one that scales all the parameters.
    bold = jnp.where(jnp.abs(weakness.ray) > 1e-3 * jnp.max(jnp.abs(weakness.ray)), ray, 0)
    whole = jnp.where(objective.ends.any(axis=1), 1, point.position)
    theta, slope = jax.linearize(objective.theta, point.position)
    slopes, multiples = (
        jax.vmap(slope)(jnp.stack([ray, bold, whole])),
        _RAY_RUNGS.astype(theta.dtype),
    )
    on_rays = theta[None, None, :] + multiples[None, :, None] * slopes[:, None, :]
    on_rays = jax.vmap(objective.space.unconstrain)(on_rays.reshape(-1, len(theta)))
    positions = jnp.concatenate([positions, on_rays])
    # The point's own value comes last, by the same arithmetic as the others.
    last = jnp.stack([point.position + extent * weakness.inwards, point.position])
    values, _ = _values(objective, jnp.concatenate([positions, last]))
    changes = values[:-2] - values[-1]
    change, rays = changes[: rungs.size].reshape(rungs.shape), changes[rungs.size :].reshape(3, -1)
    drop = -jnp.maximum(1e-4, 30 * noise)
    roads = jnp.any(rays[:, :-2] < drop, axis=1) & jnp.all(jnp.abs(rays[:, -2:]) < -drop, axis=1)
    # A value that is not finite is no evidence: far along a road, many densities overflow.
    change = jnp.where(jnp.isfinite(change), change, 0)
    fallen = jnp.cumsum(change < drop, axis=1) > 0
    gains = jnp.where(fallen, 0, change)
    best = jnp.argmax(gains)
    gain = gains.ravel()[best]
    rises = gain > jnp.maximum(1e-6, 30 * noise)
    # A small coordinate with a regular maximum may pass for weak. Its own parabola is no fall.
    falls = jnp.any(change < drop - jnp.maximum(point._bend(direction), 0) * rungs**2, axis=1)
    # Where two terms have merged, a straight ridge may be a maximum at its ends and a saddle in its
    # middle. A bent one may be an inflection, with higher ground further along the search's way.
    forwards = jnp.sum(weakness.direction * (point.position - origin) / extent) > 0
    near = jnp.cumsum(jnp.where(forwards, change[1], change[0]) < -0.05) == 0
    reach = jnp.max(jnp.where(near, jnp.minimum(rungs[1], 1), 0))
    onwards = jnp.where(forwards, reach, -reach) * direction
    detour = jnp.where(values[-2] - values[-1] > drop, extent * weakness.inwards, onwards)
    return Ladder(falls, rises, positions[best], point.value + gain, jnp.any(roads), detour)
