"""`vmap` for a CPU, whose vector instructions should run across the problems.

`jax.vmap` puts the problem axis first, so the innermost loop over a gradient or a p × p matrix has
only p turns. Here a jaxpr is mapped one equation at a time. Tiny arrays are split into `Scalars`;
small ones get the problem axis last; and long ones, such as rows of data, keep it first.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from mlejax._jaxpr.folds import folded
from mlejax._jaxpr.scalars import ELEMENTWISE, FOLDS, Scalar, Scalars, can_split, grid
from mlejax._jaxpr.tape import Flat, Operation, bind

_F = TypeVar("_F", bound=Callable[..., Any])

_LONGEST_SMALL_AXIS = 16
# Split, a product of two matrices is 2p³ operations, each of which must be compiled. Beyond
# these limits, only single numbers count as tiny.
_LONGEST_TINY_AXIS = 7
_MOST_SPLIT = 15_500
_FEWEST_LANES = 16
_ALONG_LANES = ELEMENTWISE | {"exp", "log", "logistic", "pow", "concatenate", "stack"}

LANES_LAST: set[Callable[..., Any]] = set()


def lanes_last(fn: _F) -> _F:
    """Mark a function of one problem whose CPU programs are to be mapped in this way."""
    LANES_LAST.add(fn)
    return fn


@dataclasses.dataclass(eq=False)
class _Value:
    """An array and the place of its problem axis: 0, −1, or None if the problems share it.

    One that was made of `scalars` has no array until it is asked for.
    """

    array: Any
    axis: int | None
    scalars: Any = None

    @property
    def is_known(self) -> bool:
        return self.axis is None and not isinstance(self.array, jax.core.Tracer)


# The state of a loop: for each type, a row for each number and a column for each lane.
State = dict[str, Any]


@dataclasses.dataclass
class Pause:
    """Has a program's main loop stop once at most `few` of the lanes that are `real` go on.

    Lanes that it `resumes` begin from `state`. The loop then leaves its own here, and in `going`
    which lanes have not finished: their results are arbitrary.
    """

    state: State
    resumes: Array
    real: Array
    few: Array
    going: Any = None


class LanesLast:
    """What `jax.vmap` of ``fn(*leaves)`` gives, mapped over the first axis of those in `mapped`.

    `size` is the number of parameters. An array with a longer axis holds data, and is not split.
    """

    def __init__(
        self, fn: Callable[..., Any], leaves: Sequence[Any], mapped: Sequence[bool], size: int
    ) -> None:
        pairs = zip(leaves, mapped, strict=True)
        shapes = [jax.ShapeDtypeStruct(leaf.shape[flag:], leaf.dtype) for leaf, flag in pairs]
        self._closed, self.results = jax.make_jaxpr(fn, return_shape=True)(*shapes)
        self.mapped, self._size = mapped, size
        loops = [op.eqn for op in Flat(self._closed).operations if _is_one_loop(op)]
        main = max(loops, key=lambda eqn: len(eqn.params["body_jaxpr"].eqns), default=None)
        movable = main and not self._closed.effects and all(map(_is_movable, main.outvars))
        self._main = main if movable else None

    def blank_state(self) -> State:
        """The state of no lanes. It is empty unless the main loop can pause."""
        sizes = collections.Counter[str]()
        for variable in _carried(self._main) if self._main else ():
            sizes[variable.aval.dtype.name] += variable.aval.size
        return {dtype: np.zeros((size, 0), dtype) for dtype, size in sizes.items()}

    def __call__(self, leaves: Sequence[Any], pause: Pause | None = None) -> Any:
        pairs, size = list(zip(leaves, self.mapped, strict=True)), self._size
        going = jnp.ones(next(len(leaf) for leaf, flag in pairs if flag), bool)
        repays = 1 < size <= _LONGEST_TINY_AXIS and len(going) >= _FEWEST_LANES
        splits = repays and _split_operations(self._closed, size) <= _MOST_SPLIT
        lanes = _Lanes(going, size if splits else 1)
        if pause is not None:
            pause.going, lanes.pauses[id(self._main)] = ~going, pause
        outputs = lanes.run(
            self._closed, [_Value(leaf, 0 if flag else None) for leaf, flag in pairs]
        )
        lanes.settle(outputs)
        arrays = [lanes.place(value, 0) for value in outputs]
        return jax.tree.unflatten(jax.tree.structure(self.results), arrays)


def _is_one_loop(op: Operation) -> bool:
    """Whether it is a loop with one test. One that was mapped over rows has a test for each."""
    return op.name == "while" and not _carried(op.eqn)[-1].aval.shape


def _carried(loop: JaxprEqn) -> list[Any]:
    """The test's result is carried too, so that it shares a loop with the rest of the body."""
    return [*loop.outvars, loop.params["cond_jaxpr"].jaxpr.outvars[0]]


def _is_movable(variable: Any) -> bool:
    return _is_tiny(variable, _LONGEST_SMALL_AXIS)


def _is_small(variable: Any) -> bool:
    return max(variable.aval.shape, default=0) <= _LONGEST_SMALL_AXIS


def _is_tiny(variable: Any, longest: int) -> bool:
    shape, dtype = variable.aval.shape, variable.aval.dtype
    plain = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    return plain and max(shape, default=1) <= longest and 0 < math.prod(shape) <= longest**3


def _splits(op: Operation, longest: int) -> bool:
    return can_split(op) and all(_is_tiny(a, longest) for a in (*op.eqn.invars, *op.eqn.outvars))


def _split_operations(closed: ClosedJaxpr, longest: int) -> int:
    """At most so many operations on single numbers would a program become."""
    count = 0
    for op in Flat(closed).operations:
        if op.name == "while":
            count += _split_operations(op.params["body_jaxpr"], longest)
        elif _splits(op, longest) and not op.rearranges:
            count += max(atom.aval.size for atom in (*op.eqn.invars, *op.eqn.outvars))  # type: ignore[attr-defined]
    return count


class _Lanes:
    """Evaluates a program, or the body of one of its loops, for all the problems at once.

    `going` has a flag for each, and arrays are tiny if no axis is longer than `longest`.
    """

    def __init__(self, going: Array, longest: int) -> None:
        self.width, self.longest, self.scalars = len(going), longest, Scalars(going)
        self.pauses: dict[int, Pause] = {}

    def place(self, value: _Value, axis: int) -> Any:
        """The array with its problem axis at `axis`, repeated if it had none."""
        if value.array is None:
            self.settle([value])
            vectors = jnp.stack(self._vectors(value.scalars))
            value.array = vectors.reshape(*value.scalars.shape, self.width)
        array = value.array
        if value.axis is None:
            shape, first = jnp.shape(array), axis == 0
            full = (self.width, *shape) if first else (*shape, self.width)
            return lax.broadcast_in_dim(array, full, range(first, first + len(shape)))
        same = value.axis == axis or array.ndim == 1
        return array if same else jnp.moveaxis(array, value.axis, axis)

    def _vectors(self, scalars: np.ndarray) -> list[Array]:
        arrays = (scalar.read() for scalar in scalars.flat)
        return [a if np.ndim(a) else lax.broadcast(a, (self.width,)) for a in arrays]

    def split(self, value: _Value, variable: Any) -> np.ndarray:
        """The value as a NumPy array of `Scalar`."""
        aval = variable.aval
        if value.scalars is None and value.is_known:
            constants = map(self.scalars.constant, np.asarray(value.array, aval.dtype).flat)
            value.scalars = grid(constants, aval.shape)
        elif value.scalars is None:
            array = value.array if value.axis is None else self.place(value, -1)
            flat = array.reshape(aval.size, *array.shape[aval.ndim :])
            reads = (
                functools.partial(lax.index_in_dim, flat, i, 0, False) for i in range(len(flat))
            )
            value.scalars = grid(map(Scalar, reads), aval.shape)
        return value.scalars

    def settle(self, values: Sequence[_Value]) -> None:
        """Compute together whatever scalars of these values are pending."""
        self.scalars.settle(a for v in values if v.array is None for a in v.scalars.flat)

    def run(self, closed: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        flat = Flat(closed)
        values = dict(zip(flat.inputs, inputs, strict=True))
        values |= {slot: _Value(array, None) for slot, array in flat.constants.items()}
        uses = collections.Counter(slot for op in flat.operations for slot in op.inputs)
        spread = {op.inputs[0] for op in flat.operations if op.name == "broadcast_in_dim"}
        left = uses + collections.Counter(flat.outputs)
        for stage, operations in enumerate(self._stages(flat.operations)):
            on_scalars = bool(stage % 2)
            if not on_scalars:
                self.settle([value for slot, value in values.items() if left[slot]])
            for op in operations:
                left.subtract(op.inputs)
                apply = self._on_scalars if on_scalars else self._on_arrays
                results = apply(op, [values[slot] for slot in op.inputs])
                for slot, variable, value in zip(op.outputs, op.eqn.outvars, results, strict=True):
                    # XLA would compute a small array again for every element that reads it.
                    reused = uses[slot] > 1 or (slot in spread and not op.rearranges)
                    whole = value.axis is not None and value.scalars is None
                    if reused and whole and value.array.ndim > 1 and _is_small(variable):
                        value = _Value(lax.optimization_barrier(value.array), value.axis)
                    values[slot] = value
        return [values[slot] for slot in flat.outputs]

    def _stages(self, operations: Sequence[Operation]) -> list[list[Operation]]:
        """Operations on arrays and on scalars by turns, each in the first stage that it can be."""
        stages, ready = collections.defaultdict(list), collections.Counter[int]()
        for op in operations:
            # Effects keep their order, as if each wrote a slot that the next reads.
            effect = (-1,) if op.eqn.effects else ()
            stage = max((ready[slot] for slot in op.inputs + effect), default=0)
            stage += stage % 2 != _splits(op, self.longest)
            stages[stage].append(op)
            for slot in op.outputs + effect:
                ready[slot] = stage
        return [stages[stage] for stage in range(max(stages, default=0) + 1)]

    def _on_scalars(self, op: Operation, inputs: list[_Value]) -> list[_Value]:
        pairs: list[tuple[_Value, Any]] = list(zip(inputs, op.eqn.invars, strict=True))
        if op.rearranges and all(value.is_known for value in inputs):
            # A mask that stays known spares whole scalars.
            known = [np.asarray(value.array, atom.aval.dtype) for value, atom in pairs]
            return [_Value(array, None) for array in op.rearranged(known)]
        if op.name == "convert_element_type" and inputs[0].is_known:
            dtype = op.params["new_dtype"]
            if np.can_cast(pairs[0][1].aval.dtype, dtype):
                return [_Value(np.asarray(inputs[0].array, dtype), None)]
        if all(value.axis is None for value in inputs):
            return self._on_arrays(op, inputs)
        results = self.scalars.apply(op, [self.split(*pair) for pair in pairs])
        return [_Value(None, -1, scalars) for scalars in results]

    def _on_arrays(self, op: Operation, inputs: list[_Value]) -> list[_Value]:
        name, eqn = op.name, op.eqn
        if all(value.axis is None for value in inputs):
            return [_Value(a, None) for a in bind(eqn, *(value.array for value in inputs))]
        if _is_one_loop(op) and not eqn.effects:
            return self._loop(op, inputs)
        if not all(map(_is_small, [*eqn.invars, *eqn.outvars])):
            return self._vmap(op, inputs, 0)
        if name in FOLDS and eqn.invars[0].aval.size:  # type: ignore[attr-defined]
            # Written out, so that the innermost loop is the one over the lanes.
            return [_Value(folded(name, self.place(inputs[0], -1), eqn.params["axes"]), -1)]
        if name not in _ALONG_LANES | {"broadcast_in_dim", "reshape"}:
            return self._vmap(op, inputs, -1)

        shape = (*eqn.outvars[0].aval.shape, self.width)  # type: ignore[attr-defined]
        arrays, last = [self.place(value, -1) for value in inputs], len(shape) - 1
        if name == "broadcast_in_dim":
            axes = (*eqn.params["broadcast_dimensions"], last)
            return [_Value(lax.broadcast_in_dim(arrays[0], shape, axes), -1)]
        if name == "reshape":
            order = eqn.params["dimensions"]
            return [_Value(lax.reshape(arrays[0], shape, order and (*order, len(order))), -1)]
        if not op.rearranges:
            arrays = [lax.broadcast_in_dim(a, shape, (*range(a.ndim - 1), last)) for a in arrays]
        return [_Value(bind(eqn, *arrays)[0], -1)]

    def _vmap(self, op: Operation, inputs: list[_Value], axis: int) -> list[_Value]:
        axes = [None if value.axis is None else axis for value in inputs]
        arrays = [v.array if v.axis is None else self.place(v, axis) for v in inputs]

        def mapped(out_axis: int | None) -> list[_Value]:
            results = jax.vmap(lambda arrays: bind(op.eqn, *arrays), (axes,), out_axis)(arrays)
            return [_Value(array, out_axis) for array in results]

        if op.name == "custom_vmap_call":
            try:
                return mapped(None)  # A flag that holds for the whole block.
            except ValueError:
                pass
        return mapped(axis)

    def _loop(self, op: Operation, inputs: list[_Value]) -> list[_Value]:
        """Go on while any lane does; a lane that has finished keeps its state."""
        test, first = op.params["cond_jaxpr"], op.params["cond_nconsts"]
        second = first + op.params["body_nconsts"]
        variables, pause = _carried(op.eqn), self.pauses.pop(id(op.eqn), None)

        def body(carry: list[Any]) -> list[Any]:
            lanes = _Lanes(carry[-1][0], self.longest)
            # Copies, since what is made inside the loop must not be remembered outside it.
            fixed = [dataclasses.replace(value) for value in inputs[:second]]
            *old, going = map(self._unpack, carry, variables)
            new = lanes.run(op.params["body_jaxpr"], fixed[first:] + old)
            new = list(map(functools.partial(lanes._select, going), new, old, variables))
            return lanes._pack(new + lanes.run(test, fixed[:first] + new), variables)

        for value in inputs[:second]:
            if value.scalars is not None:
                self._vectors(value.scalars)  # Read here, for the same reason.
        start = inputs[second:] + self.run(test, inputs[:first] + inputs[second:])
        if pause is None:
            end = lax.while_loop(lambda c: jnp.any(c[-1][0]), body, self._pack(start, variables))
        else:
            resumes = self._unpack([pause.resumes], variables[-1])
            resumed = self._unstack(pause.state, variables)
            start = list(map(functools.partial(self._select, resumes), resumed, start, variables))
            end = lax.while_loop(
                lambda carry: jnp.sum(carry[-1][0] & pause.real, dtype=np.int32) > pause.few,
                body,
                self._pack(start, variables),
            )
            pause.state, pause.going = self._stack(end), end[-1][0] & pause.real
        return list(map(self._unpack, end[:-1], variables))

    def _stack(self, carry: list[Any]) -> State:
        parts = collections.defaultdict(list)
        for array in jax.tree.leaves(carry):
            parts[array.dtype.name].append(array.reshape(-1))
        # On its own a concatenation is a copy; fused, it branches at every element.
        whole = {key: jnp.concatenate(own) for key, own in lax.optimization_barrier(parts).items()}
        return {
            key: a.reshape(-1, self.width) for key, a in lax.optimization_barrier(whole).items()
        }

    def _unstack(self, state: State, variables: Sequence[Any]) -> Iterator[_Value]:
        used = collections.Counter[str]()
        for aval in (variable.aval for variable in variables):
            rows = state[aval.dtype.name][used[aval.dtype.name] :][: aval.size]
            used[aval.dtype.name] += aval.size
            yield _Value(rows.reshape(*aval.shape, self.width), -1)

    def _select(self, going: _Value, new: _Value, old: _Value, variable: Any) -> _Value:
        flag = going.scalars.item()
        if _is_tiny(variable, self.longest):
            pairs = zip(*(self.split(value, variable).flat for value in (old, new)), strict=True)
            chosen = (self.scalars.select(flag, *pair) for pair in pairs)
            return _Value(None, -1, grid(chosen, variable.aval.shape))
        axis = _carried_axis(variable)
        array = self.place(new, axis)
        which = lax.broadcast_in_dim(flag.read(), array.shape, (axis % array.ndim,))
        return _Value(lax.select(which, array, self.place(old, axis)), axis)

    def _pack(self, values: Sequence[_Value], variables: Sequence[Any]) -> list[Any]:
        self.settle(values)
        return [
            self._vectors(self.split(value, variable))
            if _is_tiny(variable, self.longest)
            else self.place(value, _carried_axis(variable))
            for value, variable in zip(values, variables, strict=True)
        ]

    def _unpack(self, carried: Any, variable: Any) -> _Value:
        if not _is_tiny(variable, self.longest):
            return _Value(carried, _carried_axis(variable))
        return _Value(None, -1, grid((Scalar(array=a) for a in carried), variable.aval.shape))


def _carried_axis(variable: Any) -> int:
    return -1 if _is_small(variable) else 0
