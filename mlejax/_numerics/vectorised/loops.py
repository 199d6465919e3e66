"""Programs shaped so that XLA makes one vectorised loop of them, whatever its options.

On a CPU, a reduction with many results is the only loop in which XLA shares work between them.
Any other loop has one result, and computes again whatever it has in common with its neighbours.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

# XLA gives up fusing a loop that would hold 96 operands at any point of its assembly.
MAX_OPERANDS = 88


def _reduce(terms: Sequence[Array], combine: Callable[[Array, Array], Array]) -> list[Array]:
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return list(lax.reduce(tuple(terms), zeros, lambda a, b: tuple(map(combine, a, b)), (0,)))


def sum_together(terms: Sequence[Array]) -> list[Array]:
    """The sum of each of these vectors, in one loop.

    LLVM vectorises a sum only if it may reorder the additions, and XLA allows that only in a
    reduction with one result. So each addition is written as such a reduction, of (b, 0) onto a.
    """

    def reorderable(a: Array, b: Array) -> Array:
        first = lax.iota(np.int32, 2) == 0
        pair = lax.select(first, lax.broadcast(b, (2,)), lax.full((2,), -0.0, b.dtype))
        return lax.reduce(pair, a, lax.add, (0,))

    return _reduce(terms, reorderable)


def _either_bit(a: Array, b: Array) -> Array:
    if a.dtype.kind != "f":
        return lax.bitwise_or(a, b)
    bits = (lax.bitcast_convert_type(x, np.dtype(f"i{a.dtype.itemsize}")) for x in (a, b))
    return lax.bitcast_convert_type(lax.bitwise_or(*bits), a.dtype)


def map_together(
    fn: Callable[..., Sequence[Array]], arrays: Sequence[Any], anchor: Array, number: int
) -> list[Array]:
    """``fn(*arrays)`` in one loop. `fn` is elementwise, and gets arrays with a new axis of two.

    Reducing that axis by bitwise or changes nothing. A mask that is always true hides from XLA
    that the arguments are the same along it, so XLA keeps the loop whole; LLVM sees through the
    mask, and drops the axis.

    Args:
        arrays: Each is a scalar, or has the shape of `anchor` as the results do.
        anchor: Booleans that change in any enclosing loop, so that the mask is not moved out of it.
        number: Tells this mask from its neighbours', which XLA would merge it with.
    """
    shape = (2, len(anchor))

    def spread(array: Any) -> Array:
        return lax.broadcast_in_dim(array, shape, range(1, np.ndim(array) + 1))

    odd = spread(anchor).astype(np.int32) | np.int32(2 * number + 1)
    always = (odd | lax.broadcasted_iota(np.int32, shape, 0)) != 0
    zero = functools.cache(lambda dtype: lax.full(shape, 0, dtype))
    results = fn(*(lax.select(always, a, zero(a.dtype)) for a in map(spread, arrays)))
    # XLA refuses a reduction whose floats differ in precision.
    widest = max((a.dtype for a in results if a.dtype.kind == "f"), default=None)
    terms = [a.astype(widest) if a.dtype.kind == "f" else a for a in results]
    return [a.astype(b.dtype) for a, b in zip(_reduce(terms, _either_bit), results, strict=True)]


def used_once(x: Array) -> Array:
    """`x`, by a rounding that changes nothing.

    XLA may end a loop at a costly operation, such as a quotient, if its result is used twice.
    """
    if x.dtype.kind != "f":
        return x
    precision = np.finfo(x.dtype)
    return lax.reduce_precision(x, precision.nexp, precision.nmant)
