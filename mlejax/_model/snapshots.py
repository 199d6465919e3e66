"""A user's function as it was at one call, whatever becomes of its globals and its closure.

A `Snapshot` is traced once for each `Use`. The result is `Pinned`: a pytree whose leaves are the
values that the function closed over, and whose static part is its code alone.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.errors import InputError
from mlejax._core.keys import array_key
from mlejax._core.precision import full_products, is_staging, is_traced
from mlejax._core.reach import Reach, Settled
from mlejax._core.statics import Portable, revealed
from mlejax._jaxpr.checks import without_raising
from mlejax._jaxpr.mistakes import check_indices, check_own_lookups, has_lookups
from mlejax._jaxpr.modes import Mode, has_branches, in_both_modes, modes_for, obstacles
from mlejax._jaxpr.overflow import ending
from mlejax._jaxpr.substitution import short_betaln, substituted, with_short_betaln
from mlejax._jaxpr.tape import Tape
from mlejax._jaxpr.templates import Template, Traced, evaluated
from mlejax._model.space import Space, path_name

_KEPT_SNAPSHOTS, _KEPT_USES = 128, 512
_KINDS = {"f": float, "i": int, "u": int, "b": bool}


class Forms(NamedTuple):
    """The structure of ``(params, data)``, and each leaf's shape and kind of number."""

    params: Any
    shapes: tuple[tuple[int, ...], ...]
    data: Any
    columns: tuple[tuple[tuple[int, ...], str], ...]
    is_wide: bool
    # What else a trace depends on: JAX's stream of random bits, and any mesh.
    settings: tuple[bool, str]

    @classmethod
    def of(cls, space: Space, data: Any = (), axes: Any = None) -> "Forms":
        """Each leaf of `data` loses as many leading axes as `axes` says."""
        leaves, structure = jax.tree.flatten(data)
        pairs = zip(leaves, axes or [0] * len(leaves), strict=True)
        columns = tuple([(a.shape[skip:], a.dtype.kind) for a, skip in pairs])
        mesh = jax.sharding.get_abstract_mesh()
        settings = jax.threefry_partitionable.value, "" if mesh.empty else str(mesh)
        wide = jax.enable_x64.value
        return cls(space.tree, space.shapes, structure, columns, wide, settings)

    def __reduce__(self) -> Any:
        return Forms, tuple(self._replace(params=Portable(self.params), data=Portable(self.data)))

    def abstract(self) -> tuple[Any, Any]:
        def like(shape: tuple[int, ...], kind: str) -> Any:
            return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(_KINDS[kind]))

        params = self.params.unflatten(like(shape, "f") for shape in self.shapes)
        return params, self.data.unflatten(like(*column) for column in self.columns)

    def names(self) -> list[str]:
        """What messages call each leaf."""
        params, data = self.abstract()
        names = [path_name(path) for path, _ in jax.tree.leaves_with_path(params)]
        parts = zip(("y", "x", "weights"), data, strict=False) if type(data) is tuple else ()
        for name, tree in parts or [("its argument", data)]:
            names += [name + jax.tree_util.keystr(at) for at, _ in jax.tree.leaves_with_path(tree)]
        return names

    @property
    def outline(self) -> Any:
        return self[:3], [shape for shape, _ in self.columns]


class Use(NamedTuple):
    """``invoke(fn, params, data)`` calls a function as the engine will, and explains its errors."""

    invoke: Callable[..., Any]
    forms: Forms


@dataclasses.dataclass(frozen=True)
class _Code:
    template: Template
    inputs: Any
    outputs: Any
    modes: tuple[Mode, ...]

    @functools.cached_property
    def has_lookups(self) -> bool:
        return has_lookups(self.template.jaxpr)

    @functools.cached_property
    def has_branches(self) -> bool:
        return has_branches(self.template.jaxpr)


class _Record(NamedTuple):
    """What tells whether a later trace, in any process, is of the same function."""

    digest: str
    slots: list[Any]
    varying: list[int]


class Snapshot(Settled):
    """There is one for all functions in the same state. A call runs the function itself."""

    def __init__(self, fn: Any = None, records: dict[Use, _Record] | None = None) -> None:
        self.__wrapped__, self.reach = fn, Reach(object())
        self._records, self._traces = records or {}, dict[Use, tuple[_Code, Any]]()
        # Set once a fit has left it for later, untraced.
        self.is_deferred = False

    @classmethod
    def of(cls, fn: Callable[..., Any]) -> "Snapshot":
        if isinstance(fn, Snapshot):
            return fn
        reach = Reach(fn)
        snapshot = cls() if reach.key is None else _shared(reach.key)
        snapshot.__wrapped__, snapshot.reach = fn, reach
        return snapshot

    @property
    def __name__(self) -> str:
        return getattr(self.__wrapped__, "__name__", "function")

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if self.is_deferred and Reach(self.__wrapped__).key != self.reach.key:
            raise self._refusal()
        return with_short_betaln(lambda: self._run(args, keywords), self)

    def _run(self, args: Any, keywords: Any) -> Any:
        args, keywords = revealed((args, keywords))
        return self.__wrapped__(*args, **keywords)

    def pinned(self, use: Use) -> "Pinned":
        """For a call that is being made now."""
        return Pinned(self, use, self.traced(use)[1])

    def traced(self, use: Use) -> tuple[_Code, Any]:
        """The code for `use`, and its values."""
        if (found := self._traces.get(use)) is not None:
            return found
        traced, inputs, outputs = self._trace(use)
        if (record := self._records.get(use)) is None:
            template = Template.of(traced)
        elif record.digest == traced.digest:  # It was pickled.
            pairs = zip(record.slots, traced.slots, strict=True)
            traced.slots = [new if old is None else old for old, new in pairs]
            template = Template(traced, record.varying)
        else:
            raise self._refusal()
        modes = modes_for(obstacles(traced.jaxpr, _moving(inputs)))
        code = _Code(template, inputs, outputs, modes)
        if len(self._traces) >= _KEPT_USES:
            self._records.pop(oldest := next(iter(self._traces)), None)
            self._traces.pop(oldest, None)
        slots = [None if is_traced(slot) else slot for slot in traced.slots]
        self._records[use] = _Record(traced.digest, slots, template.varying)
        return self._traces.setdefault(use, (code, template.values(traced.slots)))

    def _trace(self, use: Use) -> tuple[Traced, Any, Any]:
        found: list[Any] = []

        def recorded(*args: Any, **keywords: Any) -> Any:
            closed, results = jax.make_jaxpr(lambda *a: self._run(*a), return_shape=True)(
                args, keywords
            )
            found[:] = closed, jax.tree.structure((args, keywords)), jax.tree.structure(results)
            return found[2].unflatten(evaluated(closed, jax.tree.leaves((args, keywords))))

        recorded.__wrapped__ = self.__wrapped__  # type: ignore[attr-defined]
        stream = jax.threefry_partitionable(use.forms.settings[0])
        with jax.enable_x64(use.forms.is_wide), full_products(), stream:
            tape = Tape(functools.partial(use.invoke, recorded), *use.forms.abstract())
            check_indices(self.__name__, tape, use.forms.names())
            # Lookups by the data are checked where the data are.
            is_alone = not (use.forms.columns or is_staging() or is_traced(found[0].consts))
            if is_alone and has_lookups(found[0].jaxpr):
                own = functools.partial(evaluated, found[0])
                check_own_lookups(self.__name__, own, found[0].in_avals)
            closed = substituted(short_betaln(found[0]), ending)
            closed = without_raising(closed, _moving(found[1]))
            return Traced(closed, self.reach), found[1], found[2]

    def is_unchanged(self) -> bool:
        """Whether the function still computes what it did."""
        if self.reach.key is not None and Reach(self.__wrapped__).key == self.reach.key:
            return True
        use, record = next(iter(self._records.items()))
        if any(slot is None for slot in record.slots):
            return False  # It closed over a tracer, which has ended.
        now = self._trace(use)[0]
        before = record.digest, list(map(array_key, record.slots))
        return before == (now.digest, list(map(array_key, now.slots)))

    def _refusal(self) -> InputError:
        return InputError(
            f"This needs to trace {self.__name__} again, and it, or something that it reads, has "
            "changed since the fit. Restore that, or fit again."
        )

    def __deepcopy__(self, memo: Any) -> "Snapshot":
        return self

    def __reduce__(self) -> Any:
        return Snapshot, (self.__wrapped__, self._records)


def _moving(inputs: Any) -> list[bool]:
    """Which leaves of ``(args, keywords)`` belong to the first argument."""
    first = len(jax.tree.leaves(inputs.unflatten(range(inputs.num_leaves))[0][0]))
    return [at < first for at in range(inputs.num_leaves)]


@functools.lru_cache(maxsize=_KEPT_SNAPSHOTS)
def _shared(key: Hashable) -> Snapshot:
    return Snapshot()


@jax.tree_util.register_pytree_node_class
class Pinned(Settled):
    """A callable that compares by its code. It takes arguments of the forms that were traced."""

    def __init__(self, snapshot: Snapshot, use: Use, values: Any = (), forward: bool = False):
        self.snapshot, self.use, self.values, self._forward = snapshot, use, values, forward

    def tree_flatten(self) -> tuple[Any, "Pinned"]:
        return self.values, self.given(())

    @classmethod
    def tree_unflatten(cls, bare: "Pinned", values: Any) -> "Pinned":
        return bare.given(tuple(values))

    def given(self, values: Any) -> "Pinned":
        unchanged = not (values or self.values)
        return self if unchanged else Pinned(self.snapshot, self.use, values, self._forward)

    def in_forward_mode(self) -> "Pinned":
        """The same function, whose derivatives no unused branch of a `where` can spoil."""
        return Pinned(self.snapshot, self.use, self.values, forward=True)

    def for_forms(self, forms: Forms) -> "Pinned":
        """The same function, later, in another precision or for data of another form."""
        use = self.use._replace(forms=forms)
        if use == self.use:
            return self
        if use in self.snapshot._records or self.snapshot.is_unchanged():
            return self.snapshot.pinned(use)
        old = self.use.forms
        if forms.outline == old.outline and forms.is_wide >= old.is_wide:
            return self
        raise self.snapshot._refusal()

    @property
    def code(self) -> _Code:
        return self.snapshot.traced(self.use)[0]

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        return self.snapshot.__wrapped__

    @property
    def __name__(self) -> str:
        return self.snapshot.__name__

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        run, leaves = self._prepared(args, keywords)
        modes = self.code.modes or (jax.jacfwd,) * self._forward
        return self.code.outputs.unflatten(in_both_modes(run, modes)(*leaves))

    def for_sum(self, *args: Any, **keywords: Any) -> Array:
        """Terms of which only the sum has its derivatives. Reverse mode then takes one pass."""
        if jax.jacrev not in self.code.modes:
            return self(*args, **keywords)
        run, leaves = self._prepared(args, keywords)
        (total,) = in_both_modes(lambda *a: [jnp.sum(run(*a)[0])], self.code.modes)(*leaves)
        (terms,) = run(*lax.stop_gradient(leaves))
        return (
            terms + jnp.where(jnp.isfinite(total), total - lax.stop_gradient(total), 0) / terms.size
        )

    def _prepared(self, args: Any, keywords: Any) -> tuple[Callable[..., Any], list[Any]]:
        template, count = self.code.template, len(self.values)
        leaves, structure = jax.tree.flatten((args, keywords))
        if structure != self.code.inputs:
            raise TypeError(f"{self.__name__} was fitted to arguments of another structure")
        leaves = list(map(_as_traced, leaves, template.inputs))
        return lambda *a: template.run(a[:count], *a[count:]), [*self.values, *leaves]

    def __hash__(self) -> int:
        return hash(self.code.template)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pinned) or self._forward != other._forward:
            return False
        return self.code is other.code or self.code == other.code


def _as_traced(leaf: Any, wanted: Any) -> Any:
    """`leaf` in the type that the trace took. What the function never reads may be anything."""
    if wanted.unused:
        return np.zeros((), bool)
    if jnp.shape(leaf) != wanted.shape:
        raise TypeError(f"it was fitted to the shape {wanted.shape}, not {jnp.shape(leaf)}")
    if not isinstance(wanted.dtype, np.dtype):
        if leaf.dtype == wanted.dtype:
            return leaf
        return jax.random.key(jax.random.bits(leaf, (), np.uint32))  # A key of another generator.
    if not np.can_cast(jnp.result_type(leaf), wanted.dtype, "same_kind"):
        raise TypeError(f"it needs {wanted.dtype} where it was given {jnp.result_type(leaf)}")
    return jnp.asarray(leaf, wanted.dtype)
