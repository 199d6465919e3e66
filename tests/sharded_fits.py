"""A script that compares sharded fits with plain ones, on four CPU devices in all.

python tests/sharded_fits.py [coordinator's address, this process's number of two]
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle
from mlejax._api.parts import _information
from mlejax._inputs.problems import at_params
from mlejax._run import devices, programs, sources

DISTRIBUTED = len(sys.argv) > 1
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if DISTRIBUTED else 4)
if DISTRIBUTED:
    jax.distributed.initialize(
        sys.argv[1],
        num_processes=2,
        process_id=int(sys.argv[2]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=sys.argv[1],
    )
SPLIT = NamedSharding(jax.make_mesh((4,), ("data",)), PartitionSpec("data"))


def shard(array):
    return jax.make_array_from_callback(array.shape, SPLIT, lambda index: array[index])


def exponential(beta, y, x):
    return x @ beta - y * jnp.exp(x @ beta)


def same(fit, plain):
    assert_array_equal(fit.status, plain.status)
    assert_allclose(fit.params, plain.params, rtol=1e-9)
    assert_allclose(fit.stderr(), plain.stderr(), rtol=1e-6)
    assert_allclose(fit.loglik, plain.loglik, rtol=1e-12)


def batch():
    # 307 problems a device fill no whole number of blocks. The last three have no data.
    rng = np.random.default_rng(0)
    y, x = rng.exponential(size=(1228, 100)), rng.uniform(0.5, 1, (100, 2))
    weights = np.ones_like(y) * (np.arange(1228) < 1225)[:, None]
    y[400, 7], y[900, 3] = np.inf, np.nan

    def fit(y, weights, **more):
        axes = {"y": 0, "weights": 0}
        more |= {"init": np.zeros(2), "in_axes": axes, "missing": "drop"}
        return mle.fit_batch(exponential, y, x, weights=weights, **more)

    plain, fits = fit(y, weights), fit(shard(y), shard(weights), checkpoint="saved")
    assert list(plain.status[[0, 400, 900, -1]]) == [0, 7, 0, 8] and plain.n_obs[900] == 99
    same(fits, plain)
    assert len(fits._problem.y.sharding.device_set) == 4
    assert fits[400].message == plain[400].message
    if not DISTRIBUTED:
        with mle.options(devices=jax.devices()[1:3]):
            same(fit(y[:1001], weights[:1001]), plain[:1001])
        with mle.options(plan="gpu"):
            same(fit(jnp.asarray(y), weights), plain)


def tall():
    # 20,003 rows, padded at weight 0 with one that cannot be evaluated.
    rng = np.random.default_rng(1)
    x = rng.uniform(0.5, 1, (20_004, 2))
    y = rng.exponential(np.exp(-x @ [0.5, -1]))
    y[-1], weights = np.nan, (np.arange(20_004) < 20_003) * 1.0
    rows, start = (shard(y), shard(x)), np.zeros(2)
    plain = mle.fit(exponential, y[:-1], x[:-1], init=start)
    assert plain.converged

    def from_sample(y, x):
        assert len(y) < 1000
        return start

    sources.SAMPLE_BYTES = 2**14
    same(mle.fit(exponential, *rows, weights=shard(weights), init=from_sample), plain)
    assert_allclose(
        mle.score(exponential, start, *rows, weights=shard(weights)), (1 - y[:-1]) @ x[:-1]
    )
    if not DISTRIBUTED:
        with jax.set_mesh(SPLIT.mesh):
            fit = mle.fit(exponential, *rows, weights=shard(weights), init=start)
        same(fit, plain)
        problem = at_params(exponential, start, *rows, shard(weights), "raise")
        route = programs.route_for(problem)
        program = programs.compiled(_information, ("observed",), problem, (), route)
        traced = jax.jit(lambda y, x, w: mle.information(exponential, start, y, x, weights=w))
        for lowered in (
            program.lower(*jax.tree.leaves(problem)),
            traced.lower(*rows, shard(weights)),
        ):
            text = lowered.compile().as_text()
            assert "all-reduce" in text and not re.search(r"\[20004.* all-gather", text)


def small_work():
    """The second device stands for a GPU, which is JAX's default."""
    cpu, gpu = jax.devices()[:2]
    devices.on_cpu = lambda: devices.working_devices()[0] != gpu
    used, original = [], programs._program

    def program(*args):
        used.append(devices.working_devices()[0])
        return original(*args)

    programs._program = program
    y, x = np.random.default_rng(2).exponential(size=(6000, 100)), np.ones((100, 1))
    with jax.default_device(gpu):
        fit = mle.fit(exponential, y[0], x, init=np.zeros(1))
        fit.confint(method="profile"), fit.stderr("sandwich"), fit.bootstrap(50)
        assert gpu not in used and cpu == devices.host_device()
        same(mle.fit(exponential, jax.device_put(y[0], gpu), x, init=np.zeros(1)), fit)
        assert used[-1] == gpu
        used.clear()
        same(mle.fit_batch(exponential, y, x, init=np.zeros(1))[0], fit)
        assert used[-1] == gpu


if __name__ == "__main__":
    batch()
    tall()
    if not DISTRIBUTED:
        small_work()
    print("equal")
