"""Linear algebra on one small matrix, written to be cheap under `vmap`."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Up to this size, elementwise arithmetic across a block beats a LAPACK call per problem.
SMALL = 12


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices. Small products stay elementwise, and so are fused."""
    if not 0 < b.shape[0] <= SMALL or max(a.shape + b.shape) > SMALL:
        return jnp.matmul(a, b, precision="highest")
    if b.ndim == 2:
        a = a[..., None]
        b = b[None] if a.ndim == 3 else b
        return jnp.sum(a * b, axis=-2)
    return jnp.sum(a * (b[None] if a.ndim == 2 else b), axis=-1)


def norm(vector: Array) -> Array:
    """The Euclidean length of a vector, or the Frobenius norm of a matrix."""
    return jnp.sqrt(jnp.sum(vector * vector))


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square matrix, without the gather that would keep it from being fused."""
    size = len(matrix)
    if size <= SMALL:
        return jnp.sum(jnp.where(np.eye(size, dtype=bool), matrix, 0), axis=0)
    return lax.slice(matrix.reshape(-1), (0,), (size * size,), (size + 1,))


def add_diagonal(matrix: Array, entries: Array) -> Array:
    """`matrix + diag(entries)`."""
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix + entries[None, :], matrix)


def scale_both(matrix: Array, factors: Array) -> Array:
    """`diag(factors) @ matrix @ diag(factors)`."""
    return factors[:, None] * matrix * factors[None, :]


def whiten(matrix: Array) -> Array:
    """The lower triangular W with W A Wᵀ = I, so that A⁻¹ = WᵀW.

    W is the inverse of the Cholesky factor, and 1/W[i, i]² the i-th pivot of A = L D Lᵀ.
    Some entries are not finite unless A is positive definite.
    """
    size = len(matrix)
    identity = np.eye(size, dtype=matrix.dtype)
    if size > SMALL:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    # Elimination in place: the rows of L⁻¹ fill the lower triangle as it is cleared.
    for k in range(size - 1):
        row, below = matrix[k], np.arange(size) > k
        multipliers = jnp.where(below, row / row[k], 0)
        cleared = jnp.where(np.outer(below, identity[k] > 0), 0, matrix)
        matrix = cleared - multipliers[:, None] * jnp.where(identity[k] > 0, 1, row)[None, :]
        # Else XLA would compute each stage again for every element of the next.
        matrix = lax.optimization_barrier(matrix)
    inverse = jnp.where(np.tri(size, k=-1, dtype=bool), matrix, identity)
    return inverse / jnp.sqrt(diagonal(matrix))[:, None]


def all_finite(*arrays: Array) -> Array:
    """Whether every entry of every array is finite."""
    return functools.reduce(operator.and_, (jnp.all(jnp.isfinite(array)) for array in arrays))
