"""Mistakes in a density that JAX would let pass."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from mlejax._core.errors import InputError
from mlejax._jaxpr.tape import Tape


def check_indices(tape: Tape, names: Sequence[str]) -> None:
    """Refuse a constant index past the end of an array. `names` label the inputs of `tape`."""
    inputs = dict(zip(tape.inputs, names, strict=True))
    varying = {*inputs, *(slot for op in tape.operations for slot in op.outputs)}
    suspects = [
        op
        for op in tape.operations
        if op.name == "dynamic_slice"
        and op.inputs[0] in inputs
        and varying.isdisjoint(op.inputs[1:])
    ]
    if not suspects:
        return
    with jax.ensure_compile_time_eval():
        constants = tape.run((), {})
    for op in suspects:
        array, *starts = op.inputs
        for slot, length in zip(starts, tape.shapes[array], strict=False):
            if not isinstance(constants[slot], jax.core.Tracer) and int(constants[slot]) >= length:
                raise InputError(
                    f"logpdf reads index {constants[slot]} of {inputs[array]}, whose shape is "
                    f"{tape.shapes[array]}. Count from 0, and check the shapes of init and x."
                )


def inverts_integers(fn: Callable[..., Any], *args: Any) -> bool:
    """Whether ``~`` meets an integer. If that was True it gives −2, and not False."""

    def within(jaxpr: Any) -> bool:
        return any(
            (eqn.primitive.name == "not" and eqn.invars[0].aval.dtype != bool)
            or any(map(within, jaxprs_in_params(eqn.params)))
            for eqn in jaxpr.eqns
        )

    return within(jax.make_jaxpr(fn)(*args).jaxpr)
