"""Settings for the tests and the docstring examples."""

import gc

import jax
import pytest

import mlejax as mle
from mlejax._run import fits

jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of small objects, which the collector would walk again and again.
gc.set_threshold(100_000, 20, 100)

# A script for other processes, which changes JAX's settings as it is imported.
collect_ignore = ["tests/sharded_fits.py"]


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile every test as for users")
    parser.addoption("--compiled", action="store_true", help="run no test on the host driver")


def pytest_configure(config):
    # LLVM's optimiser takes half of a test's time.
    jax.config.update("jax_disable_most_optimizations", not config.option.optimised)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    optimised = item.get_closest_marker("optimised")
    compiled = optimised or item.get_closest_marker("compiled") or item.config.option.compiled
    if optimised:
        jax.config.update("jax_disable_most_optimizations", False)
    try:
        with mle.options(plan="cpu" if compiled else None):
            return (yield)
    finally:
        pytest_configure(item.config)


@pytest.fixture
def parts(monkeypatch):
    """Makes a part one block long, and lists the sizes of those that are fitted."""
    sizes, original = [], fits._fit_part

    def counted(plan, batch, *rest):
        sizes.append(batch.size)
        return original(plan, batch, *rest)

    monkeypatch.setattr(fits, "_SAVED_BLOCKS", 1)
    monkeypatch.setattr(fits, "_fit_part", counted)
    return sizes


@pytest.fixture
def events():
    """The names of JAX's timed events, such as tracing and compiling."""
    seen = []

    def listen(name, *_, **__):
        seen.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
