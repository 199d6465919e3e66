"""Tests of a formula's terms, and contrasts between the levels of a factor."""

import dataclasses
import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import restart, varied
from mlejax._inputs.design import Encoding
from mlejax._inputs.formulas import along_columns, designs_of
from mlejax._inputs.problems import check_choice
from mlejax._inputs.variables import Variable
from mlejax._likelihood.estimates import has_supremum
from mlejax._model.space import Space
from mlejax._report import frames
from mlejax._results.covariances import Choice
from mlejax._results.hypotheses import ChiSquare, lr_test, wald_test
from mlejax._results.naming import at_entries
from mlejax._results.result import Result
from mlejax._run.batch import Batch
from mlejax._run.fits import Plan, fit_problems
from mlejax._solve.methods import AUTO


def _entries(batch: Batch, keys: tuple[Any, ...], encoding: Encoding) -> np.ndarray:
    """The places in `theta` of the coefficients of each of a design's columns."""
    space, width = batch.tree.space, len(encoding.columns)
    places = dict(zip(space.leaves, space.split(np.arange(len(space.free))), strict=True))
    found = along_columns(batch, keys, width)
    if not found:
        raise InputError(
            f"No parameter has an entry for each column of {encoding.formula!r}, so its terms have "
            "no coefficients. Write the predictor as x @ beta."
        )
    return np.hstack([np.moveaxis(places[own], axis, 0).reshape(width, -1) for own, axis in found])


def _terms(fit: Result, batch: Batch) -> dict[str, np.ndarray]:
    """The free entries of each term that no other contains."""
    designs, terms = designs_of(fit._facts.space, batch.tree.definition, "term_tests"), {}
    for keys, encoding in designs.items():
        entries, slices = _entries(batch, keys, encoding), encoding.spec.term_slices
        factors = {term: {own.expr for own in term.factors} for term in slices}
        for term, cut in slices.items():
            names = set(encoding.spec.column_names[cut]) - {"Intercept"}
            own = entries[[name in names for name in encoding.columns]].ravel()
            own = own[batch.tree.space.free[own]]
            if len(own) and not any(factors[term] < others for others in factors.values()):
                terms[f"{keys[-1]}: {term}" if len(designs) > 1 else str(term)] = own
    return terms


def _without(fit: Result, entries: np.ndarray) -> Result:
    """The fit with these entries held at 0."""
    fitted = fit._likelihood("A likelihood-ratio test")
    if getattr(fitted.problem.definition, "_restricted", None):
        raise InputError("REML fits of different terms cannot be compared. Use method='wald'.")
    old, estimates = fitted.space, fitted.estimates
    held = np.isin(np.arange(len(old.free)), entries)
    pairs = zip(old.leaves, old.split(held | ~old.free), strict=True)
    leaves = (dataclasses.replace(a, fixed=tuple(np.flatnonzero(own).tolist())) for a, own in pairs)
    space = Space(old.tree, tuple(leaves))

    # The other coefficients make up for the term as the quadratic says, but for any with a bound.
    start, factor = (
        restart(old, estimates, fitted.problem.start, 0.1),
        np.nan_to_num(estimates.factor),
    )
    move = (
        factor @ np.linalg.pinv(factor[..., entries, :]) @ np.nan_to_num(start[..., entries, None])
    )
    unbounded = np.concatenate([np.full(own.free.size, not own.ends.any()) for own in old.leaves])
    starts = start - move[..., 0] * unbounded, np.broadcast_to(fitted.problem.start, start.shape)

    def from_start(start: np.ndarray) -> Any:
        start, batch = np.where(held, 0, start), fitted.with_space(space).batch
        own, shared = ({"start": start}, {}) if start.ndim > 1 else ({}, {"start": start})
        return fit_problems(Plan(AUTO), varied(batch, own, **shared), fitted.limits)

    found = from_start(starts[0])
    if not (settled := np.asarray(has_supremum(found) & fit.converged)).all():
        found = from_start(np.where(settled[..., None], *starts))
    facts = dataclasses.replace(fit._facts, space=space)
    problem = fit._problem.replace(space=space)
    return dataclasses.replace(fit, _estimates=found, _problem=problem, _facts=facts, _trials=None)


def term_tests(fit: Result, method: str, choice: Choice) -> dict[str, ChiSquare]:
    check_choice("method", method, ("lr", "wald"))
    fitted = fit._fitted("term_tests")
    if fitted.xp is not np:
        raise InputError("term_tests needs a concrete fit. Return the fit first.")
    terms = _terms(fit, fitted.batch).items()
    if method == "wald":
        return {
            term: wald_test(fit, functools.partial(at_entries, entries), **vars(choice))
            for term, entries in terms
        }
    choice.refuse_for("a likelihood-ratio test")
    return {term: lr_test(_without(fit, entries), fit) for term, entries in terms}


def as_frame(fit: Result, tests: dict[str, ChiSquare]) -> Any:
    """With a row for each term, and in a batch for each problem."""
    columns = {
        name: np.moveaxis(np.array([test[at] for test in tests.values()]), 0, -1)
        for at, name in enumerate(ChiSquare._fields)
    }
    problems = fit._index() if np.ndim(fit._estimates.status) else None
    return frames.long_frame(columns, problems, frames.named_index(list(tests), "term"))


def _combined(matrix: np.ndarray, entries: np.ndarray, params: Any) -> Any:
    values = jnp.matmul(matrix, at_entries(entries, params), precision="highest")
    return values[:, 0] if entries.shape[1] == 1 else values


@concrete_float64
def contrasts(fit: Result, name: Any, at: Any) -> Quantity:
    fitted = fit._fitted("contrasts")
    variable = Variable.of(fit._facts.space, fitted.batch, "contrasts", name, at)
    if variable.levels is None:
        raise InputError(f"{name!r} is numeric. Use margins for its slope, or write C({name}).")
    if len(designs := variable.designs) > 1:
        raise InputError(f"{name!r} is in several designs. Use margins, or derive.")
    ((keys, encoding),) = designs.items()
    means = [variable.shares @ variable.matrix(encoding, level) for level in variable.levels]
    pairs = list(itertools.combinations(range(len(means)), 2))
    matrix, entries = (
        np.array([means[b] - means[a] for a, b in pairs]),
        _entries(fitted.batch, keys, encoding),
    )
    quantity = Quantity.of(fit._facts.space, functools.partial(_combined, matrix, entries))
    return quantity.labelled([f"{variable.levels[b]} - {variable.levels[a]}" for a, b in pairs])
