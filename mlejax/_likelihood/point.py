"""What a search knows about one position."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mlejax._numerics.linalg import all_finite


class Point(NamedTuple):
    """The penalised log-likelihood and its derivatives at one position of a search.

    Attributes:
        position: The search's coordinates, of shape (p,).
        value: The penalised log-likelihood.
        gradient: Its gradient.
        magnitude: The sum of its terms' absolute values.
        blur: How many standard errors the rounding of the position amounts to; 0 if unknown.
        information: Minus its Hessian, if the method asks for that; else None.
    """

    position: Array
    value: Array
    gradient: Array
    magnitude: Array
    blur: Array
    information: Array | None = None

    @property
    def noise(self) -> Array:
        """An estimate of the rounding error in `value`."""
        return jnp.finfo(self.value.dtype).eps * self.magnitude + self.blur

    @property
    def finite(self) -> Array:
        """Whether the value and every derivative could be evaluated."""
        return all_finite(*(part for part in self if part is not None))

    def rise_to(self, trial: "Point") -> Array:
        """How much higher `trial` is; −∞ if it is not finite.

        Near a maximum the difference of two values drowns in their rounding while the gradients
        are still accurate. There the trapezoid rule ½(g₀ + g₁)·step stands in for it.
        """
        step = trial.position - self.position
        difference = trial.value - self.value
        trapezoid = jnp.sum((self.gradient + trial.gradient) * step) / 2
        # Cancellation inside a density can make the true noise far exceed the estimate.
        eps = jnp.finfo(self.value.dtype).eps
        doubt = eps ** (2 / 3) * self.magnitude + 8 * self.blur
        doubt = jnp.maximum(doubt, jnp.minimum(eps ** (-1 / 3) * self.blur, 1e-3))
        drowned = (jnp.abs(difference) < doubt) & (jnp.abs(trapezoid) < doubt)
        return jnp.where(trial.finite, jnp.where(drowned, trapezoid, difference), -jnp.inf)
