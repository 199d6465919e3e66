"""A D-optimal design for a dose-response curve, by the gradient of the expected information.

For a two-parameter logit the answer is known: half the subjects at each of the two doses where the
linear predictor is ±1.5434 (Abdelbasit and Plackett, JASA 78, 1983).
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import mlejax as mle

jax.config.update("jax_enable_x64", True)


def logit(params, y, dose):
    eta = params["slope"] * (dose - params["ed50"])
    return y * eta - jnp.logaddexp(0, eta)


model = mle.Model(logit, support=mle.support.finite([0, 1]))
guess = {"ed50": 5.0, "slope": 0.8}


@jax.jit
@jax.value_and_grad
def loss(design):
    doses, shares = design[:6], jax.nn.softmax(design[6:])
    # The outcomes are not yet known, and the expectation needs only their form.
    information = mle.information(model, guess, np.zeros(6), doses, weights=shares, kind="expected")
    return -jnp.linalg.slogdet(information)[1]


start = np.append([0.0, 1, 3, 6, 8, 9], np.zeros(6))
design = minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-9}).x
doses, shares = design[:6], np.asarray(jax.nn.softmax(design[6:]))
eta = guess["slope"] * (doses - guess["ed50"])

for sign in -1, 1:
    there = np.abs(eta - sign * 1.5434) < 1e-4
    print(f"{shares[there].sum():.4f} of the subjects at dose {doses[there].mean():.4f}")
    assert abs(shares[there].sum() - 0.5) < 1e-6
