"""Mixed precision: a search in float32, from whose end float64 takes the last steps and judges.

Float32 only supplies a start. Unless float64 soon certifies a maximum from there, the problem is
searched in float64 from its own start, so that no other status rests on float32.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.options import current
from mlejax._core.status import Status
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.problem import Problem
from mlejax._model.pinning import is_users_penalty
from mlejax._run import devices, memory
from mlejax._run.batch import Batch, pinned
from mlejax._run.jobs import scatter
from mlejax._run.limits import MAX_DENSE
from mlejax._run.sources import Converted, Picked, Streamed, picked
from mlejax._solve.certificate import default_tol
from mlejax._solve.loop import Limits
from mlejax._solve.methods import AUTO
from mlejax._solve.protocol import Method
from mlejax._solve.solution import Solution

# Newton's method doubles seven digits in one step. After more than these, float32 had misled it.
_LAST_STEPS = 4
# Float32 has this share of the steps, so that a search which float64 would not finish in time
# does not finish here either.
_SHARE_OF_STEPS = 4

Search = Callable[[Method, Batch, Limits], tuple[Estimates, Solution]]


def may_mix(method: Method, problem: Problem, limits: Limits) -> bool:
    """Whether it is asked for. An explicit method promises the textbook's iterates, and a
    profile's refits begin beside their maximum."""
    if current().precision != "mixed" or not method._safeguarded:
        return False
    if problem.penalty is not None and not is_users_penalty(problem.penalty):
        return False
    if isinstance(jax.tree.leaves(problem)[0], Streamed):  # Reading it is all the work.
        return False
    enough = limits.max_steps >= 2 * _SHARE_OF_STEPS * _LAST_STEPS
    return bool(enough) and 0 < problem.space.dimension <= MAX_DENSE


def search_mixed(
    search: Search, attempt: Search, method: Method, batch: Batch, limits: Limits
) -> tuple[Estimates, Solution]:
    """What ``search(method, batch, limits)`` gives, for one problem or for many.

    `attempt` is the same search, but may leave its stragglers RUNNING.
    """
    batch = _sent_once(batch)
    tol = np.float32(max(limits.tol, default_tol(np.float32)))
    with np.errstate(over="ignore"):
        tree = jax.tree.map(_narrowed, batch.map(Picked.of))
    try:
        with jax.enable_x64(False):
            narrow = pinned(Batch(tree, batch.mapped))
            rough = attempt(method, narrow, Limits(tol, limits.max_steps // _SHARE_OF_STEPS))[0]
    except InputError:  # The density needs float64, or can no longer be traced.
        return search(method, batch, limits)
    problem, warm = batch.tree, rough.status == Status.CONVERGED
    if not warm.any():
        return search(method, batch, limits)

    # A start of NaN ends a lane at once.
    start = np.where(
        problem.space.free, np.where(warm[..., None], rough.theta, np.nan), problem.start
    )
    flags = jax.tree.unflatten(jax.tree.structure(problem), batch.mapped)
    mapped = tuple(jax.tree.leaves(flags.replace(start=batch.size is not None)))
    brief = limits._replace(max_steps=np.int32(_LAST_STEPS))
    estimates, found = attempt(AUTO, Batch(problem.replace(start=start), mapped), brief)
    results = estimates._replace(n_steps=np.asarray(estimates.n_steps + rough.n_steps)), found
    failed = estimates.status != Status.CONVERGED
    if failed.all():
        return search(method, batch, limits)
    if failed.any():
        (cold,) = np.nonzero(failed)
        scatter(results, cold, search(method, picked(batch, cold), limits))
    return results


def _sent_once(batch: Batch) -> Batch:
    """With the problems' own rows on the device, which both searches then read."""
    targets, pairs = (
        devices.working_devices(),
        zip(jax.tree.leaves(batch.tree), batch.mapped, strict=True),
    )
    held = sum(leaf.size for leaf, own in pairs if own)
    if not (devices.is_wide() and len(targets) == 1 and 0 < held <= memory.held_numbers()):
        return batch

    def sent(leaf: Any) -> Any:
        is_away = isinstance(leaf, jax.Array | Picked)
        return leaf if is_away else jax.device_put(np.asarray(leaf), targets[0])

    return Batch(batch.map(sent).replace(start=batch.tree.start), batch.mapped)


def _narrowed(leaf: Any) -> Any:
    """In 32 bits. Large data are converted as they are read."""
    if getattr(leaf, "dtype", None) not in (np.float64, np.int64):
        return leaf
    dtype = np.dtype(f"{leaf.dtype.kind}4")
    if isinstance(leaf, Picked):
        return Picked(leaf.stored, leaf.index, dtype)
    if isinstance(leaf, Converted):
        return Converted(leaf.stored, dtype)
    is_large = isinstance(leaf, np.ndarray) and leaf.size > memory.held_numbers()
    return Converted(leaf, dtype) if is_large else leaf.astype(dtype)
