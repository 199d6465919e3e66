"""Run a jaxpr in NumPy. That needs no compiling, and takes `Lanes` for a batch."""

import contextlib
import dataclasses
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from mlejax._core import lanes
from mlejax._jaxpr import threefry
from mlejax._jaxpr.control import CONTROL, called
from mlejax._jaxpr.primitives import Function, identity, in_numpy, is_plain
from mlejax._jaxpr.tape import Flat, Operation

# In seconds. Time is reckoned and not measured, so that a script gives the same digits each run.
_OPERATION, _LANES_OPERATION, _ELEMENT = 1.5e-6, 6e-6, 1.5e-9
_COMPILE, _COMPILE_OPERATION = 0.3, 4e-3
_SLOW = dict.fromkeys(("lgamma", "digamma", "erf", "erfc", "pow", "gather", "scatter-add"), 10)
_SLOW |= dict.fromkeys(("polygamma", "zeta", "igamma", "igammac", "sort", "random_bits"), 100)
# Larger constants are made when they are needed, and not kept.
_MOST_FOLDED = 2**16
# Compiled code would gain nothing on a call as short as this.
_NEGLIGIBLE = 3e-4


class NeedsCompiling(Exception):
    """NumPy cannot run the program, or has by now taken as long as a compiler would."""


# NumPy refuses a few things that XLA defines, such as the largest of no integers.
_FAILURES = NeedsCompiling, ValueError, TypeError, LookupError, AttributeError


@dataclasses.dataclass
class _Meter:
    allowed: float
    spent: float = 0.0


class _Inlined(Flat):
    """Derivatives have been taken, so their custom rules no longer matter."""

    _called = staticmethod(called)  # type: ignore[assignment]


class _Body:
    """Straight-line code, with constants folded and nothing computed twice."""

    def __init__(self, closed: ClosedJaxpr, meter: _Meter) -> None:
        flat, self._meter = _Inlined(closed), meter
        self._values: list[Any] = [None] * len(flat.shapes)
        self._same: dict[int, int] = {}
        self._seen: dict[Any, Sequence[int]] = {}
        self._functions: dict[JaxprEqn, Function] = {}
        self._costs: dict[JaxprEqn, tuple[float, float]] = {}
        for slot, value in flat.constants.items():
            if not is_plain(flat.dtypes[slot]) or isinstance(value, jax.core.Tracer):
                raise NeedsCompiling
            # A copy, since the user may change an array that the density closes over.
            self._keep(slot, np.array(value, flat.dtypes[slot])[()])
        operations = [op for op in map(self._simplified, flat.operations) if op is not None]
        self._inputs, self._outputs = flat.inputs, [self._same.get(s, s) for s in flat.outputs]
        self._steps: list[Any] = []
        self.operations = self.elements = 0.0
        live = set(self._outputs)
        for op in reversed(flat.needed(operations, self._outputs)):
            last = tuple(set(op.inputs) - live)
            live.update(op.inputs)
            outputs = op.outputs if op.eqn.primitive.multiple_results else op.outputs[0]
            self._steps.append((self._functions[op.eqn], op.inputs, outputs, last, op.eqn.outvars))
            self.operations += self._costs[op.eqn][0]
            self.elements += self._costs[op.eqn][1]
        self._steps.reverse()
        self._values = [a if slot in live else None for slot, a in enumerate(self._values)]
        self.used, self._checked = [slot in live for slot in flat.inputs], False
        meter.allowed += _COMPILE_OPERATION * len(self._steps)

    def _keep(self, slot: int, value: Any) -> None:
        self._values[slot] = value
        if value.size <= 16:
            key = value.dtype, value.shape, value.tobytes()
            self._same[slot] = self._seen.setdefault(key, [slot])[0]

    def _simplified(self, op: Operation) -> Operation | None:
        eqn, inputs = op.eqn, tuple(self._same.get(slot, slot) for slot in op.inputs)
        if op.name in CONTROL:
            self._functions[eqn], self._costs[eqn] = _control(eqn, self._meter)
            return Operation(eqn, inputs, op.outputs)
        if (function := self._functions.get(eqn) or in_numpy(eqn)) is None:
            raise NeedsCompiling
        key = op.name, inputs, *eqn.params.values()
        if (earlier := self._seen.setdefault(key, op.outputs)) is not op.outputs:
            self._same |= {
                a: self._same.get(b, b) for a, b in zip(op.outputs, earlier, strict=True)
            }
            return None
        if function is identity:
            self._same[op.outputs[0]] = inputs[0]
            return None
        known = [self._values[slot] for slot in inputs]
        size = max(atom.aval.size for atom in (*eqn.invars, *eqn.outvars))  # type: ignore[attr-defined]
        if size <= _MOST_FOLDED and all(value is not None for value in known):
            results = function(*known) if eqn.primitive.multiple_results else [function(*known)]
            _check(eqn.outvars, results)
            for slot, value in zip(op.outputs, results, strict=True):
                self._keep(slot, value[()])
            return None
        size = size if op.name != "dynamic_slice" else 0
        self._functions[eqn], self._costs[eqn] = function, (1, size * _SLOW.get(op.name, 1))
        return Operation(eqn, inputs, op.outputs)

    def seconds(self, count: int | None) -> float:
        """For `count` lanes, or none; a `while` is taken to run once."""
        each = _OPERATION if count is None else _LANES_OPERATION
        return each * self.operations + _ELEMENT * self.elements * (count or 1)

    def __call__(self, *args: Any) -> list[Any]:
        values, checked = self._values.copy(), self._checked
        for slot, value in zip(self._inputs, args, strict=True):
            values[slot] = value
        for function, inputs, outputs, last, variables in self._steps:
            result = function(*[values[slot] for slot in inputs])
            if type(outputs) is int:
                values[outputs], result = result, (result,)
            else:
                for slot, value in zip(outputs, result, strict=True):
                    values[slot] = value
            for slot in last:
                values[slot] = None
            if not checked:
                _check(variables, result)
        self._checked = True
        return [values[slot] for slot in self._outputs]


def _check(variables: Sequence[Any], results: Sequence[Any]) -> None:
    for variable, result in zip(variables, results, strict=True):
        dtype = np.uint64 if threefry.is_key(variable.aval.dtype) else variable.aval.dtype
        if (result.shape, result.dtype) != (variable.aval.shape, dtype):
            raise NeedsCompiling


def _count(values: Sequence[Any]) -> int | None:
    return None if (block := lanes.block_of(values)) is None else len(block.active)


def _control(eqn: JaxprEqn, meter: _Meter) -> tuple[Function, tuple[float, float]]:
    """A loop or a branch, and its operations and elements. A `while` pays for each turn."""
    bodies: list[_Body] = []

    def build(closed: ClosedJaxpr) -> Function:
        bodies.append(body := _Body(closed, meter))

        def metered(*args: Any) -> list[Any]:
            meter.spent += body.seconds(_count(args))
            if meter.spent > meter.allowed:
                raise NeedsCompiling
            return body(*args)

        return metered if eqn.primitive.name == "while" else body

    function, turns = CONTROL[eqn.primitive.name](eqn, build), eqn.params.get("length", 1)
    return function, max((turns * (b.operations + 2), turns * b.elements) for b in bodies)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes so many objects that full collections would take a third of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Interpreted:
    """`fn` of arrays of these shapes, traced once. A call may raise `NeedsCompiling`."""

    @_collector_paused()
    def __init__(self, fn: Callable[..., Any], shapes: Sequence[Any]) -> None:
        closed, results = jax.make_jaxpr(fn, return_shape=True)(*shapes)
        self._structure, self._shapes, self._meter = (
            jax.tree.structure(results),
            shapes,
            _Meter(_COMPILE),
        )
        try:
            with np.errstate(all="ignore"):
                plain = all(is_plain(a.dtype) for a in jax.tree.leaves(results))
                self._body = _Body(closed, self._meter) if plain and not closed.effects else None
        except _FAILURES:
            self._body = None

    def keep_if_short(self, elements: int) -> None:
        """Never ask to be compiled, if a call works on at most so many numbers."""
        if self._body is not None and self._body.elements <= elements:
            self._meter.allowed = np.inf

    def affords(self, count: int | None) -> bool:
        """Whether a call on `count` lanes, or none, is still cheaper than compiling."""
        meter = self._meter
        return self._body is not None and meter.spent + self._body.seconds(count) <= meter.allowed

    def __call__(self, leaves: Sequence[Any]) -> Any:
        if self._body is None or not self.affords(count := _count(leaves)):
            raise NeedsCompiling
        self._meter.spent += max(self._body.seconds(count) - _NEGLIGIBLE, 0)
        arrays = map(_as_argument, leaves, self._shapes, self._body.used)
        try:
            with np.errstate(all="ignore"):
                return jax.tree.unflatten(self._structure, self._body(*arrays))
        except _FAILURES as error:
            self._body = None
            raise NeedsCompiling from error


def _as_argument(leaf: Any, shape: Any, used: bool) -> Any:
    if not used:
        return None
    if not is_plain(shape.dtype):
        if threefry.is_key(shape.dtype):
            return threefry.packed(leaf)
        raise NeedsCompiling
    return (
        leaf.astype(shape.dtype) if type(leaf) is lanes.Lanes else np.asarray(leaf, shape.dtype)[()]
    )
