"""A column of a formula's data, and the covariates that other values of it would give."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import is_traced
from mlejax._inputs.design import Encoding
from mlejax._inputs.formulas import Encodings, designs_of, walk
from mlejax._model.effects.groupings import Grouped
from mlejax._model.space import Space
from mlejax._run.batch import Batch


@dataclasses.dataclass(frozen=True)
class Variable:
    """The column `name`, with some others held `at` given values.

    Attributes:
        levels: Those of a factor, the reference first; None if it is numeric.
        designs: The fixed effects' designs that use it.
        rows: The rows that count, and `shares` their weights, which sum to 1.
    """

    name: Any
    at: Mapping[Any, Any]
    levels: list[Any] | None
    designs: Encodings
    rows: np.ndarray
    shares: np.ndarray
    _x: Any
    _encodings: Encodings

    @classmethod
    def of(cls, space: Space, batch: Batch, what: str, name: Any, at: Any) -> "Variable":
        everything, problem = designs_of(space, batch.tree.definition, what), batch.tree
        own = len(jax.tree.leaves(problem.y)), len(jax.tree.leaves((problem.x, problem.weights)))
        if is_traced(problem) or any(batch.mapped[own[0] :][: own[1]]):
            raise InputError(
                f"{what} needs concrete rows that all problems share. Index the batch."
            )
        if any(encoding.frame is None for encoding in everything.values()):
            raise InputError(
                f"{what} needs a formula's frame, and only some of its rows were fitted."
            )
        known = list(dict.fromkeys(key for own in everything.values() for key in own.columns_used))
        if not isinstance(at := {} if at is None else at, Mapping) or any(
            map(np.ndim, at.values())
        ):
            raise InputError(f"at is {at!r}. Give one value for each of some columns, in a dict.")
        for key in (name, *at):
            if not isinstance(key, str) or key not in known:
                raise InputError(f"{what} is given {key!r}, and the formula's columns are {known}.")
        designs = {keys: own for keys, own in everything.items() if name in own.columns_used}
        if (levels := next(iter(designs.values())).levels_of(name)) is not None and name in at:
            raise InputError(f"at holds {name!r}, whose levels are what is compared. Leave it out.")
        count = len(next(iter(designs.values())).frame)
        weights = np.ones(count) if problem.weights is None else np.asarray(problem.weights)
        x = problem.x.x if isinstance(problem.x, Grouped) else problem.x
        if len(jax.tree.leaves(x)[0]) != count:
            raise InputError(
                f"{what} needs a formula's frame, and only some of its rows were fitted."
            )
        rows, encodings = np.flatnonzero(weights), getattr(space, "encodings", {})
        return cls(name, at, levels, designs, rows, weights[rows] / weights.sum(), x, encodings)

    @property
    def observed(self) -> np.ndarray:
        """A numeric column, in the rows that count."""
        return next(iter(self.designs.values())).frame[self.name].iloc[self.rows].to_numpy(float)

    def _frame(self, encoding: Encoding, values: Any) -> Any:
        changes = {**self.at, self.name: values}
        frame = encoding.frame.iloc[self.rows].reset_index(drop=True)
        return frame.assign(**{key: own for key, own in changes.items() if key in frame.columns})

    def matrix(self, encoding: Encoding, values: Any) -> np.ndarray:
        """A design, with these `values` in the column."""
        return np.asarray(encoding.apply(self._frame(encoding, values)))

    def covariates(self, values: Any) -> Any:
        """Likewise, all of x."""

        def recoded(keys: tuple[Any, ...], leaf: Any) -> Any:
            if keys in self._encodings:
                return self.matrix(self._encodings[keys], values)
            main = self._encodings.get((*keys[:-1], "design"))
            if main is not None and keys[-1] in main.recipes.keys() & {"offset", "trials"}:
                return main.recipes[keys[-1]](self._frame(main, values))
            return np.asarray(leaf)[self.rows]

        return walk(recoded, self._x)
