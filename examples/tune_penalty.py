"""Tune a ridge penalty by the gradient of the held-out log-likelihood, through the fit."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import mlejax as mle

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
x = rng.standard_normal((1200, 30))
y = rng.random(1200) < 1 / (1 + np.exp(-x @ rng.normal(0, 0.3, 30)))
train, held_out = slice(200), slice(200, None)


def logistic(beta, y, x):
    return y * (x @ beta) - jnp.logaddexp(0, x @ beta)


@jax.jit
@jax.value_and_grad
def loss(log_strength):
    def ridge(beta):
        return jnp.exp(log_strength[0]) * jnp.sum(beta**2) / 2

    fit = mle.fit(logistic, y[train], x[train], init=np.zeros(30), penalty=ridge)
    return -mle.loglik(logistic, fit.params, y[held_out], x[held_out])


best = minimize(loss, np.zeros(1), jac=True, method="L-BFGS-B")
print(f"Strength 1.0: held-out log-likelihood {-loss(np.zeros(1))[0]:.1f}")
print(f"Strength {np.exp(best.x[0]):.1f}: {-best.fun:.1f}, after {best.nfev} fits")
print(f"The coefficients' own precision is {1 / 0.3**2:.1f}")
