"""Cox regression with Efron's ties at two sizes, beside lifelines.

Five normal covariates, about 30% censored, and times rounded to three decimals so that many tie.
mlejax's first call includes compilation, and its other time is the best of three further calls.

    python benchmarks/cox.py [rows ...]
"""

import sys
import time

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter

import mlejax as mle


def timed(fn):
    start = time.perf_counter()
    result = fn()
    return time.perf_counter() - start, result


def compare(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 5))
    death = rng.exponential(np.exp(-x @ np.linspace(-0.5, 0.5, 5)))
    dropout = rng.exponential(2.5, rows)
    y = {"time": np.minimum(death, dropout).round(3), "event": death <= dropout}
    frame = pd.DataFrame(x).rename(columns=str).assign(**y)

    (first, fit), *later = (timed(lambda: mle.fit(mle.models.cox(), y, x)) for _ in range(4))
    ours = min(seconds for seconds, _ in later)
    theirs, other = timed(lambda: CoxPHFitter().fit(frame, "time", "event"))
    gap = np.max(np.abs(fit.params["beta"] - other.params_.to_numpy()))
    print(
        f"{rows:9,} rows: mlejax {ours:.3f} s (first call {first:.1f} s, {fit.n_steps} steps), "
        f"lifelines {theirs:.2f} s; estimates differ by {gap:.0e}",
        flush=True,
    )
    return ours


if __name__ == "__main__":
    times = [compare(int(rows)) for rows in sys.argv[1:] or (10_000, 100_000)]
    print("Ratios of successive times:", np.round(np.divide(times[1:], times[:-1]), 1))
