"""Find where a density's mass is, from the density alone.

The search runs on u = log(distance from a bound, or from 0), or on the logit between two bounds,
and maximises the density of u. That is finite where the density of y is infinite at an end, and
it treats all units alike. A log-density slopes towards its mode from far away, so a coarse grid
over all magnitudes brackets the mode, and each further pass narrows the bracket 16 times.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.control import in_lanes_of
from mlejax._model.quadrature.tables import NODES

# Shifted grids tried while the density is zero or NaN at every point, and passes after that.
_SCANS, _ZOOMS = 256, 14


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval, or the integers in it with both ends. The bounds are floating scalars."""

    lo: Array
    hi: Array
    discrete: bool = dataclasses.field(default=False, metadata={"static": True})


class Peak(NamedTuple):
    """A point amid the mass, and the distance over which the density changes there."""

    centre: Array
    scale: Array


class _Search(NamedTuple):
    u: Array
    sign: Array
    scans: Array
    zooms: Array
    peak: Peak
    done: Array


def locate(
    log_density: Callable[[Array], Array], domain: Domain, hint: Array | None = None
) -> Peak:
    """The density's peak. ``hint`` is used only if the search finds no mass at all."""
    domain = lax.stop_gradient(domain)
    dtype = domain.lo.dtype
    double = dtype == np.float64
    pad = 0.5 if domain.discrete else 0.0
    lo, hi = domain.lo - pad, domain.hi + pad
    free, boxed = jnp.isinf(lo) & jnp.isinf(hi), jnp.isfinite(lo) & jnp.isfinite(hi)
    anchor = jnp.where(free, 0, jnp.where(jnp.isfinite(lo), lo, hi))
    index = np.arange(NODES, dtype=dtype)
    half = NODES // 2

    def coarse(scans: Array) -> Array:
        shift = (0.5 + 0.618034 * scans.astype(dtype)) % 1  # golden-ratio shifts fill the gaps
        spot = jnp.where(free, (index % half + shift) / half, (index + shift) / NODES)
        return 4 * jnp.sinh((3.5 if double else 2.9) * (2 * spot - 1))

    def place(u: Array, sign: Array) -> tuple[Array, Array]:
        """The points y, and dy/du."""
        r = jnp.exp(u)
        if domain.discrete:  # beyond this, differences of gammaln are rounding noise
            r = jnp.minimum(r, 2.0 ** (42 if double else 20))
        within = jnp.where(u > 0, hi - (hi - lo) / (1 + r), lo + (hi - lo) * (r / (1 + r)))
        y = jnp.where(boxed, within, anchor + sign * r)
        if domain.discrete:
            y = jnp.clip(jnp.round(y), domain.lo, domain.hi)
        return y, jnp.where(free, jnp.abs(y) + pad, 1 / (1 / (y - lo) + 1 / (hi - y)))

    def narrow(state: _Search) -> _Search:
        y, stretch = place(state.u, state.sign)
        height = lax.stop_gradient(jax.vmap(log_density)(y)).astype(dtype) + jnp.log(stretch)
        height = jnp.where(jnp.isfinite(height), height, -jnp.inf)
        best = jnp.argmax(height)
        near = jnp.clip(best + np.array([-1, 0, 1]), 0, NODES - 1)
        near = jnp.where(state.sign[near] == state.sign[best], near, best)
        u, y, stretch, height = jnp.stack([state.u, y, stretch, height])[:, near]
        found = jnp.isfinite(height[1])
        drop = 2 * height[1] - height[0] - height[2]
        # The standard deviation of a Gaussian through the three points.
        spread = jnp.minimum((u[2] - u[0]) / 2 / jnp.sqrt(jnp.clip(drop, 1e-6, 100)), 1)
        resolved = (drop < 4) | (state.zooms >= _ZOOMS)
        if domain.discrete:
            resolved |= jnp.abs(y[2] - y[0]) < half
        offset = (index - half) / np.where(index < half, half, half - 1).astype(dtype)
        finer = u[1] + offset * jnp.where(index < half, u[1] - u[0], u[2] - u[1])
        return _Search(
            u=jnp.where(found, finer, coarse(state.scans + 1)),
            sign=jnp.where(found, state.sign[best], state.sign),
            scans=state.scans + 1,
            zooms=state.zooms + found,
            peak=Peak(y[1], spread * stretch[1]),
            done=jnp.where(found, resolved, state.scans >= _SCANS),
        )

    zero, count = jnp.zeros((), dtype), jnp.zeros((), np.int32)
    upward = jnp.where(free, index < half, jnp.isfinite(lo))
    sign = jnp.where(upward, 1, -1).astype(dtype)
    start = _Search(coarse(count), sign, count, count, Peak(zero, zero), ~(lo < hi))
    start = start if hint is None else in_lanes_of(hint, start)
    end = lax.while_loop(lambda state: ~state.done, narrow, start)

    guess, width = place(zero, sign[0])
    if hint is not None:
        hint = lax.stop_gradient(jnp.asarray(hint, dtype))
        usable = (lo < hint) & (hint < hi)
        guess = jnp.where(usable, jnp.round(hint) if domain.discrete else hint, guess)
        width = jnp.where(usable, 1e-6 * jnp.abs(hint), width)
    found = end.zooms > 0
    return Peak(jnp.where(found, end.peak.centre, guess), jnp.where(found, end.peak.scale, width))
