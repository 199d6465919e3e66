"""Read off a row's jaxpr the parameters that it looks up by its data, as in ``a[x["g"]]``.

Each number that is looked up becomes a scalar of its own beside those of `Predictors`. The same
lookup, in a table of positions, says which entry of `theta` it is in each row. Any other use of a
parameter counts as direct: never wrong.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._jaxpr.predictors import Features, Predictors
from mlejax._jaxpr.tape import Operation, bind

# f(table)[g] is f(table[g]) for these.
_ELEMENTWISE = frozenset(
    {"abs", "add", "convert_element_type", "div", "exp", "exp2", "expm1", "integer_pow", "log"}
    | {"log1p", "logistic", "max", "min", "mul", "neg", "pow", "rsqrt", "sqrt", "square", "sub"}
    | {"tanh"}
)


class _Lookup(NamedTuple):
    """`table` has a position in `theta` for each number, or −1 for one that is no parameter."""

    op: Operation
    table: np.ndarray

    @property
    def fills(self) -> bool:
        return _fills(self.op)

    @property
    def is_pure(self) -> bool:
        return not self.fills and bool((self.table >= 0).all())


def _fills(op: Operation) -> bool:
    return op.params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP


class Indexed(Predictors):
    """``fn(params, row, shared)`` of `size` scalars: `n_read` lookups, `linear`, then `direct`.

    `shared` is the same for all rows. `others` are the entries of `theta` that `value` reads.
    """

    def __init__(
        self, fn: Callable[..., Array], free: np.ndarray, params: Any, row: Any, shared: Any
    ) -> None:
        self._mixed: dict[int, np.ndarray] = {}
        self._makers: dict[int, Operation] = {}
        self._lookups: list[_Lookup] = []
        self._sorted: list[Operation] = []
        super().__init__(fn, free, params, row, shared)
        tape, count = self._tape, len(jax.tree.leaves(row))
        self._lookups = [each for each in self._lookups if each.op.outputs[0] in self._used]
        self._counts = [math.prod(tape.shapes[each.op.outputs[0]]) for each in self._lookups]
        self.n_read = sum(self._counts)
        self.n_in_tables = sum(each.table.size for each in self._lookups)
        self.size += self.n_read
        whole = (self._entries[slot].ravel() for slot in self._used & self._entries.keys())
        self.others = np.unique(np.concatenate([np.zeros(0, int), *whole]))
        by_row = set(self._data_inputs[:count])
        for op in self._data_work:
            by_row.update(() if by_row.isdisjoint(op.inputs) else op.outputs)
        self._by_row, self._shared_inputs = by_row & self._used, self._data_inputs[count:]

    @functools.cached_property
    def has_loops(self) -> bool:  # type: ignore[override]
        return super().has_loops

    @functools.cached_property
    def sums(self) -> np.ndarray:
        """For each scalar, the number of its sum. Those that act only as one sum, such as
        ``a[g] + x @ beta``, have the same derivatives."""
        carried: dict[int, list[int]] = {}
        firsts = np.cumsum([0, *self._counts]).tolist()
        for each, first, count in zip(self._lookups, firsts, self._counts, strict=False):
            carried[each.op.outputs[0]] = [*range(first, first + count), *[-1] * (not each.is_pure)]
        for slot in self._used & self._made_of.keys():
            carried[slot] = [self.n_read + k for k in self._made_of[slot]]
        direct = {entry: k for k, entry in enumerate(self.direct, self.size - len(self.direct))}
        for slot in self._used & self._entries.keys():
            carried[slot] = [direct.get(entry, -1) for entry in self._entries[slot].flat]
        copies = collections.Counter(k for own in carried.values() for k in own)
        uses = collections.Counter(slot for op in self._work for slot in op.inputs)
        alone = {s: own[0] for s, own in carried.items() if len(own) == 1 and own[0] >= 0}
        alone = {slot: k for slot, k in alone.items() if copies[k] == 1}
        labels = np.arange(self.size)
        for op in self._work:
            terms = [alone[slot] for slot in op.inputs if slot in alone and uses[slot] == 1]
            is_scalar = math.prod(self._tape.shapes[op.outputs[0]]) == 1 if op.outputs else False
            if terms and is_scalar and op.name in ("add", "squeeze", "reshape"):
                labels[labels == labels[terms[-1]]] = labels[terms[0]]
                alone[op.outputs[0]] = terms[0]
        return np.unique(labels, return_inverse=True)[1]

    def _table(self, slot: int) -> np.ndarray | None:
        return self._entries.get(slot, self._mixed.get(slot))

    def _sort(self, op: Operation) -> None:
        self._sorted.append(op)
        self._makers.update(dict.fromkeys(op.outputs, op))
        if op.name in ("dynamic_slice", "gather") and all(map(self._is_data, op.inputs[1:])):
            if (table := self._table(op.inputs[0])) is not None:
                self._varying.update(op.outputs)
                self._lookups.append(_Lookup(op, table))
                return
            if self._commutes(op):
                return
        super()._sort(op)
        tables = list(map(self._table, op.inputs))
        if op.rearranges and op.outputs[0] in self._varying:
            # Such as a reference level of 0, put before the others.
            for at, slot in enumerate(op.inputs):
                if self._is_data(slot):
                    tables[at] = np.full(self._tape.shapes[slot], -1)
            if all(table is not None for table in tables):
                self._mixed.update(zip(op.outputs, op.rearranged(tables), strict=True))

    def _commutes(self, lookup: Operation) -> bool:
        """Look up the operands of an elementwise function in place of its result, if it is one."""
        tape, (table, *indices) = self._tape, lookup.inputs
        maker = self._makers.get(table)
        if maker is None or self._is_data(table) or maker.name not in _ELEMENTWISE:
            return False
        if _fills(lookup) or {tape.shapes[s] for s in maker.inputs} - {(), tape.shapes[table]}:
            return False
        operands = list(maker.inputs)
        for at, slot in enumerate(maker.inputs):
            if tape.shapes[slot]:
                operands[at] = tape.slot_like(lookup.outputs[0])
                self._sort(Operation(lookup.eqn, (slot, *indices), (operands[at],)))
        self._sort(Operation(maker.eqn, tuple(operands), lookup.outputs))
        return True

    def read(self, row: Any, shared: Any) -> tuple[Array, list[Array], Features]:
        """For one row: the positions that it looks up, its designs, and its other features."""
        tape, leaves = self._tape, jax.tree.leaves((row, shared))
        given = dict(zip(self._data_inputs, leaves, strict=True))
        # What a table holds beside parameters is found with any parameters.
        others = {each.op.outputs[0] for each in self._lookups if not each.is_pure}
        params = tape.inputs[: len(tape.inputs) - len(leaves)]
        given |= {slot: jnp.zeros(tape.shapes[slot], tape.dtypes[slot]) for slot in params}
        wanted = self._by_row | others | {linear.design for linear in self.linear}
        wanted.update(slot for each in self._lookups for slot in each.op.inputs[1:])
        values = tape.run(tape.needed(self._sorted, wanted), given)
        features: Features = {slot: values[slot] for slot in self._by_row}
        positions = [jnp.zeros(0, np.int32)]
        for each in self._lookups:
            (slot,), indices = each.op.outputs, [values[s] for s in each.op.inputs[1:]]
            changes = {"fill_value": -1} if each.fills else {}
            (found,) = bind(each.op.eqn, each.table.astype(np.int32), *indices, **changes)
            positions.append(jnp.ravel(found))
            if slot in others:
                features[slot] = found >= 0, values[slot]
        return jnp.concatenate(positions), [values[each.design] for each in self.linear], features

    def value(self, scalars: Sequence[Array], theta: Array, features: Features, shared: Any) -> Any:
        """`fn` of one row."""
        tape, first = self._tape, 0
        given = dict(zip(self._shared_inputs, jax.tree.leaves(shared), strict=True))
        known = tape.run(tape.needed(self._data_work, self._used - self._by_row), given) | features
        for each, count in zip(self._lookups, self._counts, strict=True):
            (slot,), first = each.op.outputs, first + count
            own = scalars[first - count : first]
            found = jnp.reshape(own[0] if count == 1 else jnp.stack(own), tape.shapes[slot])
            known[slot] = (
                found if each.is_pure else jnp.where(known[slot][0], found, known[slot][1])
            )
        return self.logpdf(scalars[first:], theta, known)
