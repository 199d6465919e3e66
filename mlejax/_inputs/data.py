"""Turn the user's containers into arrays, and refuse data that no fit could use."""

import collections
import dataclasses
import datetime
import mmap
import numbers
import re
import threading
import types
import warnings
from collections.abc import Callable, Iterable, Mapping, ValuesView
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype, is_staging, is_traced
from mlejax._model.space import path_name
from mlejax._model.units import is_null
from mlejax._run.devices import COLLECTIVE, is_resident, settled, to_host
from mlejax._run.sources import Converted, stretches
from mlejax._run.threads import in_threads

# Smaller arrays are copied, so that a fit is safe from later changes to them.
_COPY_BYTES = 2**23
# Larger arrays, and large memory-mapped ones, are converted only a block at a time.
_CONVERT_BYTES = 2**28
_LIBRARIES = "pandas", "polars", "pyarrow", "scipy"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_GAP = re.compile(r"[-.?*_]*|#?n[./]?a\.?|nan|null|missing|<na>", re.IGNORECASE)
# The filters of warnings are the whole process's.
_FILTERS = threading.Lock()


def _library(value: Any) -> str:
    return next(
        (
            name
            for kind in type(value).__mro__
            if (name := kind.__module__.partition(".")[0]) in _LIBRARIES
        ),
        "",
    )


def _is_frame(value: Any) -> bool:
    # Asked of the class: a series has an attribute for each label, and a lazy frame would warn.
    return bool(_library(value)) and hasattr(type(value), "columns")


def from_arrow(value: Any) -> Any:
    """An Arrow table as a dict of its columns; anything else as it is."""
    if not hasattr(type(value), "column_names") or _library(value) != "pyarrow":
        return value
    if len(set(value.column_names)) < value.num_columns:
        raise InputError("The table has two columns of one name. Rename or drop one.")
    return dict(zip(value.column_names, value.columns, strict=True))


def index_of(**arguments: Any) -> Any:
    """The pandas index that these share, at any depth of dicts and tuples; None without one."""
    reader = Reader()

    def visit(name: str, value: Any) -> None:
        if type(value) is np.ndarray or value is None:
            return
        if isinstance(value, dict | tuple) and not _is_array(value):
            for key, part in value.items() if isinstance(value, dict) else enumerate(value):
                visit(f"{name}[{key!r}]", part)
        elif isinstance(value, np.ndarray) and getattr(value, "_index", None) is not None:
            reader.align("the formula's data", value._index.to_series())  # type: ignore[attr-defined]
        elif _library(value) == "pandas" and _is_frame(value) and len(value.columns):
            reader.align(f"{name}[{value.columns[0]!r}]", value)
        else:
            reader.align(name, value)

    for name, value in arguments.items():
        visit(name, value)
    return None if reader._index is None else reader._index[1]


def check_index(name: str, value: Any, index: Any) -> None:
    """Refuse a pandas object whose rows are not those of the fit's `index`."""
    if index is not None:
        index_of(**{"the fitted data": index.to_series(), name: value})


def _is_array(value: Any) -> bool:
    """Whether `value` is one leaf: any list is, and so is a tuple of numbers."""
    if type(value) is tuple:
        scalars = [isinstance(entry, numbers.Number | np.generic) for entry in value]
        return any(scalars) and all(own or e is None for own, e in zip(scalars, value, strict=True))
    return isinstance(value, list | range | ValuesView)


def check_keys(name: str, keys: Any) -> None:
    """Refuse keys that JAX could not put in order."""
    try:
        sorted(keys)
    except TypeError as error:
        raise InputError(f"{name} has the keys {list(keys)}. Make them all strings.") from error


class Reader:
    """Converts the arguments of one call, and checks that their pandas indexes agree."""

    def __init__(self, *, rows: bool = False) -> None:
        """`rows` are data: they stay on their device or in their file, and others come to hand."""
        self._index: tuple[str, Any] | None = None
        self._rows = rows

    def tree(self, name: str, data: Any) -> Any:
        """`data` with an array for each leaf and a dict of columns for each data frame."""
        if data is None:
            return None
        if type(data) is np.ndarray and not data.dtype.names:
            return self.array(name, data)

        def convert(path: tuple[Any, ...], leaf: Any) -> Any:
            label = name + jax.tree_util.keystr(path)
            if _is_frame(leaf := from_arrow(leaf)):
                return self._frame(label, leaf)
            if isinstance(leaf, Mapping):
                check_keys(label, leaf)
                return {key: self.tree(f"{label}[{key!r}]", leaf[key]) for key in sorted(leaf)}
            if isinstance(leaf, np.ndarray) and leaf.dtype.names:
                return self.tree(label, {field: leaf[field] for field in leaf.dtype.names})
            return self.array(label, leaf)

        return jax.tree.map_with_path(
            convert, data, is_leaf=lambda n: type(n) is dict or _is_array(n)
        )

    def _frame(self, name: str, frame: Any) -> dict[Any, Any]:
        if type(frame).__name__ == "LazyFrame":
            raise InputError(f"{name} is a lazy frame. Call its collect() first.")
        columns = list(frame.columns)
        if len(set(columns)) < len(columns):
            raise InputError(f"{name} has two columns of one name. Rename or drop one.")
        check_keys(name, columns)
        return {column: self.array(f"{name}[{column!r}]", frame[column]) for column in columns}

    def align(self, name: str, value: Any) -> None:
        """Refuse a pandas object whose index differs from those seen: rows pair by position."""
        if _library(value) != "pandas" or not hasattr(value, "iloc"):
            return
        if self._index is None:
            self._index = name, value.index
        elif len(value) == len(self._index[1]) and not value.index.equals(self._index[1]):
            raise InputError(
                f"The indexes of {self._index[0]} and {name} differ, so their rows may not belong "
                "together. Align them (reindex), or pass .to_numpy() to pair rows by position."
            )

    def array(self, name: str, value: Any, *, real: bool = False) -> Any:
        """`value` as floats of the working precision or, unless `real`, integers or booleans."""
        if type(value) is np.ndarray and value.dtype.kind == "f" and value.nbytes <= _COPY_BYTES:
            return value.astype(float_dtype())

        def wanted(dtype: Any) -> np.dtype:
            own = _working_dtype(name, dtype)
            return float_dtype() if real else own

        if isinstance(value, jax.core.Tracer) or (isinstance(value, list) and is_traced(value)):
            value = jnp.asarray(value)
            return value.astype(wanted(value.dtype))
        if isinstance(value, jax.Array):
            if self._rows and is_resident(value):
                return settled(value, wanted(value.dtype))
            value = to_host(value)
        self.align(name, value)
        array = _as_numpy(name, value)
        if isinstance(array, np.ma.MaskedArray):
            return self._with_nulls(name, array, real)
        if array.dtype.kind in "UT" and array.ndim == 1 and self._rows:
            refuse_stray_text(name, enumerate(array.tolist()), "")
        dtype = wanted(array.dtype)
        if dtype.kind == "i" and not np.can_cast(array.dtype, dtype) and array.size:
            limits = np.iinfo(dtype)
            if array.max() > limits.max or array.min() < limits.min:
                dtype = float_dtype()
        if array.nbytes <= _COPY_BYTES:
            return array.astype(dtype)
        huge = array.nbytes > _CONVERT_BYTES or _is_mapped(array)
        if self._rows and huge and not np.can_cast(array, dtype, "no") and not is_staging():
            return Converted(array, dtype)
        return array.astype(dtype, copy=False)

    def _with_nulls(self, name: str, array: np.ma.MaskedArray, real: bool) -> np.ndarray:
        """Nulls become NaN; in integer data, which may be indices, what `is_null` looks for."""
        whole = self._rows and array.dtype.kind in "iu" and not real
        values = np.asarray(self.array(name, array.filled(0), real=not whole))
        null = np.iinfo(values.dtype).min if values.dtype.kind == "i" else np.nan
        return np.where(array.mask, null, values)


def refuse_stray_text(name: str, cells: Iterable[tuple[int, str]], other_remedy: str) -> None:
    """Refuse text that is numbers but for a few cells, as a reader of files leaves it.

    A few levels such as "1", "2" and "3+" are no such case, unless the odd ones mark gaps.
    """
    cells = list(cells)
    levels = collections.Counter(text for _, text in cells)
    odd = {text for text in levels if not _NUMBER.fullmatch(text.strip())}
    if not odd or len(odd) == len(levels):
        return
    mostly = sum(levels[text] for text in odd) < len(cells) / 2
    if all(_GAP.fullmatch(text.strip()) for text in odd) or (
        mostly and len(levels) - len(odd) > 10
    ):
        row, text = next(cell for cell in cells if cell[1] in odd)
        raise InputError(
            f"{name} holds numbers as text, and {text!r} in row {row}. Convert it, as with "
            f"pandas.to_numeric(..., errors='coerce'){other_remedy}."
        )


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _working_dtype(name: str, dtype: Any) -> np.dtype:
    if dtype == np.dtype(bool):
        return np.dtype(bool)
    if jnp.issubdtype(dtype, jnp.floating):
        return float_dtype()
    if dtype.kind in "iu":
        return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))
    if dtype.kind == "c":
        raise InputError(f"{name} is complex. Pass its real and imaginary parts as two leaves.")
    if dtype.kind in "mM":
        raise InputError(_dated(name))
    if name.startswith(("init", "fixed", "params", "weights")):
        raise InputError(f"{name} holds text or other objects. Pass numbers.")
    raise InputError(
        f"{name} holds text or other objects, not numbers. Encode categories as integer codes or "
        "indicator columns, and leave out the columns that the density does not use."
    )


def _as_numpy(name: str, value: Any) -> np.ndarray:
    """A plain array; or a masked one, if `value` has nulls that are not yet NaN."""
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if _library(value) == "scipy":
        raise InputError(f"{name} is a sparse matrix. Pass its toarray().")
    if _is_frame(value):
        raise InputError(f"{name} is a data frame. Pass one of its columns, or its to_numpy().")
    try:
        value = _with_mask(value)
        with _FILTERS, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy warns as it turns a masked element into NaN.
            array = np.asarray(value)
    except ValueError as error:
        raise InputError(_ragged(name)) from error
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        if array.dtype != object:
            return value
        array = np.where(value.mask, None, array)  # type: ignore[call-overload]
    return _from_objects(name, array) if array.dtype == object else array


def _with_mask(value: Any) -> Any:
    """`value` in a form whose nulls survive: NumPy alone would lose them, or the integers' type."""
    if isinstance(value, ValuesView):
        value = list(value)
    if isinstance(value, list):
        # The first entry speaks for a list of numbers, which may be long.
        if value and isinstance(value[0], np.ndarray) and any(map(np.ma.isMaskedArray, value)):
            return np.ma.stack(value)
    elif _library(value) == "pandas" and hasattr(value, "isna"):
        if not isinstance(value.dtype, np.dtype) and (nulls := np.asarray(value.isna())).any():
            known = np.asarray(value[~nulls])
            array = np.ma.masked_all(len(nulls), known.dtype)
            array[~nulls] = known
            return array
    elif _library(value) == "pyarrow" and hasattr(value, "null_count"):
        if hasattr(value.type, "index_type"):  # A dictionary.
            value = value.cast(value.type.value_type)
        # An array of objects keeps the nulls, the integers and any nesting.
        if value.null_count or value.type.num_fields:
            return value.to_pylist()
        return value.to_numpy(zero_copy_only=False)
    elif _library(value) == "polars" and hasattr(value, "dtype"):
        # NumPy has no integers of 128 bits.
        if value.dtype.is_nested() or str(value.dtype).endswith("128"):
            return value.to_list()
        if value.dtype.is_integer() and value.null_count():
            return np.ma.array(value.fill_null(0).to_numpy(), mask=value.is_null().to_numpy())
    return value


def _dated(name: str) -> str:
    return f"{name} holds dates or durations. Convert them to numbers, such as days."


def _ragged(name: str) -> str:
    return (
        f"{name} is ragged: its entries have different lengths. For samples of different sizes "
        "use fit_groups, or pad them and give the padding weight 0."
    )


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    if array.ndim == 0:
        remedy = "Pass an array or a list."
        if dataclasses.is_dataclass(array.item()) or type(array.item()) is types.SimpleNamespace:
            remedy = "Pass a dict or a NamedTuple, or use jax.tree_util.register_dataclass."
        raise InputError(f"{name} is a {type(array.item()).__name__}. {remedy}")

    def number(entry: Any) -> Any:
        if entry is None or type(entry).__name__ == "NAType":
            return None
        if isinstance(entry, datetime.date | datetime.timedelta):
            raise InputError(_dated(name))
        if isinstance(entry, Mapping):
            raise InputError(f"{name} is a list of records. Pass a dict of columns instead.")
        whole = isinstance(entry, numbers.Integral) and abs(int(entry)) < 2**63
        exact = whole or isinstance(entry, complex)
        return float(entry) if isinstance(entry, numbers.Number) and not exact else entry  # type: ignore[arg-type]

    try:
        entries = [number(entry) for entry in array.flat]
    except OverflowError as error:
        raise InputError(f"{name} holds a number beyond 1e308. Change its units.") from error
    nulls = np.array([entry is None for entry in entries], bool)
    try:
        converted = known = np.array([entry for entry in entries if entry is not None])
    except ValueError as error:
        raise InputError(_ragged(name)) from error
    if nulls.any():
        converted = np.ma.masked_all(nulls.shape + known.shape[1:], known.dtype)
        converted[~nulls] = known
    return converted.reshape(array.shape + known.shape[1:])


@dataclasses.dataclass(frozen=True)
class Column:
    """A leaf of the data, with its name in messages and whether it has a problem axis."""

    name: str
    values: Any
    mapped: bool


def columns(name: str, tree: Any, axes: Any) -> list[Column]:
    """The leaves of `tree`; `axes` is 0, None or a pytree prefix of them, as in `jax.vmap`."""
    if axes is None and (tree is None or type(tree) is np.ndarray):
        return [] if tree is None else [Column(name, tree, False)]
    leaves = jax.tree.leaves_with_path(tree)
    mapped = mapped_leaves(name, tree, axes)
    return [
        Column(name + jax.tree_util.keystr(path), leaf, flag)
        for (path, leaf), flag in zip(leaves, mapped, strict=True)
    ]


def mapped_leaves(name: str, tree: Any, axes: Any) -> list[bool]:
    """For each leaf of `tree`, whether `axes` gives it a problem axis. A dict may omit keys."""
    if axes is None or isinstance(axes, numbers.Integral):
        if axes not in (None, 0) or isinstance(axes, bool):
            raise InputError(f"in_axes[{name!r}] is {axes}. Use 0 or None: move the axis first.")
        return [axes is not None] * len(jax.tree.leaves(tree))
    if isinstance(axes, Mapping) and isinstance(tree, Mapping):
        if unknown := axes.keys() - tree.keys():
            raise InputError(f"in_axes names {sorted(unknown)}, but {name} has {list(tree)}.")
    elif type(axes) is not type(tree) and not {type(axes), type(tree)} <= {list, tuple}:
        raise InputError(f"in_axes[{name!r}] is {axes!r}. Use 0, None or a prefix of {name}.")
    own, given = children(tree), children(axes)
    if not isinstance(axes, Mapping) and own.keys() != given.keys():
        raise InputError(f"in_axes[{name!r}] has {len(given)} entries, and {name} has {len(own)}.")
    return [flag for key in own for flag in mapped_leaves(name, own[key], given.get(key))]


def children(node: Any) -> dict[Any, Any]:
    """A pytree node's children by key, attribute name or position, in JAX's order."""
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {_key(path[0]): child for path, child in pairs if path}


def _key(entry: Any) -> Any:
    return entry.key if isinstance(entry, jax.tree_util.DictKey) else _plain(entry)


def _plain(entry: Any) -> Any:
    return entry.idx if isinstance(entry, jax.tree_util.SequenceKey) else path_name((entry,))


def count_rows(data: list[Column]) -> int:
    """The number of rows, which every leaf must have."""
    for column in data:
        if column.values.ndim <= column.mapped:
            wanted = "(problems, rows, ...)" if column.mapped else "(rows, ...)"
            raise InputError(
                f"{column.name} has shape {column.values.shape}, and needs {wanted}. "
                + (
                    "Use fit for one problem, or in_axes to share it between problems."
                    if column.mapped
                    else "Repeat a constant for each row, or let the density close over it; "
                    "a start is passed by name, as init=."
                )
            )
    first, rows = data[0], data[0].values.shape[int(data[0].mapped)]
    for column in data[1:]:
        if (own := column.values.shape[int(column.mapped)]) != rows:
            hint = " If it differs between problems, say so in in_axes." * (
                first.mapped and not column.mapped
            )
            raise InputError(
                f"{first.name} has {rows} rows and {column.name} has {own} (its shape is "
                f"{column.values.shape}). Every leaf needs one row per observation.{hint}"
            )
    return rows


def check_weights(weights: Column) -> None:
    """Refuse weights that are not one finite, non-negative number per row."""
    if weights.values.ndim != 1 + weights.mapped:
        raise InputError(
            f"weights has shape {weights.values.shape}. Give one number per row; or, with "
            "in_axes={'weights': 0, ...}, the shape (problems, rows)."
        )
    bad = _flags(weights.values, 1 + weights.mapped, lambda a: ~((a >= 0) & (a < np.inf)))
    if bad is not None and not is_traced(bad):
        at = np.unravel_index(np.argmax(bad), bad.shape)
        raise InputError(
            f"weights is {weights.values[at]} in {position(at)}. Weights must be finite and "
            "not negative; give a row weight 0 to leave it out."
        )


def position(at: tuple[Any, ...]) -> str:
    """``row 3``, or ``row 3 of problem 7``."""
    return f"row {at[-1]}" + (f" of problem {at[0]}" if len(at) == 2 else "")


def missing_rows(column: Column) -> Any:
    """Which rows hold a NaN or null, or None if it is known that none does."""
    # Only `Reader` marks an integer as null, and only in an array of its own.
    if column.values.dtype.kind not in ("fi" if type(column.values) is np.ndarray else "f"):
        return None
    return _flags(column.values, 1 + column.mapped, is_null)


def _flags(values: Any, rank: int, test: Callable[[Any], Any]) -> Any:
    """Where `test` holds, over the first `rank` axes; None if it is known to hold nowhere.

    Large data are read in pieces on all cores, and a device's are tested where they lie.
    """
    inner = tuple(range(rank, values.ndim))
    if isinstance(values, jax.Array):
        with COLLECTIVE:
            flags = test(values).any(axis=inner)
            return flags if is_traced(flags) else to_host(flags) if flags.any() else None
    if values.nbytes <= _COPY_BYTES:
        found = test(np.asarray(values))
        return found.any(axis=inner) if found.any() else None
    length = max(2**20 * len(values) // values.nbytes, 1)
    hits = {}

    def scan(item: tuple[int, Any]) -> None:
        index, (piece,) = item
        found = test(piece.stored if isinstance(piece, Converted) else piece)
        if found.any():
            hits[index] = found.any(axis=inner)

    in_threads(scan, list(enumerate(stretches([values], length))))
    if not hits:
        return None
    flags = np.zeros(values.shape[:rank], bool)
    while hits:
        index, found = hits.popitem()
        flags[index * length : (index + 1) * length] = found
    return flags
