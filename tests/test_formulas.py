"""Formulas, frames and predictions, against statsmodels and closed forms."""

import decimal
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import families

import mlejax as mle
from mlejax._api.fitting import prepare

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"a": RANDOM.normal(5, 1, 60), "b": list("uvw") * 20}, index=range(100, 160))
DATA["y"] = RANDOM.poisson(np.exp(0.3 * DATA.a - (DATA.b == "v")))
NEW = pd.DataFrame({"b": ["w", "v"], "a": [9.0, 1.0]}, index=["far", "low"])
FORMULA, POISSON = "y ~ center(a) + C(b)", mle.models.glm("poisson")
NAMES = [f"beta[{name}]" for name in ("Intercept", "center(a)", "C(b)[T.v]", "C(b)[T.w]")]


@pytest.fixture(scope="module")
def fit():
    return mle.fit(POISSON, FORMULA, DATA)


@pytest.fixture(scope="module")
def truth():
    return smf.glm(FORMULA, DATA, family=families.Poisson()).fit(tol=1e-13)


def test_the_frame_has_named_coefficients(fit, truth):
    frame = fit.to_frame(0.9)
    assert list(frame.index) == fit.names == NAMES and NAMES[2] in fit.summary()
    columns = truth.params, truth.bse, truth.tvalues, truth.pvalues, truth.conf_int(0.1)
    assert_allclose(frame, np.column_stack(columns)[[0, 3, 1, 2]], rtol=1e-4)


def test_new_data_get_the_old_encoding(fit, truth):
    found = fit.predict(NEW).to_frame()
    assert list(found.index) == ["far", "low"]
    assert_allclose(found, truth.get_prediction(NEW).summary_frame(), rtol=1e-5)
    assert_allclose(fit.predict().estimate, truth.fittedvalues, rtol=1e-5)
    gap = fit.predict(pl.DataFrame({"a": [None, 1.0], "b": ["u", "v"]}))
    assert_allclose(gap.confint()[1], [np.nan, found.loc["low", "upper"]])
    linear = fit.predict(NEW, lambda params, x: x @ params["beta"])
    assert_allclose(np.exp(linear.confint()).T, found[["lower", "upper"]])


@pytest.mark.parametrize(
    ("new", "text"),
    [
        (NEW.assign(b="z"), "levels {'z'}"),
        (NEW.assign(b=1), "levels {1"),
        (NEW[["b"]], r"lack \['a'\]"),
        (NEW.assign(a="x"), "cannot be used"),
        (np.ones((2, 3)), "where the fit had"),
        (mle.design("center(a) + C(b)", DATA[:9]), "built afresh"),
    ],
)
def test_new_data_that_do_not_fit(fit, new, text):
    with pytest.raises(mle.InputError, match=text):
        fit.predict(new)


def test_missing_values_are_refused_or_dropped_by_position():
    data = DATA.astype({"y": "Int64"})
    data.loc[104, "b"], data.loc[107, "a"], data.loc[109, "y"] = None, np.nan, pd.NA
    data["unused"] = np.nan
    with pytest.raises(mle.InputError, match="row 4"):
        mle.fit(POISSON, FORMULA, data)
    fit = mle.fit(POISSON, FORMULA, data, missing="drop")
    complete = DATA.drop([104, 107, 109])
    truth = smf.glm(FORMULA, complete, family=families.Poisson()).fit()
    assert fit.n_obs == 57
    assert_allclose(fit.params["beta"], truth.params.iloc[[0, 3, 1, 2]], rtol=1e-5)


def test_every_kind_of_column_gives_one_matrix():
    plain = pd.DataFrame({"my a": [100, 120, 90], "b": ["u", "v", "u"], "scale": [1, 0, 1]})
    formula = "I(`my a` * `my a`) + b + scale(`my a`)"
    expected = mle.design(formula, plain)
    assert_allclose(expected[:, 1:3], [[10000, 0], [14400, 1], [8100, 0]])
    for data in (
        plain.convert_dtypes(),
        plain.astype({"my a": "int8", "b": pd.CategoricalDtype(["u", "v", "unused"])}),
        plain.assign(scale=np.nan),
        pl.DataFrame(plain.to_dict("list"), schema_overrides={"b": pl.Enum(["u", "v"])}),
        plain.to_dict("list"),
        plain.assign(**{"my a": [decimal.Decimal(a) for a in plain["my a"]]}),
        plain.astype({"my a": ">f8"}).to_records(),
    ):
        np.testing.assert_array_equal(mle.design(formula, data), expected)
    assert expected[1:].columns == expected.columns and type(2 * expected) is np.ndarray
    assert pickle.loads(pickle.dumps(expected.copy())).columns == expected.columns
    assert mle.design("b", plain, intercept=False).columns == ["b[T.v]"]
    assert mle.design("1", plain).shape == (3, 1)
    assert mle.design("f(scale)", plain, context={"f": np.negative})[0, 1] == -1


def test_new_rows_are_never_misread():
    data = {"on": [True, False, True], "g": pd.Categorical([1, 2, 3]), "n": [1, 5, 10**7]}
    x = mle.design("C(on) + g + I(n**3)", data)
    assert x[2, -1] == 1e21
    assert_allclose(x.encode({"on": 1, "g": 2, "n": 2}), [[1, 1, 1, 0, 8]])
    assert_allclose(x.encode(pd.DataFrame(data).iloc[1]), x[1:2])
    with pytest.raises(mle.InputError, match="depends on the other rows"):
        mle.design("I(a - a.mean())", DATA).encode(NEW)


def test_a_coefficient_is_fixed_by_its_name():
    space = facts_of(POISSON, FORMULA, DATA, fixed={"beta[C(b)[T.v]]": 0.0})["space"]
    assert space.free.tolist() == [True, True, False, True]
    with pytest.raises(mle.InputError, match="not one coefficient"):
        facts_of(POISSON, FORMULA, DATA, fixed={"beta[b]": 0.0})


def facts_of(model, y, x, **given):
    options = dict.fromkeys(["init", "weights", "fixed", "penalty", "in_axes", "tol"]) | given
    with jax.enable_x64(True):
        run = {"method": "auto", "max_steps": 1, "missing": "raise", "record": False}
        return prepare(model, y, x, **run, **options)[3]


def names_of(model, y, x, init=None):
    return list(facts_of(model, y, x, init=init)["space"].names)


def test_columns_name_the_parameters_that_multiply_them():
    def density(p, y, x):
        return -((y - x["m"] @ p["m"] - p["other"].sum()) ** 2) - jnp.sum(p["w"] @ x["s"])

    x = {"m": mle.design("a", DATA), "s": mle.design("b", DATA, intercept=False)}
    init = {"m": np.zeros(2), "other": np.zeros(2), "w": np.zeros((2, 2))}
    assert names_of(density, DATA.y, x, init) == [
        *("m[Intercept]", "m[a]", "other[0]", "other[1]"),
        *("w[0, b[T.v]]", "w[0, b[T.w]]", "w[1, b[T.v]]", "w[1, b[T.w]]"),
    ]


def test_a_model_without_an_intercept_and_with_two_responses():
    data = DATA.assign(time=DATA.a, event=DATA.y > 2)
    assert names_of(mle.models.cox(), "time + event ~ b", data) == ["beta[b[T.v]]", "beta[b[T.w]]"]


@pytest.mark.parametrize(
    ("y", "x", "text"),
    [
        ("y", DATA, "or a formula"),
        ("~ a", DATA, "or a formula"),
        (DATA, "y ~ a", "comes first"),
        ("y ~ a:offset(a)", DATA, "An offset is a term of its own"),
        ("y ~ a", {"y": [1, 2], "a": [1.5, "n/a"]}, "numbers and text"),
        ("y ~ a", {"y": DATA.y, "a": DATA.a[::-1]}, "indexes"),
        ("y ~ a", None, "needs a data frame"),
        ("y ~ (a", DATA, "cannot be used"),
        ("y ~ c", DATA, "`c` is not present"),
        ("b ~ a", DATA, "holds categories"),
        ("y ~ a | b", DATA, "several parts"),
        (DATA.y[::-1], mle.design("a", DATA), "indexes"),
    ],
)
def test_bad_formulas(y, x, text):
    with pytest.raises(mle.InputError, match=text):
        mle.fit(POISSON, y, x)


def lognormal(p, y, x):
    return jax.scipy.stats.norm.logpdf(jnp.log(y), p["b"] * x, 0.5) - jnp.log(y)


def test_means_from_the_support_or_the_sampler_and_intervals_for_new_rows():
    x, y, new = np.array([1.0, 2, 2]), np.array([2.0, 3, 5]), np.array([0.5, 3.0])
    slope, error = x @ np.log(y) / 9, 0.5 / 3
    mean = np.exp(slope * new + 0.125)
    fit = mle.fit(mle.Model(lognormal, support=mle.support.positive), y, x, init={"b": 0.0})
    found = fit.predict(new)
    assert_allclose([found.estimate, found.stderr()], [mean, mean * new * error], rtol=1e-5)
    assert_allclose(found.confint()[1], mean * np.exp(1.959964 * new * error), rtol=1e-5)

    def sampler(key, p, x):
        return jnp.exp(p["b"] * x + 0.5 * jax.random.normal(key))

    found = mle.fit(mle.Model(lognormal, sampler=sampler), y, x, init={"b": 0.0}).predict(new)
    assert_allclose([found.estimate, found.stderr()], [mean, mean * new * error], rtol=0.05)
    future = stats.norm(slope * new, np.hypot(0.5, new * error))
    assert_allclose(future.cdf(np.log(found.interval(0.9))), [[0.05] * 2, [0.95] * 2], atol=0.007)


def test_groups_with_a_formula():
    data = pd.concat([DATA.assign(site="n"), DATA.assign(site="m", y=2 * DATA.y)])
    fits = mle.fit_groups(POISSON, FORMULA, data, by="site")
    assert fits.names == fits[0].names == NAMES
    frame = fits.predict(NEW).to_frame()
    assert_allclose(frame.loc["m", "estimate"], 2 * frame.loc["n", "estimate"], rtol=1e-5)
    assert_allclose(fits[1].predict(NEW).stderr(), frame.loc["n", "stderr"])


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("formulaic", "formula", lambda fit: mle.design("a", DATA)),
        ("pandas", "frames", lambda fit: fit.to_frame()),
        ("matplotlib.pyplot", "plot", lambda fit: mle.plot.density(fit)),
    ],
)
def test_a_missing_extra_is_named(fit, monkeypatch, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"mlejax\[{extra}\]"):
        use(fit)


def test_importing_the_package_imports_no_extra():
    code = "import sys, mlejax; print({'pandas', 'formulaic', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
