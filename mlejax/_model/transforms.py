"""Each constraint's map from unconstrained coordinates u to one array of parameters.

Every map is built so that a face of the constraint's boundary is reached when *one* coordinate
runs to infinity, and so that a change of units shifts a coordinate and stretches none. The
verdict relies on both. `free` is a static mask of the array's elements that are not fixed, and
`value` supplies the fixed ones.
"""

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.linalg import block_diagonal
from mlejax._model.masks import picked, replaced

# Sums and symmetry that were computed in float32 still count as exact.
_SLACK = 1e-6


class Constraint(abc.ABC):
    """The type of the members of ``mle.constraints``. It is not meant to be subclassed."""

    @abc.abstractmethod
    def _forward(self, u: Array, value: Array, free: np.ndarray) -> Array:
        """The parameter at the coordinates `u`."""

    @abc.abstractmethod
    def _inverse(self, value: Array, free: np.ndarray) -> Array:
        """The coordinates of `value`."""

    @abc.abstractmethod
    def _ends(self, free: np.ndarray) -> np.ndarray:
        """A row per coordinate: whether u → −∞, and whether u → +∞, ends on a finite bound."""

    @abc.abstractmethod
    def _violations(self, value: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Where `value`, with any leading axes, is outside. Only fixed elements may touch."""

    def limits(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """The lower and upper bound of each element of a parameter of this shape."""
        return [np.full(shape, -np.inf), np.full(shape, np.inf)]

    def _refusal(self, free: np.ndarray) -> str | None:
        """Why a parameter of this shape, with these free elements, cannot be handled."""
        return None

    def _item_sizes(self, free: np.ndarray) -> np.ndarray:
        """The number of coordinates of each item: equal stretches, which are mapped apart."""
        return free.ravel().astype(int)

    def _tangent(self, free: np.ndarray) -> np.ndarray:
        """A basis, in columns, of the directions in which the flattened parameter may move."""
        return np.eye(free.size)[:, free.ravel()]

    def _project(self, vector: Array) -> Array:
        """The orthogonal projection of `vector` onto the tangent space, with nothing fixed."""
        return vector

    def _around_fixed(self, value: Any, free: np.ndarray) -> Any:
        """A start, with any leading axes, after some of its elements have been overridden."""
        return value


def _between(u: Array, lo: Any, hi: Any) -> Array:
    # Measured from the nearer bound, so that both are approached with full relative precision.
    return jnp.where(u > 0, hi - (hi - lo) * jax.nn.sigmoid(-u), lo + (hi - lo) * jax.nn.sigmoid(u))


@dataclasses.dataclass(frozen=True, repr=False)
class Bounds(Constraint):
    """Elementwise bounds, flattened so that they hash by value."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    shape: tuple[int, ...]

    def limits(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [np.broadcast_to(np.reshape(b, self.shape), shape) for b in (self.lower, self.upper)]

    def _refusal(self, free: np.ndarray) -> str | None:
        try:
            self.limits(free.shape)
        except ValueError:
            return f"its bounds have shape {self.shape}, which does not broadcast to {free.shape}"
        return None

    def _ends(self, free: np.ndarray) -> np.ndarray:
        return np.stack([np.isfinite(bound[free]) for bound in self.limits(free.shape)], axis=1)

    def _by_kind(self, z: Array, free: np.ndarray, *maps: Callable[..., Array]) -> Array:
        """Apply the map for a lower bound, an upper bound or both to the elements that have it."""
        lo, hi = (bound[free].astype(z.dtype) for bound in self.limits(free.shape))
        kinds = np.isfinite(lo) + 2 * np.isfinite(hi)
        for kind, apply in enumerate(maps, start=1):
            if (at := kinds == kind).any():
                z = replaced(z, at, apply(picked(z, at), lo[at], hi[at]))
        return z

    def _forward(self, u: Array, value: Array, free: np.ndarray) -> Array:
        moved = self._by_kind(
            u, free, lambda u, lo, _: lo + jnp.exp(u), lambda u, _, hi: hi - jnp.exp(-u), _between
        )
        return replaced(value.ravel(), free.ravel(), moved).reshape(free.shape)

    def _inverse(self, value: Array, free: np.ndarray) -> Array:
        return self._by_kind(
            picked(value.ravel(), free.ravel()),
            free,
            lambda v, lo, _: jnp.log(v - lo),
            lambda v, _, hi: -jnp.log(hi - v),
            lambda v, lo, hi: jnp.log(v - lo) - jnp.log(hi - v),
        )

    def _violations(self, value: np.ndarray, free: np.ndarray) -> np.ndarray:
        lo, hi = self.limits(free.shape)
        return ~np.where(free, (lo < value) & (value < hi), (lo <= value) & (value <= hi))

    def __repr__(self) -> str:
        lo, hi = (bound.tolist() for bound in self.limits(self.shape))
        if hi == math.inf:
            return "real" if lo == -math.inf else "positive" if lo == 0 else f"greater_than({lo})"
        if lo == -math.inf:
            return f"less_than({hi})"
        return "unit_interval" if (lo, hi) == (0, 1) else f"interval({lo}, {hi})"


class _Stacked(Constraint):
    """A constraint on the last `rank` axes, repeated over the others."""

    rank = 1

    @abc.abstractmethod
    def _forward_one(self, u: Array, value: Array, free: np.ndarray) -> Array: ...

    @abc.abstractmethod
    def _inverse_one(self, value: Array, free: np.ndarray) -> Array: ...

    @abc.abstractmethod
    def _ends_one(self, free: np.ndarray) -> list[tuple[bool, bool]]: ...

    def _tangent_one(self, free: np.ndarray) -> np.ndarray:
        return super()._tangent(free)

    def _items(self, array: Any) -> Any:
        return array.reshape(-1, *array.shape[-self.rank :])

    def _runs(self, free: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Neighbouring items with the same free elements, which can be mapped together."""
        start = 0
        for _, run in itertools.groupby(self._items(free), key=np.ndarray.tobytes):
            masks = list(run)
            yield slice(start, start + len(masks)), masks[0]
            start += len(masks)

    def _refusal(self, free: np.ndarray) -> str | None:
        if free.ndim < self.rank or len(set(free.shape[-self.rank :])) > 1:
            needed = "a vector" if self.rank == 1 else "a square matrix"
            return f"it needs {needed}, and the parameter has shape {free.shape}"
        return None

    def _ends(self, free: np.ndarray) -> np.ndarray:
        ends = [end for mask in self._items(free) for end in self._ends_one(mask)]
        return np.array(ends, bool).reshape(-1, 2)

    def _item_sizes(self, free: np.ndarray) -> np.ndarray:
        return np.array([len(self._ends_one(mask)) for mask in self._items(free)], int)

    def _tangent(self, free: np.ndarray) -> np.ndarray:
        return block_diagonal(list(map(self._tangent_one, self._items(free))))

    def _forward(self, u: Array, value: Array, free: np.ndarray) -> Array:
        parts = []
        for run, mask in self._runs(free):
            part, size = self._items(value)[run], len(self._ends_one(mask))
            if size:
                own, u = jnp.split(u, [len(part) * size])
                forward = jax.vmap(lambda u, v, mask=mask: self._forward_one(u, v, mask))
                part = forward(own.reshape(-1, size), part)
            parts.append(part)
        return jnp.concatenate(parts).reshape(free.shape)

    def _inverse(self, value: Array, free: np.ndarray) -> Array:
        parts = [
            jax.vmap(lambda v, mask=mask: self._inverse_one(v, mask))(self._items(value)[run])
            for run, mask in self._runs(free)
            if self._ends_one(mask)
        ]
        return jnp.concatenate([part.ravel() for part in parts])


def _break_stick(u: Array) -> Array:
    """len(u) + 1 shares of 1: share k takes the fraction sigmoid(u[k]) of what is left."""
    one = jnp.ones(1, u.dtype)
    left = jnp.concatenate([one, jnp.exp(jnp.cumsum(jax.nn.log_sigmoid(-u)))])
    return left * jnp.concatenate([jax.nn.sigmoid(u), one])


def _mend_stick(shares: Array) -> Array:
    return jnp.log(shares[:-1]) - jnp.log(jnp.cumsum(shares[:0:-1])[::-1])


@dataclasses.dataclass(frozen=True, repr=False)
class Simplex(_Stacked):
    """The free elements share what the fixed ones leave."""

    def limits(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [np.zeros(shape), np.ones(shape)]

    def _ends_one(self, free: np.ndarray) -> list[tuple[bool, bool]]:
        return [(True, True)] * max(int(free.sum()) - 1, 0)

    def _tangent_one(self, free: np.ndarray) -> np.ndarray:
        columns = np.eye(free.size)[:, free]
        return columns[:, :-1] - columns[:, -1:]

    def _project(self, vector: Array) -> Array:
        return vector - jnp.mean(vector, axis=-1, keepdims=True)

    def _around_fixed(self, value: Any, free: np.ndarray) -> Any:
        xp, free = np if isinstance(value, np.ndarray) else jnp, np.broadcast_to(free, value.shape)
        held, own = (xp.where(mask, value, 0).sum(-1, keepdims=True) for mask in (~free, free))
        return xp.where(free, value * (1 - held) / xp.where(own > 0, own, 1), value)

    def _forward_one(self, u: Array, value: Array, free: np.ndarray) -> Array:
        left = 1 - jnp.sum(jnp.where(free, 0, value))
        return value.at[np.nonzero(free)].set(left * _break_stick(u))

    def _inverse_one(self, value: Array, free: np.ndarray) -> Array:
        return _mend_stick(value[np.nonzero(free)])

    def _violations(self, value: np.ndarray, free: np.ndarray) -> np.ndarray:
        inside = np.where(free, value > 0, value >= 0)
        return ~(inside & (abs(value.sum(-1, keepdims=True) - 1) < _SLACK))

    def __repr__(self) -> str:
        return "simplex"


@dataclasses.dataclass(frozen=True, repr=False)
class Ordered(_Stacked):
    """Each stretch of free elements lies between its fixed neighbours, where it has them."""

    @staticmethod
    def _stretches(free: np.ndarray) -> list[tuple[int, int]]:
        edges = np.flatnonzero(np.diff(free, prepend=False, append=False))
        return [(int(a), int(b)) for a, b in edges.reshape(-1, 2)]

    def _ends_one(self, free: np.ndarray) -> list[tuple[bool, bool]]:
        ends = [
            (True, a > 0 and b < len(free)) for a, b in self._stretches(free) for _ in range(a, b)
        ]
        return [(False, False), *ends[1:]] if free.all() else ends

    def _forward_one(self, u: Array, value: Array, free: np.ndarray) -> Array:
        if free.all():
            return jnp.cumsum(jnp.concatenate([u[:1], jnp.exp(u[1:])]))
        for a, b in self._stretches(free):
            own, u = u[: b - a], u[b - a :]
            if a == 0:
                part = value[b] - jnp.cumsum(jnp.exp(own)[::-1])[::-1]
            elif b == len(free):
                part = value[a - 1] + jnp.cumsum(jnp.exp(own))
            else:
                part = value[a - 1] + (value[b] - value[a - 1]) * jnp.cumsum(_break_stick(own))[:-1]
            value = value.at[a:b].set(part)
        return value

    def _inverse_one(self, value: Array, free: np.ndarray) -> Array:
        if free.all():
            return jnp.concatenate([value[:1], jnp.log(jnp.diff(value))])
        parts = []
        for a, b in self._stretches(free):
            gaps = jnp.diff(value[max(a - 1, 0) : b + 1])
            parts.append(_mend_stick(gaps) if a > 0 and b < len(free) else jnp.log(gaps))
        return jnp.concatenate(parts)

    def _violations(self, value: np.ndarray, free: np.ndarray) -> np.ndarray:
        before, after = value[..., :-1], value[..., 1:]
        rising = np.where(free[..., 1:] | free[..., :-1], before < after, before <= after)
        return ~np.concatenate([~np.isnan(value[..., :1]), rising], axis=-1) | (
            free & np.isinf(value)
        )

    def __repr__(self) -> str:
        return "ordered"


@dataclasses.dataclass(frozen=True, repr=False)
class Covariance(_Stacked):
    """Log standard deviations and partial correlations tanh(u), which vary independently.

    See Lewandowski, Kurowicka and Joe (2009) for the partial correlations of a C-vine.
    """

    unit_diagonal: bool
    rank = 2

    def limits(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        diagonal = np.broadcast_to(np.eye(shape[-1], dtype=bool), shape)
        if self.unit_diagonal:
            return [np.where(diagonal, 1.0, -1.0), np.ones(shape)]
        return [np.where(diagonal, 0.0, -np.inf), np.full(shape, np.inf)]

    def _refusal(self, free: np.ndarray) -> str | None:
        if (reason := super()._refusal(free)) is not None:
            return reason
        if any(mask.any() and not mask.all() for mask in self._items(free)):
            return "it can be fixed only as a whole; build the matrix from separate parameters"
        return None

    def _ends_one(self, free: np.ndarray) -> list[tuple[bool, bool]]:
        size = len(free) if free.all() else 0
        scales = [] if self.unit_diagonal else [(True, False)] * size
        return scales + [(True, True)] * (size * (size - 1) // 2)

    def _tangent_one(self, free: np.ndarray) -> np.ndarray:
        size = len(free)
        rows, columns = np.tril_indices(size if free.all() else 0, -1 if self.unit_diagonal else 0)
        basis = np.zeros((size, size, len(rows)))
        basis[rows, columns, np.arange(len(rows))] = basis[columns, rows, np.arange(len(rows))] = 1
        return basis.reshape(size * size, -1)

    def _project(self, vector: Array) -> Array:
        held = np.eye(vector.shape[-1], dtype=bool) & self.unit_diagonal
        return jnp.where(np.broadcast_to(held, vector.shape), 0, (vector + vector.mT) / 2)

    def _forward_one(self, u: Array, value: Array, free: np.ndarray) -> Array:
        size = len(free)
        log_scales, u = jnp.split(u, [0 if self.unit_diagonal else size])
        z = jnp.zeros_like(value).at[np.tril_indices(size, -1)].set(u)
        # Each row of the Cholesky factor has length 1; an entry leaves sech(z) of what remains.
        log_sech = math.log(2) - jnp.logaddexp(z, -z)
        left = jnp.exp(jnp.cumsum(log_sech, axis=1) - log_sech)
        diagonal = np.eye(size, dtype=bool)
        factor = left * jnp.where(diagonal, 1, jnp.tanh(z))
        matrix = jnp.where(diagonal, 1, factor @ factor.T)
        if not self.unit_diagonal:
            matrix = matrix * jnp.outer(jnp.exp(log_scales), jnp.exp(log_scales))
        return (matrix + matrix.T) / 2

    def _inverse_one(self, value: Array, free: np.ndarray) -> Array:
        scales = jnp.sqrt(jnp.diagonal(value))
        factor = jnp.linalg.cholesky(value / jnp.outer(scales, scales))
        remaining = jnp.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1]
        rows, columns = np.tril_indices(len(free), -1)
        u = jnp.arcsinh(factor[rows, columns] / jnp.sqrt(remaining[rows, columns + 1]))
        return u if self.unit_diagonal else jnp.concatenate([jnp.log(scales), u])

    def _violations(self, value: np.ndarray, free: np.ndarray) -> np.ndarray:
        variances = np.diagonal(value, axis1=-2, axis2=-1)
        good = np.isfinite(value).all((-2, -1)) & (variances >= 0).all(-1)
        if self.unit_diagonal:
            good &= (abs(variances - 1) < _SLACK).all(-1)
        scales = np.sqrt(np.where(good[..., None] & (variances > 0), variances, 1))
        unit = np.where(good[..., None, None], value, 0) / scales[..., None] / scales[..., None, :]
        good &= (abs(unit - unit.swapaxes(-1, -2)) < _SLACK).all((-2, -1))
        good &= np.linalg.eigvalsh(unit)[..., 0] > np.where(free.any((-2, -1)), 1e-15, -_SLACK)
        return np.broadcast_to(~good[..., None, None], value.shape)

    def __repr__(self) -> str:
        return "correlation" if self.unit_diagonal else "positive_definite"
