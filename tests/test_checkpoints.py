"""A checkpoint resumes for the model that wrote it, in any later version, and for no other."""

import json
import pathlib
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle

# Written by mlejax 0.1.0 (commit ad3bd81) with JAX 0.10.2, from the calls in `CALLS`.
VERSION_1 = pathlib.Path(__file__).parent / "data" / "checkpoints-version-1"
# Whole numbers, which no version of NumPy makes otherwise.
Y = (np.arange(1100 * 8).reshape(1100, 8) ** 2 % 1009 + 1) / 64
IRREGULAR = np.vstack([Y[:40], np.ones((1, 8)), np.full((1, 8), np.inf)])


def exponential(log_rate, y):
    return log_rate - y * jnp.exp(log_rate)


def normal(p, y):
    return -jnp.log(p["scale"]) - ((y - p["loc"]) / p["scale"]) ** 2 / 2


NORMAL = mle.Model(normal, constraints={"scale": mle.constraints.positive})
CALLS = {
    "given-start": {"model": exponential, "y": Y, "init": 0.0},
    "computed-start": {"model": mle.models.gamma, "y": Y[:40]},
    "irregular": {"model": NORMAL, "y": IRREGULAR, "init": {"loc": 0.0, "scale": 1.0}},
}


def fit(folder, name="given-start", **changes):
    return mle.fit_batch(**CALLS[name] | changes, checkpoint=folder)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def released(name, tmp_path):
    return pathlib.Path(shutil.copytree(VERSION_1 / name, tmp_path / name))


@pytest.mark.filterwarnings("ignore::mlejax.ConvergenceWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_of_format_1_resumes(name, tmp_path, parts):
    folder = released(name, tmp_path)
    before, resumed = contents(folder), fit(folder, name)
    assert sum(parts) <= np.sum(~resumed.converged) and contents(folder) == before
    with np.load(next(folder.glob("*.part-0.npz"))) as saved:
        assert_array_equal(resumed.status[:512], saved["status"])
        assert_array_equal(resumed.loglik[:40], saved["loglik"][:40])
    assert_allclose(resumed.loglik[:40], fit(None, name).loglik[:40], rtol=1e-12)


@pytest.mark.filterwarnings("ignore::mlejax.ConvergenceWarning")
def test_a_stored_checkpoint_of_format_2_resumes(tmp_path, parts):
    folder = shutil.copytree(VERSION_1.with_name("checkpoints-version-2"), tmp_path / "stored")
    before, resumed = contents(folder), fit(folder, "irregular")
    assert sum(parts) <= 2 and contents(folder) == before
    assert resumed.converged.tolist() == [True] * 40 + [False] * 2
    assert_allclose(resumed.params["scale"][:40], Y[:40].std(axis=1))


def test_an_unfinished_one_of_format_1_is_finished_and_kept(tmp_path, parts):
    folder = released("given-start", tmp_path)
    next(folder.glob("*.part-512.npz")).unlink()
    for _ in range(2):
        assert_allclose(fit(folder).params, -np.log(Y.mean(axis=1)), atol=1e-9)
        assert parts == [512]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("given-start", {"model": lambda a, y: exponential(a, y) + 1e-3}),
        ("given-start", {"y": Y[::-1]}),
        ("computed-start", {"y": Y[1:41]}),
        ("computed-start", {"model": mle.models.weibull}),
        ("computed-start", {"model": mle.models.gev}),
    ],
)
def test_one_of_format_1_refuses_another_call(name, changes, tmp_path):
    folder = released(name, tmp_path)
    before = contents(folder)
    with pytest.raises(mle.InputError, match="other data"):
        fit(folder, name, **changes)
    assert contents(folder) == before


def shifted(table):
    return lambda mean, y, row: -((y - mean - jnp.asarray(table)[row]) ** 2)


@pytest.mark.parametrize(
    "other",
    [
        {"model": shifted(np.linspace(1, 2, 200))},
        # The same maximum of the log-likelihood, at another place.
        {"model": shifted(np.ones(200))},
        # The same log-likelihood at the saved estimates, which are no longer the maxima.
        {"penalty": lambda mean: mean**2},
    ],
)
def test_another_model_is_refused_and_fills_no_gap(other, tmp_path, parts):
    y = np.random.default_rng(0).normal(size=(1100, 200))
    call = {"model": shifted(np.zeros(200)), "y": y, "x": np.arange(200), "init": 0.0}
    mle.fit_batch(**call, checkpoint=tmp_path)
    next(tmp_path.glob("*.part-0.npz")).unlink()
    before = contents(tmp_path)
    with pytest.raises(mle.InputError, match="another model"):
        mle.fit_batch(**call | other, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_the_same_maximum_with_another_curvature_is_refused(tmp_path):
    call = {"y": Y[:9, :1], "init": 0.0, "checkpoint": tmp_path}
    mle.fit_batch(lambda mean, y: -((y - mean) ** 2), **call)
    with pytest.raises(mle.InputError, match="another model"):
        mle.fit_batch(lambda mean, y: -2 * (y - mean) ** 2, **call)


def test_the_same_model_written_otherwise_resumes(tmp_path, parts):
    first = fit(tmp_path)
    parts.clear()
    again = fit(tmp_path, model=lambda a, y: -(jnp.exp(a + jnp.log(y)) - a))
    assert parts == []
    assert_array_equal(again.params, first.params)


def test_a_density_that_is_mended_for_its_failures_refits_those(tmp_path, parts):
    with pytest.warns(mle.ConvergenceWarning):
        fit(tmp_path, model=lambda a, y: jnp.where(y < 15.7, exponential(a, y), jnp.nan))
    parts.clear()
    assert_allclose(fit(tmp_path).params, -np.log(Y.mean(axis=1)), atol=1e-9)
    assert sum(parts) == np.sum(Y.max(axis=1) >= 15.7) > 0


def test_a_computed_start_may_change_with_the_version_but_a_given_one_may_not(tmp_path, parts):
    def starting(shift):
        return mle.Model(exponential, init=lambda y, given: shift - jnp.log(jnp.mean(y)))

    fit(tmp_path, model=starting(0.1), init=None)
    parts.clear()
    fit(tmp_path, model=starting(0.2), init=None)
    assert parts == []
    with pytest.raises(mle.InputError, match="another start"):
        fit(tmp_path, model=starting(0.1), init=1.0)


def swap(first, second):
    held = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(held)


def test_misfiled_parts_are_fitted_again(tmp_path, parts):
    def blocks():
        return iter([Y[:300], Y[300:600]])

    first = fit(tmp_path, y=blocks())
    swap(*tmp_path.glob("*.npz"))
    assert_array_equal(fit(tmp_path, y=blocks()).params, first.params)
    assert parts == [300] * 4


def test_misfiled_parts_of_one_array_are_fitted_again(tmp_path, parts):
    y = np.vstack([Y, Y + 1])
    first = fit(tmp_path, y=y)
    swap(*sorted(tmp_path.glob("*.npz"))[:2])
    parts.clear()
    assert_array_equal(fit(tmp_path, y=y).params, first.params)
    assert len(parts) == 2


def test_misfiled_parts_of_format_1_are_refused(tmp_path):
    folder = released("given-start", tmp_path)
    swap(*(next(folder.glob(f"*.part-{first}.npz")) for first in (0, 512)))
    with pytest.raises(mle.InputError, match="other data"):
        fit(folder)


def test_another_call_is_refused(tmp_path):
    changed = Y.copy()
    changed[-1, -1] += 1e-9
    fit(tmp_path)
    for keywords, message in (
        ({"y": changed}, "other data"),
        ({"y": Y[:-1]}, "other data"),
        ({"init": 0.1}, "other data"),
        ({"tol": 1e-9}, "other options"),
        ({"method": "bfgs"}, "another method"),
        ({"model": lambda p, y: exponential(p["a"], y), "init": {"a": 0.0}}, "another model"),
    ):
        with pytest.raises(mle.InputError, match=message):
            fit(tmp_path, **keywords)
    (record,) = tmp_path.glob("*.json")
    with pytest.raises(mle.InputError, match="no folder can be made"):
        fit(record)
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format": 3}))
    with pytest.raises(mle.InputError, match="not of a format up to 2"):
        fit(tmp_path)
