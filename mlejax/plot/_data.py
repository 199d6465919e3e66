"""Plots of the data against the fitted distribution."""

from typing import Any

import jax
import numpy as np

from mlejax._api.fit import Fit
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64
from mlejax._core.seeds import read_seed
from mlejax._likelihood import probes
from mlejax._likelihood.composite import without_count
from mlejax._likelihood.problem import Problem
from mlejax._likelihood.residuals import is_discrete, tails
from mlejax._model.faults import refuse
from mlejax._model.support import Finite
from mlejax._results.covariances import normal_quantile
from mlejax._results.rows import normal_scores
from mlejax._run.programs import run
from mlejax.plot._arguments import SHADE, axes, histogram_edges, percent, single

# A density is averaged over this many rows of x, and a Q-Q plot shows this many points.
_ROWS, _POINTS = 200, 2000


def _observed(fit: Fit, what: str) -> tuple[Problem, np.ndarray, np.ndarray]:
    """The problem at its estimates with the rows that count, their y, and their weights."""
    fitted = single(fit)._fitted(what)
    problem = jax.tree.map(np.asarray, fitted.problem).replace(start=fitted.estimates.theta)
    problem = without_count(problem)
    leaves = jax.tree.leaves(problem.y)
    problem.units.require_rows(what)
    if not problem.n_rows:
        raise InputError(f"{what} needs rows, and this fit has none.")
    if len(leaves) != 1 or leaves[0][0].size != 1:
        raise InputError(
            f"{what} needs one number for y in each row, and not censored or multivariate data."
        )
    weights = np.ones(problem.n_rows) if problem.weights is None else problem.weights
    problem = _rows(problem, np.flatnonzero(weights))
    return problem, jax.tree.leaves(problem.y)[0].ravel().astype(float), weights[weights > 0]


def _rows(problem: Problem, index: np.ndarray) -> Problem:
    y, x = jax.tree.map(lambda leaf: leaf[index], (problem.y, problem.x))
    return problem.replace(y=y, x=x, weights=None)


def _by_weight(weights: np.ndarray, count: int) -> np.ndarray:
    """`count` positions, each as often as its weight has it: a systematic sample."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) * weights.sum() / count)


def _bulk(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`y` without the values that would squeeze the middle 80% into a tenth of the axis."""
    order = np.argsort(y)
    low, *_, high = y[order[_by_weight(weights[order], 5)]]
    reach = 5 * (high - low)
    return y[(low - reach <= y) & (y <= high + reach)] if reach > 0 else y


def _like_y(problem: Problem, points: np.ndarray) -> Any:
    """`points` as rows of y. Counts keep an integer type, which the density may index with."""
    (leaf,), structure = jax.tree.flatten(problem.y)
    whole = leaf.dtype.kind != "f" and is_discrete(problem)
    return jax.tree.unflatten(
        structure, [points.reshape(-1, *leaf.shape[1:]).astype(int if whole else float)]
    )


@concrete_float64
def density(fit: Fit, *, bins: Any = None, ax: Any = None) -> Any:
    """A histogram of the data under the fitted density; for counts, bars and fitted points.

    With covariates the curve is the average of the rows' densities. `bins` is a count or a list of
    edges. Without edges, values far beyond the rest are left out, and counted in the legend.
    ``logpdf`` must include its constants.
    """
    problem, y, weights = _observed(fit, "density")
    discrete, support = is_discrete(problem), problem.model.support
    as_bars = isinstance(support, Finite) or (discrete and np.ptp(y) < 80 and bins is None)
    if as_bars and bins is not None:
        raise InputError("bins is for a histogram, and these data get a bar for each value.")
    edges = histogram_edges(y if as_bars else _bulk(y, weights), bins)
    if isinstance(support, Finite):
        grid = np.sort(support.values.ravel()).astype(float)
    elif discrete:
        grid = np.unique(np.linspace(edges[0], edges[-1] + 1, 400).round())
    else:
        margin = 0.05 * np.ptp(edges)
        grid = np.linspace(edges[0] - margin, edges[-1] + margin, 400)
    sample = _by_weight(weights, 1 if problem.x is None else _ROWS)
    curve = np.asarray(
        run(probes.average_density, (), (_rows(problem, sample), _like_y(problem, grid)))
    )

    ax, shade = axes(ax), SHADE | {"label": "data"}
    if as_bars:
        values, which = np.unique(y, return_inverse=True)
        heights = np.bincount(which, weights) / weights.sum()
        ax.bar(values, heights, 0.8 * np.min(np.diff(grid), initial=np.ptp(grid) or 1), **shade)
        ax.plot(grid, curve, "o", markersize=5, label="fitted")
        ax.xaxis.get_major_locator().set_params(integer=bool((grid % 1 == 0).all()))
    else:
        if discrete and not np.ndim(bins):  # Each bin then holds as many possible counts.
            width = np.ceil(edges[1] - edges[0])
            edges = np.arange(edges[0] - 0.5, edges[-1] + width, width)
        heights = np.histogram(y, edges, weights=weights)[0] / weights.sum() / np.diff(edges)
        if beyond := weights[(y < edges[0]) | (y > edges[-1])].sum():
            shade["label"] = f"data ({beyond:.6g} more beyond)"
        ax.bar(edges[:-1], heights, np.diff(edges), align="edge", **shade)
        ax.plot(grid, np.where(curve > 0, curve, np.nan), label="fitted")
    # A pole at the end of the support must not flatten the rest.
    ax.set_ylim(0, 1.08 * np.clip(np.nanmax(curve, initial=0), heights.max(), 1.6 * heights.max()))
    ax.set(xlabel="y", ylabel="probability" if discrete else "density")
    ax.legend(loc="best", fontsize="small")
    return ax


@concrete_float64
def qq(fit: Fit, *, level: float = 0.95, seed: Any = 0, ax: Any = None) -> Any:
    """The ordered data against the fitted quantiles, in a pointwise band of this `level`.

    With covariates or counts it shows the quantile residuals Φ⁻¹(F(yᵢ | xᵢ)) against normal
    quantiles, randomised by `seed` within each count's jump (Dunn and Smyth, 1996). The band is
    that of order statistics from a known distribution, so it is a little wide for a fitted one.
    """
    from scipy.special import betaincinv, ndtri

    normal_quantile(level)
    problem, y, weights = _observed(fit, "qq")
    count = len(y) if fit._facts.sampling else int(np.clip(weights.sum().round(), 1, 10**6))
    sample, key = _by_weight(weights, count), read_seed(seed)
    # Ranks evenly spaced in their logits keep all of both tails.
    odds = np.linspace(-np.log(count), np.log(count), _POINTS)
    ranks = np.unique(
        np.ceil(count / (1 + np.exp(-odds))) if count > _POINTS else range(1, count + 1)
    )
    shares = np.array([[0.5], [(1 - level) / 2], [(1 + level) / 2]])
    levels = betaincinv(ranks[None], count + 1 - ranks[None], shares)
    if problem.x is None and problem.model.support is not None and not is_discrete(problem):
        points, found = run(probes.quantiles, (), (_rows(problem, sample[:1]), levels.ravel()))
        refuse("qq", found)
        values, (middle, lower, upper) = y[sample], np.reshape(np.asarray(points), levels.shape)
        names = {"xlabel": "fitted quantile", "ylabel": "ordered data"}
    else:
        values, (middle, lower, upper) = _residuals(problem, sample, key), ndtri(levels)
        names = {"xlabel": "normal quantile", "ylabel": "quantile residual"}

    ax = axes(ax)
    ax.fill_between(middle, lower, upper, color="0.9", label=f"{percent(level)} pointwise band")
    ax.plot(middle, middle, color="0.4", linewidth=0.8)
    ax.plot(middle, np.sort(values)[ranks.astype(int) - 1], "o", markersize=3)
    ax.set(**names)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def _residuals(problem: Problem, sample: np.ndarray, key: Any) -> np.ndarray:
    found, check = run(tails, (), problem)
    refuse("qq", check)
    shares = jax.random.uniform(key, sample.shape, minval=1e-12)
    return normal_scores(np.asarray(found)[sample], np.asarray(shares))
