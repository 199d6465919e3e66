"""Every named method on the reference problems: how often it finds the maximum, in how many steps.

Run ``python -m benchmarks.methods {published,r,nist} [method ...]``; it needs the test extras and
../shared/reference. A run succeeds if it is CONVERGED at the reference log-likelihood.
"""

import functools
import sys
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import gammaln, log_ndtr
from jax.scipy.stats import norm

import mlejax as mle
from tests import reference

METHODS = ["auto", "newton", "trust_region", "levenberg", "scoring", "bhhh", "bfgs", "dfp", "lbfgs"]
METHODS += ["fletcher_reeves", "polak_ribiere", "adaptive_bound", "cubic_bound"]
REAL, POSITIVE, COUNTS = mle.support.real, mle.support.positive, mle.support.integers()
TWO, THREE = mle.support.finite([0, 1]), mle.support.finite([0, 1, 2])


class Case(NamedTuple):
    """``logpdf(b, s, y, x)`` has real parameters b and positive ones s, which start as given."""

    name: str
    logpdf: Any
    support: Any
    b: Any
    s: Any
    best: float
    y: Any
    x: Any = None
    weights: Any = None


def regression(name, mean, b, y, x, rss):
    """Normal errors, whose scale starts at that of the start's residuals."""

    def logpdf(b, s, y, x):
        return norm.logpdf(y, mean(b, x), s[0])

    with jax.enable_x64(True):
        fitted = np.asarray(jax.jit(jax.vmap(mean, (None, 0)))(np.array(b, float), x))
    best = -len(y) / 2 * (np.log(2 * np.pi * rss / len(y)) + 1)
    return Case(name, logpdf, REAL, b, [np.sqrt(np.mean((y - fitted) ** 2))], best, y, x)


def nist():
    densities = {}
    for name, p in reference.nist().items():
        for number, start in enumerate((p.start1, p.start2), 1):
            case = regression(f"{name}/{number}", p.mean, start, p.y, p.x, p.rss)
            yield case._replace(logpdf=densities.setdefault(p.model, case.logpdf))


def binary(log_link):
    def logpdf(b, s, y, x):
        return log_link((2 * y - 1) * (b @ x))

    return logpdf


def gamma(b, s, y, x):
    return s[0] * jnp.log(s[1]) + (s[0] - 1) * jnp.log(y) - s[1] * y - gammaln(s[0])


def weibull(b, s, y, x):
    return jnp.log(s[1] / s[0]) + (s[1] - 1) * jnp.log(y / s[0]) - (y / s[0]) ** s[1]


def poisson(eta, y):
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def truncated(b, s, y, x):
    return poisson(jnp.log(s[0]), y) - jnp.log(-jnp.expm1(-s[0]))


def three_levels(lo, hi, y):
    shares = jnp.stack([sigmoid(lo), sigmoid(hi) - sigmoid(lo), sigmoid(-hi)])
    return jnp.log(shares[y.astype(int)])


def negative_binomial(b, s, y, x):
    eta, k = b @ x, s[0]
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return ways + k * jnp.log(k) + y * eta - (y + k) * jnp.log(k + jnp.exp(eta))


def zero_inflated(b, s, y, x):
    count, odds = poisson(b[:6] @ x, y), b[6:] @ x
    return jnp.where(y == 0, jnp.logaddexp(odds, count), count) + log_sigmoid(-odds)


def censored_weibull(b, s, y, x):
    z = (jnp.log(y) - b @ x[:4]) / s[0]
    return x[4] * (z - jnp.log(s[0] * y)) - jnp.exp(z)


def gev(b, s, y, x):
    log_t = jnp.log1p(b[1] * (y - b[0]) / s[0])
    return -jnp.log(s[0]) - (1 + 1 / b[1]) * log_t - jnp.exp(-log_t / b[1])


def mixture(b, s, y, x):
    first, second = norm.logpdf(y, b[1], s[0]), norm.logpdf(y, b[2], s[1])
    return jnp.logaddexp(log_sigmoid(b[0]) + first, log_sigmoid(-b[0]) + second)


def counted(x, *counts):
    """A row for each outcome 0, 1, … at each x, with its count as the weight."""
    outcomes = np.repeat(np.arange(len(counts)), len(x))
    return outcomes, np.concatenate([x] * len(counts)), np.concatenate(counts)


def published():
    """From the published starts, among them those from which raw Newton fails."""
    logit, beetles, cattle = binary(log_sigmoid), reference.BEETLES, reference.CATTLE
    rain, coupons, chlorine = map(reference.classic, ("illinois_rain", "coupons", "chlorine"))
    loss = reference.dataset("MASS", "wtloss")

    def grouped(dose, trials, events):
        return counted(np.column_stack([np.ones_like(dose), dose]), trials - events, events)

    def muon(b, s, y, x):
        return jnp.log((1 + b[0] * y) / 2)

    def virus(b, s, y, x):
        return three_levels(b[0] + b[2] * x, b[1] + b[2] * x, y)

    def decay(b, t):
        return b[0] + b[1] * jnp.exp(-b[2] * t)

    def fading(b, t):
        return b[0] + (0.49 - b[0]) * jnp.exp(-b[1] * (t - 8))

    yield Case("muon", muon, mle.support.interval(-1, 1), [0.6], [], -19.58454, reference.MUON)
    yield Case("rainfall", gamma, POSITIVE, [], [1, 1], 185.34772, rain["inches"])
    yield Case("leukaemia", weibull, POSITIVE, [], [20, 2], -62.09617, reference.LEUKAEMIA)
    y, weights = reference.TRUNCATED.values()
    yield Case(
        "truncated", truncated, mle.support.integers(1), [], [2], -2304.659, y, None, weights
    )
    yield Case("beetles", logit, TWO, [2, 1], [], -186.2354, *grouped(*beetles.values()))
    yield Case("coupons", logit, TWO, [0.15, 0.15], [], -584.3816, *grouped(*coupons.values()))
    rows = counted(
        cattle["log10_titre"] * np.log(10), cattle["dead"], cattle["deformed"], cattle["normal"]
    )
    yield Case("cattle", virus, THREE, [-4.597, -3.145, 0.7405], [], -46.98742, *rows)
    y, days = loss["Weight"].to_numpy(), loss["Days"].to_numpy()
    yield regression("weight loss", decay, [90, 95, 0.005], y, days, 52 * 0.7547057)
    y, weeks = chlorine["chlorine"], chlorine["weeks"]
    yield regression("chlorine", fading, [0.3, 0.02], y, weeks, 0.00500168)


def from_r():
    """From coefficients of 0 and scales of 1, wherever the likelihood is finite there."""

    def ordered(b, s, y, x):
        return three_levels(b[6] - b[:6] @ x, b[6] + s[0] - b[:6] @ x, y)

    def ships(b, s, y, x):
        return poisson(b @ x[:9] + x[9], y)

    for name, logpdf, support, b, s in (
        ("probit", binary(log_ndtr), TWO, [0] * 8, []),
        ("logistic_profile", binary(log_sigmoid), TWO, [0] * 8, []),
        ("poisson_offset", ships, COUNTS, [0] * 9, []),
        ("negative_binomial", negative_binomial, COUNTS, [0] * 7, [1]),
        ("zero_inflated_poisson", zero_inflated, COUNTS, [0] * 12, []),
        ("ordered_logit", ordered, THREE, [0] * 7, [1]),
        ("weibull_censored", censored_weibull, None, [0] * 4, [1]),
        ("gev", gev, None, [3, 0.1], [1]),
        ("normal_mixture", mixture, REAL, [0, 50, 90], [10, 10]),
    ):
        r = reference.r_fit(name)
        extra = [r.data[key] for key in ("offset", "event") if key in r.data]
        x = None if r.X is None else np.column_stack([r.X, *extra])
        yield Case(name, logpdf, support, b, s, r.loglik, r.data["y"], x, r.data.get("weight"))


@functools.cache
def model_of(logpdf, support, has_positive):
    def of_params(p, y, x=None):
        return logpdf(p.get("b"), p.get("s"), y, x)

    constraints = {"s": mle.constraints.positive} if has_positive else None
    return mle.Model(of_params, constraints=constraints, support=support)


def report(cases, method):
    steps, misses = [], []
    for case in cases:
        if method == "scoring" and case.support is None:
            continue
        init = {key: np.array(v, float) for key, v in (("b", case.b), ("s", case.s)) if len(v)}
        model = model_of(case.logpdf, case.support, "s" in init)
        fit = mle.fit(model, case.y, case.x, weights=case.weights, init=init, method=method)
        # The status vouches for the digits; the value only says which maximum this is.
        if fit.converged and fit.loglik > case.best - 0.05:
            steps.append(int(fit.n_steps))
        else:
            misses.append(f"{case.name} {'elsewhere' if fit.converged else fit.status.name}")
    found = f"{len(steps)}/{len(steps) + len(misses)}"
    counts = f"{np.median(steps):7g} {max(steps):6}"
    print(f"{method:16} {found:>6} {counts}  {', '.join(misses)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mle.ConvergenceWarning)
    suite = list({"r": from_r, "nist": nist}.get("".join(sys.argv[1:2]), published)())
    print(f"{'method':16} {'found':>6} {'median':>7} {'most':>6}  misses")
    for name in sys.argv[2:] or METHODS:
        report(suite, name)
