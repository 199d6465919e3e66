"""Derivatives of the expected information, against those of its closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy.stats import sem

import mlejax as mle

T = np.linspace(0.5, 6, 6)
COUNTS = np.array([9.0, 6, 4, 2, 3, 1])
WEIGHTS = np.array([1.0, 0, 2.5, 1, 0.3, 1])


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def expected(model, params, y, x=None, **options):
    return mle.information(model, params, y, x, kind="expected", **options)


def two_orders(fn):
    """Reverse mode, and forward mode over that."""
    return jax.jit(lambda a: (jax.jacrev(fn)(a), jax.jacfwd(jax.jacrev(fn))(a)))


def assert_same_derivatives(ours, truth, points, rtol=1e-8):
    ours, truth = two_orders(ours), two_orders(truth)
    for point in map(np.array, points):
        for found, wanted in zip(ours(point), truth(point), strict=True):
            assert_allclose(found, wanted, rtol=rtol, atol=rtol * np.abs(wanted).max())


def decay(beta, t):
    return beta[0] * jnp.exp(-beta[1] * t)


def decaying_counts(beta, y, t):
    return stats.poisson.logpmf(y, decay(beta, t))


def decaying_normal(beta, y, t):
    return stats.norm.logpdf(y, decay(beta, t), 0.01)


def decaying_chance(beta, y, t):
    return stats.bernoulli.logpmf(y, decay(beta, t) / 20)


REGRESSIONS = {  # with the variance of y, in units of the curve
    "counts": (mle.Model(decaying_counts, support=mle.support.integers()), lambda m: m),
    "real": (mle.Model(decaying_normal, support=mle.support.real), lambda m: 1e-4 + 0 * m),
    "listed": (
        mle.Model(decaying_chance, support=mle.support.finite([0, 1])),
        lambda m: m * (20 - m),
    ),
}


def by_hand(variance, beta, t, weights=1.0):
    slopes = jax.jacfwd(decay)(beta, t)
    return slopes.T @ (slopes * (weights / variance(decay(beta, t)))[:, None])


@pytest.mark.parametrize("name", REGRESSIONS)
def test_in_the_parameters_the_design_and_the_weights_at_once(name):
    model, variance = REGRESSIONS[name]
    assert_same_derivatives(
        lambda a: expected(model, a[:2], np.ones(6), a[2:8], weights=a[8:]),
        lambda a: by_hand(variance, a[:2], a[2:8], a[8:]),
        [[10, 0.4, *T, *WEIGHTS]],
    )


def test_many_rows_with_some_hidden_by_their_weights():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(1100, 12)) / 4, rng.integers(0, 3, 1100) * 1.0
    hidden = np.where((np.arange(1100) < 50) & (weights == 0), np.nan, 0)
    model = mle.Model(
        lambda b, y, x: stats.poisson.logpmf(y, jnp.exp(x @ b)), support=mle.support.integers()
    )

    def ours(beta, weights):
        return jnp.trace(expected(model, beta, hidden, x + hidden[:, None], weights=weights))

    beta = rng.normal(size=12)
    in_beta, in_weights = jax.jit(jax.grad(ours, (0, 1)))(beta, weights)
    parts = np.exp(x @ beta) * np.sum(x**2, axis=1)
    assert_allclose(in_beta, (weights * parts) @ x, rtol=1e-9)
    assert_allclose(in_weights, np.where(np.isnan(hidden), 0, parts), rtol=1e-9)


def gamma_information(p):
    return jnp.array([[special.polygamma(1, p[0]), -1 / p[1]], [-1 / p[1], p[0] / p[1] ** 2]])


@pytest.mark.parametrize("normalize", [False, True])
def test_a_gamma_in_any_units_and_with_an_infinite_end(normalize):
    def logpdf(p, y):
        constant = 0 if normalize else p[0] * jnp.log(p[1]) - gammaln(p[0])
        return (p[0] - 1) * jnp.log(y) - p[1] * y + constant

    model = mle.Model(logpdf, support=mle.support.positive, normalize=normalize)
    points = [(3.0, 2.0), (0.01, 1.0), (0.4, 1e-6), (500.0, 1e3)]
    assert_same_derivatives(lambda p: expected(model, p, [1.0]), gamma_information, points, 1e-7)


def test_a_bound_that_moves_with_the_parameters():
    model = mle.Model(
        lambda p, y: stats.gamma.logpdf(y - p[0], p[1]),
        support=mle.support.interval(lambda p, _: p[0], np.inf),
    )

    def truth(p):
        cross = 1 / (p[1] - 1)
        return jnp.array([[1 / (p[1] - 2), cross], [cross, special.polygamma(1, p[1])]])

    assert_same_derivatives(lambda p: expected(model, p, [9.0]), truth, [(0.5, 6.0)], 1e-7)


def test_along_a_simplex_and_in_a_value_that_the_density_closes_over():
    def ours(a):
        model = mle.Model(
            lambda p, y: jnp.log((1 - a[2]) * y @ p + a[2] / 3),
            constraints=mle.constraints.simplex,
            support=mle.support.finite(np.eye(3)),
        )
        return expected(model, jnp.array([a[0], a[1], 1 - a[0] - a[1]]), np.eye(3))

    def truth(a):
        chances = (1 - a[2]) * jnp.array([a[0], a[1], 1 - a[0] - a[1]]) + a[2] / 3
        projector = np.eye(3) - 1 / 3
        return 3 * (1 - a[2]) ** 2 * projector @ jnp.diag(1 / chances) @ projector

    assert_same_derivatives(ours, truth, [(0.2, 0.3, 0.1)])


def test_what_cannot_be_taken_under_the_integral_is_nan():
    laplace = mle.Model(
        lambda p, y, x: stats.laplace.logpdf(y, p["slope"] @ x, p["scale"]),
        support=mle.support.real,
    )
    params = {"slope": np.ones(2), "scale": 2.0}
    slopes = jax.jit(jax.grad(lambda p: expected(laplace, p, [0.0], np.ones((1, 2))).sum()))(params)
    assert np.isnan(slopes["slope"]).all()
    assert slopes["scale"] == pytest.approx(-10 / 2.0**3, rel=1e-6)

    # The end at −1/shape is not declared, and the integrands grow without limit towards it.
    pareto = mle.Model(lambda a, y: -(1 + 1 / a) * jnp.log1p(a * y), support=mle.support.positive)
    ours = two_orders(lambda a: expected(pareto, a, [0.1])[0, 0])
    truth = two_orders(lambda a: 2 / (1 + a) / (1 + 2 * a))
    assert_allclose(ours(-0.05), truth(-0.05), rtol=1e-6)
    assert np.isnan(ours(-0.28)[1]) and np.isnan(ours(-0.35)).all()


def rejection(key, rate):
    """An exponential, as the first of its draws that a coin accepts."""

    def attempt(state):
        key, first, second = jax.random.split(state[0], 3)
        y = jax.random.exponential(first) * 2 / rate
        return key, y, jax.random.uniform(second) < jnp.exp(-rate * y / 2)

    return jax.lax.while_loop(lambda state: ~state[2], attempt, (key, 0.0 * rate, False))[1]


def switch(key, rate):
    """A draw whose derivative exists, and is wrong: the short ones are told by a comparison."""
    first, second = jax.random.uniform(key, (2,))
    chance = -jnp.expm1(-rate)
    return jnp.where(first < chance, -jnp.log1p(-second * chance), rate - jnp.log(second)) / rate


def exponential(rate, y):
    return jnp.log(rate) - rate * y


SAMPLERS = {
    "counts": (lambda m, y: stats.poisson.logpmf(y, m), jax.random.poisson, lambda m: 1 / m),
    "rejection": (exponential, rejection, lambda rate: rate**-2),
    "a comparison": (exponential, switch, lambda rate: rate**-2),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_unbiased_with_a_sampler_that_cannot_be_differentiated(name):
    logpdf, sampler, truth = SAMPLERS[name]
    model = mle.Model(logpdf, sampler=sampler)

    def estimate(key):
        return two_orders(lambda a: expected(model, a, [1.0], draws=200, seed=key)[0, 0])(1.5)

    runs = np.array(jax.vmap(estimate)(jax.random.split(jax.random.key(0), 1500)))
    wanted = np.array(two_orders(truth)(1.5))
    assert (np.abs(runs.mean(axis=1) - wanted) < 4 * sem(runs, axis=1)).all()
    assert (sem(runs, axis=1) < 0.05 * np.abs(wanted)).all()


def test_a_smooth_sampler_is_followed_so_that_precise_data_add_no_noise():
    def sampler(key, beta, t):
        return decay(beta, t) + 0.01 * jax.random.normal(key)

    model, variance = mle.Model(decaying_normal, sampler=sampler), REGRESSIONS["real"][1]
    assert_same_derivatives(
        lambda a: expected(model, a[:2], COUNTS, a[2:], draws=5000),
        lambda a: by_hand(variance, a[:2], a[2:]),
        [[10, 0.4, *T]],
        rtol=4 * (2 / 5000) ** 0.5,
    )


def test_a_joint_model():
    def draw(key, phi):
        noise = jax.random.normal(key, (30,))
        return jax.lax.scan(lambda last, e: (phi * last + e,) * 2, jnp.zeros(()), noise)[1]

    model = mle.Model(
        lambda phi, y: stats.norm.logpdf(y, phi * jnp.append(0, y[:-1])), sampler=draw, joint=True
    )
    found = jax.jit(jax.grad(lambda phi: expected(model, phi, np.zeros(30))[0, 0]))(0.6)
    truth = jax.grad(lambda phi: jnp.sum((1 - phi ** (2 * np.arange(30))) / (1 - phi**2)))(0.6)
    assert_allclose(found, truth, rtol=0.1)


LOG_LINEAR = mle.Model(
    lambda b, y, t: y * (b[0] - b[1] * t) - jnp.exp(b[0] - b[1] * t) - gammaln(y + 1),
    support=mle.support.integers(),
)


def test_jeffreys_prior_is_firths_adjustment_for_a_canonical_link():
    def jeffreys(beta):
        return -jnp.linalg.slogdet(expected(LOG_LINEAR, beta, COUNTS, T))[1] / 2

    with jax.enable_x64(False):
        fit = mle.fit(LOG_LINEAR, COUNTS, T, init=np.ones(2), penalty=jeffreys)
        firth = mle.fit(LOG_LINEAR, COUNTS, T, init=np.ones(2), bias_reduction=True)
    design = np.column_stack([np.ones(6), -T])
    means = np.exp(design @ fit.params)
    leverages = means * np.diag(design @ np.linalg.solve(design.T * means @ design, design.T))
    assert fit.converged
    assert_allclose((COUNTS + leverages / 2 - means) @ design, 0, atol=1e-8)
    assert_allclose(fit.params, firth.params, rtol=1e-9)


def test_expected_errors_of_a_traced_fit():
    model = mle.Model(
        exponential, constraints=mle.constraints.positive, support=mle.support.positive
    )
    slopes = jax.jit(jax.grad(lambda y: mle.fit(model, y, init=1.0).stderr("expected")))(T)
    assert_allclose(slopes, jax.grad(lambda y: 1 / jnp.mean(y) / 6**0.5)(T), rtol=1e-8)
