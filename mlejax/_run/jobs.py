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

_SPOOL_BYTES = 2**24


@dataclasses.dataclass(frozen=True)
class Job(Batch):
    """If there are `blocks`, they hold the problems, and `tree` only stands for them."""

    checkpoint: Folder | None = None
    blocks: Iterator[Batch] | None = None

    @classmethod
    def of_blocks(cls, first: Batch, blocks: Iterator[Batch], checkpoint: Folder | None) -> "Job":
        """`blocks` yields `first` too. The job's size grows as they are taken."""
        tree = jax.tree.map(lambda a: Spent(np.shape(a), np.result_type(a)), first.tree)
        own = [a for a, flag in zip(jax.tree.leaves(tree), first.mapped, strict=True) if flag]

        def counted() -> Iterator[Batch]:
            size = 0
            for block in blocks:
                size += block.size or 0
                for leaf in own:
                    leaf.shape = (size, *leaf.shape[1:])
                yield block

        return cls(tree, first.mapped, checkpoint, counted())


def piled(parts: Iterable[Any]) -> Any:
    """Pytrees joined along their leading axis; large ones in mapped temporary files."""
    with contextlib.ExitStack() as stack:
        files: list[Any] = []
        size = 0
        for part in parts:
            leaves, structure = jax.tree.flatten(part)
            files = files or [
                stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES)) for _ in leaves
            ]
            for file, leaf in zip(files, leaves, strict=True):
                file.write(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
            size += len(leaves[0])
        return structure.unflatten(
            _read_back(file, (size, *leaf.shape[1:]), leaf.dtype)
            for file, leaf in zip(files, leaves, strict=True)
        )


def _read_back(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if file.tell() > _SPOOL_BYTES:
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    file.seek(0)
    return np.frombuffer(file.read(), dtype).reshape(shape).copy()
