"""Generalised linear models."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax.models import _binomial, _counts, _location, _positive, _spreads, _terms
from mlejax.models._base import COUNTS, POSITIVE, REAL, Domain, Params, ReadyModel, choose
from mlejax.models._design import Columns, predictor, read_columns
from mlejax.models._links import LINKS, PROBABILITY_LINKS, Link
from mlejax.models._starts import Sample, complete, least_squares, positive_or


@dataclasses.dataclass(frozen=True)
class _Family:
    """A distribution in terms of its mean and its `own` parameter, if it has one."""

    links: tuple[str, ...]
    domain: Domain
    base: Any
    as_base: Callable[[Array, Any], Params]
    logpdf: Callable[[Array, Array, Link, Any], Array]
    variance: Callable[[Array], Array]
    spreads: Callable[[Array, Array, Any], tuple[Array, Array]]
    own: str | None = None
    own_start: Callable[[Sample, Array], Array] | None = None

    def __reduce__(self) -> Any:
        return _family, (next(name for name, own in _FAMILIES.items() if own is self),)


def _family(name: str) -> _Family:
    return _FAMILIES[name]


_COUNT_LINKS = ("log", "identity", "sqrt")
_FAMILIES = {
    "normal": _Family(
        ("identity", "log", "inverse"),
        REAL,
        _location.normal,
        lambda mean, sigma: {"loc": mean, "scale": sigma},
        lambda y, eta, link, sigma: _terms.normal(y, link.inverse(eta), sigma),
        jnp.ones_like,
        _spreads.normal,
        "sigma",
        Sample.spread,
    ),
    "poisson": _Family(
        _COUNT_LINKS,
        COUNTS,
        _counts.poisson,
        lambda mean, _: {"mean": mean},
        lambda y, eta, link, _: _terms.poisson(y, link.log_mean(eta)),
        lambda mean: mean,
        _spreads.poisson,
    ),
    "gamma": _Family(
        ("log", "inverse", "identity"),
        POSITIVE,
        _positive.gamma,
        lambda mean, shape: {"shape": shape, "rate": shape / mean},
        lambda y, eta, link, shape: _terms.gamma(y, link.log_mean(eta), shape),
        jnp.square,
        _spreads.gamma,
        "shape",
        lambda sample, mean: _positive.gamma_shape(sample, jnp.log(mean)),
    ),
    "negative_binomial": _Family(
        _COUNT_LINKS,
        COUNTS,
        _counts.negative_binomial,
        lambda mean, size: {"mean": mean, "size": size},
        lambda y, eta, link, size: _terms.negative_binomial(y, link.log_mean(eta), size),
        lambda mean: mean * (1 + mean),
        _spreads.negative_binomial,
        "size",
        _counts.moment_size,
    ),
}


def glm(family: str, link: str | None = None) -> ReadyModel:
    """A generalised linear model: link(E[y]) = x @ beta + offset (Nelder and Wedderburn, 1972).

    `x` is the design matrix, to which no intercept is added, or a dict of ``"design"`` with
    ``"offset"`` and, for the binomial, ``"trials"``; a binomial `y` counts successes. The
    coefficients are ``params["beta"]``. The first link listed is the default.

    ======================= =========================== =============
    family                  links                       own parameter
    ======================= =========================== =============
    ``"normal"``            identity, log, inverse      ``sigma``
    ``"binomial"``          logit, probit, cloglog, log
    ``"poisson"``           log, identity, sqrt
    ``"gamma"``             log, inverse, identity      ``shape``
    ``"negative_binomial"`` log, identity, sqrt         ``size``
    ======================= =========================== =============

    >>> import mlejax as mle
    >>> x = {"design": [[1.0], [1.0]], "trials": [10, 10]}
    >>> print(round(mle.loglik(glm("binomial"), {"beta": [0.0]}, [4, 5], x), 4))
    -2.9864
    """
    choose("family", family, [*_FAMILIES, "binomial"])
    links = (*PROBABILITY_LINKS, "log") if family == "binomial" else _FAMILIES[family].links
    link = links[0] if link is None else link
    choose(f"For the {family} family, link", link, links)
    name, chosen = f"glm({family!r}, {link!r})", LINKS[link]
    if family == "binomial":
        return ReadyModel(
            partial(_binomial_logpdf, chosen),
            name=name,
            constraints={"beta": mle.constraints.real},
            support=mle.support.integers(0, _binomial.most_successes),
            sampler=partial(_binomial_sampler, chosen),
            init=partial(_binomial_init, chosen),
            logcdf=partial(_binomial_tail, chosen, False),
            logsf=partial(_binomial_tail, chosen, True),
            mean=partial(_binomial_mean, chosen),
            lower_bound=_binomial.logit_bound if link == "logit" else None,
            check_data=_binomial.check,
            _spreads=partial(_binomial_spreads, chosen),
            _levels=(2, False),
            _slack=_below_certainty if link == "log" else None,
            takes_x=True,
        )
    kind = _FAMILIES[family]
    return ReadyModel(
        partial(_logpdf, kind, chosen),
        name=name,
        constraints=_constraints(kind),
        support=kind.domain.support,
        sampler=partial(_sampler, kind, chosen),
        init=partial(_init, kind, chosen),
        logcdf=partial(_tail, "logcdf", kind, chosen),
        logsf=partial(_tail, "logsf", kind, chosen),
        mean=partial(_mean, chosen),
        check_data=partial(kind.domain.check, name),
        _spreads=partial(_row_spreads, kind, chosen),
        _slack=_eta if kind.domain.counts and link != "log" else None,
        takes_x=True,
    )


def _constraints(family: _Family) -> dict[str, Any]:
    own = {family.own: mle.constraints.positive} if family.own else {}
    return {"beta": mle.constraints.real} | own


def _eta(params: Params, x: Any) -> Array:
    return predictor(params["beta"], read_columns(x, ("offset",), 1))


def _mean(link: Link, params: Params, x: Any) -> Array:
    return link.inverse(_eta(params, x))


def _logpdf(family: _Family, link: Link, params: Params, y: Any, x: Any = None) -> Array:
    y, outside = family.domain.guard(y)
    return family.logpdf(y, _eta(params, x), link, family.own and params[family.own]) + outside


def _row_spreads(family: _Family, link: Link, params: Params, y: Any, x: Any) -> Any:
    return family.spreads(y, _mean(link, params, x), family.own and params[family.own])


def _base_params(family: _Family, link: Link, params: Params, x: Any) -> Params:
    return family.as_base(_mean(link, params, x), family.own and params[family.own])


def _sampler(family: _Family, link: Link, key: Array, params: Params, x: Any = None) -> Array:
    return family.base.sampler(key, _base_params(family, link, params, x))


def _tail(which: str, family: _Family, link: Link, params: Params, y: Any, x: Any = None) -> Array:
    return getattr(family.base, which)(_base_params(family, link, params, x), y)


def _scoring_step(link: Link, columns: Columns, y: Array, mean: Array, precision: Array) -> Array:
    """The coefficients after one reweighted least squares step from `mean`."""
    eta = link.forward(mean)
    slope = jax.jvp(link.inverse, (eta,), (jnp.ones_like(eta),))[1]
    weights = precision * slope**2
    weights /= jnp.sum(weights)
    working = eta + (y - mean) / slope - columns.get("offset", 0.0)
    return least_squares(columns["design"], working, weights)


def _drawn_back(beta: Array, columns: Columns, sample: Sample, level: Array) -> Array:
    """`beta`, drawn towards a constant η of `level` until every row's η has the sign of that."""
    design, sign = columns["design"], jnp.sign(level)
    offset = sign * columns.get("offset", jnp.zeros(len(design)))
    flat = least_squares(
        design, jnp.full(len(design), level - sign * jnp.min(offset)), sample.shares
    )
    bold, safe = sign * (design @ beta) + offset, sign * (design @ flat) + offset
    room = jnp.min(jnp.where((bold <= safe / 1000) & (safe > 0), 0.8 * safe / (safe - bold), 1.0))
    return flat + room * (beta - flat)


def _init(
    family: _Family, link: Link, y: Any, x: Any = None, *, weights: Any = None, given: Any = None
) -> Params:
    columns, sample = read_columns(x, ("offset",), 2), Sample.of(y, weights)
    sample = sample._replace(y=family.domain.guard(sample.y)[0])

    def coefficients() -> Array:
        typical = positive_or(sample.average(jnp.abs(sample.y)), 0.1)
        if family.domain.counts:
            near = sample.y + jnp.minimum(typical, 0.5)
        elif family.domain is POSITIVE or link is LINKS["identity"]:
            near = sample.y
        else:
            near = jnp.where(sample.y < 0, -1, 1) * jnp.maximum(jnp.abs(sample.y), 0.01 * typical)
            near = jnp.maximum(near, 0.01 * typical) if link is LINKS["log"] else near
        beta = _scoring_step(link, columns, sample.y, near, sample.shares / family.variance(near))
        if link is LINKS["log"] or family.domain is REAL:
            return beta
        return _drawn_back(beta, columns, sample, link.forward(typical))

    def start(given: Params) -> Params:
        beta = given["beta"] if "beta" in given else coefficients()
        if family.own is None or family.own_start is None:
            return {"beta": beta}
        mean = link.inverse(predictor(beta, columns))
        return {"beta": beta, family.own: family.own_start(sample, mean)}

    return complete(start, given, _constraints(family), {"beta": columns["design"].shape[1:]})


def _binomial_row(params: Params, x: Any) -> tuple[Array, Array | None]:
    columns = read_columns(x, _binomial.EXTRAS, 1)
    return predictor(params["beta"], columns), columns.get("trials")


def _below_certainty(params: Params, x: Any) -> Array:
    return -jnp.expm1(_binomial_row(params, x)[0])


def _binomial_logpdf(link: Link, params: Params, y: Any, x: Any = None) -> Array:
    eta, trials = _binomial_row(params, x)
    return _binomial.logpdf(link, eta, y, trials)


def _binomial_tail(link: Link, upper: bool, params: Params, y: Any, x: Any = None) -> Array:
    eta, trials = _binomial_row(params, x)
    return _binomial.tail(link, eta, y, trials, upper)


def _binomial_sampler(link: Link, key: Array, params: Params, x: Any = None) -> Array:
    eta, trials = _binomial_row(params, x)
    return _binomial.sample(key, link.inverse(eta), trials)


def _binomial_mean(link: Link, params: Params, x: Any) -> Array:
    eta, trials = _binomial_row(params, x)
    return link.inverse(eta) * (1 if trials is None else trials)


def _binomial_spreads(link: Link, params: Params, y: Any, x: Any) -> Any:
    eta, trials = _binomial_row(params, x)
    hits, misses = jnp.exp(link.log_mean(eta)), jnp.exp(link.log_rest(eta))
    return _spreads.binomial(y, hits, misses, 1.0 if trials is None else trials)


def _binomial_init(
    link: Link, y: Any, x: Any = None, *, weights: Any = None, given: Any = None
) -> Params:
    """One scoring step from the empirical logits, or their like for another link."""
    columns, sample = read_columns(x, _binomial.EXTRAS, 2), Sample.of(y, weights)
    trials = columns.get("trials", 1.0)

    def start(given: Params) -> Params:
        near = (sample.y + 0.5) / (trials + 1)
        precision = sample.shares * trials / (near * (1 - near))
        observed = sample.y / jnp.maximum(trials, 1)
        beta = _scoring_step(link, columns, observed, near, precision)
        if link is LINKS["log"]:
            beta = _drawn_back(beta, columns, sample, jnp.log(sample.average(near)))
        return {"beta": beta}

    shapes = {"beta": columns["design"].shape[1:]}
    return complete(start, given, {"beta": mle.constraints.real}, shapes)
