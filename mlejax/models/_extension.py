"""Extended likelihoods, in which the number of rows is itself an observation."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

import mlejax as mle
from mlejax.models._base import Params, ReadyModel
from mlejax.models._parts import Part, start_of
from mlejax.models._starts import read_given

# A start must lie inside its constraint, even if there are no rows.
_LEAST_START = 0.5


def extended(model: Any, total: str | Callable[[Any], Any]) -> ReadyModel:
    """`model` with a Poisson number of rows n: the log-likelihood gains n·log ν − ν (Barlow, 1990).

    The mean ν is ``total(params)``, or the new positive parameter that the string `total` names.
    With weights, n is their sum. There may be no rows at all, and a simulation draws their number.
    The constant −log n! is left out.

    >>> import mlejax as mle
    >>> fit = mle.fit(extended(mle.models.exponential, "events"), [1.0, 2.0, 2.0, 3.0])
    >>> print(round(fit.params["events"], 6), round(fit.stderr()["events"], 6))
    4.0 2.0
    """
    part = Part.of("extended", model)
    constraints, init = part.model.constraints, part.model.init
    if isinstance(total, str):
        # If all the parameters are positive, one more is too.
        if constraints != mle.constraints.positive or isinstance(init, Mapping):
            constraints = part.named_constraints("extended")
            if total in constraints or (isinstance(init, Mapping) and total in init):
                raise mle.InputError(
                    f"extended adds {total!r}, which {part.name} has. Choose another name, or "
                    f"pass lambda params: params[{total!r}]."
                )
            constraints[total] = mle.constraints.positive
    elif not callable(total):
        raise mle.InputError(
            f"total is {total!r}. Give a function of params, or the name of a new parameter."
        )
    inner = part.model
    if not isinstance(inner, ReadyModel):
        fields = {field.name: getattr(inner, field.name) for field in dataclasses.fields(mle.Model)}
        inner = ReadyModel(**fields, name=part.name, takes_x=part.takes_x)
    name = total if isinstance(total, str) else None
    if name is not None or callable(init):
        is_named = isinstance(part.model, ReadyModel) and isinstance(constraints, Mapping)
        own = tuple(constraints) if is_named and name is None else None
        init = partial(_init, init, name, own)
    return dataclasses.replace(
        inner,
        name=f"extended({part.name}, {total if name else getattr(total, '__name__', 'total')!r})",
        constraints=constraints,
        init=init,
        _total=partial(_named, total) if isinstance(total, str) else total,
        _inner_init=inner.init,
    )


def _named(name: str, params: Params) -> Any:
    return params[name]


def _init(
    init: Any,
    name: str | None,
    known: tuple[str, ...] | None,
    y: Any,
    x: Any = None,
    *,
    weights: Any = None,
    given: Any = None,
) -> Any:
    """`name` is the total's, if it is a parameter. If not, it may read more than the `known`."""
    rows = len(jax.tree.leaves(y)[0])
    count = rows if weights is None else jnp.sum(weights)
    if not rows:
        y, x = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), (y, x))
        weights = None
    elif weights is not None:
        weights = jnp.where(count > 0, weights, 1)
    if name is None and not isinstance(given, Mapping):
        return start_of(init, y, x, weights, given)
    given = read_given(given)
    own = {key: given[key] for key in given if key != name and (known is None or key in known)}
    start = own if init is None else start_of(init, y, x, weights, own)
    if not isinstance(start, Mapping):
        raise mle.InputError("extended needs the model's parameters by name. Make them a dict.")
    added = {} if name is None else {name: jnp.maximum(count, _LEAST_START)}
    return dict(start) | added | {key: given[key] for key in given if key not in own}
