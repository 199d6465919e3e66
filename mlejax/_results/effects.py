"""A fit's random effects."""

import collections
import dataclasses
from typing import Any

import numpy as np

from mlejax._core.precision import concrete_float64
from mlejax._inference.fitted import Fitted
from mlejax._inputs.effects import known_labels
from mlejax._likelihood import effects as posterior
from mlejax._likelihood.estimates import has_supremum
from mlejax._model.effects.marginal import Marginal
from mlejax._model.simultaneous import Simultaneous
from mlejax._report import frames
from mlejax._results.result import Result
from mlejax._run.batch import Batch
from mlejax._run.blocks import map_problems
from mlejax._run.widths import block_width


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Effects:
    """One grouping's effects, given the data and the estimates. `Fit.effects` makes them.

    In a batch a problem axis comes first, and a group that a problem lacks is NaN.

    Attributes:
        labels: The groups' labels, sorted.
        mode: The conditional modes, with a leading axis for the groups.
        stderr: The conditional standard deviations, from the curvature at the modes.
    """

    labels: np.ndarray
    mode: Any
    stderr: Any
    _name: str
    # A name for each entry of an effect, or None if that is one number.
    _entries: tuple[str, ...] | None
    _is_batch: bool

    def to_frame(self) -> Any:
        """A pandas frame of ``mode`` and ``stderr``, by label and by the entry of a vector."""
        indexes = [frames.problem_index(len(self.mode), None, ())] * self._is_batch
        indexes.append(frames.problem_index(0, self.labels, [self._name]))
        if self._entries is not None:
            indexes.append(frames.named_index(self._entries, "effect"))
        return frames.long_frame({"mode": self.mode, "stderr": self.stderr}, *indexes)

    def _select(self, index: Any) -> "Effects":
        mode = self.mode[index]
        parts = {"mode": mode, "stderr": self.stderr[index]}
        return dataclasses.replace(self, **parts, _is_batch=mode.ndim == self.mode.ndim)

    def __repr__(self) -> str:
        return f"<Effects of {len(self.labels):,} groups of {self._name!r}>"


def with_ranks(batch: Batch) -> tuple[Batch, list[np.ndarray]]:
    """The batch of ``(problem, ranks)``, and the labels that each grouping's ranks refer to."""
    labels, ranks = zip(*known_labels(batch.tree.x), strict=True)
    flags = (*batch.mapped, *(own.ndim > 1 for own in ranks))
    return Batch((batch.tree, ranks), flags), list(labels)


def width_for(batch: Batch) -> int:
    problem = batch.tree
    rows = problem.x.codes[0].shape[-1]
    return block_width(problem.units.work(rows, problem.x) * len(problem.space.free))


@concrete_float64
def effects_of(fit: Result) -> dict[str, Effects]:
    """By the groupings' names; as ``part.name`` where several parts have the same."""
    model = getattr(fit._problem, "definition", None)
    parts = model.parts if isinstance(model, Simultaneous) else {None: model}
    marginal = {part: own for part, own in parts.items() if isinstance(own, Marginal)}
    uses = collections.Counter(name for own in marginal.values() for name, _ in own.effects)
    found = {}
    for part in marginal:
        for name, own in _of_part(fit, fit._fitted("effects").parts[part], part).items():
            found[name if uses[name] == 1 else f"{part}.{name}"] = own
    return found


def _of_part(fit: Result, fitted: Fitted, part: str | None) -> dict[str, Effects]:
    (batch, labels), xp = with_ranks(fitted.batch), fitted.xp
    arguments = batch.beside(own=fitted.estimates.theta)
    sizes = tuple(map(len, labels))
    found = map_problems(posterior.estimated, (sizes,), arguments, width_for(fitted.batch))
    usable, lead = xp.asarray(has_supremum(fitted.estimates)), np.ndim(fitted.estimates.status)
    results = {}
    for own, names, pair in zip(fitted.problem.x.structure.groupings, labels, found, strict=True):
        mode, errors = xp.moveaxis(pair, lead, 0)
        errors = xp.where(usable.reshape(usable.shape + (1,) * (mode.ndim - lead)), errors, np.nan)
        entries = _entries(fit, part, own.name, own.shape)
        results[own.name] = Effects(names.copy(), mode, errors, own.name, entries, bool(lead))
    return results


def _entries(
    fit: Result, part: str | None, name: str, shape: tuple[int, ...]
) -> tuple[str, ...] | None:
    for keys, encoding in getattr(fit._facts.space, "encodings", {}).items():
        keys = keys if part is None else keys[1:] * (keys[0] == part)
        if keys[1:] == (name,) and shape == (len(encoding.columns),):
            return encoding.columns
    return tuple(", ".join(map(str, at)) for at in np.ndindex(shape)) if shape else None
