"""Step rules, to pair with a direction in ``mle.Method``."""

from mlejax._solve.line_search import Backtracking, Full
from mlejax._solve.trust_region import TrustRegion

__all__ = ["Backtracking", "Full", "TrustRegion"]
