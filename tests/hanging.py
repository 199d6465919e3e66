"""Batches that would deadlock XLA's thread pool. `test_hangs` runs them with a time limit."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import mlejax as mle
from mlejax._jaxpr import interpreter
from mlejax._run import plans

RNG = np.random.default_rng(0)
DISTANCE = np.abs(np.subtract.outer(*2 * [np.linspace(0, 5, 20)]))
PROCESSES = RNG.multivariate_normal(np.zeros(20), np.exp(-DISTANCE), size=64)


def process(p, y):
    covariance = jnp.exp(p[0] - DISTANCE * jnp.exp(-p[1]))
    return stats.multivariate_normal.logpdf(y, jnp.zeros(20), covariance)


def fit_processes(y=PROCESSES):
    return mle.fit_batch(mle.Model(process, joint=True), y, init=np.zeros(2))


def many_coefficients():
    y, x = RNG.random((320, 400)) < 0.5, RNG.normal(size=(400, 32))
    fits = mle.fit_batch(mle.models.glm("binomial"), y, x)
    assert fits.converged.all() and np.isfinite(fits.stderr("sandwich")["beta"]).all()


def many_runaways():
    y, x = RNG.random((600, 30)) < 0.5, RNG.normal(size=(30, 13))
    status = mle.fit_batch(mle.models.glm("binomial"), y, x).status
    assert np.sum(status == mle.Status.DIVERGED) > 100 < np.sum(status == mle.Status.CONVERGED)


def a_density_that_factors_a_matrix():
    assert fit_processes().converged.all()
    with mle.options(plan="gpu"):
        assert fit_processes().converged.all()


def the_users_own_threads():
    with ThreadPoolExecutor(3) as pool:
        assert all(fits.converged.all() for fits in pool.map(fit_processes, [PROCESSES] * 3))


def traced_fits_in_threads():
    model = mle.Model(process, joint=True)
    with jax.enable_x64(True):
        y = jnp.asarray(PROCESSES[:16])
        mapped = jax.jit(jax.vmap(lambda y: mle.fit(model, y, init=np.zeros(2)).converged))
        program = mapped.lower(y).compile()
    with ThreadPoolExecutor(6) as pool:
        assert all(pool.map(lambda y: np.mean(np.asarray(program(y))) > 0.9, [y] * 6))


def a_density_that_takes_a_fourier_transform():
    def whittle(p, y):
        spectrum = jnp.abs(jnp.fft.fft(jnp.zeros(len(y)).at[:2].set(jnp.array([1, p[1]])))) ** 2
        power = jnp.abs(jnp.fft.fft(y)) ** 2 / len(y)
        return -jnp.sum(p[0] + jnp.log(spectrum) + power / spectrum / jnp.exp(p[0])) / 2

    noise = RNG.normal(size=(200, 2049))
    y, model = noise[:, 1:] + 0.5 * noise[:, :-1], mle.Model(whittle, joint=True)
    with ThreadPoolExecutor(4) as pool:
        for fits in pool.map(lambda y: mle.fit_batch(model, y, init=np.array([0, 0.1])), [y] * 4):
            assert abs(np.median(fits.params[:, 1]) - 0.5) < 0.02


if __name__ == "__main__":
    warnings.simplefilter("ignore", mle.ConvergenceWarning)
    plans._COMPILING = 0  # It is compiled programs that can hang, in whichever thread.
    interpreter._COMPILE = -np.inf
    globals()[sys.argv[1]]()
