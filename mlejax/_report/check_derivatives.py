"""The tests of `check` that concern derivatives."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mlejax._likelihood import differences, probes
from mlejax._likelihood.problem import Problem
from mlejax._model.space import Space
from mlejax._report.findings import CheckFinding
from mlejax._report.messages import in_rows, listed
from mlejax._run.programs import run

# Finite differences use this many rows, and the direction of this many parameters.
_ROWS, _DIRECTIONS = 256, 64


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` positions below `count`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def take_rows(problem: Problem, index: np.ndarray) -> Problem:
    """The problem of some rows. A joint model's data are never split."""
    if not problem.units.divisible:
        return problem
    y, x = jax.tree.map(lambda leaf: leaf[index], (problem.y, problem.x))
    return problem.replace(y=y, x=x)


class _Probe:
    """Evaluates derivatives in blocks of one size, so that one program serves every test."""

    def __init__(self, problem: Problem, usable: np.ndarray) -> None:
        self.problem, self.usable = problem, usable
        self.width = min(problem.n_rows if problem.units.divisible else 1, _ROWS)

    def table(self, index: np.ndarray, theta: Any, direction: Any) -> list[np.ndarray]:
        part = take_rows(self.problem, np.resize(index, self.width)).replace(start=theta)
        return [np.asarray(a)[: len(index)] for a in run(probes.derivatives, (), (part, direction))]

    def blocks(self, theta: Any) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Positions, gradients, and Hessians times a vector of ones, for all usable rows."""
        for first in range(0, len(self.usable), self.width):
            index = self.usable[first : first + self.width]
            table, slopes = self.table(index, theta, np.ones_like(theta))
            yield index, table[:, 1:], slopes[:, 1:]

    def line(self, index: np.ndarray, direction: np.ndarray) -> Callable[[float], np.ndarray]:
        return lambda step: self.table(index, self.problem.start + step * direction, direction)[0]


def check_derivatives(problem: Problem, rows: np.ndarray, finite: np.ndarray) -> list[CheckFinding]:
    """The findings ``gradients``, ``autodiff`` and ``effect``, from the rows that are `finite`."""
    by_row = problem.units.divisible
    usable = np.flatnonzero(finite if by_row else finite.all(keepdims=True))
    later = ("autodiff", "effect")
    if not len(usable):
        reason = "It needs a finite log-density."
        return [CheckFinding(test, "skipped", reason) for test in ("gradients", *later)]
    probe, labels = _Probe(problem, usable), rows if by_row else None
    try:
        gradients, active = _check_finite(probe, labels)
    except (NotImplementedError, TypeError, ValueError) as error:
        cause = str(error.__cause__ or error).partition("\n")[0].rstrip(".")
        text = (
            f"JAX cannot differentiate the density twice ({cause}). "
            "mle.special has incomplete gamma and beta functions that it can; replace a "
            "while_loop with lax.scan."
        )
        gradients, active = CheckFinding("gradients", "failed", text), np.zeros(0, bool)
    if gradients.verdict == "failed":
        reason = "It needs finite derivatives."
        return [gradients, *(CheckFinding(test, "skipped", reason) for test in later)]
    return [gradients, _check_differences(probe, labels), _check_effect(probe, active)]


def _where(labels: np.ndarray | None, index: np.ndarray) -> tuple[str, tuple[int, ...]]:
    if labels is None:
        return "", ()
    return f" in {in_rows(labels[index])}", tuple(labels[index].tolist())


def _check_finite(probe: _Probe, labels: np.ndarray | None) -> tuple[CheckFinding, np.ndarray]:
    """The finding, and which entries of `theta` have a slope in some row."""
    space = probe.problem.space
    active, entries = np.zeros(len(space.free), bool), np.zeros((2, len(space.free)), bool)
    at_fault: tuple[list[np.ndarray], ...] = [], []
    for index, *tables in probe.blocks(probe.problem.start):
        active |= (tables[0] != 0).any(axis=0)
        for order, table in enumerate(tables):
            entries[order] |= ~np.isfinite(table).all(axis=0)
            at_fault[order].append(index[~np.isfinite(table).all(axis=1)])
    if not entries.any():
        text = "First and second derivatives are finite wherever the log-density is."
        return CheckFinding("gradients", "passed", text), active
    order = int(not entries[0].any())
    names = [space.names[i] for i in np.flatnonzero(entries[order])]
    where, rows = _where(labels, np.concatenate(at_fault[order]))
    text = (
        f"The {('gradient', 'second derivative')[order]} with respect to {listed(names)} is not "
        f"finite{where}, though the log-density is. The usual cause is a jnp.where whose unused "
        "branch is NaN or infinite: guard that branch's input too, as in "
        "where(ok, log(where(ok, z, 1)), 0). Others are a root, power or norm of exactly 0."
    )
    return CheckFinding("gradients", "failed", text, rows, tuple(names)), active


def _directions(space: Space) -> Iterator[tuple[int, np.ndarray]]:
    """Feasible directions of `theta`, each with the first entry that it moves."""
    for at in spread(space.dimension, _DIRECTIONS):
        direction = 1.0 * (np.arange(len(space.free)) == at)
        direction = direction if space.elementwise else space.tangent[:, at]
        yield int(np.argmax(direction != 0)), direction


def _check_differences(probe: _Probe, labels: np.ndarray | None) -> CheckFinding:
    space, theta = probe.problem.space, probe.problem.start
    index = probe.usable[spread(len(probe.usable), probe.width)]
    wrong, kinked, unconfirmed = [], {}, []
    for entry, direction in _directions(space):
        at, size = probe.line(index, direction), float(np.max(abs(theta * direction)))
        slopes = probe.table(index, theta, direction)[1]
        found = differences.compare(at, slopes, direction, size)
        if found.wrong.any():
            wrong.append((not found.wrong[:, 0].any(), entry, found, slopes))
        unit = differences.natural_step(slopes, direction)
        if len(jumps := differences.kinks(at, direction, unit, size)):
            kinked[space.names[entry]] = jumps
        elif slopes[:, 0].any() and not found.confirmed[:, 0].any():
            unconfirmed.append(space.names[entry])

    if wrong:
        second, entry, found, slopes = min(wrong, key=lambda fault: fault[0])
        faults = found.wrong if second else found.wrong[:, :1]
        row, column = np.argwhere(faults)[0]
        names = [space.names[fault[1]] for fault in wrong if fault[0] == second]
        where, rows = _where(labels, index[faults.any(axis=1)])
        text = (
            f"The {'second ' * second}derivative with respect to {listed(names)} is wrong{where}: "
            f"for {space.names[entry]}, JAX gives {slopes[row, column]:.6g} where finite "
            f"differences give {found.numeric[row, column]:.6g}. Look for stop_gradient, rounding, "
            "a custom derivative, or a jnp.where that swaps in a limit at a special value (use a "
            "series there)."
        )
        return CheckFinding("autodiff", "failed", text, rows, tuple(names))
    if kinked:
        where, rows = _where(labels, index[np.unique(np.concatenate(list(kinked.values())))])
        text = (
            f"The log-density has a kink in {listed(list(kinked))} at these params{where}, as abs, "
            "maximum or clip make. A fit that ends on a kink is STALLED, without standard errors."
        )
        return CheckFinding("autodiff", "note", text, rows, tuple(kinked))
    if unconfirmed:
        text = f"Rounding error hides the finite differences in {listed(unconfirmed)}."
        return CheckFinding("autodiff", "note", text, parameters=tuple(unconfirmed))
    text = "First and second derivatives agree with finite differences"
    text += f", in {len(index)} of the rows" * (len(index) < len(probe.usable))
    text += f", for {_DIRECTIONS} of the parameters" * (space.dimension > _DIRECTIONS)
    return CheckFinding("autodiff", "passed", text + ".")


def _check_effect(probe: _Probe, active: np.ndarray) -> CheckFinding:
    problem, space = probe.problem, probe.problem.space
    # A matrix or simplex is judged whole: a density may read one triangle, or all but one share.
    for leaf, entries in zip(space.leaves, space.split(np.arange(len(active))), strict=True):
        if len(leaf.ends) < leaf.free.size:
            active[entries] = active[entries].any()
    if active.all():
        return CheckFinding("effect", "passed", "Every parameter moves the log-density.")

    elsewhere, random = active.copy(), np.random.default_rng(0)
    for share in (1e-6, 1e-2, 1.0, -1.0):
        shares = share * random.uniform(0.5, 1, space.dimension)
        theta = np.asarray(run(probes.moved, (), (problem, shares)))
        for _, gradients, _ in probe.blocks(theta):
            elsewhere |= (abs(gradients) > 0).any(axis=0)
    if elsewhere.all():
        names = [space.names[i] for i in np.flatnonzero(~active)]
        text = f"No slope in {listed(names)} at these params, though there is at others."
        return CheckFinding("effect", "note", text, parameters=tuple(names))

    idle, index = np.flatnonzero(~elsewhere), probe.usable[spread(len(probe.usable), probe.width)]
    names = [space.names[i] for i in idle]
    units = (1.0 * (np.arange(len(active)) == i) for i in idle[:_DIRECTIONS])
    steps = [differences.ever_changes(probe.line(index, unit)) for unit in units]
    text = f"No row has any slope in {listed(names)}, so a fit cannot estimate that. "
    if any(steps):
        stepping = listed([name for name, step in zip(names, steps, strict=False) if step])
        text += (
            f"Large moves of {stepping} do change the density: it is saturated here (try other "
            "params), or is a step function, or its gradient is stopped."
        )
    else:
        text += "Look for a name that logpdf never reads, or a column of zeros; or use `fixed`."
    return CheckFinding("effect", "failed", text, parameters=tuple(names))
