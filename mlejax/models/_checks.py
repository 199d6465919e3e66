"""Refusals of concrete data, with the row and the remedy that a traced density cannot give.

A check is ``check(y, x, weights)``. Impossible values in one problem of a batch are left to that
problem's status, so these look only at a `y` that is a vector.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import mlejax as mle

# Rows examined at a time, which bounds the memory that a check takes.
_STRETCH = 2**18


def locate(wrong: np.ndarray) -> str:
    """Where the first flag is set, among rows or among the problems and rows of a batch."""
    at = np.unravel_index(np.argmax(wrong), wrong.shape)
    return f"row {at[-1]}" + (f" of problem {at[0]}" if len(at) > 1 else "")


def is_single(y: Any, weights: Any) -> bool:
    """Whether these are one problem's numbers, one to a row."""
    return isinstance(y, np.ndarray) and y.ndim == 1 and np.ndim(weights) <= 1


def without(weights: Any, rows: np.ndarray) -> np.ndarray:
    """Weights that excuse these `rows` from an inner model's check."""
    return ~rows if weights is None else ~rows & (weights > 0)


def require(
    possible: Callable[..., np.ndarray], remedy: str, y: Any, weights: Any, *columns: Any
) -> None:
    """Refuse the first row that counts and is not ``possible(y, *columns)``."""
    if not is_single(y, weights) or any(np.shape(own) not in ((), y.shape) for own in columns):
        return
    for first in range(0, len(y), _STRETCH):
        rows = slice(first, first + _STRETCH)
        values = y[rows].astype(float, copy=False)
        wrong = ~possible(values, *(own[rows] if np.ndim(own) else own for own in columns))
        if weights is not None:
            wrong &= weights[rows] > 0
        if wrong.any():
            at = np.argmax(wrong)
            raise mle.InputError(f"y is {values[at]:g} in row {first + at}, but {remedy}")


def is_count_up_to(y: np.ndarray, most: Any) -> np.ndarray:
    return (y >= 0) & (y <= most) & (y == np.floor(y))
