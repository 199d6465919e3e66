"""The evidence for a regular maximum.

A small Newton gain is not enough: on an asymptote such as −exp(−t) the gain vanishes too. But
there the information changes by a factor e with every Newton step, whereas near a regular maximum
it hardly changes at all. So the certificate is Kantorovich's condition, measured: a second point,
the *witness*, at least a few remaining steps away, has nearly the same information.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import when, when_worthwhile
from mlejax._core.curvature import lifted
from mlejax._core.linalg import (
    SMALL,
    all_finite,
    diagonal,
    lower_times,
    matmul,
    times_lower,
    whiten,
)
from mlejax._core.point import Point
from mlejax._solve import criteria


def default_tol(dtype: Any) -> float:
    """The Newton gain below which a search stops."""
    return 1e-12 if np.dtype(dtype) == np.float64 else 1e-6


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
    whitener = whiten(lifted(point.information, criteria.LIFT_ULPS))
    white = lower_times(whitener, point.gradient)
    step, gain = times_lower(white, whitener), xp.sum(white * white) / 2
    variances = xp.sum(whitener * whitener, axis=0)
    inflation = variances * diagonal(point.information)
    limit = xp.finfo(gain.dtype).eps ** criteria.INFLATION_POWER
    sound = xp.all((inflation > criteria.LEAST_INFLATION) & (inflation < limit))
    sound &= point.blur < criteria.MOST_BLUR
    return Quadratic(whitener, step, xp.where(all_finite(step), gain, xp.inf), variances, sound)


def drift(model: Quadratic, a: Point, b: Point, wanted: Array) -> Array:
    """The largest relative change of the information between two points, in any coordinate.

    It is arbitrary unless `wanted`.
    """

    def measured() -> Array:
        assert a.information is not None and b.information is not None
        half = lower_times(model.whitener, a.information - b.information)
        change = lower_times(model.whitener, half.T)
        return xp.max(xp.where(np.tri(len(change), dtype=bool).T, xp.abs(change), 0))

    return (when_worthwhile if len(model.step) <= SMALL else when)(wanted, measured, model.gain)


def values_agree(a: Point, b: Point) -> Array:
    """Whether the values differ as the gradients say, which ends once a density loses digits."""
    trapezoid = xp.sum((a.gradient + b.gradient) * (b.position - a.position)) / 2
    allowed = criteria.VALUE_MISS * xp.abs(trapezoid) + criteria.NOISE_MARGIN * a.noise
    return xp.abs(b.value - a.value - trapezoid) < criteria.DISTINCT + allowed


def is_resolved(model: Quadratic, point: Point, step: Array) -> Array:
    """Whether no standard error dwarfs its coordinate, unless `step` moved that as a probe would.

    Far along an asymptote the gradient rounds to 0, Newton's steps stop, and the previous iterate
    witnesses nothing. The standard error there is astronomical.
    """
    vast = criteria.VAST_ERROR * float(xp.finfo(point.value.dtype).eps) ** -0.5
    lengths = xp.maximum(vast * xp.abs(point.position), xp.abs(step) / _shortest_probe(point))
    return xp.all(model.variances < lengths**2)


def is_drowned(variances: Array, point: Point, bounded: Any) -> Any:
    """Whether a bounded coordinate's curvature, over a unit, is within the rounding of a sum."""
    if not bounded.any():
        return np.False_
    rounding = criteria.SUM_ULPS * xp.finfo(variances.dtype).eps * point.magnitude
    return xp.any(bounded & (variances > criteria.VAST_VARIANCE) & (variances * rounding > 1))


def is_lost(point: Point, step: Array) -> Array:
    """Whether the curvature along `step` has cancelled to rounding error."""
    parts = xp.sum(xp.abs(point._curvature.diagonal()) * step**2)
    return (
        xp.abs(point._curvature.bend(step))
        < criteria.CANCELLED_ULPS * xp.finfo(step.dtype).eps * parts
    )


def probe_length(model: Quadratic, point: Point, measured_noise: Any) -> Array:
    """In standard errors: beyond the remaining step and the rounding, and otherwise short.

    Over this length the quadratic falls by more than a value's measured `measured_noise`.
    """
    visible = criteria.PROBE_BEYOND_NOISE * xp.sqrt(measured_noise)
    visible = xp.maximum(criteria.NOISE_MARGIN * point.blur, visible)
    visible = xp.clip(visible, _shortest_probe(point), criteria.LONGEST_PROBE)
    return xp.maximum(criteria.PROBE_STEPS * xp.sqrt(2 * model.gain), visible)


def _shortest_probe(point: Point) -> Any:
    return xp.finfo(point.value.dtype).eps ** criteria.SHORTEST_PROBE_POWER


def probe(model: Quadratic, point: Point, length: Array) -> Array:
    """The step to a witness: about `length` uphill along every whitened coordinate.

    With other signs, its parts along the remaining step could cancel, and an asymptote go unseen.
    """
    pattern = (1 + np.arange(len(model.step)) * 0.618 % 1 / 2).astype(model.step.dtype)
    uphill = xp.where(lower_times(model.whitener, point.gradient) < 0, -pattern, pattern)
    return length * times_lower(uphill, model.whitener)


def probe_agrees(model: Quadratic, point: Point, witness: Point, length: Array) -> Array:
    """Whether the gradient moved as the quadratic model says. At a kink it jumps."""
    assert point.information is not None
    expected = point.gradient - matmul(point.information, witness.position - point.position)
    error = lower_times(model.whitener, witness.gradient - expected)
    return xp.max(xp.abs(error)) < criteria.GRADIENT_MISS * length + 2 * point.blur


def is_probed(model: Quadratic, point: Point, evaluate: Callable[[Array], Point]) -> Array:
    """Whether one probe witnesses the information of `point`, with no search around it."""
    length = probe_length(model, point, 0.0)
    witness = evaluate(point.position + probe(model, point, length))
    change = drift(model, witness, point, xp.asarray(True))
    steady = change < xp.minimum(criteria.PROBE_DRIFT, criteria.DRIFT_RATE * length)
    return steady & probe_agrees(model, point, witness, length) & values_agree(point, witness)


def collapsed(point: Point, start: Array) -> Array:
    """For each logarithm of a scale: whether that has lost half of its digits to the start's,
    and the rounding of the rest now shows."""
    far = xp.abs(point.position - start) > -np.log(xp.finfo(point.value.dtype).eps) / 2
    return far & (point.blur > criteria.BLURRED)


def has_exploded(point: Point, start: Array, bounded: Any) -> Array:
    """Whether the search has run to the end of floating point, as on an unbounded likelihood.

    Either a standard error has shrunk below its parameter's rounding, or something has grown by
    a sixth of the exponent's range, beyond which second derivatives soon overflow.
    """
    assert point.information is not None
    precision = xp.finfo(point.value.dtype)
    # At a very poor start the information is huge too, but so is the magnitude.
    size = xp.maximum(point.magnitude, 1)
    excused = precision.eps**criteria.EXPLODED_BLUR_POWER * xp.sqrt(size)
    collapsed = point.blur > xp.maximum(criteria.MOST_BLUR, excused)
    wall = (
        float(precision.max) ** criteria.WALL_ROOT if precision.bits == 64 else criteria.NARROW_WALL
    )
    # The way back from a start that was itself far out does not count.
    travel = xp.minimum(xp.abs(point.position - start), xp.abs(point.position))
    far = travel > xp.where(bounded, np.log(wall), wall * xp.maximum(xp.abs(start), 1))
    steep = xp.abs(diagonal(point.information)) > wall**2 * size
    return collapsed | xp.any(far | steep)
