"""Symmetric distributions: the normal, logistic, Student's t and multivariate normal."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr

import mlejax as mle
from mlejax import special
from mlejax.models import _terms
from mlejax.models._base import REAL, Params, ReadyModel, distribution
from mlejax.models._starts import Sample, Shift, as_numbers, complete, positive_or, shares

LOC_SCALE = {"loc": mle.constraints.real, "scale": mle.constraints.positive}


def standard(params: Params, y: Array) -> Array:
    return (y - params["loc"]) / params["scale"]


def _moments(sample: Sample, given: Params) -> Params:
    loc = given.get("loc", sample.mean())
    return {"loc": loc, "scale": sample.spread(loc)}


normal = distribution(
    "normal",
    REAL,
    LOC_SCALE,
    logpdf=lambda p, y: _terms.normal(y, p["loc"], p["scale"]),
    tail=lambda p, y, upper: log_ndtr(-standard(p, y) if upper else standard(p, y)),
    sampler=lambda key, p: p["loc"] + p["scale"] * jax.random.normal(key),
    start=_moments,
    shift=Shift("loc"),
    mean=lambda p: p["loc"],
)


def _logistic_logpdf(params: Params, y: Array) -> Array:
    z = standard(params, y)
    return z - 2 * special.log1pexp(z) - jnp.log(params["scale"])


def _logistic_start(sample: Sample, given: Params) -> Params:
    start = _moments(sample, given)
    return start | {"scale": start["scale"] * math.sqrt(3) / math.pi}


logistic = distribution(
    "logistic",
    REAL,
    LOC_SCALE,
    logpdf=_logistic_logpdf,
    tail=lambda p, y, upper: -special.log1pexp(standard(p, y) if upper else -standard(p, y)),
    sampler=lambda key, p: p["loc"] + p["scale"] * jax.random.logistic(key),
    start=_logistic_start,
    shift=Shift("loc"),
    mean=lambda p: p["loc"],
)


def _t_log_peak(df: Array) -> Array:
    return special.log_rising(df / 2, 0.5) - 0.5 * jnp.log(df * math.pi)


def _t_logpdf(params: Params, y: Array) -> Array:
    df, z = params["df"], standard(params, y)
    return _t_log_peak(df) - jnp.log(params["scale"]) - (df + 1) / 2 * jnp.log1p(z * z / df)


def _t_tail(params: Params, y: Array, upper: bool) -> Array:
    df, z = params["df"], standard(params, y) * (-1 if upper else 1)
    # The incomplete beta function is in z², and has no slope at 0: there, integrate the series.
    central = z * z * (1 + 1 / df) < 1e-5
    near, square = jnp.where(central, z, 0.0), jnp.where(central, 1.0, z) ** 2
    cubic = near * near * (1 + 1 / df) / 6
    series = near * (1 - cubic * (1 - 0.15 * near * near * (1 + 3 / df)))
    both = _terms.beta_tail(
        df / 2, jnp.array(0.5), df / (df + square), square / (df + square), False
    )
    outer = jnp.where(z < 0, both - math.log(2), jnp.log1p(-0.5 * jnp.exp(both)))
    return jnp.where(central, jnp.log(0.5 + jnp.exp(_t_log_peak(df)) * series), outer)


def _t_start(sample: Sample, given: Params) -> Params:
    """The median, with the likeliest of some degrees of freedom and their scales by quartiles."""
    lower, median, upper = sample.quantiles(0.25, 0.5, 0.75)
    half_range = positive_or((upper - lower) / 2, sample.spread(median))
    df, quartile = jnp.array([[0.5, 1, 2, 4, 10, 30], [1.554, 1, 0.816, 0.741, 0.7, 0.683]])
    scale = jnp.stack([half_range / quartile, jnp.full(len(df), sample.spread(median))])
    return sample.likeliest(_t_logpdf, {"loc": median, "scale": scale, "df": df[None]} | given)


student_t = distribution(
    "student_t",
    REAL,
    LOC_SCALE | {"df": mle.constraints.positive},
    logpdf=_t_logpdf,
    tail=_t_tail,
    sampler=lambda key, p: p["loc"] + p["scale"] * jax.random.t(key, p["df"]),
    start=_t_start,
    shift=Shift("loc"),
    mean=lambda p: jnp.where(p["df"] > 1, p["loc"], jnp.nan),
)

_MEAN_COV = {"mean": mle.constraints.real, "cov": mle.constraints.positive_definite}


def _multivariate_logpdf(params: Params, y: Any) -> Array:
    y, root = as_numbers(y), jnp.linalg.cholesky(params["cov"])
    if y.shape != jnp.shape(params["mean"]):
        raise mle.InputError(
            f"A row of y has shape {y.shape}, and the mean {jnp.shape(params['mean'])}. Pass y as "
            "a matrix with a column per variable."
        )
    # Inverted once for all rows, each of which then costs a product.
    z = solve_triangular(root, jnp.eye(len(y)), lower=True) @ (y - params["mean"])
    return -0.5 * z @ z - jnp.sum(jnp.log(jnp.diag(root))) - len(y) * _terms.HALF_LOG_2PI


def _multivariate_init(y: Any, *, weights: Any = None, given: Any = None) -> Params:
    y = as_numbers(y)
    if y.ndim != 2:
        raise mle.InputError(f"y has shape {y.shape}. Pass a matrix with a column per variable.")
    share, size = shares(weights, len(y)), y.shape[1]

    def moments(given: Params) -> Params:
        mean = given.get("mean", share @ y)
        gaps = y - mean[None]
        cov = (gaps * share[:, None]).T @ gaps
        # Collinear columns still need a start inside the constraint.
        ridge = jnp.sqrt(jnp.finfo(y.dtype).eps) * jnp.diag(cov)
        return {"mean": mean, "cov": (cov + cov.T) / 2 + jnp.diag(positive_or(ridge, 1))}

    return complete(moments, given, _MEAN_COV, {"mean": (size,), "cov": (size, size)})


def _multivariate_sampler(key: Array, params: Params) -> Array:
    mean = params["mean"]
    return mean + jnp.linalg.cholesky(params["cov"]) @ jax.random.normal(key, jnp.shape(mean))


def _multivariate_mean(params: Params) -> Array:
    return params["mean"]


multivariate_normal = ReadyModel(
    _multivariate_logpdf,
    name="multivariate_normal",
    constraints=_MEAN_COV,
    sampler=_multivariate_sampler,
    init=_multivariate_init,
    mean=_multivariate_mean,
)
