"""`check`: a report for someone who is debugging a density."""

from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_staging, is_traced
from mlejax._core.seeds import read_seed
from mlejax._inputs.problems import at_params
from mlejax._likelihood import probes
from mlejax._likelihood.effects import conditional_problem
from mlejax._likelihood.problem import Problem
from mlejax._report.check_derivatives import check_derivatives
from mlejax._report.check_distribution import check_distribution, check_support
from mlejax._report.findings import CheckFinding, CheckReport
from mlejax._report.messages import in_rows, listed
from mlejax._run.programs import run


@concrete_float64
def check(
    model: Any,
    params: Any,
    y: Any,
    x: Any = None,
    *,
    weights: Any = None,
    missing: str = "raise",
    seed: Any = 0,
) -> CheckReport:
    """Look for the usual faults of a density at `params`, and say how to mend them.

    The tests are: `params` against the constraints; `y` against the support; rows whose value or
    derivatives are not finite; automatic derivatives against finite differences; parameters
    without effect; the total mass; and ``logcdf``, ``logsf`` and the sampler against the density.
    docs/densities.md says how each is decided. Rows of weight 0 are left out, and `missing` is
    that of `fit`. A marginal model's rows are checked given effects that `seed` draws.

    Returns:
        A report that prints as a table, with ``ok``, ``failures`` and ``findings``. A density that
        JAX cannot trace at all raises `InputError`, as it would in a fit.

    Example:
        >>> import jax.numpy as jnp, mlejax as mle
        >>> report = check(lambda p, y: -jnp.log(y - p["lo"]), {"lo": 1.5}, [3.0, 1.0, 2.0])
        >>> report.ok, report["values"].rows
        (False, (1,))
    """
    if is_traced(params, y, x, weights, seed) or is_staging():
        raise InputError("check needs concrete values. Call it outside jit, vmap and grad.")
    problem, key = at_params(model, params, y, x, weights, missing), read_seed(seed)
    problem = conditional_problem(problem, key)
    problem, rows = jax.tree.map(np.asarray, problem), np.arange(problem.n_rows)
    if problem.weights is not None and problem.units.divisible:
        rows = np.flatnonzero(problem.weights)
        y, x = jax.tree.map(lambda leaf: leaf[rows], (problem.y, problem.x))
        problem = problem.replace(y=y, x=x, weights=None)
    if not len(rows):
        raise InputError("y has no rows to check. Pass at least one, with a positive weight.")

    with np.errstate(all="ignore"):
        values = np.asarray(run(probes.values, (), problem))
        inside = _check_constraints(problem)
        findings = [inside, check_support(problem, rows), _check_values(problem, values, rows)]
        findings += check_derivatives(problem, rows, np.isfinite(values))
        findings += check_distribution(problem, rows, key, valid=inside.verdict != "failed")
    return CheckReport(tuple(findings))


def _check_constraints(problem: Problem) -> CheckFinding:
    outside, touching, space = {}, [], problem.space
    for leaf, value in zip(space.leaves, space.split(problem.start), strict=True):
        if leaf.constraint._violations(np.asarray(value), ~leaf.free).any():
            outside[leaf.name] = f"{leaf.name} = {value} is not {leaf.constraint}"
        elif leaf.constraint._violations(np.asarray(value), leaf.free).any():
            touching.append(leaf.name)
    if outside:
        text = f"{listed(list(outside.values()))}. Choose params inside the constraints."
        return CheckFinding("constraints", "failed", text, parameters=tuple(outside))
    if touching:
        text = (
            f"On a bound: {listed(touching)}. A fit cannot start there, and a correct density may "
            "have no derivative there."
        )
        return CheckFinding("constraints", "note", text, parameters=tuple(touching))
    return CheckFinding("constraints", "passed", "The parameters satisfy their constraints.")


def _check_values(problem: Problem, values: np.ndarray, rows: np.ndarray) -> CheckFinding:
    if np.isfinite(values).all():
        text = f"The log-density is finite in every row; the rows sum to {values.sum():.8g}."
        return CheckFinding("values", "passed", text)
    by_row = len(values) == len(rows)
    causes = (
        ("NaN", np.isnan(values), "look for the log, root or power of a negative number, or 0/0"),
        ("-inf", values == -np.inf, "the row is impossible at these params, or exp underflowed"),
        ("+inf", values == np.inf, "the density has a pole there, or something overflowed"),
    )
    text = " ".join(
        f"The log-density is {name}{f' in {in_rows(rows[bad])}' if by_row else ''}: {cause}."
        for name, bad, cause in causes
        if bad.any()
    )
    if problem.model.normalize:
        text += " With normalize=True it is also NaN if the mass cannot be found."
    at_fault = rows[~np.isfinite(values)].tolist() if by_row else []
    return CheckFinding("values", "failed", text, tuple(at_fault))
