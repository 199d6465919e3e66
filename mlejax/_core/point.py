"""What a search knows about one position."""

from typing import NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.curvature import Dense, Matrix, Root
from mlejax._core.linalg import all_finite


class Point(NamedTuple):
    """The penalised log-likelihood and its derivatives at one position of a search.

    Attributes:
        position: The search's coordinates, of shape (p,).
        value: The penalised log-likelihood.
        gradient: Its gradient.
        magnitude: The sum of its terms' absolute values.
        blur: How many standard errors the rounding of the position amounts to; 0 if unknown.
        information: Minus its Hessian, if the method asks for that; else None.
        root: If the method asks for the expected information or the scores' outer product C, the
            upper triangular R with C = RᵀR; else None.
    """

    position: Array
    value: Array
    gradient: Array
    magnitude: Array
    blur: Array
    information: Array | None = None
    root: Array | None = None

    @property
    def noise(self) -> Array:
        """An estimate of the rounding error in `value`."""
        return xp.finfo(self.value.dtype).eps * self.magnitude + self.blur

    @property
    def finite(self) -> Array:
        """Whether the value and every derivative could be evaluated."""
        return all_finite(*(part for part in self if part is not None))

    @property
    def _curvature(self) -> Matrix:
        """The matrix that the point holds."""
        if self.root is not None:
            return Root(self.root)
        assert self.information is not None
        return Dense(self.information)

    def rise_to(self, trial: "Point") -> Array:
        """How much higher `trial` is; −∞ if it is not finite.

        Near a maximum the difference of two values drowns in their rounding while the gradients
        are still accurate. There the trapezoid rule ½(g₀ + g₁)·step stands in for it.
        """
        step = trial.position - self.position
        difference = trial.value - self.value
        trapezoid = xp.sum((self.gradient + trial.gradient) * step) / 2
        # Cancellation inside a density can make the true noise far exceed the estimate.
        eps = xp.finfo(self.value.dtype).eps
        doubt = eps ** (2 / 3) * self.magnitude + 8 * self.blur
        doubt = xp.maximum(doubt, xp.minimum(eps ** (-1 / 3) * self.blur, 1e-3))
        drowned = (xp.abs(difference) < doubt) & (xp.abs(trapezoid) < doubt)
        return xp.where(trial.finite, xp.where(drowned, trapezoid, difference), -xp.inf)
