"""Böhning and Lindsay's (1988) bounds on the curvature of Cox's partial likelihood."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax.models._risk_sets import RiskSets, running_max, running_sum


def lower_bound(y: Any, x: Any, weights: Any = None) -> Array:
    """½ Σ over events of the risk set's centred sum of squares."""
    sets = RiskSets.of(y, x, weights)
    design = sets.columns["design"][sets.order]
    design -= jnp.mean(design, axis=0, keepdims=True)
    # The bound holds whatever a member's share of the risk, but only if it counts at least once.
    counts = jnp.where(sets.weights > 0, jnp.maximum(sets.weights, 1), 0)
    members = running_sum(sets.continues, counts)[sets.last]
    sums = running_sum(sets.continues, design * counts[:, None])[sets.last]
    memberships = sets.sum_over_memberships(
        sets.at_last(sets.tied_sum(sets.events)), jnp.zeros_like(counts)
    )
    squares = (design * (counts * memberships)[:, None]).T @ design
    return (squares - (sums * (sets.events / members)[:, None]).T @ sums) / 2


@dataclasses.dataclass(frozen=True)
class CoxStep(mle.steps.Step):
    """The extended step for `cox`: λ = g·h / Σ over events of (max h·x − min h·x)²/4.

    The maximum and minimum are over the event's risk set, whose curvature along h the term bounds.
    So the step never lowers the partial likelihood, and it is far longer than a full step of the
    lower bound. It does not allow for a penalty. Source: Böhning and Lindsay (1988).

    >>> import mlejax as mle
    >>> bound = mle.directions.LowerBound(mle.models.cox().lower_bound)
    >>> mle.Method(bound, CoxStep()).step
    CoxStep()
    """

    user_scale: ClassVar[bool] = True

    def init(self, terrain: mle.directions.Terrain) -> RiskSets:
        if not isinstance(terrain.y, dict) or "event" not in terrain.y:
            raise mle.InputError("CoxStep is for mle.models.cox. Choose a step from mle.steps.")
        return RiskSets.of(terrain.y, terrain.x, terrain.weights)

    def propose(self, state: Any, point: mle.directions.Point, heading: Array) -> tuple[Array, Any]:
        sets = state
        _, change = jax.jvp(self.terrain.params_at, (point.position,), (heading,))
        along = (sets.columns["design"] @ change["beta"])[sets.order]
        ranges = running_max(sets.continues, along) + running_max(sets.continues, -along)
        curvature = jnp.sum(sets.events * ranges[sets.last] ** 2) / 4
        length = jnp.sum(point.gradient * heading) / curvature
        return jnp.where(curvature == 0, 0, length) * heading, state

    def judge(self, state: Any, point: Any, heading: Array, trial: Any) -> tuple[Array, Any]:
        return jnp.asarray(True), state
