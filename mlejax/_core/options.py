"""Choices about how concrete calls run, scoped to a `with` block and to one thread."""

import contextlib
import contextvars
import dataclasses
import importlib.util
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from mlejax._core.errors import InputError


@dataclasses.dataclass(frozen=True)
class Options:
    """None stands for the automatic choice."""

    precision: str = "float64"
    threads: int | None = None
    progress: bool | None = None
    plan: str | None = None
    devices: tuple[Any, ...] | None = None
    memory: int | None = None


_DEFAULT = Options()
_CURRENT = contextvars.ContextVar("mlejax.options", default=_DEFAULT)


def current() -> Options:
    """The options in force."""
    return _CURRENT.get()


@contextlib.contextmanager
def options(
    *,
    precision: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    plan: str | None = None,
    devices: Sequence[Any] | None = None,
    memory: float | None = None,
) -> Iterator[None]:
    """Choose how the concrete calls in a ``with`` block run. Other threads are not affected.

    Blocks nest, and what one leaves out keeps its value. Traced calls follow their caller instead.

    Args:
        precision: ``"float64"``, the default; ``"float32"``, with tolerances to match; or
            ``"mixed"``, which searches in float32 and gives the results of float64.
        threads: The most worker threads; never more than the cores that the process may use.
        progress: Show or hide the progress bar. By default long work shows it in a terminal or a
            notebook, if tqdm is installed.
        plan: ``"cpu"`` for blocks that fit the cache, or ``"gpu"`` for blocks that fill a device.
            By default the plan follows the device that holds the data, and small work on the
            host's data runs in NumPy until compiling would pay. With either plan everything is
            compiled.
        devices: Local JAX devices that share the work on data held by the host.
        memory: The bytes that work may take on each device, beside the data and the results.
            By default a GPU's free memory is used, and a CPU's blocks fit its cache.

    Example:
        >>> import mlejax as mle
        >>> with mle.options(precision="float32", threads=1):
        ...     mle.loglik(lambda mu, y: -((y - mu) ** 2), 0.0, [1.0, 2.0])
        np.float32(-5.0)
    """
    for name, value, choices in (
        ("precision", precision, ("float64", "float32", "mixed")),
        ("plan", plan, ("cpu", "gpu")),
    ):
        if value is not None and not (isinstance(value, str) and value in choices):
            raise InputError(f"{name} is {value!r}. Choose {' or '.join(map(repr, choices))}.")
    whole = isinstance(threads, numbers.Integral) and not isinstance(threads, bool)
    if threads is not None and not (whole and threads > 0):
        raise InputError(f"threads is {threads!r}. Give a whole number, 1 or more.")
    is_number = isinstance(memory, numbers.Real) and not isinstance(memory, bool)
    if memory is not None and not (is_number and 1 <= memory < math.inf):
        raise InputError(f"memory is {memory!r}. Give a number of bytes, such as 2 * 2**30.")
    if not isinstance(progress, bool | None):
        raise InputError(f"progress is {progress!r}. Pass True or False.")
    if progress and importlib.util.find_spec("tqdm") is None:
        raise InputError("progress=True needs tqdm. Install mlejax[progress].")
    given: dict[str, Any] = {
        "precision": precision,
        "threads": threads,
        "progress": progress,
        "plan": plan,
        "devices": None if devices is None else _read_devices(devices),
        "memory": None if memory is None else int(memory),
    }
    changes = {name: value for name, value in given.items() if value is not None}
    token = _CURRENT.set(dataclasses.replace(current(), **changes))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def _read_devices(devices: Any) -> tuple[Any, ...]:
    listed = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    local = all(
        isinstance(device, jax.Device) and device.process_index == device.client.process_index()
        for device in listed
    )
    if not (listed and local and len({device.platform for device in listed}) == 1):
        raise InputError(
            f"devices is {devices!r}. List devices of one kind that this process holds, as "
            "jax.local_devices() does."
        )
    return listed
