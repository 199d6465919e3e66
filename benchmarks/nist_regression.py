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
    """The least number of correct digits."""
    return -np.log10(np.max(np.abs(values / np.array(certified) - 1)) + 1e-16)


def main(names):
    runs = estimates_right = errors_right = 0
    for name in names or reference.nist():
        case = reference.nist()[name]
        model, n, p = mle.models.regression(case.mean), len(case.y), len(case.certified)
        for number, start in enumerate((case.start1, case.start2), 1):
            with warnings.catch_warnings(action="ignore", category=mle.ConvergenceWarning):
                fit = mle.fit(model, case.y, case.x, init={"beta": start})
            try:
                errors = fit.stderr("expected")["beta"] * np.sqrt(n / (n - p))
            except mle.InputError:  # Lanczos1's sigma is a few hundred ulps of its mean.
                errors = np.nan
            estimates = digits(fit.params["beta"], case.certified)
            deviations = digits(errors, case.certified_sd)
            print(
                f"{name:9} start {number}  {mle.Status(fit.status).name:10}{fit.n_steps:6} steps  "
                f"{estimates:5.1f} {deviations:5.1f} digits",
                flush=True,
            )
            runs += 1
            estimates_right += estimates >= 6
            errors_right += deviations >= 4
    print(
        f"Of {runs} runs: {estimates_right} estimates to six digits, {errors_right} errors to four."
    )


if __name__ == "__main__":
    main(sys.argv[1:])
