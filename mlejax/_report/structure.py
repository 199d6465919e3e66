"""The structure of the parameters, and the labels of groups, as JSON and back."""

import collections
import datetime
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlejax._inputs.data import children
from mlejax._report.archive import expect

_TIMES = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}


def describe(node: Any, shapes: Iterator[tuple[int, ...]]) -> Any:
    """A pytree of arrays as JSON. A node of a class of the user's becomes an ordered dict."""
    if node is None:
        return {"type": "none"}
    if isinstance(node, np.ndarray | np.generic):
        return {"type": "array", "shape": list(next(shapes))}
    own = children(node)
    items = [describe(child, shapes) for child in own.values()]
    if type(node) in (tuple, list):
        return {"type": type(node).__name__, "items": items}
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        name = type(node).__name__
        return {"type": "namedtuple", "name": name, "keys": list(node._fields), "items": items}
    keys = [write_label(key) for key in own]
    # Keys that came back as text might sort in another order, which would misplace the values.
    plain = type(node) is dict and [read_label(key) for key in keys] == list(own)
    return {"type": "dict" if plain else "ordered_dict", "keys": keys, "items": items}


def rebuild(node: Any, shapes: list[tuple[int, ...]]) -> Any:
    """The pytree that `describe` wrote. Each leaf is its own position in `shapes`, which grows."""
    if node["type"] == "none":
        return None
    if node["type"] == "array":
        expect(all(type(size) is int and size >= 0 for size in node["shape"]), "a shape")
        shapes.append(tuple(node["shape"]))
        return len(shapes) - 1
    items = [rebuild(item, shapes) for item in node["items"]]
    if node["type"] in ("tuple", "list"):
        return tuple(items) if node["type"] == "tuple" else items
    if node["type"] == "namedtuple":
        return _named_tuple(node["name"], tuple(node["keys"]))(*items)
    kind = {"dict": dict, "ordered_dict": collections.OrderedDict}[node["type"]]
    return kind(zip(map(read_label, node["keys"]), items, strict=True))


@functools.lru_cache(maxsize=256)
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    """One class for equal descriptions. `namedtuple` accepts nothing but identifiers."""
    return collections.namedtuple(name if name.isidentifier() else "Params", fields, rename=True)


def write_label(label: Any) -> Any:
    """A key or a group's label as JSON; one of an unknown class becomes its text."""
    if isinstance(label, np.datetime64):
        label = label.astype("M8[us]")
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if label is None or isinstance(label, bool | int | float | str):
        return label
    if isinstance(label, tuple):
        return [write_label(part) for part in label]
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    for name, kind in _TIMES.items():
        if isinstance(label, kind):
            return {name: label.isoformat()}  # type: ignore[attr-defined]
    return str(label)


def read_label(label: Any) -> Any:
    """The inverse of `write_label`."""
    if isinstance(label, list):
        return tuple(map(read_label, label))
    if not isinstance(label, dict):
        return label
    ((name, text),) = label.items()
    readers = {name: kind.fromisoformat for name, kind in _TIMES.items()}  # type: ignore[attr-defined]
    return (readers | {"float": float, "bytes": bytes.fromhex})[name](text)
