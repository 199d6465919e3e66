"""Two ways in which the default method gets more from a factorisation than Newton's step."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import repeat_while
from mlejax._core.linalg import lower_times, matmul, times_lower
from mlejax._core.point import Point
from mlejax._solve.certificate import Quadratic, default_tol

# From this many parameters on, a pass for the information costs several passes for the score.
COSTLY_CURVATURE = 20
# Nearer than this gain, Newton's method ends in the two passes that a certificate takes anyway.
_FAR = 1.0
_MOST_STEPS = 12


def third_order(model: Quadratic, old: Point, new: Point, wanted: Array) -> Quadratic:
    """`model`, with Chebyshev's step h − ½J⁻¹T[h, h] if that is close to Newton's step h.

    The last step s has measured T[s] = J − J_old, at no cost. With h = αs + r and r ⊥ s, only
    T[r, r] is unknown, and is left out. The idea is that of Schnabel and Chow's (1991) tensor
    methods. It spares a fit more than half a pass on average.
    """
    assert old.information is not None and new.information is not None
    step = new.position - old.position
    share = xp.sum(new.gradient * step) / new._curvature.bend(step)
    change = matmul(new.information - old.information, model.step - share / 2 * step)
    white = share * lower_times(model.whitener, change)
    close = wanted & (xp.sum(white * white) < model.gain / 2) & xp.isfinite(model.gain)
    return model._replace(step=model.step - xp.where(close, times_lower(white, model.whitener), 0))


class _Chord(NamedTuple):
    """`move` and `gradient` are in the coordinates that whiten the information."""

    step: Array
    move: Array
    gradient: Array
    value: Array
    moves: Array
    going: Array


def carried_on(
    first_order: Callable[[Array], Point], point: Point, model: Quadratic, step: Array
) -> Array:
    """`step`; if that is Newton's, it goes on by the gradient alone while that converges fast.

    This is Shamanskii's (1967) method, with Barzilai and Borwein's (1988) step length. A move
    stands if it raised the value and halved the gradient. The last step to the tolerance is left
    to Newton, since the certificate needs it as a witness.
    """
    # Newton's step from a gain G leaves about G² over the number of rows.
    near = xp.sqrt(default_tol(step.dtype) * xp.maximum(point.magnitude, 1)) / 4

    def advance(old: _Chord) -> _Chord:
        ahead = old.step + times_lower(old.move, model.whitener)
        trial = first_order(point.position + ahead)
        gradient = lower_times(model.whitener, trial.gradient)
        square = xp.sum(gradient * gradient)
        stands = (trial.value > old.value) & (square < xp.sum(old.gradient * old.gradient) / 4)
        length = xp.sum(old.move * old.move) / xp.sum(old.move * (old.gradient - gradient))
        going = stands & (square > 2 * near) & (old.moves < _MOST_STEPS)
        best = xp.where(stands, ahead, old.step)
        return _Chord(best, length * gradient, gradient, trial.value, old.moves + 1, going)

    white = lower_times(model.whitener, point.gradient)
    wanted = xp.all(step == model.step) & model.sound & (model.gain > _FAR)
    start = _Chord(xp.zeros_like(step), white, white, point.value, xp.int32(0), wanted)
    last = repeat_while(lambda chord: chord.going, advance, start)
    return xp.where(last.moves > 1, last.step, step)
