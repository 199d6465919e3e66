"""NIST's 54 nonlinear regression runs through `mle.models.regression`.

Prints the correct digits of the estimates and of the certified standard deviations, which are the
expected-information errors times √(n/(n − p)). The data are read from ../shared/reference.

    python -m benchmarks.nist_regression [names of problems]
"""

import sys
import warnings

import numpy as np

import mlejax as mle
from tests import reference


def digits(values, certified):
    """For each run, the least number of correct digits."""
    certified = np.array(certified)
    return -np.log10(np.max(np.abs(values / certified - 1), axis=-1) + 1e-16)


def main(names):
    runs = estimates_right = errors_right = 0
    for name in names or reference.nist():
        case = reference.nist()[name]
        starts = {"beta": np.array([case.start1, case.start2], float)}
        with warnings.catch_warnings(action="ignore", category=mle.ConvergenceWarning):
            fits = mle.fit_batch(
                mle.models.regression(case.mean),
                case.y,
                case.x,
                init=starts,
                in_axes={"init": 0},
                max_steps=20_000,
            )
            errors = fits.stderr("expected")["beta"]
        n, p = len(case.y), len(case.certified)
        estimates = digits(fits.params["beta"], case.certified)
        deviations = digits(errors * np.sqrt(n / (n - p)), case.certified_sd)
        for i in range(2):
            print(
                f"{name:9} start {i + 1}  {mle.Status(fits.status[i]).name:10}"
                f"{fits.n_steps[i]:6} steps  {estimates[i]:5.1f} {deviations[i]:5.1f} digits",
                flush=True,
            )
        runs += 2
        estimates_right += np.sum(estimates >= 6)
        errors_right += np.sum(deviations >= 4)
    print(
        f"Of {runs} runs: {estimates_right} estimates to six digits, {errors_right} errors to four."
    )


if __name__ == "__main__":
    main(sys.argv[1:])
