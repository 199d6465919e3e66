"""Bootstraps, bias and simulation studies, against SciPy, R, published figures and closed forms."""

import functools
import math
import tracemalloc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import mlejax as mle
from tests.reference import LEUKAEMIA, dataset, r_fit

EXPONENTIAL = mle.Model(
    lambda rate, y: jnp.log(rate) - rate * y,
    constraints=mle.constraints.positive,
    support=mle.support.positive,
    init=1.0,
)
LOGIT = mle.Model(
    lambda b, y, x: y * (x @ b) - jnp.logaddexp(0, x @ b), support=mle.support.finite([0, 1])
)


@functools.cache
def exponential():
    return mle.fit(EXPONENTIAL, LEUKAEMIA)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_match_scipy_on_the_same_replicates(method):
    rates = exponential().bootstrap(2000, seed=1)
    for own, statistic in (
        (rates, lambda y, axis: 1 / y.mean(axis)),
        (rates.derive(jnp.log), lambda y, axis: -np.log(y.mean(axis))),
    ):
        # SciPy looks for exact ties with the estimate, so the fits' last digits are put right.
        estimate = statistic(LEUKAEMIA, 0)
        values = np.where(np.isclose(own.params, estimate, 1e-9, 0), estimate, own.params)
        given = types.SimpleNamespace(bootstrap_distribution=values)
        truth = stats.bootstrap(
            (LEUKAEMIA,), statistic, n_resamples=0, bootstrap_result=given, method=method
        )
        assert_allclose(own.confint(0.95, method), truth.confidence_interval, rtol=1e-7)
        assert_allclose(own.stderr(), truth.standard_error, rtol=1e-7)


def test_seeds_and_normal_intervals():
    fit = exponential()
    first = fit.bootstrap(100, seed=3)
    assert_array_equal(first.params, fit.bootstrap(200, seed=jax.random.key(3)).params[:100])
    assert (first.params != fit.bootstrap(100, seed=4).params).any()
    assert_allclose(
        first.confint(0.9, "normal"), stats.norm.interval(0.9, fit.params, first.stderr())
    )


def test_cases_frequencies_and_clusters_have_the_exact_variance():
    weights, labels = np.arange(16) % 4, np.arange(16) // 2
    weighted, y = mle.fit(EXPONENTIAL, LEUKAEMIA, weights=weights), np.repeat(LEUKAEMIA, weights)
    for replicates, units in (
        (exponential().bootstrap(8000), LEUKAEMIA),
        (weighted.bootstrap(8000), y),
        (exponential().bootstrap(8000, cluster=labels), LEUKAEMIA.reshape(8, 2).mean(axis=1)),
    ):
        means = 1 / replicates.params
        error = units.std() / len(units) ** 0.5
        assert abs(means.mean() - units.mean()) < 4 * error / 8000**0.5
        assert_allclose(means.std(), error, rtol=4 / 16000**0.5)


def test_the_parametric_bootstrap_from_a_support_alone():
    fit = mle.fit(EXPONENTIAL, LEUKAEMIA[:4], weights=[3, 0, 5, 8])
    replicates = fit.bootstrap(8000, "parametric")
    pivot = stats.gamma(16, scale=1 / 16)
    assert stats.kstest(fit.params / replicates.params, pivot.cdf).pvalue > 0.001
    # BCa is second-order exact, whereas the percentiles are 10% and more too high.
    assert_allclose(replicates.confint(0.9, "bca"), fit.params * pivot.ppf([0.05, 0.95]), rtol=0.04)


def test_the_three_weight_loss_bootstraps_of_storvik():
    def mean(p, days):
        return p["b"][0] + p["b"][1] * jnp.exp(-p["b"][2] * days)

    model = mle.Model(
        lambda p, y, days: jax.scipy.stats.norm.logpdf(y, mean(p, days), jnp.sqrt(p["variance"])),
        constraints={"variance": mle.constraints.positive},
        sampler=lambda key, p, days: (
            mean(p, days) + jnp.sqrt(p["variance"]) * jax.random.normal(key)
        ),
    )
    frame = dataset("MASS", "wtloss")
    fit = mle.fit(model, frame["Weight"], frame["Days"], init={"b": [90, 95, 0.005], "variance": 1})
    for kind in ("cases", "parametric", "residual"):
        replicates = fit.bootstrap(1000, kind)
        errors = np.hstack(list(replicates.stderr().values()))
        assert replicates.n_failed == 0
        assert (errors > 0.9 * np.array([2.18, 1.99, 0.00017, 0.147])).all()
        assert (errors < 1.1 * np.array([2.28, 2.08, 0.00018, 0.153])).all()


def test_failed_replicates_are_counted_and_reported():
    y = np.r_[1.0, np.zeros(15)]
    fits = mle.fit_batch(EXPONENTIAL, np.stack([y, LEUKAEMIA]))
    with pytest.warns(mle.ConvergenceWarning, match="replicates failed.*DIVERGED") as caught:
        replicates = fits.bootstrap(200)
    assert len(caught) == 1
    assert_array_equal(replicates.n_failed, np.isnan(replicates.params).sum(axis=1))
    assert stats.binomtest(int(replicates.n_failed[0]), 200, (15 / 16) ** 16).pvalue > 0.001
    assert_allclose(replicates.params[1], exponential().bootstrap(200).params, rtol=1e-9)
    assert_allclose(replicates.stderr(), np.nanstd(replicates.params, axis=1, ddof=1))


@pytest.mark.compiled  # NumPy's working arrays would count, and XLA's do not.
def test_memory_does_not_grow_with_the_replicates(monkeypatch):
    monkeypatch.setattr("mlejax._inference.fitted.held_numbers", lambda: 2**14)
    exponential().bootstrap(10)
    tracemalloc.start()
    exponential().bootstrap(50_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 16 * 8 / 2


def test_the_bias_of_an_exponential_rate():
    fits = mle.fit_batch(EXPONENTIAL, np.stack([LEUKAEMIA, 1e8 * LEUKAEMIA]))
    assert_allclose(fits.bias_corrected(), fits.params * (1 - 1 / 16), rtol=1e-7)
    reduced = mle.fit(EXPONENTIAL, LEUKAEMIA, bias_reduction=True, record=True)
    assert_allclose(reduced.params, 15 / LEUKAEMIA.sum(), rtol=1e-8)
    assert_allclose(reduced.stderr(), reduced.params / 4, rtol=1e-7)
    assert reduced.path.params[-1] == reduced.params
    for refused in (
        reduced.bias_corrected,
        lambda: reduced.bootstrap(10),
        lambda: reduced.profile("params"),
    ):
        with pytest.raises(mle.InputError, match="Wald inference only"):
            refused()


def test_the_bias_of_a_normal_variance():
    model = mle.Model(
        lambda p, y: jax.scipy.stats.norm.logpdf(y, p["mean"], jnp.sqrt(p["variance"])),
        constraints={"variance": mle.constraints.positive},
        support=mle.support.real,
    )
    corrected = mle.fit(model, LEUKAEMIA, init={"mean": 0, "variance": 1}).bias_corrected()
    assert_allclose(corrected["mean"], LEUKAEMIA.mean(), rtol=1e-7)
    assert_allclose(corrected["variance"], LEUKAEMIA.var() * (1 + 1 / 16), rtol=1e-7)


def test_the_bias_of_a_gamma_shape():
    fit = mle.fit(mle.models.gamma, LEUKAEMIA)
    k = fit.params["shape"]
    first, second = special.polygamma([1, 2], k)
    bias = (k * first - k**2 * second - 2) / (2 * 16 * (k * first - 1) ** 2)
    assert_allclose(k - fit.bias_corrected()["shape"], bias, rtol=1e-6)


def test_firth_on_separated_data_matches_r():
    r = r_fit("firth_murder_rates")
    fit = mle.fit(LOGIT, r.data["y"], r.X, init=np.zeros(6), bias_reduction=True)
    assert_allclose(fit.params, r.estimates, rtol=1e-8)
    assert_allclose(fit.stderr(), r.se, rtol=1e-8)
    assert_allclose(fit.loglik, r.loglik, rtol=1e-8)


def test_a_study_matches_the_exact_sampling_distribution():
    result = mle.study(
        EXPONENTIAL,
        2.0,
        [16],
        replicates=5000,
        rivals={"unbiased": lambda y: 15 / y.sum(), "looped": lambda y: 15 / math.fsum(y)},
        intervals=["observed"],
    )
    pivot, margin = stats.gamma(16, scale=1 / 16), stats.norm.ppf(0.975) / 4
    for figure, truth in (
        (result.bias["mle"], 2 / 15),
        (result.bias["unbiased"], 0),
        (result.mse["mle"], 4 * 18 / 15 / 14),
        (result.mse["unbiased"], 4 / 14),
        (result.coverage["observed"], pivot.cdf(1 + margin) - pivot.cdf(1 - margin)),
    ):
        assert abs(figure.value - truth) < 4 * figure.error
    assert_allclose(result.bias["unbiased"].error, (4 / 14 / 5000) ** 0.5, rtol=0.05)
    assert_allclose(result.mse["looped"], result.mse["unbiased"], rtol=1e-12)
    assert result.failures["mle"].value == 0
    assert "unbiased" in result.summary()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.bootstrap(1), "replicates"),
        (lambda fit: fit.bootstrap(10, "wild"), "kind"),
        (lambda fit: fit.bootstrap(10, "residual"), "whole real line"),
        (lambda fit: fit.bootstrap(10, "parametric", cluster=np.arange(16)), "kind='cases'"),
        (lambda fit: mle.fit(EXPONENTIAL, LEUKAEMIA, weights=LEUKAEMIA / 3).bootstrap(10), "whole"),
        (
            lambda fit: mle.fit(EXPONENTIAL.logpdf, LEUKAEMIA, init=1, bias_reduction=True),
            "support",
        ),
        (lambda fit: mle.study(EXPONENTIAL, 1.0), "sizes"),
        (lambda fit: mle.study(EXPONENTIAL, 1.0, 16, intervals="exact"), "intervals"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(mle.InputError, match=words):
        call(exponential())
