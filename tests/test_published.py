"""The default method gives the published estimates, log-likelihoods and errors, to their digits.

The sources are those of test_paths.py, which follows the textbook methods' iterates.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid
from jax.scipy import stats

import mlejax as mle
from tests import densities, reference
from tests.densities import model, positive
from tests.test_paths import assert_printed, trials


def assert_fit(fit, estimates, loglik):
    assert fit.converged
    assert_printed(
        np.hstack([fit.params[name] for name in estimates]), " ".join(estimates.values())
    )
    assert_printed(fit.loglik, loglik)


def test_muon_decay():
    fit = mle.fit(densities.muon, reference.MUON, init={"alpha": 0})
    assert_fit(fit, {"alpha": "0.4943927"}, "-19.58454")
    assert_printed(fit.stderr()["alpha"], "0.29708")


def test_rainfall():
    inches = reference.classic("illinois_rain")["inches"]
    fit = mle.fit(densities.gamma, inches, init={"shape": 1, "rate": 1})
    assert_fit(fit, {"shape": "0.4407915", "rate": "1.9643809"}, "185.34772")
    assert fit.names == ["rate", "shape"]
    for matrix in np.linalg.inv(fit.cov()), mle.information(densities.gamma, fit.params, inches):
        assert_printed(matrix, "25.9303 -115.558; -115.558 1392.242")


@pytest.mark.parametrize("method", ["auto", "newton", "trust_region"])
def test_leukaemia(method):
    for scale, shape in (1, 1), (10, 1), (20, 2):
        init = {"scale": scale, "shape": shape}
        fit = mle.fit(densities.weibull, reference.LEUKAEMIA, init=init, method=method)
        assert_fit(fit, {"scale": "17.20194", "shape": "0.9218849"}, "-62.09617")
        assert_printed(list(fit.stderr().values()), "4.95047 0.176128")


def test_truncated_poisson():
    @model(rate=positive)
    def truncated(p, y):
        return stats.poisson.logpmf(y, p["rate"]) - jnp.log(-jnp.expm1(-p["rate"]))

    values, frequencies = reference.TRUNCATED.values()
    fit = mle.fit(truncated, values, weights=frequencies, init={"rate": 2})
    assert fit.converged
    assert_printed(
        [fit.params["rate"], fit.stderr()["rate"], fit.n_obs], "0.8924961 0.0238989 2423"
    )


def test_weight_loss():
    @model(variance=positive)
    def decay(p, weight, days):
        b = p["b"]
        return stats.norm.logpdf(weight, b[0] + b[1] * jnp.exp(-b[2] * days), p["variance"] ** 0.5)

    data = reference.dataset("MASS", "wtloss")
    fit = mle.fit(decay, data["Weight"], data["Days"], init={"b": [90, 95, 0.005], "variance": 1})
    assert_fit(fit, {"b": "81.37382 102.6841 0.004884401", "variance": "0.7547057"}, "-66.46769")


def test_beetles():
    y, x, weights = trials(*reference.BEETLES.values())
    for start in [0, 0], [2, 1]:
        fit = mle.fit(densities.logit, y, x, weights=weights, init={"beta": start})
        assert_fit(fit, {"beta": "-60.71745 34.27033"}, "-186.2354")
        assert_printed(fit.stderr()["beta"], "5.18071 2.91214")


def test_coupons():
    y, x, weights = trials(*reference.classic("coupons").values())
    for start in [0, 0], [0.15, 0.15]:
        fit = mle.fit(densities.logit, y, x, weights=weights, init={"beta": start})
        assert_fit(fit, {"beta": "-2.185505 0.108719"}, "-584.3816")


def test_cattle_virus():
    def outcome(p, y, t):
        dead, not_normal = sigmoid(p["cuts"] + p["slope"] * t)
        return jnp.log(jnp.stack([dead, 1 - not_normal, not_normal - dead])[y])

    titre, *counts = reference.CATTLE.values()
    fit = mle.fit(
        mle.Model(outcome, constraints={"cuts": mle.constraints.ordered}),
        np.repeat([0, 1, 2], 6),
        np.tile(titre * np.log(10), 3),
        weights=np.concatenate(counts),
        init={"cuts": [0, 1], "slope": 0},
    )
    assert_fit(fit, {"cuts": "-4.50477 -2.61918", "slope": "0.906043"}, "-46.98742")


def test_chlorine():
    @model(sd=positive)
    def decay(p, y, weeks):
        mean = p["a"] + (0.49 - p["a"]) * jnp.exp(-p["b"] * (weeks - 8))
        return stats.norm.logpdf(y, mean, p["sd"])

    weeks, chlorine = reference.classic("chlorine").values()
    fit = mle.fit(decay, chlorine, weeks, init={"a": 0.3, "b": 0.02, "sd": 1})
    a, b, sd = fit.params.values()
    assert fit.converged
    assert_printed([a, b, len(weeks) * sd**2], "0.390140 0.101633 0.00500168")
