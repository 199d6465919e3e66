"""A run of several blocks in one call of a program, whose stragglers go on together.

XLA allocates afresh at each call, three times for every result of a loop over the lanes. That can
take a quarter as long as a block does, and a wider block would not fit the cache.

A block pauses once most of its lanes have finished. The others join a queue with their state, and
each `width` of them make a block of their own. No result depends on where it was computed.
"""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.linalg import take
from mlejax._jaxpr.layout import LanesLast, Pause, State
from mlejax._run.batch import Batch, numbers_per_problem
from mlejax._run.memory import held_numbers
from mlejax._run.routes import problems_in
from mlejax._run.sources import entries_of

_MOST_BLOCKS = 64
# A block pauses at this share of its lanes: a turn in the queue costs about half a pass.
_PAUSE = 0.6
_SECONDS = 0.2

# The results of the problems with these numbers, as far as the pause lets them go.
_Block = Callable[[Array, Pause], Any]


class _Queue(NamedTuple):
    """Paused lanes. The first `length` are waiting, and `gone` have had their turn."""

    state: State
    problems: Array
    length: Array
    gone: Array


class _Log(NamedTuple):
    """The results of every turn of a lane: first turns in order, then those from the queue."""

    results: Any
    later: Array  # The place of the same problem's next turn; or its own, if it was the last.


@dataclasses.dataclass(frozen=True)
class Runs:
    """Blocks of `width` problems, of which a call has room for `depth`."""

    width: int
    depth: int

    @classmethod
    def of(cls, batch: Batch, width: int) -> "Runs":
        """For a batch that holds a `Problem`. Its data and its covariances limit the depth."""
        elements = numbers_per_problem(batch)
        elements += len(problems_in(batch.tree)[0].space.free) ** 2 // 4
        depth = held_numbers() // 4 // (width * max(elements, 1))
        return cls(width, min(max(depth, 1), _MOST_BLOCKS))

    @property
    def length(self) -> int:
        return self.width * self.depth

    def run(self, program: LanesLast, count: Array, skips: Array, leaves: Sequence[Array]) -> Any:
        """The results for `count` problems, and then arbitrary ones up to `length`.

        In each mapped leaf, flattened, the problems begin after its number of `skips`.
        """
        width, state = self.width, program.blank_state()
        few = int(_PAUSE * width) if state and self.depth > 1 else 0
        # Each turn from the queue but the last finishes at least width − few lanes.
        places = width * (self.depth + (self.depth * few // (width - few) + 1 if few else 0))
        blank = jax.tree.map(lambda a: jnp.zeros((places, *a.shape), a.dtype), program.results)

        def fetched(problems: Array, real: Array) -> list[Array]:
            problems = jnp.where(real, problems, problems[0])
            pairs = enumerate(zip(leaves, program.mapped, strict=True))
            return [_rows(a, skips[key], problems) if own else a for key, (a, own) in pairs]

        def to_the_end(number: Array, results: Any) -> Any:
            problems = number * width + np.arange(width, dtype=np.int32)
            return _put(results, program(fetched(problems, problems < count)), number * width)

        if not few:
            return lax.fori_loop(np.int32(0), (count + width - 1) // width, to_the_end, blank)

        zero, room = jnp.zeros((), np.int32), width + few
        state = {dtype: jnp.zeros((len(a), room), dtype) for dtype, a in state.items()}
        queue = _Queue(state, jnp.zeros(room, np.int32), zero, zero)

        def block(problems: Array, pause: Pause) -> Any:
            return program(fetched(problems, pause.real), pause)

        *_, log = lax.while_loop(
            lambda carry: (carry[0] < count) | (carry[1].length > 0),
            lambda carry: self._turn(block, count, *carry),
            (zero, queue, _Log(blank, jnp.arange(places, dtype=np.int32))),
        )
        last = lax.while_loop(
            lambda at: jnp.any(take(log.later, at) != at),
            lambda at: take(log.later, at),
            jnp.arange(self.length, dtype=np.int32),
        )
        return jax.tree.map(lambda a: take(a, last), log.results)

    def _turn(
        self, block: _Block, count: Array, begun: Array, queue: _Queue, log: _Log
    ) -> tuple[Array, _Queue, _Log]:
        """One block: from the queue if that fills one or nothing else is left, and else new."""
        width, lanes = self.width, jnp.arange(self.width, dtype=np.int32)
        few = len(queue.problems) - width
        queued = (queue.length >= width) | (begun >= count)
        real = lanes < jnp.where(queued, queue.length, count - begun)
        problems = jnp.where(queued, queue.problems[:width], begun + lanes)
        resumed = {dtype: a[:, :width] for dtype, a in queue.state.items()}
        place = jnp.where(queued, self.length + queue.gone, begun)
        taken = jnp.where(queued, np.int32(width), 0)
        begun, queue = begun + width - taken, _without_first(queue, taken)

        is_last = (begun >= count) & (queue.length == 0)
        pause = Pause(resumed, queued & real, real, jnp.where(is_last, 0, few))
        results = block(problems, pause)

        ranks = jnp.cumsum(pause.going, dtype=np.int32)
        later = self.length + queue.gone + queue.length + ranks - 1
        log = _put(log, _Log(results, jnp.where(pause.going, later, place + lanes)), place)
        paused = jnp.searchsorted(ranks[:-1], lanes[:few], side="right", method="compare_all")
        state, problems = jax.tree.map(
            lambda whole, part: _put(whole, take(part, (..., paused)), queue.length, -1),
            (queue.state, queue.problems),
            (pause.state, problems),
        )
        return begun, _Queue(state, problems, queue.length + ranks[-1], queue.gone), log


class Shares:
    """Hands out the problems of each call to any thread that asks.

    A call is kept brief, so that progress shows and an interrupt is heard. The last calls are
    briefer still, so that the threads end together.
    """

    def __init__(self, problems: range, width: int, depth: int, threads: int) -> None:
        self._left, self._width, self._depth, self._threads = problems, width, depth, threads
        self._lock = threading.Lock()

    def __iter__(self) -> Iterator[range]:
        blocks = 1
        while True:
            with self._lock:
                blocks = min(blocks, math.ceil(len(self._left) / self._width / self._threads))
                length = blocks * self._width
                share, self._left = self._left[:length], self._left[length:]
            if not share:
                return
            start = time.perf_counter()
            yield share
            seconds = max(time.perf_counter() - start, 1e-6) / blocks
            blocks = min(max(int(_SECONDS / seconds), 1), self._depth)


def _rows(leaf: Array, skip: Array, problems: Array) -> Array:
    return jax.vmap(lambda first: entries_of(leaf, skip, first, 1)[0])(problems)


def _put(whole: Any, part: Any, first: Array, axis: int = 0) -> Any:
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, axis), whole, part
    )


def _without_first(queue: _Queue, count: Array) -> _Queue:
    def shifted(a: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate([a, a], -1), count, a.shape[-1], -1)

    state, problems = jax.tree.map(shifted, (queue.state, queue.problems))
    return _Queue(state, problems, jnp.maximum(queue.length - count, 0), queue.gone + count)
