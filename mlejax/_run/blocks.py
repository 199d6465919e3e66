"""Run a function of one problem over a batch: in blocks that suit the device, on all cores."""

import contextlib
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.arrays import on_host
from mlejax._core.lanes import Lanes, block_of
from mlejax._core.precision import is_staging
from mlejax._jaxpr.factorisations import undivided
from mlejax._jaxpr.interpreter import NeedsCompiling
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run import devices, progress
from mlejax._run.batch import Batch, in_lanes, over_lanes
from mlejax._run.compiler import is_tuned
from mlejax._run.dispatch import dispatch
from mlejax._run.plans import near_data, suits_host
from mlejax._run.programs import interpreted, run, run_compiled, traced
from mlejax._run.routes import data_of, problems_in
from mlejax._run.sources import Deferred


def map_problems(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    width: int,
    tunes: bool = False,
    keeps: bool = False,
) -> Any:
    """``fn(*settings, tree)`` for each problem of `batch`, stacked; NumPy unless traced.

    `fn` is a module-level function, and `settings` are hashable: together they key the program.
    If it `tunes`, it first takes whether to use the arithmetic of our own CPU programs. If it
    `keeps` its results for another program, the GPU plan leaves them on the device.
    """
    plain = (False, *settings) if tunes else settings
    if is_staging():
        return _map_traced(fn, plain, batch, width)
    if not any(batch.mapped):
        return jax.tree.map(np.asarray, run(fn, plain, batch.tree))
    with near_data(batch.tree, batch.mapped):
        if batch.size and suits_host(jax.tree.leaves(batch.tree), [], batch.size):
            program = interpreted(fn, plain, batch.one(0).tree)
            with contextlib.suppress(NeedsCompiling):
                return in_lanes(lambda tree: program(jax.tree.leaves(tree)), batch)
        settings = (is_tuned(), *settings) if tunes else settings
        return map_compiled(fn, settings, batch, width, keeps=keeps)


def bound(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    fixed: Any,
    like: Any,
    width: int,
    interpret: bool,
) -> Callable[[Any], Any]:
    """``fn(*settings, (fixed, args))`` as a function of `args`, which have the shapes of `like`.

    It serves code on the host, and so takes and gives plain arrays or `Lanes`. Once it is
    compiled, it takes `width` lanes at a time.
    """
    program = interpreted(fn, settings, (fixed, like)) if interpret else None
    given, structure = jax.tree.leaves(fixed), jax.tree.structure((fixed, like))

    if (lanes := block_of(given)) is not None:  # Few widths, and no more than the lanes need.
        width = min(width, max(4 ** math.ceil(math.log(max(len(lanes.active), 1), 4)), 16))

    def call(args: Any) -> Any:
        leaves = given + jax.tree.leaves(args)
        if program is not None:
            with contextlib.suppress(NeedsCompiling):
                return program(leaves)
        block: Any = block_of(leaves)
        # A shared start must not have a program to itself.
        mapped = (*(type(a) is Lanes for a in given), *[bool(block)] * (len(leaves) - len(given)))
        arrays = (block.stacked(a) if own else a for a, own in zip(leaves, mapped, strict=True))
        with on_host(False):
            batch = Batch(jax.tree.unflatten(structure, arrays), mapped)
            results = map_compiled(fn, settings, batch, width)
        return results if block is None else jax.tree.map(block.lanes, results)

    return call


def map_compiled(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    width: int,
    report: Callable[[int], None] | None = None,
    *,
    keeps: bool = False,
    stragglers: bool = False,
) -> Any:
    """`map_problems` by a compiled program. `report` is told the size of each finished block."""
    if not any(batch.mapped):
        return jax.tree.map(np.asarray, run_compiled(fn, settings, batch.tree))
    if batch.size and shares_tall_rows(batch):
        return _map_in_turn(fn, settings, batch, report)

    def on_device(part: Batch, _: int) -> Any:
        whole = keeps and part.size == batch.size
        return dispatch(fn, settings, part, width, report, keeps=whole, stragglers=stragglers)

    return devices.over_shards(on_device, batch)


def shares_tall_rows(batch: Batch) -> bool:
    """Whether all the problems have the same rows, which are too many to bring to one device."""
    leaves, structure = jax.tree.flatten(batch.tree)
    own = [leaf for leaf, mapped in zip(leaves, batch.mapped, strict=True) if mapped]
    problems = problems_in(batch.tree)
    if len(problems) != 1 or any(map(devices.is_spread, own)):
        return False
    (flags,) = problems_in(jax.tree.unflatten(structure, batch.mapped))
    return not any(data_of(flags)[0]) and devices.is_immovable(data_of(problems[0])[0])


def _map_in_turn(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    batch: Batch,
    report: Callable[[int], None] | None,
) -> Any:
    """One problem at a time, as a profile's refits of sharded or streamed rows need."""
    results = []
    for index in range(batch.size or 0):
        with progress.muted():
            results.append(run_compiled(fn, settings, batch.one(index).tree))
        if report is not None:
            report(1)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _map_traced(
    fn: Callable[..., Any], settings: tuple[Hashable, ...], batch: Batch, width: int
) -> Any:
    leaves, structure = jax.tree.flatten(batch.tree)
    leaves = [jnp.asarray(np.asarray(a) if isinstance(a, Deferred) else a) for a in leaves]
    # A batch that may be sharded is left whole, for XLA to partition.
    if not (batch.size and width and devices.on_cpu() and jax.device_count() == 1):
        lanes = over_lanes(lambda tree: traced(fn, settings, tree), batch.mapped)
        return (lanes if devices.on_cpu() else undivided(lanes))(
            jax.tree.unflatten(structure, leaves)
        )

    def one(own: dict[int, Any]) -> Any:
        return fn(
            *settings, jax.tree.unflatten(structure, [own.get(i, a) for i, a in enumerate(leaves)])
        )

    own = {i: a for i, a in enumerate(leaves) if batch.mapped[i]}
    return undivided(lambda own: map_in_blocks(one, own, width))(own)
