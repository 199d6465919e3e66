"""The function that a search maximises: a sum of terms, in the coordinates u."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.control import select, when
from mlejax._core.evaluator import RoughPoints
from mlejax._core.linalg import diagonal, matmul, norm, scale_both
from mlejax._core.point import Point
from mlejax._core.seeds import DEFAULT_SAMPLING, Sampling
from mlejax._core.statics import revealed
from mlejax._jaxpr.gathering import gathered
from mlejax._likelihood import derivatives, edges, quick, roots
from mlejax._likelihood.chart import Chart, Unconstrained
from mlejax._likelihood.derivatives import Expansion
from mlejax._likelihood.family import Family
from mlejax._likelihood.problem import Problem
from mlejax._likelihood.terms import Term, terms_of


def _total(parts: Iterable[Any]) -> Any:
    return functools.reduce(functools.partial(jax.tree.map, jnp.add), parts)


class Objective:
    """One problem's `Evaluator` and `Terrain`, in JAX.

    `tuned` selects the arithmetic for our own CPU programs, and `chart` other coordinates than u.
    """

    def __init__(self, problem: Problem, tuned: bool = False, chart: Chart | None = None) -> None:
        self.problem, self.tuned, self._terms = problem, tuned, terms_of(problem)
        self._chart = chart or Unconstrained(problem)
        self.ends: np.ndarray = self._chart.ends
        self.size, self.dtype, self.free = len(self.ends), problem.start.dtype, problem.space.free
        self.has_edges = edges.has_edges(problem)

    @property
    def y(self) -> Any:
        return self.problem.counted()[0]

    @property
    def x(self) -> Any:
        return self.problem.counted()[1]

    @property
    def weights(self) -> Array:
        return self.problem.counted()[2]

    def params_at(self, position: Array) -> Any:
        return revealed(self.problem.space.unravel(self.theta(position)))

    def value_at(self, position: Array) -> Array:
        return self._value(position, tuned=False)[0]

    def as_tree(self, vector: Array) -> Any:
        """Coordinates in the shape of ``params``; flat where there are fewer than elements."""
        space = self._chart.space
        parts = jnp.split(vector, np.cumsum([len(leaf.ends) for leaf in space.leaves])[:-1])
        return space.tree.unflatten(
            part.reshape(leaf.shape) if part.size == leaf.free.size else part
            for leaf, part in zip(space.leaves, parts, strict=True)
        )

    def charted(self, linear: bool, closed_form: Callable[..., Any] | None) -> "Objective":
        return Objective(self.problem, chart=Chart(self.problem, linear, closed_form))

    def start(self) -> Array:
        return self._chart.start()

    def theta(self, position: Array) -> Array:
        return self._chart.theta(position)

    def lift(self, position: Array) -> Array:
        return self._chart.lift(position)

    def is_feasible(self, position: Array) -> Array:
        return self._chart.is_feasible(position)

    def basis(self, position: Array) -> Array:
        """∂theta/∂position, after a column for any direction of `theta` that is maximised out."""
        return self._chart.basis(position)

    def jacobian(self, position: Array) -> Array:
        return self.problem.space.jacobian(position, self.problem.start)

    def unconstrain(self, theta: Array) -> Array:
        return self.problem.space.unconstrain(theta)

    def mean_weight(self) -> Array | None:
        if self.problem.weights is None:
            return None
        count = self.problem.sum_over_blocks(
            lambda rows: jnp.sum(rows.weights > 0, dtype=self.dtype), 2**16
        )
        return jnp.where(count > 0, self.problem.n_obs / count, 1)

    def value(self, position: Array) -> tuple[Array, Array]:
        return self._value(position, self.tuned)

    def _value(self, position: Array, tuned: bool) -> tuple[Array, Array]:
        theta = self.theta(position)
        return _total(term.value(theta, tuned) for term in self._terms)

    def along(self, position: Array, move: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: jax.jvp(self.value_at, (at,), (move,))[1], (position,), (move,))

    def times(self, position: Array, vector: Array) -> Array:
        return -jax.jvp(jax.grad(self.value_at), (position,), (vector,))[1]

    def points(
        self, curvature: str | None, sampling: Sampling = DEFAULT_SAMPLING
    ) -> Callable[[Array], Point]:
        if curvature is None:
            return self._first_order
        if curvature == "observed":
            parts = list(map(self._expander, self._terms))
            return lambda u: self._point(u, _total(part(u) for part in parts))
        find_root: Any = roots.outer_root
        if curvature == "expected":
            find_root = functools.partial(roots.expected_root, sampling=sampling)
        return lambda u: self._rooted(find_root, self._first_order(u))

    def rough_points(self) -> RoughPoints | None:
        if (family := quick.family_of(self.problem)) is None:
            return None
        first_order = self._first_order
        if self.tuned and self._is_plain and derivatives.has_few_scalars(self.problem):
            parts = [self._expander(term, curved=False) for term in self._terms]

            def first_order(u: Array) -> Point:
                sums = _total(part(u) for part in parts)
                return Point(u, sums.value, sums.gradient, sums.magnitude, jnp.zeros((), u.dtype))

        return RoughPoints(first_order, functools.partial(self._with_root, family))

    def roughly_rooted(self, family: Family, wanted: Any, at_start: Array, point: Point) -> Point:
        """`point` with a root by the quick rules; NaN if they fail, or it is not `wanted`."""

        def find_root(problem: Problem, theta: Array, basis: Array) -> Array:
            demands = quick.rough(family, self.dtype, at_start)
            matrix = quick.information(family, problem, theta, demands, self.tuned, wanted)
            if self._is_plain and problem.space.elementwise and problem.space.free.all():
                return roots.rough_root(scale_both(matrix, diagonal(basis)))
            return roots.rough_root(matmul(basis.T, matmul(matrix, basis)))

        return self._rooted(find_root, point)

    def _with_root(self, family: Family, wanted: Array, at_start: Array, point: Point) -> Point:
        problem = self.problem
        point = select(wanted, self.roughly_rooted(family, wanted, at_start, point), point)
        find_root = functools.partial(roots.expected_root, sampling=DEFAULT_SAMPLING)
        exactly = functools.partial(self._rooted, find_root, point)
        if not self.tuned:
            return when(wanted & ~point.finite, exactly, point)
        work = max(32 * problem.n_rows * family.varies, 512)
        return gathered(wanted & ~point.finite, exactly, point, work)

    @property
    def _is_plain(self) -> bool:
        return type(self._chart) is Unconstrained

    def _expander(self, term: Term, curved: bool = True) -> Callable[[Array], Expansion]:
        in_theta = term.by_predictors(self.tuned, curved) if self._is_plain else None
        if in_theta is None:
            return term.expander(self.theta, self.tuned)
        return lambda u: self._pulled(u, in_theta(self.theta(u)))

    def _pulled(self, u: Array, sums: Expansion) -> Expansion:
        gradient, hessian = self.problem.space.pull(
            u, self.problem.start, sums.gradient, sums.hessian
        )
        return sums._replace(gradient=gradient, hessian=hessian)

    def completed(self, u: Array, sums: Expansion) -> Point:
        """The point, given the log-likelihood's expansion in the free entries of `theta`."""
        others = (term.expand(self.theta, u) for term in self._terms[1:])
        return self._point(u, _total([self._pulled(u, sums), *others]))

    def in_basis(self, origin: Array, basis: Array | None, offset: Array) -> Point:
        def place(v: Array) -> Array:
            return self.theta(v if basis is None else origin + matmul(basis, v))

        return self._point(offset, _total(term.expand(place, offset) for term in self._terms))

    def barrier(self, position: Array) -> Point:
        return Objective(edges.barrier(self.problem)).in_basis(position, None, position)

    def touched(self, before: Array, position: Array, share: float) -> tuple[Array, Array]:
        gram, pull = edges.touched(self.problem, self.theta(before), self.theta(position), share)
        jacobian = self.jacobian(position)
        return matmul(jacobian.T, matmul(gram, jacobian)), matmul(pull, jacobian)

    def _first_order(self, u: Array) -> Point:
        (value, magnitude), gradient = jax.value_and_grad(self._value, has_aux=True)(u, False)
        return Point(u, value, gradient, magnitude, jnp.zeros_like(value))

    def _rooted(self, find_root: Callable[..., Array], point: Point) -> Point:
        u = point.position
        theta, basis = self.theta(u), self.basis(u)
        root = roots.with_penalty(find_root(self.problem, theta, basis), self.problem, theta, basis)
        point = point._replace(root=root[-self.size :, -self.size :])
        return point._replace(blur=self._blur(u, point._curvature.diagonal()))

    def _point(self, u: Array, sums: Expansion) -> Point:
        blur = self._blur(u, diagonal(sums.hessian))
        return Point(u, sums.value, sums.gradient, sums.magnitude, blur, -sums.hessian)

    def _blur(self, u: Array, curvature: Array) -> Array:
        # Rounding moves a free coordinate by eps·|u|, and a logarithm of a parameter by eps more.
        rounding = jnp.finfo(self.dtype).eps * (jnp.abs(u) + self.ends.any(axis=1))
        return norm(rounding * jnp.sqrt(jnp.abs(curvature)))
