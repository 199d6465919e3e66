"""Run a traced program from the host, so that some of its steps can be Python.

A sum over rows that are on disk cannot be part of a compiled loop. So the fit is traced as usual,
with `on_host` marking such sums. The loops and branches around a mark then run in Python, and all
the arithmetic between marks is compiled. Every method and the examination thus stream unchanged.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params

from mlejax._numerics.tape import bind
from mlejax._run.compiler import jit
from mlejax._run.sources import Deferred

Step = Callable[..., Sequence[Any]]

_HOST = Primitive("on_host")
_HOST.multiple_results = True
_HOST.def_abstract_eval(lambda *operands, prepare, results: results)


def on_host(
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


def stepwise(body: ClosedJaxpr | Jaxpr) -> Step:
    """The function that `body` describes. Arguments reach the marked steps as they were given."""
    jaxpr, consts = (body.jaxpr, body.consts) if isinstance(body, ClosedJaxpr) else (body, [])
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
                    steps.append((_control(eqn), eqn.invars, eqn.outvars))
                live.update(_variables(eqn.invars))
                needed.append(eqn)
        if needed and not marked:
            steps.append(_compiled(needed[::-1], after))

    def run(*args: Any) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
        for step, inputs, outputs in reversed(steps):
            values.update(zip(outputs, step(*_read(values, inputs)), strict=True))
        return _read(values, jaxpr.outvars)

    return run


def _compiled(eqns: list[JaxprEqn], wanted: set[Any]) -> tuple[Step, list[Any], list[Any]]:
    made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
    used = dict.fromkeys(var for eqn in eqns for var in _variables(eqn.invars))
    inputs, outputs = [v for v in used if v not in made], [v for v in made if v in wanted]

    @jit
    def between_sums(*args: Any) -> list[Any]:
        values = dict(zip(inputs, args, strict=True))
        for eqn in eqns:
            results = bind(eqn, *_read(values, eqn.invars))
            values.update(zip(eqn.outvars, results, strict=True))
        return _read(values, outputs)

    def step(*args: Any) -> list[Any]:
        return between_sums(*(np.asarray(a) if isinstance(a, Deferred) else a for a in args))

    return step, inputs, outputs


def _control(eqn: JaxprEqn) -> Step:
    name, params = eqn.primitive.name, eqn.params
    if name == "while":
        return _while(params)
    if name == "scan":
        return _scan(eqn)
    if name == "cond":
        branches = list(map(stepwise, params["branches"]))
        return lambda index, *args: branches[int(index)](*args)
    (called,) = (value for value in params.values() if isinstance(value, ClosedJaxpr | Jaxpr))
    return stepwise(called)


def _while(params: dict[str, Any]) -> Step:
    holds, body = stepwise(params["cond_jaxpr"]), stepwise(params["body_jaxpr"])
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(*args: Any) -> Sequence[Any]:
        carry: Sequence[Any] = args[second:]
        while (going := np.asarray(holds(*args[:first], *carry)[0])).any():
            new = body(*args[first:second], *carry)
            if not going.all():  # Under vmap, the lanes that have stopped keep their state.
                pairs = zip(new, carry, strict=True)
                new = [np.where(going.T, np.transpose(a), np.transpose(b)).T for a, b in pairs]
            carry = new
        return carry

    return loop


def _scan(eqn: JaxprEqn) -> Step:
    params, results = eqn.params, [cast(Any, var.aval) for var in eqn.outvars]
    inner, body = params["jaxpr"].jaxpr, stepwise(params["jaxpr"])

    def unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    # The shapes tell constants, carries and stacks apart; the parameters that do so keep changing.
    count = unstacked(eqn.outvars, inner.outvars)
    first = unstacked(eqn.invars, inner.invars) - count

    def loop(*args: Any) -> Sequence[Any]:
        carry: Sequence[Any] = args[first : first + count]
        inputs = list(map(np.asarray, args[first + count :]))
        stacks = [np.empty(result.shape, result.dtype) for result in results[count:]]
        for at in range(params["length"])[:: -1 if params["reverse"] else 1]:
            values = body(*args[:first], *carry, *(a[at] for a in inputs))
            carry = values[:count]
            for stack, value in zip(stacks, values[count:], strict=True):
                stack[at] = value
        return [*carry, *stacks]

    return loop
