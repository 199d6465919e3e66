"""Directions from optax, which minimises, and so is shown the negative log-likelihood."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._core.point import Point
from mlejax._solve.protocol import Direction, Terrain


def is_optax(method: Any) -> bool:
    """Whether `method` is a gradient transformation. Importing optax to ask would be slow."""
    # Wrappers such as MultiSteps are no tuples, and share only these two methods.
    parts = (getattr(method, name, None) for name in ("init", "update"))
    return all(map(callable, parts)) and not isinstance(method, type | Direction)


@dataclasses.dataclass(frozen=True)
class Optax(Direction):
    """The update of any transformation, which sees the coordinates in the shape of ``params``."""

    transformation: Any

    _needs_jax = True

    def init(self, terrain: Terrain) -> Any:
        state = self.transformation.init(self._objective.as_tree(self._objective.start()))
        return jax.tree.map(jnp.asarray, state)

    def update(self, state: Any, point: Point) -> tuple[Array, Any]:
        import optax

        slope = self._objective.as_tree(-point.gradient)
        updates, new = optax.with_extra_args_support(self.transformation).update(
            slope,
            state,
            self._objective.as_tree(point.position),
            value=-point.value,
            grad=slope,
            value_fn=lambda tree: -self.terrain.value_at(_as_vector(tree)),
        )
        new = jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), new, state)
        return _as_vector(updates).astype(point.position.dtype), new


def _as_vector(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
