"""The curvature H = I + Σ rows' blocks in the random effects, as L D Lᵀ without fill.

The nested groupings are eliminated from the finest outwards, all of a grouping's groups at once. A
group meets only its own ancestors and the dense block, which holds any crossed effects and is
inverted last (Duff and Reid's multifrontal method, 1983). All of it can be differentiated.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._model.effects.incidence import Effects, Incidence, spread, summed


class _Pivot(NamedTuple):
    """One entry of each group: its D, and its column of L in its later entries and the block."""

    value: Array
    column: Array
    border: Array | None


@jax.custom_jvp
def inverted(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a positive definite matrix, and the log of its determinant; else NaN."""
    root = lax.linalg.cholesky(matrix)
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    whitener = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    return whitener.T @ whitener, 2 * jnp.sum(jnp.log(jnp.diagonal(root)))


@inverted.defjvp
def _inverted_rule(primals: Any, tangents: Any) -> Any:
    (inverse, _) = found = inverted(*primals)
    return found, (-inverse @ tangents[0] @ inverse, jnp.sum(inverse * tangents[0]))


class Factor(NamedTuple):
    """H, factored. Where it is not positive definite, `log_determinants` are NaN."""

    incidence: Incidence
    pivots: list[list[_Pivot]]
    inverse: Array | None
    dense_logdet: Array | None

    @classmethod
    def of(cls, incidence: Incidence, blocks: Array) -> "Factor":
        """`blocks` has each row's curvature in its own effects."""
        structure, codes = incidence.structure, incidence.codes
        groupings, cuts, depth = structure.groupings, structure.cuts, structure.depth
        nested, crossed = slice(cuts[depth - 1].stop), range(depth, len(groupings))

        def coupling(cut: slice, first: int) -> Array:
            """These entries of a grouping's groups, with the dense block on a last axis."""
            parts = []
            for k in crossed:
                counts = groupings[first].count, groupings[k].count
                pairs = codes[first] * counts[1] + codes[k]
                sums = summed(blocks[cut, cuts[k]], pairs, counts[0] * counts[1])
                sums = sums.reshape(*sums.shape[:2], *counts).transpose(0, 2, 1, 3)
                parts.append(sums.reshape(*sums.shape[:2], -1))
            return jnp.concatenate(parts, axis=-1)

        front = incidence.to_finest(blocks[nested, nested])
        border: Any = None
        dense: Any = None
        if size := structure.dense_size:
            border = coupling(nested, 0)
            dense = jnp.concatenate([coupling(cuts[k], k).reshape(-1, size) for k in crossed])
        pivots: list[list[_Pivot]] = [[] for _ in range(depth)]
        for level in range(depth):
            if level:
                front = incidence.upward(front, level - 1)
                border = incidence.upward(border.mT, level - 1).mT if size else None
            for _ in range(groupings[level].size):
                value, row, own = 1 + front[0, 0], front[0, 1:], None
                column = row / value[None]
                front = front[1:, 1:] - column[:, None] * row[None]
                if size:
                    own = border[0] / value[:, None]
                    dense -= own.T @ border[0]
                    border = border[1:] - column[:, :, None] * border[:1]
                pivots[level].append(_Pivot(value, column, own))
        last = inverted(dense + np.eye(size, dtype=blocks.dtype)) if size else (None, None)
        return cls(incidence, pivots, *last)

    def log_determinants(self) -> list[Array]:
        """The terms of log det H: one for each nested group, and then any for the dense block."""
        terms: list[Any] = [sum(jnp.log(pivot.value) for pivot in own) for own in self.pivots]
        return terms if self.dense_logdet is None else [*terms, self.dense_logdet[None]]

    def solve(self, vector: Effects) -> Effects:
        """H⁻¹ `vector`."""
        structure = self.incidence.structure
        crossed = [part.reshape(-1) for part in vector[structure.depth :]]
        dense: Any = jnp.concatenate(crossed) if crossed else None
        scaled, taken = list[list[Array]](), None
        for level, pivots in enumerate(self.pivots):
            taken = None if taken is None else self.incidence.upward(taken, level - 1)
            scaled.append([])
            for entry, pivot in zip(vector[level], pivots, strict=True):
                entry = entry if taken is None else entry - taken[0]
                taken = pivot.column * entry[None] + (0 if taken is None else taken[1:])
                dense = None if pivot.border is None else dense - entry @ pivot.border
                scaled[-1].append(entry / pivot.value)
        return self._back(scaled, None if self.inverse is None else self.inverse @ dense)

    def coloured(self, point: Array) -> Effects:
        """L⁻ᵀ D^(−1/2) `point` in each group of a single grouping: a move of that many errors."""
        (pivots,) = self.pivots
        return self._back([[a * lax.rsqrt(p.value) for a, p in zip(point, pivots, strict=True)]])

    def _back(self, scaled: list[list[Array]], dense: Any = None) -> Effects:
        structure, found = self.incidence.structure, list[Array]()
        later: Any = None
        for level in range(structure.depth)[::-1]:
            later = None if later is None else spread(later, self.incidence.parents[level])
            for entry, pivot in zip(scaled[level][::-1], self.pivots[level][::-1], strict=True):
                if pivot.border is not None:
                    entry -= pivot.border @ dense
                if later is not None:
                    entry -= jnp.sum(pivot.column * later, axis=0)
                later = entry[None] if later is None else jnp.concatenate([entry[None], later])
            found.insert(0, later[: structure.groupings[level].size])
        for own in structure.groupings[structure.depth :]:
            part, dense = jnp.split(dense, [own.size * own.count])
            found.append(part.reshape(own.size, own.count))
        return found

    def covariance(self, slopes: Array, codes: Sequence[Array]) -> Array:
        """That of ``slopes @ z``, for the effects z of one group of each grouping, under H⁻¹.

        Each nested group that has a slope must lie in the next one.
        """
        structure, total = self.incidence.structure, jnp.zeros((len(slopes),) * 2, slopes.dtype)
        depth, cuts = structure.depth, structure.cuts
        parts = [
            jnp.kron(slopes[:, cut], (code == np.arange(own.count))[None].astype(slopes.dtype))
            for cut, code, own in list(zip(cuts, codes, structure.groupings, strict=True))[depth:]
        ]
        dense: Any = jnp.concatenate(parts, axis=1) if parts else None
        rest = slopes[:, : cuts[depth - 1].stop]
        for code, pivots in zip(codes, self.pivots, strict=False):
            for pivot in pivots:
                own = rest[:, 0]
                total += jnp.outer(own, own) / pivot.value[code]
                dense = None if pivot.border is None else dense - jnp.outer(own, pivot.border[code])
                rest = rest[:, 1:] - jnp.outer(own, pivot.column[:, code])
        return total if self.inverse is None else total + dense @ self.inverse @ dense.T
