"""``normalize=True``: the constant, its derivatives, and what is built on them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mlejax as mle

GAMMA = mle.Model(
    lambda p, y: (p["shape"] - 1) * jnp.log(y) - p["rate"] * y,
    constraints=mle.constraints.positive,
    support=mle.support.positive,
    normalize=True,
)
Y = np.random.default_rng(0).gamma(2.5, 2.0, 60)
POINTS = [(0.5, 2.5), (1e-6, 0.03), (1e6, 400.0)]


def gamma_information(rate, shape):
    return len(Y) * np.array(
        [[shape / rate**2, -1 / rate], [-1 / rate, special.polygamma(1, shape)]]
    )


def test_the_gamma_kernel_gives_the_gamma_fit_and_its_errors():
    fit = mle.fit(GAMMA, Y, init={"rate": 1.0, "shape": 1.0})
    shape, _, scale = stats.gamma.fit(Y, floc=0)
    assert fit.converged
    assert fit.params == pytest.approx({"rate": 1 / scale, "shape": shape}, rel=1e-8)
    np.testing.assert_allclose(fit.cov(), np.linalg.inv(gamma_information(1 / scale, shape)), 1e-7)


def test_the_gamma_kernel_has_the_gamma_s_expected_information():
    for rate, shape in POINTS:
        found = mle.information(GAMMA, {"rate": rate, "shape": shape}, Y, kind="expected")
        np.testing.assert_allclose(found, gamma_information(rate, shape), rtol=1e-7)


def test_the_constant_is_found_or_refused():
    for rate, shape in POINTS:
        truth = stats.gamma.logpdf(Y, shape, scale=1 / rate).sum()
        assert mle.loglik(GAMMA, {"rate": rate, "shape": shape}, Y) == pytest.approx(truth, 1e-11)
    with pytest.raises(mle.InputError, match=r"normalize=True.*diverges"):
        mle.loglik(GAMMA, {"rate": 0.0, "shape": 2.0}, Y)


def test_a_bound_that_moves_with_a_parameter_and_x():
    model = mle.Model(
        lambda p, y, x: -p[0] * y,
        support=mle.support.interval(0, lambda p, x: p[1] * x),
        normalize=True,
    )
    x, y = np.array([1.0, 2.0, 5.0]), np.array([0.5, 0.1, 2.0])
    odds = 1 / np.expm1(0.4 * 1.5 * x)
    truth = [np.sum(1 / 0.4 - y - 1.5 * x * odds), -np.sum(0.4 * x * odds)]
    np.testing.assert_allclose(mle.score(model, [0.4, 1.5], y, x), truth, rtol=1e-9)


def test_a_softmax_from_its_kernel_and_linear_predictors():
    model = mle.Model(
        lambda beta, y, x: y * (x @ beta), support=mle.support.finite(range(5)), normalize=True
    )
    x, beta = np.random.default_rng(1).normal(size=(20, 3)), np.array([0.2, -0.4, 0.1])
    p = special.softmax(np.outer(x @ beta, np.arange(5)), axis=1)
    variance = p @ np.arange(5) ** 2 - (p @ np.arange(5)) ** 2
    for kind in ("observed", "expected"):
        found = mle.information(model, beta, np.ones(20), x, kind=kind)
        np.testing.assert_allclose(found, x.T @ (variance[:, None] * x), rtol=1e-11)


def test_the_model_stays_a_value():
    assert dataclasses.replace(GAMMA, init={"rate": 1, "shape": 1}) == GAMMA
    with pytest.raises(mle.InputError, match="Give support="):
        mle.Model(abs, normalize=True)
