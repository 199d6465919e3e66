"""The traced pieces of a likelihood whose rows look up their parameters.

They give each row's derivatives in its own few scalars. The host sums those by group, since a
scatter is slow in XLA and the groups in hand change from pass to pass.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._jaxpr.indexing import Indexed
from mlejax._likelihood.derivatives import MAX_SCALARS, row_derivatives
from mlejax._likelihood.problem import Problem
from mlejax._model.model import Model
from mlejax._model.pinning import with_values
from mlejax._model.space import Space
from mlejax._model.units import units_of


class Table(NamedTuple):
    """One term of the objective: its function, its rows, and what they all share."""

    indexed: Indexed
    rows: Any
    shared: Any


def tables_of(problem: Problem) -> list[Table]:
    """The log-likelihood's, then any penalty's, which is a table of one row."""
    parts: list[Any] = [(_Density(problem.definition), (problem.y, problem.x), problem.values)]
    if problem.penalty is not None:
        parts.append((_less_penalty, np.zeros(1), problem.penalty))
    tables = []
    for fn, rows, shared in parts:
        leaves, structure = jax.tree.flatten((rows, shared))
        count = len(jax.tree.leaves(rows))
        forms = tuple((np.shape(a)[k < count :], a.dtype) for k, a in enumerate(leaves))
        tables.append(Table(_indexed(fn, problem.space, structure, forms), rows, shared))
    return tables


@dataclasses.dataclass(frozen=True)
class _Density:
    definition: Model

    def __call__(self, params: Any, row: Any, values: Any) -> Array:
        return units_of(with_values(self.definition, values)).logpdf(params, *row)


def _less_penalty(params: Any, row: Any, penalty: Any) -> Array:
    return -penalty(params)


@functools.lru_cache(maxsize=32)
def _indexed(fn: Any, space: Space, structure: Any, forms: Any) -> Indexed:
    params = space.tree.unflatten(jax.ShapeDtypeStruct(shape, float) for shape in space.shapes)
    row, shared = structure.unflatten(jax.ShapeDtypeStruct(*form) for form in forms)
    return Indexed(fn, space.free, params, row, shared)


def read_rows(indexed: Indexed, given: tuple[Any, Any]) -> Any:
    """`Indexed.read` for each row."""
    return jax.vmap(indexed.read, (0, None))(*given)


class _Sparse:
    """Some entries of `theta`, so that a pass over few rows need not carry them all."""

    def __init__(self, positions: np.ndarray, values: Array) -> None:
        self._positions, self._values, self.dtype = positions, jnp.asarray(values), values.dtype

    def __getitem__(self, entries: Any) -> Array:
        return self._values[np.searchsorted(self._positions, entries)]


def expand_rows(indexed: Indexed, given: tuple[Any, Any]) -> Any:
    """In lines with an entry for each row: the value, then its two derivatives in the `sums`.

    Of `theta` it is given only `Indexed.others`.
    """
    (varying, features), (others, shared) = given
    theta: Any = _Sparse(indexed.others, others)
    scalars = [*varying, *(theta[entry] for entry in indexed.direct)]
    axes = [0] * len(varying) + [None] * len(indexed.direct)
    chosen = np.unique(indexed.sums, return_index=True)[1].tolist()
    size, count = len(chosen), len(varying[0]) if varying else 1

    def density(z: Any, scalars: list[Array], features: Any) -> Array:
        moved = dict(zip(chosen, z, strict=True))
        return indexed.value(
            [moved.get(*pair) for pair in enumerate(scalars)], theta, features, shared
        )

    if size <= MAX_SCALARS and not indexed.has_loops:
        mapped = jax.vmap(density, ([axes[k] for k in chosen], axes, 0), axis_size=count)
        by_scalars = jax.jit(lambda z: mapped(z, scalars, features))
        value, first, second = row_derivatives(by_scalars, [scalars[k] for k in chosen])
        pairs = [second[min(i, j), max(i, j)] for i in range(size) for j in range(size)]
        return [value, *first, *pairs]

    def row(scalars: list[Array], features: Any) -> Any:
        def slopes(z: Array) -> Any:
            both = jax.value_and_grad(density)(z, scalars, features)
            return both[1], both

        z = jnp.stack([scalars[k] for k in chosen])
        second, (value, first) = jax.jacfwd(slopes, has_aux=True)(z)
        return jnp.concatenate([value[None], first, second.ravel()])

    return jax.vmap(row, (axes, 0), -1, axis_size=count)(scalars, features)


def _tangents(space: Space, u: Array) -> Array:
    """Items share no coordinates, so that one tangent serves the k-th coordinate of them all."""
    return jnp.asarray(np.arange(space.items.most)[:, None] == space.items.rank[None, :], u.dtype)


def constrained(space: Space, given: tuple[Array, Array]) -> Array:
    return space.constrain(*given)


def unconstrained(space: Space, theta: Array) -> Array:
    return space.unconstrain(theta)


def rates(space: Space, given: tuple[Array, Array]) -> Array:
    """For each k, the derivative of each entry of `theta` in the k-th coordinate of its item."""
    u, theta = given
    place = functools.partial(space.constrain, theta=theta)
    return jax.vmap(lambda move: jax.jvp(place, (u,), (move,))[1])(_tangents(space, u))


def bends(space: Space, given: tuple[Array, Array, Array]) -> Array:
    """Likewise for each entry of the gradient in u, with the `gradient` in `theta` held."""
    u, theta, gradient = given
    pulled = jax.grad(lambda u: jnp.sum(gradient * space.constrain(u, theta)))
    return jax.vmap(lambda move: jax.jvp(pulled, (u,), (move,))[1])(_tangents(space, u))
