"""The choice of a covariance for a fit with many groups."""

from typing import Any

from mlejax._core.arrow_factor import is_arrow
from mlejax._inference import arrow_errors
from mlejax._results.covariances import Choice, explain_sandwich, factor_of, read_clusters
from mlejax._results.result import Result


def any_factor_of(fit: Result, choice: Choice) -> Any:
    """`factor_of`, which stays an `ArrowFactor` for the sandwiches that keep that form."""
    if not is_arrow(fit._estimates.factor) or fit._problem is None:
        return factor_of(fit, choice)
    if choice.resolve(fit) != "sandwich" or choice.lags is not None or fit._facts.penalised:
        return factor_of(fit, choice)
    fitted = fit._fitted_by_groups("A sandwich")
    if not is_arrow(fitted.estimates.factor):
        return factor_of(fit, choice)
    clusters = None if choice.cluster is None else read_clusters(choice.cluster, fit, fitted)
    factor, constant = arrow_errors.sandwich(fitted, clusters)
    # One column of errors is NaN where a dense factor would be.
    thin = fit._with(fit._estimates._replace(factor=fit._estimates.factor.lengths()[:, None]))
    unit = "row" if clusters is None else "cluster"
    explain_sandwich(thin, factor.lengths()[:, None], constant, unit)
    return factor
