"""Directions from optax, which minimises, and so is shown the negative log-likelihood."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._likelihood.point import Point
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

    def init(self, terrain: Terrain) -> Any:
        state = self.transformation.init(self._as_tree(self._objective.start()))
        return jax.tree.map(jnp.asarray, state)

    def update(self, state: Any, point: Point) -> tuple[Array, Any]:
        import optax

        slope = self._as_tree(-point.gradient)
        updates, new = optax.with_extra_args_support(self.transformation).update(
            slope,
            state,
            self._as_tree(point.position),
            value=-point.value,
            grad=slope,
            value_fn=lambda tree: -self.terrain.value_at(_as_vector(tree)),
        )
        new = jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), new, state)
        return _as_vector(updates).astype(point.position.dtype), new

    def _as_tree(self, vector: Array) -> Any:
        """A parameter with fewer coordinates than elements, as a simplex has, is a flat vector."""
        space = self._objective.space
        parts = jnp.split(vector, np.cumsum([len(leaf.ends) for leaf in space.leaves])[:-1])
        return space.tree.unflatten(
            part.reshape(leaf.shape) if part.size == leaf.free.size else part
            for leaf, part in zip(space.leaves, parts, strict=True)
        )


def _as_vector(tree: Any) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@dataclasses.dataclass(frozen=True)
class LimitedMemory(Direction):
    """BFGS from the last ten steps alone (Liu and Nocedal, 1989)."""

    def init(self, terrain: Terrain) -> Any:
        return _lbfgs().init(jnp.zeros(terrain.size, terrain.dtype))

    def update(self, state: Any, point: Point) -> tuple[Array, Any]:
        downhill, state = _lbfgs().update(-point.gradient, state, point.position)
        return -downhill, state


def _lbfgs() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=10)
