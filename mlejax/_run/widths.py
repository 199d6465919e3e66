"""How many problems share a block of fits, by what one of their rows costs."""

import functools
from typing import Any

import jax
import numpy as np

from mlejax._likelihood.derivatives import has_few_scalars, is_entrywise
from mlejax._numerics.precision import is_staging
from mlejax._run.batch import Batch
from mlejax._run.blocks import block_width
from mlejax._run.compiler import is_tuned
from mlejax._solve.protocol import Method

# A numerical integral evaluates the density at about this many nodes.
_NODES = 512
_VECTOR = 8
# Beyond this many rows a block outgrows the cache, rather than have too few lanes to share a step.
_MANY_ROWS = 256


def fit_width(method: Method, batch: Batch) -> int:
    """The width for a batch of `Problem`s."""
    problem, curvature = batch.tree, method.direction.curvature
    rows = jax.tree.leaves(problem.y)[0].shape[int(batch.mapped[0])]
    size = problem.space.dimension
    has_loops = is_long = by_scalars = fused = False
    if not (is_staging() or problem.model.joint):
        leaves, structure = jax.tree.flatten(problem)
        pairs = zip(leaves, batch.mapped, strict=True)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(a)[own:], _dtype(a)) for a, own in pairs)
        has_loops, is_long, by_scalars, fused = _nature(structure, shapes)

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


def _dtype(leaf: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(leaf.dtype if hasattr(leaf, "dtype") else type(leaf))


@functools.lru_cache(maxsize=32)
def _nature(structure: Any, shapes: tuple[Any, ...]) -> tuple[bool, bool, bool, bool]:
    """Whether a row's density holds a loop, is long, has few scalars, and is summed entrywise."""
    problem = structure.unflatten(shapes)
    predictors = problem.predictors
    return predictors.has_loops, predictors.is_long, has_few_scalars(problem), is_entrywise(problem)
