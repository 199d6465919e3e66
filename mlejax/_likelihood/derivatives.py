"""The log-likelihood's value, gradient and Hessian, summed over rows by the cheapest exact route.

entrywise
    Few parameters. Each entry is a scalar per row, and one fused loop sums them all.
by design
    Many parameters that act through few predictors. The Hessian is XᵀWX, by matrix products.
dense
    Anything else: forward mode over reverse mode.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._jaxpr.predictors import Features, Predictors
from mlejax._jaxpr.rewriting import rewrite, rewrite_rows
from mlejax._jaxpr.slopes import with_cheap_slopes
from mlejax._likelihood.problem import Problem
from mlejax._numerics.gram import shared_gram, weighted_gram
from mlejax._numerics.vectorised.arithmetic import vector_length
from mlejax._numerics.vectorised.loops import sum_together

# Tracing and compiling a scalar per Hessian entry grows with the square of these.
MAX_SCALARS = 8
_MAX_ENTRYWISE = 10
_MANY_SUMS = 21
# Rows are summed in blocks whose working arrays stay in the cache.
_BLOCK_ROWS = 4096
_DENSE_ELEMENTS = 2**21

_OfScalars = Callable[[Sequence[Array]], Array]


class Expansion(NamedTuple):
    """A sum to second order. `magnitude` sums its terms' absolute values, to size its rounding."""

    value: Array
    magnitude: Array
    gradient: Array
    hessian: Array


def expand(terms: Callable[[Array], Array], origin: Array, cost: int = 1) -> Expansion:
    """The expansion of ``sum(terms(v))`` at `origin`; `cost` is the memory of one column."""

    def gradient(v: Array) -> tuple[Array, tuple[Array, Array]]:
        values, pullback = jax.vjp(terms, v)
        return pullback(jnp.ones_like(values))[0], (jnp.sum(values), jnp.sum(jnp.abs(values)))

    basis = jnp.eye(len(origin), dtype=origin.dtype)
    columns = max(_DENSE_ELEMENTS // max(cost, 1), 1)
    slope, column, sums = jax.linearize(gradient, origin, has_aux=True)
    if columns >= len(origin):
        hessian = jax.vmap(column)(basis)
    else:
        hessian = lax.map(column, basis, batch_size=columns)
    return Expansion(sums[0], sums[1], slope, (hessian + hessian.T) / 2)


def dense(problem: Problem, place: Callable[[Array], Array], origin: Array) -> Expansion:
    """The expansion of the log-likelihood at ``theta = place(v)``, in v."""

    def of_rows(rows: Problem) -> Expansion:
        cost = rows.units.work(rows.n_rows, rows.x)
        return expand(lambda v: rows.contributions(place(v)), origin, cost)

    return problem.sum_over_blocks(of_rows, _BLOCK_ROWS)


def has_few_scalars(problem: Problem) -> bool:
    """Whether `by_predictors` applies."""
    if not problem.units.divisible or not 0 < problem.predictors.size <= MAX_SCALARS:
        return False
    # A loop, such as a numerical integral, would be traced and run again for every entry.
    return not problem.predictors.has_loops


def is_entrywise(problem: Problem) -> bool:
    """Whether `by_predictors` applies, and sums all the entries in one loop."""
    if not has_few_scalars(problem):
        return False
    direct, linear = problem.predictors.direct, problem.predictors.linear
    return len(direct) + sum(len(each.entries) for each in linear) <= _MAX_ENTRYWISE


def by_predictors(
    problem: Problem, tuned: bool, entrywise: bool, curved: bool = True
) -> Callable[[Array], Expansion]:
    """The function from `theta` to the expansion in its free entries.

    Work on the data alone is done here, once, unless the rows come in several blocks. `tuned`
    selects the arithmetic that suits our own CPU programs, and is not differentiable. Unless
    `curved`, the Hessian may be left as zeros.
    """
    predictors, free = problem.predictors, np.flatnonzero(problem.space.free)
    route: Any = functools.partial(_entrywise, curved=curved) if entrywise else _by_design
    over_rows = rewrite_rows if tuned else _plain_rows

    def prepared(rows: Problem) -> Callable[[Array], Expansion]:
        features = over_rows(predictors.features, (0, 0), rows.n_rows, _as_is, rows.y, rows.x)
        return route(predictors, free, features, rows.weights, rows.n_rows, tuned)

    if problem.n_rows <= _BLOCK_ROWS and not problem.is_apart:
        return prepared(problem)
    return lambda theta: problem.sum_over_blocks(lambda rows: prepared(rows)(theta), _BLOCK_ROWS)


def along(fn: _OfScalars, i: int) -> _OfScalars:
    """∂fn/∂zᵢ. Differentiating in one scalar at a time lets JAX drop every term that is zero."""
    return lambda z: jax.jvp(
        lambda zi: fn([*z[:i], zi, *z[i + 1 :]]), (z[i],), (jnp.ones_like(z[i]),)
    )[1]


def row_derivatives(
    fn: _OfScalars, z: Sequence[Array]
) -> tuple[Array, list[Array], dict[tuple[int, int], Array]]:
    """A row's value, slopes, and second derivatives for i ≤ j, each a scalar of its own."""
    value, first, second = fn(z), [], dict[tuple[int, int], Array]()
    for i in range(len(z)):
        slope = jax.jit(along(fn, i))
        first.append(slope(z))
        second |= {(i, j): along(slope, j)(z) for j in range(i, len(z))}
    return value, first, second


def _weighted(terms: Any, weight: Array | None) -> Any:
    if weight is None:
        return terms
    # Masking after differentiation is safe even if the row holds NaN.
    if weight.dtype == bool:
        return jax.tree.map(lambda term: jnp.where(weight, term, 0), terms)
    return jax.tree.map(lambda term: jnp.where(weight > 0, weight * term, 0), terms)


def _plain_rows(row: Any, axes: Any, n_rows: int, finish: Any, *args: Any) -> Any:
    return finish(jax.vmap(row, axes, axis_size=n_rows)(*args))


def _as_is(tree: Any) -> Any:
    return tree


def sums_of(terms: Sequence[Array], tuned: bool) -> list[Array]:
    """The sum of each vector."""
    return sum_together(terms) if tuned and terms else list(map(jnp.sum, terms))


def _add(terms: Sequence[Any], zero: Any) -> Any:
    return functools.reduce(operator.add, terms) if terms else zero


def _in_whole_vectors(
    features: Features, weights: Array | None, n_rows: int
) -> tuple[Features, Array | None, int]:
    """With rows added that do not count: each row left over would cost as much as a vector."""
    extra = -n_rows % vector_length()

    def padded(leaf: Array) -> Array:
        # On its own a concatenation is a copy; fused, it branches at every element.
        parts = lax.optimization_barrier([leaf, jnp.repeat(leaf[-1:], extra, axis=0)])
        return jnp.concatenate(parts)

    counts = np.arange(n_rows + extra) < n_rows if weights is None else jnp.pad(weights, (0, extra))
    return jax.tree.map(padded, features), jnp.asarray(counts), n_rows + extra


def _entrywise(
    predictors: Predictors,
    free: np.ndarray,
    features: Features,
    weights: Array | None,
    n_rows: int,
    tuned: bool,
    curved: bool,
) -> Callable[[Array], Expansion]:
    if tuned and n_rows % vector_length() > 1:
        features, weights, n_rows = _in_whole_vectors(features, weights, n_rows)
    columns = [list(features[linear.design].T) for linear in predictors.linear]
    pairs = [(i, j) for i in range(len(free)) for j in range(i, len(free)) if curved]
    # XᵀWX comes last. If it is large it has a loop of its own, whose sums all stay in registers;
    # unless W takes long to compute again there.
    in_design = ~np.isin(free, predictors.direct)
    pairs.sort(key=lambda pair: bool(in_design[pair[0]] & in_design[pair[1]]))
    apart = math.comb(int(in_design.sum()) + 1, 2)
    apart *= curved and apart >= _MANY_SUMS and not predictors.is_long
    together = 2 + len(free) + len(pairs) - apart

    def row(theta: Array, features: Features, columns: list[list[Array]], weight: Any) -> Any:
        z = [
            _add([value * theta[entry] for value, entry in zip(row, p.entries, strict=True)], 0.0)
            for row, p in zip(columns, predictors.linear, strict=True)
        ] + [theta[entry] for entry in predictors.direct]
        density = jax.jit(lambda z: predictors.logpdf(z, theta, features, with_cheap_slopes))
        value, first, second = row_derivatives(density, z)

        # For each free entry of theta: the scalars that it moves, and at what rate.
        moves: dict[int, list[tuple[int, Any]]] = {entry: [] for entry in range(len(theta))}
        for k, (values, linear) in enumerate(zip(columns, predictors.linear, strict=True)):
            for rate, entry in zip(values, linear.entries, strict=True):
                moves[entry].append((k, rate))
        for k, entry in enumerate(predictors.direct, start=len(columns)):
            moves[entry].append((k, 1.0))
        zero = jnp.zeros_like(value)
        gradient = [_add([first[k] * a for k, a in moves[i]], zero) for i in free]
        hessian = [
            _add(
                [
                    second[min(k, m), max(k, m)] * a * b
                    for k, a in moves[free[i]]
                    for m, b in moves[free[j]]
                ],
                zero,
            )
            for i, j in pairs
        ]
        return _weighted([value, jnp.abs(value), *gradient, *hessian], weight)

    def summed(terms: list[Array]) -> list[Array]:
        return sums_of(terms[:together], tuned) + sums_of(terms[together:], tuned)

    def at(theta: Array) -> Expansion:
        value, magnitude, *sums = (rewrite_rows if tuned else _plain_rows)(
            row, (None, 0, 0, 0), n_rows, summed, theta, features, columns, weights
        )
        entry = dict(zip(pairs, sums[len(free) :], strict=True))
        index, zero = range(len(free)), jnp.zeros_like(value)
        hessian = jnp.array(
            [[entry.get((min(i, j), max(i, j)), zero) for j in index] for i in index]
        )
        return Expansion(value, magnitude, jnp.stack(sums[: len(free)]), hessian)

    return at


def _by_design(
    predictors: Predictors,
    free: np.ndarray,
    features: Features,
    weights: Array | None,
    n_rows: int,
    tuned: bool,
) -> Callable[[Array], Expansion]:
    designs = {linear.design: features[linear.design] for linear in predictors.linear}
    if weights is not None:
        # A design that is not finite in a row that counts shows in that row's derivatives.
        designs = {slot: jnp.where(jnp.isfinite(x), x, 0) for slot, x in designs.items()}
    entries = [linear.entries for linear in predictors.linear]
    places = np.concatenate([*entries, predictors.direct]).astype(int)

    def row(z: list[Array], theta: Array, features: Features, weight: Any) -> Any:
        density = jax.jit(lambda z: predictors.logpdf(z, theta, features, with_cheap_slopes))
        return _weighted(row_derivatives(density, z), weight)

    def at(theta: Array) -> Expansion:
        z = [features[p.design] @ theta[p.entries] for p in predictors.linear]
        axes = [0] * len(z) + [None] * len(predictors.direct)
        z += [theta[entry] for entry in predictors.direct]
        if tuned:
            rows = jax.vmap(rewrite(row), (axes, None, 0, 0), axis_size=n_rows)
            value, first, second = rows(z, theta, features, weights)
        else:  # JAX's own rules, on a density that is already mapped, are the quickest to trace.
            mapped = jax.vmap(predictors.logpdf, (axes, None, 0), axis_size=n_rows)
            by_row = row_derivatives(jax.jit(lambda z: mapped(z, theta, features)), z)
            value, first, second = _weighted(by_row, weights)

        blocks = [designs[linear.design] for linear in predictors.linear]
        blocks += [jnp.ones((n_rows, 1), theta.dtype)] * len(predictors.direct)
        gram = shared_gram if tuned else weighted_gram
        gradient = jnp.concatenate([slope @ x for slope, x in zip(first, blocks, strict=True)])
        products = {
            (k, m): gram(curvature, blocks[k], None if blocks[m] is blocks[k] else blocks[m])
            for (k, m), curvature in second.items()
        }
        index = range(len(blocks))
        hessian = jnp.block(
            [[products[k, m] if k <= m else products[m, k].T for m in index] for k in index]
        )
        # So far each use of an entry of theta has a place of its own.
        if not np.array_equal(places, np.arange(len(theta))):
            gradient = jnp.zeros_like(theta).at[places].add(gradient)
            whole = jnp.zeros(theta.shape * 2, theta.dtype).at[np.ix_(places, places)].add(hessian)
            hessian = (whole + whole.T) / 2
        if len(free) < len(theta):
            gradient, hessian = gradient[free], hessian[np.ix_(free, free)]
        total, magnitude = sums_of([value, jnp.abs(value)], tuned)
        return Expansion(total, magnitude, gradient, hessian)

    return at
