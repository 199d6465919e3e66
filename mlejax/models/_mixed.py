"""Regressions with normal random effects in their linear predictor."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import mlejax as mle
from mlejax.models._base import Params, ReadyModel, effect_columns, whole_number
from mlejax.models._starts import positive_or

_OWN = "sd", "corr"


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _Awaiting(ReadyModel):
    """A mixed model until it meets the formula that gives it its groupings."""

    base: ReadyModel
    nodes: int
    reml: bool

    def _for_covariates(self, x: Any) -> mle.Model:
        if not (columns := effect_columns(x)):
            _without_bars()
        base, shapes = self.base, {name: np.shape(own)[-1:] for name, own in columns.items()}
        constraints = base.constraints | {"sd": mle.constraints.positive}
        if _correlated(x):
            constraints["corr"] = mle.constraints.correlation
        model: Any = mle.marginal(
            partial(_logpdf, base.logpdf),
            shapes,
            nodes=self.nodes,
            constraints=constraints,
            support=_support(base.support),
            sampler=base.sampler and partial(_sampler, base.sampler),
            init=partial(_start, base.logpdf, base.init),
        )
        return dataclasses.replace(
            model,
            name=self.name,
            mean=base.mean and partial(_mean, base.mean),
            check_data=base.check_data,
            _spreads=base._spreads and partial(_of_row, base._spreads),
            _spanned=base._spanned and partial(_of_row, base._spanned),
            _restricted="beta" if self.reml else None,
            _scaled=_scaled,
        )


def mixed(model: Any, *, nodes: int = 1, reml: bool = False) -> ReadyModel:
    """`model` with normal random effects b in its predictor: η = x @ beta + Σ columns @ b[group].

    The groupings come from a formula with lme4's bars (Bates and others, Journal of Statistical
    Software 67, 2015). Such a formula calls for this model by itself, so that it need be named
    only for its options. ``params["sd"][name]`` is a vector with an entry for each of a term's
    columns, and ``params["corr"][name]`` their correlation matrix, if there are several.

    Args:
        model: A `glm`, or another ready-made regression that takes an offset.
        nodes: As for `marginal`: 1 is Laplace's approximation, and more is adaptive quadrature.
        reml: Maximise the restricted likelihood (Patterson and Thompson, 1971), whose variances
            are less biased. It is for ``glm("normal")``.

    Example:
        >>> import mlejax as mle
        >>> data = {"y": [0, 2, 5, 7], "site": ["a", "a", "b", "b"]}
        >>> fit = mle.fit(mixed(mle.models.glm("normal"), reml=True), "y ~ (1 | site)", data)
        >>> print((fit.params["sd"]["site"] ** 2).round(6))
        [11.5]
    """
    if not (isinstance(model, ReadyModel) and model.takes_x and not model.joint):
        raise mle.InputError(
            f"mixed takes a ready-made regression of independent rows, such as glm('poisson'), not "
            f"{getattr(model, 'name', model)!r}. For a density of your own, use mle.marginal."
        )
    if model._total is not None:
        raise mle.InputError(
            f"Random effects need a fixed number of rows, and the model is {model}."
        )
    if not isinstance(reml, bool | np.bool_):
        raise mle.InputError(f"reml is {reml!r}. Pass True or False.")
    if reml and model.name != "glm('normal', 'identity')":
        raise mle.InputError(
            f"reml=True is for glm('normal') with the identity link, and the model is {model}."
        )
    return _Awaiting(
        _without_bars,
        name=f"mixed({model}{', reml=True' * bool(reml)})",
        joint=True,
        takes_x=True,
        absorbs_intercept=model.absorbs_intercept,
        _levels=model._levels,
        base=model,
        nodes=whole_number("nodes", nodes, 1),
        reml=bool(reml),
    )


def _without_bars(*_: Any) -> Any:
    raise mle.InputError(
        "mixed needs a formula with a random effect, as in 'y ~ a + (1 | g)', or the x that "
        "mle.design makes of one."
    )


def _correlated(x: Any) -> dict[str, int]:
    """The terms that have a correlation matrix, and its order."""
    sizes = {name: np.shape(own)[-1] for name, own in x.get("correlated", {}).items()}
    return {name: size for name, size in sizes.items() if size > 1}


def _scaled(params: Params, name: str, z: Array) -> Array:
    """A group's effect on the predictor's scale: sd × (L z), where L Lᵀ is the correlation."""
    if name not in params.get("corr", {}):
        return params["sd"][name] * z
    # Cholesky's columns in turn. A correlation of ±1 leaves a pivot of 0, whose root has no slope.
    rest, total = params["corr"][name], jnp.zeros_like(z)
    floor = 4 * len(z) * jnp.finfo(z.dtype).eps
    for k in range(len(z)):
        column = jnp.where(np.arange(len(z)) >= k, rest[k], 0) / jnp.sqrt(abs(rest[k, k]) + floor)
        rest, total = rest - jnp.outer(column, column), total + column * z[k]
    return params["sd"][name] * total


def _plain(x: Any, shift: Any = None) -> dict[str, Any]:
    """What the regression itself takes of `x`, with `shift` added to its offset."""
    ours = {"correlated", "independent", *effect_columns(x)}
    plain = {key: value for key, value in x.items() if key not in ours}
    return plain if shift is None else plain | {"offset": plain.get("offset", 0.0) + shift}


def _given(params: Params, x: Any, z: Any) -> dict[str, Any]:
    """One row's covariates, with its effects in the offset."""
    shifts = (own @ _scaled(params, name, z[name]) for name, own in effect_columns(x).items())
    return _plain(x, sum(shifts))


def _logpdf(logpdf: Any, params: Params, y: Any, x: Any, z: Any) -> Array:
    return logpdf(params, y, _given(params, x, z))


def _of_row(fn: Any, params: Params, y: Any, given: Any) -> Any:
    return _logpdf(fn, params, y, *given)


def _sampler(sampler: Any, key: Array, params: Params, x: Any, z: Any) -> Any:
    return sampler(key, params, _given(params, x, z))


def _end(end: Any, params: Params, x: Any) -> Any:
    return end(params, _plain(x))


def _support(support: Any) -> Any:
    ends = {name: getattr(support, name, None) for name in ("lo", "hi")}
    moving = {name: partial(_end, end) for name, end in ends.items() if callable(end)}
    return dataclasses.replace(support, **moving) if moving else support


def _mean(mean: Any, params: Params, given: Any) -> Array:
    return mean(params, _given(params, *given))


def _start(
    logpdf: Any, init: Any, y: Any, x: Any, *, weights: Any = None, given: Any = None
) -> Params:
    """The regression's own start, and variances from how its groups' scores are dispersed."""
    given = given or {}
    if not isinstance(given, Mapping):
        raise mle.InputError(f"init must be a dict, such as {{'sd': {{name: 1.0}}}}, not {given}.")
    others = {name: value for name, value in given.items() if name not in _OWN}
    params = init(y, _plain(x), weights=weights, given=others or None)

    def derivatives(y: Any, x: Any) -> tuple[Array, Array]:
        slope = jax.grad(lambda shift: logpdf(params, y, _plain(x, shift)))
        return jax.jvp(slope, (0.0,), (1.0,))

    slopes, bends = jax.vmap(derivatives)(y, x)
    shares = 1.0 if weights is None else weights
    start = {"sd": {}, "corr": {name: jnp.eye(size) for name, size in _correlated(x).items()}}
    for name, columns in effect_columns(x).items():
        start["sd"][name] = _spread(x[name], columns, shares * slopes, shares * abs(bends))
    for key in _OWN:
        own: Any = given.get(key, {})
        values: Any = own if isinstance(own, Mapping) else dict.fromkeys(start[key], own)
        for name, value in values.items():
            wanted = jnp.shape(start[key].get(name, 0.0))
            if name not in start[key] or jnp.shape(value) not in ((), wanted):
                shapes = {name: jnp.shape(own) for name, own in start[key].items()}
                raise mle.InputError(
                    f"init has {key}[{name!r}] of shape {jnp.shape(value)}, and the formula's "
                    f"terms need {shapes}."
                )
            start[key][name] = jnp.broadcast_to(value, wanted)
    return params | {key: own for key, own in start.items() if own}


def _spread(labels: Array, columns: Array, slopes: Array, bends: Array) -> Array:
    """A group's score U has the variance I + sd²I²; and sd² starts no lower than about 1/I."""
    order = jnp.argsort(labels)
    codes = jnp.cumsum(labels[order] != jnp.roll(labels[order], 1)) % len(labels)
    score, information = (
        jax.ops.segment_sum(terms[order], codes, len(labels))
        for terms in (columns * slopes[:, None], columns**2 * bends[:, None])
    )
    count = jnp.sum(information > 0, axis=0)
    excess = jnp.sum(score**2 / positive_or(information, 1), axis=0) - count
    variance = jnp.maximum(excess / columns.shape[1], count) / jnp.sum(information, axis=0)
    return positive_or(jnp.sqrt(variance), 1)
