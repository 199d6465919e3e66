"""A group or the border of an arrow, as a small dense problem that gets the usual verdict."""

from typing import Any, NamedTuple

import numpy as np

from mlejax._core.arrays import xp
from mlejax._core.control import when
from mlejax._core.point import Point
from mlejax._core.status import UNDECIDED, Status
from mlejax._solve import certificate
from mlejax._solve.examine import examinable, examine, extent_of
from mlejax._solve.limit import find_axes
from mlejax._solve.loop import Limits, Loop
from mlejax._solve.methods import AUTO
from mlejax._solve.search import climb, conclude
from mlejax._solve.solution import LEVEL, Solution


class Part:
    """What the `Evaluator`s of the parts share.

    The examination asks for `theta` only to keep rays straight, which no change of units affects.
    So each coordinate stands for a parameter between 0, 1 or infinity, as its `ends` say.
    """

    dtype, has_edges = np.dtype(float), False

    def __init__(self, ends: np.ndarray, origin: Any) -> None:
        self.ends, self.size, self._origin = ends, len(ends), origin
        self.free = np.ones(self.size, bool)

    def start(self) -> Any:
        return self._origin

    def mean_weight(self) -> None:
        return None

    def in_basis(self, origin: Any, basis: Any, offset: Any) -> Point:
        raise NotImplementedError

    def along(self, position: Any, move: Any) -> tuple[Any, Any]:
        point = self.in_basis(position, move[:, None], np.zeros(1))
        return point.gradient[0], -point._curvature.diagonal()[0]

    def _by_ends(self, neither: Any, lower: Any, upper: Any, both: Any) -> Any:
        below, above = self.ends.T
        return xp.where(below, xp.where(above, both, lower), xp.where(above, upper, neither))

    def theta(self, u: Any) -> Any:
        return self._by_ends(u, xp.exp(u), -xp.exp(-u), 1 / (1 + xp.exp(-u)))

    def jacobian(self, u: Any) -> Any:
        return xp.diag(self._by_ends(1 + 0 * u, xp.exp(u), xp.exp(-u), 0.5 / (1 + xp.cosh(u))))

    def unconstrain(self, theta: Any) -> Any:
        return self._by_ends(theta, xp.log(theta), -xp.log(-theta), xp.log(theta / (1 - theta)))


class Verdict(NamedTuple):
    """As a `Solution`. The `regular` directions, each a standard error long, and the `level` ones
    are in columns, and between them span the part; other columns are 0."""

    position: Any
    status: Any
    involved: Any
    regular: Any
    level: Any


def certify(part: Any, point: Point, limits: Limits) -> Verdict:
    """`judge`, which is spared wherever `point` is already a regular maximum."""
    model, bounded = certificate.quadratic(point), part.ends.any(axis=1)
    likely = model.sound & (model.gain <= limits.tol)
    likely &= ~certificate.is_drowned(model.variances, point, bounded)
    status, nothing = np.int32(Status.CONVERGED), np.zeros((part.size, part.size))
    regular = Verdict(
        point.position + model.step, status, np.zeros(part.size, np.int8), model.whitener.T, nothing
    )
    certain = when(likely, lambda: certificate.is_probed(model, point, part.points()), likely)
    return when(~certain, lambda: judge(part, point.position, limits)[0], regular)


def judge(part: Any, position: Any, limits: Limits) -> tuple[Verdict, Any]:
    """Search from `position`, and examine the end if need be; with the number of steps."""
    loop = Loop(AUTO, part, limits, part.start())
    found = conclude(climb(loop, part.points("observed"), position), polish=True)

    def verdict(found: Solution, regular: Any, level: Any) -> tuple[Verdict, Any]:
        own = found.position, found.status.astype(np.int32), found.involved
        return Verdict(*own, regular, level), found.n_steps

    def examined() -> tuple[Verdict, Any]:
        end = examine(part, examinable(part, found), limits, may_move=True)
        levelled = (end.status == Status.BOUNDARY) | xp.any(xp.abs(end.involved) == LEVEL)
        return when(levelled, lambda: verdict(end, *axes(end)), verdict(end, end.factor, none))

    def axes(end: Solution) -> tuple[Any, Any]:
        point = part.in_basis(end.position, None, end.position)
        extent = extent_of(part, end.position, part.start())
        found = find_axes(part, point)
        level = xp.where(found.regular[None, :], 0, found.axes)
        # Coordinates that were left out have columns of zeros, in no particular place.
        apart, vacant = found.scale == 0, xp.all(found.axes == 0, axis=0)
        places = xp.cumsum(apart.astype(int))[:, None] == xp.cumsum(vacant.astype(int))[None, :]
        level = xp.where(places & apart[:, None] & vacant[None, :], extent[:, None], level)
        # If the examination saw a weakness that no straight probe does, the valley is bent.
        bent = xp.all(found.regular) | (xp.any(end.involved != 0) & _is_running(end))
        named = xp.diag(xp.where(end.involved != 0, extent, 0))
        return found.columns, xp.where(bent & (end.status != Status.BOUNDARY), named + level, level)

    none = np.zeros((part.size, part.size))
    return when(found.status == UNDECIDED, examined, verdict(found, found.factor, none))


def _is_running(end: Solution) -> Any:
    """Whether the limiting model leaves nothing at all of some coordinate that it names."""
    assert end.limit is not None
    lost = xp.all(xp.isnan(end.limit), axis=1)
    return xp.all(lost | (end.involved == 0)) & (end.status == Status.DIVERGED)
