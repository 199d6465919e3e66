"""Send a batch's blocks to the working devices, as wide as memory allows; collect the results."""

import functools
import math
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import make_single_device_sharding

from mlejax._core.precision import float_dtype
from mlejax._jaxpr.layout import LANES_LAST
from mlejax._run import devices, memory
from mlejax._run.batch import Batch
from mlejax._run.compiler import is_tuned
from mlejax._run.programs import compiled
from mlejax._run.runs import Runs, Shares
from mlejax._run.sources import Cutter, Deferred, Picked, window
from mlejax._run.threads import in_threads, stop_if_abandoned, threads_for_blocks
from mlejax._run.widths import device_width, guessed_width

# The shapes for which each program is known to be compiled.
_LAST_CALL: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
_NEEDS: weakref.WeakKeyDictionary[Any, dict[Any, memory.Needs]] = weakref.WeakKeyDictionary()


class _Blocks:
    """The calls of ``fn(*settings, tree)`` for blocks of one `width`, a plain one for each."""

    def __init__(self, fn: Any, settings: tuple[Hashable, ...], batch: Batch, width: int) -> None:
        self.width, self.size = width, batch.size or 0
        self.pairs = list(zip(jax.tree.leaves(batch.tree), batch.mapped, strict=True))
        self.runs = Runs.of(batch, width) if fn in LANES_LAST and is_tuned() else None
        self.program = compiled(fn, settings, batch.tree, batch.mapped, runs=self.runs)
        self.length = self.runs.length if self.runs else width
        self._cutter = Cutter(self.length)

    def needs(self, device: Any) -> int:
        """The bytes of one call, with its own problems' data."""
        shapes, own_bytes = self._counts(0, np.zeros(len(self.pairs), int)), 0
        for leaf, own in self.pairs:
            like = jax.typeof(np.empty(0, leaf.dtype) if isinstance(leaf, Deferred) else leaf)
            shape = (self._lanes(leaf), *leaf.shape[1:]) if own else np.shape(leaf)
            placed = make_single_device_sharding(device) if self._places or not own else None
            shapes.append(
                jax.ShapeDtypeStruct(shape, like.dtype, sharding=placed, weak_type=like.weak_type)
            )
            own_bytes += own * math.prod(shape) * like.dtype.itemsize
        return own_bytes + memory.working_bytes(self.program, shapes)

    def call(self, problems: range, shared: list[Any], device: Any) -> tuple[Any, int]:
        """The results of a block that holds these `problems`, and the place of the first."""
        leaves, skips, place = list(shared), np.zeros(len(self.pairs), int), 0
        for key, (leaf, own) in enumerate(self.pairs):
            if own:
                leaves[key], skips[key], place = self._cut(key, leaf, problems)
        if self._places:
            leaves = jax.device_put(leaves, device)
        return self.program(*self._counts(len(problems), skips), *leaves), place

    @functools.cached_property
    def _places(self) -> bool:
        """Whether a block must be put on its device: otherwise it follows what is shared."""
        away = (isinstance(leaf, jax.Array | Picked) for leaf, own in self.pairs if own)
        return all(own for _, own in self.pairs) or any(away)

    def _counts(self, count: int, skips: np.ndarray) -> list[Any]:
        return [np.int32(count), skips] if self.runs else []

    def _lanes(self, leaf: Any) -> int:
        return self._cutter.room(leaf) if self.runs else self.width

    def _cut(self, key: int, leaf: Any, problems: range) -> tuple[Any, int, int]:
        if not self.runs:
            # A short block is filled with copies of its last problem, which add no passes.
            return self._cutter.cut(key, leaf, problems.start), 0, 0
        whole = np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
        part = window(whole, slice(problems.start, problems.stop))
        return *self._cutter.around(key, np.asarray(part) if type(part) is Picked else part), 0


class _WideBlocks(_Blocks):
    """For the GPU plan. Nothing is copied on the host, and a device's data are cut where they lie.

    A short block is filled with other problems. Copies of one might all be stragglers.
    """

    _places = True

    def _cut(self, key: int, leaf: Any, problems: range) -> tuple[Any, int, int]:
        first = max(min(problems.start, self.size - self.width), 0)
        lanes: Any = slice(first, first + self.width)
        if self.size < self.width:
            lanes = np.arange(self.width) % self.size
        part = Picked.of(leaf)[lanes]
        return part.gathered() if type(part) is Picked else part, 0, problems.start - first


class _Results:
    """The results of the blocks that are done, in NumPy arrays."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._done, self._arrays, self._structure = list[range](), list[Any](), None

    def add(self, problems: range, results: Any, place: int) -> None:
        values, self._structure = jax.tree.flatten(results)
        self._store(problems, values, slice(place, place + len(problems)))
        self._done.append(problems)

    def _store(self, problems: range, values: list[Any], lanes: slice) -> None:
        with self._lock:
            if not self._arrays:
                self._arrays = [np.empty((self._size, *a.shape[1:]), a.dtype) for a in values]
        if not devices.on_cpu():  # The copies then overlap.
            values = jax.device_get(values)
        for array, value in zip(self._arrays, values, strict=True):
            array[problems.start : problems.stop] = np.asarray(value)[lanes]

    def first_gap(self) -> range:
        first = 0
        for done in sorted(self._done, key=lambda done: done.start):
            if done.start > first:
                return range(first, done.start)
            first = done.stop
        return range(first, self._size)

    def whole(self) -> Any:
        return jax.tree.unflatten(self._structure, self._arrays)


class _KeptResults(_Results):
    """The same, left on the one device that computed them."""

    def _store(self, problems: range, values: list[Any], lanes: slice) -> None:
        self._arrays.append(
            (problems.start, (lanes.start, lanes.stop), jax.block_until_ready(values))
        )

    def whole(self) -> Any:
        _, spans, blocks = zip(*sorted(self._arrays, key=lambda own: own[0]), strict=True)
        return jax.tree.unflatten(self._structure, _joined(spans, blocks))


@functools.partial(jax.jit, static_argnums=0)
def _joined(spans: tuple[tuple[int, int], ...], blocks: Any) -> list[Any]:
    def join(*parts: Any) -> Any:
        return jnp.concatenate([a[slice(*span)] for a, span in zip(parts, spans, strict=True)])

    return jax.tree.map(join, *blocks)


def dispatch(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    width: int,
    report: Callable[[int], None] | None,
    *,
    keeps: bool,
    stragglers: bool,
) -> Any:
    """``fn(*settings, tree)`` for each problem. `width` is what suits a core's cache.

    If memory runs out, the blocks that are not done go on at half the width.
    """
    pairs = list(zip(jax.tree.leaves(batch.tree), batch.mapped, strict=True))
    size, targets, wide = batch.size, devices.working_devices(), devices.is_wide()
    if not size:
        program: Any = compiled(fn, settings, batch.tree, batch.mapped)
        shapes = (jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a, _ in pairs)
        return jax.tree.map(lambda a: np.empty(a.shape, a.dtype), program.eval_shape(*shapes))

    blocks_of = functools.cache(
        functools.partial(_WideBlocks if wide else _Blocks, fn, settings, batch)
    )
    wanted = device_width(-(-size // len(targets)), width, stragglers) if wide else width
    results = (_KeptResults if keeps and wide and len(targets) == 1 else _Results)(size)
    shared = [None if own else np.asarray(a) if isinstance(a, Deferred) else a for a, own in pairs]
    sent = wide * sum(a.nbytes for a in shared if isinstance(a, np.ndarray))
    needs, threads = _needs_of(fn, settings, batch), threads_for_blocks(targets)
    # A CPU's devices share one memory.
    apart = 1 if targets[0].platform == "cpu" else len(targets)
    copies: list[Any] = []
    while gap := results.first_gap():
        chosen, flying = needs.fit(
            lambda own: blocks_of(own).needs(targets[0]),
            lambda room, most=wanted: guessed_width(width, room) if wide else most,  # type: ignore[misc]
            wanted,
            lambda own: -(-min(threads, -(-size // own)) // apart),
            sent,
        )
        # What the problems share goes to each device once.
        copies += [jax.device_put(shared, to) for to in targets[len(copies) : -(-size // chosen)]]
        try:
            _run(blocks_of(chosen), gap, copies, min(flying * apart, threads), results, report)
        except Exception as error:
            if chosen == 1 or not memory.is_exhausted(error):
                raise
            needs.failed(chosen, flying)
            wanted = chosen // 2
    return results.whole()


def _needs_of(fn: Callable[..., Any], settings: tuple[Hashable, ...], batch: Batch) -> memory.Needs:
    if memory.capacity() is None:
        return memory.Needs()
    known = _NEEDS.setdefault(compiled(fn, settings, batch.tree, batch.mapped), {})
    # On a CPU the length of a run follows the budget.
    length = None if devices.is_wide() else memory.held_numbers()
    key = devices.working_devices()[0].device_kind, float_dtype(), length
    return known.setdefault(key, memory.Needs())


def _run(
    blocks: _Blocks,
    gap: range,
    copies: list[Any],
    threads: int,
    results: _Results,
    report: Callable[[int], None] | None,
) -> None:
    width, targets = blocks.width, devices.working_devices()

    def fill(problems: range) -> None:
        turn = problems.start // blocks.length % len(copies)
        results.add(problems, *blocks.call(problems, copies[turn], targets[turn]))
        if report is not None:
            report(len(problems))

    def work(shares: Shares) -> None:
        for problems in shares:
            stop_if_abandoned()
            fill(problems)

    call = width, *(np.shape(leaf)[own:] for leaf, own in blocks.pairs)
    if len(gap) <= width or _LAST_CALL.get(blocks.program) != call:
        # The user's functions are traced in the user's thread, where a debugger can follow.
        fill(gap[:width])
        gap, _LAST_CALL[blocks.program] = gap[width:], call
    if gap:
        threads = min(threads, -(-len(gap) // width))
        in_threads(work, [Shares(gap, width, blocks.length // width, threads)] * threads, threads)
