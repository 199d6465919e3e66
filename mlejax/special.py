"""Special functions that log-densities need and JAX lacks.

All broadcast their arguments, and have accurate derivatives to the third order in forward and
reverse mode. Concrete arguments give NumPy float64; traced ones keep the caller's precision.
An argument outside the domain gives NaN.
"""

from mlejax._numerics.special.elementary import (
    expm1_ratio,
    log1mexp,
    log1p_ratio,
    log1pexp,
    logdiffexp,
    logexpm1,
)
from mlejax._numerics.special.incomplete import (
    log_betainc,
    log_betaincc,
    log_gammainc,
    log_gammaincc,
)
from mlejax._numerics.special.rising import log_rising

__all__ = [
    "expm1_ratio",
    "log1mexp",
    "log1p_ratio",
    "log1pexp",
    "log_betainc",
    "log_betaincc",
    "log_gammainc",
    "log_gammaincc",
    "log_rising",
    "logdiffexp",
    "logexpm1",
]
