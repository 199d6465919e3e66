"""The gallery's statuses, messages and errors."""

import itertools
import re

import numpy as np
import pytest

import mlejax as mle
from mlejax import Status
from tests.gallery import GALLERY, N, design, fit_case, noise, t, years

# What the limiting model still estimates.
IDENTIFIED = {
    "quasi-complete separation": ["beta[0]", "beta[1]"],
    "separation by a combination": ["beta[0]"],
    "separation, started far along": ["beta[0]", "beta[1]"],
    "separation in small units": ["beta[0]", "beta[1]"],
    "a level with only zeros": ["beta[0]", "beta[1]"],
    "the baseline has only zeros": ["beta[1]"],
    "underdispersion, by size": ["eta"],
    "dummy trap": ["sigma"],
    "a column in two units": ["beta[0]", "sigma"],
    "a column of zeros": ["beta[0]", "beta[1]", "sigma"],
    "a parameter without effect": ["a"],
    "a maximum without curvature": ["b"],
    "a road that levels off slowly": ["b"],
}


@pytest.mark.parametrize("name", GALLERY)
def test_status(name):
    status, named = GALLERY[name][:2]
    fit = fit_case(name)
    assert fit.status == Status[status], fit.message
    cause = fit.message.partition(". ")[0].partition(": ")[2]
    # One letter is in any sentence, unless it stands where a name does.
    as_name = rf"(with|determine|at|on|and|,) {re.escape(named)}( =| growing| falling|:|,| and)"
    assert re.search(as_name, cause) if len(named) == 1 else named in cause
    errors = np.sqrt(np.diag(fit.cov()))
    if status == "CONVERGED":
        assert np.all(np.isfinite(errors) & (errors > 0))
    elif status != "BOUNDARY":
        assert [*itertools.compress(fit.names, ~np.isnan(errors))] == IDENTIFIED.get(name, [])


def test_weak_identification_has_the_errors_of_a_centred_design():
    fit = fit_case("quadratic in calendar years")
    centred = design(years - 2000, (years - 2000) ** 2)
    beta, squares = np.linalg.lstsq(centred, noise)[:2]
    shift = np.array([[1, -2000, 2000**2], [0, 1, -4000], [0, 0, 1]])
    cov = shift @ np.linalg.inv(centred.T @ centred) @ shift.T * squares / N
    np.testing.assert_allclose(fit.params["beta"], shift @ beta, rtol=1e-7)
    np.testing.assert_allclose(fit.stderr()["beta"], np.sqrt(np.diag(cov)), rtol=1e-6)


def test_on_a_bound_the_others_keep_their_errors():
    fit = fit_case("no variance between studies")
    precision = 1 / (1 + t**2)
    assert fit.params["between"] == 0 and np.isnan(fit.stderr()["between"])
    assert fit.params["mean"] == pytest.approx(np.average(0.3 * noise, weights=precision), 1e-9)
    assert fit.stderr()["mean"] == pytest.approx(precision.sum() ** -0.5, 1e-8)
    assert fit_case("muon at its bound").params["alpha"] == 1


@pytest.mark.parametrize("name", ["an empty category", "the last categories are empty"])
def test_on_a_face_of_the_simplex(name):
    fit, shares = fit_case(name), np.bincount(GALLERY[name][3], minlength=4) / N
    np.testing.assert_allclose(fit.params["p"], shares, rtol=1e-9)
    expected = np.where(shares > 0, np.sqrt(shares * (1 - shares) / N), np.nan)
    np.testing.assert_allclose(fit.stderr()["p"], expected, rtol=1e-6)


def test_a_raw_method_stays_on_a_saddle_and_says_so():
    raw = mle.Method(mle.directions.Newton(), mle.steps.Full())
    fit = fit_case("an exact saddle", method=raw)
    assert fit.status == Status.NOT_MAXIMUM and fit.params == {"a": 0, "b": 0}
    assert fit_case("an exact saddle", method="newton").converged


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_a_loose_tolerance_does_not_turn_a_road_into_a_maximum(tol):
    assert fit_case("quasi-complete separation", tol=tol).status == Status.DIVERGED
