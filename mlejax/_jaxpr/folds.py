"""Reductions over a few numbers, written out. On a GPU each would end a kernel."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from jax import Array, lax
from jax.extend.core import JaxprEqn

from mlejax._core.linalg import SMALL
from mlejax._jaxpr.scalars import FOLDS


def folded(name: str, array: Array, axes: Iterable[int]) -> Array:
    """What the reduction `name` gives, by elementwise operations on slices."""
    for axis in sorted(axes, reverse=True):
        parts = (lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis]))
        array = functools.reduce(FOLDS[name], parts)
    return array


def written_out(eqn: JaxprEqn) -> Callable[..., Any] | None:
    """The substitute for a reduction over one or two short axes."""
    if (name := eqn.primitive.name) not in FOLDS:
        return None
    shape, axes = eqn.invars[0].aval.shape, eqn.params["axes"]  # type: ignore[attr-defined]
    is_short = 0 < len(axes) <= 2 and all(0 < shape[axis] <= SMALL for axis in axes)
    return (lambda array: folded(name, array, axes)) if is_short else None
