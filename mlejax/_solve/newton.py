"""Newton's direction, raw and safeguarded."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from mlejax._likelihood.point import Point
from mlejax._numerics.linalg import norm
from mlejax._solve.certificate import quadratic
from mlejax._solve.protocol import Direction, Terrain
from mlejax._solve.trust_region import natural_scale, region_step, within_reach


@dataclasses.dataclass(frozen=True)
class Newton(Direction):
    """h = J⁻¹g, with J the observed information, whether or not it is positive definite.

    Convergence is quadratic near a regular maximum. Source: Storvik (2016), *Numerical
    optimization of likelihoods*.

    >>> import mlejax as mle
    >>> mle.Method(mle.directions.Newton(), mle.steps.Backtracking())
    Method(direction=Newton(), step=Backtracking(factor=0.5))
    """

    curvature: ClassVar[str | None] = "observed"

    def update(self, state: Any, point: Point) -> tuple[Array, Any]:
        assert point.information is not None
        return jnp.linalg.solve(point.information, point.gradient), state


@dataclasses.dataclass(frozen=True)
class UphillNewton(Direction):
    """Newton's direction where J is positive definite and the step is sane; else a region's."""

    curvature: ClassVar[str | None] = "observed"

    def init(self, terrain: Terrain) -> Array:
        return jnp.asarray(terrain.ends.any(axis=1))

    def update(self, state: Array, point: Point) -> tuple[Array, Array]:
        model = quadratic(point)
        scale = natural_scale(point, point._diagonal, state)
        scale = jnp.where(scale > 0, scale, 1)
        radius = jnp.maximum(norm(point.gradient / scale), 1)
        # Where the curvature all but vanishes, the model promises far more than there is to gain.
        sane = model.gain < 1000 * jnp.maximum(point.magnitude, 1)
        limited = region_step(point, scale, radius, 0.05, ~sane)
        return within_reach(jnp.where(sane, model.step, limited), state), state
