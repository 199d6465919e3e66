"""Memory and rate of workload A, from a hundred thousand fits to ten million.

    python benchmarks/scaling.py
    python benchmarks/scaling.py --device gpu --streamed 100000000

Each line comes from a process of its own. Memory is the peak resident size less the data's, read
when the call returns. The stream yields slices of a pool of problems
in turn, so that drawing random numbers is not timed. It needs Linux or macOS.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import jax
from workloads import workload_a

import mlejax as mle

POOL, BLOCK = 200_000, 50_000


def measure(problems, streamed, device):
    workload = workload_a(POOL if streamed else problems)
    model = mle.Model(workload.logpdf, constraints={"scale": mle.constraints.positive})
    y = workload.y

    def blocks():
        for first in range(0, problems, BLOCK):
            yield y[first % POOL :][: min(BLOCK, problems - first)]

    with mle.options(devices=jax.local_devices(backend=device), progress=False):
        mle.fit_batch(model, y[:BLOCK], init=workload.init)
        start = time.perf_counter()
        fits = mle.fit_batch(model, blocks() if streamed else y, init=workload.init)
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return len(fits) / seconds, (peak - y.nbytes) / 1e6, fits.converged.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", default="cpu", help="a JAX platform, such as gpu")
    parser.add_argument("--streamed", type=int, default=10_000_000, help="fits in the long stream")
    parser.add_argument("--one", nargs=2, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(*arguments.one, arguments.device)))
        return
    print("| fits | source | fits a second | MB beyond the data | converged |")
    print("| ---: | --- | ---: | ---: | ---: |")
    lines = []
    for problems, streamed in ((10**5, 0), (10**6, 0), (10**6, 1), (arguments.streamed, 1)):
        command = [sys.executable, *sys.argv, "--one", str(problems), str(streamed)]
        rate, memory, share = json.loads(subprocess.check_output(command))
        source = "iterator" if streamed else "array"
        print(f"| {problems:,} | {source} | {rate:,.0f} | {memory:.0f} | {share:.2%} |", flush=True)
        lines.append((rate, memory))
    print(f"\nFrom 100,000 to 1,000,000 fits, memory grew by {lines[1][1] - lines[0][1]:.0f} MB.")
    print(f"The long stream ran at {lines[3][0] / lines[1][0]:.0%} of the array's rate.")


if __name__ == "__main__":
    main()
