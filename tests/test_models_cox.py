"""The Cox model against R, and against its definition written as plain loops."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import mlejax as mle
from mlejax import models
from tests import reference
from tests.quick_compile import once

RNG = np.random.default_rng(0)
Y = {"time": RNG.integers(1, 8, 45).astype(float), "event": RNG.random(45) < 0.7}
X = {"design": RNG.normal(size=(45, 2)), "strata": RNG.integers(0, 3, 45), "offset": RNG.random(45)}
COUNTS = RNG.integers(0, 4, 45)


def by_definition(ties, beta, y, x):
    """The log partial likelihood, the rows' score residuals, and the information."""
    design, eta = x["design"], x["design"] @ beta + x["offset"]
    total, residuals, information = 0.0, np.zeros_like(design), 0.0
    for stratum, time in set(zip(x["strata"], y["time"], strict=True)):
        at_risk = (x["strata"] == stratum) & (y["time"] >= time)
        dying = at_risk & (y["time"] == time) & y["event"]
        total += eta[dying].sum()
        for j in range(dying.sum()):
            part = 1 - dying[at_risk] * j / dying.sum() * (ties == "efron")
            log_risk = logsumexp(eta[at_risk], b=part)
            shares = part * np.exp(eta[at_risk] - log_risk)
            gaps = design[at_risk] - shares @ design[at_risk]
            total -= log_risk
            residuals[at_risk] += (dying[at_risk] / dying.sum() - shares)[:, None] * gaps
            information += gaps.T * shares @ gaps
    return total, residuals, information


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_r_fits_need_no_start(ties):
    case = reference.r_fit(f"cox_{ties}")
    fit = mle.fit(models.cox(ties), {"time": case.data["y"], "event": case.data["event"]}, case.X)
    np.testing.assert_allclose(fit.params["beta"], case.estimates, rtol=1e-6)
    np.testing.assert_allclose(fit.stderr()["beta"], case.se, rtol=1e-6)
    assert fit.loglik == pytest.approx(case.loglik, abs=1e-9)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_strata_weights_residuals_and_huge_predictors_follow_the_definition(ties):
    def evaluate(beta, weights):
        def terms(beta):
            values = models.cox(ties).logpdf({"beta": beta}, Y, X, weights=weights)
            return values, values.sum()

        return jax.jacfwd(terms, has_aux=True)(beta)

    betas = np.array([[0.5, -1.0], [0.5, -1.0], [900.0, -400.0], [900.0, -400.0]])
    weights = np.array([np.ones(45), COUNTS] * 2)
    results = once(lambda *cases: jax.lax.map(lambda c: evaluate(*c), cases), betas, weights)
    for beta, counts, scores, total in zip(betas, weights, *results, strict=True):
        copies = np.repeat(np.arange(45), counts.astype(int))
        y, x = jax.tree.map(lambda a, copies=copies: a[copies], (Y, X))
        wanted, residuals, _ = by_definition(ties, beta, y, x)
        assert total == pytest.approx(wanted, rel=1e-12)
        np.testing.assert_allclose(scores[copies] / counts[copies, None], residuals, atol=1e-9)


def test_the_lower_bound_is_the_published_one_and_the_extended_step_climbs_faster():
    model = models.cox("breslow")
    bound = once(model.lower_bound, Y, X, COUNTS)
    wanted = 0
    for i in np.flatnonzero(Y["event"] * COUNTS):
        members = COUNTS * (X["strata"] == X["strata"][i]) * (Y["time"] >= Y["time"][i])
        gaps = X["design"] - members @ X["design"] / members.sum()
        wanted += COUNTS[i] * gaps.T * members @ gaps / 2
    np.testing.assert_allclose(bound, wanted, rtol=1e-12)

    method = mle.Method(mle.directions.LowerBound(model.lower_bound), models.CoxStep())
    fit = mle.fit(
        model, Y, X, weights=COUNTS, method=method, record=True, init={"beta": [3.0, 3.0]}
    )
    assert (np.diff(fit.path.loglik) > -1e-11).all()
    y, x = jax.tree.map(lambda a: np.repeat(a, COUNTS, axis=0), (Y, X))
    start, first = fit.path.params["beta"][:2]
    full = np.linalg.solve(bound, by_definition("breslow", start, y, x)[1].sum(axis=0))
    assert (first - start)[0] / full[0] == pytest.approx((first - start)[1] / full[1])
    assert (first - start)[0] / full[0] > 2
    _, residuals, information = by_definition("breslow", fit.params["beta"], y, x)
    np.testing.assert_allclose(residuals.sum(axis=0), 0, atol=1e-4)
    np.testing.assert_allclose(fit.cov(), np.linalg.inv(information), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: models.cox("exact"), "ties is 'exact'"),
        (lambda: mle.fit(models.cox(), Y["time"], X), "needs {'time'"),
        (lambda: mle.fit(models.cox(), Y | {"strata": COUNTS}, X["design"]), "Strata go in x"),
        (lambda: mle.fit(models.cox(), Y, X["offset"]), "must be a matrix"),
        (lambda: mle.fit(models.cox(), Y), "x is missing"),
        (lambda: mle.fit(models.cox(), Y | {"event": Y["event"] + 1}, X), "neither 0 nor 1"),
        (lambda: mle.fit(models.cox(), Y, X, weights=COUNTS / 2), "whole number"),
    ],
)
def test_misuse_is_explained(call, cause):
    with pytest.raises(mle.InputError, match=cause):
        call()
