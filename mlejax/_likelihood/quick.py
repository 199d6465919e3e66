"""The expected information and Firth's adjustment from `RowMoments`; NaN where those fail."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.control import barrier
from mlejax._core.linalg import matmul, whiten_within
from mlejax._jaxpr.gathering import gathered
from mlejax._jaxpr.rewriting import rewrite
from mlejax._jaxpr.slopes import with_short_products
from mlejax._likelihood.derivatives import sums_of
from mlejax._likelihood.family import Family, Member
from mlejax._likelihood.moments import Demands, Moments, RowMoments
from mlejax._likelihood.problem import Problem
from mlejax._model.faults import mass_limit
from mlejax._model.quadrature import grids
from mlejax._model.support import Finite
from mlejax._numerics.gram import shared_gram, weighted_gram

_MOST_SCALARS, _MOST_OUTCOMES, _MOST_ENTRYWISE, _BLOCK_ROWS = 8, 64, 10, 4096
# The share of its digits that a reported matrix may lose to its condition.
LOST_DIGITS = 0.38


def may_apply(problem: Problem) -> bool:
    """Whether the model's support and constraints allow the quick rules."""
    support, space = problem.units.support, problem.space
    listed = isinstance(support, Finite) and support.shape[0] <= _MOST_OUTCOMES
    if problem.model.normalize or not (listed or grids.has_grid(support)):
        return False
    # Off a simplex, a density has no mass of 1 to check.
    return bool(0 < space.dimension == space.free.sum())


def family_of(problem: Problem) -> Family | None:
    """The problem's family, if the quick rules apply to it."""
    if not (problem.n_rows and may_apply(problem)):
        return None
    family = Family(problem)
    return family if 0 < family.size <= _MOST_SCALARS else None


def rough(family: Family, dtype: Any, at_start: Any) -> Demands:
    """For a search. At its start the mass is held to the limit of a reported matrix."""
    least = mass_limit(dtype)
    mass = jnp.where(at_start, least, max(least, 1e-4))
    # Knots are cheap if the outcomes are listed. Scores beside the index's vary most along it.
    knots = 12 if isinstance(family.support, Finite) else 5 if family.size == 1 else 6
    return Demands(mass, max(least, 1e-3), None, 1e-2, knots)


def close(family: Family) -> Demands:
    """For what is reported, in float64. A listed sum is exact, and has only the model to check."""
    if isinstance(family.support, Finite):
        return Demands(mass_limit(np.float64), 1e-5, None, 0.0, 0)
    return Demands(1e-9, 1e-8, 1e-8, 1e-9, 24)


def information(
    family: Family, problem: Problem, theta: Array, demands: Demands, tuned: bool, wanted: Any
) -> Array:
    """The expected information in `theta`. It may be NaN where it is not `wanted`."""

    def block(part: Problem) -> Array:
        return _Rows(family, part, theta, 2, demands, tuned, wanted).information()

    unknown = jnp.full(theta.shape * 2, jnp.nan, theta.dtype)
    compute = functools.partial(problem.sum_over_blocks, block, _BLOCK_ROWS)
    if not tuned:
        return compute()
    return gathered(wanted, compute, unknown, _work(family, problem, demands))


def adjustment(
    family: Family, problem: Problem, theta: Array, tuned: bool, wanted: Any
) -> tuple[Array, Array]:
    """F with I⁻¹ = F Fᵀ, and FᵀA for Firth's adjustment A; likewise."""
    demands, space = close(family), problem.space

    def compute() -> tuple[Array, Array]:
        kept: list[_Rows] = []

        def rows(part: Problem) -> _Rows:
            if part is not problem or not kept:  # A single block serves both sums.
                kept[:] = [_Rows(family, part, theta, 3, demands, tuned, wanted)]
            return kept[0]

        matrix = problem.sum_over_blocks(lambda part: rows(part).information(), _BLOCK_ROWS)
        factor = whiten_within(space.only_free(space.only_free(matrix).T), LOST_DIGITS).T
        if not space.free.all():
            factor = matmul(jnp.eye(len(theta), dtype=theta.dtype)[:, space.free], factor)
        return factor, problem.sum_over_blocks(lambda part: rows(part).shift(factor), _BLOCK_ROWS)

    if not tuned or isinstance(family.support, Finite):  # Listed outcomes keep no lane waiting.
        return compute()
    unknown = jnp.full((len(theta), space.dimension), jnp.nan, theta.dtype)
    return gathered(wanted, compute, (unknown, unknown[0]), _work(family, problem, demands))


def _work(family: Family, problem: Problem, demands: Demands) -> int:
    """About how many elements the arrays of one problem's expectation have."""
    rows, support = problem.n_rows if family.varies else 1, family.support
    densities = min(rows, demands.knots) if demands.knots and family.index is not None else rows
    return rows + densities * (support.shape[0] if isinstance(support, Finite) else 64)


def _add(terms: Any) -> Any:
    return functools.reduce(operator.add, terms)


class _Rows:
    """A block of rows at `theta`: their weighted moments up to `order`, and A = ∂z/∂theta.

    Row a of A is ``designs[a] @ lifts[a]``. For a scalar that the rows share, the design is 1.
    """

    def __init__(
        self,
        family: Family,
        problem: Problem,
        theta: Array,
        order: int,
        demands: Demands,
        tuned: bool,
        wanted: Any,
    ) -> None:
        problem = problem.cleaned()
        self._family, self._theta, self._x, self._tuned = family, theta, problem.x, tuned
        members, slopes = self._for_rows(self._linearised, (family.by_row, family.by_row.z))
        members = members._replace(z=barrier(members.z))
        rule = RowMoments(family, order, demands, tuned)
        moments = rule.of_rows(members, problem.y, jnp.asarray(wanted))
        weights = problem.weights if family.varies else problem.n_obs[None]
        self._moments: Moments = {
            k: a if weights is None else weights * a for k, a in moments.items()
        }

        space, places = family.space, list[int]()
        entries = [np.ravel(part) for part in space.split(np.arange(len(theta)))]
        self._designs, self._lifts = [], []
        for a, by_row in enumerate(family.by_row.z):
            used = np.concatenate([entries[k] for k in family.leaves[a]])
            free = space.free[used]
            own = slopes[a] if free.all() else slopes[a][..., np.flatnonzero(free)]
            picks = jnp.asarray(used[free][:, None] == np.arange(len(theta)), theta.dtype)
            ones = jnp.ones((len(self._moments[0, 0]), 1), theta.dtype)
            self._designs.append(own if by_row else ones)
            self._lifts.append(picks if by_row else matmul(own[None], picks))
            places += used[free].tolist() if by_row or family.is_parameter[a] else [-1]
        self._lifts_nothing = places == list(range(len(theta)))
        self._entrywise = tuned and len(places) <= _MOST_ENTRYWISE

    def _for_rows(self, fn: Callable[[Any], Any], by_row: Any) -> Any:
        """``fn(x)``, with an axis of rows on the results that `by_row` flags."""
        fn = rewrite(fn) if self._tuned else fn
        first = fn(jax.tree.map(operator.itemgetter(0), self._x))
        if not self._family.varies:
            return first
        every = jax.vmap(fn)(self._x)
        return jax.tree.map(lambda own, a, b: a if own else b, by_row, every, first)

    def _linearised(self, x: Any) -> tuple[Member, list[Array]]:
        """A row's distribution, and each scalar's slopes in the leaves that move it."""
        family = self._family
        leaves, tree = jax.tree.flatten(params := family.space.unravel(self._theta))

        def slopes(a: int) -> Array:
            def scalar(own: dict[int, Array]) -> Array:
                moved = [own.get(k, leaf) for k, leaf in enumerate(leaves)]
                return family.member(jax.tree.unflatten(tree, moved), x).z[a]

            slope = jax.jacfwd if family.has_branches else jax.grad
            parts = slope(scalar)({k: leaves[k] for k in family.leaves[a]})
            return jnp.concatenate([jnp.ravel(parts[k]) for k in family.leaves[a]])

        member = family.member(params, x, with_short_products if self._tuned else None)
        return member, [slopes(a) for a in range(family.size)]

    def information(self) -> Array:
        """Σ AᵀWA, where W holds a row's second moments."""
        moments, designs, scalars = self._moments, self._designs, range(self._family.size)
        if self._entrywise:
            columns = [(a, column) for a in scalars for column in designs[a].T]
            terms = {
                (i, j): moments[a, b] * left * right
                for i, (a, left) in enumerate(columns)
                for j, (b, right) in enumerate(columns)
                if i <= j
            }
            entry = dict(zip(terms, sums_of(list(terms.values()), True), strict=True))
            index = range(len(columns))
            gram = jnp.array([[entry[min(i, j), max(i, j)] for j in index] for i in index])
        else:
            product = shared_gram if self._tuned else weighted_gram
            parts = {
                (a, b): product(moments[a, b], designs[a], None if a == b else designs[b])
                for a in scalars
                for b in scalars[a:]
            }
            gram = jnp.block(
                [[parts[a, b] if a <= b else parts[b, a].T for b in scalars] for a in scalars]
            )
        lift = jnp.concatenate(self._lifts)
        return gram if self._lifts_nothing else matmul(lift.T, matmul(gram, lift))

    def shift(self, factor: Array) -> Array:
        """½ Σ Fᵀ E[s tr(I⁻¹(s sᵀ + H))], for the score s and the Hessian H in `theta`.

        That H is AᵀH_z A + Σ_b s_b ∇²z_b, whose second part is 0 for a linear predictor.
        """
        family, moments, scalars = self._family, self._moments, range(self._family.size)
        lifts = [matmul(lift, factor) for lift in self._lifts]
        # The slopes of each scalar along each column of F, with the rows last.
        rates: list[Any] = [
            [_add(map(operator.mul, design.T, column)) for column in lift.T]
            if self._entrywise
            else matmul(lift.T, design.T)
            for design, lift in zip(self._designs, lifts, strict=True)
        ]

        def covariance(b: int, c: int) -> Array:
            if self._entrywise:
                return _add(map(operator.mul, rates[b], rates[c]))
            return jnp.sum(rates[b] * rates[c], axis=0)

        pairs = {(b, c): (1 + (b < c)) * covariance(b, c) for b in scalars for c in scalars[b:]}
        bends = self._for_rows(functools.partial(self._bends, factor), family.by_row.z)
        pulls = [
            _add(moments[a, *pair] * own for pair, own in pairs.items())
            + _add(moments[min(a, b), max(a, b)] * bends[b] for b in scalars)
            for a in scalars
        ]
        if self._entrywise:
            terms = [
                pull * x for pull, own in zip(pulls, self._designs, strict=True) for x in own.T
            ]
            sums = jnp.stack(sums_of(terms, True))
        else:
            sums = jnp.concatenate(list(map(matmul, pulls, self._designs)))
        return matmul(sums, jnp.concatenate(lifts)) / 2

    def _bends(self, factor: Array, x: Any) -> list[Array]:
        """tr(I⁻¹ ∇²z), for each scalar."""
        space, one = self._family.space, jnp.ones((), factor.dtype)

        def along(column: Array) -> list[Array]:
            def scalars(t: Array) -> list[Array]:
                return self._family.member(space.moved(self._theta, t * column), x).z

            return jax.jvp(lambda t: jax.jvp(scalars, (t,), (one,))[1], (0 * one,), (one,))[1]

        return [jnp.sum(bends) for bends in jax.vmap(along)(factor.T)]
