"""Summaries of bootstrap replicates, which lie along the second axis from the end.

`good` marks the replicates that were fitted. The others are left out.
"""

from typing import Any

import jax
import numpy as np

from mlejax._inference.fitted import array_module


def deviations(values: Any, good: Any) -> Any:
    """G with covariance G Gᵀ; NaN with fewer than two replicates."""
    xp, good = array_module(values), good[..., None]
    count = good.sum(axis=-2, keepdims=True)
    count = xp.where(count > 1, count, np.nan).astype(values.dtype)
    # Measured from one replicate, so that a constant has no spread at all.
    values = values - xp.take_along_axis(values, xp.argmax(good, axis=-2, keepdims=True), axis=-2)
    mean = xp.where(good, values, 0).sum(axis=-2, keepdims=True) / count
    return xp.swapaxes(xp.where(good, values - mean, 0) / xp.sqrt(count - 1), -1, -2)


def quantile(values: Any, good: Any, z: Any) -> Any:
    """For each entry, its quantile at the level Φ(z), interpolated linearly."""
    xp, count = array_module(values, z), good.sum(axis=-1)[..., None]
    usable = (count > 1) & ~xp.isnan(z) & ~(xp.isnan(values) & good[..., None]).any(axis=-2)
    position = xp.where(usable, _special(xp).ndtr(z) * (count - 1), 0)[..., None, :]
    ordered = xp.sort(xp.where(good[..., None], values, np.nan), axis=-2)
    below, above = (
        xp.take_along_axis(ordered, whole(position).astype(int), axis=-2)
        for whole in (xp.floor, xp.ceil)
    )
    with np.errstate(invalid="ignore"):
        between = xp.where(below == above, below, below + position % 1 * (above - below))
    return xp.where(usable, between[..., 0, :], np.nan)


def bca_score(values: Any, good: Any, estimate: Any, acceleration: Any, z: float) -> Any:
    """z₀ + (z₀ + z)/(1 − a(z₀ + z)) (Efron, 1987); NaN if all replicates lie on one side."""
    xp, estimate = array_module(values, acceleration), estimate[..., None, :]
    # A sample that repeats the estimate does so only to the accuracy of a fit.
    spread = xp.sqrt(xp.sum(deviations(values, good) ** 2, axis=-1))[..., None, :]
    tied = abs(values - estimate) <= np.finfo(values.dtype).eps ** 0.5 * spread
    below = xp.where(good[..., None], xp.where(tied, 0.5, values < estimate), 0).sum(axis=-2)
    share = below / xp.maximum(good.sum(axis=-1), 1)[..., None]
    bias = _special(xp).ndtri(xp.where((share > 0) & (share < 1), share, np.nan))
    stretch = 1 - acceleration * (bias + z)
    return bias + (bias + z) / xp.where(stretch > 0, stretch, np.nan)


def _special(xp: Any) -> Any:
    import scipy.special

    return scipy.special if xp is np else jax.scipy.special
