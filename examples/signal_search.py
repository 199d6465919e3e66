"""Search for a peak on a falling background, set an upper limit, and calibrate it with toys.

Three data sets share the parameters. The signal region holds the peak, if there is one, and
background. The control region holds background of the same slope. A calibration has measured the
mass scale, which moves the peak. The toys are drawn and fitted as one batch.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import mlejax as mle

LOW, HIGH, MASS, WIDTH, SCALE_ERROR = 100.0, 160.0, 125.0, 2.0, 0.005
TRUTH = {"signal": 12.0, "background": {"search": 200.0, "control": 300.0}}
TRUTH |= {"slope": 0.03, "scale": 1.0}
positive = mle.constraints.positive


def falling(params, mass):
    slope = params["slope"]
    return jnp.log(slope) - slope * (mass - LOW) - jnp.log(-jnp.expm1(-slope * (HIGH - LOW)))


def events(params):
    return params["signal"] + params["background"]


def peak_on_background(params, mass):
    peak = norm.pdf(mass, MASS * params["scale"], WIDTH)  # It lies well inside the window.
    intensity = params["signal"] * peak + params["background"] * jnp.exp(falling(params, mass))
    return jnp.log(intensity / events(params))


def draw_falling(key, params):
    share = jax.random.uniform(key) * jnp.expm1(-params["slope"] * (HIGH - LOW))
    return LOW - jnp.log1p(share) / params["slope"]


def draw_scale(key, params):
    return params["scale"] + SCALE_ERROR * jax.random.normal(key)


def measured_scale(params, y):
    return norm.logpdf(y, params["scale"], SCALE_ERROR)


# A model draws from its sampler, or else by inverting its density over its support.
search = mle.Model(
    peak_on_background,
    constraints={"signal": positive, "background": positive, "slope": positive},
    support=mle.support.interval(LOW, HIGH),
)
model = mle.simultaneous(
    {
        "search": mle.models.extended(search, events),
        "control": mle.models.extended(mle.Model(falling, sampler=draw_falling), "background"),
        "calibration": mle.Model(measured_scale, sampler=draw_scale),
    },
    separate=["background"],
)
START = {"signal": 5.0, "background": 100.0, "slope": 0.02, "scale": 1.0}


def main(toys: int = 10_000) -> None:
    y = mle.simulate(model, TRUTH, n={"calibration": 1}, seed=1)
    fit = mle.fit(model, y, init=START)
    print(fit.summary())
    _, limit = fit.derive(lambda params: params["signal"]).confint(0.95, "profile", side="upper")
    print(f"\nUpper limit on the signal: {limit:.2f} events, at 95%")

    # The limit rests on a χ² approximation. If that holds, 5% of the experiments at the limit
    # disfavour it more than ours does (Cowan, Cranmer, Gross and Vitells, 2011).
    at_limit = mle.fit(model, y, init=fit.params, fixed={"signal": limit})
    y, weights = mle.simulate_batch(model, at_limit.params, toys, n={"calibration": 1})
    batch = {"weights": weights, "in_axes": {"y": 0, "weights": 0}, "init": at_limit.params}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.ConvergenceWarning)  # Some find a signal of 0.
        free = mle.fit_batch(model, y, **batch)
        held = mle.fit_batch(model, y, **batch, fixed={"signal": limit})
    q = np.where(free.params["signal"] < limit, 2 * (free.loglik - held.loglik), 0)
    share = np.mean(q > 2 * (fit.loglik - at_limit.loglik))
    print(free)
    print(f"Toys that disfavour the limit more: {share:.2%} ± {np.sqrt(0.05 * 0.95 / toys):.2%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
