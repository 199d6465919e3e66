"""Formulas in a fit: read them, and name the coefficients after their columns."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype
from mlejax._inputs.bars import KINDS
from mlejax._inputs.data import from_arrow, index_of
from mlejax._inputs.design import Categories, Design, Encoding, evaluate
from mlejax._inputs.merging import combined
from mlejax._inputs.start import check_names
from mlejax._inputs.tables import named_column
from mlejax._model.effects.conditional import Given
from mlejax._model.model import Model
from mlejax._model.pinning import unpinned
from mlejax._model.simultaneous import Simultaneous, in_part
from mlejax._model.space import Leaf, Space
from mlejax._model.units import units_of
from mlejax._run.batch import Batch, by_part

# The encoding of each design matrix in x, by the keys that lead to it.
Encodings = dict[tuple[Any, ...], Encoding]
# Those of a formula without covariates, whose matrix the model does not take.
_NOWHERE = (None,)


@dataclasses.dataclass(frozen=True)
class LabelledSpace(Space):
    """A fit's parameters under names of their own. It never enters a compiled program."""

    labels: tuple[str, ...]
    encodings: Encodings = dataclasses.field(default_factory=dict, compare=False)

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.labels


def walk(visit: Callable[[tuple[Any, ...], Any], Any], x: Any, keys: tuple[Any, ...] = ()) -> Any:
    """`x` with `visit` applied to all that its dicts and tuples hold."""
    if type(x) is dict:
        return {key: walk(visit, value, (*keys, key)) for key, value in x.items()}
    if type(x) is Given:
        return x._replace(x=walk(visit, x.x, keys))
    if type(x) is tuple and not all(map(np.isscalar, x)):
        return tuple(walk(visit, value, (*keys, at)) for at, value in enumerate(x))
    return visit(keys, x)


def read_formulas(model: Any, y: Any, x: Any, **others: Any) -> tuple[Any, Any, Encodings, Any]:
    """`y` and `x` with any formula evaluated and plain arrays for designs; the encodings; and the
    pandas index, which the `others` that have a value for each row must share."""
    if isinstance(model, Simultaneous):
        return _read_parts(model, y, x, others)
    if isinstance(y, str):
        if not y.partition("~")[0].strip() or "~" not in y:
            raise InputError(f"y is the text {y!r}. Pass data, or a formula such as 'y ~ a + b'.")
        y, x = evaluate(y, x)
        if isinstance(y, Categories):
            y, note = _coded(model, y)
            matrix = x["design"] if type(x) is dict else x
            matrix._encoding = dataclasses.replace(matrix._known(), note=note)
        if type(x) is dict and x.keys() & KINDS and not hasattr(model, "_for_covariates"):
            raise InputError(
                "The formula has random effects, which need a ready-made regression such as "
                "mle.models.glm('poisson'). For a density of your own, use mle.marginal."
            )
        if (
            getattr(x, "columns", None) == ["Intercept"]
            and getattr(model, "takes_x", None) is False
        ):
            return y, None, {_NOWHERE: x._known()}, index_of(x=x, **others)
    elif isinstance(x, str):
        raise InputError(f"x is the text {x!r}. A formula comes first: fit(model, formula, data).")
    index = index_of(y=y, x=x, **others)
    designs: dict[tuple[Any, ...], Design] = {}

    def plain(keys: tuple[Any, ...], leaf: Any) -> Any:
        if not isinstance(leaf, Design):
            return leaf
        if leaf._encoding is not None:
            absorbed = getattr(model, "absorbs_intercept", False) and not _is_random(keys)
            designs[keys] = leaf = leaf._without_intercept() if absorbed else leaf
        return np.asarray(leaf)

    x = walk(plain, x)
    return y, x, {keys: found._known() for keys, found in designs.items()}, index


def weights_in(y: Any, data: Any, weights: Any) -> Any:
    """`weights`, or the column of a formula's data that it names."""
    if not isinstance(weights, str):
        return weights
    return named_column("weights", weights, data if isinstance(y, str) else None)


def designs_of(space: Space, model: Model, what: str) -> Encodings:
    """The encodings of a fit's fixed effects, on behalf of `what`."""
    if isinstance(model, Simultaneous):
        raise InputError(f"{what} takes one formula, and this model has parts. Use derive.")
    encodings = getattr(space, "encodings", {}).items()
    found = {keys: own for keys, own in encodings if not _is_random(keys) and keys != _NOWHERE}
    if not found:
        raise InputError(f"{what} needs a fit to a formula, or to a matrix from mle.design.")
    return found


def _coded(model: Any, y: Categories) -> tuple[Any, str]:
    """A response of categories as the codes that the model takes, and words that say which."""
    count, needs_order = getattr(model, "_levels", None) or (None, False)
    name, levels = y.name, y.levels
    if count != len(levels):
        raise InputError(
            f"The response {name} holds categories, {levels[:6]}, and this model takes "
            f'{count or "numbers"}. Name the success, as in "I({name} == {levels[-1]!r}) ~ ...", '
            "or code it as 0, 1, 2, ... in a new column."
        )
    if needs_order and not y.is_ordered:
        raise InputError(
            f"The response {name} has no order. Make it a pandas.Categorical(..., [levels], "
            "ordered=True), or code it as 0, 1, 2, ... in a new column."
        )
    if count == 2:
        return y.codes, f"The success is {name} = {levels[1]!r}, against {levels[0]!r}."
    return y.codes, f"{name} is coded from 0 in the order {', '.join(map(repr, levels))}."


def _is_random(keys: tuple[Any, ...]) -> bool:
    """Whether these keys of x lead to the columns of a random effect."""
    return len(keys) >= 2 and keys[-2] in KINDS


def model_for(model: Any, x: Any) -> Any:
    """`model`, or the mixed model that a formula's bars make of it."""
    if isinstance(model, Simultaneous):
        parts = {k: model_for(model.parts[k], own) for k, own in model.by_part("x", x).items()}
        is_same = all(parts[name] is own for name, own in model.parts.items())
        return model if is_same else combined(parts, model.separate)
    return model._for_covariates(x) if hasattr(model, "_for_covariates") else model


def _read_parts(
    model: Simultaneous, y: Any, x: Any, others: dict[str, Any]
) -> tuple[Any, Any, Encodings, Any]:
    """Each part has its own formula, and its own index."""
    y, x, index = model.by_part("y", y, whole=True), model.by_part("x", x), {}
    encodings: Encodings = {}
    others = {key: model.by_part(key, value) for key, value in others.items()}
    for name, part in model.parts.items():
        with in_part(name):
            rest = {key: value[name] for key, value in others.items()}
            y[name], x[name], found, index[name] = read_formulas(part, y[name], x[name], **rest)
        encodings |= {(name, *keys): own for keys, own in found.items() if keys != _NOWHERE}
    return y, x, encodings, index


def by_position(fixed: Any, encodings: Encodings) -> tuple[Any, list[str]]:
    """`fixed` with ``{"beta": {2: value}}`` for ``{"beta[age]": value}``; and those names."""
    if not encodings or _NOWHERE in encodings or type(fixed) is not dict:
        return fixed, []
    named = {key: found for key in fixed if (found := re.fullmatch(r"([\w.]+)\[(.+)\]", str(key)))}
    result = {key: value for key, value in fixed.items() if key not in named}
    for key, (leaf, column) in ((key, found.groups()) for key, found in named.items()):
        leaf, _, part = leaf.partition(".")  # A separate parameter is named with its part.
        fitting = [keys for keys in encodings if not _is_random(keys) and part in ("", *keys[:1])]
        designs = [encodings[keys].columns for keys in fitting]
        places = {columns.index(column) for columns in designs if column in columns}
        if len(places) != 1 or type(others := result.get(leaf, {})) is not dict:
            raise InputError(
                f"fixed names {key!r}, which is not one coefficient of the columns {designs}. "
                f"Give its position, as in {{{leaf!r}: {{0: value}}}}."
            )
        entry = {places.pop(): fixed[key]}
        result[leaf] = others | ({part: others.get(part, {}) | entry} if part else entry)
    return result, list(named)


def encode_new(space: Space, x: Any, fitted_x: Any) -> Any:
    """New covariates in the form of `fitted_x`, with frames encoded where it had designs.

    One frame may stand for the whole, if it also has a column for each other entry of a dict.
    """
    encodings = getattr(space, "encodings", {})

    def encode(keys: tuple[Any, ...], new: Any, old: Any) -> Any:
        new = from_arrow(new)
        is_table = isinstance(new, dict) or (
            not isinstance(new, np.ndarray) and (hasattr(new, "columns") or hasattr(new, "iloc"))
        )
        if keys in encodings:
            if isinstance(new, Design) and new._encoding is not None:
                return _same_columns(new, encodings[keys])
            return np.asarray(encodings[keys].apply(new)) if is_table else new
        if not any(own[: len(keys)] == keys for own in encodings):
            return new
        if isinstance(old, tuple):
            parts = new if isinstance(new, tuple) and len(new) == len(old) else (new,) * len(old)
            return tuple(encode((*keys, at), parts[at], old[at]) for at in range(len(old)))
        is_frame = len(keys) == 1 and keys[0] in KINDS and not _holds_matrices(new)
        if isinstance(new, dict) and new.keys() == old.keys() and not is_frame:
            return {key: encode((*keys, key), new[key], old[key]) for key in old}
        inner = {own[len(keys)] for own in encodings if own[: len(keys)] == keys}
        recipes = getattr(encodings.get((*keys, "design")), "recipes", {})
        others = [key for key in old if key not in inner and key not in recipes]
        if not is_table or any(key not in new for key in others):
            raise InputError(
                f"x must be a dict of {list(old)}, as in the fit, with a frame for each design "
                f"matrix; or one frame that also has the columns {others}."
            )
        made = {key: recipes[key](new) for key in old if key in recipes}
        made |= {key: encode((*keys, key), new, old[key]) for key in old if key in inner}
        return made | {key: new[key] for key in others}

    return encode((), x, fitted_x)


def _holds_matrices(new: Any) -> bool:
    return isinstance(new, dict) and all(np.ndim(own) == 2 for own in new.values())


def _same_columns(new: Design, encoding: Encoding) -> np.ndarray:
    if new._known().spec is not encoding.spec:
        raise InputError(
            "x is a design matrix built afresh, whose levels and centres may differ from the "
            "fit's. Pass the new frame itself, and the fit will encode it."
        )
    return np.asarray(new if "Intercept" in encoding.columns else new._without_intercept())


def labelled(batch: Batch, encodings: Encodings, held: Sequence[str] = ()) -> Space:
    """The space of the problems in `batch`, with coefficients named after their columns.

    `held` has the names that `by_position` read, which must be among them.
    """
    space = batch.tree.space
    if not encodings or _NOWHERE in encodings:
        return space
    labels = [[[str(i) for i in range(size)] for size in leaf.shape] for leaf in space.leaves]
    parts, shared = by_part(batch), dict[tuple[str, int], list[str]]()
    for keys, encoding in encodings.items():
        part, keys = (batch, keys) if None in parts else (parts[keys[0]], keys[1:])
        for leaf, axis in along_columns(part, keys, len(columns := list(encoding.columns))):
            if shared.setdefault((leaf.name, axis), columns) != columns and None not in parts:
                raise InputError(
                    f"The parts share {leaf.name!r}, for the columns {shared[leaf.name, axis]} in "
                    f"one and {columns} in another. Name it in `separate`, or make them the same."
                )
            labels[space.leaves.index(leaf)][axis] = columns
    names = tuple(
        f"{leaf.name}[{', '.join(index)}]" if index else leaf.name
        for leaf, axes in zip(space.leaves, labels, strict=True)
        for index in itertools.product(*axes)
    )
    check_names("fixed", held, names)
    return LabelledSpace(space.tree, space.leaves, names, encodings)


def along_columns(batch: Batch, keys: tuple[Any, ...], width: int) -> list[tuple[Leaf, int]]:
    """Each parameter, with its axis, that has an entry for each column of one design."""
    space = batch.tree.space
    if _is_random(keys):
        names = space.tree.unflatten(leaf.name for leaf in space.leaves)
        axes = _axes_of(space, {names.get(own, {}).get(keys[1]) for own in ("sd", "corr")}, width)
    else:
        one = batch.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype))
        leaves, structure = jax.tree.flatten(one.units.arguments(one.y, one.x))
        forms = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        axes = _coefficients(unpinned(one.definition), space, structure, forms, keys, width)
    return [(space.leaves[at], axis) for at, axis in axes]


@functools.lru_cache(maxsize=64)
def _coefficients(
    model: Model, space: Space, structure: Any, forms: Any, keys: tuple[Any, ...], width: int
) -> tuple[tuple[int, int], ...]:
    """The (leaf, axis) pairs of the parameters that run along the columns of one design.

    They are those that must grow with it, if the density is to accept one more column. Shapes
    alone decide that, so it holds for any model and compiles nothing.
    """

    def widened(own: tuple[Any, ...], leaf: Any) -> Any:
        return leaf.update(shape=(len(leaf), width + 1)) if own == keys else leaf

    y, x = structure.unflatten(forms)
    for grown in _subsets(space, width):
        shapes = (
            tuple(size + ((at, axis) in grown) for axis, size in enumerate(leaf.shape))
            for at, leaf in enumerate(space.leaves)
        )
        params = space.tree.unflatten(jax.ShapeDtypeStruct(s, float_dtype()) for s in shapes)
        try:
            jax.eval_shape(units_of(model).rows.contributions, params, y, walk(widened, x), None)
        except (ValueError, TypeError, AssertionError):
            continue
        return grown
    return ()


def _axes_of(space: Space, names: set[str] | None, width: int) -> tuple[tuple[int, int], ...]:
    """The (leaf, axis) pairs of this length, in the leaves of these names or in all."""
    return tuple(
        (at, axis)
        for at, leaf in enumerate(space.leaves)
        for axis, size in enumerate(leaf.shape)
        if size == width and (names is None or leaf.name in names)
    )


def _subsets(space: Space, width: int) -> Iterator[tuple[tuple[int, int], ...]]:
    """The smallest 64 sets of axes of this length."""
    axes = _axes_of(space, None, width)
    sets = (itertools.combinations(axes, count) for count in range(len(axes) + 1))
    return itertools.islice(itertools.chain.from_iterable(sets), 64)
