"""Free a gradient method from the units of the parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._likelihood.point import Point
from mlejax._numerics.lanes import select, when
from mlejax._numerics.linalg import all_finite
from mlejax._solve.protocol import Direction, Terrain
from mlejax._solve.trust_region import natural_scale

# Beyond _ROUNDS × _PROBES coordinates the scale is estimated, from that many products.
_ROUNDS, _PROBES = 8, 4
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
        zero = jnp.zeros((), jnp.int32)
        return _Scaled(self.inner.init(terrain), jnp.ones(terrain.size, terrain.dtype), zero, zero)

    def update(self, state: _Scaled, point: Point) -> tuple[Array, _Scaled]:
        due, fresh = state.steps >= state.due, self.inner.init(self.terrain)
        measured = when(due, lambda: self._measure(point, state.scale), state.scale)
        change = jnp.max(jnp.abs(jnp.log(measured / state.scale)))
        stale = (state.steps == 0) | (change > np.log(_STALE))
        scale = jnp.where(stale, measured, state.scale)

        slope = point.gradient / scale
        scaled = point._replace(position=point.position * scale, gradient=slope)
        heading, inner = self.inner.update(select(stale, fresh, state.inner), scaled)
        uphill = all_finite(heading) & (jnp.sum(heading * slope) > 0)
        heading, inner = select(uphill, (heading, inner), (slope, fresh))
        wait = jnp.maximum(state.steps // 4, min(len(scale), _ROUNDS * _PROBES))
        later = jnp.where(due, state.steps + wait, state.due)
        return heading / scale, _Scaled(inner, scale, state.steps + 1, later)

    def _measure(self, point: Point, old: Array) -> Array:
        size = len(old)

        def product(vector: Array) -> Array:
            return jax.jvp(jax.grad(self.terrain.value_at), (point.position,), (vector,))[1]

        def entry(k: Array) -> Array:
            return product((jnp.arange(size) == k).astype(old.dtype))[k]

        def balance(_: Array, scale: Array) -> Array:
            # Ruiz's iteration gives every row of the scaled Hessian unit length; random signs
            # estimate the lengths (Bradley and Murray, 2011).
            rows = lax.map(lambda signs: product(signs / scale) / scale, probes)
            return (
                scale * jnp.mean(rows * rows, axis=0) ** 0.25 + jnp.all(rows == 0, axis=0) * scale
            )

        if size <= _ROUNDS * _PROBES:
            curvature = lax.map(entry, jnp.arange(size))
        else:
            probes = jax.random.rademacher(jax.random.key(0), (_PROBES, size), old.dtype)
            curvature = lax.fori_loop(0, _ROUNDS, balance, old) ** 2
        bounded = jnp.asarray(self.terrain.ends.any(axis=1))
        scale = natural_scale(point, jnp.where(jnp.isfinite(curvature), curvature, 0), bounded)
        return jnp.where((scale > 0) & jnp.isfinite(scale), scale, old)
