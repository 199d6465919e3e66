"""A batch that comes in blocks or keeps a checkpoint, and the results that pile up meanwhile."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import jax
import numpy as np

from mlejax._run.batch import Batch
from mlejax._run.checkpoints import Folder
from mlejax._run.sources import Spent

_HELD_BYTES = 2**30
_SPOOL_BYTES = 2**24


@dataclasses.dataclass(frozen=True)
class Job(Batch):
    """If there are `blocks`, they hold the problems, and `tree` only stands for them.

    If a function computed the starts, `init` is a digest of what the user gave it.
    """

    checkpoint: Folder | None = None
    init: str | None = None
    blocks: Iterator[Batch] | None = None

    @classmethod
    def of_blocks(cls, first: Batch, blocks: Iterator[Batch]) -> "Job":
        """`blocks` yields `first` too. The job's size grows as they are taken."""
        tree = jax.tree.map(lambda a: Spent(np.shape(a), np.result_type(a)), first.tree)
        tree = tree.replace(penalty=first.tree.penalty, values=first.tree.values)
        own = [a for a, flag in zip(jax.tree.leaves(tree), first.mapped, strict=True) if flag]

        def counted() -> Iterator[Batch]:
            size = 0
            for block in blocks:
                size += block.size or 0
                for leaf in own:
                    leaf.shape = (size, *leaf.shape[1:])
                yield block

        return cls(tree, first.mapped, blocks=counted())


def piled(parts: Iterable[Any], size: int | None = None) -> Any:
    """Pytrees joined along their leading axis, of length `size` if that is known.

    Results that may outgrow the memory go to temporary files, which are then mapped.
    """
    piles: list[_Held | _Spooled] = []
    with contextlib.ExitStack() as files:
        for part in parts:
            leaves, structure = jax.tree.flatten(part)
            if not piles:
                held = size and size * sum(leaf[:1].nbytes for leaf in leaves) <= _HELD_BYTES
                piles = [_Held(a, size) if size and held else _Spooled(files) for a in leaves]
            for pile, leaf in zip(piles, leaves, strict=True):
                pile.add(leaf)
        return jax.tree.unflatten(structure, [pile.whole() for pile in piles])


def scatter(results: Any, index: Any, values: Any) -> None:
    """Write the pytree `values` into `results`, at these places of the leading axis."""
    for result, value in zip(jax.tree.leaves(results), jax.tree.leaves(values), strict=True):
        result[index] = value


class _Held:
    def __init__(self, like: np.ndarray, size: int) -> None:
        self._array, self._count = np.empty((size, *like.shape[1:]), like.dtype), 0

    def add(self, part: np.ndarray) -> None:
        self._array[self._count : self._count + len(part)] = part
        self._count += len(part)

    def whole(self) -> np.ndarray:
        return self._array


class _Spooled:
    """The first `_stored` entries are in a file. The rest wait, for good if the disk is full."""

    def __init__(self, files: contextlib.ExitStack) -> None:
        self._file: IO[bytes] | None = None
        self._files, self._full = files, False
        self._waiting, self._bytes, self._stored = list[np.ndarray](), 0, 0

    def add(self, part: np.ndarray) -> None:
        self._waiting.append(part)
        self._bytes += part.nbytes
        if self._bytes > _SPOOL_BYTES and not self._full:
            try:
                self._store()
            except OSError:
                self._full = True

    def _store(self) -> None:
        if self._file is None:
            self._file = self._files.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        for part in self._waiting:
            rest = np.ascontiguousarray(part).reshape(-1).view(np.uint8)
            while rest.size:
                rest = rest[self._file.write(rest.data) :]
        self._stored += sum(map(len, self._waiting))
        self._waiting = [self._waiting[0][:0].copy()]

    def whole(self) -> np.ndarray:
        if self._file is None or not self._stored:
            return np.concatenate(self._waiting)
        like = self._waiting[0]
        shape = (self._stored, *like.shape[1:])
        stored = np.asarray(np.memmap(self._file, like.dtype, "r+", shape=shape))
        return np.concatenate([stored, *self._waiting]) if self._full else stored
