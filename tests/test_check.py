"""`check` finds each planted fault, and nothing in correct densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import betainc, gammaln

import mlejax as mle

RANDOM = np.random.default_rng(0)
Z = RANDOM.normal(size=30)
NORMAL = {"loc": 0.3, "scale": 1.2}


def failed(report):
    return [finding.test for finding in report.failures]


def normal(p, y):
    return stats.norm.logpdf(y, p["loc"], p["scale"])


def gamma(p, y):
    """Correct when the three `slip`s are 1, so that one set of programs shows each fault."""
    value = p["shape"] * jnp.log(p["rate"]) + (p["shape"] - 1) * jnp.log(y) - p["rate"] * y
    return value - gammaln(p["shape"]) + jnp.log(p["slip"][0])


GAMMA = mle.Model(
    gamma,
    constraints=mle.constraints.positive,
    support=mle.support.positive,
    sampler=lambda key, p: jax.random.gamma(key, p["shape"]) / p["rate"] * p["slip"][1],
    logcdf=lambda p, y: jnp.log(
        jax.scipy.special.gammainc(p["shape"], p["rate"] * y * p["slip"][2])
    ),
)


def gamma_faults(shape, unit, slip=(1, 1, 1)):
    y = np.random.default_rng(1).gamma(max(shape, 0.1), size=30) * unit
    report = mle.check(GAMMA, {"shape": shape, "rate": 1 / unit, "slip": list(slip)}, y)
    assert report["effect"].parameters == ("slip[1]", "slip[2]")
    return [test for test in failed(report) if test != "effect"]


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_mass_tails_and_sampler_in_any_units(unit):
    for shape in (0.005, 0.5, 3.0, 1e4):
        assert gamma_faults(shape, unit) == []
    assert gamma_faults(3.0, unit, (1.001, 1, 1)) == ["mass"]
    assert gamma_faults(3.0, unit, (1, 1.05, 1)) == ["sampler"]
    assert gamma_faults(3.0, unit, (1, 1, 1.01)) == ["tails"]


def test_no_false_alarm_in_any_units_or_far_from_the_estimate():
    for unit in 10.0 ** np.arange(-12, 13, 3):
        for shift, miss, wide in [(0, 0, 1), (1e6, 0, 1), (0, 1e4, 1), (0, 0, 1e6), (3, 1, 1e-4)]:
            params = {"loc": (shift + miss) * unit, "scale": wide * unit}
            report = mle.check(normal, params, (Z + shift) * unit)
            assert report.ok and report["autodiff"].verdict == "passed", (params, report)


def test_no_false_alarm_from_saturated_rows_or_rare_columns():
    def logit(beta, y, x):
        return y * (x @ beta) - jnp.logaddexp(0, x @ beta)

    x = np.column_stack([np.ones(600), RANDOM.normal(size=600) * 1e6, np.arange(600) == 1])
    for beta in ([0, 0, 0], [1, 1e-6, 0], [1, 5e-5, 0], [-30, 1e-3, 1e-17]):
        report = mle.check(logit, beta, RANDOM.random(600) < 0.5, x)
        assert not {"autodiff", "gradients", "values"} & set(failed(report)), report
    assert mle.check(logit, [1, 1e-6, 0], x[:, 1] > 0, x).ok
    assert mle.check(logit, [1, 1e-6, 0], x[:, 1] > 0, x * [1, 1, 0])["effect"].parameters == (
        "params[2]",
    )


def test_counts_with_covariates():
    model = mle.Model(
        lambda b, y, x: stats.poisson.logpmf(y, jnp.exp(b * x)),
        support=mle.support.integers(),
        sampler=lambda key, b, x: jax.random.poisson(key, jnp.exp(b * x) * (1 + (x > 5) / 5)),
    )
    x, y = np.linspace(-3, 3, 30), np.arange(30.0)
    assert mle.check(model, 3.0, y, x).ok
    assert mle.check(model, 0.1, y, np.append(x[1:], 6.0))["sampler"].rows == (29,)
    y[[4, 9]] = 0.5, -1
    assert mle.check(model, 0.1, y, x)["support"].rows == (4, 9)


def test_rows_that_are_not_finite_are_named_by_their_position():
    y, weights = Z.copy(), np.ones(32)
    y[[3, 20]] = np.inf
    weights[:2] = 0
    report = mle.check(normal, NORMAL, [np.nan, np.inf, *y], weights=weights)
    assert failed(report) == ["values"] and not report
    assert report["values"].rows == (5, 22)
    assert "-inf in rows 5 and 22" in str(report)


def test_an_unused_branch():
    def density(p, y):
        return jnp.where(y > 0, jnp.sqrt(p["a"] * y), 0) - p["b"] ** 2

    finding = mle.check(density, {"a": 1.0, "b": 1.0}, Z)["gradients"]
    assert finding.parameters == ("a",) and "jnp.where" in finding.message
    assert finding.rows == tuple(np.flatnonzero(Z <= 0))


def test_a_finite_wrong_derivative_at_a_guarded_limit():
    def pareto(p, y):
        small = jnp.abs(p["shape"]) < 1e-8
        shape, z = jnp.where(small, 1.0, p["shape"]), y / p["scale"]
        return -jnp.log(p["scale"]) - jnp.where(small, z, (1 + 1 / shape) * jnp.log1p(shape * z))

    for unit in (1e-9, 1.0, 1e9):
        assert mle.check(pareto, {"shape": 0.1, "scale": unit}, abs(Z) * unit).ok
        report = mle.check(pareto, {"shape": 0.0, "scale": unit}, abs(Z) * unit)
        assert failed(report) == ["autodiff"] and report["autodiff"].parameters == ("shape",)


def test_a_wrong_second_derivative():
    @jax.custom_jvp
    def square(z):
        return z * z

    square.defjvp(lambda z, dz: (square(z[0]), 2 * jax.lax.stop_gradient(z[0]) * dz[0]))
    report = mle.check(lambda mu, y: -square(y - mu), 0.5, Z)
    assert "second derivative" in report["autodiff"].message and not report.ok


def test_a_function_that_jax_cannot_differentiate():
    report = mle.check(lambda a, y: jnp.log(betainc(a, 2.0, y)), 1.5, [0.5])
    assert failed(report) == ["gradients"] and "mle.special" in report["gradients"].message


def test_kinks_and_momentarily_idle_parameters_are_notes():
    def density(p, y):
        return -jnp.abs(y - p["loc"]) + p["a"] * jnp.sin(p["b"] * y)

    report = mle.check(density, {"loc": Z[7], "a": 0.0, "b": 1.0}, Z)
    assert report.ok
    assert (report["autodiff"].verdict, report["autodiff"].rows) == ("note", (7,))
    assert (report["effect"].verdict, report["effect"].parameters) == ("note", ("b",))


def test_a_threshold_has_no_slope():
    report = mle.check(lambda cut, y: jnp.where(y > cut, -1.0, -2.0), 0.1, Z)
    assert failed(report) == ["effect"] and "step function" in report["effect"].message


def test_vector_outcomes_and_matrix_constraints():
    def sampler(key, p):
        return jax.random.multivariate_normal(key, jnp.abs(p["mean"]), p["cov"])

    model = mle.Model(
        lambda p, y: stats.multivariate_normal.logpdf(y, p["mean"], p["cov"]),
        constraints={"cov": mle.constraints.positive_definite},
        sampler=sampler,
    )
    cov, y = np.array([[2, 0.5], [0.5, 1]]), Z.reshape(-1, 2)
    assert mle.check(model, {"mean": [1, 0.1], "cov": cov}, y).ok
    assert failed(mle.check(model, {"mean": [1, -0.1], "cov": cov}, y)) == ["sampler"]
    assert "constraints" in failed(mle.check(model, {"mean": [1, 0.1], "cov": -cov}, y))


def test_a_joint_model():
    def autoregression(phi, y):
        return stats.norm.logpdf(y, phi * jnp.append(0, y[:-1]))

    model = mle.Model(autoregression, joint=True, sampler=lambda k, _: jax.random.normal(k, (30,)))
    assert mle.check(model, 0.0, Z).ok
    assert failed(mle.check(model, 0.3, Z)) == ["sampler"]


def test_bad_calls():
    with pytest.raises(mle.InputError, match="branches in Python"):
        mle.check(lambda mu, y: mu if y > 0 else -mu, 0.0, Z)
    with pytest.raises(mle.InputError, match="no rows"):
        mle.check(normal, NORMAL, [])
    with pytest.raises(mle.InputError, match="concrete"):
        jax.jit(lambda y: mle.check(normal, NORMAL, y))(Z)
