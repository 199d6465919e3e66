"""The factor F of a covariance F Fᵀ whose information is an arrow, in memory linear in its rows."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._core.precision import module_of

# The share of a gradient that may lie along level directions, as for a dense factor.
_ESTIMABLE = np.finfo(float).eps ** 0.4


def summed_rows(index: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` numbers, the sum of the `rows` that have it as their `index`."""
    places = index[:, None] * np.intp(rows.shape[1]) + np.arange(rows.shape[1])[None, :]
    sums = np.bincount(places.ravel(), rows.ravel(), count * rows.shape[1])
    return sums.reshape(count, rows.shape[1]).astype(float, copy=False)


class Scores(NamedTuple):
    """A matrix T of scores along the columns of a factor, with a row for each independent unit.

    Its sparse part has the numbers `local` for each pair of a `unit` and a `group` that meet.
    """

    unit: Any
    group: Any
    local: Any
    shared: Any


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["group", "local", "shared", "local_level", "shared_level", "fault", "scores"],
    meta_fields=["sizes"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class ArrowFactor:
    """F has some columns for each group, and then the dense columns `shared`.

    Attributes:
        sizes: A byte for each group: the number of its columns, at most q.
        group: For each row, its group; −1 if it has none.
        local: Its q numbers in that group's columns.
        local_level: In the same form, the directions along which the likelihood is level. A
            function can be estimated if none of these moves it.
        shared_level: Likewise, as dense columns.
        fault: Whether a row has no standard error for another reason, as on a bound.
        scores: For a sandwich, whose factor is then F Tᵀ.
    """

    sizes: bytes
    group: Any
    local: Any
    shared: Any
    local_level: Any
    shared_level: Any
    fault: Any
    scores: Scores | None = None

    @functools.cached_property
    def _used(self) -> np.ndarray:
        sizes = np.frombuffer(self.sizes, np.uint8)
        return np.arange(self.local.shape[-1])[None, :] < sizes[:, None]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.shared.shape[:-1], int(self._used.sum()) + self.shared.shape[-1]

    @property
    def known(self) -> Any:
        """For each row, whether it has a standard error."""
        loose = (self.local_level != 0).any(axis=-1) | (self.shared_level != 0).any(axis=-1)
        return ~(loose | self.fault)

    @property
    def rank(self) -> int:
        """The number of columns that are not 0."""
        local = np.count_nonzero(self._by_group(self.group, np.abs(self.local)))
        return int(local + self.shared.any(axis=0).sum())

    def _by_group(self, group: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return summed_rows(group + 1, rows, len(self.sizes) + 1)[1:]

    def lengths(self) -> np.ndarray:
        """The standard errors."""
        local, shared, scores = self.local, self.shared, self.scores
        if scores is None:
            squares = (local**2).sum(axis=1) + (shared**2).sum(axis=1)
        else:
            squares = ((shared @ (scores.shared.T @ scores.shared)) * shared).sum(axis=1)
            theirs = np.hstack([scores.local, 2 * scores.shared[scores.unit]])
            for own, column in zip(local.T, scores.local.T, strict=True):
                products = self._by_group(scores.group, column[:, None] * theirs)[self.group]
                squares += own * (products * np.hstack([local, shared])).sum(axis=1)
        return np.where(self.known, np.sqrt(np.maximum(squares, 0)), np.nan)

    def without_groups(self, groups: np.ndarray) -> "ArrowFactor":
        """The same covariance, with the columns of a few groups among the dense ones."""

        def spread(group: np.ndarray, local: np.ndarray) -> np.ndarray:
            own = (group[:, None] == groups[None, :])[:, :, None] * local[:, None, :]
            return own.reshape(len(group), -1)

        stays = ~np.isin(self.group, groups)
        if (scores := self.scores) is not None:
            sums = summed_rows(scores.unit, spread(scores.group, scores.local), len(scores.shared))
            scores = scores._replace(shared=np.hstack([scores.shared, sums]))
        return ArrowFactor(
            self.sizes,
            np.where(stays, self.group, -1),
            self.local * stays[:, None],
            np.hstack([self.shared, spread(self.group, self.local)]),
            self.local_level * stays[:, None],
            np.hstack([self.shared_level, spread(self.group, self.local_level)]),
            self.fault,
            scores,
        )

    def combined(
        self, members: np.ndarray, slopes: np.ndarray, others: np.ndarray, rest: Any
    ) -> "ArrowFactor":
        """The factor of some functions, each of which has `slopes` in the rows `members` of one
        group, and the slopes `rest` in the rows `others`, which are in none."""

        def product(a: np.ndarray, b: np.ndarray, numbers: np.ndarray) -> np.ndarray:
            return np.einsum("ke,kec->kc", a, numbers[members]) + b @ numbers[others]

        def level(numbers: np.ndarray) -> np.ndarray:
            moves, sizes = (
                product(slopes, rest, numbers),
                product(abs(slopes), abs(rest), abs(numbers)),
            )
            return np.where(np.abs(moves) > _ESTIMABLE * sizes, moves, 0)

        return ArrowFactor(
            self.sizes,
            self.group[members[:, 0]],
            product(slopes, rest, self.local),
            product(slopes, rest, self.shared),
            level(self.local_level),
            level(self.shared_level),
            product(abs(slopes), abs(rest), self.fault[:, None])[:, 0] > 0,
            self.scores,
        )

    def _sparse_product(self, jacobian: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """With the shape (functions, groups, q)."""
        terms = (jacobian.T[:, :, None] * numbers[:, None, :]).reshape(len(numbers), -1)
        sums = self._by_group(self.group, terms)
        return sums.reshape(len(sums), len(jacobian), -1).swapaxes(0, 1)

    def propagated(self, jacobian: np.ndarray) -> np.ndarray:
        """The dense factor of some functions: NaN for one that is not estimable."""
        estimable = ~(jacobian[:, self.fault] != 0).any(axis=1) & np.isfinite(jacobian).all(axis=1)
        jacobian = np.where(estimable[:, None], jacobian, 0)
        for product, level in (
            (self._sparse_product, self.local_level),
            (np.matmul, self.shared_level),
        ):
            if level.any():
                moves, sizes = product(jacobian, level), product(abs(jacobian), abs(level))
                estimable &= (abs(moves) <= _ESTIMABLE * sizes).reshape(len(moves), -1).all(axis=1)
        local, shared = self._sparse_product(jacobian, self.local), jacobian @ self.shared
        return np.where(estimable[:, None], self._joined(local, shared), np.nan)

    def _joined(self, local: np.ndarray, shared: np.ndarray) -> np.ndarray:
        if (scores := self.scores) is None:
            return np.hstack([local[:, self._used], shared])
        root = scores.shared @ shared.T
        for column, own in zip(root.T, local, strict=True):
            terms = (own[scores.group] * scores.local).sum(axis=1)
            column += np.bincount(scores.unit, terms, len(root))
        # Any factor will do, and this one has no more columns than F.
        lengths = np.linalg.norm(root, axis=0)
        _, values, axes = np.linalg.svd(root / np.where(lengths > 0, lengths, 1), False)
        found = (lengths[:, None] * axes.T * values[None, :])[:, : self.shape[1]]
        return np.pad(found, ((0, 0), (0, self.shape[1] - found.shape[1])))

    def times(self, vector: np.ndarray) -> np.ndarray:
        """F @ vector."""
        local, count = np.zeros(self._used.shape), int(self._used.sum())
        local[self._used] = vector[:count]
        return (self.local * local[self.group]).sum(axis=1) + self.shared @ vector[count:]

    def _scattered(self, local: Any, shared: Any) -> Any:
        group, place = np.nonzero(self._used)
        xp = module_of(self)
        own = self.group[..., None] == group.reshape((1,) * self.group.ndim + (-1,))
        return xp.concatenate([xp.where(own, local[..., place], 0), shared], axis=-1)

    def dense(self) -> Any:
        """The same in the form of an `Estimates`'s factor."""
        factor, known = self._scattered(self.local, self.shared), self.known
        if not is_arrow(self):
            return module_of(self).where(known[..., None], factor, np.nan)
        if (loose := ~known & ~self.fault).any():
            # What is left of these rows, across the level directions, spans what is estimable.
            level = self._scattered(self.local_level, self.shared_level)[loose]
            level = level[:, level.any(axis=0)]
            axes, values, _ = np.linalg.svd(level / np.linalg.norm(level, axis=0), False)
            basis, own = axes[:, values > _ESTIMABLE], factor[loose]
            rest = own - basis @ (basis.T @ own)
            rest[np.linalg.norm(rest, axis=1) <= _ESTIMABLE * np.linalg.norm(own, axis=1)] = 0
            unknown = ~factor.any(axis=0)[None, :] | ~rest.any(axis=1)[:, None]
            factor[loose] = np.where(unknown, np.nan, rest)
        factor[self.fault] = np.nan
        if self.scores is None:
            return factor
        return self._sandwiched(factor, self.scores)

    def _sandwiched(self, factor: np.ndarray, scores: Scores) -> np.ndarray:
        from scipy import sparse

        places = scores.group[:, None] * self._used.shape[1] + np.arange(self._used.shape[1])[None]
        rows = np.broadcast_to(scores.unit[:, None], places.shape)
        shape = len(scores.shared), self._used.size
        local = sparse.csr_array((scores.local.ravel(), (rows.ravel(), places.ravel())), shape)
        whole = sparse.hstack([local[:, self._used.ravel()], sparse.csr_array(scores.shared)])
        used = (np.abs(factor) > 0).any(axis=0)
        values, axes = np.linalg.eigh((whole.T @ whole).toarray()[used][:, used])
        product = np.zeros(factor.shape)
        product[:, used] = np.nan_to_num(factor[:, used]) @ (axes * np.sqrt(np.maximum(values, 0)))
        return np.where(np.isnan(factor), np.nan, product)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.dense()


def is_arrow(factor: Any) -> bool:
    """Whether it is one fit's `ArrowFactor`, in NumPy. Within a user's transform it is dense."""
    if not isinstance(factor, ArrowFactor):
        return False
    return type(factor.local) is np.ndarray and factor.local.ndim == 2


def densely(factor: Any) -> Any:
    """Any factor as an array, or None."""
    return factor.dense() if isinstance(factor, ArrowFactor) else factor
