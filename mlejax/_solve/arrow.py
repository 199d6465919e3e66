"""The search and the verdict where the information is an arrow.

It is positive definite exactly if each block is, and the Schur complement too. So the border is
judged on the objective with the groups eliminated, and each group with the border held, all by
the rules of a dense fit. The fit has the gravest of their statuses.
"""

from typing import Any, NamedTuple

import numpy as np

from mlejax._core.arrow import Arrow, ArrowEvaluator, times
from mlejax._core.linalg import whiten
from mlejax._core.status import Status
from mlejax._solve import criteria, survey
from mlejax._solve.certificate import collapsed, default_tol
from mlejax._solve.elimination import Eliminated, Exhausted, Reduced, jointly, off_saddle, settled
from mlejax._solve.groups import Spectrum, judge_groups
from mlejax._solve.loop import Limits
from mlejax._solve.parts import Verdict
from mlejax._solve.ridges import Ridges, judge_border
from mlejax._solve.solution import LEVEL

_EPS = np.finfo(float).eps
_GRAVEST_FIRST = (
    Status.NONFINITE,
    Status.MAX_STEPS,
    Status.STALLED,
    Status.NOT_MAXIMUM,
    Status.DIVERGED,
    Status.BOUNDARY,
    Status.SINGULAR,
    Status.CONVERGED,
)


class ArrowSolution(NamedTuple):
    """The verdicts on the `groups` and on the `border`, and what they come to.

    `follow` has the groups' moves along the border's regular directions, and along its level ones.
    It is None without a supremum.
    """

    groups: Verdict
    border: Verdict
    follow: tuple[np.ndarray, np.ndarray] | None
    value: float
    status: Status
    n_steps: int


def solve_arrow(objective: ArrowEvaluator, limits: Limits) -> ArrowSolution:
    """The steps that count are the groups' first ones, and then those that move the border."""
    found, steps = _approach(objective, most := int(limits.max_steps))
    if not np.isfinite(found.value):
        return _unstarted(found)
    # The tolerance is for the sum of the gains, so a loose one is the border's alone.
    strict = limits._replace(tol=np.float64(default_tol(float)))

    def of_groups(found: Reduced, which: np.ndarray) -> Verdict:
        left = strict._replace(max_steps=np.int32(max(most - steps, 0)))
        return judge_groups(objective, *found[:2], found.arrow.blocks, left, which)

    # A group whose likelihood is unbounded, or many with kinks, leave no smooth objective.
    restless = np.flatnonzero(Spectrum.of(found.arrow.blocks).gain > criteria.NEAR_BOUND)
    if hopeless := len(restless) > 0:
        own = of_groups(found, restless)
        stalled = np.count_nonzero(own.status == Status.STALLED) / len(found.groups)
        hopeless = bool(_is_unbounded(own).any() or stalled > criteria.STALLED_GROUPS)
    for _ in range(criteria.ARROW_ROUNDS):
        shared = _untried(found)
        if len(found.border) and not hopeless:
            eliminated = Eliminated(objective, found)
            left = limits._replace(max_steps=np.int32(max(most - steps, 0)))
            try:
                shared, more = judge_border(objective, eliminated, left)
                found, steps = eliminated.near(shared.position), steps + more
            except Exhausted:
                found, steps, shared = eliminated.best, steps + 1, _given_up(eliminated)
        own = of_groups(found, np.arange(len(found.groups)))
        status, arrow, groups = _gravest(own, shared), found.arrow, found.groups
        moves = np.abs(own.position - groups) * np.sqrt(
            np.abs(arrow.blocks.information.diagonal(0, 1, 2))
        )
        if status != Status.CONVERGED or not moves.max() < _EPS**criteria.SAME_POINT_POWER:
            arrow = objective.arrow(groups := own.position, found.border)
        if hopeless or not _has_supremum(own, shared):
            status = status if not _has_supremum(own, shared) else Status.STALLED
            return ArrowSolution(own, shared, None, arrow.value, status, steps)
        noise: Any = _EPS * arrow.magnitude
        if higher := off_saddle(objective, found):
            found, steps = higher, steps + 1
            continue
        if arrow.value <= found.value + survey.beyond(criteria.MATERIAL, noise):
            parts = own._replace(position=groups), shared._replace(position=found.border)
            polished = _polished(objective, *parts, arrow, status, steps)
            if polished.value <= arrow.value + max(limits.tol, criteria.STATIONARY, noise):
                return polished
        # A group has found higher ground, so that the border's verdict is stale.
        found, steps = settled(objective, groups, found.border, arrow, most)[0], steps + 1
    return ArrowSolution(own, shared, None, arrow.value, Status.STALLED, steps)


def _approach(objective: ArrowEvaluator, most: int) -> tuple[Reduced, int]:
    """From the start, by the cheapest steps, to a point where each group is at its maximum."""
    start = objective.start()
    found, first = settled(objective, *start, objective.arrow(*start), most, criteria.JOINT_GAIN)
    found = (most and off_saddle(objective, found)) or found
    found, joint = jointly(objective, found, Ridges.at(objective, found).move, most - first)
    found, last = settled(objective, *found[:3], most - first - joint)
    return found, first + (joint or last)


def _unstarted(found: Reduced) -> ArrowSolution:
    nothing, status = np.zeros(found.arrow.blocks.information.shape), Status.NONFINITE
    own = Verdict(found.groups, np.full(len(nothing), status), nothing[:, 0], nothing, nothing)
    return ArrowSolution(own, _untried(found), None, found.arrow.value, status, 0)


def _untried(found: Reduced) -> Verdict:
    """The verdict on a border that is empty, or that has no say."""
    size, status = len(found.border), np.int32(Status.CONVERGED)
    nothing = np.zeros((size, size))
    return Verdict(found.border, status, np.zeros(size, np.int8), nothing, nothing)


def _given_up(border: Eliminated) -> Verdict:
    """Groups follow no smooth path once a common scale has collapsed to their rounding."""
    position, start = border.best.border, border.start()
    gone = border.ends.any(axis=1) & collapsed(border.points()(position), start)
    status = np.int32(Status.DIVERGED if gone.any() else Status.STALLED)
    involved = (gone * np.sign(position - start)).astype(np.int8)
    return _untried(border.best)._replace(status=status, involved=involved)


def _is_level(verdict: Verdict) -> np.ndarray:
    return (np.abs(verdict.involved) == LEVEL).any(axis=-1)


def _is_unbounded(verdict: Verdict) -> np.ndarray:
    return (verdict.status == Status.DIVERGED) & ~_is_level(verdict)


def _has_supremum(*verdicts: Verdict) -> bool:
    return all(((each.status <= Status.BOUNDARY) | _is_level(each)).all() for each in verdicts)


def _gravest(*verdicts: Verdict) -> Status:
    if any(_is_unbounded(each).any() for each in verdicts):
        return Status.DIVERGED
    return next(s for s in _GRAVEST_FIRST if any(np.any(each.status == s) for each in verdicts))


def _whitened(columns: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Stacks of `columns` along which the `information` is nearly I, made exact."""
    information = information + np.eye(columns.shape[-1]) * ~columns.any(axis=-2, keepdims=True)
    if columns.shape[-1] <= 1:
        return columns / np.sqrt(information)
    return columns @ np.asarray(whiten(information)).mT  # type: ignore[arg-type]


def _polished(
    objective: ArrowEvaluator,
    own: Verdict,
    shared: Verdict,
    arrow: Arrow,
    status: Status,
    steps: int,
) -> ArrowSolution:
    """After one Newton step of all the regular directions together, and with their curvature."""
    curved = times(own.regular.mT, times(arrow.blocks.information, own.regular))
    columns = _whitened(own.regular, curved)
    found = Reduced.of(own.position, shared.position, arrow, columns)
    gradient, information = found.along(objective, shared.regular)
    whitener = _whitened(np.diag(shared.regular.any(axis=0) * 1.0), information)
    basis, white = shared.regular @ whitener, gradient @ whitener
    step = basis @ white
    groups = own.position + found.step + found.followed(step[:, None])[:, :, 0]
    level = shared.level[:, shared.level.any(axis=0)]
    left, whole = (((a @ level) * level).sum(axis=0) for a in (found.information, arrow.corner))
    return ArrowSolution(
        own._replace(position=groups, regular=columns),
        shared._replace(position=shared.position + step, regular=basis, level=level),
        (found.followed(basis), found.followed(level * (abs(left) < criteria.UNDONE * abs(whole)))),
        arrow.value + found.gains.sum() + white @ white / 2,
        status,
        steps,
    )
