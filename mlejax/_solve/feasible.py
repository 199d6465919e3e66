"""Keep the steps of a search on the user's scale inside the constraints."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mlejax._likelihood.chart import Chart
from mlejax._likelihood.point import Point
from mlejax._solve.protocol import Step, Terrain

# Shortened steps can jam against a bound, short of the maximum. After so many the search ends.
_JAMMED = 12


class Pressure(NamedTuple):
    """`presses` counts the latest accepted steps that each went at least halfway to a bound."""

    inner: Any
    presses: Array


@dataclasses.dataclass(frozen=True)
class Feasible(Step):
    """The steps of `inner`, halved until they stay inside."""

    inner: Step
    chart: Chart

    @property
    def uses_curvature(self) -> bool:  # type: ignore[override]
        return self.inner.uses_curvature

    def init(self, terrain: Terrain) -> Pressure:
        return Pressure(self.inner.init(terrain), jnp.zeros((), jnp.int32))

    def propose(self, state: Pressure, point: Point, heading: Array) -> tuple[Array, Pressure]:
        step, inner = self.inner.propose(state.inner, point, heading)
        step = self.chart.kept_feasible(point.position, step)
        return jnp.where(state.presses < _JAMMED, step, jnp.nan), state._replace(inner=inner)

    def judge(
        self, state: Pressure, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, Pressure]:
        accepted, inner = self.inner.judge(state.inner, point, heading, trial)
        pressed = ~self.chart.is_feasible(trial.position + 1.01 * (trial.position - point.position))
        presses = jnp.where(pressed, state.presses + 1, 0)
        return accepted, Pressure(inner, jnp.where(accepted & trial.finite, presses, state.presses))
