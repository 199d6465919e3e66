"""The function that a search maximises: the penalised log-likelihood in the coordinates u."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._likelihood import derivatives, roots
from mlejax._likelihood.derivatives import Expansion
from mlejax._likelihood.point import Point
from mlejax._likelihood.problem import Problem
from mlejax._numerics.linalg import diagonal, matmul, norm
from mlejax._numerics.vectorised import rewrite

_VALUE_BLOCK_ROWS = 2**16


class Objective:
    """Evaluates one problem. `tuned` selects the arithmetic for our own CPU programs."""

    def __init__(self, problem: Problem, tuned: bool = False) -> None:
        self.problem = problem
        self.space = problem.space
        self.size = problem.space.dimension
        self.dtype = problem.start.dtype
        self.ends: np.ndarray = problem.space.ends
        self._tuned = tuned

    @property
    def y(self) -> Any:
        return jax.tree.map(jnp.asarray, self.problem.cleaned().y)

    @property
    def x(self) -> Any:
        return jax.tree.map(jnp.asarray, self.problem.cleaned().x)

    @property
    def weights(self) -> Array:
        weights = self.problem.weights
        return (
            jnp.ones(self.problem.n_rows, self.dtype) if weights is None else jnp.asarray(weights)
        )

    def params_at(self, position: Array) -> Any:
        return self.problem.space.unravel(self.theta(position))

    def value_at(self, position: Array) -> Array:
        return self.value(position)[0]

    def kept_feasible(self, position: Array, step: Array) -> Array:
        """`step`, halved until it stays inside the constraints; in u every step does."""
        return step

    def start(self) -> Array:
        return self.problem.space.unconstrain(self.problem.start)

    def theta(self, u: Array) -> Array:
        return self.problem.space.constrain(u, self.problem.start)

    def value(self, u: Array, differentiable: bool = True) -> tuple[Array, Array]:
        """The value and its magnitude; by the tuned arithmetic if no derivative will be taken."""
        theta, tuned = self.theta(u), self._tuned and not differentiable

        def sums(rows: Problem) -> tuple[Array, Array]:
            terms = (rewrite(rows.contributions) if tuned else rows.contributions)(theta)
            return jnp.sum(terms), jnp.sum(jnp.abs(terms))

        loglik, magnitude = self.problem.sum_over_blocks(sums, _VALUE_BLOCK_ROWS)
        penalty = self.problem.penalty_at(theta)
        return loglik - penalty, magnitude + jnp.abs(penalty)

    def evaluator(
        self, curvature: str | None, draws: int | None = None, key: Array | None = None
    ) -> Callable[[Array], Point]:
        """The function from a position to its point, with this kind of curvature.

        Call this outside a loop: it does the work that needs no parameters. ``"dense"`` is the
        observed information by the route that compiles fastest. `draws` and `key` serve
        ``"expected"``.
        """
        if curvature is None:
            return self._first_order
        if curvature == "expected":
            expected = functools.partial(roots.expected_root, draws=draws, key=key)
            return functools.partial(self._with_root, expected)
        if curvature == "opg":
            return functools.partial(self._with_root, roots.outer_root)
        return self._second_order(curvature)

    def _second_order(self, curvature: str) -> Callable[[Array], Point]:
        if curvature == "dense" or not derivatives.has_few_scalars(self.problem):
            return lambda u: self._point(u, self._dense(self.theta, u))
        expansion = derivatives.by_predictors(self.problem, self._tuned)
        return functools.partial(self._pulled, expansion)

    def in_frame(self, origin: Array, frame: Array, offset: Array) -> Point:
        """The point at ``origin + frame @ offset``, with derivatives in `offset`.

        Differentiating along the frame's columns loses half the digits that rotating the
        information would, as a QR factorisation does beside the normal equations.
        """
        return self._point(
            offset, self._dense(lambda v: self.theta(origin + matmul(frame, v)), offset)
        )

    def _first_order(self, u: Array) -> Point:
        (value, magnitude), gradient = jax.value_and_grad(self.value, has_aux=True)(u)
        return Point(u, value, gradient, magnitude, jnp.zeros_like(value))

    def _with_root(self, find_root: Callable[..., Array], u: Array) -> Point:
        theta, basis = self.theta(u), self._basis(u)
        root = roots.with_penalty(find_root(self.problem, theta, basis), self.problem, theta, basis)
        point = self._first_order(u)._replace(root=root[-self.size :, -self.size :])
        return point._replace(blur=self._blur(u, point._diagonal))

    def _basis(self, u: Array) -> Array:
        """∂theta/∂u, after a column for any direction of `theta` that is maximised out."""
        return self.problem.space.jacobian(u, self.problem.start)

    def _dense(self, place: Callable[[Array], Array], v: Array) -> Expansion:
        return self._penalised(derivatives.dense(self.problem, place, v), place, v)

    def _pulled(self, expansion: Callable[[Array], Expansion], u: Array) -> Point:
        sums = expansion(self.theta(u))
        gradient, hessian = self.problem.space.pull(
            u, self.problem.start, sums.gradient, sums.hessian
        )
        sums = sums._replace(gradient=gradient, hessian=hessian)
        return self._point(u, self._penalised(sums, self.theta, u))

    def _penalised(self, sums: Expansion, place: Callable[[Array], Array], v: Array) -> Expansion:
        if self.problem.penalty is None:
            return sums
        penalty = derivatives.expand(lambda v: -self.problem.penalty_at(place(v)), v)
        return jax.tree.map(jnp.add, sums, penalty)

    def _point(self, u: Array, sums: Expansion) -> Point:
        blur = self._blur(u, diagonal(sums.hessian))
        return Point(u, sums.value, sums.gradient, sums.magnitude, blur, -sums.hessian)

    def _blur(self, u: Array, curvature: Array) -> Array:
        # Rounding moves a free coordinate by eps·|u|, and a logarithm of a parameter by eps more.
        rounding = jnp.finfo(self.dtype).eps * (jnp.abs(u) + self.ends.any(axis=1))
        return norm(rounding * jnp.sqrt(jnp.abs(curvature)))


class Magnified(Objective):
    """A weighted objective times the `factor` that brings a mean weight below 1 up to about 1.

    It serves the examination, which asks only for values and for dense curvature.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(problem := objective.problem, objective._tuned)
        count = problem.sum_over_blocks(
            lambda rows: jnp.sum(rows.weights > 0, dtype=self.dtype), _VALUE_BLOCK_ROWS
        )
        # A power of 4, so that neither it nor its root rounds anything.
        power = jnp.floor(jnp.log2(jnp.where(count > 0, count / problem.n_obs, 1)) / 2)
        self.factor = jnp.ldexp(
            jnp.ones((), self.dtype), 2 * jnp.maximum(power, 0).astype(np.int32)
        )

    def value(self, u: Array, differentiable: bool = True) -> tuple[Array, Array]:
        value, magnitude = super().value(u, differentiable)
        return self.factor * value, self.factor * magnitude

    def _dense(self, place: Callable[[Array], Array], v: Array) -> Expansion:
        return jax.tree.map(lambda part: self.factor * part, super()._dense(place, v))
