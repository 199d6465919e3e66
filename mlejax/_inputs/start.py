"""Combine the start, the constraints and the fixed values into a space and a flat start."""

import dataclasses
import difflib
import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype, module_of
from mlejax._core.statics import hidden
from mlejax._inputs.data import Reader, check_keys, children, mapped_leaves
from mlejax._model import constraints as known
from mlejax._model.model import Model
from mlejax._model.simultaneous import Simultaneous
from mlejax._model.space import Leaf, Space, path_name
from mlejax._model.transforms import Bounds, Constraint


@dataclasses.dataclass(frozen=True)
class Start:
    """`theta` has a leading problem axis if `mapped`; `order` lists it as the user wrote it."""

    space: Space
    theta: Any
    mapped: bool
    order: tuple[int, ...]


def _is_numbers(node: Any) -> bool:
    """Whether `node` is a (nested) list of numbers, which users mean as one array."""
    if not isinstance(node, list) or not node:
        return False
    return all(
        isinstance(entry, numbers.Number)
        or getattr(entry, "shape", None) == ()
        or _is_numbers(entry)
        for entry in node
    )


def read_params(name: str, params: Any, model: Model | None = None) -> Any:
    """`params` with float arrays for leaves. Dicts keep the user's order.

    A list of numbers is one array, unless the `model` has a constraint for each of its entries.
    """
    if hasattr(type(params), "stderr"):
        raise InputError(f"{name} is a {type(params).__name__}. Pass its estimates, as fit.params.")
    params = _read(name, params, None if model is None else model.constraints)
    if isinstance(model, Simultaneous) and name == "params":
        model.view(params, "")  # which refuses another structure
    return params


def _read(name: str, params: Any, constraints: Any) -> Any:
    if type(params) in (float, int, np.float64):
        return np.asarray(params, float_dtype())
    if isinstance(params, Mapping) and (type(params) is dict or jax.tree_util.all_leaves([params])):
        check_keys(name, params)
        own = constraints if isinstance(constraints, Mapping) else {}
        return {key: _read(f"{name}[{key!r}]", part, own.get(key)) for key, part in params.items()}
    listed = isinstance(constraints, list | tuple) and type(params) in (list, tuple)
    if listed and len(params) == len(constraints):
        parts = enumerate(zip(params, constraints, strict=True))
        return type(params)(_read(f"{name}[{at}]", *pair) for at, pair in parts)

    params = hidden(params)

    def convert(leaf: Any) -> Any:
        if type(leaf) is dict:
            return _read(name, leaf, None)
        if isinstance(leaf, numbers.Real) and not hasattr(leaf, "dtype"):
            leaf = float(leaf)
        return Reader().array(name, leaf).astype(float_dtype())

    return jax.tree.map(convert, params, is_leaf=lambda n: type(n) is dict or _is_numbers(n))


def _is_leaf(node: Any) -> bool:
    return hasattr(node, "shape")


def check_names(argument: str, given: Any, own: Any) -> None:
    """Refuse a key of `given` that is not among the parameters `own`."""
    for key in given:
        if key not in own:
            close = difflib.get_close_matches(str(key), list(map(str, own)), n=1)
            hint = f"Did you mean {close[0]!r}?" if close else "Check it against init."
            if argument == "constraints":
                hint = f"Either it or {close[0]!r} is misspelt." if close else "Add it to init."
            if argument == "fixed" and (whole := str(key).partition("[")[0]) in own:
                hint = f"Fix an element by its index, as in {{{whole!r}: {{0: 1.5}}}}."
            raise InputError(
                f"{argument} names {key!r}, but the parameters are {list(own)}. {hint}"
            )


def _paired(argument: str, prefix: Any, params: Any) -> list[tuple[Any, Any]]:
    """Each child of `params` with the matching child of `prefix`; a dict may leave some out."""
    own = children(params)
    given = dict(prefix) if isinstance(prefix, Mapping) else children(prefix)
    if _is_leaf(params) or not (isinstance(prefix, Mapping) or given.keys() == own.keys()):
        shapes = jax.tree.map(lambda leaf: list(leaf.shape), params)
        example = ", as in {'scale': 1.0}" * (argument == "fixed" and isinstance(params, dict))
        raise InputError(
            f"{argument} has {prefix!r} where the parameters have the shape {shapes}. "
            f"Give it and init the same structure{example}."
        )
    check_names(argument, given, own)
    return [(given.get(key), child) for key, child in own.items()]


def _constraints(prefix: Any, params: Any) -> list[Any]:
    """For each leaf, its constraint, or a dict of its elements' constraints."""
    if prefix is None or isinstance(prefix, Constraint):
        return [prefix or known.real] * len(jax.tree.leaves(params))
    if _is_leaf(params) and all(type(at) is int for at in children(prefix)):
        return [prefix]
    return [c for pair in _paired("constraints", prefix, params) for c in _constraints(*pair)]


def _by_element(label: str, shape: tuple[int, ...], prefix: Any) -> Constraint:
    """One constraint for a vector, from a list or an ``{index: constraint}`` of plain bounds."""
    own: dict[int, Any] = {at: part or known.real for at, part in children(prefix).items()}
    plain = all(isinstance(part, Bounds) and not part.shape for part in own.values())
    if len(shape) == 1 and plain and (isinstance(prefix, Mapping) or len(prefix) == shape[0]):
        limits = np.tile([-np.inf, np.inf], (*shape, 1))
        if all(-shape[0] <= at < shape[0] for at in own):
            for at, part in own.items():
                limits[at] = part.limits(())
            return known.interval(*limits.T)
    raise InputError(
        f"constraints has {prefix!r} for {label}, whose shape is {shape}. Give one constraint for "
        "all of it or, for a vector, bounds on elements that are counted from 0."
    )


def _held(fixed: Any, axes: Any, params: Any) -> list[list[tuple[Any, Any, bool]]]:
    """For each leaf: (index, value, whether it has a problem axis) of all that is fixed in it."""
    if fixed is None:
        return [[] for _ in jax.tree.leaves(params)]

    def axis(key: Any) -> Any:
        return children(axes).get(key) if isinstance(axes, Mapping | list | tuple) else axes

    if isinstance(axes, Mapping) and isinstance(fixed, Mapping):
        for key in axes.keys() - fixed.keys():
            raise InputError(f"in_axes names {key!r}, which is not in fixed.")
    if _is_leaf(params):
        items = fixed.items() if isinstance(fixed, Mapping) else [(..., fixed)]
        return [
            [
                (at, value, mapped_leaves("fixed", 0, axes if at is ... else axis(at))[0])
                for at, value in items
            ]
        ]
    pairs = zip(children(params), _paired("fixed", fixed, params), strict=True)
    return [held for key, (own, child) in pairs for held in _held(own, axis(key), child)]


def with_fixed_names(init: Any, fixed: Any, axes: Any) -> Any:
    """`init` with a placeholder for each whole parameter that only `fixed` gives."""
    if not (isinstance(init, dict) and isinstance(fixed, Mapping)):
        return init
    extra = {}
    for key, value in fixed.items():
        if key not in init and not isinstance(value, Mapping) and value is not None:
            own_axes = axes.get(key) if isinstance(axes, Mapping) else axes
            value = read_params(f"fixed[{key!r}]", value)
            mapped = own_axes is not None
            extra[key] = jax.tree.map(lambda a, m=mapped: np.zeros(a.shape[m:], a.dtype), value)
    return init | extra if extra else init


def _written_order(params: Any) -> list[int]:
    """The leaves' positions in JAX's order, listed in the user's."""
    if _is_leaf(params):
        return [0]
    own, offsets, total = children(params), {}, 0
    for key, child in own.items():
        offsets[key], total = total, total + len(jax.tree.leaves(child))
    keys = params if isinstance(params, dict) else own
    return [offsets[key] + at for key in keys for at in _written_order(own[key])]


@functools.lru_cache(maxsize=256)
def _space(tree: Any, leaves: tuple[Leaf, ...]) -> Space:
    """Equal spaces are one object, whose derived properties are then computed once."""
    for leaf in leaves:
        if (reason := leaf.constraint._refusal(leaf.free)) is not None:
            raise InputError(
                f"The constraint {leaf.constraint} does not fit {leaf.name}: {reason}."
            )
    return Space(tree, leaves)


def build_start(
    name: str,
    params: Any,
    constraints: Any,
    mapped: list[bool] | None = None,
    fixed: Any = None,
    fixed_axes: Any = None,
    count: Callable[[str, int], None] = lambda name, size: None,
) -> Start:
    """`params` comes from `read_params`; `count` is told the length of each problem axis."""
    tree: Any
    leaves, tree = jax.tree.flatten(params)
    plain = fixed is None and not any(mapped or ()) and tree.num_nodes <= len(leaves) + 1
    if not plain or set(map(type, leaves)) != {np.ndarray}:
        return _assembled(name, params, constraints, mapped, fixed, fixed_axes, count)
    bounds, prefix = jax.tree.flatten(constraints)
    keys = tuple(params) if type(params) is dict else None
    outline = _outline(name, tree, keys, tuple([a.shape for a in leaves]), prefix, tuple(bounds))
    return Start(outline[0], np.concatenate(leaves, axis=None), False, outline[1])


@functools.lru_cache(maxsize=256)
def _outline(
    name: str, tree: Any, keys: Any, shapes: Any, prefix: Any, bounds: Any
) -> tuple[Space, tuple[int, ...]]:
    """The space and order of unnested parameters, which a small fit would otherwise spend most
    of its time in finding again."""
    params = tree.unflatten(map(np.zeros, shapes))
    params = params if keys is None else {key: params[key] for key in keys}
    start = _assembled(name, params, prefix.unflatten(bounds), None, None, None, lambda *_: None)
    return start.space, start.order


def _assembled(
    name: str,
    params: Any,
    constraints: Any,
    mapped: list[bool] | None,
    fixed: Any,
    fixed_axes: Any,
    count: Callable[[str, int], None],
) -> Start:
    pairs, tree = jax.tree.flatten_with_path(params)
    if not any(value.size for _, value in pairs) and not any(mapped or ()):
        raise InputError(f"{name} holds no parameters. Give a value for each, as in {{'mu': 0.0}}.")
    xp = module_of(params, fixed)
    leaves, values = [], []
    for (path, value), constraint, held, has_axis in zip(
        pairs,
        _constraints(constraints, params),
        _held(fixed, fixed_axes, params),
        mapped or [False] * len(pairs),
        strict=True,
    ):
        label = path_name(path)
        if has_axis:
            count(f"{name} for {label}", len(value) if value.ndim else -1)
        shape = value.shape[has_axis:]
        if not isinstance(constraint, Constraint):
            constraint = _by_element(label, shape, constraint)
        # Every part gets a leading axis, of length 1 unless it differs between problems.
        flat = value.reshape(len(value) if has_axis else 1, int(np.prod(shape)))
        positions: set[int] = set()
        for at, given, own_axis in held:
            where, given = _fixed_part(label, shape, at, given, own_axis, count)
            if twice := positions.intersection(where.tolist()):
                raise InputError(f"fixed gives element {min(twice)} of {label} twice. Keep one.")
            has_axis |= own_axis
            flat = xp.array(xp.broadcast_to(flat, np.broadcast_shapes(flat.shape, (len(given), 1))))
            if xp is np:
                flat[:, where] = given
            else:
                flat = flat.at[:, where].set(given)
            positions.update(where.tolist())
        leaf = Leaf(label, shape, constraint, tuple(sorted(positions)))
        if positions and constraint._refusal(leaf.free) is None:
            flat = constraint._around_fixed(flat.reshape(len(flat), *shape), leaf.free)
            flat = flat.reshape(len(flat), leaf.free.size)
        leaves.append(leaf)
        values.append((flat, has_axis))

    space = _space(tree, tuple(leaves))
    is_mapped = any(has_axis for _, has_axis in values)
    (size,) = np.broadcast_shapes(*((len(flat),) for flat, _ in values))
    theta = xp.concatenate([xp.broadcast_to(v, (size, v.shape[1])) for v, _ in values], axis=1)
    entries = space.split(np.arange(theta.shape[1]))
    order = tuple(int(i) for at in _written_order(params) for i in np.ravel(entries[at]))
    return Start(space, theta if is_mapped else theta[0], is_mapped, order)


def _fixed_part(
    label: str,
    shape: tuple[int, ...],
    at: Any,
    value: Any,
    mapped: bool,
    count: Callable[[str, int], None],
) -> tuple[np.ndarray, Any]:
    """The flat positions that the index `at` fixes, and their values under a leading axis."""
    value = read_params(f"fixed for {label}", value)
    if not _is_leaf(value):
        value = _one_array(label, value)
    try:
        where = np.arange(int(np.prod(shape))).reshape(shape)[at]
    except IndexError as error:
        raise InputError(
            f"fixed has the index {at!r} for {label}, whose shape is {shape}. Count from 0."
        ) from error
    if mapped:
        count(f"fixed for {label}", len(value) if np.ndim(value) else -1)
    if value.shape[mapped:] not in ((), where.shape):
        raise InputError(
            f"fixed for {label} has shape {value.shape}, and needs {where.shape} or a scalar. "
            "Use in_axes={'fixed': 0, ...} for a value per problem, or {index: value} for elements."
        )
    return where.ravel(), value.reshape(
        len(value) if mapped else 1, value[:1].size if mapped else -1
    )


def _one_array(label: str, value: Any) -> Any:
    """A tuple of numbers, or a list of arrays, as the array that it spells."""
    try:
        if isinstance(value, list | tuple) and all(map(_is_leaf, value)):
            return module_of(value).stack(value)
    except ValueError:
        pass
    raise InputError(
        f"fixed for {label} is {value!r}. Give numbers for all of it, or {{index: value}} for "
        "some elements, as in {0: 1.5} or {(0, 1): 1.5}."
    )


def check_inside(name: str, start: Start, *, chosen: set[str] | None = None) -> None:
    """Refuse a start that is not strictly inside its constraint, or a fixed value outside it.

    If `chosen` is given, the starts of the other leaves are not checked.
    """
    if isinstance(start.theta, jax.core.Tracer):
        return
    if start.space.elementwise:
        lower, upper = start.space.limits
        if ((lower < start.theta) & (start.theta < upper)).all():
            return
    for leaf, value in zip(start.space.leaves, start.space.split(start.theta), strict=True):
        with np.errstate(all="ignore"):
            bad = leaf.constraint._violations(np.asarray(value), leaf.free)
        if chosen is not None and leaf.name not in chosen:
            bad = bad & ~leaf.free
        if not bad.any():
            continue
        at = tuple(map(int, np.unravel_index(np.argmax(bad), bad.shape)))
        element = at[start.mapped :]
        problem = f" in problem {at[0]}" if start.mapped else ""
        if not leaf.free[element] and (isinstance(leaf.constraint, Bounds) or not leaf.free.any()):
            name, remedy = "fixed", "A fixed value may lie on a bound, but not beyond it."
        elif not np.isfinite(value[at]):
            remedy = "Start at a finite number."
        elif not leaf.free.all() and not isinstance(leaf.constraint, Bounds):
            remedy = "The start must be strictly inside it with the fixed values in their places."
        else:
            remedy = "Start strictly inside it; to hold a parameter on a bound, use `fixed`."
        raise InputError(
            f"{name} has {leaf.element(element)} = {value[at]}{problem}, which does not satisfy "
            f"the constraint {leaf.constraint}. {remedy}"
        )
