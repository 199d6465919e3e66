"""How programs are compiled, and whether they take the shape that is tuned for a CPU."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlejax._jaxpr.callbacks import on_buffers
from mlejax._jaxpr.factorisations import in_turn
from mlejax._jaxpr.folds import written_out
from mlejax._jaxpr.substitution import with_substitutes
from mlejax._jaxpr.trial import unrecognised
from mlejax._run.devices import is_wide, on_cpu, working_devices
from mlejax._run.memory import is_exhausted

# Options come and go with XLA's versions. Each of these helps a little where it is known, and the
# tuned path rests on none of them.
_CPU_OPTIONS: dict[str, Any] = {
    # The older emitter, where there still is one, compiles sooner.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Handing small fusions to a library costs more than it gains.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Blocks already run on all cores. And an FFT that waits for the pool it runs in can deadlock.
    "xla_cpu_multi_thread_eigen": False,
}
_BLOCK_OPTIONS = _CPU_OPTIONS | {
    # The library is quicker at the one large product of a shared design.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # The first pass drops `optimization_barrier`s before loops are fused, in JAX 0.10. The second
    # splits a loop between threads, all of which have blocks of their own.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}


@functools.cache
def _known_options(for_blocks: bool = False) -> dict[str, Any]:
    """Those of our options that this version of XLA knows."""
    wanted = _BLOCK_OPTIONS if for_blocks else _CPU_OPTIONS

    def accepted(options: dict[str, Any]) -> bool:
        try:
            with jax.default_device(working_devices()[0]):
                jax.jit(lambda a: a, compiler_options=options).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if accepted({name: value})}


def suits_cpu() -> bool:
    """Whether programs are shaped for a CPU."""
    return on_cpu() and not is_wide()


def why_untuned() -> str | None:
    """The reason that programs do not take the tuned path; None if they do."""
    if os.environ.get("MLEJAX_PLAIN_MATH", "0") not in ("", "0"):
        return "MLEJAX_PLAIN_MATH is set"
    if not suits_cpu():
        return "the work follows the GPU plan"
    return _trial()


def is_tuned() -> bool:
    """Whether programs take the tuned path."""
    return why_untuned() is None


@functools.cache
def _trial() -> str | None:
    """Trace the tuned arithmetic once, and say so if this version of JAX defeats it."""
    try:
        missed = unrecognised()
    except Exception as error:  # A new JAX may break the reading of a jaxpr in any way.
        reason = f"JAX {jax.__version__} cannot trace it ({error!r})"
        _warn_of_slowness(f"mlejax's tuned CPU path is off: {reason}")
        return reason
    if missed:
        _warn_of_slowness(f"mlejax does not recognise {', '.join(missed)} in JAX {jax.__version__}")
    return None


def _warn_of_slowness(cause: str) -> None:
    text = f"{cause}. Fits are right, but may be slower. A later mlejax may mend that."
    warnings.warn(text, RuntimeWarning, stacklevel=2)


def _guarded(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, without the operations that may wait for the CPU's pool of threads from within it."""
    return with_substitutes(fn, lambda eqn: in_turn(eqn) or on_buffers(eqn))


def for_gpu(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` in fewer kernels, and within the limits of a GPU's libraries."""
    return with_substitutes(fn, lambda eqn: in_turn(eqn) or written_out(eqn))


def jit(fn: Callable[..., Any]) -> Any:
    """`jax.jit` with the options that suit the working device."""
    fn = for_gpu(fn) if is_wide() else fn
    return jax.jit(_guarded(fn), compiler_options=_known_options()) if on_cpu() else jax.jit(fn)


class WithBarriers:
    """`jit(fn)` for a block, in which barriers stop fusion, unless XLA cannot compile it that way.

    In JAX 0.10 it cannot if a barrier stands in a loop so tiny that XLA makes one kernel of it.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        guarded = _guarded(fn)
        self._program = jax.jit(guarded, compiler_options=_known_options(for_blocks=True))
        self._plain = jax.jit(guarded, compiler_options=_known_options())

    def __call__(self, *leaves: Any) -> Any:
        return self._by_either(lambda program: program(*leaves))

    def compile(self, *shapes: Any) -> Any:
        return self._by_either(lambda program: program.lower(*shapes).compile())

    def _by_either(self, use: Callable[[Any], Any]) -> Any:
        try:
            return use(self._program)
        except jax.errors.JaxRuntimeError as error:
            if is_exhausted(error):
                raise
            self._program = self._plain
            return use(self._plain)
