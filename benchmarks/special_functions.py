"""Nanoseconds per float64 element of XLA's special functions and of their replacements.

Run ``python benchmarks/special_functions.py [name ...]``. Each case is evaluated on a block that
fits the cache and summed over its rows, as in a fit. Times are the best of several runs.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats

from mlejax._jaxpr.rewriting import rewrite
from mlejax._numerics.vectorised.loops import sum_together
from mlejax._run.compiler import jit

ROWS, PROBLEMS, PASSES = 128, 32, 100


def with_derivatives(density):
    """The value and two derivatives in the second argument."""

    def terms(x, p):
        def first(p):
            return jax.jvp(lambda p: density(x, p), (p,), (1.0,))

        (value, slope), (_, curvature) = jax.jvp(first, (p,), (1.0,))
        return value, slope, curvature

    return terms


def alone(function):
    """With a second term, because XLA fuses only a sum of several terms with their computation."""
    return lambda x, p: (function(x * p), x * p)


CASES = {
    "exp (not replaced)": alone(jnp.exp),
    "expm1 (not replaced)": alone(jnp.expm1),
    "tanh (not replaced)": alone(jnp.tanh),
    "logistic (not replaced)": alone(lax.logistic),
    "log": alone(jnp.log),
    "log1p": alone(jnp.log1p),
    "softplus": alone(jax.nn.softplus),
    "pow": lambda x, p: ((x * p) ** p, x * p),
    "lgamma": alone(special.gammaln),
    "digamma": alone(special.digamma),
    "trigamma": alone(lambda x: special.polygamma(1, x)),
    "erf": alone(special.erf),
    "erfc": alone(special.erfc),
    "log_ndtr": alone(lambda x: special.log_ndtr(x - 2)),
    "logistic, 2 derivatives": with_derivatives(lambda x, p: stats.logistic.logpdf(x, p)),
    "Weibull, 2 derivatives": with_derivatives(lambda x, p: p * jnp.log(x / p) - (x / p) ** p),
    "gammaln, 2 derivatives": with_derivatives(lambda x, p: special.gammaln(x + p)),
    "probit, 2 derivatives": with_derivatives(lambda x, p: stats.norm.logcdf(x - p)),
}


def measure(terms, x, p):
    """Nanoseconds per element, and seconds for the first call."""

    def one_pass(p):
        values = jax.vmap(jax.vmap(terms, (0, None)))(x, p)
        return jax.vmap(sum_together)(values)

    run = jit(lambda p: lax.map(one_pass, p))
    times = []
    for _ in range(8):
        start = time.perf_counter()
        jax.block_until_ready(run(p))
        times.append(time.perf_counter() - start)
    return 1e9 * min(times) / (ROWS * PROBLEMS * PASSES), times[0]


def main(names):
    random = np.random.default_rng(0)
    x = jnp.asarray(random.gamma(2.0, size=(PROBLEMS, ROWS)))
    p = jnp.asarray(random.uniform(0.5, 2.0, size=(PASSES, PROBLEMS)))
    print(f"{'':26}{'XLA ns':>9}{'ours ns':>9}{'XLA first s':>13}{'ours first s':>13}")
    for name, terms in CASES.items():
        if not names or any(name.startswith(start) for start in names):
            theirs, ours = measure(terms, x, p), measure(rewrite(terms), x, p)
            print(f"{name:26}{theirs[0]:9.2f}{ours[0]:9.2f}{theirs[1]:13.2f}{ours[1]:13.2f}")


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(sys.argv[1:])
