"""Quantiles from a partition: find the panel, then the point within it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._model.quadrature import ends
from mlejax._model.quadrature.integral import CAPACITY, Partition
from mlejax._model.quadrature.rays import IntegerRay, Ray, RealRay, side
from mlejax._model.quadrature.tables import NODES, antiderivative
from mlejax._numerics.blocks import map_in_blocks

_BLOCK = 1024


def quantiles(log_density: Callable[[Array], Array], parts: Partition, levels: Array) -> Array:
    """The least points whose cumulative shares of the mass reach ``levels``, a vector in (0, 1).

    The result has no derivatives.
    """
    dtype = parts.log_mass.dtype
    upward, start, _, log_mass = parts.panels.T
    panels = parts.panels[jnp.lexsort((jnp.where(upward > 0, start, -start), upward))]
    shares = jnp.exp(panels[:, 3] - jnp.max(log_mass))
    cumulative = jnp.cumsum(shares)
    final = jnp.max(jnp.where(shares > 0, np.arange(CAPACITY), 0))

    def heights(y: Array) -> Array:
        height = lax.stop_gradient(jax.vmap(log_density)(y)).astype(dtype)
        return jnp.where(jnp.isfinite(height), height, -jnp.inf)

    def describe(entry: Array) -> Array:
        return _running_integral(heights, side(parts.rays, entry[0] > 0), entry)

    # With more draws than panels, each panel's polynomial is worked out once.
    shared = isinstance(parts.rays, RealRay) and levels.size > CAPACITY
    table = jax.vmap(describe)(panels) if shared else None

    def invert(level: Array) -> Array:
        target = level * cumulative[-1]
        index = jnp.minimum(jnp.searchsorted(cumulative, target), final)
        entry = panels[index]
        above = jnp.clip((cumulative[index] - target) / shares[index], 0, 1)
        outer = jnp.where(entry[0] > 0, above, 1 - above)  # the share further from the peak
        ray: Ray = side(parts.rays, entry[0] > 0)
        if isinstance(ray, IntegerRay):
            return _descend(heights, ray, entry, 1 - outer)
        return _solve(ray, entry, describe(entry) if table is None else table[index], outer)

    return lax.stop_gradient(map_in_blocks(invert, levels.astype(dtype), _BLOCK))


def _running_integral(heights: Callable[[Array], Array], ray: RealRay, entry: Array) -> Array:
    """The Chebyshev series of a panel's running share; at an end, the power in every place."""
    _, start, width, log_mass = entry
    panel = ray.panel(start, width)
    height = heights(jnp.where(width == 0, ray.end - ray.sign * ends.distances(ray.grain), panel.y))
    mass = jnp.exp(height + panel.log_weight - log_mass)
    series = jnp.matmul(jnp.asarray(antiderivative(), mass.dtype), mass, precision="highest")
    return jnp.where(width == 0, ends.fit_power_law(height, ray.grain).rate, series)


def _solve(ray: RealRay, entry: Array, series: Array, outer: Array) -> Array:
    """The point of a panel that leaves the share ``outer`` beyond it, by bisection."""
    _, start, width, _ = entry
    info = jnp.finfo(series.dtype)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        z, step = bracket
        later, latest = jnp.zeros_like(z), jnp.zeros_like(z)
        for k in range(NODES, 0, -1):  # Clenshaw's recurrence
            later, latest = series[k] + 2 * z * later - latest, later
        inner = series[0] + z * later - latest
        return z + jnp.where(inner < 1 - outer, step, -step), step / 2

    first = jnp.zeros_like(outer), jnp.asarray(0.5, outer.dtype)
    z, _ = lax.fori_loop(0, min(info.nmant, 44), halve, first)
    left = ray.grain * ends.span(series.dtype) * outer ** (1 / series[0])
    # A draw never rounds on to the end, where the density may be infinite.
    left = jnp.maximum(left, jnp.where(ray.end == 0, info.tiny / info.eps, ray.grain / 2))
    return jnp.where(width == 0, ray.end - ray.sign * left, ray.at(start + width * (z + 1) / 2)[0])


def _descend(
    heights: Callable[[Array], Array], ray: IntegerRay, entry: Array, inner: Array
) -> Array:
    """The integer of a panel at the share ``inner``: halve the panel down to a plain sum."""

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, width, wanted, _ = state
        panel = ray.panel(start, jnp.maximum(width / 2, NODES))
        mass = jnp.exp(heights(panel.y) + panel.log_weight - entry[3])
        running = jnp.cumsum(mass)
        passed = wanted > running[-1]
        reach = (running >= jnp.minimum(wanted, running[-1])) & (mass > 0)
        return (
            jnp.where(passed, start + width / 2, start),
            width / 2,
            jnp.where(passed, wanted - running[-1], wanted),
            panel.y[jnp.argmax(reach)],
        )

    first: tuple[Array, ...] = entry[1], entry[2], inner, ray.centre
    return lax.while_loop(lambda state: state[1] >= NODES, halve, first)[3]
