"""Derivatives of a fit, by the implicit function theorem.

The estimate û(a) solves the score equation g(u, a) = 0, where a is every traced value that the
likelihood depends on, closed over or not. So dû = J⁻¹ (∂g/∂a) da, with J the information. The
rule calls itself for û, and so holds to any order. The search is never differentiated.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.linalg import matmul, whiten
from mlejax._core.status import Status
from mlejax._jaxpr.closures import frozen, hoisted
from mlejax._likelihood.derivatives import expand
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.problem import Problem, without_zero_weights
from mlejax._solve.solution import Solution

# A result as a function of the traced values, given what the search found.
_Smooth = Callable[[list[Array], Any], Any]


def _contributions(problem: Problem, theta: Array, estimate: Array) -> Array:
    """As the problem's own, but a sound row keeps its derivative in a weight of 0."""
    if problem.weights is None or not problem.units.divisible:
        return problem.contributions(theta)
    rows = jax.vmap(problem.logpdf, (None, 0, 0))

    def probe() -> Array:
        direction = jnp.asarray(problem.space.free, estimate.dtype)
        value, slope = jax.jvp(lambda t: rows(t, problem.y, problem.x), (estimate,), (direction,))
        return jnp.isfinite(value) & jnp.isfinite(slope)

    usable = (problem.weights > 0) | frozen(probe)
    y, x = without_zero_weights((problem.y, problem.x), usable.astype(theta.dtype))
    return jnp.where(usable, problem.weights * rows(theta, y, x), 0)


def with_derivatives(problem: Problem, estimates: Estimates, found: Solution) -> Estimates:
    """`smooth`, which has no derivatives yet, with them; they are NaN unless it is CONVERGED."""
    space = problem.space

    def likelihood(u: Array, estimate: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        theta = space.constrain(u, problem.start)
        loglik = jnp.sum(_contributions(problem, theta, estimate))
        return loglik - problem.penalty_at(theta), (theta, loglik, problem.n_obs)

    pure, tracers, _ = hoisted(likelihood, found.position, estimates.theta)
    n_rows = problem.n_rows

    def whitened(a: list[Array], u: Array, known: tuple[Estimates, Solution]) -> Array:
        """F with F Fᵀ = J⁻¹. J is taken along the search's own factor, where it is near I."""
        basis = known[1].factor
        if basis is None or not basis.size:
            return jnp.zeros((len(u), 0), u.dtype)

        def value(v: Array) -> Array:
            return pure(a, u + matmul(basis, v), known[0].theta)[0]

        return matmul(basis, whiten(-expand(value, jnp.zeros_like(u), n_rows).hessian).T)

    @jax.custom_jvp
    def root(a: list[Array], known: tuple[Estimates, Solution]) -> Array:
        return known[1].position

    @root.defjvp
    def root_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (a, known), u = primals, root(*primals)
        score = jax.grad(lambda u, a: pure(a, u, known[0].theta)[0])
        push = jax.jvp(lambda a: score(u, a), (a,), (tangents[0],))[1]
        factor = whitened(a, u, known)
        return u, matmul(factor, matmul(push, factor)) if factor.size else jnp.zeros_like(u)

    @jax.jit
    def smooth(a: list[Array], known: tuple[Estimates, Solution]) -> tuple[Array, Array, Array]:
        return pure(a, root(a, known), known[0].theta)[1]

    @jax.jit
    def errors(a: list[Array], known: tuple[Estimates, Solution]) -> Array:
        u = root(a, known)
        jacobian = jax.jacfwd(lambda u: pure(a, u, known[0].theta)[1][0])(u)
        # A fixed entry's error is the root of 0, whose infinite slope must not spread.
        return jnp.where(space.free[:, None], matmul(jacobian, whitened(a, u, known)), 0)

    known = estimates._replace(factor=None, path=None), found._replace(path=None)
    return _with_rules(estimates, smooth, errors, tracers, known)


def with_root_derivatives(
    problem: Problem, estimates: Estimates, equation: Callable[[Array], tuple[Array, Array, Array]]
) -> Estimates:
    """Likewise for the root of an equation that is no gradient.

    ``equation(theta)`` gives the residuals, the log-likelihood and the covariance's factor.
    """

    def evaluated(u: Array) -> tuple[Array, tuple[Array, Array, Array], Array]:
        theta = problem.space.constrain(u, problem.start)
        residuals, loglik, factor = equation(theta)
        factor = jnp.where(problem.space.free[:, None], factor, 0)
        return residuals, (theta, loglik, problem.n_obs), factor

    position = problem.space.unconstrain(estimates.theta)
    pure, tracers, _ = hoisted(evaluated, position)

    @jax.custom_jvp
    def root(a: list[Array], position: Array) -> Array:
        return position

    @root.defjvp
    def root_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        a, u = primals[0], root(*primals)
        push = jax.jvp(lambda a: pure(a, u)[0], (a,), (tangents[0],))[1]
        return u, -matmul(jnp.linalg.inv(jax.jacfwd(lambda u: pure(a, u)[0])(u)), push)

    smooth = jax.jit(lambda a, known: pure(a, root(a, known))[1])
    errors = jax.jit(lambda a, known: pure(a, root(a, known))[2])
    return _with_rules(estimates, smooth, errors, tracers, position)


def _with_rules(
    estimates: Estimates, smooth: _Smooth, errors: _Smooth, tracers: list[Array], known: Any
) -> Estimates:
    justified = estimates.status == Status.CONVERGED

    def attached(values: Any, smooth: _Smooth, justified: Any) -> Any:
        return _attach(smooth)(values, tracers, known, justified)

    theta, loglik, n_obs = attached(
        (estimates.theta, estimates.loglik, estimates.n_obs), smooth, (justified, justified, True)
    )
    return estimates._replace(
        theta=theta,
        loglik=loglik,
        n_obs=n_obs,
        factor=None if estimates.factor is None else attached(estimates.factor, errors, justified),
        path=None if estimates.path is None else attached(estimates.path, _unknown, False),
    )


def _unknown(a: list[Array], known: Any) -> Array:
    return jnp.multiply(np.nan, sum(jnp.sum(value) for value in a if value.dtype.kind == "f"))


def _attach(smooth: _Smooth) -> Callable[..., Any]:
    """The identity on `values`, with the derivatives of ``smooth(a, known)``, which equals them."""

    @jax.custom_jvp
    def attached(values: Any, a: list[Array], known: Any, justified: Any) -> Any:
        return values

    @attached.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        values, a, known, justified = primals
        try:
            rates = jax.jvp(lambda a: smooth(a, known), (a,), (tangents[1],))[1]
        except NotImplementedError:
            # Standard errors need a third derivative, which a density may not have.
            rate = jax.jvp(lambda a: _unknown(a, known), (a,), (tangents[1],))[1]
            rates = jax.tree.map(lambda _: rate, values)

        def checked(value: Array, rate: Array, justified: Array) -> Array:
            return jnp.broadcast_to(rate * jnp.where(justified, 1, np.nan), value.shape)

        return attached(*primals), jax.tree.map(checked, values, rates, justified)

    return attached
