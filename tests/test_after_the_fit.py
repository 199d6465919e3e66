"""Residuals, influence, term tests, margins and robust errors, against statsmodels on real data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import mlejax as mle
from mlejax.models import glm
from tests.reference import dataset

BIRTHS = dataset("MASS", "birthwt").assign(race=lambda d: d.race.map({1: "a", 2: "b", 3: "c"}))
LOW = "low ~ race + age + lwt + smoke"
FAMILIES = {
    "binomial": (LOW, sm.families.Binomial()),
    "poisson": ("ftv ~ race + age", sm.families.Poisson()),
    "normal": ("bwt ~ race + age", sm.families.Gaussian()),
    "gamma": ("bwt ~ race + age", sm.families.Gamma(sm.families.links.Log())),
    "negative_binomial": ("ftv ~ race + age", None),
}


@pytest.fixture(scope="module")
def logit():
    return mle.fit(glm("binomial"), LOW, BIRTHS)


@pytest.fixture(scope="module")
def theirs():
    return smf.glm(LOW, BIRTHS, family=sm.families.Binomial()).fit(tol=1e-13)


@pytest.mark.parametrize("name", FAMILIES)
def test_residuals_of_a_glm(name):
    formula, family = FAMILIES[name]
    fit = mle.fit(glm(name), formula, BIRTHS)
    family = family or sm.families.NegativeBinomial(alpha=1 / fit.params["size"])
    other = smf.glm(formula, BIRTHS, family=family).fit(tol=1e-13)
    scale = fit.params.get("sigma", 1) / np.sqrt(fit.params.get("shape", 1))
    assert_allclose(fit.residuals("response"), other.resid_response, rtol=1e-5)
    assert_allclose(fit.residuals("pearson") * scale, other.resid_pearson, rtol=1e-5)
    assert_allclose(fit.residuals("deviance") * scale, other.resid_deviance, rtol=1e-5)


def test_residuals_of_ones_own_counts_are_randomised_within_their_jumps():
    def logpdf(p, y, x):
        return jax.scipy.stats.poisson.logpmf(y, jnp.exp(p[0] + p[1] * x))

    y, weights = BIRTHS.ftv.to_numpy(), np.arange(189) > 0
    model = mle.Model(logpdf, support=mle.support.integers())
    fit = mle.fit(model, y, BIRTHS.age, init=[0.0, 0.0], weights=weights)
    mean = np.where(weights, np.exp(fit.params[0] + fit.params[1] * BIRTHS.age), np.nan)
    assert_allclose(fit.residuals("pearson"), (y - mean) / mean**0.5, rtol=1e-5)
    places = (stats.norm.cdf(fit.residuals()) - stats.poisson.cdf(y - 1, mean))[1:]
    assert stats.kstest(places / stats.poisson.pmf(y, mean)[1:], "uniform").pvalue > 0.01
    assert not np.allclose(fit.residuals(seed=1)[1:], fit.residuals()[1:])
    with pytest.raises(mle.InputError, match="for a glm"):
        fit.residuals("deviance")


def test_residuals_of_groups_parts_and_random_effects():
    by_race = BIRTHS.groupby("race").bwt
    scores = (BIRTHS.bwt - by_race.transform("mean")) / by_race.transform("std", ddof=0)
    groups = mle.fit_groups(mle.models.normal, BIRTHS.bwt, by=BIRTHS.race)
    assert_allclose(groups.residuals(), scores, atol=1e-8)
    moves = -(BIRTHS.bwt - by_race.transform("mean")) / (by_race.transform("size") - 1)
    assert_allclose(groups.influence().params["loc"], moves, atol=1e-8)
    parts = mle.simultaneous(dict.fromkeys("ab", mle.models.normal), separate=["loc", "scale"])
    fit = mle.fit(parts, {key: by_race.get_group(key) for key in "ab"})
    assert_allclose(fit.residuals()["b"], scores[BIRTHS.race == "b"], atol=1e-8)
    sleep = dataset("lme4", "sleepstudy")
    fit = mle.fit(glm("normal"), "Reaction ~ Days + (1 | Subject)", sleep)
    assert_allclose(fit.residuals() * fit.params["sigma"], sleep.Reaction - fit.predict().estimate)
    assert_allclose(fit.margins("Days").stderr(), fit.stderr()["beta"][1])


def test_influence_in_a_logit(logit, theirs):
    ours, other = logit.influence(), theirs.get_influence()
    assert_allclose(ours.leverage, other.hat_matrix_diag, rtol=1e-6)
    assert_allclose(ours.cook, other.cooks_distance[0], rtol=1e-6)
    assert_allclose(ours.params["beta"], -other.d_params, rtol=1e-5, atol=1e-10)


def by_hand(p, y, x):
    return -((y - p["a"] - p["b"] * x["age"] - p["c"] * x["lwt"]) ** 2) / 2 / p["s"] ** 2 - jnp.log(
        p["s"]
    )


def test_least_squares_is_exact_however_it_is_written():
    other = smf.ols("bwt ~ age + lwt", BIRTHS).fit(cov_type="HC3")
    ready = mle.fit(glm("normal"), "bwt ~ age + lwt", BIRTHS)
    own = mle.fit(
        by_hand, BIRTHS.bwt, BIRTHS[["age", "lwt"]], init={"a": 2e3, "b": 0, "c": 0, "s": 700}
    )
    for fit in ready, own:
        assert_allclose(fit.cov("hc3")[:3, :3], other.cov_params(), rtol=1e-7)
        assert_allclose(fit.influence().leverage, other.get_influence().hat_matrix_diag, rtol=1e-7)
        cook = other.get_influence().cooks_distance[0] * 189 / 186
        assert_allclose(fit.influence().cook, cook, rtol=1e-7)
    rest = smf.ols("bwt ~ age + lwt", BIRTHS[1:]).fit().params
    assert_allclose(ready.influence().params["beta"][0], rest - other.params, rtol=1e-6)


def test_influence_with_a_parameter_for_each_of_many_groups():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(700), 4)
    t = rng.normal(size=len(g))
    y = rng.normal(size=700)[g] + t + np.exp(t / 3) * rng.normal(size=len(g))

    def within(p, y, x):
        return jax.scipy.stats.norm.logpdf(y, p["a"][x["g"]] + p["b"] * x["t"], p["s"])

    fit = mle.fit(within, y, {"g": g, "t": t}, init={"a": np.zeros(700), "b": 0.0, "s": 1.0})
    other = sm.OLS(y, np.column_stack([np.eye(700)[g], t])).fit(cov_type="HC3")
    ours, theirs = fit.influence(), other.get_influence()
    assert_allclose(fit.cov("hc3")[:701, :701], other.cov_params(), atol=1e-9)
    assert_allclose(ours.leverage, theirs.hat_matrix_diag, rtol=1e-7)
    assert_allclose(ours.cook, theirs.cooks_distance[0] * 2800 / other.df_resid, rtol=1e-6)


def test_cooks_distance_leaves_out_each_groups_dispersion():
    g, y = BIRTHS.smoke.to_numpy(), BIRTHS.lwt.to_numpy()

    def apart(p, y, g):
        return jax.scipy.stats.norm.logpdf(y, p["mean"][g], p["sd"][g])

    fit = mle.fit(apart, y, g, init={"mean": np.full(2, 100.0), "sd": np.full(2, 30.0)})
    n, z = np.bincount(g)[g], (y - fit.params["mean"][g]) / fit.params["sd"][g]
    assert_allclose(fit.influence().cook, n * (z / (n - 1)) ** 2 / 2, rtol=1e-6)


def test_influence_in_any_density_is_newtons_step_and_weights_are_copies():
    y, weights = BIRTHS.lwt.to_numpy()[:30], np.arange(30) % 3
    fit, copies = mle.fit(mle.models.gamma, y, weights=weights), y.repeat(weights)
    rest = np.delete(copies, 1)
    score = list(mle.score(mle.models.gamma, fit.params, rest).values())
    step = np.linalg.solve(mle.information(mle.models.gamma, fit.params, rest), score)
    moves = fit.influence().params
    assert_allclose([moves["rate"][2], moves["shape"][2]], step, rtol=1e-6)
    assert np.isnan(moves["rate"][0]) and fit.influence().leverage is None
    assert_allclose(fit.cov("hc3"), mle.fit(mle.models.gamma, copies).cov("hc3"), rtol=1e-7)


def test_clusters_in_two_ways_and_columns_by_name():
    firms = dataset("plm", "Grunfeld").assign(w=lambda d: 1 + d.year % 2)
    fit = mle.fit(glm("normal"), "inv ~ value + capital", firms)
    other = smf.ols("inv ~ value + capital", firms).fit()
    # statsmodels has the further factor (n − 1)/(n − k).
    both = cov_cluster_2groups(other, firms.firm.to_numpy(), firms.year.to_numpy())[0] * 197 / 199
    for cluster in ["firm", "year"], [firms.firm, firms.year.to_list()]:
        assert_allclose(fit.cov(cluster=cluster)[:3, :3], both, rtol=1e-7)
    assert "in two ways" in fit.summary(cluster=["firm", "year"])
    assert_allclose(fit.cov(cluster="firm"), fit.cov(cluster=firms.firm))
    assert mle.fit(glm("normal"), "inv ~ value", firms, weights="w").n_obs == 300
    with pytest.raises(mle.InputError, match="cluster is 'frim', and the data have"):
        fit.cov(cluster="frim")


def test_term_tests(logit, theirs):
    formula = "low ~ race * smoke + lwt"
    tests = mle.fit(glm("binomial"), formula, BIRTHS).term_tests()
    assert list(tests.index) == ["lwt", "race:smoke"] and list(tests.df) == [1, 2]
    full, *nulls = (
        smf.logit(own, BIRTHS).fit(disp=0).llf
        for own in (formula, "low ~ race * smoke", "low ~ race + smoke + lwt")
    )
    assert_allclose(tests.statistic, 2 * (full - np.array(nulls)), rtol=1e-7)
    assert_allclose(tests.pvalue, stats.chi2.sf(tests.statistic, tests.df))
    table = theirs.wald_test_terms(scalar=True).table[1:]
    assert_allclose(
        logit.term_tests("wald")[["statistic", "pvalue"]],
        table[["statistic", "pvalue"]].astype(float),
        rtol=1e-6,
    )
    groups = mle.fit_groups(glm("binomial"), "low ~ race + lwt", BIRTHS, by="smoke").term_tests()
    alone = mle.fit(glm("binomial"), "low ~ race + lwt", BIRTHS[BIRTHS.smoke == 1]).term_tests()
    assert_allclose(groups.loc[1], alone, rtol=1e-7)


def test_margins(logit):
    other = smf.logit(LOW, BIRTHS).fit(disp=0, tol=1e-12).get_margeff()
    slope = logit.margins("lwt")
    assert_allclose(
        [slope.estimate, slope.stderr()], [other.margeff[3], other.margeff_se[3]], rtol=1e-6
    )
    formula = "ftv ~ race * np.log(age) + I(age**2) + offset(np.log(lwt))"
    fit = mle.fit(glm("poisson"), formula, BIRTHS)

    def mean(**changes):
        return fit.predict(BIRTHS.assign(**changes)).estimate.mean()

    assert_allclose(
        fit.margins("age").estimate,
        (mean(age=BIRTHS.age + 1e-4) - mean(age=BIRTHS.age - 1e-4)) / 2e-4,
        rtol=1e-6,
    )
    assert_allclose(fit.margins("lwt").estimate, mean(lwt=1.0), rtol=1e-6)
    changes = fit.margins("race", at={"age": 30})
    assert changes.names == ["race: b - a", "race: c - a"]
    assert_allclose(changes.estimate, [mean(race=k, age=30) - mean(race="a", age=30) for k in "bc"])
    with pytest.raises(mle.InputError, match="the formula's columns are"):
        logit.margins("ptl")
    with pytest.raises(mle.InputError, match="needs a fit to a formula"):
        mle.fit(mle.models.normal, BIRTHS.bwt).margins("age")


def test_contrasts_and_coefficients_by_name(logit, theirs):
    pairs = theirs.t_test_pairwise("race").result_frame
    found = logit.contrasts("race").to_frame()
    assert list(found.index) == ["b - a", "c - a", "c - b"]
    assert_allclose(
        found[["estimate", "stderr", "pvalue"]], pairs[["coef", "std err", "P>|z|"]], rtol=1e-6
    )
    assert_allclose(logit.derive("beta[age]").estimate, theirs.params["age"], rtol=1e-7)
    test = logit.wald_test(["beta[race[T.b]]", "beta[race[T.c]]"])
    assert_allclose(test.statistic, logit.term_tests("wald").statistic["race"])
    with pytest.raises(mle.InputError, match=r"Did you mean 'beta\[age\]'"):
        logit.derive("beta[Age]")


def test_tables_of_odds_ratios(logit, theirs):
    odds, plain = logit.to_frame(transform=np.exp), logit.to_frame()
    assert_allclose(odds[["lower", "upper"]], np.exp(theirs.conf_int()), rtol=1e-6)
    assert_allclose(odds.pvalue, plain.pvalue)
    falling = logit.derive(lambda p: p["beta"]).to_frame(transform=lambda b: jnp.exp(-b))
    assert_allclose(falling[["lower", "upper"]], 1 / odds[["upper", "lower"]], rtol=1e-12)
    assert f"{odds.upper.iloc[-1]:.5f}" in logit.summary(transform=np.exp)
    assert f"{odds.upper.iloc[-1]:.5f}" in logit.derive("beta[smoke]").summary(transform=np.exp)
    with pytest.raises(mle.InputError, match="monotone"):
        logit.to_frame(transform=np.square)


def test_fits_side_by_side(logit):
    small = mle.fit(glm("binomial"), "low ~ smoke", BIRTHS)
    table = mle.table({"a_1": small, "b & c": logit})
    frame = table.to_frame()
    assert list(frame.index.unique(0))[:-1] == logit.names
    assert frame.loc[("beta[smoke]", "stderr"), "a_1"] == small.stderr()["beta"][1]
    assert np.isnan(frame.loc[("beta[age]", "estimate"), "a_1"])
    assert frame.loc[("", "aic"), "b & c"] == logit.aic
    assert "(0.32)" in str(table) and "b &amp; c" in table._repr_html_()
    assert r" & a\_1 & b \& c \\" in table.to_latex()


def test_predicted_quantiles_and_residuals_of_censored_times():
    lung = dataset("survival", "cancer")
    y = {"lower": lung.time, "upper": np.where(lung.status == 2, lung.time, np.inf)}
    model, new = mle.models.linear(mle.models.weibull, "scale"), {"age": [50, 70]}

    def ninetieth(p, x):
        return jnp.exp(x @ p["beta_scale"]) * jnp.log(10) ** (1 / p["shape"])

    for own, data in (model, lung.time), (mle.models.censored(model), y):
        fit = mle.fit(own, data, mle.design("age", lung))
        found, exact = fit.predict(new, quantile=0.9), fit.predict(new, ninetieth)
        assert_allclose(
            [found.estimate, found.stderr()], [exact.estimate, exact.stderr()], rtol=1e-6
        )
    scale = np.exp(fit.params["beta_scale"] @ [np.ones(228), lung.age])
    lowest = stats.norm.ppf(stats.weibull_min.cdf(lung.time, fit.params["shape"], scale=scale))
    residuals, died = fit.residuals(), lung.status == 2
    assert_allclose(residuals[died], lowest[died])
    assert (residuals[~died] > lowest[~died]).all() and np.isfinite(residuals).all()
    counts = mle.fit(mle.models.poisson, [3, 5, 10]).predict(quantile=0.9)
    assert counts.estimate == stats.poisson.ppf(0.9, 6) and np.isnan(counts.stderr())


def test_responses_of_text_and_strata(logit):
    data = BIRTHS.assign(low=np.where(BIRTHS.low, "yes", "no"))
    fit = mle.fit(glm("binomial"), LOW, data)
    assert fit.loglik == logit.loglik and "The success is low = 'yes'" in fit.summary()
    with pytest.raises(mle.InputError, match=r"I\(race == 'c'\)"):
        mle.fit(glm("binomial"), "race ~ age", data)
    with pytest.raises(mle.InputError, match="has no order"):
        mle.fit(mle.models.ordered(3), "race ~ age", data)
    data["race"] = pd.Categorical(data.race, list("cab"), ordered=True)
    coded = mle.fit(mle.models.ordered(3), data.race.cat.codes, data[["age"]].to_numpy())
    assert_allclose(mle.fit(mle.models.ordered(3), "race ~ age", data).loglik, coded.loglik)

    veterans = dataset("survival", "veteran").assign(event=lambda d: d.status)
    fit = mle.fit(mle.models.cox(), "time + event ~ karno + strata(celltype)", veterans)
    other = smf.phreg("time ~ karno", veterans, status="event", strata="celltype", ties="efron")
    assert_allclose(fit.params["beta"], other.fit().params, rtol=1e-7)
