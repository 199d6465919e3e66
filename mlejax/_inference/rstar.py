"""Intervals from r* = r + log(u/r)/r, which is standard normal to third order.

r is the signed root of a profile's deviance (Barndorff-Nielsen, Biometrika 73, 1986), and u is
Skovgaard's. Each end is found by refits on a spring, as a profile's is. On its ray t counts
standard errors, and r and r* are given the sign of t.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.linalg import diagonal, matmul, whiten
from mlejax._core.status import Status
from mlejax._inference import delta
from mlejax._inference.cutoff import Crossing, declared_limits, for_all
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import AtEstimates, Fitted
from mlejax._inference.profile import STIFFNESS, Ending, Tasks, iterate
from mlejax._likelihood import derivatives
from mlejax._likelihood.overlap import Rule, has_peaks, overlap, peaks_at
from mlejax._run.batch import Batch
from mlejax._run.blocks import map_compiled, map_problems
from mlejax._run.compiler import is_tuned
from mlejax._run.sources import picked
from mlejax._run.widths import block_width

# At the estimate r* is 0/0. An end within this many errors of it is bridged from both sides.
_BRIDGE = 0.02
# A last step in r of this size leaves an error of about 1e-6.
_LAST_STEP = 2e-3
_MAX_FAILURES, _GROWTH = 8, 8.0
# What an expectation costs beside a row, by a quick rule, by the adaptive one, and by draws.
_QUICK_NODES, _NODES, _DRAWS = 2, 512, 10_000
# So many problems repay compiling.
_MANY = 2**12


class _End(NamedTuple):
    ending: Any
    value: Any
    theta: Any
    status: Any
    z: Any  # What r* is to be.
    origin: Any
    unit: Any
    aim: Any  # The next refit: its t, dt/dr and r as they are expected there, and its start.
    spread: Any
    root: Any
    start: Any
    last: Any  # t, r, dt/dr and r* − r of the last refit that was regular.
    below: Any  # The bracket in t.
    above: Any
    failures: Any


def _modified_root(tuned: bool, quick: bool, tree: Any) -> Array:
    """u = n·S⁻¹q |S| |î|⁻¹ |ĵ|^½ (|L| n·L⁻¹n)^(−½), in coordinates where ĵ is the identity.

    n is the gradient of g at the refit, and L the curvature of its Lagrangian.
    """
    problem, (g, key), (theta, factor, other, entry, peaks) = tree
    at, size = AtEstimates(problem, other, factor), len(theta)
    basis, origin = at.basis, jnp.zeros(factor.shape[1], theta.dtype)
    rule: Rule = "adaptive" if not quick else "tuned" if tuned else "quick"
    whole = matmul(basis.T, overlap(problem, theta, other, key, rule, peaks).covariance)
    expected, crossed = matmul(whole[:, :size], basis), matmul(whole[:, size:-1], basis)

    def value(step: Array) -> Array:
        values = delta.value_at(problem.space, g, at.along(basis, step))
        return jnp.sum(jnp.where(np.arange(len(values)) == entry, values, 0))

    own = derivatives.expand(value, origin)
    sums = derivatives.dense(problem, lambda step: at.along(basis, step), origin)
    length = jnp.sqrt(jnp.sum(own.gradient**2))
    normal = own.gradient / length
    lagrangian = jnp.sum(sums.gradient * normal) / length * own.hessian - sums.hessian
    # Only the curvature across n counts, and enough of it along n makes the matrix definite.
    lagrangian += STIFFNESS * jnp.sum(jnp.abs(lagrangian)) * jnp.outer(normal, normal)
    first, second, third = map(whiten, (matmul(crossed.T, crossed), expected, lagrangian))
    logs = [jnp.sum(jnp.log(diagonal(each))) for each in (first, second, third)]
    slope = jnp.sum(matmul(first, normal) * matmul(first, matmul(whole[:, -1], crossed)))
    across = jnp.sqrt(jnp.sum(matmul(third, normal) ** 2))
    return -slope * jnp.exp(2 * logs[1] + logs[2] - logs[0]) / across


def _row_peaks(tree: Any) -> Any:
    return peaks_at(tree[0], tree[2])


def _peaks(fitted: Fitted) -> Any:
    """Each row's at the estimates, if that spares a batch much work."""
    if fitted.batch.size is None or fitted.xp is not np or not has_peaks(fitted.problem):
        return None
    batch = fitted.batch.beside(own=fitted.estimates.theta)
    return map_problems(_row_peaks, (), batch, block_width(16 * fitted.n_rows))


def _modified_roots(tasks: Tasks, key: Any, peaks: Any, theta: Any, wanted: Any) -> Any:
    fitted, estimates = tasks.fitted, tasks.fitted.estimates
    problems = fitted.batch if tasks.single else picked(fitted.batch, tasks.owner)
    own: Any = tasks.own(estimates.theta), tasks.own(estimates.factor), theta, tasks.entries[:, 0]
    own = *own, jax.tree.map(tasks.own, peaks)
    shared = tasks.quantity.function, key
    flags = (*problems.mapped, *Batch.of(shared, own).mapped)
    batch, rows = Batch((problems.tree, shared, own), flags), fitted.n_rows
    densities = 1 if fitted.problem.x is None else rows
    quick = fitted.xp is np and fitted.problem.units.has_support

    def by_rules(quick: bool, batch: Batch) -> Any:
        nodes = _QUICK_NODES if quick else _NODES if fitted.problem.units.has_support else _DRAWS
        width = block_width(max(rows, nodes * densities) * fitted.space.dimension)
        if quick and (fitted.batch.size or 0) >= _MANY:  # Its last few ends, too.
            return map_compiled(_modified_root, (is_tuned(), quick), batch, width)
        return map_problems(_modified_root, (quick,), batch, width, tunes=True)

    roots = by_rules(quick, batch)
    if quick and len(failed := np.flatnonzero(np.isnan(roots) & wanted)):
        roots[failed] = by_rules(False, picked(batch, failed))
    return roots


def interval_ends(fitted: Fitted, quantity: Quantity, z: float, key: Any) -> Crossing:
    """For each entry of g, the lower and upper end: shape (..., entries, 2)."""
    limits, xp, peaks = declared_limits(quantity), fitted.xp, _peaks(fitted)

    def search(owner: np.ndarray, at: np.ndarray) -> Crossing:
        entries, side = np.divmod(at, 2)
        tasks = Tasks(fitted, quantity, owner, entries[:, None].astype(np.int32))
        start, origin, factor = tasks.origin()
        origin, unit = origin[:, 0], delta.lengths(factor)[:, 0].astype(origin.dtype)
        status, zero = tasks.own(fitted.estimates.status), xp.zeros_like(origin)
        ending = xp.where(status == Status.CONVERGED, Ending.SEARCHING, Ending.NO_MAXIMUM)
        if quantity.fn is None:
            ending = xp.where(fitted.space.free[entries], ending, Ending.FOUND)
        target = zero + (z * (2 * side - 1)).astype(origin.dtype)
        room = 0.7 * abs(limits[entries, side].astype(origin.dtype) - origin) / unit
        aim = xp.sign(target) * xp.maximum(xp.fmin(z, room), _BRIDGE)
        last = xp.stack([zero, zero, zero + 1, zero * np.nan], axis=1)
        known = ending.astype(np.int32), origin, start, status, target, origin, unit
        end = _End(*known, aim, zero + 1, aim, start, last, zero - np.inf, zero + np.inf, zero)
        end = iterate(lambda tasks, end: _advance(tasks, end, key, peaks), tasks, end)
        value = xp.where(end.ending == Ending.FOUND, end.value, np.nan)
        return Crossing(end.ending, value, end.theta, end.status)

    return for_all(fitted, (quantity.size, 2), search)


def _advance(tasks: Tasks, end: _End, key: Any, peaks: Any) -> _End:
    """One refit, r* there, and the aim of the next."""
    xp, width = tasks.fitted.xp, end.spread / STIFFNESS**0.5
    centre = end.aim + end.root / end.spread * width**2
    stiffness = 1 / (width * end.unit)[:, None, None]
    landing = tasks.refit(end.start, stiffness, (end.origin + end.unit * centre)[:, None])
    t, estimates = (landing.value[:, 0] - end.origin) / end.unit, landing.estimates
    r = xp.sign(t) * xp.sqrt(xp.maximum(landing.deviance, 0))
    spread = r * width**2 / (centre - t)
    regular = (estimates.status == Status.CONVERGED) & (spread > 0) & (spread < np.inf)
    shift = xp.log(_modified_roots(tasks, key, peaks, estimates.theta, regular) / r) / r
    regular &= xp.isfinite(shift)

    # Between this refit and the last, r* − r is taken as linear in r, and log dt/dr too.
    t0, r0, spread0, shift0 = end.last.T
    rate = xp.nan_to_num(xp.clip((shift - shift0) / (r - r0), -0.8, 3))
    step = xp.clip((end.z - r - shift) / (1 + rate), -3, 3)
    bend = xp.nan_to_num(xp.clip(xp.log(spread / spread0) / (r - r0), -3, 3)) * step
    aim = t + spread * step * xp.where(abs(bend) > 1e-6, xp.expm1(bend) / bend, 1)
    near = abs(t) < 1.5 * _BRIDGE
    bridged = near & (abs(t0) < 1.5 * _BRIDGE) & (t * t0 < 0) & (abs(aim) < 1.5 * _BRIDGE)
    found = regular & (bridged | ((abs(step) < _LAST_STEP) & xp.isfinite(shift0)))

    high = xp.where(regular, r + shift > end.z, end.aim > t0)
    place = xp.where(regular, t, end.aim)
    below, above = xp.where(high, end.below, place), xp.where(high, place, end.above)
    reach = _GROWTH * xp.maximum(abs(t), 1)
    inside = regular & (aim >= below) & (aim <= above)
    middle = xp.where(regular, (below + above) / 2, (t0 + end.aim) / 2)
    onward = xp.where(inside, xp.clip(aim, -reach, reach), middle)
    beside = _BRIDGE * xp.where(near & regular, -xp.sign(t), xp.where(onward < 0, -1, 1))
    failures = end.failures + ~regular
    hopeless = (failures > _MAX_FAILURES) | (abs(t) > np.finfo(t.dtype).eps ** -0.5)
    ending = xp.where(found, Ending.FOUND, xp.where(hopeless, Ending.FAILED, Ending.SEARCHING))
    trusted = inside & (abs(aim) >= _BRIDGE) & (abs(aim) <= reach)
    return end._replace(
        ending=xp.where(landing.better, Ending.BETTER, ending),
        value=end.origin + end.unit * aim,
        theta=estimates.theta,
        status=estimates.status,
        aim=xp.where(abs(onward) < _BRIDGE, beside, onward),
        spread=xp.where(trusted, spread * xp.exp(bend), xp.where(regular, spread, spread0)),
        root=xp.where(trusted, r + step, 0),
        start=xp.where(regular[:, None], landing.start, end.start),
        last=xp.where(regular[:, None], xp.stack([t, r, spread, shift], axis=1), end.last),
        below=below,
        above=above,
        failures=failures,
    )
