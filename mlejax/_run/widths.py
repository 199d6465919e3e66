"""How many problems share a block.

A width is reckoned for a core's cache, by what a problem's rows cost. To the GPU plan it is only a
hint: `memory.Needs` measures the program.
"""

import functools
from typing import Any

import jax

from mlejax._core.precision import is_staging
from mlejax._likelihood import quick
from mlejax._likelihood.derivatives import has_few_scalars, is_entrywise
from mlejax._likelihood.problem import Problem
from mlejax._run import devices
from mlejax._run.batch import Batch, rows_in, shapes_of
from mlejax._run.compiler import is_tuned
from mlejax._run.memory import capacity, power_below
from mlejax._solve.protocol import Method
from mlejax._solve.search import takes_rough_points

_BLOCK_ELEMENTS = 2**15
_MAX_WIDTH = 512
# A block for the cache takes about this on a GPU: 8 working arrays, in each of two in flight.
_BLOCK_BYTES = _BLOCK_ELEMENTS * 128
# Each width is compiled, so the GPU plan has few. It takes up to this many blocks of one, and then
# the next, of which it fills over half. Below the least a kernel takes as long as its launch.
_RUNGS, _MOST_BLOCKS, _LEAST_RUNG, _LEAST_FOR_STRAGGLERS = [8**k for k in range(8)], 4, 512, 8
# A numerical integral evaluates the density at about this many nodes.
_NODES = 512
_VECTOR = 8
# Beyond this many rows a block outgrows the cache, rather than have too few lanes to share a step.
_MANY_ROWS = 256


def block_width(work: int) -> int:
    """How many problems share a block, if one problem's working arrays have `work` elements.

    It does not depend on the size of the batch, so that batches of all sizes share one program.
    """
    return min(power_below(_BLOCK_ELEMENTS // max(work, 1)), _MAX_WIDTH)


def device_width(count: int, width: int, stragglers: bool) -> int:
    """What the GPU plan would like for `count` problems, of which `width` suit the cache.

    A copy that pads a block of `stragglers` takes as many passes as they do.
    """
    least = min(_LEAST_FOR_STRAGGLERS if stragglers else _LEAST_RUNG, 8 * width - 1)
    wide_enough = (rung for rung in _RUNGS if 8 * rung > least and count <= _MOST_BLOCKS * rung)
    return next(wide_enough, _RUNGS[-1])


def guessed_width(width: int, room: int) -> int:
    """How many problems may fit into `room` bytes, if `width` suit the cache."""
    return power_below(width * room // _BLOCK_BYTES)


def traced_width(width: int) -> int:
    """Within the caller's own program, where nothing can be measured."""
    return guessed_width(width, (capacity() or 0) // 8) if devices.is_wide() else width


def scores_roughly(method: Method, problem: Problem) -> bool:
    """Whether the search is likely to take its curvature from the quick rules."""
    return takes_rough_points(method) and quick.may_apply(problem)


def fit_width(method: Method, batch: Batch) -> int:
    """The width for a batch of `Problem`s."""
    problem, curvature = batch.tree, method.direction.curvature
    rows, size = problem.units.work(rows_in(batch), problem.x), problem.space.dimension
    has_loops = is_long = by_scalars = fused = False
    if problem.units.divisible and not is_staging():
        leaves, structure = jax.tree.flatten(problem)
        has_loops, is_long, by_scalars, fused = _nature(structure, shapes_of(leaves, batch.mapped))

    if by_scalars and scores_roughly(method, problem) and is_tuned():
        curvature = "observed"  # Its expectations are taken for a few lanes at a time.
    if curvature == "expected":
        rows = max(16 * rows, 2 * _NODES) if problem.x is not None else max(rows, 2 * _NODES)
    work = max(rows * max(size // 2, 1) * (32 if has_loops else 2 if is_long else 1), 4 * size**2)
    if not (by_scalars and curvature == "observed" and is_tuned()):
        return block_width(work)
    if fused and not is_long:
        # Few arrays have a number per row.
        width = block_width(max(min(rows, _MANY_ROWS), rows * max(size // 3, 1) // 4, 4 * size**2))
    elif not fused and not any(jax.tree.leaves(jax.tree.unflatten(structure, batch.mapped).x)):
        # The informations are one matrix product, whose speed grows with the width.
        width = min(block_width(max(rows // 2, size**2 // 20)), 64)
    else:
        width = block_width(work)
    # Arrays a power of two apart fight for the same few lines of the cache.
    return width - _VECTOR if width >= 8 * _VECTOR else width


@functools.lru_cache(maxsize=32)
def _nature(structure: Any, shapes: tuple[Any, ...]) -> tuple[bool, bool, bool, bool]:
    """Whether a row's density holds a loop, is long, has few scalars, and is summed entrywise."""
    found: list[Any] = []

    def read(problem: Problem) -> None:
        loops, long = problem.predictors.has_loops, problem.predictors.is_long
        found.append((loops, long, has_few_scalars(problem), is_entrywise(problem)))

    jax.eval_shape(read, structure.unflatten(jax.ShapeDtypeStruct(*pair) for pair in shapes))
    return found[0]
