"""Control flow for code that is written for one problem and run under `vmap`.

Under `vmap` a branch on a per-problem flag computes both sides for everyone. Branching on whether
*any* problem (lane) raises the flag keeps rare work rare.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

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

    def pick(a: Any, b: Any) -> Any:
        if a is b:
            return a
        dtype = jnp.result_type(a, b)
        return lax.select(flag, jnp.asarray(a, dtype), jnp.asarray(b, dtype))

    return jax.tree.map(pick, chosen, otherwise)


def when(flag: Array, compute: Callable[[], _T], otherwise: _T) -> _T:
    """`compute()` where `flag` holds, else `otherwise`; skipped if no lane needs it."""
    return lax.cond(any_lane(flag), lambda: select(flag, compute(), otherwise), lambda: otherwise)


def repeat_while(going: Callable[[_T], Any], step: Callable[[_T], _T], state: _T) -> _T:
    """`lax.while_loop`, for a large body.

    If the test reads a single carried value, XLA searches the whole body for a trip count, again
    and again, which can double the time to compile. So the test reads a second one.
    """
    return lax.while_loop(
        lambda carry: going(carry[0]) & (carry[1] >= 0),
        lambda carry: (step(carry[0]), carry[1] ^ 1),
        (state, jnp.zeros((), jnp.int32)),
    )[0]
