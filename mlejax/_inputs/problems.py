"""From a call's arguments to a checked batch of problems."""

import dataclasses
import functools
import operator
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype, is_traced, module_of
from mlejax._core.statics import hidden, is_module
from mlejax._inputs import data, effects, streams
from mlejax._inputs.formulas import Encodings, model_for, read_formulas, weights_in
from mlejax._inputs.lookups import check_lookups
from mlejax._inputs.merging import merged_start, with_bounds
from mlejax._inputs.start import (
    Start,
    build_start,
    check_inside,
    check_names,
    read_params,
    with_fixed_names,
)
from mlejax._likelihood.composite import Composite, problem_of
from mlejax._likelihood.problem import Problem
from mlejax._model.density import has_keyword
from mlejax._model.model import Model
from mlejax._model.pinning import as_model, pinned_function
from mlejax._model.simultaneous import Simultaneous, in_part
from mlejax._model.space import Space, path_name
from mlejax._model.units import EachRow, is_null, units_of
from mlejax._run.batch import Batch, arguments_of, by_part, pinned, rows_in
from mlejax._run.checkpoints import Folder, digest_data
from mlejax._run.devices import to_host
from mlejax._run.jobs import Job
from mlejax._run.starts import default_start

_AXES = ("y", "x", "weights", "init", "fixed")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not (isinstance(value, str | None) and value in choices):
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")


class _Counter:
    """Collects the lengths of the problem axes, which must agree."""

    def __init__(self) -> None:
        self.name, self.size = "", None

    def __call__(self, name: str, size: Any) -> None:
        if size < 0:
            raise InputError(f"in_axes gives {name} a problem axis, but it is a scalar.")
        if self.size not in (None, size):
            raise InputError(
                f"{self.name} has {self.size} problems and {name} has {size}. All that in_axes "
                "maps needs the same leading axis."
            )
        self.name, self.size = name, size


@dataclasses.dataclass(frozen=True)
class Rows:
    """A call's data, with a flag per leaf of ``(y, x, weights)`` for a problem axis."""

    y: Any
    x: Any
    weights: Any
    mapped: tuple[bool, ...]
    # For a simultaneous model: each part's own ``(y, x, weights)``.
    parts: dict[str, Batch] = dataclasses.field(default_factory=dict)

    @property
    def by_part(self) -> dict[Any, Batch]:
        return self.parts or {None: Batch((self.y, self.x, self.weights), self.mapped)}


def read_rows(
    model: Model,
    y: Any,
    x: Any,
    weights: Any,
    missing: str,
    axes: Mapping[str, Any],
    encodings: Encodings | None = None,
) -> Rows:
    """Checked data. Rows that `missing` drops get weight 0, which keeps the rows' positions."""
    check_choice("missing", missing, ("raise", "drop", "keep"))
    if isinstance(model, Simultaneous):
        return _read_parts(model, {"y": y, "x": x, "weights": weights}, missing, axes, encodings)
    if streams.is_source(y):
        given = {"x": x, "weights": weights}
        read = functools.partial(read_rows, model, axes={})
        y, x, weights = streams.read_tall(model, y, given, missing, read)
        return Rows(y, x, weights, (False,) * len(jax.tree.leaves((y, x, weights))))
    for name, value in (("x", x), ("weights", weights)):
        streams.refuse_source(name, value)
    reader, (x, labels) = data.Reader(rows=True), effects.take_labels(model, x)
    y, x = reader.tree("y", y), reader.tree("x", x)
    for name, tree in (("y", y), ("x", x)):
        if not jax.tree.leaves(tree) and (name == "y" or tree is not None):
            raise InputError(f"{name} holds no data. Pass arrays with a row per observation.")
    observed = data.columns("y", y, axes.get("y")) + data.columns("x", x, axes.get("x"))
    weighting = []
    if weights is not None:
        weights = reader.array("weights", weights, real=True)
        weighting = data.columns("weights", weights, axes.get("weights"))
        data.check_weights(weighting[0])
        if is_traced(weights):
            # A trace cannot refuse them, and must not quietly drop their rows.
            weights = jnp.where(weights >= 0, weights, jnp.inf)
    data.count_rows(observed + weighting)
    units = units_of(model)
    if missing == "drop" and not units.takes_weights:
        units.require_rows("missing='drop'", "Remove them yourself, or pass missing='keep'.")
    if weights is not None and not units.takes_weights:
        units.require_rows("weights", "Give its logpdf a `weights` keyword, and apply them there.")

    flags = [column.mapped for column in weighting]
    gaps = []
    if missing == "keep":
        y, x = jax.tree.map(functools.partial(_with_nan, weights), (y, x))
    else:
        gaps = [(c, rows) for c in observed if (rows := data.missing_rows(c)) is not None]
    if missing == "raise":
        _refuse_missing(gaps, weights, units, encodings or {})
    elif gaps:
        flags = [any(flags) or any(column.mapped for column, _ in gaps)]
        weights = _without_rows(weights, [rows for _, rows in gaps])
    mapped = [column.mapped for column in observed]
    if labels:
        x = effects.grouped(model, x, labels, weights)
        mapped = effects.flags_of(x, mapped)
    return Rows(y, x, weights, (*mapped, *flags))


def _read_parts(
    model: Simultaneous,
    given: dict[str, Any],
    missing: str,
    axes: Mapping[str, Any],
    encodings: Encodings | None,
) -> Rows:
    """Each part's rows are read as its own model reads them."""
    split = {key: model.by_part(key, value, whole=key == "y") for key, value in given.items()}
    for key, own in axes.items():
        if key in split and isinstance(own, Mapping):
            for name, axis in model.by_part(f"in_axes[{key!r}]", own).items():
                if axis is not None and split[key][name] is None:
                    raise InputError(f"in_axes maps {key}[{name!r}], which was not given.")
    parts = {}
    for name, part in model.parts.items():
        y, x, weights = (own[name] for own in split.values())
        own_axes = {key: a.get(name) if isinstance(a, Mapping) else a for key, a in axes.items()}
        labels = {keys[1:]: own for keys, own in (encodings or {}).items() if keys[0] == name}
        with in_part(name):
            if streams.is_source(y):
                raise InputError("y is a function or an iterator, and a part needs arrays.")
            parts[name] = read_rows(part, y, x, weights, missing, own_axes, labels).by_part[None]
    return _joined(parts)


def _joined(parts: dict[str, Batch]) -> Rows:
    """The parts' ``(y, x, weights)`` as dicts by part, but for one vector of all their weights."""
    count, trees, flags = _Counter(), {}, {}
    for name, own in parts.items():
        trees[name] = own.tree
        flags[name] = jax.tree.unflatten(jax.tree.structure(own.tree), own.mapped)
        if own.size is not None:
            count(f"the part {name!r}", own.size)

    def field(at: int, trees: dict[str, Any]) -> Any:
        return {name: own[at] for name, own in trees.items() if own[at] is not None} or None

    mapped, weights = jax.tree.leaves((field(0, flags), field(1, flags))), None
    if (given := field(2, trees)) is not None:
        xp, one = module_of(given), np.ones((), float_dtype())
        lead: Any = [count.size] * any(field(2, flags).values())
        each = [xp.broadcast_to(given.get(k, one), (*lead, rows_in(parts[k]))) for k in parts]
        weights, mapped = xp.concatenate(each, axis=-1), [*mapped, bool(lead)]
    return Rows(field(0, trees), field(1, trees), weights, tuple(mapped), parts)


def _with_nan(weights: Any, leaf: Any) -> Any:
    """A density can test for NaN, and not for the integer that stands for a null."""
    if type(leaf) is not np.ndarray or leaf.dtype.kind != "i":
        return leaf
    by_row = type(weights) is np.ndarray and weights.shape == leaf.shape[:1]
    if not is_null(leaf[weights > 0] if by_row else leaf).any():
        return leaf
    return np.where(is_null(leaf), np.nan, leaf).astype(float_dtype())


def _without_rows(weights: Any, gaps: list[Any]) -> Any:
    gap = functools.reduce(operator.or_, _broadcast(*gaps))
    if is_traced(weights, gap):
        gap, kept = _broadcast(gap, 1 if weights is None else weights)
        return jnp.where(gap, 0, kept).astype(float)
    if weights is None:
        return data.Reader(rows=True).array("weights", ~gap, real=True)
    return np.where(gap, 0, to_host(weights)).astype(float_dtype(), copy=False)


def _broadcast(*arrays: Any) -> Any:
    return module_of(arrays).broadcast_arrays(*arrays)


def _refuse_missing(
    gaps: list[tuple[data.Column, Any]], weights: Any, units: EachRow, encodings: Encodings
) -> None:
    found = []
    for column, rows in gaps:
        if not is_traced(rows, weights):
            rows = rows if weights is None else rows & (to_host(weights) > 0)
            if rows.any():
                found.append((np.unravel_index(np.argmax(rows), rows.shape), column.name))
    if not found:
        return
    at, name = min(found, key=lambda pair: (len(pair[0]), pair[0]))
    for encoding in encodings.values():
        if (column := encoding.gaps.get(int(at[-1]), "")) != "":
            term = f"A term of {encoding.formula!r}, such as the log of a negative number,"
            name = term if column is None else f"The column {column!r}"
    remedy = "Pass missing='drop' to a fit, or weight 0, to leave such rows out."
    if end := re.fullmatch(r"(?:y\[|The column )'(lower|upper)'\]?", name):
        side, infinity = ("left", "-np.inf") if end[1] == "lower" else ("right", "np.inf")
        remedy = f"For a {side}-censored value, write {infinity} there: such rows are data."
    elif not units.takes_weights:
        remedy = "If it is a gap that the density allows for, pass missing='keep'."
    raise InputError(f"{name} has a NaN or null in {data.position(at)}. {remedy}")


def at_params(model: Any, params: Any, y: Any, x: Any, weights: Any, missing: str) -> Problem:
    """The problem whose `start` is `params`, for evaluating the likelihood's parts."""
    weights = weights_in(y, x, weights)
    y, x, encodings, _ = read_formulas(model, y, x, weights=weights)
    model = as_model(model_for(model, x))
    rows = read_rows(model, y, x, weights, missing, {}, encodings)
    start = build_start("params", read_params("params", params, model), model.constraints)
    return _looked_over(assembled(model, start.space, rows, start.theta, False)).tree


def _looked_over(batch: Batch) -> Batch:
    for name, part in by_part(batch).items():
        problem, logpdf = part.tree, pinned_function(part.tree.model, "logpdf")
        if logpdf is None or not logpdf.code.has_lookups:
            continue
        rows, rest = (problem.y, problem.x), (problem.weights, problem.start)
        arguments, flags = arguments_of(problem.units, Batch(rows, part.mapped))
        flags += part.mapped[len(jax.tree.leaves(rows)) :][: len(jax.tree.leaves(rest))]
        given = Batch((*arguments, *rest), tuple(flags))
        with in_part(name):
            check_lookups(logpdf, problem.space, given, problem.units.by_row)
    return batch


def assembled(
    model: Model, space: Space, rows: Rows, start: Any, mapped: bool, penalty: Any = None
) -> Batch:
    """The problems, with the user's functions as they are now. `mapped` is the start's flag."""
    if isinstance(model, Simultaneous):
        space = with_bounds(model, rows.parts, space)
    problem = problem_of(model, space, rows.y, rows.x, rows.weights, start, penalty)
    if isinstance(problem, Composite) and rows.parts:
        pairs = rows.parts.items()
        problem = problem.with_layout(
            {k: (rows_in(own), own.tree[2] is not None) for k, own in pairs}
        )
    return pinned(Batch(problem, (*rows.mapped, mapped)))


def read_axes(in_axes: Any) -> Mapping[str, Any]:
    if not isinstance(in_axes, Mapping):
        raise InputError(f"in_axes must be a dict such as {{'y': 0, 'x': 0}}, not {in_axes!r}.")
    for key in in_axes:
        check_choice("A key of in_axes", key, _AXES)
    return in_axes


def to_fit(
    model: Any,
    y: Any,
    x: Any,
    *,
    init: Any,
    weights: Any,
    fixed: Any,
    missing: str,
    penalty: Any,
    in_axes: Mapping[str, Any] | None,
    checkpoint: Any = None,
    encodings: Encodings | None = None,
) -> tuple[Batch, tuple[int, ...]]:
    """The problems to fit, one alone if `in_axes` is None, and the user's order of `theta`."""
    folder = checkpoint if isinstance(checkpoint, Folder | None) else Folder(checkpoint)
    if in_axes is not None and streams.is_source(y):
        read = functools.partial(
            to_fit, model, missing=missing, penalty=penalty, in_axes=in_axes, checkpoint=folder
        )
        given = {"x": x, "weights": weights, "init": init, "fixed": fixed}
        return streams.read_batch(y, given, read)
    model, axes, count = as_model(model_for(model, x)), in_axes or {}, _Counter()
    for name, value in (("x", x), ("weights", weights), ("init", init), ("fixed", fixed)):
        if value is None and axes.get(name) is not None:
            raise InputError(f"in_axes maps {name}, which was not given.")
    rows = read_rows(model, y, x, weights, missing, axes, encodings)
    for leaf, mapped in zip(
        jax.tree.leaves((rows.y, rows.x, rows.weights)), rows.mapped, strict=True
    ):
        if mapped:
            count("the data", len(leaf))
    for part, own in rows.by_part.items():
        with in_part(part):
            _check_data(model if part is None else model.parts[part], own.tree)
    start = _start(model, rows, init, fixed, axes, count)
    if in_axes is not None and count.size is None:
        raise InputError("in_axes maps nothing. Map at least one argument to 0, or use fit.")

    batch = _looked_over(assembled(model, start.space, rows, start.theta, start.mapped, penalty))
    if folder is not None:
        batch = Job(batch.tree, batch.mapped, folder, _digest_of_init(model, init))
    return batch, start.order


def _check_data(model: Model, arrays: Any) -> None:
    """A ready-made model may know more about valid data than a traced density can say."""
    is_concrete = all(type(a) is np.ndarray for a in jax.tree.leaves(arrays))
    if hasattr(model, "_check_data") and is_concrete:
        model._check_data(*arrays)


def _digest_of_init(model: Model, init: Any) -> str | None:
    """Of what the user gave for the start, if a function computes it."""
    source, init = (init, None) if _is_function(init) else (model.init, init)
    parts = model.parts.values() if isinstance(model, Simultaneous) else ()
    if not (_is_computed(source, init) or any(callable(part.init) for part in parts)):
        return None
    given = () if init is None else read_params("init", init, model)
    return None if is_traced(given) else digest_data(Batch.of(given))


def _is_function(init: Any) -> bool:
    """A module of parameters may be callable too."""
    return callable(init) and not (is_module(init) and jax.tree.leaves(hidden(init)))


def _is_computed(source: Any, given: Any) -> bool:
    return _is_function(source) and (given is None or has_keyword(source, "given"))


def _start(
    model: Model, rows: Rows, init: Any, fixed: Any, axes: Mapping[str, Any], count: _Counter
) -> Start:
    if isinstance(model, Simultaneous):
        return _start_of_parts(model, rows, init, fixed, axes, count)
    source = model.init
    if _is_function(init):
        source, init = init, None
    given = None if init is None else read_params("init", init, model)
    mapped = data.mapped_leaves("init", given, axes.get("init"))
    computed = _is_computed(source, given)
    if computed:
        if has_keyword(source, "given"):
            given, mapped = _with_fixed(model, given, mapped, fixed, axes.get("fixed"))
        for leaf, flag in zip(jax.tree.leaves(given), mapped, strict=True):
            if flag:
                count("init", len(leaf) if leaf.ndim else -1)
        arguments = Batch((rows.y, rows.x, rows.weights, given), (*rows.mapped, *mapped))
        by_rows = _is_ours(source) and units_of(model).divisible
        params = read_params("init", default_start(source, arguments, by_rows), model)
        mapped = [any(arguments.mapped)] * len(jax.tree.leaves(params))
    elif given is None and source is None:
        raise InputError(
            "init is missing. Pass a start with the structure that logpdf expects, such as "
            "init={'mu': 0.0, 'sigma': 1.0}, or give the Model an init."
        )
    else:
        params = given
        if not _is_function(source) and source is not None:
            default = read_params("init", source, model)
            both = isinstance(default, dict) and isinstance(given, dict)
            if both:
                check_names("init", given, default)
            params = default if given is None else default | given if both else given  # type: ignore[operator]
    complete = with_fixed_names(params, fixed, axes.get("fixed"))
    if not any(mapped):
        mapped = []
    elif complete is not params or not computed:
        origin = params if computed else given
        flags = dict(zip(_paths(origin), mapped, strict=True))
        mapped = [flags.get(path, False) for path in _paths(complete)]
    start = build_start(
        "init", complete, model.constraints, mapped, fixed, axes.get("fixed"), count
    )
    if complete is not params:
        _refuse_unused(model, rows, start, params, fixed)
    # A computed start that fails is one problem's NONFINITE, not the end of the batch.
    own = {path_name(path) for path in _paths(given)} if computed else None
    check_inside("init", start, chosen=own)
    return start


def _start_of_parts(
    model: Simultaneous, rows: Rows, init: Any, fixed: Any, axes: Mapping[str, Any], count: _Counter
) -> Start:
    if is_computed := _is_function(init):
        # A function of all the data gets each part's weights apart.
        weights = {name: part for name, part in rows.parts.items() if part.tree[2] is not None}
        flags = rows.mapped[: len(jax.tree.leaves((rows.y, rows.x)))]
        flags += tuple(weights[name].mapped[-1] for name in sorted(weights))
        given = {name: part.tree[2] for name, part in weights.items()} or None
        init = default_start(init, Batch((rows.y, rows.x, given, None), flags), False)
        axes = {**axes, "init": 0 if any(flags) else None}
    init = None if init is None else read_params("init", init, model)
    found = merged_start(model, rows.parts, init, fixed, axes)
    start = build_start(
        "init", found.params, model.constraints, found.mapped, found.fixed, axes.get("fixed"), count
    )
    start = dataclasses.replace(start, space=with_bounds(model, rows.parts, start.space))
    chosen = () if is_computed else _paths(found.chosen)
    check_inside("init", start, chosen=set(map(path_name, chosen)))
    return start


def _is_ours(init: Any) -> bool:
    module = getattr(getattr(init, "func", init), "__module__", None) or ""
    return module.startswith("mlejax.") and has_keyword(init, "weights")


def _with_fixed(
    model: Model, given: Any, mapped: list[bool], fixed: Any, axes: Any
) -> tuple[Any, list[bool]]:
    """`given` and the whole parameters that are fixed, which the rest of a start must suit."""
    parts = model.constraints, fixed, {} if given is None else given
    if not all(isinstance(part, dict) for part in parts):
        return given, mapped
    flags = dict(zip(_paths(given), mapped, strict=True))
    for name, value in fixed.items():
        if name in model.constraints and not isinstance(value, Mapping | None):
            own = {name: read_params(f"fixed[{name!r}]", value)}
            axis = axes.get(name) if isinstance(axes, Mapping) else axes
            given, flags = (given or {}) | own, flags | dict.fromkeys(_paths(own), axis is not None)
    return given, [flags[path] for path in _paths(given)]


def _paths(tree: Any) -> list[Any]:
    return [path for path, _ in jax.tree.leaves_with_path(tree)]


def _refuse_unused(model: Model, rows: Rows, start: Start, params: Any, fixed: Any) -> None:
    """A name that only `fixed` gives must be one without which the density fails."""
    leaves, structure = jax.tree.flatten((start.theta, rows.y, rows.x, rows.weights))
    shapes = tuple(
        jax.ShapeDtypeStruct(leaf.shape[mapped:], leaf.dtype)
        for leaf, mapped in zip(leaves, (start.mapped, *rows.mapped), strict=True)
    )
    for name in fixed:
        if name not in params and not _needs(name, model, start.space, structure, shapes):
            check_names("fixed", {name: None}, params)


@functools.lru_cache(maxsize=32)
def _needs(name: Any, model: Model, space: Space, structure: Any, shapes: Any) -> bool:
    def without(theta: Any, y: Any, x: Any, weights: Any) -> Any:
        others = {key: value for key, value in space.unravel(theta).items() if key != name}
        return units_of(model).contributions(others, y, x, weights)

    try:
        jax.eval_shape(without, *structure.unflatten(shapes))
    except (InputError, KeyError):
        return True
    return False
