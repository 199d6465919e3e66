"""A folder in which a batch keeps its finished parts. docs/scaling.md describes the format."""

import contextlib
import functools
import hashlib
import json
import os
import pathlib
import re
import uuid
import warnings
from collections.abc import Callable
from typing import IO, Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._likelihood.estimates import Estimates
from mlejax._run.batch import Batch
from mlejax._run.sources import stretches

FORMAT = 2
_DIGEST_BYTES = 2**24
_RECORD = re.compile(r"(block-\d+)-\d+-\d+\.json")
_DRAFT = re.compile(r"(block-.*)\.[0-9a-f]{32}\.tmp")
_DIFFERENCES = {
    "options": "other options (tol, max_steps, record, bias_reduction or precision)",
    "method": "another method",
    "data": "other data, weights, starts or fixed values",
    "init": "another start",
    "parameters": "another model, or other parameters fixed",
}


def digest_data(batch: Batch) -> str:
    """SHA-256 of the shape, type and values of every leaf, read in bounded memory."""
    digest = hashlib.sha256()
    for leaf, mapped in zip(jax.tree.leaves(batch.tree), batch.mapped, strict=True):
        leaf = leaf if np.ndim(leaf) else np.reshape(leaf, 1)
        digest.update(repr((mapped, leaf.shape, str(leaf.dtype))).encode())
        rows = max(_DIGEST_BYTES * len(leaf) // max(leaf.nbytes, 1), 1)
        for (part,) in stretches([leaf], rows):
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def describe(batch: Batch, init: str | None) -> dict[str, Any]:
    """What a record says of a batch of `Problem`s.

    If a function computed the starts, `init` is the digest of what the user gave it. The starts
    themselves are then left out, since their last digits depend on the versions.
    """
    space, flags = (
        batch.tree.space,
        jax.tree.unflatten(jax.tree.structure(batch.tree), batch.mapped),
    )

    def given(problem: Any) -> Any:
        # What the functions close over is part of the model, which is checked by its results.
        start, penalty = problem.start if init is None else None, problem.penalty
        return problem.y, problem.x, problem.weights, start, penalty and penalty.args[1]

    batch = Batch(given(batch.tree), tuple(jax.tree.leaves(given(flags))))
    parameters = [
        [leaf.name, list(leaf.shape), list(map(int, leaf.fixed))] for leaf in space.leaves
    ]
    return {"data": digest_data(batch), "init": init, "parameters": parameters}


def _digest_text(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


class Folder:
    """The checkpoint of one call. A failure to write is reported once, and ends no run."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"checkpoint is {path!r}. Give the path of a folder.")
        self.path, self._warned = pathlib.Path(os.path.expanduser(path)), False

    def open(self, piece: tuple[int, int, int], record: dict[str, Any], length: int) -> "Ledger":
        """The parts of one array of problems, which must be the one that was begun here.

        `piece` has the number of its block, and its first and end positions in that block.
        """
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(
                f"checkpoint is {str(self.path)!r}, where no folder can be made ({error}). "
                "Give the path of a folder that may be written."
            ) from error
        except OSError as error:
            self._warn(error)
        name = "block-{}-{}-{}".format(*piece)
        file = self.path / f"{name}.json"
        if file.exists():
            return Ledger(self, name, self._agreed(file, record))
        if self._has_other_layout(*piece):
            raise self.refusal("other data, or on other shards")
        record = {"format": FORMAT, **record, "part_length": length}
        self.write(file, lambda stream: stream.write(json.dumps(record, indent=1).encode()))
        return Ledger(self, name, record)

    @functools.cached_property
    def _earlier(self) -> dict[str, list[str]]:
        """The records and the unfinished files that earlier runs left, by block or by target."""
        found: dict[str, list[str]] = {}
        with contextlib.suppress(OSError):
            for name in os.listdir(self.path):
                if match := _RECORD.fullmatch(name) or _DRAFT.fullmatch(name):
                    found.setdefault(match[1], []).append(name)
        return found

    def _has_other_layout(self, number: int, first: int, last: int) -> bool:
        """Whether some of these problems were begun as a piece with other ends."""
        names = self._earlier.get(f"block-{number}", [])
        spans = (map(int, name.removesuffix(".json").split("-")[2:]) for name in names)
        return any((a, b) != (first, last) and a < last and first < b for a, b in spans)

    def _agreed(self, file: pathlib.Path, record: dict[str, Any]) -> dict[str, Any]:
        try:
            stored = json.loads(file.read_text())
            length = stored["part_length"]
            known = stored["format"] in range(1, FORMAT + 1) and type(length) is int and length > 0
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise InputError(
                f"checkpoint holds {file.name}, which is not of a format up to {FORMAT}. Upgrade "
                "mlejax if a later version wrote it, or give a new folder."
            )
        compared = list(_DIFFERENCES)
        if stored["format"] == 1:
            # Its digest of the data holds the starts even if they were computed, and then only
            # the check of the saved estimates can tell other data from another version.
            compared = ["options", "data"] if record["init"] is None else ["options"]
        for name in compared:
            if stored.get(name) != record[name]:
                raise self.refusal(_DIFFERENCES[name])
        return dict(stored)

    def refusal(self, difference: str) -> InputError:
        return InputError(
            f"checkpoint {str(self.path)!r} was written with {difference}. Repeat the original "
            "call to resume it, or give a new folder."
        )

    def write(self, file: pathlib.Path, fill: Callable[[IO[bytes]], Any]) -> None:
        """The file appears whole or not at all."""
        draft = file.with_name(f"{file.name}.{uuid.uuid4().hex}.tmp")
        try:
            for name in self._earlier.get(file.name, []):
                file.with_name(name).unlink(missing_ok=True)
            with open(draft, "wb") as stream:
                fill(stream)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, file)
        except OSError as error:
            self._warn(error)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()

    def _warn(self, error: OSError) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"The checkpoint in {str(self.path)!r} cannot be written ({error}). The fits go "
                "on, and what was saved stays valid; later work would be repeated after a kill.",
                RuntimeWarning,
                stacklevel=2,
            )


class Ledger:
    """The finished parts of one array of problems, `length` problems each."""

    def __init__(self, folder: Folder, name: str, record: dict[str, Any]) -> None:
        self._folder, self._name, self.length = folder, name, record["part_length"]
        facts = {key: record[key] for key in record.keys() - {"format", "part_length"}}
        self._key = f"{_digest_text(json.dumps(facts, sort_keys=True))}-{self.length}"
        self._unplaced = record["format"] == 1

    def _file(self, first: int) -> pathlib.Path:
        return self._folder.path / f"{self._name}.part-{first}.npz"

    def _key_of(self, first: int) -> str:
        return f"{self._key}-{self._name}-{first}"

    def load(self, first: int, count: int) -> Estimates | None:
        """None if the part is absent, damaged or misfiled, so that it is fitted again."""
        # Format 1 did not write a part's place into it.
        keys = self._key_of(first), self._key if self._unplaced else None
        try:
            with open(self._file(first), "rb") as stream, np.load(stream) as saved:
                if str(saved["key"]) not in keys or len(saved["status"]) != count:
                    return None
                # A damaged name must not pass for a member that the estimates lacks.
                return Estimates(*(saved[name] if name else None for name in saved["members"]))
        except Exception:  # Damage to the headers shows as errors of many kinds.
            return None

    def save(self, first: int, estimates: Estimates) -> None:
        arrays = {name: a for name, a in estimates._asdict().items() if a is not None}
        arrays["members"] = [name if name in arrays else "" for name in Estimates._fields]
        arrays["key"] = self._key_of(first)
        self._folder.write(self._file(first), lambda stream: np.savez(stream, **arrays))
