"""Put one equation in the place of another, at any depth of a jaxpr."""

import contextlib
import os
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from mlejax._core.precision import is_staging
from mlejax._numerics.special.beta import log_beta

# Gives a function of an equation's operands to stand in for it, or None.
Substitute = Callable[[JaxprEqn], Callable[..., Any] | None]
# Functions that need not be traced twice again.
_WITHOUT_BETALN: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def substituted(part: Any, substitute: Substitute, enters: Callable[[Any], bool] = bool) -> Any:
    """A jaxpr, an equation or a parameter of one; the same object if nothing in it changes.

    `enters` says whether to look within an equation.
    """

    def each(parts: Any) -> list[Any] | None:
        new = [substituted(inner, substitute, enters) for inner in parts]
        return None if all(a is b for a, b in zip(new, parts, strict=True)) else new

    if isinstance(part, JaxprEqn):
        if (function := substitute(part)) is not None:
            with jax.disable_jit(False):
                traced = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in part.invars))
            return traced.jaxpr.eqns[0].replace(invars=part.invars, outvars=part.outvars)
        new = each(part.params.values()) if enters(part) else None
        return part.replace(params=dict(zip(part.params, new, strict=True))) if new else part
    if isinstance(part, Jaxpr):
        return part.replace(eqns=new) if (new := each(part.eqns)) else part
    if isinstance(part, ClosedJaxpr):
        return part.replace(jaxpr=new[0]) if (new := each([part.jaxpr])) else part
    if isinstance(part, tuple | list) and (new := each(part)):
        return getattr(part, "_make", type(part))(new)
    return part


def with_substitutes(fn: Callable[..., Any], substitute: Substitute) -> Callable[..., Any]:
    """`fn`, with `substitute` applied to all that it traces."""
    called = jax.jit(fn)

    def changed(*args: Any) -> Any:
        closed, results = jax.make_jaxpr(called, return_shape=True)(*args)
        values = jaxpr_as_fun(substituted(closed, substitute))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(results), values)

    changed.__name__ = getattr(fn, "__name__", changed.__name__)
    return changed


def with_short_betaln(compute: Callable[[], Any], fn: Any) -> Any:
    """``compute()``, which calls `fn`, with `log_beta` in the place of a long ``betaln``.

    In JAX 0.12 that has 900 operations and its Hessian 3,600, which take minutes to compile. The
    beta, Student's t and the negative binomial of ``jax.scipy.stats`` all call it.
    """
    if jax.__version_info__ < (0, 11) or not is_staging() or _WITHOUT_BETALN.get(id(fn)) is fn:
        return compute()
    try:
        closed, results = jax.make_jaxpr(compute, return_shape=True)()
    except Exception:  # Its own call says what is wrong, or shows that it needs concrete values.
        return compute()
    if (short := short_betaln(closed)) is closed:
        with contextlib.suppress(TypeError):
            _WITHOUT_BETALN[id(fn)] = fn
        return compute()
    return jax.tree.unflatten(jax.tree.structure(results), jaxpr_as_fun(short)())


def short_betaln(closed: ClosedJaxpr) -> ClosedJaxpr:
    return closed if jax.__version_info__ < (0, 11) else substituted(closed, _for_betaln)


def _for_betaln(eqn: JaxprEqn) -> Callable[..., Any] | None:
    if eqn.primitive.name != "jit" or eqn.params["name"] != "_betaln":
        return None
    origin = eqn.params["jaxpr"].jaxpr.debug_info.func_filename or ""
    is_wide = all(atom.aval.dtype.itemsize >= 4 for atom in eqn.invars)  # type: ignore[attr-defined]
    return _broadcast if origin.startswith(os.path.dirname(jax.__file__)) and is_wide else None


def _broadcast(a: Any, b: Any) -> Any:
    return log_beta(*jnp.broadcast_arrays(a, b))
