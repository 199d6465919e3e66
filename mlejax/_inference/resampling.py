"""Draw one bootstrap sample. Cases are resampled as weights, so that the data are never copied."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._inference.fitted import array_module
from mlejax._likelihood import counts, distribution
from mlejax._likelihood.averaging import count_draws, expect, with_gaps
from mlejax._likelihood.composite import Composite, Part
from mlejax._likelihood.problem import Problem
from mlejax._model.effects.groupings import Grouped
from mlejax._model.faults import Check, first_fault, passed
from mlejax._model.row import Density
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run.devices import is_resident


@dataclasses.dataclass(frozen=True)
class Scheme:
    """How to resample.

    Attributes:
        kind: ``"cases"``, ``"parametric"`` or ``"residual"``.
        units: For cases, how many clusters or rows may be drawn, each as likely as any other;
            None if the rows are drawn in proportion to their frequencies.
        rows: Otherwise, room for the rows once each has been repeated by its frequency; or for
            as many as an extended model may draw.
        parts: The scheme of each part, for a `Composite`.
    """

    kind: str
    units: int | None = None
    rows: int | None = None
    parts: tuple["Scheme", ...] = ()


class Source(NamedTuple):
    """What one problem's samples are drawn from. `extra` holds cluster codes, or means."""

    problem: Problem
    theta: Any
    extra: Any
    key: Any


def prepared(problem: Problem, scheme: Scheme) -> Problem:
    """The problem in the form that its samples will have."""
    if not isinstance(problem, Composite):
        return problem if scheme.rows is None else _unfolded(problem, scheme.rows)
    if scheme.kind == "cases":
        parts = problem.members().items()
        bare = (name for name, own in parts if own.weights is None and isinstance(own.x, Grouped))
        return problem.replace(unweighted=tuple(bare))
    xp, rows = array_module(problem), []
    for own, its in zip(problem.members().values(), scheme.parts, strict=True):
        if own.units.is_counted:
            y = jax.tree.map(lambda a, n=its.rows: np.zeros((n, *a.shape[1:]), a.dtype), own.y)
            rows.append(own.replace(y=y, weights=np.zeros(its.rows or 0, own.start.dtype)))
        else:
            rows.append(prepared(own, its))
    return problem.with_rows(rows, xp)


def _unfolded(problem: Problem, rows: int) -> Problem:
    """Each row as often as its frequency says, and then copies at weight 0 up to `rows`."""
    xp = array_module(problem)
    ends = xp.cumsum(xp.asarray(problem.weights))
    counts = xp.arange(rows) < ends[-1]
    index = xp.searchsorted(ends, xp.where(counts, xp.arange(rows), 0), side="right")
    index = xp.minimum(index, len(ends) - 1)  # A part may have no row that counts.
    x = problem.x.unchunked() if isinstance(problem.x, Grouped) else problem.x
    y, x = jax.tree.map(
        lambda leaf: (leaf if is_resident(leaf) else xp.asarray(leaf))[index], (problem.y, x)
    )
    return problem.replace(y=y, x=x, weights=counts.astype(problem.start.dtype))


def weights_of(problem: Problem) -> Array:
    """What the cases bootstrap multiplies."""
    if isinstance(problem, Composite):
        return jnp.concatenate([weights_of(part.problem) for part in problem.parts])
    ones = jnp.ones(problem.n_rows, problem.start.dtype)
    if problem.weights is None:
        return ones
    weights = jnp.asarray(problem.weights)
    return weights if problem.units.resampled == "weights" else ones * (weights > 0)


def reweighted(problem: Problem, weights: Array) -> dict[str, Any]:
    """The fields that change, for these in the place of `weights_of`."""
    if not isinstance(problem, Composite):
        return {problem.units.resampled: weights}
    pairs = zip(problem.parts, problem.spans, strict=True)
    return _joined(problem, [reweighted(part.problem, weights[span]) for part, span in pairs])


def _joined(problem: Composite, changes: list[dict[str, Any]]) -> dict[str, Any]:
    """The changes to each part, as those to the whole."""
    pairs = zip(problem.parts, changes, strict=True)
    new = problem.with_rows([part.problem.replace(**own) for part, own in pairs])
    fields = {"x" if field == "repeats" else field for own in changes for field in own}
    return {field: getattr(new, field) for field in fields}


def means(source: Source) -> tuple[Array, Check]:
    """E[y | x] for each row. Monte Carlo gives all rows the same draws, so errors cancel."""
    problem = source.problem
    if isinstance(problem, Composite):
        values, checks = zip(*(means(own) for _, own in _by_part(source)), strict=True)
        return jnp.concatenate(values), first_fault(*checks)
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
    if isinstance(problem, Composite):
        if scheme.kind == "cases" and source.extra is not None:
            weights = _clusters_within_parts(problem, scheme.units or 1, source.extra, key)
            return reweighted(problem, weights), fine
        return _draw_parts(problem, scheme, source, number)
    if scheme.kind == "cases":
        return reweighted(problem, _cases(problem, scheme.units, source.extra, key)), fine
    if scheme.kind == "residual":
        return {"y": _residuals(problem, source.extra, key)}, fine
    like = jax.tree.map(lambda leaf: leaf[0], problem.y)
    params = problem.space.unravel(source.theta)
    y, check = distribution.simulate(problem.model, params, problem.x, problem.n_rows, key, like)
    return {"y": _like_data(y, problem.y)}, first_fault(check)


def _by_part(source: Source) -> Iterator[tuple[Part, Source]]:
    problem = source.problem
    assert isinstance(problem, Composite)
    for (part, key), span in zip(problem.keyed(source.key), problem.spans, strict=True):
        extra = None if source.extra is None else source.extra[span]
        yield part, Source(part.problem, part.own(source.theta), extra, key)


def _draw_parts(
    problem: Composite, scheme: Scheme, source: Source, number: Array
) -> tuple[dict[str, Any], Check]:
    """Each part is drawn on its own. One that is extended has a Poisson number of rows."""
    drawn, checks = [], []
    for (part, own), its in zip(_by_part(source), scheme.parts, strict=True):
        key, check = jax.random.fold_in(own.key, number), passed(own.theta.dtype)
        if its.kind == "cases" and isinstance(part.x, Grouped):
            own = own._replace(extra=part.x.units)
        if part.counted is None:
            changes, check = draw(its, (own, number))
        elif its.kind == "cases":
            # A frequency is so many rows, and any other weight belongs to one.
            weights, ones = part.weights, jnp.ones_like(part.weights)
            rates, each = (weights, ones) if its.units is None else (ones, weights)
            changes = {"weights": each * _poisson(key, rates)}
        else:
            model, params = own.problem.model, own.problem.space.unravel(own.theta)
            like, total = own.problem.units.first(own.problem.y), part.total(source.theta)
            y, weights, check = counts.draw_rows(model, params, total, part.n_rows, key, like)
            changes = {"y": _like_data(y, own.problem.y), "weights": weights}
        drawn.append(changes)
        checks.append(check)
    return _joined(problem, drawn), first_fault(*checks)


def _poisson(key: Array, rates: Array) -> Array:
    return jax.random.poisson(key, rates).astype(rates.dtype) if rates.size else rates


def _clusters_within_parts(problem: Composite, count: int, codes: Array, key: Array) -> Array:
    """Each cluster gives its place to one that has the same first and last part.

    One that has rows of an extended part is drawn a Poisson number of times.
    """
    weights, sizes = weights_of(problem), [part.n_rows for part in problem.parts]
    owners, kinds = np.repeat(np.arange(len(sizes)), sizes), len(sizes)
    first = jax.ops.segment_min(jnp.where(weights > 0, owners, kinds), codes, count)
    last = jax.ops.segment_max(jnp.where(weights > 0, owners, -1), codes, count)
    strata = jnp.where(last < 0, -1, first * kinds + last)
    order = jnp.argsort(strata)
    lo, hi = (jnp.searchsorted(strata[order], strata, side) for side in ("left", "right"))
    choosing, counting = jax.random.split(key)
    chosen = order[jax.random.randint(choosing, (count,), lo, hi)]
    drawn = jnp.zeros(count, weights.dtype).at[chosen].add(1)
    if problem.units.is_counted:
        is_counted = np.repeat([part.counted is not None for part in problem.parts], sizes)
        free = jax.ops.segment_max((is_counted & (weights > 0)).astype(np.int32), codes, count) > 0
        drawn = jnp.where(free, _poisson(counting, jnp.ones_like(drawn)), drawn)
    return weights * drawn[codes]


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
