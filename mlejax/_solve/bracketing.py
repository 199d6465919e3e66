"""Line searches that lengthen a step as well as shorten it."""

import abc
import dataclasses
from typing import Any, NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import select
from mlejax._core.point import Point
from mlejax._solve.protocol import Step, Terrain
from mlejax._solve.settings import check_between
from mlejax._solve.trust_region import within_reach

# After so many tries any step with enough gain is taken: at a kink or a wall no better one exists.
_PATIENCE = 30
_CREEPING = 20


class _End(NamedTuple):
    """A trial, with its gain and slope as multiples of g·h."""

    length: Array
    gain: Array
    slope: Array


class _Bracket(NamedTuple):
    length: Array
    short: _End
    long: _End
    tries: Array


def _open_bracket(dtype: Any) -> _Bracket:
    zero, one = xp.zeros((), dtype), xp.ones((), dtype)
    return _Bracket(one, _End(zero, zero, one), _End(one * xp.inf, zero, zero), zero)


class _Bracketing(Step):
    def init(self, terrain: Terrain) -> _Bracket:
        return _open_bracket(terrain.dtype)

    def propose(self, state: _Bracket, point: Point, heading: Array) -> tuple[Array, _Bracket]:
        return state.length * heading, state

    def judge(
        self, state: _Bracket, point: Point, heading: Array, trial: Point
    ) -> tuple[Array, _Bracket]:
        slope, rise = xp.sum(point.gradient * heading), point.rise_to(trial)
        # The step that was made may be shorter than the one proposed, to respect a constraint.
        made = xp.sum(point.gradient * (trial.position - point.position)) / slope
        end = _End(state.length, rise / slope, xp.sum(trial.gradient * heading) / slope)
        enough, short, long = self._assess(end._replace(length=made))
        enough &= (rise > 0) & (slope > 0)
        rounding = 32 * xp.finfo(slope.dtype).eps * xp.abs(point.position)
        moves = xp.abs(state.length * heading) > rounding
        shortfall = xp.abs(trial.position - point.position) < 0.9 * xp.abs(state.length * heading)
        cut = xp.any(moves & shortfall) & (made > 0)
        narrow = state.short.length > 0.99 * state.long.length
        accepted = enough & (~(short | long) | (cut & short) | narrow | (state.tries >= _PATIENCE))

        # A step too small to change the position is too short as well.
        unmoved = ~xp.any(moves) & xp.isinf(state.long.length)
        short = ((enough & short) | (unmoved & (slope > 0))) & (state.tries < _PATIENCE)
        end = end._replace(length=xp.where(cut & ~short, made, state.length))
        lo, hi = select(short, (end, state.long), (state.short, end))
        # Out of patience, the search falls back on a step that is known to gain.
        late = (state.tries + 1 >= _PATIENCE) & (lo.length > 0) & (lo.length < state.length)
        length = xp.where(late, lo.length, self._next(lo, hi))
        fresh = _open_bracket(slope.dtype)
        lo = select(late | (lo.length >= hi.length), fresh.short, lo)
        bracket = _Bracket(length, lo, hi, state.tries + 1)
        return accepted, select(accepted, fresh, bracket)

    @abc.abstractmethod
    def _assess(self, end: _End) -> tuple[Array, Array, Array]:
        """Whether a trial gains enough; and, if so, whether it is too short, or too long."""

    @abc.abstractmethod
    def _next(self, short: _End, long: _End) -> Array:
        """The length to try between two ends; the second may be at infinity."""


@dataclasses.dataclass(frozen=True)
class Goldstein(_Bracketing):
    """Accept λ when c ≤ gain / (λ g·h) ≤ 1 − c.

    From λ = 1, a step that is too short is doubled (beyond 32 it grows faster), and then the
    bracket is bisected. Source: Goldstein (1965); Osborne, *Least squares methods in maximum
    likelihood problems*.

    >>> Goldstein()
    Goldstein(c=0.25)
    """

    c: float = 0.25

    def __post_init__(self) -> None:
        check_between(self, "c", 0, 0.5)

    def _assess(self, end: _End) -> tuple[Array, Array, Array]:
        ratio = end.gain / end.length
        return ratio >= self.c, ratio > 1 - self.c, xp.asarray(False)

    def _next(self, short: _End, long: _End) -> Array:
        lo, hi = short.length, long.length
        middle = xp.where((lo > 0) & (hi > 4 * lo), xp.sqrt(lo) * xp.sqrt(hi), (lo + hi) / 2)
        return xp.where(xp.isinf(hi), lo * xp.maximum(xp.sqrt(lo) / 2, 2), middle)


@dataclasses.dataclass(frozen=True)
class Wolfe(_Bracketing):
    """Accept λ when gain ≥ c₁ λ g·h and |g(θ + λh)·h| ≤ c₂ g·h: the strong Wolfe conditions.

    From λ = 1 it extrapolates, then interpolates a cubic. The second condition keeps BFGS and DFP
    positive definite and, with c₂ < ½, Fletcher-Reeves uphill. Source: Wolfe (1969).

    >>> Wolfe()
    Wolfe(c1=0.0001, c2=0.4)
    """

    c1: float = 1e-4
    c2: float = 0.4

    def __post_init__(self) -> None:
        check_between(self, "c1", 0, 1)
        check_between(self, "c2", self.c1, 1)

    def _assess(self, end: _End) -> tuple[Array, Array, Array]:
        return end.gain >= self.c1 * end.length, end.slope > self.c2, end.slope < -self.c2

    def _next(self, short: _End, long: _End) -> Array:
        # Where the slope would reach 0 if it went on falling as it has so far.
        stretch = xp.where(short.slope < 1, 1 / (1 - short.slope), 4)
        beyond = short.length * xp.clip(stretch, 1.1, 10)
        width = long.length - short.length
        bend = 3 * (long.gain - short.gain) / width - short.slope - long.slope
        root = xp.sqrt(bend**2 - short.slope * long.slope)
        share = (short.slope + root + bend) / (short.slope - long.slope + 2 * root)
        blind = xp.where(short.length > 0, 0.5, 0.1)
        share = xp.where(xp.isfinite(share), xp.clip(share, 0.05, 0.9), blind)
        return xp.where(xp.isinf(long.length), beyond, short.length + share * width)


@dataclasses.dataclass(frozen=True)
class GuardedWolfe(Wolfe):
    """A constrained coordinate moves only so far at once."""

    def propose(self, state: _Bracket, point: Point, heading: Array) -> tuple[Array, _Bracket]:
        bounded = xp.asarray(self.terrain.ends.any(axis=1))
        return within_reach(state.length * heading, bounded), state


@dataclasses.dataclass(frozen=True)
class ImpatientWolfe(GuardedWolfe):
    """Ends the search after many steps in a row that gain next to nothing of what h promised.

    BHHH creeps so, and for ever, where a few rows hold all the score, as near separation.
    """

    def init(self, terrain: Terrain) -> Any:
        return super().init(terrain), xp.zeros((), xp.int32)

    def propose(self, state: Any, point: Point, heading: Array) -> tuple[Array, Any]:
        step, _ = super().propose(state[0], point, heading)
        return xp.where(state[1] < _CREEPING, step, xp.nan), state

    def judge(self, state: Any, point: Point, heading: Array, trial: Point) -> tuple[Array, Any]:
        accepted, bracket = super().judge(state[0], point, heading, trial)
        poor = point.rise_to(trial) < xp.sum(point.gradient * heading) / 100
        return accepted, (bracket, xp.where(accepted, poor * (state[1] + 1), state[1]))
