"""Expected information against closed forms, over wide ranges of the parameters.

The families share three compiled programs: a row's x picks the density and its bounds.
"""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

from mlejax._likelihood.expectation import expected_information
from mlejax._likelihood.problem import Problem
from mlejax._model import constraints, support
from mlejax._model.faults import Fault
from mlejax._model.model import Model
from mlejax._model.space import Leaf, Space
from mlejax._run.programs import run

INF, EULER, PI = np.inf, np.euler_gamma, np.pi
LINE, HALF = (-INF, INF), (0, INF)
UNITS = [1e-9, 1e-3, 1.0, 50.0, 1e9]
PLACES = [(0, 1), (5, 2), (1e6, 0.01), (-3e-9, 1e-9), (1e9, 2e9), (0, 1e9), (-700, 0.3)]


def grid(first, second):
    return list(itertools.product(first, second))


def trigamma(x):
    return special.polygamma(1, x)


def normal(a, b, y):
    return -0.5 * ((y - a) / b) ** 2 - jnp.log(b) - 0.5 * np.log(2 * PI)


def logistic(a, b, y):
    z = (y - a) / b
    return -z - 2 * jnp.log1p(jnp.exp(-z)) - jnp.log(b)  # overflows far to the left


def gev(a, b, y):
    t = 1 + b * (y - a)
    return -(1 + 1 / b) * jnp.log(t) - t ** (-1 / b)  # NaN beyond its end


def gev_information(a, b):
    """Prescott and Walden, Biometrika 67 (1980), for the location and shape at scale 1."""
    p = (1 + b) ** 2 * special.gamma(1 + 2 * b)
    q = special.gamma(2 + b) * (special.digamma(1 + b) + (1 + b) / b)
    shape = (PI**2 / 6 + (1 - EULER + 1 / b) ** 2 - 2 * q / b + p / b**2) / b**2
    return p, -(q - p / b) / b, shape


def student_information(a, b):
    freedom = (trigamma(a / 2) - trigamma((a + 1) / 2)) / 4 - (a + 5) / (2 * a * (a + 1) * (a + 3))
    return freedom, -2 / (b * (a + 1) * (a + 3)), 2 * a / ((a + 3) * b**2)


def poisson(a, b, y):
    return y * jnp.log(a) - a - gammaln(y + 1)


def inflated_information(a, b):
    zero = b + (1 - b) * np.exp(-a)
    some = -np.expm1(-a)
    return (1 - b) * (1 / a - b * np.exp(-a) / zero), -np.exp(-a) / zero, some / (zero * (1 - b))


def negative_binomial_information(a, b):
    law = stats.nbinom(b, b / (a + b))
    k = np.arange(law.isf(1e-15) + 50)
    return b / (a * (a + b)), 0, np.sum(law.sf(k) / (b + k) ** 2) - a / (b * (a + b))


def zeta_information(a, b):
    return float(mpmath.diff(lambda s: mpmath.log(mpmath.zeta(s)), a, 2)), 0, 0


# name: log-density, bounds, the entries (aa, ab, bb) of the information, parameters (a, b)
CONTINUOUS = {
    "normal": (normal, LINE, lambda a, b: (b**-2, 0, 2 / b**2), PLACES),
    "logistic": (logistic, LINE, lambda a, b: (b**-2 / 3, 0, (3 + PI**2) / 9 / b**2), PLACES),
    "cauchy": (
        lambda a, b, y: -jnp.log1p(((y - a) / b) ** 2) - jnp.log(PI * b),
        LINE,
        lambda a, b: (0.5 / b**2, 0, 0.5 / b**2),
        PLACES,
    ),
    "laplace": (
        lambda a, b, y: -jnp.abs(y - a) / b - jnp.log(2 * b),
        LINE,
        lambda a, b: (b**-2, 0, b**-2),
        [*PLACES[:2], (1e4, 0.01), *PLACES[3:]],
    ),
    "gumbel": (
        lambda a, b, y: (a - y) / b - jnp.exp((a - y) / b) - jnp.log(b),
        LINE,
        lambda a, b: np.array([1, EULER - 1, (1 - EULER) ** 2 + PI**2 / 6]) / b**2,
        PLACES,
    ),
    "student": (
        lambda a, b, y: (
            gammaln((a + 1) / 2)
            - gammaln(a / 2)
            - jnp.log(b * jnp.sqrt(a * PI))
            - (a + 1) / 2 * jnp.log1p((y / b) ** 2 / a)
        ),
        LINE,
        student_information,
        grid([0.2, 1, 4, 100], UNITS),
    ),
    "gev": (gev, LINE, gev_information, grid([0, 30], [-0.35, -0.2, -0.05, 0.1, 0.5, 2])),
    "two modes": (
        lambda a, b, y: jnp.logaddexp(normal(0, 1.0, y), normal(a, b, y)) - np.log(2),
        LINE,
        lambda a, b: (0.5 / b**2, 0, 1 / b**2),
        [(30, 1), (1e3, 1), (-1e6, 1), (50, 0.01), (-1e3, 0.1), (1e5, 100)],
    ),
    "gamma": (
        lambda a, b, y: a * jnp.log(b) + (a - 1) * jnp.log(y) - b * y - gammaln(a),
        HALF,
        lambda a, b: (trigamma(a), -1 / b, a / b**2),
        grid([0.002, 0.05, 0.5, 1, 7, 1e5], UNITS),
    ),
    "weibull": (
        lambda a, b, y: jnp.log(a / b) + (a - 1) * jnp.log(y / b) - (y / b) ** a,
        HALF,
        lambda a, b: (((1 - EULER) ** 2 + PI**2 / 6) / a**2, (EULER - 1) / b, (a / b) ** 2),
        grid([0.05, 0.5, 1, 3, 500], UNITS),
    ),
    "lognormal": (
        lambda a, b, y: normal(a, b, jnp.log(y)) - jnp.log(y),
        HALF,
        lambda a, b: (b**-2, 0, 2 / b**2),
        grid([-20, 0, 20], [1e-4, 1, 10]),
    ),
    "inverse gaussian": (
        lambda a, b, y: 0.5 * jnp.log(b / (2 * PI * y**3)) - b * (y - a) ** 2 / (2 * a**2 * y),
        HALF,
        lambda a, b: (b / a**3, 0, 0.5 / b**2),
        [(unit, unit * ratio) for unit, ratio in grid(UNITS, [1e-3, 1, 1e4])],
    ),
    "generalised pareto": (
        lambda a, b, y: -jnp.log(b) - (1 + 1 / a) * jnp.log1p(a * y / b),
        HALF,
        lambda a, b: np.array([2 / (1 + a), 1 / (b * (1 + a)), b**-2]) / (1 + 2 * a),
        grid([-0.35, -0.1, 0.2, 5], UNITS),
    ),
    "beta": (
        lambda a, b, y: (
            (a - 1) * jnp.log(y)
            + (b - 1) * jnp.log1p(-y)
            + gammaln(a + b)
            - gammaln(a)
            - gammaln(b)
        ),
        (0, 1),
        lambda a, b: np.array([trigamma(a), 0, trigamma(b)]) - trigamma(a + b),
        grid([0.05, 0.3, 1, 4, 1e4], [0.05, 0.3, 1, 4, 1e4]),
    ),
    "pareto": (
        lambda a, b, y: jnp.log(a / 3) - (a + 1) * jnp.log(y / 3),
        (3, INF),
        lambda a, b: (a**-2, 0, 0),
        grid([0.1, 1, 30, 1e4], [1]),
    ),
}
DISCRETE = {
    "poisson": (poisson, HALF, lambda a, b: (1 / a, 0, 0), grid(np.logspace(-9, 7, 33), [1])),
    "zero-inflated": (
        lambda a, b, y: jnp.logaddexp(
            jnp.where(y == 0, jnp.log(b), -INF), jnp.log1p(-b) + poisson(a, b, y)
        ),
        HALF,
        inflated_information,
        grid([1e-3, 2, 60, 1e5], [1e-4, 0.3, 0.999]),
    ),
    "negative binomial": (
        lambda a, b, y: (
            gammaln(y + b)
            - gammaln(b)
            - gammaln(y + 1)
            - b * jnp.log1p(a / b)
            - y * jnp.log1p(b / a)
        ),
        HALF,
        negative_binomial_information,
        grid([0.1, 10, 2000], [0.05, 2, 50]),
    ),
    "geometric": (
        lambda a, b, y: jnp.log(a) + y * jnp.log1p(-a),
        HALF,
        lambda a, b: (1 / (a**2 * (1 - a)), 0, 0),
        grid([1e-12, 1e-5, 0.3, 1 - 1e-6], [1]),
    ),
    "binomial": (
        lambda a, b, y: (
            gammaln(5001.0)
            - gammaln(y + 1)
            - gammaln(5001 - y)
            + y * jnp.log(a)
            + (5000 - y) * jnp.log1p(-a)
        ),
        (0, 5000),
        lambda a, b: (5000 / (a * (1 - a)), 0, 0),
        grid([1e-8, 0.01, 0.5, 0.9999], [1]),
    ),
    "zeta": (
        lambda a, b, y: -a * jnp.log(y) - jnp.log(jax.scipy.special.zeta(a, 1.0)),
        (1, INF),
        zeta_information,
        grid([1.2, 2, 6], [1]),
    ),
    "two-sided geometric": (
        lambda a, b, y: jnp.log((1 - a) / (1 + a)) + jnp.abs(y + 1000) * jnp.log(a),
        LINE,
        lambda a, b: (2 / (a * (1 - a) ** 2 * (1 + a) ** 2) * (1 + a**2), 0, 0),
        grid([0.01, 0.5, 0.999], [1]),
    ),
}
OTHERS = {
    "library beta": lambda a, b, y: jax.scipy.stats.beta.logpdf(y, a, b),
    "uniform": lambda a, b, y: jnp.where(y < a, -jnp.log(a), -INF),
    "no constant": lambda a, b, y: -0.5 * (y - a) ** 2,
    "kink in a root": lambda a, b, y: -jnp.sqrt(jnp.abs(y - a)) - np.log(4),
}


def model_of(densities, make_support):
    def logpdf(params, y, x):
        return jax.lax.switch(x["family"], densities, *params, y)

    return Model(logpdf, support=make_support(lambda _, x: x["lo"], lambda _, x: x["hi"]))


IN_FLOAT32 = ["normal", "cauchy", "laplace", "gev", "gamma", "beta", "two modes"]
NAMES = [*CONTINUOUS, *OTHERS], list(DISCRETE), IN_FLOAT32
MODELS = (
    model_of([entry[0] for entry in CONTINUOUS.values()] + [*OTHERS.values()], support.interval),
    model_of([entry[0] for entry in DISCRETE.values()], support.integers),
    model_of([CONTINUOUS[name][0] for name in IN_FLOAT32], support.interval),
)
SPACE = Space(jax.tree.structure(0), (Leaf("params", (2,), constraints.real),))


def at_start(problem):
    return expected_information(problem, problem.start)


def information(name, point, bounds, dtype=np.float64):
    kind = 2 if dtype == np.float32 else int(name in DISCRETE)
    x = {"family": np.array([NAMES[kind].index(name)], np.int32)}
    x["lo"], x["hi"] = np.array(bounds, dtype)[:, None]
    theta = np.array(point, dtype)
    # The observed y is NaN, so that nothing can lean on it.
    problem = Problem(MODELS[kind], SPACE, np.full(1, np.nan, dtype), x, None, theta)
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(run(at_start, (), problem))


def relative_error(result, entries):
    truth = np.array(entries, float)[[[0, 1], [1, 2]]]
    scale = np.sqrt(np.where(np.diag(truth) > 0, np.diag(truth), 1))
    return np.max(np.abs(result.root.T @ result.root - truth) / np.outer(scale, scale))


@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
def test_closed_forms(name):
    _, bounds, truth, points = (CONTINUOUS | DISCRETE)[name]
    for point in points:
        result = information(name, point, bounds)
        assert result.fault == Fault.NONE, (point, result.explain())
        assert result.root[1, 0] == 0
        assert relative_error(result, truth(*map(float, point))) < 1e-6, point


@pytest.mark.parametrize(
    ("name", "point", "bounds", "fault", "words"),
    [
        ("no constant", (0, 1), LINE, Fault.MASS, "2.5066283 in row 0, not 1"),
        ("normal", (0, 1), HALF, Fault.MASS, "support is wrong"),
        ("poisson", (2, 1), (1, INF), Fault.MASS, "0.86466"),
        ("gamma", (-1, -1), HALF, Fault.MASS, "parameters are valid"),
        ("uniform", (3, 1), (0, 3), Fault.MEAN_SCORE, "moves with the parameters"),
        ("uniform", (3e6, 1), HALF, Fault.MEAN_SCORE, "moves with the parameters"),
        ("gev", (0, -0.5), LINE, Fault.DIVERGES, "GEV"),
        ("gev", (0, -0.5), (-INF, 2), Fault.DIVERGES, "GEV"),
        ("gev", (0, -0.8), (-INF, 1.25), Fault.DIVERGES, "GEV"),
        ("kink in a root", (1, 1), LINE, Fault.DIVERGES, "diverges"),
        ("normal", (1e12, 1e-3), LINE, Fault.INACCURATE, "centre y"),
    ],
)
def test_faults_name_their_cause(name, point, bounds, fault, words):
    result = information(name, point, bounds)
    assert result.fault == fault
    assert words in result.explain()


def test_the_error_in_jax_s_own_beta_constant_is_no_fault():
    result = information("library beta", (8.4, 2.77), (0, 1))
    assert result.fault == Fault.NONE
    assert relative_error(result, CONTINUOUS["beta"][2](8.4, 2.77)) < 1e-8


def test_at_the_limits_a_result_is_right_or_refused():
    cases = [("gev", (loc, shape)) for loc in (0, 1e3) for shape in np.linspace(-0.49, -0.38, 12)]
    cases += [("normal", (10.0**power, 1)) for power in range(8, 17)]
    cases += [("laplace", (10.0**power, 1)) for power in range(6, 12)]
    cases += [("poisson", (10.0**power, 1)) for power in range(8, 14)]
    cases += grid(["weibull", "student", "pareto"], grid([0.005, 0.02, 0.04, 0.06], [1]))
    cases += grid(["beta"], grid([1e-4, 1e-2, 1e7], [1e-4, 1e-2]))
    accepted = 0
    for name, point in cases:
        _, bounds, truth, _ = (CONTINUOUS | DISCRETE)[name]
        declared = [(-INF, point[0] - 1 / point[1])] if name == "gev" else []
        for ends in [bounds, *declared]:
            result = information(name, point, ends)
            if result.fault == Fault.NONE:
                accepted += 1
                assert relative_error(result, truth(*map(float, point))) < 1e-6, (name, point)
    assert 0 < accepted < len(cases)


def test_single_precision():
    for name, point in [
        ("normal", (5, 2)),
        ("normal", (1e3, 1)),
        ("normal", (0, 1e-9)),
        ("cauchy", (0, 1)),
        ("laplace", (1, 3)),
        ("gev", (0, -0.2)),
        ("gamma", (0.05, 1)),
        ("gamma", (30, 1e-6)),
        ("beta", (0.3, 0.3)),
        ("two modes", (100, 1)),
    ]:
        _, bounds, truth, _ = CONTINUOUS[name]
        result = information(name, point, bounds, np.float32)
        assert result.root.dtype == np.float32
        assert result.fault == Fault.NONE, (name, point, result.explain())
        assert relative_error(result, truth(*map(float, point))) < 1e-3, (name, point)
