"""Step rules that choose a length λ along the direction."""

import dataclasses
from typing import Any

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.point import Point
from mlejax._solve.protocol import Step, Terrain
from mlejax._solve.settings import check_between


@dataclasses.dataclass(frozen=True)
class Full(Step):
    """λ = 1, whatever it leads to: the raw iteration θ ← θ + h.

    >>> Full()
    Full()
    """

    def propose(self, state: Any, point: Point, heading: Array) -> tuple[Array, Any]:
        return heading, state

    def judge(self, state: Any, point: Point, heading: Array, trial: Point) -> tuple[Array, Any]:
        return xp.asarray(True), state


@dataclasses.dataclass(frozen=True)
class Backtracking(Step):
    """The first of λ = 1, ρ, ρ², … at which the log-likelihood rises, with ρ = `factor`.

    Source: Osborne, *Least squares methods in maximum likelihood problems*.

    >>> Backtracking(factor=0.25)
    Backtracking(factor=0.25)
    """

    factor: float = 0.5

    def __post_init__(self) -> None:
        check_between(self, "factor", 0, 1)

    def init(self, terrain: Terrain) -> Array:
        return xp.ones((), terrain.dtype)

    def propose(self, state: Array, point: Point, heading: Array) -> tuple[Array, Array]:
        return state * heading, state

    def judge(
        self, state: Array, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, Array]:
        accepted = point.rise_to(trial) > 0
        return accepted, xp.where(accepted, 1, state * self.factor)
