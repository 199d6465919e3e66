"""One fit to real data, and then a hundred thousand fits at once."""

import time

import jax.numpy as jnp
import numpy as np

import mlejax as mle


def weibull(params, t):
    shape, z = params["shape"], t / params["scale"]
    return jnp.log(shape / params["scale"]) + (shape - 1) * jnp.log(z) - z**shape


model = mle.Model(weibull, constraints=mle.constraints.positive)

# Weeks that 16 leukaemia patients survived (Feigl and Zelen, 1965).
weeks = [56, 65, 17, 7, 16, 22, 3, 4, 2, 3, 8, 4, 3, 30, 4, 43]
fit = mle.fit(model, weeks, init={"scale": 10.0, "shape": 1.0})
print(fit.summary())

# Is 16 enough for those intervals? Repeat the study many times, with the estimates as the truth.
truth = fit.params
samples = truth["scale"] * np.random.default_rng(0).weibull(truth["shape"], (100_000, len(weeks)))
start = time.perf_counter()
fits = mle.fit_batch(model, samples, init=truth)
print(f"\n{fits} in {time.perf_counter() - start:.1f} s, compilation included")

lower, upper = fits.confint(0.95)
for name, value in truth.items():
    covered = np.mean((lower[name] < value) & (value < upper[name]))
    bias = np.mean(fits.params[name]) / value - 1
    print(f"{name}: bias {bias:+.1%}, and the 95% interval covers the truth in {covered:.1%}")
