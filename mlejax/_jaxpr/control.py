"""A jaxpr's loops and branches, run from Python. `build` makes a function of each inner jaxpr."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from mlejax._core import lanes

Step = Callable[..., Sequence[Any]]
Build = Callable[[ClosedJaxpr], Step]

_CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"


def called(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """The body of a call, once no custom rule of it will be needed."""
    if eqn.primitive.name not in _CALLS:
        return None
    body = next(eqn.params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in eqn.params)
    return body if hasattr(body, "consts") else ClosedJaxpr(body, ())


def _while(eqn: JaxprEqn, build: Build) -> Step:
    holds, body = build(eqn.params["cond_jaxpr"]), build(eqn.params["body_jaxpr"])
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]

    def loop(*args: Any) -> Any:
        def tested(carry: Sequence[Any]) -> tuple[Any, Any]:
            return holds(*args[:first], *carry)[0], list(carry)

        def step(state: Any) -> Any:
            going, old = state
            new = body(*args[first:second], *old)
            if going.ndim:  # Under vmap, the members that have stopped keep their state.
                new = [np.where(going.T, a.T, b.T).T for a, b in zip(new, old, strict=True)]
            return tested(new)

        def goes(state: Any) -> Any:
            return np.logical_or.reduce(state[0], axis=None)

        return lanes.repeat(goes, step, tested(args[second:]))[1]

    return loop


def _scan(eqn: JaxprEqn, build: Build) -> Step:
    inner, length = eqn.params["jaxpr"].jaxpr, eqn.params["length"]
    body, order = build(eqn.params["jaxpr"]), -1 if eqn.params["reverse"] else 1

    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    # The shapes tell constants, carries and stacks apart; the parameters that do so keep changing.
    count = unstacked(eqn.outvars, inner.outvars)
    first = unstacked(eqn.invars, inner.invars) - count
    stacks: list[Any] = [variable.aval for variable in eqn.outvars[count:]]

    def loop(*args: Any) -> Any:
        carry, turns = list(args[first : first + count]), []
        for at in range(length)[::order]:
            values = body(*args[:first], *carry, *(a[at] for a in args[first + count :]))
            carry = list(values[:count])
            turns.append(values[count:])
        if not length:
            return carry + [np.zeros(aval.shape, aval.dtype) for aval in stacks]
        return carry + list(map(np.stack, zip(*turns[::order], strict=True)))

    return loop


def _cond(eqn: JaxprEqn, build: Build) -> Step:
    bodies = list(map(build, eqn.params["branches"]))

    def choose(k: int, index: Any, *args: Any) -> Any:
        own = functools.partial(bodies[k], *args)
        if k + 1 == len(bodies):
            return own()
        return lanes.branch(index <= k, own, lambda: choose(k + 1, index, *args))

    return functools.partial(choose, 0)


CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
