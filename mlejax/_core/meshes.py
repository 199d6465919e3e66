"""Traced arrays whose type says how they lie on a mesh: explicit shardings, and `shard_map`."""

import contextvars
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from mlejax._core.errors import InputError

# The axes of a `shard_map` over which the call in hand varies, though its types no longer say so.
_HIDDEN_AXES = contextvars.ContextVar("mlejax.hidden_axes", default=frozenset[Any]())


def _map_tracers(fn: Callable[[Any], Any], tree: Any) -> Any:
    # Mapping over a dict sorts its keys, and the order of `init` is the user's.
    if type(tree) is dict:
        return {key: _map_tracers(fn, value) for key, value in tree.items()}
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda a: fn(a) if isinstance(a, jax.core.Tracer) else a, tree)


def is_typed(leaf: Any) -> bool:
    """Whether `leaf` is a tracer on a mesh with explicit axes."""
    return isinstance(leaf, jax.core.Tracer) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def partitioned_by_xla(fn: Callable[..., Any], args: Any, kwargs: Any, typed: list[Any]) -> Any:
    """``fn(*args, **kwargs)`` with the mesh's axes automatic; `typed` are its typed leaves.

    A density is written for one row, and cannot be asked to declare shardings. A result is split
    as an argument of the same length is, and otherwise replicated.
    """
    mesh = jax.typeof(typed[0]).sharding.mesh
    auto = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    specs = ((leaf.shape, jax.typeof(leaf).sharding.spec) for leaf in typed)
    splits = {shape[:1]: spec[0] for shape, spec in specs if len(spec) and spec[0] is not None}

    def released(argument: Any) -> Any:
        free = NamedSharding(auto, PartitionSpec())
        return _map_tracers(lambda a: jax.reshard(a, free) if is_typed(a) else a, argument)

    def restored(leaf: Any) -> Any:
        split = [splits[leaf.shape[:1]]] if leaf.shape[:1] in splits else []
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec(*split)))

    with jax.sharding.use_abstract_mesh(auto):
        results = fn(*map(released, args), **released(kwargs))
    with jax.sharding.use_abstract_mesh(mesh):
        return _map_tracers(restored, results)


def varying_axes(leaf: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which the type of `leaf` says that it differs."""
    if not isinstance(leaf, jax.core.Tracer):
        return frozenset()
    return frozenset(jax.typeof(leaf).manual_axis_type.varying)


def within_one_shard(fn: Callable[..., Any], args: Any, kwargs: Any, axes: frozenset[Any]) -> Any:
    """``fn(*args, **kwargs)`` for arguments that vary over `axes`, with types that do not say so.

    Each shard's work is its own, so the types have nothing to check. But they would have to be
    declared for every loop's state, and for every equation that is replayed.
    """
    token = _HIDDEN_AXES.set(axes)
    try:
        own = _map_tracers(_unvarying, {"kwargs": kwargs} | dict(enumerate(args)))
        keywords = own.pop("kwargs")
        return _map_tracers(lambda a: _RETYPE.bind(a, axes=axes), fn(*own.values(), **keywords))
    finally:
        _HIDDEN_AXES.reset(token)


def _unvarying(leaf: Any) -> Any:
    # A derivative in what the shards share is a sum over them, which JAX's own cast takes.
    if shared := _HIDDEN_AXES.get() - varying_axes(leaf):
        leaf = jax.lax.pcast(leaf, tuple(shared), to="varying")
    return _RETYPE.bind(leaf, axes=frozenset())


def closed_over(tracer: Any) -> Any:
    """A traced value that a user's function closes over, in the type of the call's arguments."""
    if varying_axes(tracer):
        raise InputError(
            "A function closes over a value that differs between the shards of a shard_map. Pass "
            "it as data or as a fixed parameter, or give shard_map check_vma=False."
        )
    return _unvarying(tracer) if _HIDDEN_AXES.get() else tracer


# The identity, whose result is typed as varying over `axes`.
_RETYPE = Primitive("mlejax_retype")
_RETYPE.def_impl(lambda array, axes: array)
_RETYPE.def_abstract_eval(
    lambda aval, axes: aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))
)
mlir.register_lowering(_RETYPE, lambda context, array, axes: [array])
batching.defvectorized(_RETYPE)
ad.deflinear2(
    _RETYPE,
    lambda slope, array, axes: [_RETYPE.bind(slope, axes=array.aval.manual_axis_type.varying)],
)
