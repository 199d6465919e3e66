"""The arguments that the plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlejax._api.fit import Fit
from mlejax._core.errors import InputError
from mlejax._core.extras import require
from mlejax._core.precision import is_traced
from mlejax._inputs.start import check_names

SHADE = {"color": "0.82", "edgecolor": "white", "linewidth": 0.5}


def axes(ax: Any) -> Any:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        return require("matplotlib.pyplot", "plot", "mle.plot").subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot", "mle.plot").Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Pass one matplotlib Axes, or None.")
    return ax


def single(fit: Any) -> Fit:
    """`fit`, which must be the concrete fit of one problem."""
    if not isinstance(fit, Fit) or is_traced(fit._estimates):
        raise InputError(f"fit is {type(fit).__name__}. Pass what mle.fit returned.")
    if np.ndim(fit._estimates.status):
        raise InputError("fit is a batch, and a plot shows one problem. Index it, as in fits[0].")
    return fit


def chosen(fit: Fit, given: Sequence[Any]) -> list[Any]:
    """`given`, with the first free parameters in place of each None."""
    space = fit._facts.space
    free = [space.names[i] for i in fit._facts.order if space.free[i]]
    spare = [name for name in free if name not in given]
    if len(spare) < list(given).count(None):
        raise InputError(f"This plot needs {len(given)} free parameters, and the fit has {free}.")
    return [spare.pop(0) if name is None else name for name in given]


def position(fit: Fit, name: Any) -> int:
    """Where the parameter `name` stands in `theta`."""
    check_names("The plot", [name], fit.names)
    return fit.names.index(name)


def label(of: Any) -> str:
    """What an axis calls a parameter, or a function of the parameters."""
    name = of if isinstance(of, str) else getattr(of, "__name__", "<lambda>")
    return "fn(params)" if name == "<lambda>" else name.replace("$", r"\$")


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def histogram_edges(values: np.ndarray, bins: Any) -> np.ndarray:
    """The edges for `bins`, a count, a list of edges, or None for about √n within 10 to 60."""
    bins = int(np.clip(np.sqrt(len(values)), 10, 60)) if bins is None else bins
    try:
        return np.histogram_bin_edges(values, bins)
    except (TypeError, ValueError) as error:
        raise InputError(f"bins is {bins!r}. Give a count, or increasing edges.") from error
