"""`mlejax.special` against mpmath: values and three derivatives, limits and conventions."""

import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from mlejax import special
from mlejax._core.errors import InputError
from mlejax._numerics.special import incomplete

INF, NAN = np.inf, np.nan


@functools.cache
def along(function):
    """The value and three derivatives of t -> function(*(point + t·direction)), for each row."""

    def expansion(point, direction):
        def lift(f):
            def higher(t):
                lower, slopes = jax.jvp(f, (t,), (jnp.ones_like(t),))
                return *lower, slopes[-1]

            return higher

        def line(t):
            return (function(*(p + t * d for p, d in zip(point, direction, strict=True))),)

        return jnp.stack(lift(lift(lift(line)))(jnp.zeros((), point.dtype)))

    compiled = jax.jit(jax.vmap(expansion))

    def evaluate(points, directions):
        with jax.enable_x64(True):
            return np.asarray(compiled(np.array(points, float), np.array(directions, float)))

    return evaluate


def exact_along(function, point, direction, digits=70):
    with mp.workdps(digits):
        h = mp.mpf(10) ** -12
        f = [
            function(*(float(p) + i * h * float(d) for p, d in zip(point, direction, strict=True)))
            for i in (-1.5, -0.5, 0.5, 1.5)
        ]
        differences = f[1] + f[2], 2 * (f[2] - f[1]), f[3] - f[2] - f[1] + f[0]
        third = f[3] - 3 * f[2] + 3 * f[1] - f[0]
        return [*(float(d / 2 / h**n) for n, d in enumerate(differences)), float(third / h**3)]


def assert_close(ours, exact, points, tolerance):
    """A derivative may pass through zero, so its error is set against the largest of the three."""
    exact = np.array(exact)
    size = np.abs(exact)
    size[:, 1:] = size[:, 1:].max(1, keepdims=True)
    error = np.nan_to_num(np.abs(ours - exact) / (size + 1e-280), nan=INF)
    worst = error.max(1).argmax()
    assert error.max() < tolerance, (points[worst], ours[worst], exact[worst])


def log_complement(x):
    return mp.log(-mp.expm1(x)) if x > -1 else mp.log1p(-mp.exp(x))


SIZES = np.array([1e-30, 1e-8, 1e-3, 0.1, 0.249, 0.251, 0.69, 0.7, 0.99])
LARGE = np.array([1.01, 3.0, 40.0, 600.0])
LINE = np.r_[0.0, SIZES, -SIZES, LARGE, -LARGE]
ELEMENTARY = {
    "log1mexp": (lambda x: log_complement(-abs(x)), LINE[1:], np.abs),
    "logexpm1": (lambda x: mp.log(mp.expm1(x)), np.r_[SIZES, LARGE], np.abs),
    "log1pexp": (lambda x: mp.log1p(mp.exp(x)), LINE, np.ones_like),
    "log1p_ratio": (lambda x: mp.log1p(x) / x, np.r_[LINE[LINE > -1], 1e9], lambda x: 1 + x),
    "expm1_ratio": (lambda x: mp.expm1(x) / x, LINE, np.ones_like),
}


@pytest.mark.parametrize("name", ELEMENTARY)
def test_elementary_functions_and_each_derivative(name):
    truth, points, scale = ELEMENTARY[name]
    points, directions = points[:, None], scale(points)[:, None]
    exact = [exact_along(truth, p, d, 340) for p, d in zip(points, directions, strict=True)]
    ours = along(getattr(special, name))(points, directions)
    np.testing.assert_allclose(ours, exact, rtol=2e-13, atol=1e-300)


def test_elementary_limits():
    same = np.testing.assert_array_equal
    same(special.log1mexp([0.0, -INF, INF, NAN]), [-INF, 0, 0, NAN])
    same(special.log1pexp([-INF, INF, NAN]), [0, INF, NAN])
    same(special.logexpm1([0.0, INF, -1.0]), [-INF, INF, NAN])
    same(special.log1p_ratio([-1.0, INF, -2.0, NAN]), [INF, 0, NAN, NAN])
    same(special.expm1_ratio([-INF, INF, 800.0, NAN]), [0, INF, INF, NAN])
    same(special.logdiffexp([1, 1, -INF, 0], [1, -INF, -INF, 1]), [-INF, 1, -INF, NAN])
    assert jax.grad(special.logdiffexp, (0, 1))(2.0, -INF) == (1, 0)


def test_logdiffexp():
    points = [(-1000, -1001), (3, 3 - 1e-9), (0, -80), (900, 2)]
    directions = [(1, -0.5), (0, 1e-9), (0, 1), (1, 3)]
    truth = lambda a, b: a + log_complement(b - a)  # noqa: E731
    exact = [exact_along(truth, p, d, 100) for p, d in zip(points, directions, strict=True)]
    assert_close(along(special.logdiffexp)(points, directions), exact, points, 1e-14)


def test_log_rising():
    sizes = [1e-8, 1e-3, 0.4, 1.7, 8.5, 300.0, 1e9, 1e18, 1e60]
    pairs = [*itertools.product(sizes, sizes), *((a, -f * a) for a in sizes for f in (1e-9, 0.9))]
    points = [p for p in pairs for _ in range(3)]
    directions = [d for a, k in pairs for d in ((a, 0), (0, k), (a, -k / 2))]
    truth = lambda a, k: mp.loggamma(a + k) - mp.loggamma(a)  # noqa: E731
    exact = [exact_along(truth, p, d, 140) for p, d in zip(points, directions, strict=True)]
    assert_close(along(special.log_rising)(points, directions), exact, points, 1e-13)


def test_log_rising_limits():
    a, k = [2, 0, 2, INF, INF, INF, 2, -1, 2, NAN], [0, 1, -2, 1, -1, 0, INF, 3, -3, 0]
    expected = [0, -INF, INF, INF, -INF, 0, INF, NAN, NAN, NAN]
    np.testing.assert_array_equal(special.log_rising(a, k), expected)
    with jax.enable_x64(True):
        slopes = jax.grad(special.log_rising, (0, 1))(1e300, 0.5)
        np.testing.assert_allclose(slopes, [0.5e-300, np.log(1e300)], rtol=1e-14)


def continued_fraction(terms):
    """a₁/(b₁ + a₂/(b₂ + ...)) from its pairs (a, b), by Lentz's method."""
    a, b = next(terms)
    c, d, value = mp.inf, 1 / b, a / b
    for a, b in terms:
        c, d = b + a / c, 1 / (b + a * d)
        value *= c * d
        if abs(c * d - 1) < 1e-75:
            return value


def log_gamma_tails(a, x):
    """By DLMF 8.5.1 and 8.9.2, since mpmath's gammainc gives up for large a."""
    front = a * mp.log(x) - x - mp.loggamma(a)
    if x < a + 30:
        lower = front + mp.log(mp.hyp1f1(1, a + 1, x, maxterms=10**7) / a)
        return lower, log_complement(lower)
    terms = ((n * (a - n) if n else 1, x + 2 * n + 1 - a) for n in itertools.count())
    upper = front + mp.log(continued_fraction(terms))
    return log_complement(upper), upper


def log_beta_tails(a, b, x):
    """By DLMF 8.17.22."""
    if x > (a + 1) / (a + b + 2):
        return log_beta_tails(b, a, 1 - x)[::-1]

    def terms():
        yield mp.mpf(1), mp.mpf(1)
        for m in itertools.count():
            yield -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)), 1
            yield (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2)), 1

    front = a * mp.log(x) + b * mp.log1p(-x) - mp.log(a * mp.beta(a, b))
    lower = front + mp.log(continued_fraction(terms()))
    return lower, log_complement(lower)


def test_the_references_agree_with_mpmath():
    with mp.workdps(70):
        for a, x in [(2.5, 1.0), (2.5, 40.0)]:
            exact = mp.gammainc(a, x, regularized=True)
            assert mp.almosteq(mp.exp(log_gamma_tails(mp.mpf(a), mp.mpf(x))[1]), exact, 1e-50)
        for point in [(2.5, 3.25, 0.1), (0.25, 7.5, 0.6)]:
            exact = mp.betainc(*point[:2], 0, point[2], regularized=True)
            assert mp.almosteq(mp.exp(log_beta_tails(*map(mp.mpf, point))[0]), exact, 1e-50)


def gamma_tails(a, x, upper):
    return incomplete.either_gamma_tail(a, x, upper > 0)


def beta_tails(a, b, x, upper):
    return incomplete.either_beta_tail(a, b, x, upper > 0)


def both_tails(tails, points, directions):
    """Expansions of the lower and the upper tail, padded so that all calls share one program."""
    rows = [(*p, side) for p in points for side in (0, 1)]
    steps = [(*d, 0) for d in directions for _ in (0, 1)]
    padded = (np.resize(np.array(x, float), (1024, len(rows[0]))) for x in (rows, steps))
    values = along(tails)(*padded)[: len(rows)]
    return values[::2], values[1::2]


def check_tails(tails, truth, points, scales, tolerance):
    """Along random directions of each argument's own scale."""
    random = np.random.default_rng(0)
    directions = np.array(scales) * random.uniform(-1, 1, np.shape(scales))
    truth = functools.cache(truth)
    for side, ours in enumerate(both_tails(tails, points, directions)):
        exact = [
            exact_along(lambda *args, side=side: truth(*args)[side], p, d, 90)
            for p, d in zip(points, directions, strict=True)
        ]
        assert_close(ours, exact, points, tolerance)


def test_incomplete_gamma():
    points = [
        (a, x)
        for a in (1e-10, 1e-3, 0.3, 1.0, 1.6, 2.5, 8.9, 40.0, 1e3, 1e6)
        for x in (
            1e-250,
            1e-5,
            0.6,
            1.49,
            1.51,
            4.0,
            800.0,
            1e200,
            a / 2.1,
            a * 1.4,
            a * 3,
            *(a + z * a**0.5 for z in (-20, -2, -1e-3, 0, 0.7, 6)),
        )
        if x > 0
    ] + [(1e10, 1e10 - 4e5), (1e10, 1e10 + 3e5), (1e100, 1e99), (1e100, 1.1e100)]
    scales = [(a / (1 + a) ** 0.5, x / (1 + a) ** 0.5) if a < 1e99 else (a, x) for a, x in points]
    check_tails(gamma_tails, log_gamma_tails, points, scales, 1e-11)


def test_incomplete_beta():
    random = np.random.default_rng(1)
    points = []
    for a, b in itertools.product((1e-3, 0.5, 1.6, 3.2, 30.0, 1e6), repeat=2):
        mean, spread = a / (a + b), (a * b / (a + b + 1)) ** 0.5 / (a + b)
        near = mean + spread * random.normal(0, (1, 8))
        edge = 1.5 / b * random.uniform(0.9, 1.1)
        for x in (1e-200, edge, random.uniform(), 0.5 + 1e-3, 1 - 1e-12, *near):
            points += [(a, b, x)] * bool(0 < x < 1)
    points += [(1e6, 1e6, 0.5), (2.0, 1e15, 3e-15), (1e12, 0.5, 1 - 4e-12), (1e9, 2e9, 0.3333)]
    scales = np.array([(a, b, x * (1 - x)) / np.sqrt(1 + min(a, b)) for a, b, x in points])
    check_tails(beta_tails, log_beta_tails, points, scales, 1e-10)


def test_ends_of_the_incomplete_functions():
    none, whole, invalid = (-INF, 0), (0, -INF), (NAN, NAN)
    gamma = {(2.5, 0): none, (INF, 3): none, (2, INF): whole, (0, 3): whole}
    gamma |= dict.fromkeys([(-1, 1), (2, -1), (NAN, 1), (2, NAN), (0, 0)], invalid)
    beta = dict.fromkeys([(2.5, 3, 0), (INF, 3, 0.7), (2, 0, 0.3)], none)
    beta |= dict.fromkeys([(2, 3.5, 1), (0, 3, 0.3), (2, INF, 0.7)], whole)
    beta |= dict.fromkeys([(-1, 3, 0.5), (2, 3, -1), (2, 3, 1.5), (2, 3, NAN)], invalid)
    for tails, cases in (gamma_tails, gamma), (beta_tails, beta):
        ours = np.stack(both_tails(tails, list(cases), np.ones(np.shape(list(cases)))), 1)
        expected = np.array(list(cases.values()))
        np.testing.assert_array_equal(ours[..., 0], expected)
        np.testing.assert_array_equal(ours[..., 3], np.where(np.isnan(expected), NAN, 0))


@pytest.mark.parametrize("a", [1, 2, 3, 4])
def test_one_sided_derivatives_at_zero(a):
    def gamma(x):
        return -x + mp.log(sum(x**n / mp.factorial(n) for n in range(a)))

    def beta(x):
        return 2.5 * mp.log1p(-x) + mp.log(sum(mp.binomial(n + 1.5, n) * x**n for n in range(a)))

    for tails, truth, point in (gamma_tails, gamma, (a, 0)), (beta_tails, beta, (a, 2.5, 0)):
        _, upper = both_tails(tails, [point], np.eye(len(point))[-1:])
        np.testing.assert_allclose(upper[0], exact_along(truth, [0], [1]), atol=1e-13)


def test_censored_likelihood_in_reverse_mode():
    left, right = np.array([0.0, 0.4, 2.0, 7.0]), np.array([0.5, 3.0, 1e4, 7.5])

    def likelihood(p):
        ends = special.log_gammaincc(p[0], np.stack([left, right]) / p[1])
        return special.logdiffexp(*ends).sum()

    def truth(a, scale):
        cells = zip(left, right, strict=True)
        return sum(mp.log(mp.gammainc(a, x / scale, y / scale, regularized=True)) for x, y in cells)

    with jax.enable_x64(True):
        hessian = np.asarray(jax.jit(jax.jacrev(jax.grad(likelihood)))(np.array([0.7, 1.3])))
    for direction in np.array([(1.0, 0.0), (0.0, 1.0), (1.0, 1.0)]):
        exact = exact_along(truth, (0.7, 1.3), direction)[2]
        assert direction @ hessian @ direction == pytest.approx(exact, rel=1e-12)


def test_float32_when_traced():
    a = np.array([[0.01], [1.0], [2.5], [400.0]], np.float32)
    x = np.array([0.0, 1e-30, 0.3, 0.99], np.float32)

    @jax.jit
    def both(a, x):
        gamma = jax.jvp(lambda x: special.log_gammaincc(a, 500 * x), (x,), (jnp.ones_like(x),))
        return *gamma, special.log_betaincc(a, 4, x)

    gamma, slope, beta = both(a, x)
    assert gamma.dtype == slope.dtype == beta.dtype == np.float32
    a, x = a.astype(float), x.astype(float)
    np.testing.assert_allclose(gamma, stats.gamma.logsf(500 * x, a), rtol=2e-4, atol=1e-36)
    np.testing.assert_allclose(beta, stats.beta.logsf(x, a, 4), rtol=2e-4, atol=1e-36)
    np.testing.assert_allclose(slope[1], -500, rtol=1e-4)
    assert np.isfinite(slope).all()


def test_one_argument_may_vary_across_devices():
    def slope(x):
        return jax.jvp(lambda x: special.log_gammainc(2.0, x), (x,), (x,))[1]

    mesh = jax.sharding.Mesh(jax.devices()[:1], "rows")
    sharded = jax.shard_map(slope, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    assert jax.eval_shape(sharded, np.ones(2, np.float32)).shape == (2,)


def test_concrete_calls_give_numpy_float64():
    value = special.log_rising(jnp.float32(3), k=2)
    assert isinstance(value, np.float64)
    assert value == pytest.approx(np.log(12), rel=1e-15)
    inside = jax.jit(lambda x: x + special.log_rising(3, 2))(1.0)
    assert inside.dtype == np.float32
    assert inside == pytest.approx(1 + np.log(12))


@pytest.mark.parametrize(
    ("a", "message"),
    [("two", "`a` of log_rising"), (1j, "complex"), (None, "`a`"), ([1, 2, 3], "broadcast")],
)
def test_bad_arguments(a, message):
    with pytest.raises(InputError, match=message):
        special.log_rising(a, [1, 2])
