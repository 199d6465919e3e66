"""Straight ridges in the border of an arrow, as when it has an intercept beside the groups'.

The examination would find them, by some hundreds of passes over the rows. But once a coordinate is
held for each, the rest of the border is most often regular, and a few values confirm the ridge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlejax._core.arrow import ArrowEvaluator
from mlejax._core.point import Point
from mlejax._core.status import Status
from mlejax._solve import criteria, survey
from mlejax._solve.elimination import Eliminated, Reduced
from mlejax._solve.examine import extent_of
from mlejax._solve.loop import Limits
from mlejax._solve.parts import Part, Verdict, judge
from mlejax._solve.solution import LEVEL

_EPS = np.finfo(float).eps


class Ridges(NamedTuple):
    """`directions` without curvature, in columns; the coordinates that `move` if they are held."""

    directions: np.ndarray
    move: np.ndarray

    @classmethod
    def at(cls, objective: ArrowEvaluator, found: Reduced) -> "Ridges":
        size = len(found.border)
        none = cls(np.zeros((size, 0)), np.ones(size, bool))
        if not size or not np.isfinite(found.information).all():
            return none
        scale = np.sqrt(np.abs(np.diagonal(found.arrow.corner)))
        scale = np.where(scale > 1e-150, scale, 1)
        values, vectors = np.linalg.eigh(found.information / scale[:, None] / scale[None, :])
        vectors = vectors[:, np.abs(values) < criteria.SUM_ULPS * _EPS * size]
        if not vectors.size or found.along(objective, vectors / scale[:, None])[1].any():
            return none
        # Gauss-Jordan elimination leaves each direction one coordinate of its own.
        move = none.move.copy()
        for k in range(vectors.shape[1]):
            move[pivot := np.argmax(np.abs(vectors[:, k]))] = False
            own = vectors[:, k] / vectors[pivot, k]
            vectors = vectors - np.outer(own, vectors[pivot])
            vectors[:, k] = own
        vectors[np.abs(vectors) < _EPS**criteria.NORMAL_POWER] = 0
        return cls(vectors / scale[:, None], move)


class _Held(Part):
    """The border's coordinates that `move`, with the others as in `position`."""

    def __init__(self, whole: Eliminated, position: np.ndarray, move: np.ndarray) -> None:
        super().__init__(whole.ends[move], whole.start()[move])
        self._whole, self.columns = whole, np.eye(whole.size)[:, move]
        self._rest, self._move = position, move

    def lift(self, position: np.ndarray) -> np.ndarray:
        whole = self._rest.copy()
        whole[self._move] = position
        return whole

    def points(self, *_: Any) -> Callable[[Any], Point]:
        return lambda position: self.in_basis(position, None, position)

    def in_basis(self, origin: Any, basis: Any, offset: Any) -> Point:
        place = self.lift(origin if basis is None else origin + basis @ offset)
        columns = self.columns if basis is None else self.columns @ basis
        point = self._whole.in_basis(place, columns, np.zeros(columns.shape[1]))
        return point._replace(position=offset)

    def value(self, position: Any) -> tuple[Any, Any]:
        return self._whole.value(self.lift(position))


def judge_border(
    objective: ArrowEvaluator, border: Eliminated, limits: Limits
) -> tuple[Verdict, int]:
    """The verdict from the best point so far, and the steps that it took."""
    position, steps = border.best.border, 0
    if not (move := Ridges.at(objective, border.best).move).all():
        held = _Held(border, position, move)
        rest, steps = judge(held, position[move], limits) if move.any() else (_nothing(), 0)
        position = held.lift(rest.position)
        ridges = Ridges.at(objective, border.near(position))
        if ridges.directions.shape[1] == (~move).sum() and _are_level(border, position, ridges):
            return _on_ridges(border, position, rest, held.columns, ridges), int(steps)
    left = limits._replace(max_steps=np.int32(max(limits.max_steps - steps, 0)))
    verdict, more = judge(border, position, left)
    return _unless_product(border, verdict), int(steps + more)


def _nothing() -> Verdict:
    empty = np.zeros((0, 0))
    return Verdict(np.zeros(0), np.int32(Status.CONVERGED), np.zeros(0, np.int8), empty, empty)


def _in_extents(border: Eliminated, position: Any, ridges: Ridges) -> np.ndarray:
    """Never shortened, since a coordinate that was held at 0 has the extent of its rounding."""
    extent = np.asarray(extent_of(border, position, border.start()))  # type: ignore[arg-type]
    reach = np.max(np.abs(ridges.directions) / extent[:, None], axis=0)
    return ridges.directions / np.minimum(reach, 1)


def _is_level(border: Eliminated, position: np.ndarray, steps: list[np.ndarray]) -> bool:
    value, magnitude = border.value(position)
    slight = survey.beyond(criteria.MATERIAL, _EPS * magnitude)
    return all(abs(border.value(position + step)[0] - value) < slight for step in steps)


def _are_level(border: Eliminated, position: np.ndarray, ridges: Ridges) -> bool:
    directions = _in_extents(border, position, ridges)
    mixed = directions @ (1 + np.arange(directions.shape[1]) * 0.618 % 1)
    return _is_level(border, position, [length * mixed for length in criteria.RIDGE_PROBES])


def _on_ridges(
    border: Eliminated, position: np.ndarray, rest: Verdict, columns: np.ndarray, ridges: Ridges
) -> Verdict:
    status, involved = rest.status, columns @ rest.involved
    if status == Status.CONVERGED:
        status, involved = np.int32(Status.SINGULAR), LEVEL * ridges.directions.any(axis=1)
    directions = _in_extents(border, position, ridges)
    regular = np.hstack([columns @ rest.regular, 0 * directions])
    level = np.hstack([columns @ rest.level, directions])
    return Verdict(position, status, involved.astype(np.int8), regular, level)


def _unless_product(border: Eliminated, verdict: Verdict) -> Verdict:
    """SINGULAR, if what passed for an asymptote is level nearly all the way back.

    The ridge of a product a[g]·c is straight in c alone, and falls only where c is 0.
    """
    if verdict.status != Status.DIVERGED or not (np.abs(verdict.involved) == LEVEL).any():
        return verdict
    level, position = verdict.level, verdict.position
    back = (level @ np.linalg.lstsq(level, end - position)[0] for end in (0, border.start()))
    if _is_level(border, position, [criteria.WAY_BACK * step for step in back]):
        return verdict._replace(status=np.int32(Status.SINGULAR))
    return verdict
