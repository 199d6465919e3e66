"""The rules themselves: panel tables, logarithms of integrals and quantiles."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

from mlejax._model import quadrature
from mlejax._model.quadrature import tables
from mlejax._run import programs

INF = np.inf
NORMAL, GAMMA, BETA, CAUCHY, MIXTURE, FLAT = range(6)
POISSON, ZETA, EVEN = range(3)
# Kernels without their constants. One compiled program serves them all.
CONTINUOUS = [
    lambda a, b, y: -0.5 * ((y - a) / b) ** 2,
    lambda a, b, y: (a - 1) * jnp.log(y) - b * y,
    lambda a, b, y: (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y),
    lambda a, b, y: -jnp.log1p(((y - a) / b) ** 2),
    lambda a, b, y: jnp.logaddexp(-0.5 * y**2, -0.5 * ((y - a) / b) ** 2),
    lambda a, b, y: -a * jnp.log(y),
]
DISCRETE = [
    lambda a, b, y: y * jnp.log(a) - a - gammaln(y + 1),
    lambda a, b, y: -a * jnp.log(y),
    lambda a, b, y: jnp.where(y % 2 == 0, -y / a, -INF),
]
# 1 - 1e-7 lies 1e-11 from a jump of Poisson(1e5), which is within the rounding of its terms.
LEVELS = np.concatenate([[1e-6, 1e-4], np.linspace(0.01, 0.99, 300), [1 - 0.99e-7]])


def examine(discrete, case):
    """The log of the integral over ``part``, its error, and quantiles."""
    kind, a, b, support, part = case
    kernel = functools.partial(jax.lax.switch, kind, DISCRETE if discrete else CONTINUOUS, a, b)
    peak = quadrature.locate(kernel, quadrature.Domain(*support, discrete))
    parts = quadrature.partition(kernel, quadrature.Domain(*part, discrete), peak)
    return parts.log_mass, parts.error, quadrature.quantiles(kernel, parts, jnp.asarray(LEVELS))


def run(discrete, kind, a, b, support, part=None):
    with jax.enable_x64(True):
        bounds = (np.array(pair, float) for pair in (support, part or support))
        return jax.device_get(
            programs.run(examine, (discrete,), (kind, float(a), float(b), *bounds))
        )


def test_panel_rules_are_positive_and_exact_for_polynomials():
    rule = tables.interval_rule()
    assert rule.weights @ rule.nodes**61 == pytest.approx(1 / 62, rel=1e-13)
    rules = tables.integer_rules()
    assert (rules.weights > 0).all()
    for level in range(10):
        grid = np.arange(32 * 2**level) / (32 * 2**level)
        found = rules.weights[level] @ rules.nodes[level] ** 31
        assert found == pytest.approx(np.mean(grid**31), rel=1e-12)


ROOT = np.log(2 * np.pi) / 2
LINE, HALF = (-INF, INF), (0, INF)


@pytest.mark.parametrize(
    ("kind", "a", "b", "support", "part", "truth"),
    [
        (NORMAL, 1e6, 0.01, LINE, None, ROOT + np.log(0.01)),
        (NORMAL, 1e6, 0.01, LINE, (-INF, 1e6), ROOT + np.log(0.005)),
        (NORMAL, 0, 1, LINE, (-INF, -40), ROOT + special.log_ndtr(-40)),
        (NORMAL, 0, 1, LINE, (1e3, INF), ROOT + special.log_ndtr(-1e3)),
        (NORMAL, 0, 1, LINE, (-INF, 1e20), ROOT),
        (NORMAL, 0, 1, LINE, (1, 1 + 2.0**-30), -0.5 - 30 * np.log(2)),
        (GAMMA, 0.002, 1e9, HALF, None, special.gammaln(0.002) - 0.002 * np.log(1e9)),
        (GAMMA, 0.05, 1, HALF, (0, 1e-200), np.log(20) - 10 * np.log(10)),
        (GAMMA, 0.05, 1, HALF, (1e-30, INF), np.log(float(mpmath.gammainc(0.05, 1e-30)))),
        (GAMMA, 3, 1, HALF, (2000, INF), -2000 + np.log(2000**2 + 4002)),
        (BETA, 0.3, 0.05, (0, 1), None, special.betaln(0.3, 0.05)),
        (BETA, 1e4, 0.5, (0, 1), None, special.betaln(1e4, 0.5)),
        (CAUCHY, 0, 1, LINE, (1e30, INF), np.log(1e-30)),
        (MIXTURE, 1e4, 0.5, LINE, None, ROOT + np.log(1.5)),
        (FLAT, 1.1, 0, (1, INF), None, np.log(10)),
    ],
)
def test_integrals_over_supports_and_tails(kind, a, b, support, part, truth):
    value, error, _ = run(False, kind, a, b, support, part)
    assert error < 1e-6
    assert value == pytest.approx(truth, abs=1e-7, rel=0)


@pytest.mark.parametrize(
    ("kind", "a", "support", "part", "truth"),
    [
        (POISSON, 1e-6, HALF, (1, INF), np.log(-np.expm1(-1e-6))),
        (POISSON, 1e5, HALF, (0, 98_000), stats.poisson.logcdf(98_000, 1e5)),
        (POISSON, 4, HALF, (100, INF), stats.poisson.logsf(99, 4)),
        (POISSON, 4, HALF, (3, 3), stats.poisson.logpmf(3, 4)),
        (POISSON, 4, HALF, (0, -1), -INF),
        (ZETA, 1.3, (1, INF), None, np.log(special.zeta(1.3))),
        (EVEN, 50, HALF, None, -np.log(-np.expm1(-2 / 50))),
    ],
)
def test_sums_over_integers(kind, a, support, part, truth):
    value, error, _ = run(True, kind, a, 0, support, part)
    assert error < 1e-6
    assert value == pytest.approx(truth, abs=1e-8, rel=0)


@pytest.mark.parametrize(
    ("discrete", "kind", "power", "support"),
    [
        (False, FLAT, 1, (1, INF)),
        (False, FLAT, 1, (0, 1)),
        (False, FLAT, 1.5, (0, 1)),
        (False, FLAT, 0, (1, INF)),
        (False, FLAT, 1.01, (1, INF)),  # finite, but with mass beyond the floating-point range
        (True, ZETA, 1, (1, INF)),
    ],
)
def test_an_integral_that_cannot_be_finished_says_so(discrete, kind, power, support):
    assert not run(discrete, kind, power, 0, support)[1] < 1e-3


@pytest.mark.parametrize(
    ("kind", "a", "b", "support", "truth"),
    [
        (NORMAL, 3, 2, LINE, stats.norm(3, 2)),
        (CAUCHY, 0, 1e-9, LINE, stats.cauchy(0, 1e-9)),
        (GAMMA, 0.05, 1, HALF, stats.gamma(0.05)),
        (BETA, 0.3, 0.6, (0, 1), stats.beta(0.3, 0.6)),
    ],
)
def test_quantiles_invert_the_distribution_function(kind, a, b, support, truth):
    points = run(False, kind, a, b, support)[2]
    np.testing.assert_allclose(truth.cdf(points), LEVELS, atol=1e-8, rtol=0)


@pytest.mark.parametrize("mean", [0.01, 7, 300, 1e5])
def test_quantiles_of_counts_are_exact(mean):
    points = run(True, POISSON, mean, 0, HALF)[2]
    np.testing.assert_array_equal(points, stats.poisson.ppf(LEVELS, mean))


def test_three_derivatives_in_a_parameter_and_a_bound():
    def lower_gamma(theta):
        def kernel(y):
            return (theta[0] - 1) * jnp.log(y) - y

        zero = jnp.zeros(())
        peak = quadrature.locate(kernel, quadrature.Domain(zero, zero + INF))
        return quadrature.log_integral(kernel, quadrature.Domain(zero, theta[1]), peak)[0]

    def third(given):
        """The gradient's second derivative along a direction."""
        point, direction = given

        def along(fn):
            return lambda theta: jax.jvp(fn, (theta,), (direction,))[1]

        return along(along(jax.grad(lower_gamma)))(point)

    for point, axis in itertools.product([(2.5, 1.5), (0.2, 0.01)], range(2)):
        with jax.enable_x64(True):
            found = np.asarray(programs.run(third, (), (np.array(point), np.eye(2)[axis])))
        for in_bound, value in enumerate(found, start=2 * axis):
            orders = (3 - in_bound, in_bound)
            truth = mpmath.diff(lambda a, y: mpmath.log(mpmath.gammainc(a, 0, y)), point, orders)
            assert value == pytest.approx(float(truth), rel=1e-6, abs=1e-8)
