"""The trust-region subproblem: maximise g·h − ½hᵀJh subject to ‖h‖ ≤ Δ.

The solution is h = (J + λI)⁻¹g for the least λ ≥ 0 that makes J + λI positive semidefinite and h
short enough. In the hard case, where g has no part along J's lowest eigenvector, that eigenvector
makes up the length. This is the iteration of Moré and Sorensen (1983), which needs no
eigendecomposition.
"""

from typing import NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import repeat_while
from mlejax._core.linalg import (
    add_diagonal,
    all_finite,
    diagonal,
    lower_times,
    norm,
    times_lower,
    whiten,
)

_MAX_ROUNDS = 100


class _Bracket(NamedTuple):
    shift: Array
    lo: Array
    hi: Array
    step: Array
    rounds: Array


def solve_subproblem(
    information: Array, gradient: Array, radius: Array, accuracy: float, wanted: Array
) -> Array:
    """A step whose gain is within the share `accuracy` of the best; arbitrary unless `wanted`."""
    accuracy = max(accuracy, 100 * float(xp.finfo(gradient.dtype).eps))
    # Scaled to a unit ball and entries of order 1, so that nothing overflows.
    unit = xp.maximum(xp.max(xp.abs(information)), xp.max(xp.abs(gradient)) / radius)
    matrix, vector = information / unit, gradient / radius / unit
    slope, spread = norm(vector), norm(matrix)
    steepest = vector / xp.where(slope > 0, slope, 1)
    lo = xp.maximum(xp.maximum(slope - spread, -xp.min(diagonal(matrix))), 0)

    def refine(bracket: _Bracket) -> _Bracket:
        shift, lo, hi = bracket.shift, bracket.lo, bracket.hi
        whitener = whiten(add_diagonal(matrix, xp.full_like(vector, shift)))
        step = times_lower(lower_times(whitener, vector), whitener)
        definite, length = all_finite(whitener, step), norm(step)
        inside = definite & (length < 1)

        # Near singularity the longest row of W is close to the lowest eigenvector.
        rows = xp.sum(whitener * whitener, axis=1)
        longest = xp.where(rows == xp.max(rows), 1 / xp.sqrt(rows), 0)
        guess = times_lower(longest, whitener)
        image = lower_times(whitener, guess)
        image /= norm(image)
        lowest = times_lower(image, whitener)
        curvature = 1 / xp.sum(lowest * lowest)
        lowest *= xp.sqrt(curvature)
        along, room = xp.sum(step * lowest), 1 - length**2
        # At a symmetric start only rounding would choose the side, and each driver another.
        side = xp.where(along < -(xp.finfo(along.dtype).eps ** 0.5), -1, 1)
        extra = room / (along + side * xp.sqrt(along**2 + room))

        # The best gain is at most ½(g·h + λ). If h alone comes close, it is not made longer along
        # a level direction: that gains nothing, and could lead anywhere.
        allowed = accuracy * (xp.sum(vector * step) + shift)
        level = (shift * room <= allowed) & (shift - curvature <= 1e-6 * allowed)
        interior = inside & ((shift == 0) | level)
        hard = inside & (extra**2 * curvature <= allowed)
        done = interior | hard | (definite & (xp.abs(length - 1) <= accuracy))
        best = xp.where(inside & ~interior, step + extra * lowest, step / xp.maximum(length, 1))

        lo = xp.where(inside, xp.maximum(lo, shift - curvature), shift)
        hi = xp.where(inside, shift, hi)
        # Newton's method on 1/‖h(λ)‖ = 1, which is nearly linear in λ.
        secular = shift + (length / norm(lower_times(whitener, step))) ** 2 * (length - 1)
        middle = xp.maximum(xp.where(inside, 0, xp.sqrt(lo * hi)), lo + (hi - lo) / 100)
        shift = xp.where(definite & (lo < secular) & (secular < hi), secular, middle)
        done |= ~((lo < shift) & (shift < hi))
        step = xp.where(definite & all_finite(best), best, bracket.step)
        return _Bracket(shift, lo, hi, step, xp.where(done, _MAX_ROUNDS, bracket.rounds + 1))

    rounds = xp.where(wanted & xp.isfinite(unit), 0, _MAX_ROUNDS)
    start = _Bracket(lo, lo, 1.01 * (slope + spread), steepest, rounds)
    return radius * repeat_while(lambda b: b.rounds < _MAX_ROUNDS, refine, start).step
