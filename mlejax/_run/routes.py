"""The ways to sum over one problem's rows. `Problem.sum_over_blocks` is the seam for them all."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding

from mlejax._likelihood.problem import Problem

_T = TypeVar("_T")
_DATA = ("y", "x", "weights")
_LEAST_FACTOR = 2**-6


class Route(abc.ABC):
    """A way to sum. It is part of a program's key, and so compares by value."""

    is_apart: ClassVar[bool] = True

    @abc.abstractmethod
    def sum(self, problem: Problem, fn: Callable[[Problem], _T], size: int) -> _T:
        """What ``problem.sum_over_blocks(fn, size)`` gives."""

    def n_obs(self, problem: Problem) -> Array:
        return problem.n_obs

    def narrowed(self) -> "Route | None":
        """The same way with fewer rows at a time, if there is one."""
        return None

    def apply(self, tree: Any) -> Any:
        """`tree` with its problems summing this way."""
        return jax.tree.map(
            lambda node: _Routed.of(node, self) if _is_problem(node) else node,
            tree,
            is_leaf=_is_problem,
        )


def _is_problem(node: Any) -> bool:
    return isinstance(node, Problem)


def problems_in(tree: Any) -> list[Problem]:
    return list(filter(_is_problem, jax.tree.leaves(tree, is_leaf=_is_problem)))


def data_of(problem: Problem) -> tuple[list[Any], Callable[[Sequence[Any]], Problem]]:
    """The leaves that have rows, weights last, and the problem with others in their place."""
    leaves, structure = jax.tree.flatten((problem.y, problem.x, problem.weights))
    return leaves, lambda new: problem.replace(
        **dict(zip(_DATA, jax.tree.unflatten(structure, new), strict=True))
    )


def sum_of_part(part: Problem, fn: Callable[[Problem], _T], size: int) -> _T:
    """The sum over some of the rows: 0 if none of them counts, whatever they hold."""
    sums = part.sum_over_blocks(fn, size)
    if part.weights is None:
        return sums
    counts = jnp.any(part.weights > 0)
    return jax.tree.map(lambda a: jnp.where(counts, a, jnp.zeros_like(a)), sums)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class _Routed(Problem):
    route: Any = None

    @classmethod
    def of(cls, problem: Problem, route: Route) -> Problem:
        return cls(**_fields(problem), route=route) if problem.units.divisible else problem

    @property
    def _plain(self) -> Problem:
        return Problem(**_fields(self))

    @property
    def n_obs(self) -> Array:
        return self.route.n_obs(self._plain)

    @property
    def is_apart(self) -> bool:
        return self.route.is_apart

    def sum_over_blocks(self, fn: Callable[[Problem], _T], size: int) -> _T:
        return self.route.sum(self._plain, fn, size)

    def replace(self, **changes: Any) -> Problem:
        # A route belongs to the rows where they lie, and not to any computed from them.
        new = self._plain.replace(**changes)
        same = list(map(id, data_of(new)[0])) == list(map(id, data_of(self)[0]))
        return self.of(new, self.route) if same else new

    def tree_flatten(self) -> tuple[tuple[Problem], Route]:
        return (self._plain,), self.route

    @classmethod
    def tree_unflatten(cls, route: Route, children: tuple[Problem]) -> Problem:
        return cls.of(children[0], route)


def _fields(problem: Problem) -> dict[str, Any]:
    return {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}


@dataclasses.dataclass(frozen=True)
class Widened(Route):
    """Blocks `factor` times as tall as suit a cache; with None, all the rows at once."""

    factor: float | None
    is_apart = False

    def sum(self, problem: Problem, fn: Callable[[Problem], _T], size: int) -> _T:
        if self.factor is None:
            return fn(problem)
        return problem.sum_over_blocks(fn, max(int(size * self.factor), 1))

    def narrowed(self) -> Route | None:
        return Widened(self.factor / 8) if self.factor and self.factor > _LEAST_FACTOR else None


@dataclasses.dataclass(frozen=True)
class Sharded(Route):
    """Each device sums the rows that it holds, and only the sums travel."""

    split: NamedSharding
    factor: int

    def sum(self, problem: Problem, fn: Callable[[Problem], _T], size: int) -> _T:
        leaves, rebuilt = data_of(problem)

        def local(*leaves: Array) -> Any:
            sums = sum_of_part(rebuilt(leaves), fn, size * self.factor)
            return jax.tree.map(lambda a: a[None], sums)

        # The shards' sums are added outside: a psum within would meet the derivatives in `fn`,
        # and what the two make of each other depends on check_vma.
        spec = self.split.spec
        stacked = jax.shard_map(
            local, mesh=self.split.mesh, in_specs=spec, out_specs=spec, check_vma=False
        )(*leaves)
        return jax.tree.map(lambda a: jnp.sum(a, axis=0, dtype=a.dtype), stacked)
