"""Traced arrays whose sharding is part of their type, as on the meshes of `jax.make_mesh`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec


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
        # Mapping over a dict sorts its keys, and the order of `init` is the user's.
        if type(argument) is dict:
            return {key: released(value) for key, value in argument.items()}
        if not any(map(is_typed, jax.tree.leaves(argument))):
            return argument
        free = NamedSharding(auto, PartitionSpec())
        return jax.tree.map(lambda a: jax.reshard(a, free) if is_typed(a) else a, argument)

    def restored(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        split = [splits[leaf.shape[:1]]] if leaf.shape[:1] in splits else []
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec(*split)))

    with jax.sharding.use_abstract_mesh(auto):
        results = fn(*map(released, args), **released(kwargs))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(restored, results)
