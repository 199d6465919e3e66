"""From the labels in a marginal model's x to its groupings."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import is_traced
from mlejax._inputs import data
from mlejax._inputs.labels import Labels, ranks_of, read_labels
from mlejax._inputs.nesting import arranged
from mlejax._model.effects.groupings import Grouped, Grouping, Levels, Structure
from mlejax._model.effects.marginal import Marginal
from mlejax._run.limits import MAX_DENSE

# No array of the integral may have more numbers than this, which is 512 MB.
_MOST_ELEMENTS = 2**26


class Column(NamedTuple):
    """A grouping's labels: each row's position among them or −1, with any problem axis first."""

    ranks: Any
    levels: Levels | None


def read_column(name: str, labels: Any) -> Column:
    if is_traced(labels):
        return Column(labels, None)
    nested = isinstance(labels, list) and labels and isinstance(labels[0], list | np.ndarray)
    shape = None
    if nested or getattr(labels, "ndim", 1) == 2:
        shape, labels = np.shape(labels), np.ravel(labels)
    try:
        found: Labels = read_labels({name: labels})
    except InputError as error:
        raise InputError(str(error).replace("by ", f"x[{name!r}] ", 1)) from None
    return Column(found.codes.reshape(shape or -1).astype(np.int32), Levels(found.labels))


def columns_of(model: Marginal, x: Any) -> dict[Any, Any]:
    """`x` as a dict, which has a column for each grouping."""
    x, names = data.from_arrow(x), [name for name, _ in model.effects]
    if isinstance(x, np.ndarray) and x.dtype.names:
        x = {key: x[key] for key in x.dtype.names}
    elif not isinstance(x, Mapping | np.ndarray) and hasattr(type(x), "columns"):
        x = {key: x[key] for key in x.columns}
    if not isinstance(x, Mapping):
        raise InputError(
            f"x is {'missing' if x is None else 'no dict'}, and a marginal model finds its labels "
            f"there. Pass a dict or a frame, as in {{'design': X, {names[0]!r}: labels}}."
        )
    if absent := [name for name in names if name not in x]:
        raise InputError(
            f"effects names {absent[0]!r}, and x has only {list(x)}. Put each row's label in "
            f"x[{absent[0]!r}]."
        )
    return dict(x)


def as_numbers(column: Column, ranks: Any = None) -> Any:
    """What the density sees of labels: numbers as they are, and else their `ranks`."""
    if column.levels is None:
        return column.ranks
    labels = column.levels.labels
    is_number = labels.dtype.kind in "biuf" and len(labels)
    values = labels[column.ranks] if is_number else column.ranks if ranks is None else ranks
    if not (gaps := column.ranks < 0).any():
        return values
    return np.ma.array(values.astype(int) if values.dtype == bool else values, mask=gaps)


def take_labels(model: Any, x: Any) -> tuple[Any, dict[str, Column]]:
    """`x` with numbers in place of the labels of any random effects; and those labels."""
    if not isinstance(model, Marginal):
        return x, {}
    if isinstance(x, Grouped):
        pairs = zip(x.structure.groupings, x.ranks, strict=True)
        return x.x, {own.name: Column(ranks, own.levels) for own, ranks in pairs}
    x = columns_of(model, x)
    labels = {name: read_column(name, x[name]) for name, _ in model.effects}
    return x | {name: as_numbers(column) for name, column in labels.items()}, labels


def grouped(model: Any, x: Any, labels: dict[str, Column], weights: Any) -> Grouped:
    """The checked `x` with its groupings. Only a row of weight 0 may lack a label."""
    shapes, ranks = dict(model.effects), {name: own.ranks for name, own in labels.items()}
    if is_traced(ranks):
        return _traced(model, x, labels)
    for name, own in ranks.items():
        gaps = own < 0
        if gaps.any() and weights is not None and not is_traced(weights):
            gaps = gaps & (np.asarray(weights) > 0)
        if gaps.any() and not is_traced(weights):
            where = data.position(np.unravel_index(np.argmax(gaps), gaps.shape))
            raise InputError(f"x[{name!r}] has no label in {where}. Pass missing='drop'.")
    ranks = dict(zip(ranks, _filled(list(ranks.values())), strict=True))
    codes = {name: ranks_of(own) for name, own in ranks.items()}
    groupings = [
        Grouping(name, shapes[name], int(own.max(initial=0)) + 1, labels[name].levels)
        for name, own in codes.items()
    ]
    structure, slots = arranged(groupings, codes)
    _check_size(model, structure)
    names = [own.name for own in structure.groupings]
    return Grouped(x, tuple(map(ranks.get, names)), tuple(map(codes.get, names)), structure, slots)


def _filled(ranks: list[np.ndarray]) -> list[np.ndarray]:
    """A row that lacks any label takes all those of a row that has them."""
    known = functools.reduce(np.logical_and, np.broadcast_arrays(*(own >= 0 for own in ranks)))
    if known.all():
        return ranks
    rows = np.where(known, np.arange(known.shape[-1]), np.argmax(known, axis=-1, keepdims=True))
    return [np.take_along_axis(np.broadcast_to(own, rows.shape), rows, -1) for own in ranks]


def _traced(model: Marginal, x: Any, labels: dict[str, Column]) -> Grouped:
    if len(labels) > 1:
        raise InputError(
            f"The labels {list(labels)} are traced, and how they nest sets the shapes. Let the "
            "function close over them, as NumPy arrays."
        )
    ((name, shape),), (own,) = model.effects, (column.ranks for column in labels.values())
    structure = Structure((Grouping(name, shape, own.shape[-1], None),), 1)
    _check_size(model, structure)
    return Grouped(x, (own,), (ranks_of(own),), structure)


def _check_size(model: Marginal, structure: Structure) -> None:
    first, size = structure.groupings[0], structure.dense_size
    if size > MAX_DENSE or structure.border_size > _MOST_ELEMENTS:
        names = [own.name for own in structure.groupings[structure.depth :]]
        raise InputError(
            f"The {first.count:,} groups of {first.name!r} are crossed with {names}, whose "
            f"{size:,} effects form a dense block. It may have {MAX_DENSE:,}, and "
            f"{_MOST_ELEMENTS:,} links to the groups; this has {structure.border_size:,}. Use "
            "fewer levels or smaller effects. If the groups are meant to nest, check their labels."
        )
    if model.nodes > 1 and (points := model.nodes**first.size) * first.count > _MOST_ELEMENTS // 4:
        raise InputError(
            f"nodes={model.nodes} makes a grid of {points:,} points for each of {first.count:,} "
            f"groups, and the limit is {_MOST_ELEMENTS // 4:,} in all. Use fewer nodes."
        )


def with_groupings(model: Any, x: Any) -> Any:
    """Checked `x`, or some rows of a `Grouped`, as the model's `Problem` holds it."""
    x, labels = take_labels(model, x)
    return grouped(model, x, labels, None) if labels else x


def known_labels(x: Grouped) -> list[tuple[np.ndarray, Any]]:
    """For each grouping, the labels that its rows have, and each row's position among them."""
    found = []
    for own, ranks in zip(x.structure.groupings, x.ranks, strict=True):
        if not is_traced(ranks):
            present, places = np.unique(np.asarray(ranks), return_inverse=True)
            labels = present if own.levels is None else own.levels.labels[present]
            found.append((labels, places.reshape(ranks.shape).astype(np.int32)))
        elif own.levels is None:
            raise InputError(f"The labels of {own.name!r} are traced. Return the fit first.")
        else:
            found.append((own.levels.labels, ranks))
    return found


def read_new(model: Any, x: Any, fitted: Grouped, labels: list[np.ndarray]) -> Any:
    """New `x` with numbers for labels, and each row's position among `labels`; −1 if it is new."""
    x, wanted = columns_of(model, x), []
    for own, known in zip(fitted.structure.groupings, labels, strict=True):
        column = read_column(own.name, x[own.name])
        assert column.levels is not None
        new = column.levels.labels
        if len(new) and len(known) and isinstance(new[0], str) != isinstance(known[0], str):
            raise InputError(
                f"x[{own.name!r}] has labels such as {new[:1].tolist()[0]!r}, where the fit had "
                f"{known[:1].tolist()[0]!r}, so that every group would be new. Convert them."
            )
        wanted.append(_positions(new, known)[column.ranks])
        ranks = _positions(new, known if own.levels is None else own.levels.labels)
        x[own.name] = as_numbers(column, ranks[column.ranks])
    return x, tuple(wanted)


def _positions(labels: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Of each label, or −1; and a last −1, for a row that has none."""
    if labels.dtype.kind == among.dtype.kind == "M":
        labels = labels.astype(among.dtype)
    places = {label: at for at, label in enumerate(among.tolist())}
    return np.array([*(places.get(label, -1) for label in labels.tolist()), -1], np.int32)


def flags_of(x: Grouped, own: list[bool]) -> list[bool]:
    """Whether each leaf has a problem axis, given that for those of the user's x."""
    return [*own, *(leaf.ndim > 1 for leaf in jax.tree.leaves((x.ranks, x.codes, x.slots)))]


def check_estimable(model: Any, x: Any, weights: Any, space: Any, weight_kind: str) -> None:
    """Refuse a fit of a marginal model that could not mean what it seems to."""
    if not isinstance(model, Marginal):
        return
    if weight_kind == "sampling":
        raise InputError(
            "Sampling weights of rows do not weight a marginal likelihood, whose units are groups. "
            "Fit without them."
        )
    for own, codes in zip(x.structure.groupings, x.codes, strict=True):
        count = own.count
        if type(codes) is type(weights) is np.ndarray and codes.ndim == weights.ndim == 1:
            count = len(np.unique(codes[weights > 0]))
        if count == 1 and own.levels and (codes.ndim == 1 or len(own.levels.labels) == 1):
            raise InputError(
                f"x[{own.name!r}] has a single group, which cannot show how groups vary. Leave "
                "that effect out, or check the labels."
            )
    if model._restricted is None:
        return
    design = x.x["design"]
    if type(design) is np.ndarray and design.ndim == 2 and not is_traced(weights):
        rows = design[np.isfinite(design).all(axis=1)]
        rows = rows if np.ndim(weights) != 1 else design[np.asarray(weights) > 0]
        sizes = np.linalg.norm(rows, axis=0)
        unit = np.nan_to_num(rows / np.where(sizes > 0, sizes, 1)[None])
        if (rank := np.linalg.matrix_rank(unit)) < len(sizes):
            raise InputError(
                f"reml=True needs a design of full rank, and its {len(sizes)} columns have rank "
                f"{rank}. A fit with reml=False names those that are collinear."
            )
    if any(leaf.name == model._restricted and leaf.fixed for leaf in space.leaves):
        raise InputError(
            "reml=True integrates over all the coefficients, so none can be fixed. Move the term "
            "into an offset, or use reml=False."
        )
