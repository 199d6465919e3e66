"""Profile intervals, curves and regions, and multistart."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mlejax as mle
from tests.reference import LEUKAEMIA, dataset, r_fit

CUTOFF = stats.chi2.ppf(0.95, 1)


def weibull(params, t):
    shape, z = params["shape"], t / params["scale"]
    return jnp.log(shape / params["scale"]) + (shape - 1) * jnp.log(z) - z**shape


def level(params):
    return (
        params["loc"]
        + params["scale"] * ((-np.log(0.99)) ** -params["shape"] - 1) / params["shape"]
    )


def cauchy(loc, y):
    return -jnp.log1p((y - loc) ** 2)


WEIBULL = mle.Model(weibull, constraints=mle.constraints.positive, init={"scale": 10, "shape": 1})


@functools.cache
def leukaemia():
    return mle.fit(WEIBULL, LEUKAEMIA)


def weibull_loglik(scale, shape):
    return stats.weibull_min.logpdf(LEUKAEMIA, shape, scale=scale).sum()


def test_logistic_regression_matches_r():
    r = r_fit("logistic_profile")
    fit = mle.fit(
        lambda b, y, x: y * (x @ b) - jnp.logaddexp(0, x @ b), r.data["y"], r.X, init=np.zeros(8)
    )
    ends = np.transpose(fit.confint(method="profile"))
    assert_allclose(ends, r.extras["profile_ci95_exact"], rtol=1e-6)


def test_return_levels_in_any_units_and_where_minos_fails():
    r, nidd = r_fit("gev"), dataset("evir", "nidd.annual").iloc[:, -1].to_numpy()
    y = np.full((4, 65), np.nan)
    y[0], y[1], y[2, : len(nidd)] = r.data["y"], 1000 * r.data["y"], nidd
    with pytest.warns(mle.ConvergenceWarning, match="NO_DATA"):
        fits = mle.fit_batch(mle.models.gev, y, missing="drop")
    levels = fits.derive(level)
    ends = np.transpose(levels.confint(method="profile"))
    truth = np.array(r.extras["return_level_100_profile_ci95_exact"])
    assert_allclose(ends[:2], [truth, 1000 * truth], rtol=1e-6)
    assert_allclose(ends[2], [276, 1925], atol=1)
    assert_allclose(fits[2].derive(level).confint(method="profile"), ends[2], rtol=1e-7)
    assert np.isnan(ends[3]).all()
    assert_allclose(levels.stderr()[0], r.extras["return_level_100_se"], rtol=1e-5)


def test_the_weibull_profile_of_storvik():
    def exact(shape):
        return weibull_loglik(np.mean(LEUKAEMIA**shape) ** (1 / shape), shape)

    fit = leukaemia()
    assert_allclose(fit.profile("shape", [2.0]).loglik, -73.6808, atol=5e-5)
    profile = fit.profile("shape")
    assert profile.values[0] < profile.lower < profile.upper < profile.values[-1]
    assert_allclose(profile.loglik, list(map(exact, profile.values)), rtol=1e-9)
    for end in (profile.lower, profile.upper):
        assert_allclose(2 * (fit.loglik - exact(end)), CUTOFF, rtol=1e-7)
    assert profile.better is None


def test_a_region_lies_on_its_contour():
    fit = leukaemia()
    scales, shapes = fit.region("scale", "shape", level=0.9, points=8)
    deviances = 2 * (fit.loglik - np.array(list(map(weibull_loglik, scales, shapes))))
    assert_allclose(deviances, stats.chi2.ppf(0.9, 2), rtol=1e-6)
    angles = np.unwrap(np.arctan2(shapes - fit.params["shape"], scales - fit.params["scale"]))
    assert (np.diff(angles) > 0).all()
    assert angles[-1] - angles[0] > np.pi


def test_a_function_that_folds_has_two_branches():
    # The estimate lies below 0.94, but the interval reaches farther above it.
    lower, upper = (end["shape"] for end in leukaemia().confint(method="profile"))
    assert leukaemia().params["shape"] < 0.94 < (lower + upper) / 2
    ends = leukaemia().derive(lambda p: (p["shape"] - 0.94) ** 2).confint(method="profile")
    assert_allclose(ends, (0, (upper - 0.94) ** 2), rtol=1e-6)


def test_ends_that_do_not_exist_are_the_bound_or_infinity():
    # The mean 1 − 1/(1 + θ) runs from 0 to 1 as θ runs from 0 to ∞.
    model = mle.Model(
        lambda theta, y: -((y - theta / (1 + theta)) ** 2) / 2,
        constraints=mle.constraints.positive,
        init=1.0,
    )
    means, half = np.array([0.5, 0.1, 0.9, -0.05]), (CUTOFF / 100) ** 0.5
    with pytest.warns(mle.ConvergenceWarning, match="1 BOUNDARY"):
        fits = mle.fit_batch(model, np.repeat(means[:, None], 100, axis=1))
    lower, upper = means - half, means + np.sqrt(half**2 + np.minimum(means, 0) ** 2)
    lower = np.maximum(lower / (1 - lower), 0)
    upper = np.where(upper < 1, upper / (1 - upper), np.inf)
    assert_allclose(fits.confint(method="profile"), (lower, upper), rtol=1e-6)


FAR = np.array([0.0, 0.1, 5000.0, 5000.1, 5000.2])


def test_a_better_optimum_is_handed_over():
    y = np.array([0.0, 0.1, 4.9, 5.0, 5.1])
    fit = mle.fit(cauchy, y, init=0.0)
    with pytest.warns(mle.ConvergenceWarning, match="better optimum"):
        profile = fit.profile("params")
    truth = optimize.minimize_scalar(lambda m: np.log1p((y - m) ** 2).sum(), (4, 5, 6)).x
    assert fit.params < 1
    assert np.isnan([profile.lower, profile.upper]).all()
    assert_allclose(profile.better.params, truth, rtol=1e-6)


def test_multistart_finds_a_far_cluster():
    best = mle.multistart(cauchy, FAR, init=0.0)
    assert_allclose(best.params, 5000.1, atol=1e-3)
    assert_allclose(best.optima.params, [5000.1, 0.05], atol=1e-3)
    assert best.optima[1].loglik < best.optima[0].loglik == best.loglik


def test_multistart_never_prefers_a_spike():
    def mixture(params, y):
        z = (y - params["loc"]) / params["scale"]
        return jnp.logaddexp(-(y**2) / 2, -(z**2) / 2 - jnp.log(params["scale"]))

    model = mle.Model(mixture, constraints={"scale": mle.constraints.positive})
    y = np.r_[stats.norm.ppf(np.linspace(0.05, 0.95, 10)), np.linspace(7, 9, 10)]
    best = mle.multistart(model, y, init={"loc": y[0], "scale": 1e-3})
    assert (best._trials[0].status == mle.Status.DIVERGED).any()
    assert best.converged
    assert_allclose(list(best.params.values()), [y[10:].mean(), y[10:].std()], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.profile("shap"), "'shape'"),
        (lambda fit: fit.profile(lambda p: [p["shape"], p["scale"]]), "one at a time"),
        (lambda fit: fit.profile("shape", [np.nan]), "finite"),
        (lambda fit: fit.region("shape", "shape"), "the same"),
        (lambda fit: mle.multistart(WEIBULL, LEUKAEMIA, n=0), "starts"),
        (lambda fit: mle.multistart(WEIBULL, LEUKAEMIA, steps=3), "no keyword"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(mle.InputError, match=words):
        call(leukaemia())
