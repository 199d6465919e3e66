"""The objective of the border alone, with each group at its maximum.

Its information is the Schur complement, corner − edgeᵀ blocks⁻¹ edge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlejax._core.arrow import Arrow, ArrowEvaluator, flat, times
from mlejax._core.linalg import whiten
from mlejax._core.point import Point
from mlejax._solve import criteria
from mlejax._solve.certificate import default_tol
from mlejax._solve.groups import Spectrum, blur_squared, climb_groups
from mlejax._solve.parts import Part
from mlejax._solve.trust_region import REACH

_EPS = np.finfo(float).eps


class Reduced(NamedTuple):
    """An arrow at a position, with its groups eliminated along some `columns` of each.

    `step` is Newton's within each group, which promises `gains`, and `follow` is the derivative
    of the groups' maxima in the border.
    """

    groups: np.ndarray
    border: np.ndarray
    arrow: Arrow
    step: np.ndarray
    gains: np.ndarray
    follow: np.ndarray
    gradient: np.ndarray
    information: np.ndarray

    @classmethod
    def of(
        cls, groups: np.ndarray, border: np.ndarray, arrow: Arrow, columns: np.ndarray
    ) -> "Reduced":
        white = times(arrow.blocks.gradient[:, None], columns)[:, 0]
        edge = times(columns.mT, arrow.edge)
        return cls(
            groups,
            border,
            arrow,
            times(columns, white[:, :, None])[:, :, 0],
            (white**2).sum(axis=1) / 2,
            -times(columns, edge),
            arrow.gradient - white.ravel() @ flat(edge),
            arrow.corner - flat(edge).T @ flat(edge),
        )

    @property
    def value(self) -> Any:
        """A group that is still far from its maximum is credited with no gain."""
        return self.arrow.value + self.gains[self.gains < criteria.NEAR_BOUND].sum()

    def followed(self, moves: np.ndarray) -> np.ndarray:
        """The groups' moves for each column of the border's."""
        return (flat(self.follow) @ moves).reshape(*self.groups.shape, moves.shape[1])

    def ahead(self, step: np.ndarray) -> np.ndarray:
        """The groups after Newton's step, with this `step` of the border."""
        own = np.where((self.gains < criteria.JOINT_GAIN)[:, None], self.step, 0)
        # One at the end of an asymptote would go on by equal steps, until it underflowed.
        long = np.abs(own) > criteria.ASYMPTOTE_STEP * (1 + np.abs(self.groups))
        own[long.any(axis=1) & (self.gains < default_tol(float))] = 0
        return self.groups + own + self.followed(step[:, None])[:, :, 0]

    def along(self, objective: ArrowEvaluator, basis: np.ndarray) -> tuple[Any, Any]:
        """The gradient and the information along the columns of `basis`, to all their digits."""
        sizes = np.sqrt(np.abs(np.diagonal(self.arrow.corner))) @ np.abs(basis)
        information, used = basis.T @ self.information @ basis, basis.any(axis=0)
        whitener = whiten(information[used][:, used]) if used.any() else np.zeros((0, 0))
        inflation = (whitener**2).sum(axis=0) * sizes[used] ** 2
        if (inflation < _EPS**criteria.SCHUR_POWER).all() or not np.isfinite(self.value):
            return self.gradient @ basis, information
        moves = self.followed(basis), basis
        gradient, information = objective.along(self.groups, self.border, moves)
        # Where the groups undo a direction altogether, what is left of it is rounding error.
        lost = np.abs(np.diagonal(information)) <= _EPS ** (-2 * criteria.RIDGE_POWER) * sizes**2
        lost &= gradient**2 <= _EPS * sizes**2 * criteria.MATERIAL
        return np.where(lost, 0, gradient), np.where(lost[:, None] | lost[None], 0, information)


class Exhausted(Exception):
    """The groups have had to climb so often and so far that they follow no smooth path."""


class Eliminated(Part):
    """The border's `Evaluator`. The groups start from where they were at the best point so far."""

    def __init__(self, objective: ArrowEvaluator, best: Reduced) -> None:
        super().__init__(objective.border_ends, objective.start()[1])
        self._objective, self.best, self._last = objective, best, best
        self._passes = 0

    def at(self, border: np.ndarray) -> Reduced:
        objective, best = self._objective, self.best
        for known in (self._last, best):
            if np.array_equal(border, known.border):
                return known
        groups = best.ahead(border - best.border)
        arrow = objective.arrow(groups, border)
        if not (finite := arrow.blocks.finite).all():
            groups = np.where(finite[:, None], groups, best.groups)
            arrow = objective.arrow(groups, border)
        found, passes = settled(objective, groups, border, arrow, criteria.FOLLOWING_PASSES)
        self._last, self._passes = found, self._passes + max(passes - criteria.USUAL_PASSES, 0)
        if self._passes > criteria.SPARE_PASSES:
            raise Exhausted
        if found.value > best.value + _EPS * best.arrow.magnitude:
            self.best = found if np.isfinite(found.follow).all() else best
        return found

    def near(self, border: np.ndarray) -> Reduced:
        """`at`, or a point in hand that is as good."""
        step, best = border - self.best.border, self.best
        distance = np.abs(step) @ np.sqrt(np.abs(np.diagonal(best.arrow.corner)))
        return best if distance < _EPS**criteria.SAME_POINT_POWER else self.at(border)

    def points(self, *_: Any) -> Callable[[Any], Point]:
        return lambda position: self.in_basis(position, None, position)

    def in_basis(self, origin: Any, basis: Any, offset: Any) -> Point:
        found = self.at(origin if basis is None else origin + basis @ offset)
        arrow, objective = found.arrow, self._objective
        gradient, information = found.along(
            objective, np.eye(self.size) if basis is None else basis
        )
        blur = blur_squared(found.groups, objective.group_ends, arrow.blocks.information).sum()
        blur = np.sqrt(blur + blur_squared(found.border, self.ends, arrow.corner))
        return Point(offset, found.value, gradient, np.float64(arrow.magnitude), blur, information)  # type: ignore[arg-type]

    def value(self, position: Any) -> tuple[Any, Any]:
        found = self.at(position)
        return found.value, found.arrow.magnitude


def settled(
    objective: ArrowEvaluator,
    groups: np.ndarray,
    border: np.ndarray,
    arrow: Arrow,
    most: int,
    tol: float = default_tol(float),
) -> tuple[Reduced, int]:
    """After each group has climbed from where `arrow` was summed; with the passes that it took."""
    spectrum, steps = Spectrum.of(arrow.blocks), 0
    if np.isfinite(arrow.value) and (spectrum.gain > tol).any():
        groups, steps = climb_groups(objective, groups, border, arrow.blocks, most, tol)
        arrow = objective.arrow(groups, border)
        spectrum = Spectrum.of(arrow.blocks)
    return Reduced.of(groups, border, arrow, spectrum.columns), steps


def jointly(
    objective: ArrowEvaluator, found: Reduced, move: np.ndarray, most: int
) -> tuple[Reduced, int]:
    """Full Newton steps of the groups and the border together, for as long as all goes well.

    Each takes one pass over the rows, where a step with the groups eliminated takes three. Of the
    border, only the coordinates that `move` do.
    """
    bounded = objective.group_ends.any(axis=2), objective.border_ends.any(axis=1)
    before = np.inf
    for steps in range(most):
        whitener = np.zeros((move.sum(), len(move)))
        if move.any():
            whitener[:, move] = whiten(found.information[np.ix_(move, move)])
        white = whitener @ found.gradient
        step, own = white @ whitener, white @ white / 2
        moves = found.step + found.followed(step[:, None])[:, :, 0], step
        gain, tol = own + found.gains.sum(), default_tol(float)
        inflation = (whitener**2).sum(axis=0) * np.abs(np.diagonal(found.arrow.corner))
        # Groups on asymptotes go on alone, which is cheaper.
        going = gain < before / 2 and (own > tol or tol < gain < criteria.QUADRATIC_FALL * before)
        going = going and (inflation < _EPS**criteria.INFLATION_POWER).all()
        if not going or any((abs(a[b]) > REACH).any() for a, b in zip(moves, bounded, strict=True)):
            return found, steps
        groups, border = found.groups + moves[0], found.border + step
        arrow = objective.arrow(groups, border)
        doubt = _EPS ** (2 / 3) * arrow.magnitude
        if not abs(arrow.value - found.arrow.value - gain) < criteria.JOINT_MISS * gain + doubt:
            return found, steps
        found, before = Reduced.of(groups, border, arrow, Spectrum.of(arrow.blocks).columns), gain
    return found, most


def off_saddle(objective: ArrowEvaluator, found: Reduced) -> Reduced | None:
    """A higher point, if the border changes the slope of groups where they have no curvature.

    That is a saddle which neither sees alone, as at a = c = 0 in the product a[g]·c.
    """
    arrow, spectrum = found.arrow, Spectrum.of(found.arrow.blocks)
    if spectrum.clear.all() or not len(found.border) or not np.isfinite(arrow.edge).all():
        return None
    level = spectrum.axes * ~spectrum.clear[:, None, :]
    coupling = times(level.mT, arrow.edge)
    # In a definite matrix an entry is less than the geometric mean of its two on the diagonal.
    bound = criteria.NOISE_MARGIN * criteria.SUM_ULPS * _EPS * np.abs(np.diagonal(arrow.corner))
    coupling = np.where(coupling**2 > bound + criteria.MATERIAL**2, coupling, 0)
    if not coupling.any():
        return None
    move = np.linalg.eigh(flat(coupling).T @ flat(coupling))[1][:, -1]
    moves = -times(level, (coupling @ move)[:, :, None])[:, :, 0]
    moves /= np.abs(moves).max()
    best, value = None, arrow.value + max(criteria.MATERIAL, _EPS ** (2 / 3) * arrow.magnitude)
    for length in 4.0 ** np.arange(1, -10, -1):
        # A border with curvature of its own may have to move far less than the groups.
        for share in (1, 1e-2, 1e-4):
            trial = found.groups + length * moves, found.border + length * share * move
            if (there := objective.arrow(*trial)).value > value and there.blocks.finite.all():
                best, value = (*trial, there), there.value
        if best is not None:
            return settled(objective, *best, criteria.GROUP_PASSES)[0]
    return None
