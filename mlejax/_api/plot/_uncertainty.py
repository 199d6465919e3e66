"""Plots of uncertainty: profiles, confidence regions and bootstrap distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlejax._api.covariances import normal_quantile
from mlejax._api.fit import Fit
from mlejax._api.inputs import check_choice
from mlejax._api.plot._arguments import axes, chosen, label, percent, position, single
from mlejax._errors import InputError


def _wald(fit: Fit, quantities: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and the covariance of names, or of scalar functions of the parameters."""
    places = [of if callable(of) else position(fit, of) for of in quantities]

    def values(params: Any) -> list[Any]:
        flat = fit._facts.space.ravel(params)
        return [of(params) if callable(of) else flat[of] for of in places]

    derived = fit.derive(values)
    if len(derived.names) != len(places):
        raise InputError("A function that is plotted must return one number.")
    return np.hstack(derived.estimate), derived.cov()


def profile(
    fit: Fit, of: Any = None, values: Any = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """The profile deviance with its interval, beside the parabola that Wald inference assumes.

    `of` is a name, by default the first that is free, or a scalar function of ``params``. `values`
    is as in `Fit.profile`.
    """
    (of,) = chosen(single(fit), [of])
    curve, cutoff = fit.profile(of, values, level=level), normal_quantile(level) ** 2
    if not np.isfinite(curve.deviance).any():
        raise InputError(f"This fit has no profile to draw. {fit.message}")
    (centre,), ((variance,),) = _wald(fit, [of])
    order, ax = np.argsort(curve.values), axes(ax)
    (line,) = ax.plot(curve.values[order], curve.deviance[order], label="profile")
    if variance > 0:
        grid = np.linspace(curve.values.min(), curve.values.max(), 200)
        ax.plot(grid, (grid - centre) ** 2 / variance, "--", color="0.55", label="Wald")
    ax.axhline(cutoff, color="0.3", linewidth=0.7)
    ends = [end for end in (curve.lower, curve.upper) if np.isfinite(end)]
    text = f"{percent(level)} interval: {curve.lower:.4g} to {curve.upper:.4g}"
    ax.vlines(ends, 0, cutoff, colors=line.get_color(), linestyles=":", label=text)
    top = 1.1 * max(np.nanmax(curve.deviance), 1.25 * cutoff)
    ax.set(xlabel=label(of), ylabel="deviance", ylim=(min(np.nanmin(curve.deviance), 0), top))
    ax.legend(loc="upper center", fontsize="small")
    return ax


def region(
    fit: Fit,
    first: Any = None,
    second: Any = None,
    *,
    levels: float | Sequence[float] = (0.68, 0.95),
    method: str = "profile",
    ax: Any = None,
) -> Any:
    """Joint confidence regions for two names, or scalar functions of ``params``.

    ``method="profile"`` draws `Fit.region`, and ``"wald"`` the ellipses of the default covariance,
    dashed. Call it twice on the same axes to compare them.
    """
    check_choice("method", method, ("profile", "wald"))
    pair = chosen(single(fit), [first, second])
    centre, cov = _wald(fit, pair)
    outlines = {}
    for level in np.ravel(levels).tolist():
        normal_quantile(level)
        if method == "profile":
            points = np.array(fit.region(*pair, level=level))
        else:
            angles, errors = np.linspace(0, 2 * np.pi, 200), np.sqrt(np.diag(cov))
            lag = np.arccos(np.clip(cov[0, 1] / errors.prod(), -1, 1)) if errors.all() else 0
            reach = np.sqrt(-2 * np.log1p(-level)) * errors
            points = centre[:, None] + reach[:, None] * np.cos([angles, angles + lag])
        outlines[level] = np.column_stack([points, points[:, 0]])
    if not any(np.isfinite(points).all(axis=0).any() for points in outlines.values()):
        raise InputError(f"This fit has no region to draw at these levels. {fit.message}")
    ax, style = axes(ax), "-" if method == "profile" else "--"
    for at, (level, points) in enumerate(outlines.items()):
        text = f"{percent(level)} {'profile' if method == 'profile' else 'Wald'}"
        ax.plot(*np.where(np.isfinite(points), points, np.nan), style, color=f"C{at}", label=text)
    ax.plot(*centre, "k*", markersize=10)
    ax.set(xlabel=label(pair[0]), ylabel=label(pair[1]))
    ax.legend(loc="best", fontsize="small")
    return ax


def histogram_edges(values: np.ndarray, bins: Any) -> np.ndarray:
    """The edges for `bins`, a count, a list of edges, or None for about √n within 10 to 60."""
    bins = int(np.clip(np.sqrt(len(values)), 10, 60)) if bins is None else bins
    try:
        return np.histogram_bin_edges(values, bins)
    except (TypeError, ValueError) as error:
        raise InputError(f"bins is {bins!r}. Give a count, or increasing edges.") from error
