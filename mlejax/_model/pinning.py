"""The user's functions in a model or a penalty, as snapshots and then pinned.

`as_model` begins every call. A fit then pins the model, and keeps its `values` among the problem's
leaves. So a changed value compiles nothing, and an earlier fit keeps its own.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from mlejax._core.errors import InputError
from mlejax._core.reach import Reach
from mlejax._model.density import call, log_density
from mlejax._model.model import Model, Normalized
from mlejax._model.simultaneous import Simultaneous
from mlejax._model.snapshots import Forms, Pinned, Snapshot, Use
from mlejax._model.space import Space
from mlejax._model.units import Whole, total_of, units_of

# For each of a model's pinned functions that has any, what it closed over.
Values = Mapping[str, tuple[Any, ...]] | None
_ENDS = "lo", "hi"


def _logpdf(fn: Any, params: Any, data: Any) -> Any:
    return log_density(fn, params, *data)


def _joint_logpdf(fn: Any, params: Any, data: Any) -> Any:
    return Whole(Model(fn)).terms(params, data[0], data[1], None)


def _sampler(fn: Any, params: Any, data: Any) -> Any:
    return call("sampler", lambda p, _, *x: fn(jax.random.key(0), p, *x), params, (), data[1])


def _tail(fn: Any, params: Any, data: Any) -> Any:
    return call("logcdf", fn, params, *data)


def _end(fn: Any, params: Any, data: Any) -> Any:
    return call("support", lambda p, _, x=None: fn(p, x), params, (), data[1])


def _total(fn: Any, params: Any, data: Any) -> Any:
    return total_of(fn, params)


def of_covariates(fn: Any, params: Any, data: Any) -> Any:
    """``fn(params, x)``, or without an x, for ``data = (y, x)``."""
    return call("fn", lambda p, _, *x: fn(p, *x), params, (), data[1])


_INVOKE = {
    "logpdf": _logpdf,
    "sampler": _sampler,
    "logcdf": _tail,
    "logsf": _tail,
    "_spanned": _tail,
    "mean": of_covariates,
    "lo": _end,
    "hi": _end,
    "_total": _total,
}


def _functions(model: Model) -> dict[str, Any]:
    own = vars(model.support) | vars(model) if hasattr(model.support, "lo") else vars(model)
    found = {name: own[name] for name in _INVOKE if callable(own.get(name))}
    return found | {"logpdf": model.logpdf.bare.logpdf} if model.normalize else found  # type: ignore[attr-defined]


def _with(model: Model, functions: dict[str, Any]) -> Model:
    """A copy of `model` with these functions."""
    new = object.__new__(type(model))
    members = vars(new)
    members |= model.__getstate__() | functions
    if ends := {name: members.pop(name) for name in _ENDS if name in functions}:
        members["support"] = dataclasses.replace(model.support, **ends)  # type: ignore[type-var]
    if model.normalize:
        kernel: Any = functions.get("logpdf", model.logpdf.bare.logpdf)  # type: ignore[attr-defined]
        members["logpdf"] = Normalized(Model(kernel, support=new.support))
    return new


@functools.lru_cache(maxsize=128)
def _is_fixed(model: Model) -> bool:
    return Reach(tuple(_functions(model).values())).is_fixed


def as_model(model: Any) -> Model:
    """`model`, or that of a bare log-density, with a snapshot of each of the user's functions."""
    if not isinstance(model, Model):
        if not callable(model):
            raise InputError(
                f"model must be an mle.Model or a log-density function, not "
                f"{type(model).__name__}. The model comes first, then the data."
            )
        return Model(Snapshot.of(model))
    if isinstance(model, Simultaneous):
        return model.mapped(lambda _, part: as_model(part))
    if type(model) is not Model and _is_fixed(model):
        return model
    snapshots = {name: Snapshot.of(fn) for name, fn in _functions(model).items()}
    return _with(model, {name: fn for name, fn in snapshots.items() if not fn.reach.is_fixed})


def _is_dear(name: str, snapshot: Snapshot) -> bool:
    """Whether it is one of our combinators' integrals or draws, and holds nothing but code."""
    module = getattr(getattr(snapshot.__wrapped__, "func", None), "__module__", None) or ""
    is_ours = name not in ("logpdf", "mean") and module.startswith("mlejax.")
    return is_ours and not snapshot.reach.has_values


def pinned_model(model: Model, values: Values, forms: Forms) -> tuple[Model, Values]:
    """`model` for one unit's data of these `forms`, and its values. It may be pinned already."""
    found: dict[str, Pinned] = {}
    for name, fn in _functions(model).items():
        if isinstance(fn, Pinned):
            found[name] = fn.given((values or {}).get(name, ())).for_forms(forms)
        elif not isinstance(fn, Snapshot):
            continue
        elif _is_dear(name, fn):
            fn.is_deferred = True
        else:
            is_joint = name == "logpdf" and not units_of(model).by_row
            try:
                found[name] = fn.pinned(Use(_joint_logpdf if is_joint else _INVOKE[name], forms))
            except Exception as error:
                # The call may not need this function. If it does, it will meet the same error.
                if name in ("logpdf", "_total") and error.__cause__ is None:
                    raise
    if not found:
        return model, values
    bare = {name: fn.given(()) for name, fn in found.items()}
    values = {name: fn.values for name, fn in found.items() if fn.values}
    return _with(model, bare), values or None


def with_values(model: Model, values: Values) -> Model:
    """A pinned model that can be called."""
    if not values:
        return model
    if isinstance(model, Simultaneous):
        return model.mapped(lambda name, part: with_values(part, values.get(name)))  # type: ignore[arg-type]
    functions = _functions(model)
    return _with(model, {name: functions[name].given(own) for name, own in values.items()})


def pinned_function(model: Model, name: str) -> Pinned | None:
    fn = _functions(model).get(name)
    return fn if isinstance(fn, Pinned) else None


def uncounted(model: Model, values: Values = None) -> tuple[Model, Values]:
    """An extended model without its total, and its values. Any other is returned as it is."""
    if getattr(model, "_total", None) is None:
        return model, values
    kept = {name: own for name, own in (values or {}).items() if name != "_total"}
    return _with(model, {"_total": None}), kept or None


def has_branches(model: Model) -> bool:
    """Whether a pinned model's density has a `where`."""
    if isinstance(model, Simultaneous):
        return any(map(has_branches, model.parts.values()))
    return (logpdf := pinned_function(model, "logpdf")) is not None and logpdf.code.has_branches


def in_forward_mode(model: Model) -> Model:
    """A pinned model, with `Pinned.in_forward_mode` for its density."""
    if isinstance(model, Simultaneous):
        return model.mapped(lambda _, part: in_forward_mode(part) if has_branches(part) else part)
    return _with(model, {"logpdf": _functions(model)["logpdf"].in_forward_mode()})


def unpinned(model: Model) -> Model:
    """The model with its snapshots, which take arguments of any form."""
    if isinstance(model, Simultaneous):
        return model.mapped(lambda _, part: unpinned(part))
    pairs = _functions(model).items()
    return _with(model, {name: fn.snapshot for name, fn in pairs if isinstance(fn, Pinned)})


def _filled(hollow: Partial, params: Any, leaves: Any) -> Any:
    return jax.tree.unflatten(jax.tree.structure(hollow), leaves)(params)


def _penalise(fn: Any, params: Any, leaves: Any) -> Any:
    try:
        value = jnp.asarray(fn(params, leaves), float)
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"penalty failed ({type(error).__name__}: {cause}). Write it with jax.numpy, as a "
            "function of params alone that returns a scalar."
        ) from error
    if value.size != 1:
        raise InputError(f"penalty returned shape {value.shape}. Sum it to a scalar.")
    return value.reshape(())


def _penalty(fn: Pinned, leaves: Any, params: Any) -> Any:
    return _penalise(fn, params, leaves)


def is_users_penalty(penalty: Any) -> bool:
    """Whether `pinned_penalty` made it."""
    return isinstance(penalty, Partial) and penalty.func is _penalty


def pinned_penalty(penalty: Any, space: Space) -> Partial | None:
    """A penalty as a pytree. The leaves of a user's own `Partial` are its second argument."""
    if penalty is None:
        return None
    if is_users_penalty(penalty):
        fn, leaves = penalty.args
        forms = Forms.of(space)._replace(data=fn.use.forms.data, columns=fn.use.forms.columns)
        return Partial(_penalty, fn.for_forms(forms), leaves)
    if not callable(penalty):
        raise InputError(f"penalty must be a function of params, not {penalty!r}.")
    penalty = penalty if isinstance(penalty, Partial) else Partial(penalty)
    leaves = [a if isinstance(a, jax.Array) else np.array(a) for a in jax.tree.leaves(penalty)]
    snapshot = Snapshot.of(functools.partial(_filled, jax.tree.map(lambda _: "", penalty)))
    return Partial(_penalty, snapshot.pinned(Use(_penalise, Forms.of(space, leaves))), leaves)
