"""The benchmark problems, each written as a user would write it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln


@dataclasses.dataclass(frozen=True)
class Workload:
    """`y` has a leading problem axis unless `single`; so has `init` if `own_init`."""

    title: str
    logpdf: Callable[..., Any]
    y: Any
    init: dict[str, Any]
    positive: tuple[str, ...] = ()
    x: Any = None
    own_init: bool = False
    single: bool = False


def logistic(p, y):
    z = (y - p["loc"]) / p["scale"]
    return -z - 2 * jnp.logaddexp(0.0, -z) - jnp.log(p["scale"])


def workload_a(problems=100_000, rows=100, runaway=0.0):
    """A share `runaway` of the problems is constant, so that its scale runs to 0."""
    rng = np.random.default_rng(1)
    y = rng.logistic(size=(problems, rows))
    chosen = rng.choice(problems, round(runaway * problems), replace=False)
    y[chosen] = y[chosen, :1]
    return Workload("logistic distribution", logistic, y, {"loc": 0.3, "scale": 1.2}, ("scale",))


def negative_binomial(p, y, x):
    eta, size = x @ p["beta"], p["size"]
    coefficient = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return coefficient + size * jnp.log(size) + y * eta - (y + size) * jnp.log(size + jnp.exp(eta))


def _design(rng, rows, columns):
    design = rng.standard_normal((rows, columns))
    design[:, 0] = 1
    return design


def workload_b(problems=20_000, rows=200, runaway=0.0):
    """A share `runaway` of the problems is underdispersed, so that its size runs to infinity."""
    rng = np.random.default_rng(2)
    x = _design(rng, rows, 6)
    beta = np.column_stack([rng.uniform(1, 4, problems), rng.normal(0, 0.3, (problems, 5))])
    mean, size = np.exp(beta @ x.T), rng.uniform(1, 6, (problems, 1))
    y = rng.negative_binomial(size, size / (size + mean)).astype(float)
    chosen = rng.permutation(problems)[: round(runaway * problems)]
    trials = np.ceil(2 * mean[chosen]).astype(int)
    y[chosen] = rng.binomial(trials, mean[chosen] / trials)
    start = np.zeros((problems, 6))
    start[:, 0] = np.log(y.mean(axis=1))
    init = {"beta": start, "size": np.ones(problems)}
    return Workload("negative binomial regression", negative_binomial, y, init, ("size",), x, True)


def spot_mean(p, x, xp=jnp):
    distance = (x["row"] - p["row"]) ** 2 + (x["column"] - p["column"]) ** 2
    peak = xp.exp(p["log_height"] - distance / (2 * xp.exp(2 * p["log_width"])))
    return peak + xp.exp(p["log_background"])


def spot(p, y, x):
    mean = spot_mean(p, x)
    return y * jnp.log(mean) - mean - gammaln(y + 1)


def workload_c(problems=100_000):
    rng = np.random.default_rng(3)
    x = dict(zip(("row", "column"), np.indices((9, 9), float).reshape(2, -1), strict=True))
    init = {
        "log_height": np.log(100),
        "row": 4.0,
        "column": 4.0,
        "log_width": np.log(1.3),
        "log_background": np.log(10),
    }
    truth = {name: value + rng.uniform(-0.3, 0.3, (problems, 1)) for name, value in init.items()}
    return Workload("Gaussian spots", spot, rng.poisson(spot_mean(truth, x, np)) * 1.0, init, x=x)


def logit(p, y, x):
    eta = x @ p["beta"]
    return y * eta - jnp.logaddexp(0.0, eta)


def workload_d(rows=1_000_000, columns=50):
    rng = np.random.default_rng(4)
    x = _design(rng, rows, columns)
    y = (rng.logistic(size=rows) < x @ rng.normal(0, 0.2, columns)) * 1.0
    return Workload("logistic regression", logit, y, {"beta": np.zeros(columns)}, x=x, single=True)


def weibull(p, t):
    shape, z = p["shape"], t / p["scale"]
    return jnp.log(shape / p["scale"]) + (shape - 1) * jnp.log(z) - z**shape


def workload_e():
    y, init = 2 * np.random.default_rng(5).weibull(1.5, 200), {"shape": 1.0, "scale": 1.0}
    return Workload("one Weibull fit", weibull, y, init, ("shape", "scale"), single=True)


def workload_l(problems, rows, columns):
    rng = np.random.default_rng(7)
    x = rng.standard_normal((rows, columns))
    beta = rng.normal(0, 0.7 / np.sqrt(columns), (problems, columns))
    y = (rng.logistic(size=(problems, rows)) < beta @ x.T) * 1.0
    title = f"logistic regression, p = {columns}"
    return Workload(title, logit, y, {"beta": np.zeros(columns)}, x=x)


# Problems, rows and coefficients.
SIZES_L = (2000, 500, 12), (1000, 500, 32), (200, 1000, 100)


def censored_weibull(p, y, x):
    z = p["shape"] * (jnp.log(y["time"]) - x @ p["beta"])
    return y["event"] * (jnp.log(p["shape"] / y["time"]) + z) - jnp.exp(z)


def probit(p, y, x):
    return stats.norm.logcdf((2 * y - 1) * (x @ p["beta"]))


def beta_density(p, y):
    return stats.beta.logpdf(y, p["a"], p["b"])


def beta_regression(p, y, x):
    mean = jax.nn.sigmoid(x @ p["beta"])
    return stats.beta.logpdf(y, mean * p["precision"], (1 - mean) * p["precision"])


def student(p, y):
    return stats.t.logpdf(y, p["df"], p["loc"], p["scale"])


def gamma(p, y):
    return stats.gamma.logpdf(y, p["shape"], scale=p["scale"])


def other_workloads(problems=20_000):
    """Densities beyond the lettered workloads."""
    rng = np.random.default_rng(6)
    x = _design(rng, 200, 4)
    eta = rng.normal(0, 0.4, (problems, 4)) @ x.T
    time, limit = np.exp(eta) * rng.weibull(1.5, eta.shape), rng.exponential(3, eta.shape)
    survival = {"time": np.minimum(time, limit), "event": (time < limit) * 1.0}
    zeros, mean = {"beta": np.zeros(4)}, 1 / (1 + np.exp(-eta[: -(-problems // 10)]))
    return [
        Workload(
            "censored Weibull", censored_weibull, survival, zeros | {"shape": 1.0}, ("shape",), x
        ),
        Workload("probit", probit, (rng.standard_normal(eta.shape) < eta) * 1.0, zeros, x=x),
        Workload(
            "beta", beta_density, rng.beta(2, 5, (problems, 100)), {"a": 1.0, "b": 1.0}, ("a", "b")
        ),
        Workload(
            "Student t",
            student,
            1 + 2 * rng.standard_t(3, (problems, 300)),
            {"df": 5.0, "loc": 0.0, "scale": 1.0},
            ("df", "scale"),
        ),
        Workload(
            "gamma",
            gamma,
            rng.gamma(3, 2, (problems, 150)),
            {"shape": 1.0, "scale": 1.0},
            ("shape", "scale"),
        ),
        Workload(
            "beta regression",
            beta_regression,
            rng.beta(10 * mean, 10 * (1 - mean)),
            zeros | {"precision": 1.0},
            ("precision",),
            x,
        ),
        Workload(
            "Weibull",
            weibull,
            2 * rng.weibull(1.5, (problems, 200)),
            {"shape": 1.0, "scale": 1.0},
            ("shape", "scale"),
        ),
    ]


def poisson(p, y, x):
    eta = x @ p["beta"]
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def log_logistic(p, y, x):
    z = (jnp.log(y) - x @ p["beta"]) / p["scale"]
    return -z - 2 * jnp.logaddexp(0.0, -z) - jnp.log(p["scale"] * y)


def binary_regression(logpdf, noise, problems=20_000):
    """`noise` names the generator's method for the latent error."""
    rng = np.random.default_rng(8)
    x = _design(rng, 200, 5)
    eta = rng.normal(0, 0.4, (problems, 5)) @ x.T
    y = (getattr(rng, noise)(size=eta.shape) < eta) * 1.0
    return Workload(f"{logpdf.__name__} regression", logpdf, y, {"beta": np.zeros(5)}, x=x)


def poisson_regression(problems=20_000):
    rng = np.random.default_rng(9)
    x = _design(rng, 200, 5)
    start = np.array([np.log(10), 0, 0, 0, 0])
    y = rng.poisson(np.exp((start + rng.normal(0, 0.2, (problems, 5))) @ x.T)) * 1.0
    return Workload("Poisson regression", poisson, y, {"beta": start}, x=x)


def log_logistic_regression(problems=2000):
    rng = np.random.default_rng(10)
    x = _design(rng, 200, 5)
    eta, scale = rng.normal(0, 0.4, (problems, 5)) @ x.T, rng.uniform(0.3, 1, (problems, 1))
    y, init = (
        np.exp(eta + scale * rng.logistic(size=eta.shape)),
        {"beta": np.zeros(5), "scale": 1.0},
    )
    return Workload("log-logistic regression", log_logistic, y, init, ("scale",), x)
