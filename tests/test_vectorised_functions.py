"""Each replacement against mpmath, beside the function that it replaces."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from scipy.special import gammaln

from mlejax._jaxpr.rewriting import rewrite

pytestmark = pytest.mark.optimised

TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
RANDOM = np.random.default_rng(0)


def spread(low, high, count=150):
    return np.exp(RANDOM.uniform(np.log(low), np.log(high), count))


def both_signs(*parts):
    return np.concatenate([*parts, *(-part for part in parts)])


def evaluate(function, *args):
    """Our values and XLA's."""
    with jax.enable_x64(True):
        ours, theirs = jax.jit(lambda *a: (jax.vmap(rewrite(function))(*a), function(*a)))(*args)
    return np.asarray(ours), np.asarray(theirs)


def ulps(values, exact, floor):
    """Errors in units of the last place of the exact value, or of `floor` if that is larger."""
    rounded = np.array([float(e) for e in exact])
    normal = (np.abs(rounded) > 4 * TINY) & (np.abs(rounded) < HUGE / 4)
    error = np.array([float(abs(mp.mpf(float(v)) - e)) for v, e in zip(values, exact, strict=True)])
    unit = np.spacing(np.maximum(np.abs(rounded), floor)[normal])
    # An error below the smallest normal number may have been flushed in a term of the result.
    return np.where(error[normal] < TINY, 0, error[normal]) / unit


def polygamma(order):
    def exact(x):
        if x > 0:
            return mp.psi(order, x)
        with mp.workdps(60):  # By reflection, as mpmath would recur all the way to zero.
            c = mp.pi * mp.cospi(x) / mp.sinpi(x)
            q = mp.pi**2 + c * c
            pole = (-c, q, -2 * c * q, 2 * q * (q + 2 * c * c))[order]
            return (-1) ** order * mp.psi(order, 1 - x) + pole

    return (lambda x: special.polygamma(order, x)) if order else special.digamma, exact


def log_ndtr(x):
    if x < -1e9:
        return -x * x / 2 - mp.log(-x * mp.sqrt(2 * mp.pi))
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


WHOLE = np.concatenate([spread(TINY, HUGE), spread(1e-3, 1e3), RANDOM.uniform(0.5, 3, 150)])
NEAR_ONE = 1 + both_signs(spread(1e-16, 0.5))
NEAR_POLES = -RANDOM.integers(1, 30, 60) + both_signs(spread(1e-13, 0.1, 30))
GAMMA = np.concatenate([WHOLE, -spread(1e-300, 1e13, 60), -spread(1e-2, 1e3), NEAR_POLES])
LGAMMA_TERMS = np.maximum(2, gammaln(1 - np.minimum(GAMMA, 0)))
ERROR = both_signs(spread(1e-300, 1), RANDOM.uniform(0, 2, 200), RANDOM.uniform(0, 38, 200))
EDGES = both_signs(np.array([0.0, 1.0, 2.0, 3.0, 1e17, HUGE, np.inf, np.nan]))

# name: function, truth, points, the bound in ulps, and the size below which the error is
# absolute, because the function crosses zero as a difference of terms of that size.
CASES = {
    "log": (jnp.log, mp.log, np.r_[WHOLE, NEAR_ONE, TINY, HUGE], 2, 0),
    "log1p": (jnp.log1p, mp.log1p, np.r_[WHOLE, NEAR_ONE - 1, spread(1e-16, 1) - 1, HUGE], 2, 0),
    "exp": (jnp.exp, mp.exp, np.r_[ERROR, 20 * ERROR, RANDOM.uniform(709, 710, 60)], 2, 0),
    "decay": (lambda x: jnp.exp(-abs(x)), lambda x: mp.exp(-abs(x)), 20 * ERROR, 2, 0),
    "softplus": (jax.nn.softplus, lambda x: mp.log1p(mp.exp(x)), np.r_[ERROR, 18 * ERROR], 3, 0),
    "lgamma": (special.gammaln, lambda x: mp.loggamma(x).real, GAMMA, 5, LGAMMA_TERMS),
    "digamma": (*polygamma(0), GAMMA, 5, 2),
    "trigamma": (*polygamma(1), GAMMA, 6, 0),
    "tetragamma": (*polygamma(2), GAMMA, 10, 0),
    "pentagamma": (*polygamma(3), GAMMA, 12, 0),
    "erf": (special.erf, mp.erf, ERROR, 3, 0),
    "erfc": (special.erfc, mp.erfc, ERROR, 7, 0),
    "log_ndtr": (special.log_ndtr, log_ndtr, np.r_[ERROR, -spread(30, 1e150)], 8, 0),
}
# Where XLA's own limits are wrong or missing, or differ between its versions.
LIMITS = {
    "digamma": {0.0: np.nan},
    "trigamma": {np.inf: 0.0, -np.inf: np.nan},
    "tetragamma": {np.inf: 0.0, -np.inf: np.nan},
    "pentagamma": {np.inf: 0.0, -np.inf: np.nan},
}


@pytest.mark.parametrize("name", CASES)
def test_accuracy_and_special_values(name):
    function, truth, points, bound, floor = CASES[name]
    ours, theirs = evaluate(function, np.r_[points, EDGES])
    with mp.workdps(40):
        exact = [truth(mp.mpf(float(x))) for x in points]
        our_error, their_error = (ulps(v[: len(points)], exact, floor) for v in (ours, theirs))
    assert our_error.max() <= bound
    assert our_error.max() <= np.nanmax(their_error) + 3

    overflows = np.isinf([float(e) for e in exact])
    assert np.array_equal(ours[: len(points)][overflows], np.array(exact, float)[overflows])
    limits = LIMITS.get(name, {})
    expected = [limits.get(x, value) for x, value in zip(EDGES, theirs[len(points) :], strict=True)]
    np.testing.assert_allclose(ours[len(points) :], expected, rtol=1e-13, atol=2e-15)


def test_power_is_accurate_up_to_overflow():
    x = np.r_[WHOLE, NEAR_ONE, np.sqrt(2) * spread(0.97, 1.03), spread(0.1, 10)]
    x = x[x != 1]
    y = RANDOM.uniform(-700, 700, len(x)) / np.log(x)
    x, y = np.r_[x, -spread(0.1, 10)], np.r_[y, RANDOM.integers(-99, 99, 150)]
    ours, _ = evaluate(lax.pow, x, y)
    with mp.workdps(40):
        exact = [mp.mpf(float(a)) ** float(b) for a, b in zip(x, y, strict=True)]
        assert ulps(ours, exact, 0).max() <= 3


def test_power_has_the_special_values_of_c():
    values = np.r_[EDGES, both_signs(np.array([0.5, 2.5, 1e-300, 2.0**53 - 1]))]
    x, y = (grid.ravel() for grid in np.meshgrid(values, values))
    ours, theirs = evaluate(lax.pow, x, y)
    np.testing.assert_allclose(ours, theirs, rtol=1e-15, atol=TINY)
    numbers = ~np.isnan(theirs)
    assert np.array_equal(np.signbit(ours[numbers]), np.signbit(theirs[numbers]))
