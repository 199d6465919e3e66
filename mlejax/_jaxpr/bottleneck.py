"""Find the few values through which the parameters and the covariates reach a row's y.

They are the distribution's own parameters, such as a mean and a scale, however the user computes
them. In the graph of the jaxpr they are a minimum cut (Ford and Fulkerson, 1956).
"""

import collections
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._jaxpr.tape import Swap, Tape


class Link(NamedTuple):
    """One of the values."""

    slot: int
    shape: tuple[int, ...]
    leaves: tuple[int, ...]  # The free leaves of the parameters in which it has a derivative.
    by_row: bool
    is_input: bool
    has_fixed: bool  # It holds fixed parameters beside free ones.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cost(self) -> int:
        """For each number: most if the rows need a derivative apiece, and least if none has any."""
        return self.size * ((4 if self.by_row else 2) if self.leaves else 3 * self.by_row)


class Bottleneck:
    """``fn(params, y, x)`` as ``after(before(params, x), y)``.

    `free` has an array for each leaf of the parameters, of the elements that are not fixed.
    """

    def __init__(
        self, fn: Callable[..., Any], free: Sequence[np.ndarray], params: Any, y: Any, x: Any
    ) -> None:
        self._tape = tape = Tape(fn, params, y, x)
        ends = len(free), len(free) + len(jax.tree.leaves(y))
        self._of_y = tape.inputs[ends[0] : ends[1]]
        self._given = tape.inputs[: ends[0]] + tape.inputs[ends[1] :]
        # For the parameters and their rearrangements.
        self._free = dict(zip(tape.inputs, free, strict=False))
        links = {
            slot: self._link(slot, [k] * (k < len(free)), k >= len(free))
            for k, slot in enumerate(self._given)
        }
        late, needs = set(self._of_y), dict[int, list[int]]()
        for op in tape.operations:
            if op.eqn.effects or not late.isdisjoint(op.inputs):
                late.update(op.outputs)
                continue
            if op.rearranges and self._free.keys() >= set(op.inputs):
                masks = op.rearranged([self._free[slot] for slot in op.inputs])
                self._free.update(zip(op.outputs, masks, strict=True))
            known = [links[slot] for slot in op.inputs if slot in links]
            leaves = [k for link in known for k in link.leaves]
            for slot in op.outputs:
                links[slot] = self._link(slot, leaves, any(link.by_row for link in known))
                needs[slot] = [link.slot for link in known]
        later = [op for op in tape.operations if links.keys().isdisjoint(op.outputs)]
        used = links.keys() & {*tape.outputs, *(slot for op in later for slot in op.inputs)}
        cut = least_cut({slot: link.cost for slot, link in links.items()}, needs, used)
        self._after = tape.needed(tape.operations, tape.outputs, cut)
        read = {*tape.outputs, *(slot for op in self._after for slot in op.inputs)}
        self.links = [links[slot] for slot in sorted(cut & read)]
        earlier = [op for op in tape.operations if op not in later]
        self._before = tape.needed(earlier, cut & read)

    @property
    def has_branches(self) -> bool:
        """Whether `before` may discard a branch."""
        return any(op.name in ("select_n", "cond") for op in self._before)

    def _link(self, slot: int, leaves: Iterable[int], by_row: bool) -> Link:
        real = jax.dtypes.issubdtype(self._tape.dtypes[slot], np.floating)
        free = self._free.get(slot, np.True_)
        moving = tuple(sorted(set(leaves))) if real and free.any() else ()
        held = bool(moving) and not free.all()
        return Link(slot, self._tape.shapes[slot], moving, by_row, slot in self._given, held)

    def before(self, params: Any, x: Any, swap: Swap | None = None) -> list[Any]:
        """The value of each of the `links`."""
        given = dict(zip(self._given, jax.tree.leaves((params, x)), strict=True))
        values = self._tape.run(self._before, given, swap)
        return [values[link.slot] for link in self.links]

    def after(self, links: Sequence[Any], y: Any, swap: Swap | None = None) -> list[Any]:
        """The leaves of the result."""
        given = dict(zip(self._of_y, jax.tree.leaves(y), strict=True))
        given |= {link.slot: value for link, value in zip(self.links, links, strict=True)}
        values = self._tape.run(self._after, given, swap)
        return [values[slot] for slot in self._tape.outputs]


def least_cut(costs: dict[int, int], needs: dict[int, list[int]], used: set[int]) -> set[int]:
    """The cheapest slots that part the inputs from those `used`; of several such, the first."""
    room: dict[Hashable, dict[Hashable, float]] = collections.defaultdict(dict)

    def join(first: Hashable, second: Hashable, capacity: float = math.inf) -> None:
        room[first][second], room[second][first] = capacity, 0

    for slot, cost in costs.items():
        join((slot, "in"), (slot, "out"), cost)
        for source in [(need, "out") for need in needs[slot]] if slot in needs else ["inputs"]:
            join(source, (slot, "in"))
        if slot in used:
            join((slot, "out"), "y")
    while True:
        parents: dict[Hashable, Hashable] = {"inputs": None}
        for node in (queue := list(parents)):
            new = [other for other, left in room[node].items() if left and other not in parents]
            parents.update(dict.fromkeys(new, node))
            queue.extend(new)
        if "y" not in parents:
            return {s for s in costs if (s, "in") in parents and (s, "out") not in parents}
        path: list[tuple[Hashable, Hashable]] = []
        node = "y"
        while node != "inputs":
            path.append((parents[node], node))
            node = parents[node]
        flow = min(room[first][second] for first, second in path)
        for first, second in path:
            room[first][second] -= flow
            room[second][first] += flow
