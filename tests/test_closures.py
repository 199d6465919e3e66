"""A call uses the values of its own time, a fit keeps them, and a change compiles nothing."""

import copy
import dataclasses
import functools
import gc
import pickle
import types
import weakref

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlejax as mle
from mlejax._core.reach import Reach

Y = np.random.default_rng(0).normal(size=24)
SHIFT = 0.0


def normal(mean, y, shift):
    return -((y - mean - shift) ** 2 + np.log(2 * np.pi)) / 2


def read_global():
    return SHIFT


def reads_a_global(mean, y):
    return normal(mean, y, SHIFT)


@pytest.fixture(autouse=True)
def _shift_is_restored():
    yield
    set_global(0.0)


def set_global(value):
    globals()["SHIFT"] = value


def ways():
    """Pairs of a function that reads a number, and one that sets it."""
    array, large, table, items = np.zeros(1), np.zeros(200_000), {"a": {"b": 0.0}}, [0.0]
    space, module, frame = types.SimpleNamespace(a=0.0), types.ModuleType("own"), pd.DataFrame()
    cell, held, whole = 0.0, jnp.zeros(()), 0
    module.a, frame["a"] = 0.0, [0.0]

    class Settings:
        __slots__ = ("own",)
        shared = 0.0

        @property
        def doubled(self):
            return 2 * self.own

    settings = Settings()
    settings.own = 0.0

    def set_cells(value):
        nonlocal cell, held, whole
        cell, held, whole = value, jnp.asarray(value), int(value)

    @jax.custom_jvp
    def with_rule(a):
        return a + SHIFT

    with_rule.defjvps(lambda rate, *_: rate)
    jitted = jax.jit(read_global)

    def in_a_scan():
        return jax.lax.scan(lambda total, _: (total + SHIFT + 0 * array[0], None), 0.0, length=1)[0]

    return {
        "a global": (lambda: SHIFT, set_global),
        "a helper's global": (read_global, set_global),
        "a jitted helper's": (jitted, set_global),
        "a custom rule's": (lambda: with_rule(0.0), set_global),
        "a scan's": (in_a_scan, set_global),
        "globals()": (lambda: globals()["SHIFT"], set_global),
        "a cell": (lambda: cell, set_cells),
        "an integer": (lambda: whole, set_cells),
        "a JAX array": (lambda: held, set_cells),
        "an element": (lambda: array[0], array.fill),
        "an array": (lambda: jnp.sum(jnp.asarray(array)), array.fill),
        "NumPy's work": (lambda: np.log(np.exp(array)).sum(), array.fill),
        "a large array": (lambda: jnp.asarray(large)[-1], large.fill),
        "a default": (lambda own=array: own[0], array.fill),
        "a partial": (functools.partial(np.sum, array), array.fill),
        "a bound method": (array.sum, array.fill),
        "a dict": (lambda: table["a"]["b"], functools.partial(table["a"].__setitem__, "b")),
        "a list": (lambda: items[0], functools.partial(items.__setitem__, 0)),
        "an attribute": (lambda: space.a, functools.partial(setattr, space, "a")),
        "a module's": (lambda: module.a, functools.partial(setattr, module, "a")),
        "a class's": (lambda: settings.shared, functools.partial(setattr, Settings, "shared")),
        "a property": (lambda: settings.doubled / 2, functools.partial(setattr, settings, "own")),
        "a frame": (lambda: frame["a"].iloc[0], functools.partial(frame.__setitem__, "a")),
    }


def model_of(read):
    return mle.Model(
        lambda mean, y: normal(mean, y, read()),
        support=mle.support.real,
        sampler=lambda key, mean: mean + read() + jax.random.normal(key),
    )


@pytest.mark.parametrize("way", ways())
def test_a_call_uses_the_values_of_its_time_and_a_fit_keeps_them(way):
    read, change = ways()[way]
    model = model_of(read)
    first = mle.fit(model, Y, init=0.0)
    square = first.derive(lambda mean: mean + read())
    change(3.0)
    assert_allclose(mle.fit(model, Y, init=0.0).params, Y.mean() - 3)
    assert_allclose(mle.fit_batch(model, Y[None], init=0.0).params, Y.mean() - 3)
    assert_allclose(mle.loglik(model, -3.0, Y), normal(0, Y, 0).sum())
    assert_allclose(first.derive(lambda mean: mean + read()).estimate, Y.mean() + 3)

    assert_allclose(first.stderr("sandwich"), Y.std() / 24**0.5)
    ends = Y.mean() + np.array([-1, 1]) * 1.959964 / 24**0.5
    assert_allclose(first.confint(method="profile"), ends, rtol=1e-6)
    assert_allclose(square.confint(method="profile"), ends, rtol=1e-6)
    assert_allclose(square.estimate, Y.mean())


def test_a_fit_keeps_its_sampler_its_support_and_its_mean():
    x, edge = np.linspace(0, 1, 24), np.zeros(1)
    line = mle.models.regression(lambda beta, x: beta * x + SHIFT)
    above = mle.Model(
        lambda rate, y: jnp.log(rate) - rate * (y - edge[0]),
        constraints=mle.constraints.positive,
        support=mle.support.interval(lambda *_: edge[0], np.inf),
    )
    fits = mle.fit(line, Y, x, init={"beta": 0.0}), mle.fit(above, np.abs(Y), init=1.0)
    drawn = mle.fit(model_of(read_global), Y, init=0.0)
    set_global(5.0), edge.fill(-5.0)
    assert_allclose(fits[0].predict([2]).estimate, 2 * fits[0].params["beta"])
    assert_allclose(fits[1].predict().estimate, np.abs(Y).mean(), rtol=1e-6)
    assert abs(drawn.bootstrap(50, "parametric").params.mean() - Y.mean()) < 0.15
    assert mle.simulate(model_of(read_global), 0.0, n=400).mean() == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize("fit", [mle.fit, mle.fit_batch])
def test_a_penalty_and_a_start_and_a_closed_form(fit):
    y, strength = (Y if fit is mle.fit else Y[None]), np.zeros(1)

    def penalty(mean):
        return jnp.sum(strength * mean**2) / 2

    first = fit(reads_a_global, y, init=0.0, penalty=penalty)
    strength[0] = 24
    assert_allclose(fit(reads_a_global, y, init=0.0, penalty=penalty).params, Y.mean() / 2)
    assert_allclose(first.stderr("opg"), 1 / (Y.std() * 24**0.5))

    method = mle.Concentrated(lambda p, y: {"a": jnp.mean(y) - SHIFT})
    for shift in 0.0, 2.0:
        set_global(shift)
        with pytest.warns(mle.ConvergenceWarning):
            unmoved = fit(reads_a_global, y, init=lambda y: 9 + SHIFT, max_steps=0)
        assert_allclose(unmoved.params, 9 + shift)
        options = {"init": {"a": 0.0, "b": 1.0}, "method": method}
        found = fit(lambda p, y: reads_a_global(p["a"], y) - p["b"] ** 2, y, **options)
        assert_allclose(found.params["a"], Y.mean() - shift)


def test_a_redefined_helper():
    def helper(z):
        return z

    def logpdf(mean, y):
        return normal(mean, helper(y), 0)

    first = mle.fit(logpdf, Y, init=0.0)

    def helper(z):  # noqa: F811
        return jnp.abs(z)

    assert_allclose(mle.fit(logpdf, Y, init=0.0).params, np.abs(Y).mean())
    assert_allclose(first.stderr("sandwich"), Y.std() / 24**0.5)


@pytest.mark.compiled
@pytest.mark.parametrize("fit", [mle.fit, mle.fit_batch])
def test_new_values_and_new_closures_compile_nothing(fit, events):
    def analyse(shift, scale, table):
        def logpdf(mean, y):
            return normal(mean, y / scale + jnp.asarray(table).sum(), shift) + np.log(scale + 0.3)

        y = Y if fit is mle.fit else np.tile(Y, (3, 1))
        found = fit(logpdf, y, init=0.0, penalty=lambda mean: scale * mean**2 / 2)
        mean = (Y / scale + table.sum() - shift).sum() / (24 + scale)
        assert_allclose(found.params, mean)
        assert_allclose(found.derive(lambda mean: mean * scale).estimate, mean * scale)
        fit(logpdf, y, init=0.0).derive(lambda mean: mean * scale).confint(method="profile")
        found.stderr("sandwich")

    analyse(0.0, 1.0, np.zeros(300))
    events.clear()
    analyse(2.0, 0.7, np.linspace(0, 0.01, 300))
    assert not [name for name in events if "backend_compile" in name]


def test_what_is_unchanged_is_not_traced_again(events):
    for _ in range(2):
        events.clear()
        mle.fit(lambda mean, y: reads_a_global(mean, y), Y, init=0.0)
    assert events == []


@pytest.mark.compiled
def test_a_density_that_counts_its_calls_compiles_once(events):
    calls = []

    def logpdf(mean, y):
        calls.append(mean.shape)
        return normal(mean, y, 0)

    mle.fit(logpdf, Y, init=0.0)
    events.clear()
    assert_allclose(mle.fit(logpdf, Y, init=0.0).params, Y.mean())
    assert calls and not [name for name in events if "backend_compile" in name]


def test_a_look_is_sure_of_ordinary_code_alone():
    @dataclasses.dataclass
    class Own:
        scale: float

        def __call__(self, mean, y):
            return jax.scipy.stats.norm.logpdf(y, mean, self.scale)

    assert Reach(Own(1.0)).key != Reach(Own(2.0)).key
    assert Reach(Own(1.0)).key == Reach(Own(1.0)).key is not None
    assert Reach(mle.models.censored(mle.models.glm("gamma")).logpdf).is_fixed
    generator = np.random.default_rng(0)
    for fn in lambda: generator.normal(), lambda: np.random.normal(), lambda: eval("SHIFT"):
        assert Reach(fn).key is None


def test_groups_of_a_joint_model_and_a_traced_fit_keep_theirs():
    model = mle.Model(reads_a_global, joint=True)
    by = np.repeat([0, 1], [10, 14])
    groups = mle.fit_groups(model, Y, by=by, init=0.0)
    traced = jax.jit(lambda y: mle.fit(reads_a_global, y, init=0.0))(Y)
    mapped = jax.vmap(lambda y: mle.fit(reads_a_global, y, init=0.0))(np.stack([Y, 2 * Y]))
    set_global(4.0)
    wanted = [Y[by == k].std() / np.sum(by == k) ** 0.5 for k in (0, 1)]
    assert_allclose(groups.stderr("sandwich"), wanted)
    assert_allclose(groups[0].stderr("sandwich"), wanted[0])
    assert_allclose(traced.stderr("sandwich"), Y.std() / 24**0.5, rtol=1e-5)
    assert_allclose(mapped.stderr("sandwich"), np.array([1, 2]) * Y.std() / 24**0.5, rtol=1e-5)


@pytest.mark.parametrize("module", [pickle, cloudpickle])
def test_a_copy_keeps_the_values_of_the_fit(module):
    set_global(1.5)
    fit = mle.fit(reads_a_global, Y, init=0.0)
    set_global(7.0)
    for again in module.loads(module.dumps(fit)), copy.deepcopy(fit):
        assert_allclose(again.stderr("sandwich"), Y.std() / 24**0.5)
        assert_allclose(np.mean(again.confint(method="profile")), Y.mean() - 1.5)


def test_a_copy_refuses_a_function_that_has_become_another(monkeypatch):
    stored = pickle.dumps(mle.fit(reads_a_global, Y, init=0.0))
    monkeypatch.setitem(globals(), "normal", lambda mean, y, shift: -jnp.cosh(y - mean))
    again = pickle.loads(stored)
    assert_allclose(again.params, Y.mean())
    with pytest.raises(mle.InputError, match="changed since the fit"):
        again.stderr("sandwich")


def test_a_large_array_is_not_kept_for_ever():
    def fitted(size):
        table = np.ones(size)
        mle.fit(lambda mean, y: normal(mean, y, jnp.asarray(table).mean()), Y, init=0.0)
        return weakref.ref(table)

    tables = [fitted(200_000) for _ in range(4)]
    gc.collect()
    assert [table() is None for table in tables[1:]] == [True] * 3
