"""End a user's loop whose state has overflowed.

A search tries points that the user never meant. There the terms of a series may be infinite, and
a loop that waits for them to be small would wait for ever.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

from mlejax._jaxpr.templates import is_users

# A loop has so many turns to recover, or to end by a limit of its own.
_PATIENCE = 1000


def ending(eqn: JaxprEqn) -> Callable[..., Any] | None:
    """The substitute for a loop to convergence. Its numbers are NaN if it had to be ended."""
    if eqn.primitive.name != "while" or not is_users(test := eqn.params["cond_jaxpr"]):
        return None
    first = eqn.params["cond_nconsts"]
    second, carried = first + eqn.params["body_nconsts"], test.jaxpr.invars[first:]
    atoms = (*(a for inner in test.jaxpr.eqns for a in inner.invars), *test.jaxpr.outvars)
    read = {a for a in atoms if not isinstance(a, Literal)}
    reals = [k for k, var in enumerate(carried) if jnp.issubdtype(var.aval.dtype, jnp.floating)]
    # A flag may stand for any of the numbers.
    by_flag = any(var in read and var.aval.dtype == bool for var in carried)
    watched = [k for k in reals if by_flag or carried[k] in read]
    if not watched:
        return None

    def loop(*args: Any) -> list[Any]:
        start = list(args[second:])

        def goes_on(state: list[Any]) -> Any:
            return jaxpr_as_fun(test)(*args[:first], *state)[0]

        def is_hopeful(turns: Any, state: list[Any]) -> Any:
            lost = (jnp.any(jnp.isfinite(start[k]) & ~jnp.isfinite(state[k])) for k in watched)
            return (turns < _PATIENCE) | ~functools.reduce(operator.or_, lost)

        def turn(carry: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            state = jaxpr_as_fun(eqn.params["body_jaxpr"])(*args[first:second], *carry[1])
            return carry[0] + 1, list(state)

        _, end = lax.while_loop(lambda c: goes_on(c[1]) & is_hopeful(*c), turn, (0, start))
        return [jnp.where(goes_on(end), jnp.nan, a) if k in reals else a for k, a in enumerate(end)]

    return None if test.out_avals[0].shape else loop
