"""Predictions of a fit with many groups, whose slopes in all the parameters are never held."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from mlejax._core.precision import concrete_float64
from mlejax._inference.arrow_errors import errors_of
from mlejax._likelihood.forecast import Forecast, quantity_of, range_of_mean
from mlejax._model.model import Model
from mlejax._model.pinning import with_values
from mlejax._model.row import Density
from mlejax._model.space import Space
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run.programs import run


def forecast_by_groups(definition: Model, space: Space, given: tuple[Any, Any, Any]) -> Forecast:
    """As `forecast`, but `slopes` is a function from a factor to the flat standard errors."""
    found = jax.tree.map(np.asarray, run(_without_slopes, (definition, space), given))
    return found._replace(slopes=functools.partial(_errors, definition, space, given))


@concrete_float64
def _errors(definition: Model, space: Space, given: tuple[Any, Any, Any], factor: Any) -> Any:
    shared, theta, values = given
    return errors_of(factor, space.free, _values, (definition, space), (shared, values), theta)


def _without_slopes(definition: Model, space: Space, given: tuple[Any, Array, Any]) -> Forecast:
    (x, like, key, fn), theta, values = given
    model, params = with_values(definition, values), space.unravel(theta)

    def one_row(x: Any) -> Forecast:
        density = Density(model, params, x, like)
        found, check = quantity_of(density, fn, key)
        return Forecast(found, None, *range_of_mean(density, found, fn is None), check)  # type: ignore[arg-type]

    if x is None:
        return one_row(None)
    integrates = fn is None and getattr(model, "mean", None) is None
    return map_in_blocks(one_row, x, 128) if integrates else jax.vmap(one_row)(x)


def _values(definition: Model, space: Space, given: tuple[Any, Any], theta: Array) -> Array:
    return _without_slopes(definition, space, (given[0], theta, given[1])).value.ravel()
