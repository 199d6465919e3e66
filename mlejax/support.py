"""Where an observation lives: the set that expectations are summed or integrated over.

A bound is a number, or a JAX function ``(params, x) -> bound`` of the parameters and one row's
covariates (``x`` is ``None`` in a model without covariates).

>>> from mlejax import support
>>> support.interval(0, 1)
interval(0.0, 1.0)
>>> binomial = support.integers(0, lambda params, x: x["trials"])
>>> support.finite([0, 1]) == support.finite((0, 1))
True
"""

from mlejax._model.support import Support, finite, integers, interval, positive, real

__all__ = ["Support", "finite", "integers", "interval", "positive", "real"]
