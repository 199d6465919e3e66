"""Habits that could give a wrong number without a word, and messages that could mislead."""

import ast
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from jax.scipy import stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import t as student

import mlejax as mle
from tests.densities import quiet

glm, positive = mle.models.glm, mle.constraints.positive
RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"site": np.repeat(np.arange(8), 6), "dose": RNG.normal(size=48)})
DATA["y"] = DATA.dose + RNG.normal(size=8)[DATA.site] + RNG.normal(size=48)
DATA.index += 100
SORTED = DATA.sort_values("dose")


def by_site(a, y, site):
    return -((y - a[site]) ** 2) / 2


# ---- Indexes


@pytest.mark.parametrize(
    "use",
    [
        lambda fit, labels: fit.stderr(cluster=labels),
        lambda fit, labels: fit.summary(cluster=labels),
        lambda fit, labels: fit.bootstrap(10, cluster=labels),
        lambda fit, labels: fit.predict(DATA[:2]).stderr(cluster=labels),
        lambda fit, labels: fit.wald_test(lambda p: p["beta"][1], cluster=labels),
    ],
)
def test_labels_of_clusters_must_have_the_index_of_the_data(use):
    fit = mle.fit(glm("normal"), "y ~ dose", DATA)
    use(fit, DATA.site)
    with pytest.raises(mle.InputError, match="indexes of the fitted data and cluster"):
        use(fit, SORTED.site)


def test_every_kind_of_fit_remembers_the_index(tmp_path):
    halves = DATA.site // 4
    single = mle.fit(mle.models.normal, "y ~ 1", DATA)
    single.save(tmp_path / "fit")
    groups = mle.fit_groups(mle.models.normal, DATA.y, by=halves)
    batch = mle.fit_batch(glm("normal"), np.tile(DATA.y, (2, 1)), mle.design("dose", DATA))
    attached = mle.load(tmp_path / "fit").attach(mle.models.normal, DATA.y)
    for fit in single, groups, batch, batch[1], attached:
        assert jax.tree.all(jax.tree.map(np.isfinite, fit.cov(cluster=DATA.site).sum()))
        with pytest.raises(mle.InputError, match="indexes"):
            fit.cov(cluster=SORTED.site)
    with pytest.raises(mle.InputError, match="indexes"):
        groups[1].cov(cluster=SORTED.site[halves == 1])
    # Data without an index pair by position.
    plain = mle.fit(mle.models.normal, "y ~ 1", DATA.to_dict("list"))
    assert_allclose(plain.cov(cluster=DATA.site), single.cov(cluster=DATA.site))


def test_values_for_each_group_in_another_order():
    scales = pd.Series([2.0, 1.0], index=[1, 0])
    with pytest.raises(mle.InputError, match="another order"):
        options = {"fixed": {"scale": scales}, "in_axes": {"fixed": 0}}
        mle.fit_groups(mle.models.normal, DATA.y, by=DATA.site // 4, **options)


def test_predictions_keep_the_index():
    fit = mle.fit(glm("normal"), DATA.y, {"design": mle.design("dose", DATA), "offset": DATA.site})
    new = SORTED[:3]
    assert fit.predict({"design": new, "offset": new.site}).to_frame().index.equals(new.index)
    assert fit.predict().to_frame().index.equals(DATA.index)
    with pytest.raises(mle.InputError, match="indexes"):
        fit.predict({"design": new, "offset": new.site[::-1]})


# ---- Categories


def arrow(**columns):
    return pa.table({"y": DATA.y.to_numpy(), "dose": DATA.dose.to_numpy()} | columns)


def test_a_dictionary_of_integers_is_a_factor():
    sites = pa.array(DATA.site.to_numpy()).dictionary_encode()
    table = arrow(site=pa.chunked_array([sites[:20], sites[20:]]))
    wanted = smf.ols("y ~ C(site)", DATA).fit()
    for data in (
        table,
        table.combine_chunks().to_batches()[0],
        {"y": table["y"], "site": sites},
        table.to_pandas(types_mapper=pd.ArrowDtype),
    ):
        fit = mle.fit(glm("normal"), "y ~ site", data)
        assert_allclose(fit.params["beta"], wanted.params)
        assert_allclose(fit.predict(data).estimate, wanted.fittedvalues)


def test_arrow_serves_wherever_polars_does():
    codes = [None, *DATA.site[1:]]
    table = arrow(
        site=pa.array(codes), half=["a"] * 24 + ["b"] * 24, pair=[[1.0, d] for d in DATA.dose]
    )
    found = []
    for data in table, pl.from_arrow(table):
        drop, columns = {"missing": "drop"}, data.select(["dose", "site"])
        line = mle.fit(glm("normal"), data["y"], data["pair"], weights=np.abs(data["dose"]))
        indexed = mle.fit(
            lambda a, y, x: by_site(a, y, x["site"]), data["y"], columns, init=np.zeros(8), **drop
        )
        groups = mle.fit_groups(glm("normal"), "y ~ dose", data, by="half")
        by_two = mle.fit_groups(
            mle.models.normal, data["y"], by=data.select(["half", "site"]), **drop
        )
        formula = mle.fit(glm("normal"), "y ~ dose + C(site)", data, **drop)
        results = line.stderr(cluster=data["half"]), indexed.params, groups.params, by_two.params
        found.append((results, formula.predict(data[5:9]).estimate))
        with pytest.raises(mle.InputError, match=r"site.*row 0"):
            mle.fit(by_site, data["y"], {"site": data["site"]}, init=np.zeros(8))
    jax.tree.map(assert_allclose, *found)


@pytest.mark.parametrize("cell", [".", "NA", "<0.1", "1,5", ""])
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_stray_cell_in_a_column_of_numbers(table, cell):
    doses = DATA.dose.round(2).astype(str).tolist()
    doses[17] = cell
    data = table({"y": DATA.y.to_numpy(), "dose": doses})
    with pytest.raises(mle.InputError, match=f"'dose'.*{cell!r} in row 17"):
        mle.fit(glm("normal"), "y ~ dose", data)
    with pytest.raises(mle.InputError, match="row 17"):
        mle.fit(mle.models.normal, data["dose"])
    assert len(mle.design("C(dose)", data).columns) == len(set(doses))


def test_levels_that_look_like_numbers_stay_a_factor():
    for levels in ["1", "2", "3+"], ["01", "02", "10"]:
        assert len(mle.design("a", {"a": levels * 4}).columns) == 3


# ---- An index past the end


def in_a_scan(a, y, site):
    return jax.lax.scan(lambda _, row: (None, by_site(a, *row)), None, (y, site))[1].sum()


@pytest.mark.parametrize(
    "model",
    [
        by_site,
        lambda a, y, site: by_site(jnp.exp(a), y, site),
        lambda a, y, site: by_site(a.reshape(2, 4)[1], y, site - 4),
        lambda a, y, site: -((y - a.sum() - jnp.arange(8.0)[site]) ** 2),
        lambda a, y, site: by_site(a, y, site[None]).sum(),
        mle.Model(by_site, joint=True),
        mle.Model(in_a_scan, joint=True),
    ],
)
def test_an_index_past_the_end_is_refused_with_its_row(model):
    y, codes, init = DATA.y.to_numpy(), DATA.site.to_numpy(), np.zeros(8)
    assert np.isfinite(mle.loglik(model, init, y, codes))
    with pytest.raises(mle.InputError, match=r"past the end.* row 42, where x is 8"):
        mle.fit(model, y, codes + 1, init=init)
    with pytest.raises(mle.InputError, match="row 42 of problem 1"):
        both, axes = np.stack([codes, codes + 1]), {"x": 0}
        mle.fit_batch(model, y, both, init=init, in_axes=axes)


def test_it_is_refused_in_groups_blocks_and_predictions():
    y, codes, init = DATA.y.to_numpy(), DATA.site.to_numpy(), np.zeros(8)
    with pytest.raises(mle.InputError, match="row 42"):
        mle.fit_groups(by_site, y, codes + 1, by=np.arange(48) % 2, init=init)
    with pytest.raises(mle.InputError, match="row 70000"):
        mle.fit(by_site, np.zeros(70_001), np.r_[np.zeros(70_000, int), -9], init=init)
    fit = mle.fit(mle.models.regression(lambda a, site: a[site]), y, codes, init={"beta": init})
    for fn in None, lambda params, site: params["beta"][site]:
        with pytest.raises(mle.InputError, match="row 1, where x is 8"):
            fit.predict([7, 8], fn)
    with pytest.raises(mle.InputError, match="row 1, where x is 8"):
        mle.simulate(mle.models.regression(lambda a, site: a[site]), fit.params, [7, 8])


@pytest.mark.parametrize("index", [8, np.array([1, 8])])
def test_it_is_refused_in_what_is_derived_tested_or_penalised(index):
    def at(index):
        return lambda effects: jnp.sum(effects[index] ** 2)

    y, codes, init = DATA.y.to_numpy(), DATA.site.to_numpy(), np.zeros(8)
    fit = mle.fit(by_site, y, codes, init=init)
    assert_allclose(fit.derive(at(index - 1)).estimate, np.sum(fit.params[index - 1] ** 2))
    for call in (
        lambda: fit.derive(at(index)),
        lambda: fit.wald_test(at(index)),
        lambda: mle.fit(by_site, y, codes, init=init, penalty=at(index)),
    ):
        with pytest.raises(mle.InputError, match=r"reads (index 8|past the end).*\(8,\)"):
            call()


def test_a_read_that_has_no_effect_is_allowed():
    def ordinal(cuts, y):
        upper = jnp.where(y == 2, 1, jax.nn.sigmoid(cuts[y]))
        return jnp.log(upper - (y > 0) * jax.nn.sigmoid(cuts[y - 1]))

    fit = mle.fit(ordinal, [0, 1, 1, 2], init=[-0.1, 0.1])
    assert_allclose(fit.params, [-np.log(3), np.log(3)])
    unweighted = mle.fit(by_site, [1.0, 5.0], [0, 1], init=[0.0], weights=[1, 0])
    clipped = mle.fit(lambda a, y, k: by_site(a, y, jnp.minimum(k, 0)), [1, 5], [0, 1], init=[0])
    assert_allclose([unweighted.params, clipped.params], [[1], [3]])


# ---- Errors of 0


def test_a_sandwich_without_variation_is_nan_with_the_reason():
    levels = np.eye(3)[[0, 1, 1, 1, 2, 2]] @ np.triu(np.ones((3, 3)))[::-1]
    line = mle.fit(glm("normal"), "y ~ dose", DATA)
    for fit, options, lost in (
        (mle.fit(mle.models.poisson, [4]), {}, [True]),
        (mle.fit(mle.models.poisson, [4, 9], weights=[7, 0]), {}, [True]),
        (mle.fit(glm("poisson"), [2, 3, 5], levels[[0, 1, 4]]), {}, [True] * 3),
        (mle.fit(glm("poisson"), [2, 3, 5, 1, 8, 2], levels), {}, [False, False, True]),
        (line, {"cluster": np.zeros(48)}, [True] * 3),
    ):
        with pytest.warns(UserWarning, match="NaN for .* do not vary"):
            assert_array_equal(np.isnan(np.diag(fit.cov("sandwich", **options))), lost)
    groups = mle.fit_groups(mle.models.poisson, [4, 1, 3], by=[0, 1, 1])
    with pytest.warns(UserWarning, match="one row"):
        assert_allclose(groups.stderr("sandwich")["mean"], [np.nan, 0.5**0.5])


def test_a_sandwich_in_tiny_units_is_a_number():
    fit = mle.fit(lambda mean, y: -((y - mean) ** 2), DATA.y * 1e-9, init=0.0)
    assert_allclose(fit.stderr("sandwich"), DATA.y.std(ddof=0) * 1e-9 / 48**0.5)


def test_a_bootstrap_without_variation_is_nan_with_the_reason():
    model = mle.Model(lambda p, y: -p["a"] - (y - p["b"]) ** 2, constraints={"a": positive})
    replicates = quiet(mle.fit, model, DATA.y, init={"a": 1.0, "b": 0.0}).bootstrap(20)
    with pytest.warns(UserWarning, match="NaN for a: .* bound"):
        errors, (lower, _) = replicates.stderr(), replicates.confint()
    assert np.isnan([errors["a"], lower["a"]]).all() and errors["b"] > 0 > lower["b"] - 9
    with pytest.warns(UserWarning, match="NaN for fn"):
        assert np.isnan(replicates.derive(lambda p: 2 * p["a"]).stderr())
    assert replicates.derive(lambda p: 0 * p["b"]).stderr() == 0


def test_inference_passes_an_unused_branch():
    def hurdle(p, y):
        amount = jnp.log1p(-p["zero"]) + stats.norm.logpdf(jnp.log(y), p["mu"])
        return jnp.where(y > 0, amount, jnp.log(p["zero"]))

    model = mle.Model(hurdle, constraints={"zero": mle.constraints.unit_interval})
    y, init = np.r_[np.zeros(12), np.exp(DATA.y)], {"zero": 0.5, "mu": 0.0}
    wanted = {"zero": (0.2 * 0.8 / 60) ** 0.5, "mu": DATA.y.std(ddof=0) / 48**0.5}
    fit, batch = mle.fit(model, y, init=init), mle.fit_batch(model, np.stack([y, y]), init=init)
    for errors in fit.stderr("sandwich"), batch.stderr("sandwich"):
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), errors, wanted)
    assert_allclose(fit.stderr("opg")["mu"], 1 / (48 * wanted["mu"]), rtol=1e-6)
    assert_allclose(mle.score(model, init, y)["mu"], DATA.y.sum())
    assert_allclose(mle.information(model, init, y), np.diag([48, 240]), atol=1e-9)
    null = mle.fit(model, y, init=init, fixed={"mu": 0.0})
    assert_allclose(mle.score_test(null).statistic, DATA.y.sum() ** 2 / 48)
    assert np.isfinite(fit.bootstrap(200).confint(method="bca")[0]["mu"])
    assert fit.confint(method="profile")[1]["mu"] == pytest.approx(
        DATA.y.mean() + 1.96 / 48**0.5, abs=1e-4
    )


# ---- Prediction intervals


@pytest.mark.parametrize("size", [1, 3, 6])
def test_a_prediction_interval_at_twelve_rows_is_students(size):
    x = np.vander(np.linspace(-1, 1, 12), size)
    fit = mle.fit(glm("normal"), DATA.y[:12].to_numpy(), x)
    leverages = np.diag(x @ np.linalg.pinv(x))
    spread = fit.params["sigma"] * np.sqrt(12 / (12 - size) * (1 + leverages))
    lower, upper = fit.predict().interval()
    assert_allclose((upper - lower) / 2, student.ppf(0.975, 12 - size) * spread, rtol=0.08)


def test_prediction_intervals_cover_a_skewed_outcome():
    lower, upper = mle.fit_batch(mle.models.weibull, RNG.weibull(2, (60, 8))).predict().interval()
    assert np.mean(np.exp(-(lower**2)) - np.exp(-(upper**2))) > 0.93


# ---- Threads


@pytest.mark.compiled
def test_workers_have_the_callers_settings():
    fit = mle.fit(mle.models.normal, DATA.y)
    with jax.threefry_partitionable(False):
        with mle.options(threads=1):
            alone = fit.bootstrap(3000).params["loc"]
        assert_allclose(fit.bootstrap(3000).params["loc"], alone)
    assert not np.allclose(fit.bootstrap(3000).params["loc"], alone)


# ---- Messages


def test_a_gap_is_blamed_on_its_own_column():
    data = DATA.assign(dose=DATA.dose.mask(DATA.index == 105))
    for call in (
        lambda: mle.fit(glm("normal"), "y ~ site + dose", data),
        lambda: mle.fit(glm("normal"), data.y, mle.design("site + dose", data)),
        lambda: mle.fit_groups(glm("normal"), "y ~ dose", data, by="site"),
    ):
        with pytest.raises(mle.InputError, match="column 'dose' has a NaN or null in row 5"):
            call()
    with pytest.raises(mle.InputError, match=r"A term of .* row 0"):
        mle.fit(glm("normal"), "y ~ np.log(site - 1)", DATA)


@pytest.mark.parametrize("family", ["poisson", "normal", "gamma"])
def test_an_infinite_offset_is_named(family):
    x = {"design": np.ones((4, 1)), "offset": [0, 0, -np.inf, 1]}
    with pytest.warns(mle.ConvergenceWarning, match=r"x\['offset'\] is -inf in row 2") as caught:
        mle.fit(glm(family), [1, 2, 3, 2], x)
    assert "start" not in str(caught[0].message)


def test_a_missing_bound_is_to_be_infinite():
    data = {"lower": [1.0, 2.0, 3.0], "upper": [1.0, np.nan, 3.0]}
    for arguments in (data,), ("lower + upper ~ 1", data):
        with pytest.raises(mle.InputError, match=r"row 1.* np\.inf") as caught:
            mle.fit(mle.models.censored(mle.models.weibull), *arguments)
        assert "drop" not in str(caught.value)


def test_all_that_is_printed_suits_a_windows_console():
    for path in pathlib.Path(mle.__path__[0]).rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
        text = "".join(text for text in texts if isinstance(text, str))
        assert text.encode("cp1252", "replace").decode("cp1252") == text, path


def test_a_checkpoint_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    mle.fit_batch(mle.models.normal, [[1.0, 2.0]], checkpoint="~/run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
