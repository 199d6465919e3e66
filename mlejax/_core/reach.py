"""A cheap look at all that a function can reach: its globals, its closure, and on from there.

If two looks are equal, the function computes the same. Where that cannot be told, the look says
so, and the function must be traced again.
"""

import dataclasses
import dis
import enum
import functools
import sys
import types
import weakref
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

from mlejax._core.keys import ByIdentity

# Nothing that these modules hold changes what their functions compute.
LIBRARIES = frozenset(
    """abc builtins collections dataclasses diffrax equinox functools itertools jax jaxlib
    jaxtyping lineax math mlejax numpy numpyro operator _operator optax optimistix scipy
    typing""".split()  # noqa: SIM905
)
# Ways to read what no name in the code refers to. NumPy's count only if it is within reach.
_OPEN_ENDED = frozenset({"__import__", "eval", "exec", "globals", "input", "open"})
_OPEN_ENDED_IN_NUMPY = frozenset({"fromfile", "genfromtxt", "load", "loadtxt", "memmap", "random"})
# Beyond these a look would cost as much as a trace.
_MOST_OBJECTS, _MOST_BYTES = 2000, 2**20

_ATOMS = frozenset(
    {type(None), type(...), bool, complex, str, bytes, range, np.ufunc, jax.tree_util.PyTreeDef}
)
_JITTED: Any = type(jax.jit(abs))
# What each of a user's jitted functions could reach when it was last seen.
_JITTED_REACH: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


class Settled:
    """The base of callables whose results can no longer change."""


def in_library(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in LIBRARIES


def _is_exported(value: Any) -> bool:
    """Whether `value` is what a library's module offers under its name."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    return in_library(module) and getattr(sys.modules.get(module), str(name), None) is value  # type: ignore[arg-type]


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], bool, bool]:
    """The globals that `code` reads, and whether it is open-ended: always, and with NumPy."""
    read, used, pending, imports = dict[str, None](), set[str](), [code], False
    for own in pending:
        pending += [inner for inner in own.co_consts if isinstance(inner, types.CodeType)]
        used.update(own.co_names)
        for step in dis.get_instructions(own):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                read[step.argval] = None
            imports |= step.opname == "IMPORT_NAME" and not in_library(step.argval)
    always = imports or not _OPEN_ENDED.isdisjoint(read)
    return tuple(read), always, not _OPEN_ENDED_IN_NUMPY.isdisjoint(used)


class Reach:
    """The look at one object.

    Attributes:
        key: Equal for objects in equal states; None if that is not sure.
        numbers: The user's Python numbers among what was seen.
        has_values: Whether the user's code can reach anything but code.
        is_fixed: Whether it holds nothing that the user wrote or can change.
    """

    def __init__(self, subject: Any) -> None:
        self.numbers, self.has_values, self.is_fixed = set[float](), False, True
        self._seen: dict[int, tuple[int, Any]] = {}
        self._sure = True
        key = self._look(subject, True)
        self.key = key if self._sure else None
        self._seen.clear()

    def _unsure(self) -> Any:
        self._sure, self.has_values, self.is_fixed = False, True, False

    def _each(self, values: Iterable[Any], own: bool) -> tuple[Any, ...]:
        return tuple([self._look(value, own) for value in values])

    def _look(self, value: Any, own: bool) -> Any:
        """`own` says that the user's code holds `value`, and not one of our models."""
        kind = type(value)
        if kind is types.ModuleType and in_library(value.__name__):
            return value
        if kind in _ATOMS or isinstance(value, enum.Enum | np.dtype):
            return kind, value
        if kind in (int, float) or isinstance(value, np.number | np.bool_):
            if own and not isinstance(value, np.complexfloating | np.timedelta64):
                self.has_values = True
                self.numbers.add(abs(float(value)) if abs(value) < 1e308 else 0.0)
            return kind, repr(value)
        if (earlier := self._seen.get(id(value))) is not None:
            return earlier[0]
        if len(self._seen) >= _MOST_OBJECTS:
            return self._unsure()
        self._seen[id(value)] = len(self._seen), value
        try:
            return self._inside(value, own)
        except RecursionError:
            return self._unsure()

    def _inside(self, value: Any, own: bool) -> Any:
        kind = type(value)
        if kind is types.FunctionType:
            return self._function(value, own)
        if isinstance(value, np.ndarray | jax.Array):
            return self._array(value, own)
        if isinstance(value, Settled):
            self.is_fixed = False
            return ByIdentity(value)
        if isinstance(value, functools.partial):
            ours = getattr(value.func, "__module__", None) or ""
            parts = value.func, *value.args, *value.keywords, *value.keywords.values()
            return len(value.args), self._each(parts, not ours.startswith("mlejax."))
        if isinstance(value, tuple | list | set | frozenset | dict):
            self.has_values |= own and not isinstance(value, tuple | frozenset)
            if len(value) > _MOST_OBJECTS:
                return self._unsure()
            parts = *value, *(value.values() if isinstance(value, dict) else ())
            return self._each((kind, getattr(value, "__dict__", None), *parts), own)
        if isinstance(value, type):
            return self._class(value)
        if kind is types.ModuleType:
            self.is_fixed = False
            return self._members(vars(value))
        if kind is types.BuiltinFunctionType:
            owner = value.__self__
            is_plain = in_library(value.__module__)
            return value if is_plain else (value.__name__, self._look(owner or object(), own))
        if callable(value) and _is_exported(value):
            return ByIdentity(value)
        if kind is _JITTED:
            return self._jitted(value, own)
        for names, kinds in _PARTS:
            if isinstance(value, kinds):
                return kind, self._each([getattr(value, name) for name in names], own)
        return self._instance(value, own)

    def _function(self, fn: types.FunctionType, own: bool) -> Any:
        scope, read = fn.__globals__, list[Any]()
        if in_library(scope.get("__name__")):
            if _is_exported(fn):
                return fn
        else:
            own, self.is_fixed = True, False
            names, always, with_numpy = _names(fn.__code__)
            read = [scope.get(name) for name in names]
            if always or (with_numpy and any(value is np for value in read)):
                self._unsure()
        for cell in fn.__closure__ or ():
            try:
                read.append(cell.cell_contents)
            except ValueError:  # Not yet assigned.
                read.append(None)
        read += fn.__defaults__ or ()
        for extra in (fn.__kwdefaults__, vars(fn)):
            read += extra.items() if extra else ()
        return fn.__code__, self._each(read, own)

    def _array(self, array: Any, own: bool) -> Any:
        if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
            self.has_values |= own
            return ByIdentity(array)
        if type(array) is not np.ndarray or array.dtype.hasobject or array.nbytes > _MOST_BYTES:
            return self._unsure()
        if array.flags.writeable or array.base is not None or own:
            self.has_values, self.is_fixed = True, False
        if array.size <= 16 and array.dtype.kind in "fiu":  # An element may be read as a number.
            self.numbers.update(np.abs(array.astype(float)).ravel().tolist())
        return array.dtype, array.shape, array.tobytes()

    def _jitted(self, fn: Any, own: bool) -> Any:
        inner = Reach(fn.__wrapped__)
        self._sure &= inner.key is not None
        self.has_values |= inner.has_values
        self.is_fixed &= inner.is_fixed
        # JAX would go on using the values of the function's first trace.
        if not inner.is_fixed and (inner.key is None or _JITTED_REACH.get(fn) != inner.key):
            fn.clear_cache()
            _JITTED_REACH[fn] = inner.key
        return ByIdentity(fn), inner.key

    def _members(self, members: Any) -> Any:
        """Of a class or a module, without Python's own bookkeeping."""
        pairs = [
            (name, value)
            for name, value in members.items()
            if not name.startswith(("__", "_abc_")) or isinstance(value, types.FunctionType)
        ]
        return tuple([(name, self._look(value, True)) for name, value in pairs])

    def _class(self, kind: type) -> Any:
        users = [base for base in kind.__mro__ if not in_library(base.__module__)]
        self.is_fixed &= not users
        return ByIdentity(kind), *(self._members(vars(base)) for base in users)

    def _instance(self, value: Any, own: bool) -> Any:
        kind = type(value)
        makers = (base.__new__ for base in kind.__mro__)
        native = next(new for new in makers if not isinstance(new, types.FunctionType))
        if kind is object or native not in (object.__new__, types.SimpleNamespace.__new__):
            return self._unsure()  # Its state may be out of Python's sight.
        if kind.__module__.startswith("mlejax.") and dataclasses.is_dataclass(value):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
            return kind, self._each(fields, False)
        state = self._look(object.__getstate__(value), own)
        return (state, self._look(kind, own)) if self._sure else None


# Objects that are wholly described by a few attributes.
_PARTS: tuple[tuple[tuple[str, ...], Any], ...] = (
    (("__func__", "__self__"), types.MethodType),
    (("__func__",), staticmethod | classmethod),
    (("fget",), property),
    (("func",), functools.cached_property),
    (("start", "stop", "step"), slice),
    ((), types.MemberDescriptorType | types.GetSetDescriptorType),
)
