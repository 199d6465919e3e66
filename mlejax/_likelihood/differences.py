"""Compare automatic derivatives with finite differences, without knowing the units.

No one step suits every parameter. An entry passes if the difference at a likely step agrees with
it. Otherwise steps of all magnitudes are tried. A *plateau* is a step at which the forward, the
backward and the next central difference coincide, so that neither rounding nor curvature matters
there. An entry is wrong only if it has plateaus, and agrees with none.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Not a round ratio: differences that are a few units of rounding must not coincide by chance.
_RATIO = 7.3
_LADDER = 1e-24 * _RATIO ** np.arange(53)
_AGREED, _WRONG = 1e-5, 1e-3


class Comparison(NamedTuple):
    """For each entry of the table; `numeric` is the difference at a plateau, where `wrong`."""

    wrong: np.ndarray
    confirmed: np.ndarray
    numeric: np.ndarray


def _typical(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=0))


def natural_step(slopes: np.ndarray, direction: np.ndarray) -> float:
    """The move that changes a row's log-density by about 1; infinite if none is seen to."""
    curvature = _typical(slopes[:, 0]) ** 2 + _typical(slopes[:, 1:] @ direction)
    return float(curvature**-0.5) if curvature > 0 else np.inf


def compare(
    at: Callable[[float], np.ndarray], slopes: np.ndarray, direction: np.ndarray, size: float
) -> Comparison:
    """`at(step)` has a row ``[value, *gradient]`` per observation, and `slopes` is its derivative.

    `size` is the magnitude of the parameter that moves.
    """
    centre, unit = at(0.0), natural_step(slopes, direction)
    scale = np.maximum(_typical(slopes), np.append(1, _typical(centre[:, 1:])) / unit)[None]

    def differences(step: float) -> tuple[np.ndarray, np.ndarray]:
        step = (size + step) - size  # A step that the parameter can take exactly.
        return (at(step) - centre) / step, (centre - at(-step)) / step

    confirmed = np.zeros(centre.shape, bool)
    numeric = np.full(centre.shape, np.nan)
    for step in (1e-4 * unit, 1e-6 * unit) if unit < np.inf else ():
        central = np.mean(differences(step), axis=0)
        confirmed |= abs(central - slopes) <= _AGREED * np.maximum(abs(slopes), scale)
        if confirmed.all():
            return Comparison(~confirmed, confirmed, numeric)

    steps = _LADDER[size * 1e-13 < _LADDER]
    for (forward, backward), larger in itertools.pairwise(map(differences, steps)):
        central = (forward + backward) / 2
        plateau = (abs(forward - backward) < 1e-2 * abs(central)) & (
            abs(np.mean(larger, axis=0) - central) < 1e-4 * abs(central)
        )
        agrees = abs(central - slopes) <= _WRONG * np.maximum(abs(central), 1e-2 * scale)
        confirmed |= plateau & agrees
        numeric = np.where(plateau & np.isnan(numeric), central, numeric)
    return Comparison(~confirmed & ~np.isnan(numeric), confirmed, numeric)


def kinks(
    at: Callable[[float], np.ndarray], direction: np.ndarray, unit: float, size: float
) -> np.ndarray:
    """The rows whose slope jumps here: by the same amount, however short the step across."""
    step = min(1e-7 * unit, 1e-7 * size) if size else 1e-9 * unit
    if not step < np.inf:
        return np.zeros(0, int)
    far, near = ((at(h) - at(-h))[:, 1:] @ direction for h in (step, step / _RATIO))
    return np.flatnonzero((abs(far - near) < 1e-2 * abs(far)) & (abs(far) > 1e-2 / unit))


def ever_changes(at: Callable[[float], np.ndarray]) -> bool:
    """Whether a step of any size, either way, takes a value to another that is not NaN."""
    centre = at(0.0)[:, 0]
    moves = (at(sign * step)[:, 0] for step in _LADDER for sign in (1, -1))
    return any(np.any(abs(value - centre) > 1e-9 * (1 + abs(centre))) for value in moves)
