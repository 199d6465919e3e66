"""Step rules, to pair with a direction in ``mle.Method``, and the protocol for writing one."""

from mlejax._solve.bounds import AdaptiveBound, CubicBound
from mlejax._solve.bracketing import Goldstein, Wolfe
from mlejax._solve.levenberg import Levenberg
from mlejax._solve.line_search import Backtracking, Full
from mlejax._solve.protocol import Step
from mlejax._solve.trust_region import TrustRegion

__all__ = [
    "AdaptiveBound",
    "Backtracking",
    "CubicBound",
    "Full",
    "Goldstein",
    "Levenberg",
    "Step",
    "TrustRegion",
    "Wolfe",
]
