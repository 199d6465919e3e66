"""The errors of a model's mean, where some estimates have none of their own."""

from typing import Any

import numpy as np

from mlejax._core.status import Status
from mlejax._inference.delta import lengths, propagate
from mlejax._likelihood.estimates import is_level
from mlejax._model.effects.marginal import Marginal
from mlejax._results.result import Result


def limiting_slopes(fit: Result, slopes: Any) -> Any:
    """The `slopes` of some means in `theta`, without the estimates that no longer move them.

    A variance of 0 or a correlation of ±1 is taken as given. An estimate that has run off leaves
    a slope of rounding's size in the mean of the other rows.
    """
    estimates = fit._estimates
    if type(factor := estimates.factor) is not np.ndarray or type(slopes) is not np.ndarray:
        return slopes
    lost = np.isnan(factor[..., None, :, :]).all(axis=-1)
    if not lost.any():
        return slopes
    rest = np.where(lost, 0, slopes)
    moves = np.abs(slopes) * np.maximum(np.abs(estimates.theta), 1)[..., None, :]
    slight = moves < np.finfo(factor.dtype).eps ** 0.5 * lengths(propagate(rest, factor))[..., None]
    held = (estimates.status == Status.BOUNDARY) & isinstance(fit._problem.definition, Marginal)
    level, held = (np.asarray(flag)[..., None, None] for flag in (is_level(estimates), held))
    return np.where(held | (level & slight), rest, slopes)
