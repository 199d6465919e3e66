"""Where a profile's deviance reaches a cutoff: the ends of intervals, the outlines of regions.

Each search follows a ray from the estimate, on which t counts standard errors, and solves
r(t) = z for the root r of the deviance. Any point with r < z shows that the end lies beyond it;
only a refit that settled can show that the end lies before it.
"""

from typing import Any, NamedTuple

import numpy as np

from mlejax._core.status import Status
from mlejax._inference import delta
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import Fitted, in_chunks
from mlejax._inference.profile import STIFFNESS, Ending, Landing, Tasks, iterate
from mlejax._model.transforms import Bounds
from mlejax._run.batch import numbers_per_problem

_MAX_FAILURES = 12


class Crossing(NamedTuple):
    """The result of a search: g at the crossing, and the last refit's parameters and status."""

    ending: Any
    value: Any
    theta: Any
    status: Any


class _Ray(NamedTuple):
    ending: Any
    value: Any
    theta: Any
    status: Any
    z: Any
    origin: Any  # g = origin + frame @ (t, 0), and `inverse` undoes `frame`.
    frame: Any
    inverse: Any
    limit: Any  # The declared bound that the ray meets, or NaN.
    aim: Any  # The next refit: its t, the spring's scale there, and the slope expected.
    scale: Any
    slope: Any
    start: Any
    bend: Any  # What a cubic adds to Newton's step from the last refit, or NaN.
    last: Any  # t, r and dt/dr of the last refit that settled.
    inner: Any  # The bracket, and the deviance and a start at its inner end.
    outer: Any
    inner_deviance: Any
    inner_start: Any
    rise: Any
    growth: Any
    idle: Any
    failures: Any


def interval_ends(
    fitted: Fitted, quantity: Quantity, z: float, only: list[int] | None = None
) -> Crossing:
    """For each entry of g, or `only` some, the lower and upper end: shape (..., entries, 2)."""
    wanted = np.arange(quantity.size) if only is None else np.array(only)
    limits = declared_limits(quantity)

    def search(owner: np.ndarray, at: np.ndarray) -> Crossing:
        entries, side = wanted[at // 2], at % 2
        tasks = Tasks(fitted, quantity, owner, entries[:, None].astype(np.int32))
        start, origin, factor = tasks.origin()
        frame = (delta.lengths(factor) * (2 * side - 1)[:, None])[:, :, None]
        limit = fitted.xp.asarray(limits[entries, side], origin.dtype)
        if quantity.fn is None:
            limit = fitted.xp.where(fitted.space.free[entries], limit, origin[:, 0])
        frame = frame.astype(origin.dtype)
        found = _follow(tasks, z, start, origin, frame, limit)
        if quantity.fn is not None and fitted.xp is np:
            _past_folds(tasks, z, found, origin, frame)
        return found._replace(value=found.value[:, 0])

    return for_all(fitted, (len(wanted), 2), search)


def _past_folds(tasks: Tasks, z: float, found: Crossing, origin: Any, frame: Any) -> None:
    """Widen `found`, in which the two ends of each interval are neighbours.

    An end that stops at an extremum of g, as a square does at 0, is a fold. Beyond it lies a second
    branch of the profile, on which the other end may be farther out.
    """
    other = np.arange(len(origin)) ^ 1
    fold = (found.ending == Ending.OPEN) & (found.status == Status.CONVERGED)
    fold &= np.isfinite(found.value[:, 0])
    if not len(at := np.flatnonzero(fold[other] & (found.ending == Ending.FOUND))):
        return
    tasks, theta = tasks.take(at), found.theta[other[at]]
    start = theta + 0.3 * (theta - tasks.own(tasks.fitted.estimates.theta))
    again = _follow(tasks, z, start, origin[at], frame[at], np.nan * origin[at, 0])
    farther = (again.value[:, 0] - found.value[at, 0]) * frame[at, 0, 0] > 0
    farther |= again.ending == Ending.BETTER
    for whole, part in zip(found, again, strict=True):
        whole[at[farther]] = part[farther]


def outline(fitted: Fitted, quantity: Quantity, entries: list[int], z: float, n: int) -> Crossing:
    """`n` points around the region of two entries of g, anticlockwise."""

    def search(owner: np.ndarray, at: np.ndarray) -> Crossing:
        tasks, xp = Tasks(fitted, quantity, owner, np.tile(entries, (len(at), 1))), fitted.xp
        start, origin, factor = tasks.origin()
        cos, sin = np.cos(2 * np.pi * at / n), np.sin(2 * np.pi * at / n)
        turn = np.moveaxis(np.array([[cos, -sin], [sin, cos]], origin.dtype), -1, 0)
        # The rays are evenly spread around the Wald ellipse.
        errors = delta.lengths(factor)
        rho = xp.sum(factor[:, 0] * factor[:, 1], axis=-1) / errors[:, 0] / errors[:, 1]
        rest = xp.sqrt(xp.maximum(1 - rho**2, np.finfo(origin.dtype).eps))
        root = xp.stack([xp.ones_like(rho), 0 * rho, rho, rest], axis=-1).reshape(-1, 2, 2)
        return _follow(tasks, z, start, origin, errors[:, :, None] * root @ turn, np.nan * rho)

    return for_all(fitted, (n,), search)


def for_all(fitted: Fitted, shape: tuple[int, ...], search: Any) -> Crossing:
    """`search` for every problem and every position in `shape`, in bounded memory."""
    each, lead = int(np.prod(shape)), np.shape(fitted.estimates.status)
    numbers = numbers_per_problem(fitted.batch) + 4 * len(fitted.space.free) ** 2

    def chunk(index: np.ndarray) -> Crossing:
        owner, at = np.divmod(index, each)
        with np.errstate(all="ignore"):
            return search(owner, at)

    found = in_chunks(chunk, int(np.prod(lead)) * each, numbers, least=2)
    return Crossing(*(part.reshape(lead + shape + part.shape[1:]) for part in found))


def declared_limits(quantity: Quantity) -> np.ndarray:
    limits = np.full((quantity.size, 2), np.nan)
    if quantity.fn is None:
        space = quantity.space
        for leaf, at in zip(space.leaves, space.split(np.arange(quantity.size)), strict=True):
            if isinstance(leaf.constraint, Bounds):
                limits[at] = np.stack(leaf.constraint.limits(leaf.shape), axis=-1)
    return np.where(np.isfinite(limits), limits, np.nan)


def _follow(tasks: Tasks, z: float, start: Any, origin: Any, frame: Any, limit: Any) -> Crossing:
    xp = tasks.fitted.xp
    zero, ending = xp.zeros_like(limit), tasks.first_ending()
    there = (ending == Ending.SEARCHING) & (origin[:, 0] == limit)
    frame = xp.where(xp.isfinite(frame), frame, np.eye(frame.shape[1], dtype=frame.dtype)[None])
    ray = _Ray(
        ending=xp.where(there, Ending.OPEN, ending).astype(np.int32),
        value=origin,
        theta=start,
        status=tasks.own(tasks.fitted.estimates.status),
        z=zero + z,
        origin=origin,
        frame=frame,
        inverse=1 / frame if frame.shape[1] == 1 else xp.linalg.inv(frame),
        limit=limit,
        aim=zero + z,
        scale=zero + 1,
        slope=zero + z,
        start=start,
        bend=zero,
        last=xp.stack([zero, zero, zero + 1], axis=1),
        inner=zero,
        outer=zero + np.inf,
        inner_deviance=zero,
        inner_start=start,
        rise=zero,
        growth=zero + 4,
        idle=zero,
        failures=zero,
    )
    ray = iterate(_advance, tasks, ray)
    value = xp.where((ray.ending <= Ending.OPEN)[:, None], ray.value, np.nan)
    return Crossing(ray.ending, value, ray.theta, ray.status)


def _advance(tasks: Tasks, ray: _Ray) -> _Ray:
    """One refit, what it shows, and the aim of the next."""
    xp, z, along = tasks.fitted.xp, ray.z, ray.frame[:, :, 0]
    width = ray.scale / STIFFNESS**0.5
    centre = ray.aim + ray.slope * width**2
    # Across the ray the spring only has to keep the refits on one smooth path.
    widths = xp.stack([width, xp.ones_like(width) / STIFFNESS**0.5][: along.shape[1]], axis=1)
    landing = tasks.refit(
        ray.start, ray.inverse / widths[:, :, None], ray.origin + along * centre[:, None]
    )
    t = xp.sum(ray.inverse[:, 0] * (landing.value - ray.origin), axis=1)
    r = xp.sqrt(xp.maximum(landing.deviance, 0))
    pull = (centre - t) / width**2
    spread = xp.where(pull > 0, xp.maximum(r, 1e-3) / pull, np.inf)

    settled = landing.settled & xp.isfinite(t)
    within = (r < z) & (settled | (t > ray.inner))
    beyond = settled & (r >= z) & (t < ray.outer)
    advanced = within & (t >= ray.inner)
    new = ray._replace(
        theta=landing.estimates.theta,
        status=landing.estimates.status,
        inner=xp.where(advanced, t, ray.inner),
        outer=xp.where(beyond, t, xp.where(advanced & (t >= ray.outer), np.inf, ray.outer)),
        inner_deviance=xp.where(advanced, landing.deviance, ray.inner_deviance),
        inner_start=xp.where(advanced[:, None], landing.start, ray.inner_start),
        last=xp.where(settled[:, None], xp.stack([t, r, spread], axis=1), ray.last),
        rise=abs(landing.deviance - ray.inner_deviance),
        failures=ray.failures + ~settled,
    )
    new = _aim(xp, ray, new, settled)
    # A refit that overshot by far may have strayed to another branch.
    near = settled & (r < z + 1)
    new = new._replace(start=xp.where(near[:, None], landing.start, new.inner_start))
    return _judge(tasks, ray, new, landing, settled, within, t)


def _aim(xp: Any, old: _Ray, ray: _Ray, settled: Any) -> _Ray:
    z, (t, r, spread), (t0, r0, spread0) = ray.z, ray.last.T, old.last.T
    newton = (z - r) * spread
    # The cubic through this point and the one before, for t as a function of r.
    secant, gap = (t - t0) / (r - r0), r - r0
    bend = (spread - secant) / gap
    twist = (spread + spread0 - 2 * secant) / gap**2
    cubic = (z - r) ** 2 * (bend + twist * (z - r0))
    smooth = abs(cubic) < abs(newton) / 2
    aim = t + newton + xp.where(smooth, cubic, 0)
    bent = spread + (z - r) * (2 * bend + twist * (2 * (z - r0) + (z - r)))
    spread = xp.where(smooth, xp.clip(bent, spread / 2, 2 * spread), spread)

    reach = ray.growth * xp.maximum(ray.inner, old.scale)
    bracketed = xp.isfinite(ray.outer)
    trusted = settled & (aim > ray.inner) & (aim < xp.where(bracketed, ray.outer, reach))
    stuck = settled & ~bracketed & (aim <= ray.inner)
    far = xp.where(settled | (ray.inner > old.inner), ray.outer, xp.minimum(old.aim, ray.outer))
    # A bracket that spans orders of magnitude is halved on the log scale.
    wide = (far > 16 * ray.inner) & (ray.inner > 0)
    middle = xp.where(wide, xp.sqrt(ray.inner * far), (ray.inner + far) / 2)
    fallback = xp.where(xp.isfinite(far), middle, reach)
    expanding = ~trusted & ~xp.isfinite(far) & ~stuck
    return ray._replace(
        aim=xp.where(trusted, aim, xp.where(stuck, ray.inner + spread, fallback)),
        scale=xp.where(trusted | stuck, spread, fallback - ray.inner),
        slope=xp.where(trusted, z / spread, 0),
        bend=xp.where(smooth, cubic, np.nan),
        growth=xp.where(expanding, xp.minimum(2 * ray.growth, 100), ray.growth),
    )


def _judge(
    tasks: Tasks, old: _Ray, ray: _Ray, landing: Landing, settled: Any, within: Any, t: Any
) -> _Ray:
    xp, z, along, (_, r, spread) = tasks.fitted.xp, ray.z, ray.frame[:, :, 0], ray.last.T
    eps = np.finfo(t.dtype).eps
    # The last Newton step squares the error; on a path that bends, the slope is less exact.
    accuracy = eps ** (0.29 if along.shape[1] == 1 else 0.4) * xp.minimum(z, 1)
    # From farther off it will do if the cubic's correction, which is its error, is slight.
    slight = (abs(r - z) < 30 * accuracy) & (abs(ray.bend) < eps**0.44 * spread)
    slight &= along.shape[1] == 1
    found = settled & (slight | (abs(r - z) < accuracy + 4 * tasks.noise())) & xp.isfinite(spread)
    step = (z - r) * spread + xp.where(slight, ray.bend, 0)
    crossing = landing.value + along * step[:, None]

    # An end is open if the deviance has levelled off, while g runs away or cannot be pulled on.
    level = within & ~xp.isfinite(ray.outer) & (ray.rise < 1e-3 * (z**2 - landing.deviance))
    running = (t > 1e3) & (t > 2 * old.inner) & (ray.rise <= old.rise + 1e-6)
    running &= (landing.deviance > 1e-6) | (t > eps**-0.5)
    held = settled & (t - old.inner < 0.1 * (old.aim - old.inner))
    idle = xp.where(level & (running | held), ray.idle + 1, 0)
    endless = (level & running & (idle >= 2)) | (within & (t > np.finfo(t.dtype).max ** 0.4))
    on_limit = within & (landing.value[:, 0] == ray.limit)
    on_limit |= level & held & (landing.estimates.status == Status.BOUNDARY) & (idle >= 2)
    stopped = on_limit | (level & held & (idle >= 3))
    # What is left of the way to a bound is rounding.
    length = abs(landing.value - ray.origin) + abs(along)
    edge = xp.where(abs(landing.value) < eps**0.5 * length, 0, landing.value)
    limit = ray.limit[:, None]
    edge = xp.where(abs(landing.value - limit) < 1e-4 * length, limit, edge)

    collapsed = ray.outer - ray.inner < 16 * eps * ray.inner
    ending = xp.where(collapsed | (ray.failures > _MAX_FAILURES), Ending.FAILED, Ending.SEARCHING)
    ending = xp.where(found, Ending.FOUND, xp.where(endless | stopped, Ending.OPEN, ending))
    value = xp.where(endless[:, None], xp.where(along == 0, landing.value, along * np.inf), edge)
    return ray._replace(
        ending=xp.where(landing.better, Ending.BETTER, ending),
        value=xp.where(found[:, None], crossing, value),
        idle=idle,
    )
