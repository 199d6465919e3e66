"""A table that compares models by their information criteria."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_traced
from mlejax._inference.fitted import is_maximum
from mlejax._report.summary import Summary, tabulate
from mlejax._results.hypotheses import check_fit, check_same_data, first_grouped


class Comparison(NamedTuple):
    """Models side by side, in the order given. In a batch the arrays are (problems, models).

    Attributes:
        names: The models' labels.
        n_params: Their numbers of free parameters.
        loglik: Their maxima; NaN, like all that follows, where a fit is no maximum.
        aic: Akaike's criterion.
        bic: Schwarz's criterion.
        weights: Akaike weights, exp(−AIC/2) scaled to sum to 1 (Burnham and Anderson, 2002).
    """

    names: list[Any]
    n_params: np.ndarray
    loglik: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    weights: np.ndarray

    def summary(self) -> Summary:
        """The table, best AIC first; for a batch, how often each model is best."""
        gaps = [a - np.fmin.reduce(a, axis=-1, keepdims=True) for a in (self.aic, self.bic)]
        if self.aic.ndim == 2:
            header = ["best by AIC", "best by BIC", "failed"]
            columns = [(gaps[0] == 0).sum(0), (gaps[1] == 0).sum(0), np.isnan(self.aic).sum(0)]
            order, form = np.argsort(-columns[0], kind="stable"), ","
        else:
            header = ["log-likelihood", "AIC", "dAIC", "weight", "BIC", "dBIC"]
            columns = [self.loglik, self.aic, gaps[0], self.weights, self.bic, gaps[1]]
            order, form = np.argsort(self.aic, kind="stable"), ".3f"
        rows = [
            [str(self.names[k]), str(self.n_params[k]), *(format(c[k], form) for c in columns)]
            for k in order
        ]
        foot = ["A fit that is no maximum has no criterion."] * bool(np.isnan(self.aic).any())
        return tabulate(["Model comparison"], [["", "parameters", *header], *rows], foot)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@concrete_float64
def compare(fits: Any) -> Comparison:
    """Compare fits to the same data by AIC (Akaike, 1974) and BIC (Schwarz, 1978).

    `fits` is a dict of fits by name, or a list. The models need not be nested, but their densities
    must keep their constants. Batches are compared problem by problem.

    >>> import mlejax as mle
    >>> def normal(params, y):
    ...     return -((y - params["mu"]) ** 2) / 2
    >>> free = mle.fit(normal, [1, 2, 3, 6], init={"mu": 0})
    >>> held = mle.fit(normal, [1, 2, 3, 6], init={"mu": 0}, fixed={"mu": 2})
    >>> mle.compare({"free": free, "held": held}).aic.round(6)
    array([16., 18.])
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise InputError("fits must be a dict of fits by name, or a list of them, and not empty.")
    fits = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    for name, fit in fits.items():
        check_fit(f"fits[{name!r}]", fit)
    if is_traced(list(fits.values())):
        raise InputError("Traced fits have no table. Return them, or use their aic and bic.")

    def check(*parts: Any) -> None:
        (first, reference), *others = zip(fits, parts, strict=True)
        ours = reference._likelihood("compare", dense=False)
        for name, fit in others:
            theirs = fit._likelihood("compare", dense=False)
            check_same_data(ours, theirs, f"fits[{first!r}] and fits[{name!r}]")

    if grouped := first_grouped(*fits.values()):
        grouped._together(list(fits.values()), check)
    else:
        check(*fits.values())

    def column(member: str) -> np.ndarray:
        values = (np.where(is_maximum(f.status), getattr(f, member), np.nan) for f in fits.values())
        return np.stack(np.broadcast_arrays(*values), axis=-1)

    aic = column("aic")
    support = np.exp((np.fmin.reduce(aic, axis=-1, keepdims=True) - aic) / 2)
    weights = support / np.maximum(np.nansum(support, axis=-1, keepdims=True), 1)
    sizes = np.array([fit._facts.space.dimension for fit in fits.values()])
    return Comparison(list(fits), sizes, column("loglik"), aic, column("bic"), weights)
