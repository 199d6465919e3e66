"""The three forms of the parameters, and the maps between them.

``params`` is the user's pytree. ``theta`` is its flat vector, fixed elements included, in
``ravel_pytree`` order. ``u`` holds the free, unconstrained coordinates that a search moves.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.linalg import add_diagonal, block_diagonal, matmul, scale_both
from mlejax._core.statics import Portable
from mlejax._model.masks import picked
from mlejax._model.transforms import Bounds, Constraint


def path_name(path: tuple[Any, ...]) -> str:
    """A pytree path as users write it: ``scale``, ``mean.slope`` or ``pair[0]``."""
    name = ""
    for key in path:
        label = getattr(key, "name", getattr(key, "key", getattr(key, "idx", None)))
        name += f"[{label}]" if isinstance(label, int) else f".{label}"
    return name.removeprefix(".") if name.startswith(".") else f"params{name}"


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One array of the user's pytree. `fixed` holds flat positions within it."""

    name: str
    shape: tuple[int, ...]
    constraint: Constraint
    fixed: tuple[int, ...] = ()

    @functools.cached_property
    def free(self) -> np.ndarray:
        mask = np.ones(math.prod(self.shape), bool)
        mask[list(self.fixed)] = False
        return mask.reshape(self.shape)

    @functools.cached_property
    def ends(self) -> np.ndarray:
        return self.constraint._ends(self.free)

    def element(self, index: tuple[int, ...]) -> str:
        """The name of one element, such as ``beta[2]``."""
        return f"{self.name}[{', '.join(map(str, index))}]" if index else self.name


class Items(NamedTuple):
    """The least parts that constraints map apart: an element, a simplex or a matrix.

    Each entry of `theta` and each coordinate has its item's number. `rank` counts the coordinates
    within an item, of which there are at `most` so many.
    """

    of_entries: np.ndarray
    of_coordinates: np.ndarray
    rank: np.ndarray
    total: int
    most: int


@dataclasses.dataclass(frozen=True)
class Space:
    """The static description of a model's parameters: shapes, constraints and what is fixed."""

    tree: Any
    leaves: tuple[Leaf, ...]

    def __reduce__(self) -> Any:
        others = (getattr(self, field.name) for field in dataclasses.fields(self)[1:])
        return type(self), (Portable(self.tree), *others)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """A label for each entry of `theta`."""
        return tuple(leaf.element(at) for leaf in self.leaves for at in np.ndindex(leaf.shape))

    @functools.cached_property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return tuple(leaf.shape for leaf in self.leaves)

    @functools.cached_property
    def free(self) -> np.ndarray:
        """The entries of `theta` that are not fixed."""
        return np.concatenate([leaf.free.ravel() for leaf in self.leaves])

    @functools.cached_property
    def ends(self) -> np.ndarray:
        """A row per coordinate: whether u → −∞, and whether u → +∞, ends on a finite bound."""
        return np.concatenate([leaf.ends for leaf in self.leaves])

    @property
    def dimension(self) -> int:
        """The length of `u`: the degrees of freedom."""
        return len(self.ends)

    @functools.cached_property
    def elementwise(self) -> bool:
        """Whether each coordinate of `u` moves one entry of `theta`."""
        return all(isinstance(leaf.constraint, Bounds) for leaf in self.leaves)

    @functools.cached_property
    def items(self) -> Items:
        parts = [leaf.constraint._item_sizes(leaf.free) for leaf in self.leaves]
        pairs = zip(self.leaves, parts, strict=True)
        lengths = [np.full(len(own), leaf.free.size // max(len(own), 1)) for leaf, own in pairs]
        sizes = np.concatenate(parts)
        numbers = np.arange(len(sizes))
        owners = np.repeat(numbers, sizes)
        rank = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
        entries = np.repeat(numbers, np.concatenate(lengths))
        return Items(entries, owners, rank, len(sizes), int(sizes.max(initial=0)))

    @functools.cached_property
    def limits(self) -> np.ndarray:
        """The lower and the upper bound of each entry of `theta`, taken alone."""
        bounds = [leaf.constraint.limits(leaf.shape) for leaf in self.leaves]
        return np.concatenate([np.reshape(pair, (2, -1)) for pair in bounds], axis=1)

    @functools.cached_property
    def tangent(self) -> np.ndarray:
        """A basis, in columns, of the directions in which `theta` may move. It is constant."""
        return block_diagonal([leaf.constraint._tangent(leaf.free) for leaf in self.leaves])

    @functools.cached_property
    def tangent_inverse(self) -> np.ndarray:
        """The pseudo-inverse of `tangent`, which for `elementwise` constraints only selects."""
        return self.tangent.T if self.elementwise else np.linalg.pinv(self.tangent)

    def tangent_sizes(self, theta: Array) -> Array:
        """For each column of `tangent`, the size of the largest entry of `theta` that it moves."""
        return jnp.max(jnp.abs(theta)[:, None] * (self.tangent != 0).astype(theta.dtype), axis=0)

    def project(self, vector: Array) -> Array:
        """The orthogonal projection of a flat `vector` onto the constraints' tangent space."""
        parts = (leaf.constraint._project(part) for leaf, part in self._moving(vector))
        return jnp.concatenate([part.ravel() for part in parts])

    def split(self, theta: Any) -> list[Any]:
        """The leaves of `theta`, a NumPy or JAX array with any leading axes."""
        leaves, start = [], 0
        for leaf in self.leaves:
            part = theta[..., start : start + leaf.free.size].reshape(theta.shape[:-1] + leaf.shape)
            leaves.append(part[()] if isinstance(part, np.ndarray) else part)
            start += leaf.free.size
        return leaves

    def unravel(self, theta: Any) -> Any:
        """`theta` as the user's pytree; leading axes go to every leaf."""
        return self.tree.unflatten(self.split(theta))

    def moved(self, theta: Array, step: Array) -> Any:
        """The parameters at ``theta + step``, without the step in a leaf that is all fixed.

        Such a leaf may lie on a bound, where even a zero tangent would give NaN.
        """
        parts = zip(self.leaves, self.split(theta + step), self.split(theta), strict=True)
        return self.tree.unflatten([new if leaf.free.any() else old for leaf, new, old in parts])

    def ravel(self, params: Any) -> Array:
        """One problem's pytree as `theta`."""
        return jnp.concatenate([jnp.ravel(leaf) for leaf in self.tree.flatten_up_to(params)])

    def _moving(self, theta: Array) -> Iterator[tuple[Leaf, Array]]:
        return zip(self.leaves, self.split(jnp.asarray(theta)), strict=True)

    def constrain(self, u: Array, theta: Array) -> Array:
        """`theta` with its free entries moved to the coordinates `u`."""
        parts, start = [], 0
        for leaf, value in self._moving(theta):
            if size := len(leaf.ends):
                value = leaf.constraint._forward(u[start : start + size], value, leaf.free)
            parts.append(value.ravel())
            start += size
        return jnp.concatenate(parts)

    def unconstrain(self, theta: Array) -> Array:
        """The coordinates of `theta`; not finite where it breaks a bound."""
        parts = [
            leaf.constraint._inverse(value, leaf.free)
            for leaf, value in self._moving(theta)
            if len(leaf.ends)
        ]
        return jnp.concatenate([jnp.zeros(0, theta.dtype), *parts])

    def _slopes(self, u: Array, theta: Array) -> Array:
        """The derivative of each entry of `theta` in its own coordinate, if `elementwise`."""
        return jax.jvp(lambda u: self.constrain(u, theta), (u,), (jnp.ones_like(u),))[1]

    def jacobian(self, u: Array, theta: Array) -> Array:
        """∂theta/∂u."""
        if not self.elementwise:
            return jax.jacfwd(self.constrain)(u, theta)
        moved = np.flatnonzero(self.free)[None, :] == np.arange(len(self.free))[:, None]
        return jnp.where(moved, self._slopes(u, theta)[:, None], 0)

    def push(self, u: Array, theta: Array, moves: Array) -> Array:
        """Small moves of `u`, in columns, as moves of `theta`."""
        if self.elementwise and self.free.all():
            return self._slopes(u, theta)[:, None] * moves
        return matmul(self.jacobian(u, theta), moves)

    def root_in_u(self, theta: Array, factor: Array) -> Array:
        """The inverse of `push`, for the factor of a covariance at `theta`."""
        jacobian = self.jacobian(self.unconstrain(theta), theta)
        lengths = jnp.linalg.norm(jacobian, axis=0)
        return jnp.linalg.lstsq(jacobian / lengths[None], factor)[0] / lengths[:, None]

    def pull(self, u: Array, theta: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """A gradient and Hessian in the free entries of `theta`, as those in `u`.

        With T = ∂theta/∂u they are Tᵀg and TᵀHT + Σₖ gₖ ∇²thetaₖ.
        """
        if self.elementwise:
            if not self.ends.any():
                return gradient, hessian
            first, second = jax.jvp(
                lambda u: self.only_free(self._slopes(u, theta)), (u,), (jnp.ones_like(u),)
            )
            return first * gradient, add_diagonal(scale_both(hessian, first), second * gradient)
        jacobian = self.only_free(self.jacobian(u, theta))
        bend = jax.hessian(lambda u: gradient @ self.only_free(self.constrain(u, theta)))(u)
        return gradient @ jacobian, jacobian.T @ hessian @ jacobian + bend

    def only_free(self, array: Array) -> Array:
        """The rows of `array` that belong to free entries of `theta`."""
        return picked(array, self.free)

    def released(self) -> "Space":
        """The same parameters with none of them fixed."""
        return Space(self.tree, tuple(dataclasses.replace(x, fixed=()) for x in self.leaves))
