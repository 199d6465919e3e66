"""Each contender turns a workload into a call that returns estimates and standard errors.

Estimates are a dict of arrays with a leading problem axis, for the first so many problems.
"""

import ctypes
import pathlib
import subprocess
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from workloads import spot_mean


def first(tree, count):
    return jax.tree.map(lambda leaf: leaf[:count], tree)


def stacked(estimates):
    return jax.tree.map(lambda *leaves: np.array(leaves), *estimates)


def ours(work, method="auto", support=None):
    import mlejax as mle

    constraints = dict.fromkeys(work.positive, mle.constraints.positive)
    model = mle.Model(work.logpdf, constraints=constraints, support=support)

    def call():
        if work.single:
            fit = mle.fit(model, work.y, work.x, init=work.init, method=method)
            return {name: value[None] for name, value in fit.params.items()}, fit.stderr()
        axes = {"y": 0, "init": 0 if work.own_init else None}
        fits = mle.fit_batch(model, work.y, work.x, init=work.init, in_axes=axes, method=method)
        return fits.params, fits.stderr()

    return call


def total(work, params, y):
    """One problem's log-likelihood."""
    data = (y,) if work.x is None else (y, work.x)
    return jnp.sum(jax.vmap(lambda *row: work.logpdf(params, *row))(*data))


def optimistix(work, count=None):
    import optimistix as optx

    def on_positive(fn, params):
        return {name: fn(v) if name in work.positive else v for name, v in params.items()}

    def one(y, init):
        start, unravel = ravel_pytree(on_positive(jnp.log, init))

        def loss(v, y):
            return -total(work, on_positive(jnp.exp, unravel(v)), y)

        v = optx.minimise(loss, optx.BFGS(1e-7, 1e-7), start, args=y, throw=False).value
        errors = jnp.sqrt(jnp.diag(jnp.linalg.inv(jax.hessian(loss)(v, y))))
        return on_positive(jnp.exp, unravel(v)), errors

    y, init = work.y, work.init
    if work.single:
        program = jax.jit(lambda y, init: jax.tree.map(lambda a: a[None], one(y, init)))
    else:
        program = jax.jit(jax.vmap(one, (0, 0 if work.own_init else None)))
        y, init = first(y, count), first(init, count) if work.own_init else init
    return lambda: jax.tree.map(np.asarray, program(y, init))


def hand_derived_c(work):
    source = pathlib.Path(__file__).with_name("logistic.c")
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]
    with tempfile.TemporaryDirectory() as folder:
        # Linked without -ffast-math, which would change the whole process's floating-point mode.
        subprocess.run(["gcc", *flags, "-fPIC", "-c", source, "-o", "a.o"], cwd=folder, check=True)
        link = ["gcc", "-shared", "-fopenmp", "a.o", "-o", "a.so", "-lmvec", "-lm"]
        subprocess.run(link, cwd=folder, check=True)
        fit = ctypes.CDLL(f"{folder}/a.so").fit_logistic
    array, double = np.ctypeslib.ndpointer(float, flags="C"), ctypes.c_double
    fit.argtypes = [array, ctypes.c_long, ctypes.c_int, double, double, array]

    def call():
        out = np.empty((len(work.y), 4))
        fit(work.y, *work.y.shape, work.init["loc"], work.init["scale"], out)
        return {"loc": out[:, 0], "scale": out[:, 1]}, out[:, 2:]

    return call


def numpy_newton(work):
    """Six Newton steps for all the logistic regressions at once, and one inverse."""

    def call():
        x, (problems, _), size = work.x, work.y.shape, work.x.shape[1]
        # With the products of pairs of columns, all the informations are one matrix product.
        pairs = (x[:, :, None] * x[:, None, :]).reshape(len(x), -1)
        beta = np.zeros((problems, size))
        for _ in range(6):
            mean = 1 / (1 + np.exp(-beta @ x.T))
            information = ((mean * (1 - mean)) @ pairs).reshape(problems, size, size)
            beta += np.linalg.solve(information, ((work.y - mean) @ x)[..., None])[..., 0]
        return {"beta": beta}, np.sqrt(np.diagonal(np.linalg.inv(information), 0, 1, 2))

    return call


def scipy_logistic(work, count):
    from scipy.stats import logistic

    def call():
        fits = [logistic.fit(y, **work.init) for y in work.y[:count]]
        return dict(zip(("loc", "scale"), np.transpose(fits), strict=True)), None

    return call


def statsmodels_counts(work, count):
    import statsmodels.api as sm

    def one(y, beta):
        model = sm.NegativeBinomial(y, work.x)
        fit = model.fit(np.append(beta, 1), maxiter=200, disp=False)
        return {"beta": fit.params[:-1], "size": 1 / fit.params[-1]}, fit.bse

    return lambda: stacked(map(one, work.y[:count], work.init["beta"]))


def _minuit(cost, init, positive=()):
    from iminuit import Minuit

    fit = Minuit(cost, np.array(list(init.values())), name=list(init))
    fit.errordef = Minuit.LIKELIHOOD
    for name in positive:
        fit.limits[name] = (0, None)
    fit.migrad().hesse()
    return fit.values.to_dict(), np.array(fit.errors)


def iminuit_spots(work, count):
    def one(y):
        def cost(values):
            mean = spot_mean(dict(zip(work.init, values, strict=True)), work.x, np)
            return np.sum(mean - y * np.log(mean))

        return _minuit(cost, work.init)

    return lambda: stacked(map(one, work.y[:count]))


def iminuit_weibull(work):
    def cost(values):
        shape, z = values[0], work.y / values[1]
        return -np.sum(np.log(shape / values[1]) + (shape - 1) * np.log(z) - z**shape)

    def call():
        values, errors = _minuit(cost, work.init, work.positive)
        return {name: np.array([value]) for name, value in values.items()}, errors

    return call


def scikit_learn(work):
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=np.inf, solver="newton-cholesky", fit_intercept=False, tol=1e-8)
    return lambda: ({"beta": model.fit(work.x, work.y).coef_}, None)


def glum(work):
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="binomial", alpha=0, fit_intercept=False)
    return lambda: ({"beta": model.fit(work.x, work.y).coef_[None]}, None)


def statsmodels_logit(work):
    import statsmodels.api as sm

    def call():
        fit = sm.Logit(work.y, work.x, check_rank=False).fit(disp=False)
        return {"beta": fit.params[None]}, fit.bse

    return call
