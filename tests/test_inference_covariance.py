"""Covariances, the delta method and the three tests, against R, statsmodels and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import mlejax as mle
from tests.densities import quiet
from tests.reference import r_fit

RNG = np.random.default_rng(5)
X = np.column_stack([np.ones(30), RNG.normal(size=(30, 2))])
Y = RNG.poisson(np.exp(X @ [1.0, 0.4, 0.0])).astype(float)
W = RNG.integers(0, 4, 30).astype(float)
LABELS = np.repeat(list("abcdef"), 5)


def poisson(beta, y, x):
    return y * (x @ beta) - jnp.exp(x @ beta) - jax.scipy.special.gammaln(y + 1)


POISSON = mle.Model(poisson, init=np.zeros(3))
DIE = mle.Model(
    lambda p, y: jnp.log(p[y]),
    constraints=mle.constraints.simplex,
    support=mle.support.finite([0, 1, 2]),
    init=np.ones(3) / 3,
)
COIN = mle.Model(
    lambda p, y: jnp.log(jnp.where(y > 0, p, 1 - p)),
    constraints=mle.constraints.unit_interval,
    support=mle.support.finite([0, 1]),
    init=0.5,
)


def glm(y, x, **options):
    return sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-14, **options)


def refitted(model, *data, **options):
    """From its own estimates, so that the information is that of the very maximum."""
    return mle.fit(model, *data, **options | {"init": mle.fit(model, *data, **options).params})


def assert_same(cov, truth):
    """The fit's information is from before its last step, 1e-6 standard errors away."""
    scale = np.sqrt(np.outer(np.diag(truth), np.diag(truth)))
    assert_allclose(cov / scale, truth / scale, rtol=0, atol=1e-6)


@functools.cache
def plain():
    return mle.fit(POISSON, Y, X)


def test_sandwich_matches_r():
    r = r_fit("poisson_offset")
    fit = refitted(
        lambda b, y, x: y * (x[0] @ b) - jnp.exp(x[0] @ b + x[1]),
        r.data["y"],
        (r.X, r.data["offset"]),
        init=np.zeros(9),
    )
    assert_allclose(fit.stderr("sandwich"), r.extras["se_hc0"], rtol=1e-8)


def test_clusters_with_any_labels_match_statsmodels():
    groups = {"groups": np.repeat(np.arange(6), 5), "use_correction": False}
    truth = glm(Y, X, cov_type="cluster", cov_kwds=groups).cov_params() * 6 / 5
    for labels in (LABELS, [(label, 1) for label in LABELS], np.repeat([9.5, 2, 3, -4, 0, 1], 5)):
        assert_same(plain().cov(cluster=labels), truth)
    assert "by cluster" in plain().summary(cluster=LABELS)


def test_newey_west_matches_statsmodels():
    truth = glm(Y, X, cov_type="HAC", cov_kwds={"maxlags": 3, "use_correction": False})
    assert_same(plain().cov(lags=3), truth.cov_params())
    assert_allclose(np.transpose(plain().confint(lags=3)), truth.conf_int(), atol=1e-6)


def test_dropped_rows_close_up_for_lags():
    fit = mle.fit(POISSON, np.where(W > 0, Y, np.nan), X, missing="drop")
    options = {"maxlags": 3, "use_correction": False}
    truth = glm(Y[W > 0], X[W > 0], cov_type="HAC", cov_kwds=options)
    assert_same(fit.cov(lags=3), truth.cov_params())


def test_a_frequency_is_so_many_rows():
    fit, rows = refitted(POISSON, Y, X, weights=W), np.repeat(np.arange(30), W.astype(int))
    y, x = Y[rows], X[rows]
    scores = (y - np.exp(x @ fit.params))[:, None] * x
    groups = {"groups": rows // 5, "use_correction": False}
    clustered = glm(y, x, cov_type="cluster", cov_kwds=groups).cov_params() * 6 / 5
    assert_allclose(fit.cov("sandwich"), glm(y, x, cov_type="HC0").cov_params(), rtol=1e-7)
    assert_allclose(fit.cov("opg"), np.linalg.inv(scores.T @ scores), rtol=1e-7)
    assert_allclose(fit.cov(cluster=LABELS), clustered, rtol=1e-7)
    with pytest.raises(mle.InputError, match="lags"):
        fit.cov(lags=1)


def test_sampling_weights_give_the_sandwich_and_withhold_the_likelihood():
    weights = 1.7 * W + 0.2
    fit = mle.fit(POISSON, Y, X, weights=weights, weight_kind="sampling")
    mean = np.exp(X @ fit.params)
    bread = np.linalg.inv(X.T @ ((weights * mean)[:, None] * X))
    scores = (weights * (Y - mean))[:, None] * X
    assert_allclose(fit.cov(), bread @ scores.T @ scores @ bread, rtol=1e-7)
    assert_allclose(fit.cov("observed"), bread, rtol=1e-6)
    assert np.isnan([fit.aic, fit.bic]).all()
    for refused in (lambda: fit.confint(method="profile"), lambda: mle.lr_test(fit, fit)):
        with pytest.raises(mle.InputError, match="sampling weights"):
            refused()


def test_the_delta_method_and_correlations():
    fit, cov = plain(), plain().cov()
    means = fit.derive(lambda beta: {"means": jnp.exp(X[:4] @ beta)})
    slopes = np.exp(X[:4] @ fit.params)[:, None] * X[:4]
    assert_allclose(means.estimate["means"], np.exp(X[:4] @ fit.params), rtol=1e-12)
    assert_allclose(means.cov(), slopes @ cov @ slopes.T, rtol=1e-10)
    assert_allclose(fit.corr(), cov / np.outer(fit.stderr(), fit.stderr()), rtol=1e-12)
    slope = fit.derive(lambda beta: 1000 * beta[1])
    assert_allclose(slope.stderr(cluster=LABELS), 1000 * fit.stderr(cluster=LABELS)[1], rtol=1e-12)


def test_the_three_tests_in_a_regression():
    full, null = plain(), refitted(POISSON, Y, X, fixed={1: 0.0, 2: 0.0})
    mean = Y.mean()
    score = X.T @ (Y - mean)
    for test, truth in (
        (
            full.wald_test(lambda b: b[1:]),
            glm(Y, X).wald_test(np.eye(3)[1:], scalar=True).statistic,
        ),
        (mle.lr_test(null, full), glm(Y, X).null_deviance - glm(Y, X).deviance),
        (mle.score_test(null), score @ np.linalg.solve(mean * X.T @ X, score)),
    ):
        assert_allclose(test, (truth, 2, stats.chi2.sf(truth, 2)), rtol=1e-5)
    assert_allclose(null.stderr("sandwich"), [Y.std() / mean / 30**0.5, 0, 0], rtol=1e-8)

    table = mle.compare({"null": null, "full": full})
    assert_allclose(table.aic, [glm(Y, X[:, :1]).aic, glm(Y, X).aic], rtol=1e-10)
    assert_allclose(table.weights[0], 1 / (1 + np.exp((null.aic - full.aic) / 2)), rtol=1e-10)
    assert str(table).index("full") < str(table).index("null")
    for other in (mle.fit(POISSON, Y + 1, X), mle.fit(POISSON, Y, X, weights=W)):
        with pytest.raises(mle.InputError, match="different data"):
            mle.lr_test(null, other)
        with pytest.raises(mle.InputError, match="different data"):
            mle.compare([null, other])
    with pytest.raises(mle.InputError, match="smaller model first"):
        mle.lr_test(full, null)


def test_a_batch_of_tests_of_a_proportion():
    heads = np.array([4, 9, 13])
    y, p = (np.arange(20) < heads[:, None]).astype(float), heads / 20
    full, null = mle.fit_batch(COIN, y), mle.fit_batch(COIN, y, fixed=0.3)
    deviance = 40 * (p * np.log(p / 0.3) + (1 - p) * np.log((1 - p) / 0.7))
    assert_allclose(mle.lr_test(null, full).statistic, deviance, rtol=1e-9)
    assert_allclose(mle.score_test(null).statistic, 20 * (p - 0.3) ** 2 / 0.21, rtol=1e-9)
    wald = full.wald_test(lambda p: p - 0.3)
    assert_allclose(wald.statistic, 20 * (p - 0.3) ** 2 / (p * (1 - p)), rtol=1e-5)
    assert_allclose(full[1].wald_test(lambda p: p - 0.3), [part[1] for part in wald], rtol=1e-12)
    assert_allclose(full.stderr("expected"), np.sqrt(p * (1 - p) / 20), rtol=1e-9)
    with pytest.warns(UserWarning, match="boundary"):
        full[0].wald_test(lambda p: p)
    assert_allclose(mle.lr_test(null[1], full[1]).statistic, deviance[1], rtol=1e-9)


def test_a_simplex_inside_and_on_its_edge():
    counts = np.array([[5, 3, 2], [6, 0, 4]])
    with pytest.warns(mle.ConvergenceWarning, match="BOUNDARY"):
        fits = mle.fit_batch(DIE, np.arange(3), weights=counts, in_axes={"weights": 0})
    p = counts / 10
    errors = np.where(p > 0, np.sqrt(p * (1 - p) / 10), np.nan)
    for kind in ("expected", "sandwich"):
        assert_allclose(fits.stderr(kind), errors, rtol=1e-7)
    assert_allclose(fits.derive(lambda p: p[0] - p[2]).stderr()[1], 2 * errors[1, 0], rtol=1e-5)
    # Proportions have no bias to remove.
    with pytest.warns(mle.ConvergenceWarning, match="1 BOUNDARY"):
        reduced = mle.fit_batch(
            DIE, np.arange(3), weights=counts, in_axes={"weights": 0}, bias_reduction=True
        )
    assert_allclose((reduced.params, reduced.stderr()), (p, errors), rtol=1e-7)
    # Three restrictions of which two are free: Neyman's χ².
    test = fits[0].wald_test(lambda p: p - 1 / 3)
    assert_allclose(test[:2], (np.sum((counts[0] - 10 / 3) ** 2 / counts[0]), 2), rtol=1e-5)


def test_a_null_on_a_boundary_gives_a_warning():
    model = mle.Model(
        lambda mean, y: -((y - mean) ** 2) / 2, constraints=mle.constraints.positive, init=1.0
    )
    null, full = mle.fit(model, Y, fixed=0.0), mle.fit(model, Y)
    for test in (lambda: mle.lr_test(null, full), lambda: mle.score_test(null)):
        with pytest.warns(UserWarning, match="boundary"):
            assert_allclose(test().statistic, 30 * Y.mean() ** 2, rtol=1e-9)


def test_only_a_tested_parameter_on_its_bound_halves_the_p_value():
    def two_means(p, y):
        return -((y - p["tested"]) ** 2 + (y + p["nuisance"]) ** 2) / 2

    start = {"tested": 1.0, "nuisance": 1.0}
    model = mle.Model(two_means, constraints=mle.constraints.positive, init=start)
    full = quiet(mle.fit, model, Y)
    with pytest.warns(UserWarning, match="does not concern nuisance") as caught:
        mle.lr_test(quiet(mle.fit, model, Y, fixed={"tested": 1.0}), full)
    assert not any("half" in str(warning.message) for warning in caught)
    with pytest.warns(UserWarning, match="for nuisance, .* about half"):
        mle.lr_test(mle.fit(model, Y, fixed={"nuisance": 1.0}), full)


def test_an_invalid_model_is_refused_alone_and_nan_in_a_batch():
    model = mle.Model(lambda p, y: y * p - jnp.exp(p), support=mle.support.finite([0, 1]), init=0.0)
    fits = mle.fit_batch(model, [[0.0, 1.0], [1.0, 1.0]])
    assert np.isnan(fits.stderr("expected")).all()
    with pytest.raises(mle.InputError, match="mass"):
        fits[0].cov("expected")


def test_a_fit_passed_into_jit():
    errors = jax.jit(lambda fit, labels: fit.derive(jnp.exp).stderr(cluster=labels))
    truth = np.exp(plain().params) * plain().stderr(cluster=LABELS)
    assert_allclose(errors(plain(), np.arange(30) // 5 * 7), truth, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.cov("robust"), "kind"),
        (lambda fit: fit.cov("opg", cluster=LABELS), "sandwich"),
        (lambda fit: fit.cov(cluster=LABELS, lags=1), "one of them"),
        (lambda fit: fit.cov(cluster=LABELS[:5]), "label per row"),
        (lambda fit: fit.cov(cluster=[None, *LABELS[1:]]), "row 0"),
        (lambda fit: fit.cov(lags=-1), "lags"),
        (lambda fit: fit.cov(draws=10), "expected"),
        (lambda fit: fit.cov("expected"), "support"),
        (lambda fit: fit.confint(method="profile", kind="opg"), "uses none"),
        (lambda fit: fit.derive(lambda beta: beta[0] > 0), "real numbers"),
        (lambda fit: fit.wald_test(lambda beta: 0 * beta[0] + 1), "does not vary"),
        (lambda fit: fit.wald_test(lambda beta: beta, cluster=np.arange(30) % 2), "singular"),
        (lambda fit: mle.score_test(fit), "fixed"),
        (lambda fit: mle.fit(POISSON, Y, X, weight_kind="sampling"), "no weights"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(mle.InputError, match=words):
        call(plain())
