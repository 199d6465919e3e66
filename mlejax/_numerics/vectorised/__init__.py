"""Float64 special functions that a CPU can vectorise, swapped in after differentiation.

XLA computes ``log``, ``pow``, ``lgamma`` and their kin by scalar calls, and one such call slows
the whole fused loop around it. The versions here are branch-free arithmetic without tables.
They manipulate bits and so have no derivatives: :func:`rewrite` comes last.
"""

from mlejax._numerics.vectorised.arithmetic import vector_length
from mlejax._numerics.vectorised.interpreter import rewrite, rewrite_rows
from mlejax._numerics.vectorised.loops import sum_together
from mlejax._numerics.vectorised.slopes import with_cheap_slopes
from mlejax._numerics.vectorised.trial import unrecognised

__all__ = [
    "rewrite",
    "rewrite_rows",
    "sum_together",
    "unrecognised",
    "vector_length",
    "with_cheap_slopes",
]
