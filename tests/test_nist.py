"""NIST's nonlinear regressions from a plain normal log-density, with the default method."""

import functools

import numpy as np
from jax.scipy import stats

import mlejax as mle
from tests.densities import model, positive
from tests.reference import nist


@functools.cache
def normal_errors(mean):
    @model(sigma=positive)
    def density(p, y, x):
        return stats.norm.logpdf(y, mean(p["b"], x), p["sigma"])

    return density


def fit_from(problem, start):
    init = {"b": np.array(start), "sigma": 1.0}
    return mle.fit(normal_errors(problem.mean), problem.y, problem.x, init=init)


def test_every_run_has_six_digits_with_the_default_settings():
    for name, problem in nist().items():
        for start in (problem.start1, problem.start2):
            fit = fit_from(problem, start)
            assert fit.converged, (name, start)
            np.testing.assert_allclose(fit.params["b"], problem.certified, rtol=1e-6, err_msg=name)


def test_a_ridge_of_merged_exponentials_is_left_through_its_middle():
    problem = nist()["Lanczos3"]
    init = {"b": np.array(problem.start2), "sigma": 3.0}
    fit = mle.fit(normal_errors(problem.mean), problem.y, problem.x, init=init)
    np.testing.assert_allclose(np.sort(fit.params["b"]), np.sort(problem.certified), rtol=1e-6)
