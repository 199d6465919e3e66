"""Values that remember how they were computed, so that nothing is computed twice."""

import functools
import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from mlejax._jaxpr.tape import bind

_FOLDED: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "broadcast_in_dim": float,
    "convert_element_type": float,
}
# Each is a long chain of dependent steps, and gets a loop of its own: a processor overlaps the
# turns of a short loop, but has no room for two turns of a long one.
_STAGES = frozenset({"base", "bell", "exp", "exp_bounded", "log", "scaled_tail"})
# These get one too if their results will be broadcast: XLA would compute them for every copy.
_COSTLY = frozenset({"digamma", "erf", "erfc", "lgamma", "log1p", "logaddexp", "trigamma"})


@dataclass(eq=False)
class Node:
    """A value, the operation and inputs that gave it, and its `constant` if that is known.

    `by_row` says that it is known to differ from row to row.
    """

    value: Any
    operation: str = ""
    inputs: tuple["Node", ...] = ()
    constant: float | None = None
    by_row: bool = False

    def __post_init__(self) -> None:
        self.by_row |= any(node.by_row for node in self.inputs)

    def inside(self, *operations: str) -> "Node | None":
        """The x for which this node is f(g(...(x))), given the names f, g, ..."""
        node = self
        for operation in operations:
            if node.operation != operation:
                return None
            node = node.inputs[0]
        return node


@functools.cache
def _traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, inline=True)


def is_float64(variable: Any) -> bool:
    return getattr(variable.aval, "dtype", None) == np.dtype(np.float64)


class Graph:
    """The nodes of one evaluation. If it is `hopeful`, all that it is asked to assume holds."""

    def __init__(self, hopeful: bool = False, broadcasts: bool = False) -> None:
        self._stages = _STAGES | _COSTLY if broadcasts else _STAGES
        self._known: dict[Hashable, Any] = {}
        self._hopeful = hopeful
        self.assumptions: list[Node] = []

    def _staged(self, name: str, value: Any) -> Any:
        return jax.lax.optimization_barrier(value) if name in self._stages else value

    def assumes(self, condition: Node) -> bool:
        """Whether a replacement may take `condition` for granted."""
        if condition not in self.assumptions:
            self.assumptions.append(condition)
        return self._hopeful

    def once(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def literal(self, value: Any, aval: Any) -> Node:
        array = np.asarray(value)
        if array.ndim or array.dtype.kind not in "fiub":
            return Node(value)
        return self.once((aval, array.tobytes()), lambda: Node(value, constant=float(array)))

    def call(self, function: Callable[..., Any], *inputs: Node) -> Node:
        """Apply a replacement, or a stage that several replacements share."""

        def compute() -> Node:
            value = _traced_once(function)(*(node.value for node in inputs))
            return Node(self._staged(function.__name__, value), function.__name__, inputs)

        return self.once((function, inputs), compute)

    def bind(self, eqn: JaxprEqn, inputs: tuple[Node, ...], **changes: Any) -> list[Node]:
        """Apply an equation's own primitive, with `changes` to its parameters."""
        primitive, results = eqn.primitive, bind(eqn, *(node.value for node in inputs), **changes)
        if primitive.multiple_results:
            return list(map(Node, results))
        constants = [node.constant for node in inputs]
        folds = primitive.name in _FOLDED and None not in constants and is_float64(eqn.outvars[0])
        constant = _FOLDED[primitive.name](*constants) if folds else None
        return [Node(self._staged(primitive.name, results[0]), primitive.name, inputs, constant)]
