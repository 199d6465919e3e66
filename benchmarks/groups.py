"""`fit_groups` on one huge group among thousands of tiny ones, beside the same rows ungrouped.

Each case fits a gamma distribution in a process of its own. The time is the best of three calls
after the first, and the memory is how far the process's peak rose above that of a tiny fit.

    python benchmarks/groups.py [rows of the huge group] [tiny groups]
"""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import mlejax as mle

CASES = ("one fit of all rows", "equal groups", "one huge, many tiny", "ten times the huge")


def peak():
    """The peak resident memory so far, in MB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(case, huge, tiny):
    random = np.random.default_rng(0)
    mle.fit(mle.models.gamma, random.gamma(2, size=10))
    baseline = peak()
    sizes = np.append(random.integers(3, 21, tiny), huge * (10 if case == CASES[3] else 1))
    by = np.repeat(np.arange(tiny + 1), sizes)
    by = random.permutation(np.arange(len(by)) % tiny if case == CASES[1] else by)
    y, times = random.gamma(2, size=len(by)), []
    for _ in range(4):
        start = time.perf_counter()
        if case == CASES[0]:
            fits = mle.fit(mle.models.gamma, y)
        else:
            fits = mle.fit_groups(mle.models.gamma, y, by=by)
        times.append(time.perf_counter() - start)
    print(
        f"{case:20} {len(y):11,} {times[0]:8.1f} {min(times[1:]):8.3f} {peak() - baseline:8.0f} "
        f"{np.sum(fits.converged):6,}/{np.size(fits.converged):,}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", mle.ConvergenceWarning)  # The table counts the failures.
    if sys.argv[1:] and sys.argv[1] in CASES:
        measure(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        sizes = [*sys.argv[1:], *["1000000", "5000"][len(sys.argv) - 1 :]]
        print(
            f"{'':20} {'rows':>11} {'first, s':>8} {'later, s':>8} {'MB':>8} converged", flush=True
        )
        for case in CASES:
            subprocess.run([sys.executable, __file__, case, *sizes], check=True)
