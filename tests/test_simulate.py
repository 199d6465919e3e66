"""Simulation, and the two tails of a model that has only a density and a support."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import mlejax as mle
from mlejax import logcdf, logsf, simulate

GAMMA = mle.Model(
    lambda p, y: p[0] * jnp.log(p[1]) + (p[0] - 1) * jnp.log(y) - p[1] * y - gammaln(p[0]),
    constraints=mle.constraints.positive,
    support=mle.support.positive,
)
POISSON = mle.Model(
    lambda b, y, x: y * b * x - jnp.exp(b * x) - gammaln(y + 1), support=mle.support.integers()
)
DIE = mle.Model(lambda p, y: jnp.log(p[y]), support=mle.support.finite([2, 0, 1]))


@pytest.mark.parametrize(("shape", "rate"), [(0.05, 1), (2, 1e-9), (1e4, 1e9)])
def test_inversion_passes_kolmogorov_smirnov(shape, rate):
    y = simulate(GAMMA, [shape, rate], n=20_000, seed=1)
    assert y.dtype == np.float64
    assert stats.kstest(y, stats.gamma(shape, scale=1 / rate).cdf).pvalue > 0.01


def test_the_seed_decides_the_draws():
    first = simulate(GAMMA, [2, 1], n=20_000, seed=5)
    for seed in (np.int64(5), jax.random.key(5), jax.random.PRNGKey(5)):
        np.testing.assert_array_equal(first, simulate(GAMMA, [2, 1], n=20_000, seed=seed))
    assert not np.isin(first, simulate(GAMMA, [2, 1], n=20_000, seed=6)).any()


def test_each_row_has_its_own_distribution():
    x = np.linspace(-5, 12, 1001)
    y = simulate(POISSON, 1.0, x)
    assert y.dtype == np.int64
    law = stats.poisson(np.exp(x))
    uniform = law.cdf(y) - law.pmf(y) * np.random.default_rng(0).uniform(size=len(x))
    assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_listed_outcomes_and_samplers_under_a_trace():
    p = np.array([0.7, 0.0, 0.3])
    y = jax.jit(jax.vmap(lambda seed: simulate(DIE, p, n=2000, seed=seed)))(np.arange(2))
    assert set(np.unique(y)) == {0, 2}
    assert abs(np.mean(y == 2) - 0.3) < 4 * np.sqrt(0.21 / 4000)

    paired = mle.Model(
        abs, sampler=lambda key, p, x: {"a": p * x, "b": jax.random.normal(key, (2,))}
    )
    y = simulate(paired, 2.0, [1.0, 2.0, 3.0])
    assert y["a"].tolist() == [2, 4, 6]
    assert len(np.unique(y["b"])) == 6
    series = mle.Model(abs, sampler=lambda key, p: p + jnp.arange(4), joint=True)
    assert simulate(series, 1.0).tolist() == [1, 2, 3, 4]
    with pytest.raises(mle.InputError, match="5 rows are wanted"):
        simulate(series, 1.0, n=5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: simulate(GAMMA, [2, 1]), "n is missing"),
        (lambda: simulate(GAMMA, [2, 1], n=2.5), "positive Python integer"),
        (lambda: simulate(GAMMA, [2, -1], n=3), "constraint"),
        (lambda: simulate(GAMMA.logpdf, [2, 1], n=3), "sampler=...\\) or support"),
        (lambda: simulate(POISSON, 1.0, [1.0, 2.0], n=3), "x has 2 rows"),
        (lambda: simulate(POISSON, 1.0, [1.0, np.nan]), "NaN or null in row 1"),
        (lambda: simulate(DIE, [0.5, 0.5, 0.5], n=3), "is 1.5, not 1"),
        (lambda: logcdf(DIE, [0.5, 0.5, 0.5], 1), "is 1.5, not 1"),
        (lambda: logcdf(GAMMA.logpdf, [2, 1], 1.0), "or logcdf="),
        (lambda: logsf(GAMMA, [2, 1], np.ones((3, 2))), "one number per row"),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(mle.InputError, match=words):
        call()


def test_continuous_tails_keep_their_relative_accuracy():
    y = np.array([-1, 0, 1e-100, 1e-8, 0.3, 2, 50, 600, np.inf, np.nan])
    for shape in (0.1, 3.0):
        truth = stats.gamma.logsf(y, shape)
        np.testing.assert_allclose(logsf(GAMMA, [shape, 1], y), truth, rtol=1e-7)
    far = logsf(GAMMA, [1, 1], 10.0 ** np.arange(3, 13))
    np.testing.assert_allclose(far, -(10.0 ** np.arange(3, 13)), rtol=1e-9)


def test_discrete_tails_include_the_point_below():
    y = np.array([-1, 0, 2.5, 3, 40, 99_000, np.inf])
    mean = np.array([3, 3, 3, 3, 3, 1e5, 3])
    found = logcdf(POISSON, 1.0, y, np.log(mean))
    truth = np.where(y > mean, np.log1p(-stats.poisson.sf(y, mean).clip(max=0.9)), 0)
    truth = np.where(y > mean, truth, stats.poisson.logcdf(y, mean))
    np.testing.assert_allclose(found, truth, rtol=1e-7)
    found = np.exp(logsf(DIE, [0.2, 0.3, 0.5], [-1, 0, 1.5, 2]))
    np.testing.assert_allclose(found, [1, 0.8, 0.5, 0])


def test_a_model_s_own_tail_is_used_or_complemented():
    model = dataclasses.replace(GAMMA, support=None, logsf=lambda p, y: -p[1] * y)
    assert logsf(model, [1, 2], 3.0) == -6
    assert logcdf(model, [1, 2], 1e-30) == pytest.approx(np.log(2e-30))


def test_censoring_written_with_the_public_interface_has_the_right_score():
    def censored(params, y):
        return logsf(GAMMA, params, y)

    y, step = np.array([0.0, 0.01, 1.0, 30.0]), 1e-5

    def truth(shape, rate):
        return stats.gamma.logsf(y, shape, scale=1 / rate).sum()

    slopes = [
        truth(0.7 + step, 2) - truth(0.7 - step, 2),
        truth(0.7, 2 + step) - truth(0.7, 2 - step),
    ]
    np.testing.assert_allclose(mle.score(censored, [0.7, 2], y), np.divide(slopes, 2 * step), 1e-7)
