"""One row's distribution as a function of its own few parameters z, such as a mean and a scale.

With A = ∂z/∂theta the row's score is Aᵀs, where s is its score in z. So expectations are taken in
z, whatever the number of coefficients, and rows with equal z share them.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.linalg import matmul
from mlejax._jaxpr.bottleneck import Bottleneck
from mlejax._jaxpr.tape import Swap
from mlejax._likelihood.averaging import some_outcome
from mlejax._likelihood.problem import Problem
from mlejax._model.quadrature import Domain
from mlejax._model.row import Density, form_of
from mlejax._model.space import Space
from mlejax._model.support import Range


class Member(NamedTuple):
    """One distribution: the scalars `z`, and the `rest`, which no free parameter moves."""

    z: list[Any]
    rest: list[Any]


class Family:
    """The distributions of a problem's units, over the model's support or its `draws`."""

    def __init__(self, problem: Problem, draws: int | None = None) -> None:
        model, self.space = problem.model, problem.space
        self.support = model.support if draws is None else None

        def arguments(theta: Array, data: Any) -> tuple[Any, Any, Any, Any]:
            params, (like, x) = self.space.unravel(theta), problem.units.first(data)
            return params, some_outcome(Density(model, params, x, like), draws), x, like

        def traced(params: Any, y: Any, x: Any) -> list[Array]:
            density = Density(model, params, x)
            bounds = jax.tree.leaves(density.domain()) if isinstance(self.support, Range) else []
            return [density.kernel(y), *bounds]

        # The rules' outcomes need not have the type of the observed y.
        shapes = jax.tree.map(_shape, (problem.start, (problem.y, problem.x)))
        params, outcome, x, like = jax.eval_shape(arguments, *shapes)
        self._outcome, self._density = form_of(outcome), Density(model, None, like=form_of(like))
        free = [leaf.free for leaf in self.space.leaves]
        self._neck = Bottleneck(traced, free, params, outcome, x)
        scalars = [link for link in self._neck.links if link.leaves for _ in range(link.size)]
        self.size, self.has_branches = len(scalars), self._neck.has_branches
        self.has_fixed = any(link.has_fixed for link in scalars)
        # For each scalar, the leaves of the parameters that it may depend on.
        self.leaves = [link.leaves for link in scalars]
        self.is_parameter = [link.is_input and link.size == 1 for link in scalars]
        self.by_row = Member(
            [link.by_row for link in scalars],
            [link.by_row for link in self._neck.links if not link.leaves],
        )
        self.varies = any(jax.tree.leaves(self.by_row))
        self.axes = jax.tree.map(lambda by_row: 0 if by_row else None, self.by_row)

    @property
    def index(self) -> int | None:
        """The place in z of a single scalar in which alone the rows differ, if there is one."""
        alone = sum(self.by_row.z) == 1 and not any(self.by_row.rest)
        return self.by_row.z.index(True) if alone else None

    def member(self, params: Any, x: Any, swap: Swap | None = None) -> Member:
        """That of a row with these covariates."""
        pairs = list(zip(self._neck.links, self._neck.before(params, x, swap), strict=True))
        return Member(
            [z for link, a in pairs if link.leaves for z in (jnp.ravel(a) if link.shape else [a])],
            [a for link, a in pairs if not link.leaves],
        )

    def _links(self, member: Member) -> list[Any]:
        z, rest = iter(member.z), iter(member.rest)

        def gathered(shape: Sequence[int]) -> Array:
            parts = list(itertools.islice(z, math.prod(shape)))
            return jnp.asarray(parts).reshape(shape) if shape else parts[0]

        return [gathered(link.shape) if link.leaves else next(rest) for link in self._neck.links]

    def kernel(self, member: Member, y: Any, swap: Swap | None = None) -> Array:
        """The user's log-density."""
        return self._neck.after(self._links(member), y, swap)[0]

    def domain(self, member: Member) -> Domain:
        assert isinstance(self.support, Range)
        lo, hi = map(jnp.asarray, self._neck.after(self._links(member), self._outcome)[1:])
        return Domain(lo, hi, self.support.discrete)

    def outcomes(self) -> Any:
        """A finite support's, along the first axis."""
        return self._density.outcomes()

    def present(self, node: Array) -> Any:
        """A rule's floating node, as the y that the density is given."""
        return jax.tree.map(lambda like: node.reshape(like.shape).astype(like.dtype), self._outcome)


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


class Local(NamedTuple):
    """One unit's density after a step in coordinates of its own.

    Attributes:
        at: From the step to the density.
        origin: The coordinates before the step, but for a constant.
        sizes: Their sizes, which say how they are rounded.
        design: Their slopes along the tangent basis; None if they are that basis's own.
    """

    at: Callable[[Array], Density]
    origin: Array
    sizes: Array
    design: Array | None


def localiser(
    problem: Problem, theta: Array, draws: int | None
) -> tuple[Callable[[Any, Any], Local], int]:
    """From a unit's y and x to its `Local`, and that one's size: z's, if less than `theta`'s."""
    model, space = problem.model, problem.space

    def in_theta(y: Any, x: Any) -> Local:
        return Local(
            lambda step: Density(model, _moved(space, theta, step), x, y),
            matmul(jnp.asarray(space.tangent_inverse, theta.dtype), theta),
            space.tangent_sizes(theta),
            None,
        )

    # A constant must follow its bounds, which a shortcut hides.
    moving = model.normalize and isinstance(model.support, Range) and model.support.moves
    if problem.has_one_density or moving or not space.elementwise:
        return in_theta, space.dimension
    family = Family(problem, draws)
    if family.has_fixed or not 0 < family.size < space.dimension:
        return in_theta, space.dimension

    def in_z(y: Any, x: Any) -> Local:
        def scalars(step: Array) -> tuple[Array, Member]:
            member = family.member(_moved(space, theta, step), x)
            return jnp.stack(member.z), member

        plain = Density(model, space.unravel(theta), x, y)
        # Forward mode is not spoilt by a branch that is not taken.
        slopes = jax.jacfwd if family.has_branches else jax.jacrev
        design, member = slopes(scalars, has_aux=True)(jnp.zeros(space.dimension, theta.dtype))
        z = jnp.stack(member.z)

        def at(step: Array) -> Density:
            kernel = functools.partial(family.kernel, member._replace(z=list(z + step)))
            return dataclasses.replace(plain, shortcut=kernel)

        return Local(at, z, jnp.abs(z), design)

    return in_z, family.size


def _moved(space: Space, theta: Array, step: Array) -> Any:
    """The parameters after `step` along the tangent basis.

    Off the tangent space (of a simplex, say) the density's mass would change.
    """
    if not space.elementwise:
        step = matmul(jnp.asarray(space.tangent, theta.dtype), step)
    elif not space.free.all():
        step = jnp.zeros_like(theta).at[np.flatnonzero(space.free)].set(step)
    return space.moved(theta, step)
