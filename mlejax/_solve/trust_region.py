"""The trust-region step rule."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from mlejax._likelihood.point import Point
from mlejax._numerics.lanes import when
from mlejax._numerics.linalg import SMALL, all_finite, norm, scale_both
from mlejax._solve.certificate import lifted
from mlejax._solve.least_squares import region_by_root
from mlejax._solve.protocol import Step, Terrain
from mlejax._solve.subproblem import solve_subproblem

# A constrained coordinate is a logarithm or a logit: far out it is flat whatever the data say.
_REACH = 4.0
# Old curvature fades, since a poor start's can be wrong by many orders of magnitude.
_MEMORY = 0.8


def natural_scale(point: Point, curvature: Array, bounded: Array) -> Array:
    """For each coordinate, the inverse of a length that does not depend on its units.

    `curvature` is the diagonal of a curvature matrix.
    """
    # The gradient stands in where the curvature vanishes, as in the linear tail of a density.
    by_slope = jnp.abs(point.gradient) / jnp.sqrt(jnp.maximum(point.magnitude, 1))
    least = jnp.where(bounded, 1 / _REACH, by_slope)
    return jnp.maximum(jnp.sqrt(jnp.abs(curvature)), least)


def within_reach(step: Array, bounded: Array) -> Array:
    """`step`, shortened if it would carry a constrained coordinate too far at once."""
    return step / jnp.maximum(jnp.max(jnp.where(bounded, jnp.abs(step), 0)) / _REACH, 1)


def region_step(point: Point, scale: Array, radius: Array, accuracy: float, wanted: Array) -> Array:
    """The best step of the quadratic model with ‖scale · step‖ ≤ radius."""
    if point.root is not None:
        root = point.root / scale[None, :]
        return region_by_root(root, point.gradient / scale, radius, wanted) / scale
    assert point.information is not None
    # The lift keeps a ridge's rounding errors from passing for negative curvature.
    matrix = scale_both(lifted(point.information, 256), 1 / scale)
    return solve_subproblem(matrix, point.gradient / scale, radius, accuracy, wanted) / scale


class _Region(NamedTuple):
    radius: Array  # Negative until the first point is known.
    proven: Array  # Twice the length of the last step.
    scale: Array
    bounded: Array


@dataclasses.dataclass(frozen=True)
class TrustRegion(Step):
    """Maximise the quadratic model g·h − ½hᵀCh exactly, subject to ‖Dh‖ ≤ Δ.

    D follows sqrt|diag C|, so the units of the parameters do not matter. Δ grows when the model
    predicted the gain well, and shrinks when it did not. Negative curvature is followed, so the
    rule leaves a saddle even where the gradient is zero. Source: Moré and Sorensen (1983).

    >>> import mlejax as mle
    >>> mle.Method(mle.directions.Newton(), mle.steps.TrustRegion())
    Method(direction=Newton(), step=TrustRegion())
    """

    uses_curvature: ClassVar[bool] = True
    _accuracy: ClassVar[float] = 1e-9

    def init(self, terrain: Terrain) -> _Region:
        bounded = jnp.asarray(terrain.ends.any(axis=1))
        unknown = jnp.full((), -1, terrain.dtype)
        return _Region(unknown, unknown, jnp.zeros(terrain.size, terrain.dtype), bounded)

    def propose(self, state: _Region, point: Point, heading: Array) -> tuple[Array, _Region]:
        remembered = jnp.maximum(state.scale, natural_scale(point, point._diagonal, state.bounded))
        scale = jnp.where(remembered > 0, remembered, 1)
        # Where the model has no maximum, a bold step tends to land in another basin.
        boldness = jnp.where(all_finite(heading), 2, 0.1)
        first = boldness * jnp.maximum(norm(point.gradient / scale), 1)
        cautious = jnp.minimum(state.radius, state.proven)
        radius = jnp.where(all_finite(heading), state.radius, cautious)
        radius = jnp.where(state.radius < 0, first, radius)
        fits = norm(scale * heading) <= radius
        limit = functools.partial(region_step, point, scale, radius, self._accuracy, ~fits)
        limited = limit() if len(heading) <= SMALL else when(~fits, limit, heading)
        step = within_reach(jnp.where(fits, heading, limited), state.bounded)
        return step, state._replace(radius=radius, scale=remembered)

    def judge(
        self, state: _Region, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, _Region]:
        step = trial.position - point.position
        slope = jnp.sum(point.gradient * step)
        predicted = slope - point._bend(step) / 2
        rise = point.rise_to(trial)
        # A rise that neither end's slope explains comes from a density that has lost its digits.
        explained = jnp.abs(slope) + jnp.abs(predicted) + jnp.abs(jnp.sum(trial.gradient * step))
        credible = rise < 2 * explained + 8 * point.noise
        ratio = jnp.where(credible & (rise > 0), rise / jnp.abs(predicted), 0)
        accepted = ratio > 1e-4

        length = norm(jnp.where(state.scale > 0, state.scale, 1) * step)
        length = jnp.where(length > 0, jnp.minimum(length, state.radius), state.radius)
        grown = jnp.maximum(2 * length, jnp.minimum(state.radius, 8 * length))
        radius = jnp.where(ratio > 0.75, grown, jnp.where(ratio > 0.25, length, length / 4))
        # A jump in the gradient that no curvature explains is a kink. Reining in the coordinates
        # that crossed it ends their zigzag, and leaves the others free to converge.
        jump = jnp.abs(trial.gradient - point.gradient)
        kinked = (jump > 3 * len(step) * length * state.scale) & (jnp.abs(predicted) < 1e-2)
        scale = jnp.where(kinked, 4, jnp.where(accepted, _MEMORY, 1)) * state.scale
        return accepted, state._replace(radius=radius, proven=2 * length, scale=scale)


@dataclasses.dataclass(frozen=True)
class NearTrustRegion(TrustRegion):
    """The subproblem to a few per cent, which takes fewer factorisations and no more steps."""

    _accuracy: ClassVar[float] = 0.05
