"""Compile functions with the options that suit the device, and keep a bounded number of them."""

import functools
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from mlejax._likelihood.model import by_value
from mlejax._numerics.precision import is_staging, is_traced
from mlejax._run.batch import over_lanes

_KEPT_PROGRAMS = 128

# Measured on our loops: XLA's older emitter vectorises a reduction with many results and the newer
# does not; handing small fusions to a library costs more than it gains; and blocks already run on
# all cores, so that splitting a kernel between threads only adds waiting.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}


class Function:
    """A user's function as part of a program's key, equal whenever `by_value` says so."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self._key = fn, by_value(fn)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.fn(*args, **keywords)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._key == other._key


@functools.cache
def _options() -> dict[str, Any]:
    """Those of our options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda a: a, compiler_options=options).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}


def is_tuned() -> bool:
    """Whether to use our CPU arithmetic: it relies on the compiler's options, and has a switch."""
    switched_off = os.environ.get("MLEJAX_PLAIN_MATH", "0") not in ("", "0")
    return not switched_off and "xla_cpu_use_fusion_emitters" in _options()


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(
    fn: Callable[..., Any], settings: tuple[Hashable, ...], mapped: tuple[bool, ...], structure: Any
) -> Callable[..., Any]:
    # The pytree's structure holds the model. Taking it out of JAX's sight and into this bounded
    # cache lets a model, and all that it closes over, be freed.
    def program(*leaves: Any) -> Any:
        return over_lanes(lambda tree: fn(*settings, tree), mapped)(structure.unflatten(leaves))

    program.__name__ = fn.__name__
    return jax.jit(program, compiler_options=_options())


def compiled(
    fn: Callable[..., Any], settings: tuple[Hashable, ...], tree: Any, mapped: tuple[bool, ...] = ()
) -> Callable[..., Any]:
    """``fn(*settings, tree)`` as a program that takes the leaves of `tree`.

    `fn` is a module-level function of one problem, and is mapped over the leaves in `mapped`.
    """
    return _program(fn, settings, mapped, jax.tree.structure(tree))


def run(fn: Callable[..., Any], settings: tuple[Hashable, ...], tree: Any) -> Any:
    """``fn(*settings, tree)``: compiled, or inlined if the caller is being traced."""
    if is_traced(tree) or is_staging():
        return fn(*settings, jax.tree.map(jax.numpy.asarray, tree))
    return compiled(fn, settings, tree)(*jax.tree.leaves(tree))
