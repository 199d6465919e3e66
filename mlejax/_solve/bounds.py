"""The monotone methods of Böhning and Lindsay (1988).

Each maximises a function that lies below the log-likelihood, and so cannot overshoot. The
guarantees do not survive a transform, so all three work on the user's scale.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import repeat_while
from mlejax._core.errors import InputError
from mlejax._core.keys import array_key, by_value
from mlejax._core.linalg import matmul, whiten
from mlejax._core.point import Point
from mlejax._core.precision import is_traced
from mlejax._solve.feasible import kept_feasible
from mlejax._solve.protocol import Direction, Step, Terrain


@dataclasses.dataclass(frozen=True)
class LowerBound(Direction):
    """h = B⁻¹g, for one positive definite B that dominates the information everywhere.

    Full steps then never lower the log-likelihood, and converge linearly. B is factored once. For
    logistic regression B = XᵀWX/4. Source: Böhning and Lindsay (1988).

    Args:
        matrix: B, in the order of ``fit.names`` with any fixed elements included, and with any
            penalty's curvature added. Or a function ``bound(y, x, weights)`` of one problem's data
            that returns it; `x` may be None, and the weights are ones if the fit has none.

    Example:
        >>> import mlejax as mle
        >>> bound = mle.directions.LowerBound(lambda y, x, weights: x.T * weights[None] @ x / 4)
        >>> mle.Method(bound, mle.steps.Full()).step
        Full()
    """

    matrix: Any = dataclasses.field(compare=False)
    _matrix_key: Hashable = dataclasses.field(init=False, repr=False)

    user_scale: ClassVar[bool] = True
    _holds_matrix: ClassVar[bool] = True
    _needs_jax = True

    def __post_init__(self) -> None:
        if callable(self.matrix):
            object.__setattr__(self, "_matrix_key", by_value(self.matrix))
            return
        if not is_traced(self.matrix):
            object.__setattr__(self, "matrix", checked_bound(self.matrix, "matrix"))
        object.__setattr__(self, "_matrix_key", array_key(self.matrix))

    def init(self, terrain: Terrain) -> Array:
        objective = self._objective
        matrix, basis = self._matrix_for(objective), objective.basis(objective.start())
        whitener = whiten(matmul(basis.T, matmul((matrix + matrix.T) / 2, basis)))
        # Parameters that are concentrated out come first, and leave their Schur complement.
        return whitener[-terrain.size :, -terrain.size :]

    def update(self, state: Array, point: Point) -> tuple[Array, Array]:
        return matmul(matmul(state, point.gradient), state), state

    def _matrix_for(self, objective: Any) -> Array:
        matrix, size = self.matrix, len(objective.free)
        if callable(matrix):
            try:
                matrix = matrix(objective.y, objective.x, objective.weights)
            except (TypeError, ValueError, LookupError, AttributeError) as error:
                raise InputError(
                    f"LowerBound: the function failed ({type(error).__name__}: {error}). It is "
                    "called as bound(y, x, weights) on one problem's rows, and must use jax.numpy."
                ) from error
        matrix = xp.atleast_2d(xp.asarray(matrix, objective.dtype))
        if matrix.shape != (size, size):
            raise InputError(
                f"LowerBound: the matrix has shape {matrix.shape}, and params has {size} elements. "
                "Give a row and a column for each, fixed or not, in the order of fit.names."
            )
        return matrix


def checked_bound(matrix: Any, what: str) -> np.ndarray:
    """A copy of a concrete `matrix`, which must be symmetric and positive definite."""

    def refusal(cause: str) -> InputError:
        return InputError(
            f"LowerBound: {what} {cause}. Give a symmetric positive definite matrix that dominates "
            "the information, such as X'X/4 for a logistic regression of full rank."
        )

    try:
        array = np.atleast_2d(np.array(matrix, float))
    except (TypeError, ValueError):
        raise refusal(f"is a {type(matrix).__name__} that holds no array of numbers") from None
    if array.ndim != 2 or len(array) != array.shape[1]:
        raise refusal(f"has shape {array.shape}")
    if not np.isfinite(array).all():
        raise refusal("is not finite")
    scale = np.sqrt(np.abs(np.diag(array)))
    if (np.abs(array - array.T) > 1e-5 * np.outer(scale, scale)).any():
        raise refusal("is not symmetric")
    try:
        np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        raise refusal("is not positive definite") from None
    return array


class _AlongLine(Step):
    """With φ(a) the log-likelihood along h, these shorten Newton's a₁ = −φ′(0)/φ″(0)."""

    user_scale: ClassVar[bool] = True

    def propose(self, state: Any, point: Point, heading: Array) -> tuple[Array, Any]:
        near = self._bend(point.position, heading)
        length = xp.sum(point.gradient * heading) / near
        length = xp.where(xp.all(heading == 0), 0, length)
        return self._bounded(point, heading, length, near)[0], state

    def judge(self, state: Any, point: Point, heading: Array, trial: Point) -> tuple[Array, Any]:
        return xp.asarray(True), state

    def _bend(self, position: Array, heading: Array) -> Array:
        """−φ″ at `position`."""
        return -self._objective.along(position, heading)[1]

    def _bounded(
        self, point: Point, heading: Array, length: Array, near: Array, share: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """The step that the bound on a feasible `share` of a₁ allows, and its part of that span."""
        newton = length * heading
        span = kept_feasible(self._objective, point.position, share * newton)
        share = xp.max(xp.abs(span)) / xp.max(xp.abs(newton))
        growth = xp.maximum(self._bend(point.position + span, heading) / near - 1, 0)
        part = xp.minimum(self._share(growth, share) / share, 1)
        return xp.where(span == 0, 0, part * span), part

    def _share(self, growth: Array, span: Array) -> Array:
        """The step over a₁, if −φ″ grows by the fraction `growth` over ``span · a₁``."""
        return 1 / (1 + growth)


@dataclasses.dataclass(frozen=True)
class AdaptiveBound(_AlongLine):
    """λ = −φ′(0) / min(φ″(0), φ″(a₁)), where φ(a) = l(θ + ah) and a₁ = −φ′(0)/φ″(0).

    It never lowers the log-likelihood where φ″ is concave, as for mixture weights and Poisson
    log-linear models. Source: Böhning and Lindsay (1988).

    >>> AdaptiveBound()
    AdaptiveBound()
    """


@dataclasses.dataclass(frozen=True)
class CubicBound(_AlongLine):
    """The maximum of the cubic whose second derivative is the chord of φ″ from 0 to a₁.

    With A = (φ″(a₁) − φ″(0))/a₁, λ = a₁ if A ≥ 0, else (−φ″(0) − √(φ″(0)² − 2φ′(0)A))/A. It is
    monotone where `AdaptiveBound` is, and steps further. Source: Böhning and Lindsay (1988).

    >>> CubicBound()
    CubicBound()
    """

    def _share(self, growth: Array, span: Array) -> Array:
        return 2 / (1 + xp.sqrt(1 + 2 * growth / span))


@dataclasses.dataclass(frozen=True)
class GuardedBound(_AlongLine):
    """`rule`, with halving for where its conditions fail. The state is the share of the step."""

    rule: _AlongLine

    def init(self, terrain: Terrain) -> Array:
        return xp.ones((), terrain.dtype)

    def propose(self, state: Array, point: Point, heading: Array) -> tuple[Array, Array]:
        near, slope = self._bend(point.position, heading), xp.sum(point.gradient * heading)
        concave = (near > 0) & (slope > 0)

        # If a₁ overshoots wildly, the curvature there allows almost no step. A bound holds over
        # any shorter span too, and may allow far more.
        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return *self._bounded(point, heading, slope / near, near, carry[2]), carry[2] / 2

        def timid(carry: tuple[Array, Array, Array]) -> Array:
            return concave & ~(carry[1] > 1 / 16) & (carry[2] > 1e-12)

        one = xp.full_like(slope, 1)
        step, part, _ = repeat_while(timid, attempt, (heading, 0 * one, one))
        return state * xp.where(part > 1 / 16, step, heading), state

    def judge(self, state: Array, point: Point, heading: Array, trial: Point) -> tuple[Array, Any]:
        accepted = point.rise_to(trial) > 0
        return accepted, xp.where(accepted, 1, state / 2)

    def _share(self, growth: Array, span: Array) -> Array:
        return self.rule._share(growth, span)
