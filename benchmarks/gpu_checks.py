"""What gpu.py computes both on the device and on the CPU, and how the two are compared.

A check is a generator of ``(what, numbers)``. The checks of one job share their programs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import mlejax as mle
from tests import densities, gallery

# Rounding differs between devices, and the gallery's worst design magnifies it to 1e-6.
TOLERANCE = 1e-5
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(60), RNG.normal(size=(60, 2))])
COINS = 1.0 * (RNG.logistic(size=(40, 60)) < X @ [0.2, 0.8, -0.5])
HEIGHTS = X @ [1.0, 2.0, -1.0] + RNG.normal(size=60)
TIMES = RNG.gamma(3.0, size=(40, 30))
LABELS = np.arange(60) // 5
LOGIT, LINE = mle.models.glm("binomial"), mle.models.glm("normal")


def outcome(fit):
    """The status; and the estimates, where an error says that they mean something."""
    errors = fit.stderr()
    estimates = jax.tree.map(lambda a, e: np.where(np.isnan(e), np.nan, a), fit.params, errors)
    return fit.status, estimates, errors


def hard_cases(names):
    for name in names:
        yield name, outcome(gallery.fit_case(name))


def batches():
    y = np.vstack([COINS, X[:, 1] > 0])
    yield "a batch with a separated problem", outcome(mle.fit_batch(LOGIT, y, X))
    yield "data on the device", outcome(mle.fit_batch(LOGIT, _sent(y), X))


def _sent(array):
    with jax.enable_x64(True):
        return jnp.asarray(array)


def mixed_precision():
    with mle.options(precision="mixed"):
        yield "mixed precision", outcome(mle.fit_batch(mle.models.gamma, TIMES))


def expectations():
    yield "scoring", outcome(mle.fit_batch(LOGIT, COINS, X, method="scoring"))
    yield "Firth", outcome(mle.fit_batch(LOGIT, COINS, X, bias_reduction=True))


def errors():
    fit = mle.fit(LOGIT, _sent(COINS[0]), _sent(X))
    for kind in "expected", "opg", "sandwich", "hc3":
        yield f"{kind} errors", fit.cov(kind)
    yield "clustered errors", fit.cov(cluster=LABELS)
    yield "Newey-West errors", fit.cov(lags=2)
    yield "bias correction", fit.bias_corrected()
    yield "derived values", fit.derive(lambda p: jnp.exp(p["beta"])).confint()
    null = mle.fit(LOGIT, COINS[0], X, fixed={"beta": {2: 0.0}})
    tests = fit.wald_test(lambda p: p["beta"][2]), mle.lr_test(null, fit), mle.score_test(null)
    yield "tests", [test.statistic for test in tests]
    yield "residuals", fit.residuals()
    yield "influence", fit.influence().cook


def intervals():
    fit = mle.fit(LOGIT, _sent(COINS[0]), _sent(X))
    for method in "profile", "rstar":
        yield f"{method} intervals", fit.confint(method=method)


def resampling():
    fit = mle.fit(LINE, _sent(HEIGHTS), _sent(X))
    for kind in "cases", "parametric", "residual":
        yield f"{kind} bootstrap", fit.bootstrap(200, kind).params
    prediction = fit.predict(X[:3])
    yield "predictions", (prediction.estimate, prediction.stderr(), prediction.interval())


def simulations():
    truth = {"shape": 1.5, "scale": 2.0}
    found = mle.study(mle.models.weibull, truth, sizes=[30], replicates=100)
    yield "a simulation study", found.bias["mle"].value
    yield "multistart", outcome(mle.multistart(mle.models.weibull, TIMES[0], init=truth, n=8))


def intercepts(params, y, x, z):
    eta = x["design"] @ params["beta"] + params["sd"] * z["g"]
    return y * eta - jnp.logaddexp(0, eta)


RANDOM_INTERCEPTS = mle.marginal(intercepts, {"g": ()}, constraints={"sd": densities.positive})


def random_effects():
    rng = np.random.default_rng(1)
    y = 1.0 * (rng.logistic(size=60) < X[:, 1] + 2 * rng.normal(size=12)[LABELS])
    x, init = {"design": X, "g": LABELS}, {"beta": np.zeros(3), "sd": 1.0}
    fit = mle.fit(RANDOM_INTERCEPTS, y, x, init=init)
    yield "random effects", (outcome(fit), fit.effects()["g"].mode)


def jobs(whole):
    """The checks by name, the longest first. Unless `whole`, three models stand for the gallery."""
    by_model = {}
    for name, case in gallery.GALLERY.items():
        if whole or case[2] in (densities.logit, gallery.surface, gallery.meta_analysis):
            by_model.setdefault(case[2], []).append(name)
    checks = random_effects, resampling, simulations, expectations, intervals, errors
    return {check.__name__: check for check in (*checks, batches, mixed_precision)} | {
        f"gallery: {names[0]}": functools.partial(hard_cases, names) for names in by_model.values()
    }


def difference(found, expected):
    """The largest, relative to a number or, if that is smaller, to 1e-3; ∞ if NaNs differ."""
    a, b = (
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)
        for tree in (found, expected)
    )
    if a.shape != b.shape or np.any(np.isnan(a) != np.isnan(b)):
        return np.inf
    apart = (a != b) & ~np.isnan(a)
    gaps = abs(a[apart] - b[apart]) / np.maximum(abs(b[apart]), 1e-3)
    return float(np.nan_to_num(gaps, nan=np.inf).max(initial=0))


def compared(check, device):
    """Each ``(what, difference)``, between the GPU plan on `device` and a CPU's default."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        expected = dict(check())
    with jax.default_device(device), mle.options(plan="gpu"):
        for what, found in check():
            yield what, difference(found, expected[what])
