"""Leaves that stand for arrays too large to hold: they are read a piece at a time."""

import dataclasses
import functools
import math
import mmap
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.linalg import take
from mlejax._core.precision import is_staging
from mlejax._run.batch import Batch

# Data beyond this size are never brought to a device whole if a sample of their rows will do.
LARGE_BYTES = 2**30
SAMPLE_BYTES = 2**26
_ALIGNMENT = 64
_CHEAP_BYTES = 2**15
_MAPPED_BYTES = 2**21


class Deferred:
    """A shape and a dtype, whose values are fetched on demand."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]


class Converted(Deferred):
    """An array in another dtype. Indexing converts only what it selects."""

    def __init__(self, stored: np.ndarray, dtype: np.dtype) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape, dtype

    def __getitem__(self, index: Any) -> Any:
        return self.stored[index].astype(self.dtype)

    def any(self) -> bool:
        return bool(self.stored.any())

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.stored.astype(self.dtype if dtype is None else dtype)


class Picked(Deferred):
    """Some entries of an array on one device, which are gathered there a block at a time.

    Indexing such an array at once would copy them all, and compile for each number of them.
    """

    def __init__(self, stored: jax.Array, index: np.ndarray, dtype: np.dtype) -> None:
        self.stored, self.index, self.dtype = stored, index, dtype
        self.shape = (len(index), *stored.shape[1:])

    @classmethod
    def of(cls, leaf: Any) -> Any:
        """All of `leaf`, if it is such an array; and otherwise `leaf` itself."""
        if not isinstance(leaf, jax.Array) or is_staging() or len(leaf.sharding.device_set) > 1:
            return leaf
        return cls(leaf, np.arange(len(leaf), dtype=np.int32), leaf.dtype)

    def __getitem__(self, index: Any) -> Any:
        chosen = self.index[index]
        if chosen.ndim:
            return Picked(self.stored, chosen, self.dtype)
        return _gather(self.stored, chosen, self.dtype)

    def gathered(self) -> jax.Array:
        return _gather(self.stored, self.index, self.dtype)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.gathered(), dtype)


def _gather(array: jax.Array, index: np.ndarray, dtype: np.dtype) -> jax.Array:
    # A search in float32 reads data that are held in float64.
    with jax.enable_x64(True):
        return _take(array, index, dtype)


@functools.partial(jax.jit, static_argnums=2)
def _take(array: jax.Array, index: jax.Array, dtype: np.dtype) -> jax.Array:
    return take(array, index).astype(dtype)


def picked(batch: Batch, index: Any) -> Batch:
    """``batch.take(index)`` for work in blocks: it converts and gathers nothing that can wait."""
    choose = window if isinstance(index, slice) else operator.getitem
    return Batch(batch.map(lambda leaf: choose(Picked.of(leaf), index)), batch.mapped)


def window(leaf: Any, rows: slice) -> Any:
    """``leaf[rows]``, converting nothing yet."""
    return Converted(leaf.stored[rows], leaf.dtype) if isinstance(leaf, Converted) else leaf[rows]


@dataclasses.dataclass(frozen=True)
class Stream:
    """Rows that can be read again and again, as pieces that each list all the leaves.

    Attributes:
        n_obs: The sum of the weights.
        sample: A piece of rows from all over the stream.
        scale: What sums over the pieces are multiplied by, if these are but a sample themselves.
    """

    pieces: Callable[[], Iterable[Sequence[Any]]]
    n_obs: float
    sample: Sequence[np.ndarray]
    scale: float = 1.0

    def leaves(self, n_rows: int) -> list["Streamed"]:
        return [Streamed(self, index, n_rows) for index in range(len(self.sample))]


class Streamed(Deferred):
    """One leaf of a stream."""

    def __init__(self, stream: Stream, index: int, n_rows: int) -> None:
        self.stream, self.index = stream, index
        self.shape = (n_rows, *stream.sample[index].shape[1:])
        self.dtype = stream.sample[index].dtype

    def any(self) -> bool:
        """For weights: whether any row counts."""
        return self.stream.n_obs > 0

    def __array__(self, *args: Any, **keywords: Any) -> np.ndarray:
        raise InputError(
            "This needs all the rows at once, and y is a function that yields them in blocks. "
            "Pass arrays, which may be memory-mapped."
        )

    __getitem__ = __array__


def stretches(leaves: Sequence[Any], rows: int) -> Iterator[Sequence[Any]]:
    """`leaves` in runs of `rows` rows and a shorter last one, however a stream's pieces are cut."""
    if not isinstance(leaves[0], Streamed):
        for first in range(0, len(leaves[0]), rows):
            yield [window(leaf, slice(first, first + rows)) for leaf in leaves]
        return
    held: list[list[np.ndarray]] = []
    count = 0
    for piece in leaves[0].stream.pieces():
        # A copy, since a user's source may fill the same buffer with its next piece.
        read: Any = np.asarray if piece is leaves[0].stream.sample else np.array
        first, length = 0, len(piece[0])
        while first < length:
            last = min(first + rows - count, length)
            held.append([read(piece[a.index][first:last], a.dtype) for a in leaves])
            first, count = last, count + last - first
            if count == rows:
                yield _joined(held)
                held, count = [], 0
    if held:
        yield _joined(held)


def _joined(pieces: list[list[np.ndarray]]) -> list[np.ndarray]:
    return pieces[0] if len(pieces) == 1 else list(map(np.concatenate, zip(*pieces, strict=True)))


def sample_rows(leaves: Sequence[Any], stride: int) -> list[np.ndarray]:
    """Evenly spaced rows, at least `stride` apart, that take at most `SAMPLE_BYTES`."""
    if isinstance(leaves[0], Streamed):
        stride = max(stride * len(leaves[0].stream.sample[0]) // len(leaves[0]), 1)
        leaves = [leaf.stream.sample[leaf.index] for leaf in leaves]
    stride = sample_stride(leaves, stride)
    return [np.ascontiguousarray(leaf[::stride]) for leaf in leaves]


def sample_stride(leaves: Sequence[Any], least: int) -> int:
    stride = max(least, sum(leaf.nbytes for leaf in leaves) // SAMPLE_BYTES + 1)
    # A stride with no small factor does not fall in step with hours, weekdays or panels.
    while stride > 13 and math.gcd(stride, 2 * 3 * 5 * 7 * 11 * 13) > 1:
        stride += 1
    return stride


def entries_of(array: jax.Array, skip: Any, first: Any, length: int) -> jax.Array:
    """In a program, so many entries from `first` on, of the part that `Cutter.around` held."""
    size = math.prod(array.shape[1:])
    start = skip + size * first.astype(skip.dtype)
    flat = jax.lax.dynamic_slice(
        array.ravel(), [start], [size * length], allow_negative_indices=False
    )
    return flat.reshape(length, *array.shape[1:])


def padded(leaf: Any, first: int, length: int) -> Any:
    """`length` entries from `first` on; beyond the end, copies of the last."""
    if isinstance(leaf, Picked):
        return leaf[np.arange(first, first + length).clip(0, len(leaf) - 1)].gathered()
    if first + length <= len(leaf):
        if isinstance(leaf, jax.Array):  # One program serves every `first`.
            return jax.lax.dynamic_slice_in_dim(leaf, first, length)
        return leaf[first : first + length]
    return leaf[np.arange(first, first + length).clip(0, len(leaf) - 1)]


class Cutter(threading.local):
    """Cuts blocks that a CPU program reads in place. Each is valid until the thread's next.

    XLA copies an argument that is not aligned into fresh memory, whose page faults cost several
    times more than a copy into a buffer that is kept.
    """

    def __init__(self, length: int) -> None:
        self.length, self._buffers = length, dict[int, np.ndarray]()

    def cut(self, key: int, leaf: Any, first: int) -> Any:
        """`padded`, for the leaf that `key` numbers."""
        stored = leaf.stored if isinstance(leaf, Converted) else leaf
        if not isinstance(stored, np.ndarray):
            return padded(leaf, first, self.length)
        part = stored[first : first + self.length]
        ready = len(part) == self.length and stored is leaf and part.flags.c_contiguous
        if ready and (part.nbytes < _CHEAP_BYTES or part.ctypes.data % _ALIGNMENT == 0):
            return part
        buffer = self._buffer(key, leaf, self.length)
        buffer[: len(part)], buffer[len(part) :] = part, part[-1]
        return buffer

    def around(self, key: int, part: Any) -> tuple[np.ndarray, int]:
        """An array that holds `part`, and how many of its elements come before that.

        What else it holds is arbitrary, so that it can mostly be a `view`.
        """
        if (found := self.view(part)) is not None:
            return found
        buffer = self._buffer(key, part, self.room(part))
        buffer[: len(part)] = part.stored if isinstance(part, Converted) else part
        return buffer, 0

    def view(self, part: Any) -> tuple[np.ndarray, int] | None:
        """The same without a copy, if `part` is a slice of an array with enough around it."""
        whole = part.base if isinstance(part, np.ndarray) and part.flags.c_contiguous else None
        if not (isinstance(whole, np.ndarray) and whole.flags.c_contiguous):
            return None
        shape, item = (self.room(part), *part.shape[1:]), part.itemsize
        offset, size = part.ctypes.data - whole.ctypes.data, math.prod(shape) * item
        first = min(offset, whole.nbytes - size)
        first -= (whole.ctypes.data + first) % _ALIGNMENT
        if first < max(offset + part.nbytes - size, 0) or (offset - first) % item or not size:
            return None
        return np.ndarray(shape, part.dtype, whole, first), (offset - first) // item

    def room(self, part: Any) -> int:
        """The length of what `around` gives."""
        return self.length + -(-_ALIGNMENT // max(math.prod(part.shape[1:]), 1))

    def _buffer(self, key: int, like: Any, length: int) -> np.ndarray:
        if key not in self._buffers:
            shape = (length, *like.shape[1:])
            size = math.prod(shape) * like.dtype.itemsize
            if size > _MAPPED_BYTES:
                # Most of it may never be written, and a mapped page takes no memory until it is.
                raw = np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), np.uint8)
            else:
                raw = np.empty(size + _ALIGNMENT, np.uint8)
            aligned = raw[-raw.ctypes.data % _ALIGNMENT :][:size]
            self._buffers[key] = aligned.view(like.dtype).reshape(shape)
        return self._buffers[key]


class Spent(Deferred):
    """A leaf of a batch that came from an iterator, and was not kept."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype

    def __getitem__(self, index: Any) -> "Spent":
        chosen = np.broadcast_to(False, len(self))[index]
        return Spent(chosen.shape + self.shape[1:], self.dtype)

    def __array__(self, *args: Any, **keywords: Any) -> np.ndarray:
        raise InputError(
            "This needs the data, and a batch that came from an iterator does not keep them. "
            "Fit the problems of interest again from arrays."
        )
