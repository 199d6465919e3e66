"""Refuse a constant index past the end of an array, where JAX would read the last element."""

from collections.abc import Sequence

import jax

from mlejax._errors import InputError
from mlejax._numerics.tape import Tape


def check_indices(tape: Tape, names: Sequence[str]) -> None:
    """`names` label the inputs of `tape`."""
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
