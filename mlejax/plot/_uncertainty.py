"""Plots of uncertainty: profiles, confidence regions and bootstrap distributions."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mlejax._api.fit import Fit
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64
from mlejax._core.statics import hidden
from mlejax._inputs.problems import check_choice
from mlejax._inputs.start import check_names
from mlejax._results.covariances import normal_quantile
from mlejax.plot._arguments import (
    SHADE,
    axes,
    chosen,
    histogram_edges,
    label,
    percent,
    position,
    single,
)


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


def _under_legend(ax: Any, bottom: float, top: float, columns: int = 1) -> Any:
    """`ax`, with its legend in a strip above `top`."""
    legend = ax.legend(loc="upper center", fontsize="small", ncols=columns)
    rows = -(-len(legend.get_texts()) // columns)
    ax.set_ylim(bottom, top + (0.05 + 0.08 * rows) * (top - bottom))
    return ax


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
    top = max(np.nanmax(curve.deviance), 1.25 * cutoff)
    (line,) = ax.plot(curve.values[order], curve.deviance[order], label="profile")
    if variance > 0:
        grid = np.linspace(curve.values.min(), curve.values.max(), 200)
        wald = np.ma.masked_greater((grid - centre) ** 2 / variance, top)
        ax.plot(grid, wald, "--", color="0.55", label="Wald")
    ax.axhline(cutoff, color="0.3", linewidth=0.7)
    ends = [end for end in (curve.lower, curve.upper) if np.isfinite(end)]
    text = f"{percent(level)} interval: {curve.lower:.4g} to {curve.upper:.4g}"
    ax.vlines(ends, 0, cutoff, colors=line.get_color(), linestyles=":", label=text)
    ax.set(xlabel=label(of), ylabel="deviance")
    return _under_legend(ax, min(np.nanmin(curve.deviance), 0), top)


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
    return _under_legend(ax, ax.dataLim.y0 - 0.05 * ax.dataLim.height, ax.dataLim.y1, columns=2)


def bootstrap(
    replicates: Any,
    of: Any = None,
    *,
    level: float = 0.95,
    method: str = "percentile",
    bins: Any = None,
    ax: Any = None,
) -> Any:
    """A histogram of what `Fit.bootstrap` returned, with the estimate and the interval.

    `of` is a name, by default the first that is free, or a scalar function of ``params``. `level`
    and `method` are those of the replicates' ``confint``.
    """
    if not hasattr(replicates, "n_failed"):
        raise InputError("replicates must be a bootstrap. Pass fit.bootstrap(1000).")
    fit = single(replicates._fit)
    shown = replicates.derive(of) if callable(of) else replicates
    names = shown._quantity.names
    if shown._quantity.fn is None:
        (of,) = chosen(fit, [of])
    elif callable(of) and len(names) != 1:
        raise InputError("A function that is plotted must return one number.")
    name = of if isinstance(of, str) else names[0]
    check_names("The plot", [name], names)
    at = names.index(name)
    values = shown._values()[:, at]
    if not len(values := values[np.isfinite(values)]):
        raise InputError(f"No replicate succeeded, so there is nothing to draw. {fit.message}")
    lower, upper = (
        np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(end)])[at]
        for end in map(hidden, shown.confint(level, method))
    )
    ax, failed = axes(ax), int(shown.n_failed)
    text = f"{len(values):,} replicates" + f" ({failed:,} more failed)" * bool(failed)
    top = ax.hist(values, histogram_edges(values, bins), density=True, label=text, **SHADE)[0].max()
    estimate = concrete_float64(shown._quantity.values)(fit._estimates.theta)[at]
    ax.plot([estimate] * 2, [0, top], "k", linewidth=1.2, label="estimate")
    text = f"{percent(level)} {method}: {lower:.4g} to {upper:.4g}"
    ax.plot([lower] * 2, [0, top], "C0--", label=text)
    ax.plot([upper] * 2, [0, top], "C0--")
    ax.set(xlabel=label(of or name), ylabel="density")
    return _under_legend(ax, 0, top)
