"""What a fit says of each of its rows: residuals, and influence."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64
from mlejax._core.seeds import read_seed
from mlejax._inference.fitted import AtEstimates
from mlejax._inputs.problems import check_choice
from mlejax._likelihood import residuals as measures
from mlejax._likelihood.composite import Composite
from mlejax._likelihood.effects import at_modes
from mlejax._likelihood.estimates import has_supremum
from mlejax._likelihood.influence import deletions
from mlejax._likelihood.problem import Problem
from mlejax._model.faults import refuse
from mlejax._model.simultaneous import in_part
from mlejax._results.result import Result


@dataclasses.dataclass(frozen=True, eq=False)
class Influence:
    """What `Fit.influence` returns. A row of weight 0 is NaN; in a batch a problem axis is first.

    Attributes:
        params: The change in the estimates on deleting each row, with a leading axis for the rows.
        cook: Cook's (1977) distance dᵀV⁻¹d/p, for that change d in the p parameters other than a
            dispersion, and their covariance V.
        leverage: The diagonal of the linear predictor's hat matrix, under the observed
            information. It is NaN if there is no linear predictor, and None without an x.
    """

    params: Any
    cook: Any
    leverage: Any


def normal_scores(tails: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Φ⁻¹ of the probability that lies these `shares` of the way up each row's jump."""
    from scipy.special import ndtri_exp

    at, before, shares = tails[..., 0, :], tails[..., 1, :], shares[..., None]
    with np.errstate(invalid="ignore"):
        both = np.logaddexp(np.log(shares) + at, np.log1p(-shares) + before)
    # Each tail is accurate where it is the smaller.
    return np.where(both[..., 0] < both[..., 1], 1, -1) * ndtri_exp(both.min(axis=-1))


def _counting(problem: Problem, values: Any) -> Any:
    if problem.weights is None:
        return values
    return jnp.where(jnp.broadcast_to(problem.weights > 0, values.T.shape), values.T, np.nan).T


def _residuals(kind: str, at: AtEstimates, key: Any) -> dict[Any, Any]:
    whole, found = at.problem.replace(start=at.theta), {}
    parts = (
        {p.name: p.problem for p in whole.parts} if isinstance(whole, Composite) else {None: whole}
    )
    for name, part in parts.items():
        with in_part(name):
            rows = at_modes(part)
            rows.units.require_rows("A residual")
            values, check = (
                measures.tails(rows) if kind == "quantile" else measures.from_mean(kind, rows, key)
            )
        found[name] = _counting(part, values), check
    return found


@concrete_float64
def residuals(fit: Result, kind: str, seed: Any) -> Any:
    check_choice("kind", kind, ("quantile", "response", "pearson", "deviance"))
    fitted, key, results = fit._fitted_by_groups("A residual"), read_seed(seed), {}
    if fitted.xp is not np and kind == "quantile":
        raise InputError("Quantile residuals need a concrete fit. Return the fit first.")
    fitted = dataclasses.replace(fitted, estimates=fitted.estimates._replace(factor=None))
    usable = fitted.xp.asarray(has_supremum(fit._estimates))
    for at, (name, (values, check)) in enumerate(fitted.each(_residuals, (kind,), (key,)).items()):
        if fitted.xp is np and not usable.ndim and usable:
            refuse("residuals", check)
        if kind == "quantile":
            own = jax.random.fold_in(key, at) if at else key
            shares = jax.random.uniform(own, values.shape[:-2], minval=1e-12)
            values = normal_scores(values, np.asarray(shares))
        flags = usable.reshape(usable.shape + (1,) * (values.ndim - usable.ndim))
        results[name] = fitted.xp.where(flags, values, np.nan)
    return results.get(None, results)


def _influence(sampling: bool, at: AtEstimates) -> Any:
    found = deletions(at.problem, at.theta, at.basis, sampling)
    lost = jnp.isnan(at.factor).any(axis=1)
    moves = jnp.where(lost[None], np.nan, found.steps @ at.basis.T)
    parts = moves, found.cook, found.leverage
    return jax.tree.map(lambda values: _counting(at.problem, values), parts)


@concrete_float64
def influence(fit: Result) -> tuple[Any, Any, Any]:
    """The fields of `Influence`, with the parameters flat."""
    if fit._facts.bias_reduced or not fit._facts.space.dimension:
        raise InputError(
            "influence needs a maximum in some free parameters, without bias_reduction."
        )
    fitted = fit._fitted("influence")
    return fitted.each(_influence, (fitted.sampling,))
