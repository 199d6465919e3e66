"""Every named method against every ready-made model, singly and in a batch."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import mlejax as mle
from mlejax import models
from mlejax._solve.methods import _NAMED

ROWS, RNG = 150, np.random.default_rng(2)
X = np.c_[np.ones(ROWS), RNG.uniform(-1, 1, ROWS)]
GROUPED = mle.design("(1 | g)", {"g": np.arange(ROWS) // 15})
SLOPES, BETA = X[:, 1:], {"beta": [1.0, 0.3]}


def line(beta, x):
    return beta[0] * jnp.exp(beta[1] * x[0])


def plain_poisson(p, y, x):
    return y * (x @ p["beta"]) - jnp.exp(x @ p["beta"]) - gammaln(y + 1)


def plain_weibull(p, y, x):
    z = p["shape"] * (jnp.log(y) - x @ p["beta"])
    return jnp.log(p["shape"] / y) + z - jnp.exp(z)


# Each model, the parameters that its data are drawn at, and its covariates.
CASES = {
    "normal": (models.normal, {"loc": 1, "scale": 2}, None),
    "logistic": (models.logistic, {"loc": 1, "scale": 2}, None),
    "student_t": (models.student_t, {"loc": 1, "scale": 2, "df": 3}, None),
    "exponential": (models.exponential, {"rate": 2}, None),
    "gamma": (models.gamma, {"shape": 3, "rate": 2}, None),
    "weibull": (models.weibull, {"shape": 2, "scale": 3}, None),
    "lognormal": (models.lognormal, {"mu": 0, "sigma": 0.5}, None),
    "beta": (models.beta, {"a": 2, "b": 3}, None),
    "gev": (models.gev, {"loc": 0, "scale": 1, "shape": 0.1}, None),
    "generalized_pareto": (models.generalized_pareto, {"scale": 1, "shape": 0.2}, None),
    "poisson": (models.poisson, {"mean": 3}, None),
    "negative_binomial": (models.negative_binomial, {"mean": 4, "size": 2}, None),
    "multivariate_normal": (models.multivariate_normal, {"mean": [0, 1], "cov": np.eye(2)}, None),
    "glm normal": (models.glm("normal"), BETA | {"sigma": 1}, X),
    "glm binomial": (models.glm("binomial"), BETA, X),
    "glm probit": (models.glm("binomial", "probit"), BETA, {"design": X, "trials": [5] * ROWS}),
    "glm poisson": (models.glm("poisson"), BETA, X),
    "glm gamma": (models.glm("gamma"), BETA | {"shape": 3}, X),
    "glm negative_binomial": (models.glm("negative_binomial"), BETA | {"size": 2}, X),
    "regression": (models.regression(line), BETA | {"sigma": 0.3}, SLOPES),
    "multinomial": (models.multinomial(3), {"beta": [[0.2, 0.1], [0.5, -0.5]]}, X),
    "ordered": (models.ordered(3), {"beta": [1.0], "cuts": [-0.5, 0.5]}, SLOPES),
    "linear": (
        models.linear(models.weibull, scale="log"),
        {"beta_scale": [1.0, 0.3], "shape": 2},
        X,
    ),
    "zero_inflated": (models.zero_inflated(models.poisson), {"mean": 4, "zero_prob": 0.3}, None),
    "truncated": (models.truncated(models.normal, 0, np.inf), {"loc": 2, "scale": 1}, None),
    "mixture": (
        models.mixture(models.normal, 2),
        {"weights": [0.4, 0.6], "loc": [-3, 3], "scale": [1, 1]},
        None,
    ),
    "censored": (models.censored(models.weibull), None, None),
    "extended": (models.extended(models.normal, "total"), None, None),
    "mixed": (models.mixed(models.glm("normal")), None, GROUPED),
    "cox": (models.cox(), None, SLOPES),
    "plain poisson": (mle.Model(plain_poisson, support=mle.support.integers(), init=BETA), BETA, X),
    "plain weibull": (
        mle.Model(
            plain_weibull,
            constraints={"shape": mle.constraints.positive},
            support=mle.support.positive,
            init=BETA | {"shape": 1.5},
        ),
        BETA | {"shape": 2},
        X,
    ),
}


def samples(name):
    model, params, x = CASES[name]
    if params is not None:
        size = {"n": ROWS} if x is None else {"x": x}
        return np.stack([mle.simulate(model, params, seed=seed, **size) for seed in range(2)])
    times = np.random.default_rng(0).weibull(2, (2, ROWS))
    if name in ("extended", "mixed"):
        return times + np.sin(np.arange(ROWS) // 15)
    if name == "cox":
        return {"time": times, "event": times < 1.2}
    return {"lower": np.minimum(times, 1.2), "upper": np.where(times < 1.2, times, np.inf)}


def test_no_ready_made_model_is_left_out():
    assert {name.split()[0] for name in CASES} >= set(models.__all__) - {"CoxStep"}


@pytest.mark.parametrize("name", CASES)
def test_every_method_finds_the_same_maximum(name):
    (model, _, x), ys = CASES[name], samples(name)
    first = {key: column[0] for key, column in ys.items()} if isinstance(ys, dict) else ys[0]
    start = {"init": BETA} if name == "regression" else {}
    wanted = mle.fit_batch(model, ys, x, **start)
    for method in _NAMED:
        if method == "scoring" and name == "mixed":  # Each step would take thousands of integrals.
            continue
        if method == "scoring" and isinstance(ys, dict):
            with pytest.raises(mle.InputError, match="sampler"):
                mle.fit_batch(model, ys, x, method=method)
            continue
        batch = mle.fit_batch(model, ys, x, method=method, **start)
        single = mle.fit(model, first, x, method=method, **start)
        assert_allclose(
            [*batch.loglik, single.loglik], wanted.loglik[[0, 1, 0]], 0, 1e-9, True, method
        )
        assert_allclose(batch.cov(), wanted.cov(), 1e-3, 1e-7, err_msg=method)

    # The model and its fit also survive a copy.
    assert pickle.loads(pickle.dumps(model)) == copy.deepcopy(model) == model
    assert_allclose(pickle.loads(pickle.dumps(single)).cov("opg"), single.cov("opg"))


@pytest.mark.compiled
@pytest.mark.parametrize("name", ["glm binomial", "plain poisson", "plain weibull"])
def test_scoring_in_a_compiled_batch(name):
    (model, _, x), ys = CASES[name], samples(name)
    scored, wanted = (mle.fit_batch(model, ys, x, method=m) for m in ("scoring", "auto"))
    assert_allclose(scored.loglik, wanted.loglik, rtol=1e-11)
