"""Starts spread under the constraints and at the data's scale, and the best of their fits."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.arrow_factor import densely
from mlejax._core.linalg import matmul
from mlejax._core.precision import is_staging
from mlejax._core.seeds import read_seed
from mlejax._core.status import Status
from mlejax._inference.fitted import (
    AtEstimates,
    Fitted,
    in_chunks,
    is_maximum,
    varied,
)
from mlejax._likelihood.composite import data_sets
from mlejax._likelihood.estimates import Estimates
from mlejax._model.space import Leaf
from mlejax._model.transforms import Bounds, Ordered
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run.batch import Batch, numbers_per_problem
from mlejax._run.devices import is_immovable
from mlejax._run.fits import Finish, Plan, fit_problems
from mlejax._run.jobs import scatter
from mlejax._run.limits import MAX_DENSE
from mlejax._run.routes import data_of
from mlejax._solve.loop import Limits

# Candidates drawn for each start that is used. Many are impossible, or hopeless.
_CANDIDATES = 16
# Two fits within this many standard errors of each other found the same optimum.
_SAME = 0.02
_RESTARTS = 32


def fit_with_restarts(plan: Plan, batch: Batch, limits: Limits) -> Estimates:
    """The fits; from other starts, where the model's own leads to a spike, a ridge or a bound."""
    restarted = functools.partial(_restarted, plan)
    if is_staging() or (batch.size is None and is_immovable(data_of(batch.tree)[0])):
        return fit_problems(plan, batch, limits)
    if batch.size is None:
        return restarted(batch, limits, fit_problems(plan, batch, limits))
    return fit_problems(plan, batch, limits, Finish(restarted))


def _restarted(plan: Plan, batch: Batch, limits: Limits, estimates: Estimates) -> Estimates:
    irregular = Status.BOUNDARY, Status.DIVERGED, Status.SINGULAR, Status.STALLED
    failed = np.isin(estimates.status, irregular)
    if not failed.any() or estimates.factor is None or batch.tree.space.dimension > MAX_DENSE:
        return estimates
    estimates = estimates._replace(factor=densely(estimates.factor))
    pilot = Fitted(Batch(batch.tree, batch.mapped), estimates, plan, limits)
    pilot = pilot.select(np.flatnonzero(failed)) if failed.ndim else pilot
    others, value = trials(pilot, read_seed(0), _RESTARTS)
    # The first is from the model's own start, and only a regular maximum displaces it.
    stands = (others.status == Status.CONVERGED) | (np.arange(_RESTARTS) == 0)
    chosen = best(np, others, np.where(stands, value, -np.inf))
    if not failed.ndim:
        return chosen
    scatter(estimates, failed, chosen)
    return estimates


def trials(pilot: Fitted, key: Array, count: int) -> tuple[Estimates, Any]:
    """Each problem's fits from `count` starts, the user's first; and the values they maximise."""
    lead, size = np.shape(pilot.estimates.status), len(pilot.space.free)
    starts = pilot.each(_starts, (count,), (key,)).reshape(-1, size)

    def chunk(index: np.ndarray) -> Estimates:
        problems = pilot.batch.take(index // count) if lead else pilot.batch
        return fit_problems(pilot.plan, varied(problems, {"start": starts[index]}), pilot.limits)

    estimates = in_chunks(chunk, len(starts), numbers_per_problem(pilot.batch) + size**2)
    estimates = jax.tree.map(lambda a: a.reshape(*lead, count, *a.shape[1:]), estimates)
    value = estimates.loglik
    if pilot.problem.penalty is not None:
        value = value - pilot.each(_penalties, own=(estimates.theta,))
    # A spike is DIVERGED however high it has climbed.
    return estimates, pilot.xp.where(is_maximum(estimates.status), value, -np.inf)


def _penalties(at: AtEstimates, thetas: Array) -> Array:
    return jax.vmap(at.problem.penalty_at)(thetas)


def best(xp: Any, estimates: Estimates, value: Any) -> Estimates:
    """The first trial that is as high as any, up to rounding; the user's if none is a maximum."""
    top = value.max(axis=-1, keepdims=True)
    chosen = xp.argmax(value >= top - 1e3 * np.finfo(value.dtype).eps * (1 + abs(top)), axis=-1)
    at = (chosen,) if value.ndim == 1 else (np.arange(len(value)), chosen)
    return jax.tree.map(lambda leaf: xp.asarray(leaf[at]), estimates)


def distinct(estimates: Estimates, value: np.ndarray) -> np.ndarray:
    """The positions of one problem's different maxima among its trials, the highest first."""
    first = np.argmax(
        value >= value.max() - 1e3 * np.finfo(value.dtype).eps * (1 + abs(value.max()))
    )
    kept: list[int] = []
    for k in map(int, (first, *np.argsort(-value, kind="stable"))):
        if np.isfinite(value[k]) and not any(_same(estimates, value, k, j) for j in kept):
            kept.append(k)
    return np.array(kept, int)


def _same(estimates: Estimates, value: np.ndarray, k: int, j: int) -> bool:
    # An entry without a standard error is on a bound, or has no effect.
    errors = np.linalg.norm(estimates.factor[j], axis=-1)
    apart = abs(estimates.theta[k] - estimates.theta[j]) > _SAME * errors
    return abs(value[k] - value[j]) < _SAME and not apart.any()


def _starts(count: int, at: AtEstimates, key: Array) -> Array:
    """Half of the starts are the likeliest candidates, and half are any that are possible."""
    problem, total = at.problem.cleaned(), _CANDIDATES * count

    def candidate(key: Array) -> tuple[Array, Array]:
        theta = _candidate(at._replace(problem=problem), key)
        value = problem.loglik(theta) - problem.penalty_at(theta)
        inside = jnp.all(jnp.isfinite(problem.space.unconstrain(theta)))
        return theta, jnp.where(inside & jnp.isfinite(value), value, -jnp.inf)

    width = max(2**16 // max(problem.n_rows, 1), 1)
    thetas, values = map_in_blocks(candidate, jax.random.split(key, total), width)
    likeliest = jnp.argsort(-values)[: count // 2]
    spent = jnp.isinf(values).at[likeliest].set(True)
    others = jnp.argsort(spent, stable=True)[: count - 1 - count // 2]
    return jnp.concatenate([problem.start[None], thetas[likeliest], thetas[others]])


def _candidate(at: AtEstimates, key: Array) -> Array:
    """Each parameter is drawn around the start, around the first fit, or from the data."""
    problem, space, dtype = at.problem, at.problem.space, at.theta.dtype
    keys = iter(jax.random.split(key, 6 + len(space.leaves)))
    origin, bounded = space.unconstrain(problem.start), space.ends.any(axis=1)
    # A bounded coordinate is a logarithm or a logit, which has no units.
    width = jnp.where(bounded, 1.5, jnp.where(origin == 0, 1, jnp.abs(origin)))
    width *= 10 ** jax.random.uniform(next(keys), (), dtype, -1, 0.5)
    near_start = origin + width * jax.random.normal(next(keys), origin.shape, dtype)
    # One row's standard error is the data's own scale for each parameter.
    reach = jnp.sqrt(problem.n_obs) * 10 ** jax.random.uniform(next(keys), (), dtype, -0.5, 1)
    step = reach * matmul(at.factor, jax.random.normal(next(keys), origin.shape, dtype))
    from_data = [
        _from_data(at, leaf, start, next(keys)).ravel()
        for leaf, start in zip(space.leaves, space.split(problem.start), strict=True)
    ]
    thetas = [at.theta + step, jnp.where(space.free, jnp.concatenate(from_data), problem.start)]
    options = jnp.stack([near_start, *map(space.unconstrain, thetas), origin])
    # Often all parameters take one way, and otherwise each its own.
    ways = jax.random.randint(next(keys), (len(space.leaves) + 1,), 0, len(options))
    ways = jnp.where(jax.random.bernoulli(next(keys), 0.3), ways[0] % 3, ways[1:])
    way = ways[np.repeat(np.arange(len(space.leaves)), [len(leaf.ends) for leaf in space.leaves])]
    position = jnp.take_along_axis(options, way[None], axis=0)[0]
    return space.constrain(jnp.where(jnp.isfinite(position), position, near_start), problem.start)


def _from_data(at: AtEstimates, leaf: Leaf, start: Array, key: Array) -> Array:
    """Values that a column of the data takes; for a scale, the distances between two rows."""
    if not isinstance(leaf.constraint, Bounds | Ordered) or not leaf.free.size:
        return start * jnp.nan
    problem, keys = at.problem, jax.random.split(key, 4)
    options = []
    sets = [own for own in data_sets(problem).values() if own.n_rows]
    of_y = [(column, own) for own in sets for column in jax.tree.leaves(own.y)]
    of_x = [(column, own) for own in sets for column in jax.tree.leaves(own.x)]
    for column, data in of_y + of_x:
        table = column.reshape(len(column), -1).astype(start.dtype)
        # A vector as long as a row of the data is drawn as one row.
        whole = leaf.shape[-1:] == table.shape[1:] != (1,)
        shape = (2, *leaf.shape[: len(leaf.shape) - whole])
        rows = jax.random.choice(keys[0], len(table), shape, p=data.weights)
        columns = jax.random.randint(keys[1], (), 0, max(table.shape[1], 1))
        options += [table[rows] if whole else table[rows, columns]] if table.size else []
    # Half of the draws are from y, whatever x holds.
    if not (own := len(of_y)):
        return start * jnp.nan
    pick = jax.random.randint(keys[2], (), 0, 2 * len(options))
    value, other = jnp.stack(options)[jnp.where(pick < len(options), pick, pick % own)]
    if isinstance(leaf.constraint, Ordered):
        return jnp.sort(value, axis=-1)
    lower, upper = leaf.constraint.limits(leaf.shape)
    is_scale = (lower == 0) & (upper == np.inf) & jax.random.bernoulli(keys[3], 0.7)
    return jnp.where(is_scale, jnp.abs(value - other), value)
