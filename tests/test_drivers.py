"""The host, fused and split drivers give the same answers, and each is chosen when it pays."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle
from mlejax._inputs.problems import to_fit
from mlejax._run import plans
from mlejax._solve.methods import _NAMED, AUTO
from tests import gallery, reference, test_nist, test_r_fits

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(150), RNG.normal(size=(150, 3))])
COUNTS = RNG.negative_binomial(3, 3 / (3 + np.exp(X @ [1, 0.3, -0.2, 0])))
TIMES = RNG.weibull(1.5, 150)


def assert_agree(call, floor=0.0):
    with warnings.catch_warnings(action="ignore", category=mle.ConvergenceWarning):
        host = call()
        with mle.options(plan="cpu"):
            fused = call()
    assert_array_equal(host.status, fused.status)
    # Elsewhere there is no estimate to agree on, only a place where the search stopped.
    known = np.hstack([np.ravel(a) for a in jax.tree.leaves(host.identified)])
    ours, theirs, errors = (
        np.hstack([np.ravel(a) for a in jax.tree.leaves(tree)])[known]
        for tree in (host.params, fused.params, fused.stderr())
    )
    assert jax.tree.all(jax.tree.map(np.array_equal, host.identified, fused.identified))
    assert np.all(np.abs(ours - theirs) <= 1e-9 * np.maximum(np.abs(theirs), errors) + floor)


SHIFTED = "a column shifted by a billion"


@pytest.mark.parametrize("name", [name for name in gallery.GALLERY if name != SHIFTED])
def test_they_agree_on_the_gallery(name):
    assert_agree(lambda: gallery.fit_case(name))


def test_each_is_exact_but_for_the_rounding_of_a_shifted_column():
    """Here float64 fixes six digits, so two orders of summing need not share nine."""
    y, x = gallery.GALLERY[SHIFTED][3:5]
    centred = x - [0, 1e9, 0]  # No digit is lost: the difference of near numbers is exact.
    back = np.array([[1, -1e9, 0], [0, 1, 0], [0, 0, 1]])
    beta = np.linalg.lstsq(centred, y)[0]
    inverse = back @ np.linalg.inv(centred.T @ centred) @ back.T
    # A relative error of eps in each term of the score xᵀr moves its root by this at most.
    bound = np.finfo(float).eps * np.abs(inverse) @ np.abs(x).T @ np.abs(y - centred @ beta)
    host = gallery.fit_case(SHIFTED)
    with mle.options(plan="cpu"):
        fused = gallery.fit_case(SHIFTED)
    for fit in (host, fused):
        assert fit.converged
        assert all(map(np.all, jax.tree.leaves(fit.identified)))
        assert np.all(np.abs(fit.params["beta"] - back @ beta) <= bound)
        assert np.all(bound < 1e-5 * fit.stderr()["beta"])
    assert_allclose(host.params["sigma"], fused.params["sigma"], rtol=1e9 * np.finfo(float).eps)


@pytest.mark.parametrize("name", test_r_fits.CASES)
def test_they_agree_on_the_fits_of_r(name):
    assert_agree(lambda: test_r_fits.fit_case(name))


@pytest.mark.parametrize("part", range(3))
def test_they_agree_on_nist(part):
    for problem in list(reference.nist().values())[part::3]:
        # σ, which comes last, is known only to the rounding of y. Lanczos1's is 140 times that.
        rounding = np.zeros(len(problem.start1) + 1)
        rounding[-1] = np.finfo(float).eps * np.abs(problem.y).max()
        for start in (problem.start1, problem.start2):
            assert_agree(lambda p=problem, s=start: test_nist.fit_from(p, s), floor=rounding)


@pytest.mark.parametrize("method", _NAMED)
def test_they_take_the_same_path_by_every_method(method):
    def path():
        model, init = mle.models.glm("binomial"), {"beta": np.zeros(4)}
        return mle.fit(model, COUNTS > 2, X, init=init, method=method, record=True).path.loglik

    host = path()
    with mle.options(plan="cpu"):
        assert_allclose(path()[:4], host[:4], rtol=1e-9)


def test_a_batch_on_the_host_equals_its_single_fits():
    x, model = X[:12, :2], mle.models.glm("negative_binomial")
    y = RNG.negative_binomial(6, 6 / (6 + np.exp(x @ [1.5, 0.4])), (40, 12))
    with warnings.catch_warnings(action="ignore", category=mle.ConvergenceWarning):
        fits = mle.fit_batch(model, y, x, record=True, max_steps=200)
        singles = [mle.fit(model, own, x, record=True, max_steps=200) for own in y]
    assert set(fits.status) == {mle.Status.CONVERGED, mle.Status.DIVERGED}
    for fit, single in zip(fits, singles, strict=True):
        assert fit.status == single.status
        assert_allclose(
            fit.params["beta"], single.params["beta"], rtol=1e-9 if fit.converged else 1e-6
        )
        assert_allclose(fit.path.loglik[:3], single.path.loglik[:3], rtol=1e-9)


def compiled(events):
    return [name for name in events if "backend_compile" in name]


def test_a_working_day_compiles_nothing(events):
    def weibull(p, t):
        z = t / p["scale"]
        return jnp.log(p["shape"] / p["scale"]) + (p["shape"] - 1) * jnp.log(z) - z ** p["shape"]

    own = mle.Model(
        weibull,
        constraints=mle.constraints.positive,
        support=mle.support.positive,
        init={"shape": 1.0, "scale": 1.0},
    )
    mle.fit(own, TIMES).bootstrap(2)  # JAX compiles a little as it makes its first key.
    events.clear()
    for method in _NAMED:
        fit = mle.fit(own, TIMES, method=method)
    fit.derive(lambda p: p["scale"] * jnp.log(2) ** (1 / p["shape"])).confint(method="profile")
    logit = mle.fit(mle.models.glm("binomial"), COUNTS > 2, X)
    logit.confint(method="profile"), logit.bootstrap(200).confint(), logit.stderr("sandwich")
    with pytest.warns(mle.ConvergenceWarning, match="DIVERGED"):
        mle.fit(mle.models.glm("binomial"), X[:, 1] > 0, X).summary()
    mle.fit(mle.models.glm("negative_binomial"), COUNTS, X).stderr("expected")
    assert compiled(events) == []


def test_new_rows_or_fixed_elements_do_not_trace_the_density_again():
    calls = []

    def poisson(beta, y, x):
        calls.append(1)
        return y * (x @ beta) - jnp.exp(x @ beta)

    mle.fit(poisson, COUNTS, X, init=np.zeros(4))
    calls.clear()
    assert mle.fit(poisson, COUNTS[3:], X[3:], init=np.zeros(4), fixed={2: 0.0}).converged
    assert mle.fit(poisson, COUNTS, X, init=np.zeros(4), penalty=lambda b: b @ b).converged
    assert calls == []


def test_a_model_that_is_fitted_often_is_compiled_and_answers_alike(events, monkeypatch):
    def poisson(log_mean, y):
        return y * log_mean - jnp.exp(log_mean)

    monkeypatch.setattr(plans, "_SEARCH", plans._COMPILING / 3.5)
    estimates = [mle.fit(poisson, TIMES, init=0.0).params for _ in range(3)]
    assert compiled(events) == []
    estimates.append(mle.fit(poisson, TIMES, init=0.0).params)
    assert compiled(events)
    assert_allclose(estimates, np.log(TIMES.mean()), rtol=1e-12)
    events.clear()
    with pytest.warns(mle.ConvergenceWarning, match="DIVERGED"):
        mle.fit(poisson, 0 * TIMES, init=0.0)
    assert compiled(events) == []


def test_a_density_that_numpy_cannot_run_is_compiled_alone():
    def by_fourier(mu, y):
        return -jnp.sum(jnp.abs(jnp.fft.fft(jnp.stack([y - mu, 1.0]))) ** 2)

    assert mle.fit(by_fourier, TIMES, init=0.0).params == pytest.approx(TIMES.mean(), 1e-12)
    fits = mle.fit_batch(by_fourier, TIMES.reshape(5, 30), init=0.0)
    assert_allclose(fits.params, TIMES.reshape(5, 30).mean(axis=1), rtol=1e-12)


class Own(mle.directions.Newton):
    pass


@pytest.mark.parametrize(
    ("shape", "method", "driver"),
    [
        ((100,), AUTO, "host"),
        ((100,), mle.Method(Own(), mle.steps.Full()), "split"),
        ((2**20,), AUTO, "host"),
        ((50, 100), AUTO, "host"),
        ((50_000, 100), AUTO, "split"),
    ],
)
def test_the_plan_follows_the_sizes(shape, method, driver):
    options = dict.fromkeys(("weights", "fixed", "penalty")) | {"init": 0.0, "missing": "raise"}
    with jax.enable_x64():
        axes = {"y": 0} if len(shape) == 2 else None
        batch, _ = to_fit(
            lambda mu, y: -((y - mu) ** 2), np.zeros(shape), None, in_axes=axes, **options
        )
        assert plans.choose(method, batch).driver == driver
        with mle.options(plan="cpu"):
            assert plans.choose(method, batch).driver == "fused"
