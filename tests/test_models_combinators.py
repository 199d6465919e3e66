"""The combinators, on ready-made models and on a user's densities that have only a support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import optimize, special, stats

import mlejax as mle
from mlejax import models
from tests import reference
from tests.quick_compile import once

POSITIVE = mle.constraints.positive
INF = np.inf


def rayleigh(params, y):
    return jnp.log(y / params["scale"] ** 2) - (y / params["scale"]) ** 2 / 2


def poisson(params, y):
    return y * jnp.log(params["rate"]) - params["rate"] - gammaln(y + 1)


RAYLEIGH = mle.Model(rayleigh, constraints={"scale": POSITIVE}, support=mle.support.positive)
POISSON = mle.Model(poisson, constraints={"rate": POSITIVE}, support=mle.support.integers())


def rows(fn, params, *data):
    return once(jax.vmap(fn, (None, *[0] * len(data))), params, *data)


def assert_matches_r(fit, case, estimates, errors):
    np.testing.assert_allclose(estimates, case.estimates, rtol=2e-6)
    np.testing.assert_allclose(errors, case.check["se_observed"], rtol=1e-5)
    assert fit.loglik == pytest.approx(case.loglik, abs=1e-8)


def test_censored_weibull_regression_matches_r():
    case = reference.r_fit("weibull_censored")
    time = case.data["y"]
    y = {"lower": time, "upper": np.where(case.data["event"], time, INF)}
    fit = mle.fit(models.censored(models.linear(models.weibull, "scale")), y, case.X)
    shape, errors = fit.params["shape"], fit.stderr()
    estimates = [*fit.params["beta_scale"], -np.log(shape)]
    assert_matches_r(fit, case, estimates, [*errors["beta_scale"], errors["shape"] / shape])


def test_zero_inflated_poisson_regression_matches_r():
    case = reference.r_fit("zero_inflated_poisson")
    model = models.linear(models.zero_inflated(models.glm("poisson")), "zero_prob")
    fit = mle.fit(model, case.data["y"], case.X)
    flat = [np.append(part["beta"], part["beta_zero_prob"]) for part in (fit.params, fit.stderr())]
    assert_matches_r(fit, case, *flat)
    wanted = np.exp(case.X @ flat[0][:6]) * special.expit(-case.X @ flat[0][6:])
    np.testing.assert_allclose(rows(model.mean, fit.params, case.X), wanted, rtol=1e-12)


def test_normal_mixture_matches_r():
    case = reference.r_fit("normal_mixture")
    fit = mle.fit(models.mixture(models.normal, 2), case.data["y"])
    flat = [[p["weights"][0], *p["loc"], *p["scale"]] for p in (fit.params, fit.stderr())]
    assert_matches_r(fit, case, *flat)


def test_interval_censored_gamma_has_scipys_estimate_and_standard_errors():
    values = np.random.default_rng(0).gamma(2.5, 2.0, 200)
    lower, upper = np.floor(values), np.where(values > 9, INF, np.ceil(values))
    fit = mle.fit(models.censored(models.gamma), {"lower": lower, "upper": upper})

    def loglik(theta):
        truth = stats.gamma(theta[0], 0, 1 / theta[1])
        return np.log(truth.sf(lower) - truth.sf(upper)).sum()

    best = optimize.minimize(
        lambda u: -loglik(np.exp(u)), [1, -1], method="Nelder-Mead", options={"xatol": 1e-9}
    )
    theta, steps = np.exp(best.x), 1e-4 * np.eye(2)
    np.testing.assert_allclose([fit.params["shape"], fit.params["rate"]], theta, rtol=1e-6)

    def bend(a, b):
        return sum(s * t * loglik(theta + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8

    errors = np.sqrt(np.diag(np.linalg.inv([[-bend(a, b) for a in steps] for b in steps])))
    np.testing.assert_allclose([fit.stderr()[key] for key in ("shape", "rate")], errors, rtol=1e-4)


def test_censored_rows_of_every_kind_keep_their_digits_and_finite_scores():
    y = {
        "lower": np.array([0.5, 60, -INF, -1, 50, -51, -INF, 2, INF]),
        "upper": np.array([0.5, INF, -60, 2, 51, -50, INF, 1, INF]),
    }
    model, norm = models.censored(models.normal), stats.norm
    values, scores = rows(jax.value_and_grad(model.logpdf), {"loc": 0.0, "scale": 1.0}, y)
    far, beyond = norm.logsf([50, 60])
    wanted = [norm.logpdf(0.5), beyond, beyond, np.log(norm.cdf(2) - norm.cdf(-1)), far, far, 0]
    np.testing.assert_allclose(values, [*wanted, -INF, -INF], rtol=1e-10)
    assert np.isfinite(scores["scale"]).all()
    np.testing.assert_allclose(scores["loc"][[1, 2, 6]], [60.016657, -60.016657, 0], rtol=1e-6)


def test_a_users_density_can_be_censored_in_little_memory():
    lower, upper = np.tile([[1.0, 2, 0, 1, 30, 1], [1.0, INF, 1, 3, 31, 1 + 2**-28]], 50)
    logpdf = models.censored(RAYLEIGH).logpdf

    def ours(scale):
        y = {"lower": lower, "upper": upper}
        return jax.vmap(logpdf, (None, 0))({"scale": scale}, y)

    def closed_form(scale):
        gap = jnp.where(np.isin(upper - lower, (0, INF)), 1, (upper - lower) * (upper + lower))
        inside = jnp.where(upper == INF, 0, jnp.log(-jnp.expm1(-gap / 2 / scale**2)))
        exact = rayleigh({"scale": scale}, 1.0)
        return jnp.where(lower == upper, exact, inside - (lower / scale) ** 2 / 2)

    def expansion(terms):
        slope = jax.grad(lambda scale: ((values := terms(scale)).sum(), values), has_aux=True)
        return lambda scale: jax.jvp(slope, (scale,), (1.0,), has_aux=True)

    with jax.enable_x64(True):
        program = jax.jit(expansion(ours)).lower(2.0).compile({"xla_backend_optimization_level": 0})
        results = program(2.0)
    for got, wanted in zip(results, once(expansion(closed_form), 2.0), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-8)
    assert program.memory_analysis().temp_size_in_bytes < 100_000 * len(lower)


def test_integrals_of_a_density_with_many_parameters_have_the_same_slopes():
    def many(params, y):
        return poisson({"rate": jnp.sum(params**2)}, y)

    model = mle.Model(many, support=mle.support.integers())
    params = np.linspace(0, 0.3, 70)
    slopes = once(jax.grad(lambda p: mle.log_probability(model, p, 0.5, 3)), params)
    truth = stats.poisson(params @ params)
    wanted = 2 * params * (truth.pmf(0) - truth.pmf(3)) / (truth.cdf(3) - truth.cdf(0))
    np.testing.assert_allclose(slopes, wanted, rtol=1e-9)


def test_bounds_on_counts_include_both_ends():
    die = mle.Model(lambda p, y: jnp.log(p[y]), support=mle.support.finite(range(4)))
    y = {"lower": np.array([1.0, 1, 2, -INF, 0.5]), "upper": np.array([1.0, 2, INF, 0, 1.5])}
    values = rows(models.censored(die).logpdf, np.array([0.1, 0.2, 0.3, 0.4]), y)
    np.testing.assert_allclose(np.exp(values), [0.2, 0.5, 0.7, 0.1, 0.2], rtol=1e-12)


def test_zero_truncated_poisson_matches_the_published_fit():
    model, table = models.truncated(models.poisson, 1, INF), reference.TRUNCATED
    assert model.support == mle.support.integers(1)
    fit = mle.fit(model, table["values"], weights=table["frequencies"])
    assert fit.params["mean"] == pytest.approx(0.8924961, abs=1e-7)
    assert fit.stderr()["mean"] == pytest.approx(0.0238989, abs=1e-7)


def test_a_users_density_can_be_truncated():
    model, y = models.truncated(POISSON, 2, 5), np.arange(1.0, 7)
    shares = stats.poisson.pmf(y, 3.0) * ((y >= 2) & (y <= 5))
    values = rows(model.logpdf, {"rate": 3.0}, y)
    np.testing.assert_allclose(np.exp(values), shares / shares.sum(), rtol=1e-9)


def test_truncation_by_a_column_composes_with_a_predictor_and_censoring():
    late = models.linear(models.truncated(models.normal, lo="entry", hi=3), "loc")
    x = {"design": np.array([[1.0], [2.0], [-9.0]]), "entry": np.array([0.0, -INF, 2.0])}
    params, loc, y = {"beta_loc": np.array([0.5]), "scale": 1.0}, x["design"][:, 0] / 2, 2.1

    def row(params, x):
        right = models.censored(late).logpdf(params, {"lower": y, "upper": INF}, x)
        return late.logpdf(params, y, x), late.logcdf(params, y, x), right, late.mean(params, x)

    truth = stats.truncnorm(x["entry"] - loc, 3 - loc, loc)
    wanted = [truth.logpdf(y), truth.logcdf(y), truth.logsf(y), truth.mean()]
    np.testing.assert_allclose(rows(row, params, x), wanted, rtol=1e-7)


def test_a_users_densities_can_be_inflated():
    y, params = np.array([0.0, 1.0, 4.0]), {"rate": 2.0, "scale": 2.0, "zero_prob": 0.3}
    for model, own in ((POISSON, stats.poisson.pmf(y, 2)), (RAYLEIGH, stats.rayleigh.pdf(y, 0, 2))):
        values, scores = rows(jax.value_and_grad(models.zero_inflated(model).logpdf), params, y)
        np.testing.assert_allclose(np.exp(values), 0.3 * (y == 0) + 0.7 * own, rtol=1e-12)
        assert np.isfinite(list(scores.values())).all()


def test_inflated_amounts_have_the_right_tails_draws_and_start():
    model, params = models.zero_inflated(models.exponential), {"rate": 2.0, "zero_prob": 0.3}
    at = np.array([-1.0, 0.0, 1.0])

    def evaluate(params):
        keys = jax.random.split(jax.random.key(0), 4000)
        draws = jax.vmap(model.sampler, (0, None))(keys, params)
        return model.init(draws), model.logcdf(params, at), model.logsf(params, at)

    start, lower, upper = once(evaluate, params)
    assert start == pytest.approx(params, rel=0.08)
    np.testing.assert_allclose(np.exp(upper), [1, 0.7, 0.7 * np.exp(-2)], rtol=1e-12)
    np.testing.assert_allclose(np.exp(lower) + np.exp(upper), 1, rtol=1e-12)


def test_a_users_density_mixes_with_a_model_of_another_support():
    model, y = models.mixture([RAYLEIGH, models.normal]), np.array([-1.0, 1.0, 4.0])
    assert model.support == mle.support.real
    params = {
        "weights": np.array([0.3, 0.7]),
        "components": ({"scale": 2.0}, {"loc": 1.0, "scale": 3.0}),
    }
    values, scores = rows(jax.value_and_grad(model.logpdf), params, y)
    wanted = 0.3 * stats.rayleigh.pdf(y, 0, 2) + 0.7 * stats.norm.pdf(y, 1, 3)
    np.testing.assert_allclose(np.exp(values), wanted, rtol=1e-12)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(scores))


def test_a_mixture_of_regressions_starts_near_the_lines_that_it_was_drawn_from():
    model = models.mixture(models.glm("normal"), 2)
    params = {
        "weights": np.array([0.3, 0.7]),
        "beta": np.array([[0, 5.0], [6, 3]]),
        "sigma": np.ones(2),
    }
    x = np.column_stack([np.ones(2000), np.linspace(-1, 1, 2000)])

    def evaluate(params):
        keys = jax.random.split(jax.random.key(0), len(x))
        y = jax.vmap(model.sampler, (0, None, 0))(keys, params, x)
        return model.init(y, x), model.mean(params, x[0]), model.logcdf(params, 1.0, x[0])

    start, mean, lower = once(evaluate, params)
    for name, value in params.items():
        np.testing.assert_allclose(start[name], value, atol=0.2)
    assert mean == pytest.approx(0.3 * -5 + 0.7 * 3)
    assert np.exp(lower) == pytest.approx(stats.norm.cdf(1, [-5, 3]) @ params["weights"])


def test_a_predictor_on_a_users_density_with_its_own_design_and_offset():
    case = reference.r_fit("poisson_offset")
    x = {"rate": case.X, "offset_rate": case.data["offset"]}
    fit = mle.fit(models.linear(POISSON, "rate"), case.data["y"], x, init={"rate": 1.0})
    assert_matches_r(fit, case, fit.params["beta_rate"], fit.stderr()["beta_rate"])


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (mle.constraints.interval(-1, 3), 2.5),
        (mle.constraints.greater_than(2), 2.5),
        (mle.constraints.less_than(2), -7.0),
        (mle.constraints.simplex, [0.2, 0.3, 0.5]),
        (mle.constraints.ordered, [-1.0, 0.3, 0.5]),
    ],
    ids=str,
)
def test_a_predictor_keeps_its_parameter_inside_any_constraint(constraint, value):
    value = np.array(value)
    own = mle.Model(lambda p, y: p["a"], constraints={"a": constraint}, init={"a": value})
    model, x = models.linear(own, "a"), np.array([[1.0], [1.0]])

    def evaluate(x):
        start = model.init(x[:, 0], x)
        return [model.logpdf(start, 0.0, factor * x[0]) for factor in (1, -3, 3)]

    at_start, *moved = once(evaluate, x)
    np.testing.assert_allclose(at_start, value, rtol=1e-8)
    assert not any(constraint._violations(a, np.ones(a.shape, bool)).any() for a in moved)
    assert model == models.linear(own, "a")


def test_a_predictor_that_moves_the_data_starts_at_their_trend():
    rng, x = np.random.default_rng(0), np.column_stack([np.ones(300), np.linspace(1900, 2000, 300)])
    wild, times = 1e3 * x[:, 1] + rng.standard_cauchy(300), rng.gamma(3, np.exp(x @ [-390, 0.2]))
    bounds = {"lower": times, "upper": np.where(np.arange(300) % 10, times, INF)}

    def starts(wild, bounds, x):
        t = models.linear(models.student_t, "loc").init(wild, x)
        return t, models.linear(models.censored(models.gamma), "rate").init(bounds, x)

    t, gamma = once(starts, wild, bounds, x)
    assert np.abs(x @ (t["beta_loc"] - [0, 1e3])).max() < 1 and t["df"] == 1
    assert np.abs(x @ (gamma["beta_rate"] - [390, -0.2])).max() < 0.4
    assert gamma["shape"] == pytest.approx(3, rel=0.2)


def test_inflated_amounts_can_be_censored():
    model = models.censored(models.zero_inflated(models.exponential))
    y = {"lower": np.array([0.0, -INF, 1, 1]), "upper": np.array([0.0, 1, INF, 2])}
    values = rows(model.logpdf, {"rate": 1.0, "zero_prob": 0.3}, y)
    one, two = 0.7 * np.exp([-1, -2])
    np.testing.assert_allclose(np.exp(values), [0.3, 1 - one, one, one - two], rtol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.censored(models.truncated(models.glm("binomial"), "entry", 3)),
        lambda: models.linear(models.zero_inflated(models.glm("binomial")), zero_prob="probit"),
        lambda: models.mixture([models.truncated(models.gamma, 1), RAYLEIGH]),
        lambda: models.mixture(models.ordered(3), 2),
        lambda: models.regression(jnp.dot),
        models.cox,
    ],
)
def test_models_built_alike_are_equal_and_so_share_their_programs(make):
    assert make() == make() and hash(make()) == hash(make())
    assert make() != models.cox("breslow")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: models.censored(rayleigh), "needs the distribution function"),
        (lambda: models.censored(models.cox()), "joint"),
        (lambda: models.censored("gamma"), "takes an mle.Model"),
        (lambda: mle.fit(models.censored(models.gamma), [1.0, 2.0]), "needs {'lower'"),
        (lambda: models.truncated(models.gamma, 2, 1), "nothing of the support"),
        (lambda: models.truncated(models.poisson, 0.2, 0.8), "nothing of the support"),
        (lambda: models.truncated(models.gamma, np.ones(3)), "bound per row"),
        (lambda: mle.loglik(models.truncated(RAYLEIGH, "entry"), {"scale": 1}, [1]), "no 'entry'"),
        (lambda: mle.fit(models.truncated(models.poisson, 1), [2, 0]), "0 in row 1.*truncated"),
        (
            lambda: mle.fit(models.truncated(RAYLEIGH, "entry"), [2, 1], {"entry": [0, 3]}),
            "1 in row 1.*entry",
        ),
        (
            lambda: mle.fit(models.censored(models.weibull), {"lower": [0, 0], "upper": [1, 0]}),
            "0 in row 1.*above 0",
        ),
        (lambda: mle.fit(models.zero_inflated(models.gamma), [0, 1, -1]), "-1 in row 2"),
        (lambda: mle.log_probability(rayleigh, {"scale": 1}, 0, 1), "support="),
        (lambda: mle.log_probability(RAYLEIGH, {"scale": 1}, [0, 1], [1, 2, 3]), "one per row"),
        (lambda: models.zero_inflated(poisson), "needs the support"),
        (lambda: models.zero_inflated(models.zero_inflated(POISSON)), "already has"),
        (lambda: mle.fit(models.zero_inflated(POISSON), [0, 1]), "init is missing"),
        (lambda: models.mixture(models.normal), "number of components"),
        (lambda: models.mixture([models.normal, POISSON]), "all discrete or all continuous"),
        (lambda: models.mixture(mle.Model(poisson, constraints=POSITIVE), 2), "by name"),
        (lambda: mle.fit(models.mixture(POISSON, 2), [0, 1]), "init is missing"),
        (
            lambda: mle.fit(models.mixture(POISSON, 2), [0, 1], init={"rate": [1, 2, 3]}),
            "each of the 2",
        ),
        (lambda: models.linear(models.gamma), "names of parameters"),
        (lambda: models.linear(models.gamma, rate="exp"), "link of rate"),
        (lambda: models.linear(models.multivariate_normal, "cov"), "no default link"),
        (lambda: mle.fit(models.linear(models.gamma, "scale"), [1.0], [[1.0]]), "'shape', 'rate'"),
        (lambda: mle.fit(models.linear(models.gamma, "rate"), [1.0]), "x is missing"),
        (
            lambda: mle.fit(
                models.linear(models.gamma, "rate"), [1.0], {"design": [[1.0]], "offset": [0.0]}
            ),
            "offset_rate",
        ),
    ],
)
def test_misuse_is_explained(call, cause):
    with pytest.raises(mle.InputError, match=cause):
        call()
