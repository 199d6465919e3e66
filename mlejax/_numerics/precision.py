"""Concrete calls compute in float64 and return NumPy; traced calls follow the caller."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer of ``jit``, ``vmap`` or ``grad``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def concrete_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """Unless an argument is traced, run `function` with float64 enabled and return NumPy.

    A float64 JAX array would drop to float32 in the caller's next operation.
    """

    @functools.wraps(function)
    def scoped(*args: Any, **kwargs: Any) -> Any:
        if is_traced(args, kwargs):
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return jax.tree.map(_to_numpy, function(*args, **kwargs))

    return scoped


def _to_numpy(leaf: Any) -> Any:
    return np.array(leaf)[()] if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf
