"""Run a function of one problem over a batch: in blocks that fit the cache, on all cores."""

import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._numerics.precision import is_staging, is_traced
from mlejax._run.batch import Batch, over_lanes
from mlejax._run.programs import compiled

_BLOCK_ELEMENTS = 2**15
_MAX_WIDTH = 512


def block_width(work: int) -> int:
    """How many problems share a block, if one problem's working arrays have `work` elements.

    It does not depend on the size of the batch, so that batches of all sizes share one program.
    """
    return min(1 << max(_BLOCK_ELEMENTS // max(work, 1), 1).bit_length() - 1, _MAX_WIDTH)


def worker_count() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(task: Callable[[Any], None], items: Sequence[Any]) -> None:
    """Call `task` on every item. Compiled programs release the GIL, so threads use all cores."""
    pending, failures = iter(items), list[BaseException]()
    # JAX's settings are thread-local, and part of a program's key.
    x64, promotion = jax.config.jax_enable_x64, jax.config.jax_numpy_rank_promotion

    def work() -> None:
        try:
            with jax.enable_x64(x64), jax.numpy_rank_promotion(promotion):
                for item in pending:
                    if failures:
                        return
                    task(item)
        except BaseException as error:
            failures.append(error)

    helpers = [threading.Thread(target=work) for _ in range(min(worker_count(), len(items)) - 1)]
    for thread in helpers:
        thread.start()
    try:
        work()
    finally:
        for thread in helpers:
            thread.join()
    if failures:
        raise failures[0]


def map_problems(
    fn: Callable[..., Any], settings: tuple[Hashable, ...], batch: Batch, width: int
) -> Any:
    """``fn(*settings, tree)`` for each problem of `batch`, stacked; NumPy unless traced.

    `fn` is a module-level function, and `settings` are hashable: together they key the program.
    """
    if is_traced(batch.tree) or is_staging():
        tree = jax.tree.map(jnp.asarray, batch.tree)
        return over_lanes(lambda tree: fn(*settings, tree), batch.mapped)(tree)
    program = compiled(fn, settings, batch.tree, batch.mapped)
    leaves, size = jax.tree.leaves(batch.tree), batch.size
    if size is None:
        return jax.tree.map(np.asarray, program(*leaves))
    # What the problems share goes to the device once.
    leaves = [
        a if mapped else jax.device_put(a) for a, mapped in zip(leaves, batch.mapped, strict=True)
    ]

    def block(first: int) -> Any:
        # A short block is filled with copies of its last problem, which add no passes.
        whole = first + width <= size
        index = (
            slice(first, first + width)
            if whole
            else np.arange(first, first + width).clip(0, size - 1)
        )
        return program(*(a[index] if m else a for a, m in zip(leaves, batch.mapped, strict=True)))

    if size == 0:
        shapes = program.eval_shape(*leaves)  # type: ignore[attr-defined]
        return jax.tree.map(lambda a: np.empty(a.shape, a.dtype), shapes)
    # The first block compiles the program, and shows the shapes of the results.
    head, structure = jax.tree.flatten(block(0))
    results = [np.empty((size, *a.shape[1:]), a.dtype) for a in head]

    def store(first: int) -> None:
        values = jax.tree.leaves(block(first)) if first else head
        for result, value in zip(results, values, strict=True):
            result[first : first + width] = np.asarray(value)[: size - first]

    in_threads(store, range(0, size, width))
    return structure.unflatten(results)
