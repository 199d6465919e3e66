"""Refuse an index from the data that is past the end of an array."""

import bisect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import is_staging
from mlejax._inputs.data import position
from mlejax._jaxpr.mistakes import feels_overread
from mlejax._model.snapshots import Pinned
from mlejax._model.space import Space
from mlejax._run import devices, sources
from mlejax._run.batch import Batch, padded_rows
from mlejax._run.blocks import map_problems
from mlejax._run.widths import block_width

_ROWS_AT_ONCE = 2**16


def check_lookups(
    fn: Pinned | None, space: Space, batch: Batch, by_row: bool = True, has_y: bool = True
) -> None:
    """`batch` holds ``(y, x, weights, theta)``, and `fn` takes a row of them or else all."""
    if fn is None or not fn.code.has_lookups or is_staging() or batch.size == 0:
        return
    leaves, structure = jax.tree.flatten(batch.tree[:3])
    if any(map(devices.is_spread, leaves)) or not leaves[0].shape[batch.mapped[0]]:
        return  # Such rows must stay where they lie.

    def first_rows(batch: Batch) -> np.ndarray:
        width = block_width(jax.tree.leaves(batch.tree)[0].shape[batch.mapped[0]])
        return map_problems(_first_row, (space, by_row), batch.beside(fn), width)

    if by_row and batch.size is None:
        for number, part in enumerate(sources.stretches(leaves, _ROWS_AT_ONCE)):
            y, x, weights = jax.tree.unflatten(structure, map(np.asarray, part))
            (y, x), weights = padded_rows((y, x), weights)
            if (row := int(first_rows(Batch.alone((y, x, weights, batch.tree[3]))))) >= 0:
                shown = y if has_y else None, x
                raise _refusal(fn, space, shown, row, (number * _ROWS_AT_ONCE + row,))
    elif ((rows := first_rows(batch)) >= 0).any():
        problem = np.argwhere(rows >= 0)[0]
        one = batch.one(problem[0]) if len(problem) else batch
        row = int(rows[tuple(problem)]) if by_row else _search_rows(first_rows, one)
        raise _refusal(fn, space, one.tree[:2], row, (*problem, row))


def _first_row(space: Space, by_row: bool, arguments: Any) -> Array:
    """The first row that counts and feels such a read, or −1. All the rows are row 0 if joint."""
    (y, x, weights, theta), fn, _ = arguments
    # At a start of zeros, what is read may have no effect.
    u = jnp.nan_to_num(space.unconstrain(theta), posinf=0.0, neginf=0.0)
    shares = 0.01 + 0.01 * (np.arange(len(u)) * 0.618 % 1)
    params = space.unravel(space.constrain(u + shares * jnp.where(u == 0, 1, jnp.abs(u)), theta))

    def feels(data: Any) -> Array:
        return feels_overread(lambda *given: fn.use.invoke(fn, *given), params, data)

    flags = jax.vmap(feels)((y, x)) if by_row else feels((y, x))[None]
    flags = flags & (weights > 0) if by_row and weights is not None else flags
    return jnp.where(flags.any(), jnp.argmax(flags), -1)


def _search_rows(first_rows: Any, one: Batch) -> int:
    """For a joint model: cap each column of codes, until the cap that mends it shows the row."""
    leaves, structure = jax.tree.flatten(one.tree)
    for at, leaf in enumerate(jax.tree.leaves(one.tree[:2])):
        if not np.array_equal(leaf, np.round(leaf)):
            continue

        def is_mended(cap: Any, at: int = at, leaf: Any = leaf) -> bool:
            capped = [*leaves[:at], np.minimum(leaf, cap), *leaves[at + 1 :]]
            return bool(first_rows(Batch(jax.tree.unflatten(structure, capped), one.mapped)) < 0)

        caps = np.unique(leaf)
        if count := bisect.bisect(caps, False, key=lambda cap: not is_mended(cap)):
            return int(np.argwhere(leaf > caps[count - 1])[0, 0])
    return -1


def _refusal(fn: Pinned, space: Space, data: Any, row: int, place: tuple[int, ...]) -> InputError:
    codes = [
        f"{name}{jax.tree_util.keystr(path)} is {leaf[row]}"
        for name, tree in zip("yx", data, strict=True)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if leaf.dtype.kind == "i" and leaf[row].size <= 4
    ]
    where = f" in {position(place)}" + f", where {' and '.join(codes)}" * bool(codes)
    shapes = {leaf.name: leaf.shape for leaf in space.leaves if leaf.shape}
    return InputError(
        f"{fn.__name__} reads past the end of an array{where * (row >= 0)}. JAX would take the "
        "last entry, and merge two groups. Count codes from 0, and give each an entry"
        + f"; the parameters have the shapes {shapes}" * bool(shapes)
        + "."
    )


def check_covariates(fn: Pinned | None, space: Space, theta: Any, like: Any, x: Any) -> None:
    """`check_lookups` for new rows of `x`, whose y would have the form of `like`."""
    if fn is not None and not is_staging():
        rows = len(jax.tree.leaves(x)[0])
        y = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (rows, *np.shape(leaf))), like)
        check_lookups(fn, space, Batch.alone((y, x, None, theta)), has_y=False)
