"""Time several calls fairly on a machine whose speed drifts."""

import time
import warnings
from typing import Any, NamedTuple


class Timing(NamedTuple):
    first: float
    best: float
    result: Any


def race(calls, repeats=1):
    """A `Timing` for each named call: its first time, and the best of three more, in turns."""
    firsts, results, best = {}, {}, dict.fromkeys(calls, float("inf"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, call in calls.items():
            start = time.perf_counter()
            results[name] = call()
            firsts[name] = time.perf_counter() - start
        for _ in range(3):
            for name, call in calls.items():
                # OpenMP's and BLAS's idle threads spin for a while, at the next contender's cost.
                time.sleep(0.2)
                start = time.perf_counter()
                for _ in range(repeats):
                    call()
                best[name] = min(best[name], (time.perf_counter() - start) / repeats)
    return {name: Timing(firsts[name], best[name], results[name]) for name in calls}
