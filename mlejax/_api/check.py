"""`check`: a report for someone who is debugging a density."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_staging, is_traced
from mlejax._core.seeds import read_seed
from mlejax._inputs.problems import at_params
from mlejax._likelihood import probes
from mlejax._likelihood.composite import Composite, data_sets
from mlejax._likelihood.effects import conditional_problem
from mlejax._likelihood.problem import Problem
from mlejax._model.simultaneous import in_part
from mlejax._report.check_derivatives import check_derivatives
from mlejax._report.check_distribution import check_distribution, check_support
from mlejax._report.findings import CheckFinding, CheckReport
from mlejax._report.messages import in_rows, listed
from mlejax._run.programs import run

_TESTS = "support", "values", "gradients", "autodiff", "effect", "mass", "tails", "sampler"
_BY_GRAVITY = "failed", "note", "passed", "skipped"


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
    problem = jax.tree.map(np.asarray, problem)
    with np.errstate(all="ignore"):
        inside = _check_constraints(problem)
        check_rest = _check_parts if isinstance(problem, Composite) else _check_rows
        return CheckReport((inside, *check_rest(problem, key, inside.verdict != "failed")))


def _check_rows(problem: Problem, key: Array, valid: bool) -> list[CheckFinding]:
    problem = jax.tree.map(np.asarray, conditional_problem(problem, key))
    rows = np.arange(problem.n_rows)
    if problem.weights is not None and problem.units.divisible:
        rows = np.flatnonzero(problem.weights)
        y, x = jax.tree.map(lambda leaf: leaf[rows], (problem.y, problem.x))
        problem = problem.replace(y=y, x=x, weights=None)
    if not len(rows):
        raise InputError("y has no rows to check. Pass at least one, with a positive weight.")
    values = np.asarray(run(probes.values, (), problem))
    findings = [check_support(problem, rows), _check_values(problem, values, rows)]
    findings += check_derivatives(problem, rows, np.isfinite(values))
    return findings + check_distribution(problem, rows, key, valid=valid)


def _check_parts(problem: Any, key: Array, valid: bool) -> list[CheckFinding]:
    """For each test, the gravest of the parts' findings. The whole shows what has no effect."""
    found = []
    for name, own in data_sets(problem).items():
        if own.n_rows and (own.weights is None or own.weights.any()):
            lead = "" if name is None else f"In the part {name!r}: "
            with in_part(name):
                each = _check_rows(own, key, valid)
            found += [dataclasses.replace(f, message=lead + f.message) for f in each]
    found = [finding for finding in found if finding.test != "effect"]
    values = np.asarray(run(probes.values, (), problem))
    if not np.isfinite(values).all() and all(f.verdict != "failed" for f in found):
        text = "The total of an extended model is negative, not finite, or 0 although it has rows."
        found.append(CheckFinding("values", "failed", text))
    whole = check_derivatives(problem, np.arange(problem.n_rows), np.isfinite(values))
    failed = {finding.test for finding in found if finding.verdict == "failed"}
    found += [finding for finding in whole if finding.test not in failed]

    def merged(test: str) -> CheckFinding:
        own = [finding for finding in found if finding.test == test]
        if not own:
            return CheckFinding(test, "skipped", "There are no rows.")
        verdict = min((finding.verdict for finding in own), key=_BY_GRAVITY.index)
        own = [finding for finding in own if finding.verdict == verdict]
        if verdict == "passed" and not own[-1].message.startswith("In the part"):
            return own[-1]
        return dataclasses.replace(own[0], message=" ".join(f.message for f in own))

    return list(map(merged, _TESTS))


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
