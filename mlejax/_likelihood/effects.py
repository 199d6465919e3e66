"""What a marginal model's data say about its effects, and about y at new rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._likelihood.forecast import Forecast, quantity_of, range_of_mean
from mlejax._likelihood.problem import Problem
from mlejax._model.effects.conditional import Given
from mlejax._model.effects.groups import Groups
from mlejax._model.effects.incidence import Incidence, of_groups, spread
from mlejax._model.effects.integral import Posterior, hermite_rule
from mlejax._model.effects.marginal import conditional_model
from mlejax._model.row import Density
from mlejax._numerics.blocks import map_in_blocks

# New effects are averaged over a product rule with about this many points, and 40 nodes at most.
_GRID_POINTS, _MOST_NODES = 4096, 40
_BLOCK_ELEMENTS = 2**16
# At a point of less weight than this, a density may lose its digits without harm.
_NEGLIGIBLE = 1e-12


class Place(NamedTuple):
    """Some labels of one grouping: the code of each, and whether the problem has that group."""

    code: Array
    known: Array


def conditional_problem(problem: Problem, key: Array | None = None) -> Problem:
    """For a marginal model, that of its rows given effects of 0, or drawn ones. Else itself."""
    if not isinstance(units := problem.units, Groups):
        return problem
    x = units.arguments(None, problem.x)[1] if key is None else units.given_draws(key, problem.x)
    return problem.replace(definition=conditional_model(problem.definition), x=x)


def at_modes(problem: Problem) -> Problem:
    """Likewise, given the effects' modes at its `start`."""
    if not isinstance(problem.units, Groups):
        return problem
    x = problem.x
    z = jnp.concatenate(list(map(spread, _posterior(problem, problem.start).z, x.codes)))
    return conditional_problem(problem).replace(x=Given(x.x, x.structure.named(z.T)))


def _posterior(problem: Problem, theta: Array) -> Posterior:
    rows, params = problem.cleaned(), problem.space.unravel(theta)
    return Posterior.of(problem.units.conditional(params, rows.y, rows.x, rows.weights)(params))  # type: ignore[attr-defined]


def _places(problem: Problem, ranks: Any, sizes: tuple[int, ...]) -> list[Place]:
    """For each grouping's `sizes` labels in order; `ranks` has each row's among them."""
    return [
        Place(*(of_groups(a, own, size) for a in (codes, jnp.ones(len(own), bool))))
        for codes, own, size in zip(map(jnp.asarray, problem.x.codes), ranks, sizes, strict=True)
    ]


def _lineage(incidence: Incidence, places: list[Place]) -> tuple[list[Array], Array]:
    """Codes in which each known nested group has its own ancestors; and whether they agreed."""
    codes, below, agrees = [own.code for own in places], places[0].known, jnp.asarray(True)
    for level, parents in enumerate(incidence.parents, start=1):
        own, parent = places[level], parents[codes[level - 1]]
        agrees &= ~(below & own.known) | (parent == own.code)
        codes[level], below = jnp.where(below, parent, own.code), below | own.known
    return codes, agrees


def estimated(sizes: tuple[int, ...], given: tuple[Any, Any, Array]) -> list[Array]:
    """For each grouping, its labels' modes and conditional errors, stacked; NaN if absent."""
    (problem, ranks), _, theta = given
    at, structure = _posterior(problem, theta), problem.x.structure
    params = problem.space.unravel(theta)
    scaled = problem.model._scaled or (lambda params, name, z: z)
    nowhere, found = Place(jnp.int32(0), jnp.asarray(False)), []

    def of_group(level: int, place: Place) -> Array:
        own, cut = structure.groupings[level], structure.cuts[level]
        matrix = jax.jacfwd(lambda z: scaled(params, own.name, z[cut]))(jnp.zeros(structure.width))
        places = [place if k == level else nowhere for k in range(len(sizes))]
        variances = jnp.diag(at.factor.covariance(matrix, _lineage(at.factor.incidence, places)[0]))
        pair = jnp.stack([matrix[:, cut] @ at.z[level][:, place.code], jnp.sqrt(variances)])
        return jnp.where(place.known, pair, np.nan).reshape(2, *own.shape)

    for level, places in enumerate(_places(problem, ranks, sizes)):
        found.append(jax.vmap(of_group, (None, 0), 1)(level, places))
    return found


class NewEffects(NamedTuple):
    """One new row's effects: their mean, its slopes in `theta`, and their covariance.

    They are all 0 for a `new` entry, which is standard normal.
    """

    mode: Array
    slopes: Array
    covariance: Array
    new: Array

    def drawn(self, key: Array, move: Array, count: int) -> Array:
        """`count` draws, in rows, where the parameters are `move` from their estimates."""
        root = jnp.linalg.cholesky(self.covariance + jnp.diag(self.new))
        noise = jax.random.normal(key, (count, len(root)), root.dtype)
        return (self.mode + self.slopes @ move)[None] + noise @ root.T


def _new_effects(problem: Problem, ranks: Any, sizes: Any, theta: Array, wanted: Any) -> NewEffects:
    def modes(theta: Array) -> tuple[Any, Posterior]:
        return (at := _posterior(problem, theta)).z, at

    slopes, at = jax.jacfwd(modes, has_aux=True)(theta)
    tables, structure = _places(problem, ranks, sizes), problem.x.structure

    def one_row(wanted: tuple[Array, ...]) -> NewEffects:
        pairs = zip(tables, wanted, strict=True)
        places = [Place(table.code[rank], table.known[rank] & (rank >= 0)) for table, rank in pairs]
        sizes = zip(places, structure.groupings, strict=True)
        known = jnp.concatenate([jnp.full(own.size, place.known) for place, own in sizes])
        mode, slope = (
            jnp.concatenate([a[:, place.code] for a, place in zip(own, places, strict=True)])
            for own in (at.z, slopes)
        )
        codes, agrees = _lineage(at.factor.incidence, places)
        covariance = at.factor.covariance(jnp.diag(known.astype(theta.dtype)), codes)
        covariance = jnp.where(agrees, covariance, np.nan)
        return NewEffects(mode * known, slope * known[:, None], covariance, ~known)

    return map_in_blocks(one_row, wanted, max(_BLOCK_ELEMENTS // (1 + structure.dense_size), 1))


def normal_rule(varies: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for a standard normal in the entries that `varies` flags."""
    if not (count := sum(varies)):
        return np.zeros((1, len(varies))), np.ones(1)
    if (nodes := min(int(_GRID_POINTS ** (1 / count) + 1e-9), _MOST_NODES)) >= 4:
        points, logs = hermite_rule(nodes, count)
    else:  # Draws whose first three moments are exact.
        half = np.linalg.qr(np.random.default_rng(0).normal(size=(_GRID_POINTS, count)))[0]
        points = np.concatenate([half, -half]) * np.sqrt(_GRID_POINTS)
        logs = np.full(len(points), -np.log(len(points)))
    return points @ np.eye(len(varies))[list(varies)], np.exp(logs)


def forecast(
    sizes: tuple[int, ...], varies: tuple[bool, ...], given: tuple[Any, Any, Array]
) -> tuple[Forecast, NewEffects]:
    """At the modes of known groups, and averaged over the effects of new ones."""
    (problem, ranks), (x, wanted, like, key, fn), theta = given
    model, structure = conditional_model(problem.model), problem.x.structure
    points, weights = (jnp.asarray(a, theta.dtype) for a in normal_rule(varies))

    def one_row(row: tuple[Any, NewEffects]) -> Forecast:
        x, own = row

        def density(theta: Array, z: Array) -> Density:
            return Density(model, problem.space.unravel(theta), Given(x, structure.named(z)), like)

        def value(theta: Array, mode: Array) -> Any:
            z = jnp.where(own.new[None], points, mode[None])
            found, checks = map_in_blocks(lambda z: quantity_of(density(theta, z), fn, key), z, 512)
            lost = (checks.fault != 0) & (weights < _NEGLIGIBLE)
            checks = checks._replace(fault=checks.fault * ~lost)
            mean = jnp.where(jnp.broadcast_to(lost, found.T.shape), 0, found.T) @ weights
            return mean.T, (
                mean.T,
                jax.tree.map(lambda a: a[jnp.argmax(checks.fault != 0)], checks),
            )

        (direct, in_z), (found, check) = jax.jacfwd(value, (0, 1), has_aux=True)(theta, own.mode)
        ends = range_of_mean(density(theta, own.mode), found, fn is None)
        variance = jnp.sum((in_z @ own.covariance) * in_z, axis=-1)
        return Forecast(found, direct + in_z @ own.slopes, *ends, check, variance)

    effects = _new_effects(problem, ranks, sizes, theta, wanted)
    integrates = fn is None and model.mean is None  # type: ignore[attr-defined]
    block = _BLOCK_ELEMENTS // len(points) // (512 if integrates else 1)
    return map_in_blocks(one_row, (x, effects), max(block, 1)), effects
