"""Levenberg's step rule."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mlejax._likelihood.point import Point
from mlejax._numerics.linalg import add_diagonal, all_finite, matmul, whiten
from mlejax._solve.least_squares import solve_root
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
        zeros = jnp.zeros(terrain.size, terrain.dtype)
        return _Damping(jnp.ones((), terrain.dtype), zeros, jnp.asarray(True))

    def propose(self, state: _Damping, point: Point, heading: Array) -> tuple[Array, _Damping]:
        remembered = jnp.maximum(state.scale, self._scale(point))
        scale, weight = jnp.where(remembered > 0, remembered, 1), state.weight
        if point.root is not None:
            step = solve_root(point.root, point.gradient, jnp.sqrt(weight) * scale)
        else:
            step, weight = _damped(point, scale, weight)
        return step, _Damping(weight, remembered, state.first_try & (weight == state.weight))

    def judge(
        self, state: _Damping, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, _Damping]:
        accepted = point.rise_to(trial) > 0
        factor = jnp.where(accepted, jnp.where(state.first_try, _LOWER, 1), _RAISE)
        weight = jnp.maximum(state.weight * factor, jnp.finfo(state.weight.dtype).eps ** 2)
        return accepted, _Damping(weight, state.scale, accepted)

    def _scale(self, point: Point) -> Array:
        return jnp.sqrt(jnp.abs(point._diagonal))


@dataclasses.dataclass(frozen=True)
class GuardedLevenberg(Levenberg):
    """D never vanishes, and forgets a poor start; a constrained coordinate moves only so far."""

    def propose(self, state: _Damping, point: Point, heading: Array) -> tuple[Array, _Damping]:
        step, state = super().propose(state, point, heading)
        return within_reach(step, jnp.asarray(self.terrain.ends.any(axis=1))), state

    def judge(
        self, state: _Damping, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, _Damping]:
        accepted, state = super().judge(state, point, heading, trial)
        return accepted, state._replace(scale=jnp.where(accepted, 0.8, 1) * state.scale)

    def _scale(self, point: Point) -> Array:
        return natural_scale(point, point._diagonal, jnp.asarray(self.terrain.ends.any(axis=1)))


def _damped(point: Point, scale: Array, weight: Array) -> tuple[Array, Array]:
    """The step for the first λ from `weight` upwards at which J + λD² is positive definite."""

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        assert point.information is not None
        weight = carry[2]
        whitener = whiten(add_diagonal(point.information, weight * scale**2))
        return matmul(matmul(whitener, point.gradient), whitener), weight, weight * _RAISE

    def failed(carry: tuple[Array, Array, Array]) -> Array:
        return ~all_finite(carry[0]) & point.finite & jnp.isfinite(carry[2])

    return lax.while_loop(failed, attempt, (jnp.full_like(scale, jnp.nan), weight, weight))[:2]
