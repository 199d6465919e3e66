"""The errors of a fit that has an `ArrowFactor`, without any matrix as large as its covariance."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.arrow_factor import ArrowFactor, Scores, is_arrow, summed_rows
from mlejax._core.errors import InputError
from mlejax._inference.covariance import Clusters
from mlejax._inference.delta import lengths, propagate
from mlejax._inference.fitted import Fitted
from mlejax._run.arrow_objective import rows_of
from mlejax._run.limits import MAX_EDGE
from mlejax._run.programs import run

# The most numbers in a part of a Jacobian.
_MOST_NUMBERS = 2**21
# The most groups that may join the border because all the entries depend on them.
_MOST_COMMON = 16
# The share of a slope that rounding may leave unexplained.
_MISS = 1e-10


def errors_of(
    factor: Any,
    free: np.ndarray,
    fn: Callable[..., Array],
    settings: tuple[Hashable, ...],
    given: Any,
    theta: np.ndarray,
) -> np.ndarray:
    """The standard errors of the flat ``fn(*settings, given, theta)``, by the delta method.

    If an entry depends on one group and the border, its gradient follows from a few directional
    derivatives that move all groups at once (Curtis, Powell and Reid, 1974). One along a random
    direction shows whether it does. Any other entry is differentiated alone.
    """

    def products(mode: Callable[..., Array], vectors: np.ndarray) -> np.ndarray:
        return np.asarray(run(mode, (fn, *settings), (given, theta, vectors)))

    if is_arrow(factor):
        errors, found = _within_groups(factor, free, functools.partial(products, _forward))
    else:
        errors = np.zeros(products(_forward, np.zeros((1, len(theta)))).shape[1])
        found = errors != 0
    left, longest = np.flatnonzero(~found), max(_MOST_NUMBERS // max(len(theta), len(errors)), 1)
    try:
        if is_arrow(factor) and len(left) > longest:
            # They may all depend on a few groups, as contrasts with a reference do.
            common = products(_backward, left[[0, len(left) // 2, -1]]).all(axis=0)
            groups = np.unique(factor.group[common & (factor.group >= 0)])
            if 0 < len(groups) <= _MOST_COMMON:
                wider = factor.without_groups(groups)
                errors, found = _within_groups(wider, free, functools.partial(products, _forward))
                left = np.flatnonzero(~found)
        for at in _stretches(left, longest):
            errors[at] = lengths(propagate(np.where(free, products(_backward, at), 0), factor))
    except ValueError:  # A loop, such as an integral's, has only the forward mode.
        if len(left) * len(theta) > MAX_EDGE:
            raise InputError(
                f"{len(left):,} values each depend on several groups, through a loop that JAX "
                "cannot reverse. Ask for the errors of fewer at once."
            ) from None
        jacobian = np.zeros((len(left), len(theta)))
        for at in _stretches(np.flatnonzero(free), longest):
            jacobian[:, at] = products(_forward, 1.0 * (at[:, None] == np.arange(len(theta))))[
                :, left
            ].T
        errors[left] = lengths(propagate(jacobian, factor))
    return errors


def _stretches(positions: np.ndarray, longest: int) -> Iterator[np.ndarray]:
    """All of one length, so that they share a program."""
    for first in range(0, len(positions), longest):
        yield positions[max(min(first, len(positions) - longest), 0) :][:longest]


def _within_groups(
    factor: ArrowFactor, free: np.ndarray, forward: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The errors, and whether each is that of an entry that depends on at most one group."""
    local = np.flatnonzero(factor.group >= 0)
    local = local[np.argsort(factor.group[local], kind="stable")]
    sizes = np.bincount(factor.group[local], minlength=len(factor.sizes))
    there = np.arange(width := sizes.max())[None, :] < sizes[:, None]
    members = np.zeros(there.shape, int)
    members[there] = local
    others = np.flatnonzero(free & (factor.group < 0))

    moves = np.zeros((2 * width + len(others) + 1, len(free)))
    place = np.nonzero(there)[1]
    moves[place, local], moves[width + place, local] = 1, factor.group[local]
    moves[2 * width + np.arange(len(others)), others] = 1
    moves[-1, local] = np.random.default_rng(0).uniform(1, 2, len(local))
    found = forward(moves).T
    slopes, labelled, rest = np.split(found[:, :-1], [width, 2 * width], axis=1)
    with np.errstate(all="ignore"):
        group = np.nan_to_num((slopes * labelled).sum(axis=1) / (slopes**2).sum(axis=1))
        group = np.clip(np.rint(group), 0, len(members) - 1).astype(int)
        terms = slopes * moves[-1, members[group]] * there[group]
        alone = np.abs(terms.sum(axis=1) - found[:, -1]) <= _MISS * np.abs(terms).sum(axis=1)
        alone &= np.isfinite(found).all(axis=1)
        errors = factor.combined(members[group], slopes * there[group], others, rest).lengths()
    return errors, alone


def _forward(fn: Callable[..., Array], *arguments: Any) -> Array:
    *settings, (given, theta, moves) = arguments

    def along(move: Array) -> Array:
        return jax.jvp(lambda at: fn(*settings, given, at), (theta,), (move,))[1]

    return jax.vmap(along)(moves)


def _backward(fn: Callable[..., Array], *arguments: Any) -> Array:
    *settings, (given, theta, entries) = arguments
    value, pullback = jax.vjp(lambda at: fn(*settings, given, at), theta)
    units = entries[:, None] == jnp.arange(len(value))[None, :]
    return jax.vmap(pullback)(units.astype(value.dtype))[0]


def sandwich(fitted: Fitted, clusters: Clusters | None) -> tuple[ArrowFactor, np.ndarray]:
    """As `covariance.sandwich`, for independent rows or clusters."""
    factor, problem = fitted.estimates.factor, fitted.problem
    rows = rows_of(problem)
    slopes = rows._replace(weights=None).terms(fitted.estimates.theta).first
    local, shared = (rows.scores(slopes, moves) for moves in (factor.local, factor.shared))
    group = np.append(factor.group, -1)[rows.read].max(axis=0)
    if rows.weights is not None:
        weights = rows.weights if fitted.sampling or clusters else np.sqrt(rows.weights)
        local, shared = local * weights[:, None], shared * weights[:, None]
    unit = np.arange(len(group))
    if clusters is not None:
        codes = clusters.codes if problem.weights is None else clusters.codes[problem.weights > 0]
        present, unit = np.unique(codes, return_inverse=True)
        root = np.sqrt(len(present) / max(len(present) - 1, 1))
        pairs, cell = np.unique(unit * (len(factor.sizes) + 1) + group + 1, return_inverse=True)
        shared = root * summed_rows(unit, shared, len(present))
        local = root * summed_rows(cell, local, len(pairs))
        unit, group = np.divmod(pairs, len(factor.sizes) + 1)
        group = group - 1
    scores = Scores(unit[group >= 0], group[group >= 0], local[group >= 0], shared)
    trace = (scores.local**2).sum() + (scores.shared**2).sum()
    if not np.isfinite(trace):
        return dataclasses.replace(factor, fault=problem.space.free), np.zeros_like(factor.fault)
    # The scores of one unit, or of rows that are fitted exactly, are rounding error.
    eps, found = np.finfo(float).eps, dataclasses.replace(factor, scores=scores)
    constant = found.lengths() ** 2 < 16 * eps * max(trace, 1) * factor.lengths() ** 2
    return dataclasses.replace(found, fault=factor.fault | constant), constant
