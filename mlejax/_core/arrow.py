"""An information with a small block for each group and a dense border, in NumPy.

With G groups of at most q coordinates and a border of m, the groups' axis comes first. A group of
fewer coordinates is padded with zeros.
"""

from typing import NamedTuple, Protocol

import numpy as np


def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b`` for stacks of tiny matrices, which NumPy would multiply one by one."""
    return a * b if a.shape[-1] == 1 else a @ b


def flat(stack: np.ndarray) -> np.ndarray:
    """The matrices of a stack, one below the other."""
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


class Blocks(NamedTuple):
    """For each of some groups: its rows' value and magnitude, and the derivatives in its own."""

    value: np.ndarray
    magnitude: np.ndarray
    gradient: np.ndarray
    information: np.ndarray

    @property
    def finite(self) -> np.ndarray:
        return np.isfinite(self.value + self.gradient.sum(1) + self.information.sum((1, 2)))


class Arrow(NamedTuple):
    """The whole objective, whose information is [[blocks, edge], [edgeᵀ, corner]].

    `gradient` is the border's, and `edge` has the shape (G, q, m).
    """

    blocks: Blocks
    value: float
    magnitude: float
    gradient: np.ndarray
    edge: np.ndarray
    corner: np.ndarray


class ArrowEvaluator(Protocol):
    """An objective whose position is that of the groups, (G, q), and that of the border, (m,).

    Attributes:
        used: For the groups: which places are coordinates.
        group_ends: For the groups, as `Evaluator.ends` with a first axis.
        border_ends: Likewise for the border.
    """

    used: np.ndarray
    group_ends: np.ndarray
    border_ends: np.ndarray

    def start(self) -> tuple[np.ndarray, np.ndarray]: ...

    def arrow(self, groups: np.ndarray, border: np.ndarray) -> Arrow: ...

    def blocks(self, which: np.ndarray, groups: np.ndarray, border: np.ndarray) -> Blocks:
        """For the groups `which`, in rising order, alone; `groups` has only their positions."""

    def along(
        self, groups: np.ndarray, border: np.ndarray, moves: tuple[np.ndarray, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and information along c directions, given as (G, q, c) and (m, c).

        Each row is differentiated along them, so that what cancels does so before it is squared.
        """
