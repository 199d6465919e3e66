"""A run of several blocks in one call of a program, whose stragglers go on together.

XLA allocates afresh at each call, three times for every result of a loop over the lanes. That can
take a quarter as long as a block does, and a wider block would not fit the cache.

A block pauses once most of its lanes have finished. The others join a queue with their state, and
each `width` of them make a block of their own. No result depends on where it was computed.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._run.layout import LanesLast, Pause, State

_MOST_BLOCKS = 64
_MOST_BYTES = 2**22
# A block pauses at this share of its lanes: a turn in the queue costs about half a pass.
_PAUSE = 0.45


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
    def of(cls, width: int, elements: int) -> "Runs":
        """For problems whose own arguments and results have so many elements."""
        return cls(width, min(max(_MOST_BYTES // (8 * width * max(elements, 1)), 1), _MOST_BLOCKS))

    @property
    def length(self) -> int:
        return self.width * self.depth

    def shared_out(self, first: int, size: int, threads: int) -> Iterator[range]:
        """The problems of each call. The last calls are short, so that the threads end together."""
        while first < size:
            blocks = min(math.ceil((size - first) / self.width / threads), self.depth)
            yield range(first, min(first + blocks * self.width, size))
            first += blocks * self.width

    def run(self, program: LanesLast, count: Array, skips: Array, leaves: Sequence[Array]) -> Any:
        """The results for `count` problems, and then arbitrary ones up to `length`.

        In each mapped leaf, flattened, the problems begin after its number of `skips`.
        """
        width, lanes = self.width, np.arange(self.width, dtype=np.int32)
        state = program.blank_state()
        few = int(_PAUSE * width) if state and self.depth > 1 else 0
        # Each turn from the queue but the last finishes width − few lanes.
        turns = self.depth + (self.depth * few // (width - few) + 1 if few else 0)

        def turn(carry: tuple[Array, _Queue, _Log]) -> tuple[Array, _Queue, _Log]:
            begun, queue, log = carry
            queued = (queue.length >= width) | (begun >= count)
            real = lanes < jnp.where(queued, queue.length, count - begun)
            problems = jnp.where(queued, queue.problems[:width], begun + lanes)
            problems = jnp.where(real, problems, problems[0])
            own = [
                _rows(leaf, skips[key], problems) if program.mapped[key] else leaf
                for key, leaf in enumerate(leaves)
            ]
            if not few:
                return begun + width, queue, log._replace(results=_put(log.results, program(own), begun))

            is_last = (begun + jnp.where(queued, 0, width) >= count) & (
                queue.length <= jnp.where(queued, width, 0)
            )
            resumed = {dtype: a[:, :width] for dtype, a in queue.state.items()}
            pause = Pause(resumed, queued & real, real, jnp.where(is_last, 0, few))
            results = program(own, pause)

            place = jnp.where(queued, self.length + queue.gone, begun)
            queue = _without_first(queue, jnp.where(queued, width, 0))
            ranks = jnp.cumsum(pause.going, dtype=np.int32)
            later = self.length + queue.gone + queue.length + ranks - 1
            log = _put(log, _Log(results, jnp.where(pause.going, later, place + lanes)), place)
            paused = jnp.sum(ranks <= lanes[:few, None], axis=1, dtype=np.int32).clip(max=width - 1)
            state, problems = jax.tree.map(
                lambda whole, part: _append(whole, part, paused, queue.length),
                (queue.state, queue.problems),
                (pause.state, problems),
            )
            queue = _Queue(state, problems, queue.length + ranks[-1], queue.gone)
            return begun + jnp.where(queued, 0, width), queue, log

        zero, places = np.int32(0), jnp.arange(turns * width, dtype=np.int32)
        state = {dtype: jnp.zeros((len(a), width + few), dtype) for dtype, a in state.items() if few}
        queue = _Queue(state, jnp.zeros(width + few, np.int32), zero, zero)
        blank = jax.tree.map(lambda a: jnp.zeros((len(places), *a.shape), a.dtype), program.results)
        *_, log = lax.while_loop(
            lambda carry: (carry[0] < count) | (carry[1].length > 0),
            turn,
            (zero, queue, _Log(blank, places)),
        )
        if not few:
            return log.results
        last = lax.while_loop(
            lambda at: jnp.any(take(log.later, at) != at),
            lambda at: take(log.later, at),
            places[: self.length],
        )
        return jax.tree.map(lambda a: take(a, last), log.results)


def take(array: Array, index: Any) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _rows(leaf: Array, skip: Array, problems: Array) -> Array:
    size, flat = math.prod(leaf.shape[1:]), leaf.reshape(-1)
    rows = jax.vmap(lambda first: lax.dynamic_slice_in_dim(flat, first, size, allow_negative_indices=False))(skip + size * problems)
    return rows.reshape(len(problems), *leaf.shape[1:])


def _put(whole: Any, part: Any, first: Array) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), whole, part)


def _without_first(queue: _Queue, count: Array) -> _Queue:
    def shifted(a: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate([a, a], -1), count, a.shape[-1], -1)

    state, problems = jax.tree.map(shifted, (queue.state, queue.problems))
    return _Queue(state, problems, jnp.maximum(queue.length - count, 0), queue.gone + count)


def _append(whole: Array, part: Array, lanes: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, take(part, (..., lanes)), first, -1)
