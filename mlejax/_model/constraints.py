"""The constraints that `mlejax.constraints` offers."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mlejax._core.errors import InputError
from mlejax._model.transforms import Bounds, Constraint, Covariance, Ordered, Simplex


def interval(lo: ArrayLike, hi: ArrayLike) -> Constraint:
    """Every element between `lo` and `hi`: θ = lo + (hi − lo) / (1 + exp(−u)).

    A bound may be infinite, or an array that broadcasts to the parameter's shape.

    >>> interval(-1, 1)
    interval(-1.0, 1.0)
    """
    try:
        lower, upper = np.broadcast_arrays(np.asarray(lo, float), np.asarray(hi, float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"constraints: bounds must be concrete numbers or arrays of one shape, not {lo!r} and "
            f"{hi!r}. For a bound that depends on other parameters, fit the distance to it."
        ) from error
    if np.isnan(lower).any() or np.isnan(upper).any():
        raise InputError(
            f"constraints: the bounds are {lo!r} and {hi!r}. For no bound use math.inf."
        )
    if not np.all(lower < upper):
        raise InputError(
            f"constraints: the lower bound {lo!r} must be below the upper bound {hi!r}. "
            "To hold a parameter at one value, use `fixed`."
        )
    return Bounds(tuple(lower.ravel().tolist()), tuple(upper.ravel().tolist()), lower.shape)


def greater_than(lo: ArrayLike) -> Constraint:
    """Every element above `lo`: θ = lo + exp(u).

    >>> greater_than(2)
    greater_than(2.0)
    """
    return interval(lo, math.inf)


def less_than(hi: ArrayLike) -> Constraint:
    """Every element below `hi`: θ = hi − exp(−u).

    >>> less_than(0)
    less_than(0.0)
    """
    return interval(-math.inf, hi)


real: Constraint = interval(-math.inf, math.inf)
positive: Constraint = greater_than(0)
unit_interval: Constraint = interval(0, 1)
ordered: Constraint = Ordered()
simplex: Constraint = Simplex()
positive_definite: Constraint = Covariance(unit_diagonal=False)
correlation: Constraint = Covariance(unit_diagonal=True)
