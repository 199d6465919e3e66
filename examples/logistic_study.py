"""Maximum likelihood for the logistic distribution against two rivals: 400,000 fits in one call.

This repeats the simulation in the lecture notes *Iterative Methods for Parameter Estimation*, and
checks every figure of their table. Run it as `python examples/logistic_study.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import mlejax as mle


def moments(y):
    return {"loc": y.mean(), "scale": y.std(ddof=1) * np.sqrt(3) / np.pi}


def quantiles(y):
    """The least-squares line through the sorted sample against the standard quantiles."""
    q = jax.scipy.special.logit((jnp.arange(len(y)) + 0.5) / len(y))
    return {"loc": y.mean(), "scale": q @ jnp.sort(y) / (q @ q)}


result = mle.study(
    mle.models.logistic,
    {"loc": 0.0, "scale": 1.0},
    sizes=[10, 20, 40, 100],
    replicates=100_000,
    init=moments,
    rivals={"moments": moments, "quantiles": quantiles},
    intervals=["observed", "expected"],
)
print(result.summary())

nan = np.nan
published = [
    (result.mse["mle"], "loc", [0.306029, 0.151161, 0.075247, 0.030556]),
    (result.bias["mle"], "scale", np.array([0.940377, 0.969890, 0.985780, 0.994402]) - 1),
    (result.mse["mle"], "scale", [0.071973, 0.035712, 0.017673, 0.007008]),
    (result.coverage["observed"], "loc", [0.91222, 0.93146, 0.94119, 0.94462]),
    (result.coverage["observed"], "scale", [0.86521, 0.90703, 0.92891, 0.94146]),
    (result.coverage["expected"], "loc", [0.91016, nan, nan, 0.94429]),
    (result.coverage["expected"], "scale", [0.86581, nan, nan, 0.94148]),
    (result.mse["moments"], "scale", [nan, nan, nan, 0.007935]),
    (result.mse["quantiles"], "scale", [nan, nan, nan, 0.007743]),
]
# The published run has a Monte Carlo error as large as ours.
gaps = [
    (ours.value[name] - theirs) / (2**0.5 * ours.error[name]) for ours, name, theirs in published
]
print(f"Largest gap from the published table: {np.nanmax(np.abs(gaps)):.1f} standard errors")
assert np.nanmax(np.abs(gaps)) < 4 and not result.failures["mle"].value.any()
