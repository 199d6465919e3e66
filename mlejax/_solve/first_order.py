"""Directions built from gradients alone."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.linalg import all_finite, matmul, norm
from mlejax._core.point import Point
from mlejax._solve.protocol import Direction, Terrain


@dataclasses.dataclass(frozen=True)
class Gradient(Direction):
    """h = g: steepest ascent (Cauchy, 1847). Its speed depends on the units of the parameters.

    >>> Gradient()
    Gradient()
    """

    def update(self, state: Any, point: Point) -> tuple[Array, Any]:
        return point.gradient, state


class _Conjugate(Direction):
    """The state is the last gradient and the last direction."""

    def init(self, terrain: Terrain) -> tuple[Array, Array]:
        zeros = xp.zeros(terrain.size, terrain.dtype)
        return zeros, zeros

    def update(self, state: tuple[Array, Array], point: Point) -> tuple[Array, Any]:
        (old, previous), gradient = state, point.gradient
        heading = gradient + self._share(gradient, old) / xp.sum(old * old) * previous
        uphill = all_finite(heading) & (xp.sum(heading * gradient) > 0)
        heading = xp.where(uphill, heading, gradient)
        return heading, (gradient, heading)

    def _share(self, gradient: Array, old: Array) -> Array:
        """The numerator of γ."""
        return xp.sum(gradient * gradient)


@dataclasses.dataclass(frozen=True)
class FletcherReeves(_Conjugate):
    """h = g + γ·h₀ with γ = g·g / g₀·g₀, restarted with h = g if that is not uphill.

    It holds no matrix. Source: Fletcher and Reeves (1964).

    >>> FletcherReeves()
    FletcherReeves()
    """


@dataclasses.dataclass(frozen=True)
class PolakRibiere(_Conjugate):
    """h = g + γ·h₀ with γ = (g − g₀)·g / g₀·g₀, restarted with h = g if that is not uphill.

    It holds no matrix. Source: Polak and Ribière (1969).

    >>> PolakRibiere()
    PolakRibiere()
    """

    def _share(self, gradient: Array, old: Array) -> Array:
        return xp.sum((gradient - old) * gradient)


@dataclasses.dataclass(frozen=True)
class RestartedFletcherReeves(FletcherReeves):
    """Restarts when successive gradients are far from orthogonal (Powell, 1977)."""

    def _share(self, gradient: Array, old: Array) -> Array:
        square = super()._share(gradient, old)
        return xp.where(xp.abs(xp.sum(gradient * old)) < 0.2 * square, square, 0)


@dataclasses.dataclass(frozen=True)
class RestartedPolakRibiere(PolakRibiere):
    """γ ≥ 0, without which the method can cycle (Gilbert and Nocedal, 1992)."""

    def _share(self, gradient: Array, old: Array) -> Array:
        return xp.maximum(super()._share(gradient, old), 0)


class _Memory(NamedTuple):
    inverse: Array
    position: Array
    gradient: Array


class _Secant(Direction):
    """h = Hg, where H starts as the identity and is updated so that Hy = s."""

    _holds_matrix: ClassVar[bool] = True

    def init(self, terrain: Terrain) -> _Memory:
        unknown = xp.full(terrain.size, xp.nan, terrain.dtype)
        return _Memory(xp.eye(terrain.size, dtype=terrain.dtype), unknown, unknown)

    def update(self, state: _Memory, point: Point) -> tuple[Array, _Memory]:
        step, fall = point.position - state.position, state.gradient - point.gradient
        image, bend = matmul(state.inverse, fall), xp.sum(step * fall)
        updated = state.inverse + self._change(step, image, bend, xp.sum(image * fall))
        # H stays positive definite if and only if s·y > 0.
        inverse = xp.where((bend > 0) & all_finite(updated), updated, state.inverse)
        return matmul(inverse, point.gradient), _Memory(inverse, point.position, point.gradient)

    def _change(self, step: Array, image: Array, bend: Array, expected: Array) -> Array:
        """The change in H, from s, Hy, s·y and y·Hy."""
        return xp.outer(step, step) / bend - xp.outer(image, image) / expected


@dataclasses.dataclass(frozen=True)
class DFP(_Secant):
    """h = Hg with H ← H + ssᵀ/s·y − Hy yᵀH/y·Hy, from H = I.

    s is the last step and y the fall in the gradient; the update is skipped unless s·y > 0.
    Source: Davidon (1959); Fletcher and Powell (1963).

    >>> DFP()
    DFP()
    """


@dataclasses.dataclass(frozen=True)
class BFGS(_Secant):
    """h = Hg with H ← (I − syᵀ/s·y) H (I − ysᵀ/s·y) + ssᵀ/s·y, from H = I.

    s is the last step and y the fall in the gradient; the update is skipped unless s·y > 0.
    Source: Broyden, Fletcher, Goldfarb and Shanno (each 1970).

    >>> BFGS()
    BFGS()
    """

    def _change(self, step: Array, image: Array, bend: Array, expected: Array) -> Array:
        half = xp.outer(step, (1 + expected / bend) / 2 * step - image) / bend
        return half + half.T


class _History(NamedTuple):
    """The last steps s and falls y of the gradient, in rows, the newest first."""

    steps: Array
    falls: Array
    position: Array
    gradient: Array


@dataclasses.dataclass(frozen=True)
class LimitedMemory(Direction):
    """BFGS from the last ten steps alone, and H = I·s·y/y·y (Liu and Nocedal, 1989)."""

    def init(self, terrain: Terrain) -> _History:
        none = xp.zeros((10, terrain.size), terrain.dtype)
        return _History(none, none, none[0] + np.nan, none[0])

    def update(self, state: _History, point: Point) -> tuple[Array, _History]:
        first = xp.isnan(state.position[0])
        steps, falls = (
            xp.concatenate([xp.where(first, 0, new)[None], old[:-1]])
            for new, old in (
                (point.position - state.position, state.steps),
                (state.gradient - point.gradient, state.falls),
            )
        )
        bends, square = xp.sum(steps * falls, axis=1), xp.sum(falls[0] * falls[0])
        weights = xp.where(bends == 0, 0, 1 / bends)
        heading, shares = point.gradient, []
        for k in range(len(steps)):
            shares.append(weights[k] * xp.sum(steps[k] * heading))
            heading = heading - shares[k] * falls[k]
        unit = xp.where(first, xp.minimum(1 / norm(point.gradient), 1), 1)
        heading = heading * xp.where(square > 0, bends[0] / square, unit)
        for k in reversed(range(len(steps))):
            heading = heading + (shares[k] - weights[k] * xp.sum(falls[k] * heading)) * steps[k]
        return heading, _History(steps, falls, point.position, point.gradient)
