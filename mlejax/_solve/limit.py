"""The limiting model at the end of a road or on a ridge: what is still regular there.

A direction is regular if, a small part of a standard error to either side, the slope is what the
curvature says. On a road that distance is a great many of its own scale, and on a ridge there is
no slope. The test is free of units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._likelihood.objective import Objective
from mlejax._likelihood.point import Point
from mlejax._numerics.linalg import matmul, scale_both

# In standard errors.
_REACH = 0.01


class Limit(NamedTuple):
    """Newton's `step` within the regular directions, and the `factor` of an `Outcome`."""

    step: Array
    factor: Array

    @classmethod
    def none(cls, objective: Objective) -> "Limit":
        shape = len(objective.space.free), objective.size
        return cls(jnp.zeros(shape[1], objective.dtype), jnp.full(shape, jnp.nan, objective.dtype))


def find_limit(objective: Objective, point: Point, extent: Array) -> Limit:
    """First each coordinate alone is tried, and then the principal axes of those that pass."""
    information = point.information
    assert information is not None
    eps, identity = jnp.finfo(objective.dtype).eps, jnp.eye(objective.size, dtype=objective.dtype)

    def try_axes(carry: Any, __: None) -> tuple[Any, Array]:
        scale, alone, *_ = carry
        # Coordinates that are left out get distinct eigenvalues, and so mix with nothing.
        apart = jnp.diag(jnp.where(scale > 0, 0, -3 - jnp.arange(objective.size)))
        values, vectors = jnp.linalg.eigh(scale_both(information, scale) + apart)
        values, vectors = jnp.where(alone, 1, values), jnp.where(alone, identity, vectors)
        clear = values > 100 * eps * jnp.max(values)
        axes = scale[:, None] * vectors
        columns = axes * lax.rsqrt(jnp.where(clear, values, 1))[None, :]
        regular = clear & _is_quadratic(objective, point, columns)
        scale = jnp.where(alone & ~regular, 0, scale)
        return (scale, jnp.asarray(False), axes, columns), regular

    curved = point._diagonal > 0
    scale = jnp.where(curved, lax.rsqrt(jnp.where(curved, point._diagonal, 1)), 0)
    first = scale, jnp.asarray(True), identity, identity
    (scale, _, axes, columns), (_, regular) = lax.scan(try_axes, first, length=2)
    columns = jnp.where(regular[None, :], columns, 0)

    jacobian = objective.space.jacobian(point.position, objective.problem.start)
    factor, level = (
        matmul(jacobian, columns),
        matmul(jacobian, jnp.where(regular[None, :], 0, axes)),
    )
    lone = matmul(jnp.abs(jacobian), jnp.where(scale > 0, 0, extent))
    loose = jnp.linalg.norm(level, axis=1) + lone >= eps ** (1 / 3) * jnp.linalg.norm(
        factor, axis=1
    )
    factor = _across(factor, jnp.where(loose[:, None], level, 0))
    unknown = loose[:, None] & (~regular[None, :] | jnp.all(factor == 0, axis=1)[:, None])
    step = matmul(columns, matmul(point.gradient, columns))
    return Limit(step, jnp.where(unknown, jnp.nan, factor))


def _is_quadratic(objective: Objective, point: Point, columns: Array) -> Array:
    """For each column, which is one standard error long."""

    def slope(move: Array) -> Array:
        return jax.jvp(objective.value_at, (point.position + move,), (move,))[1]

    slopes = lax.map(slope, _REACH * jnp.concatenate([columns.T, -columns.T]))
    return jnp.all(jnp.abs(slopes.reshape(2, -1) / _REACH**2 + 1) < 0.25, axis=0)


def _across(factor: Array, level: Array) -> Array:
    """`factor` less its part in the span of `level`'s columns, some of which are zero."""
    used = jnp.any(level != 0, axis=0)
    order = jnp.argsort(~used)
    basis = jnp.linalg.qr(level[:, order])[0]
    basis = jnp.where(used[order][None, :] & jnp.any(level != 0, axis=1)[:, None], basis, 0)
    return factor - matmul(basis, matmul(basis.T, factor))
