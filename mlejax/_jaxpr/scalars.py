"""Arithmetic on single numbers, put off until it can be done in a few loops over the lanes.

A pass of the search has hundreds of operations on a few numbers each. Left to XLA they become
some two hundred loops, which repeat each other's work and of which few vectorise.
"""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from mlejax._jaxpr.tape import Operation, bind
from mlejax._numerics.vectorised.loops import MAX_OPERANDS, map_together, used_once

# Those that have vector instructions. One call would keep its whole loop from using them, even a
# call of exp, which XLA writes out only after LLVM has decided.
_CHEAP = frozenset(
    """abs add add_any and clamp convert_element_type eq floor ge gt
    integer_pow is_finite le lt max min mul ne neg not or round select_n shift_left
    shift_right_logical sign square sub xor""".split()  # noqa: SIM905
)
_COSTLY = frozenset({"div", "rsqrt", "sqrt"})
ELEMENTWISE = _CHEAP | _COSTLY
_IDENTITIES = frozenset({"optimization_barrier", "stop_gradient"})
FOLDS: dict[str, Callable[..., Any]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_sum": lax.add,
}
# For an operation that commutes, the constant that it leaves its other operand alone with.
_NEUTRAL = {"add": 0, "add_any": 0, "reduce_sum": 0, "mul": 1}


@dataclasses.dataclass(eq=False)
class Scalar:
    """One number in each lane: a `constant`, or what `compute` makes of the `inputs`.

    Without inputs, `compute` reads it from an array. `array` holds it once that is done.
    """

    compute: Any = None
    inputs: tuple["Scalar", ...] = ()
    constant: Any = None
    array: Any = None

    @property
    def is_pending(self) -> bool:
        return self.array is None and bool(self.inputs)

    def read(self) -> Any:
        """Its array, which has no axis if the lanes share it."""
        if self.array is None and self.compute is not None:
            self.array = self.compute()
        return self.constant if self.array is None else self.array


def can_split(op: Operation) -> bool:
    """Whether `Scalars.apply` knows this operation."""
    types: list[Any] = [
        getattr(atom.aval, "dtype", None) for atom in (*op.eqn.invars, *op.eqn.outvars)
    ]
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in types):
        return False
    if op.name == "bitcast_convert_type":
        return types[0].itemsize == types[1].itemsize
    return op.rearranges or any(op.name in names for names in (ELEMENTWISE, _IDENTITIES, FOLDS))


def grid(scalars: Iterable[Scalar], shape: tuple[int, ...]) -> np.ndarray:
    return np.array(list(scalars), object).reshape(shape)


class Scalars:
    """The scalars of one stretch of a program. Each is made once.

    `going` has a flag for each lane. In the body of a loop, it is the loop's own.
    """

    def __init__(self, going: Any) -> None:
        self._going, self._known, self._numbers = going, dict[Hashable, Scalar](), itertools.count()

    def constant(self, value: np.generic) -> Scalar:
        return self._known.setdefault((value.dtype, value.tobytes()), Scalar(constant=value))

    def _make(self, key: Hashable, compute: Callable[..., Any], *inputs: Scalar) -> Scalar:
        return self._known.setdefault((key, inputs), Scalar(compute, inputs))

    def _combine(self, name: str, key: Hashable, compute: Any, *inputs: Scalar) -> Scalar:
        if name == "select_n":
            return self.select(*inputs) if len(inputs) == 3 else self._make(key, compute, *inputs)
        if name not in _NEUTRAL:
            return self._make(key, compute, *inputs)
        for a, b in inputs, inputs[::-1]:
            if a.constant == _NEUTRAL[name]:
                return b
            if name == "mul" and a is b and a.constant == 0:
                return a
        return self._known.get((key, inputs[::-1])) or self._make(key, compute, *inputs)

    def select(self, which: Scalar, if_false: Scalar, if_true: Scalar) -> Scalar:
        if which.constant is not None or if_false is if_true:
            return if_true if which.constant else if_false
        return self._make("select", lax.select_n, which, if_false, if_true)

    def apply(self, op: Operation, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The results of `op`. They and the operands are NumPy arrays of `Scalar`."""
        name, eqn = op.name, op.eqn
        if op.rearranges:
            return op.rearranged(operands)
        avals: Any = eqn.invars[0].aval, eqn.outvars[0].aval
        before, after = avals
        if name in _IDENTITIES or (name == "convert_element_type" and before.dtype == after.dtype):
            return list(operands)
        if name in FOLDS:
            axes = op.params["axes"]
            runs = np.moveaxis(operands[0], axes, range(-len(axes), 0)).reshape(after.size, -1)
            pair = functools.partial(self._combine, name, name, FOLDS[name])
            return [grid((functools.reduce(pair, run) for run in runs), after.shape)]

        def compute(*arrays: Any) -> Any:
            if name == "rsqrt":  # XLA's own does not vectorise.
                return used_once(1 / used_once(lax.sqrt(*arrays)))
            (result,) = bind(eqn, *arrays)
            return used_once(result) if name in _COSTLY else result

        key = name, repr(op.params)
        columns = zip(*(np.broadcast_to(a, after.shape).flat for a in operands), strict=True)
        return [grid((self._combine(name, key, compute, *own) for own in columns), after.shape)]

    def settle(self, wanted: Iterable[Scalar]) -> None:
        """Compute these scalars, in as few loops as XLA will keep whole."""
        wanted = [scalar for scalar in wanted if scalar.is_pending]
        order = list(_in_order(wanted))
        uses = collections.Counter([*wanted, *(a for scalar in order for a in scalar.inputs)])
        steps, reads, live, widest = dict[Scalar, None](), set[Scalar](), set[Scalar](), 0
        for scalar in order:
            steps[scalar] = None
            reads.update(a for a in scalar.inputs if a not in steps)
            uses.subtract(scalar.inputs)
            live.add(scalar)
            live.difference_update(a for a in scalar.inputs if not uses[a])
            widest = max(widest, len(live))
            if len(reads) + widest >= MAX_OPERANDS or scalar is order[-1]:
                self._loop(list(steps), [a for a in steps if a in live])
                steps, reads, live, widest = {}, set(), set(), 0

    def _loop(self, steps: Sequence[Scalar], results: Sequence[Scalar]) -> None:
        read = dict.fromkeys(a for step in steps for a in step.inputs if not a.is_pending)
        varying = [a for a in read if a.constant is None]

        def run(*arrays: Any) -> list[Any]:
            values = dict(zip(varying, arrays, strict=True))
            shape = (2, len(self._going))
            values |= {a: lax.broadcast(a.constant, shape) for a in read if a not in values}
            for step in steps:
                values[step] = step.compute(*(values[a] for a in step.inputs))
            return [values[a] for a in results]

        arrays = map_together(run, [a.read() for a in varying], self._going, next(self._numbers))
        for scalar, array in zip(results, arrays, strict=True):
            scalar.array = array


def _in_order(wanted: Sequence[Scalar]) -> Iterator[Scalar]:
    """The pending scalars that lead to these, depth first: few are then held at any time."""
    stack, seen = [(scalar, False) for scalar in reversed(wanted)], set[Scalar]()
    while stack:
        scalar, ready = stack.pop()
        if ready:
            yield scalar
        elif scalar.is_pending and scalar not in seen:
            seen.add(scalar)
            stack += [(scalar, True), *((a, False) for a in reversed(scalar.inputs))]
