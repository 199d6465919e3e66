"""Check the choice of a covariance, and compute it."""

import dataclasses
import numbers
from statistics import NormalDist
from typing import Any

import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.notices import warn
from mlejax._core.precision import is_traced
from mlejax._core.seeds import read_seed
from mlejax._inference import covariance
from mlejax._inference.covariance import Clusters, Flaw
from mlejax._inference.fitted import Fitted, array_module
from mlejax._inputs.data import check_index
from mlejax._inputs.labels import ranks_of
from mlejax._inputs.nesting import straddling
from mlejax._inputs.problems import check_choice
from mlejax._inputs.refusals import refuse_gaps
from mlejax._likelihood.averaging import count_draws
from mlejax._likelihood.composite import data_sets
from mlejax._model import faults
from mlejax._model.effects.groupings import Grouped
from mlejax._model.simultaneous import Simultaneous, in_part
from mlejax._report.messages import among, listed
from mlejax._results.result import Result
from mlejax._results.two_ways import is_two_way

_DESCRIPTIONS = {
    "observed": "observed information",
    "expected": "expected information",
    "opg": "outer product of the scores",
    "sandwich": "sandwich",
    "hc3": "one-step jackknife (HC3)",
}


@dataclasses.dataclass(frozen=True)
class Choice:
    """The arguments that choose a covariance."""

    kind: str | None = None
    cluster: Any = None
    lags: Any = None
    draws: Any = None
    seed: Any = 0

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Choice":
        for name in keywords:
            check_choice("A keyword", name, tuple(field.name for field in dataclasses.fields(cls)))
        return cls(**keywords)

    @property
    def random(self) -> bool:
        """Whether `draws` or `seed` was given."""
        return not (self.draws is None and type(self.seed) is int and self.seed == 0)

    @property
    def dependent(self) -> bool:
        """Whether the rows are said to be dependent."""
        return self.cluster is not None or self.lags is not None

    def resolve(self, fit: Result) -> str:
        """The kind that is meant."""
        check_choice("kind", self.kind, (None, *_DESCRIPTIONS))
        if self.cluster is not None and self.lags is not None:
            raise InputError("cluster and lags are two different sandwiches. Give one of them.")
        kind = self.kind or ("sandwich" if self.dependent else fit._facts.default_kind)
        if self.dependent and kind != "sandwich":
            raise InputError(f"cluster and lags belong to kind='sandwich', and kind is {kind!r}.")
        if self.random and kind != "expected":
            raise InputError(f"draws and seed belong to kind='expected', and kind is {kind!r}.")
        return kind

    def describe(self, fit: Result) -> str:
        """What a table's footnote calls it."""
        text = (
            _DESCRIPTIONS[self.resolve(fit)] + " of the penalised likelihood" * fit._facts.penalised
        )
        if self.cluster is not None:
            text += ", by cluster" + " in two ways" * is_two_way(fit, self.cluster)
        if self.lags is not None:
            text += f", Newey-West with {self.lags} lags"
        return text + ", for sampling weights" * (fit._facts.sampling and "sandwich" in text)

    def refuse_for(self, what: str) -> None:
        """Refuse any choice, on behalf of something that uses no covariance."""
        if self.kind is not None or self.dependent or self.random:
            raise InputError(
                f"kind, cluster, lags, draws and seed choose a covariance, and {what} uses none. "
                "Leave them out, or use method='wald'."
            )


def factor_of(fit: Result, choice: Choice) -> Any:
    """G with covariance G Gᵀ; None if the fit is too large to have one."""
    kind, facts = choice.resolve(fit), fit._facts
    # A loaded fit holds its default covariance; any other, the one that its search ended with.
    held = facts.default_kind if fit._problem is None or not facts.sampling else "observed"
    if (
        kind == held and not choice.dependent and not choice.random
    ) or fit._estimates.factor is None:
        return fit._estimates.factor
    fitted = fit._fitted(f"The covariance of kind {kind!r}")
    clusters = None if choice.cluster is None else read_clusters(choice.cluster, fit, fitted)
    lags = None if choice.lags is None else _read_lags(choice.lags, fit, fitted)
    draws, key = (
        read_draws(fitted, choice.draws, choice.seed) if kind == "expected" else (None, None)
    )
    if not fitted.space.dimension:
        return fitted.estimates.factor
    if kind == "hc3":
        return covariance.jackknife(fitted)
    if kind == "sandwich":
        factor, constant = covariance.sandwich(fitted, clusters, lags)
        if fitted.xp is np:
            explain_sandwich(fit, factor, constant, "row" if clusters is None else "cluster")
            warn_of_single_rows(fitted, "sandwich")
        return factor
    factor, flaw = covariance.by_information(fitted, kind, draws, key)
    refuse_flaw("kind='expected'", flaw)
    return factor


def explain_sandwich(fit: Result, factor: np.ndarray, constant: np.ndarray, unit: str) -> None:
    lost = np.isnan(factor).any(axis=-1) & ~np.isnan(fit._estimates.factor).any(axis=-1)
    for entries, cause in (
        (
            constant & lost,
            f"the scores do not vary, as when an estimate rests on one {unit}, or fits its rows "
            "exactly. The default covariance needs no such variation",
        ),
        (
            lost & ~constant,
            "a row's score is not finite. mle.check names the row; a usual cause is a jnp.where "
            "whose unused branch is NaN or infinite",
        ),
    ):
        if entries.any():
            names = among(fit._facts.space.names, entries)
            warn(UserWarning(f"The sandwich error is NaN for {names}: {cause}."))


def warn_of_single_rows(fitted: Fitted, what: str) -> None:
    """The variation between rows says nothing of an auxiliary measurement's error."""
    parts = fitted.parts.items()
    names = [
        repr(name)
        for name, own in parts
        if name and own.n_rows == 1 and own.problem.units.divisible
    ]
    if names and len(parts) > 1:
        warn(
            UserWarning(
                f"The {what} leaves out the uncertainty of the part{'s' * (len(names) > 1)} "
                f"{listed(names)}, since one row shows no variation. Its errors may be too small. "
                "The default covariance, profiles and the parametric bootstrap include it."
            )
        )


def read_draws(fitted: Fitted, draws: Any, seed: Any) -> tuple[int | None, Any]:
    """The number of Monte Carlo draws, or None to use the support, and their key."""
    problem = fitted.problem
    for own in data_sets(problem).values():
        refuse_gaps(own)
    return count_draws(problem.model, draws, per_row=problem.x is not None), read_seed(seed)


def refuse_flaw(what: str, flaw: Flaw) -> None:
    """Raise for a single concrete fit whose expectation failed. In a batch the result is NaN."""
    if not is_traced(flaw) and not np.ndim(flaw.fault) and flaw.fault != 0:
        raise InputError(f"{what} needs an expectation that fails here. {faults.explain(*flaw)}")


def is_count(value: Any, least: int) -> bool:
    """Whether `value` is a whole number, and at least `least`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return whole and value >= least


def _read_lags(lags: Any, fit: Result, fitted: Fitted) -> int:
    if not is_count(lags, 0) or lags >= fitted.n_rows:
        raise InputError(f"lags is {lags!r}. Give a whole number from 0 to {fitted.n_rows - 1}.")
    for name, own in fitted.parts.items():
        with in_part(name):
            if isinstance(own.problem.x, Grouped):
                own.problem.units.require_rows("lags", "kind='sandwich' works by group.")
            if own.problem.units.is_counted:
                own.problem.units.require_rows("lags", "Use cluster for rows that come together.")
    if fit._facts.weight_kind is not None:
        raise InputError(
            "lags needs rows in the order of time, which weights do not give. Fit without weights."
        )
    return int(lags)


def read_clusters(cluster: Any, fit: Result, fitted: Fitted) -> Clusters:
    """A code for each row, from labels of any type."""
    cluster = fit._facts.column("cluster", cluster)
    if isinstance(model := fitted.problem.definition, Simultaneous):
        codes = ranks_of(_labels_by_part(model, cluster, fit, fitted))
    else:
        codes = ranks_of(_read_labels(cluster, fit._facts.index, fitted, None))
    return Clusters(codes, fitted.n_rows if is_traced(codes) else int(codes.max(initial=0)) + 1)


def _labels_by_part(model: Simultaneous, cluster: Any, fit: Result, fitted: Fitted) -> Any:
    """A label is one cluster in all the parts. In a part without labels each unit is one."""
    given, labels = model.by_part("cluster", cluster), {}
    # Traced labels are numbers, and the others must stay so to be compared with them.
    xp, seen = (array_module(cluster), None) if is_traced(cluster) else (np, dict[Any, int]())
    for name, own in fitted.parts.items():
        weights = own.problem.weights
        repeats = not (weights is None or fitted.sampling or is_traced(weights)) and (
            not np.isin(weights, (0, 1)).all()
        )
        with in_part(name):
            if given[name] is not None:
                labels[name] = _read_labels(given[name], fit._facts.index[name], own, seen)
            elif repeats and not isinstance(own.problem.x, Grouped):
                raise InputError("cluster has no labels, and the rows have weights. Label them.")
    if not labels:
        raise InputError(f"cluster is empty. Give labels for some of the parts {list(given)}.")
    first = 1 + xp.max(xp.stack([xp.max(own, initial=0) for own in labels.values()]))
    for name, own in fitted.parts.items():
        if name not in labels:
            units = x.units if isinstance(x := own.problem.x, Grouped) else np.arange(own.n_rows)
            labels[name], first = first + units, first + own.n_rows
    lead = np.broadcast_shapes(*(own.shape[:-1] for own in labels.values()))
    each = [xp.broadcast_to(labels[name], (*lead, labels[name].shape[-1])) for name in given]
    return xp.concatenate(each, axis=-1)


def _read_labels(cluster: Any, index: Any, fitted: Fitted, seen: dict[Any, int] | None) -> Any:
    """Labels that can be sorted. With `seen` they are its numbers, and it gains the new ones."""
    rows, size = fitted.n_rows, fitted.batch.size
    if getattr(cluster, "ndim", None) == 1:
        check_index("cluster", cluster, index)
    labels = cluster if is_traced(cluster) else _as_labels(cluster)
    if labels.shape not in ((rows,), (size, rows)):
        either = f"({rows},)" + f" or ({size}, {rows})" * (size is not None)
        raise InputError(f"cluster has shape {labels.shape}, and needs {either}: a label per row.")
    if is_traced(labels):
        return labels

    weights = fitted.problem.weights
    counts = np.asarray(True if weights is None or is_traced(weights) else weights > 0)
    if labels.dtype == object or seen is not None:
        seen = {} if seen is None else seen
        flat = [-1 if _is_null(a) else seen.setdefault(a, len(seen)) for a in labels.flat]
        labels = np.array(flat, int).reshape(np.shape(labels))
        null = labels < 0
    else:
        null = labels != labels
    if (null & counts).any():
        row = np.argmax(null & counts) % rows
        raise InputError(f"cluster has no label in row {row}. Label it, or give it weight 0.")
    if isinstance(x := fitted.problem.x, Grouped) and not (x.structure.is_crossed or is_traced(x)):
        _refuse_split_groups(x, ranks_of(labels), counts)
    return labels


def _refuse_split_groups(x: Grouped, codes: np.ndarray, counts: np.ndarray) -> None:
    split = counts & straddling(np.where(counts, x.units, -1), codes, x.structure.n_units + 1)
    if split.any():
        raise InputError(
            f"cluster splits the group of {x.structure.groupings[-1].name!r} that has row "
            f"{np.argmax(split) % split.shape[-1]}. A cluster must hold whole groups."
        )


def _as_labels(cluster: Any) -> np.ndarray:
    cluster = cluster.to_pylist() if hasattr(cluster, "to_pylist") else cluster  # Arrow
    if isinstance(cluster, list | tuple) and not any(
        isinstance(entry, list) or hasattr(entry, "shape") for entry in cluster[:1]
    ):
        # NumPy would split tuples, and make 1 and "1" the same.
        return np.fromiter(cluster, object, len(cluster))
    return np.asarray(cluster)


def _is_null(label: Any) -> bool:
    return label is None or type(label).__name__ == "NAType" or label != label


def normal_quantile(level: Any) -> float:
    """The z with P(|Z| < z) = `level`."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"level is {level!r}. Give a probability, such as 0.95.")
    return -NormalDist().inv_cdf((1 - float(level)) / 2)
