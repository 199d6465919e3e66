"""Refuse what cannot serve a problem, and name the cause."""

from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import is_traced
from mlejax._core.status import Status
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.expectation import Expectation, expected_information
from mlejax._likelihood.objective import Objective
from mlejax._likelihood.problem import Problem
from mlejax._model.space import Space
from mlejax._run.batch import Batch
from mlejax._run.limits import check_matrix_method
from mlejax._run.programs import run
from mlejax._solve.bounds import LowerBound, checked_bound
from mlejax._solve.methods import AUTO
from mlejax._solve.protocol import Direction, Method


def check_size(method: Method, space: Space) -> None:
    """Before a fit: refuse a method that would hold too large a matrix.

    Whether the default would is known only once the rows have been read for groups.
    """
    direction = method.direction
    if method != AUTO and (direction.curvature is not None or direction._holds_matrix):
        check_matrix_method(space.dimension)


def check_started(method: Method, batch: Batch, estimates: Estimates) -> None:
    """After one concrete fit: raise if the method had nothing to work with at the start."""
    if (
        batch.size is not None
        or is_traced(estimates.status)
        or int(estimates.status) == Status.CONVERGED
    ):
        return
    direction = method.direction
    if estimates.status == Status.INVALID_MODEL:
        cause = run(_expectation, (direction,), batch.tree.replace(start=estimates.theta)).explain()
        raise InputError(
            f"Scoring needs the expected information, and the model has none at the start. {cause} "
            "method='auto' needs no expectation."
        )
    if isinstance(direction, LowerBound) and callable(direction.matrix) and not estimates.n_steps:
        checked_bound(run(_bound, (direction,), batch.tree), "the function's matrix")


def _expectation(direction: Direction, problem: Problem) -> Expectation:
    sampling = direction._sampling()
    return expected_information(problem, problem.start, sampling.draws, sampling.key)


def _bound(direction: LowerBound, problem: Problem) -> Any:
    return direction._matrix_for(Objective(problem))


def refuse_gaps(problem: Problem) -> None:
    """Before an expectation. Only a joint model's draws are given the gaps of its data."""
    leaves = [
        a for a in jax.tree.leaves(problem.y) if type(a) is np.ndarray and a.dtype.kind == "f"
    ]
    if not problem.units.divisible or is_traced(problem.weights):
        return
    for leaf in leaves:
        if (gaps := np.isnan(leaf)).any() and problem.weights is not None:
            # Either may have a problem axis, and y may have more axes than the weights.
            weights = np.asarray(problem.weights) > 0
            if leaf.shape[: weights.ndim] == weights.shape:
                gaps = gaps[weights]
            else:
                gaps = gaps[:, weights] if weights.ndim == 1 else gaps[weights.any(axis=0)]
        if gaps.any():
            raise InputError(
                "An expectation would take each row for complete, and y has gaps that "
                "missing='keep' left. Use the observed information."
            )


def first_infinite(problem: Problem, row: int | None) -> str | None:
    """``x['offset'] is -inf in row 3``, if a covariate is in this `row`, or in any that counts."""
    for path, leaf in jax.tree.leaves_with_path(problem.x):
        if type(leaf) is not np.ndarray:
            continue
        rows = np.flatnonzero(np.isinf(leaf).reshape(len(leaf), -1).any(axis=1))
        rows = rows if problem.weights is None else rows[np.asarray(problem.weights)[rows] > 0]
        if len(rows) and (row is None or row in rows):
            row = rows[0] if row is None else row
            value = np.ravel(leaf[row])[np.argmax(np.isinf(leaf[row]))]
            return f"x{jax.tree_util.keystr(path)} is {value} in row {row}"
    return None
