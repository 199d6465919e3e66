"""Whether a sampler's draw is a smooth function of its other arguments, for a fixed key."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr

from mlejax._jaxpr.modes import is_real
from mlejax._jaxpr.rules import composite_name
from mlejax._jaxpr.tape import Flat, Operation

_SMOOTH = frozenset(
    """acosh add add_any asinh atan atanh cbrt cholesky convert_element_type cos cosh cumprod cumsum
    div dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp exp2 expm1 gather
    integer_pow lgamma log log1p logistic mul neg pad pow reduce_prod reduce_sum rsqrt scatter
    scatter-add select_n sin sinh sqrt square sub tan tanh triangular_solve""".split()  # noqa: SIM905
)
# These hide a derivative, or allow one mode only.
_OPAQUE = frozenset({"custom_vjp_call", "pure_callback", "stop_gradient", "while"})


def is_smooth(sampler: Callable[[Any], Any], key: Any) -> bool:
    """In the traced values that it closes over. If unsure, it is not."""
    closed = jax.make_jaxpr(sampler)(key)
    return _is_smooth(closed, [False])


def _is_smooth(closed: ClosedJaxpr, moves: list[bool]) -> bool:
    """For inputs that are all random, and of which some move."""
    flat = Flat(closed)
    random = set(flat.inputs)
    moving = {slot for slot, flag in zip(flat.inputs, moves, strict=True) if flag}
    moving |= {
        s for s, a in flat.constants.items() if isinstance(a, jax.core.Tracer) and is_real(a)
    }
    for op in flat.operations:
        if is_random := not random.isdisjoint(op.inputs):
            random.update(op.outputs)
        if moving.isdisjoint(op.inputs):
            continue
        if op.name in _OPAQUE or (is_random and not _keeps_smooth(op)):
            return False
        moving.update(s for s, a in zip(op.outputs, op.eqn.outvars, strict=True) if is_real(a.aval))
    return True


def _keeps_smooth(op: Operation) -> bool:
    if op.name == "scan":
        body = op.params["jaxpr"]
        return _is_smooth(body, [is_real(aval) for aval in body.in_avals])
    known = op.rearranges or op.name in _SMOOTH or composite_name(op.eqn) == "logaddexp"
    return known and all(is_real(variable.aval) for variable in op.eqn.outvars)
