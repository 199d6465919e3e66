"""Several blocks in one call of a program.

XLA allocates afresh at each call, three times for every result of a loop over the lanes. That can
take a quarter as long as a block does, and a wider block would not fit the cache.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import os
_MOST_BLOCKS = int(os.environ.get("MB",16))
_MOST_BYTES = 2**int(os.environ.get("BY",22))


@dataclasses.dataclass(frozen=True)
class Runs:
    """Blocks of `width` problems, of which a call has room for `depth`."""

    width: int
    depth: int = 1

    @classmethod
    def of_small(cls, width: int, elements: int) -> "Runs":
        """For problems whose own arguments and results have so many elements."""
        return cls(width, min(max(_MOST_BYTES // (8 * width * max(elements, 1)), 1), _MOST_BLOCKS))

    def shared_out(self, first: int, size: int, threads: int) -> Iterator[range]:
        """The problems of each call. The last calls are short, so that the threads end together."""
        while first < size:
            blocks = min(math.ceil((size - first) / self.width / threads), self.depth)
            yield range(first, min(first := first + blocks * self.width, size))

    def program(self, block: Callable[..., Any], mapped: Sequence[bool]) -> Callable[..., Any]:
        """`block` for the first `count` blocks of its mapped arguments; the rest is never read."""
        once = jax.jit(block, inline=True)

        def run(count: Array, *leaves: Array) -> Any:
            def cut(first: Any) -> list[Array]:
                return [
                    lax.dynamic_slice_in_dim(leaf, first, self.width) if own else leaf
                    for leaf, own in zip(leaves, mapped, strict=True)
                ]

            def put(whole: Array, part: Array, first: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part, first, 0)

            def one(k: Array, results: Any) -> Any:
                first = k * self.width
                return jax.tree.map(lambda *pair: put(*pair, first), results, once(*cut(first)))

            if self.depth == 1:
                return block(*leaves)
            length = self.depth * self.width
            shapes = jax.eval_shape(once, *cut(0))
            blank = jax.tree.map(lambda a: jnp.zeros((length, *a.shape[1:]), a.dtype), shapes)
            return lax.fori_loop(0, count, one, blank)

        run.__name__ = block.__name__
        return run
