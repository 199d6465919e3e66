"""Generalised linear, categorical and nonlinear regression against R, NIST and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import mlejax as mle
from mlejax import models
from tests import reference
from tests.quick_compile import once

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(40), RNG.uniform(-1, 1, 40)])
OFFSET, TRIALS = RNG.uniform(0, 0.3, 40), RNG.integers(1, 9, 40)
BETA = np.array([1.0, 0.6])
MEANS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "inverse": np.reciprocal,
    "sqrt": np.square,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
}
FAMILIES = {
    "normal": ({"sigma": 0.1}, lambda mean: stats.norm(mean, 0.1)),
    "binomial": ({}, lambda mean: stats.binom(TRIALS, mean)),
    "poisson": ({}, stats.poisson),
    "gamma": ({"shape": 4.0}, lambda mean: stats.gamma(4, 0, mean / 4)),
    "negative_binomial": ({"size": 3.0}, lambda mean: stats.nbinom(3, 3 / (3 + mean))),
}
LINKS = {
    "normal": ["identity", "log", "inverse"],
    "binomial": ["cloglog", "logit", "probit"],
    "poisson": ["log", "identity", "sqrt"],
    "gamma": ["log", "inverse", "identity"],
    "negative_binomial": ["log", "identity", "sqrt"],
}


@pytest.mark.parametrize("family", FAMILIES)
def test_every_link_has_the_right_density_and_mean_and_a_good_start(family):
    own, make = FAMILIES[family]
    params = {"beta": BETA} | own
    x = {"design": X, "offset": OFFSET} | ({"trials": TRIALS} if family == "binomial" else {})
    for link in LINKS[family]:
        model, truth = models.glm(family, link), make(MEANS[link](X @ BETA + OFFSET))
        assert model == models.glm(family, link) and hash(model) == hash(models.glm(family, link))
        y = truth.rvs(random_state=1)

        def evaluate(params, y, x, model=model):
            density = jax.vmap(model.logpdf, (None, 0, 0))
            mean = jax.vmap(model.mean, (None, 0))(params, x)
            return density(params, y, x), mean, density(model.init(y, x), y, x).sum()

        density, mean, at_start = once(evaluate, params, y, x)
        wanted = truth.logpmf(y) if hasattr(truth, "pmf") else truth.logpdf(y)
        np.testing.assert_allclose(density, wanted, rtol=1e-11, atol=1e-13)
        np.testing.assert_allclose(mean, truth.mean(), rtol=1e-12)
        assert at_start > wanted.sum() - 25


@pytest.mark.parametrize("family", ["binomial", "gamma"])
def test_tails_and_draws_follow_the_linear_predictor(family):
    own, make = FAMILIES[family]
    link = LINKS[family][0]
    model, truth = models.glm(family, link), make(MEANS[link](X @ BETA - 1))
    x = {"design": X, "offset": -np.ones(40)} | ({"trials": TRIALS} if family == "binomial" else {})
    y = truth.rvs(random_state=1)

    def row(params, y, x):
        keys = jax.random.split(jax.random.key(0), 500)
        return model.logsf(params, y, x), jax.vmap(lambda k: model.sampler(k, params, x))(
            keys
        ).mean()

    upper, mean = once(jax.vmap(row, (None, 0, 0)), {"beta": BETA} | own, y, x)
    np.testing.assert_allclose(upper, truth.logsf(y), rtol=1e-9)
    assert (np.abs(mean - truth.mean()) < 4 * truth.std() / np.sqrt(500)).all()


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("probit", models.glm("binomial", "probit")),
        ("logistic_profile", models.glm("binomial")),
        ("poisson_offset", models.glm("poisson")),
        ("negative_binomial", models.glm("negative_binomial")),
        ("ordered_logit", models.ordered(3)),
    ],
    ids=str,
)
def test_r_fits_need_no_start(name, model):
    case = reference.r_fit(name)
    x = {"design": case.X, "offset": case.data["offset"]} if "offset" in case.data else case.X
    fit = mle.fit(model, case.data["y"], x, weights=case.data.get("weight"))
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(fit.params)), case.estimates, rtol=1e-6)
    errors = np.hstack(jax.tree.leaves(fit.stderr()))
    np.testing.assert_allclose(errors, case.check["se_observed"], rtol=1e-5)
    assert fit.loglik == pytest.approx(case.loglik, abs=1e-8)


def test_beetles_with_trials_by_the_logits_own_lower_bound():
    model, beetles = models.glm("binomial"), reference.BEETLES
    design = np.column_stack([np.ones(8), beetles["dose"]])
    method = mle.Method(mle.directions.LowerBound(model.lower_bound), mle.steps.Full())
    x = {"design": design, "trials": beetles["exposed"]}
    fit = mle.fit(model, beetles["killed"], x, method=method, record=True)
    np.testing.assert_allclose(fit.params["beta"], [-60.71745, 34.27033], rtol=1e-6)
    ways = np.log(special.comb(beetles["exposed"], beetles["killed"])).sum()
    assert fit.loglik - ways == pytest.approx(-186.2354, abs=1e-4)
    assert (np.diff(fit.path.loglik) > -1e-11).all()


def test_binomial_rows_keep_their_slopes_when_separated_and_refuse_impossible_counts():
    def rows(beta):
        one, eight = jnp.ones(1), {"design": jnp.ones(1), "trials": 8.0}
        logit, cloglog = models.glm("binomial").logpdf, models.glm("binomial", "cloglog").logpdf
        params = {"beta": beta * one}
        possible = [logit(params, 1.0, one), logit(params, 8.0, eight), cloglog(params, 1, 9 * one)]
        impossible = [logit(params, y, eight) for y in (9.0, -1.0, 0.5)] + [logit(params, 2, one)]
        return jnp.array(possible), jnp.array(impossible)

    slopes, impossible = once(jax.jacrev(rows, has_aux=True), 100.0)
    np.testing.assert_allclose(slopes, np.exp(-100) * np.array([1, 8, 0]), rtol=1e-12)
    assert (impossible == -np.inf).all()


def test_multinomial_matches_statsmodels():
    from statsmodels.discrete.discrete_model import MNLogit

    model, beta = models.multinomial(3), np.array([[0.3, -0.2], [1.0, -1.0]])
    y = mle.simulate(model, {"beta": beta}, X)
    fit, theirs = mle.fit(model, y, X), MNLogit(y, X).fit(disp=False, tol=1e-12)
    np.testing.assert_allclose(fit.params["beta"], theirs.params, rtol=1e-7)
    np.testing.assert_allclose(fit.stderr()["beta"], theirs.bse, rtol=1e-6)
    assert fit.loglik == pytest.approx(theirs.llf, abs=1e-10)
    mean = once(jax.vmap(model.mean, (None, 0)), fit.params, X)
    np.testing.assert_allclose(mean, theirs.predict(), rtol=1e-7)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_ordered_probabilities_are_differences_of_the_link(link):
    model, params = models.ordered(4, link), {"beta": BETA[1:], "cuts": np.array([-1, 0.0, 0.5])}

    def row(params, x):
        return model.mean(params, x), model.logcdf(params, 1, x), model.logpdf(params, 4, x)

    shares, lower, beyond = once(jax.vmap(row, (None, 0)), params, X[:, 1:])
    wanted = MEANS[link](params["cuts"][None] - X[:, 1:] * BETA[1])
    np.testing.assert_allclose(shares, np.diff(wanted, prepend=0, append=1), rtol=1e-11)
    np.testing.assert_allclose(np.exp(lower), wanted[:, 1], rtol=1e-11)
    assert (beyond == -np.inf).all()


def test_a_hard_nist_problem_to_six_digits():
    """benchmarks/nist_regression.py runs all 27."""
    case = reference.nist()["MGH10"]
    starts = {"beta": np.array([case.start1, case.start2], float)}
    fits = mle.fit_batch(
        models.regression(case.mean),
        case.y,
        case.x,
        init=starts,
        in_axes={"init": 0},
    )
    np.testing.assert_allclose(fits.params["beta"], [case.certified] * 2, rtol=1e-6)
    np.testing.assert_allclose(fits.params["sigma"] ** 2 * len(case.y), case.rss, rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: models.glm("gaussian"), "family is 'gaussian'.*'normal'"),
        (lambda: models.glm("poisson", "logit"), "link is 'logit'"),
        (lambda: models.ordered(1), "categories"),
        (lambda: models.multinomial(2.5), "categories"),
        (lambda: models.regression("a * x"), "must be a function"),
        (lambda: mle.fit(models.glm("poisson"), TRIALS), "x is missing"),
        (lambda: mle.fit(models.glm("poisson"), TRIALS, OFFSET), "must be a matrix"),
        (lambda: mle.fit(models.glm("poisson"), TRIALS, {"age": OFFSET}), "design matrix"),
        (lambda: mle.fit(models.glm("poisson"), TRIALS, {"design": X, "trials": TRIALS}), "trials"),
        (lambda: mle.fit(models.glm("poisson"), TRIALS, {"design": X, "offset": X}), "vector"),
        (lambda: mle.fit(models.glm("poisson"), OFFSET, X), "row 0.*only counts"),
        (lambda: mle.fit(models.glm("binomial"), OFFSET, X), "For proportions"),
        (lambda: mle.fit(models.ordered(8), TRIALS, X[:, 1:]), "y is 8.*codes 0 to 7"),
        (lambda: mle.fit(models.glm("binomial"), X, X), "one number per row"),
        (lambda: mle.fit(models.glm("normal"), OFFSET, X, init={"beta": [0.0]}), r"needs \(2,\)"),
        (lambda: mle.fit(models.regression(jnp.dot), OFFSET, X), "init is missing"),
        (lambda: mle.fit(models.regression(jnp.add), OFFSET, X, init={"beta": 1}), "one number"),
    ],
)
def test_misuse_is_explained(call, cause):
    with pytest.raises(mle.InputError, match=cause):
        call()
