"""Regression for a category: unordered (multinomial logit) or ordered (cumulative link)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax.models import _terms
from mlejax.models._base import Params, ReadyModel, choose, only_if, whole_number
from mlejax.models._checks import is_count_up_to, require
from mlejax.models._design import predictor, read_columns
from mlejax.models._links import LINKS, PROBABILITY_LINKS, Link
from mlejax.models._starts import Sample, as_numbers, complete, least_squares

_MULTINOMIAL = {"beta": mle.constraints.real}
_ORDERED = {"beta": mle.constraints.real, "cuts": mle.constraints.ordered}


def multinomial(categories: int) -> ReadyModel:
    """The multinomial logit: log(P(y = j) / P(y = 0)) = x @ beta[:, j − 1].

    `y` is a code from 0 to ``categories − 1``, and `x` the design matrix, to which no intercept is
    added. For a table of counts, give each cell a row and its count as a weight. The model's
    `mean` is the vector of the categories' probabilities.

    >>> import mlejax as mle
    >>> print(round(mle.loglik(multinomial(3), {"beta": [[0.0, 0.0]]}, [2], [[1.0]]), 4))
    -1.0986
    """
    count = whole_number("categories", categories, 2)
    return _categorical(
        f"multinomial({count})",
        count,
        partial(_multinomial_logpdf, count),
        constraints=_MULTINOMIAL,
        init=partial(_multinomial_init, count),
        _levels=(count, False),
    )


def ordered(categories: int, link: str = "logit") -> ReadyModel:
    """Ordered regression: link(P(y ≤ j)) = cuts[j] − x @ beta − offset (McCullagh, 1980).

    `y` is a code from 0 to ``categories − 1``. `x` is the design matrix, or a dict of ``"design"``
    and ``"offset"``; it must have no constant column, since the cuts take the intercept's place.
    `link` is ``"logit"`` (proportional odds), ``"probit"`` or ``"cloglog"``. The model's `mean` is
    the vector of the categories' probabilities.

    >>> import mlejax as mle
    >>> params = {"beta": [1.0], "cuts": [0.0, 1.0]}
    >>> print(round(mle.loglik(ordered(3), params, [0], [[0.0]]), 4))
    -0.6931
    """
    count = whole_number("categories", categories, 2)
    choose("link", link, PROBABILITY_LINKS)
    return _categorical(
        f"ordered({count}, {link!r})",
        count,
        partial(_ordered_logpdf, count, LINKS[link]),
        constraints=_ORDERED,
        init=partial(_ordered_init, count, LINKS[link]),
        absorbs_intercept=True,
        _levels=(count, count > 2),
    )


def _categorical(name: str, count: int, logpdf: partial[Array], **parts: Any) -> ReadyModel:
    """The model, with its sampler, tails and mean all read off the categories' probabilities."""
    return ReadyModel(
        logpdf,
        name=name,
        support=mle.support.finite(range(count)),
        sampler=partial(_sampler, count, logpdf),
        logcdf=partial(_tail, count, logpdf, False),
        logsf=partial(_tail, count, logpdf, True),
        mean=partial(_probabilities, count, logpdf),
        check_data=partial(_check_codes, name, count),
        takes_x=True,
        **parts,
    )


def _check_codes(name: str, count: int, y: Any, x: Any, weights: Any) -> None:
    remedy = (
        f"{name} takes the codes 0 to {count - 1}. Number the categories from 0, as "
        "np.unique(y, return_inverse=True)[1] does."
    )
    require(is_count_up_to, remedy, y, weights, count - 1)


def _log_probabilities(count: int, logpdf: Any, params: Params, x: Any) -> Array:
    return jax.vmap(lambda y: logpdf(params, y, x))(jnp.arange(count))


def _probabilities(count: int, logpdf: Any, params: Params, x: Any) -> Array:
    return jnp.exp(_log_probabilities(count, logpdf, params, x))


def _sampler(count: int, logpdf: Any, key: Array, params: Params, x: Any = None) -> Array:
    return jax.random.categorical(key, _log_probabilities(count, logpdf, params, x)).astype(int)


def _tail(count: int, logpdf: Any, upper: bool, params: Params, y: Any, x: Any = None) -> Array:
    member = (jnp.arange(count) > as_numbers(y)) == upper
    return _terms.log_sum(list(_log_probabilities(count, logpdf, params, x) + only_if(member)))


def _indicators(count: int, y: Any) -> Array:
    y = as_numbers(y)
    if y.size != 1:
        raise mle.InputError(f"A row of y has shape {y.shape}. Pass one code, 0 to {count - 1}.")
    return (jnp.arange(count) == y.reshape(())).astype(y.dtype)


def _frequencies(count: int, sample: Sample) -> Array:
    """The categories' shares, none of them 0."""
    seen = sample.shares @ jax.vmap(partial(_indicators, count))(sample.y)
    smoothed = seen + 0.5 / max(len(sample.y), 1) / count
    return smoothed / jnp.sum(smoothed)


def _multinomial_logpdf(count: int, params: Params, y: Any, x: Any = None) -> Array:
    eta = predictor(params["beta"], read_columns(x, (), 1))
    if eta.shape != (count - 1,):
        raise mle.InputError(f"beta needs {count - 1} columns, one for each category after 0.")
    chosen, logits = _indicators(count, y), jnp.concatenate([jnp.zeros(1), eta])
    # Measured from the observed category, so that the score keeps its digits under separation.
    return -jax.nn.logsumexp(logits - jnp.sum(chosen * logits)) + only_if(chosen.any())


def _multinomial_init(
    count: int, y: Any, x: Any = None, *, weights: Any = None, given: Any = None
) -> Params:
    design, sample = read_columns(x, (), 2)["design"], Sample.of(y, weights)

    def start(given: Params) -> Params:
        logs = jnp.log(_frequencies(count, sample))
        constant = least_squares(design, jnp.ones(len(design)), sample.shares)
        return {"beta": jnp.outer(constant, logs[1:] - logs[0])}

    return complete(start, given, _MULTINOMIAL, {"beta": (design.shape[1], count - 1)})


def _ordered_logpdf(count: int, link: Link, params: Params, y: Any, x: Any = None) -> Array:
    eta, cuts = predictor(params["beta"], read_columns(x, ("offset",), 1)), params["cuts"]
    if jnp.shape(cuts) != (count - 1,):
        raise mle.InputError(f"cuts has shape {jnp.shape(cuts)}, and needs {count - 1} values.")
    chosen = _indicators(count, y)
    # As products, the two cuts are linear predictors too, however many categories there are.
    below, above = chosen[1:] @ cuts - eta, chosen[:-1] @ cuts - eta
    first, last = ~chosen[1:].any(), ~chosen[:-1].any()
    start = (
        jnp.where(first, -jnp.inf, link.log_mean(below)),
        jnp.where(first, 0, link.log_rest(below)),
    )
    end = jnp.where(last, 0, link.log_mean(above)), jnp.where(last, -jnp.inf, link.log_rest(above))
    return _terms.between(start, end) + only_if(chosen.any())


def _ordered_init(
    count: int, link: Link, y: Any, x: Any = None, *, weights: Any = None, given: Any = None
) -> Params:
    columns, sample = read_columns(x, ("offset",), 2), Sample.of(y, weights)
    width = columns["design"].shape[1]

    def start(given: Params) -> Params:
        beta = given.get("beta", jnp.zeros(width))
        cuts = link.forward(jnp.cumsum(_frequencies(count, sample))[:-1])
        return {"beta": beta, "cuts": cuts + sample.average(predictor(beta, columns))}

    return complete(start, given, _ORDERED, {"beta": (width,), "cuts": (count - 1,)})
