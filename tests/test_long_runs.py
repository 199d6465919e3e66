"""Batches that stream, are killed and resume, are interrupted, or run beside one another."""

import errno
import gc
import io
import os
import pathlib
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle
from mlejax._inputs import data
from mlejax._model import snapshots
from mlejax._run import cores, fits, jobs, plans, programs, progress, threads
from tests.test_transforms import BERNOULLI

Y = np.random.default_rng(0).exponential(size=(6000, 8)).astype(np.float32).astype(float)
N_PARTS = 12


def exponential(log_rate, y):
    return log_rate - y * jnp.exp(log_rate)


def fit(y=Y, model=exponential, **keywords):
    return mle.fit_batch(model, y, **{"init": 0.0} | keywords)


def in_blocks(y=Y):
    return iter(np.split(y, [1, 700, 700, 4000]))


def assert_same(a, b):
    for name in ("params", "loglik", "status", "n_steps", "n_obs"):
        assert_array_equal(getattr(a, name), getattr(b, name))
    assert_array_equal(a.stderr(), b.stderr())


@pytest.fixture(scope="module")
def unbroken():
    result = fit()
    assert_allclose(result.params, -np.log(Y.mean(axis=1)), atol=1e-9)
    return result


@pytest.mark.parametrize("spool", [2**24, 1000])
def test_an_iterator_of_blocks_equals_an_array(unbroken, monkeypatch, spool):
    monkeypatch.setattr(jobs, "_SPOOL_BYTES", spool)
    streamed = fit(in_blocks())
    assert_same(streamed, unbroken)
    assert len(streamed) == len(Y) and streamed[4321].params == unbroken.params[4321]
    with pytest.raises(mle.InputError, match="does not keep"):
        streamed[:3].stderr("opg")


@pytest.mark.parametrize("room", [0, 9000, 10**6])
def test_large_results_go_to_files_while_the_disk_has_room(unbroken, monkeypatch, tmp_path, room):
    class Cramped(io.FileIO):
        def write(self, data):
            if self.tell() >= room:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data[: room - self.tell()])

    names = (tmp_path / str(number) for number in range(99))
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Cramped(next(names), "w+"))
    monkeypatch.setattr(jobs, "_HELD_BYTES", 0)
    monkeypatch.setattr(jobs, "_SPOOL_BYTES", 1000)
    monkeypatch.setattr(fits, "_PART_BLOCKS", 1)
    result = fit()
    assert_same(result, unbroken)
    assert data._is_mapped(result._estimates.theta) == (room == 10**6)


def test_bias_reduction_streams_and_resumes(tmp_path, parts):
    successes = Y[:900] > 1
    successes[:, :2] = True, False
    count = successes.sum(axis=1)
    # These are no maxima, so a resumption checks the model by fitting a few of each part again.
    for sizes in [400, 500], [400, 500, 32, 32]:
        blocks = iter(np.split(successes, [400]))
        result = fit(blocks, BERNOULLI, bias_reduction=True, checkpoint=tmp_path)
        assert_allclose(result.params, np.log((count + 0.5) / (8.5 - count)), atol=1e-8)
        assert parts == sizes
    with pytest.raises(mle.InputError, match="other options"):
        fit(iter([successes[:400]]), BERNOULLI, checkpoint=tmp_path)
    with pytest.raises(mle.InputError, match="other data"):
        blocks = iter(np.split(successes, [400, 500]))
        fit(blocks, BERNOULLI, bias_reduction=True, checkpoint=tmp_path)


def test_a_failure_in_a_stream_has_a_message():
    blocks = (mle.Block(y, init=0.0) for y in (Y[:3], Y[3:5] * [[1], [np.inf]]))
    with pytest.warns(mle.ConvergenceWarning):
        streamed = fit(blocks, init=None)
    assert list(streamed.converged) == [True] * 4 + [False]
    assert "NONFINITE" in streamed[4].message


def test_bad_blocks_are_refused():
    for blocks, message in (
        ([], "no blocks"),
        ([Y, Y * np.nan], "block 1 of y: y has a NaN"),
        ([mle.Block(Y, init=1.0)], "by the block and by the call"),
    ):
        with pytest.raises(mle.InputError, match=message):
            fit(iter(blocks))
    with pytest.raises(mle.InputError, match="outside jit"):
        jax.make_jaxpr(lambda: fit(in_blocks()).params)()


def test_a_memory_mapped_batch_is_converted_block_by_block(unbroken, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "_COPY_BYTES", 1000)
    monkeypatch.setattr(fits, "_PART_BLOCKS", 5)
    np.save(tmp_path / "y.npy", Y.astype(">f4"))
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    result = fit(mapped)
    assert_same(result, unbroken)
    assert np.shares_memory(result._problem.y.stored, mapped)


def test_the_gpu_plan_equals_the_default(unbroken):
    with mle.options(plan="gpu"):
        wide = fit(jax.device_put(Y.astype(np.float32)))
    assert isinstance(wide._problem.y, jax.Array)
    assert_allclose(wide.params, unbroken.params, atol=1e-12)
    assert_allclose(wide.stderr(), unbroken.stderr(), rtol=1e-9)
    assert_array_equal(wide.status, unbroken.status)


KILLED = """
import os, signal, sys
from tests.test_long_runs import fit, fits
writes = iter(range(int(sys.argv[2])))
def fsync(descriptor):
    if next(writes, None) is None:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync, fits._SAVED_BLOCKS = fsync, 1
fit(checkpoint=sys.argv[1])
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_process_killed_in_mid_write_resumes_in_another(unbroken, tmp_path, parts):
    root = pathlib.Path(__file__).parent.parent
    # Equal to the last bit only if both processes compile alike.
    alike = {
        "JAX_DISABLE_MOST_OPTIMIZATIONS": str(jax.config.values["jax_disable_most_optimizations"])
    }
    command = [sys.executable, "-c", KILLED, tmp_path, "5"]
    killed = subprocess.run(command, cwd=root, env=os.environ | alike, timeout=300)
    assert killed.returncode == -signal.SIGKILL
    assert_same(fit(checkpoint=tmp_path), unbroken)
    assert len(parts) == N_PARTS - 4 and not list(tmp_path.glob("*.tmp"))


@pytest.mark.parametrize("source", [lambda: Y, in_blocks])
def test_a_run_stopped_at_random_points_equals_an_unbroken_one(
    unbroken, tmp_path, parts, monkeypatch, source
):
    rng, replace, result, stops = np.random.default_rng(1), os.replace, None, 0

    def unreliable(*paths):
        stop, late = rng.random(2) < [0.35, 0.5]
        if late or not stop:
            replace(*paths)
        if stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", unreliable)
    while result is None:
        try:
            result = fit(source(), checkpoint=tmp_path)
        except KeyboardInterrupt:
            stops += 1
    assert_same(result, unbroken)
    assert stops > 2 and sum(parts) <= len(Y) + 512 * stops


def test_a_damaged_part_is_fitted_again(unbroken, tmp_path, parts):
    fit(checkpoint=tmp_path)
    files = sorted(tmp_path.glob("*.npz"))
    whole = files[1].read_bytes()
    files[0].write_bytes(b"")
    files[1].write_bytes(whole[:500] + bytes(8) + whole[508:])
    files[2].write_bytes(files[2].read_bytes().replace(b"factor.npy", b"fictor.npy"))
    assert_same(fit(checkpoint=tmp_path), unbroken)
    assert len(parts) == N_PARTS + 3


def test_a_full_disk_ends_no_run(unbroken, tmp_path, parts, monkeypatch):
    room = iter(range(4))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space") as seen:
        patch.setattr(os, "fsync", fsync)
        assert_same(fit(checkpoint=tmp_path), unbroken)
    assert len(seen) == 1 and len(list(tmp_path.iterdir())) == 4
    assert_same(fit(checkpoint=tmp_path), unbroken)
    assert len(parts) == 2 * N_PARTS - 3


def test_ctrl_c_stops_the_work_and_leaves_no_threads(unbroken, monkeypatch):
    before, blocks = threading.enumerate(), []

    def advance(count):
        blocks.append(count)
        if len(blocks) == 5:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(progress, "advance", advance)
    with mle.options(progress=True), pytest.raises(KeyboardInterrupt):
        fit(np.tile(Y, (50, 1)))
    assert len(blocks) < 50 * N_PARTS / 2 and threading.enumerate() == before


def test_progress_shows_in_a_terminal_or_on_request(unbroken, capsys, monkeypatch):
    def shown(**chosen):
        with mle.options(**chosen):
            fit()
        return capsys.readouterr().err

    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert shown() == "" and "6.00k/6.00k" in shown(progress=True)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "fits" in shown() and shown(progress=False) == ""


def test_calls_from_several_threads(unbroken):
    def call(first):
        with mle.options(threads=1 + first % 2):
            return fit(Y[first:]).params

    with ThreadPoolExecutor(6) as pool:
        for first, params in enumerate(pool.map(call, range(18))):
            assert_array_equal(params, unbroken.params[first:])


def test_threads_respect_the_option_and_the_affinity(monkeypatch):
    monkeypatch.setattr(cores, "_quota", lambda _: None)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 5}, raising=False)
    for asked, used in ((None, 3), (2, 2), (8, 3)):
        with mle.options(threads=asked):
            assert threads.worker_count() == used


def test_a_closure_is_freed_once_its_program_leaves_the_cache():
    def fit_new_closure():
        table = np.ones(3)
        mle.fit(lambda mu, y: -jnp.sum(table) * (y - mu) ** 2, Y[0], init=0.0)
        return weakref.ref(table)

    table = fit_new_closure()
    for other in range(programs._KEPT_INTERPRETED):
        programs.compiled(max, (other, 0), ())
        programs.interpreted(lambda *_: 0.0, (other,), ())
        plans._account(other)
        snapshots._shared(other)
    gc.collect()
    assert table() is None


@pytest.mark.parametrize(
    "chosen",
    [{"precision": 32}, {"plan": "tpu"}, {"threads": 0}, {"progress": "yes"}, {"devices": []}],
)
def test_bad_options_are_refused(chosen):
    with pytest.raises(mle.InputError, match=next(iter(chosen))), mle.options(**chosen):
        pass
