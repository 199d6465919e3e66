"""March from the peak to both ends, one panel a pass, handing each accepted panel to a fold.

A panel is accepted when the last coefficients of its interpolant are negligible beside the
running total, for the density and for every watched function. Nothing is stored but the two
positions, so the state is small and the density has one call site.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.control import any_lane, in_lanes_of, select
from mlejax._model.quadrature import ends
from mlejax._model.quadrature.rays import Panel, Ray, RealRay, side

_MAX_PANELS = 4000
# After this many rejections the trouble is noise, and the tolerance is relaxed so as to finish.
_PATIENCE = 600
# While mass is missing, the sweep is repeated with panels this much narrower.
_REFINE, _ROUNDS = 6.0, 3


class Piece(NamedTuple):
    """One panel as a fold sees it. Unless it is ``taken``, the fold must change nothing."""

    taken: Array
    log_mass: Array  # (nodes,): log of weight × density, all -inf unless taken
    values: Array  # (functions, nodes): finite, and zero where there is no mass
    upward: Array
    start: Array
    width: Array  # 0 for the power law at an end


class Sweep(NamedTuple):
    """The result. Errors are estimates, relative to the integral of the absolute value."""

    folded: Any
    log_mass: Array
    mass_error: Array
    value_error: Array  # the worst among the watched functions; NaN if one is not finite


class _Front(NamedTuple):
    """Progress along one ray."""

    t: Array
    h: Array
    barrier: Array  # the far edge of the last rejected panel; the width grows only beyond it
    rising: Array
    quiet: Array  # what lies ahead seems negligible
    tried: Array  # the power law has had its chance
    slowest: Array  # the least rate of decay that it saw next to the end
    closed: Array


class _March(NamedTuple):
    fronts: _Front
    shift: Array  # sizes and errors are in units of exp(shift)
    size: Array
    error: Array
    passes: Array
    rejections: Array
    done: Array


def accuracy(dtype: Any) -> float:
    """The relative error above which a result is refused."""
    return 1e-6 if dtype == np.float64 else 1e-2


def sweep(
    integrand: Callable[[Array], tuple[Array, Array]],
    rays: Ray,
    fold: Callable[[Any, Piece], Any],
    empty: Any,
    *,
    normalized: bool,
    watch: Callable[[Array], Array] = lambda values: values,
    floor: Array | None = None,
) -> Sweep:
    """Fold the panels of ``integrand(y) -> (log density, vector of values)``, from ``empty``.

    A log-density that is not finite counts as no mass. ``watch`` turns a panel's values into the
    functions whose integrals must be accurate, and ``floor`` gives the size below which each is
    as good as zero. A ``normalized`` density is left as soon as a mass of 1 is found, and is
    searched more finely while some is missing.
    """
    dtype = rays.stop.dtype
    integrand = jax.jit(integrand)  # traced once, for its shapes and for the loop
    count = jax.eval_shape(lambda y: watch(integrand(y)[1][:, None]), rays.stop[0]).shape[0]
    floor = jnp.zeros(count, dtype) if floor is None else lax.stop_gradient(floor).astype(dtype)
    floor = jnp.concatenate([jnp.zeros(1, dtype), floor]) + jnp.finfo(dtype).tiny ** 0.8
    zero, no, zeros = jnp.zeros((), np.int32), jnp.zeros(2, bool), jnp.zeros_like(floor)
    closed = ~(rays.stop > 0)
    origin = jnp.zeros(2, dtype)
    fronts = _Front(origin, rays.first_width(), origin, no, closed, no, origin + 1, closed)
    shift = jnp.asarray(0 if normalized else jnp.finfo(dtype).min, dtype)

    def run(fineness: Array, skip: Array) -> Sweep:
        def advance(carry: tuple[_March, Any]) -> tuple[_March, Any]:
            state, piece = _step(integrand, watch, floor, rays, fineness, normalized, carry[0])
            return state, fold(carry[1], piece)

        march = _March(fronts, shift, zeros, zeros, zero, zero, closed.all() | skip)
        start = in_lanes_of(rays.centre, (march, empty))
        end, folded = lax.while_loop(lambda c: any_lane(~c[0].done), advance, start)
        error = jnp.where(end.passes < _MAX_PANELS, end.error / (end.size + floor), jnp.inf)
        worst = jnp.max(error[1:], initial=0)
        return Sweep(folded, end.shift + jnp.log(end.size[0]), error[0], worst)

    if not normalized:
        return run(jnp.ones((), dtype), no[0])

    def missing(result: Sweep) -> Array:
        return (result.log_mass < -accuracy(dtype)) & (result.mass_error <= accuracy(dtype))

    def again(carry: tuple[Array, Sweep]) -> tuple[Array, Sweep]:
        rounds, last = carry
        result = run(_REFINE ** rounds.astype(dtype), ~missing(last))
        return rounds + 1, select(missing(last), result, last)

    nothing = Sweep(empty, jnp.asarray(-jnp.inf, dtype), zeros[0], zeros[0])
    nothing = in_lanes_of(rays.centre, nothing)
    return lax.while_loop(
        lambda c: any_lane(missing(c[1])) & (c[0] < _ROUNDS), again, (zero, nothing)
    )[1]


def _step(
    integrand: Callable[[Array], tuple[Array, Array]],
    watch: Callable[[Array], Array],
    floor: Array,
    rays: Ray,
    fineness: Array,
    normalized: bool,
    state: _March,
) -> tuple[_March, Piece]:
    """Evaluate one panel, and accept or reject it."""
    dtype = floor.dtype
    tolerance = accuracy(dtype) / 100
    urgency = jnp.where(state.fronts.closed, -1, jnp.where(state.fronts.quiet, 0, 1))
    behind = state.fronts.t[1] <= state.fronts.t[0]
    upward = jnp.where(urgency[0] == urgency[1], behind, urgency[1] > urgency[0])
    ray, front = side((rays, state.fronts), upward)
    h, reached = ray.fit(front.t, front.h, fineness)
    panel = ray.panel(front.t, h)
    last, bounded = reached >= ray.stop, jnp.isfinite(ray.length)

    y, at_end, slowest = panel.y, jnp.asarray(False), front.slowest
    if isinstance(ray, RealRay):
        at_end = (front.t == ray.cut) & ~front.tried & ~state.done
        y = jnp.where(at_end, ray.end - ray.sign * ends.distances(ray.grain), y)
    raw, values = jax.vmap(integrand, out_axes=(0, 1))(y)
    raw, values = raw.astype(dtype), values.astype(dtype)
    log_density = jnp.where(jnp.isfinite(raw), raw, -jnp.inf)
    log_mass = log_density + panel.log_weight
    height = lax.stop_gradient(log_density) + panel.log_stretch

    def watched(values: Array, log_mass: Array, shift: Array) -> Array:
        """Each node's share of each watched integral, the mass first."""
        values, mass = lax.stop_gradient((values, jnp.exp(log_mass - shift)))
        rows = jnp.concatenate([jnp.ones_like(mass)[None], watch(values)]) * mass[None]
        # Far out a function may overflow where there is no mass to speak of.
        return jnp.where(jnp.isfinite(rows) | (mass > tolerance**2)[None], rows, 0)

    def level(log_mass: Array) -> Array:
        top = jnp.max(lax.stop_gradient(log_mass))
        return state.shift if normalized else jnp.maximum(state.shift, top)

    shift = level(log_mass)
    shares = watched(values, log_mass, shift)
    size = jnp.sum(jnp.abs(shares), axis=1)
    error = jnp.sum(jnp.abs(jnp.sum(shares[:, None] * panel.nulls[None], axis=2)), axis=1)
    edge, rate = _decay(shares, panel)
    ahead = edge / jnp.maximum(rate, tolerance**2)
    # An integral that still counts where the density underflows or overflows is not finished.
    lost = (log_mass < shift + 0.8 * float(np.log(jnp.finfo(dtype).tiny))) | jnp.any(raw == jnp.inf)
    unseen = jnp.max(jnp.where(lost[None], jnp.abs(shares), 0), axis=1) / jnp.minimum(h, 1)
    unseen += jnp.where(last & ~bounded, ahead, 0)

    if isinstance(ray, RealRay):
        # The last few rounding units before an end are taken at the last node's density.
        sliver = last & bounded
        extra = jnp.logaddexp(panel.log_weight[-1], panel.log_stretch[-1]) - panel.log_weight[-1]
        log_mass = log_mass.at[-1].add(jnp.where(sliver, extra, 0))
        size += jnp.where(sliver, jnp.abs(shares[:, -1]) * jnp.expm1(extra), 0)
        unseen += jnp.where(
            sliver, edge * (1 / jnp.maximum(jnp.minimum(rate, slowest), 0.05) - 1), 0
        )
        # At a singularity the nodes show only part of what lies between them.
        unseen += jnp.where(panel.indivisible, 10 * error, 0)

        def power_law() -> tuple[Array, ...]:
            law = ends.fit_power_law(log_density, ray.grain)
            masses = ends.log_weights(law)
            shift = level(masses)
            cubic, quartic = (ends.extrapolate(values, law, degree) for degree in (3, 4))
            shares, rival = watched(cubic, masses, shift), watched(quartic, masses, shift)
            size = jnp.sum(jnp.abs(shares), axis=1)
            error = jnp.sum(jnp.abs(shares - rival), axis=1) + lax.stop_gradient(law.error) * size
            fitted = masses, cubic, shift, size, error, jnp.zeros_like(unseen)
            near = ends.slowest_rate(
                watched(values, log_density, lax.stop_gradient(log_density[-1]))
            )
            return select(at_end, (*fitted, near), plain)

        plain = log_mass, values, shift, size, error, unseen, slowest
        log_mass, values, shift, size, error, unseen, slowest = lax.cond(
            any_lane(at_end), power_law, lambda: plain
        )

    rescale = jnp.exp(state.shift - shift)
    total = state.size * rescale + size
    slack = jnp.exp2(jnp.maximum(state.rejections - _PATIENCE, 0).astype(dtype) / 20)
    # Deep in a tail the log-density is so large that its rounding exceeds the tolerance.
    attainable = jnp.maximum(tolerance, 8 * jnp.finfo(dtype).eps * jnp.abs(shift))
    excess = error / (attainable * slack * (total + floor))
    # A function that is not finite amid the mass stays so in any panel: only the rest are judged.
    strain = jnp.max(jnp.where(jnp.isfinite(total), excess, 0))
    hidden = _may_hide_peak(height, front.rising, shift + 1.5 * float(np.log(tolerance)))
    fine = ((strain <= 1) & ~(hidden & (slack < 2))) | panel.indivisible
    taken = jnp.where(at_end, jnp.all(excess <= 30), fine) & ~state.done

    quiet = jnp.all(~(ahead > 1e-3 * tolerance * (total + floor)))
    rising = height[-1] > height[-2]
    searched = quiet & ~rising & (reached >= ray.horizon())
    growth = jnp.where(reached < front.barrier - h / 2, 1, jnp.where(strain < 1e-5, 4, 2))
    onward = front._replace(
        t=reached, h=h * growth, rising=rising, quiet=quiet, closed=last | searched
    )
    front = select(
        at_end,
        front._replace(tried=at_end, slowest=slowest, closed=taken, quiet=front.quiet | taken),
        select(taken, onward, front._replace(h=h / 2, barrier=reached)),
    )
    moved = (np.array([False, True]) == upward) & ~state.done
    fronts = jax.tree.map(lambda new, old: jnp.where(moved, new, old), front, state.fronts)
    size = jnp.where(taken, total, state.size)
    finished = fronts.closed.all() | (state.passes + 1 >= _MAX_PANELS)
    if normalized:
        finished |= (fronts.quiet | fronts.closed).all() & (jnp.abs(size[0] - 1) < tolerance / 10)
    after = _March(
        fronts=fronts,
        shift=jnp.where(taken, shift, state.shift),
        size=size,
        error=jnp.where(taken, state.error * rescale + error + unseen, state.error),
        passes=state.passes + ~state.done,
        rejections=state.rejections + ~taken,
        done=state.done | finished,
    )
    log_mass = jnp.where(taken, log_mass, -jnp.inf)
    values = jnp.where(jnp.isfinite(values) & (log_mass > -jnp.inf)[None], values, 0)
    start = side(state.fronts.t, upward)
    return after, Piece(taken, log_mass, values, upward, start, jnp.where(at_end, 0, h))


def _decay(shares: Array, panel: Panel) -> tuple[Array, Array]:
    """Each integrand per unit of depth at the panel's far edge, and its rate of decay there."""
    per_depth = jnp.exp(panel.log_stretch - panel.log_weight)
    height = jnp.where(shares == 0, 0, jnp.abs(shares) * per_depth[None])
    # Pairs of nodes, so that one chance zero does not pass for the end of the mass.
    before, edge = jnp.max(height[:, 22:24], axis=1), jnp.max(height[:, -2:], axis=1)
    rate = jnp.log(before / edge) / (panel.depth[-2] - panel.depth[22])
    return edge, jnp.where(edge > 0, rate, 1)


def _may_hide_peak(height: Array, rising: Array, threshold: Array) -> Array:
    """Whether a mode that matters may lie between two nodes, however little mass they show.

    Around a local maximum of the sampled log-density, a concave peak can exceed it by no more
    than a few times its drop to the neighbours.
    """
    before = jnp.concatenate([height[:1], height[:-1]])
    after = jnp.concatenate([height[1:], height[-1:]])
    summit = (height >= before) & (height >= after) & (rising | (np.arange(len(height)) > 0))
    drop = height - jnp.minimum(before, after)
    return jnp.any(summit & (drop > 2) & (height + 8 * drop > threshold))
