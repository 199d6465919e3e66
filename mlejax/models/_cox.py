"""Cox's proportional hazards model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import mlejax as mle
from mlejax import special
from mlejax.models._base import Params, ReadyModel, choose
from mlejax.models._checks import locate
from mlejax.models._cox_bounds import lower_bound
from mlejax.models._design import predictor, read_columns
from mlejax.models._risk_sets import RiskSets, require_survival_data
from mlejax.models._starts import complete

_CONSTRAINTS = {"beta": mle.constraints.real}


def cox(ties: str = "efron") -> ReadyModel:
    """Cox's (1972) partial likelihood, Σ over events of ηᵢ − log Σ exp(ηⱼ) over the risk set.

    `y` is ``{"time": ..., "event": ...}``, with event 1 or True, and 0 or False if censored. `x` is
    the design matrix, without a constant column, or a dict of ``"design"`` with ``"strata"``
    (numeric labels) and ``"offset"`` as needed. The coefficients are ``params["beta"]``.

    `ties` is ``"efron"`` or ``"breslow"``. Weights count repeated rows, so Efron's must be whole.
    The rows' scores are the score residuals, which makes the sandwich that of Lin and Wei (1989).

    >>> import mlejax as mle
    >>> y = {"time": [1.0, 2.0], "event": [1, 0]}
    >>> print(round(mle.loglik(cox("breslow"), {"beta": [0.0]}, y, [[0.0], [1.0]]), 4))
    -0.6931
    """
    choose("ties", ties, ("efron", "breslow"))
    return ReadyModel(
        partial(_contributions, ties == "efron"),
        name=f"cox({ties!r})",
        constraints=_CONSTRAINTS,
        init=_init,
        joint=True,
        lower_bound=lower_bound,
        check_data=partial(_check_data, ties == "efron"),
        takes_x=True,
        absorbs_intercept=True,
    )


def _init(y: Any, x: Any = None, *, given: Any = None) -> Params:
    require_survival_data(y)
    shape = read_columns(x, ("offset", "strata"), 2)["design"].shape[1:]
    return complete(lambda _: {"beta": jnp.zeros(shape)}, given, _CONSTRAINTS, {"beta": shape})


def _check_data(efron: bool, y: Any, x: Any, weights: Any) -> None:
    require_survival_data(y)
    event = np.asarray(y["event"])
    wrong = (event != 0) & (event != 1) & ~np.isnan(event)
    if weights is not None and wrong.any():
        wrong = wrong & (weights > 0)
    if wrong.any():
        raise mle.InputError(
            f"y['event'] is neither 0 nor 1 in {locate(wrong)}. Pass True for an event and False "
            "for a censored time, as in status == 2."
        )
    if efron and weights is not None and (wrong := weights != np.floor(weights)).any():
        raise mle.InputError(
            f"weights is not a whole number in {locate(wrong)}, and Efron's ties count each row "
            "that many times. Use cox('breslow') for such weights."
        )


def _efron_terms(sets: RiskSets, tied: Array, fraction: Array) -> Array:
    """Each row's part of Σⱼ log(1 − j·fraction/d), for j from 0 to d − 1.

    d is the number of `tied` events, and `fraction` their part of the risk set's total.
    """
    events, total = sets.events, jnp.cumsum(sets.events)
    others = jnp.where(events > 0, total[sets.last] - total, 0)
    step = fraction / jnp.maximum(tied, 1)

    def single(step: Array) -> Array:
        return jnp.log1p(-others * step)

    def repeated(step: Array) -> Array:
        # For j from c to c + w − 1, Π(1 − js) = sʷ Γ(1/s − c + 1) / Γ(1/s − c − w + 1).
        step = jnp.where(events > 0, jnp.maximum(step, jnp.finfo(step.dtype).eps), 1.0)
        whole = special.log_rising(1 / step - others - events + 1, events) + events * jnp.log(step)
        return jnp.where(sets.weights == jnp.floor(sets.weights), whole, jnp.nan)

    return lax.cond(jnp.all((sets.weights == 0) | (sets.weights == 1)), single, repeated, step)


def _contributions(
    efron: bool, params: Params, y: Any, x: Any = None, *, weights: Any = None
) -> Array:
    """One term per row. They sum to the log partial likelihood, and their slopes are residuals."""
    sets = RiskSets.of(y, x, weights)
    # Centring leaves the likelihood as it is, and keeps the digits of a covariate far from 0.
    design = sets.columns["design"]
    centred = sets.columns | {"design": design - design[:1]}
    eta = predictor(params["beta"], centred)[sets.order]
    tied = sets.tied_sum(sets.events)
    is_event = jnp.sign(sets.events)
    share = sets.events / jnp.where(tied > 0, tied, 1)

    def terms_and_expected(eta: Array) -> tuple[Array, Array]:
        """The rows' terms, and the number of events that the model expects of each row."""
        log_risk = sets.log_sum(eta)
        relative = jnp.exp(eta - log_risk)
        terms, hazard, relief = sets.events * (eta - log_risk), tied, jnp.zeros_like(tied)
        if efron:
            fraction = sets.tied_sum(sets.events * relative)
            correction, slope = jax.jvp(
                partial(_efron_terms, sets, tied), (fraction,), (jnp.ones_like(fraction),)
            )
            terms -= share * sets.tied_sum(correction)
            relief = sets.tied_sum(slope)
            hazard = tied - fraction * relief
        unit = lax.stop_gradient(log_risk)
        exposure = sets.sum_over_memberships(sets.at_last(hazard * jnp.exp(unit - log_risk)), unit)
        return terms, sets.weights * (jnp.exp(eta - unit) * exposure + is_event * relative * relief)

    # An event's term depends on everyone at risk, so its slope is not that row's influence. The
    # expected counts have a constant total: their slope moves each row's part to where it belongs,
    # and as a first-order term with value 0 it changes neither the likelihood nor its curvature.
    held = lax.stop_gradient(eta)
    _, moved = jax.jvp(lambda eta: terms_and_expected(eta)[1], (held,), (eta - held,))
    terms = terms_and_expected(eta)[0] - moved
    return jnp.zeros_like(terms).at[sets.order].set(terms, unique_indices=True)
