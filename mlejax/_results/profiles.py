"""Profile intervals, curves and regions: their checks, results and warnings."""

import difflib
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._core.errors import ConvergenceWarning, InputError
from mlejax._core.notices import warn
from mlejax._core.precision import concrete_float64, float_dtype, is_traced
from mlejax._core.status import Status
from mlejax._inference import cutoff, rstar
from mlejax._inference.cutoff import Crossing
from mlejax._inference.delta import Quantity, flat_params
from mlejax._inference.fitted import Fitted, in_chunks, restart, varied
from mlejax._inference.profile import Ending, Tasks, curve
from mlejax._inputs.data import Reader
from mlejax._results.covariances import is_count, normal_quantile, read_draws
from mlejax._results.result import Result
from mlejax._run.batch import numbers_per_problem
from mlejax._run.fits import Plan, fit_problems
from mlejax._run.limits import MAX_DENSE
from mlejax._solve.methods import AUTO


class Profile(NamedTuple):
    """A profile likelihood, from `Fit.profile`. In a batch every array has a problem axis first.

    Attributes:
        values: Where the curve was evaluated.
        loglik: The log-likelihood there, maximised over all else; NaN at a value out of reach.
        deviance: 2·(fit.loglik − loglik).
        params: The parameters that attain it, with an axis for the values.
        lower: The lower end of the interval.
        upper: Its upper end.
        better: None, or a fit with a higher likelihood that the profile came upon. In a batch it
            holds every problem, and those with nothing better are as they were.
    """

    values: Any
    loglik: Any
    deviance: Any
    params: Any
    lower: Any
    upper: Any
    better: Any


def _pair(parts: tuple[Any, ...], params: Any) -> Any:
    """Two scalars of the parameters, each a function or a position in `theta`."""
    flat = flat_params(params)
    return [flat[part] if isinstance(part, int) else part(params) for part in parts]


@concrete_float64
def intervals(fit: Result, quantity: Quantity, z: float) -> tuple[Any, Any]:
    """The flat lower and upper ends."""
    fitted = fit._likelihood("A profile", dense=False)
    if quantity.size > MAX_DENSE:
        raise InputError(
            f"Profiles of {quantity.size:,} values would take several refits each, and the limit "
            f"is {MAX_DENSE:,}. Take a part, as in fit.derive(lambda p: p['beta']).confint("
            "method='profile'), or use method='wald'."
        )
    ends, _ = _reported(fit, fitted, cutoff.interval_ends(fitted, quantity, z), quantity.names)
    return ends[..., 0], ends[..., 1]


@concrete_float64
def rstar_intervals(fit: Result, quantity: Quantity, z: float, seed: Any) -> tuple[Any, Any]:
    """Likewise, from r*."""
    fitted = fit._likelihood("An r* interval")
    if not fitted.problem.units.can_draw:
        raise InputError(
            f"An r* interval takes expectations, and needs {fitted.problem.units.sources}. Use "
            "method='profile'."
        )
    found = rstar.interval_ends(fitted, quantity, z, read_draws(fitted, None, seed)[1])
    lost = (found.ending == Ending.FAILED) | (found.ending == Ending.NO_MAXIMUM)
    known = found._replace(ending=fitted.xp.where(lost, Ending.OPEN, found.ending))
    ends, _ = _reported(fit, fitted, known, quantity.names)
    if fitted.xp is np and lost.any():
        _explain_rstar(fit, found, tuple(np.argwhere(lost)[0]), quantity.names, lost)
    return ends[..., 0], ends[..., 1]


def _explain_rstar(fit: Result, found: Crossing, at: Any, names: list[str], lost: Any) -> None:
    status = Status(int(found.status[at]))
    if found.ending[at] == Ending.NO_MAXIMUM:
        cause = f"the fit is {status.name}"
    elif status != Status.CONVERGED:
        cause = f"the refits on the way to it ended {status.name}"
    else:
        cause = "r* does not reach its quantile, or an expectation fails on the way"
        if len(at) == 2:
            fit._factor("expected")  # which raises if the model is not regular, with the cause
    which = f"the {('lower', 'upper')[at[-1]]} end for {names[at[-2]]}"
    warn(
        ConvergenceWarning(
            f"{lost.sum():,} of the {lost.size:,} ends from r* are NaN, since it needs a regular "
            f"model and maximum. The first is {which}{f' in problem {at[0]}' * (len(at) > 2)}: "
            f"{cause}. Use method='profile'."
        )
    )


@concrete_float64
def profile(fit: Result, of: Any, values: Any, level: float, points: Any) -> Profile:
    fitted, z = fit._likelihood("A profile", dense=False), normal_quantile(level)
    quantity, (entry,) = _scalars(fit, {"of": of})
    if values is not None and points is not None:
        raise InputError("values and points both say where the curve is wanted. Give one of them.")
    xp, lead = fitted.xp, np.shape(fitted.estimates.status)
    values = None if values is None else _read_values(values, lead)
    points = _read_points(41 if points is None else points)
    name = of if isinstance(of, str) else "fn"
    ends, better = _reported(
        fit, fitted, cutoff.interval_ends(fitted, quantity, z, [entry]), [name]
    )
    if values is None:
        values = _grid(fitted, quantity, entry, z, points)
    values = xp.broadcast_to(values, (*lead, values.shape[-1]))

    def chunk(index: np.ndarray) -> Any:
        entries = np.full((len(index), 1), entry, np.int32)
        tasks = Tasks(fitted, quantity, index // values.shape[-1], entries)
        return curve(tasks, values.reshape(-1)[index])

    found = in_chunks(chunk, values.size, numbers_per_problem(fitted.batch))
    found = jax.tree.map(lambda a: a.reshape(values.shape + a.shape[1:]), found)
    loglik = xp.where(found.ending == Ending.FOUND, found.loglik, np.nan)
    theta = xp.where(xp.isnan(loglik)[..., None], np.nan, found.theta)
    deviance = 2 * (xp.asarray(fitted.estimates.loglik)[..., None] - loglik)
    if better is None and xp is np and (higher := deviance < -1e-4 - 4 * fitted.limits.tol).any():
        endings = np.where(higher, Ending.BETTER, Ending.FOUND)
        better = _hand_over(fit, fitted, endings, theta)
    lower, upper = (ends[..., 0, side][()] for side in (0, 1))
    return Profile(values.copy(), loglik, deviance, fit._shaped(theta), lower, upper, better)


@concrete_float64
def region(fit: Result, first: Any, second: Any, level: float, points: Any) -> tuple[Any, Any]:
    fitted, _ = fit._likelihood("A profile region", dense=False), normal_quantile(level)
    quantity, entries = _scalars(fit, {"first": first, "second": second})
    if first == second:
        raise InputError("first and second are the same. Use profile for one quantity.")
    z = float(np.sqrt(-2 * np.log1p(-level)))
    found = cutoff.outline(fitted, quantity, entries, z, _read_points(points))
    outline, _ = _reported(fit, fitted, found, None)
    return outline[..., 0], outline[..., 1]


def _scalars(fit: Result, given: dict[str, Any]) -> tuple[Quantity, list[int]]:
    """A quantity, and its entries that the arguments name or compute."""
    whole, parts = fit._quantity, list[Any]()
    for argument, value in given.items():
        if callable(value):
            if (size := Quantity.of(whole.space, value).size) != 1:
                raise InputError(f"{argument} returns {size} numbers. Profile one at a time.")
            parts.append(value)
        elif isinstance(value, str) and value in fit.names:
            parts.append(fit.names.index(value))
            if not whole.space.free[fit.names.index(value)]:
                raise InputError(f"{argument} is {value!r}, which is fixed, and so has no profile.")
        else:
            close = difflib.get_close_matches(str(value), fit.names, n=1)
            raise InputError(
                f"{argument} is {value!r}. Pass a function of params, or one of fit.names, such "
                f"as {(close or fit.names)[0]!r}."
            )
    if len(positions := [part for part in parts if isinstance(part, int)]) == len(parts):
        return whole, positions
    fn = next(iter(given.values())) if len(parts) == 1 else functools.partial(_pair, tuple(parts))
    return Quantity.of(whole.space, fn), list(range(len(parts)))


def _read_points(points: Any) -> int:
    if not is_count(points, 3):
        raise InputError(f"points is {points!r}. Give a whole number, at least 3.")
    return int(points)


def _read_values(values: Any, lead: tuple[int, ...]) -> Any:
    values = Reader().array("values", values).astype(float_dtype())
    if not values.ndim or not values.shape[-1] or values.shape[:-1] not in ((), lead):
        raise InputError(f"values has shape {values.shape}. Give a vector, or one per problem.")
    if not is_traced(values) and not np.isfinite(values).all():
        raise InputError("values holds a NaN or an infinity. Give finite numbers.")
    return values


def _grid(fitted: Fitted, quantity: Quantity, entry: int, z: float, points: int) -> Any:
    """Evenly spaced values that reach a little beyond the interval, where they can."""
    xp = fitted.xp
    centre = xp.asarray(quantity.values(fitted.estimates.theta))[..., entry, None]
    ends = np.nan * centre
    for own in (1.25 * z, z, z / 4):
        found = cutoff.interval_ends(fitted, quantity, own, [entry]).value[..., 0, :]
        ends = xp.where(xp.isfinite(ends), ends, found)
        if xp is np and np.isfinite(ends).all():
            break
    ends = xp.where(xp.isfinite(ends), ends, centre + 4 * (centre - ends[..., ::-1]))
    return xp.linspace(ends[..., 0], ends[..., 1], points, axis=-1)


def _reported(
    fit: Result, fitted: Fitted, found: Crossing, names: list[str] | None
) -> tuple[Any, Result | None]:
    """The crossings that stand, after a warning about those that do not; and any better fit."""
    xp, lead = fitted.xp, np.shape(fitted.estimates.status)
    beaten = (found.ending == Ending.BETTER).any(axis=tuple(range(len(lead), found.ending.ndim)))
    values = xp.where(beaten.reshape((*lead, 1, 1)), np.nan, found.value)
    if xp is not np:
        return values, None
    if beaten.any():
        return values, _hand_over(fit, fitted, found.ending, found.theta)
    if (failed := found.ending == Ending.FAILED).any():
        at = tuple(np.argwhere(failed)[0])
        which = f"point {at[-1]}"
        if names is not None:
            which = f"the {('lower', 'upper')[at[-1]]} end for {names[at[-2]]}"
        status = Status(int(found.status[at]))
        cause = (
            "the profile jumps across its cutoff there, as between two local maxima"
            if status <= Status.BOUNDARY
            else f"the refits on the way to it ended {status.name}; the likelihood may be NaN or "
            "have a kink there, so declare any constraint"
        )
        warn(
            ConvergenceWarning(
                f"{failed.sum():,} of the profile's {failed.size:,} ends could not be found, and "
                f"are NaN. The first is {which}{f' in problem {at[0]}' if lead else ''}: {cause}."
            )
        )
    return values, None


def _hand_over(fit: Result, fitted: Fitted, endings: np.ndarray, theta: np.ndarray) -> Result:
    """Refit from where a profile rose above the fit, and say so."""
    old, lead = fitted.estimates, np.shape(fitted.estimates.status)
    higher = (endings == Ending.BETTER).reshape(*lead, -1)
    theta = theta.reshape(*higher.shape, -1)
    theta = np.take_along_axis(theta, higher.argmax(axis=-1)[..., None, None], axis=-2)[..., 0, :]
    beaten = higher.any(axis=-1)
    # The point may lie on a bound, and a start may not.
    point = old._replace(
        theta=np.where(beaten[..., None], theta, old.theta),
        status=np.full(lead, Status.BOUNDARY),
        involved=np.ones_like(old.involved),
    )
    start = restart(fitted.space, point, fitted.problem.start, 1e-8)
    batch = (
        varied(fitted.batch, {"start": start}) if lead else varied(fitted.batch, {}, start=start)
    )
    new = fit_problems(Plan(AUTO), batch, fitted.limits)

    def choose(new: Any, old: Any) -> Any:
        return np.where(beaten.reshape(lead + (1,) * (new.ndim - len(lead))), new, old)

    better = fit._with(jax.tree.map(choose, new, old._replace(path=None)) if lead else new)
    first, own = (
        (fit[int(beaten.argmax())], better[int(beaten.argmax())]) if lead else (fit, better)
    )
    where = f" in {beaten.sum():,} problems, first in problem {beaten.argmax()}" if lead else ""
    warning = ConvergenceWarning(
        f"The profile found a better optimum{where}: {own!r} has log-likelihood {own.loglik:.6f}, "
        f"against {first.loglik:.6f}. The intervals are NaN. Carry on with that fit, which is "
        "fit.profile(...).better and this warning's `better`, or use mle.multistart."
    )
    warning.better = better  # type: ignore[attr-defined]
    warn(warning)
    return better
