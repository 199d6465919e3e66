"""What a road or a ridge leaves identified, against the fit without the offending part."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import mlejax as mle
from mlejax import Status
from tests.densities import quiet

POISSON = mle.models.glm("poisson")
RNG = np.random.default_rng(21)
GROUP, DOSE = np.repeat(np.arange(3), 10), RNG.normal(size=30)
Y = RNG.poisson(np.exp(1.5 + 0.3 * DOSE)) * 1.0
LEVELS = GROUP[:, None] == np.arange(3)
X = np.column_stack([np.ones(30), LEVELS[:, 1:], DOSE])
CLUSTERS = np.arange(30) % 5
CHOICES = [{}, {"kind": "expected"}, {"kind": "opg"}, {"kind": "sandwich"}, {"cluster": CLUSTERS}]


def on_rows(choice, rows):
    return choice | {"cluster": CLUSTERS[rows]} if "cluster" in choice else choice


def test_an_empty_level_leaves_the_others_as_if_its_rows_were_dropped(tmp_path):
    y, rows, kept = Y * (GROUP != 2), GROUP != 2, [0, 1, 3]
    fit, rest = quiet(mle.fit, POISSON, y, X), mle.fit(POISSON, y[rows], X[rows][:, kept])
    assert fit.status == Status.DIVERGED and "All but beta[2] have" in fit.message
    assert_array_equal(fit.identified["beta"], [True, True, False, True])
    assert rest.identified["beta"].all() and fit.summary().count("not identified") == 1
    assert_allclose(fit.loglik, rest.loglik, rtol=1e-11)
    assert_allclose(fit.params["beta"][kept], rest.params["beta"], rtol=1e-8)
    for choice in CHOICES:
        errors = fit.stderr(**choice)["beta"]
        assert np.isnan(errors[2])
        assert_allclose(errors[kept], rest.stderr(**on_rows(choice, rows))["beta"], rtol=1e-6)

    lower, upper = (end["beta"] for end in fit.confint(method="profile"))
    theirs = [end["beta"] for end in rest.confint(method="profile")]
    assert_allclose([lower[kept], upper[kept]], theirs, rtol=1e-5)

    def deviance(value):
        held = mle.fit(POISSON, y, X, fixed={"beta": {2: value}})
        return 2 * (rest.loglik - held.loglik) - stats.chi2.ppf(0.95, 1)

    assert lower[2] == -np.inf
    assert_allclose(upper[2], optimize.brentq(deviance, -9, 0), rtol=1e-5)

    null = mle.fit(POISSON, y, X[:, kept])
    assert_allclose(mle.lr_test(null, fit)[:2], (2 * (rest.loglik - null.loglik), 1), rtol=1e-9)
    fit.save(tmp_path / "fit.npz")
    assert_array_equal(mle.load(tmp_path / "fit.npz").identified["beta"], fit.identified["beta"])


def test_an_empty_reference_level_leaves_contrasts_of_the_others():
    y, rows = Y * (GROUP != 0), GROUP != 0
    fit, rest = quiet(mle.fit, POISSON, y, X), mle.fit(POISSON, y[rows], X[rows][:, [0, 2, 3]])
    assert_array_equal(fit.identified["beta"], [False, False, False, True])
    weights = np.array([[1, 1, 0, 0], [0, -1, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0], [1, 2, 0, 1]])
    contrasts = fit.derive(lambda p: weights @ p["beta"])
    assert_allclose(contrasts.estimate[:3], rest.params["beta"], rtol=1e-6)
    for choice in CHOICES:
        expected = [*rest.stderr(**on_rows(choice, rows))["beta"], np.nan, np.nan]
        assert_allclose(contrasts.stderr(**choice), expected, rtol=1e-6)


@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_a_dummy_trap_leaves_what_is_estimable(unit):
    fit = quiet(mle.fit, POISSON, Y, np.column_stack([X, unit * LEVELS[:, 0]]))
    plain = mle.fit(POISSON, Y, X)
    assert fit.status == Status.SINGULAR
    assert_array_equal(fit.identified["beta"], [False, False, False, True, False])
    weights = np.column_stack([np.eye(4), unit * np.array([1, -1, -1, 0])])
    contrasts = fit.derive(lambda p: jnp.append(weights @ p["beta"], p["beta"][4]))
    for choice in CHOICES:
        expected = [*plain.stderr(**choice)["beta"], np.nan]
        assert_allclose(contrasts.stderr(**choice), expected, rtol=1e-6)
    null = mle.fit(POISSON, Y, X[:, [0, 3]])
    assert_allclose(mle.lr_test(null, fit), mle.lr_test(null, plain), rtol=1e-8)


def test_each_problem_of_a_batch_has_its_own_and_so_has_a_traced_fit():
    y = np.stack([Y, Y * (GROUP != 1), Y * (GROUP != 0), 0 * Y])
    expected = np.array([[1, 1, 1, 1], [1, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, 0]], bool)
    fits = quiet(mle.fit_batch, POISSON, y, X)
    assert_array_equal(fits.identified["beta"], expected)
    assert_array_equal(np.isfinite(fits.stderr("sandwich")["beta"]), expected)
    gap = fits.derive(lambda p: p["beta"][2] - p["beta"][1]).stderr()
    assert_array_equal(np.isfinite(gap), [True, False, True, False])
    with jax.enable_x64(True):
        traced = jax.jit(lambda y: mle.fit(POISSON, y, X))(y[1])
        assert_array_equal(traced.identified["beta"], expected[1])
        assert_allclose(traced.stderr()["beta"], fits[1].stderr()["beta"], rtol=1e-6)


def test_an_infinite_size_leaves_the_poisson_mean():
    y = [1, 4, 5, 3, 4, 3]
    fit = quiet(mle.fit, mle.models.negative_binomial, y)
    assert fit.identified == {"mean": True, "size": False}
    assert_allclose(fit.stderr()["mean"], np.sqrt(np.mean(y) / 6), rtol=1e-6)


def test_nothing_is_identified_without_a_supremum():
    unbounded = quiet(mle.fit, mle.models.normal, [2.0, 2.0, 2.0])
    assert unbounded.status == Status.DIVERGED and not any(unbounded.identified.values())
    assert not quiet(mle.fit, POISSON, Y, X, max_steps=0).identified["beta"].any()


@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_beside_empty_levels_changes_no_error(seed):
    rng, level = np.random.default_rng(seed), np.repeat(np.arange(12), 6)
    design = np.column_stack([np.eye(12)[level], rng.normal(size=72), np.ones(72)])
    rows = (level != 4) & (level != 10)
    y = rows * (rng.poisson(np.exp(design[:, 12] / 3)) + (np.arange(72) % 6 == 0))
    fit = quiet(mle.fit, POISSON, y, design)
    rest = mle.fit(POISSON, y[rows], np.delete(design[rows], [4, 10, 13], axis=1))
    named = fit.message.split("Usual")[0]
    assert "beta[4] falling" in named and "beta[10] falling" in named and named.count("beta") == 2
    ours = fit.derive(lambda p: jnp.stack([p["beta"][12], p["beta"][1] - p["beta"][0]]))
    theirs = rest.derive(lambda p: jnp.stack([p["beta"][10], p["beta"][1] - p["beta"][0]]))
    for kind in "observed", "expected", "opg", "sandwich", "hc3":
        assert_allclose(ours.stderr(kind), theirs.stderr(kind), rtol=1e-6)
