"""Extended likelihoods: the count's closed forms, toys of any length, and a search by iminuit."""

import pathlib
import pickle
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlejax as mle
from mlejax._inference import percentiles
from mlejax._likelihood import counts
from mlejax.models import exponential, extended

TIMES = np.random.default_rng(0).exponential(2, 40)
DECAYS, RATE = extended(exponential, "n"), 1 / TIMES.mean()
# The total is tied to the rate: a source that is watched for 50 units of time.
TIED = extended(exponential, lambda params: 50 * params["rate"])


@pytest.fixture(scope="module")
def fit():
    return mle.fit(DECAYS, TIMES)


def test_the_count_is_poisson(fit):
    assert_allclose([fit.params["n"], fit.params["rate"], fit.n_obs], [40, RATE, 40])
    assert_allclose(fit.loglik, stats.expon.logpdf(TIMES, 0, 1 / RATE).sum() + 40 * np.log(40) - 40)
    for kind in ("observed", "expected", "opg", "sandwich"):
        assert_allclose(fit.stderr(kind)["n"], 40**0.5, rtol=1e-7)
    ends = np.array([end["n"] for end in fit.confint(0.9, "profile")])
    assert_allclose(2 * (ends - 40 - 40 * np.log(ends / 40)), stats.chi2.ppf(0.9, 1), rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).cov("opg"), fit.cov("opg"))


def test_a_total_that_is_a_function():
    weights = np.arange(40) % 3 / 2
    found = mle.fit(TIED, TIMES, weights=weights, init={"rate": 3.0})
    assert_allclose(found.params["rate"], 2 * weights.sum() / (weights @ TIMES + 50))
    # The expectation is over the number of rows too, whatever was observed.
    assert_allclose(mle.information(TIED, {"rate": 2.0}, TIMES, kind="expected"), [[50]], 1e-6)


def test_the_bias_allows_for_the_count():
    # 2n/(Σt + 50), expanded about n = 50·rate and Σt = 50, has the mean rate + O(1/n²).
    assert_allclose((found := mle.fit(TIED, TIMES)).bias_corrected()["rate"], found.params["rate"])
    # With the total e^a the estimate is log n, whose bias is −1/(2n).
    logged = mle.fit(extended(exponential, lambda p: jnp.exp(p["a"])), TIMES, init={"a": 0.0})
    corrected = logged.bias_corrected()
    assert_allclose(
        [corrected["a"], corrected["rate"]], [np.log(40) + 1 / 80, RATE * 39 / 40], 1e-6
    )


def test_sampling_weights_give_the_sum_of_their_squares():
    weights = 1 + np.arange(40) % 3
    found = mle.fit(DECAYS, TIMES, weights=weights, weight_kind="sampling")
    assert_allclose(found.stderr()["n"] ** 2, weights @ weights)


@pytest.mark.parametrize(("y", "weights"), [([], None), ([np.nan], [0])])
def test_no_rows_still_set_a_limit(y, weights):
    assert mle.loglik(DECAYS, {"n": 3.0, "rate": 1.0}, y, weights=weights) == -3
    with pytest.warns(mle.ConvergenceWarning, match="BOUNDARY.* n = 0"):
        found = mle.fit(DECAYS, y, weights=weights, fixed={"rate": 1.0})
    lower, upper = found.confint(0.95, "profile", side="upper")
    assert_allclose([lower["n"], upper["n"]], [0, stats.chi2.ppf(0.9, 1) / 2], rtol=1e-6)


@pytest.mark.parametrize("total", [0.0, 0.01, 3.0, 1e4])
def test_the_draws_are_poisson_and_have_room(total):
    room, keys = counts.room_for(total), jax.random.split(jax.random.key(0), 300)
    assert stats.poisson.sf(room, total) < 1e-15
    with jax.enable_x64(True):
        drawn = jax.vmap(counts.draw_count, (0, None, None))(keys, jnp.asarray(total), room)
        levels = jax.vmap(jax.random.uniform)(keys)
    assert_allclose(drawn, stats.poisson.ppf(levels, total) if total else 0)


def test_toys_are_padded_and_fitted_as_one_batch():
    truth = {"n": 40.0, "rate": 0.5}
    y, weights = mle.simulate_batch(DECAYS, truth, 1000)
    sizes = weights.sum(axis=1)
    assert y.shape == (1000, sizes.max())
    assert_allclose([sizes.mean(), sizes.std()], [40, 40**0.5], atol=0.6)
    assert_allclose(mle.simulate(DECAYS, truth), y[0, : int(sizes[0])])
    fits = mle.fit_batch(DECAYS, y, weights=weights, in_axes={"y": 0, "weights": 0})
    assert_allclose(fits.params["n"], sizes)
    assert_allclose(fits.params["rate"], sizes / (weights * y).sum(axis=1))
    assert mle.simulate(DECAYS, {"n": 0.0, "rate": 0.5}).shape == (0,)


@pytest.mark.parametrize("kind", ["cases", "parametric"])
def test_a_bootstrap_draws_the_number_of_rows(kind, fit):
    drawn = fit.bootstrap(1000, kind).params["n"]
    assert_allclose([drawn.mean(), drawn.std()], [40, 40**0.5], atol=0.6)


def test_the_acceleration_of_a_count_is_a_poissons(fit, monkeypatch):
    seen, plain = [], percentiles.bca_score
    monkeypatch.setattr(percentiles, "bca_score", lambda *a: seen.append(a[3]) or plain(*a))
    fit.bootstrap(1000).confint(method="bca")
    assert_allclose(seen[0][0], 1 / (6 * 40**0.5), rtol=1e-6)


def test_a_bootstrap_is_not_capped_by_the_observed_rows():
    found = mle.fit(extended(exponential, lambda params: 45.0), TIMES[:2])
    rates = found.bootstrap(500, "parametric").params["rate"]
    assert_allclose(rates.std() / found.params["rate"], 45**-0.5, rtol=0.15)


def test_a_study_gives_rivals_the_rows_alone():
    truth, rivals = {"n": 40.0, "rate": 0.5}, {"count": lambda y: {"n": len(y)}}
    found = mle.study(DECAYS, truth, replicates=500, rivals=rivals)
    mse = found.mse["mle"]
    assert found.sizes.tolist() == [40] and abs(mse.value["n"] - 40) < 4 * mse.error["n"]
    assert_allclose(found.mse["count"].value["n"], mse.value["n"])


def test_groups_of_an_extended_model():
    assert_allclose(mle.fit_groups(DECAYS, TIMES, by=np.arange(40) < 13).params["n"], [27, 13])


def test_the_search_agrees_with_iminuit():
    iminuit, cost = (pytest.importorskip(name) for name in ("iminuit", "iminuit.cost"))
    example = runpy.run_path(str(pathlib.Path(__file__).parents[1] / "examples/signal_search.py"))
    random = np.random.default_rng(1)

    def spectrum(slope):
        return stats.truncexpon(60 * slope, 100, 1 / slope)

    y = {
        "search": np.append(spectrum(0.03).rvs(200, random), random.normal(125, 2, 20)),
        "control": spectrum(0.03).rvs(300, random),
        "calibration": [1.002],
    }

    def search(mass, signal, background, slope, scale):
        peak = stats.norm.pdf(mass, 125 * scale, 2)
        return signal + background, signal * peak + background * spectrum(slope).pdf(mass)

    def control(mass, others, slope):
        return others, others * spectrum(slope).pdf(mass)

    total = cost.ExtendedUnbinnedNLL(y["search"], search)
    total += cost.ExtendedUnbinnedNLL(y["control"], control)
    total += cost.NormalConstraint("scale", 1.002, 0.005)
    minuit = iminuit.Minuit(total, signal=10, background=200, slope=0.03, scale=1, others=300)
    minuit.limits["slope"], minuit.tol, minuit.strategy = (1e-3, None), 1e-6, 2
    minuit.migrad().hesse().minos("signal", cl=0.9)

    found = mle.fit(example["model"], y, init=example["START"])
    names = ["others", "background", "scale", "signal", "slope"]
    errors = np.array([minuit.errors[name] for name in names])
    gaps = np.array(jax.tree.leaves(found.params)) - [minuit.values[name] for name in names]
    assert_allclose(gaps / errors, 0, atol=1e-3)
    assert_allclose(jax.tree.leaves(found.stderr()), errors, rtol=2e-3)
    assert_allclose(found.loglik + np.log(0.005 * np.sqrt(2 * np.pi)), -minuit.fval / 2, atol=1e-6)
    limit = found.derive(lambda params: params["signal"]).confint(0.95, "profile", side="upper")[1]
    assert_allclose(limit, minuit.values["signal"] + minuit.merrors["signal"].upper, rtol=1e-3)


TRUTH, LINE = {"n": 3.0, "rate": 1.0}, extended(mle.models.glm("normal"), "n")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: extended(exponential, "rate"), "which exponential has"),
        (lambda: extended(exponential, 3.0), "function of params"),
        (lambda: extended(mle.models.cox(), "n"), "joint model"),
        (lambda: mle.models.truncated(DECAYS, 1.0), "extended last"),
        (lambda: mle.models.mixed(LINE), "fixed number of rows"),
        (lambda: mle.fit(extended(exponential, lambda p: jnp.ones(2)), TIMES), "returned shape"),
        (lambda: mle.fit(DECAYS, lambda: iter([TIMES])), "fixed number of rows"),
        (lambda: mle.fit(DECAYS, TIMES).cov(lags=1), "fixed number of rows"),
        (lambda: mle.simulate(DECAYS, TRUTH, n=5), "draws its number of rows"),
        (lambda: mle.study(DECAYS, TRUTH, 5), "draws its number of rows"),
        (lambda: jax.jit(lambda params: mle.simulate(DECAYS, params))(TRUTH), "outside jit"),
        (lambda: mle.simulate(extended(exponential, lambda p: -1.0), {"rate": 1.0}), "is -1"),
        (lambda: mle.fit(LINE, TIMES, np.ones((40, 1))).bootstrap(9, "parametric"), "those of x"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(mle.InputError, match=words):
        call()
