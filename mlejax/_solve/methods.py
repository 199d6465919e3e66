"""The methods that have names."""

from typing import Any

from mlejax._errors import InputError
from mlejax._likelihood.problem import Problem
from mlejax._solve.line_search import Backtracking
from mlejax._solve.newton import Newton, UphillNewton
from mlejax._solve.protocol import Method, Safeguarded
from mlejax._solve.trust_region import NearTrustRegion, TrustRegion

AUTO = Safeguarded(Newton(), NearTrustRegion())

_NAMED = {
    "auto": AUTO,
    "newton": Safeguarded(UphillNewton(), Backtracking()),
    "trust_region": Safeguarded(Newton(), TrustRegion()),
}


def resolve(method: Any, problem: Problem) -> Method:
    """The pairing that the `method` argument means for this problem."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in _NAMED:
        return _NAMED[method]
    raise InputError(f"method is {method!r}. Choose from {', '.join(_NAMED)}, or an mle.Method.")
