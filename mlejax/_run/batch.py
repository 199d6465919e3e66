"""A pytree of arrays, some of which have a leading problem axis."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlejax._core.lanes import Block
from mlejax._likelihood.composite import Composite
from mlejax._model.pinning import pinned_model, pinned_penalty
from mlejax._model.simultaneous import Simultaneous, in_part
from mlejax._model.snapshots import Forms
from mlejax._model.units import EachRow


@dataclasses.dataclass(frozen=True)
class Batch:
    """`mapped` has a flag per leaf of `tree`. With none set, this is one problem, not a batch."""

    tree: Any
    mapped: tuple[bool, ...]

    @classmethod
    def of(cls, shared: Any, own: Any = ()) -> "Batch":
        """The pair ``(shared, own)``, in which only the leaves of `own` have a problem axis."""
        flags = [False] * len(jax.tree.leaves(shared)) + [True] * len(jax.tree.leaves(own))
        return cls((shared, own), tuple(flags))

    @classmethod
    def alone(cls, tree: Any) -> "Batch":
        """One problem."""
        return cls(tree, (False,) * len(jax.tree.leaves(tree)))

    @property
    def size(self) -> int | None:
        """The number of problems, or None for one problem without an axis."""
        if not any(self.mapped):
            return None
        return len(jax.tree.leaves(self.tree)[self.mapped.index(True)])

    def map(self, fn: Callable[[Any], Any]) -> Any:
        """`tree` with `fn` applied to the leaves that have a problem axis."""
        leaves, structure = jax.tree.flatten(self.tree)
        pairs = zip(leaves, self.mapped, strict=True)
        return jax.tree.unflatten(
            structure, [fn(leaf) if mapped else leaf for leaf, mapped in pairs]
        )

    def take(self, index: Any) -> "Batch":
        """The problems at an array of positions or a slice."""
        return Batch(self.map(lambda leaf: leaf[index]), self.mapped)

    def one(self, index: Any) -> "Batch":
        """The problem at one position."""
        return Batch(self.map(lambda leaf: leaf[index]), (False,) * len(self.mapped))

    def beside(self, shared: Any = (), own: Any = ()) -> "Batch":
        """The triple ``(tree, shared, own)``; `own` has a problem axis if this batch has one."""
        flags = [False] * len(jax.tree.leaves(shared))
        flags += [any(self.mapped)] * len(jax.tree.leaves(own))
        return Batch((self.tree, shared, own), (*self.mapped, *flags))


def over_lanes(fn: Callable[[Any], Any], mapped: tuple[bool, ...]) -> Callable[[Any], Any]:
    """`fn` of one problem's pytree, mapped over the leaves that `mapped` flags."""
    if not any(mapped):
        return fn

    def lanes(tree: Any) -> Any:
        leaves, structure = jax.tree.flatten(tree)
        axes = [0 if flag else None for flag in mapped]
        return jax.vmap(lambda leaves: fn(jax.tree.unflatten(structure, leaves)), (axes,))(leaves)

    return lanes


def shapes_of(leaves: list[Any], mapped: tuple[bool, ...] = ()) -> tuple[Any, ...]:
    """Each leaf's shape and type, without any problem axis."""
    arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
    pairs = itertools.zip_longest(arrays, mapped, fillvalue=False)
    return tuple([(a.shape[own:], a.dtype) for a, own in pairs])  # type: ignore[union-attr]


def in_lanes(fn: Callable[[Any], Any], batch: Batch) -> Any:
    """`fn` of one problem's pytree, for all the problems at once by `Lanes`; as NumPy arrays."""
    if batch.size is None:
        return jax.tree.map(np.array, fn(batch.tree))
    block = Block(batch.size)
    return jax.tree.map(lambda a: np.array(block.stacked(a)), fn(batch.map(block.lanes)))


def padded_rows(data: Any, weights: Any) -> tuple[Any, Any]:
    """With copies of a row at weight 0, up to a power of two; or to an eighth of a large one."""
    count = len(jax.tree.leaves(data)[0])
    step = max(1 << (count - 1).bit_length(), 16) // (1 if count < 1024 else 8)
    index = np.arange(count + -count % step)
    real = index < count
    data, weights = jax.tree.map(lambda leaf: leaf[index * real], (data, weights))
    return data, (real if weights is None else weights * real).astype(float)


def arguments_of(units: EachRow, batch: Batch) -> tuple[Any, list[bool]]:
    """The ``(y, x)`` of a batch as the model's functions take them, and their leaves' flags."""
    structure: Any = jax.tree.structure(batch.tree)
    flags = structure.unflatten(batch.mapped[: structure.num_leaves])
    return units.arguments(*batch.tree), jax.tree.leaves(units.flags(*flags))


def rows_in(batch: Batch) -> int:
    """The number of rows of each problem, in a batch whose first leaf is of `y`."""
    if isinstance(problem := batch.tree, Composite) and problem.sizes:
        return problem.n_rows
    return jax.tree.leaves(problem)[0].shape[int(batch.mapped[0])]


def numbers_per_problem(batch: Batch) -> int:
    """How many numbers `Batch.take` copies for each problem."""
    pairs = zip(jax.tree.leaves(batch.tree), batch.mapped, strict=True)
    return sum(int(np.prod(leaf.shape[1:])) for leaf, mapped in pairs if mapped)


def by_part(batch: Batch) -> dict[Any, Batch]:
    """Each data set's own `Problem`s by its name; those of a plain model under None."""
    if not isinstance(batch.tree.definition, Simultaneous):
        return {None: batch}
    # A penalty that is not yet pinned has no flags.
    leaves, structure = jax.tree.flatten(batch.tree)
    mapped = (*batch.mapped, *[False] * len(leaves))[: len(leaves)]
    flags = jax.tree.unflatten(structure, mapped).members(lambda flag, _: flag)
    members = batch.tree.members().items()
    return {name: Batch(own, tuple(jax.tree.leaves(flags[name]))) for name, own in members}


def _pinned_model(batch: Batch) -> tuple[Any, Any]:
    problem = batch.tree
    if isinstance(problem.definition, Simultaneous):
        found = {}
        for name, own in by_part(batch).items():
            with in_part(name):
                found[name] = _pinned_model(own)
        values = {name: own[1] for name, own in found.items() if own[1]}
        return problem.definition.mapped(lambda name, _: found[name][0]), values or None
    data, flags = arguments_of(problem.units, Batch((problem.y, problem.x), batch.mapped))
    forms = Forms.of(problem.space, data, [problem.units.by_row + flag for flag in flags])
    return pinned_model(problem.definition, problem.values, forms)


def pinned(batch: Batch) -> Batch:
    """A batch of `Problem`s with the user's functions pinned, for its data and the precision."""
    problem, own = batch.tree, batch.mapped
    definition, values = _pinned_model(batch)
    penalty = pinned_penalty(problem.penalty, problem.space)
    if definition is problem.definition and penalty is None:
        return batch
    # Only the user's own `vmap` gives the functions' values a problem axis.
    count = len(jax.tree.leaves((problem.y, problem.x, problem.weights))) + 1
    known = dict(zip(map(id, jax.tree.leaves(problem)[count:]), own[count:], strict=False))
    later = (known.get(id(leaf), False) for leaf in jax.tree.leaves((penalty, values)))
    problem = problem.replace(definition=definition, penalty=penalty, values=values)
    return Batch(problem, (*own[:count], *later))
