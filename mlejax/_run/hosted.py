"""Sums over rows that stay with the host: in memory, memory-mapped, or made on demand.

Blocks that fit the cache go to a small program, a run of them at a time, on all cores. They are cut
and added in a fixed order, so the result depends neither on the threads nor on the rows' source.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mlejax._jaxpr.closures import hoisted
from mlejax._jaxpr.control import Step
from mlejax._jaxpr.stepwise import host_step
from mlejax._likelihood.problem import Problem
from mlejax._run import progress
from mlejax._run.compiler import WithBarriers, is_tuned, jit
from mlejax._run.devices import working_devices
from mlejax._run.routes import Route, data_of, sum_of_part
from mlejax._run.sources import Cutter, Streamed, entries_of, stretches, window
from mlejax._run.threads import fold_in_threads, stop_if_abandoned, threads_for_blocks

_T = TypeVar("_T")
# The sums over one block, from the values that they depend on, its leaves, and its count of rows
# if it is padded.
_Block = Callable[[Sequence[Array], Sequence[Array], Any], Sequence[Array]]
# A block of so many rows has few columns, and its products are quicker as a batch compiles them.
_NARROW = 2048


@dataclasses.dataclass(frozen=True)
class Hosted(Route):
    """A block has `rows` rows, and a thread takes `run` blocks at a time."""

    rows: int
    run: int

    def sum(self, problem: Problem, fn: Callable[[Problem], _T], size: int) -> _T:
        leaves, rebuilt = data_of(problem)

        def sums(leaves: Sequence[Array], count: Array | None = None) -> _T:
            part = rebuilt(leaves)
            if count is not None:
                real = jnp.arange(self.rows, dtype=count.dtype) < count
                weights = jnp.where(real, 1 if part.weights is None else part.weights, 0)
                part = part.replace(weights=weights.astype(problem.start.dtype))
            return sum_of_part(part, fn, size * max(self.rows >> 15, 1))

        # Only the last block is padded, and the others are spared the work of weighting.
        blocks = [jax.ShapeDtypeStruct((self.rows, *a.shape[1:]), a.dtype) for a in leaves]
        whole, first, shapes = hoisted(sums, blocks)
        short, second, _ = hoisted(sums, blocks, jax.ShapeDtypeStruct((), np.int32))
        values = list({id(value): value for value in first + second}.values())
        places = {id(value): at for at, value in enumerate(values)}
        own = [[places[id(value)] for value in used] for used in (first, second)]

        def block(values: Sequence[Array], leaves: Sequence[Array], count: Array | None) -> Any:
            pure, used = (whole, own[0]) if count is None else (short, own[1])
            return jax.tree.leaves(pure([values[at] for at in used], leaves, count))

        totals = self._total(block, jax.tree.leaves(shapes), values, leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), totals)

    def narrowed(self) -> Route | None:
        return Hosted(self.rows // 2, self.run) if self.rows > 1 else None

    def n_obs(self, problem: Problem) -> Array:
        if problem.weights is None:
            return problem.n_obs
        shape = jax.ShapeDtypeStruct((), problem.weights.dtype)
        return host_step(lambda _: total_weight, [shape], problem.weights)[0]

    def _total(self, block: _Block, shapes: list[Any], values: list[Any], leaves: list[Any]) -> Any:
        """The sum of `block` over all blocks. Its derivative is the sum of their Jacobians."""

        @jax.custom_jvp
        def total(values: list[Array], leaves: list[Array]) -> list[Array]:
            prepare = functools.partial(self._prepare, block, shapes, len(values))
            return list(host_step(prepare, shapes, *values, *leaves))

        def rule(primals: Any, tangents: Any) -> Any:
            (values, leaves), rates = primals, tangents[0]
            moving = [i for i, rate in enumerate(rates) if not isinstance(rate, SymbolicZero)]
            real = [k for k, shape in enumerate(shapes) if shape.dtype.kind == "f"]
            pairs = [(k, i) for k in real for i in moving]

            def extended(values: Sequence[Array], *rows: Any) -> list[Array]:
                def slopes(k: int) -> Any:
                    return jax.jacrev(lambda *v: block(v, *rows)[k], tuple(moving))(*values)

                return [*block(values, *rows), *(slope for k in real for slope in slopes(k))]

            more = [
                jax.ShapeDtypeStruct(shapes[k].shape + values[i].shape, values[i].dtype)
                for k, i in pairs
            ]
            totals = self._total(extended, shapes + more, values, leaves)
            changes: list[Any] = [
                np.zeros(shape.shape, shape.dtype if k in real else jax.dtypes.float0)
                for k, shape in enumerate(shapes)
            ]
            for (k, i), slope in zip(pairs, totals[len(shapes) :], strict=True):
                changes[k] = changes[k] + jnp.tensordot(slope, rates[i], values[i].ndim)
            return totals[: len(shapes)], changes

        total.defjvp(rule, symbolic_zeros=True)
        return total(values, leaves)

    def _prepare(self, block: _Block, shapes: list[Any], n_values: int, wanted: list[bool]) -> Step:
        def block_sums(*args: Any) -> list[Array]:
            return list(itertools.compress(block(*args), wanted))

        def run_sums(values: Any, leaves: Any, skips: Array, count: Array) -> list[Array]:
            def one(k: Array, sums: list[Array]) -> list[Array]:
                rows = [
                    entries_of(a, skips[key], k * self.rows, self.rows)
                    for key, a in enumerate(leaves)
                ]
                pairs = zip(
                    sums, block_sums(values, lax.optimization_barrier(rows), None), strict=True
                )
                return [lax.dynamic_update_index_in_dim(*pair, k, 0) for pair in pairs]

            blank = [jnp.zeros((self.run, *a.shape), a.dtype) for a in shapes]
            return lax.fori_loop(np.int32(0), count, one, list(itertools.compress(blank, wanted)))

        compiled = WithBarriers if is_tuned() and self.rows >= _NARROW else jit
        programs = compiled(block_sums), compiled(run_sums) if self.run > 1 else None
        return lambda *args: self._add_up(*programs, args[:n_values], args[n_values:])

    def _add_up(
        self, for_block: _Block, for_run: Any, values: Sequence[Any], leaves: Sequence[Any]
    ) -> list[Any]:
        devices = working_devices()
        values = [a if isinstance(a, jax.Array) else np.asarray(a) for a in values]
        copies = [jax.device_put(values, device) for device in devices]
        cutter, run_cutter = Cutter(self.rows), Cutter(self.rows * self.run)

        def over_run(item: tuple[int, Sequence[Any]]) -> list[Any]:
            turn, run = item[0] % len(devices), item[1]
            length, sums = len(run[0]), list[Any]()

            def placed(rows: Any) -> Any:
                return rows if values else jax.device_put(rows, devices[turn])

            # A copy is made one block at a time, so that it stays in the cache.
            largest = max(run, key=lambda leaf: leaf.nbytes)
            at_once = for_run is not None and run_cutter.view(largest) is not None
            while (left := length - (first := len(sums) * self.rows)) > 0:
                stop_if_abandoned()
                if for_run is None or left < self.rows:
                    rows = [cutter.cut(key, leaf, first) for key, leaf in enumerate(run)]
                    count = np.int32(left) if left < self.rows else None
                    sums.append(list(map(np.asarray, for_block(copies[turn], placed(rows), count))))
                else:
                    count = np.int32(left // self.rows if at_once else 1)
                    parts = (window(a, slice(first, first + count * self.rows)) for a in run)
                    rows, skips = zip(
                        *itertools.starmap(run_cutter.around, enumerate(parts)), strict=True
                    )
                    stacked = for_run(copies[turn], placed(rows), np.array(skips), count)
                    arrays = list(map(np.asarray, stacked))
                    sums += [[a[k, ...] for a in arrays] for k in range(count)]
            progress.advance(length)
            return functools.reduce(_add, sums)

        runs = enumerate(stretches(leaves, self.rows * self.run))
        totals = fold_in_threads(over_run, runs, _add, threads_for_blocks(devices))
        scale = leaves[0].stream.scale if isinstance(leaves[0], Streamed) else 1
        with np.errstate(all="ignore"):
            return [
                np.asarray(a * scale if a.dtype.kind == "f" else a, _working(a.dtype))
                for a in totals
            ]


def _add(a: list[Any], b: list[Any]) -> list[Any]:
    """Floats are added in float64, so that the number of blocks costs float32 no digits."""
    with np.errstate(all="ignore"):
        return [
            np.add(x, y, dtype=float if x.dtype.kind == "f" else x.dtype)
            for x, y in zip(a, b, strict=True)
        ]


def _working(dtype: np.dtype) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype)


def total_weight(weights: Any) -> list[np.ndarray]:
    if isinstance(weights, Streamed):
        return [np.asarray(weights.stream.n_obs, weights.dtype)]
    parts = (np.asarray(run).sum(dtype=float) for (run,) in stretches([weights], 2**20))
    return [np.asarray(math.fsum(parts), weights.dtype)]
