"""What a model at its estimates says about y at new covariates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._core.errors import InputError
from mlejax._likelihood import distribution
from mlejax._likelihood.averaging import count_draws, expect
from mlejax._model.faults import Check, passed
from mlejax._model.model import Model
from mlejax._model.pinning import of_covariates, with_values
from mlejax._model.row import Density
from mlejax._model.space import Space
from mlejax._model.support import Finite, Range
from mlejax._model.units import units_of
from mlejax._numerics.blocks import map_in_blocks


class Forecast(NamedTuple):
    """A quantity for each row, its slopes in `theta` on the last axis, and its range."""

    value: Array
    slopes: Array
    lo: Array
    hi: Array
    check: Check


def _over_rows(function: Callable[[Any], Any], x: Any, block: int) -> Any:
    return function(None) if x is None else map_in_blocks(function, x, block)


def _one_array(name: str, value: Any) -> Array:
    if not (hasattr(value, "shape") or isinstance(value, int | float)):
        raise InputError(
            f"{name} is a {type(value).__name__}, and predict needs one array for each row. Pass "
            "fn(params, x) that returns what you want predicted."
        )
    return jnp.asarray(value, float)


def forecast(definition: Model, space: Space, given: tuple[Any, Array, Any]) -> Forecast:
    """A function of the user's for each row of x; or else E[y | x], with the support's range."""
    (x, like, key, fn), theta, values = given
    model, is_mean = with_values(definition, values), fn is None
    fn = getattr(model, "mean", None) if is_mean else fn

    def one_row(x: Any) -> Forecast:
        def value(theta: Array) -> tuple[Array, tuple[Array, Check]]:
            params = space.unravel(theta)
            if fn is None:
                found, check = _mean(Density(model, params, x, like), key)
            else:
                found = of_covariates(fn, params, (None, x))
                found, check = _one_array("The result of fn", found), passed(theta.dtype)
            return found, (found, check)

        slopes, (found, check) = jax.jacfwd(value, has_aux=True)(theta)
        ends: Any = -jnp.inf, jnp.inf
        if is_mean:
            ends = _range_of_mean(Density(model, space.unravel(theta), x, like), found)
        lo, hi = (jnp.broadcast_to(jnp.asarray(end, found.dtype), found.shape) for end in ends)
        return Forecast(found, slopes, lo, hi, check)

    return _over_rows(one_row, x, 128 if fn is None else 4096)


def _mean(density: Density, key: Array) -> tuple[Array, Check]:
    model = density.model
    if not (units_of(model).divisible and units_of(model).can_draw):
        raise InputError(
            "predict needs the mean of one row's y, and this model has no support or sampler of a "
            "row. Pass fn(params, x) that returns what you want predicted."
        )
    draws = count_draws(model, None, per_row=False)
    terms = lambda y: (_one_array("A row of y", y), jnp.ones(()))  # noqa: E731
    (total, mass), check = expect(density, terms, draws, key)
    # The mass is 1. Dividing by it makes the derivative Cov(y, score), in which errors cancel.
    return total / mass, check


def _range_of_mean(density: Density, mean: Array) -> tuple[Any, Any]:
    support, like = density.model.support, jax.tree.leaves(density.like)
    if mean.size > 1 and len(like) == 1 and like[0].size == 1:
        return 0, 1  # The probabilities of a category.
    if isinstance(support, Finite):
        lo, hi = (end(support.values, 0).reshape(mean.shape) for end in (jnp.min, jnp.max))
        return lo, hi
    if isinstance(support, Range):
        domain = density.domain()
        return domain.lo, domain.hi
    return -jnp.inf, jnp.inf


def future_quantiles(
    definition: Model, space: Space, each: int, given: tuple[Any, tuple[Array, Array, Array], Any]
) -> tuple[Array, Check]:
    """Quantiles of a new y for each row of x, on the last axis, with the estimates' own error.

    The parameters are drawn on the unconstrained scale, as û + F z for each of the `pivots` z, and
    `each` outcomes from the model at each draw (King, Tomz and Wittenberg, 2000).
    """
    (x, like, key, levels), (theta, factor, pivots), values = given
    model = with_values(definition, values)
    u = space.unconstrain(theta)
    root = space.root_in_u(theta, factor)
    thetas = jax.vmap(lambda z: space.constrain(u + root @ z, theta))(pivots)
    known = jnp.isfinite(thetas).all()
    thetas = jnp.where(known, thetas, theta[None])
    keys = jax.random.split(key, len(pivots))

    def one_row(x: Any) -> tuple[Array, Check]:
        def draw(theta: Array, key: Array) -> tuple[Array, Check]:
            y, check = distribution.draw(Density(model, space.unravel(theta), x, like), key, each)
            return _one_array("A row of y", y), check

        y, check = jax.vmap(draw)(thetas, keys)
        ordered = jnp.sort(y.reshape(-1, *y.shape[2:]), axis=0)
        found = ordered[jnp.floor(levels * len(ordered)).astype(int)]
        check = jax.tree.map(lambda leaf: leaf[jnp.argmax(check.fault != 0)], check)
        valid = known & (check.fault == 0) & ~jnp.isnan(y).any()
        check = check._replace(fault=check.fault * known)
        return jnp.moveaxis(jnp.where(valid, found, jnp.nan), 0, -1), check

    return _over_rows(one_row, x, 8 if model.sampler is not None else 1)
