"""JAX's primitives in NumPy, for plain arrays and for `Lanes`.

A rule takes an equation's parameters by name, and `ins` and `out` for the types of its operands and
first result. It returns the function of the operands. One that meets a parameter that it does not
name is not used, so that a new JAX can make it slow but not wrong.
"""

import functools
import importlib
import inspect
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from mlejax._core.arrays import nan_on_failure
from mlejax._core.lanes import Lanes, block_of, over_stacks, take
from mlejax._jaxpr import threefry

Function = Callable[..., Any]

# Parameters that are hints, or that the result's type already shows.
_HINTS = frozenset(
    """accuracy indices_are_sorted index_dtype is_stable new_dtype out_sharding precision
    preferred_element_type sharding unique_indices update_consts update_jaxpr weak_type
    """.split()  # noqa: SIM905
)
_OF_KEYS = "random_bits", "random_fold_in", "random_split", "slice", "squeeze", "unstack"
_RULES: dict[str, Callable[..., Function | None]] = {}


def in_numpy(eqn: JaxprEqn) -> Function | None:
    """The function of the equation's operands; None if there is none."""
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    rule = _RULES.get(eqn.primitive.name)
    kinds = (getattr(aval, "dtype", None) for aval in avals)
    if eqn.primitive.name.startswith("random_") and not jax.threefry_partitionable.value:
        return None  # JAX's older stream is left to JAX.
    known_kind = threefry.is_key if eqn.primitive.name in _OF_KEYS else is_plain
    if rule is None or not all(is_plain(kind) or known_kind(kind) for kind in kinds):
        return None
    named = _named(rule)
    if any(v is not None and k not in named and k not in _HINTS for k, v in eqn.params.items()):
        return None
    known = eqn.params | {"ins": avals[: len(eqn.invars)], "out": avals[len(eqn.invars)]}
    return rule(*(known.get(name) for name in named))


def is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype != np.float16


@functools.cache
def _named(rule: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(rule).parameters)


def _define(**rules: Callable[..., Function | None]) -> None:
    _RULES.update({name.rstrip("_"): rule for name, rule in rules.items()})


def _always(function: Function) -> Callable[[], Function]:
    return lambda: function


def _special(name: str) -> Callable[[], Function]:
    # SciPy takes as long to import as a first fit, so it waits until it is needed.
    return lambda: getattr(importlib.import_module("scipy.special"), name)


# ---- Elementwise

_SAME = "abs acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1 floor log"
_SAME += " log1p log2 nextafter sign sin sinh sqrt square tan tanh"
_define(**{name: _always(getattr(np, name)) for name in _SAME.split()})
_SAME = "add sub mul neg eq ne lt le gt ge and_ or_ xor"
_define(**{name: _always(getattr(operator, name)) for name in _SAME.split()})
_define(**{name: _special(name) for name in ("digamma", "erf", "erfc", "zeta")})


def identity(a: Any) -> Any:
    return a


def _integer_pow(y: int) -> Function:
    def power(a: Any, y: int) -> Any:
        if y < 2:
            return a**0 if y == 0 else a if y == 1 else 1 / power(a, -y)
        half = power(a, y // 2)
        return half * half * a if y % 2 else half * half

    return functools.partial(power, y=y)


def _polygamma(out: Any) -> Function:
    special = importlib.import_module("scipy.special")

    def polygamma(n: Any, x: Any) -> Any:
        higher = (-1) ** (n + 1) * special.gamma(n + 1) * special.zeta(n + 1, x)
        plain = type(n) is not Lanes and np.all(n > 0)
        return higher if plain else np.where(n == 0, special.digamma(x), higher)

    return polygamma


def _convert(ins: Any, out: Any) -> Function:
    if ins[0].dtype == out.dtype:
        return identity
    if ins[0].dtype.kind != "f" or out.dtype.kind not in "iu":
        return lambda a: a.astype(out.dtype)
    limits = np.iinfo(out.dtype)  # XLA saturates, and makes NaN 0.
    lo, hi = np.asarray([limits.min, limits.max], out.dtype)
    return lambda a: np.where(a >= hi, hi, np.where(a > lo, a.astype(out.dtype), lo * (a == a)))


def _select(which: Any, *cases: Any) -> Any:
    if type(which) is np.bool_:
        return cases[int(which)]
    if which.dtype == bool:
        return np.where(which, cases[1], cases[0])
    return functools.reduce(
        lambda old, k: np.where(which == k, cases[k], old), range(1, len(cases)), cases[0]
    )


def _sinpi(a: Any) -> Any:
    whole = np.rint(a)
    return np.sin(np.pi * (a - whole)) * (1 - 2 * np.abs(np.fmod(whole, 2)))


def _horner(x: Any, *coefficients: Any) -> Any:
    return functools.reduce(lambda total, c: total * x + c, coefficients[::-1])


def _divide_whole(a: Any, b: Any) -> Any:
    return np.where(b == 0, ~(0 * a), (a - np.fmod(a, b)) // b)


_define(
    add_any=_always(operator.add),
    not_=_always(operator.invert),
    div=lambda out: operator.truediv if out.dtype.kind == "f" else _divide_whole,
    rem=lambda out: np.fmod if out.dtype.kind == "f" else lambda a, b: np.fmod(a, b) + a * (b == 0),
    pow=lambda out: (lambda a, b: a ** b.astype(out.dtype)) if out.dtype.kind == "f" else None,
    integer_pow=_integer_pow,
    max=_always(np.maximum),
    min=_always(np.minimum),
    clamp=_always(lambda lo, a, hi: np.minimum(np.maximum(a, lo), hi)),
    round=lambda rounding_method: np.rint if rounding_method.name == "TO_NEAREST_EVEN" else None,
    rsqrt=_always(lambda a: 1 / np.sqrt(a)),
    logistic=_always(lambda a: 1 / (1 + np.exp(-a))),
    one_minus_square=_always(lambda a: (1 + a) * (1 - a)),
    sinpi=_always(_sinpi),
    cospi=_always(lambda a: _sinpi(0.5 - np.abs(np.fmod(a, 2)))),
    atan2pi=_always(lambda a, b: np.atan2(a, b) / np.pi),
    fmuladd=_always(lambda a, b, c: a * b + c),
    polynomial=lambda unroll: _horner,
    regularized_incomplete_beta=_special("betainc"),
    is_finite=_always(np.isfinite),
    lgamma=_special("gammaln"),
    igamma=_special("gammainc"),
    igammac=_special("gammaincc"),
    erf_inv=_special("erfinv"),
    bessel_i0e=_special("i0e"),
    bessel_i1e=_special("i1e"),
    polygamma=_polygamma,
    select_n=_always(_select),
    convert_element_type=_convert,
    bitcast_convert_type=lambda ins, out: (
        over_stacks(lambda a: a.view(out.dtype)) if ins[0].shape == out.shape else None
    ),
    shift_left=_always(np.left_shift),
    shift_right_arithmetic=lambda out: np.right_shift if out.dtype.kind == "i" else None,
    copy=_always(identity),
    stop_gradient=_always(identity),
    optimization_barrier=_always(lambda *arrays: arrays),
)

# ---- Rearranging


def _broadcast(shape: Any, broadcast_dimensions: Any, ins: Any) -> Function | None:
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        return None
    sizes = dict(zip(broadcast_dimensions, ins[0].shape, strict=True))
    spread = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if spread == shape:
        return lambda a: a.reshape(shape)
    return lambda a: np.broadcast_to(a.reshape(spread), shape)


def _slice(start_indices: Any, limit_indices: Any, strides: Any) -> Function:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _split(sizes: Any, axis: int) -> Function:
    ends, before = np.cumsum([0, *sizes]).tolist(), (slice(None),) * axis
    return lambda a: [a[(*before, cut)] for cut in map(slice, ends, ends[1:])]


def _pad(padding_config: Any, ins: Any, out: Any) -> Function:
    source, inside = np.zeros((), int), np.ones((), bool)
    for (lo, _, gap), size, length in zip(padding_config, ins[0].shape, out.shape, strict=True):
        at, between = np.divmod(np.arange(length) - lo, gap + 1)
        source = source[..., None] * size + at
        inside = inside[..., None] & (between == 0) & (at >= 0) & (at < size)
    source = np.where(inside, source, ins[0].size)
    return lambda a, value: np.concatenate([a.reshape(ins[0].size), value.reshape(1)])[source]


def _iota(shape: Sequence[int], axis: int) -> np.ndarray:
    return np.arange(shape[axis]).reshape([-1 if k == axis else 1 for k in range(len(shape))])


_define(
    broadcast_in_dim=_broadcast,
    reshape=lambda new_sizes: lambda a: a.reshape(new_sizes),
    squeeze=lambda dimensions, out: lambda a: a.reshape(out.shape),
    transpose=lambda permutation: lambda a: a.transpose(permutation),
    rev=lambda dimensions: lambda a: np.flip(a, tuple(dimensions)),
    slice=_slice,
    concatenate=lambda dimension: lambda *parts: np.concatenate(parts, dimension),
    stack=lambda axis: lambda *parts: np.stack(parts, axis),
    split=_split,
    unstack=lambda axis: lambda a: [a[(*[slice(None)] * axis, k)] for k in range(a.shape[axis])],
    pad=_pad,
    tile=lambda reps, out: lambda a: a[np.ix_(*map(np.mod, map(np.arange, out.shape), a.shape))],
    empty2=lambda dtype, memory_space, out: lambda: np.zeros(out.shape, dtype),
    iota=lambda dtype, shape, dimension: (
        lambda: np.broadcast_to(_iota(shape, dimension).astype(dtype), shape)
    ),
)

# ---- Indexing: each window's places in the flattened array


def _windows(
    whole: Any, shape: Any, window: Any, numbers: Any, sizes: Any, clips: bool
) -> Callable[[Any], Any]:
    """The flat places of a gather's result or a scatter's updates; past the end if outside."""
    _, dropped, indexed, batching, paired = numbers
    strides = [math.prod(whole[k + 1 :]) for k in range(len(whole))]
    others = [k for k in range(len(shape)) if k not in window]
    kept = [k for k in range(len(whole)) if k not in (*dropped, *batching)]
    pairs = [
        *zip(kept, window, strict=True),
        *zip(batching, (others[k] for k in paired), strict=True),
    ]
    offsets = sum((strides[k] * _iota(shape, axis) for k, axis in pairs), np.zeros((), int))
    spread = tuple(1 if k in window else size for k, size in enumerate(shape))

    def places(indices: Any) -> Any:
        flat, inside = offsets, True
        for column, k in enumerate(indexed):
            start = indices[..., column].reshape(spread).astype(int)
            clipped = np.minimum(np.maximum(start, 0), whole[k] - sizes[k])
            flat, inside = flat + strides[k] * clipped, inside & (clipped == start)
        return np.broadcast_to(flat if clips else np.where(inside, flat, math.prod(whole)), shape)

    return places


def _gather(
    dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any, ins: Any, out: Any
) -> Function:
    clips, size = mode.name != "FILL_OR_DROP", ins[0].size
    places = _windows(
        ins[0].shape, out.shape, dimension_numbers[0], dimension_numbers, slice_sizes, clips
    )

    def gather(a: Any, indices: Any) -> Any:
        flat = a.reshape(size)
        flat = flat if clips else np.concatenate([flat, np.full(1, fill_value, out.dtype)])
        return take(flat, places(indices))

    return gather


def _put(combine: Any, whole: Any, places: Any, updates: Any) -> Any:
    """`whole` with `updates` at these flat places; those past the end are dropped."""
    flat = np.concatenate([whole.reshape(math.prod(whole.shape)), np.zeros(1, whole.dtype)])
    if (block := block_of((whole, places, updates))) is not None:
        flat, updates = np.array(block.spread(flat)), block.spread(updates)
        places = block.spread(places), np.arange(len(block.active))
    write: Any = operator.setitem if combine is None else combine.at
    write(flat, places, updates)
    return (flat if block is None else Lanes(flat, block))[:-1].reshape(whole.shape)


def _scatter(combine: Any) -> Callable[..., Function]:
    def rule(dimension_numbers: Any, mode: Any, ins: Any) -> Function:
        window, dropped, _, batching, _ = dimension_numbers
        whole, shape, lengths = ins[0].shape, ins[2].shape, iter(window)
        single = (*dropped, *batching)
        sizes = [1 if k in single else shape[next(lengths)] for k in range(len(whole))]
        places = _windows(whole, shape, window, dimension_numbers, sizes, mode.name == "CLIP")
        return lambda a, indices, updates: _put(combine, a, places(indices), updates)

    return rule


def _window(whole: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> Any:
    flat: Any = np.zeros((), int)
    for start, length, size in zip(starts, whole, sizes, strict=True):
        flat = flat[..., None] * length + np.minimum(np.maximum(start, 0), length - size)
        flat = flat + np.arange(size)
    return flat


def _dynamic_slice(slice_sizes: Any, ins: Any) -> Function:
    def cut(a: Any, *starts: Any) -> Any:
        if block_of(starts) is not None:
            return take(a.reshape(ins[0].size), _window(a.shape, slice_sizes, starts))
        firsts = map(np.clip, starts, [0] * a.ndim, np.subtract(a.shape, slice_sizes))
        return a[tuple(slice(k, k + n) for k, n in zip(firsts, slice_sizes, strict=True))]

    return cut


_define(
    gather=_gather,
    scatter=_scatter(None),
    dynamic_slice=_dynamic_slice,
    dynamic_update_slice=_always(
        lambda a, part, *starts: _put(None, a, _window(a.shape, part.shape, starts), part)
    ),
    **{"scatter-add": _scatter(np.add), "scatter-mul": _scatter(np.multiply)},
)

# ---- Random integers. Floats are left to XLA, so that a seed always gives the same digits.


def _random_bits(bit_width: int, shape: Any, num_streams: int | None) -> Function | None:
    words = functools.partial(threefry.words, shape=shape, width=bit_width)
    return (
        words if num_streams is None else (lambda key: [words(key)]) if num_streams == 1 else None
    )


_define(
    random_fold_in=_always(threefry.hashed),
    random_split=lambda shape: functools.partial(threefry.words, shape=shape),
    random_bits=_random_bits,
)

# ---- Along axes


def _reduce(ufunc: np.ufunc, initial: float | None = None) -> Callable[..., Function]:
    def rule(axes: Sequence[int], out: Any) -> Function:
        empty: Any = {"initial": initial} if initial is not None and out.dtype.kind == "f" else {}
        return functools.partial(ufunc.reduce, axis=tuple(axes), dtype=out.dtype, **empty)

    return rule


def _accumulate(ufunc: np.ufunc) -> Callable[..., Function]:
    def rule(axis: int, reverse: bool, out: Any) -> Function:
        turn: Any = (lambda a: np.flip(a, axis)) if reverse else identity
        return lambda a: turn(ufunc.accumulate(turn(a), axis=axis, dtype=out.dtype))

    return rule


def _sort(dimension: int, num_keys: int, out: Any) -> Function:
    @over_stacks
    def sort(*arrays: Any) -> Any:
        order = np.lexsort(arrays[:num_keys][::-1], dimension - out.ndim)
        return [np.take_along_axis(a, order, dimension - out.ndim) for a in arrays]

    return sort


_define(
    reduce_sum=_reduce(np.add),
    reduce_prod=_reduce(np.multiply),
    reduce_max=_reduce(np.maximum, -np.inf),
    reduce_min=_reduce(np.minimum, np.inf),
    reduce_and=_reduce(np.bitwise_and),
    reduce_or=_reduce(np.bitwise_or),
    argmax=lambda axes, out: lambda a: np.argmax(a, axes[0]).astype(out.dtype),
    argmin=lambda axes, out: lambda a: np.argmin(a, axes[0]).astype(out.dtype),
    cumsum=_accumulate(np.add),
    cumprod=_accumulate(np.multiply),
    cummax=_accumulate(np.maximum),
    cummin=_accumulate(np.minimum),
    cumlogsumexp=_accumulate(np.logaddexp),
    sort=_sort,
)

# ---- Linear algebra


def _dot(dimension_numbers: Any, ins: Any, out: Any) -> Function:
    def arranged(side: int) -> Function:
        summed, batch = (list(axes[side]) for axes in dimension_numbers)
        shape = ins[side].shape
        own = [k for k in range(len(shape)) if k not in summed + batch]
        groups = [batch] * bool(batch) + ([summed, own] if side else [own, summed])
        order = [k for group in groups for k in group]
        sizes = tuple(math.prod(shape[k] for k in group) for group in groups)
        return lambda a: a.transpose(order).reshape(sizes)

    left, right = arranged(0), arranged(1)
    product = operator.matmul if dimension_numbers[0][0] else operator.mul
    return lambda a, b: product(left(a), right(b)).reshape(out.shape).astype(out.dtype)


def _triangular_solve(
    left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Function:
    @nan_on_failure
    def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a = np.tril(a) if lower else np.triu(a)
        a = np.where(np.eye(a.shape[-1], dtype=bool), 1, a) if unit_diagonal else a
        turned = transpose_a == left_side
        a, b = a.mT if turned else a, b if left_side else b.mT
        # Reversed if need be, the triangle is an upper one, which LAPACK solves without pivoting.
        order = slice(None, None, -1 if lower != turned else 1)
        x = np.linalg.solve(a[..., order, order], b[..., order, :])[..., order, :]
        return x if left_side else x.mT

    return solve


def _qr(pivoting: bool, full_matrices: bool, use_magma: Any) -> Function | None:
    mode = "complete" if full_matrices else "reduced"
    return None if pivoting else functools.partial(nan_on_failure(np.linalg.qr), mode=mode)


def _eigh(lower: bool, sort_eigenvalues: bool) -> Function:
    return lambda a: nan_on_failure(np.linalg.eigh)(a, UPLO="L" if lower else "U")[::-1]


_define(
    dot_general=_dot,
    cholesky=_always(nan_on_failure(np.linalg.cholesky)),
    triangular_solve=_triangular_solve,
    qr=_qr,
    eigh=_eigh,
    platform_index=lambda platforms: (
        lambda: np.int32(
            next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
        )
    ),
)
