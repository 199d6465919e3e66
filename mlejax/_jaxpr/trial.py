"""Check that this version of JAX still writes its functions as the rules expect."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from mlejax._jaxpr.graph import Graph, Node
from mlejax._jaxpr.rules import replacement
from mlejax._jaxpr.tape import Flat


class _Dry(Graph):
    """Asks the rules what they would do, and traces none of it."""

    def call(self, function: Callable[..., Any], *inputs: Node) -> Node:
        return Node(inputs[0].value, function.__name__, inputs)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": jnp.exp,
    "log": jnp.log,
    "log1p": jnp.log1p,
    "logaddexp": lambda x: jnp.logaddexp(x, x),
    "power": lambda x: x**x,
    "gammaln": special.gammaln,
    "digamma": special.digamma,
    "erf": special.erf,
    "erfc": special.erfc,
    "log_ndtr": special.log_ndtr,
}


def unrecognised() -> list[str]:
    """Those of JAX's functions that `rewrite` should replace, and would not."""
    x = np.float64(1)

    def is_replaced(function: Callable[..., Any]) -> bool:
        return any(
            replacement(_Dry(), op.eqn, tuple(Node(x) for _ in op.inputs)) is not None
            for op in Flat(jax.make_jaxpr(function)(x)).operations[-1:]
        )

    with jax.enable_x64(True):
        return [name for name, function in _FUNCTIONS.items() if not is_replaced(function)]
