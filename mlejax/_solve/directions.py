"""Directions, to pair with a step rule in ``mle.Method``."""

from mlejax._solve.newton import Newton

__all__ = ["Newton"]
