"""Find the few scalars through which the parameters and the random effects reach a row's density.

The density is rewritten as h(s, t; features), with s affine in the effects z and t free of them.
In a generalised linear mixed model s is the linear predictor and t any dispersion. At worst s is z
and t is all the parameters: an operation that is not understood counts as nonlinear.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._jaxpr.bottleneck import least_cut
from mlejax._jaxpr.slopes import with_cheap_slopes
from mlejax._jaxpr.tape import Operation, Tape

_SUMS = frozenset({"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "pad"})
_IN_FIRST = frozenset({"div", "gather", "dynamic_slice", "convert_element_type"})


def _is_affine(op: Operation, holds: Sequence[bool]) -> bool:
    """Whether `op` is affine in the operands that `holds` flags, taken together."""
    if op.name in ("mul", "dot_general"):
        return sum(holds) == 1
    if op.name in _IN_FIRST:
        return not any(holds[1:])
    return op.rearranges or op.name in _SUMS or op.name == "select_n"


class AffineCut:
    """``fn(params, z, data)`` as ``after(*before(params, z, data))``."""

    def __init__(self, fn: Callable[..., Array], params: Any, z: Any, data: Any) -> None:
        self._tape = tape = Tape(fn, params, z, data)
        first, count = len(jax.tree.leaves(params)), len(jax.tree.leaves((params, z)))
        smooth, affine = set(tape.inputs[:count]), set(tape.inputs[first:count])
        late, needs = set[int](), dict[int, list[int]]()
        for op in tape.operations:
            holds = [slot in affine for slot in op.inputs]
            real = [s for s in op.outputs if jax.dtypes.issubdtype(tape.dtypes[s], np.floating)]
            nonlinear = any(holds) and not (real and _is_affine(op, holds))
            if nonlinear or op.eqn.effects or not late.isdisjoint(op.inputs):
                late.update(op.outputs)
            elif sources := [slot for slot in op.inputs if slot in smooth]:
                needs |= dict.fromkeys(real, sources)
                smooth.update(real)
                affine.update(real if any(holds) else ())
        later = [op for op in tape.operations if not late.isdisjoint(op.outputs)]
        used = smooth & {tape.output, *(slot for op in later for slot in op.inputs)}
        # A scalar of s needs four derivatives, and one of t two.
        costs = {s: math.prod(tape.shapes[s]) * (2 if s in affine else 1) for s in smooth}
        cut = least_cut(costs, needs, used)
        plain = {*tape.inputs, *(s for op in tape.operations for s in op.outputs)} - smooth - late
        self._after = tape.needed(tape.operations, tape.outputs, cut | plain)
        read = {tape.output, *(slot for op in self._after for slot in op.inputs)}
        self._slots = [sorted(read & own) for own in (cut & affine, cut - affine, plain)]
        earlier = [op for op in tape.operations if op not in later]
        self._before = tape.needed(earlier, read & (cut | plain))

    def before(self, params: Any, z: Any, data: Any) -> tuple[list[Array], list[Array], list[Any]]:
        """The scalars of s, those of t, and the features."""
        given = dict(zip(self._tape.inputs, jax.tree.leaves((params, z, data)), strict=True))
        values = self._tape.run(self._before, given)
        s, t, features = ([values[slot] for slot in slots] for slots in self._slots)
        return _scalars(s), _scalars(t), features

    def after(self, s: Sequence[Array], t: Sequence[Array], features: Sequence[Any]) -> Array:
        """h."""
        given, rest = dict(zip(self._slots[2], features, strict=True)), [*s, *t]
        for slot in (*self._slots[0], *self._slots[1]):
            shape, size = self._tape.shapes[slot], math.prod(self._tape.shapes[slot])
            own, rest = rest[:size], rest[size:]
            value = jnp.asarray(own).reshape(shape) if shape else own[0]
            given[slot] = value.astype(self._tape.dtypes[slot])
        return self._tape.run(self._after, given, with_cheap_slopes)[self._tape.output]


def _scalars(arrays: Sequence[Array]) -> list[Array]:
    return [one for a in arrays for one in (jnp.unstack(jnp.ravel(a)) if jnp.ndim(a) else [a])]
