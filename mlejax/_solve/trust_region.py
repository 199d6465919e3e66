"""The trust-region step rule."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import when, when_worthwhile
from mlejax._core.linalg import SMALL, all_finite, norm
from mlejax._core.point import Point
from mlejax._solve.protocol import Step, Terrain

# A constrained coordinate is a logarithm or a logit: far out it is flat whatever the data say.
REACH = 4.0
# Old curvature fades, since a poor start's can be wrong by many orders of magnitude.
_MEMORY = 0.8


def natural_scale(point: Point, curvature: Array, bounded: Array) -> Array:
    """For each coordinate, the inverse of a length that does not depend on its units.

    `curvature` is the diagonal of a curvature matrix.
    """
    # The gradient stands in where the curvature vanishes, as in the linear tail of a density.
    by_slope = xp.abs(point.gradient) / xp.sqrt(xp.maximum(point.magnitude, 1))
    least = xp.where(bounded, 1 / REACH, by_slope)
    return xp.maximum(xp.sqrt(xp.abs(curvature)), least)


def within_reach(step: Array, bounded: Array) -> Array:
    """`step`, shortened if it would carry a constrained coordinate too far at once."""
    return step / xp.maximum(xp.max(xp.where(bounded, xp.abs(step), 0)) / REACH, 1)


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
        bounded = xp.asarray(terrain.ends.any(axis=1))
        unknown = xp.full((), -1, terrain.dtype)
        return _Region(unknown, unknown, xp.zeros(terrain.size, terrain.dtype), bounded)

    def propose(self, state: _Region, point: Point, heading: Array) -> tuple[Array, _Region]:
        remembered = xp.maximum(
            state.scale, natural_scale(point, point._curvature.diagonal(), state.bounded)
        )
        scale = xp.where(remembered > 0, remembered, 1)
        # Where the model has no maximum, a bold step tends to land in another basin.
        boldness = xp.where(all_finite(heading), 2, 0.1)
        first = boldness * xp.maximum(norm(point.gradient / scale), 1)
        cautious = xp.minimum(state.radius, state.proven)
        radius = xp.where(all_finite(heading), state.radius, cautious)
        radius = xp.where(state.radius < 0, first, radius)
        fits = norm(scale * heading) <= radius
        limit = functools.partial(
            point._curvature.within, point.gradient, scale, radius, self._accuracy, ~fits
        )
        limited = (when_worthwhile if len(heading) <= SMALL else when)(~fits, limit, heading)
        step = within_reach(xp.where(fits, heading, limited), state.bounded)
        return step, state._replace(radius=radius, scale=remembered)

    def judge(
        self, state: _Region, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, _Region]:
        step = trial.position - point.position
        slope = xp.sum(point.gradient * step)
        predicted = slope - point._curvature.bend(step) / 2
        rise = point.rise_to(trial)
        # A rise that neither end's slope explains comes from a density that has lost its digits.
        explained = xp.abs(slope) + xp.abs(predicted) + xp.abs(xp.sum(trial.gradient * step))
        credible = rise < 2 * explained + 8 * point.noise
        ratio = xp.where(credible & (rise > 0), rise / xp.abs(predicted), 0)
        accepted = ratio > 1e-4

        length = norm(xp.where(state.scale > 0, state.scale, 1) * step)
        length = xp.where(length > 0, xp.minimum(length, state.radius), state.radius)
        grown = xp.maximum(2 * length, xp.minimum(state.radius, 8 * length))
        radius = xp.where(ratio > 0.75, grown, xp.where(ratio > 0.25, length, length / 4))
        # A jump in the gradient that no curvature explains is a kink. Reining in the coordinates
        # that crossed it ends their zigzag, and leaves the others free to converge.
        jump = xp.abs(trial.gradient - point.gradient)
        kinked = (jump > 3 * len(step) * length * state.scale) & (xp.abs(predicted) < 1e-2)
        scale = xp.where(kinked, 4, xp.where(accepted, _MEMORY, 1)) * state.scale
        return accepted, state._replace(radius=radius, proven=2 * length, scale=scale)


@dataclasses.dataclass(frozen=True)
class NearTrustRegion(TrustRegion):
    """The subproblem to a few per cent, which takes fewer factorisations and no more steps."""

    _accuracy: ClassVar[float] = 0.05
