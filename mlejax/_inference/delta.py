"""A function of the parameters, and its derivatives: the delta method."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.arrow_factor import densely, is_arrow
from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype, full_products
from mlejax._core.statics import hidden, revealed
from mlejax._inference.fitted import array_module
from mlejax._jaxpr.interpreter import Interpreted, NeedsCompiling
from mlejax._model.density import call
from mlejax._model.snapshots import Forms, Pinned, Snapshot, Use
from mlejax._model.space import Space, path_name
from mlejax._run.batch import Batch, in_lanes
from mlejax._run.limits import MAX_DENSE

# From so many entries of `theta` on, a few functions are differentiated in reverse.
_MANY_ENTRIES, _LARGEST_JACOBIAN = 500, 2**25


@dataclasses.dataclass(frozen=True)
class Quantity:
    """`fn` of the parameters as a flat vector, or with no `fn` the parameters themselves."""

    space: Space
    fn: Pinned | None
    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    # `fn` compares by its code alone.
    snapshot: Snapshot | None = None
    labels: tuple[str, ...] | None = None

    @classmethod
    def of(cls, space: Space, fn: Callable[[Any], Any] | None = None) -> "Quantity":
        if fn is None:
            return cls(space, None, space.tree, tuple(leaf.shape for leaf in space.leaves))
        if not callable(fn):
            raise InputError(f"fn is {fn!r}. Pass a function of params, written in JAX.")
        pinned = Snapshot.of(fn).pinned(Use(_call, Forms.of(space)))
        theta = jax.ShapeDtypeStruct((len(space.free),), float_dtype())
        result = jax.eval_shape(lambda theta: _call(pinned, space.unravel(theta)), theta)
        leaves, tree = jax.tree.flatten(result)
        if not sum(leaf.size for leaf in leaves) or any(a.dtype.kind != "f" for a in leaves):
            raise InputError(
                f"fn returned {result}. Return real numbers that vary smoothly with params."
            )
        return cls(space, pinned, tree, tuple(leaf.shape for leaf in leaves), pinned.snapshot)

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def labelled(self, labels: list[str]) -> "Quantity":
        """With these names for equal runs of its entries."""
        run = self.size // len(labels)
        names = (f"{label}[{k}]" if run > 1 else label for label in labels for k in range(run))
        return dataclasses.replace(self, labels=tuple(names))

    @property
    def names(self) -> list[str]:
        """A label for each entry."""
        if self.labels is not None:
            return list(self.labels)
        if self.fn is None:
            return list(self.space.names)
        pairs = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes))))
        return [
            path_name(path).replace("params", "fn", 1) + (str(list(at)) if at else "")
            for path, k in pairs
            for at in np.ndindex(self.shapes[k])
        ]

    @property
    def function(self) -> Pinned | None:
        """`fn` in the working precision."""
        return self.fn and self.fn.for_forms(Forms.of(self.space))

    def shaped(self, flat: Any) -> Any:
        """A flat result, with any leading axes, in the form that `fn` returns."""
        if self.fn is None:
            return revealed(self.space.unravel(flat.copy()))
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        leaves = (
            flat[..., a:b].reshape(flat.shape[:-1] + shape).copy()[()]
            for a, b, shape in zip(ends, ends[1:], self.shapes, strict=False)
        )
        return self.tree.unflatten(leaves)

    def values(self, theta: Any) -> Any:
        """The flat value at each `theta`, under any leading axes."""
        if self.fn is None:
            return theta
        return _over_leading(self, None, theta)

    def jacobian(self, theta: Any) -> Any:
        """∂value/∂theta at each `theta`; 0 for fixed entries."""
        xp, space, size = array_module(theta), self.space, len(self.space.free)
        if size > MAX_DENSE and size * self.size > _LARGEST_JACOBIAN:
            raise InputError(
                f"The gradient of fn is a {self.size} × {size} matrix, and the limit is "
                f"{_LARGEST_JACOBIAN:,} entries. Return fewer numbers at once."
            )
        if self.fn is None:
            identity = np.diag(space.free).astype(theta.dtype)
            return xp.broadcast_to(identity, theta.shape[:-1] + identity.shape)

        def by(mode: Any) -> Any:
            slopes = _over_leading(self, mode, theta)
            return xp.where(np.broadcast_to(space.free, slopes.shape), slopes, 0)

        if xp is np and size > max(_MANY_ENTRIES, self.size):
            # Forward mode would move all the entries at once, in a square matrix.
            with contextlib.suppress(ValueError):
                slopes = by(jax.jacrev)
                if size > MAX_DENSE or np.isfinite(slopes).all():
                    return slopes
        slopes = by(jax.jacfwd)
        if xp is np and np.isnan(slopes[np.isfinite(theta).all(axis=-1)]).any():
            # One infinite derivative on a bound spoils every entry in forward mode.
            with contextlib.suppress(ValueError):
                slopes = np.where(np.isnan(slopes), by(jax.jacrev), slopes)
        return slopes


def value_at(space: Space, fn: Pinned | None, theta: Array) -> Array:
    """`flat_value` at one `theta`."""
    return flat_value(fn, space.unravel(theta))


def flat_params(params: Any) -> Array:
    """`theta`, from the pytree that a user's function is given."""
    return flat_value(None, hidden(params))


def flat_value(fn: Pinned | None, params: Any) -> Array:
    """A quantity's `function` at one problem's pytree."""
    value = params if fn is None else _call(fn, params)
    return jnp.concatenate([jnp.ravel(a).astype(float_dtype()) for a in jax.tree.leaves(value)])


def _call(fn: Callable[[Any], Any], params: Any, data: Any = ()) -> Any:
    value = call("fn", lambda params, _: fn(params), params, (), None)

    def is_vector(node: Any) -> bool:
        return type(node) is list and bool(node) and all(map(jnp.isscalar, node))

    return jax.tree.map(jnp.asarray, value, is_leaf=is_vector)


def _over_leading(quantity: Quantity, mode: Any, theta: Any) -> Any:
    """The value, or its Jacobian by `mode`. A fresh lambda compiles nothing."""
    fn: Any = functools.partial(value_at, quantity.space, quantity.function)
    fn = fn if mode is None else mode(fn)
    if array_module(theta) is np and theta.size:
        rows = np.asarray(theta, float_dtype()).reshape(-1, theta.shape[-1])
        with contextlib.suppress(NeedsCompiling):
            program = Interpreted(fn, [jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)])
            values = in_lanes(program, Batch([rows], (True,)))
            return values.reshape(theta.shape[:-1] + values.shape[1:])
    for _ in range(theta.ndim - 1):
        fn = jax.vmap(fn)
    return array_module(theta).asarray(fn(jnp.asarray(theta, float_dtype())))


@full_products()
def propagate(jacobian: Any, factor: Any) -> Any:
    """The factor of a quantity's covariance: NaN where it is not estimable."""
    if is_arrow(factor) and type(jacobian) is np.ndarray:
        return factor.propagated(jacobian)
    xp = array_module(jacobian, factor := densely(factor))
    unknown = xp.isnan(factor).any(axis=-1)[..., None, :]
    loose = unknown[..., 0, :] & (xp.abs(factor) > 0).any(axis=-1)
    if xp is np and loose.any():
        unknown = unknown & ~(
            loose[..., None, :] & _is_estimable(jacobian, factor, loose)[..., None]
        )
    with np.errstate(invalid="ignore", over="ignore"):
        product = xp.where(unknown, 0, jacobian) @ xp.where(xp.isnan(factor), 0, factor)
    failed = (unknown | (factor == 0).all(axis=-1)[..., None, :]).all(axis=-1) & unknown.any(
        axis=-1
    )
    return xp.where(((unknown & (jacobian != 0)).any(axis=-1) | failed)[..., None], np.nan, product)


def _is_estimable(jacobian: np.ndarray, factor: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """Whether each gradient's part in the `loose` entries lies in the span of the factor's."""
    chosen = loose.any(axis=-1)
    jacobian = np.broadcast_to(jacobian, chosen.shape + jacobian.shape[-2:])
    rows = np.where(loose[chosen][..., None], np.nan_to_num(factor[chosen]), 0)
    sizes = np.where(loose[chosen], np.linalg.norm(rows, axis=-1), np.inf)
    vectors, values, _ = np.linalg.svd(rows / sizes[..., None], full_matrices=False)
    tolerance = np.finfo(factor.dtype).eps ** 0.4
    span = vectors * (values > tolerance * values[..., :1])[..., None, :]
    estimable = np.zeros(jacobian.shape[:-1], bool)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = jacobian[chosen] / sizes[..., None, :]
        rest = np.linalg.norm(slopes - slopes @ span @ span.swapaxes(-1, -2), axis=-1)
        estimable[chosen] = rest <= tolerance * np.linalg.norm(slopes, axis=-1)
    return estimable


@full_products()
def lengths(factor: Any) -> Any:
    """The standard errors that a factor gives."""
    if is_arrow(factor):
        return factor.lengths()
    xp = array_module(factor := densely(factor))
    return xp.sqrt(xp.einsum("...ij,...ij->...i", factor, factor))


@full_products()
def gram(factor: Any) -> Any:
    """The covariance that a factor gives. An entry that is constant covaries with nothing."""
    xp = array_module(factor := densely(factor))
    varies = (factor != 0).any(axis=-1)
    both = varies[..., :, None] & varies[..., None, :]
    return xp.where(both, factor @ xp.swapaxes(factor, -1, -2), 0)


def rank(factor: Any) -> Any:
    """The number of directions in which a factor varies."""
    if is_arrow(factor):
        return factor.rank
    return (abs(densely(factor)) > 0).any(axis=-2).sum(axis=-1)


def moved(factor: Any, step: np.ndarray) -> np.ndarray:
    """The move of `theta` for a `step` along the columns of a concrete factor."""
    if is_arrow(factor):
        return factor.times(step)
    return np.einsum("...ij,...j->...i", np.nan_to_num(densely(factor)), step)
