"""Check that the results in a checkpoint are those of the model in hand.

A program's text cannot show that: it changes with every version, and leaves out large constants.
So the model is evaluated at the saved estimates. A problem that it does not confirm is fitted
again, and only if that gives another answer is the model taken for another.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.status import Status
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.objective import Objective
from mlejax._likelihood.problem import Problem
from mlejax._run.batch import Batch
from mlejax._run.blocks import map_problems
from mlejax._run.compiler import is_tuned
from mlejax._run.jobs import scatter
from mlejax._run.widths import fit_width
from mlejax._solve import certificate
from mlejax._solve.loop import Limits
from mlejax._solve.methods import AUTO

# Estimates that are no maxima, as Firth's are not, are checked by fitting this many again.
_SAMPLED = 32


def confirmed(
    batch: Batch, limits: Limits, saved: Estimates, fit: Callable[[Batch], Estimates], maxima: bool
) -> Estimates | None:
    """`saved`, with the doubtful problems fitted again; None if it is of another model."""
    if saved.theta.shape[1] != len(batch.tree.space.free):
        return None
    if saved.factor is not None and saved.factor.shape[2] != batch.tree.space.dimension:
        return None
    settings = maxima and saved.factor is not None, is_tuned()
    arguments = batch.beside(limits, saved._replace(path=None))
    sure = map_problems(_reproduces, settings, arguments, fit_width(AUTO, batch))
    if not settings[0]:
        sure[:_SAMPLED] = False
    (doubtful,) = np.nonzero(~sure)
    if len(doubtful):
        again = fit(batch.take(doubtful))
        if np.any(_contradicts(jax.tree.map(lambda a: a[doubtful], saved), again, limits)):
            return None
        scatter(saved, doubtful, again)
    return saved


def _leeway(limits: Limits) -> Array:
    """How far two fits of one problem may differ, in standard errors."""
    return np.finfo(limits.tol.dtype).eps ** 0.25 + (2 * limits.tol) ** 0.5


def _reproduces(maxima: bool, tuned: bool, arguments: tuple[Problem, Limits, Estimates]) -> Array:
    problem, limits, saved = arguments
    objective, space = Objective(problem, tuned), problem.space
    u = space.unconstrain(saved.theta)
    point = objective.points("observed" if maxima and space.dimension else None)(u)
    loglik = point.value + problem.penalty_at(saved.theta)
    level = jnp.finfo(objective.dtype).eps ** (2 / 3) * point.magnitude + 8 * point.blur
    same = (jnp.abs(loglik - saved.loglik) <= level) & problem.has_data
    same &= jnp.all(space.free | (saved.theta == problem.start))
    if point.information is not None:
        model = certificate.quadratic(point)
        errors = jnp.linalg.norm(space.push(u, problem.start, model.whitener.T), axis=1)
        gaps = jnp.abs(errors - jnp.linalg.norm(saved.factor, axis=1))
        regular = model.gain <= 10 * jnp.maximum(limits.tol, point.noise)
        regular &= jnp.all(gaps <= _leeway(limits) * errors)
        same &= regular | (saved.status != Status.CONVERGED)
    same = jnp.where(saved.status == Status.NONFINITE, ~jnp.isfinite(loglik), same)
    return jnp.where(saved.status == Status.NO_DATA, ~problem.has_data, same)


def _contradicts(saved: Estimates, again: Estimates, limits: Limits) -> np.ndarray:
    """Where two results differ by more than two versions of one program would."""
    regular, eps = saved.status == Status.CONVERGED, np.finfo(saved.loglik.dtype).eps
    with np.errstate(all="ignore"):
        gap = np.abs(saved.loglik - again.loglik) / (1 + np.abs(saved.loglik))
        differs = ~(gap <= eps**0.5 + limits.tol)
        if saved.factor is not None:
            before, now = (np.linalg.norm(each.factor, axis=2) for each in (saved, again))
            change = np.maximum(np.abs(saved.theta - again.theta), np.abs(before - now))
            differs |= np.any(change > 10 * _leeway(limits) * before, axis=1)
    # A search without a maximum may stop anywhere, but a finite supremum is the same for all.
    bounded = (saved.status == Status.BOUNDARY) & (again.status == Status.BOUNDARY)
    return np.where(regular, differs, bounded & (gap > eps**0.25))
