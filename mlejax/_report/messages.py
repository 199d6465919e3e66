"""Say what happened to a fit, to which parameter, and what to try."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlejax._core.status import Status
from mlejax._likelihood import nonfinite
from mlejax._likelihood.estimates import Estimates, identified, is_level
from mlejax._likelihood.nonfinite import Culprit
from mlejax._model.space import Space
from mlejax._model.transforms import Covariance
from mlejax._solve.solution import EDGE, SEPARATING

CONVERGED = "CONVERGED: the estimates are a regular local maximum."

_TEXTS = {
    Status.BOUNDARY: (
        "the likelihood is highest on the edge of the constraints, at {values}. An estimate on a "
        "bound has no standard error, and the others' errors take it as given. Consider the "
        "simpler model, with `fixed`."
    ),
    Status.DIVERGED: (
        "there is no finite maximum: the likelihood goes on rising with {headings}. Usual causes "
        "are separated or constant data, a level with only zeros, and a component that collapses "
        "onto one point. Drop or fix the parameter, add a penalty, or try another start."
    ),
    Status.SINGULAR: (
        "the data do not determine {names}: the likelihood is level along a ridge, or has no "
        "curvature there. Look for collinear columns, or parameters that act only together or not "
        "at all, and drop or fix one."
    ),
    Status.NOT_MAXIMUM: (
        "the gradient is zero, but this is a saddle or a minimum: the likelihood rises along "
        "{names}. Use method='auto' or another start, and check the sign of the log-density."
    ),
    Status.MAX_STEPS: (
        "stopped after {steps} steps, short of a maximum, at {values}. Raise max_steps, or use "
        "method='auto' or a better start. If an estimate keeps growing, there may be no maximum."
    ),
    Status.STALLED: (
        "no step improves on {values}, though this is no smooth maximum. The likelihood may have "
        "a kink there (abs, max), be rough (a solver's loose tolerance), or turn NaN just beyond: "
        "declare any constraint, and look at mle.check(model, fit.params, ...). If you chose a "
        "method, try method='auto'."
    ),
    Status.NO_DATA: "this problem has no rows: each has weight 0 or a missing value.",
    Status.UNVERIFIED: (
        "the gradient is small, but there are too many parameters to check the curvature. This "
        "may be no maximum, and it has no standard errors."
    ),
    Status.INVALID_MODEL: (
        "an expectation was needed, and the density does not have mass 1 and mean score 0 over "
        "its support. mle.information(model, fit.params, ..., kind='expected') names the cause."
    ),
}
# In their place, for these marks in `involved`.
_MARKED = {
    EDGE: (
        "the likelihood is highest where the mean of some rows reaches the end of its range, at "
        "{values}. The errors take that as given. A link that cannot leave the range, such as the "
        "log for counts or the logit for shares, avoids it."
    ),
    SEPARATING: (
        "the random effects separate the rows, as when every group is all 0 or all 1. The "
        "likelihood then seldom has a finite maximum, and rises with {headings}; the errors of the "
        "integral make false ones. Fix the standard deviation, add a penalty, or drop the effects."
    ),
}


def listed(items: Sequence[str], most: int = 6) -> str:
    """``a, b and c``, cut short if there are many."""
    items = [*items[:most], f"{len(items) - most} more"] if len(items) > most else list(items)
    return " and ".join([", ".join(items[:-1]), items[-1]] if len(items) > 1 else items)


def among(names: Sequence[str], flags: np.ndarray) -> str:
    """The `names` that are flagged along the last axis, and in a batch in how many problems."""
    text = listed([names[k] for k in np.unique(np.nonzero(flags)[-1])])
    return text + f" in {flags.any(axis=-1).sum():,} of the problems" * (flags.ndim > 1)


def describe(
    estimates: Estimates,
    space: Space,
    order: Sequence[int],
    culprit: Culprit | None,
    infinite: str | None,
) -> str:
    """The message of one fit. `infinite` says where its data are, if that is to blame."""
    status = Status(int(estimates.status))
    if status == Status.CONVERGED:
        return CONVERGED
    chosen = [i for i in order if estimates.involved[i]] or [i for i in order if space.free[i]]
    chosen, singular = _once_each(space, chosen)
    values = listed([f"{space.names[i]} = {estimates.theta[i]:.6g}" for i in chosen or order])
    if status == Status.NONFINITE and infinite is not None:
        return (
            f"NONFINITE: {infinite}, and the log-density cannot be evaluated. Mend that value, "
            "such as the log of a zero exposure, or give the row weight 0."
        )
    if status == Status.NONFINITE:
        where = f"step {estimates.n_steps}" if estimates.n_steps else "the start"
        remedy = (
            "Declare constraints, or choose a method that rejects such steps."
            if estimates.n_steps
            else "Choose a start at which every row is possible, or run mle.check."
        )
        cause = describe_culprit(culprit, space)
        return f"NONFINITE: at {where} ({values}), {cause}. {remedy}"
    headings = [
        f"{space.names[i]} {'falling' if estimates.involved[i] < 0 else 'growing'} "
        f"(now {estimates.theta[i]:.3g})"
        for i in chosen
    ]
    text = _MARKED.get(int(np.abs(estimates.involved).max(initial=0)), _TEXTS[status]).format(
        names=listed([space.names[i] for i in chosen]),
        values=values,
        headings=listed(headings),
        steps=estimates.n_steps,
    )
    if status == Status.BOUNDARY and singular:
        text += (
            f" There {listed(singular)} is singular: a correlation is ±1, or a combination of its "
            "variables is constant."
        )
    known = identified(estimates)
    if is_level(estimates) and known[space.free].any():
        rest = listed([space.names[i] for i in order if not known[i]])
        text += f" All but {rest} have the estimates and errors of the limiting model."
    return f"{status.name}: {text}"


def _once_each(space: Space, chosen: list[int]) -> tuple[list[int], list[str]]:
    """Without the mirror images in symmetric matrices; and the names of those matrices."""
    mirrored, names = set[int](), []
    for leaf, entries in zip(space.leaves, space.split(np.arange(len(space.free))), strict=True):
        if isinstance(leaf.constraint, Covariance) and np.isin(entries, chosen).any():
            mirrored.update(entries[entries > entries.mT].tolist())
            names.append(leaf.name)
    return [i for i in chosen if i not in mirrored], names


def describe_culprit(culprit: Culprit | None, space: Space) -> str:
    """Which row failed, and whether in its value or a derivative."""
    if culprit is None or (culprit.order == nonfinite.FINE and not culprit.penalty):
        return "the log-likelihood or a derivative is not finite"
    if culprit.order == nonfinite.MODES:
        return (
            "the rows are finite, but the random effects of some group have no regular mode, or "
            "the density fails near it. It must be smooth in z, and not symmetric about z = 0"
        )
    if culprit.order == nonfinite.FINE:
        return "the penalty or a derivative of it is not finite"
    where = f" in row {culprit.row}" if culprit.row >= 0 else ""
    where += f" (and in {culprit.n_rows - 1} more)" if where and culprit.n_rows > 1 else ""
    where += f" of part {culprit.part!r}" * (culprit.part is not None)
    if culprit.order == nonfinite.VALUE:
        return f"the log-density's value is {float(culprit.value)}{where}"
    which = (
        "first derivative (gradient)"
        if culprit.order == nonfinite.GRADIENT
        else "second derivative"
    )
    names = listed([space.names[i] for i in np.flatnonzero(culprit.entries)])
    return (
        f"the {which} with respect to {names} is not finite{where}, though the log-density is. "
        "A usual cause is a jnp.where whose unused branch is NaN or infinite"
    )


def counts(statuses: Any) -> str:
    """``998 CONVERGED, 2 DIVERGED``."""
    tally = np.bincount(np.ravel(statuses), minlength=len(Status))
    return ", ".join(f"{tally[s]:,} {s.name}" for s in Status if tally[s]) or "none"


def batch_warning(statuses: np.ndarray) -> str:
    (failed,) = np.nonzero(statuses != Status.CONVERGED)
    return (
        f"{len(failed):,} of {len(statuses):,} fits did not converge: {counts(statuses[failed])}. "
        f"See fits.status, and fits[{failed[0]}].message for the first."
    )


def in_rows(rows: Sequence[int] | np.ndarray) -> str:
    """``row 3``, or ``rows 3, 5 and 8``, cut short if there are many."""
    shown = [str(row) for row in rows[:5]] + [f"{len(rows) - 5:,} more"] * (len(rows) > 5)
    return f"row{'s' * (len(rows) > 1)} {listed(shown)}"
