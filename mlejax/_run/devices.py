"""Where the work goes: the device, its plan, and the shards of a batch."""

import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from mlejax._core.errors import InputError
from mlejax._core.options import current, options
from mlejax._core.precision import keep_on_device
from mlejax._run import sources
from mlejax._run.batch import Batch
from mlejax._run.threads import in_threads

# Two programs whose collectives interleave would wait for each other for ever.
COLLECTIVE = threading.RLock()


def working_devices() -> tuple[Any, ...]:
    """The devices that take the host's data."""
    if (chosen := current().devices) is not None:
        return chosen
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        default = jax.local_devices(backend=default)[0]
    return (default,)


def on_cpu() -> bool:
    if current().devices is None and jax.default_device.value is None:
        return jax.default_backend() == "cpu"
    return bool(working_devices()[0].platform == "cpu")


def host_device() -> Any:
    """The CPU; None if JAX was told to start no backend for it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def is_wide() -> bool:
    """Whether blocks fill a device's memory, as a GPU wants, and not a core's cache."""
    plan = current().plan
    return not on_cpu() if plan is None else plan == "gpu"


def is_spread(value: Any) -> bool:
    """Whether `value` is an array on several devices."""
    return _is_concrete(value) and len(value.sharding.device_set) > 1


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def is_resident(value: Any) -> bool:
    """Whether `value` is data that must stay where they are: anywhere but on the working CPU."""
    if not _is_concrete(value):
        return False
    return is_wide() or not on_cpu() or value.sharding.device_set != {working_devices()[0]}


def untyped(value: Any) -> Any:
    """`value` on the same devices; if on several, on a mesh that XLA may partition at will."""
    if not is_spread(value):
        return value
    sharding = value.sharding
    if not isinstance(sharding, NamedSharding):
        raise InputError(f"The data have the sharding {sharding}. Use a NamedSharding.")
    names = sharding.mesh.axis_names
    mesh = Mesh(sharding.mesh.devices, names, axis_types=(AxisType.Auto,) * len(names))
    shards = [shard.data for shard in value.addressable_shards]
    return jax.make_array_from_single_device_arrays(
        value.shape, NamedSharding(mesh, sharding.spec), shards
    )


def settled(array: jax.Array, dtype: Any) -> jax.Array:
    """The user's `array` as data in `dtype`, on the same devices."""
    return keep_on_device(untyped(array).astype(dtype))


def to_host(value: Any) -> np.ndarray:
    """The whole of an array, in every process. For results and starts, never for data."""
    if not isinstance(value, jax.Array) or value.is_fully_addressable or value.is_fully_replicated:
        return np.asarray(value)
    from jax.experimental.multihost_utils import process_allgather

    with COLLECTIVE:
        return np.asarray(process_allgather(value, tiled=True))


def leading_split(arrays: list[Any]) -> NamedSharding | None:
    """How the leading axis of these arrays is divided between devices, if any is spread."""
    spread = list(filter(is_spread, arrays))
    if not spread:
        return None
    for array in spread:
        if array.sharding.device_set != spread[0].sharding.device_set:
            raise InputError("The data lie on different sets of devices. Put them on one mesh.")
    for array in sorted(spread, key=lambda array: -array.size):
        if len(array.sharding.spec) and array.sharding.spec[0] is not None:
            return NamedSharding(array.sharding.mesh, PartitionSpec(array.sharding.spec[0]))
    mesh = spread[0].sharding.mesh
    names, size = list(mesh.axis_names), len(spread[0])
    while size % math.prod(mesh.shape[name] for name in names):
        names.pop()
    return NamedSharding(mesh, PartitionSpec(tuple(names) or None))


def is_immovable(leaves: list[Any]) -> bool:
    """Whether these rows are streamed, or too many to gather or to copy from the host."""
    if isinstance(leaves[0], sources.Streamed):
        return True
    size = sum(leaf.nbytes for leaf in leaves)
    if any(is_spread(leaf) and not leaf.is_fully_replicated for leaf in leaves):
        return size > sources.SAMPLE_BYTES
    return size > sources.LARGE_BYTES and not any(isinstance(a, jax.Array) for a in leaves)


def sample_on_host(leaves: list[Any]) -> list[np.ndarray]:
    """Rows from all over `leaves`. Each device picks its own, and only those travel."""
    if (split := leading_split(leaves)) is None:
        return sources.sample_rows(leaves, 1)
    size = len(leaves[0])
    stride, length = sources.sample_stride(leaves, 1), split.shard_shape((size,))[0]
    index = (np.arange(0, size, length)[:, None] + np.arange(0, length, stride)[None]).ravel()
    pick = jax.shard_map(
        lambda own: own[::stride], mesh=split.mesh, in_specs=split.spec, out_specs=split.spec
    )
    with COLLECTIVE:
        return [to_host(jax.jit(pick)(a) if is_spread(a) else a[index]) for a in leaves]


def home(leaves: list[Any]) -> Any:
    """A local device that holds some of these leaves, or None if none is tied to a device."""
    stored = (leaf.stored if isinstance(leaf, sources.Picked) else leaf for leaf in leaves)
    arrays = [leaf for leaf in stored if isinstance(leaf, jax.Array) and leaf.committed]
    return max(arrays, key=lambda a: a.size).addressable_shards[0].device if arrays else None


def over_shards(fn: Callable[[Batch, int], Any], batch: Batch) -> Any:
    """``fn(part, first problem)`` where each part of `batch` lives; the joined NumPy results.

    Problems are independent, so nothing is exchanged but the results, which every process gets.
    """
    leaves, structure = jax.tree.flatten(batch.tree)
    leaves = list(map(untyped, leaves))
    own = [leaf for leaf, mapped in zip(leaves, batch.mapped, strict=True) if mapped]
    split = leading_split(own)
    leaves = [
        to_host(leaf) if is_spread(leaf) and not mapped else leaf
        for leaf, mapped in zip(leaves, batch.mapped, strict=True)
    ]
    if split is None:
        with options(devices=home(leaves)):
            return fn(Batch(jax.tree.unflatten(structure, leaves), batch.mapped), 0)

    size = len(own[0])
    with COLLECTIVE:
        leaves = [jax.device_put(leaf, split) if is_spread(leaf) else leaf for leaf in leaves]
    indices: Any = split.addressable_devices_indices_map((size,))
    spans = {device: index[0].indices(size)[:2] for device, index in indices.items()}
    results: dict[tuple[int, int], Any] = {}

    def on_device(item: tuple[tuple[int, int], Any]) -> None:
        span, device = item
        with options(devices=device):
            parts = [
                _shard(leaf, device, slice(*span)) if mapped else leaf
                for leaf, mapped in zip(leaves, batch.mapped, strict=True)
            ]
            results[span] = fn(Batch(jax.tree.unflatten(structure, parts), batch.mapped), span[0])

    # A CPU's devices share its cores, which one shard's blocks already fill.
    owners = list({span: device for device, span in spans.items()}.items())
    in_threads(on_device, owners, 1 if owners[0][1].platform == "cpu" else len(owners))
    if split.is_fully_addressable:
        ordered = [results[span] for span in sorted(results)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *ordered)

    def exchanged(*parts: np.ndarray) -> np.ndarray:
        shape = (size, *parts[0].shape[1:])
        if not math.prod(shape):
            return np.empty(shape, parts[0].dtype)
        shards = list(map(jax.device_put, parts, spans))
        return np.array(to_host(jax.make_array_from_single_device_arrays(shape, split, shards)))

    return jax.tree.map(exchanged, *(results[span] for span in spans.values()))


def _shard(leaf: Any, device: Any, span: slice) -> Any:
    if not is_spread(leaf):
        return sources.window(leaf, span)
    data = next(shard.data for shard in leaf.addressable_shards if shard.device == device)
    return np.asarray(data) if on_cpu() and not is_wide() else data
