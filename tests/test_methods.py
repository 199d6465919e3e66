"""The named methods, the pairings, optax, and the protocol for methods of one's own."""

import dataclasses
import json
import pathlib
import re
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mlejax as mle
from mlejax import Method, Status, directions, steps

GENERAL = [
    "newton",
    "trust_region",
    "levenberg",
    "bhhh",
    "bfgs",
    "dfp",
    "lbfgs",
    "fletcher_reeves",
    "polak_ribiere",
    "adaptive_bound",
    "cubic_bound",
]


def normal_logpdf(p, y):
    return -(jnp.log(2 * jnp.pi * p["var"]) + (y - p["mean"]) ** 2 / p["var"]) / 2


POSITIVE_VARIANCE = {"var": mle.constraints.positive}
NORMAL = mle.Model(normal_logpdf, constraints=POSITIVE_VARIANCE)
SUPPORTED = mle.Model(normal_logpdf, constraints=POSITIVE_VARIANCE, support=mle.support.real)
SAMPLE = np.random.default_rng(0).normal(3, 2, 40)


def normal_samples():
    """64 samples in units from 1e-6 to 1e6, and poor starts."""
    rng = np.random.default_rng(1)
    units = 10.0 ** rng.integers(-6, 7, 64)
    init = {
        "mean": units * rng.uniform(-50, 50, 64),
        "var": units**2 * 10 ** rng.uniform(-3, 3, 64),
    }
    y = units[:, None] * rng.normal(3, 2, (64, 40))
    return y, {"init": init, "in_axes": {"y": 0, "init": 0}}


@pytest.mark.parametrize("name", [*GENERAL, "scoring"])
def test_named_methods_reach_the_normal_maximum_from_poor_starts_in_any_units(name):
    y, options = normal_samples()
    fits = mle.fit_batch(SUPPORTED if name == "scoring" else NORMAL, y, method=name, **options)
    np.testing.assert_allclose(fits.params["mean"], y.mean(axis=1), rtol=1e-9)
    np.testing.assert_allclose(fits.params["var"], y.var(axis=1), rtol=1e-9)
    np.testing.assert_allclose(fits.stderr()["mean"], y.std(axis=1) / 40**0.5, rtol=1e-5)
    assert np.median(fits.n_steps) < 60


@pytest.mark.parametrize("name", GENERAL)
def test_named_methods_say_why_they_failed(name):
    y, options = normal_samples()
    y[:4], y[4, 0] = y[:4, :1], 1e200
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(NORMAL, y, method=name, **options)
    assert list(fits.status) == [Status.DIVERGED] * 4 + [Status.NONFINITE] + [0] * 59
    with pytest.warns(mle.ConvergenceWarning):
        fits = mle.fit_batch(NORMAL, y, method=name, max_steps=1, **options)
    assert (fits.status[5:] == Status.MAX_STEPS).all() and (fits.n_steps[5:] == 1).all()
    assert np.isnan(fits.stderr()["mean"]).all()


def bowl(b, y):
    return -jnp.sum(jnp.cosh(b - y)) - (b[0] - y[0] + b[1] - y[1]) ** 2 / 2


CENTRES = np.random.default_rng(2).normal(size=(5, 2)) / 2


def bowl_parts(b):
    """The value and the gradient, by hand."""
    gap = b - CENTRES
    total = gap.sum(axis=1)
    return -np.cosh(gap).sum() - total @ total / 2, -np.sinh(gap).sum(axis=0) - total.sum()


def headings(kind, path):
    """The textbook's direction at each iterate."""
    inverse, old, heading = np.eye(2), None, None
    for k, b in enumerate(path):
        g = bowl_parts(b)[1]
        if k and kind in ("BFGS", "DFP"):
            s, y = b - path[k - 1], old - g
            left = np.eye(2) - np.outer(s, y) / (s @ y)
            shrunk = inverse - np.outer(inverse @ y, inverse @ y) / (y @ inverse @ y)
            inverse = left @ inverse @ left.T if kind == "BFGS" else shrunk
            inverse = inverse + np.outer(s, s) / (s @ y)
        if k and kind in ("FletcherReeves", "PolakRibiere"):
            heading = g + (g - old * (kind == "PolakRibiere")) @ g / (old @ old) * heading
            heading = heading if heading @ g > 0 else g
        else:
            heading = inverse @ g
        old = g
        yield heading


@pytest.mark.parametrize(
    ("direction", "step"),
    [
        (directions.BFGS(), steps.Goldstein()),
        (directions.DFP(), steps.Wolfe()),
        (directions.FletcherReeves(), steps.Wolfe(c2=0.1)),
        (directions.PolakRibiere(), steps.CubicBound()),
        (directions.Gradient(), steps.Backtracking(0.3)),
    ],
    ids=str,
)
def test_pairings_follow_the_textbook(direction, step):
    start = np.array([2.0, -1.0])
    fit = mle.fit(bowl, CENTRES, init=start, method=Method(direction, step), record=True)
    assert fit.converged and np.abs(bowl_parts(fit.params)[1]).max() < 1e-5
    path = fit.path.params[:5]
    for b, new, h in zip(path, path[1:], headings(type(direction).__name__, path), strict=False):
        length = (new - b) @ h / (h @ h)
        np.testing.assert_allclose(new - b, length * h, rtol=1e-6)
        (value, g), (new_value, new_g) = bowl_parts(b), bowl_parts(new)
        ratio = (new_value - value) / (length * g @ h)
        if isinstance(step, steps.Goldstein):
            assert step.c <= ratio <= 1 - step.c
        elif isinstance(step, steps.Wolfe):
            assert ratio >= step.c1 and abs(new_g @ h) <= step.c2 * g @ h
        elif isinstance(step, steps.Backtracking):
            assert np.log(length) / np.log(0.3) == pytest.approx(
                round(np.log(length) / np.log(0.3))
            )
            assert ratio > 0 > bowl_parts(b + length / 0.3 * h)[0] - value


@pytest.mark.parametrize("step", [steps.Goldstein(), steps.Wolfe()], ids=str)
def test_short_steps_are_lengthened_and_a_small_own_gain_is_not_trusted(step):
    # The gradient is 1e-7 at the start, so that g·h passes the tolerance there.
    method = Method(directions.Gradient(), step)
    fit = mle.fit(lambda b, y: -(((b - y) / 1e7) ** 2) / 2, [1e7], init=0.0, method=method)
    assert fit.converged and fit.n_steps < 25
    assert fit.params == pytest.approx(1e7, rel=2e-6)


def test_adam_fits_a_batch():
    y = np.random.default_rng(3).normal(1, 1, (20, 40))
    # The schedule's first step is zero, and the mask needs the shape of params.
    rate = optax.linear_schedule(0.0, 0.05, 10)
    adam = optax.chain(
        optax.masked(optax.clip(5.0), {"mean": True, "var": False}), optax.adam(rate)
    )
    fits = mle.fit_batch(NORMAL, y, init={"mean": 0.0, "var": 1.0}, method=adam)
    np.testing.assert_allclose(fits.params["mean"], y.mean(axis=1), atol=1e-6)
    np.testing.assert_allclose(fits.params["var"], y.var(axis=1), atol=1e-6)


def test_an_optax_line_search_runs_under_jit_in_single_precision():
    def estimate(y):
        fit = mle.fit(NORMAL, y, init={"mean": 0.0, "var": 1.0}, method=optax.lbfgs())
        return fit.params["var"], fit.status

    variance, status = jax.jit(estimate)(SAMPLE)
    assert status == Status.CONVERGED and variance.dtype == np.float32
    assert variance == pytest.approx(SAMPLE.var(), rel=1e-3)


MANY = 6000
UNITS = 10 ** np.random.default_rng(4).uniform(-3, 3, MANY)
COUNTS = np.random.default_rng(5).poisson(20, MANY) + 1.0


def fit_many(method, counts=COUNTS):
    def poisson(b, y, x):
        return y * b[x["level"]] * x["unit"] - jnp.exp(b[x["level"]] * x["unit"])

    x = {"level": np.arange(MANY), "unit": UNITS}
    return mle.fit(poisson, counts, x, init=2.5 / UNITS, method=method)


def test_past_the_limit_on_parameters_a_fit_is_unverified_or_refused():
    with pytest.warns(mle.ConvergenceWarning, match="UNVERIFIED"):
        fit = fit_many("lbfgs")
    assert fit.n_steps < 60 and np.isnan(fit.stderr()).all()
    np.testing.assert_allclose(fit.params * UNITS, np.log(COUNTS), atol=1e-4)
    for name in ("newton", "bfgs", "dfp", "bhhh", "cubic_bound"):
        with pytest.raises(mle.InputError, match="lbfgs"):
            fit_many(name)
    with pytest.raises(mle.InputError, match="lbfgs"):
        mle.fit(lambda b, y: -jnp.sum((y - b) ** 2), [1.0], init=np.zeros(MANY))


def test_the_default_takes_any_number_of_levels_in_any_units():
    fit = fit_many("auto")
    np.testing.assert_allclose(fit.params * UNITS, np.log(COUNTS), atol=1e-11)
    np.testing.assert_allclose(fit.stderr() * UNITS, COUNTS**-0.5, rtol=1e-9)


def test_a_vanishing_learning_rate_does_not_pass_for_stationary():
    fading = optax.MultiSteps(optax.sgd(optax.exponential_decay(1e-9, 1, 0.5)), 1)
    with pytest.warns(mle.ConvergenceWarning, match="STALLED"):
        fit_many(fading)


@pytest.mark.parametrize("name", ["lbfgs", "fletcher_reeves", "polak_ribiere"])
def test_the_limited_memory_methods_form_no_matrix(name):
    program = str(jax.make_jaxpr(lambda counts: fit_many(name, counts).params)(COUNTS))
    sizes = [np.prod(json.loads(shape)) for shape in set(re.findall(r"\d(\[[\d,]+\])", program))]
    assert MANY <= max(sizes) <= 10 * MANY


def test_the_example_of_a_custom_direction(capsys):
    names = runpy.run_path(str(pathlib.Path(__file__).parents[1] / "examples/custom_method.py"))
    x, y, beta = names["x"], names["y"], names["fits"].params
    assert "1,000 CONVERGED" in capsys.readouterr().out
    assert np.abs((y - 1 / (1 + np.exp(-beta @ x.T))) @ x).max() < 1e-4


@dataclasses.dataclass(frozen=True)
class Obstinate(steps.Step):
    def propose(self, state, point, heading):
        return heading, state

    def judge(self, state, point, heading, trial):
        return jnp.asarray(False), state


def test_a_rule_that_accepts_nothing_ends():
    method = Method(directions.Gradient(), Obstinate())
    with pytest.warns(mle.ConvergenceWarning, match="STALLED"):
        assert mle.fit(lambda b, y: -((b - y) ** 2), [1.0], init=0.0, method=method).n_steps == 0


@dataclasses.dataclass
class Mutable(directions.Direction):
    def update(self, state, point):
        return point.gradient, state


def fit_with(method):
    return mle.fit(NORMAL, SAMPLE, init={"mean": 0.0, "var": 1.0}, method=method)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: fit_with("BFGS"), "Did you mean 'bfgs'"),
        (lambda: fit_with(optax.adam), "Call it first"),
        (lambda: fit_with(directions.Newton()), "Pair a direction"),
        (lambda: fit_with("scoring"), "support"),
        (lambda: Method(directions.BFGS(), steps.TrustRegion()), "needs a curvature matrix"),
        (lambda: Method(directions.LowerBound(1), steps.Levenberg()), "needs a curvature matrix"),
        (lambda: Method(directions.Newton, steps.Full()), "instance"),
        (lambda: Method(Mutable(), steps.Full()), "frozen=True"),
        (lambda: steps.Backtracking(1), "factor"),
        (lambda: steps.Goldstein(0.5), "c is 0.5"),
        (lambda: steps.Wolfe(0.5, 0.1), "c2"),
        (lambda: directions.Scoring(draws=0), "draws"),
        (lambda: directions.Scoring(seed="a"), "seed"),
        (lambda: directions.LowerBound([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: directions.LowerBound([[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: directions.LowerBound([1, 2]), "shape"),
        (lambda: fit_with(Method(directions.LowerBound(np.eye(3)), steps.Full())), "2 elements"),
        (lambda: fit_with(Method(directions.LowerBound(lambda x: x), steps.Full())), "weights"),
        (lambda: mle.Concentrated({"var": 1}), "Pass a function"),
        (lambda: fit_with(mle.Concentrated(lambda p, y: {"sd": 1.0})), "'sd'"),
        (lambda: fit_with(mle.Concentrated(lambda p, y: {"var": y})), "shape"),
    ],
)
def test_mistakes_are_named(mistake, words):
    with pytest.raises(mle.InputError, match=words):
        mistake()


def test_equal_settings_share_a_program():
    for make in (
        lambda k: directions.LowerBound(np.eye(2) * (1 + k)),
        lambda k: directions.Scoring(seed=jax.random.key(k)),
        lambda k: directions.Scoring(10, seed=k),
    ):
        assert len({make(0), make(0), make(1)}) == 2
