"""The bias of order 1/n, from the density alone.

With s and H a row's score and Hessian, and I the expected information, Firth's (1993) adjustment is
A = ½ Σ E[s · tr(I⁻¹(s sᵀ + H))], and the bias of Cox and Snell (1968) is −I⁻¹A. Along directions
that whiten I the trace is a sum of second derivatives, so that no third-order array is formed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.control import select
from mlejax._core.linalg import all_finite, diagonal, matmul
from mlejax._core.roots import absorb
from mlejax._core.status import Status
from mlejax._inference.covariance import Flaw, without_rows
from mlejax._inference.fitted import AtEstimates, Fitted
from mlejax._likelihood import quick
from mlejax._likelihood.averaging import count_draws, expect
from mlejax._likelihood.composite import Composite, Part
from mlejax._likelihood.derivatives import expand
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.expectation import expected_information
from mlejax._likelihood.problem import Problem
from mlejax._model.row import Density
from mlejax._model.support import Finite
from mlejax._numerics.blocks import map_in_blocks


class Adjustment(NamedTuple):
    """`factor` is F with I⁻¹ = F Fᵀ, NaN if I is singular; `shift` is FᵀA."""

    factor: Array
    shift: Array
    flaw: Flaw


def adjustment(problem: Problem, theta: Array, draws: int | None, key: Array) -> Adjustment:
    """Firth's adjustment at `theta`, on the user's scale."""
    draws = count_draws(problem.model, draws, per_row=problem.x is not None)
    found = expected_information(problem, theta, draws, key)
    tangent = jnp.asarray(problem.space.tangent, theta.dtype)
    size = tangent.shape[1]
    root = absorb(jnp.zeros((size, size), theta.dtype), matmul(found.root, tangent).T)
    regular = diagonal(root) ** 2 > jnp.finfo(theta.dtype).eps ** 1.4 * jnp.sum(root**2, axis=0)
    root = jnp.where(jnp.all(regular), root, np.eye(size, dtype=theta.dtype))
    factor = jax.scipy.linalg.solve_triangular(root, tangent.T, trans="T").T
    shift, flaw = _shift(problem, theta, factor, draws, key)
    flaw = select(jnp.all(regular), flaw, Flaw.none(theta.dtype))
    flaw = select(found.fault != 0, Flaw(found.fault, found.figure, found.row), flaw)
    usable = jnp.where(jnp.all(regular) & (flaw.fault == 0), 1, jnp.nan)
    return Adjustment(factor * usable, shift * usable, flaw)


def quick_adjustment(tuned: bool, problem: Problem, theta: Array, wanted: Array) -> Adjustment:
    """The same by the quick rules; NaN, with no flaw, where they fail or are not `wanted`."""
    flaw = Flaw.none(theta.dtype)
    if (family := quick.family_of(problem)) is None:
        factor = jnp.full((len(theta), problem.space.dimension), jnp.nan, theta.dtype)
        return Adjustment(factor, factor[0], flaw)
    return Adjustment(*quick.adjustment(family, problem, theta, tuned, wanted), flaw)


def _shift(
    problem: Problem, theta: Array, factor: Array, draws: int | None, key: Array
) -> tuple[Array, Flaw]:
    if isinstance(problem, Composite):
        return _shift_of_parts(problem, theta, factor, draws, key)
    model, space, rows = problem.model, problem.space, problem.cleaned()
    y, x = jax.tree.map(jnp.asarray, (rows.y, rows.x))
    zero, one = jnp.zeros((), theta.dtype), jnp.ones((), theta.dtype)

    def moved(column: Array, t: Array) -> Any:
        return space.moved(theta, t * column)

    def one_row(row: tuple[Any, Any, Array]) -> tuple[Array, Any]:
        like, x, index = row

        def slope(fn: Any, column: Array, t: Array) -> Array:
            return jax.jvp(lambda t: fn(Density(model, moved(column, t), x, like)), (t,), (one,))[1]

        # A constant's Hessian does not vary with y, and so drops out against E[s] = 0.
        centre = jnp.zeros(factor.shape[1], theta.dtype)
        if model.normalize:
            centre = jax.vmap(lambda c: slope(lambda d: d.log_mass()[0], c, zero))(factor.T)

        def term(y: Any) -> Array:
            def both(column: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda t: slope(lambda d: d.kernel(y), column, t), (zero,), (one,))

            scores, curvatures = jax.vmap(both)(factor.T)
            scores = scores - centre
            return scores * jnp.sum(scores**2 + curvatures) / 2

        density = Density(model, space.unravel(theta), x, like)
        floor: Any = 1e-3 / problem.n_obs**1.5
        return expect(density, term, draws, jax.random.fold_in(key, index), floor)

    if problem.has_one_density:
        shift, (fault, figure) = one_row((*problem.units.first((y, x)), jnp.int32(0)))
        return shift * problem.n_units, Flaw(fault, figure, jnp.int32(-1))
    listed = draws is None and isinstance(model.support, Finite)
    outcomes = min(model.support.shape[0], 128) if listed else 128  # type: ignore[union-attr]
    width = max(2**17 // (outcomes * len(theta)), 1)
    shifts, checks = map_in_blocks(
        one_row, (y, x, jnp.arange(problem.n_rows, dtype=np.int32)), width
    )
    weights = jnp.ones(problem.n_rows, theta.dtype) if rows.weights is None else rows.weights
    faults = jnp.where(weights > 0, checks.fault, 0)
    first = jnp.argmax(faults != 0).astype(np.int32)
    total = jnp.sum(jnp.where(weights[:, None] > 0, weights[:, None] * shifts, 0), axis=0)
    return total, Flaw(faults[first], checks.figure[first], first)


def _shift_of_parts(
    problem: Composite, theta: Array, factor: Array, draws: int | None, key: Array
) -> tuple[Array, Flaw]:
    """The sum of the parts' shifts. In an extended one, s and H gain those of log ν."""
    shift, flaw = jnp.zeros(factor.shape[1], theta.dtype), Flaw.none(theta.dtype)
    for part, own_key in problem.keyed(key):
        rows, point, basis = part.for_expectations(), part.own(theta), part.own(factor)
        count = count_draws(rows.model, draws, per_row=rows.x is not None)
        own, found = _shift(rows, point, basis, count, own_key)
        if part.counted is not None:
            total = expand(functools.partial(_total_at, part, theta, factor), jnp.zeros_like(shift))
            slope = total.gradient / total.value
            root = matmul(expected_information(rows, point, count, own_key).root, basis)
            own += matmul(matmul(root, slope), root)
            shift += slope * jnp.trace(total.hessian) / 2
        shift, flaw = shift + own * part.times(theta), select(flaw.fault == 0, found, flaw)
    return shift, flaw


def _total_at(part: Part, theta: Array, factor: Array, step: Array) -> Array:
    return part.total(theta + matmul(factor, step))


def corrected(fitted: Fitted, draws: int | None, key: Array) -> tuple[Any, Flaw]:
    """The estimates less their bias; NaN unless they are a regular maximum."""

    def surely(part: Fitted) -> tuple[Any, Flaw]:
        return without_rows(part).each(_corrected, (draws,), (key,), (part.estimates.status,))

    return fitted.each_quickly(_quickly_corrected, surely, draws)


def _quickly_corrected(tuned: bool, tree: tuple[Problem, Any, Estimates]) -> tuple[Any, Array]:
    problem, _, estimates = tree
    regular, theta = estimates.status == Status.CONVERGED, estimates.theta
    found = quick_adjustment(tuned, problem, theta, regular)
    return _stepped(problem, theta, regular, found), all_finite(found.shift) | ~regular


def _corrected(draws: int | None, at: AtEstimates, key: Array, status: Array) -> tuple[Array, Flaw]:
    found = adjustment(at.problem, at.theta, draws, key)
    return _stepped(at.problem, at.theta, status == Status.CONVERGED, found)


def _stepped(
    problem: Problem, theta: Array, regular: Array, found: Adjustment
) -> tuple[Array, Flaw]:
    step = jnp.where(regular, matmul(found.factor, found.shift), jnp.nan)
    flaw = found.flaw._replace(fault=found.flaw.fault * regular)
    return theta + jnp.where(problem.space.free, step, 0), flaw
