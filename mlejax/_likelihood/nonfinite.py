"""Find the rows at which a density, or its derivatives, cannot be evaluated."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._core.control import select
from mlejax._likelihood.composite import Composite, Count, placed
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
    part: Any = None  # The name of the row's data set, from `within_part`.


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
    if isinstance(problem, Composite):
        return _among_parts(problem)._replace(penalty=penalty)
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


def _among_parts(problem: Composite) -> Culprit:
    """The worst of the parts' culprits, with its position among all the rows."""
    theta, free, found = problem.start, jnp.asarray(problem.space.free), []
    for part, span in zip(problem.parts, problem.spans, strict=True):
        if part.counted is not None:
            order, value, entries = _inspect(Count(part).loglik, theta, free)
            row, none = jnp.asarray(-1), jnp.asarray(0)
            found.append(Culprit(row, order, value, entries, none, none > 0))
        if part.n_rows:
            own = find_culprit(part.problem)
            row = jnp.where(own.row < 0, -1, own.row + (span.start or 0))
            found.append(own._replace(row=row, entries=placed(own.entries, part.entries)))
    return functools.reduce(lambda a, b: select(b.order < a.order, b, a), found)


def within_part(problem: Problem, culprit: Culprit | None) -> tuple[Problem, Culprit | None]:
    """The data set of a concrete culprit, and the culprit with its position there."""
    if isinstance(problem, Composite) and problem.sizes and culprit is not None:
        for (name, own), span in zip(problem.members().items(), problem.spans, strict=True):
            if span.start <= culprit.row < span.stop:
                return own, culprit._replace(row=culprit.row - span.start, part=name)
        return problem.replace(x=None), culprit
    return problem, culprit
