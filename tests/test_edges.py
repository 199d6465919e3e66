"""Suprema on an edge that the rows set, along a bent valley, or beyond a mixture's start."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import mlejax as mle
from tests.densities import model, positive
from tests.quick_compile import once

pytestmark = pytest.mark.filterwarnings("ignore::mlejax.ConvergenceWarning")
glm, Status = mle.models.glm, mle.Status
IDENTITY = glm("poisson", "identity")
GROUP = np.repeat([0, 1, 2], 5)
COUNTS = np.array([3, 5, 2, 4, 6, 0, 0, 0, 0, 0, 11, 14, 9, 12, 16.0])
CONTRASTS = np.column_stack([np.ones(15), GROUP == 1, GROUP == 2])


@pytest.mark.parametrize("method", ["auto", "newton", "scoring", "bfgs", "levenberg"])
def test_a_mean_of_zero_leaves_the_errors_of_the_other_groups(method):
    fit = mle.fit(IDENTITY, COUNTS, CONTRASTS, method=method, record=True)
    assert fit.status == Status.BOUNDARY and "end of its range" in fit.message
    assert_allclose(fit.params["beta"], [4, -4, 8.4], atol=1e-9)
    assert fit.path.loglik[-1] == pytest.approx(fit.loglik, abs=1e-8)
    for kind in "observed", "expected":
        assert_allclose(fit.stderr(kind)["beta"], np.sqrt([4 / 5, 4 / 5, 16.4 / 5]), rtol=1e-6)


def test_an_element_that_the_edge_determines_has_no_error():
    fit = mle.fit(IDENTITY, COUNTS, np.eye(3)[GROUP], weights=np.full(15, 1e-12))
    assert fit.status == Status.BOUNDARY and fit.identified["beta"].tolist() == [1, 0, 1]
    assert_allclose(fit.stderr()["beta"], np.sqrt([4e12 / 5, np.nan, 12.4e12 / 5]), rtol=1e-6)


def test_profiles_and_bootstraps_follow_the_edge():
    fit, alone = mle.fit(IDENTITY, COUNTS, CONTRASTS), mle.fit(mle.models.poisson, COUNTS[:5])
    lower, upper = fit.confint(method="profile")
    expected = [end["mean"] for end in alone.confint(method="profile")]
    assert_allclose([lower["beta"][0], upper["beta"][0]], expected, rtol=1e-6)
    assert fit.bootstrap(40, "parametric").n_failed == 0


def test_a_traced_fit_reaches_the_edge():
    def fitted(y):
        fit = mle.fit(IDENTITY, y, CONTRASTS)
        return fit.status, fit.params["beta"]

    status, beta = once(jax.vmap(fitted), np.stack([COUNTS, COUNTS + 1]))
    assert status.tolist() == [Status.BOUNDARY, Status.CONVERGED]
    assert_allclose(beta, [[4, -4, 8.4], [5, -4, 8.4]], atol=1e-9)


@pytest.mark.parametrize(("rows", "size"), [(10, 2), (40, 4), (300, 12)])
def test_a_log_binomial_fit_meets_the_conditions_of_kuhn_and_tucker(rows, size):
    rng = np.random.default_rng(size)
    x = np.column_stack([np.ones(rows), rng.random((rows, size - 1))])
    y = rng.random((12, rows)) < np.exp(-x[:, 1])
    y[:, :2], units = [True, False], 10.0 ** rng.integers(-6, 7, size)
    fits = mle.fit_batch(glm("binomial", "log"), y, x * units)
    assert set(fits.status) <= {Status.CONVERGED, Status.BOUNDARY} and not fits.converged.all()
    for own, beta, status in zip(y, fits.params["beta"] * units, fits.status, strict=True):
        eta = x @ beta
        score, touching = np.where(own, 1, np.exp(eta) / np.expm1(eta)) @ x, eta > -1e-7
        assert eta.max() < 0 and touching.any() == (status == Status.BOUNDARY)
        assert (nnls(x[touching].T, score)[1] if touching.any() else np.abs(score).max()) < 1e-7


@model(scale=positive, shape=positive)
def shifted_weibull(p, y):
    z = (y - p["loc"]) / p["scale"]
    return jnp.log(p["shape"] / p["scale"]) + (p["shape"] - 1) * jnp.log(z) - z ** p["shape"]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_weibull_that_tends_to_a_gumbel_has_its_likelihood(unit):
    y = unit * (50 - np.random.default_rng(4).gamma(1.2, 3, 60))
    init = {"loc": y.min() - 5 * unit, "scale": 20 * unit, "shape": 3.0}
    fit = mle.fit(shifted_weibull, y, init=init)
    assert fit.status == Status.DIVERGED and not any(fit.identified.values())
    assert all(words in fit.message for words in ("loc falling", "scale growing", "shape growing"))
    limit = mle.fit(mle.models.gev, -y, fixed={"shape": 0.0})
    assert fit.loglik == pytest.approx(limit.loglik, abs=1e-4)


@pytest.mark.parametrize("plan", [None, "cpu"])
def test_a_decay_that_tends_to_a_line_leaves_the_errors_of_the_line(plan):
    t = np.linspace(0, 10, 30)
    y = 2 + 5 * np.exp(-0.6 * t) + np.random.default_rng(5).normal(0, 0.05, 30)
    curve = mle.models.regression(lambda b, t: b[0] + b[1] * jnp.exp(b[2] * t) + b[3] * jnp.sin(t))
    with mle.options(plan=plan):
        fit = mle.fit(curve, y, t, init={"beta": np.ones(4)})
    line = mle.fit(glm("normal"), y, np.column_stack([np.ones(30), t, np.sin(t)]))
    assert fit.status == Status.DIVERGED and "another start" in fit.message
    assert fit.identified["beta"].tolist() == [0, 0, 0, 1]
    assert fit.stderr()["beta"][3] == pytest.approx(line.stderr()["beta"][2], rel=1e-4)


def test_a_saturation_curve_on_convex_data_diverges():
    t = np.linspace(0, 10, 30)
    curve = mle.models.regression(lambda b, t: b[0] * t / (b[1] + t))
    fit = mle.fit(curve, 0.3 * t + 0.01 * t**2 + 0.1 * np.cos(9 * t), t, init={"beta": [5, 5.0]})
    assert fit.status == Status.DIVERGED


def test_a_mixture_tries_other_starts_unless_it_is_given_one():
    failures = np.array([[6, 12, 18, 20, 44, 44, 49, 85.0]] * 2)
    y = {"lower": np.c_[failures, [[100] * 12] * 2], "upper": np.c_[failures, [[np.inf] * 12] * 2]}
    censored = mle.models.censored(mle.models.mixture(mle.models.weibull, 2))
    with warnings.catch_warnings(action="error"):
        fits = mle.fit_batch(censored, y)
        single = mle.fit(censored, {name: ends[0] for name, ends in y.items()})
    assert_allclose(fits.loglik, single.loglik, rtol=1e-10)
    assert single.loglik > -48.81
    assert not mle.fit_batch(censored, y, init=censored.init).converged.any()
