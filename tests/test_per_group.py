"""A parameter for each group: against elimination by hand, closed forms and the dense route."""

import json
import pickle
import tracemalloc
import warnings
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import mlejax as mle
from mlejax._core.arrow_factor import is_arrow
from mlejax._run import arrow_objective

POSITIVE = mle.constraints.positive
MANY = 6000  # Beyond the limit of a dense information.


def counts(eta, y):
    return y * eta - jnp.exp(eta)


def poisson(params, y, x):
    return counts(params["a"][x["g"]] + x["X"] @ params["beta"], y)


def with_intercept(params, y, x):
    return counts(params["c"] + params["a"][x["g"]] + x["X"] @ params["beta"], y)


def two_ways(params, y, x):
    return counts(params["c"][x["h"]] + params["a"][x["g"]] + x["X"] @ params["beta"], y)


def normal(mean, scale, y):
    return -jnp.log(scale) - ((y - mean) / scale) ** 2 / 2


def panel(groups, seed=0):
    """Unsorted codes, and groups of 6 to some dozens of rows."""
    rng = np.random.default_rng(seed)
    extra = rng.integers(0, groups // 10, 2 * groups)
    g = rng.permutation(np.concatenate([np.repeat(np.arange(groups), 6), extra]))
    x = {"g": g, "X": rng.normal(size=(len(g), 2)), "h": rng.integers(0, 4, len(g))}
    eta = rng.normal(1.8, 0.3, groups)[g] + x["X"] @ [0.3, -0.2]
    return rng.poisson(np.exp(eta)).astype(float), x


def zeros(groups, **more):
    return {"a": np.zeros(groups), "beta": np.zeros(2), **more}


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore", category=mle.ConvergenceWarning):
        return mle.fit(*args, **options)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(flat(found), flat(expected), rtol=tolerance, atol=1e-12)


class ByHand:
    """The Poisson fit with each intercept in closed form. Groups of zeros drop out."""

    def __init__(self, y, x, groups):
        self.y, self.g, self.design = y, x["g"], x["X"]
        self.totals, self.beta = np.bincount(self.g, y, groups), np.zeros(2)
        for _ in range(8):
            self.at(self.beta)
            self.beta = self.beta + self.cov @ ((y - self.mean) @ self.design)
        self.loglik = self.at(self.beta)
        with np.errstate(divide="ignore"):
            self.own = 1 / np.where(self.totals > 0, self.totals, np.nan)
        shared = np.einsum("gi,ij,gj->g", self.centres, self.cov, self.centres)
        self.stderr = {"a": np.sqrt(self.own + shared), "beta": np.sqrt(np.diag(self.cov))}

    def at(self, beta):
        rate, size = np.exp(self.design @ beta), len(self.totals)
        with np.errstate(all="ignore"):
            sums = np.bincount(self.g, rate, size)
            self.a, self.mean = np.log(self.totals / sums), rate * (self.totals / sums)[self.g]
            columns = [np.bincount(self.g, rate * c, size) / sums for c in self.design.T]
        self.centres = np.stack(columns, axis=1)
        self.centred = self.design - self.centres[self.g]
        self.cov = np.linalg.inv(self.centred.T @ (self.mean[:, None] * self.centred))
        return self.y[self.y > 0] @ np.log(self.mean[self.y > 0]) - self.mean.sum()

    def contrast(self, i, j):
        apart = self.centres[i] - self.centres[j]
        shared = np.einsum("...i,ij,...j->...", apart, self.cov, apart)
        return np.sqrt(self.own[i] + self.own[j] + shared)

    def sandwich(self, cluster):
        scores = (self.y - self.mean)[:, None] * self.centred
        sums = np.stack([np.bincount(cluster, column) for column in scores.T], axis=1)
        return np.sqrt(np.diag(self.cov @ sums.T @ sums @ self.cov))


@pytest.fixture(scope="module")
def large():
    y, x = panel(MANY)
    return y, x, mle.fit(poisson, y, x, init=zeros(MANY)), ByHand(y, x, MANY)


@pytest.fixture(scope="module")
def gappy():
    """With hundreds of groups of zeros, and three without rows."""
    y, x = panel(MANY)
    y = np.where(x["g"] % 20 == 3, 0, y)
    with pytest.warns(mle.ConvergenceWarning, match=r"a\[3\] falling.*a\[23\] falling.*294 more"):
        fit = mle.fit(poisson, y, x, init=zeros(MANY + 3))
    return y, x, fit, ByHand(y, x, MANY + 3)


@pytest.fixture
def few(monkeypatch):
    """A dozen groups take the arrow. The result fits by the dense route instead."""
    monkeypatch.setattr(arrow_objective, "LEAST_IN_GROUPS", 10)

    def densely(*args, **options):
        with monkeypatch.context() as scope:
            scope.setattr(arrow_objective, "LEAST_IN_GROUPS", np.inf)
            fit = quietly(*args, **options)
            # A dense fit's errors are those before its last step.
            again = fit.status in (mle.Status.CONVERGED, mle.Status.SINGULAR)
            return quietly(*args, **options | {"init": fit.params}) if again else fit

    return densely


def test_many_groups_agree_with_elimination_by_hand(large):
    _, _, fit, hand = large
    assert fit.converged and flat(fit.identified).all()
    close(fit.params, {"a": hand.a, "beta": hand.beta})
    close(fit.stderr(), hand.stderr)
    close(fit.loglik, hand.loglik, 1e-13)
    close(fit.confint()[1]["beta"], hand.beta + 1.959963984540054 * hand.stderr["beta"])
    close(fit.to_frame()["stderr"].to_numpy(), hand.stderr)
    assert f"a[{MANY - 1}]" in fit.summary()
    close(pickle.loads(pickle.dumps(fit)).stderr(), hand.stderr)


def test_memory_is_far_below_a_square_matrix(large):
    y, x, *_ = large
    tracemalloc.start()
    try:
        fit = mle.fit(poisson, y, x, init=zeros(MANY))
        fit.stderr(cluster=x["g"])
        fit.derive(lambda p: jnp.exp(p["a"])).stderr()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * MANY**2 / 10


def test_derived_values(large):
    _, x, fit, hand = large
    close(fit.derive(lambda p: p["a"][5] - p["a"][77]).stderr(), hand.contrast(5, 77))
    close(fit.derive(lambda p: p["beta"]).cov(), hand.cov)
    close(fit.derive(lambda p: jnp.exp(p["a"])).stderr(), np.exp(hand.a) * hand.stderr["a"])
    others = np.arange(1, MANY)
    close(
        fit.derive(lambda p: jnp.diff(p["a"][:200])).stderr(),
        hand.contrast(others[:199], others[:199] - 1),
    )
    contrasts = fit.derive(lambda p: p["a"][1:] - p["a"][0])
    close(contrasts.stderr(), hand.contrast(others, 0))
    one = fit.derive(lambda p: p["a"][7] - p["a"][0])
    close(contrasts.stderr(cluster=x["h"])[6], one.stderr(cluster=x["h"]))


def test_sandwiches(large):
    y, x, fit, hand = large
    close(fit.stderr("sandwich")["beta"], hand.sandwich(np.arange(len(y))))
    for cluster, count in ((x["g"], MANY), (x["g"] // 100, MANY // 100), (x["h"], 4)):
        expected = hand.sandwich(cluster) * np.sqrt(count / (count - 1))
        close(fit.stderr(cluster=cluster)["beta"], expected)
        close(fit.derive(lambda p: p["beta"]).stderr(cluster=cluster), expected)


def test_profile_of_a_border_parameter(large):
    y, x, fit, _ = large
    hand = ByHand(y, x, MANY)
    for end in fit.derive(lambda p: p["beta"][0]).confint(method="profile"):
        best = optimize.minimize_scalar(lambda b, end=end: -hand.at(np.array([end, b])), (-0.3, 0))
        assert 2 * (hand.loglik + best.fun) == pytest.approx(3.841458820694124, abs=1e-5)


def test_what_needs_a_square_matrix_is_refused(large):
    y, x, fit, _ = large
    for call, text in (
        (fit.cov, "take a part"),
        (lambda: fit.stderr("opg"), "With so many groups"),
        (lambda: fit.bootstrap(10), "With so many groups"),
        (lambda: fit.confint(method="profile"), "Take a part"),
        (lambda: fit.wald_test(lambda p: p["a"]), "fewer numbers"),
        (lambda: fit.derive(lambda p: p["a"].mean()).confint(method="profile"), "many groups"),
        (lambda: mle.fit(poisson, y, x, init=zeros(MANY), method="newton"), "method='auto'"),
        (lambda: mle.fit(poisson, y, x, init=zeros(MANY), record=True), "one plain fit"),
        (lambda: mle.fit_batch(poisson, y[None], x, init=zeros(MANY)), "one plain fit"),
    ):
        with pytest.raises(mle.InputError, match=text):
            call()


def test_groups_of_zeros_leave_the_rest_identified(gappy):
    y, _, fit, hand = gappy
    known = hand.totals > 0
    assert fit.status == mle.Status.DIVERGED
    assert np.array_equal(fit.identified["a"], known) and fit.identified["beta"].all()
    close(fit.params["a"][known], hand.a[known])
    close(fit.stderr(), hand.stderr)
    close(fit.loglik, hand.loglik, 1e-12)
    close(fit.stderr("sandwich")["beta"], hand.sandwich(np.arange(len(y))))
    close(fit.derive(lambda p: jnp.exp(p["a"])).stderr(), np.exp(hand.a) * hand.stderr["a"])
    assert np.isnan(fit.derive(lambda p: p["a"][3] - p["a"][4]).stderr())


def test_an_intercept_beside_the_groups_is_a_ridge():
    y, x = panel(300)
    fit, hand = quietly(with_intercept, y, x, init=zeros(300, c=0.0)), ByHand(y, x, 300)
    assert fit.status == mle.Status.SINGULAR and "a[0], a[1]" in fit.message
    assert flat(fit.identified).tolist() == [False] * 300 + [True, True, False]
    close(fit.stderr()["beta"], hand.stderr["beta"])
    close(fit.derive(lambda p: p["a"][1] - p["a"][2]).stderr(), hand.contrast(1, 2))
    close(fit.derive(lambda p: p["a"] + p["c"]).stderr(), hand.stderr["a"])
    assert np.isnan(fit.derive(lambda p: p["a"] - p["c"]).stderr()).all()
    close(fit.derive(lambda p: p["a"][1] - p["a"][2]).stderr("opg"), opg_contrast(hand))


def opg_contrast(hand):
    scores = (hand.y - hand.mean)[:, None] * np.hstack([np.eye(300)[hand.g], hand.design])
    cov = np.linalg.inv(scores.T @ scores)
    return np.sqrt(cov[1, 1] + cov[2, 2] - 2 * cov[1, 2])


@pytest.mark.parametrize("start", [0.0, 1e-17])
def test_neither_of_two_collinear_columns_is_identified(start):
    y, x = panel(150)
    init = {"a": np.zeros(150), "beta": np.full(3, start)}
    plain = mle.fit(poisson, y, x, init=init | {"beta": np.zeros(2)}).stderr()["beta"]
    with pytest.warns(mle.ConvergenceWarning, match="SINGULAR"):
        fit = mle.fit(poisson, y, x | {"X": x["X"][:, [0, 1, 0]] * [1, 1, 2]}, init=init)
    assert fit.identified["beta"].tolist() == [False, True, False]
    total = fit.derive(lambda p: p["beta"][0] + 2 * p["beta"][2])
    np.testing.assert_allclose([total.stderr(), fit.stderr()["beta"][1]], plain, rtol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_does_not_drift_along_a_ridge_with_the_groups_slopes(seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(60), 5)
    t, u, y = rng.normal(size=(3, 300))

    def slopes(p, y, x):
        return normal(p["a"][x["g"]] + p["b"][x["g"]] * x["t"] + x["X"] @ p["c"], p["s"], y)

    x = {"g": g, "t": t, "X": np.column_stack([u, np.ones(300), 3 * t])}
    init = {"a": np.zeros(60), "b": np.zeros(60), "c": np.zeros(3), "s": 1.0}
    with pytest.warns(mle.ConvergenceWarning, match="SINGULAR"):
        fit = mle.fit(mle.Model(slopes, constraints={"s": POSITIVE}), y, x, init=init)
    design = np.column_stack([u, np.eye(60)[g], np.eye(60)[g] * t[:, None]])
    beta, squares = np.linalg.lstsq(design, y)[:2]
    error = np.sqrt(np.linalg.inv(design.T @ design)[0, 0] * squares[0] / 300)
    assert fit.params["c"][1:].tolist() == pytest.approx([0, 0], abs=1e-9)
    assert (fit.params["c"][0], fit.stderr()["c"][0]) == pytest.approx((beta[0], error), rel=1e-8)


def test_a_mean_and_a_scale_for_each_group_have_closed_forms():
    g = panel(MANY)[1]["g"]
    y = np.random.default_rng(1).normal(g / 10, 1 + g % 7)
    model = mle.Model(lambda p, y, g: normal(p["m"][g], p["s"][g], y), constraints={"s": POSITIVE})
    fit = mle.fit(model, y, g, init={"m": np.zeros(MANY), "s": np.ones(MANY)})
    sizes = np.bincount(g)
    mean = np.bincount(g, y) / sizes
    scale = np.sqrt(np.bincount(g, (y - mean[g]) ** 2) / sizes)
    close(fit.params, {"m": mean, "s": scale})
    close(fit.stderr(), {"m": scale / np.sqrt(sizes), "s": scale / np.sqrt(2 * sizes)})


def cases():
    size = 14
    y, x = panel(size)
    g, h, rng = x["g"], x["h"], np.random.default_rng(2)
    real, weights = np.log(y + 1) + rng.normal(size=len(y)), rng.integers(0, 4, len(y)) * 1.0
    init, nothing = zeros(size), np.where(g % 5 == 2, 0, y)

    def linear(p, x):
        return x["X"] @ p["beta"]

    def reference(p, y, x):
        return counts(p["c"] + jnp.append(0.0, p["a"])[x["g"]] + linear(p, x), y)

    def slopes(p, y, x):
        return normal(p["a"][x["g"]] @ x["X"] + p["c"], p["s"], y)

    def scales(p, y, x):
        return normal(p["a"][x["g"]] + linear(p, x), p["s"][x["g"]], y)

    def rates(p, y, x):
        mean = p["a"][x["g"]] * jnp.exp(linear(p, x))
        return jax.scipy.special.xlogy(y, mean) - mean

    def logit(p, y, x):
        eta = jnp.take(p["a"], x["g"]) + linear(p, x)
        return y * eta - jnp.logaddexp(0, eta)

    def before(p, y, x):
        return counts(jnp.log((2 * jnp.exp(p["a"]))[x["g"]]) + linear(p, x), y)

    def also_first(p, y, x):
        return counts(p["a"][x["g"]] + p["a"][0] * x["h"] / 9 + linear(p, x), y)

    def cells(p, y, x):
        return normal(p["a"][x["h"] % 2, x["g"]] + linear(p, x), 1, y)

    slopes, scales = (mle.Model(fn, constraints={"s": POSITIVE}) for fn in (slopes, scales))
    shares = mle.Model(lambda p, y, x: jnp.log(p[x["g"], y]), constraints=mle.constraints.simplex)
    rates = mle.Model(rates, constraints={"a": POSITIVE})
    bounded = mle.Model(poisson, constraints={"beta": POSITIVE})
    vectors = {"a": np.zeros((size, 2)), "c": 0.0, "s": 1.0}
    collinear = x | {"X": np.where((g == 5)[:, None], [1.0, 3.0], x["X"])}
    crossed, first = zeros(size, c=np.zeros(4)), {"fixed": {"c": {0: 0.0}}}
    binary = np.where(g == 4, 1, rng.integers(0, 2, len(y)))
    return {
        "weights": (poisson, np.where(weights > 0, y, np.nan), x, init, {"weights": weights}),
        "light rows": (poisson, y, x, init, {"weights": 1e-9 * (1 + weights)}),
        "survey": (poisson, y, x, init, {"weights": 1 + weights, "weight_kind": "sampling"}),
        "fixed": (poisson, y, x, init, {"fixed": {"a": {3: 1.0}, "beta": {1: 0.1}}}),
        "penalty": (poisson, y, x, init, {"penalty": lambda p: 30 * p["beta"] @ p["beta"]}),
        "reference level": (reference, y, x, zeros(size - 1, c=0.0), {}),
        "a function first": (before, y, x, init, {}),
        "one used directly": (also_first, y, x, init, {}),
        "cells": (cells, real, x, init | {"a": np.zeros((2, size))}, {}),
        "vectors": (slopes, real, x, vectors, {"fixed": {"a": {(3, 1): 0.5}}}),
        "a ridge in a group": (slopes, real, collinear, vectors, {}),
        "scales": (scales, real, x, zeros(size, s=np.ones(size)), {}),
        "simplex": (shares, h % 3, x, np.full((size, 3), 1 / 3), {}),
        "a second code": (two_ways, y, x, crossed, first),
        "a second code, a ridge": (two_ways, y, x, crossed, {}),
        "zeros in the border": (two_ways, y * (h != 2), x, crossed, first),
        "no rows": (poisson, y, x, zeros(size + 2), {}),
        "no border": (lambda a, y, x: counts(a[x["g"]], y), nothing, x, np.zeros(size), {}),
        "all ones": (logit, binary, x, init, {}),
        "groups on a bound": (rates, nothing, x, init | {"a": np.ones(size)}, {}),
        "the border on a bound": (bounded, y, x, init | {"beta": np.ones(2)}, {}),
    }


@pytest.mark.parametrize("name", cases())
def test_agrees_with_the_dense_route(few, name):
    *arguments, init, options = cases()[name]
    fit, dense = (call(*arguments, init=init, **options) for call in (quietly, few))
    assert is_arrow(fit._estimates.factor) and not is_arrow(dense._estimates.factor)
    assert fit.status == dense.status
    known = flat(fit.identified)
    assert np.array_equal(known, flat(dense.identified))
    close(flat(fit.params)[known], flat(dense.params)[known])
    close(fit.loglik, dense.loglik, 1e-11)
    close(fit.stderr(), dense.stderr())
    close(fit.cov()[known][:, known], dense.cov()[known][:, known])
    if fit.converged:
        cluster = np.arange(len(arguments[1])) % 9
        close(fit.stderr("sandwich"), dense.stderr("sandwich"))
        close(fit.stderr(cluster=cluster), dense.stderr(cluster=cluster))
        close(fit.cov("sandwich"), dense.cov("sandwich"), 1e-7)


@pytest.mark.parametrize(
    "predictor",
    [
        lambda a, x: a[x["g"]] + a.mean() * x["h"],
        lambda a, x: a[x["g"]] + a[(x["g"] + x["h"]) % 14] / 2,
        lambda a, x: jnp.cumsum(a)[x["g"]],
    ],
)
def test_groups_that_rows_join_are_not_taken_apart(few, predictor):
    y, x = panel(14)
    fit = mle.fit(lambda a, y, x: normal(predictor(a, x), 1, y), y, x, init=np.zeros(14))
    design = jax.vmap(jax.grad(predictor), (None, 0))(np.zeros(14), x)
    assert not is_arrow(fit._estimates.factor)
    close(fit.params, np.linalg.lstsq(np.asarray(design, float), y)[0], 1e-5)


def test_what_is_no_maximum_is_never_converged(few):
    y, x = panel(14)
    y, init = y + np.random.default_rng(0).random(len(y)), zeros(14)
    scales = mle.Model(
        lambda p, y, x: normal(p["a"][x["g"]], p["s"][x["g"]], y), constraints={"s": POSITIVE}
    )
    constant = np.where(x["g"] == 4, 2, y)
    spike = quietly(scales, constant, x, init={"a": np.zeros(14), "s": np.ones(14)})
    assert spike.status == mle.Status.DIVERGED and "s[4] falling" in spike.message
    assert not flat(spike.identified).any() and np.isnan(flat(spike.stderr())).all()

    def mean(p, x):
        return p["a"][x["g"]] + x["X"] @ p["beta"]

    kinked = quietly(lambda p, y, x: -abs(y - mean(p, x)), y, x, init=init)
    assert kinked.status == mle.Status.STALLED
    assert quietly(poisson, y, x, init=init, max_steps=1).status == mle.Status.MAX_STEPS
    broken = quietly(lambda p, y, x: jnp.log(mean(p, x)), y, x, init=init)
    assert broken.status == mle.Status.NONFINITE and "row 0" in broken.message


def test_an_exact_fit_of_many_groups_is_unbounded():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(MANY), 2)
    x = {"g": g, "t": rng.normal(size=len(g))}

    def within(p, y, x):
        return normal(p["a"][x["g"]] + p["b"] * x["t"], p["s"], y)

    model = mle.Model(within, constraints={"s": POSITIVE})
    y, init = rng.normal(size=MANY)[g] + x["t"] / 2, {"a": np.zeros(MANY), "b": 0.0, "s": 1.0}
    with pytest.warns(mle.ConvergenceWarning, match="DIVERGED.*rising with s falling"):
        assert not mle.fit(model, y, x, init=init).identified["b"]


def test_groups_leave_a_saddle():
    g = np.arange(600) % 200
    y = 1.0 + g
    fit = mle.fit(lambda a, y, g: normal(a[g] ** 2, 1, y), y, g, init=np.zeros(200))
    assert is_arrow(fit._estimates.factor)
    close(fit.params**2, y[:200])


def test_a_product_with_the_border_leaves_zero_and_is_a_ridge():
    y = np.random.default_rng(0).normal(np.outer(np.linspace(1, 2, 150), [1, 2, 3]), 0.1)
    x = dict(zip("gh", np.indices(y.shape).reshape(2, -1), strict=True))
    init = {"a": np.zeros(150), "c": np.zeros(3)}
    fit = quietly(
        lambda p, y, x: normal(p["a"][x["g"]] * p["c"][x["h"]], 1, y), y.ravel(), x, init=init
    )
    assert is_arrow(fit._estimates.factor) and fit.status == mle.Status.SINGULAR
    close(fit.loglik, -(np.linalg.svd(y)[1][1:] ** 2).sum() / 2)
    assert np.isfinite(fit.derive(lambda p: p["a"][7] * p["c"][1]).stderr())


def test_dense_inference_still_serves(few):
    y, x = panel(14)
    model = mle.Model(poisson)
    fit, dense = (call(model, y, x, init=zeros(14)) for call in (mle.fit, few))
    close(*(each.bootstrap(4).stderr() for each in (fit, dense)), 1e-6)
    close(fit.stderr(lags=2), dense.stderr(lags=2))
    close(fit.profile("a[3]", points=3).loglik, dense.profile("a[3]", points=3).loglik, 1e-8)
    with jax.enable_x64(True):
        close(jax.jit(lambda fit: fit.stderr())(fit), dense.stderr())


@pytest.mark.parametrize("sampling", [False, True])
def test_saving_many_groups(gappy, tmp_path, sampling):
    y, x, fit, _ = gappy
    weights = {"weights": 1.0 + x["h"]} if sampling else {}
    if sampling:
        fit = quietly(poisson, y, x, init=zeros(MANY), weight_kind="sampling", **weights)
    fit.save(path := tmp_path / "fit.npz")
    loaded = mle.load(path)
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("header.json"))["version"] == 2
    assert loaded.message == fit.message
    assert np.array_equal(flat(loaded.identified), flat(fit.identified))
    close(loaded.stderr(), fit.stderr(), 0)
    close(*(each.derive(lambda p: p["a"][1] - p["a"][2]).stderr() for each in (loaded, fit)))
    attached = loaded.attach(poisson, y, x, **weights)
    close(attached.stderr(cluster=x["h"]), fit.stderr(cluster=x["h"]))


def test_a_file_that_version_1_can_hold_keeps_it(few, tmp_path):
    y, x = panel(14)
    fit = quietly(with_intercept, np.where(x["g"] == 3, 0, y), x, init=zeros(14, c=0.0))
    fit.save(path := tmp_path / "fit.npz")
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("header.json"))["version"] == 1
    contrasts = (each.derive(lambda p: p["a"][:5] - p["a"][5]) for each in (mle.load(path), fit))
    close(*(contrast.stderr() for contrast in contrasts))


def test_hypotheses(large):
    y, x, fit, hand = large
    wald = fit.wald_test(lambda p: p["beta"])
    close(wald.statistic, hand.beta @ np.linalg.solve(hand.cov, hand.beta))
    robust = fit.wald_test(lambda p: p["beta"][0], cluster=x["g"])
    close(robust.statistic, (hand.beta[0] / hand.sandwich(x["g"])[0]) ** 2 * (1 - 1 / MANY))
    null = mle.fit(poisson, y, x, init=zeros(MANY), fixed={"beta": np.zeros(2)})
    found = mle.lr_test(null, fit)
    close(found.statistic, 2 * (hand.loglik - ByHand(y, x, MANY).at(np.zeros(2))))
    assert found.df == 2 and mle.compare([null, fit]).weights[1] == 1


def test_a_ridge_has_no_degree_of_freedom():
    y, x = panel(300)
    null = mle.fit(poisson, y, x, init=zeros(300), fixed={"beta": {0: 0.3}})
    assert mle.lr_test(null, quietly(with_intercept, y, x, init=zeros(300, c=0.0))).df == 1


def test_predictions(gappy):
    _, x, fit, hand = gappy
    found = fit.predict(x, lambda p, x: jnp.exp(p["a"][x["g"]] + x["X"] @ p["beta"]))
    shared = np.einsum("ni,ij,nj->n", hand.centred, hand.cov, hand.centred)
    np.testing.assert_allclose(found.estimate, hand.mean, rtol=1e-9, atol=1e-11)
    close(found.stderr(), hand.mean * np.sqrt(hand.own[x["g"]] + shared))


def test_predictions_of_the_mean_agree_with_the_dense_route(few):
    def whole(params, y, x):
        return poisson(params, y, x) - jax.scipy.special.gammaln(y + 1.0)

    (y, x), model = panel(14), mle.Model(whole, support=mle.support.integers())
    new = {name: column[:3] for name, column in x.items()}
    found, dense = (call(model, y, x, init=zeros(14)).predict(new) for call in (mle.fit, few))
    close(found.confint(), dense.confint())
    close(found.stderr("opg"), dense.stderr("opg"))
    lower, upper = found.interval()
    assert (lower < found.estimate).all() and (found.estimate < upper).all()
