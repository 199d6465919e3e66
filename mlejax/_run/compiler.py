"""The compiler's options, and the arithmetic that relies on them."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlejax._run.devices import is_wide, on_cpu, working_devices

# Measured on our loops: XLA's older emitter vectorises a reduction with many results and the newer
# does not; handing small fusions to a library costs more than it gains; and blocks already run on
# all cores, so that splitting a kernel between threads only adds waiting.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
# Keeps `optimization_barrier`s until loops have been fused.
_KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}


@functools.cache
def _known_options() -> dict[str, Any]:
    """Those of our options that this version of XLA knows."""

    def accepted(options: dict[str, Any]) -> bool:
        try:
            with jax.default_device(working_devices()[0]):
                jax.jit(lambda a: a, compiler_options=options).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}


def suits_cpu() -> bool:
    """Whether programs are compiled with our CPU options."""
    return on_cpu() and not is_wide()


def is_tuned() -> bool:
    """Whether to use our CPU arithmetic: it relies on the compiler's options, and has a switch."""
    switched_off = os.environ.get("MLEJAX_PLAIN_MATH", "0") not in ("", "0")
    return not switched_off and suits_cpu() and "xla_cpu_use_fusion_emitters" in _known_options()


def jit(fn: Callable[..., Any]) -> Any:
    """`jax.jit` with the options that suit the working device."""
    return jax.jit(fn, compiler_options=_known_options() if suits_cpu() else {})


class WithBarriers:
    """`jit(fn)`, in which barriers stop fusion, unless XLA cannot compile `fn` that way.

    It cannot if a barrier stands in a loop so tiny that XLA makes one kernel of it.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        self._program = jax.jit(fn, compiler_options=_known_options() | _KEEP_BARRIERS)
        self._plain = jit(fn)
        self.eval_shape = self._plain.eval_shape

    def __call__(self, *leaves: Any) -> Any:
        try:
            return self._program(*leaves)
        except jax.errors.JaxRuntimeError:
            self._program = self._plain
            return self._plain(*leaves)
