"""Costly work that only some of a block's problems need, done for those alone."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.control import select, when
from mlejax._core.linalg import take
from mlejax._jaxpr.closures import hoisted

_T = TypeVar("_T")
# A group waits for its slowest lane, and a small one for the launches of its loops.
_ELEMENTS, _MOST_LANES = 13500, 128


def gathered(flag: Array, compute: Callable[[], _T], otherwise: _T, work: int) -> _T:
    """`when`; but under `vmap` the lanes that raise the `flag` are taken in groups of their own.

    `work` is the size of one lane's arrays. Such small groups suit a CPU alone.
    """
    pure, tracers, _ = hoisted(compute)
    width = min(max(_ELEMENTS // work, 1), _MOST_LANES)

    @jax.custom_batching.custom_vmap
    def chosen(flag: Array, tracers: list[Any], otherwise: _T) -> _T:
        return when(flag, lambda: pure(tracers), otherwise)

    @chosen.def_vmap
    def in_groups(size: int, mapped: Any, flags: Array, tracers: list[Any], otherwise: _T) -> Any:
        def spread(own: bool, a: Array) -> Array:
            return a if own else jnp.broadcast_to(a, (size, *a.shape))

        count, flags = -(-size // -(-size // width)), spread(mapped[0], flags)
        ranks = jnp.cumsum(flags, dtype=np.int32) - 1

        def some(group: Array, results: _T) -> _T:
            # A short group is filled with its last lane. Gathers, since XLA's scatter is slow.
            wanted = jnp.minimum(group * count + np.arange(count, dtype=np.int32), ranks[-1])
            lanes = jnp.searchsorted(ranks, wanted, method="compare_all")
            taken = [
                take(a, lanes) if own else a for own, a in zip(mapped[1], tracers, strict=True)
            ]
            axes = [0 if own else None for own in mapped[1]]
            found = jax.vmap(pure, (axes,), axis_size=count)(taken)
            places, here = jnp.maximum(ranks, 0) % count, flags & (ranks // count == group)
            return jax.vmap(select)(here, jax.tree.map(lambda a: take(a, places), found), results)

        first = jax.tree.map(spread, mapped[2], otherwise)
        results = lax.fori_loop(np.int32(0), ranks[-1] // count + 1, some, first)
        return results, jax.tree.map(lambda _: True, results)

    return when(flag, lambda: chosen(flag, tracers, otherwise), otherwise)
