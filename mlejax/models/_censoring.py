"""Censored data, for any model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import mlejax as mle
from mlejax.models._base import ReadyModel
from mlejax.models._checks import is_single, locate, without
from mlejax.models._parts import Part, start_of


def censored(model: Any) -> ReadyModel:
    """`model` for values known only to lie between ``y["lower"]`` and ``y["upper"]``.

    A row contributes log f(y) if its bounds are equal, and otherwise log P(lower ≤ Y ≤ upper).
    An infinite bound is left or right censoring. `model` needs a support or a distribution
    function, and keeps its parameters, its `x` and its `mean`. Nothing is assumed about how the
    bounds arose, so there is no expected information and no simulation.

    >>> import mlejax as mle
    >>> y = {"lower": [1.0, 2.0], "upper": [1.0, float("inf")]}
    >>> print(round(mle.loglik(censored(mle.models.exponential), {"rate": 1.0}, y), 6))
    -3.0
    """
    part = Part.of("censored", model)
    part.require_tails("censored")
    init, shift = part.model.init, part.extra("shift")
    return ReadyModel(
        partial(_logpdf, part),
        name=f"censored({part.name})",
        constraints=part.model.constraints,
        init=partial(_init, part, init) if callable(init) else init,
        mean=part.extra("mean"),
        shift=shift and shift._replace(values=partial(_typical_values, part)),
        check_data=partial(_check_data, part),
        _spanned=partial(_spanned, part),
        takes_x=part.takes_x,
        absorbs_intercept=part.absorbs_intercept,
        _has_many_modes=bool(part.extra("_has_many_modes")),
    )


def _require_bounds(y: Any) -> None:
    if not isinstance(y, Mapping) or y.keys() != {"lower", "upper"}:
        found = f"the columns {list(y)}" if isinstance(y, Mapping) else "no named columns"
        raise mle.InputError(
            f"y has {found}, and a censored model needs {{'lower': ..., 'upper': ...}}. For times "
            "and events, pass lower=time and upper=np.where(event, time, np.inf)."
        )


def _check_data(part: Part, y: Any, x: Any, weights: Any) -> None:
    _require_bounds(y)
    if np.shape(y["lower"]) != np.shape(y["upper"]):
        return
    wrong = np.asarray(y["lower"] > y["upper"])
    if weights is not None and wrong.any():
        wrong = wrong & (weights > 0)
    if wrong.any():
        raise mle.InputError(f"y['lower'] is above y['upper'] in {locate(wrong)}. Swap the bounds.")
    if is_single(y["lower"], weights):
        part.check(y["lower"], x, without(weights, y["lower"] != y["upper"]))


def _read(part: Part, y: Any) -> tuple[Array, Array, Array, Array]:
    """One row's bounds, a typical value between them, and whether it says anything."""
    _require_bounds(y)
    if jnp.size(y["lower"]) != 1 or jnp.size(y["upper"]) != 1:
        raise mle.InputError("y['lower'] and y['upper'] must each have one number per row.")
    lower, upper = (jnp.asarray(y[name], float).reshape(()) for name in ("lower", "upper"))
    no_start, no_end = part.open_ends(part.just_below(lower), upper)
    middle = lower / 2 + upper / 2
    if part.discrete:
        middle = jnp.floor(middle) if part.listed is None else lower
    value = jnp.where(no_start, upper, jnp.where(no_end, lower, middle))
    value = jnp.where(no_start & no_end, part.inner_point, value)
    exact = lower == upper
    return lower, upper, jnp.where(exact, lower, value), exact | ~(no_start & no_end)


def _typical_values(part: Part, y: Any) -> Array:
    _, _, values, informative = jax.vmap(partial(_read, part))(y)
    return jnp.where(informative, values, jnp.nan)


def _logpdf(part: Part, params: Any, y: Any, x: Any = None) -> Array:
    lower, upper, value, _ = _read(part, y)
    exact, own = lower == upper, params
    if not isinstance(part.model, ReadyModel) and any(map(callable, part.ends)):
        # A bound may lie outside a moving support, where the unused density has NaN derivatives.
        own = jax.tree.map(lambda p: jnp.where(exact, p, lax.stop_gradient(p)), params)
    density = part.logpdf(own, value, x)
    return jnp.where(exact, density, part.log_between(params, part.just_below(lower), upper, x))


def _spanned(part: Part, params: Any, y: Any, x: Any = None) -> Array:
    """log P(Y ≤ v) and log P(Y > v), at the upper bound and then just below the lower."""
    lower, upper, _, _ = _read(part, y)

    def tails(end: Array) -> Array:
        sides = (jnp.asarray(-jnp.inf), end), (end, jnp.asarray(jnp.inf))
        return jnp.stack([part.log_between(params, *side, x) for side in sides])

    return jax.vmap(tails)(jnp.stack([upper, part.just_below(lower)]))


def _init(
    part: Part, init: Any, y: Any, x: Any = None, *, weights: Any = None, given: Any = None
) -> Any:
    """The model's own start, with each interval's midpoint, or its one finite bound, as a value."""
    _, _, values, informative = jax.vmap(partial(_read, part))(y)
    counted = jnp.where(informative | ~informative.any(), 1.0 if weights is None else weights, 0)
    return start_of(init, values, x, counted, given)
