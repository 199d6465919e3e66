"""Why an expectation cannot be trusted, as a code that traces and as words."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import is_traced
from mlejax._model.quadrature import accuracy

# JAX's own constants are not exact: its betaln is off by up to 1.2e-6.
_LIBRARY_ERROR = 2e-6


class Fault(enum.IntEnum):
    """What went wrong, and the figure that goes with it."""

    NONE = 0
    MASS = 1  # the mass
    MEAN_SCORE = 2  # the mean score in standard deviations
    DIVERGES = 3
    INACCURATE = 4  # the estimated relative error
    NONFINITE = 5
    SAMPLED_SCORE = 6  # the mean score in Monte Carlo errors
    NO_ROOM = 7  # an extended model's total


class Check(NamedTuple):
    """A ``Fault`` code with its figure."""

    fault: Array
    figure: Array

    def unless(self, failed: Array, fault: Fault, figure: Any = 0.0) -> "Check":
        """Add a test. The first one to fail is the one reported."""
        new = failed & (self.fault == Fault.NONE)
        figure = jnp.where(new, figure, self.figure).astype(self.figure.dtype)
        return Check(jnp.where(new, int(fault), self.fault), figure)


def passed(dtype: Any) -> Check:
    """A check with no test in it yet."""
    return Check(jnp.zeros((), np.int32), jnp.zeros((), dtype))


def first_fault(*checks: Check) -> Check:
    """The first that failed among `checks`, each of which may be one for every row."""
    fault, figure = (
        jnp.concatenate(list(map(jnp.ravel, own))) for own in zip(*checks, strict=True)
    )
    first = jnp.argmax(fault != 0)
    return Check(fault[first], figure[first])


def mass_limit(dtype: Any) -> float:
    """By how much a density's mass may miss 1."""
    return accuracy(dtype) + _LIBRARY_ERROR


def check_mass(log_mass: Array, error: Array | float, *, normalized: bool) -> Check:
    """Whether a density's integral is accurate, and 1 or at least positive."""
    limit = accuracy(log_mass.dtype)
    error = jnp.asarray(error)
    near = jnp.abs(log_mass) <= mass_limit(log_mass.dtype)
    wrong = ~(near if normalized else jnp.isfinite(log_mass))
    return (
        passed(log_mass.dtype)
        .unless(~(error < 1) & (log_mass > 1), Fault.DIVERGES)
        .unless(~(error <= limit), Fault.INACCURATE, error)
        .unless(wrong, Fault.MASS, jnp.exp(log_mass))
    )


def explain(fault: Any, figure: Any, row: Any = None) -> str:
    """The likely cause of a fault and its remedy. ``row`` is left out if None or negative."""
    figure = float(figure)
    where = "" if row is None or row < 0 else f" in row {int(row)}"
    moving = (
        "This happens when an end of the support moves with the parameters and the density does "
        "not vanish fast enough there (a uniform on (0, b), a GEV with shape near or below -1/2)"
    )
    match Fault(int(fault)):
        case Fault.MASS if figure == 0:
            return (
                f"The density's mass over its support is 0{where}, not 1. Check the support, and "
                "that the parameters are valid. If the density underflows away from a narrow "
                "peak, compute it on the log scale (logaddexp for mixtures)."
            )
        case Fault.MASS:
            rounded = abs(figure - 1) < 1e-3
            return (
                f"The density's mass over its support is {figure:.8g}{where}, not 1. "
                + ("A constant may be rounded, or logpdf may lose digits. " if rounded else "")
                + "Either logpdf drops a constant (restore it, or pass normalize=True), or the "
                "support is wrong" + (", or a very narrow mode was missed." if figure < 1 else ".")
            )
        case Fault.MEAN_SCORE:
            return (
                f"The score's mean is {figure:.3g} standard deviations from 0{where}, so E[ss'] "
                f"is not the information. {moving}, or when logpdf drops a term that depends on "
                "the parameters (restore it, or pass normalize=True)."
            )
        case Fault.DIVERGES:
            return (
                f"The integral diverges{where}, or converges too slowly to be computed. {moving}, "
                "or when a tail is too heavy or the support too wide."
            )
        case Fault.INACCURATE:
            return (
                f"The integral over the support did not reach its accuracy{where} (estimated "
                f"relative error {figure:.1g}). It may diverge; or the density has a strong "
                "singularity or very many jumps, loses digits to rounding, or is too narrow for "
                "its distance from 0. Declare the exact support, centre y, or use a sampler."
            )
        case Fault.NONFINITE:
            return (
                f"The log-density or its derivatives are not finite at a possible y{where}. Check "
                "that the parameters are valid and off their bounds, and that logpdf, the support "
                "and the sampler describe the same distribution."
            )
        case Fault.SAMPLED_SCORE:
            return (
                f"The score's mean over the sampler's draws is {figure:.3g} Monte Carlo errors "
                "from 0. Either the sampler does not draw from logpdf, or logpdf drops a term "
                "that depends on the parameters, or the support moves with them, or the draws "
                "are too few to include a rare outcome."
            )
        case Fault.NO_ROOM:
            return (
                f"The extended model's total is {figure:.6g}, and a traced call has no room for "
                "that many rows. Call it outside jit, vmap and grad."
            )
    return "The expectation passed its checks."


def refuse(what: str, check: Check) -> None:
    """Raise for the first fault in a concrete `check`, of all rows together or of each."""
    if is_traced(check):
        return
    fault, figure = np.asarray(check.fault), np.asarray(check.figure)
    if fault.any():
        at = int(np.argmax(fault != 0))
        cause = explain(fault.flat[at], figure.flat[at], at if fault.ndim else None)
        raise InputError(f"{what} cannot use this model at these params. {cause}")
