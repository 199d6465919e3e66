"""Integrals that are differentiable to any order in forward and reverse mode.

A sweep chooses the panels, out of sight of differentiation. A loop then sums them again, so
the derivatives are those of a fixed rule whose nodes stretch with the bounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._jaxpr.closures import frozen
from mlejax._model.quadrature import ends
from mlejax._model.quadrature.locate import Domain, Peak
from mlejax._model.quadrature.rays import Ray, RealRay, make_rays, side
from mlejax._model.quadrature.summation import sum_over_rows
from mlejax._model.quadrature.sweep import Piece, sweep

CAPACITY = 256


class Partition(NamedTuple):
    """The panels that hold a density's mass."""

    rays: Ray
    panels: Array  # (CAPACITY, 4): upward, start, width, log mass
    log_mass: Array
    error: Array  # relative
    value_error: Array  # the worst among the watched functions


def partition(
    log_density: Callable[[Array], Array],
    domain: Domain,
    peak: Peak,
    *,
    normalized: bool = False,
    vector: Callable[[Array], Array] | None = None,
    **watched: Any,
) -> Partition:
    """Sweep ``domain`` and keep the panels that matter. `watched` is for `sweep`, of `vector`."""
    rays = make_rays(domain, peak)
    dtype = rays.stop.dtype

    def integrand(y: Array) -> tuple[Array, Array]:
        return lax.stop_gradient((log_density(y), vector(y) if vector else jnp.zeros(0, dtype)))

    def keep(kept: tuple[Array, Array, Array], piece: Piece) -> tuple[Array, Array, Array]:
        panels, count, top = kept
        mass = jax.nn.logsumexp(piece.log_mass)
        matters = piece.taken & (mass > top + _negligible(dtype))
        entry = jnp.stack([piece.upward.astype(dtype), piece.start, piece.width, mass])
        panels = panels.at[jnp.where(matters, count, CAPACITY)].set(entry, mode="drop")
        return panels, count + matters, jnp.maximum(top, mass)

    unused = jnp.tile(jnp.array([1, 0, 1, -jnp.inf], dtype), (CAPACITY, 1))
    empty = unused, jnp.zeros((), np.int32), jnp.asarray(-jnp.inf, dtype)
    result = sweep(integrand, rays, keep, empty, normalized=normalized, **watched)
    panels, count, _ = result.folded
    error = jnp.where(count <= CAPACITY, result.mass_error, jnp.inf)
    return Partition(rays, panels, result.log_mass, error, result.value_error)


def log_integral(
    log_density: Callable[[Array], Array], domain: Domain, peak: Peak
) -> tuple[Array, Array]:
    """log ∫ exp(log_density(y)) dy over ``domain``, and the integral's estimated relative error.

    It can be differentiated in whatever ``log_density`` closes over, and in the bounds of an
    interval. ``peak`` may lie outside the domain, which is then a tail. Without mass the result
    is -inf, with zero derivatives.
    """
    parts = frozen(lambda: partition(log_density, domain, peak))
    found = jnp.isfinite(parts.log_mass)
    shift = jnp.where(found, parts.log_mass, 0)
    move, log_growth = _stretch(domain)

    def panel_mass(entry: Array) -> Array:
        panel = _revisit(log_density, move, parts.rays, peak, shift, entry)
        mass = jnp.sum(jnp.exp(panel.log_masses))
        return (
            mass
            if panel.law is None
            else jnp.where(panel.at_end, jnp.exp(panel.law.log_mass), mass)
        )

    total = sum_over_rows(panel_mass, parts.panels, parts.panels[:, 3] > -jnp.inf)
    found &= total > 0
    value = jnp.log(jnp.where(found, total, 1))
    # The sweep's own total also holds the last rounding units before an end.
    value = value - lax.stop_gradient(value) + shift + log_growth
    return jnp.where(found, value, parts.log_mass), parts.error


def revisited(
    log_density: Callable[[Array], Array],
    vector: Callable[[Array], Array],
    reduce: Callable[[Array, Array], Array],
    domain: Domain,
    peak: Peak,
    parts: Partition,
) -> Array:
    """The sum over the panels of ``reduce(masses, values)``, which has the nodes last.

    It can be differentiated like `log_integral`. The masses sum to 1 but for a factor that bounds
    which move would change, so divide by their sum.
    """
    move = _stretch(domain)[0]

    def panel_sums(entry: Array) -> Array:
        panel = _revisit(log_density, move, parts.rays, peak, parts.log_mass, entry)
        log_masses, values = panel.log_masses, jax.vmap(vector, out_axes=1)(panel.y)
        if panel.law is not None:
            log_masses = jnp.where(panel.at_end, ends.log_weights(panel.law), log_masses)
            beyond = ends.extrapolate(jnp.where(panel.at_end, values, 0), panel.law, 3)
            values = jnp.where(panel.at_end, beyond, values)
        return reduce(jnp.exp(log_masses), values)

    return sum_over_rows(panel_sums, parts.panels, parts.panels[:, 3] > -jnp.inf)


class _Revisit(NamedTuple):
    """A panel's nodes and their masses. If it is `at_end`, the `law` stands for those."""

    y: Array
    log_masses: Array
    at_end: Array
    law: ends.PowerLaw | None


def _revisit(
    log_density: Callable[[Array], Array],
    move: Callable[[Array], Array],
    rays: Ray,
    peak: Peak,
    shift: Array,
    entry: Array,
) -> _Revisit:
    """Masses are in units of exp(`shift`)."""
    upward, start, width, recorded = entry
    evaluate = jax.vmap(lambda y: log_density(y).astype(shift.dtype))
    ray, at_end, law = side(rays, upward > 0), width == 0, None
    y, log_weight = ray.panel(start, jnp.where(at_end, 1, width))[:2]
    if isinstance(ray, RealRay):
        y = jnp.where(at_end, ray.end - ray.sign * ends.distances(ray.grain), y)
    # A node without mass may have NaN derivatives, which masking afterwards would let through.
    seen = lax.stop_gradient(evaluate(y))
    live = jnp.isfinite(seen) & (seen + log_weight > shift + _negligible(shift.dtype))
    live = (live | at_end) & (recorded > -jnp.inf)
    y = move(jnp.where(live, y, peak.centre))
    height = evaluate(y) - shift
    if isinstance(ray, RealRay):
        law = ends.fit_power_law(jnp.where(at_end, height, 0), jnp.where(at_end, ray.grain, 1))
    return _Revisit(y, jnp.where(live & ~at_end, height + log_weight, -jnp.inf), at_end, law)


def _stretch(domain: Domain) -> tuple[Callable[[Array], Array], Array | float]:
    """The identity, written as the affine map that follows the bounds, and its log-Jacobian."""
    if domain.discrete:
        return lambda y: y, 0.0
    bounds = jnp.stack([domain.lo, domain.hi])
    finite = jnp.isfinite(bounds)
    bounds = jnp.where(finite, bounds, 0)
    lo, hi = lax.stop_gradient(bounds)
    low, high = bounds - lax.stop_gradient(bounds)
    boxed = finite.all() & (lo < hi)
    length = jnp.where(boxed, hi - lo, 1)

    def move(y: Array) -> Array:
        down, up = jnp.where(boxed, (hi - y) / length, 1), jnp.where(boxed, (y - lo) / length, 1)
        return y + low * down + high * up

    return move, jnp.log1p(jnp.where(boxed, (high - low) / length, 0))


def _negligible(dtype: np.dtype) -> float:
    """The log of a share of the mass that no derivative can make matter."""
    return 2 * float(np.log(jnp.finfo(dtype).eps))
