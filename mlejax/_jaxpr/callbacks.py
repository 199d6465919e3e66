"""Let a density call NumPy or SciPy from any of a CPU's threads.

`jax.pure_callback` copies its arguments into JAX arrays on the thread that XLA runs it on. There
the scope of float64 does not hold, so they are rounded; and the copy may wait for the very pool
that waits for the callback. A callback on the program's own buffers does neither.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import JaxprEqn


def on_buffers(eqn: JaxprEqn) -> Callable[..., Any] | None:
    """The substitute for a `pure_callback` in a program that is ready to be compiled."""
    if eqn.primitive.name != "pure_callback":
        return None
    function, is_wide = eqn.params["callback"], jax.enable_x64.value
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in eqn.params["result_avals"]]

    def fill(_: Any, outputs: list[Any], *inputs: Any) -> None:
        # A search tries points at which the density overflows, and rejects them.
        with jax.enable_x64(is_wide), np.errstate(all="ignore"):
            results = function(*(np.asarray(a).copy() for a in inputs))
        found, wanted = list(map(np.shape, results)), [a.shape for a in shapes]
        if found != wanted:
            raise ValueError(f"A pure_callback returned the shapes {found}, and promised {wanted}.")
        for output, result in zip(outputs, results, strict=True):
            np.copyto(np.asarray(output), result)

    return buffer_callback(fill, shapes)
