"""Plots of a fit's residuals and of its estimates."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlejax._api.fit import Fit
from mlejax._core.errors import InputError
from mlejax._report.frames import transformed
from mlejax._results.uncertainty import Derived
from mlejax.plot._arguments import axes, label, percent, position, single

# The trend is drawn through this many bins at most, each of this many rows at least.
_BINS, _LEAST_ROWS = 20, 10


def residuals(fit: Fit, kind: str = "quantile", *, seed: Any = 0, ax: Any = None) -> Any:
    """The residuals of this `kind` against the fitted means, with their averages in bins."""
    values = single(fit).residuals(kind, seed)
    if isinstance(values, dict):
        raise InputError("This plot shows one data set. fit.residuals() has those of each part.")
    means = fit.predict().estimate
    if np.ndim(values) != 1 or np.shape(means) != values.shape:
        raise InputError("This plot needs one residual and one mean for each row of x. Use qq.")
    order = np.argsort(means)
    order, ax = order[np.isfinite(values[order])], axes(ax)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(means[order], values[order], "o", markersize=3, alpha=0.6)
    if (count := min(len(order) // _LEAST_ROWS, _BINS, int(len(order) ** 0.4))) > 1:
        bins = np.array_split(order, count)
        ax.plot([means[own].mean() for own in bins], [values[own].mean() for own in bins])
    ax.set(xlabel="fitted mean", ylabel=f"{kind} residual")
    return ax


def estimates(
    fit: Fit | Derived,
    names: Any = None,
    *,
    level: float = 0.95,
    method: str = "wald",
    transform: Callable[[Any], Any] | None = None,
    ax: Any = None,
    **choice: Any,
) -> Any:
    """Estimates with their intervals, one above another, for a fit or a derived value.

    `names` picks some of a fit's parameters; by default all that are free. A monotone `transform`
    is applied to them, and a line marks where it takes 0. The other keywords are `Fit.confint`'s.
    """
    if isinstance(fit, Derived):
        single(fit._fit)
        if names is not None:
            raise InputError("names picks from a fit's parameters, and this is a derived value.")
    else:
        space, names = single(fit)._facts.space, [names] if isinstance(names, str) else names
        free = [space.names[i] for i in fit._facts.order if space.free[i]]
        fit = fit.derive([space.names[position(fit, name)] for name in names or free])
    ends = (
        np.hstack(list(map(np.ravel, jax.tree.leaves(end))))
        for end in fit.confint(level, method, **choice)
    )
    columns = dict(zip(("estimate", "lower", "upper"), (fit._flat(), *ends), strict=True))
    columns, places, ax = transformed(columns, transform), np.arange(len(fit.names)), axes(ax)
    with np.errstate(all="ignore"):
        if np.isfinite(null := 0.0 if transform is None else transform(np.zeros(1))[0]):
            ax.axvline(null, color="0.4", linewidth=0.8)
    (line,) = ax.plot(columns["estimate"], places, "o", markersize=5)
    ax.hlines(places, columns["lower"], columns["upper"], color=line.get_color())
    ax.set_yticks(places, list(map(label, fit.names)))
    ax.set(xlabel=f"estimate and {percent(level)} interval", ylim=(len(places) - 0.5, -0.5))
    return ax
