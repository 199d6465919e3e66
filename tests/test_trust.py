"""The verdict against exact rules on many small samples, and its indifference to units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import mlejax as mle
from mlejax import Status
from mlejax._solve import certificate
from mlejax.directions import Point
from tests import densities as d
from tests.densities import model, positive, quiet
from tests.gallery import (
    BETA,
    LINE,
    SPREAD,
    N,
    counts,
    counts_by_size,
    design,
    noise,
    other,
    t,
)

UNITS = 10.0 ** np.arange(-9, 10, 1.5)


def test_separation_follows_the_exact_rule():
    rng = np.random.default_rng(11)
    slopes, x = rng.uniform(0, 4, (4000, 1)), rng.standard_normal((4000, 12))
    x[::2] = np.round(x[::2])  # Ties make the separation quasi-complete.
    y = rng.logistic(size=x.shape) < slopes * x
    columns = np.stack([np.ones_like(x), x], axis=-1)
    axes, init = {"y": 0, "x": 0}, {"beta": np.zeros(2)}
    fits = quiet(mle.fit_batch, d.logit, y * 1.0, columns, in_axes=axes, init=init)

    def reaches_past(a, b):
        return np.where(a, x, -np.inf).max(axis=1) > np.where(b, x, np.inf).min(axis=1)

    # Albert and Anderson (1984): the maximum exists exactly if the two classes overlap.
    overlap = reaches_past(y, ~y) & reaches_past(~y, y)
    assert 500 < overlap.sum() < 3500
    np.testing.assert_array_equal(fits.status, np.where(overlap, 0, Status.DIVERGED))


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_separation_is_seen_where_a_constraint_bends_its_road(precision):
    rng = np.random.default_rng(0)
    dose, cuts = rng.integers(-3, 4, N), rng.integers(-2, 3, (200, 1))
    tied = (dose == cuts) & (np.arange(200) < 100)[:, None]
    y = np.where(tied, np.arange(N) % 2, dose > cuts) * 1.0
    rising = mle.Model(d.logit, constraints={"beta": {1: positive}})
    with mle.options(precision=precision):
        fits = quiet(mle.fit_batch, rising, y, design(dose), init={"beta": [0, 1]})
    np.testing.assert_array_equal(fits.status, Status.DIVERGED)


def test_the_witness_lies_beyond_the_remaining_step_whatever_its_signs():
    with jax.enable_x64(True):
        for slopes in [-9.6, 2.8, 5.0], [1.0, -1.0, 0.0], [0.0, 0.0, -1.0]:
            zero = jnp.zeros(())
            point = Point(jnp.zeros(3), zero, 1e-7 * jnp.array(slopes), zero, zero, jnp.eye(3))
            quadratic = certificate.quadratic(point)
            step = certificate.probe(
                quadratic, point, certificate.probe_length(quadratic, point, 0)
            )
            assert step @ quadratic.step >= 4 * quadratic.step @ quadratic.step


def test_a_negative_binomial_has_a_maximum_exactly_if_the_sample_is_overdispersed():
    y = np.random.default_rng(12).poisson(4, (600, N)) * 1.0
    # Levin and Reeds (1977). In whole numbers, so that a tie is exact.
    excess = N * np.sum(y * y, axis=1) - np.sum(y, axis=1) ** 2 - N * np.sum(y, axis=1)
    fits = quiet(mle.fit_batch, counts_by_size, y, init={"eta": 0.0, "size": 1.0})
    np.testing.assert_array_equal(fits.status, np.where(excess > 0, 0, Status.DIVERGED))


@model(scale=positive)
def skew_normal(p, y):
    z = (y - p["loc"]) / p["scale"]
    return stats.norm.logpdf(z) + stats.norm.logcdf(p["slant"] * z) - jnp.log(p["scale"])


def test_a_skew_normal_passes_its_inflection_or_runs_to_the_half_normal():
    rng = np.random.default_rng(14)
    y = 4 * np.abs(rng.normal(size=(100, N))) + rng.normal(size=(100, N))
    fits = quiet(mle.fit_batch, skew_normal, y, init={"loc": 0.0, "scale": 4.0, "slant": 1.0})
    # Azzalini (1985): slant 0 is always stationary, and the likelihood rises towards the skewness.
    skewness = np.mean((y - y.mean(axis=1, keepdims=True)) ** 3, axis=1) / y.std(axis=1) ** 3
    clear, runs = np.abs(skewness) > 0.05, np.abs(fits.params["slant"]) > 1e6
    assert runs.any() and (skewness[clear] < 0).any()
    np.testing.assert_array_equal(fits.status[clear], np.where(runs, Status.DIVERGED, 0)[clear])
    np.testing.assert_array_equal(np.sign(fits.params["slant"] * skewness)[clear], 1)


@model(between=positive)
def equal_studies(p, y):
    return stats.norm.logpdf(y, p["mean"], jnp.sqrt(p["between"] + 1))


def test_a_variance_component_is_zero_exactly_if_the_spread_is_too_small():
    y = np.random.default_rng(13).standard_normal((1000, 8))
    fits = quiet(mle.fit_batch, equal_studies, y, init={"mean": 1.0, "between": 1.0})
    between = np.maximum(y.var(axis=1) - 1, 0)
    np.testing.assert_array_equal(fits.status, np.where(between > 0, 0, Status.BOUNDARY))
    np.testing.assert_allclose(fits.params["between"], between, atol=1e-8)
    np.testing.assert_allclose(fits.stderr()["mean"], np.sqrt((1 + between) / 8), rtol=1e-5)


@pytest.mark.parametrize("rows", [10, 20, 40, 100])
def test_no_logistic_sample_of_the_published_study_fails(rows):
    y = np.random.default_rng(rows).logistic(size=(100_000, rows))
    moments = {"loc": y.mean(axis=1), "scale": y.std(axis=1) * np.sqrt(3) / np.pi}
    fits = mle.fit_batch(d.logistic, y, init=moments, in_axes={"y": 0, "init": 0})
    assert fits.converged.all()
    z = (y - fits.params["loc"][:, None]) / fits.params["scale"][:, None]
    np.testing.assert_allclose(np.mean(np.tanh(z / 2), axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(np.mean(z * np.tanh(z / 2), axis=1), 1, atol=1e-9)


rng = np.random.default_rng(14)
# name: (model, samples of 10, the power of the data's unit in each parameter)
FAMILIES = {
    "normal": (d.normal, rng.normal(3, 2, (2000, 10)), {"loc": 1, "scale": 1}),
    "logistic": (d.logistic, rng.logistic(3, 2, (2000, 10)), {"loc": 1, "scale": 1}),
    "gamma": (d.gamma, rng.gamma(2, 3, (2000, 10)), {"shape": 0, "rate": -1}),
    "weibull": (d.weibull, 3 * rng.weibull(2, (2000, 10)), {"shape": 0, "scale": 1}),
}


def fit_each(density, y, init):
    init = {name: np.broadcast_to(value, len(y)) for name, value in init.items()}
    return mle.fit_batch(density, y, init=init, in_axes={"y": 0, "init": 0})


@pytest.mark.parametrize("family", FAMILIES)
def test_small_samples_converge_from_poor_starts(family):
    density, y, powers = FAMILIES[family]
    rng = np.random.default_rng(15)
    poor = fit_each(density, y, {name: np.exp(rng.uniform(-3, 3, len(y))) for name in powers})
    plain = fit_each(density, y, dict.fromkeys(powers, 1.0))
    assert poor.converged.all() and plain.converged.all()
    for name in powers:
        np.testing.assert_allclose(poor.params[name], plain.params[name], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_unit_of_the_data_does_not_matter(family):
    density, y, powers = FAMILIES[family]
    y, units = np.repeat(y[:20], len(UNITS), axis=0), np.tile(UNITS, 20)
    naive = {name: float(name != "loc") for name in powers}
    plain, scaled = fit_each(density, y, naive), fit_each(density, y * units[:, None], naive)
    assert scaled.converged.all()
    for name, power in powers.items():
        factor = units**power
        np.testing.assert_allclose(scaled.params[name] / factor, plain.params[name], rtol=1e-7)
        np.testing.assert_allclose(scaled.stderr()[name] / factor, plain.stderr()[name], rtol=1e-5)


@pytest.mark.parametrize(
    ("density", "y", "init"),
    [(d.linear, noise + t, LINE), (d.logit, (noise > t) * 1.0, BETA), (d.poisson, counts, BETA)],
)
def test_rescaled_and_shifted_columns_give_the_equivalent_fit(density, y, init):
    plain, rng = mle.fit(density, y, design(t, other), init=init), np.random.default_rng(16)
    for _ in range(12):
        scales, shifts = rng.choice(UNITS, 2), rng.choice([0, 1e2, -1e4, 1e6], 2)
        columns = (np.column_stack([t, other]) + shifts) * scales
        fit = mle.fit(density, y, design(*columns.T), init=init)
        assert fit.loglik == pytest.approx(plain.loglik, abs=1e-7)
        slopes, errors = fit.params["beta"][1:] * scales, fit.stderr()["beta"][1:] * scales
        np.testing.assert_allclose(slopes, plain.params["beta"][1:], rtol=1e-7)
        np.testing.assert_allclose(errors, plain.stderr()["beta"][1:], rtol=1e-4)


def test_a_trial_where_the_density_is_nan_is_only_a_rejected_step():
    def unconstrained(p, y):
        return -jnp.log(p["scale"]) - ((y - p["loc"]) / p["scale"]) ** 2 / 2

    fit = mle.fit(unconstrained, noise / 1000, init=SPREAD)
    assert fit.params["scale"] == pytest.approx(noise.std() / 1000, rel=1e-9)
