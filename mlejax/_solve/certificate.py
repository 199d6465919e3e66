"""The evidence for a regular maximum.

A small Newton gain is not enough: on a flat road such as −exp(−t) the gain vanishes too. But
there the information changes by a factor e with every Newton step, whereas near a regular maximum
it hardly changes at all. So the certificate is Kantorovich's condition, measured: a second point,
the *witness*, at least a few remaining steps away, has nearly the same information.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._likelihood.point import Point
from mlejax._numerics.lanes import when
from mlejax._numerics.linalg import (
    SMALL,
    add_diagonal,
    all_finite,
    diagonal,
    lower_times,
    matmul,
    times_lower,
    whiten,
)


def default_tol(dtype: Any) -> float:
    """The Newton gain below which a search stops."""
    return 1e-12 if np.dtype(dtype) == np.float64 else 1e-6


def lifted(information: Array, ulps: float) -> Array:
    """`information` with its diagonal raised by a rounding error, so that a ridge factorises."""
    precision = jnp.finfo(information.dtype)
    lift = ulps * precision.eps * jnp.abs(diagonal(information)) + precision.tiny**0.75
    return add_diagonal(information, lift)


class Quadratic(NamedTuple):
    """The maximum of a point's quadratic model.

    `whitener` is W with J⁻¹ = WᵀW, and `gain` is ½gᵀJ⁻¹g, or ∞ if J is not positive definite.
    `sound` says that J⁻¹ keeps at least half of its digits.
    """

    whitener: Array
    step: Array
    gain: Array
    variances: Array
    sound: Array


def quadratic(point: Point) -> Quadratic:
    assert point.information is not None
    whitener = whiten(lifted(point.information, 8))
    white = lower_times(whitener, point.gradient)
    step, gain = times_lower(white, whitener), jnp.sum(white * white) / 2
    variances = jnp.sum(whitener * whitener, axis=0)
    inflation = variances * diagonal(point.information)
    limit = jnp.finfo(gain.dtype).eps ** -0.5
    sound = jnp.all((inflation > 0.5) & (inflation < limit)) & (point.blur < 0.5)
    return Quadratic(whitener, step, jnp.where(all_finite(step), gain, jnp.inf), variances, sound)


def drift(model: Quadratic, a: Point, b: Point, wanted: Array) -> Array:
    """The largest relative change of the information between two points, in any coordinate.

    It is arbitrary unless `wanted`.
    """

    def measured() -> Array:
        assert a.information is not None and b.information is not None
        half = lower_times(model.whitener, a.information - b.information)
        change = lower_times(model.whitener, half.T)
        return jnp.max(jnp.where(np.tri(len(change), dtype=bool).T, jnp.abs(change), 0))

    return measured() if len(model.step) <= SMALL else when(wanted, measured, model.gain)


def values_agree(a: Point, b: Point) -> Array:
    """Whether the values differ as the gradients say, which ends once a density loses digits."""
    trapezoid = jnp.sum((a.gradient + b.gradient) * (b.position - a.position)) / 2
    return jnp.abs(b.value - a.value - trapezoid) < 1e-4 + jnp.abs(trapezoid) / 4 + 30 * a.noise


def is_resolved(model: Quadratic, point: Point, step: Array) -> Array:
    """Whether no standard error dwarfs its coordinate, unless `step` moved that as a probe would.

    Far along a flat road the gradient rounds to 0, Newton's steps stop, and the previous iterate
    witnesses nothing. The standard error there is astronomical.
    """
    lengths = jnp.maximum(1e3 * jnp.abs(point.position), jnp.abs(step) / _shortest_probe(point))
    return jnp.all(model.variances < lengths**2)


def is_lost(point: Point, step: Array) -> Array:
    """Whether the curvature along `step` has cancelled to rounding error."""
    parts = jnp.sum(jnp.abs(point._diagonal) * step**2)
    return jnp.abs(point._bend(step)) < 32 * jnp.finfo(step.dtype).eps * parts


def probe_length(model: Quadratic, point: Point, roughness: Any) -> Array:
    """In standard errors: beyond the remaining step and the rounding, and otherwise short.

    Over this length the quadratic falls by more than a value's measured `roughness`.
    """
    visible = jnp.maximum(30 * point.blur, 6 * jnp.sqrt(roughness))
    return jnp.maximum(4 * jnp.sqrt(2 * model.gain), jnp.clip(visible, _shortest_probe(point), 0.5))


def _shortest_probe(point: Point) -> Any:
    return jnp.finfo(point.value.dtype).eps ** (1 / 3)


def probe(model: Quadratic, point: Point, length: Array) -> Array:
    """The step to a witness: about `length` uphill along every whitened coordinate.

    With other signs, its parts along the remaining step could cancel, and a road go unseen.
    """
    pattern = (1 + np.arange(len(model.step)) * 0.618 % 1 / 2).astype(model.step.dtype)
    uphill = jnp.where(lower_times(model.whitener, point.gradient) < 0, -pattern, pattern)
    return length * times_lower(uphill, model.whitener)


def probe_agrees(model: Quadratic, point: Point, witness: Point, length: Array) -> Array:
    """Whether the gradient moved as the quadratic model says. At a kink it jumps."""
    assert point.information is not None
    expected = point.gradient - matmul(point.information, witness.position - point.position)
    error = lower_times(model.whitener, witness.gradient - expected)
    return jnp.max(jnp.abs(error)) < length / 2 + 2 * point.blur


def has_exploded(point: Point, start: Array, bounded: Any) -> Array:
    """Whether the search has run to the end of floating point, as on an unbounded likelihood.

    Either a standard error has shrunk below its parameter's rounding, or something has grown by
    a sixth of the exponent's range, beyond which second derivatives soon overflow.
    """
    assert point.information is not None
    precision = jnp.finfo(point.value.dtype)
    # At a very poor start the information is huge too, but so is the magnitude.
    size = jnp.maximum(point.magnitude, 1)
    collapsed = point.blur > jnp.maximum(0.5, precision.eps**0.4 * jnp.sqrt(size))
    wall = float(precision.max) ** (1 / 6) if precision.bits == 64 else 1e12
    # The way back from a start that was itself far out does not count.
    travel = jnp.minimum(jnp.abs(point.position - start), jnp.abs(point.position))
    far = travel > jnp.where(bounded, np.log(wall), wall * jnp.maximum(jnp.abs(start), 1))
    steep = jnp.abs(diagonal(point.information)) > wall**2 * size
    return collapsed | jnp.any(far | steep)
