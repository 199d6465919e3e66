"""Evaluate a function's jaxpr again, with replacements and without repeated work."""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from mlejax._core.control import any_lane
from mlejax._jaxpr.graph import Graph, Node
from mlejax._jaxpr.rules import replacement
from mlejax._numerics.vectorised.loops import sum_together

# Calls are inlined, since no derivative follows. Each names the parameter that holds its body.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
_CONTROL_FLOW = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}


def rewrite(fn: Callable[..., Any], broadcasts: bool = False) -> Callable[..., Any]:
    """`fn`, with its slow float64 special functions replaced by ones that vectorise.

    Arguments and results are pytrees of arrays, and `fn` may close over tracers. The result can
    be mapped and compiled, but must not be differentiated: take derivatives inside `fn`.
    `broadcasts` says that it will be mapped along two axes, and that some of its terms need one.
    """

    def rewritten(*args: Any, **kwargs: Any) -> Any:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args, **kwargs)
        values = _run(closed, jax.tree.leaves((args, kwargs)), broadcasts)
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return rewritten


def rewrite_rows(
    row: Callable[..., Any], axes: Any, n_rows: int, finish: Callable[[Any], Any], *args: Any
) -> Any:
    """``finish(vmap(rewrite(row), axes)(*args))``, by shorter replacements if all rows allow them.

    If a replacement has a shorter form, this is compiled twice. Both give the same numbers.
    """
    traced: list[Any] = []

    def evaluate(hopeful: bool, *args: Any) -> tuple[Any, list[Array]]:
        traced[:] = traced or jax.make_jaxpr(row, return_shape=True)(*args)
        (closed, shapes), graph = traced, Graph(hopeful)
        inputs = jax.tree.map(_nodes, axes, args, is_leaf=lambda axis: axis is None)
        values = [node.value for node in _evaluate(graph, closed, jax.tree.leaves(inputs))]
        results = jax.tree.unflatten(jax.tree.structure(shapes), values)
        return results, [jnp.all(node.value) for node in graph.assumptions]

    def rows(hopeful: bool) -> tuple[Any, list[Array]]:
        return jax.vmap(functools.partial(evaluate, hopeful), axes, axis_size=n_rows)(*args)

    results, assumptions = rows(False)
    if not assumptions:
        return finish(results)
    holds = functools.reduce(operator.and_, assumptions)
    # XLA fuses a sum with its terms only if there is a second one.
    bad, good = sum_together([jnp.where(holds, 0.0, 1.0), jnp.where(holds, 1.0, 0.0)])
    branches = (lambda h=hopeful: finish(rows(h)[0]) for hopeful in (False, True))
    return lax.cond(any_lane(bad + good > good), *branches)


def _nodes(axis: int | None, tree: Any) -> list[Node]:
    return [Node(leaf, by_row=axis is not None) for leaf in jax.tree.leaves(tree)]


def _run(closed: ClosedJaxpr, values: Sequence[Any], broadcasts: bool = False) -> list[Any]:
    graph = Graph(broadcasts=broadcasts)
    return [node.value for node in _evaluate(graph, closed, [Node(x) for x in values])]


def _evaluate(graph: Graph, body: Jaxpr | ClosedJaxpr, inputs: Sequence[Node]) -> list[Node]:
    jaxpr, consts = (body.jaxpr, body.consts) if isinstance(body, ClosedJaxpr) else (body, [])
    nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(Node, consts), *inputs], strict=True))

    def read(atom: Any) -> Node:
        return graph.literal(atom.val, atom.aval) if isinstance(atom, Literal) else nodes[atom]

    for eqn in _needed(jaxpr):
        outputs = _apply(graph, eqn, tuple(map(read, eqn.invars)))
        nodes.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """The equations with an effect or a result that is used; derivatives leave many others."""
    used = set(map(id, jaxpr.outvars))
    needed = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not used.isdisjoint(map(id, eqn.outvars)):
            used.update(map(id, eqn.invars))
            needed.append(eqn)
    return needed[::-1]


def _apply(graph: Graph, eqn: JaxprEqn, inputs: tuple[Node, ...]) -> list[Node]:
    name = eqn.primitive.name
    if (node := replacement(graph, eqn, inputs)) is not None:
        return [node]
    if name in _CALLS:
        return _evaluate(graph, eqn.params[_CALLS[name]], inputs)

    def bind() -> list[Node]:
        bodies = {key: _rewrite_body(eqn.params[key]) for key in _CONTROL_FLOW.get(name, ())}
        return graph.bind(eqn, inputs, **bodies)

    key = _identity(eqn, inputs)
    return bind() if key is None else graph.once(key, bind)


def _identity(eqn: JaxprEqn, inputs: tuple[Node, ...]) -> Hashable:
    """A key shared by equations that must give the same result, or None if there is none."""
    # Each of these gives something new every time, without declaring an effect.
    if eqn.effects or eqn.primitive.name in ("new_ref", "empty_ref", "rng_uniform"):
        return None
    key = eqn.primitive, inputs, tuple(eqn.params.items())
    try:
        hash(key)
    except TypeError:
        return None
    return key


def _rewrite_body(body: Any) -> Any:
    if isinstance(body, tuple | list):
        return tuple(map(_rewrite_body, body))
    if body.effects:
        return body
    new = jax.make_jaxpr(lambda *values: _run(body, values))(*body.in_avals)
    return body if new.consts else new
