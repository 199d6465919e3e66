"""NIST's nonlinear regressions from a plain normal log-density, with the default method."""

import functools

import numpy as np
from jax.scipy import stats

import mlejax as mle
from tests.densities import model, positive, quiet
from tests.reference import nist


@functools.cache
def normal_errors(mean):
    @model(sigma=positive)
    def density(p, y, x):
        return stats.norm.logpdf(y, mean(p["b"], x), p["sigma"])

    return density


def test_nearly_every_run_has_six_digits_and_no_miss_is_falsely_converged():
    misses = []
    for name, problem in nist().items():
        density = normal_errors(problem.mean)
        for start in (problem.start1, problem.start2):
            init = {"b": np.array(start), "sigma": 1.0}
            fit = quiet(mle.fit, density, problem.y, problem.x, init=init, max_steps=10_000)
            if not np.allclose(fit.params["b"], problem.certified, rtol=1e-6, atol=0):
                misses.append((name, start, fit))
                if fit.converged:
                    assert_local_maximum(density, fit, problem)
    assert len(misses) <= 2, misses


def test_a_ridge_of_merged_exponentials_is_left_through_its_middle():
    problem = nist()["Lanczos3"]
    init = {"b": np.array(problem.start2), "sigma": 3.0}
    fit = mle.fit(normal_errors(problem.mean), problem.y, problem.x, init=init)
    np.testing.assert_allclose(np.sort(fit.params["b"]), np.sort(problem.certified), rtol=1e-6)


def assert_local_maximum(density, fit, problem):
    information = mle.information(density, fit.params, problem.y, problem.x)
    score = mle.score(density, fit.params, problem.y, problem.x)
    scale = np.diag(information) ** -0.5
    white = np.linalg.solve(
        np.linalg.cholesky(information * np.outer(scale, scale)),
        scale * np.append(score["b"], score["sigma"]),
    )
    assert white @ white < 1e-8
