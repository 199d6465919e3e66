"""Kinds of likelihood that invite a wrong verdict, and a slice of benchmarks/trust.py."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle
from benchmarks import trust
from mlejax import Status
from tests.densities import model, positive, quiet


@pytest.mark.parametrize("family", trust.FAMILIES)
def test_every_family_on_the_host(family):
    for trial in trust.FAMILIES[family](np.random.default_rng(30), 100):
        assert_array_equal(trial.fit().status, trial.truth, trial.title)


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("family", "which"),
    [("empty_levels", 1), ("dispersion", 4), ("tied_samples", 0), ("bound_and_level", 0)],
)
def test_the_status_is_that_of_the_mathematics(family, which):
    trials = trust.FAMILIES[family](np.random.default_rng(31), 200)
    trial = next(itertools.islice(trials, which, None))
    assert_array_equal(trial.fit().status, trial.truth)


@model(between=positive)
def studies(p, y):
    return stats.norm.logpdf(y, p["mean"], jnp.sqrt(p["between"] + 1))


def test_a_level_stretch_beside_a_bound_is_no_asymptote():
    y = 3 * np.random.default_rng(32).standard_normal(20)
    init = {"mean": np.zeros(4), "between": np.array([1e-8, 1e-20, 1e-60, 1e-200])}
    fits = mle.fit_batch(studies, y, init=init, in_axes={"y": None, "init": 0})
    assert_allclose(fits.params["between"], y.var() - 1, rtol=1e-8)


def test_a_kalman_filter_climbs_from_variances_far_too_small():
    def local_level(p, y):
        def step(state, value):
            level, total = state[0], state[1] + p["noise"]
            after = level + state[1] / total * (value - level)
            variance = state[1] * p["noise"] / total + p["drift"]
            return (after, variance), stats.norm.logpdf(value, level, jnp.sqrt(total))

        return jax.lax.scan(step, (y[0], p["noise"] + p["drift"]), y[1:])[1]

    rng = np.random.default_rng(33)
    y = np.cumsum(rng.normal(0, 40, (8, 100)), axis=1) + rng.normal(0, 120, (8, 100))
    joint = mle.Model(local_level, constraints=positive, joint=True)
    far, near = (
        mle.fit_batch(joint, y, init={"noise": noise, "drift": drift})
        for noise, drift in ((1.0, 1.0), (120.0**2, 40.0**2))
    )
    assert_allclose(far.loglik, near.loglik, rtol=1e-10)


@model(shape=positive, scale=positive)
def shifted_gamma(p, y):
    return stats.gamma.logpdf(y, p["shape"], p["threshold"], p["scale"])


def test_a_threshold_that_runs_into_a_row_takes_the_blame():
    y = 3 + np.random.default_rng(34).gamma(0.5, 2, 50)
    fit = quiet(mle.fit, shifted_gamma, y, init={"shape": 1.5, "threshold": 2.0, "scale": 1.0})
    assert fit.status == Status.DIVERGED and "with threshold growing (now 3). " in fit.message
    assert not any(fit.identified.values())


def test_the_scale_of_the_weights_changes_no_status():
    y = np.random.default_rng(35).standard_normal((3, 20)) * [[3], [0.3], [1.5]]
    init, plain = {"mean": 1.0, "between": 1.0}, None
    for weight in 1.0, 1e-15, 1e-100, 1e15:
        fits = quiet(mle.fit_batch, studies, y, init=init, weights=np.full(20, weight))
        plain = plain or fits
        assert_array_equal(fits.status, [0, Status.BOUNDARY, 0])
        assert_allclose(fits.params["between"], np.maximum(y.var(axis=1) - 1, 0), rtol=1e-8)
        assert_allclose(fits.loglik, weight * plain.loglik, rtol=1e-10)
        assert_allclose(fits.stderr()["mean"], plain.stderr()["mean"] / weight**0.5, rtol=1e-5)
