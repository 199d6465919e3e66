"""A search's coordinates: u, the user's own scale, or only some of the parameters."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.linalg import all_finite, matmul
from mlejax._likelihood.problem import Problem
from mlejax._model.density import call, has_keyword
from mlejax._model.space import Leaf, Space, path_name


class Unconstrained:
    """The coordinates u."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.space, self.ends = problem, problem.space, problem.space.ends

    def start(self) -> Array:
        return self.space.unconstrain(self.problem.start)

    def theta(self, position: Array) -> Array:
        return self.space.constrain(position, self.problem.start)

    def lift(self, position: Array) -> Array:
        return position

    def is_feasible(self, position: Array) -> Array:
        return jnp.asarray(True)

    def basis(self, position: Array) -> Array:
        return self.space.jacobian(position, self.problem.start)


class Chart(Unconstrained):
    """Coordinates v, which `lift` turns into u.

    If `linear`, v holds entries of `theta` as they are, and so may leave the constraints. The
    parameters that `closed_form` returns have no coordinates: they follow from the others.
    """

    def __init__(
        self, problem: Problem, linear: bool, closed_form: Callable[..., Any] | None
    ) -> None:
        super().__init__(problem)
        self.linear, self._closed_form, self.dtype = linear, closed_form, problem.start.dtype
        leaves, self._filled = problem.space.leaves, set[str]()
        if closed_form is not None:
            given = jax.eval_shape(self._given, problem.start)
            # A value that the user has fixed stays fixed.
            self._filled = {leaf.name for leaf in leaves if leaf.name in given and not leaf.fixed}
        self.space = _holding(problem.space, self._filled)
        self.ends = self.space.ends & (not linear)

    def start(self) -> Array:
        if not self.linear:
            return super().start()
        parts = zip(self.space.leaves, self.space.split(self.problem.start), strict=True)
        return jnp.concatenate([jnp.ravel(value)[_pivots(leaf)] for leaf, value in parts])

    def theta(self, u: Array) -> Array:
        theta = self._searched(u)
        if not self._filled:
            return theta
        given, parts = (
            self._given(theta),
            zip(self.space.leaves, self.space.split(theta), strict=True),
        )
        return jnp.concatenate(
            [
                jnp.ravel(given[leaf.name] if leaf.name in self._filled else old)
                for leaf, old in parts
            ]
        )

    def lift(self, position: Array) -> Array:
        """The coordinates u of `position`."""
        return self.problem.space.unconstrain(self.theta(position))

    def is_feasible(self, position: Array) -> Array:
        """Whether the parameters that are searched lie strictly inside their constraints."""
        if not self.linear:
            return super().is_feasible(position)
        return all_finite(self.space.unconstrain(self._searched(position)))

    def basis(self, u: Array) -> Array:
        jacobian = jax.jacfwd(self._searched)(u)
        if not self._filled:
            return jacobian
        others = {leaf.name for leaf in self.space.leaves} - self._filled
        filled = _holding(self.problem.space, others).tangent.astype(self.dtype)
        return jnp.concatenate([filled, jacobian], axis=1)

    def _searched(self, v: Array) -> Array:
        """`theta` with only the parameters that have coordinates moved."""
        start = jnp.asarray(self.problem.start)
        if not self.linear:
            return self.space.constrain(v, start)
        parts = []
        for leaf, value in zip(self.space.leaves, self.space.split(start), strict=True):
            pivots, value = _pivots(leaf), value.ravel()
            own, v = v[: len(pivots)], v[len(pivots) :]
            if 0 < len(pivots) < leaf.free.sum():
                tangent = leaf.constraint._tangent(leaf.free).astype(self.dtype)
                value = value + matmul(jnp.asarray(tangent), own - value[pivots])
            parts.append(value.at[pivots].set(own))
        return jnp.concatenate(parts)

    def _given(self, theta: Array) -> dict[str, Array]:
        """What the closed form returns, by the parameter's name."""
        fn, leaves = self._closed_form, {leaf.name: leaf for leaf in self.problem.space.leaves}
        assert fn is not None
        y, x, weights = self.problem.counted()
        keywords = {"weights": weights} if has_keyword(fn, "weights") else {}
        if self.problem.weights is not None and not keywords:
            raise InputError(
                "Concentrated: the rows have weights (given, or 0 for rows that are dropped or "
                "pad a group), and fn would ignore them. Give fn a `weights` keyword."
            )
        params = self.problem.space.unravel(theta)
        result = call("Concentrated: fn", fn, params, y, x, **keywords)
        given = {
            path_name(path): jnp.asarray(value, self.dtype)
            for path, value in jax.tree.leaves_with_path(result)
        }
        for name, value in given.items():
            if name not in leaves:
                raise InputError(
                    f"Concentrated: fn returned {name!r}, and the parameters are "
                    f"{', '.join(leaves)}. Return a dict of some of them, nested as in params."
                )
            if value.shape != leaves[name].shape:
                raise InputError(
                    f"Concentrated: fn returned shape {value.shape} for {name}, which has shape "
                    f"{leaves[name].shape}. Return the whole parameter."
                )
        if not given:
            raise InputError("Concentrated: fn returned nothing. Return a dict of parameters.")
        return given


def _holding(space: Space, names: Collection[str]) -> Space:
    """`space` with these parameters fixed as a whole."""

    def held(leaf: Leaf) -> Leaf:
        return dataclasses.replace(leaf, fixed=tuple(range(leaf.free.size)))

    return Space(space.tree, tuple(held(x) if x.name in names else x for x in space.leaves))


@functools.lru_cache(maxsize=64)
def _pivots(leaf: Leaf) -> np.ndarray:
    """The entries that serve as linear coordinates. A simplex's last share, say, follows."""
    if len(leaf.ends) == leaf.free.sum():
        return np.flatnonzero(leaf.free)
    return np.argmax(leaf.constraint._tangent(leaf.free) > 0, axis=0)
