"""The monotone methods, and concentration: the searches that run in coordinates of their own."""

import jax.numpy as jnp
import numpy as np
import pytest

import mlejax as mle
from mlejax import Method, Status, directions, steps


def assert_monotone(fits):
    rises = np.diff(fits.path.loglik, axis=-1)
    assert np.nanmin(rises) > -1e-10 and np.nanmax(rises) > 1


def test_the_lower_bound_is_monotone_from_any_start_with_an_element_fixed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 3))
    y = rng.logistic(size=(50, 80)) < x @ [0.5, -1, 0.3]
    starts = rng.normal(size=(50, 3)) * 20
    fits = mle.fit_batch(
        lambda p, y, x: y * (x @ p["b"]) - jnp.logaddexp(0, x @ p["b"]),
        y,
        x,
        init={"b": starts},
        fixed={"b": {1: -1.0}},
        in_axes={"y": 0, "init": 0},
        method=Method(directions.LowerBound(x.T @ x / 4), steps.Full()),
        record=True,
    )
    assert fits.converged.all()
    assert_monotone(fits)
    path, free = fits.path.params["b"], x[:, [0, 2]]
    slopes = (y - 1 / (1 + np.exp(-path[:, 0] @ x.T))) @ free
    np.testing.assert_allclose(
        (path[:, 1] - path[:, 0])[:, [0, 2]], slopes @ np.linalg.inv(free.T @ free / 4), rtol=1e-9
    )


@pytest.mark.parametrize("step", [steps.AdaptiveBound(), steps.CubicBound()], ids=str)
def test_the_bounds_are_monotone_on_poisson_regressions(step):
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, (40, 3))
    y = rng.poisson(np.exp(x @ [1, -1, 0.5]), (50, 40))
    fits = mle.fit_batch(
        lambda b, y, x: y * (x @ b) - jnp.exp(x @ b),
        y,
        x,
        init=rng.normal(size=(50, 3)),
        in_axes={"y": 0, "init": 0},
        method=Method(directions.Newton(), step),
        record=True,
    )
    assert fits.converged.all()
    assert_monotone(fits)
    assert np.abs((y - np.exp(fits.params @ x.T)) @ x).max() < 1e-4


def test_mixture_weights_stay_on_the_simplex_and_reach_its_boundary():
    rng = np.random.default_rng(2)
    # The third component is absent, so that its estimate is often 0.
    y = rng.normal(size=(24, 60)) + rng.choice([0.0, 2.0], (24, 60))
    heights = np.exp(-((y[..., None] - [0, 2, 3]) ** 2) / 2)
    model = mle.Model(lambda w, h: jnp.log(w @ h), constraints=mle.constraints.simplex)
    method = Method(directions.Newton(), steps.CubicBound())
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(model, heights, init=np.ones(3) / 3, method=method, record=True)
    assert_monotone(fits)
    assert np.nanmin(fits.path.params) > 0
    # The conditions of Karush, Kuhn and Tucker.
    slopes = np.mean(heights / np.sum(heights * fits.params[:, None], -1, keepdims=True), axis=1)
    np.testing.assert_allclose(slopes[fits.params > 0], 1, atol=1e-5)
    assert slopes.max() < 1 + 1e-5
    on_bound = (fits.params == 0).any(axis=1)
    assert 0 < on_bound.sum() < 24
    assert (fits.status == np.where(on_bound, Status.BOUNDARY, Status.CONVERGED)).all()


def test_concentration_with_weights_in_a_batch():
    def density(p, y, t):
        mean = p["size"] * jnp.exp(-p["rate"] * t)
        return -(jnp.log(p["var"]) + (y - mean) ** 2 / p["var"]) / 2

    def closed_form(p, y, t, weights):
        shape = jnp.exp(-p["rate"] * t)
        size = weights @ (y * shape) / (weights @ shape**2)
        return {"size": size, "var": weights @ (y - size * shape) ** 2 / jnp.sum(weights)}

    rng, t = np.random.default_rng(3), np.linspace(0, 1, 30)
    y = rng.normal(5 * np.exp(-2 * t), 0.3, (10, 30))
    model = mle.Model(density, constraints={"var": mle.constraints.positive})
    options = {"init": {"size": 1.0, "rate": 1.0, "var": 1.0}, "weights": np.arange(30) % 3}
    fits = mle.fit_batch(model, y, t, method=mle.Concentrated(closed_form, "bhhh"), **options)
    plain = mle.fit_batch(model, y, t, **options)
    for name in plain.params:
        np.testing.assert_allclose(fits.params[name], plain.params[name], rtol=1e-9)
    np.testing.assert_allclose(fits.cov(), plain.cov(), rtol=1e-5, atol=1e-8)
    with pytest.raises(mle.InputError, match="weights"):
        mle.fit(model, y[0], t, method=mle.Concentrated(lambda p, y, t: {"var": 1.0}), **options)
