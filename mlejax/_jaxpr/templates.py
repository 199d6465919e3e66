"""A traced function, split into its code and the values that it closed over.

Functions of equal code get one `Template`, and so share programs. Their values are arguments.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from mlejax._core.keys import array_key, by_value
from mlejax._core.meshes import closed_over
from mlejax._core.precision import is_traced
from mlejax._core.reach import LIBRARIES, Reach
from mlejax._jaxpr.tape import bind

_RULES = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
# These stay in the code, where rewrites look for them, unless the user has a number like them.
_ROUND = frozenset({0.0, 0.5, 1.0, 2.0, np.inf})
_KEPT_TEMPLATES = 256


def _is_slot(atom: Any) -> bool:
    return isinstance(atom, Literal) and (atom.aval.ndim > 0 or atom.aval.dtype.kind == "f")  # type: ignore[attr-defined]


def is_users(jaxpr: Any) -> bool:
    """Whether it was traced from a function of the user's, and not of a library."""
    file = getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_filename or ""
    homes = (getattr(sys.modules.get(name), "__path__", ()) for name in LIBRARIES)
    return not file.startswith(tuple(folder + os.sep for home in homes for folder in home))


def evaluated(closed: ClosedJaxpr, args: Sequence[Any]) -> list[Any]:
    return list(jaxpr_as_fun(closed)(*args))


class Traced:
    """A jaxpr, whose *slots* are its constants and the real literals of its outermost equations.

    Attributes:
        slots: A copy of each one's value.
        key: Equal for jaxprs that differ only in their slots.
        digest: Much the same, as text that another process would find too.
    """

    def __init__(self, closed: ClosedJaxpr, reach: Reach) -> None:
        # From JAX 0.12 a jaxpr holds its constants, and a template must not keep those alive.
        self.jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
        self._reach = reach
        atoms = (*(a for eqn in self.jaxpr.eqns for a in eqn.invars), *self.jaxpr.outvars)
        literals: list[Any] = list(filter(_is_slot, atoms))
        self.avals = [a.aval for a in (*self.jaxpr.constvars, *literals)]
        self.slots = list(map(_copied, (*closed.consts, *(a.val for a in literals)), self.avals))
        self._text, self._has_rule, self._rule_closes = hashlib.sha256(), False, False
        key = self._of_jaxpr(self.jaxpr, outermost=True)
        # A rule is Python that has not run yet, so only the look can tell what it will read.
        self._has_rule |= self._rule_closes and is_traced(self.slots)
        state = (reach.key or object()) if self._has_rule else None
        self.key = _Key(key, state, jax.threefry_partitionable.value)
        self.digest = self._text.hexdigest()

    def varying(self) -> set[int]:
        """The slots that should be arguments, as they may differ in the next function."""
        found = set()
        for at, value in enumerate(self.slots):
            if isinstance(value, jax.core.Tracer):
                found.add(at)
            elif self._reach.has_values and self.can_vary(at):
                size = None if value.ndim else abs(float(value))
                found |= {at} if size not in _ROUND - self._reach.numbers else set()
        return found

    def can_vary(self, at: int) -> bool:
        # A custom rule has its own reference to an array that its function closes over.
        closed_over = self._rule_closes and at < len(self.jaxpr.constvars)
        return isinstance(self.avals[at].dtype, np.dtype) and not closed_over

    def _of_jaxpr(self, jaxpr: Any, outermost: bool = False) -> Hashable:
        numbers = {var: at for at, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

        def atom(a: Any) -> Hashable:
            if not isinstance(a, Literal):
                return numbers[a]
            return a.aval, None if outermost and _is_slot(a) else self._of_array(a.val)

        parts: list[Hashable] = [tuple(var.aval for var in numbers)]
        for eqn in jaxpr.eqns:
            self._text.update(eqn.primitive.name.encode())
            params = eqn.params
            if eqn.primitive.name in _RULES:
                body = params.get("call_jaxpr") or params["call"]
                self._has_rule |= is_users(body)
                self._rule_closes |= params.get("num_consts", 0) > 0
                params = {"body": body, "origin": body.jaxpr.debug_info.func_src_info}
            settings = tuple([(name, self._of_param(value)) for name, value in params.items()])
            parts.append(
                (
                    eqn.primitive,
                    tuple(map(atom, eqn.invars)),
                    settings,
                )
            )
            numbers |= {var: (len(parts), at) for at, var in enumerate(eqn.outvars)}  # type: ignore[misc]
        return *parts, tuple(map(atom, jaxpr.outvars))

    def _of_param(self, value: Any) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            consts = tuple(map(self._of_array, getattr(value, "consts", ())))
            return self._of_jaxpr(getattr(value, "jaxpr", value)), consts
        if isinstance(value, tuple | list):
            return tuple(map(self._of_param, value))
        return self._of_array(value) if isinstance(value, np.ndarray) else by_value(value)

    def _of_array(self, array: Any) -> Hashable:
        key: Any = array_key(array)
        if isinstance(key, tuple) and isinstance(key[-1], bytes):
            self._text.update(key[-1])
        return key


def _copied(value: Any, aval: Any) -> Any:
    """As NumPy, unless it is traced, a key, or lies on another device. Those cannot be changed."""
    if isinstance(value, jax.core.Tracer):
        return closed_over(value)
    if not isinstance(aval.dtype, np.dtype):
        return value
    if isinstance(value, jax.Array) and value.ndim:
        first, *others = value.devices()
        if others or first.platform != "cpu":
            return value
    return np.array(value, aval.dtype)


class _Key:
    """A large tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Key) and self._parts == other._parts)


class Input(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    unused: bool


class Template:
    """The code of `traced`, with the slots that are not `varying` built in."""

    def __init__(self, traced: Traced, varying: Collection[int]) -> None:
        self.jaxpr, self._avals, self.varying = traced.jaxpr, traced.avals, sorted(varying)
        self._built_in = {at: a for at, a in enumerate(traced.slots) if at not in varying}
        self._keys = {at: array_key(a) for at, a in self._built_in.items()}
        self._key = _Key(traced.key, *self._keys.items())
        read = {a for eqn in self.jaxpr.eqns for a in eqn.invars if not isinstance(a, Literal)}
        read.update(a for a in self.jaxpr.outvars if not isinstance(a, Literal))
        self.inputs = [Input(a.aval.shape, a.aval.dtype, a not in read) for a in self.jaxpr.invars]  # type: ignore[attr-defined]
        # All the real literals travel as one vector.
        scalars = (at for at in self.varying if at >= len(self.jaxpr.constvars))
        self._scalars = [at for at in scalars if not self._avals[at].ndim]
        self._arrays = [at for at in self.varying if at not in self._scalars]

    @classmethod
    def of(cls, traced: Traced) -> "Template":
        """The last template of this code, if it serves. Else what has changed is to vary."""
        latest, varying = _latest(traced.key), traced.varying()
        if latest:
            old = latest[0]
            changed = {at for at, key in old._keys.items() if array_key(traced.slots[at]) != key}
            if not changed:
                return old
            varying |= {*old.varying, *filter(traced.can_vary, changed)}
        latest[:] = [template := cls(traced, varying)]
        return template

    def values(self, slots: Sequence[Any]) -> tuple[Any, ...]:
        """The argument of `run` that stands for these slots."""
        dtype = np.result_type(np.float32, *(slots[at] for at in self._scalars))
        vector = [np.array([slots[at] for at in self._scalars], dtype)] if self._scalars else []
        return *(slots[at] for at in self._arrays), *vector

    def run(self, values: Sequence[Any], *args: Any) -> list[Any]:
        given = dict(zip(self._arrays, values, strict=False))
        given |= {
            at: lax.index_in_dim(values[-1], k, 0, False) for k, at in enumerate(self._scalars)
        }
        slots = (
            jnp.asarray(given[at], aval.dtype) if at in given else self._built_in[at]
            for at, aval in enumerate(self._avals)
        )
        known = {var: next(slots) for var in self.jaxpr.constvars}
        known |= zip(self.jaxpr.invars, args, strict=True)

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return known[atom]
            value: Any = next(slots) if _is_slot(atom) else None
            return value if isinstance(value, jax.Array) or np.ndim(value) else atom.val

        for eqn in self.jaxpr.eqns:
            known |= zip(eqn.outvars, bind(eqn, *map(read, eqn.invars)), strict=True)
        return list(map(read, self.jaxpr.outvars))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Template) and self._key == other._key


@functools.lru_cache(maxsize=_KEPT_TEMPLATES)
def _latest(key: _Key) -> list[Template]:
    return []
