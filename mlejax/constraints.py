"""Where a parameter may lie. The search runs on an unconstrained scale that users never see.

>>> import mlejax as mle
>>> {"scale": mle.constraints.positive, "rho": mle.constraints.interval(-1, 1)}
{'scale': positive, 'rho': interval(-1.0, 1.0)}

``real``, ``positive``, ``unit_interval``
    Every element on the real line, above 0, or between 0 and 1.
``ordered``
    Strictly increasing along the last axis.
``simplex``
    Positive and summing to 1 along the last axis.
``positive_definite``, ``correlation``
    A symmetric positive definite matrix in the last two axes; a correlation has a unit diagonal.
"""

from mlejax._model.constraints import (
    correlation,
    greater_than,
    interval,
    less_than,
    ordered,
    positive,
    positive_definite,
    real,
    simplex,
    unit_interval,
)
from mlejax._model.transforms import Constraint

__all__ = [
    "Constraint",
    "correlation",
    "greater_than",
    "interval",
    "less_than",
    "ordered",
    "positive",
    "positive_definite",
    "real",
    "simplex",
    "unit_interval",
]
