"""Every method lowers for CUDA, with no call back to the host and no call to LAPACK."""

import collections
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mlejax as mle
from mlejax._api.fitting import prepare
from mlejax._run import fits
from mlejax._run.batch import over_lanes
from mlejax._run.compiler import for_gpu
from mlejax._solve.loop import Yields
from mlejax._solve.methods import _NAMED
from tests import densities

MODEL = mle.Model(
    lambda p, y, x: p["power"] * (y * (x @ p["beta"]) - jnp.logaddexp(0, x @ p["beta"])),
    constraints={"power": mle.constraints.positive},
    support=mle.support.finite([0.0, 1.0]),
)
METHODS = {
    **{name: name for name in _NAMED},
    "optax": optax.adam(0.1),
    "textbook": mle.Method(mle.directions.Newton(), mle.steps.Goldstein()),
    "bound": mle.Method(mle.directions.LowerBound(np.eye(15)), mle.steps.Full()),
}


@pytest.mark.parametrize("name", METHODS)
def test_lowers_for_cuda(name, monkeypatch):
    if name != "auto":  # The examination is the same for all, and the slowest part to trace.
        monkeypatch.setattr(fits, "examine", lambda objective, found, *_: found)

    def fit(y, x):
        # This many parameters take the routes that factorise by library calls.
        init = {"beta": np.zeros(14), "power": 1.0}
        result = mle.fit(MODEL, y, x, init=init, method=METHODS[name])
        return result.params, result.stderr(), result.status

    shapes = jax.ShapeDtypeStruct((40,), np.float32), jax.ShapeDtypeStruct((40, 14), np.float32)
    text = jax.export.export(jax.jit(fit), platforms=["cuda"])(*shapes).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text
    assert all(target.startswith("cu") for target in targets), targets
    assert "callback" not in text and "lapack" not in text
    # A GPU's default would round the factors of these float32 products to ten bits.
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


def lowered_search(size, method="auto", width=4096):
    """The text of the GPU plan's program for a block of logits with `size` coefficients."""
    model = mle.Model(densities.logit, support=mle.support.finite([0.0, 1.0]))
    options = dict.fromkeys(("weights", "fixed", "penalty", "tol"))
    options |= {"missing": "raise", "max_steps": 100, "record": False, "in_axes": {"y": 0}}
    with jax.enable_x64(True), mle.options(plan="gpu"):
        y, x, init = np.zeros((width, 40)), np.ones((40, size)), {"beta": np.zeros(size)}
        batch, plan, limits, _ = prepare(model, y, x, init=init, method=method, **options)
        batch = batch.beside((limits, Yields(np.int32(1), ())))
        lanes = over_lanes(functools.partial(fits._search, plan, False), batch.mapped)
        leaves, structure = jax.tree.flatten(batch.tree)
        program = jax.jit(for_gpu(lambda *leaves: lanes(structure.unflatten(leaves))))
        return jax.export.export(program, platforms=["cuda"])(*leaves).mlir_module()


@pytest.mark.parametrize(
    ("size", "reductions", "operations"), [(2, 19, 1900), (7, 49, 4000), (12, 17, 5400)]
)
def test_a_pass_with_few_parameters_can_be_fused(size, reductions, operations):
    # A reduction ends a kernel, or shares one with others. The newest JAX has 9 fewer.
    counts = collections.Counter(re.findall(r"stablehlo\.(\w+)", lowered_search(size)))
    assert counts["custom_call"] == 0 and counts["while"] == 2
    assert counts["reduce"] + counts["dot_general"] <= reductions
    assert counts.total() - counts["constant"] <= operations


@pytest.mark.parametrize("method", ["newton", "trust_region", "bfgs", "bhhh", "scoring"])
def test_no_method_calls_a_library_for_few_parameters(method):
    text = lowered_search(8, method)
    # Scoring has a branch for an information that has lost its digits.
    rare = {"cusolver_gesvdj_ffi"} if method == "scoring" else set()
    assert set(re.findall(r"custom_call @(\w+)", text)) <= rare
    assert not re.search(r"stablehlo\.(cholesky|triangular_solve)", text)


def test_no_batch_of_eigenproblems_is_too_large_for_cusolver():
    def statuses(y):
        return jax.vmap(lambda y: mle.fit(densities.normal, y, init={"loc": 0, "scale": 1}).status)(
            y
        )

    y = jax.ShapeDtypeStruct((100_000, 5), np.float32)
    text = jax.export.export(jax.jit(statuses), platforms=["cuda"])(y).mlir_module()
    batches = re.findall(r"custom_call @cu\w*syev.*?: \(tensor<(\d+)x2x2xf32>", text)
    assert batches and max(map(int, batches)) <= 4096
