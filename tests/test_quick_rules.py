"""The quick rules behind named scoring and behind the expectations of many rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import mlejax as mle
from mlejax import Method, Status, directions, steps
from mlejax._inputs.problems import at_params
from mlejax._jaxpr.gathering import gathered
from mlejax._likelihood import quick
from mlejax._likelihood.family import Family
from mlejax._numerics.tabulation import tabulate
from mlejax._run.programs import run
from tests.test_expected_families import CONTINUOUS, DISCRETE

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(60), RNG.normal(size=(60, 2))])
POSITIVE = {"size": mle.constraints.positive}


def problem_of(model, params, y, x=None):
    return at_params(model, params, y, x, None, "raise")


def both_ways(tuned, problem):
    family = quick.family_of(problem)
    return [
        quick.information(family, problem, problem.start, demands, tuned, True) / problem.n_rows
        for demands in (quick.rough(family, np.float64, False), quick.close(family))
    ]


# These have a kink, modes far apart or no lowest count, and are left to the adaptive rule.
BEYOND = {"laplace", "two modes", "two-sided geometric"}


@pytest.mark.parametrize("name", [name for name in CONTINUOUS | DISCRETE if name not in BEYOND])
def test_a_rule_that_passes_has_its_accuracy(name):
    logpdf, bounds, truth, points = (CONTINUOUS | DISCRETE)[name]
    support = (mle.support.integers if name in DISCRETE else mle.support.interval)(*bounds)
    model, errors = mle.Model(lambda p, y: logpdf(p[0], p[1], y), support=support), []
    for point in points:
        # The observed y lie nowhere in particular.
        y = np.clip(bounds[0], 0, None) + np.array(
            [0, 1, 0] if name in DISCRETE else [0.2, 0.5, 0.6]
        )
        with jax.enable_x64(True):
            found = run(
                both_ways, (name in DISCRETE,), problem_of(model, np.array(point, float), y)
            )
        aa, ab, bb = truth(*point)
        units = np.sqrt([aa, bb or 1])
        missed = (np.array(found) - [[aa, ab], [ab, bb]]) / np.outer(units, units)
        errors.append(np.abs(missed).max(axis=(1, 2)))
    assert not (np.array(errors) > [3e-3, 1e-8]).any()
    assert np.isfinite(errors)[:, 0].mean() >= 0.5


def test_a_table_has_its_accuracy_or_is_nan():
    points = np.random.default_rng(1).uniform(-6, 9, 500)

    def table(fn, knots, tolerance):
        return tabulate(lambda t, _: [fn(t)], 1, jnp.asarray(points), knots, tolerance, True)[0]

    with jax.enable_x64(True):
        for knots, tolerance in (6, 1e-2), (24, 1e-9):
            assert_allclose(table(jnp.tanh, knots, tolerance), np.tanh(points), 0, tolerance)
        assert np.isnan(table(jnp.sign, 24, 1e-9)).all()
        assert np.isnan(table(jnp.log, 6, 1e-2)).all()


def test_only_the_lanes_that_need_it_are_computed():
    seen = []

    def lane(flag, value):
        def compute():
            jax.debug.callback(lambda value: seen.append(float(value)), value)
            return 2 * value

        return gathered(flag, compute, -value, work=3000)

    flags, values = np.arange(9) % 4 == 0, np.arange(9.0)
    assert_allclose(jax.jit(jax.vmap(lane))(flags, values), np.where(flags, 2, -1) * values)
    assert set(seen) == {0, 4, 8}


@pytest.mark.parametrize(
    ("mean", "x"),
    [
        (lambda b, x: x @ b, X),
        (lambda b, x: b[0] + b[1] * x, X[:, 1]),
        (lambda b, x: b[0] * jnp.exp(-b[1] * x) + b[2], X[:, 1]),
        (lambda b, x: x["a"] @ b + x["offset"], {"a": X, "offset": X[:, 1]}),
        (lambda b, x: b[x], np.arange(60) % 3),
    ],
)
def test_a_mean_is_found_however_it_is_written(mean, x):
    model = mle.Model(
        lambda p, y, x: stats.norm.logpdf(y, mean(p["b"], x), p["size"]), support=mle.support.real
    )
    with jax.enable_x64(True):
        family = Family(problem_of(model, {"b": np.ones(3), "size": 1.0}, np.ones(60), x))
    assert family.size == 2 and family.index is not None


def negative_binomial(p, y, x):
    size, mean = p["size"], jnp.exp(x @ p["beta"])
    terms = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return terms + size * jnp.log(size) + y * jnp.log(mean) - (y + size) * jnp.log(size + mean)


def gumbel(p, y, x):
    z = (y - x @ p["beta"]) / (p["size"] * jnp.exp(p["beta"][1] * x[2] / 4))
    return -z - jnp.exp(-z) - jnp.log(p["size"]) - p["beta"][1] * x[2] / 4


def ordinal(p, y, x):
    cuts = jnp.array([-jnp.inf, 0, p["size"], jnp.inf])
    below = jax.nn.sigmoid(cuts[1:3] - x @ p["beta"])
    return jnp.log(jnp.diff(below, prepend=0, append=1)[y])


def two_modes(p, y, x):
    z = (y - x @ p["beta"]) / p["size"]
    return jnp.logaddexp(stats.norm.logpdf(z), stats.t.logpdf(z, 0.3)) - jnp.log(2 * p["size"])


MODELS = {
    "counts": mle.Model(negative_binomial, constraints=POSITIVE, support=mle.support.integers()),
    "a scale for each row": mle.Model(gumbel, constraints=POSITIVE, support=mle.support.real),
    "listed": mle.Model(ordinal, constraints=POSITIVE, support=mle.support.finite([0, 1, 2])),
    "beyond the rules": mle.Model(two_modes, constraints=POSITIVE, support=mle.support.real),
}
TRUTH = {"beta": np.array([1.0, 0.8, -0.4]), "size": 1.5}
START = {"beta": np.array([1.0, 0.5, -0.2]), "size": 1.2}


def flat(params):
    return np.column_stack([params["beta"], params["size"]])


@pytest.mark.parametrize("name", MODELS)
def test_named_scoring_takes_scorings_steps_to_one_per_cent(name):
    model = MODELS[name]
    y = mle.simulate(model, TRUTH, X, seed=1)
    textbook = Method(directions.Scoring(), steps.TrustRegion())
    named, exact = (
        mle.fit(model, y, X, init=START, method=method, record=True)
        for method in ("scoring", textbook)
    )
    assert named.converged and abs(named.n_steps - exact.n_steps) <= 1
    ours, theirs = (
        flat(fit.path.params)[:4] / np.sqrt(np.diag(exact.cov())) for fit in (named, exact)
    )
    lengths = np.linalg.norm(np.diff(theirs, axis=0), axis=1)
    assert (
        np.linalg.norm(ours - theirs, axis=1)[1:] < 0.01 * np.append(lengths[0], lengths[:-1])
    ).all()


@pytest.mark.compiled
@pytest.mark.optimised
def test_each_lane_of_a_block_takes_the_rule_that_it_needs():
    def logpdf(p, y, x):
        return stats.poisson.logpmf(y, jnp.exp(x["design"] @ p)) + x["excess"]

    rng = np.random.default_rng(2)
    # Common nodes, placed ones, a design too ill-conditioned for its square, and a wrong constant.
    designs = np.stack([X, X, X @ [[1, 0, 1e6], [0, 1, 0], [0, 0, 1]], X] * 5)
    levels, excess = np.tile([1.0, 10, 2, 2], 5), np.tile([0, 0, 0, 2e-5], 5)
    y = rng.poisson(np.exp(levels[:, None] + 0.3 * X[:, 1]))
    x = {"design": designs, "excess": np.repeat(excess[:, None], 60, axis=1)}
    given = {"init": levels[:, None] * [1, 0, 0], "in_axes": {"y": 0, "x": 0, "init": 0}}
    model = mle.Model(logpdf, support=mle.support.integers())
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(model, y, x, method="scoring", **given)
    assert (fits.status == np.where(excess > 0, Status.INVALID_MODEL, 0)).all()
    for k in np.flatnonzero(excess == 0):
        means = np.exp(designs[k] @ fits.params[k])
        assert np.abs((y[k] - means) @ X).max() < 1e-6 * means.sum() ** 0.5
    assert fits.n_steps.reshape(5, 4)[:, :2].max() <= 5


def poisson_by_hand(design, beta):
    """The covariance and Firth's adjustment (Kosmidis and Firth, Biometrika 96, 2009)."""
    means = np.exp(design @ beta)
    root = np.linalg.inv(np.linalg.qr(design * means[:, None] ** 0.5, "r"))
    return root @ root.T, means * np.sum((design @ root) ** 2, axis=1) @ design / 2


@pytest.mark.parametrize(("problems", "rows", "columns"), [(20, 60, 3), (None, 9000, 14)])
def test_what_is_reported_for_many_rows(problems, rows, columns):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(problems or 1, rows, columns)) / 2
    x[..., 0] = 1
    x[1::7, :, 1] += 3000  # These are too ill-conditioned, and go to the adaptive rule.
    y = rng.poisson(np.exp(1 + x[..., 2]))
    model = mle.Model(
        lambda b, y, x: stats.poisson.logpmf(y, jnp.exp(x @ b)), support=mle.support.integers()
    )

    def fitted(**options):
        if problems is None:
            return mle.fit(model, y[0], x[0], init=np.zeros(columns), **options)
        return mle.fit_batch(
            model, y, x, init=np.zeros(columns), in_axes={"y": 0, "x": 0}, **options
        )

    fits, firth = fitted(), fitted(bias_reduction=True)
    found = fits.params, fits.stderr("expected"), fits.bias_corrected(), firth.params
    for k, (beta, errors, corrected, root) in enumerate(
        zip(*map(np.atleast_2d, found), strict=True)
    ):
        cov, adjustment = poisson_by_hand(x[k], beta)
        assert_allclose(errors, np.sqrt(np.diag(cov)), rtol=1e-9)
        assert_allclose((corrected - beta) / errors, cov @ adjustment / errors, atol=1e-8)
        cov, adjustment = poisson_by_hand(x[k], root)
        step = cov @ ((y[k] - np.exp(x[k] @ root)) @ x[k] + adjustment)
        assert np.abs(step / errors).max() < 1e-8


def test_the_bias_of_a_curved_mean_with_weights_and_a_fixed_value():
    def mean(b, t):
        return b[0] * jnp.exp(-b[1] * t) + b[2]

    t, weights = np.linspace(0, 4, 64), np.arange(64) % 3
    y = 5 * np.exp(-t) + np.random.default_rng(4).normal(size=(20, 64)) / 2
    model = mle.Model(
        lambda p, y, t: stats.norm.logpdf(y, mean(p["beta"], t), p["size"]),
        constraints=POSITIVE,
        support=mle.support.real,
    )
    init = {"beta": np.array([5.0, 1, 0]), "size": 1.0}
    fits = mle.fit_batch(model, y, t, weights=weights, init=init, fixed={"beta": {2: 0.0}})
    corrected = fits.bias_corrected()
    for k, ((a, b, _), size) in enumerate(
        zip(*map(fits.params.get, ("beta", "size")), strict=True)
    ):
        # Box, JRSS B 33 (1971).
        slopes = np.column_stack([np.exp(-b * t), -a * t * np.exp(-b * t)])
        inverse = np.linalg.inv(slopes.T * weights @ slopes)
        traces = np.exp(-b * t) * (-2 * t * inverse[0, 1] + a * t**2 * inverse[1, 1])
        bias = -(size**2) / 2 * inverse @ (weights * traces @ slopes)
        assert_allclose(corrected["beta"][k], [*([a, b] - bias), 0], rtol=1e-9)
        assert corrected["size"][k] == pytest.approx(size * (1 + 2.5 / 2 / weights.sum()), 1e-9)
