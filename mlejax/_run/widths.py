"""How many problems share a block of fits, by what one of their rows costs."""

import functools
from typing import Any

import jax
import numpy as np

from mlejax._likelihood.derivatives import is_entrywise
from mlejax._numerics.precision import is_staging
from mlejax._run.batch import Batch
from mlejax._run.blocks import block_width
from mlejax._run.compiler import is_tuned
from mlejax._solve.protocol import Method

# A numerical integral evaluates the density at about this many nodes.
_NODES = 512
# XLA cuts a density of more operations into many loops, with an array per row between them.
_LONG_DENSITY = 80


def fit_width(method: Method, batch: Batch) -> int:
    """The width for a batch of `Problem`s."""
    problem, curvature = batch.tree, method.direction.curvature
    rows = jax.tree.leaves(problem.y)[0].shape[int(batch.mapped[0])]
    size = problem.space.dimension
    has_loops = is_long = fused = False
    if not (is_staging() or problem.model.joint):
        leaves, structure = jax.tree.flatten(problem)
        pairs = zip(leaves, batch.mapped, strict=True)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(a)[own:], _dtype(a)) for a, own in pairs)
        has_loops, is_long, fused = _nature(structure, shapes)

    if curvature == "expected":
        rows = max(16 * rows, 2 * _NODES) if problem.x is not None else max(rows, 2 * _NODES)
    work = rows * max(size // 2, 1)
    if has_loops:
        work *= 32
    elif is_long:
        work *= 2
    elif fused and curvature == "observed" and is_tuned():
        # One loop holds no array per row, and a wide block shares the cost of each small step.
        work = rows * max(size // 3, 1) // 2
    return block_width(max(work, 4 * size * size))


def _dtype(leaf: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf))


@functools.lru_cache(maxsize=32)
def _nature(structure: Any, shapes: tuple[Any, ...]) -> tuple[bool, bool, bool]:
    """Whether a row's density holds a loop, is long, and has one fused loop for its derivatives."""
    problem = structure.unflatten(shapes)
    predictors = problem.predictors
    return predictors.has_loops, predictors.row_operations > _LONG_DENSITY, is_entrywise(problem)
