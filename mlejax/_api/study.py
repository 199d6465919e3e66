"""`study`: how an estimator behaves in repeated samples."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._api import fitting
from mlejax._api.multistart import with_defaults
from mlejax._api.samples import Samples, unpadded
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_staging
from mlejax._core.seeds import read_seed
from mlejax._core.statics import hidden, revealed
from mlejax._inference import study as simulation
from mlejax._inference.fitted import in_chunks, is_maximum
from mlejax._inference.study import Figure, average
from mlejax._inputs import data
from mlejax._inputs.effects import take_labels, with_groupings
from mlejax._inputs.entry import entry_point
from mlejax._inputs.formulas import model_for
from mlejax._inputs.merging import has_start
from mlejax._inputs.problems import check_choice
from mlejax._inputs.start import Start, build_start, check_inside, read_params
from mlejax._model.faults import refuse
from mlejax._model.model import Model
from mlejax._model.pinning import as_model
from mlejax._model.simultaneous import Simultaneous, in_part
from mlejax._model.units import units_of
from mlejax._report.summary import Summary, tabulate
from mlejax._results.covariances import is_count, normal_quantile

_BY_REFITS = ("profile", "rstar")
_INTERVALS = ("observed", "expected", "opg", "sandwich", "hc3", *_BY_REFITS)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `study`. A figure has a ``value`` and its Monte Carlo ``error``.

    Both are pytrees like ``params``, with a leading axis for `sizes`. Samples on which an
    estimator failed are left out of its other figures.

    Attributes:
        sizes: The sample sizes; where they were dicts or are drawn, the expected number of rows.
        replicates: The number of samples of each size.
        level: The intervals' nominal coverage.
        bias: The figure for ``"mle"`` and for each rival, by name.
        mse: Likewise, the mean squared error.
        failures: Likewise, the share of samples without an estimate: one number for each size.
        coverage: For each kind of interval, how often it held the true value. A NaN is a miss.
        tails: For each kind, a pair: how often it lay above the true value, and how often below.
    """

    sizes: np.ndarray
    replicates: int
    level: float
    bias: dict[str, Figure]
    mse: dict[str, Figure]
    failures: dict[str, Figure]
    coverage: dict[str, Figure]
    _labels: dict[int, str]
    tails: dict[str, tuple[Figure, Figure]] = dataclasses.field(default_factory=dict)

    def summary(self) -> Summary:
        """The table: a row for each size, parameter and estimator."""

        def cell(figure: Figure, *at: int) -> str:
            value, error = (
                np.concatenate([np.ravel(leaf[at[0]]) for leaf in jax.tree.leaves(part)])[at[1]]
                for part in figure
            )
            digits = 1 - int(np.floor(np.log10(error))) if 0 < error < np.inf else 0
            if np.isnan(value) or 0 <= digits <= 8:
                return "" if np.isnan(value) else f"{value:.{digits}f} ({error:.{digits}f})"
            return f"{value:.5g} ({error:.2g})"

        rows = [["", "estimator", "n", "bias", "MSE", "failures"]]
        rows[0] += [f"coverage, {kind}" for kind in self.coverage]
        for entry, label in self._labels.items():
            for name in self.bias:
                for k, size in enumerate(self.sizes):
                    figures = [cell(own[name], k, entry) for own in (self.bias, self.mse)]
                    covered = [
                        cell(own, k, entry) * (name == "mle") for own in self.coverage.values()
                    ]
                    failed = cell(self.failures[name], k, 0)
                    rows.append([label, name, str(size), *figures, failed, *covered])
        head = [f"Simulation study: {self.replicates:,} samples of each size"]
        foot = [f"Monte Carlo errors are in brackets. Nominal coverage is {self.level:g}."]
        return tabulate(head, rows, foot)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@entry_point
@concrete_float64
def study(
    model: Any,
    params: Any,
    sizes: Any = None,
    *,
    x: Any = None,
    replicates: int = 1000,
    rivals: Mapping[str, Callable[..., Any]] | None = None,
    intervals: str | Sequence[str] | None = None,
    level: float = 0.95,
    seed: Any = 0,
    **options: Any,
) -> Study:
    """Bias, mean squared error, coverage and failures, by simulating from `model` at `params`.

    Each figure is a mean over the samples, with the standard error of that mean (Morris, White and
    Crowther, 2019). Samples are drawn and fitted a chunk at a time.

    Args:
        model: A `Model` with a sampler or a support.
        params: The true values.
        sizes: The sample sizes; by default the number of rows of `x`. With several parts, a size
            is one number for them all or a dict by part. An extended model draws its own.
        x: The covariates, held fixed: a size n uses the first n rows. Or a function ``x(n)``.
        replicates: The number of samples of each size.
        rivals: Other estimators by name: functions ``rival(y)`` or ``rival(y, x)`` of one sample,
            which return a pytree like `params`, or NaN for a failure. They see the same samples:
            many at once if they are written in JAX, and else one at a time.
        intervals: Whose coverage to measure: kinds of `Fit.cov` for Wald intervals, and
            ``"profile"`` and ``"rstar"``. By default, that of the fit's default covariance.
        level: The nominal coverage.
        seed: An integer or a JAX key.
        options: Keywords of `fit`. The start is by default the model's, or else the truth.

    Example:
        >>> import mlejax as mle
        >>> result = mle.study(mle.models.normal, {"loc": 0.0, "scale": 1.0}, 10, replicates=4000)
        >>> result.mse["mle"].value["loc"].round(1)
        array([0.1])
    """
    if is_staging():
        raise InputError("study needs a concrete call. Call it outside jit, vmap and grad.")
    model, key, _ = as_model(model_for(model, x)), read_seed(seed), normal_quantile(level)
    if not is_count(replicates, 2):
        raise InputError(f"replicates is {replicates!r}. Give a whole number, at least 2.")
    options, rivals = with_defaults("study", options), _read_rivals(rivals)
    if options["weights"] is not None or options["record"]:
        raise InputError("study draws unweighted samples, and keeps no paths. Leave those out.")
    if intervals is None:
        intervals = "expected" if options["bias_reduction"] else "observed"
    kinds = [intervals] if isinstance(intervals, str) else list(intervals)
    for kind in kinds:
        check_choice("intervals", kind, _INTERVALS)
    truth = build_start("params", read_params("params", params, model), model.constraints)
    if options["init"] is None and not has_start(model, params):
        options["init"] = params
        check_inside(
            "params, the default init,",
            build_start(
                "params", read_params("params", params), model.constraints, fixed=options["fixed"]
            ),
        )

    results, is_plain = [], not (isinstance(model, Simultaneous) or units_of(model).is_counted)
    designs = list((_plain_designs if is_plain else _designs)(model, truth, sizes, x, key))
    for design in designs:
        chunk = functools.partial(_chunk, model, truth, design, rivals, kinds, level, options)
        numbers = design.rows + len(truth.theta) ** 2
        results.append(_figures(truth, *in_chunks(chunk, replicates, numbers)))
    figures = jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def by_name(part: str, names: list[str]) -> dict[str, Figure]:
        def shape(flat: np.ndarray) -> Any:
            return flat if part == "failures" else revealed(truth.space.unravel(flat))

        return {name: Figure(*map(shape, figures[part][name])) for name in names}

    above, below = by_name("above", kinds), by_name("below", kinds)
    return Study(
        np.array([design.size for design in designs]),
        int(replicates),
        level,
        by_name("bias", ["mle", *rivals]),
        by_name("mse", ["mle", *rivals]),
        by_name("failures", ["mle", *rivals]),
        by_name("coverage", kinds),
        {entry: truth.space.names[entry] for entry in truth.order},
        {kind: (above[kind], below[kind]) for kind in kinds},
    )


def _read_rivals(rivals: Any) -> dict[str, Callable[..., Any]]:
    rivals = {} if rivals is None else rivals
    if not isinstance(rivals, Mapping) or not all(
        isinstance(name, str) and name != "mle" and callable(fn) for name, fn in rivals.items()
    ):
        raise InputError("rivals must be a dict of functions, under names other than 'mle'.")
    return dict(rivals)


class _Design(NamedTuple):
    """`draw` gives the samples of some numbers as ``(y, weights)``, each of so many `rows`."""

    size: int
    rows: int
    x: Any
    draw: Callable[[np.ndarray], tuple[Any, Any]]


def _plain_designs(model: Model, truth: Start, sizes: Any, x: Any, key: Any) -> Iterator[_Design]:
    def draw(size: int, x: Any, numbers: np.ndarray) -> tuple[Any, Any]:
        params, own = truth.space.unravel(truth.theta), jax.random.fold_in(key, size)
        y, _, check = simulation.samples(
            model, params, with_groupings(model, x), size, own, numbers, keeps=True
        )
        refuse("study", check)
        return y, None

    for size, own in _read_designs(model, sizes, x):
        yield _Design(size, size, own, functools.partial(draw, size, own))


def _designs(model: Model, truth: Start, sizes: Any, x: Any, key: Any) -> Iterator[_Design]:
    """For several parts or an extended model. A size is one number, or a dict by part."""
    listed = list(sizes) if np.ndim(sizes) == 1 else [sizes]
    if not listed or callable(x):
        raise InputError("Give sizes as a number or a dict by part, or a list of them; x as data.")
    for at, size in enumerate(listed):
        own, n = x, size
        if isinstance(model, Simultaneous):
            if size is not None and not isinstance(size, Mapping):
                free = [k for k, part in model.parts.items() if not units_of(part).is_counted]
                n = dict.fromkeys(free or model.parts, size)
            n, own = model.by_part("sizes", n), model.by_part("x", x)
            for name in (name for name in own if own[name] is not None):
                with in_part(name):
                    ((n[name], own[name]),) = _read_designs(model.parts[name], n[name], own[name])
            own = {name: part for name, part in own.items() if part is not None} or None
        try:
            params = truth.space.unravel(truth.theta)
            samples = Samples(model, params, own, n, jax.random.fold_in(key, at))
        except InputError as error:
            raise InputError(re.sub(r"\bn (?=is)", "sizes ", str(error))) from None
        shown = size if is_count(size, 1) else round(samples.expected_rows)
        yield _Design(shown, samples.rows, own, samples.padded)


def _read_designs(model: Model, sizes: Any, x: Any) -> list[tuple[int, Any]]:
    """Each sample size with its covariates."""

    def read(x: Any) -> tuple[Any, int]:
        x = jax.tree.map(np.asarray, data.Reader().tree("x", take_labels(model, x)[0]))
        if not (columns := data.columns("x", x, None)):
            raise InputError("x holds no data. Pass arrays with a row per observation.")
        return x, data.count_rows(columns)

    if sizes is None and x is not None and not callable(x):
        sizes = read(x)[1]
    listed = list(sizes) if np.ndim(sizes) == 1 else [sizes]
    if not listed or not all(is_count(size, 1) for size in listed):
        raise InputError(f"sizes is {sizes!r}. Give the sample sizes, such as [20, 100].")
    designs = []
    for size in map(int, listed):
        own, rows = (None, size) if x is None else read(x(size) if callable(x) else x)
        if rows < size:
            raise InputError(f"sizes has {size}, and x has only {rows} rows. Give more rows.")
        designs.append((size, jax.tree.map(lambda leaf, n=size: leaf[:n], own)))
    return designs


def _chunk(
    model: Model,
    truth: Start,
    design: _Design,
    rivals: dict[str, Callable[..., Any]],
    kinds: list[str],
    level: float,
    options: dict[str, Any],
    numbers: np.ndarray,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """For some samples: each estimator's `theta` and success, and where each interval lies."""
    space, x, (y, weights) = truth.space, design.x, design.draw(numbers)
    axes = {"y": 0, "weights": None if weights is None else 0}
    fits = fitting.fit_quietly(model, y, x, **options | {"weights": weights}, in_axes=axes)
    if fits._facts.space.names != space.names:
        raise InputError(f"params has {list(space.names)}, and the fits have {fits.names}.")
    estimates = {"mle": (fits._estimates.theta, is_maximum(fits.status))}
    for name, rival in rivals.items():
        if weights is None:
            theta, given = simulation.estimates(name, rival, space, y, x)
        else:
            theta, given = simulation.estimates_in_turn(name, rival, space, unpadded(y, weights), x)
        estimates[name] = theta, (np.isfinite(theta) | ~given).all(axis=1)

    def covers(kind: str) -> dict[str, np.ndarray]:
        ends = fits.confint(level, kind) if kind in _BY_REFITS else fits.confint(level, kind=kind)
        lower, upper = (
            np.concatenate([leaf.reshape(len(fits), -1) for leaf in jax.tree.leaves(end)], axis=1)
            for end in map(hidden, ends)
        )
        if kind == "expected" and np.isnan(lower[:, fits._facts.space.free]).all():
            fits[int(np.argmax(fits.converged))].cov(kind)  # which raises, with the cause
        inside = (lower <= truth.theta) & (truth.theta <= upper)
        return {"coverage": inside, "above": lower > truth.theta, "below": upper < truth.theta}

    return estimates, {kind: covers(kind) for kind in kinds}


def _figures(truth: Start, estimates: dict[str, Any], covered: dict[str, Any]) -> dict[str, Any]:
    errors = {name: (theta - truth.theta, good) for name, (theta, good) in estimates.items()}
    fitted = estimates["mle"][1]
    with np.errstate(over="ignore"):
        squares = {name: (error**2, good) for name, (error, good) in errors.items()}
    return {
        "bias": {name: average(*own) for name, own in errors.items()},
        "mse": {name: average(*own) for name, own in squares.items()},
        "failures": {name: average(~good, good | True) for name, (_, good) in errors.items()},
    } | {
        part: {kind: average(own[part], fitted) for kind, own in covered.items()}
        for part in ("coverage", "above", "below")
    }
