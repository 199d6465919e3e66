"""`fit_groups` gives each group what `fit` would, at a cost in proportion to the data."""

import datetime
import inspect
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mlejax as mle
from mlejax._inputs import sizes

RANDOM = np.random.default_rng(0)
BY = RANDOM.permutation(np.repeat(["c", "a", "d", "b"], [7, 40, 46, 8]))
Y = RANDOM.exponential(size=len(BY))
CLUSTER = RANDOM.choice(["p", "q", "r", "s"], len(BY))
EXPONENTIAL = mle.Model(
    lambda p, y: jnp.log(p["rate"]) - p["rate"] * y,
    constraints=mle.constraints.positive,
    support=mle.support.positive,
    sampler=lambda key, p: jax.random.exponential(key) / p["rate"],
    init={"rate": 1.0},
)
SAMPLES = [Y[label == BY] for label in "abcd"]
RATES, COUNTS = np.array([1 / y.mean() for y in SAMPLES]), np.array([40, 8, 7, 46])


@pytest.fixture(autouse=True)
def two_classes(monkeypatch):
    monkeypatch.setattr(sizes, "_ROWS_PER_CLASS", 1)
    assert sizes.padded_lengths(COUNTS).tolist() == [48, 8, 8, 48]


@pytest.fixture
def fits():
    return mle.fit_groups(EXPONENTIAL, Y, by=BY)


def test_results_match_the_closed_form_in_sorted_order(fits):
    assert fits.groups.tolist() == ["a", "b", "c", "d"] and isinstance(fits, mle.Fit)
    assert_allclose(fits.params["rate"], RATES, rtol=1e-6)
    assert_allclose(fits.stderr()["rate"], RATES / COUNTS**0.5, rtol=1e-6)
    assert_allclose(fits.bic, np.log(COUNTS) - 2 * COUNTS * (np.log(RATES) - 1))
    assert "4 CONVERGED" in fits.summary()


def test_one_group_is_an_ordinary_fit_of_its_own_rows(fits):
    assert type(fits[-3]) is mle.Fit and fits[1].groups is None
    np.testing.assert_array_equal(fits[1]._problem.y, SAMPLES[1])
    assert fits[1]._problem.weights is None
    assert [fit.n_obs for fit in fits] == COUNTS.tolist()
    some = fits[fits.n_obs > 7][::-1]
    assert some.groups.tolist() == ["d", "b", "a"] and some[1].n_obs == 8
    assert len(fits[[]]) == 0


def test_sandwiches_take_a_label_for_each_long_row(fits):
    clustered, lagged = [], []
    for label, y, rate in zip("abcd", SAMPLES, RATES, strict=True):
        scores = 1 / rate - y
        sums = pd.Series(scores).groupby(CLUSTER[label == BY]).sum()
        clustered.append(rate**2 / len(y) * np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)))
        lagged.append(rate**2 / len(y) * np.sqrt(scores @ scores + scores[1:] @ scores[:-1]))
    assert_allclose(fits.stderr(cluster=CLUSTER)["rate"], clustered, rtol=1e-5)
    assert_allclose(fits[1:].to_frame(cluster=CLUSTER)["rate_stderr"], clustered[1:], rtol=1e-5)
    assert_allclose(fits.stderr(lags=1)["rate"], lagged, rtol=1e-5)
    with pytest.raises(mle.InputError, match="each row of the long data"):
        fits.cov(cluster=CLUSTER[:7])
    with pytest.raises(mle.InputError, match="no label in row 100"):
        fits.cov(cluster=[*CLUSTER[:-1], None])


def test_profiles_cross_the_cutoff(fits):
    def deviance(rate):
        return 2 * COUNTS * (rate / RATES - 1 - np.log(rate / RATES))

    lower, upper = fits.confint(method="profile")
    assert_allclose([deviance(lower["rate"]), deviance(upper["rate"])], 3.841459, rtol=1e-4)
    curve = fits.profile("rate", RATES[:, None] * [0.5, 2])
    assert_allclose(curve.deviance[:, 1], deviance(2 * RATES), rtol=1e-5)
    assert curve.better is None


def test_weights_gaps_and_one_warning():
    y, by, weights = Y.copy(), BY.astype(object), 1.0 + np.arange(len(Y)) % 3
    y[BY == "c"], y[BY == "b"], by[np.argmax(BY == "a")] = np.nan, 0, None
    with pytest.warns(mle.ConvergenceWarning, match="2 of 4.*the group b") as caught:
        fits = mle.fit_groups(EXPONENTIAL, y, by=by, weights=weights, missing="drop")
    assert len(caught) == 1 and caught[0].filename == __file__
    assert list(fits.to_frame()["status"]) == ["CONVERGED", "DIVERGED", "NO_DATA", "CONVERGED"]
    own = by == "a"
    assert_allclose(fits.params["rate"][0], 1 / np.average(y[own], weights=weights[own]), rtol=1e-6)
    assert "rate growing" in fits.message[1]
    with pytest.raises(mle.InputError, match=f"NaN or null in row {np.argmax(BY == 'c')}\\."):
        mle.fit_groups(EXPONENTIAL, y, by=BY)
    with pytest.raises(mle.InputError, match=f"no label in row {np.argmax(BY == 'a')}\\."):
        mle.fit_groups(EXPONENTIAL, Y, by=by)


def test_an_impossible_row_is_named_in_the_long_data():
    row = np.flatnonzero(BY == "c")[3]
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_groups(EXPONENTIAL, np.where(np.arange(len(Y)) == row, np.inf, Y), by=BY)
    assert f"row 3 (row {row} of the long data)" in fits.message[2]


def test_a_start_for_each_group(fits):
    again = mle.fit_groups(EXPONENTIAL, Y, by=BY, init=fits.params, in_axes={"init": 0})
    assert again.n_steps.max() <= 1 < fits.n_steps.max()


DAY = datetime.date(2020, 1, 1)


@pytest.mark.parametrize(
    ("spell", "first"),
    [
        (lambda code: [f"g{k}" for k in code], "g0"),
        (lambda code: pd.Series(code, dtype="UInt8"), 0),
        (lambda code: pd.Categorical.from_codes(code, list("wxyz")), "w"),
        (lambda code: pl.Series("site", code / 2), 0.0),
        (lambda code: np.datetime64(DAY) + code.astype("m8[D]"), np.datetime64(DAY)),
        (lambda code: [DAY + datetime.timedelta(int(k)) for k in code], DAY),
        (lambda code: [(k // 2, "xy"[k % 2]) for k in code.tolist()], (0, "x")),
        (lambda code: pd.DataFrame({"u": code // 2, "v": code % 2 == 1}), (0, False)),
        (lambda code: [pd.Series(code // 2, name="u"), pd.Series(code % 2, name="v")], (0, 0)),
        (lambda code: [[1, 2, "1", "2"][k] for k in code], 1),
    ],
)
def test_labels_of_any_type(spell, first, tmp_path):
    fits = mle.fit_groups(EXPONENTIAL, Y, by=spell(np.unique(BY, return_inverse=True)[1]))
    assert fits.groups[0] == first and fits.n_obs.tolist() == COUNTS.tolist()
    fits.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(mle.load(tmp_path / "fit").to_frame(), fits.to_frame())


def test_frames_are_indexed_by_the_labels():
    fits = mle.fit_groups(EXPONENTIAL, Y, by={"site": BY, "year": np.full(len(Y), 2020)})
    wide, long = fits.to_frame(0.9), fits.to_frame(0.9, long=True)
    assert wide.index.names == ["site", "year"] and wide.loc[("b", 2020), "n_obs"] == 8
    assert_allclose(wide["rate_upper"], RATES * (1 + 1.644854 / COUNTS**0.5), rtol=1e-6)
    assert long.loc[("c", 2020, "rate"), "lower"] == wide.loc[("c", 2020), "rate_lower"]


def test_a_loaded_selection_takes_its_data_back(fits, tmp_path):
    fits[1:].save(tmp_path / "fit")
    full = mle.load(tmp_path / "fit").attach(EXPONENTIAL, Y, by=BY)
    assert_allclose(full.cov(cluster=CLUSTER), fits.cov(cluster=CLUSTER)[1:])
    with pytest.raises(mle.InputError, match="log-likelihood of problem 0"):
        mle.load(tmp_path / "fit").attach(EXPONENTIAL, 2 * Y, by=BY)


def test_a_joint_model_sees_each_group_unpadded_and_in_order():
    def autoregression(phi, y):
        return -((y[1:] - phi * y[:-1]) ** 2) / 2

    small = np.isin(BY, ["b", "c"])
    fits = mle.fit_groups(mle.Model(autoregression, joint=True), Y[small], by=BY[small], init=0.0)
    assert_allclose(fits.params, [y[1:] @ y[:-1] / (y[:-1] @ y[:-1]) for y in SAMPLES[1:3]])


def test_it_is_a_pytree(fits):
    assert_allclose(jax.jit(lambda fits: fits.stderr()["rate"])(fits), RATES / COUNTS**0.5, 1e-5)
    assert jax.tree.map(np.copy, fits).groups.tolist() == fits.groups.tolist()


def test_few_classes_and_little_padding_for_any_sizes(monkeypatch):
    monkeypatch.undo()
    random = np.random.default_rng(1)
    for counts in (
        np.append(random.integers(1, 9, 5000), 10**7),
        np.arange(1, 3000),
        2 ** np.arange(25),
        np.ceil(random.pareto(0.8, 10**5)).astype(int),
    ):
        lengths = sizes.padded_lengths(counts)
        assert (lengths >= counts).all() and len(set(lengths)) <= 6
        assert lengths.sum() <= 3 * counts.sum()
    assert set(sizes.padded_lengths(np.full(50, 13))) == {13}


def test_one_huge_group_among_tiny_ones():
    by = np.repeat(np.arange(2001), [*[7, 8] * 1000, 100_000])
    y = np.random.default_rng(2).exponential(size=len(by))
    mle.fit_groups(EXPONENTIAL, y, by=by)
    tracemalloc.start()
    fits = mle.fit_groups(EXPONENTIAL, y, by=by)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * y.nbytes  # Padding all to the longest would take 1,700 times the data.
    assert_allclose(fits.params["rate"], np.bincount(by) / np.bincount(by, y), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"by": BY[:5]}, "by has 5"),
        ({"by": "site"}, "pass the labels"),
        ({"by": np.zeros((len(Y), 2))}, "by has shape"),
        ({"by": pd.Series(BY)[::-1]}, "indexes of y and by differ"),
        ({"by": BY, "in_axes": {"y": 0}}, "'init', 'fixed'"),
        ({"by": BY, "init": {"rate": [1, 2]}, "in_axes": {"init": 0}}, "4 groups"),
        ({"by": BY, "weight_kind": "sampling"}, "no weights"),
    ],
)
def test_bad_calls(options, text):
    with pytest.raises(mle.InputError, match=text):
        mle.fit_groups(EXPONENTIAL, pd.Series(Y), **options)


def test_it_takes_every_keyword_of_fit():
    own, grouped = (inspect.signature(fn).parameters for fn in (mle.fit, mle.fit_groups))
    assert all(grouped[name].default == option.default for name, option in own.items())


def test_the_bootstrap_resamples_within_each_group(fits):
    replicates = fits.bootstrap(1500).derive(lambda p: 1 / p["rate"])
    assert_allclose(replicates.stderr(), [y.std() / len(y) ** 0.5 for y in SAMPLES], rtol=0.08)
    lower, upper = replicates.confint(method="bca")
    assert ((lower < 1 / RATES) & (upper > 1 / RATES)).all()


def test_likelihood_ratio_tests_pair_the_groups(fits):
    null = mle.fit_groups(EXPONENTIAL, Y, by=BY, fixed={"rate": 1.0})
    deviance = 2 * COUNTS * (1 / RATES - 1 + np.log(RATES))
    assert_allclose(mle.lr_test(null, fits).statistic, deviance, rtol=1e-6)
    assert_allclose(mle.compare([null, fits]).aic @ [1, -1], deviance - 2, atol=1e-6)
    by_score = mle.score_test(null, kind="observed").statistic
    assert_allclose(by_score, COUNTS * (1 - 1 / RATES) ** 2, rtol=1e-6)
    with pytest.raises(mle.InputError, match="same groups"):
        mle.lr_test(null[1:], fits)
