"""Levenberg's step rule."""

import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import repeat_while
from mlejax._core.linalg import all_finite
from mlejax._core.point import Point
from mlejax._solve.protocol import Step, Terrain
from mlejax._solve.trust_region import natural_scale, within_reach

_RAISE, _LOWER = 2.5, 0.1


class _Damping(NamedTuple):
    weight: Array
    scale: Array
    first_try: Array


@dataclasses.dataclass(frozen=True)
class Levenberg(Step):
    """Solve (C + λD²)h = g, with D the running maximum of sqrt|diag C|.

    λ starts at 1. It is multiplied by 2.5 until C + λD² is positive definite and the step gains,
    and by 0.1 when the first try did. Source: Levenberg (1944) and Marquardt (1963), in the form
    of Osborne, *Least squares methods in maximum likelihood problems*.

    >>> import mlejax as mle
    >>> mle.Method(mle.directions.BHHH(), mle.steps.Levenberg())
    Method(direction=BHHH(), step=Levenberg())
    """

    uses_curvature: ClassVar[bool] = True

    def init(self, terrain: Terrain) -> _Damping:
        zeros = xp.zeros(terrain.size, terrain.dtype)
        return _Damping(xp.ones((), terrain.dtype), zeros, xp.asarray(True))

    def propose(self, state: _Damping, point: Point, heading: Array) -> tuple[Array, _Damping]:
        remembered = xp.maximum(state.scale, self._scale(point))
        step, weight = _damped(point, xp.where(remembered > 0, remembered, 1), state.weight)
        return step, _Damping(weight, remembered, state.first_try & (weight == state.weight))

    def judge(
        self, state: _Damping, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, _Damping]:
        accepted = point.rise_to(trial) > 0
        factor = xp.where(accepted, xp.where(state.first_try, _LOWER, 1), _RAISE)
        weight = xp.maximum(state.weight * factor, xp.finfo(state.weight.dtype).eps ** 2)
        return accepted, _Damping(weight, state.scale, accepted)

    def _scale(self, point: Point) -> Array:
        return xp.sqrt(xp.abs(point._curvature.diagonal()))


@dataclasses.dataclass(frozen=True)
class GuardedLevenberg(Levenberg):
    """D never vanishes, and forgets a poor start; a constrained coordinate moves only so far."""

    def propose(self, state: _Damping, point: Point, heading: Array) -> tuple[Array, _Damping]:
        step, state = super().propose(state, point, heading)
        return within_reach(step, xp.asarray(self.terrain.ends.any(axis=1))), state

    def judge(
        self, state: _Damping, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, _Damping]:
        accepted, state = super().judge(state, point, heading, trial)
        return accepted, state._replace(scale=xp.where(accepted, 0.8, 1) * state.scale)

    def _scale(self, point: Point) -> Array:
        return natural_scale(
            point, point._curvature.diagonal(), xp.asarray(self.terrain.ends.any(axis=1))
        )


def _damped(point: Point, scale: Array, weight: Array) -> tuple[Array, Array]:
    """The step for the first λ from `weight` upwards at which C + λD² is positive definite."""

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weight = carry[2]
        step = point._curvature.damped(point.gradient, xp.sqrt(weight) * scale)
        return step, weight, weight * _RAISE

    def failed(carry: tuple[Array, Array, Array]) -> Array:
        return ~all_finite(carry[0]) & point.finite & xp.isfinite(carry[2])

    return repeat_while(failed, attempt, (xp.full_like(scale, xp.nan), weight, weight))[:2]
