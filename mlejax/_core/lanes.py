"""`vmap` for NumPy: code that is written for one problem runs on many, with nothing traced.

A `Lanes` looks like one problem's array, and hides a last axis with an entry (a lane) for each
problem. Plain arrays are shared by all. Where lanes part ways, in a branch or a loop, the work
narrows to those that go on, and every older array is narrowed as it is read.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


class Block:
    """Problems that are computed together. `active` numbers those whose lanes are in use."""

    def __init__(self, size: int) -> None:
        self.active = np.arange(size)

    def lanes(self, stacked: np.ndarray) -> "Lanes":
        """From an array with a first axis for the active problems."""
        return Lanes(np.ascontiguousarray(np.moveaxis(stacked, 0, -1)), self)

    def spread(self, value: Any) -> np.ndarray:
        """`value` with a last axis for the active problems, even if they share it."""
        if type(value) is Lanes:
            return value.data
        value = np.asarray(value)
        return np.broadcast_to(value[..., None], (*value.shape, len(self.active)))

    def stacked(self, value: Any) -> np.ndarray:
        """Likewise with a first axis."""
        return np.ascontiguousarray(np.moveaxis(self.spread(value), -1, 0))


def block_of(values: Sequence[Any]) -> Block | None:
    """The block of any `Lanes` among `values`."""
    for value in values:
        if type(value) is Lanes:
            return value.block
    return None


def _aligned(value: Any) -> Any:
    if type(value) is Lanes:
        return value.data
    return value[..., None] if type(value) is np.ndarray and value.ndim else value


class Lanes:
    """One problem's array, for each active problem of a block. It is never changed in place."""

    __slots__ = ("_data", "_made_for", "_narrowed", "block")

    def __init__(self, data: np.ndarray, block: Block) -> None:
        self._data, self.block, self._made_for = data, block, block.active
        self._narrowed = block.active, data

    @property
    def data(self) -> np.ndarray:
        """The array with a last axis for the problems that are active now."""
        active = self.block.active
        if self._narrowed[0] is not active:
            places = np.searchsorted(self._made_for, active)
            assert np.array_equal(self._made_for[places], active), "a value has left its branch"
            self._narrowed = active, self._data.take(places, axis=-1)
        return self._narrowed[1]

    shape = property(lambda self: self._data.shape[:-1])
    ndim = property(lambda self: self._data.ndim - 1)
    dtype = property(lambda self: self._data.dtype)
    T = property(lambda self: self.transpose(range(self.ndim)[::-1]))

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("Lanes differ in their truth. Branch with `when` or `select`.")

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("Lanes are no plain array.")

    def __getitem__(self, index: Any) -> "Lanes":
        index = index if type(index) is tuple else (index,)
        return Lanes(self.data[(*index, slice(None))], self.block)

    def astype(self, dtype: Any) -> "Lanes":
        return Lanes(self.data.astype(dtype, copy=False), self.block)

    def reshape(self, *shape: Any) -> "Lanes":
        shape = tuple(shape[0]) if isinstance(shape[0], tuple | list) else shape
        return Lanes(self.data.reshape(*shape, len(self.block.active)), self.block)

    def transpose(self, axes: Sequence[int]) -> "Lanes":
        return Lanes(self.data.transpose(*axes, -1), self.block)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # From `plain += lanes`, which then rebinds its name.
        if ufunc is np.matmul:
            return _matmul(*inputs)
        if method == "__call__":
            return Lanes(ufunc(*map(_aligned, inputs), **options), self.block)
        return _along(getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, fn: Any, _: Any, args: Any, options: Any) -> Any:
        return _FUNCTIONS[fn](fn, *args, **options)


def _define_operators() -> None:
    binary = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide"}
    binary |= {"floordiv": "floor_divide", "pow": "power", "matmul": "matmul"}
    binary |= {name: f"bitwise_{name}" for name in ("and", "or", "xor")}
    others = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
    others |= {"eq": "equal", "ne": "not_equal", "neg": "negative", "abs": "abs"}
    for name, ufunc in (binary | others | {"invert": "invert"}).items():
        fn = getattr(np, ufunc)
        setattr(Lanes, f"__{name}__", lambda *args, fn=fn: fn(*args))
        if name in binary:
            setattr(Lanes, f"__r{name}__", lambda a, b, fn=fn: fn(b, a))


_define_operators()


def _elementwise(fn: Any, *args: Any, **options: Any) -> Lanes:
    return Lanes(fn(*map(_aligned, args), **options), block_of(args))  # type: ignore[arg-type]


def _along(fn: Any, a: Lanes, axis: Any = None, **options: Any) -> Lanes:
    if type(axis) is int or a.ndim == 1:
        axis = axis if type(axis) is tuple else (axis or 0) % a.ndim
    return Lanes(
        fn(a.data, axis=tuple(range(a.ndim)) if axis is None else axis, **options), a.block
    )


def _joined(fn: Any, parts: Sequence[Any], axis: int = 0) -> Lanes:
    block: Any = block_of(parts)
    return Lanes(fn(list(map(block.spread, parts)), axis), block)


def _broadcast(fn: Any, a: Lanes, shape: Sequence[int]) -> Lanes:
    return Lanes(fn(a.data, (*shape, len(a.block.active))), a.block)


def take(a: Any, index: Any, axis: int = 0) -> Any:
    """``a[index]``, which NumPy would not hand over for `Lanes` of indices alone."""
    assert axis == 0
    if type(index) is not Lanes:
        return a[index]
    block = index.block
    picked = block.spread(a)[index.data, ..., np.arange(len(block.active))]
    return Lanes(np.moveaxis(picked, index.ndim, -1), block)


_FUNCTIONS: dict[Any, Any] = {np.broadcast_to: _broadcast}
_FUNCTIONS |= dict.fromkeys((np.where, np.nan_to_num), _elementwise)
_FUNCTIONS |= dict.fromkeys((np.argmax, np.argmin, np.argsort, np.sort, np.cumsum, np.flip), _along)
_FUNCTIONS |= dict.fromkeys((np.concatenate, np.stack), _joined)
# Up to this many products a lane, one loop across the lanes beats a call of BLAS for each.
_SMALL_PRODUCT = 2048
# Beyond this many, BLAS wakes threads that spin on for longer than the whole fit takes.
_ONE_THREAD = 2**18


def _matmul(a: Any, b: Any) -> Any:
    if a.ndim == 1:
        return _matmul(a[None], b)[0]
    if b.ndim == 1:
        return _matmul(a, b[:, None])[:, 0]
    if type(a) is not Lanes:
        *lead, inner, columns, count = b.data.shape
        flat = b.data.reshape(*lead, inner, columns * count)
        step = max(_ONE_THREAD // max(a.shape[-2] * inner, 1), 64)
        parts = [a @ flat[..., k : k + step] for k in range(0, max(flat.shape[-1], 1), step)]
        product = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
        return Lanes(product.reshape(*product.shape[:-1], columns, count), b.block)
    if type(b) is not Lanes:
        swap = (*range(a.ndim - 2), a.ndim - 1, a.ndim - 2)
        return _matmul(b.transpose(swap), a.transpose(swap)).transpose(swap)
    if a.shape[-2] * a.shape[-1] * b.shape[-1] > _SMALL_PRODUCT:
        return over_stacks(np.matmul)(a, b)
    return Lanes(np.einsum("...ijl,...jkl->...ikl", a.data, b.data), a.block)


def over_stacks(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, which maps over any leading axes as `np.linalg` does, for `Lanes` too."""

    @functools.wraps(fn)
    def mapped(*arrays: Any, **options: Any) -> Any:
        if (block := block_of(arrays)) is None:
            return fn(*arrays, **options)
        return jax.tree.map(block.lanes, fn(*map(block.stacked, arrays), **options))

    return mapped


def branch(flag: Any, chosen: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """``chosen() if flag else otherwise()``; each is computed only for its own lanes."""
    if type(flag) is not Lanes:
        return chosen() if flag else otherwise()
    mask, block = flag.data, flag.block
    if mask.all() or not mask.any():
        return chosen() if mask[0] else otherwise()
    whole, parts = block.active, []
    try:
        for own, compute in ((mask, chosen), (~mask, otherwise)):
            block.active = whole[own]
            parts.append((block.active, jax.tree.map(block.spread, compute())))
    finally:
        block.active = whole
    return _merged(block, parts)


def repeat(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """``while going(state): state = step(state)``, from which each lane drops out in its turn."""
    while type(flag := going(state)) is not Lanes:
        if not flag:
            return state
        state = step(state)
    block, whole, parts = flag.block, flag.block.active, []
    try:
        while (mask := block.spread(flag)).any():
            if not mask.all():
                active = block.active
                block.active = active[~mask]
                parts.append((block.active, jax.tree.map(block.spread, state)))
                block.active = active[mask]
            flag = going(state := step(state))
        if not parts:
            return state
        parts.append((block.active, jax.tree.map(block.spread, state)))
    finally:
        block.active = whole
    return _merged(block, parts)


def _merged(block: Block, parts: list[tuple[np.ndarray, Any]]) -> Any:
    order = np.argsort(np.concatenate([numbers for numbers, _ in parts]))
    return jax.tree.map(
        lambda *pieces: Lanes(np.concatenate(pieces, axis=-1).take(order, axis=-1), block),
        *(tree for _, tree in parts),
    )
