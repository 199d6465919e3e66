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
_product = functools.partial(jnp.matmul, precision="highest")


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
    nodes, transform, to_powers = (a.astype(dtype) for a in _chebyshev(knots))
    lowest, highest = _extremes(points)

    def panel(state: _Progress) -> _Progress:
        last = state.start + 1.1 * state.width >= highest
        start, end = state.start, jnp.where(last, highest, state.start + state.width)
        middle, half = (start + end) / 2, (end - start) / 2
        at = jnp.clip(middle + half * nodes, start, end)
        series = _product(jnp.stack(jax.vmap(fn, (0, None))(at, state.going)), transform)
        error = jnp.max(jnp.abs(series[:, -1]) + jnp.abs(series[:, -2]))
        error = jnp.where(jnp.all(jnp.isfinite(series)), error, jnp.inf)
        taken = state.going & (error <= tolerance)
        place = (points - middle) * jnp.where(half > 0, 1 / half, 0)
        inside = taken & (points >= start)  # Later panels overwrite those beyond the end.
        values = [
            jnp.where(inside, _polynomial(own, place), old)
            for own, old in zip(_product(series, to_powers), state.values, strict=True)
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


def _polynomial(powers: Array, x: Array) -> Array:
    """Its even and odd parts apart, which halves the chain of dependent steps."""
    even, odd = (
        functools.reduce(lambda a, b: a * (x * x) + b, list(powers[first::2])[::-1])
        for first in (0, 1)
    )
    return even + x * odd


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points in [−1, 1]; and the matrices from a row of values to its series, and on to powers.

    A series that has passed falls about as fast as the powers' coefficients grow.
    """
    chebyshev = np.polynomial.chebyshev
    nodes, powers = chebyshev.chebpts2(count), np.zeros((count, count))
    for degree, unit in enumerate(np.eye(count)):
        powers[degree, : degree + 1] = chebyshev.cheb2poly(unit)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T, powers
