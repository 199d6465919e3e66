"""Which replacement stands in for which float64 operation. A rule that declines returns None."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from mlejax._jaxpr.graph import Graph, Node, is_float64
from mlejax._numerics.vectorised import exponential, gamma, logarithms, normal


def _log(graph: Graph, x: Node) -> Node:
    # XLA cancels log(exp(x)) too, and could not once the logarithm was replaced.
    return x.inside("exp") or graph.call(logarithms.log, x)


def _log1p(graph: Graph, x: Node) -> Node:
    in_unit_interval = x.inside("exp_bounded", "neg", "abs")
    return graph.call(logarithms.log1p_unit if in_unit_interval else logarithms.log1p, x)


def _logaddexp(graph: Graph, a: Node, b: Node) -> Node:
    odds = graph.call(exponential.exp_bounded, graph.call(logarithms.gap, a, b))
    return graph.call(logarithms.logaddexp, a, b, odds)


def _exp(graph: Graph, x: Node) -> Node:
    return graph.call(exponential.exp_bounded if x.inside("neg", "abs") else exponential.exp, x)


def _pow(graph: Graph, x: Node, y: Node) -> Node | None:
    if y.constant in (-1, 0, 1, 2, 3):  # XLA multiplies these out.
        return None
    return graph.call(logarithms.power, graph.call(logarithms.base, x), y)


def _argument(graph: Graph, x: Node) -> Node:
    ordinary = x.by_row and graph.assumes(graph.call(gamma.is_ordinary, x))
    return graph.call(gamma.ordinary_argument if ordinary else gamma.argument, x)


def _lgamma(graph: Graph, x: Node) -> Node:
    return graph.call(gamma.lgamma, _argument(graph, x))


def _digamma(graph: Graph, x: Node, order: int = 0) -> Node:
    argument = _argument(graph, x)
    return graph.call(gamma.POLYGAMMA[order], argument, graph.call(gamma.pole, argument))


def _polygamma(graph: Graph, order: Node, x: Node) -> Node | None:
    if order.constant is None or order.constant not in range(len(gamma.POLYGAMMA)):
        return None
    return _digamma(graph, x, int(order.constant))


def _erf(graph: Graph, x: Node) -> Node:
    return graph.call(normal.erf, x, graph.call(normal.tail, x))


def _erfc(graph: Graph, x: Node) -> Node:
    return graph.call(normal.erfc, x, graph.call(normal.tail, x))


def _of_normal_tail(function: Callable[..., Any], graph: Graph, x: Node) -> Node:
    return graph.call(function, x, graph.call(normal.scaled_tail, x), graph.call(normal.bell, x))


def _log_ndtr_bend(graph: Graph, x: Node) -> Node:
    slope = _of_normal_tail(normal.log_ndtr_slope, graph, x)
    return graph.call(normal.log_ndtr_bend, x, graph.call(normal.scaled_tail, x), slope)


Rule = Callable[..., Node | None]

_PRIMITIVES: dict[str, Rule] = {
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "pow": _pow,
    "lgamma": _lgamma,
    "digamma": _digamma,
    "polygamma": _polygamma,
    "erf": _erf,
    "erfc": _erfc,
}
_COMPOSITES: dict[str, Rule] = {
    "logaddexp": _logaddexp,
    "log_ndtr": functools.partial(_of_normal_tail, normal.log_ndtr),
    "log_ndtr_slope": functools.partial(_of_normal_tail, normal.log_ndtr_slope),
    "log_ndtr_bend": _log_ndtr_bend,
}
_TRUSTED = tuple(os.path.dirname(file) + os.sep for file in (jax.__file__, __file__))


def composite_name(eqn: JaxprEqn) -> str:
    """The name of the function with its own derivative rule that `eqn` calls, if JAX's or ours.

    Some versions of JAX put an underscore before it.
    """
    if eqn.primitive.name != "custom_jvp_call":
        return ""
    # A user's function may bear the same name.
    origin = eqn.params["call_jaxpr"].jaxpr.debug_info
    trusted = (origin.func_filename or "").startswith(_TRUSTED)
    return origin.func_name.removeprefix("_") if trusted else ""


def replacement(graph: Graph, eqn: JaxprEqn, inputs: tuple[Node, ...]) -> Node | None:
    """The equation's result by a faster route, if there is one."""
    rule = _PRIMITIVES.get(eqn.primitive.name) or _COMPOSITES.get(composite_name(eqn))
    if rule is None or not all(map(is_float64, eqn.invars)):
        return None
    result: Any = eqn.outvars[0].aval
    if not result.shape and all(x.constant is not None for x in inputs):
        return None  # XLA computes it while compiling.
    node = rule(graph, *inputs)
    # An operand that the rule did not need may have been the one that set the shape.
    if node is None or jax.typeof(node.value).shape != result.shape:
        return None
    return node
