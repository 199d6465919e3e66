"""The tests of `check` that treat the density as a distribution of y."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._likelihood import probes
from mlejax._likelihood.problem import Problem
from mlejax._model import faults
from mlejax._model.faults import Fault
from mlejax._model.support import Finite, Range
from mlejax._report.check_derivatives import spread, take_rows
from mlejax._report.findings import CheckFinding
from mlejax._report.messages import in_rows, listed
from mlejax._run.programs import run

_ROWS, _DRAWS, _SCORES = 8, 20_000, 16
_LEVELS = np.concatenate([[0.001], np.arange(1, 200) / 200, [0.999]])
# A correct sampler exceeds n·KL = 25 at one level with probability under exp(−25) (Chernoff, 1952).
_SURPRISE = 25.0


class _Quantiles(NamedTuple):
    """Points with P(Y ≤ below) ≤ level ≤ P(Y ≤ above), for discrete and continuous y alike."""

    levels: np.ndarray
    below: np.ndarray
    above: np.ndarray


def check_support(problem: Problem, rows: np.ndarray) -> CheckFinding:
    """Whether each y lies in the declared support."""
    support, leaves = problem.units.support, jax.tree.leaves(problem.y)
    if support is None:
        return CheckFinding("support", "skipped", _needs_support(problem))
    size = support.values[0].size if isinstance(support, Finite) else 1
    if len(leaves) != 1 or leaves[0][0].size != size:
        text = (
            f"{support!r} has outcomes of {size} number(s), and a row of y has shape "
            f"{jax.tree.map(lambda a: a.shape[1:], problem.y)}. Use support.finite, or a sampler."
        )
        return CheckFinding("support", "failed", text)
    y = leaves[0].reshape(len(rows), size).astype(float)
    if isinstance(support, Finite):
        table = support.values.reshape(-1, size)
        codes = np.unique(np.concatenate([table, y]), axis=0, return_inverse=True)[1].ravel()
        inside = np.isin(codes[len(table) :], codes[: len(table)])
    else:
        assert isinstance(support, Range)
        lo, hi = _bounds(problem)
        inside = (lo <= y[:, 0]) & (y[:, 0] <= hi) & ((y[:, 0] % 1 == 0) | (not support.discrete))
    if inside.all():
        return CheckFinding("support", "passed", f"Every y lies in the support, {support!r}.")
    text = (
        f"y is outside the support, {support!r}, in {in_rows(rows[~inside])}: the first is "
        f"{leaves[0][np.argmin(inside)]}. Mend the data or the support."
    )
    return CheckFinding("support", "failed", text, tuple(rows[~inside].tolist()))


def _needs_support(problem: Problem) -> str:
    if problem.units.divisible:
        return "The model has no support."
    return "A joint model has no density of one row."


def _bounds(problem: Problem) -> tuple[Any, Any]:
    support = problem.model.support
    assert isinstance(support, Range)
    if support.moves:
        return jax.tree.map(np.asarray, run(probes.bounds, (), problem))
    return support.lo, support.hi


def check_distribution(
    problem: Problem, rows: np.ndarray, key: Array, *, valid: bool
) -> list[CheckFinding]:
    """The findings ``mass``, ``tails`` and ``sampler``, for a few rows of x."""
    if not valid:
        reason = "It needs parameters that satisfy their constraints."
        return [CheckFinding(test, "skipped", reason) for test in ("mass", "tails", "sampler")]
    by_row = not problem.has_one_density
    cases = {
        int(rows[at]) if by_row else None: take_rows(problem, np.array([at]))
        for at in spread(len(rows), _ROWS if by_row else 1)
    }
    mass, quantiles = _check_mass(problem, cases)
    return [mass, _check_tails(problem, cases, quantiles), _check_sampler(cases, quantiles, key)]


def _at(row: int | None) -> tuple[str, tuple[int, ...]]:
    return ("", ()) if row is None else (f" for the x of row {row}", (row,))


def _check_mass(
    problem: Problem, cases: dict[int | None, Problem]
) -> tuple[CheckFinding, dict[int | None, _Quantiles]]:
    if problem.units.support is None:
        return CheckFinding("mass", "skipped", _needs_support(problem)), {}
    quantiles, doubt = {}, None
    for row, case in cases.items():
        try:
            points, found = run(probes.quantiles, (), (case, _LEVELS))
        except InputError as error:
            return CheckFinding("mass", "skipped", str(error)), {}
        text = faults.explain(found.fault, found.figure, row)
        if found.fault == Fault.INACCURATE:
            doubt = doubt or CheckFinding("mass", "note", text, _at(row)[1])
        elif found.fault != Fault.NONE:
            return CheckFinding("mass", "failed", text, _at(row)[1]), {}
        elif np.size(points) == len(_LEVELS):
            quantiles[row] = _bracket(case, np.asarray(points, float).ravel())
    text = "The density's mass is " + ("finite" if problem.model.normalize else "1")
    text += f", for the x of {len(cases)} rows" * (len(cases) > 1)
    return doubt or CheckFinding("mass", "passed", text + "."), quantiles


def _bracket(case: Problem, points: np.ndarray) -> _Quantiles:
    support = case.model.support
    if isinstance(support, Finite):
        table = np.append(-np.inf, np.sort(support.values.ravel()))
        return _Quantiles(_LEVELS, table[np.searchsorted(table, points) - 1], points)
    assert isinstance(support, Range)
    lo, hi = _bounds(case)
    if support.discrete:
        return _Quantiles(_LEVELS, np.where(points > lo, points - 1, -np.inf), points)
    # Mass may lie nearer to a bound than floating point can tell.
    slack = 1e-13 * abs(points) + 1e-100
    kept = (lo < points - 100 * slack) & (points + 100 * slack < hi)
    return _Quantiles(_LEVELS[kept], (points - slack)[kept], (points + slack)[kept])


def _check_tails(
    problem: Problem, cases: dict[int | None, Problem], quantiles: dict[int | None, _Quantiles]
) -> CheckFinding:
    own = [name for name in ("logcdf", "logsf") if getattr(problem.model, name) is not None]
    if not own:
        return CheckFinding("tails", "skipped", "The model has no logcdf or logsf.")
    if not quantiles:
        return CheckFinding("tails", "skipped", "It needs a support, and a mass that passed.")
    for row, (levels, below, above) in quantiles.items():
        points = np.concatenate([below, above])
        padded = np.resize(np.where(points > -np.inf, points, above[:1]), 2 * len(_LEVELS))
        for name, shares in run(probes.own_tails, (), (cases[row], padded)).items():
            shares = np.where(points > -np.inf, np.asarray(shares)[: len(points)], 0)
            gap = np.concatenate([shares[: len(levels)] - levels, levels - shares[len(levels) :]])
            if not (gap < 1e-4).all():
                at, (where, rows) = np.argmax(gap), _at(row)
                text = (
                    f"{name} disagrees with logpdf{where}: it gives P(Y <= {points[at]:.6g}) = "
                    f"{shares[at]:.5g}, where the density gives {_about(cases[row], at, levels)}. "
                    "logcdf is log P(Y <= y), and logsf is log P(Y > y)."
                )
                return CheckFinding("tails", "failed", text, rows)
    return CheckFinding("tails", "passed", f"The integrated density agrees with {listed(own)}.")


def _about(case: Problem, at: Any, levels: np.ndarray) -> str:
    """What is known of the probability at entry `at` of ``[*below, *above]``."""
    discrete = getattr(case.model.support, "discrete", True)
    side = "at most " if at < len(levels) else "at least "
    return f"{side * discrete}{levels[at % len(levels)]:.5g}"


def _check_sampler(
    cases: dict[int | None, Problem], quantiles: dict[int | None, _Quantiles], key: Array
) -> CheckFinding:
    first = next(iter(cases.values()))
    if first.model.sampler is None:
        return CheckFinding("sampler", "skipped", "The model has no sampler.")
    size = sum(leaf.size for leaf in jax.tree.leaves(first.y))
    count, doubt = int(np.clip(2_000_000 // size, 100, _DRAWS)), None
    for at, (row, case) in enumerate(cases.items()):
        try:
            drawn = run(probes.draws, (count,), (case, jax.random.fold_in(key, at)))
        except InputError as error:
            return CheckFinding("sampler", "failed", str(error))
        found = _impossible(case, drawn, row) or (
            _against_quantiles(case, drawn.y, quantiles[row], row)
            if row in quantiles
            else _against_scores(case, drawn.y, row)
        )
        if found is not None and found.verdict == "failed":
            return found
        doubt = doubt or found
    how = "follow the integrated density" if quantiles else "have a mean score of 0"
    text = f"{count:,} draws {how}" + f", for the x of {len(cases)} rows" * (len(cases) > 1)
    return doubt or CheckFinding("sampler", "passed", text + ".")


def _impossible(case: Problem, drawn: probes.Draws, row: int | None) -> CheckFinding | None:
    bad = ~(np.asarray(drawn.height) > -np.inf)
    support = case.units.support
    if isinstance(support, Range) and not support.discrete:
        # A correct draw may round onto a bound.
        y, (lo, hi) = np.asarray(jax.tree.leaves(drawn.y)[0]).reshape(len(bad), -1), _bounds(case)
        bad &= ~((abs(y[:, 0] - lo) < 1e-300) | (y[:, 0] == hi))
    if not bad.any():
        return None
    example = jax.tree.map(lambda leaf: np.asarray(leaf)[np.argmax(bad)].tolist(), drawn.y)
    text = (
        f"The log-density is NaN or -inf at {bad.sum():,} of {len(bad):,} draws{_at(row)[0]}"
        f"{f', such as {example}' * case.units.divisible}. The sampler and logpdf must "
        "describe one distribution."
    )
    return CheckFinding("sampler", "failed", text, _at(row)[1])


def _against_quantiles(
    case: Problem, drawn: Any, quantiles: _Quantiles, row: int | None
) -> CheckFinding | None:
    y = np.sort(np.asarray(jax.tree.leaves(drawn)[0], float).ravel())
    points = np.concatenate([quantiles.below, quantiles.above])
    shares, levels = np.searchsorted(y, points, "right") / len(y), np.tile(quantiles.levels, 2)
    beyond = np.repeat([1, -1], len(quantiles.levels)) * (shares - levels) > 0
    pairs = ((shares, levels), (1 - shares, 1 - levels))
    surprise = beyond * len(y) * sum(p * np.log(np.maximum(p, 1e-300) / q) for p, q in pairs)
    if not (surprise > _SURPRISE).any():
        return None
    at, (where, rows) = np.argmax(surprise), _at(row)
    text = (
        f"The sampler disagrees with logpdf{where}: {shares[at]:.4g} of {len(y):,} draws are at "
        f"most {points[at]:.6g}, where the density gives {_about(case, at, quantiles.levels)}. "
        "Look for a rate taken as a scale, or a variance as a standard deviation."
    )
    return CheckFinding("sampler", "failed", text, rows)


def _against_scores(case: Problem, drawn: Any, row: int | None) -> CheckFinding | None:
    """E[score] = 0 (Bartlett, 1953), which needs no integral, but a support that stays put."""
    space, worst, (where, rows) = case.space, 0.0, _at(row)
    for at in spread(space.dimension, _SCORES):
        direction = 1.0 * (np.arange(space.dimension) == at)
        try:
            found = run(probes.sampled_scores, (), (case, drawn, direction))
        except (NotImplementedError, TypeError, ValueError):
            return CheckFinding("sampler", "skipped", "It needs derivatives, or a support.")
        first, second = map(np.asarray, found)
        # A score that never varies is that of a moving bound, or of an outcome too rare to draw.
        if np.ptp(first) > 1e-9 * abs(first).max():
            # The curvature stands in for variance that rare outcomes would have added.
            variance = max(first.var(), abs(second.mean()))
            worst = np.fmax(worst, abs(first.mean()) / np.sqrt(variance / len(first)))
    if worst < 7:
        return None
    support = case.model.support
    moves = isinstance(support, Range) and support.moves
    text = faults.explain(Fault.SAMPLED_SCORE, worst).replace(" from 0.", f" from 0{where}.")
    text += " Declare the support, for a sharper test." * (support is None and case.units.divisible)
    return CheckFinding("sampler", "note" if moves else "failed", text, rows)
