"""What inference starts from: the problems that were fitted, and their estimates."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.linalg import matmul
from mlejax._core.precision import is_staging, module_of
from mlejax._core.status import Status
from mlejax._inference.quickly import quickly
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.problem import Problem
from mlejax._model.pinning import has_branches, in_forward_mode
from mlejax._model.simultaneous import Simultaneous
from mlejax._model.space import Space
from mlejax._model.transforms import Bounds, Simplex
from mlejax._run.batch import Batch, by_part, rows_in
from mlejax._run.blocks import map_problems
from mlejax._run.fits import Plan
from mlejax._run.memory import held_numbers, power_below
from mlejax._run.widths import block_width
from mlejax._solve.loop import Limits


def array_module(*trees: Any) -> Any:
    """NumPy for concrete work, which it does without compiling; else `jax.numpy`."""
    return jnp if is_staging() else module_of(*trees)


def is_maximum(status: Any) -> Any:
    """Whether the estimates attain a supremum, inside the constraints or on their edge."""
    return (status == Status.CONVERGED) | (status == Status.BOUNDARY)


class AtEstimates(NamedTuple):
    """One problem at its estimates, inside a program. `factor` is that of `Estimates`."""

    problem: Problem
    theta: Array
    factor: Array

    @property
    def basis(self) -> Array:
        """The free directions, whitened. An entry that has no standard error stays put."""
        return jnp.where(jnp.isnan(self.factor), 0, self.factor)

    def along(self, basis: Array, step: Array) -> Array:
        """`theta` after `step` along the columns of `basis`."""
        # The selection keeps an infinite derivative on a bound from reaching the others.
        moves = jnp.any(basis != 0, axis=1)
        return jnp.where(moves, self.theta + matmul(basis, step), self.theta)


@dataclasses.dataclass(frozen=True)
class Fitted:
    """One fitted problem or a batch. `sampling` says that the weights are survey weights."""

    batch: Batch
    estimates: Estimates
    plan: Plan
    limits: Limits
    sampling: bool = False

    @property
    def problem(self) -> Problem:
        return self.batch.tree

    @property
    def space(self) -> Space:
        return self.problem.space

    @property
    def n_rows(self) -> int:
        return rows_in(self.batch)

    @property
    def xp(self) -> Any:
        return array_module(self.problem, self.estimates)

    @property
    def parts(self) -> dict[Any, "Fitted"]:
        """Each data set, by `by_part`. Of its estimates only `theta` is cut to its parameters."""
        if not isinstance(model := self.problem.definition, Simultaneous):
            return {None: self}
        parts = {}
        for name, own in by_part(self.batch).items():
            theta = self.estimates.theta[..., np.flatnonzero(model.space_of(self.space, name)[1])]
            estimates = self.estimates._replace(theta=theta)
            parts[name] = dataclasses.replace(self, batch=own, estimates=estimates)
        return parts

    @functools.cached_property
    def past_branches(self) -> "Fitted":
        """The same, with `past_branches` for its problems."""
        if self.xp is not np:
            return self
        return dataclasses.replace(self, batch=past_branches(self.batch, self.estimates.theta))

    def each(
        self,
        fn: Callable[..., Any],
        settings: tuple[Hashable, ...] = (),
        shared: Any = (),
        own: Any = (),
    ) -> Any:
        """``fn(*settings, estimate, *shared, *own)`` per problem; `own` has the problem axis."""
        batch = self.past_branches.batch
        batch = batch.beside(shared, (self.estimates.theta, self.estimates.factor, own))
        size = len(self.space.free)
        width = block_width(max(self.n_rows * size, size * size, 64))
        return map_problems(_at_estimate, (fn, *settings), batch, width)

    def each_quickly(
        self, fn: Callable[..., Any], surely: Callable[["Fitted"], Any], draws: int | None
    ) -> Any:
        """``surely(self)``, by `quickly`. `fn` gets the `Problem`, nothing, and the `Estimates`."""
        batch = self.past_branches.batch.beside(own=self.estimates._replace(path=None))
        return quickly(fn, batch, lambda at: surely(self if at is None else self.select(at)), draws)

    def select(self, index: Any) -> "Fitted":
        """The problem at a position of a batch, or the batch at an array of them."""
        batch = self.batch.take(index) if np.ndim(index) else self.batch.one(index)
        estimates = jax.tree.map(lambda leaf: leaf[index], self.estimates)
        return dataclasses.replace(self, batch=batch, estimates=estimates)

    def with_space(self, space: Space) -> "Fitted":
        batch = Batch(self.problem.replace(space=space), self.batch.mapped)
        return dataclasses.replace(self, batch=batch)

    def on_faces(self, compute: Callable[["Fitted"], Any]) -> Any:
        """`compute`, with the entries that a concrete fit left on a bound treated as fixed."""
        if self.xp is not np or not np.any(self.estimates.status == Status.BOUNDARY):
            return compute(self)
        held = np.isnan(self.estimates.factor).any(axis=-1)
        held &= np.asarray(self.estimates.status == Status.BOUNDARY)[..., None]
        if self.batch.size is None:
            return compute(self.with_space(_face(self.space, held)))
        faces, which = np.unique(held, axis=0, return_inverse=True)
        groups = [np.flatnonzero(which.ravel() == k) for k in range(len(faces))]
        parts = [
            compute(self.select(group).with_space(_face(self.space, face)))
            for group, face in zip(groups, faces, strict=True)
        ]
        order = np.argsort(np.concatenate(groups))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)


def past_branches(batch: Batch, theta: Any) -> Batch:
    """Concrete problems; in forward mode, if an unused branch spoils their scores at `theta`.

    A fit may not have minded, since it differentiates a row's few scalars in forward mode anyway.
    """
    problem = batch.tree
    if not has_branches(problem.definition):
        return batch
    width = block_width(rows_in(batch) * theta.shape[-1])
    if not map_problems(_is_spoilt, (), batch.beside(own=theta), width).any():
        return batch
    return Batch(problem.replace(definition=in_forward_mode(problem.definition)), batch.mapped)


def _is_spoilt(arguments: tuple[Problem, Any, Array]) -> Array:
    problem, _, theta = arguments
    value, score = problem.sum_over_blocks(
        lambda rows: jax.value_and_grad(rows.loglik)(theta), 2**14
    )
    return jnp.isfinite(value) & jnp.any(jnp.isnan(score) & problem.space.free)


def _at_estimate(fn: Callable[..., Any], *arguments: Any) -> Any:
    *settings, (problem, shared, (theta, factor, own)) = arguments
    return fn(*settings, AtEstimates(problem, theta, factor), *shared, *own)


def _face(space: Space, held: np.ndarray) -> Space:
    leaves = [
        dataclasses.replace(leaf, fixed=tuple(sorted({*leaf.fixed, *np.flatnonzero(own).tolist()})))
        if isinstance(leaf.constraint, Bounds | Simplex)
        else leaf
        for leaf, own in zip(space.leaves, space.split(held), strict=True)
    ]
    return Space(space.tree, tuple(leaves))


def varied(batch: Batch, own: dict[str, Any], kept: Any = None, **shared: Any) -> Batch:
    """`batch` with fields of its `Problem` replaced; those in `own` have a problem axis.

    Leaves of `kept` have none, wherever they are.
    """
    plain = set(map(id, jax.tree.leaves(kept)))
    flags = jax.tree.unflatten(jax.tree.structure(batch.tree), batch.mapped)
    flags = flags.replace(
        **jax.tree.map(lambda leaf: id(leaf) not in plain, own),
        **jax.tree.map(lambda _: False, shared),
    )
    return Batch(batch.tree.replace(**own, **shared), tuple(jax.tree.leaves(flags)))


def in_chunks(
    compute: Callable[[np.ndarray], Any], count: int, numbers: int, least: int = 1
) -> Any:
    """`compute` of consecutive positions in ``range(count)``, each costing `numbers`, joined."""
    size = power_below(max(held_numbers() // max(numbers, 1), least))
    parts = [compute(np.arange(k, min(k + size, count))) for k in range(0, max(count, 1), size)]
    structure, joined = jax.tree.structure(parts[0]), []
    # One leaf at a time, so that the results are never all held twice.
    parts = list(map(jax.tree.leaves, parts))
    while parts[0]:
        leaves = [part.pop(0) for part in parts]
        joined.append(array_module(leaves).concatenate(leaves))
    return jax.tree.unflatten(structure, joined)


def restart(space: Space, estimates: Estimates, interior: Any, share: float) -> Any:
    """The estimates as a start: those on a bound go a `share` of the way to `interior`.

    Every constraint is convex, so the result is strictly inside.
    """
    xp, theta = array_module(estimates, interior), estimates.theta
    touching = (estimates.involved != 0) & (estimates.status == Status.BOUNDARY)[..., None]
    parts, first = [], 0
    for leaf in space.leaves:
        own, first = touching[..., first : first + leaf.free.size], first + leaf.free.size
        together = xp.broadcast_to(own.any(axis=-1, keepdims=True), own.shape)
        parts.append(own if isinstance(leaf.constraint, Bounds) else together)
    interior = xp.broadcast_to(interior, theta.shape)
    with np.errstate(invalid="ignore"):
        return xp.where(xp.concatenate(parts, axis=-1), theta + share * (interior - theta), theta)
