"""One fit to many rows: in memory, memory-mapped, and from a function."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle
from mlejax._run import sources

ROWS, COLUMNS = 110_003, 20
START = np.zeros(COLUMNS)


def poisson(beta, y, x):
    return y * (x @ beta) - jnp.exp(x @ beta)


def newton(y, x, weights=1.0, offset=0.0):
    beta = np.zeros(x.shape[1])
    for _ in range(9):
        mean = np.exp(x @ beta + offset)
        cov = np.linalg.inv(x.T @ ((weights * mean)[:, None] * x))
        beta = beta + cov @ (weights * (y - mean) @ x)
    eta = x @ beta + offset
    return beta, np.sqrt(np.diag(cov)), np.sum(weights * (y * eta - np.exp(eta)))


def check(fit, truth):
    assert fit.converged
    assert_allclose(fit.params, truth[0], atol=1e-10)
    assert_allclose(fit.stderr(), truth[1], rtol=1e-6)
    assert_allclose(fit.loglik, truth[2], rtol=1e-12)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((ROWS, COLUMNS), np.float32).astype(float)
    x[:, 0] = 1
    return rng.poisson(np.exp(x @ rng.normal(0, 0.1, COLUMNS))).astype(float), x


@pytest.fixture(scope="module")
def in_memory(data):
    return mle.fit(poisson, *data, init=START)


@pytest.fixture
def blocks_of(monkeypatch):
    monkeypatch.setattr(sources, "SAMPLE_BYTES", 2**21)

    def source(y, x):
        def blocks():
            ends = [0, 1, 1, 5000, 5007, 70_000, ROWS]
            for rows in map(slice, ends, ends[1:]):
                yield mle.Block(y[rows], x[rows])

        return blocks

    return source


def test_matches_newton_by_hand(data, in_memory):
    check(in_memory, newton(*data))
    assert in_memory.n_obs == ROWS


def test_the_number_of_threads_changes_no_digit(data, in_memory):
    with mle.options(threads=1):
        assert_array_equal(mle.fit(poisson, *data, init=START).params, in_memory.params)


def test_a_memory_mapped_file_of_another_dtype_is_never_loaded(data, in_memory, tmp_path):
    y, x = data
    np.save(tmp_path / "x.npy", x.astype(np.float32))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    tracemalloc.start()
    with mle.options(threads=1):
        fit = mle.fit(poisson, y, mapped, init=START)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(fit.params, in_memory.params)
    assert peak < x.nbytes / 2


def test_a_function_of_blocks_equals_arrays(data, in_memory, blocks_of):
    fit = mle.fit(poisson, blocks_of(*data), init=START)
    check(fit, (in_memory.params, in_memory.stderr(), in_memory.loglik))
    assert mle.loglik(poisson, fit.params, blocks_of(*data)) == pytest.approx(fit.loglik, rel=1e-12)


def test_missing_rows_are_named_or_dropped(data, blocks_of):
    y, x = data[0], data[1].copy()
    x[[5003, ROWS - 1], 3] = np.nan
    with pytest.raises(mle.InputError, match="x has a NaN or null in row 5003"):
        mle.fit(poisson, y, x, init=START)
    with pytest.raises(mle.InputError, match="block 3 of y: x has a NaN or null in row 3"):
        mle.fit(poisson, blocks_of(y, x), init=START)
    truth = newton(*data, weights=np.isfinite(x[:, 3]))
    for given in ((y, x), (blocks_of(y, x),)):
        fit = mle.fit(poisson, *given, init=START, missing="drop")
        check(fit, truth)
        assert fit.n_obs == ROWS - 2


def test_a_column_that_the_sample_misses_does_no_harm(data):
    y, x = data[0].copy(), data[1].copy()
    x[:, -1] = 0
    x[1:4, -1], y[1:4] = 1, 2
    check(mle.fit(poisson, y, x, init=START), newton(y, x))


def test_max_steps_counts_every_step(data):
    with pytest.warns(mle.ConvergenceWarning):
        fit = mle.fit(poisson, *data, init=START, max_steps=1)
    assert (fit.status, fit.n_steps) == (mle.Status.MAX_STEPS, 1)


def test_the_examination_streams(data, blocks_of):
    y, x = data[0], data[1].copy()
    x[:, 2] = x[:, 1]
    with pytest.warns(mle.ConvergenceWarning, match=r"\[1\].*\[2\]"):
        assert mle.fit(poisson, blocks_of(y, x), init=START).status == mle.Status.SINGULAR


def test_refits_stream_one_by_one(data, blocks_of):
    y, x = data
    fit = mle.fit(poisson, blocks_of(y, x), init=START)
    for end in fit.derive(lambda beta: beta[0]).confint(method="profile"):
        deviance = 2 * (fit.loglik - newton(y, x[:, 1:], offset=end)[2])
        assert deviance == pytest.approx(3.841459, abs=1e-4)


def test_a_row_that_cannot_be_evaluated_is_named(data, blocks_of):
    y, x = data[0].copy(), data[1]
    y[100_000] = np.inf
    with pytest.warns(mle.ConvergenceWarning, match="row 100,?000"):
        assert mle.fit(poisson, blocks_of(y, x), init=START).status == mle.Status.NONFINITE


def test_few_rows_stream_for_expectations_and_bhhh(monkeypatch):
    monkeypatch.setattr(sources, "SAMPLE_BYTES", 64)
    x = np.linspace(0.5, 2, 40)
    y = np.arange(40) % 3 > 0

    def blocks():
        return (mle.Block(y[rows], x[rows]) for rows in (slice(13), slice(13, None)))

    def logistic(slope, y, x):
        return y * slope * x - jnp.logaddexp(0, slope * x)

    model = mle.Model(logistic, support=mle.support.finite([0, 1]))
    chance = 1 / (1 + np.exp(-0.3 * x))
    expected = mle.information(model, 0.3, blocks, kind="expected")
    assert_allclose(expected, [[chance * (1 - chance) @ x**2]], rtol=1e-12)
    with pytest.raises(mle.InputError, match=r"mass over its support is 0\.\d"):
        mle.information(
            mle.Model(logistic, support=mle.support.finite([1])), 0.3, blocks, kind="expected"
        )
    fit = mle.fit(model, blocks, init=0.0, method="bhhh")
    assert fit.converged and abs((y - 1 / (1 + np.exp(-fit.params * x))) @ x) < 1e-9


def test_sources_that_cannot_serve_are_refused(data, blocks_of):
    blocks = blocks_of(*data)
    once, passes = blocks(), iter([blocks(), iter([mle.Block(data[0][:9], data[1][:9])])])
    for y, x, message in (
        (blocks(), None, "function that returns a fresh iterator"),
        (lambda: once, None, "no blocks"),
        (lambda: next(passes), None, "110003 rows on its first pass and 9"),
        (blocks, data[1], "x must too"),
        (data[0], blocks, "only y may be"),
        (lambda: [np.ones(3), np.ones((3, 2))], None, "Block 1 of y differs"),
        (lambda: 3, None, "Return an iterator"),
    ):
        with pytest.raises(mle.InputError, match=message):
            mle.fit(poisson, y, x, init=START)
