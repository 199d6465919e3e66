"""The labels that divide long data into groups."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import is_traced, module_of
from mlejax._inputs.data import from_arrow


class Labels(NamedTuple):
    """The distinct `labels` in sorted order, each row's position among them (−1 if its label is
    missing), and the names of the columns that they came from."""

    labels: np.ndarray
    codes: np.ndarray
    names: tuple[Any, ...]


def label_columns(by: Any) -> dict[Any, Any]:
    """`by` as named columns."""
    if isinstance(by := from_arrow(by), Mapping):
        return dict(by)
    if type(by).__name__.endswith("GroupBy"):
        raise InputError("by is a groupby object. Pass the labels, such as data['site'].")
    if hasattr(by, "columns"):
        return {name: by[name] for name in by.columns}
    if type(by) is list and by and all(hasattr(own, "name") and np.ndim(own) == 1 for own in by):
        named = {own.name: own for own in by}  # Series, as pandas' groupby takes them.
        return named if len(named) == len(by) else dict(enumerate(by))
    name = getattr(by, "name", None)
    return {"group" if name is None or name == "" else name: by}


def read_labels(columns: dict[Any, Any]) -> Labels:
    """Several columns give a tuple for each label."""
    if is_traced(list(columns.values())):
        raise InputError("by is traced. The groups set the shapes, so pass concrete labels.")
    parts = [_factorise(column) for column in columns.values()]
    if len({len(codes) for _, codes in parts}) != 1:
        raise InputError("by needs one or more columns of one length, with a label for each row.")
    if len(parts) == 1:
        return Labels(*parts[0], tuple(columns))
    table = np.column_stack([codes for _, codes in parts])
    known, codes = (table >= 0).all(axis=1), np.full(len(table), -1)
    joint = np.zeros(known.sum(), np.int64)
    for column, (labels, _) in zip(table[known].T, parts, strict=True):
        _, first, joint = np.unique(
            joint * len(labels) + column, return_index=True, return_inverse=True
        )
    codes[known] = joint
    values = (
        labels[column] if labels.dtype.kind in "mM" else labels[column].tolist()
        for column, (labels, _) in zip(table[known][first].T, parts, strict=True)
    )
    return Labels(object_array(zip(*values, strict=True)), codes, tuple(columns))


def _as_vector(column: Any) -> np.ndarray:
    if isinstance(column, list | tuple):
        # NumPy would make text of [1, "1"], and a matrix of tuples.
        plain = len(kinds := set(map(type, column))) == 1 and kinds <= {bool, int, float, str}
        return np.array(column) if plain else object_array(column)
    if np.ma.is_masked(column):
        return object_array(column.tolist())
    if hasattr(column, "to_pylist"):  # Arrow
        return _as_vector(column.to_pylist())
    if hasattr(column, "null_count") and column.null_count():  # Integers would become floats.
        return object_array(column.to_list())
    if hasattr(column, "isna") and not isinstance(column.dtype, np.dtype):
        return column.to_numpy(object)
    return np.asarray(column)


def _is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def _factorise(column: Any) -> tuple[np.ndarray, np.ndarray]:
    values = _as_vector(column)
    if values.ndim != 1:
        raise InputError(
            f"by has shape {values.shape}. Pass a label for each row, such as data['site']; or "
            "several columns in a frame or a dict."
        )
    if values.dtype.kind not in "OTV":
        known, codes = values == values, np.full(len(values), -1)
        labels, codes[known] = np.unique(values[known], return_inverse=True)
        return labels, codes
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(label, len(seen)) for label in values.tolist()], int)
    except TypeError as error:
        raise InputError(f"by holds labels that cannot be hashed ({error}). Use tuples.") from error
    ordered = _sorted([label for label in seen if not _is_missing(label)])
    ranks = np.full(len(seen), -1)
    ranks[[seen[label] for label in ordered]] = np.arange(len(ordered))
    return _as_vector(ordered), ranks[codes]


def _sorted(labels: list[Any]) -> list[Any]:
    """Labels that do not compare go by the name of their type, and if need be by their text."""
    for key in (lambda label: label, lambda label: (type(label).__name__, label)):
        try:
            return sorted(labels, key=key)
        except TypeError:
            continue
    return sorted(labels, key=lambda label: (type(label).__name__, str(label)))


def ranks_of(labels: Any) -> Any:
    """Along the last axis, how many distinct labels are smaller than each."""
    xp = module_of(labels)
    order = xp.argsort(labels, axis=-1)
    ordered = xp.take_along_axis(labels, order, axis=-1)
    previous = xp.concatenate([ordered[..., :1], ordered[..., :-1]], axis=-1)
    ranks = xp.cumsum(ordered != previous, axis=-1).astype(np.int32)
    return xp.take_along_axis(ranks, xp.argsort(order, axis=-1), axis=-1)


def object_array(labels: Any) -> np.ndarray:
    """A vector of Python objects, in which a tuple is one entry."""
    return np.fromiter(labels, object)
