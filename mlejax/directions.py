"""Directions, to pair with a step rule in ``mle.Method``, and the protocol for writing one."""

from mlejax._core.point import Point
from mlejax._solve.bounds import LowerBound
from mlejax._solve.first_order import BFGS, DFP, FletcherReeves, Gradient, PolakRibiere
from mlejax._solve.newton import Newton
from mlejax._solve.protocol import Direction, Terrain
from mlejax._solve.scoring import BHHH, Scoring

__all__ = [
    "BFGS",
    "BHHH",
    "DFP",
    "Direction",
    "FletcherReeves",
    "Gradient",
    "LowerBound",
    "Newton",
    "Point",
    "PolakRibiere",
    "Scoring",
    "Terrain",
]
