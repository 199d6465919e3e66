"""The factor F of a covariance F Fᵀ whose information is an arrow, in memory linear in its rows."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.precision import is_traced

# The share of a gradient that may lie along level directions, as for a dense factor.
_ESTIMABLE = np.finfo(float).eps ** 0.4


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["columns", "local", "shared", "local_level", "shared_level", "fault"],
    meta_fields=["width"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class ArrowFactor:
    """F is `width` sparse columns, then the dense columns `shared`; a row for each entry of `theta`.

    Attributes:
        columns: For each row, the q sparse columns that are its group's.
        local: Its numbers in them.
        local_level: In the same places, the directions along which the likelihood is level. A
            function can be estimated if none of these moves it.
        shared_level: Likewise, as dense columns.
        fault: Whether a row has no standard error for another reason, as on a bound.
    """

    columns: Any
    local: Any
    shared: Any
    local_level: Any
    shared_level: Any
    fault: Any
    width: int

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.shared.shape[:-1], self.width + self.shared.shape[-1]

    @property
    def is_plain(self) -> bool:
        """Whether it is one fit's, in NumPy. The user's own transforms may make it otherwise."""
        return type(self.local) is np.ndarray and self.local.ndim == 2

    @property
    def known(self) -> Any:
        """For each row, whether it has a standard error."""
        loose = (self.local_level != 0).any(axis=-1) | (self.shared_level != 0).any(axis=-1)
        return ~(loose | self.fault)

    @property
    def rank(self) -> int:
        """The number of columns that are not 0."""
        return len(np.unique(self.columns[self.local != 0])) + int(self.shared.any(axis=0).sum())

    def lengths(self) -> Any:
        """Each row's: the standard errors."""
        xp = jnp if is_traced(self) else np
        squares = (self.local**2).sum(axis=-1) + (self.shared**2).sum(axis=-1)
        return xp.where(self.known, xp.sqrt(squares), np.nan)

    def _sparse_product(self, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        places = np.arange(len(rows))[:, None, None] * self.width + self.columns[None]
        terms = rows[:, :, None] * numbers[None]
        sums = np.bincount(places.ravel(), terms.ravel(), len(rows) * self.width)
        return sums.reshape(len(rows), self.width)

    def is_estimable(self, jacobian: np.ndarray) -> np.ndarray:
        """For each row of a Jacobian."""
        sizes, estimable = np.abs(jacobian), ~(jacobian[:, self.fault] != 0).any(axis=1)
        for product, level in (
            (self._sparse_product, self.local_level),
            (np.matmul, self.shared_level),
        ):
            if level.any():
                slight = np.abs(product(jacobian, level)) <= _ESTIMABLE * product(sizes, abs(level))
                estimable &= slight.all(axis=1)
        return estimable

    def propagated(self, jacobian: np.ndarray) -> np.ndarray:
        """``jacobian @ F``, with NaN in a row that is not estimable."""
        with np.errstate(invalid="ignore", over="ignore"):
            parts = self._sparse_product(jacobian, self.local), jacobian @ self.shared
            return np.where(self.is_estimable(jacobian)[:, None], np.hstack(parts), np.nan)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """F @ vector."""
        local = (self.local * vector[self.columns]).sum(axis=1)
        return local + self.shared @ vector[self.width :]

    def _scattered(self, numbers: Any, dense: Any) -> Any:
        if self.is_plain:
            whole = np.zeros((len(numbers), self.width + dense.shape[1]))
            whole[:, self.width :] = dense
            for k in range(numbers.shape[1]):
                whole[np.arange(len(numbers)), self.columns[:, k]] += numbers[:, k]
            return whole
        xp = jnp if is_traced(self) else np
        places = np.arange(self.width).reshape((1,) * numbers.ndim + (-1,))
        sparse = xp.where(self.columns[..., None] == places, numbers[..., None], 0).sum(axis=-2)
        return xp.concatenate([sparse, dense], axis=-1)

    def dense(self) -> Any:
        """The same in the form of an `Estimates`'s factor."""
        factor, xp = self._scattered(self.local, self.shared), jnp if is_traced(self) else np
        if not self.is_plain:
            return xp.where(self.known[..., None], factor, np.nan)
        if (loose := ~self.known & ~self.fault).any():
            # What is left of these rows, across the level directions, spans what is estimable.
            level = self._scattered(self.local_level, self.shared_level)[loose]
            level = level[:, level.any(axis=0)]
            basis = np.linalg.qr(level / np.linalg.norm(level, axis=0))[0]
            own = factor[loose]
            rest = own - basis @ (basis.T @ own)
            rest[np.linalg.norm(rest, axis=1) <= _ESTIMABLE * np.linalg.norm(own, axis=1)] = 0
            unknown = ~factor.any(axis=0)[None, :] | ~rest.any(axis=1)[:, None]
            factor[loose] = np.where(unknown, np.nan, rest)
        factor[self.fault] = np.nan
        return factor

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.dense()


def densely(factor: Any) -> Any:
    """Any factor as an array, or None."""
    return factor.dense() if isinstance(factor, ArrowFactor) else factor
