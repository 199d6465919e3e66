"""Expected information through the public function: rows, weights, supports and Monte Carlo."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import mlejax as mle
from mlejax._inputs.problems import at_params
from mlejax._likelihood.averaging import expect
from mlejax._likelihood.expectation import expected_information
from mlejax._model.row import Density
from mlejax._run.programs import run
from tests import reference

RNG = np.random.default_rng(3)
X = np.column_stack([np.ones(700), RNG.normal(size=(700, 2))])
BETA = np.array([0.3, -0.8, 0.5])


def expected(*args, **options):
    return mle.information(*args, kind="expected", **options)


def at_start(problem):
    return expected_information(problem, problem.start)


def log_probit(beta, y, x):
    return jax.scipy.special.log_ndtr((2 * y - 1) * (x @ beta))


PROBIT = mle.Model(
    log_probit,
    support=mle.support.finite([0, 1]),
    sampler=lambda key, beta, x: jax.random.normal(key) < x @ beta,
)


def probit_information(design, beta, weights=1.0):
    eta = design @ beta
    w = weights * stats.norm.pdf(eta) ** 2 / (stats.norm.cdf(eta) * stats.norm.sf(eta))
    return design.T @ (w[:, None] * design)


def test_weighted_binomial_regression_with_a_bound_from_x():
    def logpdf(beta, y, x):
        n, eta = x["trials"], x["design"] @ beta
        choose = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return choose + y * eta - n * jnp.logaddexp(0, eta)

    model = mle.Model(logpdf, support=mle.support.integers(0, lambda _, x: x["trials"]))
    trials, weights = RNG.integers(0, 10 ** RNG.integers(1, 5, 700)), RNG.uniform(0, 3, 700)
    weights[[0, 5]] = 0
    design = np.where(weights[:, None] > 0, X, np.nan)
    x = {"design": design, "trials": trials}
    found = expected(model, BETA, np.zeros(700, int), x, weights=weights)
    p = special.expit(X @ BETA)
    np.testing.assert_allclose(found, X.T @ ((weights * trials * p * (1 - p))[:, None] * X), 1e-8)

    trials[123] = -1
    with pytest.raises(mle.InputError, match="mass over its support is 0 in row 123"):
        expected(model, BETA, np.zeros(700, int), x, weights=weights)


def test_probit_errors_match_r():
    r = reference.r_fit("probit")
    found = expected(PROBIT, r.estimates, r.data["y"], r.X)
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(found))), r.se, rtol=1e-9)


def test_the_root_keeps_what_the_matrix_would_lose():
    design = np.vander(np.linspace(1, 2, 40), 9)  # its condition number is about 1e9
    with jax.enable_x64(True):
        problem = at_params(PROBIT, np.zeros(9), np.zeros(40), design, None, "raise")
        root = np.asarray(run(at_start, (), problem).root)
    assert not np.tril(root, -1).any()
    truth = np.linalg.svd(design, compute_uv=False) * np.sqrt(2 / np.pi)
    assert truth[0] / truth[-1] > 1e9
    np.testing.assert_allclose(np.linalg.svd(root, compute_uv=False), truth, rtol=1e-5)


def test_vector_outcomes_on_a_simplex():
    counts = [(a, b, 20 - a - b) for a in range(21) for b in range(21 - a)]
    model = mle.Model(
        lambda p, y: gammaln(21.0) - jnp.sum(gammaln(y + 1)) + y @ jnp.log(p),
        constraints=mle.constraints.simplex,
        support=mle.support.finite(counts),
    )
    p, projector = np.array([0.2, 0.3, 0.5]), np.eye(3) - 1 / 3
    found = expected(model, p, [[20, 0, 0], [1, 9, 10]])
    np.testing.assert_allclose(found, projector @ np.diag(40 / p) @ projector, rtol=1e-11)


def test_under_jit_vmap_and_grad():
    betas = np.array([BETA, -BETA, np.full(3, np.nan)], np.float32)
    found = jax.jit(jax.vmap(lambda beta: expected(PROBIT, beta, np.zeros(50), X[:50])))(betas)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found[1], probit_information(X[:50], -BETA), rtol=1e-4, atol=1e-4)
    assert np.isnan(found[2]).all()

    coin = mle.Model(lambda p, y: jnp.log(jnp.where(y, p, 1 - p)), support=PROBIT.support)
    slope = jax.jit(jax.grad(lambda p: expected(coin, p, [True])[0, 0]))(0.25)
    assert slope == pytest.approx(-0.5 / 0.1875**2, rel=1e-5)


def test_a_fixed_parameter_may_move_the_support():
    model = mle.Model(
        lambda p, y: jnp.log(p["rate"]) - p["rate"] * (y - p["origin"]),
        support=mle.support.interval(lambda p, _: p["origin"], np.inf),
    )
    with jax.enable_x64(True):
        problem = at_params(model, {"origin": 5.0, "rate": 2.0}, [6.0, 7.0], None, None, "raise")
        origin, rate = problem.space.leaves
        space = dataclasses.replace(
            problem.space, leaves=(dataclasses.replace(origin, fixed=(0,)), rate)
        )
        found = run(at_start, (), problem.replace(space=space))
        np.testing.assert_allclose(found.matrix(), [[0, 0], [0, 0.5]], rtol=1e-9)


def test_expectation_of_any_function_of_a_count_used_as_an_index():
    table = np.log([0.1, 0.2, 0.3, 0.4])
    model = mle.Model(lambda p, y: p[y], support=mle.support.integers(0, 3))

    def moments(p):
        return expect(
            Density(model, p), lambda y: {"mean": 1.0 * y, "powers": y ** jnp.arange(3.0)}
        )

    with jax.enable_x64(True):
        found, check = jax.device_get(run(moments, (), table))
    assert check.fault == 0
    assert found["mean"] == pytest.approx(2.0)
    np.testing.assert_allclose(found["powers"], [1, 2, 5])


def test_monte_carlo_for_a_vector_outcome():
    def logpdf(p, y):
        return jnp.sum(jax.scipy.stats.norm.logpdf(y, p["mean"], p["sd"]))

    model = mle.Model(logpdf, sampler=lambda k, p: p["mean"] + p["sd"] * jax.random.normal(k, (2,)))
    params, y = {"mean": np.array([1.0, -1.0]), "sd": 2.0}, np.zeros((4, 2))
    found = expected(model, params, y)
    # The variances of the products of z₁, z₂ and z₁² + z₂² - 2.
    errors = np.sqrt(np.array([[2, 1, 20], [1, 2, 20], [20, 20, 128]]) / 10_000)
    assert (np.abs(found - np.diag([1, 1, 4])) < 4 * errors).all()
    np.testing.assert_array_equal(found, expected(model, params, y, seed=jax.random.key(0)))
    assert (found != expected(model, params, y, seed=1)).all()
    with pytest.raises(mle.InputError, match=r"sampler.*shape"):
        expected(model, params, np.zeros((4, 3)))


def ar1(phi, y):
    return jax.scipy.stats.norm.logpdf(y, phi * jnp.concatenate([jnp.zeros(1), y[:-1]]))


def draw_ar1(key, phi):
    noise = jax.random.normal(key, (30,))
    return jax.lax.scan(lambda last, e: (phi * last + e,) * 2, jnp.zeros(()), noise)[1]


def test_monte_carlo_for_a_joint_series():
    model = mle.Model(ar1, sampler=draw_ar1, joint=True)
    truth = np.sum((1 - 0.36 ** np.arange(30)) / 0.64)
    runs = [expected(model, 0.6, np.zeros(30), draws=2000, seed=seed)[0, 0] for seed in range(20)]
    assert abs(np.mean(runs) - truth) < 4 * stats.sem(runs) < 0.05 * truth


def test_draws_mean_monte_carlo_in_every_row():
    found, truth = expected(PROBIT, BETA, np.zeros(700), X, draws=300), probit_information(X, BETA)
    assert 1e-6 < np.max(np.abs(found - truth)) / truth[0, 0] < 0.02


def test_a_sampler_of_another_distribution_is_refused():
    model = mle.Model(lambda m, y: -((y - m) ** 2) / 2, sampler=lambda k, m: jax.random.normal(k))
    with pytest.raises(mle.InputError, match="sampler does not draw from logpdf"):
        expected(model, 1.0, [0.0])


def shapes_in(function, *args):
    """The shape of every array in the traced program."""
    found = re.findall(r":\w+\[([\d,]+)\]", str(jax.make_jaxpr(function)(*args)))
    return {tuple(map(int, shape.split(","))) for shape in found}


def test_memory_does_not_grow_with_the_draws():
    def shapes(draws):
        return shapes_in(lambda beta: expected(PROBIT, beta, np.zeros(700), X, draws=draws), BETA)

    assert shapes(128 * 10**6) == shapes(256)


def test_work_is_shared_without_x_and_is_in_the_predictors_with_it():
    def shapes(model, params, x=None):
        return shapes_in(lambda params: expected(model, params, np.ones(77), x), params)

    kernel = mle.Model(lambda p, y: -p * y, support=mle.support.positive, normalize=True)
    assert {shape for shape in shapes(kernel, 1.0) if 77 in shape} <= {(77,)}
    assert not any(
        77 in shape and 32 in shape
        for shape in shapes_in(lambda p: mle.loglik(kernel, p, np.ones(77)), 1.0)
    )
    line = mle.Model(lambda b, y, x: -((y - x @ b) ** 2), support=mle.support.real)
    assert not any(13 in s and 32 in s for s in shapes(line, np.ones(13), np.ones((77, 13))))


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (log_probit, {}, "support=...\\) or sampler"),
        (dataclasses.replace(PROBIT, sampler=None), {"draws": 10}, "needs Model"),
        (dataclasses.replace(PROBIT, sampler=None, joint=True), {}, "joint model needs"),
        (PROBIT, {"draws": 0}, "positive whole"),
        (PROBIT, {"draws": 1e3}, "positive whole"),
        (PROBIT, {"seed": "a"}, "seed is"),
        (PROBIT, {"kind": "opg", "draws": 10}, "belong to kind='expected'"),
        (dataclasses.replace(PROBIT, support=mle.support.finite(np.eye(2))), {}, "2 number"),
    ],
)
def test_bad_requests_are_refused(model, options, words):
    with pytest.raises(mle.InputError, match=words):
        mle.information(model, BETA, np.zeros(700), X, **{"kind": "expected", **options})
