"""Mixed models from formulas, against R's fits and statsmodels'."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlejax as mle
from mlejax.models import glm, mixed
from tests.reference import dataset, r_fit

HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
CHILDREN = "I(1 * (y == 'y')) ~ trt + I(1 * (week > 2)) + (1 | ID)"
FORMULAS = {
    "orthodont": ("normal", "distance ~ age + Sex + (1 | Subject)"),
    "sleepstudy": ("normal", "Reaction ~ Days + (1 + Days | Subject)"),
    "cbpp_laplace": ("binomial", HERDS),
    "cbpp_agq25": ("binomial", HERDS),
    "bacteria_laplace": ("binomial", CHILDREN.replace("trt", "C(trt, contr.treatment('placebo'))")),
    "bacteria_agq25": ("binomial", CHILDREN.replace("trt", "C(trt, contr.treatment('placebo'))")),
    "epil_negbin": (
        "negative_binomial",
        "y ~ lbase * I(1 * (trt == 'progabide')) + lage + V4 + (1 | subject)",
    ),
    "grouseticks": ("poisson", "TICKS ~ C(YEAR) + cHEIGHT + (1|LOCATION) + (1|BROOD) + (1|INDEX)"),
    "penicillin": ("normal", "diameter ~ (1 | plate) + (1 | sample)"),
    "dyestuff2": ("normal", "Yield ~ 1 + (1 | Batch)"),
}
SLEEP = FORMULAS["sleepstudy"][1]


def agrees_with_r(fit, r, names, scale=1):
    assert_allclose(fit.loglik, r.loglik, rtol=0, atol=1e-6)
    params, errors = fit.params, fit.stderr()
    assert_allclose((params["beta"] - r.estimates) / r.se, 0, atol=1e-4)
    assert_allclose(errors["beta"], r.se, rtol=1e-3)
    if r.dispersion:
        own = {"theta": "size"}.get(r.dispersion["name"], "sigma")
        assert abs(params[own] - r.dispersion["estimate"]) < 1e-4 * r.dispersion["se"]
        assert_allclose(errors[own], r.dispersion["se"], rtol=1e-3)
    for name, term in zip(names, r.random, strict=True):
        assert_allclose((params["sd"][name] - term["sd"]) / (term["sd_se"] or 1), 0, atol=1e-4)
        assert_allclose(errors["sd"][name], term["sd_se"] or np.nan, rtol=1e-3)
        if term["corr"] is not None:
            assert abs(params["corr"][name][0, 1] - term["corr"]) < 1e-4 * term["corr_se"]
            assert_allclose(errors["corr"][name][0, 1], term["corr_se"], rtol=1e-3)
        effects = fit.effects()[name]
        first = np.searchsorted(effects.labels, term["first_groups"])
        assert_allclose(scale * effects.mode[first], term["modes"], atol=1e-5)
    name, column = names[r.profile_ci95["term"]], r.profile_ci95["column"]
    ends = fit.derive(lambda p: p["sd"][name][column]).confint(method="profile")
    assert_allclose(ends, r.profile_ci95["exact"], rtol=1e-6)


@pytest.mark.parametrize("name", FORMULAS)
def test_r_fits(name):
    r, (family, formula) = r_fit(name, "r_mixed.json"), FORMULAS[name]
    model = mixed(glm(family), nodes=25) if r.integration == "agq25" else glm(family)
    if name == "dyestuff2":
        with pytest.warns(mle.ConvergenceWarning, match=r"BOUNDARY.*sd.Batch\[Intercept\] = 0\."):
            fit = mle.fit(model, formula, r.frame)
    else:
        fit = mle.fit(model, formula, r.frame)
    agrees_with_r(fit, r, [term["group"][3:-2] for term in r.random])


def test_rs_growth_curves():
    def logpdf(p, y, x, z):
        top, middle, scale = p["beta"]
        mean = (top + p["sd"]["Tree"] @ z["Tree"]) / (1 + jnp.exp((middle - x["age"]) / scale))
        return jax.scipy.stats.norm.logpdf(y, mean, p["sigma"])

    r, positive = r_fit("orange", "r_mixed.json"), mle.constraints.positive
    model = mle.marginal(logpdf, {"Tree": 1}, constraints={"sd": positive, "sigma": positive})
    init = {"beta": [200, 700, 350], "sd": {"Tree": [20.0]}, "sigma": 10.0}
    fit = mle.fit(model, r.data["y"], r.frame[["age", "Tree"]], init=init)
    agrees_with_r(fit, r, ["Tree"], fit.params["sd"]["Tree"])


def test_reml_is_statsmodels():
    import statsmodels.formula.api as smf

    sleep, model = dataset("lme4", "sleepstudy")[7:], mixed(glm("normal"), reml=True)
    theirs = smf.mixedlm("Reaction ~ Days", sleep, groups="Subject", re_formula="~Days")
    theirs = theirs.fit(method="bfgs", gtol=1e-8)
    fit = mle.fit(model, SLEEP, sleep)
    sd, corr = fit.params["sd"]["Subject"], fit.params["corr"]["Subject"]
    assert_allclose(fit.loglik, theirs.llf, rtol=0, atol=1e-8)
    assert_allclose(fit.params["beta"], theirs.fe_params, rtol=1e-7)
    assert_allclose(fit.stderr()["beta"], theirs.bse_fe, rtol=1e-4)
    assert_allclose(np.outer(sd, sd) * corr, theirs.cov_re, rtol=1e-5)
    effects = fit.effects()["Subject"]
    assert_allclose(effects.mode[1], theirs.random_effects[309], rtol=1e-5)
    assert_allclose(effects.stderr[1] ** 2, np.diag(theirs.random_effects_cov[309]), rtol=1e-5)

    simpler = mle.fit(model, "Reaction ~ Days + (1 | Subject)", sleep)
    with pytest.warns(UserWarning, match="boundary for the variance of Subject"):
        assert mle.lr_test(simpler, fit).df == 2
    for null in (
        mle.fit(model, "Reaction ~ (1 | Subject)", sleep),
        mle.fit(glm("normal"), "Reaction ~ Days", sleep),
    ):
        with pytest.raises(mle.InputError, match="same fixed effects"):
            mle.lr_test(null, fit)
    with pytest.raises(mle.InputError, match="reml=True ties"):
        fit.cov("sandwich")


def test_a_correlation_of_one_is_a_boundary():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.arange(120) // 6, "t": np.tile(np.linspace(-1, 1, 6), 20)})
    # Noise with no level and no slope in any group leaves the two effects exactly proportional.
    noise = np.outer(rng.normal(size=20), [1, -1, 0, 0, -1, 1]).ravel()
    data["y"] = rng.normal(size=20)[data.g] * (2 - data.t) + noise
    with pytest.warns(mle.ConvergenceWarning, match=r"BOUNDARY.*corr.g\[Intercept, t\] = -1"):
        fit = mle.fit(glm("normal"), "y ~ t + (t | g)", data)
    one = mle.fit(glm("normal"), "y ~ t + (0 + I(2 - t) | g)", data)
    assert_allclose(fit.loglik, one.loglik, atol=1e-8)
    assert_allclose(fit.params["sd"]["g"], one.params["sd"]["g"] * [2, 1], rtol=1e-6)
    assert_allclose(fit.stderr()["beta"], one.stderr()["beta"], rtol=1e-4)


def test_double_bars_and_slashes_mean_what_they_do_in_lme4():
    sleep, pastes = dataset("lme4", "sleepstudy"), dataset("lme4", "Pastes")
    short = mle.fit(glm("normal"), "Reaction ~ Days + (Days || Subject)", sleep)
    long = mle.fit(glm("normal"), "Reaction ~ (1 | Subject) + Days + (0 + Days | Subject)", sleep)
    assert "corr" not in short.params and list(long.params["sd"]) == ["Subject", "Subject.1"]
    # lme4's vignette gives the deviance.
    assert_allclose([-2 * short.loglik, -2 * long.loglik], 1752.0, atol=0.05)
    assert_allclose(short.params["sd"]["Subject"], np.ravel([*long.params["sd"].values()]))
    slash = mle.fit(glm("normal"), "strength ~ (1 | batch/cask)", pastes)
    apart = mle.fit(glm("normal"), "strength ~ (1 | batch) + (1 | sample)", pastes)
    assert_allclose(slash.params["sd"]["cask:batch"], apart.params["sd"]["sample"])
    assert slash.effects()["cask:batch"].labels[1] == ("a", "B")
    new = {"batch": ["A", "A", "Z"], "cask": ["a", "z", "a"]}
    modes = [slash.effects()[name].mode[0, 0] for name in ("cask:batch", "batch")]
    expected = slash.params["beta"] + np.array([sum(modes), modes[1], 0])
    assert_allclose(slash.predict(new).estimate, expected)
    assert_allclose(slash.predict(pastes).estimate, slash.predict().estimate)


def test_a_new_groups_interval_has_its_variance():
    rng, codes = np.random.default_rng(0), np.arange(2000) // 10
    data = {"g": codes, "y": 2 * rng.normal(size=200)[codes] + rng.normal(size=2000)}
    fit = mle.fit(glm("normal"), "y ~ (1 | g)", data)
    new, p = fit.predict({"g": [0, 200]}), fit.params
    spread = np.sqrt(p["sigma"] ** 2 + new.stderr() ** 2 + [0, p["sd"]["g"][0] ** 2])
    assert_allclose(np.diff(new.interval(), axis=0)[0], 2 * 1.96 * spread, rtol=0.03)


def test_offsets_and_trials_in_a_formula():
    claims = dataset("MASS", "Insurance")
    x = {"design": mle.design("Age", claims), "offset": np.log(claims.Holders)}
    fit = mle.fit(glm("poisson"), "Claims ~ offset(np.log(Holders)) + Age", claims)
    assert_allclose(fit.loglik, mle.fit(glm("poisson"), claims.Claims, x).loglik)
    assert_allclose(fit.predict(claims[3:9]).estimate, fit.predict().estimate[3:9])
    shares = mle.fit(glm("binomial"), "cbind(Claims, Holders - Claims) ~ 1", claims)
    assert_allclose(
        shares.params["beta"], np.log(claims.Claims.sum() / (claims.Holders - claims.Claims).sum())
    )


def test_a_design_with_bars_serves_simulations_and_batches():
    herds = dataset("lme4", "cbpp")
    fit = mle.fit(glm("binomial"), HERDS, herds)
    x = mle.design("C(period) + (1 | herd)", herds) | {"trials": herds["size"]}
    y = np.stack([herds.incidence, mle.simulate(glm("binomial"), fit.params, x, seed=1)])
    fits = mle.fit_batch(glm("binomial"), y, x)
    assert fits.names == fit.names and (y[1] <= herds["size"]).all()
    assert_allclose(fits.effects()["herd"].mode[0], fit.effects()["herd"].mode, atol=1e-8)
    assert_allclose(
        fits.predict(herds.assign(trials=herds["size"])).estimate[0], fit.predict().estimate
    )


def test_crossed_effects_have_no_independent_units():
    fit = mle.fit(glm("normal"), FORMULAS["penicillin"][1], dataset("lme4", "Penicillin"))
    for call in (lambda: fit.cov("sandwich")), (lambda: fit.bootstrap(10)):
        with pytest.raises(mle.InputError, match="'plate' and 'sample' are crossed"):
            call()


DATA = {"y": [1.0, 2, 4, 3], "t": [0.0, 1, 2, 4], "g": list("aabb"), "gap": ["a", None, "b", "b"]}


@pytest.mark.parametrize(
    ("model", "formula", "options", "words"),
    [
        (glm("normal"), "y ~ (1 | h)", {}, "groups by 'h'"),
        (glm("normal"), "y ~ (1 | gap)", {}, "column 'gap' has a NaN or null in row 1"),
        (glm("normal"), "y ~ (0 | g)", {}, "no columns"),
        (glm("normal"), "y ~ (1 | g | t)", {}, "no random effect"),
        (glm("normal"), "y ~ (1 | g)", {"init": {"sd": {"h": 1.0}}}, "terms need"),
        (glm("poisson"), "I(-y) ~ (1 | g)", {}, "counts"),
        (mixed(glm("normal")), "y ~ t", {}, "needs a formula with a random effect"),
        (mixed(glm("normal"), nodes=3), "y ~ (1 | g) + (1 | t)", {}, "single grouping"),
        (mixed(glm("normal"), reml=True), "y ~ t + (1 | g)", {"fixed": {"beta[t]": 0}}, "offset"),
        (mle.models.normal, "y ~ (1 | g)", {}, "ready-made regression"),
        (lambda p, y, x: -p, "y ~ (1 | g)", {"init": 0.0}, "mle.marginal"),
    ],
)
def test_bad_formulas_are_named(model, formula, options, words):
    with pytest.raises(mle.InputError, match=words):
        mle.fit(model, formula, DATA, **options)


def test_reml_is_for_the_normal_family():
    with pytest.raises(mle.InputError, match="reml=True is for"):
        mixed(glm("poisson"), reml=True)


def test_means_take_a_deviation_of_zero_as_given():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.tile(rng.normal(size=8), 9), "g": np.repeat(np.arange(9), 8)})
    frame["y"] = np.tile(rng.poisson(np.exp(1 + frame.t[:8] / 2)), 9)
    with pytest.warns(mle.ConvergenceWarning, match="BOUNDARY"):
        fit = mle.fit(glm("poisson"), "y ~ t + (1 | g)", frame)
    plain, new = mle.fit(glm("poisson"), "y ~ t", frame), frame[:2].assign(g=[0, 99])
    assert_allclose(fit.margins("t").stderr(), plain.margins("t").stderr(), rtol=1e-6)
    assert_allclose(fit.predict(new).stderr(), plain.predict(new).stderr(), rtol=1e-6)


@pytest.mark.parametrize("effects", ["", " + (1 | g)"])
def test_an_empty_level_leaves_the_means_of_the_others_their_errors(effects):
    rng, rows = np.random.default_rng(1), np.arange(150)
    frame = pd.DataFrame({"t": rng.normal(size=150), "g": rows // 15, "site": rows % 3})
    frame["y"] = rng.poisson(np.exp(frame.t / 3 + rng.normal(size=10)[frame.g])) * (frame.site != 1)
    formula, others = "y ~ C(site) + t" + effects, frame[frame.site != 1]
    with pytest.warns(mle.ConvergenceWarning, match="DIVERGED"):
        fit = mle.fit(glm("poisson"), formula, frame)
    rest = mle.fit(glm("poisson"), formula, others)
    assert_allclose(fit.margins("t").stderr(), rest.margins("t").stderr() * 2 / 3, rtol=1e-6)
    errors = fit.predict(frame).stderr()
    assert_allclose(errors[frame.site != 1], rest.predict(others).stderr(), rtol=1e-6)
    assert np.isnan(errors[frame.site == 1]).all()
