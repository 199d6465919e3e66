"""Scoring, BHHH and Levenberg's step, against their iterations written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from scipy.stats import norm

import mlejax as mle
from mlejax import Method, Status, directions, steps
from tests import reference

SCORING = Method(directions.Scoring(), steps.Full())
PROBIT = mle.Model(
    lambda b, y, x: special.log_ndtr((2 * y - 1) * (x @ b)), support=mle.support.finite([0, 1])
)


def probit_parts(b, y, x):
    """The score, the expected information and the rows' scores."""
    p, density = norm.cdf(x @ b), norm.pdf(x @ b)
    scores = x * ((y - p) * density / (p * (1 - p)))[:, None]
    return scores.sum(axis=0), x.T @ (x * (density**2 / (p * (1 - p)))[:, None]), scores


def probit_data(n):
    rng = np.random.default_rng(n)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2)) * [1, 100]])
    return (rng.normal(size=n) < x @ [0.3, 1, -0.005]).astype(float), x


def test_scoring_a_probit_is_irls_and_gives_rs_errors():
    r = reference.r_fit("probit")
    y, x = r.data["y"], r.X
    fit = mle.fit(PROBIT, y, x, init=np.zeros(8), method=SCORING, record=True)
    assert fit.converged and fit.n_steps > 3
    for b, new in zip(fit.path.params, fit.path.params[1:], strict=False):
        p, density = norm.cdf(x @ b), norm.pdf(x @ b)
        root, working = density / np.sqrt(p * (1 - p)), x @ b + (y - p) / density
        np.testing.assert_allclose(new, np.linalg.lstsq(x * root[:, None], working * root)[0], 1e-9)
    np.testing.assert_allclose(fit.params, r.estimates, rtol=1e-5)
    np.testing.assert_allclose(fit.stderr("expected"), r.se, rtol=1e-6)


def test_scoring_is_gauss_newton_even_where_the_normal_equations_fail():
    t = np.linspace(1, 2, 40)
    x = np.vander(t, 8)
    y = np.exp(np.sin(t)) + np.random.default_rng(0).normal(size=40) / 100
    model = mle.Model(
        lambda b, y, x: stats.norm.logpdf(y, jnp.exp(x @ b), 0.01), support=mle.support.real
    )
    with pytest.warns(mle.ConvergenceWarning, match="MAX_STEPS"):
        fit = mle.fit(model, y, x, init=np.zeros(8), method=SCORING, record=True, max_steps=3)
    assert np.linalg.cond(x) > 1e8
    for b, new in zip(fit.path.params, fit.path.params[1:], strict=False):
        mean = np.exp(x @ b)
        step = np.linalg.lstsq(x * mean[:, None], y - mean)[0]
        np.testing.assert_allclose(x @ (new - b), x @ step, atol=1e-6)


def test_levenberg_with_a_penalty_and_a_fixed_value():
    y, x = probit_data(60)
    fit = mle.fit(
        PROBIT,
        y,
        x,
        init=np.array([0.5, -1.0, 0.0]),
        fixed={0: 0.5},
        penalty=lambda b: 2 * b[1] ** 2,
        method=Method(directions.Scoring(), steps.Levenberg()),
        record=True,
    )
    assert fit.converged
    scale, ridge = 0, np.diag([4.0, 0.0])
    for k, b in enumerate(fit.path.params[:4]):
        g, expected, _ = probit_parts(b, y, x)
        matrix = expected[1:, 1:] + ridge
        scale = np.maximum(scale, np.diag(matrix))
        step = np.linalg.solve(matrix + 0.1**k * np.diag(scale), g[1:] - ridge @ b[1:])
        np.testing.assert_allclose(fit.path.params[k + 1] - b, [0, *step], rtol=1e-8)

    b, shift = fit.params, np.eye(3)[1:] * 1e-6 / np.array([[1], [100]])
    slopes = [
        (probit_parts(b - d, y, x)[0] - probit_parts(b + d, y, x)[0]) / 2 / d.sum() for d in shift
    ]
    observed, expected = np.array(slopes)[:, 1:] + ridge, probit_parts(b, y, x)[1][1:, 1:] + ridge
    rate = np.abs(1 - np.linalg.eigvals(np.linalg.solve(expected, observed))).max()
    assert fit.scoring_rate() == pytest.approx(rate, rel=1e-4)


def test_bhhh_weights_its_rows_and_works_in_blocks():
    y, x = probit_data(9000)
    weights = np.arange(9000) % 3.0
    method = Method(directions.BHHH(), steps.Full())
    holed = np.where(weights > 0, y, np.nan)
    fit = mle.fit(PROBIT, holed, x, weights=weights, init=np.zeros(3), method=method, record=True)
    assert fit.converged
    for b, new in zip(fit.path.params[:3], fit.path.params[1:], strict=False):
        scores = probit_parts(b, y, x)[2]
        step = np.linalg.solve(scores.T @ (weights[:, None] * scores), weights @ scores)
        np.testing.assert_allclose(new - b, step, rtol=1e-8)


@pytest.mark.parametrize("name", ["scoring", "bhhh"])
def test_a_batch_gives_each_problem_its_verdict(name):
    y, x = probit_data(60)
    collinear = np.column_stack([x[:, :2], 3 * x[:, 1]])
    ys, xs = np.stack([y, y, x[:, 1] > 0, y]), np.stack([x, collinear, x, x * [1e5, 1e-5, 1]])
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(
            PROBIT, ys, xs, in_axes={"y": 0, "x": 0}, init=np.zeros(3), method=name
        )
    assert list(fits.status) == [Status.CONVERGED, Status.SINGULAR, Status.DIVERGED, 0]
    assert np.abs(probit_parts(fits.params[0], y, x)[0]).max() < 1e-7
    np.testing.assert_allclose(fits.params[3] * [1e5, 1e-5, 1], fits.params[0], rtol=1e-9)
    assert fits.n_steps[3] == fits.n_steps[0]


def test_a_density_without_its_constant_is_refused():
    model = mle.Model(
        lambda b, y, x: y * b - x * jnp.logaddexp(0, b), support=mle.support.finite([0, 1])
    )
    with pytest.raises(mle.InputError, match=r"mass over its support is 2\b"):
        mle.fit(model, [0, 1, 1], np.zeros(3), init=0.0, method=SCORING)
    x = np.array([[0.0] * 3, [1.0] * 3])
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(model, [0, 1, 1], x, in_axes={"x": 0}, init=0.0, method=SCORING)
    assert list(fits.status) == [Status.INVALID_MODEL, Status.CONVERGED]
    np.testing.assert_allclose(fits.stderr(), [np.nan, 1.5**0.5], rtol=1e-5)


def test_monte_carlo_scoring_of_a_vector_outcome_on_a_simplex():
    model = mle.Model(
        lambda p, y: y @ jnp.log(p),
        constraints=mle.constraints.simplex,
        sampler=lambda key, p: jax.nn.one_hot(jax.random.categorical(key, jnp.log(p)), 3),
    )
    y = np.eye(3)[np.random.default_rng(0).choice(3, (8, 100), p=[0.2, 0.3, 0.5])]
    method = Method(directions.Scoring(2000, jax.random.key(1)), steps.Backtracking())
    fits = mle.fit_batch(model, y, init=np.ones(3) / 3, method=method)
    np.testing.assert_allclose(fits.params, y.mean(axis=1), atol=1e-6)
    assert fits.n_steps.max() < 12


def test_monte_carlo_scoring_of_a_joint_model():
    def autoregression(p, y):
        return stats.norm.logpdf(y, p[0] * jnp.append(0, y[:-1]), jnp.exp(p[1]))

    def sampler(key, p):
        noise = jnp.exp(p[1]) * jax.random.normal(key, (50,))
        return jax.lax.scan(lambda last, e: (p[0] * last + e,) * 2, 0.0, noise)[1]

    y = np.cumsum(np.random.default_rng(0).normal(size=50) * 0.6 ** -np.arange(50.0))
    y *= 0.6 ** np.arange(50.0)
    model = mle.Model(autoregression, joint=True, sampler=sampler)
    fit = mle.fit(model, y, init=np.zeros(2), method="levenberg")
    slope = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
    variance = np.mean((y - slope * np.append(0, y[:-1])) ** 2)
    np.testing.assert_allclose(fit.params, [slope, np.log(variance) / 2], rtol=1e-9)
