"""Run a traced program from the host, so that some of its steps can be Python.

A sum over rows that are on disk cannot be part of a compiled loop. So the work is traced as usual,
with `host_step` marking such sums. The loops and branches around a mark then run in Python, and all
the arithmetic between marks is compiled. Any function of the rows thus streams unchanged.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Primitive, jaxprs_in_params

from mlejax._jaxpr.control import CONTROL, Step, called
from mlejax._jaxpr.tape import bind

_HOST = Primitive("host_step")
_HOST.multiple_results = True
_HOST.def_abstract_eval(lambda *operands, prepare, results: results)


def host_step(
    prepare: Callable[[list[bool]], Step], results: Sequence[Any], *operands: Any
) -> Sequence[Any]:
    """Mark a step with results of these shapes. ``prepare(wanted)`` computes the used ones."""
    shapes = tuple(jax.core.ShapedArray(result.shape, result.dtype) for result in results)

    @jax.custom_batching.sequential_vmap
    def marked(*operands: Any) -> Sequence[Any]:
        return _HOST.bind(*operands, prepare=prepare, results=shapes)

    return marked(*operands)


def _is_marked(eqn: JaxprEqn) -> bool:
    inner = (inner for body in jaxprs_in_params(eqn.params) for inner in body.eqns)
    return eqn.primitive is _HOST or any(map(_is_marked, inner))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _read(values: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    return [
        np.asarray(atom.val, cast(Any, atom.aval).dtype)
        if isinstance(atom, Literal)
        else values[atom]
        for atom in atoms
    ]


def stepwise(jit: Callable[[Step], Step], body: Any) -> Step:
    """The function that `body` describes. Arguments reach the marked steps as they were given."""
    jaxpr, consts, build = body.jaxpr, body.consts, functools.partial(stepwise, jit)
    steps: list[tuple[Step, Sequence[Any], Sequence[Any]]] = []
    live = set(_variables(jaxpr.outvars))
    for marked, group in itertools.groupby(reversed(jaxpr.eqns), _is_marked):
        after, needed = set(live), []
        for eqn in group:
            if wanted := [var for var in eqn.outvars if var in live]:
                if eqn.primitive is _HOST:
                    step = eqn.params["prepare"]([var in live for var in eqn.outvars])
                    steps.append((step, eqn.invars, wanted))
                elif marked:
                    control = CONTROL.get(eqn.primitive.name)
                    step = build(called(eqn)) if control is None else control(eqn, build)
                    steps.append((step, eqn.invars, eqn.outvars))
                live.update(_variables(eqn.invars))
                needed.append(eqn)
        if needed and not marked:
            steps.append(_compiled(jit, needed[::-1], after))

    def run(*args: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
        for step, inputs, outputs in reversed(steps):
            values.update(zip(outputs, step(*_read(values, inputs)), strict=True))
        return _read(values, jaxpr.outvars)

    return run


def _compiled(
    jit: Callable[[Step], Step], eqns: list[JaxprEqn], wanted: set[Any]
) -> tuple[Step, list[Any], list[Any]]:
    made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
    used = dict.fromkeys(var for eqn in eqns for var in _variables(eqn.invars))
    inputs, outputs = [v for v in used if v not in made], [v for v in made if v in wanted]

    def between_sums(*args: Any) -> list[Any]:
        values = dict(zip(inputs, args, strict=True))
        for eqn in eqns:
            results = bind(eqn, *_read(values, eqn.invars))
            values.update(zip(eqn.outvars, results, strict=True))
        return _read(values, outputs)

    return jit(between_sums), inputs, outputs
