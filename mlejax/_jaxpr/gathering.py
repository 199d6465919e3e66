"""Costly work that only some of a block's problems need, done for those alone."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._core.control import when
from mlejax._jaxpr.closures import hoisted

_T = TypeVar("_T")
# A group waits for its slowest lane, and a small one for the launches of its loops.
_ELEMENTS, _MOST_LANES = 7000, 128


def gathered(flag: Array, compute: Callable[[], _T], otherwise: _T, work: int | None) -> _T:
    """`when`; but under `vmap` the lanes that raise the `flag` are taken in groups of their own.

    `work` is the size of one lane's arrays. With None the lanes stay together, as suits a GPU.
    """
    if work is None:
        return when(flag, compute, otherwise)
    pure, tracers, _ = hoisted(compute)
    width = min(max(_ELEMENTS // work, 1), _MOST_LANES)

    @jax.custom_batching.custom_vmap
    def chosen(flag: Array, tracers: list[Any], otherwise: _T) -> _T:
        return when(flag, lambda: pure(tracers), otherwise)

    @chosen.def_vmap
    def in_groups(size: int, mapped: Any, flags: Array, tracers: list[Any], otherwise: _T) -> Any:
        def spread(own: bool, a: Array) -> Array:
            return a if own else jnp.broadcast_to(a, (size, *a.shape))

        def some(state: tuple[Array, _T]) -> tuple[Array, _T]:
            left, results = state
            (lanes,) = jnp.nonzero(left, size=min(width, size), fill_value=jnp.argmax(left))
            taken = [a[lanes] if own else a for own, a in zip(mapped[1], tracers, strict=True)]
            axes = [0 if own else None for own in mapped[1]]
            found = jax.vmap(pure, (axes,), axis_size=len(lanes))(taken)
            results = jax.tree.map(lambda a, b: a.at[lanes].set(b), results, found)
            return left.at[lanes].set(False), results

        first = spread(mapped[0], flags), jax.tree.map(spread, mapped[2], otherwise)
        results = lax.while_loop(lambda state: jnp.any(state[0]), some, first)[1]
        return results, jax.tree.map(lambda _: True, results)

    return when(flag, lambda: chosen(flag, tracers, otherwise), otherwise)
