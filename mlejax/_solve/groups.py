"""With the border held, each group is a tiny problem of its own: climb them all, and judge them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlejax._core.arrow import ArrowEvaluator, Blocks, times
from mlejax._core.lanes import Block
from mlejax._core.linalg import diagonal
from mlejax._core.point import Point
from mlejax._core.status import UNDECIDED
from mlejax._solve import criteria
from mlejax._solve.loop import Limits
from mlejax._solve.parts import Part, Verdict, certify
from mlejax._solve.trust_region import REACH

_EPS = np.finfo(float).eps


class Spectrum(NamedTuple):
    """Each block in the basis `axes`, where it is diagonal, and the gradient's `slopes` there."""

    axes: np.ndarray
    values: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks) -> "Spectrum":
        """The blocks are scaled to a unit diagonal first. One that is not finite counts as 0."""
        information, gradient = blocks.information, blocks.gradient
        if not (finite := blocks.finite).all():
            information = np.where(finite[:, None, None], information, 0)
            gradient = np.where(finite[:, None], gradient, 0)
        scale = np.sqrt(np.abs(np.einsum("gii->gi", information)))
        scale = 1 / np.where(scale > 1e-150, scale, 1)
        matrix = scale[:, :, None] * information * scale[:, None, :]
        if matrix.shape[1] == 1:
            return cls(scale[:, :, None], matrix[:, 0], gradient * scale)
        values, vectors = np.linalg.eigh(np.clip(matrix, -1e150, 1e150))
        axes = scale[:, :, None] * vectors
        return cls(axes, values, times(gradient[:, None], axes)[:, 0])

    @property
    def clear(self) -> np.ndarray:
        return self.values > criteria.SUM_ULPS * _EPS

    @property
    def gain(self) -> np.ndarray:
        """Newton's; infinite where the value curves upwards, or rises without curving."""
        floor = criteria.SUM_ULPS * _EPS
        gain = (self.slopes**2 / np.maximum(self.values, floor)).sum(axis=1) / 2
        return np.where((self.values < -floor).any(axis=1), np.inf, gain)

    @property
    def columns(self) -> np.ndarray:
        """W, of which W Wᵀ inverts each block in the directions where that is clearly positive."""
        lengths = np.where(self.clear, self.values, np.inf) ** -0.5
        return self.axes * lengths[:, None, :]


def climb_groups(
    objective: ArrowEvaluator,
    groups: np.ndarray,
    border: np.ndarray,
    blocks: Blocks,
    most: int,
    tol: float,
) -> tuple[np.ndarray, int]:
    """Newton's method from `groups`, where the sums are `blocks`; and the passes that it took.

    Each group has its own trust region, and leaves the work as it ends. The last step, which is
    far within any region, is not evaluated.
    """
    groups = groups.copy()
    which, radius = np.arange(len(groups)), np.full(len(groups), np.inf)
    stretch, passes = np.ones(len(groups)), 0
    bounded: Any = objective.group_ends.any(axis=2)
    going: Any = blocks.finite
    before = radius
    while passes < min(most, criteria.GROUP_PASSES):
        spectrum = Spectrum.of(blocks)
        gain = spectrum.gain
        going &= gain > tol
        if len(doubtful := np.flatnonzero(going & ~(gain < criteria.SHRINKING * before))):
            ends = objective.group_ends[which[doubtful]]
            blur = blur_squared(groups[which[doubtful]], ends, blocks.information[doubtful])
            noise = _EPS * blocks.magnitude[doubtful] + blur
            going[doubtful] = gain[doubtful] > criteria.NOISE_MARGIN * noise
        step, length, predicted = _proposed(spectrum, blocks, radius, stretch, bounded[which])
        # Newton's step from a gain G leaves less than G², except on an asymptote.
        last = going & (gain**2 < tol) & (gain < criteria.QUADRATIC_FALL * before)
        last &= (length < radius) & (before < np.inf)
        groups[which[last]] += step[last]
        going &= ~last & (length > 0)
        if not going.any():
            break
        if not going.all():
            blocks = Blocks(*(part[going] for part in blocks))
            own = which, radius, stretch, step, length, predicted, gain
            which, radius, stretch, step, length, predicted, gain = (a[going] for a in own)
        trial = objective.blocks(which, groups[which] + step, border)
        rise = trial.value - blocks.value
        # As in `Point.rise_to`, the gradients outlast the difference of two values.
        trapezoid = ((blocks.gradient + trial.gradient) * step).sum(axis=1) / 2
        doubt = _EPS ** (2 / 3) * np.maximum(blocks.magnitude, 1)
        rise = np.where((np.abs(rise) < doubt) & (np.abs(trapezoid) < doubt), trapezoid, rise)
        ratio = np.where(trial.finite, rise / predicted, -1)
        accepted = ratio > 1e-4
        grown = np.maximum(2 * length, np.minimum(radius, 8 * length))
        radius = np.where(ratio > 0.75, grown, np.where(ratio > 0.25, length, length / 4))
        # Down the steep side of an exponential, Newton's steps are all of one length.
        stretch = np.where((ratio > 1.2 / stretch) & (gain > criteria.FAR_GAIN), 2 * stretch, 1)
        groups[which[accepted]] += step[accepted]
        refused = ~accepted
        for new, old in zip(trial, blocks, strict=True):
            new[refused] = old[refused]
        blocks, before = trial, np.where(accepted, gain, 0)
        going, passes = accepted | (predicted > tol), passes + 1
    return groups, passes


def _proposed(
    spectrum: Spectrum, blocks: Blocks, radius: np.ndarray, stretch: np.ndarray, bounded: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's step, its length, and the gain that it promises.

    Lengths are in standard errors if the block is definite, and else in units of its diagonal.
    """
    if spectrum.values.shape[1] > 1:
        units = np.sqrt(np.where(spectrum.clear.all(axis=1, keepdims=True), spectrum.values, 1))
        axes = spectrum.axes / units[:, None, :]
        spectrum = Spectrum(axes, spectrum.values / units**2, spectrum.slopes / units)
    slopes, sizes = spectrum.slopes, np.abs(spectrum.values)
    # Along a ridge the slope is rounding error.
    idle = ~spectrum.clear & (slopes**2 < _EPS**2 * blocks.magnitude[:, None] * criteria.SUM_ULPS)
    slopes = np.where(idle & (sizes < criteria.SUM_ULPS * _EPS), 0, slopes)
    slope = np.sqrt((slopes**2).sum(axis=1))
    # No step is promised much more than the size of the group's value, as in a linear tail.
    radius = np.minimum(radius, 4 * np.maximum(blocks.magnitude, 1) / slope * stretch)
    move = stretch[:, None] * slopes / np.maximum(sizes, criteria.SUM_ULPS * _EPS)
    if (long := (move**2).sum(axis=1) > radius**2).any():
        damped = slopes / np.maximum(sizes / stretch[:, None], (slope / radius)[:, None])
        move = np.where(long[:, None], damped, move)
    step = times(spectrum.axes, move[:, :, None])[:, :, 0]
    if bounded.any():
        shrink = np.maximum(np.where(bounded, np.abs(step), 0).max(axis=1) / REACH, 1)[:, None]
        step, move = step / shrink, move / shrink
    curvature = spectrum.values / stretch[:, None]
    predicted = (move * (slopes - curvature * move / 2)).sum(axis=1)
    return step, np.sqrt((move**2).sum(axis=1)), predicted


class _Alone(Part):
    """Groups whose coordinates are of the same kinds, a lane each."""

    def __init__(self, objective: ArrowEvaluator, which: np.ndarray, border: np.ndarray) -> None:
        size = int(objective.used[which[0]].sum())
        self._objective, self._which, self._border = objective, which, border
        self.block = Block(len(which))
        origin = self.block.lanes(objective.start()[0][which, :size])
        super().__init__(objective.group_ends[which[0], :size], origin)

    def point_of(self, groups: np.ndarray, sums: Blocks) -> Point:
        size = self.size
        position, information = groups[:, :size], sums.information[:, :size, :size]
        blur = np.sqrt(blur_squared(position, self.ends[None], information))
        parts = position, sums.value, sums.gradient[:, :size], sums.magnitude, blur, information
        return Point(*map(self.block.lanes, parts))  # type: ignore[arg-type]

    def _at(self, position: Any) -> Point:
        which = self._which[self.block.active]
        groups = np.zeros((len(which), self._objective.used.shape[1]))
        groups[:, : self.size] = self.block.stacked(position)
        return self.point_of(groups, self._objective.blocks(which, groups, self._border))

    def points(self, *_: Any) -> Callable[[Any], Point]:
        return self._at

    def in_basis(self, origin: Any, basis: Any, offset: Any) -> Point:
        if basis is None:
            return self._at(origin)
        point = self._at(origin + basis @ offset)
        information: Any = basis.T @ point.information @ basis
        # What is left of a direction along a ridge is the rounding of the block.
        terms = np.sqrt(np.abs(point._curvature.diagonal())) @ np.abs(basis)
        kept = np.abs(diagonal(information)) > criteria.SUM_ULPS * _EPS * terms**2
        information = np.where(kept[:, None] & kept[None, :], information, 0)
        return point._replace(
            position=offset, gradient=point.gradient @ basis, information=information
        )

    def value(self, position: Any) -> tuple[Any, Any]:
        point = self._at(position)
        return point.value, point.magnitude


def blur_squared(position: np.ndarray, ends: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The square of `Point.blur`, under any leading axes."""
    rounding = _EPS * (np.abs(position) + ends.any(axis=-1))
    return (rounding**2 * np.abs(np.einsum("...ii->...i", information))).sum(axis=-1)


def judge_groups(
    objective: ArrowEvaluator,
    groups: np.ndarray,
    border: np.ndarray,
    blocks: Blocks,
    limits: Limits,
    which: np.ndarray,
) -> Verdict:
    """The verdict of a dense fit on each of the groups `which`, from where `blocks` were summed."""
    count, width = len(which), groups.shape[1]
    whole = Verdict(
        groups[which],
        np.full(count, UNDECIDED),
        np.zeros((count, width), np.int8),
        *np.zeros((2, count, width, width)),
    )
    digits = objective.used[which] * (1 + objective.group_ends[which] @ np.array([1, 2]))
    left = np.arange(count)
    while len(left):
        alike = (digits[left] == digits[left[0]]).all(axis=1)
        at, left = left[alike], left[~alike]
        part = _Alone(objective, which[at], border)
        point = part.point_of(groups[which[at]], Blocks(*(own[which[at]] for own in blocks)))
        found = certify(part, point, limits)
        for target, own in zip(whole, map(part.block.stacked, found), strict=True):
            target[(at, *map(slice, own.shape[1:]))] = own
    return whole
