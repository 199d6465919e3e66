"""Concrete calls compute in float64 and return NumPy; traced calls follow their caller."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from mlejax._core.meshes import is_typed, partitioned_by_xla, varying_axes, within_one_shard
from mlejax._core.options import current

_P = ParamSpec("_P")
_R = TypeVar("_R")
_RESIDENT: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer of `jit`, `vmap`, `grad` or their kin."""
    if len(trees) == 1 and isinstance(trees[0], np.ndarray | np.generic | int | float | None):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in _leaves(trees))


def module_of(*trees: Any) -> Any:
    """`jax.numpy` for tracers; else NumPy, which keeps values concrete even under a transform."""
    return jnp if is_traced(*trees) else np


def is_staging() -> bool:
    """Whether the caller is under a transform, whose tracers a function may close over."""
    return get_opaque_trace_state() != _untransformed()


@functools.cache
def _untransformed() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def _leaves(tree: Any) -> list[Any]:
    # A long list is data: its first entry speaks for it, and walking it would be slow.
    def long(node: Any) -> bool:
        return isinstance(node, list) and len(node) > 1000

    leaves = jax.tree.leaves(tree, is_leaf=lambda node: long(node) or isinstance(node, Iterator))
    return [part for x in leaves for part in (_leaves(x[0]) if long(x) else [x])]


def stays_on_device(value: Any) -> bool:
    """Whether `value` is a user's array that must not be pulled to the host."""
    return isinstance(value, jax.Array) and _RESIDENT.get(id(value)) is value


def keep_on_device(array: jax.Array) -> jax.Array:
    """Mark `array` as data, which a result refers to where they are."""
    _RESIDENT[id(array)] = array
    return array


def to_numpy(tree: Any) -> Any:
    """`tree` with NumPy values for its concrete JAX arrays, and NumPy scalars for 0-d ones."""

    def convert(leaf: Any) -> Any:
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return np.array(leaf)[()] if concrete and not stays_on_device(leaf) else leaf

    return jax.tree.map(convert, tree)


def concrete_float64(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run `fn` in float64, or as the options say, and return NumPy; unless under a transform."""

    @functools.wraps(fn)
    def scoped(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if is_staging():
            typed = list(filter(is_typed, leaves := _leaves((args, kwargs))))
            with full_products():
                if axes := frozenset[Any]().union(*map(varying_axes, leaves)):
                    return within_one_shard(scoped, args, kwargs, axes)
                return partitioned_by_xla(fn, args, kwargs, typed) if typed else fn(*args, **kwargs)
        # Float64 JAX arrays that leave this scope would drop to float32 in later arithmetic.
        with jax.enable_x64(current().precision != "float32"):
            if jax.sharding.get_abstract_mesh().empty:
                return to_numpy(fn(*args, **kwargs))
            # The data say where the work goes, and a caller's mesh would claim every program.
            with jax.set_mesh(None):
                return to_numpy(fn(*args, **kwargs))

    return scoped


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """A scope for tracing. A GPU would round a float32 product's factors to ten bits."""
    narrow = float_dtype() == np.float32
    with jax.default_matmul_precision("highest") if narrow else contextlib.nullcontext():
        yield


def float_dtype() -> np.dtype:
    """The working precision: float64 in a concrete call, else the caller's."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
