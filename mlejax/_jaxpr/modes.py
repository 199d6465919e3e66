"""Give both modes of differentiation, to any order, to a function that has only one.

Reverse mode cannot cross a `while_loop`, nor forward mode a `custom_vjp`. But a Jacobian taken in
the mode that works makes a rule that is a plain product, which JAX can also transpose.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, jaxprs_in_params
from jax.flatten_util import ravel_pytree

Arrays = Callable[..., Sequence[Array]]
# Like `jax.jacfwd`, for a function from a list of arrays to a list of arrays.
Mode = Callable[[Callable[..., Any]], Callable[..., Any]]

# A step has served if its relative error is at most this power of eps: 1e-6 in float64.
_AGREED_POWER = 0.375


def obstacles(jaxpr: Any, moving: Sequence[bool]) -> set[str]:
    """Which of ``while`` and ``custom_vjp_call`` a derivative in the `moving` inputs would meet."""
    live = {var for var, flag in zip(jaxpr.invars, moving, strict=True) if flag}
    found = set[str]()
    for eqn in jaxpr.eqns:
        flags = [not isinstance(a, Literal) and a in live and is_real(a.aval) for a in eqn.invars]
        if not any(flags) or (name := eqn.primitive.name) == "stop_gradient":
            continue
        live.update(eqn.outvars)
        found |= {name} & {"while", "custom_vjp_call"}
        if not name.startswith("custom_"):
            for inner in jaxprs_in_params(eqn.params):
                everything = [True] * len(inner.invars)
                found |= obstacles(inner, flags if name == "jit" else everything)
    return found


def has_branches(jaxpr: Any) -> bool:
    """Whether a `where` may discard a branch, and leave a finite value.

    If that branch is NaN, so is the gradient in reverse mode. In forward mode it is right.
    """

    def is_one(eqn: Any) -> bool:
        if (name := eqn.primitive.name) == "jit" and eqn.params["name"] == "_where":
            return all(np.isfinite(a.val).all() for a in eqn.invars if isinstance(a, Literal))
        if name == "select_n":
            return is_real(eqn.outvars[0].aval)
        return not name.startswith("custom_") and any(
            map(has_branches, jaxprs_in_params(eqn.params))
        )

    return any(map(is_one, jaxpr.eqns))


def is_real(array: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(array, "dtype", int), np.floating)


def modes_for(found: set[str]) -> tuple[Mode, ...]:
    """How to take the first derivative and later ones past these `obstacles`; none if need be."""
    if "custom_vjp_call" not in found:
        return (jax.jacfwd,) * len(found)
    # Such a rule promises a gradient, and not that its own code can be differentiated.
    return (_by_differences,) if "while" in found else (jax.jacrev, _by_differences)


def in_both_modes(fn: Arrays, modes: tuple[Mode, ...]) -> Arrays:
    """`fn`, whose derivatives are taken by `modes`. The last serves for all higher orders."""
    if not modes:
        return fn
    whole = jax.custom_jvp(lambda *args: _tied(fn(*args), args))

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
        moving = [i for i, rate in enumerate(tangents) if not isinstance(rate, SymbolicZero)]
        results = whole(*primals)
        real = [k for k, result in enumerate(results) if is_real(result)]

        def jacobians(*args: Array) -> list[Array]:
            def moved(own: list[Array]) -> list[Array]:
                values = fn(*(dict(enumerate(args)) | dict(zip(moving, own, strict=True))).values())
                return [values[k] for k in real]

            return jax.tree.leaves(modes[0](moved)([args[i] for i in moving]))

        slopes = iter(in_both_modes(jacobians, modes[1:] or modes)(*primals))
        changes: list[Any] = [np.zeros(a.shape, jax.dtypes.float0) for a in results]
        for k in real:
            terms = (jnp.tensordot(next(slopes), tangents[i], tangents[i].ndim) for i in moving)
            changes[k] = sum(terms, jnp.zeros_like(results[k])).astype(results[k].dtype)
        return results, changes

    whole.defjvp(rule, symbolic_zeros=True)
    return whole


def _tied(results: Sequence[Array], args: Sequence[Any]) -> list[Array]:
    """`results`, which `vmap` maps along with any of `args`, as it will their tangents.

    JAX takes a custom rule's results to be mapped just as the function's are.
    """
    firsts = (jnp.ravel(a)[0] > 0 for a in args if is_real(a) and a.size)
    flag = functools.reduce(operator.or_, firsts, jnp.array(False))
    return [lax.select(flag, result, result) for result in results]


def _by_differences(fn: Callable[..., Any]) -> Callable[..., Any]:
    def jacobian(args: list[Array]) -> list[list[Array]]:
        point, unravel = ravel_pytree(args)
        flat = jax.jit(lambda point: ravel_pytree(fn(unravel(point)))[0])
        matrix = lax.map(functools.partial(_column, flat, point), np.arange(point.size)).T

        def split(array: Array, like: Sequence[Any], axis: int) -> Any:
            parts = jnp.split(array, np.cumsum([a.size for a in like])[:-1], axis)
            return zip(parts, like, strict=True)

        return [
            [block.reshape(result.shape + arg.shape) for block, arg in split(rows, args, 1)]
            for rows, result in split(matrix, jax.eval_shape(fn, args), 0)
        ]

    return jacobian


def _column(fn: Callable[[Array], Array], point: Array, index: Array) -> Array:
    """∂fn/∂point[index] by Richardson's extrapolation of two central differences.

    The units are unknown. So the step is a share of the entry; or, if that fails, as near 0 or for
    a location far from it, of each of several sizes. Small ones come first: they cannot overflow.
    """
    eps, size = float(jnp.finfo(point.dtype).eps), jnp.abs(point[index])
    steps = eps**0.2 * jnp.array([size, 1e-6, 1e-3, 1, 1e-3 * size, 1e-12], size.dtype)
    unit = (jnp.arange(point.size) == index).astype(point.dtype)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, least, best = state
        step = (size + steps[count]) - size
        values = lax.map(
            lambda k: fn(point + k * step * unit), jnp.array([1, -1, 2, -2], size.dtype)
        )
        near, far = (values[0] - values[1]) / (2 * step), (values[2] - values[3]) / (4 * step)
        bent = (values[0] + values[1] - values[2] - values[3]) / (3 * step)
        slope, apart, bend, rounding = (
            jnp.max(jnp.abs(a)) for a in (near, near - far, bent, eps * values[0] / step)
        )
        # Curvature parts the two by the square of the bend, and that extrapolates. Noise does not.
        error = apart * jnp.where(apart * slope < 10 * bend**2, apart / slope, 1) + rounding
        # An entry without effect shows no error, but neither does a step that was lost in rounding.
        error = jnp.where(jnp.all(near == 0), 0.5, error / slope)
        better = error < least
        return (
            count + 1,
            jnp.where(better, error, least),
            jnp.where(better, near + (near - far) / 3, best),
        )

    unknown = jnp.full_like(jax.eval_shape(fn, point), np.nan)
    return lax.while_loop(
        lambda state: (state[0] < len(steps)) & (state[1] > eps**_AGREED_POWER),
        attempt,
        (jnp.int32(0), jnp.asarray(np.inf, unknown.dtype), unknown),
    )[2]
