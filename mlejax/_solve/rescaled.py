"""Free a gradient method from the units of the parameters."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import select, when
from mlejax._core.curvature import MOST_PRODUCTS, Operator
from mlejax._core.linalg import all_finite
from mlejax._core.point import Point
from mlejax._solve.protocol import Direction, Terrain
from mlejax._solve.trust_region import natural_scale

# The direction forgets what it has learnt when some scale has changed by this factor.
_STALE = 8.0


class _Scaled(NamedTuple):
    inner: Any
    scale: Array
    steps: Array
    due: Array  # The step at which the scale is next measured.


@dataclasses.dataclass(frozen=True)
class Rescaled(Direction):
    """`inner` in coordinates along each of which the curvature is about 1.

    The scale costs products with the Hessian, about one per step on average, and no matrix.
    """

    inner: Direction

    @property
    def _holds_matrix(self) -> bool:  # type: ignore[override]
        return self.inner._holds_matrix

    def init(self, terrain: Terrain) -> _Scaled:
        zero = xp.zeros((), xp.int32)
        return _Scaled(self.inner.init(terrain), xp.ones(terrain.size, terrain.dtype), zero, zero)

    def update(self, state: _Scaled, point: Point) -> tuple[Array, _Scaled]:
        due, fresh = state.steps >= state.due, self.inner.init(self.terrain)
        measured = when(due, lambda: self._measure(point, state.scale), state.scale)
        change = xp.max(xp.abs(xp.log(measured / state.scale)))
        stale = (state.steps == 0) | (change > np.log(_STALE))
        scale = xp.where(stale, measured, state.scale)

        slope = point.gradient / scale
        scaled = point._replace(position=point.position * scale, gradient=slope)
        heading, inner = self.inner.update(select(stale, fresh, state.inner), scaled)
        uphill = all_finite(heading) & (xp.sum(heading * slope) > 0)
        heading, inner = select(uphill, (heading, inner), (slope, fresh))
        wait = xp.maximum(state.steps // 4, min(len(scale), MOST_PRODUCTS))
        later = xp.where(due, state.steps + wait, state.due)
        return heading / scale, _Scaled(inner, scale, state.steps + 1, later)

    def _measure(self, point: Point, old: Array) -> Array:
        times = functools.partial(self._objective.times, point.position)
        curvature = Operator(times, old).diagonal()
        bounded = xp.asarray(self.terrain.ends.any(axis=1))
        scale = natural_scale(point, xp.where(xp.isfinite(curvature), curvature, 0), bounded)
        return xp.where((scale > 0) & xp.isfinite(scale), scale, old)
