"""Read off a row's jaxpr the few scalars through which the parameters act.

A row's log-density is rewritten as h(z; features). Each scalar of z is either a linear predictor
such as ``x @ beta`` or an entry of `theta` that is used directly; the features are whatever can be
computed from the data alone. Since z = A·theta is linear, the score is Aᵀ∇h and the Hessian
Aᵀ∇²h A, exactly. A use of a parameter that is not understood counts as direct: never wrong.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._jaxpr.tape import Operation, Swap, Tape

Features = dict[int, Any]
# XLA cuts a density of more operations into many loops, with an array per row between them.
_LONG_DENSITY = 80


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """The predictor ``features[design] @ theta[entries]``."""

    design: int
    entries: np.ndarray


class Predictors:
    """One row's log-density as a function of `size` scalars: the `linear` ones, then `direct`."""

    def __init__(self, logpdf: Callable[..., Array], free: np.ndarray, params: Any, y: Any, x: Any):
        self._tape = tape = Tape(logpdf, params, y, x)
        count, self._entries, first = len(jax.tree.leaves(params)), dict[int, np.ndarray](), 0
        for slot in tape.inputs[:count]:
            size = math.prod(tape.shapes[slot])
            self._entries[slot], first = first + np.arange(size), first + size
            self._entries[slot] = self._entries[slot].reshape(tape.shapes[slot])
        self._data_inputs = tape.inputs[count:]
        self._varying: set[int] = set()
        self._products: dict[int, Linear] = {}
        self._data_work: list[Operation] = []
        self._work: list[Operation] = []
        self._made_of: dict[int, list[int]] = {}
        self.linear: list[Linear] = []
        for operation in tape.operations:
            self._sort(operation)

        self._work = tape.needed(self._work, {tape.output})
        used = {slot for op in self._work for slot in op.inputs} | {tape.output}
        reached = {int(i) for slot in used & self._entries.keys() for i in self._entries[slot].flat}
        self.direct: list[int] = [i for i in sorted(reached) if free[i]]
        self.size = len(self.linear) + len(self.direct)
        from_data = {*self._data_inputs, *(s for op in self._data_work for s in op.outputs)}
        self._features = (used & from_data) | {linear.design for linear in self.linear}
        self._used = used

    def _sort(self, op: Operation) -> None:
        """File an operation under rearranging parameters, predictors, data alone, or the rest."""
        chosen = [self._entries.get(slot) for slot in op.inputs]
        if op.rearranges and all(entries is not None for entries in chosen):
            self._entries.update(zip(op.outputs, op.rearranged(chosen), strict=True))
        elif all(map(self._is_data, op.inputs)):
            self._data_work.append(op)
        else:
            self._varying.update(op.outputs)
            if found := self._as_predictors(op):
                self._made_of[op.outputs[0]] = [self._register(linear) for linear in found]
            else:
                self._work.append(op)

    def _is_data(self, slot: int) -> bool:
        return slot not in self._entries and slot not in self._varying

    def _as_predictors(self, op: Operation) -> list[Linear]:
        if op.name == "reduce_sum" and op.inputs[0] in self._products and op.params["axes"]:
            return [self._products[op.inputs[0]]]
        if op.name not in ("dot_general", "mul"):
            return []
        side = 0 if op.inputs[0] in self._entries else 1
        entries, design = self._entries.get(op.inputs[side]), op.inputs[1 - side]
        if entries is None or not self._is_data(design) or len(self._tape.shapes[design]) != 1:
            return []
        if op.name == "mul":
            if entries.shape == self._tape.shapes[design]:
                self._products[op.outputs[0]] = Linear(design, entries)
            return []
        contracted, batch = op.params["dimension_numbers"]
        if len(contracted[side]) != 1 or batch[side] or not entries.size:
            return []
        columns = np.moveaxis(entries, contracted[side][0], -1)
        return [Linear(design, column) for column in columns.reshape(-1, columns.shape[-1])]

    def _register(self, new: Linear) -> int:
        for index, old in enumerate(self.linear):
            if old.design == new.design and np.array_equal(old.entries, new.entries):
                return index
        self.linear.append(new)
        return len(self.linear) - 1

    @property
    def has_loops(self) -> bool:
        return any(op.has_loops for op in self._work)

    @property
    def is_long(self) -> bool:
        """Whether many operations of h differ from row to row."""
        by_row, count = self._features | self._made_of.keys(), 0
        for op in self._work:
            if not by_row.isdisjoint(op.inputs):
                by_row.update(op.outputs)
                count += 1
        return count > _LONG_DENSITY

    def features(self, y: Any, x: Any) -> Features:
        """What one row's density needs of its data, such as log y or lgamma(y + 1)."""
        values = dict(zip(self._data_inputs, jax.tree.leaves((y, x)), strict=True))
        values = self._tape.run(self._tape.needed(self._data_work, self._features), values)
        return {slot: values[slot] for slot in self._features}

    def logpdf(
        self, scalars: Sequence[Array], theta: Array, features: Features, swap: Swap | None = None
    ) -> Array:
        """h(z; features). Only fixed entries are read from `theta`."""
        direct = dict(zip(self.direct, scalars[len(self.linear) :], strict=True))
        values = dict(features)

        def assemble(slot: int, parts: list[Array]) -> None:
            shape = self._tape.shapes[slot]
            values[slot] = jnp.asarray(parts, theta.dtype).reshape(shape) if shape else parts[0]

        for slot in self._used & self._entries.keys():
            entries = self._entries[slot]
            if direct.keys().isdisjoint(entries.flat):
                values[slot] = theta[entries]
            else:
                assemble(slot, [direct[i] if i in direct else theta[i] for i in entries.flat])
        for slot in self._used & self._made_of.keys():
            assemble(slot, [scalars[index] for index in self._made_of[slot]])
        return self._tape.run(self._work, values, swap)[self._tape.output]
