"""`show_versions`."""

import collections
import importlib.metadata
import platform

import jax

from mlejax._run.compiler import why_untuned
from mlejax._run.threads import worker_count
from mlejax._version import __version__

_PACKAGES = "jax", "jaxlib", "numpy", "scipy", "optax"


def show_versions() -> None:
    """Print the versions, the devices, and whether fits take the path that is tuned for a CPU.

    Put this in a report of a fault or of a slow fit. It starts JAX's backend.

    >>> import mlejax as mle
    >>> mle.show_versions()
    mlejax      ...
    tuned path  ...
    """
    kinds = collections.Counter(device.device_kind for device in jax.devices())
    reason = why_untuned()
    rows = {
        "mlejax": __version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{name: importlib.metadata.version(name) for name in _PACKAGES},
        "devices": ", ".join(f"{count} × {kind}" for kind, count in kinds.items()),
        "threads": worker_count(),
        "tuned path": "on" if reason is None else f"off: {reason}",
    }
    print("\n".join(f"{name:12}{value}" for name, value in rows.items()))
