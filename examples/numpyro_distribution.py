"""Fit a NumPyro distribution as it is; its `sample` becomes the model's sampler."""

import numpyro.distributions as dist

import mlejax as mle

model = mle.Model(
    lambda params, y: dist.Kumaraswamy(**params).log_prob(y),
    constraints=mle.constraints.positive,
    sampler=lambda key, params: dist.Kumaraswamy(**params).sample(key),
)

shares = mle.simulate(model, {"concentration1": 2.0, "concentration0": 5.0}, n=1000, seed=0)
fit = mle.fit(model, shares, init={"concentration1": 1.0, "concentration0": 1.0})
print(fit.summary())
