"""Every method lowers for CUDA, with no call back to the host and no call to LAPACK."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mlejax as mle
from mlejax._run import fits
from mlejax._solve.methods import _NAMED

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
