"""How the score at one point covaries with the score and the log-likelihood at another.

These covariances stand in for derivatives in the sample space (Skovgaard, Bernoulli 2, 1996).
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.control import when
from mlejax._core.linalg import matmul
from mlejax._jaxpr.rewriting import rewrite
from mlejax._jaxpr.slopes import with_cheap_slopes
from mlejax._jaxpr.tape import swapped
from mlejax._likelihood.averaging import count_draws, expect
from mlejax._likelihood.composite import Composite, placed
from mlejax._likelihood.derivatives import sums_of
from mlejax._likelihood.expectation import rows_at_once, slope_for
from mlejax._likelihood.family import Local, localiser
from mlejax._likelihood.problem import Problem
from mlejax._model.quadrature import Peak, grids
from mlejax._model.row import Density
from mlejax._numerics.blocks import map_in_blocks

# The last is the quick rule in the arithmetic of our own CPU programs.
Rule = Literal["adaptive", "quick", "tuned"]

# A quick rule passes if its mass is this near 1, and its mean score as near 0.
_MISS, _MOST_SCALARS = 1e-5, 6
# Standard deviations, or Monte Carlo errors, by which a row's mean score may miss 0.
_MEAN_LIMIT, _SAMPLED_LIMIT = 1e-4, 7.0
# What stands for a moment that is rounding noise.
_FLOOR = 1e-12


class Overlap(NamedTuple):
    """For b = (U(θ), U(other), ℓ(θ) − ℓ(other)) under θ: Cov(U(θ), b), and the mean of b."""

    covariance: Any
    mean: Any


def has_peaks(problem: Problem) -> bool:
    """Whether a quick rule would look for a peak of each row's own."""
    if isinstance(problem, Composite) or problem.has_one_density or problem.model.normalize:
        return False
    return grids.has_grid(support := problem.model.support) and not support.discrete  # type: ignore[union-attr]


def peaks_at(problem: Problem, theta: Array) -> Peak:
    """Where each row's mass lies. Overlaps at one `theta` can share this work."""
    rows, params = problem.cleaned(), problem.space.unravel(theta)

    def one_row(row: Any) -> Peak:
        density = Density(problem.model, params, row[1], row[0])
        grid = grids.grid_for(problem.model.support, density.domain())
        # XLA takes our own exp and log for cheap, and would repeat them in each loop of a move.
        place = functools.partial(grids.place, grid, density.on_nodes(), wanted=jnp.asarray(True))
        # The first time may leave the spread wrong by a factor of 2.
        return lax.fori_loop(0, 2, lambda _, peak: place(peak), _observed(density, grid))

    data = jax.tree.map(jnp.asarray, (rows.y, rows.x))
    return map_in_blocks(one_row, data, rows_at_once(problem, None, 1))


def overlap(
    problem: Problem, theta: Array, other: Array, key: Array, rule: Rule, peaks: Peak | None
) -> Overlap:
    """NaN unless the model is regular; also where a quick `rule` fails."""
    if not isinstance(problem, Composite):
        return _of_rows(problem, theta, other, key, rule, peaks)
    totals = []
    for part, own_key in problem.keyed(key):
        rows = part.for_expectations()
        found = _of_rows(rows, part.own(theta), part.own(other), own_key, rule, None)
        wide = np.concatenate([part.entries, part.entries, [True]])
        mean = placed(found.mean, wide)
        covariance = placed(placed(found.covariance, part.entries), wide, axis=1)
        if part.counted is not None:
            # Over a Poisson number of rows, with total ν, Cov(Σa, Σb) = ν E[ab].
            logarithm = jax.value_and_grad(lambda at, part=part: jnp.log(part.total(at)))
            (first, slope), (second, others) = logarithm(theta), logarithm(other)
            mean += rows.n_obs * jnp.concatenate([slope, others, (first - second)[None]])
            covariance = (covariance + jnp.outer(slope, mean)) * part.times(theta)
        totals.append(Overlap(covariance, mean))
    return jax.tree.map(lambda *parts: sum(parts), *totals)


def _of_rows(
    problem: Problem, theta: Array, other: Array, key: Array, rule: Rule, peaks: Peak | None
) -> Overlap:
    rows, draws = problem.cleaned(), count_draws(problem.model, None, per_row=problem.x is not None)
    (here, size), (there, _) = (localiser(problem, at, draws) for at in (theta, other))
    quick = rule != "adaptive" and draws is None and not problem.model.normalize
    quick = quick and size <= _MOST_SCALARS
    quick = quick and grids.has_grid(problem.model.support)

    def one_row(row: Any) -> tuple[Overlap, Array | None]:
        """b is in `theta`; the score is still in the row's scalars, if there is a design."""
        y, x, index, peak = row
        first, second = here(y, x), there(y, x)
        if quick:
            found = _quickly(first, second, peak, rule == "tuned")
        else:
            density, own = first.at(jnp.zeros_like(first.origin)), jax.random.fold_in(key, index)
            mean, products = expect(density, _moments(first, second), draws, own, _FLOOR)[0]
            found = Overlap(products - jnp.outer(mean[:size], mean), mean.at[-1].add(-1))
        if first.design is not None:
            found = Overlap(*(_along(b, first.design, second.design) for b in _stacked(found)))
        return found, first.design

    def summed(block: Problem, labels: Any) -> Overlap:
        y, x, weights = block.counted()
        found, designs = jax.vmap(one_row)((y, x, *labels))
        if designs is None:  # Entries that are apart are cheaper to stack once they are summed.
            return _stacked(
                jax.tree.map(lambda a: jnp.sum(jax.vmap(operator.mul)(weights, a), 0), found)
            )
        # One product over the rows and their scalars, so that no row has a p × p matrix.
        covariance = jnp.einsum("nkp,nkq->pq", weights[:, None, None] * designs, found.covariance)
        return Overlap(covariance, weights @ found.mean)

    if problem.has_one_density:
        data = jax.tree.map(jnp.asarray, (rows.y, rows.x))
        found, _ = one_row((*problem.units.first(data), 0, None))
        total = jax.tree.map(lambda part: problem.n_units * part, _stacked(found))
    else:
        labels = jnp.arange(problem.n_rows, dtype=np.int32), peaks
        total = rows.sum_over_labelled(summed, labels, rows_at_once(problem, draws, 2 * size**2))
    count = problem.space.dimension
    limit = _MEAN_LIMIT**2 if draws is None else _SAMPLED_LIMIT**2 / draws
    variances = jnp.diagonal(total.covariance[:, :count])
    regular = jnp.all(total.mean[:count] ** 2 <= limit * problem.n_units * variances)
    inverse = jnp.asarray(problem.space.tangent_inverse, theta.dtype)
    covariance, mean = (_along(b, inverse, inverse) for b in total)
    pulled = Overlap(matmul(inverse.T, covariance), mean)
    return jax.tree.map(lambda a: jnp.where(regular, a, np.nan), pulled)


def _stacked(found: Overlap) -> Overlap:
    return Overlap(*map(jnp.asarray, found))


def _along(b: Array, here: Array, there: Any) -> Array:
    """b in other coordinates, given the slopes in them of the old ones at both points."""
    size = len(here)
    parts = matmul(b[..., :size], here), matmul(b[..., size:-1], there), b[..., -1:]
    return jnp.concatenate(parts, axis=-1)


def _moments(here: Local, there: Local) -> Callable[[Any], tuple[Array, Array]]:
    """From an outcome to its b, and the products of b with its score."""
    origin = jnp.zeros_like(here.origin)

    def expanded(fn: Callable[[Array], Array]) -> Array:
        slope, value = slope_for(len(origin))(lambda step: (fn(step),) * 2, has_aux=True)(origin)
        return jnp.append(slope, value)

    def constant(local: Local) -> Any:
        if not local.at(origin).model.normalize:
            return 0.0
        return expanded(lambda step: local.at(step).log_mass()[0])

    constants = constant(here), constant(there)

    def moments(y: Any) -> tuple[Array, Array]:
        first, second = (
            expanded(lambda step, local=local: local.at(step).kernel(y)) - own  # type: ignore[misc]
            for local, own in zip((here, there), constants, strict=True)
        )
        # The 1 changes no covariance, and gives a scale to a difference that is only rounding.
        b = jnp.concatenate([first[:-1], second[:-1], first[-1:] - second[-1:] + 1])
        return b, jnp.outer(first[:-1], b)

    return moments


def _fast(fn: Callable[..., Any], tuned: bool) -> Callable[..., Any]:
    return rewrite(fn, broadcasts=True) if tuned else fn


def _observed(density: Density, grid: grids.Grid) -> Peak:
    centre = grid.coordinate(jnp.asarray(density.hint(), density.dtype))
    return Peak(jnp.where(jnp.isfinite(centre), centre, 0), jnp.ones_like(centre))


def _quickly(here: Local, there: Local, peak: Peak | None, tuned: bool) -> Overlap:
    """In lists of scalars, so that one loop over the nodes sums them all."""
    origin, size = jnp.zeros_like(here.origin), len(here.origin)
    density, width = here.at(origin), 2 * size + 1
    support: Any = density.model.support
    present, grid = density.presenter(), grids.grid_for(support, density.domain())

    pairs = [(i, j) for i, j in np.ndindex(size, width) if i <= j]
    place = {pair: at for at, pair in enumerate(pairs, 1 + width)}

    def expanded(local: Local, y: Any) -> list[Array]:
        def kernel(step: Array) -> Array:
            return local.at(step).kernel(y)

        cheap = swapped(kernel, with_cheap_slopes) if tuned else kernel
        value, slope = jax.linearize(cheap, origin)
        return [value, *map(slope, np.eye(size, dtype=origin.dtype))]

    def terms(node: Array, weight: Array) -> list[Array]:
        (value, *first), (other, *second) = (expanded(own, present(node)) for own in (here, there))
        b, mass = [*first, *second, value - other + 1], weight * jnp.exp(value)
        mass, *b = (jnp.where((mass > 0) & (mass < np.inf), own, 0) for own in (mass, *b))
        parts = [mass * own for own in b]
        return [mass, *parts, *(parts[i] * b[j] for i, j in pairs)]

    def apart(nodes: Array, weights: Array) -> list[Array]:
        return sums_of(jax.vmap(_fast(terms, tuned))(nodes, weights), tuned)

    def is_whole(sums: Any) -> Array:
        """For an array of the sums, or a list."""
        passed = (jnp.abs(sums[0] - 1) <= _MISS) & jnp.isfinite(functools.reduce(jnp.add, sums))
        for i in range(size):
            passed &= sums[1 + i] ** 2 <= _MISS**2 * sums[place[i, i]]
        return passed

    def by_levels(guess: Peak | None, first: int, wanted: Array) -> list[Array]:
        kernel, seen = _fast(density.on_nodes(), tuned), jnp.asarray(density.hint(), density.dtype)
        summed = jax.jit(lambda nodes, weights: jnp.stack(apart(nodes, weights)))
        task = grids.Task(summed, 1 + width + len(pairs), is_whole, None, first)
        sums, sound = grids.integrate(task, grid, kernel, guess, kernel(seen), wanted)
        return list(jnp.where(sound, sums, np.nan))

    # A line's level 0 may find the mass, and still miss a product of scores by 1e-4.
    if support.discrete:
        sums = by_levels(None, 0, jnp.asarray(True))
    elif peak is None:
        sums = by_levels(_observed(density, grid), 1, jnp.asarray(True))
    else:  # Light tails pass at once, and a loop's books would cost more than its sums.
        sums = apart(*grids.at_once(grid, peak))
        failed = ~is_whole(sums)
        sums = when(failed, lambda: by_levels(peak, 1, failed), sums)
    share = 1 / sums[0]
    mean = [share * own for own in sums[1 : 1 + width]]
    covariance = [
        [share * sums[place[min(i, j), max(i, j)]] - mean[i] * mean[j] for j in range(width)]
        for i in range(size)
    ]
    return Overlap(covariance, [*mean[:-1], mean[-1] - 1])
