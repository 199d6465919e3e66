"""Pictures of a fit. They need the extra ``mlejax[plot]``; docs/plots.md shows each.

Every function draws on the matplotlib axes `ax`, or on a new figure, and returns the axes.
"""

from mlejax.plot._data import density, qq
from mlejax.plot._results import estimates, residuals
from mlejax.plot._search import convergence, surface
from mlejax.plot._uncertainty import bootstrap, profile, region

__all__ = [
    "bootstrap",
    "convergence",
    "density",
    "estimates",
    "profile",
    "qq",
    "region",
    "residuals",
    "surface",
]
