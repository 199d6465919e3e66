"""Linear algebra on one small matrix, written to be cheap under `vmap` and on the host."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.arrays import is_on_host, nan_on_failure, xp
from mlejax._core.control import barrier

# Up to this size, elementwise arithmetic across a block beats a LAPACK call per problem.
SMALL = 12
# LAPACK starts threads of its own, which fight those that run the blocks. Up to this size an
# elimination of ours is as fast even on one thread.
_LARGEST_BY_PANELS = 160
_PANEL = 8
# Earlier versions do not vectorise a loop of many operands that overwrites one of them.
_SLOW_IN_PLACE = jax.__version_info__ < (0, 11, 1)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices. Small products stay elementwise, and so are fused."""
    if is_on_host():
        return a @ b
    if not 0 < b.shape[0] <= SMALL or max(a.shape + b.shape) > SMALL:
        return jnp.matmul(a, b, precision="highest")
    if b.ndim == 2:
        a = a[..., None]
        b = b[None] if a.ndim == 3 else b
        return jnp.sum(a * b, axis=-2)
    return jnp.sum(a * (b[None] if a.ndim == 2 else b), axis=-1)


def lower_times(lower: Array, b: Array) -> Array:
    """`matmul` of a lower triangular matrix, in which the zeros cost nothing if it is split."""
    if len(lower) > SMALL or is_on_host():
        return matmul(lower, b)
    inside = np.tri(len(lower), dtype=bool)
    if b.ndim == 2:
        lower, inside = lower[..., None], inside[..., None]
    return jnp.sum(jnp.where(inside, lower * b[None], 0), axis=1)


def times_lower(vector: Array, lower: Array) -> Array:
    """Likewise, for a vector on its left."""
    if len(lower) > SMALL or is_on_host():
        return matmul(vector, lower)
    return jnp.sum(jnp.where(np.tri(len(lower), dtype=bool), vector[:, None] * lower, 0), axis=0)


def norm(vector: Array) -> Array:
    """The Euclidean length of a vector, or the Frobenius norm of a matrix."""
    return xp.sqrt(xp.sum(vector * vector))


def diagonal(matrix: Array) -> Array:
    """The diagonal of a square matrix, without the gather that would keep it from being fused."""
    size = len(matrix)
    if is_on_host():
        return matrix.reshape(size * size)[:: size + 1]
    if size <= SMALL:
        return jnp.sum(jnp.where(np.eye(size, dtype=bool), matrix, 0), axis=0)
    return lax.slice(matrix.reshape(-1), (0,), (size * size,), (size + 1,))


def take(array: Array, index: Any) -> Array:
    """`array[index]`, without the guards for an index that is negative or too large."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_diagonal(matrix: Array, entries: Array) -> Array:
    """`matrix + diag(entries)`."""
    return xp.where(np.eye(len(matrix), dtype=bool), matrix + entries[None, :], matrix)


def block_diagonal(blocks: list[np.ndarray]) -> np.ndarray:
    """As SciPy's, which takes as long to import as a first fit."""
    ends = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    whole = np.zeros(ends[-1])
    for block, (top, left), (bottom, right) in zip(blocks, ends, ends[1:], strict=False):
        whole[top:bottom, left:right] = block
    return whole


def scale_both(matrix: Array, factors: Array) -> Array:
    """`diag(factors) @ matrix @ diag(factors)`."""
    return factors[:, None] * matrix * factors[None, :]


def whiten(matrix: Array) -> Array:
    """The lower triangular W with W A Wᵀ = I, so that A⁻¹ = WᵀW.

    W is the inverse of the Cholesky factor, and 1/W[i, i]² the i-th pivot of A = L D Lᵀ.
    Some entries are not finite unless A is positive definite.
    """
    size = len(matrix)
    if is_on_host() and (size > SMALL or type(matrix) is np.ndarray):
        return _whiten_by_lapack(matrix)
    if size > _LARGEST_BY_PANELS:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        identity = np.eye(size, dtype=matrix.dtype)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    if size > SMALL:
        return _whiten_by_panels(matrix)
    matrix = _eliminated(matrix)
    inverse = xp.where(np.tri(size, k=-1, dtype=bool), matrix, np.eye(size, dtype=matrix.dtype))
    scales = 1 / xp.sqrt(diagonal(matrix))
    return xp.where(np.tri(size, dtype=bool), inverse * scales[:, None], 0)


def whiten_within(matrix: Array, share: float) -> Array:
    """`whiten`; NaN if the matrix is so ill-conditioned that this `share` of the digits is lost."""
    whitener = whiten(matrix)
    inflation = xp.sum(whitener**2, axis=0) * diagonal(matrix)
    return xp.where(xp.all(inflation < xp.finfo(matrix.dtype).eps ** -share), whitener, np.nan)


@nan_on_failure
def _whiten_by_lapack(matrix: np.ndarray) -> np.ndarray:
    # An upper triangle is inverted without pivoting, and so whatever the units.
    return np.linalg.inv(np.linalg.cholesky(matrix).mT).mT


def _eliminated(matrix: Array) -> Array:
    """D Lᵀ on and above the diagonal, and below it L⁻¹, which fills what is cleared."""
    places = np.arange(len(matrix))
    for k in places[:-1].tolist():
        row, below = matrix[k], places > k
        cleared = xp.where(places[None, :] == k, 0, matrix)
        change = (row / row[k])[:, None] * xp.where(places == k, 1, row)[None, :]
        # Else XLA would compute each stage again for every element of the next.
        matrix = barrier(xp.where(below[:, None], cleared - change, matrix))
    return matrix


def _whiten_by_panels(matrix: Array) -> Array:
    """The same elimination in a loop, which passes over the matrix once for a panel of rows."""
    size = len(matrix)
    places = np.arange(size + -size % _PANEL, dtype=np.int32)
    padded = add_diagonal(
        jnp.pad(matrix, (0, -size % _PANEL)), jnp.asarray(places >= size, matrix.dtype)
    )

    def eliminate(matrix: Array, first: Any) -> tuple[Array, Array]:
        panel = lax.dynamic_slice_in_dim(matrix, first, _PANEL)
        corner = _eliminated(lax.dynamic_slice_in_dim(panel, first, _PANEL, axis=1))
        scales = 1 / jnp.sqrt(diagonal(corner))
        factor = lax.optimization_barrier(corner * scales[:, None])
        within = (places >= first) & (places < first + _PANEL)
        rows: list[Array] = []
        for k in range(_PANEL):
            row = jnp.where(within, places == first + k, panel[k])
            row = functools.reduce(operator.sub, (factor[j, k] * rows[j] for j in range(k)), row)
            rows.append(lax.optimization_barrier(row * scales[k]))
        # Rows up to the panel's last are done with, and what they come to hold is never read.
        changes = (row[:, None] * row[None, :] for row in rows)
        if _SLOW_IN_PLACE:  # `first` is never negative, but XLA must now write to another array.
            matrix = lax.select(first < 0, jnp.broadcast_to(matrix[0], matrix.shape), matrix)
        matrix = functools.reduce(operator.sub, changes, jnp.where(within[None, :], 0, matrix))
        return matrix, jnp.stack(rows)

    rows = lax.scan(eliminate, padded, places[::_PANEL])[1].reshape(padded.shape)
    return jnp.where(np.tri(size, dtype=bool), rows[:size, :size], 0)


def all_finite(*arrays: Array) -> Array:
    """Whether every entry of every array is finite."""
    return functools.reduce(operator.and_, (xp.all(xp.isfinite(array)) for array in arrays))
