"""Each constraint's map, and fits whose estimates and covariances are known on the user's scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import mlejax as mle
from mlejax import constraints as c
from mlejax._inputs.start import build_start, read_params
from tests.quick_compile import once


def rising(v):
    return np.diff(v) > 0


def shares(v):
    return (v > 0).all() and np.allclose(v.sum(-1), 1, rtol=1e-14)


def definite(v):
    return (v == v.mT).all() and (np.linalg.eigvalsh(v) > 0).all()


MIXED = np.array([[0, -np.inf, -np.inf, -2], [np.inf, 1, np.inf, 3]])
# The constraint, a valid value, what is fixed, the free dimension, and a test of membership.
CASES = {
    "real": (c.real, [0, 0], None, 2, np.isfinite),
    "positive": (c.positive, 1, None, 1, lambda v: v > 0),
    "unit_interval": (c.unit_interval, [0.5, 0.5], {0: 1}, 1, lambda v: 0 < v[1] < v[0] == 1),
    "greater_than": (c.greater_than(-3), [[0, 0]], None, 2, lambda v: v > -3),
    "less_than": (c.less_than(-3), -4, None, 1, lambda v: v < -3),
    "interval": (c.interval(*MIXED), [0.5] * 4, None, 4, lambda v: (MIXED[0] < v) & (v < MIXED[1])),
    "by index": (
        {-1: c.positive, 0: c.less_than(0)},
        [-1, 0, 1],
        None,
        3,
        lambda v: v[0] < 0 < v[2],
    ),
    "by position": ([None, c.unit_interval], np.full(2, 0.5), None, 2, lambda v: 0 < v[1] < 1),
    "ordered": (c.ordered, [[0, 1, 2]] * 2, None, 6, rising),
    "ordered, fixed": (c.ordered, list(range(7)), {1: 1, 4: 4}, 5, rising),
    "simplex": (c.simplex, [[0.25] * 4] * 2, None, 6, shares),
    "simplex, fixed": (c.simplex, [[0.25] * 4] * 2, {(1, 2): 0.6}, 5, shares),
    "positive_definite": (c.positive_definite, np.eye(3), None, 6, definite),
    "correlation": (
        c.correlation,
        np.stack([np.eye(4)] * 2),
        None,
        12,
        lambda v: definite(v) and (np.diagonal(v, 0, -2, -1) == 1).all(),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_round_trip_and_jacobian(name):
    constraint, value, fixed, dimension, inside = CASES[name]
    with jax.enable_x64(True):
        start = build_start("init", read_params("init", value), constraint, fixed=fixed)
    space, step = start.space, 1e-5
    assert space.dimension == dimension

    def maps(u):
        theta = space.constrain(u, start.theta)
        return theta, space.unconstrain(theta), space.jacobian(u, start.theta)

    shifts = step * np.vstack([np.zeros(dimension), np.eye(dimension), -np.eye(dimension)])
    points = np.random.default_rng(0).normal(size=(25, 1, dimension)) + shifts
    thetas, back, jacobians = once(jax.vmap(jax.vmap(maps)), points)
    np.testing.assert_allclose(back, points, atol=1e-9)
    for theta, jacobian in zip(thetas, jacobians[:, 0], strict=True):
        assert np.all(inside(space.unravel(theta[0])))
        assert (theta[0] == start.theta)[~space.free].all()
        up, down = np.split(theta[1:], 2)
        np.testing.assert_allclose(jacobian, (up - down).T / (2 * step), rtol=1e-7, atol=1e-8)
        spans = jacobian, space.tangent, np.hstack([jacobian, space.tangent])
        assert [np.linalg.matrix_rank(span) for span in spans] == [dimension] * 3


CATEGORICAL = mle.Model(lambda p, y: jnp.log(p[y]), constraints=c.simplex, init=[0.25] * 4)
COUNTS = np.array([5, 10, 20, 15])


def test_a_simplex_has_the_multinomial_covariance():
    fit, p = mle.fit(CATEGORICAL, range(4), weights=COUNTS), COUNTS / 50
    np.testing.assert_allclose(fit.params, p, rtol=1e-9)
    np.testing.assert_allclose(fit.cov(), (np.diag(p) - np.outer(p, p)) / 50, rtol=1e-6)
    assert fit.aic == pytest.approx(2 * 3 - 2 * COUNTS @ np.log(p))
    parts = CATEGORICAL, p, range(4)
    np.testing.assert_allclose(mle.score(*parts, weights=COUNTS), 0, atol=1e-12)
    information = mle.information(*parts, weights=COUNTS)
    np.testing.assert_allclose(np.linalg.pinv(information, rtol=1e-9), fit.cov(), rtol=1e-6)


def test_the_rest_of_a_simplex_shares_what_a_fixed_element_leaves():
    fit = mle.fit(CATEGORICAL, range(4), weights=COUNTS, fixed={0: 0.55})
    np.testing.assert_allclose(fit.params, [0.55, 0.1, 0.2, 0.15], rtol=1e-9)


def test_a_covariance_matrix_has_wishart_s_errors():
    def normal(p, y):
        return stats.multivariate_normal.logpdf(y, p["mean"], p["cov"])

    y = np.random.default_rng(0).normal(size=(30, 2)) @ [[2, 1], [0, 0.5]]
    model = mle.Model(normal, constraints={"cov": c.positive_definite})
    fit, s = mle.fit(model, y, init={"mean": [0, 0], "cov": np.eye(2)}), np.cov(y.T, ddof=0)
    np.testing.assert_allclose(fit.params["cov"], s, rtol=1e-9)
    truth = (np.einsum("ik,jl", s, s) + np.einsum("il,jk", s, s)).reshape(4, 4) / 30
    np.testing.assert_allclose(fit.cov()[:4, :4], truth, rtol=1e-5)
    assert fit.names[:2] == ["cov[0, 0]", "cov[0, 1]"]
    assert fit.bic == pytest.approx(5 * np.log(30) - 2 * fit.loglik)


def test_matrix_scores_are_projected():
    slopes = np.arange(9.0).reshape(3, 3)
    model = mle.Model(
        lambda p, y: jnp.sum((p["cov"] + p["corr"]) * slopes),
        constraints={"cov": c.positive_definite, "corr": c.correlation},
    )
    score = mle.score(model, {"cov": np.eye(3), "corr": np.eye(3)}, [0])
    np.testing.assert_array_equal(score["cov"], (slopes + slopes.T) / 2)
    np.testing.assert_array_equal(score["corr"], score["cov"] * (1 - np.eye(3)))


@pytest.mark.parametrize(
    ("constraint", "init", "fixed", "words"),
    [
        (c.positive, 0, None, "Start strictly inside"),
        (c.real, np.nan, None, "Start at a finite number"),
        (c.unit_interval, [0.5, 1], None, r"params\[1\] = 1.0.*unit_interval"),
        (c.positive, [1, 1], {1: -1}, "fixed has.*not beyond it"),
        (c.ordered, [0, 0], None, "ordered"),
        (c.ordered, [0, 1, 2], {0: 1.5}, "with the fixed values in their places"),
        (c.simplex, [0.5, 0.6], None, "simplex"),
        (c.simplex, [0.5, 0.3, 0.2], {0: 1.1}, "simplex"),
        (c.simplex, 1, None, "needs a vector"),
        (c.positive_definite, [[1, 2], [2, 1]], None, "positive_definite"),
        (c.positive_definite, [[1, 0], [0.5, 1]], None, "positive_definite"),
        (c.positive_definite, np.ones((2, 3)), None, "square matrix"),
        (c.correlation, 2 * np.eye(2), None, "correlation"),
        (c.correlation, np.eye(2), {(0, 1): 0}, "only as a whole"),
        (c.greater_than([0, 0]), [1, 1, 1], None, "does not broadcast"),
        ({2: c.positive}, [1, 1], None, "counted from 0"),
        ([c.positive] * 3, np.ones(2), None, "counted from 0"),
    ],
)
def test_a_start_outside_its_constraint_is_refused(constraint, init, fixed, words):
    with pytest.raises(mle.InputError, match=words):
        mle.fit(mle.Model(lambda p, y: y, constraints=constraint), [1], init=init, fixed=fixed)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [((1, 1), "must be below"), ((0, None), "math.inf"), (("a", 1), "concrete numbers")],
)
def test_bad_bounds_are_refused(bounds, words):
    with pytest.raises(mle.InputError, match=words):
        c.interval(*bounds)
