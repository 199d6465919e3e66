"""The root of Firth's adjusted score U + A, which in general is no gradient.

The iteration is θ ← θ + α·I⁻¹(U + A) (Kosmidis and Firth, 2010). With α = 1 it crawls or
oscillates when A changes as fast as U, as on separated data, so α is the secant length of Barzilai
and Borwein (1988). With A held still the step climbs ℓ + A·θ, which safeguards the long ones.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._core.control import repeat_while, select
from mlejax._core.linalg import all_finite, matmul
from mlejax._core.precision import is_staging
from mlejax._core.status import RUNNING, Status
from mlejax._inference.bias import Adjustment, adjustment, quick_adjustment
from mlejax._inference.covariance import Flaw
from mlejax._inference.quickly import quickly
from mlejax._jaxpr.closures import frozen
from mlejax._jaxpr.layout import lanes_last
from mlejax._likelihood import derivatives
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.problem import Problem
from mlejax._run import fits
from mlejax._run.batch import Batch
from mlejax._run.blocks import map_problems
from mlejax._run.implicit import with_root_derivatives
from mlejax._run.widths import block_width
from mlejax._solve.loop import Limits

_MAX_HALVINGS = 50
_BLOCK_ROWS = 2**14


class _Point(NamedTuple):
    theta: Array
    loglik: Array
    factor: Array
    shift: Array  # FᵀA
    adjusted: Array  # Fᵀ(U + A)
    flaw: Flaw

    @property
    def gain(self) -> Array:
        return jnp.sum(self.adjusted**2) / 2

    @property
    def variances(self) -> Array:
        return jnp.sum(self.factor**2, axis=1)


# From a theta, and whether its point is wanted.
_Evaluate = Callable[[Array, Array], _Point]


class _State(NamedTuple):
    point: _Point
    length: Array  # Of the pending step; 0 for the start.
    halvings: Array
    least: Array  # The smallest gain so far, and the passes since.
    idle: Array
    moving: Array  # The entries whose variance the last step changed, out of all proportion.
    n_steps: Array
    status: Array
    path: Array | None


def fit_problems(plan: fits.Plan, batch: Batch, limits: Limits) -> tuple[Estimates, Flaw]:
    """Each problem's root, from its maximum-likelihood estimate if it has one."""
    if batch.size is None or is_staging():
        return _adjusted(batch, limits, fits.fit_problems(plan, batch, limits))
    # Part by part, so that a stream and a checkpoint cover this stage too. Statuses tell the flaws.
    estimates = fits.fit_problems(
        plan, batch, limits, fits.Finish(lambda *part: _adjusted(*part)[0], True)
    )
    return estimates, Flaw.none(estimates.theta.dtype)


def _adjusted(batch: Batch, limits: Limits, plain: Estimates) -> tuple[Estimates, Flaw]:
    problem = batch.tree
    if not problem.space.dimension:
        return plain, Flaw.none(plain.theta.dtype)
    rows = jax.tree.leaves(problem.y)[0].shape[int(batch.mapped[0])]
    width = min(block_width(8 * rows * len(problem.space.free)), 32)
    arguments = batch.beside(limits, plain._replace(factor=None))

    def surely(at: Any) -> tuple[Estimates, Flaw]:
        part = arguments if at is None else arguments.take(at)
        return map_problems(_solve_traced if is_staging() else _solve_surely, (), part, width)

    return quickly(_solve_quickly, arguments, surely)


def _solve_surely(arguments: tuple[Problem, Limits, Estimates]) -> tuple[Estimates, Flaw]:
    return _solve(lambda theta, _: _evaluate(arguments[0], theta), *arguments)


@lanes_last
def _solve_quickly(tuned: bool, arguments: tuple[Problem, Limits, Estimates]) -> tuple[Any, Array]:
    problem = arguments[0]
    if tuned and derivatives.is_entrywise(problem) and problem.space.free.all():
        expansion = derivatives.by_predictors(problem, tuned, entrywise=True, curved=False)

        def first_order(theta: Array) -> tuple[Array, Array]:
            sums = expansion(theta)
            return sums.value, sums.gradient

    else:
        first_order = functools.partial(_first_order, problem)

    def evaluate(theta: Array, wanted: Array) -> _Point:
        return _point(theta, *first_order(theta), quick_adjustment(tuned, problem, theta, wanted))

    estimates, flaw = _solve(evaluate, *arguments)
    return (estimates, flaw), estimates.status == Status.CONVERGED


def _solve_traced(arguments: tuple[Problem, Limits, Estimates]) -> tuple[Estimates, Flaw]:
    """`_solve`, with the derivatives of the root and not those of the iteration."""

    def equation(theta: Array) -> tuple[Array, Array, Array]:
        point = _evaluate(arguments[0], theta)
        return point.adjusted, point.loglik, point.factor

    estimates, flaw = frozen(lambda: _solve_surely(arguments))
    return with_root_derivatives(arguments[0], estimates, equation), flaw


def _evaluate(problem: Problem, theta: Array) -> _Point:
    found = adjustment(problem, theta, None, jax.random.key(0))
    return _point(theta, *_first_order(problem, theta), found)


def _first_order(problem: Problem, theta: Array) -> tuple[Array, Array]:
    loglik, score = problem.sum_over_blocks(
        lambda rows: jax.value_and_grad(rows.loglik)(theta), _BLOCK_ROWS
    )
    return loglik, jnp.where(problem.space.free, score, 0)


def _point(theta: Array, loglik: Array, score: Array, found: Adjustment) -> _Point:
    adjusted = matmul(score, found.factor) + found.shift
    return _Point(theta, loglik, found.factor, found.shift, adjusted, found.flaw)


def _solve(
    evaluate: _Evaluate, problem: Problem, limits: Limits, plain: Estimates
) -> tuple[Estimates, Flaw]:
    space, warm = problem.space, plain.status == Status.CONVERGED
    theta = jnp.where(warm, plain.theta, problem.start)
    zero, vector = jnp.zeros((), theta.dtype), jnp.zeros(space.dimension, theta.dtype)
    factor = jnp.zeros((len(theta), space.dimension), theta.dtype)
    path = plain.path
    if path is not None:
        path = jnp.where(warm | (jnp.arange(len(path)) == 0)[:, None], path, jnp.nan)
    state = _State(
        _Point(theta, zero, factor, vector, vector, Flaw.none(theta.dtype)),
        zero,
        jnp.int32(0),
        zero + jnp.inf,
        jnp.int32(0),
        jnp.zeros(len(theta), bool),
        jnp.where(warm, plain.n_steps, 0).astype(jnp.int32),
        jnp.where(problem.has_data, RUNNING, Status.NO_DATA).astype(jnp.int32),
        path,
    )
    advance = functools.partial(_advance, evaluate, problem, limits)
    state = repeat_while(lambda state: state.status == RUNNING, advance, state)

    # On an asymptote the gain vanishes too, but the information never settles.
    point, moving = state.point, state.moving
    asymptote = (state.status == Status.CONVERGED) & jnp.any(moving)
    # It may lead to the bound on which the maximum lies, as for a proportion of 0.
    edge = asymptote & (plain.status == Status.BOUNDARY)
    edge &= jnp.all(~moving | (plain.involved * (point.theta - theta) > 0))
    status = jnp.where(edge, Status.BOUNDARY, jnp.where(asymptote, Status.DIVERGED, state.status))
    status = status.astype(jnp.int8)
    heading = jnp.where(point.theta < theta, -1, 1)
    involved = jnp.where(asymptote & moving, heading, 0).astype(jnp.int8)
    justified = (status == Status.CONVERGED) | (edge & ~moving)
    factor = jnp.where(justified[:, None], point.factor, jnp.nan)
    estimates = Estimates(
        jnp.where(edge & moving, plain.theta, point.theta),
        jnp.where(status == Status.NO_DATA, jnp.nan, point.loglik),
        plain.n_obs,
        status,
        state.n_steps,
        jnp.where(space.free[:, None], factor, 0),
        involved,
        state.path,
    )
    return estimates, point.flaw._replace(fault=point.flaw.fault * (status == Status.INVALID_MODEL))


def _advance(evaluate: _Evaluate, problem: Problem, limits: Limits, state: _State) -> _State:
    """Evaluate one trial, and take it or halve the step."""
    old, length, first = state.point, state.length, state.length == 0
    theta = old.theta + length * matmul(old.factor, old.adjusted)
    inside = all_finite(problem.space.unconstrain(theta))
    trial = evaluate(jnp.where(inside, theta, old.theta), state.status == RUNNING)
    finite = inside & all_finite(trial.loglik, trial.adjusted)
    rise = trial.loglik - old.loglik + length * jnp.sum(old.shift * old.adjusted)
    short = length**2 * old.gain < 0.01
    accepted = ~first & finite & ((rise > 0) | (short & (trial.gain < 4 * old.gain + limits.tol)))

    # The two whitened bases are triangular, and so nearly the same once the steps are short.
    change = jnp.sum(old.adjusted * (old.adjusted - trial.adjusted))
    secant = jnp.where(short & (change > 0), jnp.clip(length * 2 * old.gain / change, 0.05, 4), 1)
    point, n_steps = select(first | accepted, trial, old), state.n_steps + accepted
    halvings = jnp.where(first | accepted, 0, state.halvings + 1)

    drift = jnp.where(old.variances > 0, jnp.log(trial.variances / old.variances), 0)
    moving = jnp.abs(drift) > jnp.maximum(0.05, 20 * length * jnp.sqrt(2 * old.gain))
    moving = jnp.where(accepted, moving, state.moving)

    # The rate is linear, so the iteration goes on past `tol` for as long as that gains digits.
    # On an asymptote it soon loses them: the information along it outgrows the rest without limit.
    enough = point.gain <= limits.tol
    idle = jnp.where(point.gain < state.least, 0, state.idle + 1)
    spent = (point.gain <= limits.tol ** jnp.where(jnp.any(moving), 1.25, 2)) | (idle >= 5)
    noise = jnp.finfo(theta.dtype).eps * (jnp.abs(point.loglik) + problem.n_obs)
    stuck, last = halvings > _MAX_HALVINGS, n_steps >= limits.max_steps
    status = jnp.where(last, Status.MAX_STEPS, jnp.where(stuck, Status.STALLED, RUNNING))
    done = (enough & (spent | last | stuck)) | ((idle >= 5) & (point.gain <= noise))
    status = jnp.where(done, Status.CONVERGED, status)
    unusable = jnp.where(trial.flaw.fault != 0, Status.INVALID_MODEL, Status.SINGULAR)
    unusable = jnp.where(jnp.isfinite(trial.loglik) & inside, unusable, Status.NONFINITE)
    status = jnp.where(first & ~finite, unusable, status)

    path: Any = state.path
    if path is not None:
        entry = jnp.append(point.theta, point.loglik)
        path = path.at[n_steps].set(entry, mode="drop")
    return _State(
        point,
        jnp.where(first, 1, jnp.where(accepted, secant, length / 2)),
        halvings,
        jnp.minimum(state.least, point.gain),
        idle,
        moving,
        n_steps,
        status.astype(jnp.int32),
        path,
    )
