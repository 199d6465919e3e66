"""Find the rows at which a density, or its derivatives, cannot be evaluated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._likelihood.problem import Problem

# The lowest derivative that is not finite; FINE if there is none, and MODES if the rows are fine
# but their random effects cannot be integrated out.
VALUE, GRADIENT, HESSIAN, FINE, MODES = range(5)
_ROWS_AT_ONCE = 1024


class Culprit(NamedTuple):
    """The first row with the lowest faulty `order`, or −1 if no row of the data is to blame."""

    row: Array
    order: Any
    value: Array
    entries: Array  # The entries of `theta` in which a derivative is not finite.
    n_rows: Array  # How many share that order.
    penalty: Array  # Whether the penalty or its gradient is not finite.


def _inspect(fn: Callable[[Array], Array], theta: Array, free: Array) -> tuple[Array, Array, Array]:
    """The lowest faulty order of the scalar function `fn`, its value, and the entries at fault."""
    (value, gradient), (_, curvature) = jax.jvp(
        jax.value_and_grad(fn),
        (theta,),
        (free.astype(theta.dtype),),
    )
    first, second = ~jnp.isfinite(gradient) & free, ~jnp.isfinite(curvature) & free
    order = jnp.select([~jnp.isfinite(value), first.any(), second.any()], [0, 1, 2], FINE)
    return order, value, jnp.where(first.any(), first, second)


def find_culprit(problem: Problem) -> Culprit:
    """Inspect every row at ``problem.start``."""
    theta, free = problem.start, jnp.asarray(problem.space.free)
    penalty = _inspect(problem.penalty_at, theta, free)[0] < FINE
    if not problem.units.divisible:
        order, value, entries = _inspect(problem.loglik, theta, free)
        bad = ~jnp.isfinite(jnp.atleast_1d(problem.contributions(theta)))
        row = jnp.where(bad.any() & (bad.size > 1), jnp.argmax(bad), -1)
        return Culprit(row, order, value, entries, jnp.sum(bad), penalty)
    orders, values, entries = lax.map(
        lambda row: _inspect(lambda theta: problem.logpdf(theta, *row), theta, free),
        (problem.y, problem.x),
        batch_size=max(min(_ROWS_AT_ONCE, 2**22 // len(theta)), 1),
    )
    if problem.weights is not None:
        orders = jnp.where(problem.weights > 0, orders, FINE)
    row = jnp.argmin(orders)
    count = jnp.sum(orders == orders[row])
    blamed = jnp.where(orders[row] < FINE, row, -1)
    return Culprit(blamed, orders[row], values[row], entries[row], count, penalty)
