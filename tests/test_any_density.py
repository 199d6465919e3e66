"""Densities that JAX differentiates in one mode only, modules, gaps, shards and copies."""

import copy
import dataclasses
import pickle

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy import stats
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import mlejax as mle
from mlejax._core.reach import Reach
from tests.densities import quiet

RNG, positive = np.random.default_rng(5), mle.constraints.positive
TIMES = np.linspace(0, 5, 16)
LEVELS = 4 * np.exp(-0.5 * TIMES) + RNG.normal(0, 0.1, (3, 16))
COUNTS = RNG.poisson(3, (3, 25))


def assert_same(found, wanted, rtol=1e-6):
    assert np.all(found.converged)
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=rtol),
        *((fit.params, fit.stderr(), fit.stderr("sandwich")) for fit in (found, wanted)),
    )


# ---- Reverse mode only


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def by_odeint(p, t):
    return odeint(lambda level, _: -p[1] * level, p[0], t, rtol=1e-10, atol=1e-10)


def by_diffrax(p, t):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, level, rate: -rate * level),
        diffrax.Tsit5(),
        *(t[0], t[-1], 0.1, p[0], p[1]),
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(1e-10, 1e-10),
    ).ys


def curve(fn):
    return mle.Model(lambda p, y, t: stats.norm.logpdf(y, fn(p, t), 0.1), joint=True)


@pytest.mark.parametrize("solver", [by_odeint, by_diffrax])
def test_a_differential_equation_has_the_fit_of_its_solution(solver):
    assert_same(*(mle.fit(curve(f), LEVELS[0], TIMES, init=[2, 1]) for f in (solver, decay)))


def test_a_failed_check_of_the_parameters_rejects_that_step_alone():
    def logpdf(rate, y):
        y = eqx.error_if(y, y < 0, "a time is negative")
        rate = eqx.error_if(rate, rate <= 0, "a rate is negative")
        return jnp.log(abs(rate)) - rate * y

    starts, axes = np.array([5.0, -1.0, 0.1]), {"y": 0, "init": 0}
    # Newton's first step from 5 is to a negative rate.
    fits = quiet(mle.fit_batch, logpdf, COUNTS * 1.0, init=starts, in_axes=axes, method="newton")
    assert fits.status.tolist() == [0, mle.Status.NONFINITE, 0]
    assert_allclose(fits.params[::2], 1 / COUNTS[::2].mean(axis=1), rtol=1e-7)
    with pytest.raises(jax.errors.JaxRuntimeError, match="a time is negative"):
        mle.fit(logpdf, [1.0, -2.0], init=1.0)


def test_a_module_that_a_density_closes_over_is_known_by_its_fields():
    first, same, other = (Reach(diffrax.PIDController(tol, 1e-3)).key for tol in (0.1, 0.1, 0.2))
    assert first is not None
    assert first == same != other


@jax.custom_vjp
def outside_exp(a):
    """Its value comes from NumPy, and JAX knows nothing of it but the rule."""
    return jax.pure_callback(np.exp, jax.typeof(a), a, vmap_method="expand_dims")


outside_exp.defvjp(lambda a: (outside_exp(a),) * 2, lambda value, slope: (value * slope,))


def poisson(exp):
    def logpdf(beta, y, x):
        return y * (x @ beta) - exp(x @ beta) - gammaln(y + 1)

    return mle.Model(logpdf, support=mle.support.integers())


def by_series(a):
    def add(state):
        k, term, total = state
        return k + 1, term * a / k, total + term

    start = jnp.ones_like(a), jnp.ones_like(a), jnp.zeros_like(a)
    return jax.lax.while_loop(lambda s: (s[0] < 3) | (abs(s[1]) > 1e-18), add, start)[2]


def by_both(a):
    return outside_exp(a / 2) * by_series(a / 2)


DESIGN = np.c_[np.ones(25), RNG.normal(size=25)]


@pytest.mark.parametrize("exp", [outside_exp, by_series, by_both])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_either_mode_gives_the_errors_in_any_units(exp, unit):
    x = DESIGN * [1, unit]
    assert_same(*(mle.fit(poisson(f), COUNTS[0], x, init=[0, 0]) for f in (exp, jnp.exp)), 1e-5)


@pytest.mark.parametrize("exp", [outside_exp, by_series])
def test_either_mode_serves_batches_groups_methods_and_inference(exp):
    def analyses(model):
        options = {"init": [0.5, 0.0]}
        fit = mle.fit(model, COUNTS[0], DESIGN, **options)
        by = np.arange(25) % 2
        return (
            mle.fit_batch(model, COUNTS, DESIGN, **options).stderr(),
            mle.fit_groups(model, COUNTS[0], DESIGN, by=by, **options).params,
            [
                mle.fit(model, COUNTS[0], DESIGN, method=m, **options).loglik
                for m in ("bfgs", "bhhh")
            ],
            fit.stderr("expected"),
            fit.confint(method="profile"),
            fit.derive(lambda beta: exp_of(model)(beta[1])).stderr(),
            mle.information(model, fit.params, COUNTS[0], DESIGN),
        )

    own, plain = poisson(exp), poisson(jnp.exp)
    exp_of = {own: exp, plain: jnp.exp}.get
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=2e-6), analyses(own), analyses(plain))


@pytest.mark.parametrize("exp", [outside_exp, by_series])
def test_either_mode_can_be_differentiated_through(exp):
    def slopes(exp):
        def estimate(y):
            return mle.fit(lambda a, y: y * a - exp(a), y, init=0.0).params

        with jax.enable_x64(True):
            return np.asarray(jax.grad(estimate)(jnp.array([1.0, 2.0, 5.0])))

    assert_allclose(slopes(exp), 1 / 8, rtol=1e-7)


@pytest.mark.parametrize("exp", [outside_exp, by_series])
def test_a_ridge_and_an_asymptote_are_seen_in_either_mode(exp):
    for scale in 1.0, 0.3, 7.0:
        twice = np.c_[DESIGN, scale * DESIGN[:, 1] + 1]
        ridge = quiet(mle.fit, poisson(exp), COUNTS[0], twice, init=[0.1, 0.2, 0.3])
        assert ridge.status == mle.Status.SINGULAR
    if exp is outside_exp:  # The series loses its digits far below 0.
        empty = np.c_[DESIGN, COUNTS[0] == 0]
        assert (
            quiet(mle.fit, poisson(exp), COUNTS[0], empty, init=[0, 0, 0]).status
            == mle.Status.DIVERGED
        )


@pytest.mark.compiled
@pytest.mark.parametrize("exp", [outside_exp, by_series])
def test_either_mode_on_all_threads(exp):
    y = np.random.default_rng(0).poisson(3, (3000, 25))
    assert_same(*(mle.fit_batch(poisson(f), y, DESIGN, init=[1, 0]) for f in (exp, jnp.exp)), 1e-4)


def test_a_loop_that_overflows_is_ended():
    def by_flag(a):
        def halve(state):
            return state[0] / 2, abs(state[0]) < 1e-30

        return jnp.exp(a) + jax.lax.while_loop(lambda s: ~s[1], halve, (a, False))[0]

    def squared(a):
        return jax.lax.while_loop(
            lambda s: ~s[1], lambda s: (s[0] ** 2, s[0] < 1e-300), (a, False)
        )[0]

    for exp, value in (by_series, 1e4), (squared, 2.0):
        assert np.isnan(mle.loglik(lambda a, y, exp=exp: y * a - exp(a), value, [1.0]))
    # One that takes long, and stays finite, is left alone.
    assert mle.loglik(lambda a, y: y * a - by_flag(a), -1e300, [0.0]) == pytest.approx(0)


def test_a_loop_in_a_penalty():
    found = mle.fit(lambda a, y: y * a, [2.0, 3.0], init=0.0, penalty=by_series)
    assert_allclose([found.params, found.stderr()], [np.log(5), 5**-0.5])


# ---- Modules


class Line(eqx.Module):
    layer: eqx.nn.Linear
    sigma: float
    link: object
    columns: jax.Array
    power: int = 1
    centred: bool = False

    def __call__(self, x):
        x = x[self.columns] - 1 if self.centred else x[self.columns]
        return self.link(self.layer(jnp.concatenate([x**k for k in range(1, self.power + 1)])))


def negated(a):
    return -a


def of_line(line, y, x):
    return stats.norm.logpdf(y, line(x), line.sigma)


def test_a_module_as_the_parameters(tmp_path):
    layer = eqx.nn.Linear(2, "scalar", key=jax.random.key(0))
    start = Line(layer, 1.0, negated, jnp.array([1]), power=2)
    x, model = (
        np.c_[np.ones(16), TIMES],
        mle.Model(of_line, constraints={"sigma": positive}, support=mle.support.real),
    )
    wanted = mle.fit(mle.models.glm("normal"), LEVELS[0], np.c_[x, TIMES**2])
    fit = mle.fit(model, LEVELS[0], x, init=start)
    assert fit.names == ["layer.weight[0, 0]", "layer.weight[0, 1]", "layer.bias[0]", "sigma"]
    fit.save(tmp_path / "fit")
    for each in (
        fit,
        pickle.loads(pickle.dumps(fit)),
        mle.fit_batch(model, LEVELS, x, init=start)[0],
        mle.fit(model, LEVELS[0], x, init=fit.params, method="scoring", record=True),
        mle.fit_groups(model, LEVELS[0], x, by=np.zeros(16), init=start)[0],
        mle.load(tmp_path / "fit").attach(model, LEVELS[0], x, like=start),
    ):
        line, errors = each.params, each.stderr("sandwich")
        assert line.link is errors.link is negated and line.power == 2
        assert_allclose(-line.layer.weight[0], wanted.params["beta"][1:], rtol=1e-6)
        assert_allclose(errors.layer.bias, wanted.stderr("sandwich")["beta"][0], rtol=1e-6)
    at_two = wanted.predict([[1, 2, 4]]).estimate
    assert_allclose(fit.predict([[1, 2]]).estimate, at_two, rtol=1e-6)
    assert_allclose(
        fit.derive(lambda line: line(jnp.array([1.0, 2.0]))).estimate, at_two, rtol=1e-6
    )
    assert_allclose(
        fit.confint(method="profile")[0].sigma, wanted.confint(method="profile")[0]["sigma"]
    )
    assert fit.bootstrap(20).derive(lambda line: line.sigma).stderr() > 0
    assert abs(mle.score(model, fit.params, LEVELS[0], x).sigma) < 1e-6
    assert mle.check(model, start, LEVELS[0], x).ok and "sigma" in fit.summary()
    held = mle.fit(model, LEVELS[0], x, init=start, fixed={"sigma": 2.0})
    assert held.params.sigma == 2 and mle.simulate(model, held.params, x).shape == (16,)
    assert mle.study(model, fit.params, x=x, replicates=5).bias["mle"].value.link is negated


def test_a_module_as_the_density(events):
    class Student(eqx.Module):
        df: jax.Array
        transform: object

        def __call__(self, loc, y):
            return stats.t.logpdf(self.transform(y), self.df, loc)

    with mle.options(plan="cpu"):
        mle.fit(Student(jnp.asarray(3.0), jnp.sqrt), COUNTS[0], init=1.0)
        events.clear()
        found = mle.fit(Student(jnp.asarray(1e6), jnp.sqrt), COUNTS[0], init=1.0)
    assert not [name for name in events if "backend_compile" in name]
    assert_allclose(found.params, np.sqrt(COUNTS[0]).mean(), rtol=1e-5)


# ---- Gaps


def local_level(p, y):
    def step(state, value):
        level, variance = state[0], state[1] + p["level"]
        seen, total = ~jnp.isnan(value), variance + p["noise"]
        error, gain = jnp.where(seen, value, level) - level, seen * variance / total
        term = seen * stats.norm.logpdf(error, 0, jnp.sqrt(total))
        return (level + gain * error, (1 - gain) * variance), term

    return jax.lax.scan(step, (y[0], p["noise"]), y[1:])[1]


@pytest.mark.filterwarnings("ignore:Passing several requirements")  # statsmodels, under NumPy 2.6
def test_a_series_with_gaps_has_the_fit_of_statsmodels():
    y = np.cumsum(RNG.normal(size=120)) + RNG.normal(size=120)
    y[[5, 30, 31, 32, 119]] = np.nan
    model, init = mle.Model(local_level, joint=True, constraints=positive), {"noise": 1, "level": 1}
    with pytest.raises(mle.InputError, match=r"row 5.*missing='keep'"):
        mle.fit(model, y, init=init)
    theirs = (
        UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=0, pgtol=1e-10).params
    )
    for fit in (
        mle.fit(model, y, init=init, missing="keep"),
        mle.fit_batch(model, y[None], init=init, missing="keep")[0],
        mle.fit_groups(model, y, by=np.zeros(120), init=init, missing="keep")[0],
    ):
        assert_allclose([fit.params["noise"], fit.params["level"]], theirs, rtol=1e-3)
    assert_allclose(mle.loglik(model, fit.params, y, missing="keep"), fit.loglik)
    assert mle.check(model, init, y, missing="keep").ok


def test_draws_have_the_gaps_of_the_data():
    def logpdf(mean, y):
        return jnp.where(jnp.isnan(y), 0, stats.norm.logpdf(jnp.nan_to_num(y), mean))

    y = [None] * 12 + [1, 2, 3, 6]
    model = mle.Model(logpdf, joint=True, sampler=lambda key, m: m + jax.random.normal(key, (16,)))
    fit = mle.fit(model, y, init=0.0, missing="keep")
    assert_allclose([fit.params, fit.stderr()], [3, 0.5])
    assert_allclose(fit.stderr("expected"), 0.5, rtol=0.03)
    assert_allclose(fit.bootstrap(1000, "parametric").stderr(), 0.5, rtol=0.1)
    rows = mle.fit(mle.Model(logpdf, support=mle.support.real), y, init=0.0, missing="keep")
    with pytest.raises(mle.InputError, match="gaps"):
        rows.stderr("expected")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_drops_missing_rows(ties):
    y = {"time": RNG.integers(1, 9, 40) * 1.0, "event": RNG.random(40) < 0.8}
    x = {"design": RNG.normal(size=(40, 2)), "strata": RNG.integers(0, 2, 40) * 1.0}
    x["design"][0, 1] = y["time"][7] = x["strata"][39] = np.nan
    whole = jax.tree.map(lambda column: np.delete(column, [0, 7, 39], axis=0), (y, x))
    fit = mle.fit(mle.models.cox(ties), y, x, missing="drop")
    assert_same(fit, mle.fit(mle.models.cox(ties), *whole), 1e-8)
    assert fit.n_obs == 37


# ---- Shards


def test_a_batch_within_shard_map_and_its_derivatives():
    mesh = jax.make_mesh((1,), ("problems",), (jax.sharding.AxisType.Auto,))
    each = jax.P("problems")

    def total(strength, y):
        options = {"init": 0.0, "penalty": lambda mean: strength * mean**2 / 2}
        fits = mle.fit_batch(lambda mean, y: -((y - mean) ** 2) / 2, y, **options)
        return jax.lax.psum(fits.params.sum(), "problems"), fits.stderr("sandwich")

    sharded = jax.shard_map(total, mesh=mesh, in_specs=(jax.P(), each), out_specs=(jax.P(), each))
    slope, errors = jax.jit(jax.grad(sharded, has_aux=True))(4.0, LEVELS)
    assert_allclose(slope, -LEVELS.sum() / 20**2, rtol=1e-5)
    assert_allclose(errors, LEVELS.std(axis=1) * 4 / 20, rtol=1e-5)


# ---- Copies


def rayleigh(params, y):
    return jnp.log(y / params["scale"] ** 2) - (y / params["scale"]) ** 2 / 2


def ridge(params):
    return params["scale"] ** 2


@pytest.mark.parametrize("by", [None, "half"])
def test_a_copy_of_a_fit_keeps_its_formula(by, tmp_path):
    frame = {"y": COUNTS[0, :16], "t": TIMES, "half": ["a", "b"] * 8, "g": list("uuvv") * 4}
    model, formula = mle.models.glm("poisson"), "y ~ center(t) + bs(t, df=3):t + C(g)"
    options = {"fixed": {"beta[center(t)]": 0.1}}
    if by:
        fit = mle.fit_groups(model, formula, frame, by=by, **options)
    else:
        fit = mle.fit(model, formula, frame, **options)
    fit.save(tmp_path / "fit")
    loaded, new = mle.load(tmp_path / "fit"), {"t": [1.0, 2.0], "g": ["v", "v"]}
    for again in pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit):
        assert again.names == fit.names
        assert again.to_frame().equals(fit.to_frame())
        assert_allclose(again.predict(new).estimate, fit.predict(new).estimate)
    assert pickle.loads(pickle.dumps(loaded)).to_frame().equals(fit.to_frame())


def test_fits_of_every_kind_pickle():
    y = np.abs(LEVELS)
    model = mle.Model(
        rayleigh, constraints={"scale": positive}, support=mle.support.positive, init={"scale": 1}
    )
    frame = {"y": y[0], "t": TIMES, "half": ["a", "b"] * 8}
    for fit in (
        mle.fit(model, y[0], penalty=ridge, method="lbfgs"),
        mle.fit(dataclasses.replace(model, normalize=True), y[0]),
        mle.fit_batch(model, y),
        mle.fit_groups(mle.models.glm("gamma"), "y ~ t", frame, by="half"),
        mle.multistart(model, y[0], n=4),
    ):
        for again in pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit):
            assert again.summary(kind="sandwich") == fit.summary(kind="sandwich")
    for result in fit.derive(ridge), fit.bootstrap(20).derive(ridge), fit.predict():
        assert pickle.loads(pickle.dumps(result)).stderr() == result.stderr()
