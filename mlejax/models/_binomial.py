"""The binomial distribution of a row, given its linear predictor and its number of trials."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from mlejax.models import _terms
from mlejax.models._base import is_count, only_if
from mlejax.models._checks import is_count_up_to, require
from mlejax.models._design import read_columns
from mlejax.models._links import LINKS, Link
from mlejax.models._starts import as_numbers

EXTRAS = ("offset", "trials")


def logpdf(link: Link, eta: Array, y: Any, trials: Array | None) -> Array:
    y = as_numbers(y)
    if trials is None and link.symmetric:
        return link.log_mean((2 * y - 1) * eta) + only_if((y == 0) | (y == 1))
    total = 1.0 if trials is None else trials
    possible = is_count(y) & is_count(total - y)
    hits, misses = jnp.where(possible, y, 0.0), jnp.where(possible, total - y, 0.0)
    ways = gammaln(hits + misses + 1) - gammaln(hits + 1) - gammaln(misses + 1)
    # The cloglog's log(1 − p) overflows, and a count of 0 must not multiply that.
    rest = link.log_rest(eta if link.symmetric else jnp.where(misses > 0, eta, -1.0))
    value = hits * link.log_mean(eta) + misses * rest + (ways + only_if(possible))
    return value + only_if(eta <= 0) if link is LINKS["log"] else value


def tail(link: Link, eta: Array, y: Any, trials: Array | None, upper: bool) -> Array:
    """P(Y ≤ k) = I₁₋ₚ(n − k, k + 1)."""
    y, total = jnp.floor(as_numbers(y)), 1.0 if trials is None else trials
    beyond = (y < 0) | (y >= total)
    p, q = jnp.exp(link.log_mean(eta)), jnp.exp(link.log_rest(eta))
    a, b = jnp.where(beyond, 1.0, total - y), jnp.where(beyond, 1.0, y + 1)
    return jnp.where(beyond, only_if((y < 0) == upper), _terms.beta_tail(a, b, q, p, upper))


def sample(key: Array, probability: Array, trials: Array | None) -> Array:
    if trials is None:
        return jax.random.bernoulli(key, probability).astype(int)
    return jax.random.binomial(key, trials, probability).astype(int)


def check(y: Any, x: Any, weights: Any) -> None:
    remedy = (
        "a binomial y counts the successes among x['trials'], which is 1 unless given. For "
        "proportions, pass the counts as y, and x={'design': ..., 'trials': ...}."
    )
    trials = x.get("trials", 1) if isinstance(x, Mapping) else 1
    require(is_count_up_to, remedy, y, weights, trials)


def most_successes(params: Any, x: Any) -> Array | float:
    return read_columns(x, EXTRAS, 1).get("trials", 1.0)


def logit_bound(y: Any, x: Any, weights: Any = None) -> Array:
    """XᵀX/4 with each row counted by its weight and trials (Böhning and Lindsay, 1988)."""
    columns = read_columns(x, EXTRAS, 2)
    design = columns["design"]
    counts = columns.get("trials", jnp.ones(len(design))) * (1 if weights is None else weights)
    counted = (counts > 0)[:, None]  # A row of weight 0 may hold NaN.
    return jnp.where(counted, design * counts[:, None], 0).T @ jnp.where(counted, design, 0) / 4
