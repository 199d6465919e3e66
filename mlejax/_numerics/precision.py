"""Concrete calls compute in float64 and return NumPy; traced calls follow their caller."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer of `jit`, `vmap`, `grad` or their kin."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in _leaves(trees))


def is_staging() -> bool:
    """Whether the caller is being compiled, so that even constants give traced results."""
    return isinstance(jax.jit(_nothing, inline=True)(False), jax.core.Tracer)


def _nothing(value: Any) -> Any:
    return value


def _leaves(tree: Any) -> list[Any]:
    # A long list is data: its first entry speaks for it, and walking it would be slow.
    def long(node: Any) -> bool:
        return isinstance(node, list) and len(node) > 1000

    leaves = jax.tree.leaves(tree, is_leaf=long)
    return [part for x in leaves for part in (_leaves(x[0]) if long(x) else [x])]


def to_numpy(tree: Any) -> Any:
    """`tree` with NumPy values for its concrete JAX arrays, and NumPy scalars for 0-d ones."""

    def convert(leaf: Any) -> Any:
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return np.array(leaf)[()] if concrete else leaf

    return jax.tree.map(convert, tree)


def concrete_float64(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `fn` in float64 and return NumPy values, unless it is called under a transform."""

    @functools.wraps(fn)
    def scoped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if is_traced(args, kwargs) or is_staging():
            return fn(*args, **kwargs)
        # Float64 JAX arrays that leave this scope would drop to float32 in later arithmetic.
        with jax.enable_x64(True):
            return to_numpy(fn(*args, **kwargs))

    return scoped


def float_dtype() -> np.dtype:
    """The working precision: float64 in a concrete call, else the caller's."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
