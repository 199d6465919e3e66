"""Each row's influence on a Weibull fit, as the derivative of the estimates in the row's weight.

This is the infinitesimal jackknife: one reverse pass for each parameter takes the place of a refit
for each row.
"""

import jax
import jax.numpy as jnp
import numpy as np

import mlejax as mle

jax.config.update("jax_enable_x64", True)

times = 2.0 * np.random.default_rng(0).weibull(1.5, 200)
times[17] = 9.0  # An outlier.


def estimates(weights):
    params = mle.fit(mle.models.weibull, times, weights=weights).params
    return params, params


influence_at = jax.jit(jax.jacrev(estimates, has_aux=True))
everyone = jnp.ones(len(times))
influence, params = influence_at(everyone)

print("row    time   change in shape without it: predicted, refitted")
for row in np.argsort(-np.abs(influence["shape"]))[:5]:
    refitted = influence_at(everyone.at[row].set(0))[1]
    change = refitted["shape"] - params["shape"]
    print(f"{row:3d} {times[row]:7.3f} {-influence['shape'][row]:10.4f} {change:10.4f}")

print(f"Sandwich standard error of the shape: {np.linalg.norm(influence['shape']):.4f}")
