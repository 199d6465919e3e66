"""The information C as something to measure and solve with, whatever form holds it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import each, scan
from mlejax._core.linalg import (
    add_diagonal,
    all_finite,
    diagonal,
    matmul,
    scale_both,
    whiten,
    whiten_within,
)
from mlejax._core.roots import region_by_root, solve_root
from mlejax._core.subproblem import solve_subproblem

# Beyond _ROUNDS × _PROBES coordinates an operator's diagonal is estimated, from that many products.
_ROUNDS, _PROBES = 8, 4
MOST_PRODUCTS = _ROUNDS * _PROBES


class Curvature(Protocol):
    """What any method may ask."""

    def diagonal(self) -> Array: ...

    def bend(self, step: Array) -> Array:
        """stepᵀ C step."""


class Matrix(Curvature, Protocol):
    """What a step rule may ask of the curvature that a point holds."""

    def damped(self, gradient: Array, damping: Array) -> Array:
        """The h with (C + diag(damping)²) h = g; not finite unless that is positive definite."""

    def within(
        self, gradient: Array, scale: Array, radius: Array, accuracy: float, wanted: Array
    ) -> Array:
        """The h that maximises g·h − ½hᵀCh with ‖scale · h‖ ≤ radius; arbitrary unless `wanted`."""


def lifted(matrix: Array, ulps: float) -> Array:
    """`matrix` with its diagonal raised by a rounding error, so that a ridge factorises."""
    precision = xp.finfo(matrix.dtype)
    lift = ulps * precision.eps * xp.abs(diagonal(matrix)) + precision.tiny**0.75
    return add_diagonal(matrix, lift)


class Dense(NamedTuple):
    """C itself, which may be indefinite."""

    matrix: Array

    def diagonal(self) -> Array:
        return diagonal(self.matrix)

    def bend(self, step: Array) -> Array:
        return xp.sum(step * matmul(self.matrix, step))

    def damped(self, gradient: Array, damping: Array) -> Array:
        whitener = whiten(add_diagonal(self.matrix, damping**2))
        return matmul(matmul(whitener, gradient), whitener)

    def within(
        self, gradient: Array, scale: Array, radius: Array, accuracy: float, wanted: Array
    ) -> Array:
        # The lift keeps a ridge's rounding errors from passing for negative curvature.
        matrix = scale_both(lifted(self.matrix, 256), 1 / scale)
        return solve_subproblem(matrix, gradient / scale, radius, accuracy, wanted) / scale


class Root(NamedTuple):
    """The upper triangular R with C = RᵀR, which loses half as many digits."""

    root: Array

    def diagonal(self) -> Array:
        return xp.sum(self.root * self.root, axis=0)

    def bend(self, step: Array) -> Array:
        return xp.sum(matmul(self.root, step) ** 2)

    def damped(self, gradient: Array, damping: Array) -> Array:
        return solve_root(self.root, gradient, damping)

    def within(
        self, gradient: Array, scale: Array, radius: Array, accuracy: float, wanted: Array
    ) -> Array:
        root, gradient = self.root / scale[None, :], gradient / scale
        # Where C itself keeps digits enough, it spares a singular value decomposition.
        matrix = matmul(root.T, root)
        plain = all_finite(whiten_within(matrix, 0.35))
        step = solve_subproblem(matrix, gradient, radius, accuracy, wanted & plain)
        return (
            xp.where(plain, step, region_by_root(root, gradient, radius, wanted & ~plain)) / scale
        )


class Operator(NamedTuple):
    """Products with C alone. `scale` is a guess at sqrt|diag C|."""

    times: Callable[[Array], Array]
    scale: Array

    def diagonal(self) -> Array:
        """In size; estimated if it would take many products."""
        size, dtype = len(self.scale), self.scale.dtype
        if size <= MOST_PRODUCTS:
            units = np.eye(size, dtype=dtype)
            return xp.abs(diagonal(each(self.times, units)))
        probes = np.random.default_rng(0).choice(np.int8([-1, 1]), (_PROBES, size))  # type: ignore[arg-type]

        def balance(scale: Array, _: Array) -> tuple[Array, None]:
            # Ruiz's iteration gives every row of the scaled matrix unit length; random signs
            # estimate the lengths (Bradley and Murray, 2011).
            rows = each(lambda signs: self.times(signs / scale) / scale, probes)
            lengths = (xp.sum(rows * rows, axis=0) / _PROBES) ** 0.25
            return scale * (lengths + xp.all(rows == 0, axis=0)), None

        return scan(balance, self.scale, np.arange(_ROUNDS))[0] ** 2

    def bend(self, step: Array) -> Array:
        return xp.sum(step * self.times(step))
