"""A method is a direction paired with a step rule. Both are pure functions of explicit state."""

import abc
import dataclasses
from typing import Any, ClassVar, Protocol

import numpy as np
from jax import Array

from mlejax._errors import InputError
from mlejax._likelihood.point import Point


class Terrain(Protocol):
    """What a direction or a step rule may know about the problem before the first evaluation.

    Attributes:
        size: The number of coordinates, p.
        dtype: The working precision.
        ends: Of shape (p, 2): whether a coordinate's −∞, and its +∞, is a parameter's bound.
    """

    size: int
    dtype: Any
    ends: np.ndarray


class Direction(abc.ABC):
    """Says which way to go from an accepted point.

    `curvature` names the matrix that the points must hold: None or ``"observed"``.
    """

    curvature: ClassVar[str | None] = None

    def init(self, terrain: Terrain) -> Any:
        """The state before the first point: any pytree of arrays, whose shapes never change."""
        return ()

    @abc.abstractmethod
    def update(self, state: Any, point: Point) -> tuple[Array, Any]:
        """The direction h at a newly accepted point, and the new state."""


class Step(abc.ABC):
    """Proposes one trial at a time, and judges it.

    If `uses_curvature`, the rule builds its steps from the direction's matrix, and `heading` is
    that matrix's Newton step, not finite unless the matrix is positive definite.
    """

    uses_curvature: ClassVar[bool] = False

    def init(self, terrain: Terrain) -> Any:
        """The state before the first trial: any pytree of arrays, whose shapes never change."""
        return ()

    @abc.abstractmethod
    def propose(self, state: Any, point: Point, heading: Array) -> tuple[Array, Any]:
        """The step from `point` to the next trial, and the new state."""

    @abc.abstractmethod
    def judge(self, state: Any, point: Point, heading: Array, trial: Point) -> tuple[Array, Any]:
        """Whether to move to `trial`, and the new state."""


@dataclasses.dataclass(frozen=True)
class Method:
    """A direction h paired with a rule for the step: θ ← θ + λh, exactly as in the textbook.

    Nothing is added to the iterates, so the method fails where the textbook's does, and the
    fit's status says so. The named methods are the safeguarded pairings.

    >>> import mlejax as mle
    >>> raw = mle.Method(mle.directions.Newton(), mle.steps.Full())
    >>> int(mle.fit(lambda mu, y: -((y - mu) ** 2), [1.0, 2.0], init=0.0, method=raw).n_steps)
    1
    """

    direction: Direction
    step: Step

    # A safeguarded method ends with one uncounted Newton step, and may move while it is examined.
    _safeguarded: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value, kind, space in (
            ("direction", self.direction, Direction, "mle.directions.Newton()"),
            ("step", self.step, Step, "mle.steps.Backtracking()"),
        ):
            if not isinstance(value, kind):
                raise InputError(
                    f"Method: {name} is {value!r}. Pass an instance of a {kind.__name__}, "
                    f"such as {space}."
                )
        if self.step.uses_curvature and self.direction.curvature is None:
            raise InputError(
                f"Method: {self.step} needs a curvature matrix, and {self.direction} holds none. "
                "Pair it with Newton, Scoring or BHHH, or choose a line search."
            )


@dataclasses.dataclass(frozen=True)
class Safeguarded(Method):
    """The pairing behind a method's name."""

    _safeguarded: ClassVar[bool] = True
