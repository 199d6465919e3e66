"""The ready-made distributions against SciPy, and their starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mlejax as mle
from mlejax import models
from tests import reference
from tests.quick_compile import once

# For each: SciPy's distribution from our parameters, and some rows of parameters in our order.
CASES = {
    "normal": (stats.norm, [[1, 2], [-3e6, 1e-2]]),
    "logistic": (stats.logistic, [[1, 2], [0, 1e-6]]),
    "student_t": (lambda m, s, df: stats.t(df, m, s), [[1, 2, 5], [0, 1, 0.6], [0, 3, 1e7]]),
    "gev": (lambda m, s, c: stats.genextreme(-c, m, s), [[1, 2, 0.3], [1, 2, 0], [0, 1, -0.4]]),
    "generalized_pareto": (lambda s, c: stats.genpareto(c, 0, s), [[2, 0.3], [2, 0], [1, -0.4]]),
    "exponential": (lambda rate: stats.expon(0, 1 / rate), [[2], [1e-7]]),
    "gamma": (lambda a, rate: stats.gamma(a, 0, 1 / rate), [[2, 3], [0.1, 1e6], [31, 1], [900, 2]]),
    "weibull": (lambda k, s: stats.weibull_min(k, 0, s), [[2, 3], [0.2, 1e6], [40, 1]]),
    "lognormal": (lambda mu, s: stats.lognorm(s, 0, np.exp(mu)), [[1, 0.5], [-20, 3]]),
    "beta": (stats.beta, [[2, 3], [0.3, 0.9], [400, 20]]),
    "poisson": (stats.poisson, [[3], [0.05], [1e5]]),
    "negative_binomial": (
        lambda mean, size: stats.nbinom(size, size / (size + mean)),
        [[3, 2], [500, 0.2], [4, 1e4]],
    ),
}
LEVELS = np.array([1e-9, 0.01, 0.3, 0.5, 0.5001, 0.9, 1 - 1e-7])
DRAWS = 4000


def log_density(truth, y):
    return truth.logpmf(y) if hasattr(truth, "pmf") else truth.logpdf(y)


def on_grid(fn, params, y):
    """`fn` for each row of the parameters, at each entry in that row of `y`."""
    return jax.vmap(jax.vmap(fn, (None, 0)))(params, y)


@pytest.mark.parametrize("name", CASES)
def test_every_function_of_a_distribution_agrees_with_scipy(name):
    model, (make, rows) = getattr(models, name), CASES[name]
    params = dict(zip(model.constraints, np.array(rows, float).T, strict=True))
    truths = [make(*row) for row in rows]
    y = np.array([[*truth.ppf(LEVELS), -7.0, 30.0, 0.25] for truth in truths])

    def evaluate(params, y):
        keys = jax.random.split(jax.random.key(0), (len(y), DRAWS))
        draws = on_grid(lambda p, key: model.sampler(key, p), params, keys)
        values = [on_grid(fn, params, y) for fn in (model.logpdf, model.logcdf, model.logsf)]
        return *values, draws, jax.vmap(model.mean)(params)

    results = once(evaluate, params, y)
    for truth, at, density, lower, upper, draws, mean in zip(truths, y, *results, strict=True):
        with np.errstate(all="ignore"):
            wanted = log_density(truth, at), truth.logcdf(at), truth.logsf(at)
        for got, want in zip((density, lower, upper), wanted, strict=True):
            known = want > -700  # Further out SciPy may underflow.
            np.testing.assert_allclose(got[known], want[known], rtol=2e-7, atol=1e-12)
            assert (got[~known] <= -700).all()
        lo, hi = truth.support()
        assert (density[(at < lo) | (at > hi)] == -np.inf).all()
        seen = (draws[:, None] <= at[None]).mean(axis=0)
        np.testing.assert_allclose(seen, truth.cdf(at), atol=2 / np.sqrt(DRAWS))
        if np.isfinite(truth.mean()) and np.isfinite(mean):
            assert mean == pytest.approx(truth.mean(), rel=1e-9)
        else:
            assert name == "student_t" and np.isnan(mean)


@pytest.mark.parametrize("name", CASES)
def test_starts_are_good_in_any_units_use_weights_and_survive_degenerate_data(name):
    model, (make, rows) = getattr(models, name), CASES[name]
    truth, rng = make(*rows[0]), np.random.default_rng(0)
    y, counts = truth.rvs(60, random_state=rng).astype(float), np.tile([0.0, 1.0, 2.0], 20)
    units = [1, 1, 1] if name in ("beta", "poisson", "negative_binomial") else [1, 1e-30, 1e30]
    samples = [y * unit for unit in units] + [np.repeat(y, counts.astype(int)), y]
    samples += [np.full(60, y[0]), np.zeros(60), np.append(np.full(59, y[0]), y[1])]
    weights = np.ones((len(samples), 60))
    weights[4] = counts

    def start_and_loglik(y, weights):
        start = model.init(y, weights=weights)
        return start, jnp.sum(model.logpdf(start, y))

    starts, loglik = once(jax.vmap(start_and_loglik), np.array(samples), weights)
    np.testing.assert_allclose(loglik[:3] + 60 * np.log(units), loglik[0], rtol=1e-9)
    assert loglik[0] > log_density(truth, y).sum() - 3
    assert np.isfinite(loglik[[5, 7]]).all()
    for key, values in starts.items():
        assert values[3] == pytest.approx(values[4], rel=1e-9)
        assert np.isfinite(values).all()
        assert model.constraints[key] != mle.constraints.positive or (values > 0).all()


def test_derivatives_hold_where_the_usual_formulas_fail():
    def slope(fn, params, name, y):
        return once(jax.grad(lambda value: fn(params | {name: value}, y)), params[name])

    with jax.enable_x64(True):
        gumbel, z = {"loc": 0.0, "scale": 1.0, "shape": 0.0}, 1.5
        wanted = (1 - np.exp(-z)) * z**2 / 2 - z
        assert slope(models.gev.logpdf, gumbel, "shape", z) == pytest.approx(wanted, rel=1e-13)
        pareto = models.generalized_pareto.logpdf
        assert slope(pareto, gumbel, "shape", z) == pytest.approx(z**2 / 2 - z, rel=1e-13)
        # Towards the Poisson, the slope in the size k is −((y − mean)² − y) / 2k².
        counts = {"mean": 3.0, "size": 1e9}
        got = slope(models.negative_binomial.logpdf, counts, "size", 7.0)
        assert got * 1e18 == pytest.approx(-4.5, rel=1e-4)
        centre = {"loc": 0.0, "scale": 1.0, "df": 4.0}
        got = slope(models.student_t.logcdf, centre, "loc", 0.0)
        assert got == pytest.approx(-2 * stats.t.pdf(0, 4), rel=1e-13)
        far = once(models.weibull.logcdf, {"shape": 50.0, "scale": 1.0}, 1e-20)
        assert far == pytest.approx(50 * np.log(1e-20))


def test_gev_matches_r_in_any_units():
    case = reference.r_fit("gev")
    units = np.array([1, 1e-6, 1e6])
    fits = mle.fit_batch(models.gev, units[:, None] * case.data["y"][None])
    for i, unit in enumerate(units):
        scale = np.array([unit, unit, 1])
        for got, want in ((fits[i].params, case.estimates), (fits[i].stderr(), case.se)):
            values = np.array([got[name] for name in case.parameters])
            np.testing.assert_allclose(values / scale, want, rtol=2e-6)
        assert fits.loglik[i] + case.n * np.log(unit) == pytest.approx(case.loglik, abs=1e-8)


def test_gamma_matches_the_published_rainfall_fit_and_reports_degenerate_samples():
    *_, rain = reference.classic("illinois_rain").values()
    samples = np.array([rain, rain * 1e-6, rain * 1e6, np.full(len(rain), 2.0), -rain])
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(models.gamma, samples)
    np.testing.assert_allclose(fits.params["shape"][:3], 0.4407915, rtol=2e-7)
    np.testing.assert_allclose(fits.params["rate"][:3] * [1, 1e-6, 1e6], 1.9643809, rtol=2e-7)
    assert fits.loglik[0] == pytest.approx(185.34772, abs=1e-5)
    assert list(fits.status[3:]) == [mle.Status.DIVERGED, mle.Status.NONFINITE]


def test_multivariate_normal_has_its_closed_form():
    cov = np.array([[4e12, 1.0], [1.0, 1e-12]])
    params = {"mean": np.array([1e6, 0.0]), "cov": cov}
    y = mle.simulate(models.multivariate_normal, params, n=2000)
    fit = mle.fit(models.multivariate_normal, y)
    np.testing.assert_allclose(fit.params["cov"], np.cov(y.T, bias=True), rtol=1e-9)
    np.testing.assert_allclose(fit.params["cov"], cov, rtol=0.2)
    unit = y / [1e6, 1e-6]
    truth = stats.multivariate_normal(unit.mean(axis=0), np.cov(unit.T, bias=True))
    assert fit.loglik == pytest.approx(truth.logpdf(unit).sum(), rel=1e-12)


@pytest.mark.parametrize("given", [{"shape": -0.9}, {"shape": 3.0, "scale": 0.1}, {"loc": 9.0}])
def test_a_partial_start_is_kept_and_completed_inside_the_support(given):
    y = stats.gumbel_r.rvs(size=30, random_state=0)
    start = once(lambda y, given: models.gev.init(y, given=given), y, given)
    assert {name: start[name] for name in given} == pytest.approx(given)
    assert np.isfinite(
        stats.genextreme.logpdf(y, -start["shape"], start["loc"], start["scale"])
    ).all()


@pytest.mark.parametrize(
    ("arguments", "keywords", "cause"),
    [
        (({"a": [1.0, 2.0]},), {}, "takes one array"),
        ((np.ones((3, 2)),), {}, "one number per row"),
        (([1.0, 0.0],), {}, "0 in row 1, but gamma takes only finite values above 0"),
        (([-1.0, 1.0, np.inf],), {"weights": [0, 1, 1]}, "inf in row 2"),
        (([1.0, 2.0], np.ones((2, 1))), {}, "no covariates"),
        (([1.0, 2.0],), {"init": {"scale": 1.0}}, "names 'scale'"),
        (([1.0, 2.0],), {"init": [1.0, 1.0]}, "must be a dict"),
        (([1.0, 2.0],), {"init": {"rate": [1.0, 2.0]}}, "shape"),
        (([1.0, 2.0],), {"init": {"rate": -1.0}}, "constraint"),
    ],
)
def test_misuse_is_explained(arguments, keywords, cause):
    with pytest.raises(mle.InputError, match=cause):
        mle.fit(models.gamma, *arguments, **keywords)
