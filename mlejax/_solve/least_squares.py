"""Steps from a triangular root R of the curvature, C = RᵀR, that never form C.

Source: Moré (1978), *The Levenberg-Marquardt algorithm: implementation and theory*.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._numerics.blocks import absorb
from mlejax._numerics.lanes import when
from mlejax._numerics.linalg import SMALL, diagonal, matmul, norm

# A pivot of so many rounding errors, in a column of unit length, is taken for 0.
_ALIASED = 200


def column_lengths(root: Array) -> Array:
    """sqrt(diag C)."""
    return jnp.sqrt(jnp.sum(root * root, axis=0))


def solve_root(root: Array, gradient: Array, damping: Array | None = None) -> Array:
    """The h with (RᵀR + diag(damping)²) h = g, by QR with columns of unit length.

    A column that depends on those before it is held still, as by a regression program.
    """
    lengths = column_lengths(root)
    lengths = jnp.where(lengths > 0, lengths, 1)
    root = root / lengths[None, :]
    if damping is not None:
        root = absorb(root, jnp.diag(damping / lengths))
    aliased = jnp.abs(diagonal(root)) < _ALIASED * jnp.finfo(root.dtype).eps
    root = when(jnp.any(aliased), lambda: absorb(root, jnp.diag(aliased.astype(root.dtype))), root)
    white = _substitute(root.T, gradient / lengths, lower=True)
    return _substitute(root, white, lower=False) / lengths


def _substitute(triangle: Array, vector: Array, lower: bool) -> Array:
    size = len(vector)
    if size > SMALL:
        column = vector[:, None]
        return lax.linalg.triangular_solve(triangle, column, left_side=True, lower=lower)[:, 0]
    for k in range(size) if lower else reversed(range(size)):
        solved = vector[k] / triangle[k, k]
        vector = jnp.where(np.arange(size) == k, solved, vector - solved * triangle[:, k])
    return vector


def region_by_root(root: Array, gradient: Array, radius: Array, wanted: Array) -> Array:
    """The h that maximises g·h − ½‖Rh‖² subject to ‖h‖ ≤ radius; arbitrary unless `wanted`."""
    precision = jnp.finfo(root.dtype)

    def solve() -> Array:
        _, singular, axes = jnp.linalg.svd(root)
        # Along a direction that is lost in rounding, the slope is rounding too.
        floor = jnp.maximum(_ALIASED * precision.eps * singular[0], precision.tiny**0.25)
        squares, slopes = jnp.maximum(singular, floor) ** 2, matmul(axes, gradient) / radius
        noise = (singular < floor) & (jnp.abs(slopes) < precision.eps**0.5 * norm(slopes))
        slopes = jnp.where(noise, 0, slopes)

        def refine(_: Array, shift: Array) -> Array:
            # 1/‖h(λ)‖ is concave, so Newton's method climbs to its root from below.
            step = slopes / (squares + shift)
            length = norm(step)
            change = (length - 1) * length**2 / jnp.sum(step * step / (squares + shift))
            return shift + jnp.where(length > 1, change, 0)

        shift = lax.fori_loop(0, 12, refine, jnp.maximum(jnp.max(jnp.abs(slopes) - squares), 0))
        step = slopes / (squares + shift)
        return radius * matmul(step / jnp.maximum(norm(step), 1), axes)

    return when(wanted, solve, gradient)
