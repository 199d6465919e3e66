"""Expected information, Σᵢ wᵢ E[s sᵀ | xᵢ], as a triangular square root.

Each outcome contributes the row √(weight × mass) · sᵀ to a least-squares problem, which is reduced
by QR as it goes. The matrix itself, whose condition number is the square, is formed only to add up
rows that lie apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.control import select
from mlejax._core.linalg import all_finite, matmul
from mlejax._core.roots import absorb, absorb_matrix
from mlejax._likelihood.averaging import Fold, average, chunk_width, count_draws
from mlejax._likelihood.composite import Composite, placed
from mlejax._likelihood.family import localiser
from mlejax._likelihood.problem import Problem
from mlejax._model import faults
from mlejax._model.faults import Check, Fault
from mlejax._model.quadrature import accuracy
from mlejax._model.row import Density
from mlejax._model.simultaneous import in_part
from mlejax._model.space import Space
from mlejax._model.support import Finite

# Standard deviations by which the mean score may miss 0; E[s sᵀ] errs by the square of this.
_MEAN_LIMIT = 1e-4
# Monte Carlo errors by which the mean score may miss 0.
_SAMPLED_LIMIT = 7.0
# Up to this many coordinates, scores are taken in forward mode.
_FORWARD = 6


class Expectation(NamedTuple):
    """`root` is upper triangular, with rootᵀ root the information in `theta`.

    It is zero for fixed entries, and projected onto the tangent space of the constraints. With a
    `fault` (a code of `Fault`) it is the rules' best effort, and must not be reported.
    """

    root: Array
    fault: Array
    figure: Array
    row: Array  # the first row at fault, or -1

    def matrix(self) -> Array:
        """The information, or NaN if there is a fault."""
        return matmul(self.root.T, self.root) * jnp.where(self.fault == 0, 1, jnp.nan)

    def explain(self) -> str:
        """The likely cause of a concrete fault, for an `InputError`."""
        return faults.explain(self.fault, self.figure, self.row)


class _Totals(NamedTuple):
    root: Array
    drift: Array  # of the mean score from 0
    spread: Array  # what the drift is compared with
    check: Check
    row: Array


def expected_information(
    problem: Problem, theta: Array, draws: int | None = None, key: Array | None = None
) -> Expectation:
    """E[s sᵀ] at `theta`, summed over the weighted rows.

    `draws` is the user's: None means the support if there is one, else the default number. The
    draws depend on `key` and the row's position alone.
    """
    if isinstance(problem, Composite):
        return _over_parts(problem, theta, draws, key)
    model, space = problem.model, problem.space
    draws = count_draws(model, draws, per_row=problem.x is not None)
    # A block does not know its rows' positions, on which their draws depend.
    if problem.is_apart and (draws is None or problem.x is None):
        return _over_blocks(problem, theta, draws, key)
    if problem.weights is not None:
        problem.units.require_rows("weights: a weighted expected information")
    if draws is not None and key is None:
        key = jax.random.key(0)
    theta, rows = jnp.asarray(theta), problem.cleaned()
    dtype, size = theta.dtype, space.dimension
    y, x = jax.tree.map(jnp.asarray, (rows.y, rows.x))
    zeros, nowhere = jnp.zeros(size, dtype), jnp.full((), -1, np.int32)
    totals = _Totals(jnp.zeros((size, size), dtype), zeros, zeros, faults.passed(dtype), nowhere)
    if not (problem.n_rows and size):
        return Expectation(_in_theta(space, totals.root), *totals.check, nowhere)
    floor = noise(space.tangent_sizes(theta))
    local, scalars = localiser(problem, theta, draws)

    def one_row(y: Any, x: Any, index: Array) -> tuple[Array, Array, Check]:
        own = None if draws is None or key is None else jax.random.fold_in(key, index)
        density_at, _, sizes, design = local(y, x)
        factor, mean, check = _row_root(density_at, noise(sizes), draws, own)
        if design is None:
            return factor, mean, check
        check = check.unless(~all_finite(design), Fault.NONFINITE)
        return jnp.sum(factor[:, :, None] * design[None], axis=1), matmul(mean, design), check

    def add(totals: _Totals, y: Any, x: Any, index: Array, weights: Array) -> _Totals:
        if len(index) == 1:  # `vmap` would trace every loop several times.
            only = one_row(*jax.tree.map(lambda a: a[0], (y, x, index)))
            factors, means, checks = jax.tree.map(lambda a: a[None], only)
        else:
            factors, means, checks = jax.vmap(one_row)(y, x, index)
        counts = weights > 0
        factors = jnp.where(counts[:, None, None], factors, 0)
        means = jnp.where(counts[:, None], means, 0)
        variances = lax.stop_gradient(jnp.sum(factors**2, axis=1))
        if draws is None:
            drift, spread = jnp.abs(means), jnp.sqrt(variances)
        else:
            drift, spread = means, weights[:, None] * variances / draws
        failed = counts & (checks.fault != 0)
        first = jnp.argmax(failed)
        found = Check(checks.fault[first], checks.figure[first]), index[first]
        scaled = factors * jnp.sqrt(weights)[:, None, None]
        return _Totals(
            absorb(totals.root, scaled.reshape(scaled.shape[0] * scaled.shape[1], size).T),
            totals.drift + jnp.sum(weights[:, None] * drift, axis=0),
            totals.spread + jnp.sum(weights[:, None] * spread, axis=0),
            *select(failed.any() & (totals.row < 0), found, (totals.check, totals.row)),
        )

    if problem.has_one_density:
        # One density stands for the whole sample.
        y, x = jax.tree.map(lambda a: a[:1], problem.units.stacked((y, x)))
        weight = jnp.asarray(problem.n_units, dtype)
        totals = add(totals, y, x, jnp.zeros(1, np.int32), weight[None])._replace(row=nowhere)
    else:
        count = problem.n_rows
        weights = jnp.ones(count, dtype) if rows.weights is None else jnp.asarray(rows.weights)
        blocks = -(-count // rows_at_once(problem, draws, scalars))
        width = -(-count // blocks)

        def add_block(block: Any, totals: _Totals) -> _Totals:
            index = (block * width + jnp.arange(width)).astype(np.int32)
            taken = jax.tree.map(lambda a: a[jnp.minimum(index, count - 1)], (y, x, weights))
            return add(totals, taken[0], taken[1], index, jnp.where(index < count, taken[2], 0))

        totals = (
            add_block(0, totals) if blocks == 1 else lax.fori_loop(0, blocks, add_block, totals)
        )

    # The test is pooled over rows: one whose outcome is all but certain has only rounding to show.
    drift = lax.stop_gradient(jnp.maximum(jnp.abs(totals.drift) - problem.n_obs * floor / 100, 0))
    spread = lax.stop_gradient(totals.spread if draws is None else jnp.sqrt(totals.spread))
    miss = jnp.max(jnp.where(drift > 0, drift / spread, 0), initial=0)
    if draws is None:
        check = totals.check.unless(
            miss > max(_MEAN_LIMIT, 3 * accuracy(dtype)), Fault.MEAN_SCORE, miss
        )
    else:
        check = totals.check.unless(miss > _SAMPLED_LIMIT, Fault.SAMPLED_SCORE, miss)
    return Expectation(_in_theta(space, totals.root), *check, totals.row)


def _over_parts(
    problem: Composite, theta: Array, draws: int | None, key: Array | None
) -> Expectation:
    """The sum of the parts' informations. One that has a total ν gives ν·E[s sᵀ] + ∇ν ∇νᵀ/ν."""
    theta = jnp.asarray(theta)
    columns, flaw = [], (*faults.passed(theta.dtype), jnp.full((), -1, np.int32))
    for part, own_key in problem.keyed(key):
        with in_part(part.name):
            found = expected_information(part.for_expectations(), part.own(theta), draws, own_key)
        columns.append(placed(found.root.T, part.entries) * jnp.sqrt(part.times(theta)))
        if part.counted is not None:
            columns.append(part.count_root(problem.space, theta)[:, None])
        flaw = select(flaw[0] == 0, (found.fault, found.figure, found.row), flaw)
    root = absorb(jnp.zeros(theta.shape * 2, theta.dtype), jnp.concatenate(columns, axis=1))
    return Expectation(root, *flaw)


def _over_blocks(
    problem: Problem, theta: Array, draws: int | None, key: Array | None
) -> Expectation:
    """The sum of the blocks' expectations, with their commonest fault and its mean figure."""

    def sums(rows: Problem) -> tuple[Array, Array, Array]:
        found = expected_information(rows, theta, draws, key)
        seen = (found.fault == np.arange(len(Fault))) & (found.fault != 0)
        matrix = matmul(found.root.T, found.root)
        return matrix, seen.astype(matrix.dtype), jnp.where(seen, found.figure, 0)

    # A block's own rows are taken a few at a time, so that it may be of any size.
    matrix, counts, figures = problem.sum_over_blocks(sums, problem.n_rows)
    fault = jnp.argmax(counts).astype(np.int32)
    figure = figures[fault] / jnp.maximum(counts[fault], 1)
    return Expectation(absorb_matrix(jnp.zeros_like(matrix), matrix), fault, figure, jnp.int32(-1))


def noise(size: Array) -> Array:
    """A score in a parameter of this size may be rounding noise, if it is small beside this."""
    return 4 * jnp.finfo(size.dtype).eps / accuracy(size.dtype) / (1 + lax.stop_gradient(size))


def slope_for(size: int) -> Callable[..., Any]:
    """The mode in which to take a score of this size."""
    return jax.jacfwd if 0 < size <= _FORWARD else jax.grad


def _row_root(
    density_at: Callable[[Array], Density], floor: Array, draws: int | None, key: Array | None
) -> tuple[Array, Array, Check]:
    """For one row, a factor F with FᵀF = E[s sᵀ], and E[s], in the coordinates of `density_at`."""
    origin = jnp.zeros_like(floor)
    density = density_at(origin)
    slope = slope_for(len(origin))
    constant, centre = None, origin
    if density.model.normalize:

        def log_mass(step: Array) -> tuple[Array, tuple[Array, Check]]:
            constant = density_at(step).log_mass()
            return constant[0], constant

        centre, constant = slope(log_mass, has_aux=True)(origin)

    def score(y: Any) -> Array:
        return slope(lambda step: density_at(step).kernel(y))(origin) - centre

    support = density.model.support
    # A few listed outcomes are a factor as they stand.
    few = min(max(len(origin), 4), chunk_width(density.like))
    direct = draws is None and isinstance(support, Finite) and support.shape[0] <= few

    def add(total: tuple[Array, Array], masses: Array, scores: Array) -> tuple[Array, Array]:
        roots = jnp.where(masses > 0, jnp.sqrt(jnp.where(masses > 0, masses, 1)), 0)
        columns = scores * roots[None]
        factor = columns.T if direct else absorb(total[0], columns)
        return factor, total[1] + jnp.sum(scores * masses[None], axis=1)

    fold = Fold(
        (jnp.zeros((len(origin), len(origin)), origin.dtype), origin),
        add,
        # The squares miss a score that only changes sign, as at the kink of a Laplace density.
        lambda scores: jnp.concatenate([scores, scores**2]),
        jnp.concatenate([floor, floor**2]),
    )
    (factor, mean), mass, check = average(density, score, fold, constant, draws, key)
    return factor / jnp.sqrt(mass), mean, check


def rows_at_once(problem: Problem, draws: int | None, scores: int) -> int:
    """A block of rows whose scores fit in the cache."""
    support = problem.model.support
    outcomes = draws or (support.shape[0] if isinstance(support, Finite) else 64)
    like = jax.tree.map(lambda leaf: leaf[0], problem.y)
    numbers = scores + sum(leaf.size for leaf in jax.tree.leaves(like))
    rows = np.clip(2**15 // (min(outcomes, chunk_width(like)) * numbers), 1, 2048)
    # Each block's QR also works through the p rows of the root so far.
    return int(max(rows, problem.space.dimension // max(scores, 1)))


def _in_theta(space: Space, root: Array) -> Array:
    """A root in tangent coordinates, as one in `theta`."""
    size = len(space.free)
    zeros = jnp.zeros((size, size), root.dtype)
    if space.elementwise:
        free = np.flatnonzero(space.free)
        return root if len(free) == size else zeros.at[np.ix_(free, free)].set(root)
    return absorb(zeros, matmul(root, jnp.asarray(space.tangent_inverse, root.dtype)).T)
