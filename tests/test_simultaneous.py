"""Several data sets in one fit, against closed forms and against fits to the stacked rows."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mlejax as mle
from mlejax.models import exponential, glm, normal

RANDOM = np.random.default_rng(0)
Y = {"b": RANDOM.normal(1, 2, 50), "a": RANDOM.normal(0, 2, 30)}
BOTH = mle.simultaneous({"b": normal, "a": normal}, separate=["loc"])
SIZES, POSITIVE = {"b": 50, "a": 30}, mle.constraints.positive
MEANS = {name: y.mean() for name, y in Y.items()}
SCALE = np.sqrt(sum(len(y) * y.var() for y in Y.values()) / 80)
# The same likelihood as one regression. Its parameters have the same order: a, b and the scale.
STACKED, DESIGN = np.concatenate([Y["a"], Y["b"]]), np.repeat(np.eye(2), [30, 50], axis=0)


def flat(tree):
    return np.hstack(jax.tree.leaves(tree))


@pytest.fixture(scope="module")
def fit():
    return mle.fit(BOTH, Y)


@pytest.fixture(scope="module")
def stacked():
    return mle.fit(glm("normal"), STACKED, DESIGN)


def measured(params, y):
    return norm.logpdf(y, params["loc"], 0.5)


def calibrated():
    def draw(key, params):
        return params["loc"] + 0.5 * jax.random.normal(key)

    model = mle.simultaneous({"data": normal, "gauge": mle.Model(measured, sampler=draw)})
    return model, {"data": Y["a"], "gauge": [1.0]}


def test_two_samples_with_one_scale(fit):
    assert_allclose(flat(fit.params), [MEANS["a"], MEANS["b"], SCALE], rtol=1e-9)
    assert_allclose(flat(fit.stderr()), SCALE / np.sqrt([30, 50, 160]), rtol=1e-8)
    total = sum(stats.norm.logpdf(Y[name], MEANS[name], SCALE).sum() for name in Y)
    assert_allclose([fit.loglik, fit.n_obs, fit.aic], [total, 80, 6 - 2 * total])
    assert list(fit.to_frame().index) == ["loc.b", "loc.a", "scale"]
    assert_allclose(BOTH.logpdf(fit.params, Y), total, rtol=1e-5)


@pytest.mark.parametrize("kind", ["observed", "expected", "opg"])
def test_the_likelihoods_parts(kind):
    params, same = {"loc": {"a": 0.3, "b": 0.6}, "scale": 1.5}, {"beta": [0.3, 0.6], "sigma": 1.5}
    ours, theirs = (BOTH, params, Y), (glm("normal"), same, STACKED, DESIGN)
    assert_allclose(mle.loglik(*ours), mle.loglik(*theirs))
    assert_allclose(flat(mle.score(*ours)), flat(mle.score(*theirs)))
    matrices = (mle.information(*own, kind=kind) for own in (ours, theirs))
    assert_allclose(*matrices, rtol=1e-6, atol=1e-7)


def test_sandwiches(fit, stacked):
    assert_allclose(fit.cov("sandwich"), stacked.cov("sandwich"), atol=1e-12)
    # The label "3" is one cluster in both parts. In a part without labels, each row is one.
    a, b = (np.arange(30) // 5).astype(str), (np.arange(50) // 5 + 3).astype(str)
    assert_allclose(fit.cov(cluster={"a": a, "b": b}), stacked.cov(cluster=[*a, *b]), atol=1e-12)
    assert_allclose(
        fit.cov(cluster={"a": a}), stacked.cov(cluster=[*a, *range(100, 150)]), atol=1e-12
    )
    # No lag reaches from one part into the next.
    apart = mle.fit(mle.simultaneous(BOTH.parts, separate=["loc", "scale"]), Y).cov(lags=3)
    assert_allclose(apart[::2, ::2], mle.fit(normal, Y["a"]).cov(lags=3))
    assert_allclose(apart[::2, 1::2], 0, atol=1e-12)


def test_profiles_bias_and_the_three_tests(fit, stacked):
    assert_allclose(flat(fit.confint(0.9, "profile")), flat(stacked.confint(0.9, "profile")), 1e-6)
    assert_allclose(fit.bias_corrected()["scale"], SCALE * (1 + 5 / 320), rtol=1e-6)
    null, residual = mle.fit(BOTH, Y, fixed={"loc": {"a": 0.5}}), 30 * (MEANS["a"] - 0.5) ** 2
    pooled = SCALE**2 + residual / 80
    assert_allclose(mle.lr_test(null, fit).statistic, 80 * np.log(pooled / SCALE**2))
    assert_allclose(mle.score_test(null).statistic, residual / pooled, rtol=1e-6)
    assert_allclose(fit.wald_test(lambda p: p["loc"]["a"] - 0.5).statistic, residual / SCALE**2)
    with pytest.raises(mle.InputError, match="different data"):
        mle.lr_test(mle.fit(BOTH, Y | {"a": Y["a"] + 1}, fixed={"loc": 0.0}), fit)


def test_one_sided_limits(fit):
    lower, upper = fit.confint(0.95, side="upper")
    assert (lower["loc"]["a"], lower["scale"]) == (-np.inf, 0)
    assert_allclose(upper["loc"]["a"], MEANS["a"] + stats.norm.ppf(0.95) * SCALE / 30**0.5)
    ends = fit.derive(lambda p: p["loc"]["b"] - p["loc"]["a"]).confint(0.95, "profile", "upper")
    width = SCALE * np.sqrt(80 * np.expm1(stats.chi2.ppf(0.9, 1) / 80) * (1 / 30 + 1 / 50))
    assert_allclose(ends, [-np.inf, MEANS["b"] - MEANS["a"] + width], rtol=1e-6)


@pytest.mark.parametrize("method", ["newton", "scoring", "bhhh", "lbfgs", "cubic_bound"])
def test_methods(method, fit):
    found = mle.fit(BOTH, Y, init={"loc": 3.0, "scale": 1.0}, method=method)
    assert found.n_steps > 2
    assert_allclose(flat(found.params), flat(fit.params), rtol=1e-7)


def test_weights_gaps_and_a_penalty():
    weights, gapped = np.arange(30) % 3, np.where(np.arange(50) == 7, np.nan, Y["b"])
    options = {"penalty": lambda params: params["scale"] ** 2}
    found = mle.fit(BOTH, Y | {"b": gapped}, weights={"a": weights}, missing="drop", **options)
    plain = mle.fit(BOTH, {"a": np.repeat(Y["a"], weights), "b": np.delete(Y["b"], 7)}, **options)
    assert_allclose(flat(found.params), flat(plain.params), rtol=1e-8)
    assert_allclose(found.cov("sandwich"), plain.cov("sandwich"), atol=1e-10)
    assert found.n_obs == 79
    assert found.params["scale"] < np.sqrt(np.sum([len(y) * y.var() for y in Y.values()]) / 70)


def test_a_part_whose_rows_all_have_weight_zero_adds_nothing():
    model = mle.simultaneous({"a": normal, "b": normal})
    y, weights = {"a": Y["a"], "b": [np.nan, np.nan]}, {"b": [0, 0]}
    for method in ("auto", "bfgs"):
        found = mle.fit(model, y, weights=weights, init={"loc": 1.0}, method=method)
        assert_allclose(flat(found.params), [MEANS["a"], Y["a"].std()], rtol=1e-7)


def test_an_auxiliary_measurement_is_likelihood():
    model, y = calibrated()
    found = mle.fit(model, y, fixed={"scale": 2.0})
    precision = 30 / 4 + 4
    assert_allclose(found.params["loc"], (30 / 4 * MEANS["a"] + 4) / precision)
    assert_allclose(found.stderr()["loc"], precision**-0.5)
    # Were the gauge not drawn afresh, the error would be a fifth smaller.
    assert_allclose(found.bootstrap(1000, "parametric").stderr()["loc"], precision**-0.5, rtol=0.07)
    with pytest.warns(UserWarning, match="leaves out the uncertainty of the part 'gauge'"):
        found.cov("sandwich")


@pytest.mark.parametrize("clustered", [False, True])
def test_cases_are_resampled_within_each_part(clustered):
    model = mle.simultaneous({"few": exponential, "many": exponential})
    y = {"few": [9.0, 9.0], "many": [1.0] * 10 + [2.0] * 10}
    cluster = {"few": ["p", "q"], "many": np.arange(20) // 2} if clustered else None
    rates = mle.fit(model, y).bootstrap(400, cluster=cluster).params["rate"]
    twos = (22 / rates - 38) / (1 + clustered)
    assert_allclose(twos, twos.round(), atol=1e-6)
    count = 20 / (1 + clustered)
    assert_allclose([twos.mean(), twos.std()], [count / 2, count**0.5 / 2], rtol=0.1)


def test_residuals_stay_in_their_part():
    y = {"a": Y["a"] / 100, "b": Y["b"]}
    found = mle.fit(BOTH, y).bootstrap(400, "residual").stderr()["loc"]
    assert_allclose(flat(found), [y[name].std() / len(y[name]) ** 0.5 for name in "ab"], rtol=0.12)


def test_a_study_with_a_size_for_each_part():
    truth = {"loc": {"a": 0.0, "b": 1.0}, "scale": 2.0}
    found = mle.study(BOTH, truth, {"a": 10, "b": 40}, replicates=800)
    assert found.sizes.tolist() == [50]
    mse = found.mse["mle"]
    assert (abs(flat(mse.value["loc"]) - [0.4, 0.1]) < 4 * flat(mse.error["loc"])).all()
    y = mle.simulate(BOTH, truth, n={"a": 10, "b": 40})
    assert (y["a"].shape, y["b"].shape) == ((10,), (40,))
    assert abs(np.corrcoef(y["a"], y["b"][:10])[0, 1]) < 0.9


def test_a_batch_maps_some_parts_and_some_values(tmp_path):
    y, axes = Y | {"a": RANDOM.normal(size=(3, 30))}, {"y": {"a": 0}}
    fits = mle.fit_batch(BOTH, y, in_axes=axes)
    for found, own in zip(fits, y["a"], strict=True):
        alone = mle.fit(BOTH, Y | {"a": own})
        assert_allclose(flat(found.params), flat(alone.params), rtol=1e-9)
    assert_allclose(fits.cov("sandwich")[2], alone.cov("sandwich"), atol=1e-12)
    fits.save(tmp_path / "fits.npz")
    attached = mle.load(tmp_path / "fits.npz").attach(BOTH, y, in_axes=axes)
    assert_allclose(attached.cov("opg"), fits.cov("opg"))

    held = mle.fit_batch(BOTH, Y, fixed={"loc": {"a": [0.0, 1.0]}}, in_axes={"fixed": 0})
    assert_allclose(
        held.params["scale"] ** 2, SCALE**2 + 30 / 80 * (MEANS["a"] - np.arange(2)) ** 2
    )


def test_pickling_and_saving(fit, tmp_path):
    assert_allclose(pickle.loads(pickle.dumps(fit)).cov("opg"), fit.cov("opg"))
    fit.save(tmp_path / "fit.npz")
    loaded = mle.load(tmp_path / "fit.npz")
    assert loaded.params == fit.params
    with pytest.raises(mle.InputError, match="was saved as"):
        loaded.attach(BOTH, Y | {"a": Y["a"] + 1})


def test_a_fit_is_differentiable_in_each_parts_data_and_weights():
    model = mle.simultaneous({"a": measured, "b": measured})

    def estimate(y, weights):
        return mle.fit(model, y, weights={"b": weights}, init={"loc": 0.0}).params["loc"]

    with jax.enable_x64(True):
        by_y, by_weight = jax.grad(estimate, (0, 1))(Y, np.ones(50))
    assert_allclose(flat(by_y), 1 / 80)
    assert_allclose(by_weight, (Y["b"] - STACKED.mean()) / 80, atol=1e-12)


def test_a_joint_part_beside_rows():
    def series(params, y):
        return norm.logpdf(y[1:], params["phi"] * y[:-1], params["scale"])

    model = mle.simultaneous({"series": mle.Model(series, joint=True), "rows": normal})
    y, weights = {"series": Y["b"], "rows": Y["a"]}, {"rows": np.full(30, 2)}
    found = mle.fit(model, y, weights=weights, init={"phi": 0.0})
    (phi,), (squares,), *_ = np.linalg.lstsq(Y["b"][:-1, None], Y["b"][1:])
    scale = np.sqrt((squares + 60 * Y["a"].var()) / 109)
    assert_allclose(flat(found.params), [MEANS["a"], phi, scale])
    with pytest.raises(mle.InputError, match="In the part 'series': The cases bootstrap needs"):
        found.bootstrap(10)


def test_a_marginal_part_beside_rows():
    def logpdf(params, y, x, z):
        return norm.logpdf(y, params["sd"] * z["site"], params["scale"])

    sites = np.repeat(np.arange(6), 5)
    y = {"sites": Y["a"] + 3 * np.sin(sites), "rows": Y["b"]}
    marginal = mle.marginal(logpdf, {"site": ()}, constraints={"sd": POSITIVE}, init={"sd": 1.0})
    model = mle.simultaneous({"sites": marginal, "rows": normal})
    found = mle.fit(model, y, {"sites": {"site": sites}})

    def cost(theta):
        cov = theta[1] ** 2 * np.eye(30) + theta[2] ** 2 * np.equal.outer(sites, sites)
        rows = stats.norm.logpdf(y["rows"], *theta[:2]).sum()
        return -rows - stats.multivariate_normal.logpdf(y["sites"], None, cov)

    best = optimize.minimize(cost, [1.0, 2.0, 2.0], tol=1e-9)
    assert_allclose([*flat(found.params), found.loglik], [*best.x, -best.fun], rtol=1e-5)
    _, scale, sd = flat(found.params)
    modes = sd * y["sites"].reshape(6, 5).sum(axis=1) / (scale**2 + 5 * sd**2)
    assert_allclose(found.effects()["site"].mode, modes, rtol=1e-6)
    # Without labels its units are its groups.
    by_site = found.cov(cluster={"sites": sites})
    assert_allclose(by_site, found.cov("sandwich") * 56 / 55, rtol=1e-7)


def test_formulas_name_each_parts_coefficients():
    frame = pd.DataFrame({"t": Y["a"], "y": Y["b"][:30], "k": RANDOM.poisson(2, 30)})
    parts = {"n": glm("normal"), "p": glm("poisson")}
    y, x = {"n": "y ~ t + k", "p": "k ~ t"}, {"n": frame, "p": frame[::-1]}
    found = mle.fit(mle.simultaneous(parts, separate="beta"), y, x, fixed={"beta.p[t]": 0.0})
    assert found.names[2:5] == ["beta.n[k]", "beta.p[Intercept]", "beta.p[t]"]
    assert_allclose(found.params["beta"]["p"], [np.log(frame.k.mean()), 0])
    with pytest.raises(mle.InputError, match="The parts share 'beta'"):
        mle.fit(mle.simultaneous(parts), y | {"n": "y ~ k"}, x)


def test_a_mixture_and_a_link_with_an_edge_ignore_the_other_parameters():
    counts, design = [0, 0, 0, 1, 3, 5, 4, 9], np.vander(np.arange(8.0), 2)
    model = mle.simultaneous({"line": glm("poisson", "identity"), "a": normal})
    with pytest.warns(mle.ConvergenceWarning, match="BOUNDARY"):
        found = mle.fit(model, {"line": counts, "a": Y["a"]}, {"line": design})
    assert_allclose(flat(found.params), [22 / 28, 0, MEANS["a"], Y["a"].std()], atol=1e-6)

    mixture = mle.models.mixture(normal, 2)
    own = {"weights": [0.5, 0.5], "loc": [0.0, 1.0], "scale": [1.0, 2.0]}
    model = mle.simultaneous({"mixed": mixture, "times": exponential})
    total = mle.loglik(model, own | {"rate": 2.0}, {"mixed": Y["a"], "times": [1.0]})
    assert_allclose(total, mle.loglik(mixture, own, Y["a"]) + np.log(2) - 2)


def test_one_start_serves_each_part_that_reads_a_separate_name():
    def shifted(params, y):
        return norm.logpdf(y, params["loc"] + params.get("shift", 0.0))

    model = mle.simultaneous({"a": shifted, "b": shifted, "c": measured}, separate=["shift"])
    found = mle.fit(model, Y | {"c": [2.0]}, init={"loc": 0.0, "shift": 0.0})
    assert found.names == ["loc", "shift.a", "shift.b"]
    assert_allclose(flat(found.params), [2, MEANS["a"] - 2, MEANS["b"] - 2])


def test_one_bound_for_a_part_holds_for_the_names_that_it_reads():
    def waiting(params, y):
        return jnp.log(params["rate"]) - params["rate"] * y

    timed = mle.models.extended(mle.Model(waiting, constraints=POSITIVE), "n")
    model, y = mle.simultaneous({"timed": timed, "a": measured}), {"timed": [1, 3], "a": [-2.0]}
    found = mle.fit(model, y, init={"rate": 9.0, "loc": -1.0})
    assert_allclose(flat(found.params), [-2, 2, 0.5])
    assert flat(found.confint(side="upper")[0]).tolist() == [-np.inf, 0, 0]
    with pytest.raises(mle.InputError, match=r"rate = -1\.0, which does not satisfy"):
        mle.fit(model, y, init={"rate": -1.0, "loc": 0.0})
    clash = mle.simultaneous({"a": mle.Model(measured, constraints=POSITIVE), "b": normal})
    with pytest.raises(mle.InputError, match="The constraint of 'loc' is positive"):
        mle.fit(clash, Y, init={"loc": 1.0})


def test_a_later_change_to_a_closure_reaches_only_later_fits():
    width = np.array(1.0)
    model = mle.simultaneous({"a": lambda p, y: norm.logpdf(y, p["loc"], width), "b": measured})
    first = mle.fit(model, Y, init={"loc": 0.0})
    width[()] = 3.0
    second = mle.fit(model, Y, init={"loc": 0.0})
    variances = [own.derive(lambda p: p["loc"]).cov() for own in (first, second)]
    assert_allclose(np.ravel(variances), [1 / 230, 1 / (200 + 30 / 9)])
    assert_allclose(
        first.confint(0.6827, "profile")[1]["loc"] - first.params["loc"], 230**-0.5, 1e-3
    )


def test_check_names_the_part():
    model = mle.simultaneous({"a": measured, "b": lambda p, y: jnp.log(y - p["lo"])})
    report = mle.check(model, {"loc": 0.0, "lo": 1.0}, {"a": Y["a"], "b": [2.0, 0.0]})
    assert report["values"].message.startswith("In the part 'b'") and report["values"].rows == (1,)
    report = mle.check(model, {"loc": 0.0, "lo": 1.0, "idle": 1.0}, {"a": Y["a"], "b": [2.0]})
    assert [(own.test, own.parameters) for own in report.failures] == [("effect", ("idle",))]


def started(value):
    return mle.Model(measured, init={"loc": value})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mle.simultaneous([normal]), "dict of models"),
        (lambda: mle.simultaneous({"a": BOTH}), "parts of its own"),
        (lambda: mle.simultaneous({"a": mle.models.gev, "b": mle.models.gamma}), "of 'shape' is"),
        (lambda: mle.simultaneous({"a": started(0), "b": started(1)}), "start of 'loc' is 0"),
        (lambda: mle.simultaneous({"a": mle.Model(measured, init=1.0)}), "be a dict"),
        (lambda: mle.fit(BOTH, Y["a"]), "dict by part"),
        (lambda: mle.fit(BOTH, {"a": Y["a"]}), "nothing for the part 'b'"),
        (lambda: mle.fit(BOTH, Y, weights={"c": [1]}), "weights names 'c'"),
        (lambda: mle.fit(BOTH, Y | {"a": []}), "In the part 'a': y has no rows"),
        (lambda: mle.fit(BOTH, Y | {"a": [1, np.nan]}), "In the part 'a': y has a NaN .* row 1"),
        (lambda: mle.fit(BOTH, Y, init={"scal": 1.0}), "Did you mean 'scale'"),
        (lambda: mle.fit(BOTH, Y, fixed={"loc": {"c": 1.0}}), "names 'c', but the parts"),
        (lambda: mle.fit(mle.simultaneous(BOTH.parts, separate="lco"), Y), "separate names"),
        (lambda: mle.fit(mle.simultaneous({"a": measured, "b": measured}), Y), "init is missing"),
        (
            lambda: mle.fit(mle.simultaneous({"a": measured, "b": exponential}), Y | {"b": [1]}),
            "'a'",
        ),
        (lambda: mle.loglik(BOTH, {"loc": 0.0, "scale": 1.0}, Y), "'loc' is separate"),
        (lambda: mle.fit_batch(BOTH, {"a": np.ones((2, 3)), "b": np.ones((4, 3))}), "4 problems"),
        (lambda: mle.fit_groups(BOTH, Y, by=[1]), "several parts"),
        (lambda: mle.fit(BOTH, Y).predict(), "several parts"),
        (lambda: mle.fit(BOTH, Y).cov(cluster=np.arange(80)), "dict by part"),
        (lambda: mle.simulate(BOTH, mle.fit(BOTH, Y).params, n={"a": 2}), "'b': n is missing"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(mle.InputError, match=words):
        call()


def test_a_failing_row_is_named_within_its_part():
    def logarithm(params, y):
        return -((jnp.log(y) - params["loc"]) ** 2)

    model = mle.simultaneous({"a": mle.models.normal, "b": logarithm})
    with pytest.warns(mle.ConvergenceWarning, match="row 1 of part 'b'"):
        mle.fit(model, {"a": [1.0, 2.0, 4.0], "b": [1.0, -1.0]})


def test_multistart_takes_weighted_parts_and_attach_keeps_their_bounds(tmp_path):
    positive = mle.Model(
        lambda p, y: jnp.log(p["rate"]) - p["rate"] * y, constraints=mle.constraints.positive
    )
    model = mle.simultaneous({"a": positive, "b": positive})
    y, weights = {"a": [1.0, 2.0], "b": [4.0]}, {"a": [2, 1]}
    fit = mle.multistart(model, y, init={"rate": 1.0}, weights=weights, n=4)
    assert fit.params["rate"] == pytest.approx(0.5)
    fit.save(tmp_path / "fit.npz")
    again = mle.load(tmp_path / "fit.npz").attach(model, y, weights=weights)
    assert again.confint(side="upper")[0]["rate"] == 0
