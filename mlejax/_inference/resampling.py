"""Draw one bootstrap sample. Cases are resampled as weights, so that the data are never copied."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._inference.fitted import array_module
from mlejax._likelihood import distribution
from mlejax._likelihood.averaging import count_draws, expect, with_gaps
from mlejax._likelihood.problem import Problem
from mlejax._model.effects.groupings import Grouped
from mlejax._model.faults import Check, passed
from mlejax._model.row import Density
from mlejax._numerics.blocks import map_in_blocks


@dataclasses.dataclass(frozen=True)
class Scheme:
    """How to resample.

    Attributes:
        kind: ``"cases"``, ``"parametric"`` or ``"residual"``.
        units: For cases, how many clusters or rows may be drawn, each as likely as any other;
            None if the rows are drawn in proportion to their frequencies.
        rows: Otherwise, room for the rows once each has been repeated by its frequency.
    """

    kind: str
    units: int | None = None
    rows: int | None = None


class Source(NamedTuple):
    """What one problem's samples are drawn from. `extra` holds cluster codes, or means."""

    problem: Problem
    theta: Any
    extra: Any
    key: Any


def unfolded(problem: Problem, rows: int) -> Problem:
    """Each row as often as its frequency says, and then copies at weight 0 up to `rows`."""
    xp = array_module(problem)
    ends = xp.cumsum(xp.asarray(problem.weights))
    counts = xp.arange(rows) < ends[-1]
    index = xp.searchsorted(ends, xp.where(counts, xp.arange(rows), 0), side="right")
    x = problem.x.unchunked() if isinstance(problem.x, Grouped) else problem.x
    y, x = jax.tree.map(lambda leaf: xp.asarray(leaf)[index], (problem.y, x))
    return problem.replace(y=y, x=x, weights=counts.astype(problem.start.dtype))


def weights_of(problem: Problem) -> Array:
    """What the cases bootstrap multiplies, and puts in the field `problem.units.resampled`."""
    ones = jnp.ones(problem.n_rows, problem.start.dtype)
    if problem.weights is None:
        return ones
    weights = jnp.asarray(problem.weights)
    return weights if problem.units.resampled == "weights" else ones * (weights > 0)


def means(source: Source) -> tuple[Array, Check]:
    """E[y | x] for each row. Monte Carlo gives all rows the same draws, so errors cancel."""
    problem = source.problem
    params, draws = (
        problem.space.unravel(source.theta),
        count_draws(problem.model, None, per_row=True),
    )

    def mean(row: tuple[Any, Any]) -> tuple[Array, Check]:
        density = Density(problem.model, params, row[1], row[0])
        return expect(density, lambda y: jax.tree.leaves(y)[0].reshape(()), draws, source.key)

    rows = jax.tree.map(jnp.asarray, (problem.y, problem.x))
    if problem.x is not None:
        return map_in_blocks(mean, rows, 128)
    value, check = mean(jax.tree.map(lambda leaf: leaf[0], rows))
    return jnp.broadcast_to(value, (problem.n_rows,)), check


def draw(scheme: Scheme, arguments: tuple[Source, Array]) -> tuple[dict[str, Any], Check]:
    """The fields of the problem that differ in the sample with this number."""
    source, number = arguments
    problem, key = source.problem, jax.random.fold_in(source.key, number)
    fine = passed(source.theta.dtype)
    if scheme.kind == "cases":
        return {problem.units.resampled: _cases(problem, scheme.units, source.extra, key)}, fine
    if scheme.kind == "residual":
        return {"y": _residuals(problem, source.extra, key)}, fine
    like = jax.tree.map(lambda leaf: leaf[0], problem.y)
    params = problem.space.unravel(source.theta)
    y, check = distribution.simulate(problem.model, params, problem.x, problem.n_rows, key, like)
    first = jnp.argmax(check.fault.ravel() != 0)
    return {"y": _like_data(y, problem.y)}, Check(*(part.ravel()[first] for part in check))


def _cases(problem: Problem, units: int | None, codes: Array | None, key: Array) -> Array:
    weights = weights_of(problem)
    if units is None:
        return jax.random.multinomial(key, jnp.sum(weights), weights, dtype=weights.dtype)
    if codes is None and problem.weights is None:
        return (
            jnp.zeros_like(weights).at[jax.random.randint(key, (units,), 0, units, np.int32)].add(1)
        )
    codes = jnp.arange(units) if codes is None else codes
    absent = jax.ops.segment_sum(weights, codes, units) == 0
    present = units - jnp.sum(absent)
    drawn = jnp.argsort(absent, stable=True)[
        jax.random.randint(key, (units,), 0, present, np.int32)
    ]
    counts = jnp.zeros(units, weights.dtype).at[drawn].add(jnp.arange(units) < present)
    return weights * counts[codes]


def _residuals(problem: Problem, means: Array, key: Array) -> Any:
    (y,), structure = jax.tree.flatten(problem.y)
    residuals = y.reshape(-1) - means
    residuals -= jnp.sum(weights_of(problem) * residuals) / problem.n_obs
    drawn = jax.random.randint(key, (len(y),), 0, problem.n_obs.astype(np.int32), np.int32)
    return jax.tree.unflatten(structure, [(means + residuals[drawn]).reshape(y.shape)])


def _like_data(drawn: Any, y: Any) -> Any:
    if jax.tree.map(np.size, drawn) != jax.tree.map(np.size, y):
        raise InputError(
            f"sampler gave a sample of shape {jax.tree.map(np.shape, drawn)}, and y has shape "
            f"{jax.tree.map(np.shape, y)}. It must draw y as logpdf takes it."
        )

    def cast(new: Array, old: Array) -> Array:
        return new.reshape(old.shape).astype(old.dtype if old.dtype.kind == "f" else new.dtype)

    return with_gaps(jax.tree.map(cast, drawn, y), y)
