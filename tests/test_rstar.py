"""r* intervals, against reference values and exact intervals."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mlejax as mle
from tests import reference

POSITIVE = mle.constraints.positive
SUPPORTS = {
    "exponential_rate": mle.support.positive,
    "normal_variance": mle.support.real,
    "normal_mean": mle.support.real,
    "gamma_shape": mle.support.positive,
    "logistic_slope": mle.support.finite([0, 1]),
}
NAMES = {"log": jnp.log, "pi": np.pi, "gammaln": gammaln, "logaddexp": jnp.logaddexp}
Y = np.array([9.8, 11.4, 8.7, 12.9, 10.3, 9.1, 13.6, 10.9])


@pytest.mark.parametrize("name", SUPPORTS)
def test_reference_intervals(name):
    case = json.loads(reference.file("rstar.json").read_text())[name]

    def logpdf(params, y, x=None):
        return eval(case["logdensity"], NAMES | params | {"y": y, "x": x})

    init = dict(zip(case["parameters"], case["estimates"], strict=True))
    constraints = dict.fromkeys(init.keys() & {"rate", "var", "shape"}, POSITIVE)
    model = mle.Model(logpdf, constraints=constraints, support=SUPPORTS[name])
    fit = mle.fit(model, case["data"]["y"], case["data"].get("x"), init=init)
    ends = [end[case["interest"]] for end in fit.confint(method="rstar")]
    assert_allclose(ends, case["rstar_ci95"], rtol=2e-5)


def by_hand(z):
    """The ends for the variance of Y, from the closed forms of r and u."""

    def rstar(ratio):
        r = np.sign(ratio - 1) * np.sqrt(len(Y) * (ratio - 1 - np.log(ratio)))
        return r + np.log(np.sqrt(len(Y) / 2) * (ratio - 1) * np.sqrt(ratio) / r) / r

    def root(target):
        side = (1.0001, 50) if rstar(1.0001) < target else (0.01, 0.9999)
        return Y.var() / optimize.brentq(lambda ratio: rstar(ratio) - target, *side, xtol=1e-14)

    return root(z), root(-z)


@pytest.fixture(scope="module")
def normal():
    return mle.fit(mle.models.normal, Y)


# At 0.32 and 0.33 the lower end is within a hundredth of an error of the estimate, on either side.
@pytest.mark.parametrize("level", [0.1, 0.32, 0.33, 0.95, 0.9999])
def test_a_derived_scalar_at_any_level(normal, level):
    ends = normal.derive(lambda p: p["scale"] ** 2).confint(level, "rstar")
    assert_allclose(ends, by_hand(stats.norm.ppf((1 + level) / 2)), rtol=2e-5)


def test_a_function_of_two_parameters_is_near_the_noncentral_t(normal):
    z, count = stats.norm.ppf(0.9), len(Y)
    ends = normal.derive(lambda p: p["loc"] + z * p["scale"]).confint(method="rstar")
    exact = Y.mean() + stats.nct.ppf([0.025, 0.975], count - 1, z * count**0.5) * stats.sem(Y)
    assert_allclose(ends, exact, atol=0.05 * Y.std())

    def logpdf(p, y):
        return jax.scipy.stats.norm.logpdf(y, p[0] - z * p[1], p[1])

    model = mle.Model(logpdf, constraints={1: POSITIVE}, support=mle.support.real)
    direct = mle.fit(model, Y, init=jnp.array([12.0, 2.0])).confint(method="rstar")
    assert_allclose(ends, np.array(direct)[:, 0], rtol=1e-5)


def test_a_regression_has_its_closed_form_with_weights_too():
    x, weights = np.column_stack([np.ones(8), np.arange(8.0)]), np.array([1, 2, 1, 1, 0, 1, 3, 1])
    fit = mle.fit(mle.models.glm("normal"), Y, x, weights=weights)
    slope = fit.derive(lambda p: p["beta"][1])
    line = stats.linregress(x[:, 1].repeat(weights), Y.repeat(weights))

    def rstar(t):
        r, u = np.sqrt(10 * np.log1p(t * t / 8)), np.sqrt(10 * t * t / 8) / (1 + t * t / 8) ** 1.5
        return r + np.log(u / r) / r

    t = optimize.brentq(lambda t: rstar(t) - 1.959964, 1, 4)
    ends = line.slope + np.array([-t, t]) * line.stderr
    assert_allclose(slope.confint(method="rstar"), ends, rtol=2e-5)
    assert_allclose(slope.confint(0.975, "rstar", "upper"), [-np.inf, ends[1]], rtol=2e-5)


def test_many_rows_in_a_batch_are_near_students_interval():
    rng = np.random.default_rng(0)
    x, y = np.column_stack([np.ones(150), rng.normal(size=150)]), rng.normal(size=(2, 150))
    slopes = mle.fit_batch(mle.models.glm("normal"), y, x).derive(lambda p: p["beta"][1])
    lines = [stats.linregress(x[:, 1], own) for own in y]
    ends = [stats.t.interval(0.95, 148, line.slope, line.stderr) for line in lines]
    assert_allclose(slopes.confint(method="rstar"), np.transpose(ends), atol=3e-5)


def test_a_sampler_serves_in_place_of_a_support(normal):
    own = mle.models.normal
    model = mle.Model(own.logpdf, constraints=own.constraints, sampler=own.sampler, init=own.init)
    ends = mle.fit(model, Y).derive(lambda p: p["scale"] ** 2).confint(method="rstar", seed=1)
    assert_allclose(ends, by_hand(1.959964), rtol=0.02)


def test_a_poisson_number_of_rows_is_near_the_mid_p_interval():
    fit = mle.fit(mle.models.extended(mle.models.normal, "total"), Y)
    ends = fit.derive(lambda p: p["total"]).confint(method="rstar")
    middle = stats.poisson.cdf(7, ends) + stats.poisson.pmf(8, ends) / 2
    assert_allclose(middle, [0.975, 0.025], atol=0.002)


def test_batches_and_groups_keep_each_problems_own(normal):
    expected = np.sqrt(by_hand(1.959964))
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(mle.models.normal, np.stack([Y, 3 * Y, 0 * Y]))
    with pytest.warns(mle.ConvergenceWarning, match="4 of the 12 ends.*problem 2: the fit is"):
        lower, upper = fits.confint(method="rstar")
    assert_allclose([lower["scale"], upper["scale"]], np.outer(expected, [1, 3, np.nan]), rtol=2e-5)
    groups = mle.fit_groups(mle.models.normal, np.append(Y, Y[:5]), by=np.arange(13) // 8)
    assert_allclose(groups.confint(method="rstar")[1]["scale"][0], expected[1], rtol=2e-5)
    held = mle.fit(mle.models.normal, Y, fixed={"loc": 10.0}).confint(method="rstar")
    assert held[0]["loc"] == held[1]["loc"] == 10


def test_what_is_not_regular_is_refused():
    with pytest.raises(mle.InputError, match=r"needs Model.*support"):
        mle.fit(lambda mu, y: -((y - mu) ** 2), Y, init=0.0).confint(method="rstar")
    bare = mle.Model(lambda mu, y: -((y - mu) ** 2), support=mle.support.real)
    with pytest.raises(mle.InputError, match="mass"):
        mle.fit(bare, Y, init=0.0).confint(method="rstar")
    with pytest.raises(mle.InputError, match="penalty"):
        mle.fit(bare, Y, init=0.0, penalty=lambda mu: mu**2).confint(method="rstar")


def test_a_study_finds_even_tails():
    truth = {"loc": 0.0, "scale": 1.0}
    study = mle.study(mle.models.normal, truth, 6, replicates=400, intervals="rstar", level=0.6)
    for tail in study.tails["rstar"]:
        assert abs(tail.value["scale"] - 0.2) < 3 * tail.error["scale"] < 0.07


def test_memory_is_not_rows_times_parameters_squared():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 40))
    y = x[:, 0] + rng.normal(size=5000)
    # A matrix for each row would take 130 MB.
    with mle.options(plan="gpu", memory=2**26):
        slope = mle.fit(mle.models.glm("normal"), y, x).derive(lambda p: p["beta"][0])
        ends = slope.confint(method="rstar")
    beta, (squares,), *_ = np.linalg.lstsq(x, y)
    error = np.sqrt(squares / 4960 * np.linalg.inv(x.T @ x)[0, 0])
    assert_allclose(ends, stats.t.interval(0.95, 4960, beta[0], error), atol=1e-6)
