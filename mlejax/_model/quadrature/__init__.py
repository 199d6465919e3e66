"""Integrals and sums against a density that is known only as a function ``log_density(y)``.

``locate`` finds the mass. ``sweep`` marches away from it in both directions, in panels of 32
nodes whose width follows an error estimate. ``log_integral``, ``revisited`` and ``quantiles``
return to the panels of a sweep. ``grids`` has quicker rules. All are pure JAX with fixed shapes.
"""

from mlejax._model.quadrature.integral import log_integral, partition, revisited
from mlejax._model.quadrature.inversion import quantiles
from mlejax._model.quadrature.locate import Domain, Peak, locate
from mlejax._model.quadrature.rays import make_rays
from mlejax._model.quadrature.sweep import Piece, accuracy, sweep

__all__ = [
    "Domain",
    "Peak",
    "Piece",
    "accuracy",
    "locate",
    "log_integral",
    "make_rays",
    "partition",
    "quantiles",
    "revisited",
    "sweep",
]
