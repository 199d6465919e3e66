"""What compiles and what does not, and what mlejax leaves of the process around it."""

import functools
import json
import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import mlejax as mle

RNG = np.random.default_rng(0)


def power(p, y, exponent):
    return -p["precision"] * (y - p["mean"]) ** exponent


def call(fit, shape, **options):
    """A new model, data, start, fixed value and limits, all of the same shapes as before."""
    constraints = {"precision": mle.constraints.greater_than(0)}
    model = mle.Model(functools.partial(power, exponent=2), constraints=constraints)
    y, (mean, precision, tol) = RNG.normal(size=shape), RNG.uniform(1, 2, 3)
    limits = {"tol": 1e-12 * tol, "max_steps": RNG.integers(50, 500)}
    result = fit(model, y, init={"mean": mean}, fixed={"precision": precision}, **limits, **options)
    np.testing.assert_allclose(result.params["mean"], y.mean(-1), atol=1e-12)
    np.testing.assert_allclose(result.stderr()["mean"], (2 * precision * shape[-1]) ** -0.5)
    assert "CONVERGED" in result.summary()
    return result


@pytest.mark.compiled
def test_a_second_call_neither_traces_nor_compiles(events):
    call(mle.fit, (9,))
    assert any("backend_compile" in name for name in events)
    events.clear()
    call(mle.fit, (9,))
    assert events == []


@pytest.mark.compiled
def test_batches_of_all_sizes_share_a_program(events):
    call(mle.fit_batch, (100, 9))
    assert events
    events.clear()
    for size in 100, 101, 1, 3000:
        call(mle.fit_batch, (size, 9))[0].confint()
    assert events == []


@pytest.mark.parametrize("x64", [False, True])
def test_concrete_calls_are_float64_whatever_the_setting(x64):
    with jax.enable_x64(x64):
        fit = call(mle.fit, (9,))
        score = mle.score(functools.partial(power, exponent=2), fit.params, [1e9, 1 - 1e9])
        assert jax.config.jax_enable_x64 == x64
    for value in jax.tree.leaves((fit.params, fit.loglik, fit.cov(), fit.confint(), score)):
        assert isinstance(value, np.ndarray | np.generic)
        assert value.dtype == np.float64


FRESH_PROCESS = """
import json, sys, jax, optax
settings = dict(jax.config.values)
import mlejax as mle
report = {"changed": [key for key, value in settings.items() if jax.config.values[key] != value]}
report["extras"] = sorted({"pandas", "polars", "matplotlib", "formulaic"} & sys.modules.keys())
jax.config.update("jax_num_cpu_devices", 1)  # JAX refuses this once a backend has started.

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.rpartition("/")[2]))
with mle.options(plan="cpu"):
    fit = mle.fit(lambda mean, y: -((y - mean) ** 2), [1.0, 2.0], init=0.0)
report |= {"mean": fit.params, "hits": events.count("cache_hits")}
print(json.dumps(report | {"misses": events.count("cache_misses")}))
"""


def test_the_import_is_inert_and_a_second_process_compiles_nothing(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def report():
        command, root = [sys.executable, "-c", FRESH_PROCESS], pathlib.Path(mle.__path__[0]).parent
        return json.loads(subprocess.check_output(command, env=environment, cwd=root))

    first, second = report(), report()
    assert first["changed"] == first["extras"] == []
    assert first["mean"] == second["mean"] == pytest.approx(1.5)
    assert (second["hits"], second["misses"]) == (first["misses"], 0)
    assert second["hits"] > 0
