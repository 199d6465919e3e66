"""The tables on which formulas are evaluated, in the plain types that formulaic knows."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.extras import require
from mlejax._inputs.data import Reader, from_arrow, refuse_stray_text


def as_pandas(data: Any) -> Any:
    """A frame, a structured array or a dict of columns as a pandas frame. Scalars are one row."""
    pandas = require("pandas", "formula", "A formula")
    if isinstance(data := from_arrow(data), pandas.DataFrame):
        if not data.columns.is_unique:
            raise InputError("data has two columns of one name. Rename or drop one.")
        return data
    if hasattr(data, "get_columns"):  # polars, whose own conversion would need pyarrow
        data = {own.name: own for own in data.get_columns()}
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if not isinstance(data, Mapping | pandas.Series):
        raise InputError(
            f"A formula needs a data frame or a dict of columns, not {type(data).__name__}. The "
            "call is fit(model, 'y ~ a + b', data)."
        )
    columns, reader = {name: _column(own, pandas) for name, own in data.items()}, Reader()
    for name, column in columns.items():
        reader.align(f"data[{name!r}]", column)
    try:
        one_row = columns and all(map(pandas.api.types.is_scalar, columns.values()))
        return pandas.DataFrame([columns] if one_row else columns)
    except ValueError as error:
        raise InputError(f"data is no table ({error}). Give columns of one length.") from error


def named_column(argument: str, value: Any, data: Any) -> Any:
    """`value`, or if it is text the column of that name in a formula's `data`."""
    if not isinstance(value, str):
        return value
    if data is None:
        raise InputError(f"{argument} is {value!r}. Without a formula, pass the values themselves.")
    if value not in (frame := as_pandas(data)).columns:
        raise InputError(f"{argument} is {value!r}, and the data have {list(frame.columns)}.")
    return frame[value].array


def _column(series: Any, pandas: Any) -> Any:
    """A column of polars or Arrow with its categories, and without an index."""
    library = type(series).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(series, "null_count"):
        return series.to_pandas(integer_object_nulls=True).array
    if library != "polars":
        return series
    if type(series.dtype).__name__ == "Enum":
        return pandas.Categorical(series.to_list(), series.dtype.categories.to_list())
    if type(series.dtype).__name__ == "Categorical":
        return pandas.Categorical(series.to_list())
    return series.to_list() if series.dtype.is_nested() else series.to_numpy()


def complete_rows(frame: Any, variables: tuple[Any, ...], categories: Collection[str]) -> Any:
    """The rows without a null, indexed by position. One null would make a centred column NaN."""
    pandas = require("pandas", "formula", "A formula")
    columns = {name: _native(frame[name]).reset_index(drop=True) for name in variables}
    rows = pandas.DataFrame(columns, range(len(frame))).dropna()
    for name in variables:
        rows[name] = _plain(name, rows[name], name in categories)
    return rows


def _native(column: Any) -> Any:
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):  # A dictionary.
        return column.array.__arrow_array__().to_pandas()
    swapped = isinstance(column.dtype, np.dtype) and not column.dtype.isnative
    return column.astype(column.dtype.newbyteorder("=")) if swapped else column


def _plain(name: Any, column: Any, is_category: bool) -> Any:
    if column.dtype.name == "category":
        return column
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind == "O":
        column = column.astype(object).infer_objects()
    if column.dtype.kind == "O":
        column = column.astype(object)
        numeric = {issubclass(kind, numbers.Number) for kind in set(map(type, column))}
        if numeric == {True, False} and not is_category:
            row = next(row for row, cell in column.items() if not isinstance(cell, numbers.Number))
            raise InputError(
                f"The column {name!r} holds both numbers and text, such as {column[row]!r} in row "
                f"{row}. Convert it with pandas.to_numeric, or write C({name})."
            )
        if not is_category and set(map(type, column)) <= {str, np.str_}:
            refuse_stray_text(f"The column {name!r}", column.items(), f", or write C({name})")
        # Databases give Decimal, which formulaic would take for categories.
        return column.astype(float) if numeric == {True} and not is_category else column
    # Integers would overflow in a power or a product. As levels they keep their spelling.
    return column.astype(float) if column.dtype.kind in ("f" if is_category else "fiu") else column


def typed_like(rows: Any, fitted: Any) -> Any:
    """New `rows` with categories and booleans wherever `fitted` had them.

    formulaic goes by the new type, and would put a number in place of each level's indicator.
    """
    for name in fitted.columns:
        old, new = fitted[name].dtype.kind, rows[name].dtype.kind
        if old == "O":
            rows[name] = rows[name].astype(object)
        elif old == "b" and new != "b":
            if not all(value in (0, 1) for value in set(rows[name])):
                raise InputError(f"The column {name!r} held booleans in the fit. Pass booleans.")
            rows[name] = rows[name].astype(bool)
        elif old in "fiu" and new == "b":
            rows[name] = rows[name].astype(int)
    return rows
