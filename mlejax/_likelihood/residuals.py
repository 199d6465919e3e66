"""Each row's y beside its fitted distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._likelihood import distribution
from mlejax._likelihood.averaging import count_draws, expect
from mlejax._likelihood.forecast import quantity_of
from mlejax._likelihood.problem import Problem
from mlejax._model.density import call
from mlejax._model.faults import Check, passed
from mlejax._model.row import Density, form_of
from mlejax._numerics.blocks import map_in_blocks

_BLOCK_ROWS = 128


def is_discrete(problem: Problem) -> bool:
    support = problem.model.support
    if support is None:
        return jax.tree.leaves(problem.y)[0].dtype.kind != "f"
    return getattr(support, "discrete", True)


def _over_rows(one_row: Any, problem: Problem, is_cheap: bool) -> tuple[Array, Check]:
    rows = problem.counted()[:2]
    values, checks = map_in_blocks(one_row, rows, _BLOCK_ROWS * (512 if is_cheap else 1))
    return values, jax.tree.map(lambda leaf: leaf[jnp.argmax(checks.fault != 0)], checks)


def tails(problem: Problem) -> tuple[Array, Check]:
    """At `start`, each row's log P(Y ≤ v) and log P(Y > v): at v = y, and at v just below y."""
    model, params = problem.model, problem.space.unravel(problem.start)
    spanned, discrete = getattr(model, "_spanned", None), is_discrete(problem)

    def one_row(row: tuple[Any, Any]) -> tuple[Array, Check]:
        y, x = row
        if spanned is not None:
            return call("logcdf", spanned, params, y, x), passed(problem.start.dtype)

        def both(y: Any) -> tuple[Array, Check]:
            below, above = (distribution.log_tail(model, params, y, x, upper=u) for u in (0, 1))  # type: ignore[arg-type]
            return jnp.stack([below[0], above[0]]), below[1]

        at, check = both(y)
        if not (discrete or model.support is None):
            return jnp.stack([at, at]), check
        return jnp.stack([at, both(jax.tree.map(just_below, y))[0]]), check

    def just_below(y: Array) -> Array:
        if not discrete:  # A model without a support may have atoms, as zero-inflated amounts do.
            return y - 4 * jnp.finfo(y.dtype).eps * jnp.abs(y) - jnp.finfo(y.dtype).tiny
        gap = np.diff(np.unique(getattr(model.support, "values", 0))).min(initial=1)
        return y - gap if gap < 1 else y - 1

    return _over_rows(one_row, problem, bool(spanned or (model.logcdf and model.logsf)))


def from_mean(kind: str, problem: Problem, key: Array) -> tuple[Array, Check]:
    """At `start`, the residuals of a kind that begins with y − E[y | x]."""
    model, params = problem.model, problem.space.unravel(problem.start)
    spreads = getattr(model, "_spreads", None)
    if kind == "deviance" and spreads is None:
        raise InputError("Deviance residuals are for a glm. kind='quantile' serves any model.")
    if not (problem.units.can_draw or (kind == "response" and getattr(model, "mean", None))):
        raise InputError(f"The {kind} residuals need {problem.units.averages}.")

    def one_row(row: tuple[Any, Any]) -> tuple[Array, Check]:
        y, x = row
        density = Density(model, params, x, form_of(y))
        mean, check = quantity_of(density, None, key)
        if not hasattr(y, "shape") or y.size != mean.size:
            raise InputError(
                f"The {kind} residuals need a y with a mean of its own shape, and not categories "
                "or bounds. Use kind='quantile'."
            )
        gap = y - mean.reshape(y.shape)
        if kind == "response":
            return gap, check
        if spreads is not None:
            variance, deviance = call("logpdf", spreads, params, y, x)
        else:
            draws = count_draws(model, None, per_row=False)
            variance, check = expect(
                density, lambda y: (y - mean.reshape(y.shape)) ** 2, draws, key
            )
        if kind == "deviance":
            return jnp.sign(gap) * jnp.sqrt(jnp.maximum(deviance, 0)), check
        return gap / jnp.sqrt(variance), check

    return _over_rows(one_row, problem, spreads is not None)
