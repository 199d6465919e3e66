"""Draw the number of rows of an extended model, and find room for them all."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._likelihood import distribution
from mlejax._model.faults import Check, Fault
from mlejax._model.model import Model

# exp(−36) is the spacing of the uniform numbers from which a count is drawn.
_LOG_ODDS = 36.0
_MOST_ROWS = 10**9


def _ceiling(total: Any) -> Any:
    """A count that is passed with probability under exp(−36), by Bernstein's inequality."""
    return total + _LOG_ODDS / 3 + (_LOG_ODDS**2 / 9 + 2 * _LOG_ODDS * total) ** 0.5


def room_for(total: float) -> int:
    """Rows enough for any draw. There are few such lengths, which share their programs."""
    if not 0 <= total <= _MOST_ROWS:
        raise InputError(
            f"The extended model's total is {total:.6g} at these params. To draw a number of rows "
            f"it must lie between 0 and {_MOST_ROWS:,}."
        )
    rows = math.ceil(_ceiling(total)) + 1
    return rows + -rows % max(1 << rows.bit_length() >> 5, 8)


def refuse_covariates(x: Any) -> None:
    if x is not None:
        raise InputError(
            "An extended model draws its number of rows, so they cannot be those of x. Make the "
            "covariates part of y, with their own density; or, after a fit, resample cases."
        )


def draw_count(key: Array, total: Array, room: int) -> Array:
    """A Poisson number, by inverting the distribution function."""
    counts = np.arange(room + 1, dtype=total.dtype)
    ratios = jnp.log(total / np.maximum(counts, 1))
    # Summed outward from the mode, the log masses near it keep their digits in any precision.
    above = jnp.cumsum(jnp.where((counts > total) & (counts > 0), ratios, 0))
    rising = jnp.where((counts <= total) & (counts > 0), ratios, 0)
    below = jnp.cumsum(rising[::-1])[::-1] - rising
    cumulative = jnp.cumsum(jnp.exp(above - below))
    return jnp.sum(cumulative < jax.random.uniform(key, (), total.dtype) * cumulative[-1])


def draw_rows(
    model: Model, params: Any, total: Array, room: int, key: Array, like: Any = None
) -> tuple[Any, Array, Check]:
    """`room` draws of y from `model`, and weights that keep a Poisson number of them."""
    first, second = jax.random.split(key)
    y, check = distribution.simulate(model, params, None, room, second, like)
    weights = (jnp.arange(room) < draw_count(first, total, room)).astype(total.dtype)
    # With no rows to draw, the density may well be 0/0.
    check = check._replace(fault=jnp.where(total == 0, 0, check.fault))
    return y, weights, check.unless(~(_ceiling(total) <= room), Fault.NO_ROOM, total)
