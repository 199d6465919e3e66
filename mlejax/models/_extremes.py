"""The generalised extreme value and generalised Pareto distributions (Coles, 2001).

Both are written in t = log(1 + ξz)/ξ, which is smooth through the shape ξ = 0.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

import mlejax as mle
from mlejax import special
from mlejax.models import _terms
from mlejax.models._base import NON_NEGATIVE, REAL, Params, distribution, only_if
from mlejax.models._location import LOC_SCALE, standard
from mlejax.models._starts import Sample, Shift, positive_or

# The shapes that a start chooses from, each with its scale widened by each factor.
_SHAPES = (0.0, -0.6, -0.4, -0.2, 0.2, 0.5, 1.0, 2.0)
_WIDENINGS = (1.0, 2.0)


def _reduce(z: Array, shape: Array) -> tuple[Array, Array]:
    """t, and whether z is inside the support."""
    outside = shape * z <= -1
    z = jnp.where(outside, 0.0, z)
    return z * special.log1p_ratio(shape * z), ~outside


def _expand(t: Array | float, shape: Array) -> Array:
    """The z at which `_reduce` gives t."""
    return t * special.expm1_ratio(shape * t)


def _candidates(given: Params) -> tuple[Array, Array]:
    shapes = jnp.reshape(given.get("shape", jnp.array(_SHAPES)), (1, -1))
    return shapes, jnp.array(_WIDENINGS)[:, None]


def _gev_logpdf(params: Params, y: Array) -> Array:
    t, inside = _reduce(standard(params, y), params["shape"])
    return -(1 + params["shape"]) * t - jnp.exp(-t) - jnp.log(params["scale"]) + only_if(inside)


def _gev_tail(params: Params, y: Array, upper: bool) -> Array:
    t, inside = _reduce(standard(params, y), params["shape"])
    limit = only_if((params["shape"] > 0) == upper)
    return jnp.where(inside, _terms.hazard_tail(-t, not upper), limit)


def _gev_mean(params: Params) -> Array:
    """loc + scale·(Γ(1 − ξ) − 1)/ξ."""
    shape = params["shape"]
    near = jnp.abs(shape) < 1e-3
    far = jnp.where(near | (shape >= 1), 0.5, shape)
    # log Γ(1 − ξ)/ξ = γ + Σ ζ(k) ξᵏ⁻¹/k (DLMF 5.7.3).
    series = jnp.euler_gamma + shape * (
        math.pi**2 / 12 + shape * (1.2020569031595942 / 3 + shape * math.pi**4 / 360)
    )
    t = jnp.where(near, series, gammaln(1 - far) / far)
    return jnp.where(shape < 1, params["loc"] + params["scale"] * _expand(t, shape), jnp.inf)


def _gev_start(sample: Sample, given: Params) -> Params:
    """For each shape, match the quartiles, and widen the scale until every row is possible."""
    levels = (0.25, 0.5, 0.75)
    lower, median, upper = sample.quantiles(*levels)
    shape, widening = _candidates(given)
    first, middle, third = (_expand(-math.log(-math.log(p)), shape) for p in levels)
    scale = positive_or(upper - lower, sample.spread(median)) / (third - first)
    centre, offset = (given["loc"], 0.0) if "loc" in given else (median, middle)
    reach = jnp.where(shape > 0, centre - jnp.min(sample.y), centre - jnp.max(sample.y)) * shape
    scale = given.get("scale", widening * jnp.maximum(scale, 1.1 * reach / (1 + shape * offset)))
    # A given scale cannot widen, so the location gives way.
    excess = jnp.maximum(1.05 * reach - scale * (1 + shape * offset), 0)
    loc = centre - scale * offset - excess / jnp.where(shape == 0, 1, shape)
    return sample.likeliest(_gev_logpdf, {"loc": loc, "scale": scale, "shape": shape} | given)


gev = distribution(
    "gev",
    REAL,
    LOC_SCALE | {"shape": mle.constraints.real},
    logpdf=_gev_logpdf,
    tail=_gev_tail,
    sampler=lambda key, p: p["loc"] + p["scale"] * _expand(jax.random.gumbel(key), p["shape"]),
    start=_gev_start,
    shift=Shift("loc"),
    mean=_gev_mean,
)


def _pareto_logpdf(params: Params, y: Array) -> Array:
    t, inside = _reduce(y / params["scale"], params["shape"])
    return -(1 + params["shape"]) * t - jnp.log(params["scale"]) + only_if(inside)


def _pareto_tail(params: Params, y: Array, upper: bool) -> Array:
    t, inside = _reduce(y / params["scale"], params["shape"])
    value = -t if upper else special.log1mexp(jnp.where(inside, t, 1.0))
    return jnp.where(inside, value, -jnp.inf if upper else 0.0)


def _pareto_start(sample: Sample, given: Params) -> Params:
    """For each shape, match the median, and widen the scale until every row is possible."""
    shape, widening = _candidates(given)
    median = positive_or(sample.quantiles(0.5)[0], sample.spread(jnp.zeros(())))
    scale = jnp.maximum(median / _expand(math.log(2), shape), -1.1 * shape * jnp.max(sample.y))
    return sample.likeliest(_pareto_logpdf, {"scale": widening * scale, "shape": shape} | given)


generalized_pareto = distribution(
    "generalized_pareto",
    NON_NEGATIVE,
    {"scale": mle.constraints.positive, "shape": mle.constraints.real},
    logpdf=_pareto_logpdf,
    tail=_pareto_tail,
    sampler=lambda key, p: p["scale"] * _expand(jax.random.exponential(key), p["shape"]),
    start=_pareto_start,
    shift=Shift("scale", "log", 1),
    mean=lambda p: jnp.where(p["shape"] < 1, p["scale"] / (1 - p["shape"]), jnp.inf),
)
