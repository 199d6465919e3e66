"""Fit one problem that has a parameter for each of many groups."""

import numpy as np

from mlejax._core.arrays import on_host
from mlejax._core.arrow_factor import ArrowFactor
from mlejax._core.status import Status
from mlejax._likelihood.estimates import AT_BOUND, Estimates
from mlejax._likelihood.problem import Problem
from mlejax._run.arrow_objective import ArrowObjective
from mlejax._solve import criteria
from mlejax._solve.arrow import ArrowSolution, solve_arrow
from mlejax._solve.loop import Limits
from mlejax._solve.parts import Verdict
from mlejax._solve.solution import LEVEL

# A logarithm or a logit of this size still moves its parameter.
_INSIDE = 10


def fit_arrow(problem: Problem, limits: Limits) -> Estimates | None:
    """The estimates, with an `ArrowFactor`; None if the problem is not of this kind."""
    if (objective := ArrowObjective.of(problem)) is None:
        return None
    with on_host():
        found = solve_arrow(objective, limits._replace(tol=limits.tol * objective.scale))
        return _estimates(problem, objective, found)


def _estimates(problem: Problem, objective: ArrowObjective, found: ArrowSolution) -> Estimates:
    parts, has_supremum = (found.groups, found.border), found.follow is not None
    u = objective.joined(*(_on_bounds(p) if has_supremum else p.position for p in parts))
    # A search may have gone so far towards a bound that no slope is left to show what it moves.
    before = np.where(objective.space.ends.any(axis=1), np.clip(u, -_INSIDE, _INSIDE), u)
    theta = objective.theta(u)
    if found.n_steps == 0 and found.status >= Status.MAX_STEPS:
        theta = np.array(problem.start)
    involved, pinned = np.zeros(len(theta), np.int8), np.zeros(len(theta), bool)
    if found.status != Status.CONVERGED:
        bounds = [part.involved * (part.status == Status.BOUNDARY)[..., None] for part in parts]
        # An entry is on its bound if nothing moves it any more.
        everything = [np.ones(part.involved.shape) for part in parts]
        pinned = _heading(objective, before, bounds)[0] & ~_heading(objective, u, everything)[0]
        touched, heading = _heading(objective, before, [_named(p, found) for p in parts])
        touched = pinned if found.status == Status.BOUNDARY and pinned.any() else touched
        size = LEVEL if has_supremum and found.status != Status.BOUNDARY else 1
        involved = np.where(touched, np.where(heading < 0, -size, size), 0).astype(np.int8)
    weights, factor = problem.weights, _factor(objective, found, u, pinned)
    if found.status == Status.SINGULAR and has_supremum and not factor.known.all():
        # The groups may take part in a ridge of the border.
        involved = (LEVEL * ~factor.known).astype(np.int8)
    return Estimates(
        theta,
        np.asarray((found.value + objective.penalty(theta)) / objective.scale),
        np.asarray(problem.n_rows if weights is None else np.asarray(weights).sum(), float),
        np.asarray(found.status, np.int8),
        np.asarray(found.n_steps, np.int32),
        factor,
        involved,
        None,
    )


def _on_bounds(part: Verdict) -> np.ndarray:
    there = (part.status == Status.BOUNDARY)[..., None] & (part.involved != 0)
    return np.where(there, AT_BOUND * part.involved, part.position)


def _named(part: Verdict, found: ArrowSolution) -> np.ndarray:
    """The coordinates that the fit's status concerns. Beside an unbounded part, no level one is."""
    named = (part.status == found.status)[..., None] * part.involved
    return np.sign(named * ((np.abs(named) != LEVEL) | (found.follow is not None)))


def _heading(
    objective: ArrowObjective, u: np.ndarray, signs: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Which entries of `theta` the coordinates with a sign move, and which way."""
    groups, border = signs
    local = groups[:, None, :] * np.eye(groups.shape[1])
    moves = np.hstack(
        [
            objective.pushed(u, local, np.zeros((len(border), groups.shape[1]))),
            objective.pushed(u, np.zeros((*groups.shape, 1)), border[:, None] * 1.0),
        ]
    )
    return (moves != 0).any(axis=1), np.sign(moves).sum(axis=1)


def _factor(
    objective: ArrowObjective, found: ArrowSolution, u: np.ndarray, pinned: np.ndarray
) -> ArrowFactor:
    groups, border, used, free = found.groups, found.border, objective.used, objective.space.free
    group, size = np.full(len(free) + 1, -1), len(border.position)
    group[objective.entries.groups] = np.arange(len(used))[:, None]
    form = used.sum(axis=1).astype(np.uint8).tobytes(), group[:-1]
    if (follow := found.follow) is None:
        none = np.zeros((len(free), used.shape[1]))
        return ArrowFactor(*form, none, np.zeros((len(free), size)), none, none[:, :0], free)

    def within(moves: np.ndarray) -> np.ndarray:
        return objective.pushed(u, moves, np.zeros((size, used.shape[1])))

    root = np.sqrt(objective.scale)
    local, shared = (
        root * within(groups.regular),
        root * objective.pushed(u, follow[0], border.regular),
    )
    errors = np.sqrt((local**2).sum(axis=1) + (shared**2).sum(axis=1))
    slight = np.finfo(float).eps ** criteria.LOOSE_POWER * errors[:, None] / root
    levels = within(groups.level), objective.pushed(u, follow[1], border.level)
    local_level, shared_level = (np.where(np.abs(a) > slight, a, 0) for a in levels)
    fault = pinned | ~np.isfinite(errors)
    local[fault], shared[fault] = 0, 0
    return ArrowFactor(*form, local, shared, local_level, shared_level, fault)
