"""The GPU plan, run on a CPU: its memory, its stragglers, its widths, and what stays where."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle
from mlejax._run import dispatch, memory, programs
from mlejax._run.sources import Picked
from mlejax._run.widths import device_width
from mlejax._solve.loop import Loop
from tests import densities as d
from tests import gallery
from tests.densities import quiet

RATE = mle.Model(lambda a, t: a - t * jnp.exp(a), support=mle.support.positive)
TIMES = np.random.default_rng(0).exponential(2.0, (3000, 50))
EXACT = -np.log(TIMES.mean(axis=1))


def on_device(array):
    with jax.enable_x64(True):
        return jnp.asarray(array)


@pytest.fixture
def calls(monkeypatch):
    """Each block that is run: its program's name, its width, its problems, and its blocks."""
    seen, original = [], dispatch._Blocks.call

    def call(blocks, problems, *rest):
        results = original(blocks, problems, *rest)
        seen.append((getattr(blocks.program, "__name__", ""), blocks.width, problems, blocks))
        return results

    monkeypatch.setattr(dispatch._Blocks, "call", call)
    monkeypatch.setattr(dispatch, "_NEEDS", type(dispatch._NEEDS)())
    return seen


def compiles(events):
    return sum("backend_compile" in name for name in events)


@pytest.mark.parametrize("plan", ["gpu", None])
def test_the_blocks_in_flight_fit_the_budget(plan, calls):
    budget = 150_000
    with mle.options(plan=plan, memory=budget, threads=2):
        fits = mle.fit_batch(RATE, TIMES, init=0.0)
        with jax.enable_x64(True):
            needs = {blocks.needs(jax.devices()[0]) for *_, blocks in calls}
    assert_allclose(fits.params, EXACT, rtol=1e-9)
    assert budget / 16 < 2 * max(needs) <= budget


def test_diagnoses_and_inference_keep_to_the_budget(calls):
    y, budget = TIMES[:40].copy(), 40_000
    y[::2] = 0

    def everything():
        fits = quiet(mle.fit_batch, RATE, y, init=0.0)
        return fits.status, fits[1::2].confint(method="profile"), fits[1].bootstrap(30).params

    expected = everything()
    calls.clear()
    with mle.options(plan="gpu", memory=budget, threads=1), jax.enable_x64(True):
        found = everything()
        assert max(blocks.needs(jax.devices()[0]) for *_, blocks in calls) <= budget
    assert {"_search", "_examine", "draw"} <= {name for name, *_ in calls}
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), found, expected)


def test_widths_follow_a_program_that_needs_more_than_was_guessed(monkeypatch):
    monkeypatch.setattr(memory, "budget", lambda: 12 * 2**30)
    needs, tried = memory.Needs(), []

    def measure(width):
        tried.append(width)
        return width * 2**14

    for _ in range(2):
        assert needs.fit(measure, lambda room: 2**20, 2**21, lambda _: 2, 0) == (2**18, 2)
    assert tried == [2**20, 2**18]
    # A guess that is far too low is raised, and a width that failed is not tried again.
    needs = memory.Needs()
    assert needs.fit(measure, lambda room: 8, 2**21, lambda _: 2, 0)[0] == 2**18
    needs.failed(2**18, 2)
    assert needs.fit(measure, lambda room: 8, 2**21, lambda _: 2, 0)[0] == 2**17


def test_the_budget_is_what_the_device_has_free(monkeypatch):
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 1000, "bytes_in_use": 600}

    monkeypatch.setattr(memory, "working_devices", lambda: [Device()])
    with mle.options(plan="gpu"):
        assert (memory.budget(), memory.capacity()) == (320, 800)
        with mle.options(memory=500):
            assert (memory.budget(), memory.capacity()) == (320, 500)


@pytest.mark.parametrize("plan", ["gpu", "cpu"])
def test_a_block_that_exhausts_memory_is_halved_and_nothing_is_lost(plan, calls, monkeypatch):
    counted, widths = dispatch._Blocks.call, []

    def call(blocks, problems, *rest):
        widths.append(blocks.width)
        if calls and blocks.width == widths[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 GiB")
        return counted(blocks, problems, *rest)

    monkeypatch.setattr(dispatch._Blocks, "call", call)
    with mle.options(plan=plan):
        fits = mle.fit_batch(RATE, TIMES[:2000], init=0.0)
    assert_allclose(fits.params, EXACT[:2000], rtol=1e-9)
    assert widths[-1] == widths[0] // 2
    assert sorted(k for _, _, problems, _ in calls for k in problems) == list(range(2000))


def test_other_errors_are_not_taken_for_lack_of_memory(monkeypatch):
    def call(*_):
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")

    monkeypatch.setattr(dispatch._Blocks, "call", call)
    with mle.options(plan="gpu"), pytest.raises(jax.errors.JaxRuntimeError, match="else"):
        mle.fit_batch(RATE, TIMES[:2000], init=0.0)


def test_one_fit_takes_fewer_rows_at_a_time(monkeypatch):
    routes, original = [], programs.compiled

    def compiled(fn, settings, tree, mapped, route):
        routes.append(route)
        return original(fn, settings, tree, mapped, route)

    monkeypatch.setattr(programs, "compiled", compiled)
    monkeypatch.setattr(memory, "working_bytes", lambda *_: 2**28 * routes[-1].factor)
    with mle.options(plan="gpu"):
        fit = mle.fit(RATE, on_device(TIMES.ravel()), init=0.0)
    assert fit.params == pytest.approx(-np.log(TIMES.mean()), 1e-9)
    assert routes[0].factor > 1 >= routes[-1].factor


def test_a_budget_that_cannot_be_met_is_refused():
    with (
        mle.options(memory=100),
        pytest.raises(mle.InputError, match=r"memory is 100 bytes.*needs"),
    ):
        mle.fit_batch(RATE, TIMES[:3], init=0.0)
    for bad in 0, -1, "1GB", True, np.nan, np.inf:
        with pytest.raises(mle.InputError, match="number of bytes"), mle.options(memory=bad):
            pass


def test_runaways_do_not_hold_up_their_blocks(monkeypatch):
    spent, advance = [], Loop.advance

    @jax.custom_batching.custom_vmap
    def counted(status):
        return status

    @counted.def_vmap
    def _(width, _, status):
        jax.debug.callback(lambda _: spent.append(width), status)
        return status, True

    def counting(*args):
        state = advance(*args)
        return state._replace(status=counted(state.status))

    def evaluations(y):
        spent.clear()
        with mle.options(plan="gpu"):
            fits = quiet(mle.fit_batch, model, y, init={"loc": 0.3, "scale": 1.2})
        jax.effects_barrier()
        return sum(spent), fits

    # A model of its own, so that no other test meets the programs that count.
    model = d.model(scale=d.positive)(lambda p, y: d.logistic.logpdf(p, y) - 1.25)
    monkeypatch.setattr(Loop, "advance", counting)
    y = np.random.default_rng(1).logistic(size=(1024, 100))
    regular, before = evaluations(y)
    y[7::103] = 1.0
    mixed, after = evaluations(y)
    runaway = np.ptp(y, axis=1) == 0
    assert_array_equal(after.status, np.where(runaway, mle.Status.DIVERGED, mle.Status.CONVERGED))
    assert_array_equal(after.params["loc"][~runaway], before.params["loc"][~runaway])
    assert 4 * 1024 <= regular < mixed <= 1.5 * regular


def test_sizes_share_a_few_widths(events):
    sizes = np.unique(np.geomspace(1, 8e6, 500).astype(int))
    widths = np.array([device_width(size, 256, False) for size in sizes])
    assert len(set(widths)) == 5 and np.all((widths < 2 * sizes) | (widths == 512))
    with mle.options(plan="gpu"):
        mle.fit_batch(RATE, TIMES[:2000], init=0.0)
        events.clear()
        for size in 3, 64, 129, 500, 1025:
            assert_allclose(mle.fit_batch(RATE, TIMES[:size], init=0.0).params, EXACT[:size], 1e-9)
    assert compiles(events) == 0


def test_a_devices_data_and_their_samples_stay_there(calls, monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("the data came to the host")

    def rows_of_searches():
        searches = (blocks for name, *_, blocks in calls if name == "_search")
        rows = [a for blocks in searches for a, _ in blocks.pairs if np.shape(a)[-1:] == (50,)]
        calls.clear()
        assert rows
        return rows

    monkeypatch.setattr(Picked, "__array__", refuse)
    expected = mle.fit(RATE, TIMES[0], init=0.0).bootstrap(40, "parametric").params
    with mle.options(plan="gpu"):
        fits = mle.fit_batch(RATE, on_device(TIMES[:20]), init=0.0)
        for work in (
            lambda: fits.confint(method="profile"),
            lambda: fits[0].bootstrap(40),
            lambda: assert_allclose(fits[0].bootstrap(40, "parametric").params, expected, 1e-8),
            lambda: mle.study(RATE, 0.0, sizes=50, replicates=40),
        ):
            work()
            assert all(isinstance(a, jax.Array | Picked) for a in rows_of_searches())


def test_firth_and_prediction_intervals_fill_their_blocks(calls):
    rng, model = np.random.default_rng(0), mle.models.glm("binomial")
    y, x = 1.0 * (rng.random((300, 12)) < 0.5), np.ones((12, 1))
    with mle.options(plan="gpu"):
        fits = mle.fit_batch(model, y, x, bias_reduction=True)
        assert min(width for name, width, *_ in calls if "solve" in name) > 32
        calls.clear()
        mle.fit_batch(RATE, TIMES[:6], init=0.0).predict().interval()
    assert [width for name, width, *_ in calls if name == "future_quantiles"] == [8]
    successes = y.sum(axis=1) + 0.5
    assert_allclose(fits.params["beta"][:, 0], np.log(successes / (13 - successes)), atol=1e-7)


@pytest.mark.parametrize("resident", [False, True])
def test_mixed_precision_gives_the_results_of_float64(resident, calls):
    # Samples that float32 cannot tell from constants, or cannot hold, and one that is constant.
    y = np.random.default_rng(2).normal(size=(300, 30))
    y[0], y[1], y[2] = 1e9 + y[0], 1e60 * y[1], 0.3
    expected = quiet(mle.fit_batch, d.normal, y, init=gallery.SPREAD)
    calls.clear()
    with mle.options(plan="gpu", precision="mixed"):
        fits = quiet(mle.fit_batch, d.normal, on_device(y) if resident else y, init=gallery.SPREAD)
    assert [blocks.pairs[0][0].dtype for *_, blocks in calls[:2]] == [np.float32, np.float64]
    assert_array_equal(fits.status, expected.status)
    regular, scale = fits.converged, y.std(axis=1)
    assert regular[3:].all() and fits.params["loc"].dtype == np.float64
    assert_allclose(fits.params["loc"][3:], y.mean(axis=1)[3:], atol=1e-10)
    assert_allclose(fits.params["scale"][3:], scale[3:], rtol=1e-10)
    assert_allclose(fits.params["scale"][regular], expected.params["scale"][regular], rtol=1e-9)
    assert_allclose(fits.stderr()["loc"][3:], scale[3:] / 30**0.5, rtol=1e-6)


def test_mixed_precision_in_one_fit_with_a_fixed_value_and_a_penalty():
    keywords = {"init": gallery.SPREAD, "fixed": {"scale": 1.1}, "penalty": lambda p: p["loc"] ** 2}
    with mle.options(plan="gpu", precision="mixed"):
        fit = mle.fit(d.normal, TIMES[0], **keywords)
    assert fit.converged and fit.params["scale"] == 1.1
    assert fit.params["loc"] == pytest.approx(TIMES[0].sum() / (50 + 2 * 1.1**2), 1e-12)
