"""`vmap` for a CPU, with the problem axis last in small arrays.

`jax.vmap` puts the problem axis first, so the innermost loop over a gradient or a p × p matrix has
only p turns and cannot use vector instructions. Here a jaxpr is mapped one equation at a time:
small arrays get the problem axis last, and long ones, such as rows of data, keep it first.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_F = TypeVar("_F", bound=Callable[..., Any])

_LONGEST_SMALL_AXIS = 16
_ELEMENTWISE = frozenset(
    """abs add add_any and clamp convert_element_type div eq exp ge gt integer_pow is_finite le log
    logistic lt max min mul ne neg not or pow rsqrt select_n sign sqrt square sub""".split()  # noqa: SIM905
)


LANES_LAST: set[Callable[..., Any]] = set()


def lanes_last(fn: _F) -> _F:
    """Mark a function of one problem whose CPU programs are to be mapped in this way."""
    LANES_LAST.add(fn)
    return fn


class _Value(NamedTuple):
    """An array and the place of its problem axis: 0, −1, or None if the problems share it."""

    array: Any
    axis: int | None


def map_lanes_last(fn: Callable[..., Any], leaves: Sequence[Any], mapped: Sequence[bool]) -> Any:
    """What `jax.vmap` of ``fn(*leaves)`` gives, mapped over the first axis of those in `mapped`."""
    pairs = list(zip(leaves, mapped, strict=True))
    shapes = [jax.ShapeDtypeStruct(leaf.shape[flag:], leaf.dtype) for leaf, flag in pairs]
    closed, results = jax.make_jaxpr(fn, return_shape=True)(*shapes)
    lanes = _Lanes(next(len(leaf) for leaf, flag in pairs if flag))
    outputs = lanes.run(closed, [_Value(leaf, 0 if flag else None) for leaf, flag in pairs])
    arrays = [lanes.place(value, 0) for value in outputs]
    return jax.tree.unflatten(jax.tree.structure(results), arrays)


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def _is_small(variable: Any) -> bool:
    return max(_shape(variable), default=0) <= _LONGEST_SMALL_AXIS


def _bind(eqn: JaxprEqn, *arrays: Any, **changes: Any) -> list[Any]:
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(result) if eqn.primitive.multiple_results else [result]


class _Lanes:
    """Evaluates jaxprs for `width` problems at once."""

    def __init__(self, width: int) -> None:
        self.width = width

    def place(self, value: _Value, axis: int) -> Any:
        """The array with its problem axis at `axis`, repeated if it had none."""
        array = value.array
        if value.axis is None:
            shape, first = jnp.shape(array), axis == 0
            full = (self.width, *shape) if first else (*shape, self.width)
            return lax.broadcast_in_dim(array, full, range(first, first + len(shape)))
        return (
            array
            if value.axis == axis or array.ndim == 1
            else jnp.moveaxis(array, value.axis, axis)
        )

    def run(self, closed: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values.update(zip(jaxpr.constvars, (_Value(c, None) for c in closed.consts), strict=True))
        uses = collections.Counter(id(atom) for eqn in jaxpr.eqns for atom in eqn.invars)

        def read(atom: Any) -> _Value:
            return _Value(atom.val, None) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, list(map(read, eqn.invars)))
            for variable, value in zip(eqn.outvars, results, strict=True):
                # XLA would compute a small array again inside every loop that reads it.
                reused = uses[id(variable)] > 2 and value.axis is not None
                if reused and variable.aval.shape and _is_small(variable):
                    value = value._replace(array=lax.optimization_barrier(value.array))
                values[variable] = value
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        name = eqn.primitive.name
        if name == "jit":
            return self.run(eqn.params["jaxpr"], inputs)
        if name == "while" and not eqn.effects:
            return self._loop(eqn, inputs)
        if all(value.axis is None for value in inputs):
            return [_Value(a, None) for a in _bind(eqn, *(value.array for value in inputs))]
        if not all(map(_is_small, [*eqn.invars, *eqn.outvars])):
            return self._vmap(eqn, inputs, 0)
        if name not in _ELEMENTWISE | {"broadcast_in_dim", "reshape", "concatenate", "stack"}:
            return self._vmap(eqn, inputs, -1)

        shape = (*_shape(eqn.outvars[0]), self.width)
        arrays, last = [self.place(value, -1) for value in inputs], len(shape) - 1
        if name == "broadcast_in_dim":
            axes = (*eqn.params["broadcast_dimensions"], last)
            return [_Value(lax.broadcast_in_dim(arrays[0], shape, axes), -1)]
        if name == "reshape":
            order = eqn.params["dimensions"]
            return [_Value(lax.reshape(arrays[0], shape, order and (*order, len(order))), -1)]
        if name in _ELEMENTWISE:
            arrays = [lax.broadcast_in_dim(a, shape, (*range(a.ndim - 1), last)) for a in arrays]
        return [_Value(_bind(eqn, *arrays)[0], -1)]

    def _vmap(self, eqn: JaxprEqn, inputs: list[_Value], axis: int) -> list[_Value]:
        axes = [None if value.axis is None else axis for value in inputs]
        arrays = [v.array if v.axis is None else self.place(v, axis) for v in inputs]

        def mapped(out_axis: int | None) -> list[_Value]:
            results = jax.vmap(lambda arrays: _bind(eqn, *arrays), (axes,), out_axis)(arrays)
            return [_Value(array, out_axis) for array in results]

        if eqn.primitive.name == "custom_vmap_call":
            try:
                return mapped(None)  # A flag that holds for the whole block.
            except ValueError:
                pass
        return mapped(axis)

    def _loop(self, eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        """Go on while any lane does; a lane that has finished keeps its state."""
        split = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        for_test, for_body, start = (
            inputs[: split[0]],
            inputs[split[0] : split[1]],
            inputs[split[1] :],
        )
        shared = all(value.axis is None for value in inputs)
        axes = [None if shared else -1 if _is_small(var) else 0 for var in eqn.outvars]

        def pack(values: Sequence[_Value]) -> list[Any]:
            pairs = zip(values, axes, strict=True)
            return [v.array if axis is None else self.place(v, axis) for v, axis in pairs]

        def test(arrays: list[Any]) -> _Value:
            return self.run(eqn.params["cond_jaxpr"], for_test + list(map(_Value, arrays, axes)))[0]

        def body(old: list[Any]) -> list[Any]:
            new = pack(self.run(eqn.params["body_jaxpr"], for_body + list(map(_Value, old, axes))))
            going = test(old)
            if going.axis is None:
                return new
            return [
                lax.select(lax.broadcast_in_dim(going.array, a.shape, (axis % a.ndim,)), a, b)
                for a, b, axis in zip(new, old, axes, strict=True)
            ]

        end = lax.while_loop(lambda arrays: jnp.any(test(arrays).array), body, pack(start))
        return list(map(_Value, end, axes))
