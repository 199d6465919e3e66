"""Fits under jit, vmap, scan and grad."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlejax as mle

Y = np.array([0.3, 2.1, -0.7, 1.4, 0.9])
# The data, the weights, a shift that the density closes over, a penalty's strength, a fixed value.
POINT = np.concatenate([Y, [1.0, 2.0, 0.5, 1.5, 0.0], [0.4, 0.0, 0.25]])
STRENGTH = 11
QUICK = {"xla_backend_optimization_level": 0}
BERNOULLI = mle.Model(
    lambda logit, y: y * logit - jnp.logaddexp(0, logit), support=mle.support.finite([0, 1])
)


def fitted(a):
    y, weights, (shift, strength, offset) = a[:5], a[5:10], a[10:]

    def normal(p, y):
        return (
            -jnp.log(p["scale"]) - ((y - shift - 2 * p["offset"] - p["loc"]) / p["scale"]) ** 2 / 2
        )

    fit = mle.fit(
        mle.Model(normal, constraints={"scale": mle.constraints.positive}),
        y,
        init={"loc": 0.0, "scale": 1.0},
        weights=weights,
        fixed={"offset": offset},
        penalty=lambda p: strength * p["loc"] ** 2,
    )
    p, errors = fit.params, fit.stderr()
    return jnp.stack(
        [p["loc"], p["scale"], fit.loglik, errors["loc"], errors["scale"], p["offset"]]
    )


def closed_form(a):
    """The same numbers without the penalty."""
    y, weights, (shift, _, offset) = a[:5], a[5:10], a[10:]
    n = weights.sum()
    mean = weights @ y / n
    scale = jnp.sqrt(weights @ (y - mean) ** 2 / n)
    errors = scale / jnp.sqrt(n), scale / jnp.sqrt(2 * n)
    return jnp.stack(
        [mean - shift - 2 * offset, scale, -n * jnp.log(scale) - n / 2, *errors, offset]
    )


@functools.cache
def expansion(fn):
    """The value, the Jacobian by forward and by reverse mode, and the second derivatives."""

    def first(a):
        value, pullback = jax.vjp(fn, a)
        both = value, jax.vmap(pullback)(jnp.eye(len(value)))[0]
        return both, both

    def everything(a):
        (forward, second), (value, reverse) = jax.jacfwd(first, has_aux=True)(a)
        return value, forward, reverse, second

    compiled = jax.jit(everything, compiler_options=QUICK)

    def evaluate(a):
        with jax.enable_x64(True):
            return jax.device_get(compiled(a))

    return evaluate


def test_derivatives_match_the_closed_form_to_second_order():
    value, forward, reverse, second = expansion(fitted)(POINT)
    true_value, jacobian, _, hessian = expansion(closed_form)(POINT)
    rest = np.delete(np.arange(len(POINT)), STRENGTH)
    assert_allclose(value, true_value, rtol=1e-6)
    assert_allclose(forward[:, rest], jacobian[:, rest], atol=1e-9)
    assert_allclose(reverse[:, rest], jacobian[:, rest], atol=1e-9)
    assert_allclose(second[:, rest][:, :, rest], hessian[:, rest][:, :, rest], atol=1e-8)


def test_derivatives_under_a_penalty_match_finite_differences():
    point = POINT + 0.7 * np.isin(np.arange(len(POINT)), [9, STRENGTH])
    _, forward, _, second = expansion(fitted)(point)
    for k, step in enumerate(1e-4 * np.eye(len(point))):
        above, below = expansion(fitted)(point + step), expansion(fitted)(point - step)
        assert_allclose(forward[:3, k], (above[0] - below[0])[:3] / 2e-4, atol=1e-6)
        assert_allclose(second[:, :, k], (above[1] - below[1]) / 2e-4, atol=1e-6)


def test_a_nan_row_of_weight_zero_spoils_no_derivative():
    point = np.where(np.arange(len(POINT)) == 4, np.nan, POINT)
    _, forward, reverse, _ = expansion(fitted)(point)
    rest = np.delete(np.arange(len(POINT)), 9)
    for jacobian in (forward, reverse):
        assert_allclose(jacobian[:, rest], expansion(fitted)(POINT)[1][:, rest], atol=1e-12)


def test_a_fit_that_did_not_converge_has_nan_derivatives():
    _, forward, reverse, second = expansion(fitted)(np.concatenate([np.ones(5), POINT[5:]]))
    for derivatives in (forward, reverse, second):
        assert np.isnan(derivatives[:5]).all()


def test_plain_grad_reaches_a_closure_on_a_simplex():
    counts = np.array([3.0, 1.0, 2.0])

    def first_share(prior):
        model = mle.Model(
            lambda p, k: jnp.log(p[k]) + prior * jnp.sum(jnp.log(p)),
            constraints=mle.constraints.simplex,
        )
        return mle.fit(model, np.arange(3), weights=counts, init=np.ones(3) / 3).params[0]

    # The share is (3 + 6·prior) / (6 + 18·prior).
    share, slope = jax.value_and_grad(first_share)(0.5)
    assert share.dtype == np.float32
    assert_allclose([share, slope], [0.4, -18 / 15**2], rtol=1e-4)


def test_a_bias_reduced_estimate_has_the_derivatives_of_its_root():
    def reduced(weights):
        y = np.array([0, 1])
        fit = mle.fit(BERNOULLI, y, weights=weights, init=0.0, bias_reduction=True)
        return fit.params

    # The root is log((w₁ + ½) / (w₀ + ½)).
    with jax.enable_x64(True):
        assert_allclose(jax.grad(reduced)(np.array([3.0, 1.5])), [-1 / 3.5, 1 / 2], rtol=1e-7)


def logistic_regression(beta, y, x):
    return y * (x @ beta) - jnp.logaddexp(0, x @ beta)


@pytest.fixture(scope="module")
def regressions():
    """Ordinary problems, then a separated one, a quasi-separated one and one with no successes."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(300), rng.normal(size=300), rng.random(300) < 0.3])
    y = rng.random((48, 300)) < 1 / (1 + np.exp(-rng.normal(0, 0.7, (48, 3)) @ x.T))
    y[-3], y[-2], y[-1] = x[:, 1] > 0, y[-2] | (x[:, 2] > 0), False
    return y.astype(float), x


def check_float32(params, errors, status, y, x):
    assert params.dtype == errors.dtype == np.float32
    assert (status == mle.Status.CONVERGED).all()
    chance = 1 / (1 + np.exp(-params @ x.T))
    cov = np.linalg.inv(np.einsum("kn,ni,nj->kij", chance * (1 - chance), x, x))
    assert np.abs(np.einsum("kij,kn,nj->ki", cov, y - chance, x)).max() < 1e-5
    assert_allclose(errors, np.sqrt(np.einsum("kii->ki", cov)), rtol=1e-2)


def test_float32_verdicts_under_scan_vmap_and_jit(regressions):
    y, x = regressions

    def step(total, y):
        fits = jax.vmap(lambda y: mle.fit_batch(logistic_regression, y, x, init=np.zeros(3)))(y)
        return total + fits.converged.sum(), (fits.params, fits.stderr(), fits.status)

    scan = jax.jit(lambda y: jax.lax.scan(step, 0, y), compiler_options=QUICK)
    total, results = jax.device_get(scan(y.reshape(2, 4, 6, -1)))
    params, errors, status = (a.reshape(48, *a.shape[3:]) for a in results)
    check_float32(params[:-3], errors[:-3], status[:-3], y[:-3], x)
    # Quasi-complete separation leaves two coefficients identified.
    assert total == 45 and np.isfinite(errors[-3:]).tolist() == [[0, 0, 0], [1, 1, 0], [0, 0, 0]]
    assert (status[-3:] == mle.Status.DIVERGED).all()


def test_float32_on_the_gpu_plan_in_a_concrete_call(regressions):
    y, x = regressions
    with mle.options(precision="float32", plan="gpu"):
        fits = mle.fit_batch(logistic_regression, y[:-3], x, init=np.zeros(3))
    check_float32(fits.params, fits.stderr(), fits.status, y[:-3], x)
