"""Nonlinear regression with normal errors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax.models._base import REAL, Params, ReadyModel
from mlejax.models._location import normal
from mlejax.models._starts import Sample, complete, read_given

_CONSTRAINTS = {"beta": mle.constraints.real, "sigma": mle.constraints.positive}
Mean = Callable[[Any, Any], Any]


def regression(mean: Mean, *, constraints: Any = None) -> ReadyModel:
    """y = mean(beta, x) + sigma·ε with standard normal ε, so that `beta` is least squares.

    `mean` takes one row of `x`, and `beta` is any pytree, with optional `constraints`. Only you
    can know where `beta` should start: pass ``init={"beta": ...}``. `sigma` then starts at the
    root mean square residual. Its estimate divides by n, not n − p.

    >>> import jax.numpy as jnp, mlejax as mle
    >>> decay = regression(lambda beta, t: beta[0] * jnp.exp(-beta[1] * t))
    >>> print(decay.mean({"beta": jnp.array([2.0, 0.5])}, 0.0))
    2.0
    """
    if not callable(mean):
        raise mle.InputError(f"mean must be a function mean(beta, x) of one row, not {mean!r}.")
    return ReadyModel(
        partial(_as_normal, normal.logpdf, mean),
        name=f"regression({getattr(mean, '__name__', 'mean')})",
        constraints=_CONSTRAINTS | ({} if constraints is None else {"beta": constraints}),
        support=mle.support.real,
        sampler=partial(_sampler, mean),
        init=partial(_init, mean),
        logcdf=partial(_as_normal, normal.logcdf, mean),
        logsf=partial(_as_normal, normal.logsf, mean),
        mean=partial(_mean, mean),
        check_data=partial(REAL.check, "regression"),
        takes_x=True,
    )


def _mean(mean: Mean, params: Params, x: Any) -> Array:
    if x is None:
        raise mle.InputError("x is missing. Pass the covariates that mean(beta, x) takes.")
    value = jnp.asarray(mean(params["beta"], x))
    if value.size != 1:
        raise mle.InputError(
            f"mean returned shape {value.shape}. It is given one row of x, and returns one number."
        )
    return value.reshape(())


def _row(mean: Mean, params: Params, x: Any) -> Params:
    return {"loc": _mean(mean, params, x), "scale": params["sigma"]}


def _as_normal(fn: Any, mean: Mean, params: Params, y: Any, x: Any = None) -> Array:
    return fn(_row(mean, params, x), y)


def _sampler(mean: Mean, key: Array, params: Params, x: Any = None) -> Array:
    return _mean(mean, params, x) + params["sigma"] * jax.random.normal(key)


def _init(mean: Mean, y: Any, x: Any = None, *, weights: Any = None, given: Any = None) -> Params:
    if "beta" not in read_given(given, _CONSTRAINTS):
        raise mle.InputError("init is missing. Pass init={'beta': ...}, a start for mean(beta, x).")
    sample = Sample.of(y, weights)

    def start(given: Params) -> Params:
        fitted = jax.vmap(partial(_mean, mean, given), axis_size=len(sample.y))(x)
        return {"sigma": sample.spread(fitted)}

    return complete(start, given, _CONSTRAINTS, {"beta": None})
