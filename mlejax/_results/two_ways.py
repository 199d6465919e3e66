"""Clusters in two ways (Cameron, Gelbach and Miller, 2011)."""

from typing import Any

import numpy as np

from mlejax._core.arrow_factor import densely
from mlejax._core.errors import InputError
from mlejax._core.notices import warn
from mlejax._core.precision import is_traced
from mlejax._inference import delta
from mlejax._inputs.labels import read_labels
from mlejax._results.result import Result
from mlejax._run.limits import check_dense


def is_two_way(fit: Result, cluster: Any) -> bool:
    """Whether `cluster` is a pair of columns. A batch of two takes such a pair as its problems'."""
    if type(cluster) not in (list, tuple) or len(cluster) != 2:
        return False
    if all(isinstance(own, str) for own in cluster):
        return fit._facts.frame is not None and len(fit._facts.frame) != 2
    is_pair = np.shape(fit._estimates.status) == (2,) and fit.groups is None
    return not is_pair and all(isinstance(own, str | list) or np.ndim(own) == 1 for own in cluster)


def two_way_factor(fit: Result, kind: str | None, cluster: Any, **others: Any) -> Any:
    """That of V₁ + V₂ − V₁₂, each clustered in one way; the last by both labels together."""
    ways = [fit._facts.column("cluster", own) for own in cluster]
    if is_traced(ways, fit._estimates):
        raise InputError("Clustering in two ways needs a concrete fit. Return the fit first.")
    factors = [fit._factor(kind, cluster=own, **others) for own in ways]
    if factors[0] is None:
        return None
    check_dense(size := fit._facts.space.dimension, "Clustering in two ways", "Use one way.")
    factors.append(fit._factor(kind, cluster=read_labels(dict(enumerate(ways))).codes, **others))
    factors = list(map(densely, factors))
    lost = np.any([np.isnan(own).any(axis=-1) for own in factors], axis=0)[..., None]
    first, second, both = (delta.gram(np.where(lost, 0, own)) for own in factors)
    scales = np.sqrt(np.diagonal(first + second, axis1=-2, axis2=-1))[..., None]
    units = np.where(scales > 0, scales, 1)
    values, vectors = np.linalg.eigh((first + second - both) / units / units.mT)
    if (values < -(np.finfo(values.dtype).eps ** 0.5)).any():
        warn(
            UserWarning(
                "The two-way covariance is not positive semidefinite, as happens with few "
                "clusters. Its negative eigenvalues are taken as 0, in units of the errors."
            )
        )
    factor = scales * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.where(lost, np.nan, factor[..., factor.shape[-1] - size :])
