"""Mistakes in a density that JAX would let pass."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype
from mlejax._jaxpr.interpreter import Interpreted, NeedsCompiling
from mlejax._jaxpr.substitution import substituted
from mlejax._jaxpr.tape import Tape, bind
from mlejax._jaxpr.templates import is_users


def check_indices(who: str, tape: Tape, names: Sequence[str]) -> None:
    """Refuse a constant index past the end of an array. `names` label the inputs of `tape`."""
    inputs = dict(zip(tape.inputs, names, strict=True))
    varying = {*inputs, *(slot for op in tape.operations for slot in op.outputs)}
    suspects = [
        op
        for op in tape.operations
        if op.name == "dynamic_slice"
        and op.inputs[0] in inputs
        and varying.isdisjoint(op.inputs[1:])
    ]
    if not suspects:
        return
    with jax.ensure_compile_time_eval():
        constants = tape.run((), {})
    for op in suspects:
        array, *starts = op.inputs
        for slot, length in zip(starts, tape.shapes[array], strict=False):
            if not isinstance(constants[slot], jax.core.Tracer) and int(constants[slot]) >= length:
                raise InputError(
                    f"{who} reads index {constants[slot]} of {inputs[array]}, whose shape is "
                    f"{tape.shapes[array]}. Count from 0, and check the shapes of init and x."
                )


def inverts_integers(fn: Callable[..., Any], *args: Any) -> bool:
    """Whether ``~`` meets an integer. If that was True it gives −2, and not False."""

    def within(jaxpr: Any) -> bool:
        return any(
            (eqn.primitive.name == "not" and eqn.invars[0].aval.dtype != bool)
            or any(map(within, jaxprs_in_params(eqn.params)))
            for eqn in jaxpr.eqns
        )

    return within(jax.make_jaxpr(fn)(*args).jaxpr)


def _is_lookup(eqn: JaxprEqn) -> bool:
    """Whether it reads at a computed index, and quietly takes the last entry for one beyond."""
    modes = lax.GatherScatterMode.CLIP, lax.GatherScatterMode.FILL_OR_DROP
    reads = (
        eqn.primitive.name in ("dynamic_slice", "gather") and eqn.params.get("mode") not in modes
    )
    is_number = reads and isinstance(eqn.outvars[0].aval.dtype, np.dtype)  # type: ignore[attr-defined]
    return is_number and not all(isinstance(index, Literal) for index in eqn.invars[1:])


def _is_users(eqn: JaxprEqn) -> bool:
    return any(map(is_users, jaxprs_in_params(eqn.params)))


def has_lookups(jaxpr: Any) -> bool:
    """Whether the user's own code indexes an array by a computed value."""
    return any(
        _is_lookup(eqn) or (_is_users(eqn) and any(map(has_lookups, jaxprs_in_params(eqn.params))))
        for eqn in jaxpr.eqns
    )


def feels_overread(fn: Callable[..., Any], *args: Any) -> Array:
    """Whether the result of `fn` depends on a read past the end of an array.

    Such a read is harmless if a mask discards it, as for the top category of an ordinal model. So
    what it finds is changed a little, and the two results are compared.
    """
    closed, leaves = jax.make_jaxpr(fn)(*args), jax.tree.leaves(args)
    results = [
        jaxpr_as_fun(substituted(closed, functools.partial(_shifted, share), _is_users))(*leaves)
        for share in (0.0, 1e-3)
    ]
    # The two programs may round differently, but by far less.
    close = (
        jnp.isclose(a, b, rtol=100 * jnp.finfo(float_dtype()).eps, atol=0, equal_nan=True).all()
        for a, b in zip(*results, strict=True)
    )
    return ~functools.reduce(operator.and_, close)


def check_own_lookups(who: str, fn: Callable[..., Any], *forms: Any) -> None:
    """Refuse a function of the parameters alone that feels a read past the end of an array."""
    shapes, structure = jax.tree.flatten(forms)
    # Any values will do that are distinct, and valid for most parameters.
    values = [np.linspace(0.3, 0.7, a.size, dtype=a.dtype).reshape(a.shape) for a in shapes]

    def feels(*leaves: Any) -> Array:
        return feels_overread(fn, *jax.tree.unflatten(structure, leaves))

    try:
        found = Interpreted(feels, shapes)(values)
    except NeedsCompiling:
        found = jax.jit(feels)(*values)
    if found:
        raise InputError(
            f"{who} reads past the end of an array, where JAX would take the last entry. Count "
            f"from 0; the parameters have the shapes {[a.shape for a in shapes]}."
        )


def _shifted(share: float, eqn: JaxprEqn) -> Callable[..., Any] | None:
    if not (share and _is_lookup(eqn)):
        return None

    def lookup(array: Array, *starts: Array) -> Array:
        (found,), sizes = bind(eqn, array, *starts), eqn.params["slice_sizes"]
        if eqn.primitive.name == "gather":
            numbers = eqn.params["dimension_numbers"]
            last = np.array([array.shape[k] - sizes[k] for k in numbers.start_index_map])
            last = np.broadcast_to(last, starts[0].shape).astype(starts[0].dtype)
            outside = ((starts[0] < 0) | (starts[0] > last)).any(axis=-1)
            axes = [k for k in range(found.ndim) if k not in numbers.offset_dims]
            outside = lax.broadcast_in_dim(outside, found.shape, axes)
        else:
            triples = zip(starts, array.shape, sizes, strict=True)
            # A window of several entries is clamped on purpose.
            flags = [(at < 0) | (at >= length) for at, length, size in triples if size == 1]
            outside = functools.reduce(operator.or_, flags, jnp.asarray(False))
        if found.dtype.kind == "f":
            return jnp.where(outside, found * (1 + share) + share * (found == 0), found)
        return jnp.where(outside, ~found if found.dtype == bool else found + 1, found)

    return lookup
