"""The published iterates, to their printed digits.

Sources: Storvik (2016), Numerical optimization of likelihoods; Osborne, Least squares methods in
maximum likelihood problems; Böhning and Lindsay (1988); Iterative Methods for Parameter Estimation.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import gammaln

import mlejax as mle
from mlejax import Method, Status, directions, steps
from tests import reference

RAW, HALVING = (
    Method(directions.Newton(), steps.Full()),
    Method(directions.Newton(), steps.Backtracking()),
)
SCORING = Method(directions.Scoring(), steps.Full())


def assert_printed(values, text):
    """Each value rounds to its figure in `text`, which may stop short of the last."""
    figures = text.replace(";", " ").split()
    values = np.ravel(values)
    assert len(values) >= len(figures)
    for value, figure in zip(values, figures, strict=False):
        mantissa, _, exponent = figure.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
        assert abs(value - float(figure)) <= 0.51 * unit, (value, figure)


def follow(model, *data, init, method, **options):
    return mle.fit(model, *data, init=np.array(init, float), method=method, record=True, **options)


def fail(*arguments, **options):
    with pytest.warns(mle.ConvergenceWarning):
        fit = follow(*arguments, **options)
    assert np.isnan(fit.stderr()).all()
    return fit


def test_muon_decay():
    model = mle.Model(lambda a, x: jnp.log((1 + a * x) / 2), support=mle.support.interval(-1, 1))
    fit = follow(model, reference.MUON, init=0.6, method=RAW)
    assert_printed(fit.path.params, "0.6 0.5040191 0.4944591 0.4943927")
    assert_printed([fit.loglik, fit.stderr()], "-19.58454 0.29708")
    scored = follow(model, reference.MUON, init=0.6, method=SCORING, tol=0)
    assert scored.converged
    assert_printed(scored.params, "0.4943927")
    # In one dimension the rate is 1 − J/I, and the errors shrink by it.
    errors = scored.path.params - fit.params
    assert errors[3] / errors[2] == pytest.approx(1 - 0.29708**-2 / 11.783554, rel=0.01)


def test_rainfall():
    def gamma(p, y):
        # gammaln is log|Γ|, which would let halving settle on a negative shape.
        constant = jnp.where(p[0] > 0, p[0] * jnp.log(p[1]) - gammaln(p[0]), jnp.nan)
        return constant + (p[0] - 1) * jnp.log(y) - p[1] * y

    rain = reference.classic("illinois_rain")["inches"]
    assert fail(gamma, rain, init=[1, 1], method=RAW).status == Status.NONFINITE
    fit = follow(gamma, rain, init=[1, 1], method=HALVING)
    path = "0.3753775 0.5692794; 0.3540483 0.9124850; 0.4022266 1.4214281"
    assert_printed(fit.path.params[1:], path)
    assert_printed([*fit.params, fit.loglik], "0.4407915 1.9643809 185.34772")
    assert_printed(np.linalg.inv(fit.cov()), "1392.242 -115.558 -115.558 25.9303")


def weibull(p, t):
    scale, shape = p
    return jnp.log(shape / scale) + (shape - 1) * jnp.log(t / scale) - (t / scale) ** shape


def test_leukaemia():
    fit = follow(weibull, reference.LEUKAEMIA, init=[10, 1], method=RAW)
    path = "11.88883 0.8904244; 15.09949 0.9287394; 16.74320 0.9244928"
    assert_printed(fit.path.params[1:], path)
    assert_printed([*fit.params, *fit.stderr()], "17.20194 0.9218849 4.95047 0.176128")
    assert_printed([fit.path.loglik[0], fit.loglik], "-65.54136 -62.09617")
    assert fail(weibull, reference.LEUKAEMIA, init=[20, 2], method=RAW).status == Status.NONFINITE


def test_leukaemia_concentrated():
    def density(p, t):
        return weibull((p["scale"], p["shape"]), t)

    def scale(p, t):
        return {"scale": jnp.mean(t ** p["shape"]) ** (1 / p["shape"])}

    options = {"init": {"scale": 20, "shape": 2}, "method": mle.Concentrated(scale, RAW)}
    with pytest.warns(mle.ConvergenceWarning):
        assert mle.fit(density, reference.LEUKAEMIA, **options).status == Status.NONFINITE
    in_logs = mle.Model(density, constraints=mle.constraints.positive)
    fit = mle.fit(in_logs, reference.LEUKAEMIA, record=True, **options)
    assert_printed(fit.path.loglik, "-73.6808")
    assert_printed(list(fit.params.values()), "17.20194 0.9218849")
    assert_printed(list(fit.stderr().values()), "4.95047 0.176128")
    shapes = fit.path.params["shape"]
    profile = np.mean(reference.LEUKAEMIA[:, None] ** shapes, axis=0) ** (1 / shapes)
    np.testing.assert_allclose(fit.path.params["scale"], profile, rtol=1e-12)


def test_truncated_poisson():
    def density(mean, y):
        return y * jnp.log(mean) - jnp.log(jnp.expm1(mean)) - gammaln(y + 1)

    model = mle.Model(density, support=mle.support.integers(1))
    values, frequencies = reference.TRUNCATED.values()
    raw = fail(model, values, init=2, method=RAW, weights=frequencies)
    assert raw.status == Status.NONFINITE
    assert_printed(raw.path.params, "2.0 -0.0344608")
    fit = follow(model, values, init=2, method=SCORING, weights=frequencies)
    assert_printed([fit.params, fit.stderr()], "0.8924961 0.0238989")


def normal(residual, variance):
    return -(jnp.log(2 * jnp.pi * variance) + residual**2 / variance) / 2


def test_weight_loss():
    def density(p, weight, days):
        return normal(weight - p[0] - p[1] * jnp.exp(-p[2] * days), p[3])

    data = reference.dataset("MASS", "wtloss")
    model = mle.Model(density, support=mle.support.real)
    fit = follow(model, data["Weight"], data["Days"], init=[90, 95, 0.005, 1], method=SCORING)
    path = "81.40014 102.6569 0.004875966; 81.37434 102.6836 0.004884439"
    assert_printed(fit.path.params[1:, :3], path)
    assert_printed([*fit.params, fit.loglik], "81.37382 102.6841 0.004884401 0.7547057 -66.46769")


def logistic(b, y, x):
    return log_sigmoid((2 * y - 1) * (b @ x))


def trials(dose, total, events):
    """The y, x and weights of grouped Bernoulli trials."""
    design = np.column_stack([np.ones_like(dose), dose])
    weights = np.concatenate([total - events, events])
    return np.repeat([0.0, 1.0], len(dose)), np.vstack([design, design]), weights


def test_beetles():
    y, x, weights = trials(*reference.BEETLES.values())
    fit = follow(logistic, y, x, init=[2, 1], method=HALVING, weights=weights)
    path = "-104.29547 57.96621; -45.92656 25.95912; -57.76158 32.60580"
    assert_printed(fit.path.params[1:], path)
    assert_printed([*fit.params, fit.loglik], "-60.71745 34.27033 -186.2354")
    assert_printed(fit.stderr(), "5.18071 2.91214")


def test_coupons():
    y, x, weights = trials(*reference.classic("coupons").values())
    bound = Method(directions.LowerBound(lambda y, x, w: x.T @ (w[:, None] * x) / 4), steps.Full())
    newton = follow(logistic, y, x, init=[0, 0], method=RAW, weights=weights)
    assert_printed(newton.path.params[1:], "-1.902703 0.094919; -2.173004 0.108112")
    assert_printed([*newton.params, newton.loglik], "-2.185505 0.108719 -584.3816")
    fit = follow(logistic, y, x, init=[0, 0], method=bound, weights=weights)
    path = "-1.902703 0.094919; -2.097746 0.104455; -2.156343 0.107305"
    assert_printed(fit.path.params[1:], path)

    lost = fail(logistic, y, x, init=[0.15, 0.15], method=RAW, weights=weights)
    assert lost.loglik < lost.path.loglik[0]
    fit = follow(logistic, y, x, init=[0.15, 0.15], method=bound, weights=weights)
    assert fit.converged
    assert_printed(fit.params, "-2.185505 0.108719")


def test_cattle_virus():
    def density(b, y, t):
        dead, not_normal = sigmoid(b[0] + b[2] * t), sigmoid(b[1] + b[2] * t)
        return jnp.log(jnp.stack([dead, 1 - not_normal, not_normal - dead])[y])

    model, data = mle.Model(density, support=mle.support.finite([0, 1, 2])), reference.CATTLE
    y, t = np.repeat([0, 1, 2], 6), np.tile(data["log10_titre"] * np.log(10), 3)
    counts = np.concatenate([data["dead"], data["normal"], data["deformed"]])
    fit = follow(model, y, t, init=[-4.597, -3.145, 0.7405], method=SCORING, weights=counts)
    path = fit.path.params
    assert_printed(path[1:], "-3.73676 -2.20026 0.755475; -4.37259 -2.55093 0.880334")
    assert_printed([*fit.params, fit.loglik], "-4.50477 -2.61918 0.906043 -46.98742")

    def loglik(b):
        dead, not_normal = (1 / (1 + np.exp(-b[k] - b[2] * t)) for k in (0, 1))
        return counts @ np.log(np.choose(y, [dead, 1 - not_normal, not_normal - dead]))

    moves = zip(path[:-1], np.diff(path, axis=0), strict=True)
    slopes = [loglik(b + 1e-20j * h).imag * 1e20 for b, h in moves]
    assert_printed(slopes, "14.01 1.277 0.03829 1.234e-5 3.085e-9")


def test_spider_web():
    def web(p, _):
        size = jnp.where(p < 0, -p, p)
        return jnp.log1p(size) - size

    inside = follow(web, [0.0], init=0.9, method=RAW)
    assert inside.converged
    assert_printed(inside.path.params, "0.9 -0.81 0.656100 -0.430467")
    cycle = fail(web, [0.0], init=1, method=RAW)
    assert cycle.status == Status.MAX_STEPS
    assert_printed(cycle.path.params[-4:], "-1.00000000 1.00000000 -1.00000000 1.00000000")
    beyond = fail(web, [0.0], init=1.1, method=RAW)
    assert_printed(beyond.path.params, "1.1 -1.21 1.4641 -2.143589")
    assert beyond.loglik < -1e6
    for start in (1, -50):
        fit = follow(
            web, [0.0], init=start, method=Method(directions.LowerBound(1.0), steps.Full())
        )
        assert fit.converged and abs(fit.params) < 2e-6


@pytest.mark.parametrize(
    ("step", "path"),
    [
        (steps.Full(), ".9 .69191 .34420 .08556 .12609 .13494 .13522"),
        (steps.AdaptiveBound(), ".9 .69191 .34420 .24900 .17756 .14132 .13534 .13522"),
        (steps.CubicBound(), ".9 .69191 .34420 .17764 .13581 .13522"),
    ],
)
def test_mixture_of_known_densities(step, path):
    def density(share, y):
        return jnp.log(y[0] + share * (y[1] - y[0]))

    # The bounds keep to the user's scale, so that a constraint does not change their paths.
    constraint = None if step == steps.Full() else mle.constraints.unit_interval
    masses = np.column_stack([[0.05, 0.15, 0.3, 0.5], [0.6, 0.3, 0.05, 0.05]])
    model, method = mle.Model(density, constraints=constraint), Method(directions.Newton(), step)
    fit = follow(model, masses, init=0.9, method=method, weights=[0.15, 0.1, 0.2, 0.55])
    assert fit.converged
    assert_printed(fit.path.params, path)


def test_chlorine():
    weeks, chlorine = reference.classic("chlorine").values()

    def mean(p, weeks):
        return p[0] + (0.49 - p[0]) * jnp.exp(-p[1] * (weeks - 8))

    # This variance makes the log-likelihood minus the sum of squares, plus a constant.
    model = mle.Model(lambda p, y, x: normal(y - mean(p, x), 0.5), support=mle.support.real)
    fit = follow(model, chlorine, weeks, init=[0.3, 0.02], method=SCORING, tol=1e-16)
    assert_printed(fit.path.params[1:], "0.841648 0.100682; 0.390135 0.100418")
    squares = -fit.loglik - len(weeks) / 2 * np.log(np.pi)
    assert_printed([*fit.params, squares], "0.390140 0.101633 0.00500168")
    raw = fail(model, chlorine, weeks, init=[0.3, 0.02], method=RAW, max_steps=1)
    assert np.linalg.eigvalsh(mle.information(model, raw.params, chlorine, weeks))[0] < 0
