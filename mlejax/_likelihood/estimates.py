"""The end of a fit on the user's scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._core.arrow_factor import ArrowFactor
from mlejax._core.control import when
from mlejax._core.linalg import matmul
from mlejax._core.status import Status
from mlejax._likelihood.objective import Objective
from mlejax._likelihood.separation import may_separate, separating_move
from mlejax._solve.solution import EDGE, LEVEL, SEPARATING, Solution

# exp(−800) is exactly 0 in any precision, and unlike −∞ leaves derivatives finite.
AT_BOUND = 800.0


class Estimates(NamedTuple):
    """The end of a fit, on the user's scale.

    Attributes:
        factor: F with covariance F Fᵀ, with a row per entry of `theta` and a column per degree of
            freedom. A row is 0 if the entry is fixed, and holds NaN if it has no standard error.
            On an asymptote or a ridge the columns that are not regular are 0 or NaN, and the others
            span the gradients of the functions that can be estimated. One fit with many groups
            has an `ArrowFactor` instead.
        involved: +1 or −1 for each entry of `theta` that the status concerns, by its heading; or
            ±`LEVEL`, along an asymptote or a ridge on which the objective has levelled off;
            or `EDGE`; or ±`SEPARATING`.
        path: A row per iterate, holding `theta` and the log-likelihood; NaN after the last.
    """

    theta: Any
    loglik: Any
    n_obs: Any
    status: Any
    n_steps: Any
    factor: Any
    involved: Any
    path: Any


def is_level(estimates: Estimates) -> Any:
    """Whether a fit that is DIVERGED or SINGULAR has reached a finite supremum."""
    return (abs(estimates.involved) == LEVEL).any(axis=-1)


def has_supremum(estimates: Estimates) -> Any:
    """Whether the log-likelihood is a local supremum, attained or not."""
    attained = (estimates.status == Status.CONVERGED) | (estimates.status == Status.BOUNDARY)
    return attained | is_level(estimates)


def identified(estimates: Estimates) -> Any:
    """For each entry of `theta`, whether it has a finite and regular estimate."""
    known = estimates.theta == estimates.theta
    if isinstance(estimates.factor, ArrowFactor):
        known &= estimates.factor.known
    elif estimates.factor is not None:
        known &= (estimates.factor == estimates.factor).all(axis=-1)
    return known & has_supremum(estimates)[..., None]


def to_estimates(objective: Objective, found: Solution, examined: bool) -> Estimates:
    """Only a solution that was `examined` can involve coordinates, or lie on a bound."""
    problem, space = objective.problem, objective.problem.space
    status = jnp.where(problem.has_data, found.status, Status.NO_DATA).astype(jnp.int8)
    position, involved = found.position, jnp.zeros(len(space.free), jnp.int8)
    justified = jnp.broadcast_to(status == Status.CONVERGED, involved.shape)
    on_bound = status == Status.BOUNDARY
    if examined:
        before = space.jacobian(position, problem.start)
        position = jnp.where(
            on_bound & (jnp.abs(found.involved) == 1), AT_BOUND * found.involved, position
        )

    factor = None if found.factor is None else space.push(position, problem.start, found.factor)
    if examined:
        assert found.factor is not None
        jacobian = space.jacobian(position, problem.start)
        heading = matmul(jnp.sign(before), found.involved.astype(before.dtype))
        touched = jnp.any((before != 0) & (found.involved != 0)[None, :], axis=1)
        # An entry is on its bound if nothing moves it any more. A held coordinate that still
        # moves something is not identified, as the mean of a component whose weight is 0.
        pinned = touched & jnp.all(jacobian == 0, axis=1)
        held = jnp.all(found.factor == 0, axis=1)
        orphaned = jnp.any((jacobian != 0) & held[None, :], axis=1)
        justified |= on_bound & ~pinned & ~orphaned
        touched = jnp.where(on_bound & jnp.any(pinned), pinned, touched)
        level = jnp.any(jnp.abs(found.involved) == LEVEL)
        signs = jnp.where(heading < 0, -1, 1) * jnp.where(level, LEVEL, 1)
        signs = jnp.where(jnp.any(found.involved == EDGE), EDGE, signs)
        involved = jnp.where(touched, signs, 0).astype(jnp.int8)
        assert factor is not None and found.limit is not None
        factor, justified = jnp.where(level, found.limit, factor), justified | level
    if may_separate(problem):
        attained = (status == Status.CONVERGED) | on_bound
        signs = when(attained, lambda: separating_move(problem, position), 0 * involved)
        separated = jnp.any(signs != 0)
        status = jnp.where(separated, jnp.int8(Status.DIVERGED), status)
        involved = jnp.where(separated, SEPARATING * signs, involved)
        justified &= ~separated
    if factor is not None:
        factor = jnp.where(space.free[:, None], jnp.where(justified[:, None], factor, jnp.nan), 0)

    theta = objective.theta(position)
    # A fit that could not start keeps the user's start, to the last digit.
    unstarted = (found.n_steps == 0) & (status >= Status.MAX_STEPS)
    theta = jnp.where(unstarted, problem.start, theta)
    loglik = jnp.where(status == Status.NO_DATA, jnp.nan, found.value + problem.penalty_at(theta))

    def iterate(row: Array) -> Array:
        theta = objective.theta(row[:-1])
        entry = jnp.append(theta, row[-1] + problem.penalty_at(theta))
        return jnp.where(jnp.any(jnp.isnan(row[:-1])), jnp.nan, entry)

    path = None if found.path is None else jax.vmap(iterate)(found.path)
    return Estimates(theta, loglik, problem.n_obs, status, found.n_steps, factor, involved, path)
