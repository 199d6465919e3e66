"""The methods side by side, on one Weibull sample from 200 random starts.

Textbook Newton is fast from a good start, and fails from many others. The named methods are
safeguarded. The sample is Cox and Oakes's leukaemia times. It needs the extra mlejax[plot].
"""

import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mlejax as mle


def weibull(params, t):
    shape, z = params["shape"], t / params["scale"]
    return jnp.log(shape / params["scale"]) + (shape - 1) * jnp.log(z) - z**shape


weeks = [56, 65, 17, 7, 16, 22, 3, 4, 2, 3, 8, 4, 3, 30, 4, 43]
constrained = mle.Model(weibull, constraints=mle.constraints.positive)
random = np.random.default_rng(0)
starts = {"scale": random.uniform(2, 60, 200), "shape": random.uniform(0.3, 3, 200)}
starts["scale"][0], starts["shape"][0] = 10, 1  # The one that is drawn.

contenders = {"textbook Newton": (weibull, mle.Method(mle.directions.Newton(), mle.steps.Full()))}
contenders |= {name: (constrained, name) for name in ("trust_region", "bhhh", "polak_ribiere")}

warnings.simplefilter("ignore", mle.ConvergenceWarning)  # The table counts the failures.
print(f"{'method':16} {'converged':>9} {'median steps':>13}")
drawn = {}
for label, (model, method) in contenders.items():
    fits = mle.fit_batch(model, weeks, init=starts, in_axes={"init": 0}, method=method, record=True)
    print(f"{label:16} {fits.converged.sum():9} {np.median(fits.n_steps[fits.converged]):13.0f}")
    np.testing.assert_allclose(fits.loglik[fits.converged], -62.09617, atol=1e-5)
    drawn[label] = fits[0]

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
mle.plot.surface(drawn, ax=left)
mle.plot.convergence(drawn, ax=right)
figure.savefig("method_comparison.png")
print("The paths from (10, 1) are in method_comparison.png.")
