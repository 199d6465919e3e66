"""Data that arrive in blocks: of problems for a batch, or of rows for one fit."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype, is_staging
from mlejax._model.model import Model
from mlejax._model.units import units_of
from mlejax._run import sources
from mlejax._run.batch import Batch
from mlejax._run.jobs import Job

_GOLDEN = (5**0.5 - 1) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """What an iterator yields when a block has more than `y`.

    Each member is the argument of that name for the block's own problems or rows. `init` and
    `fixed` are for batches only.

    >>> import mlejax as mle
    >>> def blocks():
    ...     yield mle.Block([1.0, 2.0], weights=[1, 3])
    ...     yield mle.Block([5.0], weights=[4])
    >>> print(mle.fit(lambda mu, y: -((y - mu) ** 2), blocks, init=0.0).params)
    3.375
    """

    y: Any
    x: Any = None
    _: dataclasses.KW_ONLY
    weights: Any = None
    init: Any = None
    fixed: Any = None


def is_source(value: Any) -> bool:
    """Whether `value` is an iterator of blocks, or a function that returns one."""
    return type(value) is not np.ndarray and (callable(value) or isinstance(value, Iterator))


def refuse_source(name: str, value: Any) -> None:
    if value is not None and is_source(value):
        raise InputError(
            f"{name} is a function or an iterator, and only y may be. Let y yield "
            "mle.Block(y, x, weights=...), which keeps their rows together."
        )


def _read_blocks(source: Any, given: dict[str, Any], read: Callable[..., Any]) -> Iterator[Any]:
    """`read` of each block's arguments: its own, and those that the call has `given`."""
    if is_staging():
        raise InputError("y comes in blocks, which needs a call outside jit, vmap and grad.")
    blocks = source() if callable(source) else source
    if not isinstance(blocks, Iterable):
        raise InputError(f"y is a function that returned {blocks!r}. Return an iterator of blocks.")
    number = -1
    for number, block in enumerate(blocks):
        members = vars(block) if isinstance(block, Block) else {"y": block}
        own = {name: value for name, value in members.items() if value is not None or name == "y"}
        try:
            for name in own.keys() - {"y"}:
                if name not in given:
                    raise InputError(f"{name} belongs to the whole fit. Pass it to the call.")
                if given[name] is not None:
                    raise InputError(f"{name} is given by the block and by the call. Give it once.")
            result = read(**given | own)
        except InputError as error:
            raise InputError(f"In block {number} of y: {error}") from error
        yield result
    if number < 0:
        raise InputError(
            "y yields no blocks. An iterator can be read only once: make a fresh one each time."
        )


def _unlike(number: int) -> InputError:
    return InputError(
        f"Block {number} of y differs from block 0 in its structure, or in the shape of a row or "
        "of the parameters. Give every block the same members and columns."
    )


def read_batch(
    source: Any, given: dict[str, Any], read: Callable[..., Any]
) -> tuple[Job, tuple[int, ...]]:
    """The batch of all the blocks' problems, of which only the first block has yet been read."""
    blocks = _read_blocks(source, given, read)
    first, order = next(blocks)
    space, waiting = first.tree.space, [first]

    def checked() -> Iterator[Batch]:
        yield waiting.pop()
        for number, (batch, _) in enumerate(blocks, start=1):
            if batch.tree.space != space:
                raise _unlike(number)
            yield batch

    return Job.of_blocks(first, checked()), order


def read_tall(
    model: Model, source: Any, given: dict[str, Any], missing: str, read: Callable[..., Any]
) -> tuple[Any, Any, Any]:
    """``(y, x, weights)`` after one pass that checks every row; as arrays, if they are small."""
    if not callable(source):
        raise InputError(
            "y is an iterator, and a fit reads its rows many times. Pass a function that returns "
            "a fresh iterator, such as the generator function itself."
        )
    units_of(model).require_rows("A y that comes in blocks", "Pass arrays.")
    for name, value in given.items():
        if value is not None:
            raise InputError(
                f"y comes in blocks, so {name} must too. Yield mle.Block(y, {name}=...)."
            )
    forms: list[Any] = []

    def pieces(missing: str) -> Iterator[list[Any]]:
        blocks = _read_blocks(source, given, lambda **block: read(**block, missing=missing))
        for number, rows in enumerate(blocks):
            weights = rows.weights
            if weights is None and missing == "drop":
                weights = np.ones(len(jax.tree.leaves(rows.y)[0]), float_dtype())
            leaves, structure = jax.tree.flatten((rows.y, rows.x, weights))
            form = structure, [leaf.shape[1:] for leaf in leaves], weights is not None
            forms[:] = forms or [form]
            if form != forms[0]:
                raise _unlike(number)
            yield leaves

    blocks = pieces(missing)
    blocks = itertools.chain([next(blocks)], blocks)
    structure, _, weighted = forms[0]
    n_rows, n_obs, sample = _survey(blocks, weighted)
    if len(sample[0]) == n_rows:
        return structure.unflatten(sample)

    def again() -> Iterator[list[Any]]:
        count = 0
        for piece in pieces("drop" if missing == "drop" else "keep"):  # Checked on the first pass.
            count += len(piece[0])
            yield piece
        if count != n_rows:
            raise InputError(
                f"y yielded {n_rows} rows on its first pass and {count} on a later one. It must "
                "return a fresh iterator over the same rows each time."
            )

    return structure.unflatten(sources.Stream(again, n_obs, sample).leaves(n_rows))


def _survey(pieces: Iterable[list[Any]], weighted: bool) -> tuple[int, float, list[np.ndarray]]:
    """The number of rows, their weight, and as many of them as a sample may hold.

    Row i stays while the fraction of i·φ is below a share that halves as needed. That spreads the
    sample evenly, in step with no period.
    """
    n_rows, n_obs, share, held = 0, 0.0, 1.0, 0
    kept: list[list[np.ndarray]] = []
    for piece in pieces:
        ranks = np.arange(n_rows, n_rows + len(piece[0])) * _GOLDEN % 1
        n_rows += len(ranks)
        n_obs += float(np.sum(np.asarray(piece[-1]), dtype=float)) if weighted else len(ranks)
        index = np.flatnonzero(ranks < share)
        kept.append([ranks[index], *(np.asarray(leaf[index]) for leaf in piece)])
        held += sum(leaf.nbytes for leaf in kept[-1][1:])
        while held > sources.SAMPLE_BYTES:
            share /= 2
            kept = [[leaf[part[0] < share] for leaf in part] for part in kept]
            held = sum(leaf.nbytes for part in kept for leaf in part[1:])
    # Joining also finds each column's type: one block's integers may be another's floats.
    return n_rows, n_obs, list(map(np.concatenate, zip(*kept, strict=True)))[1:]
