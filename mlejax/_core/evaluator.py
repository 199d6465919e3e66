"""All that the solver and the verdict may ask of a likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from mlejax._core.point import Point
from mlejax._core.seeds import Sampling


class RoughPoints(NamedTuple):
    """Points with the expected information to about 1%, made in two stages.

    Attributes:
        first_order: From a position to its point, without curvature.
        with_root: From whether a new root is wanted, whether this is the start, and the point,
            to the point with that root.
    """

    first_order: Callable[[Array], Point]
    with_root: Callable[[Array, Array, Point], Point]


class Evaluator(Protocol):
    """An objective in the coordinates u of a search, which map to the user's flat `theta`.

    Attributes:
        size: The number of coordinates.
        dtype: The working precision.
        ends: Of shape (size, 2): whether a coordinate's −∞, and its +∞, is a parameter's bound.
        free: The entries of `theta` that are not fixed.
        has_edges: Whether each row has a slack, which is positive wherever it has a density.
    """

    size: int
    dtype: Any
    ends: np.ndarray
    free: np.ndarray
    has_edges: bool

    def start(self) -> Array: ...

    def points(self, curvature: str | None, sampling: Sampling = ...) -> Callable[[Array], Point]:
        """The function from a position to its point, with a direction's kind of curvature.

        Call this outside a loop: it does the work that needs no parameters.
        """

    def rough_points(self) -> RoughPoints | None:
        """A quicker way to ``points("expected")``, if there is one."""

    def in_basis(self, origin: Array, basis: Array | None, offset: Array) -> Point:
        """The point at ``origin + basis @ offset``, with its information, all in `offset`.

        Differentiating along the columns loses half the digits that rotating the information
        would, as a QR factorisation does beside the normal equations. With no `basis`, it is the
        point at `origin`.
        """

    def value(self, position: Array) -> tuple[Array, Array]:
        """The value, and the sum of its terms' absolute values."""

    def along(self, position: Array, move: Array) -> tuple[Array, Array]:
        """The first and second derivative of the value along a line."""

    def times(self, position: Array, vector: Array) -> Array:
        """The information's product with `vector`."""

    def mean_weight(self) -> Array | None:
        """That of the rows that count; None if there are no weights."""

    def barrier(self, position: Array) -> Point:
        """The point, with its information, of the weighted sum of the slacks' logarithms."""

    def touched(self, before: Array, position: Array, share: float) -> tuple[Array, Array]:
        """Σ aaᵀ and Σ sa, over the slacks s that have fallen below a `share`; a is a gradient."""

    def theta(self, position: Array) -> Array: ...

    def jacobian(self, position: Array) -> Array:
        """∂theta/∂u."""

    def unconstrain(self, theta: Array) -> Array:
        """The coordinates of `theta`; not finite where it breaks a bound."""

    def charted(self, linear: bool, closed_form: Callable[..., Any] | None) -> "Evaluator":
        """The same objective in the user's own coordinates, or without those of a closed form."""

    def lift(self, position: Array) -> Array:
        """A chart's position in the coordinates of the evaluator that made it."""

    def is_feasible(self, position: Array) -> Array:
        """Whether `position` is strictly inside the constraints, which only a chart can leave."""
