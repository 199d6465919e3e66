"""Quick rules for a smooth density with one mode. They prove nothing, so check what they give.

On a line the trapezoid rule converges geometrically (Trefethen and Weideman, SIAM Review 56, 2014).
It is taken in v, the logarithm of the distance from a bound or the logit between two, around the
mode and in units of the spread. At each level the nodes lie closer and reach further.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.control import any_lane, barrier, in_lanes_of, select
from mlejax._core.linalg import take
from mlejax._model.quadrature.ends import power_of_two
from mlejax._model.quadrature.locate import Domain, Peak
from mlejax._model.quadrature.tables import NODES
from mlejax._model.support import Range

_LEVELS, _MOST_CHUNKS, _MOST_MOVES = 6, 48, 40
# Counts have at least this many nodes at each stride.
_SHORTEST_RUN, _COMMON_RUNS = 12, (32, 48, 64)


class Chunk(NamedTuple):
    """Some nodes of a level. It ends with the `last`, or with empty ones `past` the mode."""

    y: Array
    weights: Array
    last: Array
    past: Array


class Grid(Protocol):
    def coordinate(self, y: Array) -> Array:
        """v."""

    def point(self, v: Array) -> tuple[Array, Array | float]:
        """y, and log dy/dv."""

    def chunk(self, peak: Peak, level: Array, number: Array) -> Chunk: ...


def has_grid(support: Any) -> bool:
    return isinstance(support, Range) and not (support.discrete and support.lo == -math.inf)


def grid_for(support: Any, domain: Domain) -> Grid:
    """A bound that is a function is taken to be finite."""
    if support.discrete:
        return _Counts(domain.lo, domain.hi)
    lo, hi = support.lo != -math.inf, support.hi != math.inf
    return _Line(domain.lo if lo else None, domain.hi if hi else None)


@dataclasses.dataclass(frozen=True)
class _Line:
    lo: Any
    hi: Any

    def coordinate(self, y: Array) -> Array:
        if self.lo is None:
            return y if self.hi is None else jnp.log(self.hi - y)
        return jnp.log(y - self.lo if self.hi is None else (y - self.lo) / (self.hi - y))

    def _at(self, v: Array) -> tuple[Array, Array]:
        """y, and dy/dv."""
        if self.lo is None and self.hi is None:
            return v, jnp.ones_like(v)
        r = barrier(jnp.exp(v))
        if self.lo is None or self.hi is None:
            return self.lo + r if self.hi is None else self.hi - r, r
        left = (self.hi - self.lo) / (1 + r)
        return jnp.where(v > 0, self.hi - left, self.lo + left * r), left * r / (1 + r)

    def point(self, v: Array) -> tuple[Array, Array | float]:
        y, stretch = self._at(v)
        bounds = (self.lo is not None) + (self.hi is not None)
        return y, jnp.log(stretch) if bounds == 2 else v if bounds else 0.0

    def chunk(self, peak: Peak, level: Array, number: Array) -> Chunk:
        chunks = take(jnp.asarray(2 ** np.arange(_LEVELS, dtype=np.int32)), level)
        offsets, weights = _row(_line_tables(), chunks - 1 + number, peak.scale)
        y, stretch = self._at(peak.centre + peak.scale * offsets)
        return Chunk(y, peak.scale * weights * stretch, number + 1 == chunks, jnp.asarray(False))


def at_once(grid: Grid, peak: Peak) -> tuple[Array, Array]:
    """The nodes of a line's level 1, out to 27 spreads from the mode, and their weights."""
    assert isinstance(grid, _Line)
    tables = _line_tables()[:, 1:3].reshape(2, -1)[:, NODES // 4 : -NODES // 4]
    offsets, weights = tables.astype(peak.scale.dtype)
    y, stretch = grid._at(peak.centre + peak.scale * offsets)
    return y, peak.scale * weights * stretch


@functools.cache
def _line_tables() -> np.ndarray:
    """Offsets t·exp(t²/49) for equally spaced t, and their weights. A row is a chunk."""
    levels = []
    for level in range(_LEVELS):
        count, step = NODES << level, 0.5 / 1.5**level
        t = step * (np.arange(count) - (count - 1) / 2)
        growth = np.exp(t**2 / 49)
        levels.append([t * growth, step * growth * (1 + 2 * t**2 / 49)])
    return np.concatenate(levels, axis=1).reshape(2, -1, NODES)


@dataclasses.dataclass(frozen=True)
class _Counts:
    """Whole numbers from `lo`: 2n in a row, then n at a stride of 2, n at a stride of 4, and so on.

    A sum over every mth integer is a trapezoid rule too. Along each run of n the weights shift
    smoothly from all its nodes to every other one, so that no change of stride spoils it.
    """

    lo: Array
    hi: Array

    def coordinate(self, y: Array) -> Array:
        return jnp.log(y - self.lo + 0.5)

    def point(self, v: Array) -> tuple[Array, Array | float]:
        y = self.lo + jnp.floor(barrier(jnp.exp(v)))
        return jnp.minimum(y, self.hi), jnp.where(y <= self.hi, v, -jnp.inf)

    def common_chunk(self, level: Array, number: Array) -> Chunk:
        """From `lo` on. The first level serves a Poisson up to a mean of about 500."""
        y, weights = self._within(*_row(_count_tables(), _MOST_CHUNKS * level + number, self.lo))
        return Chunk(y, weights, number + 1 == _MOST_CHUNKS, y[-1] >= self.hi)

    def chunk(self, peak: Peak, level: Array, number: Array) -> Chunk:
        length, mode = self.hi - self.lo, jnp.exp(peak.centre)
        fineness = jnp.exp(0.47 * level.astype(mode.dtype))
        n = jnp.ceil(fineness * jnp.maximum(1.6 / peak.scale, _SHORTEST_RUN))
        reach = (4.5 + fineness) * peak.scale
        # Mass that `hi` cuts off needs a stride of 1. And the last levels look for a spike at `lo`.
        n = jnp.where(mode * (1 + reach) > length, jnp.maximum(n, length), n)
        first = jnp.where(level < _LEVELS // 2, mode * jnp.maximum(1 - reach, 0), 0)

        stride = power_of_two(jnp.maximum(first / n, 1))
        place = jnp.floor(first / stride) + (NODES * number).astype(n.dtype)
        runs = jnp.maximum(jnp.floor(place / n) - 1, 0)
        stride, place = stride * power_of_two(jnp.exp2(runs + 0.5)), place - runs * n
        stride, place, n, inverse = barrier((stride, place, n, 1 / n))
        place = place + np.arange(NODES, dtype=n.dtype)
        for _ in range(-(-NODES // _SHORTEST_RUN)):
            onward = place >= 2 * n
            stride, place = jnp.where(onward, 2 * stride, stride), place - jnp.where(onward, n, 0)
        y, weights = self._within(place * stride, stride * _shifted(jnp, place, inverse))
        return Chunk(y, weights, number + 1 == _MOST_CHUNKS, y[0] - self.lo > mode)

    def _within(self, counts: Array, weights: Array) -> tuple[Array, Array]:
        y = self.lo + counts
        return barrier((jnp.minimum(y, self.hi), jnp.where(y <= self.hi, weights, 0)))


def _shifted(xp: Any, place: Any, inverse: Any) -> Any:
    """1 ± the distribution function of a beta(7, 7), as the `place` runs from n to 2n."""
    z = 2 * xp.maximum(place * inverse, 1) - 3
    terms = [(-1) ** k * math.comb(6, k) / (2 * k + 1) for k in reversed(range(7))]
    step = 0.5 + z * functools.reduce(lambda a, b: a * (z * z) + b, terms) * (0.5 / sum(terms))
    return 1 + step * (1 - 2 * (place - 2 * xp.floor(place * 0.5)))


@functools.cache
def _count_tables() -> np.ndarray:
    """The counts and weights of the common levels. A row is a chunk."""
    levels, index = [], np.arange(_MOST_CHUNKS * NODES)
    for n in _COMMON_RUNS:
        runs = np.maximum(index // n - 1, 0)
        place, stride = index - runs * n, 2.0**runs
        levels.append([place * stride, stride * _shifted(np, place, 1 / n)])
    return np.concatenate(levels, axis=1).reshape(2, -1, NODES)


def _row(tables: np.ndarray, index: Array, like: Array) -> list[Array]:
    return [take(jnp.asarray(table, like.dtype), index) for table in tables]


class _Search(NamedTuple):
    peak: Peak
    heading: Array
    moves: Array
    going: Array


def place(grid: Grid, log_density: Callable[[Array], Array], guess: Peak, wanted: Array) -> Peak:
    """The mode of the density of v, and the distance over which its logarithm falls by a half.

    A parabola through three points moves them, until they span the mode at about that distance.
    """

    def height(v: Array) -> Array:
        y, log_stretch = grid.point(v)
        return log_density(y) + log_stretch

    def move(state: _Search) -> _Search:
        centre, scale = state.peak
        seen = jax.vmap(height)(centre + scale * np.array([-1, 0, 1], scale.dtype))
        seen = barrier(jnp.where(jnp.isfinite(seen), seen, -jnp.inf))
        left, middle, right = seen
        drop, lost = 2 * middle - left - right, jnp.max(seen) == -jnp.inf
        vertex = jnp.where((drop > 0) & (drop < jnp.inf), (right - left) / 2 / drop, jnp.inf)
        near = ((middle >= left) & (middle >= right)) | (jnp.abs(vertex) <= 1)
        heading = jnp.where(near, 0, jnp.where(right > left, 1, -1)).astype(scale.dtype)
        far, turn = jnp.minimum(jnp.abs(vertex), 2), heading * state.heading
        shift = jnp.where(near & jnp.isfinite(vertex), vertex, heading * far)
        ratio = jnp.where(turn < 0, 0.5, jnp.where((turn > 0) & (far == 2), 2, 1))
        ratio = jnp.where(near, jnp.clip(1 / jnp.sqrt(drop), 1 / 8, 8), ratio)
        peak = Peak(centre + shift * scale, scale * jnp.where(lost, 4, ratio))
        settled = near & (drop > 0.25) & (drop < 4)
        going = state.going & ~settled & (state.moves < _MOST_MOVES)
        return _Search(select(state.going, peak, state.peak), heading, state.moves + 1, going)

    first = in_lanes_of(guess.centre, _Search(guess, 0 * guess.scale, jnp.int32(0), wanted))
    return lax.while_loop(lambda state: any_lane(state.going), move, first).peak


class Task(NamedTuple):
    """What to sum, and when to believe it.

    Attributes:
        summed: From nodes and their weights to their parts in `size` sums, the mass first.
        is_whole: Whether a level's sums so far will do.
        agree: Whether they are close to those of the level before; None if that is not asked.
        first: The level to begin with.
    """

    summed: Callable[[Array, Array], Array]
    size: int
    is_whole: Callable[[Array], Array]
    agree: Callable[[Array, Array], Array] | None
    first: int


def integrate(
    task: Task,
    grid: Grid,
    log_density: Callable[[Array], Array],
    guess: Peak | None,
    like: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """The sums at the first level that passes, and whether one did.

    Only counts can do without a `guess`. `like` is a scalar that is mapped wherever the density is.
    """

    def placed(wanted: Array) -> tuple[Array, Array]:
        assert guess is not None
        peak = place(grid, log_density, in_lanes_of(like, guess), wanted)
        return _refine(task, functools.partial(grid.chunk, peak), _LEVELS, like, wanted)

    if not isinstance(grid, _Counts):
        return placed(wanted)
    # Nodes that all densities share come first: their terms in y alone are computed once.
    levels = 1 if task.agree is None else len(_COMMON_RUNS)
    found = _refine(task, grid.common_chunk, levels, like, wanted)
    return found if guess is None else select(found[1], found, placed(wanted & ~found[1]))


class _Progress(NamedTuple):
    sums: Array
    stage: Array


# A lane is adding to a level, waits for the next, has passed, or is not wanted.
_ADDING, _WAITING, _PASSED, _IDLE = map(np.int32, range(4))


def _refine(
    task: Task, nodes: Callable[[Array, Array], Chunk], levels: int, like: Array, wanted: Array
) -> tuple[Array, Array]:
    """All lanes are at the same chunk, and each takes as many as it needs."""
    zeros, slight = jnp.zeros(task.size, like.dtype), jnp.finfo(like.dtype).eps ** 0.8

    def level_up(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
        level, last = carry

        def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, old, stage = carry
            chunk, adding = nodes(level, number), stage == _ADDING
            parts = task.summed(chunk.y, chunk.weights)
            sums = barrier(jnp.where(adding, old + parts, old))
            faded = (chunk.past | (sums[0] > 0.5)) & ~(parts[0] > slight)
            passed, over = task.is_whole(sums), chunk.last | faded
            if task.agree is None:
                over |= passed
            else:  # Such sums go on to the end, so that they are smooth in the parameters.
                passed &= task.agree(sums, last.sums)
            ends = jnp.where(passed, _PASSED, _WAITING)
            return number + 1, sums, jnp.where(adding & over, ends, stage)

        waits = last.stage == _WAITING
        first = jnp.int32(0), jnp.where(waits, 0, last.sums), jnp.where(waits, _ADDING, last.stage)
        _, sums, stage = lax.while_loop(lambda carry: any_lane(carry[2] == _ADDING), add, first)
        return level + 1, _Progress(sums, stage)

    first = in_lanes_of(like, _Progress(zeros, jnp.where(wanted, _WAITING, _IDLE)))
    end = lax.while_loop(
        lambda carry: any_lane(carry[1].stage == _WAITING) & (carry[0] < levels),
        level_up,
        (jnp.int32(task.first), first),
    )[1]
    return end.sums, end.stage == _PASSED
