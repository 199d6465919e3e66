"""Smooth functions of one variable at many points, from their values at few.

The points' range is covered by panels. In each, the functions are interpolated at Chebyshev's
points, and the last two coefficients estimate the error (Trefethen, *Approximation theory and
approximation practice*, 2013).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.control import any_lane, in_lanes_of

_MOST_PANELS = 48


class _Progress(NamedTuple):
    start: Array
    width: Array
    tries: Array
    going: Array
    failed: Array
    values: list[Array]


def tabulate(
    fn: Callable[[Array, Array], Sequence[Array]],
    count: int,
    points: Array,
    knots: int,
    tolerance: float,
    wanted: Array,
) -> list[Array]:
    """`count` functions at `points`, to an absolute `tolerance`; NaN if that is not reached.

    ``fn(knot, wanted)`` gives their values. It may skip its work where it is not `wanted`, and so
    may this.
    """
    dtype = points.dtype
    nodes, transform = (a.astype(dtype) for a in _chebyshev(knots))
    lowest, highest = _extremes(points)

    def panel(state: _Progress) -> _Progress:
        last = state.start + 1.1 * state.width >= highest
        start, end = state.start, jnp.where(last, highest, state.start + state.width)
        middle, half = (start + end) / 2, (end - start) / 2
        at = jnp.clip(middle + half * nodes, start, end)
        series = jnp.stack(jax.vmap(fn, (0, None))(at, state.going)) @ transform
        error = jnp.max(jnp.abs(series[:, -1]) + jnp.abs(series[:, -2]))
        error = jnp.where(jnp.all(jnp.isfinite(series)), error, jnp.inf)
        taken = state.going & (error <= tolerance)
        place = (points - middle) * jnp.where(half > 0, 1 / half, 0)
        inside = taken & (points >= start)  # Later panels overwrite those beyond the end.
        values = [
            jnp.where(inside, _clenshaw(own, place), old)
            for own, old in zip(series, state.values, strict=True)
        ]
        # The error falls with a power of the width.
        ratio = jnp.clip(0.8 * (tolerance / error) ** (1 / (knots - 2)), 0.25, 4)
        failed = state.going & (~jnp.isfinite(error) | (state.tries >= _MOST_PANELS))
        return _Progress(
            jnp.where(taken, end, start),
            2 * half * jnp.where(taken, ratio, jnp.minimum(ratio, 0.55)),
            state.tries + 1,
            state.going & ~failed & ~(taken & last),
            state.failed | failed,
            values,
        )

    usable, zeros = jnp.isfinite(highest - lowest), [jnp.zeros_like(points)] * count
    first = _Progress(lowest, highest - lowest, jnp.int32(0), wanted & usable, ~usable, zeros)
    end = lax.while_loop(lambda state: any_lane(state.going), panel, in_lanes_of(lowest, first))
    return [jnp.where(end.failed, jnp.nan, values) for values in end.values]


def _extremes(points: Array) -> tuple[Array, Array]:
    lows = highs = points
    for _ in range(3):  # Unlike a reduction, these vectorise.
        half = -(-len(lows) // 2)
        lows = jnp.minimum(lows[:half], lows[-half:])
        highs = jnp.maximum(highs[:half], highs[-half:])
    lows, highs = lax.optimization_barrier((lows, highs))
    return jnp.min(lows), jnp.max(highs)


def _clenshaw(series: Array, x: Array) -> Array:
    later, latest = series[-1], jnp.zeros((), x.dtype)
    for coefficient in series[-2:0:-1]:
        later, latest = coefficient + 2 * x * later - latest, later
    return series[0] + x * later - latest


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in [−1, 1], and the matrix that takes a row of values to its coefficients."""
    nodes = np.polynomial.chebyshev.chebpts2(count)
    return nodes, np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count - 1)).T
