"""Newton's direction, raw and safeguarded."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import when_worthwhile
from mlejax._core.linalg import norm
from mlejax._core.point import Point
from mlejax._solve.certificate import quadratic
from mlejax._solve.protocol import Direction, Terrain
from mlejax._solve.trust_region import natural_scale, within_reach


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
        return xp.linalg.solve(point.information, point.gradient[:, None])[:, 0], state


@dataclasses.dataclass(frozen=True)
class UphillNewton(Direction):
    """Newton's direction where J is positive definite and the step is sane; else a region's."""

    curvature: ClassVar[str | None] = "observed"

    def init(self, terrain: Terrain) -> Array:
        return xp.asarray(terrain.ends.any(axis=1))

    def update(self, state: Array, point: Point) -> tuple[Array, Array]:
        model = quadratic(point)
        scale = natural_scale(point, point._curvature.diagonal(), state)
        scale = xp.where(scale > 0, scale, 1)
        radius = xp.maximum(norm(point.gradient / scale), 1)
        # Where the curvature all but vanishes, the model promises far more than there is to gain.
        sane = model.gain < 1000 * xp.maximum(point.magnitude, 1)
        limited = when_worthwhile(
            ~sane,
            lambda: point._curvature.within(point.gradient, scale, radius, 0.05, ~sane),
            scale,
        )
        return within_reach(xp.where(sane, model.step, limited), state), state
