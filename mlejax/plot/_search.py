"""Plots of the search: the surface with the methods' paths, and their convergence."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mlejax._api.fit import Fit
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64
from mlejax._inference.fitted import varied
from mlejax._likelihood import probes
from mlejax._model.transforms import Bounds
from mlejax._results.covariances import Choice, is_count
from mlejax._run.blocks import map_problems
from mlejax._run.widths import block_width
from mlejax.plot._arguments import axes, chosen, label, position, single

_MARKERS = "osD^v<>p"


def _by_label(fits: Any) -> dict[Any, Fit]:
    """The fits by their labels in the legend."""
    given = dict(fits) if isinstance(fits, Mapping) else {None: fits}
    if not given:
        raise InputError("fits is empty. Pass a fit, or a dict of fits by their labels.")
    return {name: single(fit) for name, fit in given.items()}


def _best(fits: dict[Any, Fit]) -> Fit:
    return max(fits.values(), key=lambda fit: np.nan_to_num(fit.loglik, nan=-np.inf))


def _path(fit: Fit) -> np.ndarray:
    if fit._estimates.path is None:
        raise InputError("The fit has no path to draw. Fit with record=True.")
    return np.asarray(fit._estimates.path)[: int(fit.n_steps) + 1]


def _legend(name: Any, fit: Fit) -> str:
    steps = f"{fit.n_steps} step{'s' * int(fit.n_steps != 1)}"
    steps += "" if fit.converged else f", {fit.status.name}"
    return steps if name is None else f"{name} ({steps})"


def surface(
    fits: Fit | Mapping[str, Fit],
    first: str | None = None,
    second: str | None = None,
    *,
    limits: Any = None,
    points: int = 100,
    ax: Any = None,
) -> Any:
    """Contours of the log-likelihood in two parameters, with the paths that were recorded.

    Each contour is labelled with its distance below the maximum. Other parameters are held at the
    estimates, so with more than two this is a slice, onto which the paths are projected.

    Args:
        fits: A fit, or a dict of fits of one problem by their labels, made with ``record=True``.
        first: The name of the parameter across; by default the first that is free.
        second: The name of the parameter upwards; by default the next.
        limits: ``((left, right), (bottom, top))``. By default they hold the estimate ± 3.5
            standard errors, and the paths as far as they stay near.
        points: The size of the grid, each way.
        ax: The axes to draw on.
    """
    fits = _by_label(fits)
    best = _best(fits)
    names = chosen(best, [first, second])
    pair = [position(best, name) for name in names]
    if pair[0] == pair[1] or any(fit.names != best.names for fit in fits.values()):
        raise InputError("surface needs two different parameters, of fits with the same names.")
    if not is_count(points, 3):
        raise InputError(f"points is {points!r}. Give a whole number, at least 3.")
    recorded = {n: f for n, f in fits.items() if n is not None or f._estimates.path is not None}
    paths = {name: _path(fit)[:, pair] for name, fit in recorded.items()}
    best._fitted("surface")
    bounds = _bounds(best, pair)
    box = _box(best, pair, list(paths.values()), bounds) if limits is None else _read_limits(limits)
    grid = np.meshgrid(*(np.linspace(lo, hi, points) for lo, hi in box))
    drop = np.ma.masked_invalid(best.loglik - _heights(best, pair, grid, bounds))
    if not drop.count() or not drop.max() > 0:
        raise InputError("The log-likelihood is not finite, or is level, within the limits.")

    ax, levels = axes(ax), _levels(np.quantile(drop.compressed(), 0.97))
    ax.clabel(ax.contour(*grid, drop, levels, colors="0.65", linewidths=0.7), fmt="%g", fontsize=7)
    for (name, path), marker in zip(paths.items(), itertools.cycle(_MARKERS)):
        style = {"marker": marker, "markersize": 4, "fillstyle": "none", "linewidth": 1.2}
        ax.plot(*path.T, label=_legend(name, fits[name]), **style)
    ax.plot(*best._estimates.theta[pair], "k*", markersize=10, label="estimate")
    ax.set(xlabel=label(names[0]), ylabel=label(names[1]), xlim=box[0], ylim=box[1])
    ax.legend(loc="best", fontsize="small")
    return ax


def _bounds(fit: Fit, pair: list[int]) -> np.ndarray:
    """A row ``[lower, upper]`` for each of the two parameters."""
    space, rows = fit._facts.space, []
    for leaf in space.leaves:
        free = isinstance(leaf.constraint, Bounds)
        ends = leaf.constraint.limits(leaf.shape) if free else np.full((2, leaf.free.size), np.nan)  # type: ignore[attr-defined]
        rows.append(np.reshape(ends, (2, -1)).T)
    bounds = np.concatenate(rows)[pair]
    if np.isnan(bounds).any():
        raise InputError(
            "surface moves two parameters alone, which a simplex, ordered or matrix constraint "
            "does not allow. Use mle.plot.region."
        )
    return bounds


def _box(fit: Fit, pair: list[int], paths: list[np.ndarray], bounds: np.ndarray) -> np.ndarray:
    centre, error = fit._estimates.theta[pair], fit._errors(Choice())[pair]
    reach = np.where(error > 0, 3.5 * error, np.where(centre != 0, abs(centre) / 2, 1))
    corners = np.clip([centre - reach, centre + reach], *bounds.T)
    kept = np.concatenate([corners, *(path[:1] for path in paths)])
    visited = np.concatenate([kept, *paths])
    near = visited[(abs(visited - centre) <= 3 * np.ptp(kept, axis=0)).all(axis=1)]
    margin = 0.06 * np.ptp(near, axis=0)
    return np.column_stack([near.min(axis=0) - margin, near.max(axis=0) + margin])


def _read_limits(limits: Any) -> np.ndarray:
    try:
        box = np.asarray(limits, float).reshape(2, 2)
    except (TypeError, ValueError):
        box = np.full((2, 2), np.nan)
    if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
        raise InputError(f"limits is {limits!r}. Give ((left, right), (bottom, top)).")
    return box


@concrete_float64
def _heights(fit: Fit, pair: list[int], grid: Any, bounds: np.ndarray) -> np.ndarray:
    fitted, points = fit._fitted("surface"), np.stack(grid, axis=-1).reshape(-1, 2)
    inside = ((bounds[:, 0] <= points) & (points <= bounds[:, 1])).all(axis=1)
    thetas = np.tile(fitted.estimates.theta, (len(points), 1))
    thetas[np.ix_(inside, np.array(pair))] = points[inside]
    batch = varied(fitted.batch, {"start": thetas})
    values, _ = map_problems(probes.totals, (), batch, block_width(fitted.n_rows))
    return np.where(inside, values, np.nan).reshape(grid[0].shape)


def _levels(deepest: float) -> np.ndarray:
    """Round numbers, evenly spaced on a log scale, that reach to `deepest`."""
    decades = 10.0 ** (np.floor(np.log10(max(deepest, 1e-12))) + np.arange(-4, 1))
    for steps in ([1, 2, 5], [1, 3]):
        levels = np.outer(decades, steps).ravel()
        levels = levels[(levels <= deepest) & (levels >= min(0.5, deepest / 100))]
        if len(levels) <= 10:
            break
    return levels


def convergence(fits: Fit | Mapping[str, Fit], *, ax: Any = None) -> Any:
    """How far each step's log-likelihood is below the best found, on a log scale.

    A straight line is linear convergence, and one that bends down is faster. `fits` is a fit, or
    a dict of fits of one problem by their labels, made with ``record=True``.
    """
    fits = _by_label(fits)
    paths = {name: _path(fit)[:, -1] for name, fit in fits.items()}
    values = np.concatenate([*paths.values(), [_best(fits).loglik]])
    top = np.max(values[np.isfinite(values)], initial=-np.inf)
    # Smaller gaps are rounding, and are drawn on this floor.
    floor = 16 * np.finfo(values.dtype).eps * max(abs(top), 1) if top > -np.inf else 1
    ax = axes(ax)
    for (name, path), marker in zip(paths.items(), itertools.cycle(_MARKERS)):
        gaps = np.where(np.isfinite(path), np.maximum(top - path, floor), np.nan)
        style = {"marker": marker, "markersize": 4, "fillstyle": "none"}
        every = max(len(path) // 40, 1)
        ax.semilogy(gaps, label=_legend(name, fits[name]), markevery=every, **style)
    ax.set(xlabel="step", ylabel="log-likelihood below the best")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(loc="best", fontsize="small")
    return ax
