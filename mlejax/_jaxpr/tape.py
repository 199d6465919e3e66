"""A jaxpr as one flat list of operations, of which any part can be run."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence, Set
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

# Gives a function to call in place of an equation that has one result, or None.
Swap = Callable[[JaxprEqn], Callable[..., Any] | None]

# Operations that only rearrange elements, as NumPy does them.
_REARRANGE: dict[str, Callable[..., Any]] = {
    "slice": lambda p, a: a[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))
    ],
    "squeeze": lambda p, a: a.squeeze(p["dimensions"]),
    "reshape": lambda p, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"]),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "copy": lambda p, a: a,
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda p, a: list(np.moveaxis(a, p["axis"], 0)),
    "broadcast_in_dim": lambda p, a: np.broadcast_to(
        np.expand_dims(
            a, [k for k in range(len(p["shape"])) if k not in p["broadcast_dimensions"]]
        ),
        p["shape"],
    ),
}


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

    @property
    def rearranges(self) -> bool:
        return self.name in _REARRANGE

    def rearranged(self, arrays: Sequence[Any]) -> list[np.ndarray]:
        """The results for NumPy arrays, if it only `rearranges`."""
        moved = _REARRANGE[self.name](self.params, *arrays)
        return list(map(np.asarray, moved if isinstance(moved, list) else [moved]))


def bind(eqn: JaxprEqn, *arrays: Any, **changes: Any) -> list[Any]:
    """An equation's results for these operands, with `changes` to its parameters."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(result) if eqn.primitive.multiple_results else [result]


def _loops(eqn: JaxprEqn) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return eqn.primitive.name in ("scan", "while") or any(map(_loops, inner))


class Flat:
    """Calls to `jit` are inlined; custom derivative rules are kept whole."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.shapes: list[tuple[int, ...]] = []
        self.dtypes: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.operations: list[Operation] = []
        self.inputs = [self._slot(var) for var in closed.jaxpr.invars]
        self.outputs = self._record(closed, self.inputs)
        self.operations = self.needed(self.operations, self.outputs)

    def _slot(self, var: Any) -> int:
        self.shapes.append(getattr(var.aval, "shape", ()))
        self.dtypes.append(getattr(var.aval, "dtype", None))
        return len(self.shapes) - 1

    def slot_like(self, slot: int) -> int:
        """A new slot, of the same form."""
        self.shapes.append(self.shapes[slot])
        self.dtypes.append(self.dtypes[slot])
        return len(self.shapes) - 1

    def _called(self, eqn: JaxprEqn) -> ClosedJaxpr | None:
        """The body to inline for `eqn`."""
        return eqn.params["jaxpr"] if eqn.primitive.name == "jit" else None

    def _constant(self, var: Any, value: Any) -> int:
        slot = self._slot(var)
        self.constants[slot] = value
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
            if (body := self._called(eqn)) is not None:
                results = self._record(body, operands)
            else:
                results = [self._slot(var) for var in eqn.outvars]
                self.operations.append(Operation(eqn, operands, tuple(results)))
            slots.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    @staticmethod
    def needed(
        operations: Sequence[Operation], wanted: Iterable[int], known: Set[int] = frozenset()
    ) -> list[Operation]:
        """Those of `operations` that lead to a wanted slot or have an effect, in order.

        Nothing is needed for a slot that is `known`.
        """
        live, kept = set(wanted) - known, []
        for op in reversed(operations):
            if op.eqn.effects or not live.isdisjoint(op.outputs):
                live.update(slot for slot in op.inputs if slot not in known)
                kept.append(op)
        return kept[::-1]


class Tape(Flat):
    """A traced function.

    Operations on constants alone are set apart, and run wherever their results are needed.
    """

    def __init__(self, fn: Callable[..., Any], *args: Any) -> None:
        super().__init__(jax.make_jaxpr(fn)(*args))
        recorded, self.operations = self.operations, []
        self._on_constants: list[Operation] = []
        known = set(self.constants)
        for op in recorded:
            if known.issuperset(op.inputs) and not op.eqn.effects:
                known.update(op.outputs)
                self._on_constants.append(op)
            else:
                self.operations.append(op)

    @property
    def output(self) -> int:
        (only,) = self.outputs
        return only

    def run(
        self, operations: Sequence[Operation], given: dict[int, Any], swap: Swap | None = None
    ) -> dict[int, Any]:
        """The values of all slots that `operations` fill, starting from `given`."""
        values = self.constants | given
        for op in (*self._on_constants, *operations):
            inputs = [values[slot] for slot in op.inputs]
            function = None if swap is None else swap(op.eqn)
            results = bind(op.eqn, *inputs) if function is None else [function(*inputs)]
            values.update(zip(op.outputs, results, strict=True))
        return values


def swapped(fn: Callable[[Any], Any], swap: Swap) -> Callable[[Any], Any]:
    """`fn`, from one array to another, with the operations that `swap` replaces."""

    def call(argument: Any) -> Any:
        tape = Tape(fn, argument)
        return tape.run(tape.operations, {tape.inputs[0]: argument}, swap)[tape.output]

    return call
