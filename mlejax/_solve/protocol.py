"""A method is a direction paired with a step rule. Both are pure functions of explicit state."""

import abc
import copy
import dataclasses
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.point import Point
from mlejax._core.seeds import DEFAULT_SAMPLING, Sampling


class Terrain(Protocol):
    """What a direction or a step rule may know about the one problem that it is solving.

    Attributes:
        size: The number of coordinates, p.
        dtype: The working precision.
        ends: Of shape (p, 2): whether a coordinate's −∞, and its +∞, is a parameter's bound.
    """

    size: int
    dtype: Any
    ends: np.ndarray

    @property
    def y(self) -> Any:
        """All the rows of `y`. A row of weight 0 is a copy of one that counts."""

    @property
    def x(self) -> Any:
        """All the rows of `x` likewise, or None."""

    @property
    def weights(self) -> Array:
        """A weight per row; ones if the fit has none."""

    def params_at(self, position: Array) -> Any:
        """The user's pytree at these coordinates, fixed values included."""

    def value_at(self, position: Array) -> Array:
        """The penalised log-likelihood at these coordinates, which JAX can differentiate."""


class _Part:
    """What directions and step rules share."""

    user_scale: ClassVar[bool] = False

    @property
    def terrain(self) -> Terrain:
        """The problem that is being solved. It exists only during a search."""
        return self._objective

    @property
    def _objective(self) -> Any:
        return object.__getattribute__(self, "_bound_to")

    @property
    def _needs_jax(self) -> bool:
        """Whether it can run only in a compiled program, as a user's own part can."""
        return not type(self).__module__.startswith("mlejax.")

    def _on(self, terrain: Any) -> Self:
        """A copy for one search. The original keys compiled programs, and must hold no data."""
        bound = copy.copy(self)
        object.__setattr__(bound, "_bound_to", terrain)
        return bound


class Direction(_Part, abc.ABC):
    """Says which way to go from an accepted point. Subclass it as a frozen dataclass.

    Its methods are traced by JAX, for one problem; ``self.terrain`` is that problem.

    Attributes:
        curvature: The matrix that the points must hold: None, ``"observed"`` (in
            ``point.information``), or ``"expected"`` or ``"opg"`` (in ``point.root``).
        user_scale: If true, the coordinates are the free parameters as the user sees them, and
            steps are halved until they respect the constraints. Else they are unconstrained.
    """

    curvature: ClassVar[str | None] = None
    _holds_matrix: ClassVar[bool] = False

    def _sampling(self) -> Sampling:
        return DEFAULT_SAMPLING

    def init(self, terrain: Terrain) -> Any:
        """The state before the first point: any pytree of arrays, whose shapes never change."""
        return ()

    @abc.abstractmethod
    def update(self, state: Any, point: Point) -> tuple[Array, Any]:
        """The direction h at a newly accepted point, and the new state."""


class Step(_Part, abc.ABC):
    """Proposes one trial at a time, and judges it. Subclass it as a frozen dataclass.

    Its methods are traced by JAX, for one problem; ``self.terrain`` is that problem.

    Attributes:
        uses_curvature: If true, the rule builds its steps from the direction's matrix, and
            `heading` is that matrix's Newton step, not finite unless it is positive definite.
        user_scale: As for a direction; either may ask for it.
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
    _closed_form: ClassVar[Any] = None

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
            try:
                hash(value)
            except TypeError:
                raise InputError(
                    f"Method: {name} cannot be hashed, and so cannot key a compiled program. Make "
                    f"{type(value).__name__} a dataclass with frozen=True, and keep arrays out of "
                    "its fields: build them in init, from the terrain."
                ) from None
        if self.direction.curvature not in (None, "observed", "expected", "opg"):
            raise InputError(
                f"Method: the direction's curvature is {self.direction.curvature!r}. Choose None, "
                "'observed', 'expected' or 'opg'."
            )
        if self.step.uses_curvature and self.direction.curvature is None:
            raise InputError(
                f"Method: {self.step} needs a curvature matrix, and {self.direction} holds none. "
                "Pair it with Newton, Scoring or BHHH, or choose a line search."
            )

    @property
    def _needs_jax(self) -> bool:
        return self.direction._needs_jax or self.step._needs_jax

    def _with(self, direction: Direction, step: Step) -> Self:
        """The same kind of method with other parts."""
        method = copy.copy(self)
        object.__setattr__(method, "direction", direction)
        object.__setattr__(method, "step", step)
        return method


@dataclasses.dataclass(frozen=True)
class Safeguarded(Method):
    """The pairing behind a method's name."""

    _safeguarded: ClassVar[bool] = True
