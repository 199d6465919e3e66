"""The methods that have names."""

import difflib
from typing import Any

from mlejax._core.errors import InputError
from mlejax._solve.bounds import AdaptiveBound, CubicBound, GuardedBound
from mlejax._solve.bracketing import GuardedWolfe, ImpatientWolfe
from mlejax._solve.concentration import Concentrated, OverTheRest
from mlejax._solve.first_order import (
    BFGS,
    DFP,
    LimitedMemory,
    RestartedFletcherReeves,
    RestartedPolakRibiere,
)
from mlejax._solve.from_optax import Optax, is_optax
from mlejax._solve.levenberg import GuardedLevenberg
from mlejax._solve.line_search import Backtracking, Full
from mlejax._solve.newton import Newton, UphillNewton
from mlejax._solve.protocol import Direction, Method, Safeguarded, Step
from mlejax._solve.rescaled import Rescaled
from mlejax._solve.scoring import BHHH, Scoring
from mlejax._solve.trust_region import NearTrustRegion, TrustRegion

AUTO = Safeguarded(Newton(), NearTrustRegion())

_NAMED = {
    "auto": AUTO,
    "newton": Safeguarded(UphillNewton(), Backtracking()),
    "scoring": Safeguarded(Scoring(), TrustRegion()),
    "bhhh": Safeguarded(BHHH(), ImpatientWolfe()),
    "trust_region": Safeguarded(Newton(), TrustRegion()),
    "levenberg": Safeguarded(Newton(), GuardedLevenberg()),
    "bfgs": Safeguarded(Rescaled(BFGS()), GuardedWolfe(c2=0.9)),
    "dfp": Safeguarded(Rescaled(DFP()), GuardedWolfe(c2=0.1)),
    "lbfgs": Safeguarded(Rescaled(LimitedMemory()), GuardedWolfe(c2=0.9)),
    "fletcher_reeves": Safeguarded(Rescaled(RestartedFletcherReeves()), GuardedWolfe(c2=0.1)),
    "polak_ribiere": Safeguarded(Rescaled(RestartedPolakRibiere()), GuardedWolfe(c2=0.1)),
    "adaptive_bound": Safeguarded(UphillNewton(), GuardedBound(AdaptiveBound())),
    "cubic_bound": Safeguarded(UphillNewton(), GuardedBound(CubicBound())),
}
_SCORED_LEVENBERG = Safeguarded(Scoring(), GuardedLevenberg())


def resolve(method: Any, has_expectation: bool) -> Method:
    """The pairing that the `method` argument means for a model with or without an expectation."""
    if isinstance(method, Method):
        return method
    if isinstance(method, Concentrated):
        return OverTheRest.of(resolve(method.method, has_expectation), method.fn)
    if is_optax(method):
        return Method(Optax(method), Full())
    if not (isinstance(method, str) and method in _NAMED):
        raise InputError(f"method is {method!r}. {_remedy(method)}")
    if method == "levenberg" and has_expectation:
        return _SCORED_LEVENBERG
    return _NAMED[method]


def method_name(method: Method) -> str:
    """What a user would call it, which no later version changes."""
    parts, prefix = (method.direction, method.step), "concentrated " * bool(method._closed_form)
    if isinstance(method.direction, Optax) and not method._safeguarded:
        return prefix + "optax"
    for name, named in (*_NAMED.items(), ("levenberg", _SCORED_LEVENBERG)):
        if method._safeguarded and parts == (named.direction, named.step):
            return prefix + name
    return prefix + " with ".join(type(part).__name__ for part in parts)


def _remedy(method: Any) -> str:
    if isinstance(method, Direction | Step):
        return "Pair a direction with a step rule: mle.Method(direction, step)."
    if getattr(method, "__module__", "").startswith("optax") and callable(method):
        return "Call it first, as in optax.adam(0.05)."
    close = difflib.get_close_matches(method.lower(), _NAMED, 1) if isinstance(method, str) else []
    return (f"Did you mean {close[0]!r}? " if close else "") + (
        f"Choose from {', '.join(_NAMED)}, an optax transformation, or an mle.Method."
    )
