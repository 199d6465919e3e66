"""The matrices of scoring and BHHH as triangular roots, C = RᵀR.

C itself, whose condition number is the square of R's, is formed only where the rows lie apart,
since their blocks can share nothing but sums.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.linalg import matmul, whiten_within
from mlejax._core.roots import absorb, absorb_matrix
from mlejax._core.seeds import Sampling
from mlejax._likelihood.expectation import expected_information
from mlejax._likelihood.problem import Problem

_BLOCK_ROWS = 4096


def expected_root(problem: Problem, theta: Array, basis: Array, sampling: Sampling) -> Array:
    """The root of the expected information along the columns of `basis`; NaN if it has a fault."""
    found = expected_information(problem, theta, sampling.draws, sampling.key)
    root = absorb(_nothing(basis), matmul(found.root, basis).T)
    return jnp.where(found.fault == 0, root, jnp.nan)


def rough_root(matrix: Array) -> Array:
    """The root of a matrix that is wanted to a few digits; NaN if forming it has lost those."""
    root = matmul(whiten_within(matrix, 0.6), matrix)
    return jnp.where(np.tri(len(root), dtype=bool).T, root, 0)


def outer_root(problem: Problem, theta: Array, basis: Array) -> Array:
    """The root of Σ wᵢsᵢsᵢᵀ along the columns of `basis`."""
    only_free, count = problem.space.only_free, problem.n_rows

    def add(root: Array, rows: Problem, new: Array | bool) -> Array:
        scores, weights = rows.row_scores(theta)
        columns = matmul(only_free(basis).T, only_free(scores.T))
        return absorb(root, columns * jnp.sqrt(weights * new)[None, :])

    def square(rows: Problem) -> Array:
        root = add(_nothing(basis), rows, True)
        return matmul(root.T, root)

    if problem.is_apart:
        return absorb_matrix(_nothing(basis), problem.sum_over_blocks(square, _BLOCK_ROWS))
    if count <= _BLOCK_ROWS or not problem.units.divisible:
        return add(_nothing(basis), problem, True)

    def add_block(index: Array, root: Array) -> Array:
        # The last block overlaps the one before it.
        first = jnp.minimum(index * _BLOCK_ROWS, count - _BLOCK_ROWS)
        y, x, weights = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, first, _BLOCK_ROWS),
            (problem.y, problem.x, problem.weights),
        )
        new = first + jnp.arange(_BLOCK_ROWS) >= index * _BLOCK_ROWS
        return add(root, problem.replace(y=y, x=x, weights=weights), new)

    return lax.fori_loop(0, -(-count // _BLOCK_ROWS), add_block, _nothing(basis))


def penalty_curvature(problem: Problem, theta: Array, basis: Array) -> Array:
    """The penalty's Hessian on the user's scale, along the columns of `basis`."""

    def penalty(step: Array) -> Array:
        # A fixed entry may lie on a bound, where even a zero tangent would give NaN.
        return problem.penalty_at(jnp.where(problem.space.free, theta + basis @ step, theta))

    return jax.hessian(penalty)(jnp.zeros(basis.shape[1], theta.dtype))


def with_penalty(root: Array, problem: Problem, theta: Array, basis: Array) -> Array:
    """`root` with the convex part of the penalty's curvature added to its matrix."""
    if problem.penalty is None:
        return root
    hessian = penalty_curvature(problem, theta, basis)
    return absorb_matrix(root, jnp.where(jnp.isfinite(hessian), hessian, 0))


def _nothing(basis: Array) -> Array:
    return jnp.zeros((basis.shape[1],) * 2, basis.dtype)
