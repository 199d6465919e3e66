"""`Bootstrap`: refits to resampled data, and the errors and intervals that they give."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import ConvergenceWarning, InputError
from mlejax._core.notices import warn
from mlejax._core.precision import concrete_float64, is_traced
from mlejax._core.seeds import read_seed
from mlejax._core.statics import hidden
from mlejax._inference import bootstrap as refits
from mlejax._inference import delta, percentiles
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import Fitted, array_module, is_maximum
from mlejax._inference.resampling import Scheme
from mlejax._inputs.problems import check_choice
from mlejax._likelihood.composite import Composite
from mlejax._likelihood.counts import refuse_covariates, room_for
from mlejax._model import faults, support
from mlejax._model.effects.groups import Groups
from mlejax._model.simultaneous import in_part
from mlejax._report.messages import among, counts
from mlejax._results.covariances import (
    is_count,
    normal_quantile,
    read_clusters,
    warn_of_single_rows,
)
from mlejax._results.result import Result

_MAX_UNFOLDED_ROWS = 10**8


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["_fit", "_theta", "_status", "_codes", "_key"],
    meta_fields=["_scheme", "_quantity"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The replicates of a fit, from `Fit.bootstrap`. In a batch a problem axis comes first.

    A replicate that failed is NaN in `params` and counts in `n_failed`; the errors and intervals
    come from the others. One that ends on a bound is an estimate like any other.
    """

    _fit: Result
    _theta: Any
    _status: Any
    _codes: Any
    _key: Any
    _scheme: Scheme
    _quantity: Quantity

    @property
    def params(self) -> Any:
        """The replicates along an axis of every leaf: of the parameters, or of what is derived."""
        return self._quantity.shaped(self._values())

    @property
    def status(self) -> Any:
        """Each refit's `Status`, as an integer."""
        return self._status.copy()

    @property
    def n_failed(self) -> Any:
        """How many refits ended neither ``CONVERGED`` nor ``BOUNDARY``."""
        return (~is_maximum(self._status)).sum(axis=-1)

    @concrete_float64
    def _values(self) -> Any:
        values = self._quantity.values(self._theta)
        return array_module(values).where(is_maximum(self._status)[..., None], values, np.nan)

    @concrete_float64
    def derive(self, fn: Callable[[Any], Any]) -> "Bootstrap":
        """The same replicates, of ``fn(params)``."""
        inner = self._quantity.function
        whole = fn if inner is None or not callable(fn) else functools.partial(_after, fn, inner)
        return dataclasses.replace(self, _quantity=Quantity.of(self._quantity.space, whole))

    def _root(self) -> Any:
        root = percentiles.deviations(self._values(), is_maximum(self._status))
        return array_module(root).where(self._is_stuck()[..., None], np.nan, root)

    @concrete_float64
    def _is_stuck(self) -> Any:
        """The entries that should vary between replicates and never do; with a warning."""
        good, xp = is_maximum(self._status), array_module(self._theta)

        def is_constant(values: Any) -> Any:
            size = xp.max(xp.where(good[..., None], abs(values), 0), axis=-2)
            spread = delta.lengths(percentiles.deviations(values, good))
            return spread <= 64 * np.finfo(values.dtype).eps * size

        stuck = is_constant(self._theta) & xp.broadcast_to(
            self._quantity.space.free, self._fit._estimates.theta.shape
        )
        if self._quantity.fn is not None:
            slopes = self._quantity.jacobian(self._fit._estimates.theta)
            stuck = is_constant(self._values()) & ((slopes != 0) & stuck[..., None, :]).any(axis=-1)
        if xp is np and stuck.any():
            warn(
                UserWarning(
                    f"The bootstrap's error is NaN for {among(self._quantity.names, stuck)}: every "
                    "replicate is the same, as on a bound or from one row. Use a profile."
                )
            )
        return stuck

    def cov(self) -> Any:
        """The covariance matrix of the replicates, in ``ravel_pytree(params)`` order."""
        return delta.gram(self._root())

    def stderr(self) -> Any:
        """The standard deviation of the replicates, in the shape of the estimates."""
        return self._quantity.shaped(delta.lengths(self._root()))

    @concrete_float64
    def confint(self, level: float = 0.95, method: str = "percentile") -> tuple[Any, Any]:
        """``(lower, upper)``, each in the shape of the estimates.

        ``"percentile"`` gives the replicates' quantiles; ``"basic"`` reflects them about the
        estimate; ``"normal"`` is the estimate ± z·stderr; and ``"bca"`` moves the quantiles'
        levels to allow for bias and skewness (Efron, 1987).
        """
        method = method.lower() if isinstance(method, str) else method
        check_choice("method", method, ("percentile", "basic", "normal", "bca"))
        z, values, good = normal_quantile(level), self._values(), is_maximum(self._status)
        estimate = self._quantity.values(self._fit._estimates.theta)
        xp, stuck = array_module(values), self._is_stuck()
        errors = delta.lengths(percentiles.deviations(values, good))
        scores = [xp.full_like(estimate, side * z) for side in (-1, 1)]
        if method == "bca":
            fitted, key = self._fit._fitted("A BCa interval"), jax.random.wrap_key_data(self._key)
            if self._scheme.kind == "cases" and self._codes is None:
                for own in fitted.parts.values():
                    if isinstance(units := own.problem.units, Groups):
                        units.require_rows("BCa over several parts", "Resample with cluster=.")
            acceleration = refits.acceleration(
                fitted, self._scheme, self._codes, key, good.shape[-1], self._quantity
            )
            scores = [
                percentiles.bca_score(values, good, estimate, acceleration, a) for a in (-z, z)
            ]
            if fitted.xp is np:
                lost = np.isnan(scores[0] + scores[1]) & (errors > 0) & ~stuck
                _warn_of_lost_bca(self._quantity.names, lost)
        if method == "normal":
            lower, upper = (estimate + score * errors for score in scores)
        else:
            lower, upper = (percentiles.quantile(values, good, score) for score in scores)
        if method == "basic":
            lower, upper = 2 * estimate - upper, 2 * estimate - lower
        lower, upper = (xp.where(stuck, np.nan, end) for end in (lower, upper))
        return self._quantity.shaped(lower), self._quantity.shaped(upper)

    def __repr__(self) -> str:
        if not isinstance(self._status, np.ndarray):
            return f"<Bootstrap of kind {self._scheme.kind!r}>"
        return f"<Bootstrap of kind {self._scheme.kind!r}: {counts(self._status)}>"


def _after(outer: Callable[[Any], Any], inner: Callable[[Any], Any], params: Any) -> Any:
    return outer(inner(hidden(params)))


@concrete_float64
def bootstrap(fit: Result, n: Any, kind: str, cluster: Any, seed: Any) -> Bootstrap:
    check_choice("kind", kind, ("cases", "parametric", "residual"))
    if not is_count(n, 2):
        raise InputError(f"n is {n!r}. Give the number of replicates, at least 2, such as 1000.")
    if fit._facts.bias_reduced:
        raise InputError("A fit with bias_reduction offers Wald inference only, and no bootstrap.")
    fitted, key = fit._fitted("A bootstrap"), read_seed(seed)
    if fitted.batch.size == 0:
        raise InputError("This batch is empty, so there is nothing to resample.")
    weights = fitted.problem.weights
    if weights is not None and not is_traced(weights):
        weights = np.asarray(weights)
        if not fitted.sampling and (weights != np.round(weights)).any():
            raise InputError(
                "A bootstrap needs weights that are whole frequencies. If they are survey weights, "
                "fit with weight_kind='sampling'."
            )
    if kind == "cases":
        scheme, codes = _by_cases(fit, fitted, weights, cluster)
    elif cluster is not None:
        raise InputError(f"cluster belongs to kind='cases', and kind is {kind!r}.")
    elif isinstance(fitted.problem, Composite):
        scheme, codes = Scheme(kind), None
    else:
        scheme, codes = _by_model(fit, fitted, weights, kind), None
    if isinstance(fitted.problem, Composite):
        scheme = dataclasses.replace(scheme, parts=tuple(_by_part(fit, fitted, kind)))

    theta, status, check = refits.replicates(fitted, scheme, codes, key, int(n))
    if fitted.xp is np:
        if kind != "parametric":
            warn_of_single_rows(fitted, f"{kind} bootstrap")
        if not np.ndim(check.fault) and check.fault:
            raise InputError(
                f"The {kind} bootstrap cannot use this model. {faults.explain(*check)}"
            )
        if (failed := ~is_maximum(status)).any():
            _warn_of_failures(fitted, status[failed], status.size)
    return Bootstrap(fit, theta, status, codes, jax.random.key_data(key), scheme, fit._quantity)


def _warn_of_failures(fitted: Fitted, failures: np.ndarray, total: int) -> None:
    effect = (
        "errors and intervals use the rest, and may be too narrow"
        if is_maximum(fitted.estimates.status).all()
        else "a fit that is itself no maximum has no replicates"
    )
    warn(
        ConvergenceWarning(
            f"{len(failures):,} of {total:,} bootstrap replicates failed: {counts(failures)}. "
            f"They are NaN in params and counted in n_failed; {effect}."
        )
    )


def _warn_of_lost_bca(names: list[str], lost: np.ndarray) -> None:
    if lost.any():
        which = among(names, lost)
        warn(
            UserWarning(
                f"An end of the BCa interval is NaN for {which}: the replicates lie on one side of "
                "the estimate, or are too skewed for this level. Use method='percentile'."
            )
        )


def _by_part(fit: Result, fitted: Fitted, kind: str) -> Iterator[Scheme]:
    for number, (name, part) in enumerate(fitted.parts.items()):
        units, weights = part.problem.units, part.problem.weights
        with in_part(name):
            if kind == "cases":
                yield _by_cases(fit, part, weights, None)[0]
            elif kind == "parametric" and units.is_counted:
                yield Scheme(kind, rows=_room(fitted, part, number))
            else:
                yield _by_model(fit, part, weights, kind)


def _room(fitted: Fitted, part: Fitted, number: int) -> int:
    """Rows enough for any sample of an extended part."""
    _check_draws(part, None, "parametric")
    refuse_covariates(part.problem.x)
    if fitted.xp is not np:  # If that is too few, the replicates fail.
        return room_for(2 * part.n_rows + 10)
    totals = fitted.each(refits.totals)[..., number]
    return room_for(np.max(totals, initial=0, where=is_maximum(fitted.estimates.status)))


def _by_cases(fit: Result, fitted: Fitted, weights: Any, cluster: Any) -> tuple[Scheme, Any]:
    if not (units := fitted.problem.units).takes_weights:
        units.require_rows(
            "The cases bootstrap",
            "Use kind='parametric' with a sampler, or give its logpdf a `weights` keyword.",
        )
    if isinstance(units, Groups):
        units.require_units(x := fitted.problem.x, "The cases bootstrap", "Use kind='parametric'.")
        if cluster is None:
            return Scheme("cases", x.structure.n_units), x.units
    if cluster is not None:
        codes, count = read_clusters(cluster, fit, fitted)
        return Scheme("cases", count), codes
    has_frequencies = fit._facts.weight_kind == "frequency" and weights is not None
    repeated = has_frequencies and (is_traced(weights) or np.any(weights > 1))
    return Scheme("cases", None if repeated else fitted.n_rows), None


def _check_draws(fitted: Fitted, weights: Any, kind: str) -> None:
    units = fitted.problem.units
    if fitted.sampling or not (units.by_row or weights is None):
        raise InputError(
            f"The {kind} bootstrap cannot reproduce sampling weights, or those of a joint model. "
            "Use kind='cases'."
        )
    if not units.can_draw:
        other = " kind='cases' needs no draws of y." * units.takes_weights
        raise InputError(f"The {kind} bootstrap needs {units.sources}.{other}")


def _by_model(fit: Result, fitted: Fitted, weights: Any, kind: str) -> Scheme:
    _check_draws(fitted, weights, kind)
    if kind == "residual":
        _check_residuals(fitted)
    if weights is None:
        return Scheme(kind)
    if fit._facts.weight_kind is None:
        return Scheme(kind, rows=fitted.n_rows)
    if is_traced(weights) or (rows := int(weights.sum(axis=-1).max())) > _MAX_UNFOLDED_ROWS:
        raise InputError(
            f"The {kind} bootstrap draws a y for each unit of weight, so the weights must be "
            f"concrete, with a sum of at most {_MAX_UNFOLDED_ROWS:,}. Use kind='cases'."
        )
    return Scheme(kind, rows=max(rows, 1))


def _check_residuals(fitted: Fitted) -> None:
    model, leaves = fitted.problem.model, jax.tree.leaves(fitted.problem.y)
    scalar = len(leaves) == 1 and np.prod(leaves[0].shape[1 + fitted.batch.mapped[0] :]) == 1
    # With only a sampler, whole numbers are the one sign that y is no real number.
    real = leaves[0].dtype.kind == "f" if model.support is None else model.support == support.real
    fitted.problem.units.require_rows("The residual bootstrap", "Use kind='parametric'.")
    if not scalar or not real:
        raise InputError(
            "The residual bootstrap needs independent rows with a scalar y on the whole real line "
            "(support=mle.support.real). Use kind='parametric' or 'cases'."
        )
