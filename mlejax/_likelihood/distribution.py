"""One row's distribution function, quantiles and draws, from its density."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._core.errors import InputError
from mlejax._jaxpr.closures import frozen
from mlejax._model import quadrature
from mlejax._model.density import call
from mlejax._model.effects.groups import Groups
from mlejax._model.effects.marginal import Marginal, conditional_model
from mlejax._model.faults import Check, check_mass, passed
from mlejax._model.model import Model
from mlejax._model.row import Density, form_of
from mlejax._model.support import Finite
from mlejax._model.units import units_of
from mlejax._numerics.blocks import map_in_blocks
from mlejax._numerics.special.elementary import log1mexp


def logcdf(model: Model, params: Any, y: Any, x: Any = None) -> Array:
    """log P(Y ≤ y) for one row, differentiable; NaN where the integral fails its checks."""
    return log_tail(model, params, y, x, upper=False)[0]


def logsf(model: Model, params: Any, y: Any, x: Any = None) -> Array:
    """log P(Y > y) for one row, differentiable; NaN where the integral fails its checks."""
    return log_tail(model, params, y, x, upper=True)[0]


def log_tail(model: Model, params: Any, y: Any, x: Any, *, upper: bool) -> tuple[Array, Check]:
    """One tail: the model's own, else integrated, else the complement of the model's other."""
    density = Density(model, params, x, form_of(y))
    own, other = (model.logsf, model.logcdf) if upper else (model.logcdf, model.logsf)
    name = "logsf" if upper else "logcdf"
    if own is not None:
        return _one_number(name, call(name, own, params, y, x)), passed(density.dtype)
    units_of(model).require_rows(name)
    if model.support is None:
        if other is None:
            raise InputError(f"model: {name} needs Model(..., support=...) or {name}=.")
        value, check = log_tail(model, params, y, x, upper=not upper)
        return log1mexp(value), check

    leaves = jax.tree.leaves(y)
    listed = isinstance(model.support, Finite)
    if len(leaves) != 1 or jnp.size(leaves[0]) != 1:
        raise InputError(f"y: {name} needs one number per row.")
    point = jnp.asarray(leaves[0], density.dtype).reshape(())
    parts, error = _split_listed(density, point) if listed else _split_range(density, point)

    # With both parts, the one near 1 is as accurate as the other, and the mass can be checked.
    total = jax.nn.logsumexp(lax.stop_gradient(parts))
    depth = jnp.where(jnp.isfinite(parts), total - lax.stop_gradient(parts), 1)
    check = check_mass(
        total, jnp.max(error / jnp.maximum(depth, 1)), normalized=not model.normalize
    )
    wanted, rest = (parts[1], parts[0]) if upper else (parts[0], parts[1])
    both = jnp.isfinite(parts).all()
    share = -jnp.logaddexp(0, jnp.where(both, rest - wanted, 0))
    value = jnp.where(both, share, jnp.where(jnp.isfinite(wanted), 0, -jnp.inf))
    unknown = jnp.isnan(point)
    check = Check(jnp.where(unknown, 0, check.fault), check.figure)
    return value * jnp.where((check.fault == 0) & ~unknown, 1, jnp.nan), check


def log_between(model: Model, params: Any, lower: Any, upper: Any, x: Any) -> tuple[Array, Check]:
    """log P(lower < Y ≤ upper) for one row, by one integral over that part of the support."""
    if units_of(model).support is None:
        raise InputError(
            "model: log_probability integrates one row, and needs Model(..., support=...)."
        )
    density = Density(model, params, x)
    lower, upper = (jnp.asarray(end, density.dtype) for end in (lower, upper))
    if isinstance(model.support, Finite):
        values, masses = density.outcomes(), density.listed_log_masses()
        member = (lower < values) & (values <= upper) & jnp.isfinite(masses)
        terms = jnp.where(member, masses, jnp.where(member.any(), -jnp.inf, 0))
        value = jnp.where(member.any(), jax.nn.logsumexp(terms), -jnp.inf)
        total, error = jax.nn.logsumexp(lax.stop_gradient(masses)), jnp.zeros(())
    else:
        value, total, error = _integral_between(density, lower, upper)
    check = check_mass(total, error, normalized=not model.normalize)
    if model.normalize:
        value -= density.log_mass()[0]
    unknown = jnp.isnan(lower) | jnp.isnan(upper)
    check = Check(jnp.where(unknown, 0, check.fault), check.figure)
    return value * jnp.where((check.fault == 0) & ~unknown, 1, jnp.nan), check


def _integral_between(density: Density, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The log masses of (lower, upper] and of the whole support, and their relative error."""
    kernel, whole = density.on_nodes(), density.domain()

    def survey() -> tuple[quadrature.Peak, Array, Array]:
        """Work that all rows share, unless they have an x. The whole mass is only a check."""
        peak = quadrature.locate(kernel, whole)
        parts = quadrature.partition(kernel, whole, peak)
        return peak, parts.log_mass, parts.error

    peak, total, total_error = frozen(survey)
    if whole.discrete:
        lower, upper = jnp.floor(lower) + 1, jnp.floor(upper)
    lo, hi = (
        jnp.where(lower > whole.lo, lower, whole.lo),
        jnp.where(upper < whole.hi, upper, whole.hi),
    )
    empty = ~(lo <= hi) | (lo == jnp.inf) | (hi == -jnp.inf)
    part = quadrature.Domain(
        jnp.where(empty, peak.centre + whole.discrete, lo),
        jnp.where(empty, peak.centre, hi),
        whole.discrete,
    )
    value, error = quadrature.log_integral(kernel, part, peak)
    depth = jnp.where(jnp.isfinite(value), total - lax.stop_gradient(value), 1)
    return value, total, jnp.maximum(total_error, error / jnp.maximum(depth, 1))


def quantiles(density: Density, levels: Array) -> tuple[Array, Check]:
    """The outcomes at a vector of cumulative probabilities, by inverting the density.

    Counts are integers. If the check fails they are the least integer, and real outcomes are NaN.
    """
    normalized = not density.model.normalize
    support = density.model.support
    if isinstance(support, Finite):
        masses = lax.stop_gradient(density.listed_log_masses())
        total = jax.nn.logsumexp(masses)
        check = check_mass(total, 0.0, normalized=normalized)
        table = jax.tree.leaves(density.outcomes())[0]
        order = jnp.argsort(table.reshape(len(table), -1)[:, 0])
        cumulative = jnp.cumsum(jnp.exp(masses - total)[order])
        points = table[order[jnp.searchsorted(cumulative, levels * cumulative[-1])]]
    else:
        kernel, domain = density.on_nodes(), density.domain()
        peak = quadrature.locate(kernel, domain, density.hint())
        parts = quadrature.partition(kernel, domain, peak, normalized=normalized)
        check = check_mass(parts.log_mass, parts.error, normalized=normalized)
        points = quadrature.quantiles(kernel, parts, levels)
        points = points.astype(int) if domain.discrete else points
    if points.dtype.kind == "b":
        points = points.astype(int)
    invalid = jnp.nan if points.dtype.kind == "f" else jnp.iinfo(points.dtype).min
    return jnp.where(check.fault == 0, points, invalid), check


def draw(density: Density, key: Array, count: int) -> tuple[Any, Check]:
    """``count`` outcomes along a leading axis, from the sampler or else by inversion.

    Given ``density.like``, inverted outcomes have its structure and shape.
    """
    model, dtype = density.model, density.dtype
    if model.sampler is not None:
        return jax.vmap(density.sample)(jax.random.split(key, count)), passed(dtype)
    if not (units := units_of(model)).can_draw:
        raise InputError(f"model: simulation needs {units.sources}.")
    levels = jax.random.uniform(key, (count,), dtype, minval=jnp.finfo(dtype).eps / 2)
    points, check = quantiles(density, levels)
    if density.like is not None:
        points = jax.tree.map(lambda a: points.reshape(count, *jnp.shape(a)), density.like)
    return points, check


def simulate(
    model: Model, params: Any, x: Any, rows: int | None, key: Array, like: Any = None
) -> tuple[Any, Check]:
    """A whole sample of y: one for each row of `x`, or `rows` of them. `like` is one row's y.

    The check is one for each row if the densities differ. For a joint model `rows` may be None.
    """
    if isinstance(model, Marginal):
        first, key = jax.random.split(key)
        model, x = conditional_model(model), Groups(model).given_draws(first, x)
    by_row = units_of(model).divisible
    if model.sampler is not None and not by_row:
        density = Density(model, params, x)
        y = density.sample(key)
        if rows is not None and any(leaf.shape[:1] != (rows,) for leaf in jax.tree.leaves(y)):
            raise InputError(
                f"sampler returned shape {jax.tree.map(jnp.shape, y)}, where {rows} rows are "
                "wanted. A joint model's sampler draws all the rows at once."
            )
        return y, passed(density.dtype)
    if x is None or not by_row:
        return draw(Density(model, params, None, like), key, rows or 1)

    def one_row(row: tuple[Any, Array]) -> tuple[Any, Check]:
        y, check = draw(Density(model, params, row[0], like), row[1], 1)
        return jax.tree.map(lambda leaf: leaf[0], y), check

    keys = jax.random.split(key, len(jax.tree.leaves(x)[0]))
    if model.sampler is not None:
        return jax.vmap(one_row)((x, keys))
    listed = model.support.values.size if isinstance(model.support, Finite) else 512
    return map_in_blocks(one_row, jax.tree.map(jnp.asarray, (x, keys)), max(2**16 // listed, 1))


def _one_number(name: str, value: Any) -> Array:
    if jnp.size(value) != 1:
        raise InputError(f"{name} returned shape {jnp.shape(value)} for one row, not a scalar.")
    return jnp.asarray(value, float).reshape(())


def _split_listed(density: Density, point: Array) -> tuple[Array, Array]:
    """The log masses at or below ``point`` and above it."""
    masses = density.listed_log_masses()
    below = jax.tree.leaves(density.outcomes())[0].reshape(-1) <= point
    member = jnp.stack([below, ~below]) & jnp.isfinite(masses)[None]
    some = member.any(axis=1)
    terms = jnp.where(member, masses[None], jnp.where(some, -jnp.inf, 0)[:, None])
    return jnp.where(some, jax.nn.logsumexp(terms, axis=1), -jnp.inf), jnp.zeros(2)


def _split_range(density: Density, point: Array) -> tuple[Array, Array]:
    """The log masses at or below ``point`` and above it, with their relative errors."""
    kernel, whole = density.on_nodes(), density.domain()
    peak = quadrature.locate(kernel, whole)
    last, first = (jnp.floor(point), jnp.floor(point) + 1) if whole.discrete else (point, point)
    halves = quadrature.Domain(
        jnp.stack([whole.lo, jnp.where(first > whole.lo, first, whole.lo)]),
        jnp.stack([jnp.where(last < whole.hi, last, whole.hi), whole.hi]),
        whole.discrete,
    )
    return jax.vmap(lambda half: quadrature.log_integral(kernel, half, peak))(halves)
