"""Extra zeros, for any model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import mlejax as mle
from mlejax.models._base import Params, ReadyModel, only_if
from mlejax.models._checks import is_single, without
from mlejax.models._parts import Bound, Part, at, closed, span, start_of, with_x
from mlejax.models._starts import Sample, as_numbers, read_given, shaped
from mlejax.models._terms import log_sum

_NAME = "zero_prob"


def zero_inflated(model: Any) -> ReadyModel:
    """0 with probability π = ``params["zero_prob"]``, else a draw from `model` (Lambert, 1992).

    For counts, P(0) = π + (1 − π) f(0). For a continuous model, such as rainfall amounts, every
    exact 0 is an extra one. Inflating ``truncated(model, 1)`` gives a hurdle model, and
    ``linear(zero_inflated(model), "zero_prob")`` lets π depend on covariates. `model` needs a
    support, which tells counts from amounts, and a dict of parameters.

    >>> import mlejax as mle
    >>> params = {"mean": 50.0, "zero_prob": 0.5}
    >>> print(round(mle.loglik(zero_inflated(mle.models.poisson), params, [0]), 4))
    -0.6931
    """
    part = Part.of("zero_inflated", model)
    constraints = part.named_constraints("zero_inflated")
    if part.model.support is None:
        raise mle.InputError(
            f"zero_inflated needs the support of {part.name}, to tell counts from continuous "
            "values. Give that Model one, such as mle.support.integers(). For censored data, use "
            "censored(zero_inflated(model))."
        )
    part.require_tails("zero_inflated")
    if _NAME in constraints:
        raise mle.InputError(f"zero_inflated adds {_NAME!r}, which {part.name} already has.")
    mean = part.extra("mean")
    own_tails = part.has_own_tails or not part.discrete
    return ReadyModel(
        partial(_logpdf, part),
        name=f"zero_inflated({part.name})",
        constraints=constraints | {_NAME: mle.constraints.unit_interval},
        support=_support(part),
        sampler=partial(_sampler, part),
        init=partial(_init, part, part.model.init),
        logcdf=partial(_tail, part, False) if own_tails else None,
        logsf=partial(_tail, part, True) if own_tails else None,
        mean=mean and partial(_mean, mean),
        log_between=partial(_log_between, part),
        check_data=partial(_check_data, part),
        takes_x=part.takes_x,
        absorbs_intercept=part.absorbs_intercept,
        _has_many_modes=bool(part.extra("_has_many_modes")),
    )


def _check_data(part: Part, y: Any, x: Any, weights: Any) -> None:
    if is_single(y, weights):
        part.check(y, x, without(weights, y == 0))


def _inner(params: Params) -> Params:
    return {name: value for name, value in params.items() if name != _NAME}


def _support(part: Part) -> Any:
    """None for a continuous model: an atom beside a density has no rule of integration."""
    if part.listed is not None:
        return mle.support.finite(np.union1d(part.listed, [0]))
    if not part.discrete:
        return None
    lo, hi = (
        Bound(_end, (side, end)) if callable(end) else (max if side else min)(end, 0.0)
        for side, end in enumerate(part.ends)
    )
    return span(True, lo, hi)


def _end(side: int, end: Any, params: Params, x: Any) -> Array:
    return (jnp.maximum if side else jnp.minimum)(at(end, _inner(params), x), 0)


def _own_density(part: Part, params: Params, y: Array, x: Any) -> Array:
    """The inner log-density; −∞ for a 0 that it cannot give, whatever its formula says there."""
    lo, hi = part.hull
    if part.discrete and lo <= 0 <= hi and (part.listed is None or 0 in part.listed):
        return part.logpdf(params, y, x)
    return part.logpdf(params, jnp.where(y == 0, part.inner_point, y), x) + only_if(y != 0)


def _logpdf(part: Part, params: Params, y: Any, x: Any = None) -> Array:
    y, share = as_numbers(y), params[_NAME]
    zero, own = y == 0, _own_density(part, _inner(params), y, x)
    # Not in logs, so that π may round to 0 or 1, as it does under a linear predictor.
    at_zero = jnp.log(
        jnp.where(zero, share + (1 - share) * jnp.exp(jnp.where(zero, own, 0.0)), 1.0)
    )
    return jnp.where(zero, at_zero, jnp.log1p(-jnp.where(zero, 0.0, share)) + own)


def _tail(part: Part, upper: bool, params: Params, y: Any, x: Any = None) -> Array:
    y, share = as_numbers(y), params[_NAME]
    own = jnp.log1p(-share) + part.tail(_inner(params), y, x, upper)
    return log_sum([own, jnp.log(share) + only_if((y < 0) == upper)])


def _log_between(part: Part, params: Params, after: Any, upto: Any, x: Any) -> Array:
    share, (lo, hi) = params[_NAME], closed(after, upto)
    own = jnp.log1p(-share) + part.log_between(_inner(params), after, upto, x)
    return log_sum([own, jnp.log(share) + only_if((lo < 0) & (hi >= 0))])


def _sampler(part: Part, key: Array, params: Params, x: Any = None) -> Array:
    choosing, drawing = jax.random.split(key)
    extra = jax.random.bernoulli(choosing, params[_NAME])
    return jnp.where(extra, 0, part.draw(drawing, _inner(params), x))


def _mean(mean: Any, params: Params, x: Any = None) -> Array:
    return (1 - params[_NAME]) * with_x(mean, _inner(params), x=x)


def _init(
    part: Part, init: Any, y: Any, x: Any = None, *, weights: Any = None, given: Any = None
) -> Params:
    """The inner start with the zeros discounted, and the share of zeros that it leaves over."""
    given, sample = read_given(given), Sample.of(y, weights)
    zero = sample.y == 0
    doubt = 0.25 if part.discrete and part.hull[0] <= 0 else 0.0
    counted = sample.shares * jnp.where(zero & ~zero.all(), doubt, 1.0) * len(zero)
    inner = start_of(init, sample.y, x, counted, _inner(given))
    if not isinstance(inner, dict):
        raise mle.InputError(f"zero_inflated needs the parameters of {part.name} to be a dict.")
    if _NAME in given:
        return inner | {_NAME: shaped(_NAME, given[_NAME], ())}
    own = jax.vmap(partial(_own_density, part, inner))(jnp.zeros(len(zero)), x)
    expected = sample.average(jnp.exp(own))
    excess = (sample.average(zero) - expected) / (1 - expected)
    return inner | {_NAME: jnp.clip(jnp.nan_to_num(excess, nan=0.5), 0.05, 0.95)}
