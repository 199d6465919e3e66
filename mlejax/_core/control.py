"""Control flow for code that is written for one problem, and run on the host or under `vmap`.

Under `vmap` a branch on a per-problem flag computes both sides for everyone. Branching on whether
*any* problem (lane) raises the flag keeps rare work rare.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core import lanes
from mlejax._core.arrays import is_on_host

_T = TypeVar("_T")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds in any lane."""
    return flag


@any_lane.def_vmap
def _any_over_axis(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def lane_mean(value: Array) -> Array:
    """`value`, or under `vmap` its mean over the lanes."""
    return value


@lane_mean.def_vmap
def _mean_over_axis(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return jnp.mean(value), False


def select(flag: Array, chosen: _T, otherwise: _T) -> _T:
    """`jnp.where` over two pytrees of one structure."""
    if is_on_host():
        if type(flag) is not lanes.Lanes:
            return chosen if flag else otherwise
        return jax.tree.map(lambda a, b: a if a is b else np.where(flag, a, b), chosen, otherwise)

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        dtype = jnp.result_type(a, b)
        return lax.select(flag, jnp.asarray(a, dtype), jnp.asarray(b, dtype))

    return jax.tree.map(pick, chosen, otherwise)


def in_lanes_of(like: Array, state: _T) -> _T:
    """`state`, mapped wherever `like` is. Else `vmap` traces a loop's body for each part that it
    comes to map."""
    flag = jnp.any(like > 0)
    return jax.tree.map(lambda leaf: lax.select(flag, leaf, leaf), state)


def when(flag: Array, compute: Callable[[], _T], otherwise: _T) -> _T:
    """`compute()` where `flag` holds, else `otherwise`; skipped if no lane needs it."""
    if is_on_host():
        return lanes.branch(flag, compute, lambda: otherwise)
    return lax.cond(any_lane(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def repeat_while(going: Callable[[_T], Any], step: Callable[[_T], _T], state: _T) -> _T:
    """`lax.while_loop`, for a large body.

    If the test reads a single carried value, XLA searches the whole body for a trip count, again
    and again, which can double the time to compile. So the test reads a second one.
    """
    if is_on_host():
        return lanes.repeat(going, step, state)
    return lax.while_loop(
        lambda carry: going(carry[0]) & (carry[1] >= 0),
        lambda carry: (step(carry[0]), carry[1] ^ 1),
        (state, jnp.zeros((), jnp.int32)),
    )[0]


def when_worthwhile(flag: Array, compute: Callable[[], _T], like: _T) -> _T:
    """`compute()`, or `like` unless `flag`; a compiled program does not branch for it."""
    return when(flag, compute, like) if is_on_host() else compute()


def scan(step: Callable[[_T, Any], tuple[_T, Any]], state: _T, items: Any) -> tuple[_T, Any]:
    """`lax.scan` over an array, which must not be empty."""
    if not is_on_host():
        return lax.scan(step, state, items)
    results = []
    for at in range(len(items)):
        state, result = step(state, items[at])
        results.append(result)
    return state, jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def each(fn: Callable[[Array], Any], items: Any) -> Any:
    """`fn` of each item in turn, stacked."""
    return scan(lambda _, item: (None, fn(item)), None, items)[1]


def barrier(tree: _T) -> _T:
    """`tree`, which XLA must not compute again inside the loops that read it."""
    return tree if is_on_host() else lax.optimization_barrier(tree)


def put_rows(table: Array, first: Array, rows: Array) -> Array:
    """`table` with `rows` in its places from `first` on, as far as they fit."""
    if not is_on_host():
        return table.at[first + np.arange(len(rows))].set(rows, mode="drop")
    offsets = np.arange(len(table)) - first
    inside = (offsets >= 0) & (offsets < len(rows))
    return np.where(inside[:, None], lanes.take(rows, offsets * inside), table)  # type: ignore[return-value]
