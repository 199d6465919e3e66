"""Turn the traced values that a function closes over into arguments."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mlejax._jaxpr.factorisations import undivided


def hoisted(fn: Callable[..., Any], *shapes: Any) -> tuple[Callable[..., Any], list[Any], Any]:
    """``pure, tracers, result shapes``, such that ``pure(tracers, *args)`` is ``fn(*args)``.

    Unlike `jax.closure_convert`, it takes every tracer, and keeps no cache that holds `fn`.
    """
    closed, results = jax.make_jaxpr(fn, return_shape=True)(*shapes)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(results)
    kept = [None if isinstance(a, jax.core.Tracer) else a for a in closed.consts]

    def pure(tracers: list[Any], *args: Any) -> Any:
        supply = iter(tracers)
        consts = [next(supply) if a is None else a for a in kept]
        return jax.tree.unflatten(
            structure, jaxpr_as_fun(ClosedJaxpr(jaxpr, consts))(*jax.tree.leaves(args))
        )

    return pure, [a for a in closed.consts if isinstance(a, jax.core.Tracer)], results


def frozen(fn: Callable[[], Any]) -> Any:
    """``fn()``, which no derivative enters, whatever it closes over."""
    pure, tracers, _ = hoisted(fn)
    return jax.jit(undivided(pure, for_vmap=True))(jax.lax.stop_gradient(tracers))
