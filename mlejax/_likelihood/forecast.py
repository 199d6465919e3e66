"""What a model at its estimates says about y at new covariates."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.errors import InputError
from mlejax._likelihood import distribution
from mlejax._likelihood.averaging import count_draws, expect
from mlejax._model.density import call
from mlejax._model.effects.conditional import Given
from mlejax._model.effects.groupings import Structure
from mlejax._model.effects.marginal import conditional_model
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
    variance: Array | None = None  # Any that would remain if the parameters were known.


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
    model = with_values(definition, values)

    def one_row(x: Any) -> Forecast:
        def value(theta: Array) -> tuple[Array, tuple[Array, Check]]:
            found, check = quantity_of(Density(model, space.unravel(theta), x, like), fn, key)
            return found, (found, check)

        slopes, (found, check) = jax.jacfwd(value, has_aux=True)(theta)
        ends = range_of_mean(Density(model, space.unravel(theta), x, like), found, fn is None)
        return Forecast(found, slopes, *ends, check)

    integrates = fn is None and getattr(model, "mean", None) is None
    return _over_rows(one_row, x, 128 if integrates else 4096)


def quantile_forecast(definition: Model, space: Space, given: tuple[Any, Array, Any]) -> Forecast:
    """A quantile q of y for each row of x. F(q) is constant, and so dq = −dF/f."""
    (x, like, level), theta, values = given
    model = with_values(definition, values)
    spanned = getattr(model, "_spanned", None)
    if spanned is None and (
        units_of(model).support is None or sum(map(np.size, jax.tree.leaves(like))) != 1
    ):
        raise InputError(
            "A quantile needs independent rows with one number for y, and Model(..., support=...)."
        )

    def one_row(x: Any) -> Forecast:
        density = Density(model, space.unravel(theta), x, like)

        def below(theta: Array, value: Array) -> Array:
            y, params = jax.tree.map(lambda a: value.reshape(a.shape), like), space.unravel(theta)
            if spanned is None:
                return distribution.logcdf(model, params, y, x)
            return call("logcdf", spanned, params, y, x)[0, 0]

        if spanned is None:
            (found,), check = distribution.quantiles(density, level[None])
            found = jnp.where(check.fault == 0, jnp.reshape(found, ()), jnp.nan)
        else:
            found, check = _bisected(functools.partial(below, theta), level), passed(theta.dtype)
        in_theta, in_y = jax.jacfwd(below, (0, 1))(theta, found)
        # A count's quantile moves in jumps, and has no slope.
        slopes = -in_theta / jnp.where(in_y > 0, in_y, jnp.nan)
        if spanned is None:
            return Forecast(found, slopes, *range_of_mean(density, found, True), check)
        lo = jnp.where(below(theta, 0 * found) == -jnp.inf, 0, -jnp.inf)
        return Forecast(found, slopes, lo.astype(found.dtype), found + jnp.inf, check)

    return _over_rows(one_row, x, 128)


def _bisected(below: Callable[[Array], Array], level: Array) -> Array:
    """The least float at which the log distribution function reaches `level`."""
    whole = jnp.dtype(f"int{jnp.finfo(level.dtype).bits}")

    def as_float(rank: Array) -> Array:
        return jnp.sign(rank) * lax.bitcast_convert_type(jnp.abs(rank), level.dtype)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] >> 1) + (ends[1] >> 1) + (ends[0] & ends[1] & 1)
        short = below(as_float(middle)) < jnp.log(level)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    # Floats are in the order of their bits. The largest would overflow in most densities.
    top = lax.bitcast_convert_type(
        jnp.asarray(jnp.finfo(level.dtype).max ** 0.25, level.dtype), whole
    )
    lo, hi = lax.fori_loop(0, 8 * whole.itemsize, halve, (-top, top))
    return jnp.where((lo > -top) & (hi < top), as_float(hi), jnp.nan)


def quantity_of(density: Density, fn: Any, key: Array) -> tuple[Array, Check]:
    """`fn` of one row, or else its mean."""
    if (fn := fn or getattr(density.model, "mean", None)) is None:
        return _mean(density, key)
    found = of_covariates(fn, density.params, (None, density.x))
    return _one_array("The result of fn", found), passed(density.dtype)


def range_of_mean(density: Density, found: Array, is_mean: bool) -> tuple[Array, Array]:
    """The ends between which a mean lies; any other quantity has none."""
    ends = _ends(density, found) if is_mean else (-jnp.inf, jnp.inf)
    lo, hi = (jnp.broadcast_to(jnp.asarray(end, found.dtype), found.shape) for end in ends)
    return lo, hi


def _mean(density: Density, key: Array) -> tuple[Array, Check]:
    model = density.model
    if model.joint or not units_of(model).can_draw:
        raise InputError(
            "predict needs the mean of one row's y, and this model has no support or sampler of a "
            "row. Pass fn(params, x) that returns what you want predicted."
        )
    draws = count_draws(model, None, per_row=False)
    terms = lambda y: (_one_array("A row of y", y), jnp.ones(()))  # noqa: E731
    (total, mass), check = expect(density, terms, draws, key)
    # The mass is 1. Dividing by it makes the derivative Cov(y, score), in which errors cancel.
    return total / mass, check


def _ends(density: Density, mean: Array) -> tuple[Any, Any]:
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
    definition: Model, space: Space, each: int, structure: Structure | None, given: Any
) -> tuple[Array, Check]:
    """Quantiles of a new y for each row of x, on the last axis, with the estimates' own error.

    The parameters are drawn on the unconstrained scale, as û + F z for each of the `pivots` z, and
    `each` outcomes from the model at each draw (King, Tomz and Wittenberg, 2000).
    """
    (x, like, key, levels), (theta, factor, effects, pivots), values = given
    model, estimate = with_values(definition, values), theta
    u = space.unconstrain(theta)
    root = space.root_in_u(theta, factor)
    thetas = jax.vmap(lambda z: space.constrain(u + root @ z, theta))(pivots)
    known = jnp.isfinite(thetas).all()
    thetas = jnp.where(known, thetas, theta[None])
    keys = jax.random.split(key, len(pivots))

    def one_row(row: Any) -> tuple[Array, Check]:
        def draw(theta: Array, key: Array) -> tuple[Array, Check]:
            params = space.unravel(theta)
            if structure is None:
                y, check = distribution.draw(Density(model, params, row, like), key, each)
            else:
                first, key = jax.random.split(key)
                z = structure.named(row[1].drawn(first, theta - estimate, each))
                x = Given(jax.tree.map(lambda a: jnp.repeat(a[None], each, axis=0), row[0]), z)
                y, check = distribution.simulate(
                    conditional_model(model), params, x, each, key, like
                )  # type: ignore[arg-type]
                check = jax.tree.map(lambda leaf: leaf[jnp.argmax(check.fault != 0)], check)
            return _one_array("A row of y", y), check

        y, check = jax.vmap(draw)(thetas, keys)
        ordered = jnp.sort(y.reshape(-1, *y.shape[2:]), axis=0)
        found = ordered[jnp.floor(levels * len(ordered)).astype(int)]
        check = jax.tree.map(lambda leaf: leaf[jnp.argmax(check.fault != 0)], check)
        valid = known & (check.fault == 0) & ~jnp.isnan(y).any()
        check = check._replace(fault=check.fault * known)
        return jnp.moveaxis(jnp.where(valid, found, jnp.nan), 0, -1), check

    rows = x if structure is None else (x, effects)
    return _over_rows(one_row, rows, 8 if model.sampler is not None else 1)
