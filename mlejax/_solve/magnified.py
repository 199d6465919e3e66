"""An objective whose rows weigh less than 1, brought up to the verdict's units."""

from typing import Any

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.evaluator import Evaluator
from mlejax._core.point import Point


class Magnified:
    """`factor` times an objective, as far as the examination asks."""

    def __init__(self, objective: Evaluator, mean_weight: Array) -> None:
        # A power of 4, so that neither it nor its root rounds anything.
        power = xp.maximum(xp.floor(-xp.log2(mean_weight) / 2), 0).astype(xp.int32)
        self._inner, self.factor = objective, xp.ldexp(xp.ones((), objective.dtype), 2 * power)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def value(self, position: Array) -> tuple[Array, ...]:
        return tuple(self.factor * part for part in self._inner.value(position))

    def along(self, position: Array, move: Array) -> tuple[Array, ...]:
        return tuple(self.factor * part for part in self._inner.along(position, move))

    def in_basis(self, origin: Array, basis: Array | None, offset: Array) -> Point:
        return self._scaled(self._inner.in_basis(origin, basis, offset))

    def barrier(self, position: Array) -> Point:
        return self._scaled(self._inner.barrier(position))

    def _scaled(self, point: Point) -> Point:
        names = "value", "gradient", "magnitude", "information"
        scaled = {name: self.factor * getattr(point, name) for name in names}
        return point._replace(**scaled, blur=xp.sqrt(self.factor) * point.blur)
