"""Seeded properties of fits: what must make no difference, makes none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import mlejax as mle
from mlejax._inputs.problems import to_fit
from mlejax._likelihood import derivatives
from tests import densities
from tests.densities import model, positive, quiet
from tests.quick_compile import once

ROWS, SEEDS = 40, range(12)
INIT = {"beta": [0, 0, 0], "size": 1}


@model(size=positive)
def counts(p, y, x):
    return densities.negative_binomial_terms(y, x @ p["beta"], p["size"])


def sample(seed):
    """Overdispersed counts, their design, and whole weights that sum to the number of rows."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2))])
    y = rng.poisson(np.exp(x @ [2, 0.5, -0.3]) * rng.exponential(size=ROWS))
    return y, x, rng.multinomial(ROWS, np.full(ROWS, 1 / ROWS))


def assert_same(fit, other, entries=slice(None)):
    """The fits agree, if `fit` is cut down to these entries of its parameters."""
    assert fit.converged
    assert other.converged
    mine, theirs = (np.hstack(list(own.params.values())) for own in (fit, other))
    scale = np.sqrt(np.diag(other.cov()))
    assert (np.abs(mine[entries] - theirs) <= 1e-7 * scale).all()
    assert (
        np.abs(fit.cov()[entries][:, entries] - other.cov()) <= 1e-5 * np.outer(scale, scale)
    ).all()
    for name in "loglik", "n_obs", "aic", "bic":
        assert getattr(fit, name) == pytest.approx(getattr(other, name), rel=1e-12)


def test_a_batch_equals_its_single_fits_whatever_fails_beside_them():
    y, x, weights = (np.array(part, float) for part in zip(*map(sample, range(600)), strict=True))
    y[3, np.argmax(weights[3])], weights[7] = np.inf, 0
    axes = {"y": 0, "x": 0, "weights": 0}
    with pytest.warns(mle.ConvergenceWarning, match="NO_DATA") as caught:
        fits = mle.fit_batch(counts, y, x, weights=weights, init=INIT, in_axes=axes)
    assert len(caught) == 1
    assert [fits[3].status, fits[7].status] == [mle.Status.NONFINITE, mle.Status.NO_DATA]
    assert fits.converged.sum() == len(fits) - 2
    assert np.isnan(fits.stderr()["beta"][[3, 7]]).all()
    for at in 0, 2, 4, 6, 8, *range(9, 600, 37), -1:
        assert_same(fits[at], mle.fit(counts, y[at], x[at], weights=weights[at], init=INIT))


@pytest.mark.parametrize("seed", SEEDS)
def test_whole_weights_equal_repeated_rows(seed):
    y, x, weights = sample(seed)
    repeated = np.repeat(y, weights) * 1.0, np.repeat(x, weights, axis=0)
    y = np.where(weights > 0, y, np.nan)
    fit = mle.fit(counts, y, x, weights=weights, init=INIT)
    assert_same(fit, mle.fit(counts, *repeated, init=INIT))
    found = mle.information(counts, fit.params, y, x, weights=weights, kind="opg")
    np.testing.assert_allclose(found, mle.information(counts, fit.params, *repeated, kind="opg"))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_of_rows_does_not_matter(seed):
    y, x, _ = sample(seed)
    order = np.random.default_rng(seed).permutation(ROWS)
    fits = (mle.fit(counts, y[rows] * 1.0, x[rows], init=INIT) for rows in (order, slice(None)))
    assert_same(*fits)


def smaller(beta, y, x):
    return densities.negative_binomial_terms(y, x["design"] @ beta["b"] + x["offset"], x["size"])


def test_a_fixed_value_equals_the_smaller_model():
    y, x, _ = sample(0)
    slopes, sizes = np.random.default_rng(0).uniform(0.2, 2, (2, len(SEEDS)))
    fixed = {"beta": {1: slopes}, "size": sizes}
    fits = mle.fit_batch(counts, y, x, init=INIT, fixed=fixed, in_axes={"fixed": 0})
    for fit, slope, size in zip(fits, slopes, sizes, strict=True):
        known = {"design": x[:, [0, 2]], "offset": slope * x[:, 1], "size": np.full(ROWS, size)}
        assert_same(fit, mle.fit(smaller, y, known, init={"b": [0, 0]}), [0, 2])
        assert (fit.params["beta"][1], fit.params["size"]) == (slope, size)
        assert not fit.cov()[[1, 3]].any()


def test_a_penalty_gives_ridge_regression():
    y, x, _ = sample(0)
    fit = mle.fit(
        densities.linear,
        y,
        x,
        init={"beta": [0, 0, 0]},
        fixed={"sigma": 1},
        penalty=lambda p: 7 * p["beta"] @ p["beta"] / 2,
    )
    inverse = np.linalg.inv(x.T @ x + 7 * np.eye(3))
    residuals = y - x @ inverse @ x.T @ y
    np.testing.assert_allclose(fit.params["beta"], inverse @ x.T @ y, rtol=1e-9)
    np.testing.assert_allclose(fit.cov()[:3, :3], inverse, rtol=1e-9)
    assert fit.loglik == pytest.approx(-(residuals @ residuals + ROWS * np.log(2 * np.pi)) / 2)
    assert np.isnan([fit.aic, fit.bic]).all()


def test_steps_are_counted_limited_and_recorded():
    y, x, _ = sample(1)

    def fit(**options):
        return quiet(mle.fit, counts, y * 1.0, x, init=INIT, **options)

    whole = fit(record=True)
    assert len(whole.path.loglik) == whole.n_steps + 1
    assert (np.diff(whole.path.loglik) > -1e-12).all()
    assert whole.path.params["beta"][0].tolist() == INIT["beta"]
    for steps in 0, 2:
        short = fit(max_steps=steps)
        assert (short.status, short.n_steps) == (mle.Status.MAX_STEPS, steps)
        assert short.loglik == pytest.approx(whole.path.loglik[steps], rel=1e-12)
        assert np.isnan(short.cov()).all()
    assert fit(tol=1e-4).n_steps < whole.n_steps


def heteroscedastic(p, y, x):
    return stats.norm.logpdf(y, p["a"] + jnp.sum(x * p["b"]), jnp.exp(p["c"][::-1] @ x))


def softmax(p, y, x):
    return jax.nn.log_softmax(jnp.append(0.0, p["b"] @ x))[(y > 5).astype(int) + (y > 9)]


def reused(p, y, x):
    """The coefficients act in two predictors, and one of them directly as well."""
    return -((y - x @ p["b"]) ** 2) * jnp.exp(p["b"][0]) + jnp.sin(x[1:] @ p["b"][:2]) * p["a"]


@pytest.mark.parametrize(
    ("density", "shapes", "fixed", "n_linear"),
    [
        (heteroscedastic, {"a": (), "b": (3,), "c": (3,)}, {"b": {1: 0.3}}, 2),
        (heteroscedastic, {"a": (), "b": (6,), "c": (6,)}, {"c": {0: 0.1}}, 2),
        (softmax, {"b": (2, 3)}, None, 2),
        (reused, {"a": (), "b": (3,)}, None, 2),
    ],
)
def test_the_route_through_predictors_equals_the_general_one(density, shapes, fixed, n_linear):
    rng, (y, _, weights) = np.random.default_rng(0), sample(2)
    x = np.where(weights[:, None] > 0, rng.normal(size=(ROWS, shapes["b"][-1])), np.nan)
    init = {name: rng.normal(0, 0.3, shape) for name, shape in shapes.items()}

    def both(problem):
        assert len(problem.predictors.linear) == n_linear
        free = np.flatnonzero(problem.space.free)
        general = derivatives.dense(problem, problem.start.at[free].set, problem.start[free])
        return derivatives.by_predictors(problem, True, derivatives.is_entrywise(problem))(
            problem.start
        ), general

    with jax.enable_x64(True):
        options = {"missing": "raise", "penalty": None, "in_axes": None}
        batch, _ = to_fit(density, y, x, init=init, weights=weights, fixed=fixed, **options)
    for found, general in zip(*once(both, batch.tree), strict=True):
        np.testing.assert_allclose(found, general, rtol=1e-11, atol=1e-11, equal_nan=False)
