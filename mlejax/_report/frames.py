"""Results as pandas frames."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.extras import require
from mlejax._core.status import Status


def _erfc(values: np.ndarray) -> np.ndarray:
    if values.size < 10_000:  # SciPy takes as long to import as a first fit.
        return np.reshape([math.erfc(value) for value in values.flat], values.shape)
    from scipy.special import erfc

    return erfc(values)


def _pandas() -> Any:
    return require("pandas", "frames", "to_frame")


def problem_index(size: int, labels: np.ndarray | None, names: Sequence[Any]) -> Any:
    """The index of a batch: its groups' labels, or else the positions."""
    pandas = _pandas()
    if labels is None:
        return pandas.RangeIndex(size, name="problem")
    if len(names) > 1:
        return pandas.MultiIndex.from_tuples(list(labels), names=list(names))
    return pandas.Index(labels, name=names[0], tupleize_cols=False)


def wald_columns(estimate: np.ndarray, stderr: np.ndarray, quantile: float) -> dict[str, Any]:
    """The columns of a table of coefficients. A fixed parameter has no test."""
    z = estimate / np.where(stderr > 0, stderr, np.nan)
    return {
        "estimate": estimate,
        "stderr": stderr,
        "z": z,
        "pvalue": _erfc(abs(z) / math.sqrt(2)).astype(z.dtype),
        "lower": estimate - quantile * stderr,
        "upper": estimate + quantile * stderr,
    }


def transformed(columns: dict[str, Any], transform: Any) -> dict[str, Any]:
    """With a monotone `transform` of the estimates and of the limits, which stay in order."""
    if transform is None:
        return columns
    if not callable(transform):
        raise InputError(f"transform is {transform!r}. Pass a monotone function, such as np.exp.")
    old = np.stack([columns[name] for name in ("lower", "estimate", "upper")])
    with np.errstate(all="ignore"), jax.enable_x64(old.dtype == np.float64):
        try:
            new = np.asarray(transform(old), old.dtype)
        except TypeError:  # It takes one number, as math.exp does.
            new = np.vectorize(transform, [old.dtype])(old)
        if new.shape != old.shape or (np.prod(np.sign(np.diff(new, axis=0)), axis=0) < 0).any():
            raise InputError(
                "transform must take each number to one number, and be monotone over each "
                "interval. For any other function use fit.derive."
            )
    falls = (new[0] > new[1]) | (new[1] > new[2])
    lower, upper = np.where(falls, new[::-2], new[::2])
    return columns | {"estimate": new[1], "lower": lower, "upper": upper}


def long_frame(columns: Mapping[str, np.ndarray], *indexes: Any) -> Any:
    """A row for each entry of the arrays, whose axes the `indexes` label: None is left out."""
    pandas = _pandas()
    axes = [index for index in indexes if index is not None]
    index = axes[0]
    if len(axes) > 1:
        grid = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
        levels = [
            axis.get_level_values(level).take(at)
            for axis, at in zip(axes, grid, strict=True)
            for level in range(axis.nlevels)
        ]
        index = pandas.MultiIndex.from_arrays(levels)
    return pandas.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)


def named_index(values: Any, name: str) -> Any:
    return _pandas().Index(values, name=name)


def tuple_index(tuples: Sequence[Any], names: Sequence[str]) -> Any:
    return _pandas().MultiIndex.from_tuples(tuples, names=names)


def status_column(status: np.ndarray) -> Any:
    """The statuses' names, as categories."""
    names = [member.name for member in Status]
    return _pandas().Categorical.from_codes(status, names).remove_unused_categories()


def wide_frame(
    names: Sequence[str], columns: Mapping[str, np.ndarray], extra: Mapping[str, Any], index: Any
) -> Any:
    """A row for each problem: four columns for each parameter, then the `extra` ones."""
    table = {name: columns["estimate"][:, at] for at, name in enumerate(names)}
    derived = [
        (f"{name}_{kind}", columns[kind][:, at])
        for kinds in (["stderr"], ["lower", "upper"])
        for at, name in enumerate(names)
        for kind in kinds
    ]
    for name, values in (*derived, *extra.items()):
        while name in table:  # A parameter keeps its name, even "status".
            name += "_"
        table[name] = values
    return _pandas().DataFrame(table, index)
