"""The container of a saved fit: a ZIP file of one JSON header and NumPy arrays.

docs/file-format.md is the specification. Nothing here unpickles or evaluates anything.
"""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mlejax._core.errors import InputError

# A file has the lowest version that holds it, so that older readers open all that they can.
FORMAT, VERSION, NEWEST = "mlejax-fit", 1, 2
_HEADER = "header.json"


def _as_path(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"path is {path!r}. Pass a file name, as text or a pathlib.Path.")
    return os.path.expanduser(os.fsdecode(path))


def write(path: Any, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write beside the target and rename, so that it is either the old file or the whole new."""
    target = os.path.realpath(_as_path(path))
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"path {os.fspath(path)!r} is a folder or a device. Name a file.")
    if not os.path.isdir(folder := os.path.dirname(target)):
        raise InputError(f"path is in the folder {folder!r}, which does not exist. Create it.")
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, indent=1, allow_nan=False)
    partial = os.path.join(folder, f".mlejax-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            # Members carry no date, so that equal fits give equal files.
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), text)
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as out:
                        np.lib.format.write_array(out, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)


@contextlib.contextmanager
def reading(path: Any) -> Iterator[tuple[dict[str, Any], "Arrays"]]:
    """The header and the arrays. Whatever the caller then finds amiss means a damaged file."""
    name = _as_path(path)
    if os.path.isdir(name):
        raise InputError(f"path {name!r} is a folder. Name a file that Fit.save wrote.")
    foreign = f"{name!r} is not a saved fit. Pass a file that Fit.save wrote."
    with open(name, "rb") as file:
        if file.read(2) != b"PK":
            raise InputError(foreign)
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.namelist()
                if _HEADER not in members and "estimates.npy" not in members:
                    raise InputError(foreign)
                header = json.loads(archive.read(_HEADER))
                if not isinstance(header, dict) or header.get("format") != FORMAT:
                    raise InputError(foreign)
                expect(type(header["version"]) is int and header["version"] > 0, "the version")
                if header["version"] > NEWEST:
                    raise InputError(
                        f"{name!r} has format version {header['version']}, and this mlejax reads "
                        f"up to {NEWEST}. Upgrade mlejax."
                    )
                yield header, Arrays(archive)
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            ArithmeticError,
            AttributeError,
            EOFError,
            LookupError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            raise InputError(
                f"{name!r} is damaged ({type(error).__name__}: {error}). Restore it from a copy, "
                "transferred as a binary file, or save the fit again."
            ) from error


def expect(condition: Any, what: str) -> None:
    """Within `reading`, refuse the file unless `condition` holds."""
    if not condition:
        raise ValueError(f"{what} is not as the format prescribes")


class Arrays:
    """The arrays of an open file, each checked before it is built."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def read(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> np.ndarray:
        """The array `name`, of one of these dtype `kinds`; None in `shape` is any length."""
        content = self._archive.read(f"{name}.npy")  # which verifies its checksum
        stream = io.BytesIO(content)
        older = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if older else np.lib.format.read_array_header_2_0
        found, fortran, dtype = read(stream)
        fits = len(found) == len(shape) and all(
            wanted in (None, size) for wanted, size in zip(shape, found, strict=True)
        )
        size = math.prod(found) * dtype.itemsize
        expect(fits and dtype.kind in kinds and size == len(content) - stream.tell(), name)
        array = np.ndarray(found, dtype, content, stream.tell(), order="F" if fortran else "C")
        return array.astype(dtype.newbyteorder("="), order="C")
