"""What deleting one row would do to a fit, by one Newton step (Pregibon, 1981).

In the few scalars z = A·theta of a row, with score s and information W, the step is
−V Aᵀ (I − W A V Aᵀ)⁻¹ s for the fit's covariance V. A dispersion, which only scales the other
scores, is taken to be orthogonal to them in each row, as it is on average. So in least squares the
step is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._likelihood.indexed import Table, tables_of
from mlejax._likelihood.problem import Problem
from mlejax._numerics.blocks import map_in_blocks

_MOST_ELEMENTS, _BLOCK_ELEMENTS = 2**28, 2**16


class Deletions(NamedTuple):
    """For each row: the step along the basis, how often it counts, and the usual measures."""

    steps: Array
    counts: Array
    cook: Array
    leverage: Array | None


def _local(table: Table, theta: Array, basis: Array) -> tuple[Array, Array, Array, Array]:
    """Each row's A along the basis, s and W; and the entry of `theta` that each scalar is."""
    indexed, rows, shared = table
    numbers, count = indexed.size * (indexed.size + basis.shape[1]), len(jax.tree.leaves(rows)[0])
    if numbers * count > _MOST_ELEMENTS:
        raise InputError(
            f"Deleting each row needs {numbers:,} numbers for each of {count:,} rows, "
            f"and the limit is {_MOST_ELEMENTS:,} in all. Use kind='sandwich' for robust errors."
        )
    # The last row stands for what is no entry.
    values = jnp.pad(jnp.column_stack([theta, basis]), ((0, 1), (0, 0)))
    direct = np.array([*[-1] * len(indexed.linear), *indexed.direct], np.int32)

    def one_row(row: Any) -> tuple[Array, Array, Array, Array]:
        read, designs, features = indexed.read(row, shared)
        pairs = zip(indexed.linear, designs, strict=True)
        linear = [(design @ values[own.entries])[None] for own, design in pairs]
        table = jnp.concatenate([values[read], *linear, values[direct[len(linear) :]]])

        def slopes(z: Array) -> tuple[Array, Array]:
            return (jax.jacfwd(lambda z: indexed.value(list(z), theta, features, shared))(z),) * 2

        hessian, score = jax.jacfwd(slopes, has_aux=True)(table[:, 0])
        return table[:, 1:], score, -hessian, jnp.concatenate([read, direct])

    return map_in_blocks(one_row, rows, max(_BLOCK_ELEMENTS // numbers, 1))


def _scales(bends: Array, scores: Array, entries: Array, count: int) -> Array:
    """Whether one scalar's `bends` are c times each of the `scores`, with one c for each entry."""
    products = jnp.stack([bends * scores, bends**2, scores**2], axis=1)
    ab, aa, bb = jax.ops.segment_sum(products, entries + 1, count + 1).swapaxes(0, 1)
    return jnp.all(ab**2 >= (1 - jnp.finfo(ab.dtype).eps ** 0.5) * aa * bb, axis=0)


def deletions(problem: Problem, theta: Array, basis: Array, whole_rows: bool) -> Deletions:
    """One unit of a row's weight is deleted, or with `whole_rows` all of it."""
    problem.units.require_rows("Deleting one row at a time", "Use kind='sandwich' for errors.")
    *rows, weights = problem.counted()
    table = tables_of(problem.replace(penalty=None))[0]._replace(rows=tuple(rows))
    designs, scores, bends, entries = _local(table, theta, basis)
    size, first = table.indexed.size, table.indexed.n_read
    share = weights if whole_rows else jnp.minimum(weights, 1)
    own = np.eye(size, dtype=bool)
    linear = np.isin(np.arange(size) - first, range(len(table.indexed.linear)))
    scaled = jax.vmap(_scales, (2, None, 1, None), 1)(bends, scores, entries, len(theta)) | own
    coupled = jnp.any((bends != 0) & ~own[None], axis=(0, 1))
    plain = ~(coupled & jnp.all(scaled, axis=0) & ~linear)
    bends = jnp.where((own | jnp.outer(plain, plain))[None], bends, 0)

    gram = designs @ designs.mT
    matrix = jnp.eye(size, dtype=theta.dtype)[None] - share[:, None, None] * bends @ gram
    moves = -share[:, None] * _solved(matrix, scores)
    steps = jnp.sum(moves[:, :, None] * designs, axis=1)
    moves = jnp.where(plain[None], moves, 0)
    dispersions = jnp.zeros(len(theta) + 1, bool).at[jnp.where(plain[None], -1, entries)].set(True)
    rank = jnp.sum(jnp.any(basis != 0, axis=0)) - jnp.sum(dispersions[:-1] & problem.space.free)
    cook = jnp.sum(moves[:, :, None] * gram * moves[:, None], axis=(1, 2)) / rank
    leverage = None
    if problem.x is not None:
        leverage = share * _leverage(designs, scores, bends, weights, plain, linear)
    return Deletions(steps, weights / jnp.where(weights > 0, share, 1), cook, leverage)


def _solved(matrices: Array, vectors: Array) -> Array:
    if vectors.shape[1] == 1:
        return vectors / matrices[:, 0]
    return jnp.linalg.solve(matrices, vectors[..., None])[..., 0]


def _leverage(
    designs: Array, scores: Array, bends: Array, weights: Array, plain: Array, linear: np.ndarray
) -> Array:
    """The diagonal of the hat matrix of the linear predictors; NaN if there is none."""
    first = int(np.argmax(linear)) if linear.any() else jnp.argmax(plain)
    # A scalar such as an intercept is part of the first if the two act only through their sum.
    a, b = bends[:, first] * scores[:, first, None], bends[:, first, first, None] * scores
    joins = jnp.sum((a - b) ** 2, axis=0) <= jnp.finfo(a.dtype).eps * jnp.sum(b * b, axis=0)
    members = linear | (joins & plain)
    weighted = jnp.where(jnp.outer(members, members)[None], bends, 0) @ designs
    values, vectors = jnp.linalg.eigh(jnp.einsum("n,nki,nkj->ij", weights, designs, weighted))
    kept = values > jnp.finfo(values.dtype).eps ** 0.6 * values[-1]
    inverse = (vectors * jnp.where(kept, 1 / values, 0)[None]) @ vectors.T
    found = jnp.sum(designs @ inverse * weighted, axis=(1, 2))
    return jnp.where(linear.any() | jnp.all(members == plain), found, np.nan)
