"""Run a function of one problem over a batch: in blocks that suit the device, on all cores."""

import contextlib
import math
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.arrays import on_host
from mlejax._core.lanes import Lanes, block_of
from mlejax._core.precision import is_staging
from mlejax._jaxpr.factorisations import undivided
from mlejax._jaxpr.interpreter import NeedsCompiling
from mlejax._jaxpr.layout import LANES_LAST
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run import devices, progress
from mlejax._run.batch import Batch, in_lanes, over_lanes
from mlejax._run.compiler import is_tuned
from mlejax._run.plans import suits_host
from mlejax._run.programs import compiled, interpreted, run, run_compiled, traced
from mlejax._run.routes import data_of, problems_in
from mlejax._run.runs import Runs, Shares
from mlejax._run.sources import Cutter, Deferred, window
from mlejax._run.threads import in_threads, stop_if_abandoned, threads_for_blocks
from mlejax._run.widths import power_below

# The shapes for which each program is known to be compiled.
_LAST_CALL: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def map_problems(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    width: int,
    tunes: bool = False,
) -> Any:
    """``fn(*settings, tree)`` for each problem of `batch`, stacked; NumPy unless traced.

    `fn` is a module-level function, and `settings` are hashable: together they key the program.
    If it `tunes`, it first takes whether to use the arithmetic of our own CPU programs.
    """
    tuned = (is_tuned(), *settings) if tunes else settings
    settings = (False, *settings) if tunes else settings
    if is_staging():
        return _map_traced(fn, settings, batch, width)
    if not any(batch.mapped):
        return jax.tree.map(np.asarray, run(fn, settings, batch.tree))
    if batch.size and suits_host(jax.tree.leaves(batch.tree), [], batch.size):
        program = interpreted(fn, settings, batch.one(0).tree)
        with contextlib.suppress(NeedsCompiling):
            return in_lanes(lambda tree: program(jax.tree.leaves(tree)), batch)
    return map_compiled(fn, tuned, batch, width)


def bound(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    fixed: Any,
    like: Any,
    width: int,
    interpret: bool,
) -> Callable[[Any], Any]:
    """``fn(*settings, (fixed, args))`` as a function of `args`, which have the shapes of `like`.

    It serves code on the host, and so takes and gives plain arrays or `Lanes`. Once it is
    compiled, it takes `width` lanes at a time.
    """
    program = interpreted(fn, settings, (fixed, like)) if interpret else None
    given, structure = jax.tree.leaves(fixed), jax.tree.structure((fixed, like))

    if (lanes := block_of(given)) is not None:  # Few widths, and no more than the lanes need.
        width = min(width, max(4 ** math.ceil(math.log(max(len(lanes.active), 1), 4)), 16))

    def call(args: Any) -> Any:
        leaves = given + jax.tree.leaves(args)
        if program is not None:
            with contextlib.suppress(NeedsCompiling):
                return program(leaves)
        block: Any = block_of(leaves)
        # A shared start must not have a program to itself.
        mapped = (*(type(a) is Lanes for a in given), *[bool(block)] * (len(leaves) - len(given)))
        arrays = (block.stacked(a) if own else a for a, own in zip(leaves, mapped, strict=True))
        with on_host(False):
            batch = Batch(jax.tree.unflatten(structure, arrays), mapped)
            results = map_compiled(fn, settings, batch, width)
        return results if block is None else jax.tree.map(block.lanes, results)

    return call


def map_compiled(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    width: int,
    report: Callable[[int], None] | None = None,
) -> Any:
    """`map_problems` by a compiled program. `report` is told the size of each finished block."""
    if not any(batch.mapped):
        return jax.tree.map(np.asarray, run_compiled(fn, settings, batch.tree))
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
            results.append(run_compiled(fn, settings, batch.one(index).tree))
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
        width = min(width, power_below(2 * -(-size // len(targets)) - 1))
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
