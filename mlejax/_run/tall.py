"""One fit to many rows. Every pass reads them all, so a fit to a sample of them comes first."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.linalg import whiten
from mlejax._core.status import Status
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.nonfinite import Culprit, find_culprit
from mlejax._likelihood.objective import Objective
from mlejax._likelihood.problem import Problem
from mlejax._run.arrow_objective import ArrowObjective
from mlejax._run.hosted import Hosted
from mlejax._run.plans import route_for
from mlejax._run.programs import run
from mlejax._run.routes import data_of
from mlejax._run.row_sums import Rows
from mlejax._run.sources import Spent, Stream, padded, sample_rows, stretches
from mlejax._solve.acceleration import COSTLY_CURVATURE
from mlejax._solve.loop import Limits

_STRIDE = 17
_ROWS_PER_PARAMETER = 50
_SAMPLE_STEPS = 50
# Far below the sample's own error, which is a gain of about `_STRIDE` for each parameter.
_SAMPLE_TOL = 1e-2
_REFINING_STEPS = 6
# The step from such a gain ends near enough for a single step of Newton's to finish.
_REFINED_GAIN = 0.1


def from_sample(
    search: Callable[[Problem, Limits], Estimates], problem: Problem, limits: Limits
) -> Estimates | None:
    """The maximum reached by way of a sample's; None unless both are certified.

    The sample's sums are scaled up, so that it stands in for the rows in the same program, and a
    penalty keeps its strength. Its steps count.
    """
    enough = problem.n_rows >= _STRIDE * _ROWS_PER_PARAMETER * problem.space.dimension
    if not (enough and limits.max_steps >= 4 * _SAMPLE_STEPS and problem.space.dimension):
        return None
    leaves, rebuilt = data_of(problem)
    sample = sample_rows(leaves, _STRIDE)
    scale = problem.n_rows / len(sample[0])
    n_obs = problem.n_rows if problem.weights is None else scale * sample[-1].sum()
    stream = Stream(lambda: [sample], n_obs, sample, scale)
    brief = Limits(type(limits.tol)(_SAMPLE_TOL), np.int32(_SAMPLE_STEPS))
    rough = search(rebuilt(stream.leaves(problem.n_rows)), brief)
    if rough.status != Status.CONVERGED:
        return None
    start, n_steps = rough.theta, rough.n_steps
    if problem.space.dimension >= COSTLY_CURVATURE:
        start, more = map(
            np.asarray, run(_refine, (), (problem.replace(start=start), rough.factor))
        )
        n_steps = n_steps + more
    left = limits._replace(max_steps=np.int32(limits.max_steps - n_steps))
    estimates = search(problem.replace(start=start), left)
    if estimates.status != Status.CONVERGED:
        return None
    return estimates._replace(n_steps=np.asarray(estimates.n_steps + n_steps))


def _refine(arguments: tuple[Problem, Array]) -> tuple[Array, Array]:
    """Steps with the score of all the rows and the sample's covariance F Fᵀ; and their number.

    Each costs O(np) where Newton's costs O(np²), and cuts the gain by the square of the sample's
    relative error. A step stands only if the gain before it fell.
    """
    problem, factor = arguments
    objective, space = Objective(problem), problem.space
    evaluate = objective.points(None)

    def step(carry: tuple[Array, Array, Array, Array, Any]) -> Any:
        best, u, previous, count, _ = carry
        jacobian = space.jacobian(u, problem.start)
        # The factor's columns are moves of theta, and these are the same moves in u.
        # LAPACK would wake threads that then spin while the rows are summed.
        inverse = whiten(jacobian.T @ jacobian)
        basis = inverse.T @ (inverse @ (jacobian.T @ factor))
        white = evaluate(u).gradient @ basis
        gain = white @ white / 2
        falling = gain < previous / 10
        going = falling & (gain > _REFINED_GAIN) & (count < _REFINING_STEPS)
        ahead = u + basis @ white
        best = jnp.where(going | (gain < previous), jnp.where(falling & ~going, ahead, u), best)
        return best, ahead, gain, count + falling, going

    u, infinite = objective.start(), jnp.asarray(np.inf, objective.dtype)
    best, _, _, count, _ = lax.while_loop(
        lambda c: c[4], step, (u, u, infinite, jnp.int32(0), True)
    )
    return objective.theta(best), count


def locate_culprit(problem: Problem) -> Culprit | None:
    """`find_culprit` in bounded memory; None if the data were not kept."""
    leaves, rebuilt = data_of(problem)
    if isinstance(leaves[0], Spent):
        return None
    if (objective := ArrowObjective.of(problem)) is not None:
        return _among_groups(problem, objective.summed.rows)
    route = route_for(problem)
    if not isinstance(route, Hosted):
        return run(find_culprit, (), problem)
    found: list[Any] = []
    for at, rows in enumerate(stretches(leaves, route.rows)):
        part = rebuilt([padded(leaf, 0, route.rows) for leaf in rows])
        real = np.arange(route.rows) < len(rows[0])
        weights = real * (np.ones(1, problem.start.dtype) if part.weights is None else part.weights)
        own = jax.tree.map(np.asarray, run(find_culprit, (), part.replace(weights=weights)))
        found.append(own._replace(row=np.where(own.row < 0, -1, own.row + at * route.rows)))
    first = min(found, key=lambda own: own.order)
    return first._replace(n_rows=sum(own.n_rows for own in found if own.order == first.order))


def _among_groups(problem: Problem, rows: Rows) -> Culprit:
    """Only the first faulty row is differentiated in all of the many parameters."""
    with np.errstate(all="ignore"):
        terms = rows.terms(np.asarray(problem.start))
    held = np.zeros(terms.first.shape, bool)
    held[: len(rows.read)] = ~np.append(problem.space.free, False)[rows.read]
    faults = [
        ~np.isfinite(terms.value),
        ~(np.isfinite(terms.first) | held).all(axis=0),
        ~(np.isfinite(terms.second) | held[None] | held[:, None]).all(axis=(0, 1)),
    ]
    faulty = next((flags for flags in faults if flags.any()), faults[0])
    counted = np.ones(problem.n_rows) if problem.weights is None else np.asarray(problem.weights)
    row = np.flatnonzero(counted > 0)[np.argmax(faulty)]
    y, x = jax.tree.map(lambda leaf: np.asarray(leaf)[row : row + 1], (problem.y, problem.x))
    found = run(find_culprit, (), problem.replace(y=y, x=x, weights=None))
    return found._replace(row=np.where(found.row < 0, -1, row), n_rows=faulty.sum())
