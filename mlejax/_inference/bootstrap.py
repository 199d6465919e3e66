"""Bootstrap refits, and the acceleration of a BCa interval. Samples exist a chunk at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.linalg import matmul
from mlejax._core.status import Status
from mlejax._inference import resampling
from mlejax._inference.delta import Quantity, lengths
from mlejax._inference.fitted import AtEstimates, Fitted, in_chunks, is_maximum, restart, varied
from mlejax._inference.resampling import Scheme, Source, reweighted, weights_of
from mlejax._likelihood.composite import Composite
from mlejax._model.faults import Check, passed
from mlejax._model.space import Space
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run.batch import Batch, over_lanes
from mlejax._run.blocks import map_problems
from mlejax._run.devices import is_resident
from mlejax._run.fits import Plan, fit_problems, solve
from mlejax._run.programs import run
from mlejax._run.widths import block_width, traced_width
from mlejax._solve.methods import AUTO

# The jackknife costs rows × units. Beyond this many its linear approximation is as good.
_MAX_JACKKNIFE = 2000


class Replicates(NamedTuple):
    """The refits along an axis, NaN where one failed; `check` says why none could be drawn."""

    theta: Any
    status: Any
    check: Check


def replicates(fitted: Fitted, scheme: Scheme, codes: Any, key: Array, count: int) -> Replicates:
    """`count` refits of each problem. All problems use the same random numbers."""

    def of_one(one: Fitted, codes: Any) -> Replicates:
        xp, estimates = one.xp, one.estimates
        status, check = xp.full(count, estimates.status), jax.tree.map(xp.asarray, _fine(one))
        theta = xp.broadcast_to(estimates.theta, (count, len(estimates.theta)))
        if xp is not np or is_maximum(estimates.status):
            source, check = _source(one, scheme, codes, key)
            theta, own, _, checks = _refits(one, resampling.draw, scheme, source, count)
            own = xp.where(
                (checks.fault != 0) | (check.fault.max() != 0), Status.INVALID_MODEL, own
            )
            status = xp.where(is_maximum(estimates.status), own, status)
            check = Check(*(xp.append(a, b) for a, b in zip(check, checks, strict=True)))
            check = Check(*(part[xp.argmax(check.fault != 0)] for part in check))
        theta = xp.where(is_maximum(status)[:, None], theta, np.nan)
        return Replicates(theta, status.astype(np.int8), check)

    return _per_problem(of_one, fitted, codes)


def _fine(fitted: Fitted) -> Check:
    return Check(np.int32(0), fitted.estimates.theta.dtype.type(0))  # type: ignore[arg-type]


def _per_problem(compute: Callable[[Fitted, Any], Any], fitted: Fitted, codes: Any) -> Any:
    if (size := fitted.batch.size) is None:
        return compute(fitted, codes)
    own = codes is not None and codes.ndim == 2
    if fitted.xp is np:
        parts = [compute(fitted.select(k), codes[k] if own else codes) for k in range(size)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)

    def one(tree: Any) -> Any:
        problem, _, (estimates, its) = tree
        alone = Batch.alone(problem)
        single = dataclasses.replace(fitted, batch=alone, estimates=estimates)
        return compute(single, its if own else codes)

    batch = fitted.batch.beside((), (fitted.estimates, codes if own else None))
    return over_lanes(one, batch.mapped)(batch.tree)


def _source(fitted: Fitted, scheme: Scheme, codes: Any, key: Array) -> tuple[Source, Check]:
    problem = fitted.problem.replace(
        start=restart(fitted.space, fitted.estimates, fitted.problem.start, 0.1)
    )
    source = Source(resampling.prepared(problem, scheme), fitted.estimates.theta, codes, key)
    if scheme.kind != "residual":
        return source, jax.tree.map(fitted.xp.asarray, _fine(fitted))
    means, check = run(resampling.means, (), source)
    means = means if is_resident(means) else fitted.xp.asarray(means)
    return source._replace(extra=means), jax.tree.map(fitted.xp.asarray, check)


def _refits(
    fitted: Fitted, draw: Callable[..., Any], scheme: Scheme, source: Source, count: int
) -> tuple[Any, Any, Any, Check]:
    """The estimates, status and errors for each sample that `draw` makes, and the draws' checks."""
    # The user's method may hold only for the original data, as a lower bound does.
    problem, plan, limits = source.problem, Plan(AUTO), fitted.limits
    width = block_width(problem.n_rows)
    if fitted.xp is not np:

        def refit(number: Array) -> Any:
            changes, check = draw(scheme, (source, number))
            estimates = solve(plan, problem.replace(**changes), limits)
            return estimates.theta, estimates.status, lengths(estimates.factor), check

        source, problem = jax.tree.map(jnp.asarray, (source, problem))
        return map_in_blocks(refit, jnp.arange(count, dtype=np.int32), traced_width(width))

    def chunk(numbers: np.ndarray) -> Any:
        samples = Batch.of(source, numbers.astype(np.int32))
        changes, check = map_problems(draw, (scheme,), samples, width, keeps=True)
        check = jax.tree.map(np.asarray, check)
        batch = varied(Batch.alone(problem), changes)
        estimates = fit_problems(plan, batch, limits)
        return estimates.theta, estimates.status, lengths(estimates.factor), check

    numbers = sum(leaf.size for leaf in jax.tree.leaves(problem.y)) + len(source.theta) ** 2
    return in_chunks(chunk, count, numbers)


def pivots(fitted: Fitted, scheme: Scheme, key: Array, normals: np.ndarray) -> np.ndarray:
    """For each concrete problem, draws z such that û + F z mimics the truth, given the estimate û.

    Each is a parametric refit's error, reversed, and divided by the ratio of its standard errors to
    the fit's (the bootstrap-t; Efron, 1979). In a normal regression that is exact. One of `normals`
    stands in for a refit that fails.
    """

    def of_one(one: Fitted, _: Any) -> np.ndarray:
        if one.estimates.status != Status.CONVERGED:
            return normals
        source = _source(one, scheme, None, key)[0]
        theta, status, errors, _ = _refits(one, resampling.draw, scheme, source, len(normals))
        found = run(_pivots, (one.space,), (source.theta, one.estimates.factor, theta, errors))
        usable = (status == Status.CONVERGED) & np.isfinite(found).all(axis=1)
        return np.where(usable[:, None], found, normals)

    return _per_problem(of_one, fitted, None)


def _pivots(space: Space, arguments: tuple[Array, Array, Array, Array]) -> Array:
    theta, factor, thetas, errors = arguments

    def spread(theta: Array, errors: Array) -> Array:
        # Exact for a coordinate that moves one entry, and else the nearest that errors can tell.
        jacobian = space.jacobian(space.unconstrain(theta), theta)
        scaled = jacobian / jnp.where(errors > 0, errors, jnp.inf)[:, None]
        return jnp.sum(scaled**2, axis=0) ** -0.5

    own = spread(theta, jnp.linalg.norm(factor, axis=1))
    moves = space.unconstrain(theta)[None] - jax.vmap(space.unconstrain)(thetas)
    root = space.root_in_u(theta, factor) / own[:, None]
    return jnp.linalg.solve(root, (moves / jax.vmap(spread)(thetas, errors)).T).T


def acceleration(
    fitted: Fitted, scheme: Scheme, codes: Any, key: Array, count: int, quantity: Quantity
) -> Any:
    """A sixth of the skewness of each entry's linear part (Efron, 1987).

    For cases it comes from the jackknife. Otherwise it is that of the score along the least
    favourable direction, over the `count` samples that the replicates were fitted to.
    """

    def of_one(one: Fitted, codes: Any) -> Any:
        xp, theta = one.xp, one.estimates.theta
        if xp is np and not is_maximum(one.estimates.status):
            return np.full(quantity.size, np.nan)
        source, _ = _source(one, scheme, codes, key)
        if scheme.kind == "cases":
            left_out, shares = _jackknife(one, scheme, source)
            values = -xp.where(shares[:, None] > 0, quantity.values(left_out), 0)
        else:
            numbers = np.arange(count, dtype=np.int32)
            batch = Batch.of((source, one.estimates.factor), numbers)
            steps = map_problems(_linear_step, (scheme,), batch, block_width(one.n_rows))
            values, shares = steps @ xp.nan_to_num(quantity.jacobian(theta)).T, xp.ones(count)
        shares = shares[:, None]
        if scheme.parts and scheme.kind == "cases" and codes is None:
            values = _within_parts(xp, one.problem, values + quantity.values(theta)[None], shares)
        else:
            values = _centred(xp, values, shares)
        size = xp.max(abs(values), axis=0, keepdims=True)
        values = values / xp.where(size > 0, size, 1)
        second, third = (xp.sum(shares * values**k, axis=0) for k in (2, 3))
        skewness = third / xp.where(second > 0, second, 1) ** 1.5
        return skewness / 6 * (1 if scheme.kind == "cases" else count**0.5)

    return _per_problem(of_one, fitted.past_branches, codes)


def _centred(xp: Any, values: Any, shares: Any) -> Any:
    total = xp.sum(shares)
    return values - xp.sum(shares * values, axis=0, keepdims=True) / xp.where(total > 0, total, 1)


def _within_parts(xp: Any, problem: Any, changes: Any, shares: Any) -> Any:
    """A part of fixed size varies about its own mean, and an extended one about nothing."""
    each = [
        changes[span] if own.units.is_counted else _centred(xp, changes[span], shares[span])
        for own, span in zip(problem.members().values(), problem.spans, strict=True)
    ]
    return xp.where(shares > 0, xp.concatenate(each), 0)


def totals(at: AtEstimates) -> Array:
    """Each part's expected number of rows, or 0 if it is not extended."""
    assert isinstance(at.problem, Composite)
    zero = jnp.zeros((), at.theta.dtype)
    return jnp.stack([zero if p.counted is None else p.total(at.theta) for p in at.problem.parts])


def _linear_step(scheme: Scheme, arguments: Any) -> Array:
    """J⁻¹U for one sample, at the original estimates."""
    (source, factor), number = arguments
    sample = source.problem.replace(**resampling.draw(scheme, (source, number))[0])
    at = AtEstimates(sample, source.theta, factor)
    origin = jnp.zeros(factor.shape[1], factor.dtype)
    return matmul(at.basis, jax.grad(lambda step: sample.loglik(at.along(at.basis, step)))(origin))


def _jackknife(fitted: Fitted, scheme: Scheme, source: Source) -> tuple[Any, Any]:
    """The estimates without each unit in turn, and how many such units there are of each."""
    xp, units = fitted.xp, scheme.units or fitted.n_rows
    linear, shares = jax.tree.map(
        xp.asarray, run(_linear_jackknife, (scheme,), (source, fitted.estimates.factor))
    )
    if units > _MAX_JACKKNIFE:
        return linear, shares
    theta, status, *_ = _refits(fitted, _leave_out, scheme, source, units)
    return xp.where(is_maximum(status)[:, None], theta, linear), shares


def _unit_of_row(source: Source) -> Array:
    return jnp.arange(source.problem.n_rows) if source.extra is None else source.extra


def _leave_out(scheme: Scheme, arguments: tuple[Source, Array]) -> tuple[dict[str, Any], Check]:
    source, unit = arguments
    weights = weights_of(source.problem)
    rest = 0 if scheme.units else jnp.maximum(weights - 1, 0)
    left = jnp.where(_unit_of_row(source) == unit, rest, weights)
    return reweighted(source.problem, left), passed(weights.dtype)


def _linear_jackknife(scheme: Scheme, arguments: tuple[Source, Array]) -> tuple[Array, Array]:
    """The infinitesimal jackknife: by derivatives in the weights, so for joint models too."""
    source, factor = arguments
    at, weights = AtEstimates(source.problem, source.theta, factor), weights_of(source.problem)

    def influence(column: Array) -> Array:
        def slope(weights: Array) -> Array:
            problem = at.problem.replace(**reweighted(at.problem, weights))
            score = jax.grad(problem.loglik)(at.theta)
            return jnp.sum(jnp.where(column != 0, score, 0) * column)

        return jax.grad(slope)(weights)

    steps = jax.lax.map(influence, at.basis.T).T @ at.basis.T
    if scheme.units is None:
        return at.theta[None, :] - steps, weights
    by_unit = functools.partial(
        jax.ops.segment_sum, segment_ids=_unit_of_row(source), num_segments=scheme.units
    )
    shares = (by_unit(weights) > 0).astype(weights.dtype)
    return at.theta[None, :] - by_unit(weights[:, None] * steps), shares
