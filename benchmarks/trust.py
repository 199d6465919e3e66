"""Hard fits whose true status is known from mathematics, and how often the verdict differs.

    python -m benchmarks.trust [families] [--scale 0.1] [--float32] [--driver host]

A fit is *false* if it is CONVERGED where no regular maximum exists, *refused* if it is not where
one does, and *misnamed* if it is irregular under the wrong name.
"""

import argparse
import collections
import dataclasses
import functools
import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln
from scipy.optimize import linprog
from scipy.stats import t as student

import mlejax as mle
from mlejax._run import plans

CONVERGED, BOUNDARY, DIVERGED = mle.Status.CONVERGED, mle.Status.BOUNDARY, mle.Status.DIVERGED
positive, glm = mle.constraints.positive, functools.cache(mle.models.glm)


@dataclasses.dataclass(frozen=True)
class Trial:
    """A batch and its true statuses. `own` names the arguments that have a problem axis."""

    title: str
    model: Any
    truth: np.ndarray
    y: Any
    x: Any = None
    init: Any = None
    own: tuple[str, ...] = ()

    def fit(self, **options):
        axes = dict.fromkeys(("y", *self.own), 0)
        with warnings.catch_warnings(action="ignore", category=mle.ConvergenceWarning):
            return mle.fit_batch(
                self.model, self.y, self.x, init=self.init, in_axes=axes, **options
            )


def units(rng, count):
    return 10.0 ** rng.integers(-9, 10, (count, 1))


def logit(p, y, x):
    eta = x @ p["beta"]
    return y * eta - jnp.logaddexp(0.0, eta)


def probit(p, y, x):
    return stats.norm.logcdf((2 * y - 1) * (x @ p["beta"]))


BINARY = {"logit": logit, "probit": probit, "glm": glm("binomial")}


def log_mean(p, y):
    return y * p - jnp.exp(p)


def one_mean(rng, count):
    """The logarithm of a Poisson mean is finite exactly if there is a count."""
    y = rng.poisson(0.3, (count, 4)) * 1.0
    truth = np.where(y.any(axis=1), CONVERGED, DIVERGED)
    yield Trial("Poisson", log_mean, truth, y, init=rng.normal(0, 10, count), own=("init",))


def one_slope(rng, count):
    """Albert and Anderson (1984): a maximum exists exactly if the two classes overlap."""
    for name, rows in ("logit", 4), ("glm", 8), ("probit", 12), ("logit", 30):
        x = rng.standard_normal((count, rows))
        x[::2] = np.round(x[::2])  # Ties make a separation quasi-complete.
        x[:, 0] += np.ptp(x, axis=1) == 0
        y = rng.logistic(size=x.shape) < rng.uniform(0, 4, (count, 1)) * x + rng.normal(
            size=(count, 1)
        )

        def reaches_past(a, b, x=x):
            return np.where(a, x, -np.inf).max(axis=1) > np.where(b, x, np.inf).min(axis=1)

        truth = np.where(reaches_past(y, ~y) & reaches_past(~y, y), CONVERGED, DIVERGED)
        unit = units(rng, count)
        design = np.stack([np.ones_like(x), unit * x], axis=-1)
        start = rng.normal(0, 3, (count, 2)) * rng.integers(0, 2, (count, 1))
        init = {"beta": start / np.c_[np.ones(count), unit]}
        yield Trial(
            f"{name}, {rows} rows", BINARY[name], truth, y * 1.0, design, init, ("x", "init")
        )


def is_separated(y, x):
    """Konis (2007): exactly if some β has (2y − 1)xβ ≥ 0 in every row, and > 0 in one."""
    signed = (2 * y - 1)[:, None] * x
    return linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1)).fun < -1e-7


def many_slopes(rng, count):
    """Separation by linear programming, with continuous and sparse binary columns."""
    for name, rows, size in ("glm", 20, 4), ("logit", 70, 12), ("logit", 160, 30):
        x = np.c_[np.ones(rows), rng.standard_normal((rows, size - 1))]
        x[:, -2:] = np.arange(rows)[:, None] % (rows // 4) == np.arange(2)
        beta = rng.normal(0, 1.5 / np.sqrt(size), (max(count // size // 2, 1), size))
        y = (rng.logistic(size=(len(beta), rows)) < beta @ x.T) * 1.0
        truth = np.array([DIVERGED if is_separated(own, x) else CONVERGED for own in y])
        design = x * units(rng, size).T
        yield Trial(f"{name}, p = {size}", BINARY[name], truth, y, design, {"beta": np.zeros(size)})


def rare_category(rng, count):
    """A category of two rows among 5,000 has a finite effect only if the two differ."""
    x = np.c_[np.ones(5000), rng.standard_normal(5000), np.arange(5000) < 2]
    y = rng.random((max(count // 50, 1), 5000)) < 0.4
    truth = np.where(y[:, 0] != y[:, 1], CONVERGED, DIVERGED)
    for name, model in BINARY.items():
        yield Trial(name, model, truth, y * 1.0, x, {"beta": np.zeros(3)})


def by_group(p, y, x):
    eta = p["level"][x["group"]] + p["slope"] * x["time"]
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def empty_levels(rng, count):
    """A Poisson level is finite exactly if it has a count, once the common slope is."""
    for levels, ready in (3, True), (8, False), (32, False), (32, True), (99, True):
        problems = max(count // levels, 1)
        group, moment = np.repeat(np.arange(levels), 4), np.tile([0, 0, 0, 1.0], levels)
        means = np.exp(rng.normal(0.7, 1, (problems, levels)) + rng.uniform(0, 4, (problems, 1)))
        y = rng.poisson(means[:, group]) * 1.0
        y *= group != rng.integers(0, 2 * levels, (problems, 1))
        y[:, -2:] = np.maximum(y[:, -2:], 1)
        filled = y.reshape(problems, levels, 4).sum(axis=2).all(axis=1)
        truth = np.where(filled, CONVERGED, DIVERGED)
        if ready:
            x = np.c_[np.ones(len(group)), group[:, None] == np.arange(1, levels), moment]
            yield Trial(f"glm, {levels} levels", glm("poisson"), truth, y, x)
        else:
            init = {"level": np.zeros(levels), "slope": 0.0}
            x = {"group": group, "time": moment}
            yield Trial(f"indexed, {levels} levels", by_group, truth, y, x, init)


def negative_binomial(p, y):
    size, mean = p["size"], p["mean"]
    coefficient = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return coefficient - size * jnp.log1p(mean / size) + y * jnp.log(mean / (mean + size))


PLAIN_COUNTS = mle.Model(negative_binomial, constraints=positive)


def dispersion(rng, count):
    """Levin and Reeds (1977): the size is finite exactly if the variance exceeds the mean."""
    for rows, mean, size in (6, 4, 1e9), (30, 10, 1e9), (6, 1e6, 4):
        y = rng.poisson(rng.gamma(size, mean / size, (count, rows)))
        y[:, 0] += 1
        # In whole numbers, so that a tie is exact.
        excess = rows * np.sum(y * y, axis=1) - y.sum(axis=1) ** 2 - rows * y.sum(axis=1)
        truth, title = np.where(excess > 0, CONVERGED, DIVERGED), f"{rows} counts near {mean:g}"
        yield Trial(f"ready, {title}", mle.models.negative_binomial, truth, y * 1.0)
        yield Trial(f"plain, {title}", PLAIN_COUNTS, truth, y * 1.0, init={"mean": mean, "size": 1})


def rises_with_df(y):
    """Whether Student's profile likelihood clearly rises along a grid, by the EM algorithm."""
    loc, variance, profile = y.mean(axis=1, keepdims=True), y.var(axis=1, keepdims=True), []
    for df in np.geomspace(8, 0.6, 24):
        for _ in range(12):
            weights = 1 / (df + (y - loc) ** 2 / variance)
            weights /= weights.sum(axis=1, keepdims=True)
            loc = np.sum(weights * y, axis=1, keepdims=True)
            variance = np.sum(weights * (y - loc) ** 2, axis=1, keepdims=True)
        profile.append(student.logpdf(y, df, loc, np.sqrt(variance)).sum(axis=1))
    return np.all(np.diff(profile, axis=0) < -0.005, axis=0)


def light_tails(rng, count):
    """Student's df is infinite if the likelihood rises all the way to the normal."""
    y = rng.standard_normal((count, 20))
    centred = y - y.mean(axis=1, keepdims=True)
    # The score in 1/df at 0 is a multiple of the excess kurtosis.
    excess = np.mean(centred**4, axis=1) / np.mean(centred**2, axis=1) ** 2 - 3
    clear = (excess > 0.01) | ((excess < -0.5) & rises_with_df(y))
    truth = np.where(excess > 0, CONVERGED, DIVERGED)[clear]
    yield Trial("Student t", mle.models.student_t, truth, (y * units(rng, count))[clear])


def studies(p, y, x):
    return stats.norm.logpdf(y, p["mean"], jnp.sqrt(p["between"] + x))


STUDIES = mle.Model(studies, constraints={"between": positive})


def variance_components(rng, count):
    """With equal known variances v, the one between studies is max(s² − v, 0)."""
    for rows in 4, 50:
        y, unit = rng.standard_normal((count, rows)), units(rng, count)
        truth = np.where(y.var(axis=1) > 1, CONVERGED, BOUNDARY)
        far = 10 ** rng.uniform(-6, 6, count)
        init = {"mean": unit[:, 0] * rng.normal(0, 3, count), "between": unit[:, 0] ** 2 * far}
        known = np.ones(rows) * unit**2
        yield Trial(f"{rows} studies", STUDIES, truth, y * unit, known, init, ("x", "init"))


def tied_samples(rng, count):
    """A family with a scale or a shape has a maximum exactly if two values differ."""
    for name in "gamma", "weibull", "lognormal", "normal", "logistic":
        y = rng.choice([1.0, 3.0, 7.0], (count, 4), p=[0.15, 0.7, 0.15])
        truth = np.where(np.ptp(y, axis=1) > 0, CONVERGED, DIVERGED)
        yield Trial(name, getattr(mle.models, name), truth, y * units(rng, count))


def counts_by_dispersion(p, y, x):
    mean, size = jnp.exp(x @ p["beta"]), 1 / p["dispersion"]
    rising = mle.special.log_rising(size, y)
    return rising - (y + size) * jnp.log1p(mean / size) + y * jnp.log(mean / size)


BY_DISPERSION = mle.Model(counts_by_dispersion, constraints={"dispersion": positive})


def bound_and_level(rng, count):
    """An empty level runs away, whether or not the dispersion is on its bound."""
    x = np.c_[np.ones(8), np.arange(8) >= 4]
    y = np.c_[rng.binomial(20, 0.7, (count // 4 + 1, 4)), np.zeros((count // 4 + 1, 4))]
    init = {"beta": np.zeros(2), "dispersion": 0.5}
    yield Trial("dispersion", BY_DISPERSION, np.full(len(y), DIVERGED), y, x, init)


def edges(rng, count):
    """With a mean for each group, the supremum is on an edge exactly if a group's data are."""
    x = np.c_[np.ones(12), np.repeat(np.eye(3)[:, 1:], 4, axis=0)] * units(rng, 3).T
    y = rng.poisson(rng.gamma(1, size=(count // 4 + 1, 3, 1)), (count // 4 + 1, 3, 4))
    truth = np.where(y.sum(axis=2).all(axis=1), CONVERGED, BOUNDARY)
    yield Trial("identity Poisson", glm("poisson", "identity"), truth, y.reshape(-1, 12) * 1.0, x)
    y = rng.random(y.shape) < 0.6
    truth = np.where(y.all(axis=2).any(axis=1), BOUNDARY, CONVERGED)
    truth = np.where(y.any(axis=2).all(axis=1), truth, DIVERGED)
    yield Trial("log binomial", glm("binomial", "log"), truth, y.reshape(-1, 12) * 1.0, x)


DECAY = mle.models.regression(lambda b, t: b[0] + b[1] * jnp.exp(b[2] * t))


def bent_valleys(rng, count):
    """At three times, a + b·exp(ct) meets any means that bend; on a line it has only a limit."""
    count, t = count // 20 + 1, np.repeat([0.0, 1, 2], 2)
    second = rng.choice([1.0, 0.3, 0.6], count)
    means = np.c_[np.zeros(count), np.ones(count), 1 + second]
    y = np.repeat(means, 2, axis=1) + np.tile([1, -1], 3) * rng.uniform(0.02, 0.2, (count, 1))
    unit = units(rng, count)
    init = {"beta": np.c_[2 * unit, -2 * unit, -rng.uniform(0.2, 2, count)]}
    truth = np.where(second == 1, DIVERGED, CONVERGED)
    yield Trial("decay", DECAY, truth, y * unit, t, init, ("init",))


FAMILIES = {
    family.__name__: family
    for family in (
        one_mean,
        one_slope,
        many_slopes,
        rare_category,
        empty_levels,
        dispersion,
        light_tails,
        variance_components,
        tied_samples,
        bound_and_level,
        edges,
        bent_valleys,
    )
}


def tally(truth, status):
    regular, converged = truth == CONVERGED, status == CONVERGED
    return collections.Counter(
        fits=len(truth),
        regular=int(regular.sum()),
        false=int(np.sum(converged & ~regular)),
        refused=int(np.sum(regular & ~converged)),
        misnamed=int(np.sum(~regular & ~converged & (status != truth))),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"some of: {' '.join(FAMILIES)}")
    parser.add_argument("--scale", type=float, default=1, help="a factor on every count")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--driver", choices=("host", "fused"), help="in place of the plan's choice")
    arguments = parser.parse_args()
    if arguments.driver == "host":
        plans._COMPILING = plans._ONE_BATCH = np.inf
    plan = "cpu" if arguments.driver == "fused" else None
    total = collections.Counter()
    print(f"{'':52}{'fits':>9}{'regular':>9}{'false':>9}{'refused':>9}{'misnamed':>9}")

    def show(title, counts, note=""):
        print(f"{title:52}{''.join(f'{n:9,}' for n in counts.values())}  {note}", flush=True)

    for name in arguments.names or FAMILIES:
        for trial in FAMILIES[name](np.random.default_rng(0), round(55_000 * arguments.scale)):
            start = time.perf_counter()
            with mle.options(precision="float32" if arguments.float32 else "float64", plan=plan):
                status = trial.fit(method=arguments.method).status
            counts = tally(trial.truth, status)
            total.update(counts)
            wrong = collections.Counter(mle.Status(s).name for s in status[status != trial.truth])
            note = f"{time.perf_counter() - start:.0f} s {dict(wrong) or ''}"
            show(f"{name}: {trial.title}", counts, note)
    show("all", total)


if __name__ == "__main__":
    main()
