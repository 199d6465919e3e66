"""Fit a log-density from `jax.scipy.stats` as it is."""

import numpy as np
from jax.scipy import stats

import mlejax as mle

# The parameters are named as the function's own keywords.
model = mle.Model(
    lambda params, y: stats.t.logpdf(y, **params),
    constraints={"df": mle.constraints.positive, "scale": mle.constraints.positive},
    support=mle.support.real,
)

returns = 0.1 + 2.0 * np.random.default_rng(0).standard_t(4, size=1000)
fit = mle.fit(model, returns, init={"loc": 0.0, "scale": 1.0, "df": 10.0})
print(fit.summary())
