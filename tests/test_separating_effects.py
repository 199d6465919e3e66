"""Random effects that separate the rows leave maxima that only the approximate integral has."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import mlejax as mle
from mlejax.models import glm, mixed

pytestmark = pytest.mark.filterwarnings("ignore::mlejax.ConvergenceWarning")

RNG = np.random.default_rng(0)
G, T = np.repeat(np.arange(30), 4), RNG.normal(size=120)
ALIKE, CUT = 1.0 * (RNG.random(30) < 0.4)[G], 1.0 * (RNG.normal(size=30)[G] < T)
MIXED = 1.0 * (RNG.logistic(size=120) < 2 * RNG.normal(size=30)[G])
X, INIT = {"g": G, "t": T}, {"b": np.zeros(2), "sd": 1.0}


def logit(p, y, x, z):
    return -jnp.logaddexp(0, (1 - 2 * y) * (p["b"][0] + p["b"][1] * x["t"] + p["sd"] * z["g"]))


def model(nodes=1, bound=mle.constraints.positive):
    return mle.marginal(logit, {"g": ()}, nodes=nodes, constraints={"sd": bound})


def exact(y, b, sd):
    z = np.linspace(-7, 7, 100_001)
    rows = special.log_expit((2 * y - 1)[:, None] * ((b[0] + b[1] * T)[:, None] + sd * z[None]))
    groups = rows.reshape(30, 4, -1).sum(axis=1) - z[None] ** 2 / 2
    return np.sum(special.logsumexp(groups, axis=1) - special.logsumexp(-(z**2) / 2))


@pytest.mark.parametrize("nodes", [1, 15])
@pytest.mark.parametrize("y", [ALIKE, CUT], ids=["all 0 or all 1", "a threshold for each group"])
def test_a_maximum_of_the_approximation_alone_is_diverged(y, nodes, tmp_path):
    fit = mle.fit(model(nodes), y, X, init=INIT)
    b, sd = fit.params["b"], fit.params["sd"]
    assert exact(y, 2 * b, 2 * sd) > exact(y, b, sd)
    assert fit.status == mle.Status.DIVERGED and not fit.identified["sd"]
    assert "effects separate the rows" in fit.message and "sd growing" in fit.message
    assert np.isnan(fit.cov()).all()
    fit.save(tmp_path / "fit")
    assert mle.load(tmp_path / "fit").message == fit.message


@pytest.mark.parametrize(
    ("link", "terms"),
    [("cloglog", "(1 | g)"), ("probit", "(1 | h/g)"), ("logit", "offset(t / 9) + (1|g) + (1|c)")],
)
def test_in_any_link_and_layout(link, terms):
    frame = pd.DataFrame({"y": ALIKE, "h": G // 3, "c": np.arange(120) % 4} | X)
    fit = mle.fit(mixed(glm("binomial", link=link)), f"y ~ t + {terms}", frame)
    assert "effects separate the rows" in fit.message


@pytest.mark.parametrize("way", ["host", "compiled", "traced"])
def test_every_driver_agrees(way):
    def statuses(y):
        return mle.fit_batch(model(), y, X, init=INIT).status

    with jax.enable_x64(), mle.options(**{"plan": "cpu"} if way == "compiled" else {}):
        found = (jax.jit(statuses) if way == "traced" else statuses)(np.stack([MIXED, ALIKE, CUT]))
    assert found.tolist() == [mle.Status.CONVERGED, mle.Status.DIVERGED, mle.Status.DIVERGED]


def test_only_rows_that_count_can_spoil_the_separation():
    y = np.concatenate([np.argsort(np.argsort(T[:4])) % 2, ALIKE[4:]])
    assert mle.fit(model(), y, X, init=INIT).converged
    assert mle.fit(model(), y, X, init=INIT, weights=2 * (G > 0)).status == mle.Status.DIVERGED


def test_a_deviation_that_cannot_grow_has_a_real_maximum():
    assert mle.fit(model(), ALIKE, X, init=INIT, fixed={"sd": 5.0}).converged
    assert mle.fit(model(), ALIKE, X, init=INIT, penalty=lambda p: p["sd"] ** 2 / 8).converged
    bounded = mle.fit(model(bound=mle.constraints.interval(0, 5)), ALIKE, X, init=INIT)
    assert bounded.status == mle.Status.BOUNDARY


def test_rows_that_are_merely_fitted_closely_are_not_separated():
    def study(sd, y, x, z):
        return -((y - sd * z["g"]) ** 2) / 2

    one_each = mle.marginal(study, {"g": ()}, constraints=mle.constraints.positive)
    for y in 1.3 * T, 100 * T:
        fit = mle.fit(one_each, y, {"g": np.arange(120)}, init=1.0)
        assert fit.converged and fit.params**2 == pytest.approx(np.mean(y**2) - 1)
