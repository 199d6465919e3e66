"""Work with a triangular root R of a matrix C = RᵀR, that never forms C.

Source: Moré (1978), *The Levenberg-Marquardt algorithm: implementation and theory*.
"""

import numpy as np
from jax import Array, lax

from mlejax._core.arrays import is_on_host, xp
from mlejax._core.control import scan, when
from mlejax._core.linalg import SMALL, diagonal, matmul, norm, scale_both
from mlejax._core.options import current

# Up to this many columns, elementwise arithmetic across a batch beats a LAPACK call per member.
# A GPU's library takes tall matrices one after another, so that there it does up to `SMALL`.
_FEW_COLUMNS = 6
# A pivot of so many rounding errors, in a column of unit length, is taken for 0.
_ALIASED = 200


def absorb(root: Array, columns: Array) -> Array:
    """The upper triangular R with RᵀR = rootᵀ root + columns columnsᵀ, without forming either.

    Modified Gram-Schmidt gives as stable an R as Householder's method (Björck and Paige, SIAM J.
    Matrix Anal. Appl. 13, 1992), whatever the rank.
    """
    size = len(root)
    stacked = xp.concatenate([root.T, columns], axis=1)
    if size > (SMALL if current().plan == "gpu" else _FEW_COLUMNS):
        return xp.linalg.qr(stacked.T, mode="r")
    rows = []
    for k in range(size):
        products = xp.sum(stacked * stacked[k][None], axis=1)
        square = xp.where(products[k] == 0, 1, products[k])
        products = xp.where(np.arange(size) >= k, products, 0)
        rows.append(products / xp.sqrt(square))
        stacked = stacked - (products / square)[:, None] * stacked[k][None]
    return xp.stack(rows) if rows else root


def absorb_matrix(root: Array, matrix: Array) -> Array:
    """`absorb` for the part of a symmetric `matrix` that is positive beyond rounding."""
    scale = xp.sqrt(xp.abs(diagonal(matrix)))
    values, vectors = xp.linalg.eigh(scale_both(matrix, xp.where(scale > 0, 1 / scale, 0)))
    values = xp.where(values < len(matrix) * xp.finfo(matrix.dtype).eps, 0, values)
    return absorb(root, scale[:, None] * vectors * xp.sqrt(values)[None, :])


def column_lengths(root: Array) -> Array:
    """sqrt(diag C)."""
    return xp.sqrt(xp.sum(root * root, axis=0))


def solve_root(root: Array, gradient: Array, damping: Array | None = None) -> Array:
    """The h with (RᵀR + diag(damping)²) h = g, by QR with columns of unit length.

    A column that depends on those before it is held still, as by a regression program.
    """
    lengths = column_lengths(root)
    lengths = xp.where(lengths > 0, lengths, 1)
    root = root / lengths[None, :]
    if damping is not None:
        root = absorb(root, xp.diag(damping / lengths))
    aliased = xp.abs(diagonal(root)) < _ALIASED * xp.finfo(root.dtype).eps
    root = when(xp.any(aliased), lambda: absorb(root, xp.diag(aliased.astype(root.dtype))), root)
    white = _substitute(root.T, gradient / lengths, lower=True)
    return _substitute(root, white, lower=False) / lengths


def gain_by_root(root: Array, gradient: Array) -> Array:
    """½ gᵀC⁻¹g; not finite if C is singular."""
    return xp.sum(_substitute(root.T, gradient, lower=True) ** 2) / 2


def _substitute(triangle: Array, vector: Array, lower: bool) -> Array:
    size = len(vector)
    if size > SMALL and not is_on_host():
        column = vector[:, None]
        return lax.linalg.triangular_solve(triangle, column, left_side=True, lower=lower)[:, 0]
    for k in range(size) if lower else reversed(range(size)):
        solved = vector[k] / triangle[k, k]
        vector = xp.where(np.arange(size) == k, solved, vector - solved * triangle[:, k])
    return vector


def region_by_root(root: Array, gradient: Array, radius: Array, wanted: Array) -> Array:
    """The h that maximises g·h − ½‖Rh‖² subject to ‖h‖ ≤ radius; arbitrary unless `wanted`."""
    precision = xp.finfo(root.dtype)

    def solve() -> Array:
        _, singular, axes = xp.linalg.svd(root)
        # Along a direction that is lost in rounding, the slope is rounding too.
        floor = xp.maximum(_ALIASED * precision.eps * singular[0], precision.tiny**0.25)
        squares, slopes = xp.maximum(singular, floor) ** 2, matmul(axes, gradient) / radius
        noise = (singular < floor) & (xp.abs(slopes) < precision.eps**0.5 * norm(slopes))
        slopes = xp.where(noise, 0, slopes)

        def refine(shift: Array, _: Array) -> tuple[Array, None]:
            # 1/‖h(λ)‖ is concave, so Newton's method climbs to its root from below.
            step = slopes / (squares + shift)
            length = norm(step)
            change = (length - 1) * length**2 / xp.sum(step * step / (squares + shift))
            return shift + xp.where(length > 1, change, 0), None

        shift = scan(refine, xp.maximum(xp.max(xp.abs(slopes) - squares), 0), np.arange(12))[0]
        step = slopes / (squares + shift)
        return radius * matmul(step / xp.maximum(norm(step), 1), axes)

    return when(wanted, solve, gradient)
