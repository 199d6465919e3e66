"""Keep the steps of a search on the user's scale inside the constraints."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import repeat_while
from mlejax._core.evaluator import Evaluator
from mlejax._core.linalg import all_finite
from mlejax._core.point import Point
from mlejax._solve.protocol import Step, Terrain

# Shortened steps can jam against a bound, short of the maximum. After so many the search ends.
_JAMMED = 12


def kept_feasible(chart: Evaluator, position: Array, step: Array) -> Array:
    """`step`, halved until it stays inside the constraints."""

    def outside(step: Array) -> Array:
        return ~chart.is_feasible(position + step) & all_finite(step) & xp.any(step != 0)

    return repeat_while(outside, lambda step: step / 2, step)


class Pressure(NamedTuple):
    """`presses` counts the latest accepted steps that each went at least halfway to a bound."""

    inner: Any
    presses: Array


@dataclasses.dataclass(frozen=True)
class Feasible(Step):
    """The steps of `inner`, halved until they stay inside."""

    inner: Step
    chart: Evaluator

    @property
    def uses_curvature(self) -> bool:  # type: ignore[override]
        return self.inner.uses_curvature

    def init(self, terrain: Terrain) -> Pressure:
        return Pressure(self.inner.init(terrain), xp.zeros((), xp.int32))

    def propose(self, state: Pressure, point: Point, heading: Array) -> tuple[Array, Pressure]:
        step, inner = self.inner.propose(state.inner, point, heading)
        step = kept_feasible(self.chart, point.position, step)
        return xp.where(state.presses < _JAMMED, step, xp.nan), state._replace(inner=inner)

    def judge(
        self, state: Pressure, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, Pressure]:
        accepted, inner = self.inner.judge(state.inner, point, heading, trial)
        pressed = ~self.chart.is_feasible(trial.position + 1.01 * (trial.position - point.position))
        presses = xp.where(pressed, state.presses + 1, 0)
        return accepted, Pressure(inner, xp.where(accepted & trial.finite, presses, state.presses))
