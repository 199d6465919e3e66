"""The limiting model at the end of an asymptote or on a ridge: what is still regular there.

A direction is regular if, a small part of a standard error to either side, the slope is what the
curvature says. On an asymptote that distance is a great many of its own scale, and on a ridge
there is no slope. The test is free of units.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import each, scan
from mlejax._core.evaluator import Evaluator
from mlejax._core.linalg import matmul, scale_both
from mlejax._core.point import Point
from mlejax._solve import criteria


class Limit(NamedTuple):
    """Newton's `step` within the regular directions, the `factor` of an `Estimates`, and the
    coordinates that are not regular even `alone`."""

    step: Array
    factor: Array
    alone: Array

    @classmethod
    def none(cls, objective: Evaluator) -> "Limit":
        shape = len(objective.free), objective.size
        zeros = xp.zeros(shape[1], objective.dtype)
        return cls(zeros, xp.full(shape, xp.nan, objective.dtype), zeros > 0)


class Axes(NamedTuple):
    """Principal `axes` in columns; the `regular` ones are also `columns`, a standard error long.

    A coordinate that is not regular even alone has a `scale` of 0, and takes part in none.
    """

    scale: Array
    axes: Array
    columns: Array
    regular: Array


def find_axes(objective: Evaluator, point: Point) -> Axes:
    """First each coordinate alone is tried, and then the principal axes of those that pass."""
    information = point.information
    assert information is not None
    eps, identity = xp.finfo(objective.dtype).eps, xp.eye(objective.size, dtype=objective.dtype)

    def try_axes(carry: Any, __: Array) -> tuple[Any, Array]:
        scale, alone, *_ = carry
        # Coordinates that are left out get distinct eigenvalues, and so mix with nothing.
        apart = xp.diag(xp.where(scale > 0, 0, -3 - xp.arange(objective.size)))
        values, vectors = xp.linalg.eigh(scale_both(information, scale) + apart)
        values, vectors = xp.where(alone, 1, values), xp.where(alone, identity, vectors)
        clear = values > criteria.EIGEN_ULPS * eps * xp.max(values)
        # What the vector of such a coordinate has of the others is rounding error.
        vacant = xp.sum(xp.where(scale[:, None] > 0, 0, vectors**2), axis=0) > 0.5
        axes = xp.where(vacant[None, :], 0, scale[:, None] * vectors)
        columns = axes / xp.sqrt(xp.where(clear, values, 1))[None, :]
        regular = clear & _is_quadratic(objective, point, columns)
        scale = xp.where(alone & ~regular, 0, scale)
        return (scale, xp.asarray(False), axes, columns), regular

    curved = point._curvature.diagonal() > 0
    scale = xp.where(curved, 1 / xp.sqrt(xp.where(curved, point._curvature.diagonal(), 1)), 0)
    first = scale, xp.asarray(True), identity, identity
    (scale, _, axes, columns), passed = scan(try_axes, first, np.arange(2))
    return Axes(scale, axes, xp.where(passed[1][None, :], columns, 0), passed[1])


def find_limit(objective: Evaluator, point: Point, extent: Array, bent: Array) -> Limit:
    """The `bent` coordinates run along a curve, which no straight probe can follow."""
    scale, axes, columns, regular = find_axes(objective, point)
    eps = xp.finfo(objective.dtype).eps
    jacobian = objective.jacobian(point.position)
    factor = matmul(jacobian, columns)
    level = matmul(jacobian, xp.where(regular[None, :], 0, axes))
    lone = matmul(xp.abs(jacobian), xp.where(scale > 0, 0, extent))
    slight = eps**criteria.LOOSE_POWER * xp.linalg.norm(factor, axis=1)
    loose = xp.linalg.norm(level, axis=1) + lone >= slight
    factor = _across(factor, xp.where(loose[:, None], level, 0))
    unknown = loose[:, None] & (~regular[None, :] | xp.all(factor == 0, axis=1)[:, None])
    step = matmul(columns, matmul(point.gradient, columns))
    running = xp.any((jacobian != 0) & bent[None, :], axis=1)
    running |= xp.any(bent) & (xp.sum(regular) != objective.size - 1)
    factor = xp.where(unknown | running[:, None], xp.nan, factor)
    return Limit(step * ~xp.any(bent), factor, scale == 0)


def _is_quadratic(objective: Evaluator, point: Point, columns: Array) -> Array:
    """For each column, which is one standard error long."""
    moves = criteria.LIMIT_REACH * xp.concatenate([columns.T, -columns.T])
    slopes = each(lambda move: objective.along(point.position + move, move)[0], moves)
    misses = slopes.reshape(2, -1) / criteria.LIMIT_REACH**2 + 1
    return xp.all(xp.abs(misses) < criteria.LIMIT_MISS, axis=0)


def _across(factor: Array, level: Array) -> Array:
    """`factor` less its part in the span of `level`'s columns, some of which are zero."""
    used = xp.any(level != 0, axis=0)
    order = xp.argsort(~used, stable=True)
    basis = xp.linalg.qr(xp.take(level.T, order, axis=0).T)[0]
    first = np.arange(len(used)) < xp.sum(used)
    basis = xp.where(first[None, :] & xp.any(level != 0, axis=1)[:, None], basis, 0)
    return factor - matmul(basis, matmul(basis.T, factor))
