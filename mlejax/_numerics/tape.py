"""A scalar function's jaxpr as one flat list of operations, of which any part can be run."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

# Gives a function to call in place of an equation that has one result, or None.
Swap = Callable[[JaxprEqn], Callable[..., Any] | None]


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """An equation, with numbered slots for its variables."""

    eqn: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    @property
    def has_loops(self) -> bool:
        return _loops(self.eqn)


def _loops(eqn: JaxprEqn) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return eqn.primitive.name in ("scan", "while") or any(map(_loops, inner))


class Tape:
    """Calls to `jit` are inlined; custom derivative rules are kept whole.

    Operations on constants alone are set apart, and run wherever their results are needed.
    """

    def __init__(self, fn: Callable[..., Any], *args: Any) -> None:
        closed = jax.make_jaxpr(fn)(*args)
        self.shapes: list[tuple[int, ...]] = []
        self._constants: dict[int, Any] = {}
        self._recorded: list[Operation] = []
        self.inputs = [self._slot(var) for var in closed.jaxpr.invars]
        (self.output,) = self._record(closed, self.inputs)

        self.operations: list[Operation] = []
        self._on_constants: list[Operation] = []
        known = set(self._constants)
        for op in self.needed(self._recorded, {self.output}):
            if known.issuperset(op.inputs) and not op.eqn.effects:
                known.update(op.outputs)
                self._on_constants.append(op)
            else:
                self.operations.append(op)

    def _slot(self, var: Any) -> int:
        self.shapes.append(getattr(var.aval, "shape", ()))
        return len(self.shapes) - 1

    def _constant(self, var: Any, value: Any) -> int:
        slot = self._slot(var)
        self._constants[slot] = value
        return slot

    def _record(self, closed: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            slots[var] = self._constant(var, value)

        def read(atom: Any) -> int:
            return self._constant(atom, atom.val) if isinstance(atom, Literal) else slots[atom]

        for eqn in jaxpr.eqns:
            operands = tuple(map(read, eqn.invars))
            if eqn.primitive.name == "jit":
                results = self._record(eqn.params["jaxpr"], operands)
            else:
                results = [self._slot(var) for var in eqn.outvars]
                self._recorded.append(Operation(eqn, operands, tuple(results)))
            slots.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    @staticmethod
    def needed(operations: Sequence[Operation], wanted: Iterable[int]) -> list[Operation]:
        """Those of `operations` that lead to a wanted slot or have an effect, in order."""
        live, kept = set(wanted), []
        for op in reversed(operations):
            if op.eqn.effects or not live.isdisjoint(op.outputs):
                live.update(op.inputs)
                kept.append(op)
        return kept[::-1]

    def run(
        self, operations: Sequence[Operation], given: dict[int, Any], swap: Swap | None = None
    ) -> dict[int, Any]:
        """The values of all slots that `operations` fill, starting from `given`."""
        values = self._constants | given
        for op in (*self._on_constants, *operations):
            primitive, inputs = op.eqn.primitive, [values[slot] for slot in op.inputs]
            if swap is not None and (function := swap(op.eqn)) is not None:
                values[op.outputs[0]] = function(*inputs)
                continue
            with op.eqn.ctx.manager:
                result = primitive.bind(*inputs, **primitive.get_bind_params(op.params))
            results = result if primitive.multiple_results else [result]
            values.update(zip(op.outputs, results, strict=True))
        return values
