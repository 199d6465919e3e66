"""`fit_groups`."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from mlejax._api.fit import Fit
from mlejax._api.fitting import MAX_STEPS, fit_quietly, warn_about
from mlejax._api.grouped import GroupedFit, ranks_of
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_traced
from mlejax._inference.fitted import array_module
from mlejax._inputs import data, problems, streams
from mlejax._inputs.entry import entry_point
from mlejax._inputs.formulas import (
    Encodings,
    by_position,
    labelled,
    model_for,
    read_formulas,
    weights_in,
)
from mlejax._inputs.labels import label_columns, read_labels
from mlejax._inputs.layout import Layout, stitch
from mlejax._inputs.start import read_params
from mlejax._model.model import Model
from mlejax._model.pinning import as_model
from mlejax._model.simultaneous import Simultaneous
from mlejax._model.units import units_of
from mlejax._run import limits as size_limits
from mlejax._run.batch import Batch


@entry_point
def fit_groups(
    model: Any,
    y: Any,
    x: Any = None,
    *,
    by: Any,
    in_axes: Mapping[str, Any] | None = None,
    init: Any = None,
    weights: Any = None,
    weight_kind: str = "frequency",
    fixed: Any = None,
    method: Any = "auto",
    max_steps: int = MAX_STEPS,
    tol: float | None = None,
    record: bool = False,
    missing: str = "raise",
    penalty: Callable[[Any], Any] | None = None,
    bias_reduction: bool = False,
) -> Fit:
    """Fit each group of long data on its own, as `fit` would; the groups may have any sizes.

    The result is a batch in sorted order of the labels, which are in its ``groups``. Its
    ``cluster`` arguments take a label for each row of the long data. Groups of like size are
    padded to one length and share a program. A joint model's groups are never padded, so each
    distinct size is traced. The other arguments are those of `fit`.

    Args:
        by: A label of any hashable type for each row. Several columns, in a frame or a dict, give
            tuples for labels. With a formula it may be a column's name, or a list of names.
        in_axes: Maps ``"init"`` and ``"fixed"`` to 0 for values that differ between the groups.

    Example:
        >>> fits = fit_groups(lambda mu, y: -((y - mu) ** 2), [5, 1, 2], by=["b", "a", "a"], init=0)
        >>> print(fits.groups, fits.params)
        ['a' 'b'] [1.5 5. ]
    """
    result = _fit_groups(**locals())
    warn_about(result)
    return result


def read_long(
    model: Model, y: Any, x: Any, weights: Any, by: Any, missing: str
) -> tuple[Model, problems.Rows, Layout, Encodings, Any]:
    """The model, the checked long data, its groups and its index.

    Messages give positions in the long data.
    """
    if isinstance(model, Simultaneous):
        units_of(model).require_rows("fit_groups", "Pad each part with weight 0, for fit_batch.")
    columns = label_columns(_named_columns(by, data.from_arrow(x)) if isinstance(y, str) else by)
    if isinstance(by, str) and not isinstance(y, str):
        raise InputError(f"by is {by!r}. Without a formula, pass the labels: by=data[{by!r}].")
    if streams.is_source(y):
        raise InputError("y is a function or an iterator, and groups need arrays. Load the data.")
    weights = weights_in(y, x, weights)
    y, x, encodings, index = read_formulas(model, y, x, weights=weights, by=by)
    model = as_model(model_for(model, x))
    rows = problems.read_rows(model, y, x, weights, missing, {}, encodings)
    found = read_labels(columns)
    # Groups are gathered on the host.
    y, x, weights = jax.tree.map(
        lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), (rows.y, rows.x, rows.weights)
    )
    rows, count = problems.Rows(y, x, weights, rows.mapped), len(jax.tree.leaves(y)[0])
    if len(found.codes) != count:
        raise InputError(f"y has {count} rows and by has {len(found.codes)}. Label every row.")
    unlabelled = found.codes < 0
    if rows.weights is not None and not is_traced(rows.weights):
        unlabelled &= rows.weights > 0
    if missing != "drop" and unlabelled.any():
        raise InputError(
            f"by has no label in row {np.argmax(unlabelled)}. Label it, or pass missing='drop'."
        )
    if not len(found.labels):
        raise InputError("by has no labelled rows, so there is no group to fit.")
    return model, rows, Layout.of(found), encodings, index


def _named_columns(by: Any, frame: Any) -> Any:
    names = [by] if isinstance(by, str) else by
    known = list(frame.columns if hasattr(frame, "columns") else getattr(frame, "keys", list)())
    listed = isinstance(names, list) and all(isinstance(name, str) for name in names)
    if listed and 0 < len(names) <= len(known) and all(name in known for name in names):
        return {name: frame[name] for name in names}
    if isinstance(by, str) or (listed and len(names) <= len(known) and set(names) & set(known)):
        raise InputError(f"by is {by!r}, and the data have the columns {known}.")
    return by


def _per_group(name: str, value: Any, axes: Any, labels: np.ndarray) -> Batch:
    """`init` or `fixed`, with the leaves flagged that have a value for each group."""
    if axes is None:
        return Batch(value, (False,) * len(jax.tree.leaves(value)))
    if value is None or callable(value):
        raise InputError(f"in_axes maps {name}, for which no values were given.")
    index, count = data.index_of(**{name: value}), len(labels)
    if index is not None and list(index) != list(labels) and set(index) == set(labels):
        raise InputError(f"The index of {name} has the groups in another order. Use sort_index().")
    value = read_params(name, value)
    batch = Batch(value, tuple(data.mapped_leaves(name, value, axes)))
    for leaf, mapped in zip(jax.tree.leaves(value), batch.mapped, strict=True):
        if mapped and leaf.shape[:1] != (count,):
            raise InputError(
                f"in_axes maps {name}, which has shape {leaf.shape}, and there are {count} groups. "
                "Give a value for each, in sorted order of the labels."
            )
    return batch


def _members_of(values: Batch, members: np.ndarray) -> Any:
    if not any(values.mapped):
        return values.tree
    own = values.take(members).tree
    # JAX sorts a dict's keys, and tables follow the order that the user wrote.
    return {key: own[key] for key in values.tree} if type(own) is dict else own


@contextlib.contextmanager
def _in_long_rows(rows: np.ndarray) -> Iterator[None]:
    """A refusal of a size class's row gives its position in the long data."""
    try:
        yield
    except InputError as error:
        pattern = r"row (\d+) of problem (\d+)"
        error.args = (
            re.sub(pattern, lambda at: f"row {rows[int(at[2]), int(at[1])]}", str(error)),
        )
        raise


@concrete_float64
def _fit_groups(
    model: Any, y: Any, x: Any, *, by: Any, in_axes: Any, weights: Any, missing: str, **options: Any
) -> Fit:
    model, axes = as_model(model), problems.read_axes({} if in_axes is None else in_axes)
    for key in axes:
        problems.check_choice("A key of in_axes", key, ("init", "fixed"))
    if options["weight_kind"] == "sampling" and weights is None:
        raise InputError("weight_kind is 'sampling', and there are no weights. Pass weights=.")
    model, rows, layout, encodings, index = read_long(model, y, x, weights, by, missing)
    count, (options["fixed"], held) = len(layout.sizes), by_position(options["fixed"], encodings)
    own = {
        key: _per_group(key, options.pop(key), axes.get(key), layout.labels)
        for key in ("init", "fixed")
    }

    members, results = [], []
    for part in layout.classes(padded=units_of(model).by_row):
        padded = dict(
            zip(("y", "x", "weights"), part.gather(rows.y, rows.x, rows.weights), strict=True)
        )
        with _in_long_rows(part.rows):
            batch = fit_quietly(
                model,
                **padded,
                **{key: _members_of(values, part.members) for key, values in own.items()},
                **options,
                in_axes={key: 0 for key, value in padded.items() if value is not None} | dict(axes),
                missing="keep" if missing == "keep" else "raise",
            )
        estimates, start = batch._estimates, batch._problem.start
        if estimates.path is not None:
            size_limits.check_path(count, estimates.path.shape[1] - 1, start.shape[-1])
        members.append(part.members)
        results.append((estimates, array_module(start).broadcast_to(start, estimates.theta.shape)))

    estimates, start = stitch(members, results)
    problem = batch._problem.replace(y=rows.y, x=rows.x, weights=rows.weights, start=start)
    long = Batch(problem, (*rows.mapped, True, *[False] * len(jax.tree.leaves(problem.functions))))
    facts = dataclasses.replace(
        batch._facts,
        space=labelled(long, encodings, held),
        ranks=ranks_of(long),
        index=index,
        weight_kind=None if weights is None else options["weight_kind"],
    )
    return GroupedFit(estimates, problem, batch._limits, facts, layout)
