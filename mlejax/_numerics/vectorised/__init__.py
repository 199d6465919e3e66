"""Float64 special functions that a CPU can vectorise, swapped in after differentiation.

XLA computes ``log``, ``pow``, ``lgamma`` and their kin by scalar calls, and one such call slows
the whole fused loop around it. The versions here are branch-free arithmetic without tables.
They manipulate bits and so have no derivatives: `_jaxpr.rewriting` comes last.
"""
