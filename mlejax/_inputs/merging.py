"""Merge the constraints and the starts of a simultaneous model's parts, and the user's start."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype
from mlejax._inputs.data import mapped_leaves
from mlejax._inputs.start import check_names, read_params
from mlejax._jaxpr.tape import Tape
from mlejax._model.density import has_keyword
from mlejax._model.model import Model
from mlejax._model.simultaneous import Simultaneous, Sum, in_part
from mlejax._model.space import Space
from mlejax._model.transforms import Bounds, Constraint
from mlejax._model.units import units_of
from mlejax._run.batch import Batch, rows_in, shapes_of
from mlejax._run.starts import default_start

# A parameter's name, and its part if it is separate.
_Key = tuple[Any, str | None]


def _flagged(argument: str, value: Any, axes: Any) -> Batch:
    return Batch(value, tuple(mapped_leaves(argument, value, axes)))


class Merged(NamedTuple):
    """The start with a flag per leaf, `fixed` by part, and the names that the user started."""

    params: dict[Any, Any]
    mapped: list[bool]
    fixed: Any
    chosen: dict[Any, Any]


def combined(models: dict[str, Model], separate: tuple[str, ...]) -> Simultaneous:
    """The model of these parts, whose constraints and constant starts must agree."""
    starts = {name: _constant_start(name, part) for name, part in models.items()}
    _merged("start", starts, separate)
    constraints = {name: _named_constraints(name, part) for name, part in models.items()}
    return Simultaneous(
        Sum(tuple(models.items()), separate),
        constraints=_merged("constraint", constraints, separate),
        joint=True,
    )


def _named_constraints(name: str, part: Model) -> dict[str, Any]:
    if isinstance(part.constraints, Constraint) and isinstance(part.init, Mapping):
        return dict.fromkeys(part.init, part.constraints)
    if isinstance(part.constraints, Bounds):
        return {}  # `with_bounds` finds its names.
    if not isinstance(part.constraints, Mapping | None):
        raise InputError(
            f"Parts share parameters by name, so the constraints of {name!r} must be a dict, as "
            "in {'rate': mle.constraints.positive}."
        )
    return {key: own for key, own in (part.constraints or {}).items() if own is not None}


def _merged(what: str, by_part: dict[str, dict[str, Any]], separate: tuple[str, ...]) -> Any:
    merged: dict[str, Any] = {}
    owners: dict[str, str] = {}
    for part, own in by_part.items():
        for name, value in own.items():
            if name in separate:
                merged.setdefault(name, {})[part] = value
            elif name not in merged:
                merged[name], owners[name] = value, part
            elif not _same(merged[name], value):
                raise InputError(
                    f"The {what} of {name!r} is {merged[name]} in the part {owners[name]!r}, and "
                    f"{value} in {part!r}. Make them agree, or leave one out; or, if they are two "
                    f"parameters, pass separate=[{name!r}]."
                )
    return merged


def _same(first: Any, second: Any) -> bool:
    ours, theirs = (dict(jax.tree.leaves_with_path(own)) for own in (first, second))
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[k], theirs[k]) for k in ours)


def with_bounds(model: Simultaneous, data: dict[str, Batch], space: Space) -> Space:
    """`space`, in which a part with one bound for all its parameters bounds those it reads."""
    bounds = {
        name: part.constraints
        for name, part in model.parts.items()
        if isinstance(part.constraints, Bounds) and not isinstance(part.init, Mapping)
    }
    if not bounds:
        return space
    leaves, positions = list(space.leaves), space.tree.unflatten(range(len(space.leaves)))
    by_part = {name: _named_constraints(name, part) for name, part in model.parts.items()}
    for name, bound in bounds.items():
        zeros = model.view(space.unravel(np.zeros(len(space.free), float_dtype())), name)
        params = _forms({own: Batch.alone(value) for own, value in zeros.items()})
        with in_part(name):
            used = _used(model.parts[name], params, _forms({None: data[name]}))
        by_part[name], view = dict.fromkeys(used, bound), model.view(positions, name)
        for at in jax.tree.leaves([view[own] for own in used]):
            leaves[at] = dataclasses.replace(leaves[at], constraint=bound)
    _merged("constraint", by_part, model.separate)
    return Space(space.tree, tuple(leaves))


def _own_init(model: Model) -> Any:
    """A model's default start, without that of the total which `extended` adds."""
    return vars(model)["_inner_init"] if units_of(model).is_counted else model.init


def has_start(model: Model, params: Any) -> bool:
    """Whether a model is sure to have a default start for all of `params`."""
    if not isinstance(model, Simultaneous):
        return _own_init(model) is not None
    given = {own for pair in model.parts.items() for own in _constant_start(*pair)}
    return given >= set(params) or all(callable(_own_init(own)) for own in model.parts.values())


def _constant_start(name: str, part: Model) -> dict[str, Any]:
    """What of a part's default start does not depend on the data."""
    init = _own_init(part)
    if init is None or callable(init):
        return {}
    if not isinstance(init, Mapping):
        raise InputError(f"Parts share parameters by name, so the init of {name!r} must be a dict.")
    return read_params(f"The init of {name!r}", init, part)


def merged_start(
    model: Simultaneous, data: dict[str, Batch], init: Any, fixed: Any, axes: Mapping[str, Any]
) -> Merged:
    """`data` has each part's ``(y, x, weights)``, and `init` has been read."""
    given = _by_key(model, "init", init, axes.get("init"))
    held = _by_key(model, "fixed", fixed, axes.get("fixed"))
    known = {key: _flagged("init", *pair) for key, pair in given.items()}
    whole = {
        key: _flagged("fixed", read_params(f"fixed[{key[0]!r}]", value), axis)
        for key, (value, axis) in held.items()
        if not isinstance(value, Mapping | None)
    }
    declared = _add_defaults(model, data, known, whole)
    only_fixed = {key: _placeholder(value) for key, value in whole.items() if key not in known}
    if not (known := only_fixed | known):
        raise InputError(
            "init is missing. Pass a dict with a start for each parameter, or give the parts' "
            "models an init."
        )
    # What must be shown to be in use. A plain fit takes any start, unless its model has its own.
    has_defaults = all(_own_init(part) is not None for part in model.parts.values())
    doubtful = {
        key for key in known if has_defaults or key in only_fixed or key[0] in model.separate
    }
    _add_users(model, data, known, declared, doubtful)
    names = list(dict.fromkeys(name for own in declared.values() for name in own))
    for argument, keys in (("fixed", held), ("init", given)):
        for name, part in doubtful.intersection(keys):
            check_names(argument, [name], names)
            if part is not None and name not in declared[part]:
                raise InputError(
                    f"{argument} gives {name!r} for the part {part!r}, which does not use it."
                )

    order = dict.fromkeys([*(key[0] for key in given), *names, *(key[0] for key in known)])
    kept = [
        (name, part) for name in order for part in _owners(model, name) if (name, part) in known
    ]
    chosen = {key: known[key].tree for key in kept if {key, (key[0], None)} & given.keys()}
    each = {key: pair[0] for key, pair in held.items() if key[1] or key[0] not in model.separate}
    each |= {key: held[key[0], None][0] for key in kept if key[1] and (key[0], None) in held}
    return Merged(
        _nested({key: known[key].tree for key in kept}),
        jax.tree.leaves(_nested({key: list(known[key].mapped) for key in kept})),
        _nested(each) or None,
        _nested(chosen),
    )


def _add_defaults(
    model: Simultaneous, data: dict[str, Batch], known: dict[_Key, Batch], held: dict[_Key, Batch]
) -> dict[str, list[Any]]:
    """Complete `known`, and return the names in each part's start and constraints.

    Constant starts come first. The rest are computed, by the part with the most rows first, so
    that a shared parameter does not start from a single measurement.
    """
    declared = {}
    for name, part in model.parts.items():
        constant = _constant_start(name, part)
        for own in constant.keys() - _seen(known, name).keys():
            known[_key(model, own, name)] = _flagged("init", constant[own], None)
        declared[name] = [*constant, *_constrained(part)]
    for name in sorted(data, key=lambda name: -rows_in(data[name])):
        if not callable((part := model.parts[name]).init):
            continue
        seen = _seen(known, name)
        with in_part(name):
            found = _computed(part, data[name], _seen(held, name) | seen, declared[name])
        for own, value in found.items():
            # A start that takes what is given may widen one number to a vector.
            widens = own in seen and _forms({own: value}) != _forms({own: seen[own]})
            if own not in seen or (widens and has_keyword(part.init, "given")):
                known[_key(model, own, name)] = value
        declared[name] = [*found, *declared[name]]
    return declared


def _add_users(
    model: Simultaneous,
    data: dict[str, Batch],
    known: dict[_Key, Batch],
    declared: dict[str, list[Any]],
    doubtful: set[_Key],
) -> None:
    """Give each part the separate parameters that it uses, and add to the `declared` names those
    that a density reads, wherever they could settle a doubt."""
    everywhere = {name for own in declared.values() for name in own}
    for name, part in model.parts.items():
        seen = _seen(known, name)
        open_ = {key[0] for key in doubtful if key[1] in (None, name)} - {*declared[name]}
        with in_part(name):
            if absent := [own for own in declared[name] if own not in seen]:
                raise InputError(f"{absent[0]!r} has a constraint, and no start. Add it to init.")
            if any(own in model.separate or own not in everywhere for own in open_):
                declared[name] += _used(part, _forms(seen), _forms({None: data[name]}))
        for own in {*model.separate} & {*declared[name]}:
            known.setdefault((own, name), seen[own])


def _by_key(model: Simultaneous, argument: str, values: Any, axes: Any) -> dict[_Key, Any]:
    """Each value with its axes. One that stands for all the parts has no part in its key."""
    if not isinstance(values, Mapping | None):
        raise InputError(f"The parts of a model share parameters by name. Make {argument} a dict.")
    if isinstance(axes, Mapping) and (unknown := axes.keys() - (values or {}).keys()):
        raise InputError(f"in_axes names {sorted(unknown)}, which is not in {argument}.")
    found: dict[_Key, Any] = {}
    for name, value in (values or {}).items():
        axis = _at(axes, name)
        by_part = isinstance(value, Mapping) and any(isinstance(key, str) for key in value)
        if name in model.separate and by_part:
            model.by_part(f"{argument}[{name!r}]", value)
            found |= {(name, part): (own, _at(axis, part)) for part, own in value.items()}
        else:
            found[name, None] = value, axis
    return found


def _at(axes: Any, key: Any) -> Any:
    return axes.get(key) if isinstance(axes, Mapping) else axes


def _key(model: Simultaneous, name: Any, part: str) -> _Key:
    return name, part if name in model.separate else None


def _owners(model: Simultaneous, name: Any) -> list[Any]:
    return list(model.parts) if name in model.separate else [None]


def _constrained(part: Model) -> list[Any]:
    own = part.constraints
    return [name for name in own if own[name] is not None] if isinstance(own, Mapping) else []


def _seen(values: dict[_Key, Batch], part: str) -> dict[Any, Batch]:
    common = {name: value for (name, owner), value in values.items() if owner is None}
    return common | {name: value for (name, owner), value in values.items() if owner == part}


def _nested(values: dict[_Key, Any]) -> dict[Any, Any]:
    nested: dict[Any, Any] = {}
    for (name, part), value in values.items():
        nested[name] = value if part is None else nested.get(name, {}) | {part: value}
    return nested


def _placeholder(value: Batch) -> Batch:
    leaves, structure = jax.tree.flatten(value.tree)
    zeros = [np.zeros(*form) for form in shapes_of(leaves, value.mapped)]
    return Batch(jax.tree.unflatten(structure, zeros), (False,) * len(zeros))


def _computed(
    part: Model, data: Batch, seen: dict[Any, Batch], declared: list[Any]
) -> dict[Any, Batch]:
    """A part's own start. A ready-made one refuses a given name that is not its own."""

    def given_these(names: Any) -> dict[Any, Batch]:
        given = {name: seen[name].tree for name in names} or None
        flags = jax.tree.leaves({name: list(seen[name].mapped) for name in names})
        arguments = Batch((*data.tree, given), (*data.mapped, *flags))
        found = read_params("init", default_start(part.init, arguments, False), part)
        if not isinstance(found, dict):
            raise InputError("Parts share parameters by name, so its init must return a dict.")
        axis = 0 if any(arguments.mapped) else None
        return {name: _flagged("init", value, axis) for name, value in found.items()}

    if not has_keyword(part.init, "given"):
        return given_these(())
    own = [name for name in seen if name in declared]
    try:
        return given_these(seen if type(part) is Model else own)
    except InputError as error:
        if type(part) is not Model and len(own) < len(seen):
            # The model inside it may be the user's, with names that no constraint tells.
            with contextlib.suppress(InputError):
                return given_these(seen)
        if str(error).startswith("init has shape"):
            error.args = (f"{error} If each part has its own, name it in `separate`.",)
        raise


def _forms(values: dict[Any, Batch]) -> tuple[Any, ...]:
    """The structure of one problem's `values`, and each leaf's shape and type."""
    leaves, structure = jax.tree.flatten({name: value.tree for name, value in values.items()})
    flags = jax.tree.leaves({name: list(value.mapped) for name, value in values.items()})
    return structure, shapes_of(leaves, tuple(flags))


@functools.lru_cache(maxsize=256)
def _used(part: Model, params: tuple[Any, ...], data: tuple[Any, ...]) -> list[Any]:
    """The names on which a part's log-likelihood depends, for arguments of these `_forms`."""
    given, rows = (
        structure.unflatten(jax.ShapeDtypeStruct(*form) for form in forms)
        for structure, forms in (params, data)
    )
    tape = Tape(lambda p, own: jnp.sum(units_of(part).contributions(p, *own)), given, rows[None])
    read = {slot for operation in tape.operations for slot in operation.inputs} | {tape.output}
    slots = jax.tree.unflatten(params[0], tape.inputs[: len(params[1])])
    return [name for name, own in slots.items() if read.intersection(jax.tree.leaves(own))]
