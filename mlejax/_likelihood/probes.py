"""The programs with which `check` and the plots look at a problem, at its `start`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._likelihood import distribution
from mlejax._likelihood.averaging import some_outcome
from mlejax._likelihood.problem import Problem
from mlejax._model.faults import Check
from mlejax._model.row import Density, form_of
from mlejax._model.support import Range


def _density(problem: Problem, x: Any, like: Any) -> Density:
    return Density(problem.model, problem.space.unravel(problem.start), x, like)


def values(problem: Problem) -> Array:
    """Each row's log-density, or a joint model's contributions."""
    return jnp.atleast_1d(problem.contributions(problem.start))


def derivatives(given: tuple[Problem, Array]) -> tuple[Array, Array]:
    """A row ``[value, *gradient]`` per observation, and its derivative along a direction.

    The gradient is by reverse mode, in which an unused branch shows. A joint model is one row.
    """
    problem, direction = given

    def table(theta: Array) -> Array:
        if not problem.units.divisible:  # Its weights are its own.
            return jnp.hstack(jax.value_and_grad(problem.loglik)(theta))[None]
        of_row = jax.value_and_grad(problem.logpdf)
        return jax.vmap(lambda y, x: jnp.hstack(of_row(theta, y, x)))(problem.y, problem.x)

    return jax.jvp(table, (problem.start,), (direction,))


def moved(given: tuple[Problem, Array]) -> Array:
    """`start` with each coordinate u shifted by a share of 1 + |u|, which keeps it feasible."""
    problem, shares = given
    u = jnp.nan_to_num(problem.space.unconstrain(problem.start), posinf=3.0, neginf=-3.0)
    return problem.space.constrain(u + shares * (1 + jnp.abs(u)), problem.start)


def bounds(problem: Problem) -> tuple[Array, Array]:
    """The two ends of each row's support, which is a range."""
    found = jax.vmap(lambda _, x: _density(problem, x, None).domain())(problem.y, problem.x)
    return found.lo, found.hi


def quantiles(given: tuple[Problem, Array]) -> tuple[Array, Check]:
    """The quantiles of the first row's density, and the check of its mass."""
    problem, levels = given
    x = jax.tree.map(lambda leaf: leaf[0], problem.x)
    return distribution.quantiles(_density(problem, x, problem.units.first(problem.y)), levels)


def own_tails(given: tuple[Problem, Array]) -> dict[str, Array]:
    """P(Y ≤ point) for the first row, by the model's own ``logcdf`` and by its ``logsf``."""
    problem, points = given
    model, params = problem.model, problem.space.unravel(problem.start)
    x, like = jax.tree.map(lambda leaf: leaf[0], problem.x), problem.units.first(problem.y)

    def below(point: Array) -> dict[str, Array]:
        y = jax.tree.map(lambda leaf: point.reshape(leaf.shape), like)
        found = {}
        if model.logcdf is not None:
            found["logcdf"] = jnp.exp(distribution.logcdf(model, params, y, x))
        if model.logsf is not None:
            found["logsf"] = -jnp.expm1(distribution.logsf(model, params, y, x))
        return found

    return jax.vmap(below)(points)


class Draws(NamedTuple):
    """Draws from the sampler, with the log-density at each."""

    y: Any
    height: Array


def draws(count: int, given: tuple[Problem, Array]) -> Draws:
    """`count` draws for the first row, or of a joint model's whole sample."""
    problem, key = given
    x = problem.units.first(problem.x)
    density = _density(problem, x, form_of(problem.units.first(problem.y)))
    form = jax.eval_shape(lambda: some_outcome(density, 1))

    def one(key: Array) -> Draws:
        y = jax.tree.map(lambda a, b: a.reshape(b.shape), density.sample(key), form)
        return Draws(y, density.kernel(y))

    return lax.map(one, jax.random.split(key, count), batch_size=min(count, 1000))


def sampled_scores(given: tuple[Problem, Any, Array]) -> tuple[Array, Array]:
    """The first two derivatives of each draw's log-density, along a direction of u."""
    problem, drawn, direction = given
    space, theta = problem.space, problem.start
    x = problem.units.first(problem.x)
    u = space.unconstrain(theta)

    def heights(step: Array) -> Array:
        at = problem.replace(start=space.constrain(u + step * direction, theta))
        return jax.vmap(lambda y: at.logpdf(at.start, y, x))(drawn)

    zero, one = jnp.zeros((), theta.dtype), jnp.ones((), theta.dtype)
    return jax.jvp(lambda step: jax.jvp(heights, (step,), (one,))[1], (zero,), (one,))


def totals(problem: Problem) -> tuple[Array, Array]:
    """The log-likelihood, and the number of observations."""
    return problem.sum_over_blocks(lambda rows: rows.loglik(problem.start), 2**14), problem.n_obs


def average_density(given: tuple[Problem, Any]) -> Array:
    """The mean of the rows' densities at each of some outcomes; 0 outside a row's support."""
    problem, outcomes = given
    points = jax.tree.leaves(outcomes)[0].reshape(-1)

    def of_row(_: Any, x: Any) -> Array:
        heights = jax.vmap(lambda y: problem.logpdf(problem.start, y, x))(outcomes)
        possible = jnp.isfinite(heights)
        if isinstance(problem.model.support, Range):
            domain = _density(problem, x, None).domain()
            possible &= (domain.lo <= points) & (points <= domain.hi)
        return jnp.where(possible, jnp.exp(heights), 0)

    return jnp.mean(jax.vmap(of_row)(problem.y, problem.x), axis=0)
