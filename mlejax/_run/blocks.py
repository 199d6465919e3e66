"""Run a function of one problem over a batch: in blocks that suit the device, on all cores."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._numerics.blocks import map_in_blocks
from mlejax._numerics.factorisations import undivided
from mlejax._numerics.precision import is_staging
from mlejax._run import devices, progress
from mlejax._run.batch import Batch, over_lanes
from mlejax._run.layout import LANES_LAST
from mlejax._run.programs import compiled, is_tuned, run, traced
from mlejax._run.routes import data_of, problems_in
from mlejax._run.runs import Runs, Shares
from mlejax._run.sources import Cutter, Deferred, window
from mlejax._run.threads import in_threads, stop_if_abandoned, threads_for_blocks

_BLOCK_ELEMENTS = 2**15
_MAX_WIDTH = 512
# On an accelerator: room for 32 working arrays of float64, in each of two blocks in flight.
_BYTES_PER_ELEMENT = 512
# The shapes for which each program is known to be compiled.
_LAST_CALL: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def block_width(work: int) -> int:
    """How many problems share a block, if one problem's working arrays have `work` elements.

    It does not depend on the size of the batch, so that batches of all sizes share one program.
    """
    if devices.is_wide():
        return _power_below(devices.device_memory() // _BYTES_PER_ELEMENT // max(work, 1))
    return min(_power_below(_BLOCK_ELEMENTS // max(work, 1)), _MAX_WIDTH)


def _power_below(count: int) -> int:
    return 1 << max(count, 1).bit_length() - 1


def map_problems(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    width: int,
    report: Callable[[int], None] | None = None,
) -> Any:
    """``fn(*settings, tree)`` for each problem of `batch`, stacked; NumPy unless traced.

    `fn` is a module-level function, and `settings` are hashable: together they key the program.
    `report` is told the size of each block that is done.
    """
    if is_staging():
        return _map_traced(fn, settings, batch, width)
    if not any(batch.mapped):
        return jax.tree.map(np.asarray, run(fn, settings, batch.tree))
    if batch.size and shares_tall_rows(batch):
        return _map_in_turn(fn, settings, batch, report)
    return devices.over_shards(lambda part, _: _map(fn, settings, part, width, report), batch)


def shares_tall_rows(batch: Batch) -> bool:
    """Whether all the problems have the same rows, which are too many to bring to one device."""
    leaves, structure = jax.tree.flatten(batch.tree)
    own = [leaf for leaf, mapped in zip(leaves, batch.mapped, strict=True) if mapped]
    problems = problems_in(batch.tree)
    if len(problems) != 1 or any(map(devices.is_spread, own)):
        return False
    (flags,) = problems_in(jax.tree.unflatten(structure, batch.mapped))
    return not any(data_of(flags)[0]) and devices.is_immovable(data_of(problems[0])[0])


def _map_in_turn(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    report: Callable[[int], None] | None,
) -> Any:
    """One problem at a time, as a profile's refits of sharded or streamed rows need."""
    results = []
    for index in range(batch.size or 0):
        with progress.muted():
            results.append(run(fn, settings, batch.one(index).tree))
        if report is not None:
            report(1)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _map_traced(
    fn: Callable[..., Any], settings: tuple[Hashable, ...], batch: Batch, width: int
) -> Any:
    leaves, structure = jax.tree.flatten(batch.tree)
    leaves = [jnp.asarray(np.asarray(a) if isinstance(a, Deferred) else a) for a in leaves]
    # A batch that may be sharded is left whole, for XLA to partition.
    if not (batch.size and width and devices.on_cpu() and jax.device_count() == 1):
        lanes = over_lanes(lambda tree: traced(fn, settings, tree), batch.mapped)
        return lanes(jax.tree.unflatten(structure, leaves))

    def one(own: dict[int, Any]) -> Any:
        return fn(
            *settings, jax.tree.unflatten(structure, [own.get(i, a) for i, a in enumerate(leaves)])
        )

    own = {i: a for i, a in enumerate(leaves) if batch.mapped[i]}
    return undivided(lambda own: map_in_blocks(one, own, width))(own)


def _map(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    width: int,
    report: Callable[[int], None] | None,
) -> Any:
    pairs = list(zip(jax.tree.leaves(batch.tree), batch.mapped, strict=True))
    size, targets = batch.size, devices.working_devices()
    if not size:
        program = compiled(fn, settings, batch.tree, batch.mapped)
        shapes = (jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a, _ in pairs)
        results = program.eval_shape(*shapes)  # type: ignore[attr-defined]
        return jax.tree.map(lambda a: np.empty(a.shape, a.dtype), results)
    if devices.is_wide():
        width = min(width, _power_below(2 * -(-size // len(targets)) - 1))
    runs = Runs.of(batch, width) if fn in LANES_LAST and is_tuned() else None
    program = compiled(fn, settings, batch.tree, batch.mapped, runs=runs)
    # What the problems share goes to each device once.
    shared = [None if own else np.asarray(a) if isinstance(a, Deferred) else a for a, own in pairs]
    copies = [jax.device_put(shared, device) for device in targets[: -(-size // width)]]
    cutter = Cutter(runs.length if runs else width)
    call = width, *(np.shape(a)[own:] for a, own in pairs)
    results, structure, lock = list[np.ndarray](), list[Any](), threading.Lock()

    def fill(problems: range) -> None:
        first = problems.start
        turn = first // cutter.length % len(copies)
        leaves, skips = list(copies[turn]), np.zeros(len(pairs), int)
        for key, (a, own) in enumerate(pairs):
            if own and runs:
                whole = np.asarray(a) if isinstance(a, jax.Array) else a
                part = window(whole, slice(first, problems.stop))
                leaves[key], skips[key] = cutter.around(key, part)
            elif own:
                # A short block is filled with copies of its last problem, which add no passes.
                leaves[key] = cutter.cut(key, a, first)
        if all(batch.mapped) or any(isinstance(a, jax.Array) for a, own in pairs if own):
            leaves = jax.device_put(leaves, targets[turn])
        counts = (np.int32(len(problems)), skips) if runs else ()
        values, tree = jax.tree.flatten(program(*counts, *leaves))
        with lock:
            if not structure:
                results.extend(np.empty((size, *a.shape[1:]), a.dtype) for a in values)
                structure.append(tree)
        for result, value in zip(results, values, strict=True):
            result[first : problems.stop] = np.asarray(value)[: len(problems)]
        if report is not None:
            report(len(problems))

    def work(shares: Shares) -> None:
        for problems in shares:
            stop_if_abandoned()
            fill(problems)

    done = 0
    if size <= width or _LAST_CALL.get(program) != call:
        # The user's functions are traced in the user's thread, where a debugger can follow.
        fill(range(done := min(width, size)))
        _LAST_CALL[program] = call
    if done < size:
        threads = min(threads_for_blocks(targets), -(-(size - done) // width))
        shares = Shares(range(done, size), width, cutter.length // width, threads)
        in_threads(work, [shares] * threads, threads)
    return structure[0].unflatten(results)
