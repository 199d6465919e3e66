"""Turn a failed run-time check of the parameters into NaN, so that a search rejects the step.

diffrax, optimistix and lineax raise through `equinox.error_if` when a solver gives up, as it may
at a trial point. That would end the fit, and every other in its batch. Checks of the data alone
still raise.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

from mlejax._jaxpr.modes import is_real
from mlejax._jaxpr.substitution import substituted
from mlejax._jaxpr.templates import evaluated


def without_raising(closed: ClosedJaxpr, moving: Sequence[bool]) -> ClosedJaxpr:
    """`closed`, whose checks give NaN if they depend on the `moving` inputs."""
    found = set(map(id, _checks(closed.jaxpr, moving)))
    if not found:
        return closed
    return substituted(closed, lambda eqn: _quiet(eqn) if id(eqn) in found else None)


def _checks(jaxpr: Any, moving: Sequence[bool]) -> Iterator[JaxprEqn]:
    live = {var for var, flag in zip(jaxpr.invars, moving, strict=True) if flag}
    for eqn in jaxpr.eqns:
        flags = [not isinstance(a, Literal) and a in live for a in eqn.invars]
        if not any(flags):
            continue
        live.update(eqn.outvars)
        if (name := eqn.primitive.name) == "jit" and eqn.params["name"] == "branched_error_if_impl":
            if any(is_real(var.aval) for var in eqn.outvars):  # Integers could not carry the NaN.
                yield eqn
        elif not name.startswith("custom_"):
            for inner in jaxprs_in_params(eqn.params):
                yield from _checks(inner, flags if name == "jit" else [True] * len(inner.invars))


def _quiet(check: JaxprEqn) -> Callable[..., Any]:
    def part(eqn: JaxprEqn) -> Callable[..., Any] | None:
        # Equinox asks whether any problem of a batch failed. Each is to answer for itself.
        if eqn.primitive.name == "unvmap_any":
            return jnp.any
        if eqn.primitive.name != "custom_jvp_call":
            return None
        count = len(eqn.outvars)  # The guarded arrays come first, and then the verdict.
        return lambda *a: [jnp.where(a[count], jnp.nan, b) if is_real(b) else b for b in a[:count]]

    body = substituted(check.params["jaxpr"], part)
    return lambda *args: evaluated(body, args)
