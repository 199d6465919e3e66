"""Predictions at new covariates, with their intervals."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mlejax._core.arrow_factor import densely, is_arrow
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_staging, is_traced
from mlejax._core.seeds import read_seed
from mlejax._inference import bootstrap as refits
from mlejax._inference.arrow_forecast import forecast_by_groups
from mlejax._inference.delta import lengths, propagate
from mlejax._inference.fitted import Fitted, in_chunks, is_maximum, varied
from mlejax._inference.resampling import Scheme
from mlejax._inputs import data
from mlejax._inputs.effects import read_new
from mlejax._inputs.formulas import encode_new
from mlejax._inputs.lookups import check_covariates
from mlejax._likelihood import effects
from mlejax._likelihood.effects import NewEffects
from mlejax._likelihood.forecast import Forecast, forecast, future_quantiles, quantile_forecast
from mlejax._likelihood.problem import Problem
from mlejax._model.effects.conditional import Given
from mlejax._model.effects.marginal import Marginal, WithCovariates, WithEffects
from mlejax._model.faults import refuse
from mlejax._model.model import Model
from mlejax._model.pinning import of_covariates, pinned_function
from mlejax._model.row import form_of
from mlejax._model.simultaneous import Simultaneous
from mlejax._model.snapshots import Forms, Snapshot, Use
from mlejax._report import frames
from mlejax._results.covariances import normal_quantile
from mlejax._results.effects import width_for, with_ranks
from mlejax._results.means import limiting_slopes
from mlejax._results.result import Result
from mlejax._run.batch import Batch, pinned
from mlejax._run.blocks import map_problems
from mlejax._run.widths import block_width

# A prediction interval rests on this many draws of the parameters, and of y at each of them.
_PARAMETER_DRAWS, _OUTCOME_DRAWS = 400, 50
# With more rows than this the normal approximation costs under 0.5% of coverage. And the refits
# of a larger fit, by rows × parameters², would take minutes.
_ROWS_PER_PARAMETER, _MOST_WORK = 50, 1e7


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """What `Fit.predict` returns: a value for each row of the new x, and its uncertainty.

    In a batch the problem axis comes first. `kind`, `cluster` and `lags` choose the covariance of
    the estimates, as in `Fit.cov`. A row of x with a missing value gives NaN.
    """

    _fit: Result
    _forecast: Forecast
    _x: Any
    _gaps: np.ndarray
    _index: Any
    _is_mean: bool
    _effects: NewEffects | None = None

    @property
    def estimate(self) -> Any:
        """The predicted values."""
        return self._forecast.value.copy()[()]

    def stderr(self, kind: str | None = None, *, cluster: Any = None, lags: Any = None) -> Any:
        """The standard errors of `estimate`, by the delta method."""
        factor = self._fit._factor(kind, cluster=cluster, lags=lags)
        value, slopes = self._forecast[:2]
        if factor is None:
            return np.full(value.shape, np.nan)[()]
        if callable(slopes):
            errors = slopes(factor).reshape(value.shape)
        else:
            slopes = slopes.reshape(*factor.shape[:-2], -1, slopes.shape[-1])
            free = np.where(self._fit._facts.space.free, slopes, 0)
            free = limiting_slopes(self._fit, free) if self._is_mean else free
            errors = lengths(propagate(free, factor)).reshape(value.shape)
        if self._forecast.variance is not None:
            errors = np.sqrt(errors**2 + self._forecast.variance)
        return np.where(np.isnan(value), np.nan, errors)[()]

    def confint(
        self, level: float = 0.95, *, kind: str | None = None, cluster: Any = None, lags: Any = None
    ) -> tuple[Any, Any]:
        """``(lower, upper)``: Wald intervals for `estimate`.

        A mean whose support has a bound, or two, is taken to the log or the logit scale first, so
        that its interval stays inside. For a log or logit link this is the usual interval.
        """
        from scipy.special import expit

        margin = normal_quantile(level) * self.stderr(kind, cluster=cluster, lags=lags)
        value, _, lo, hi = self._forecast[:4]
        above, below = value - lo, hi - value

        def end(step: Any) -> Any:
            odds = np.log(above / below) + step * (1 / above + 1 / below)
            choices = {
                (True, True): lo + (hi - lo) * expit(odds),
                (True, False): lo + above * np.exp(step / above),
                (False, True): hi - below * np.exp(-step / below),
            }
            usable = (above > 0) & (below > 0)
            cases = [usable & (np.isfinite(lo) == a) & (np.isfinite(hi) == b) for a, b in choices]
            return np.select(cases, list(choices.values()), np.clip(value + step, lo, hi))[()]

        with np.errstate(all="ignore"):
            return end(-margin), end(margin)

    @concrete_float64
    def interval(
        self,
        level: float = 0.95,
        *,
        kind: str | None = None,
        cluster: Any = None,
        lags: Any = None,
        seed: Any = 0,
    ) -> tuple[Any, Any]:
        """``(lower, upper)``: prediction intervals, which hold a new y with probability `level`.

        They are quantiles of 20,000 simulated outcomes: 50 at each of 400 draws of the parameters,
        on the unconstrained scale (King, Tomz and Wittenberg, American Journal of Political Science
        44, 2000). Those come from the normal approximation; or, with under 50 rows per parameter,
        from the bootstrap-t, which in a normal regression gives Student's interval. The model needs
        a support or a sampler.
        """
        normal_quantile(level)
        fit, (problem, like) = self._fit, template(self._fit)
        remedy = "confint gives the interval of the predicted quantity."
        if not problem.units.by_row:
            problem.units.require_rows("interval", remedy)
        if not self._is_mean:
            raise InputError(f"interval is for a new y, so it takes no fn or quantile. {remedy}")
        if level > 0.999:
            raise InputError(f"level is {level}, and 20,000 draws resolve up to 0.999. Lower it.")
        factor = fit._factor(kind, cluster=cluster, lags=lags)
        if factor is None:
            raise InputError("interval needs a covariance, and this fit is too large to have one.")
        first, second = jax.random.split(read_seed(seed))
        fitted, factor = fit._fitted("interval"), densely(factor)
        normals = _balanced_normals(first, factor.shape[-1])
        shared = self._x, like, second, np.array([1 - level, 1 + level]) / 2
        own = fit._estimates.theta, factor, self._effects
        model, batch = _over_problems(fit, None if self._effects else self._x, shared, own)

        def quantiles(index: Any) -> Any:
            part = batch if index is None else batch.take(index)
            own = _pivots(fit, fitted if index is None else fitted.select(index), first, normals)
            at = len(jax.tree.leaves(part.tree[:2]))
            flags = *part.mapped[:at], index is not None, *part.mapped[at:]
            tree = shared, (*part.tree[1], own), part.tree[2]
            settings = model, problem.space, _OUTCOME_DRAWS, getattr(problem.x, "structure", None)
            return map_problems(future_quantiles, settings, Batch(tree, flags), 1)

        size = batch.size
        ends, check = quantiles(None) if size is None else in_chunks(quantiles, size, normals.size)
        if batch.size is None:
            refuse("interval", check)
        ends = _blanked(fit, self._gaps, ends)
        return ends[..., 0][()], ends[..., 1][()]

    def to_frame(
        self, level: float = 0.95, *, kind: str | None = None, cluster: Any = None, lags: Any = None
    ) -> Any:
        """A pandas frame of `estimate`, `stderr` and `confint`, indexed like the new data."""
        options = {"kind": kind, "cluster": cluster, "lags": lags}
        lower, upper = self.confint(level, **options)
        columns = {"estimate": self.estimate, "stderr": self.stderr(**options)}
        shape, indexes = list(self._forecast.value.shape), []
        if np.ndim(self._fit._estimates.status):
            indexes.append(self._fit._index())
            del shape[0]
        if self._x is not None:
            rows = frames.named_index(range(shape.pop(0)), "row")
            indexes.append(rows if self._index is None else self._index)
        if shape or not indexes:
            indexes.append(frames.named_index(range(int(np.prod(shape))), "entry"))
        return frames.long_frame(columns | {"lower": lower, "upper": upper}, *indexes)

    def __repr__(self) -> str:
        return f"<Prediction: {np.array2string(np.asarray(self.estimate), threshold=8)}>"


def _pivots(fit: Result, fitted: Fitted, key: Any, normals: np.ndarray) -> np.ndarray:
    """Standardised draws of the parameters: by refits in a small sample, and else `normals`."""
    estimates, size, facts = fitted.estimates, fitted.space.dimension, fit._facts
    pivots = np.array(np.broadcast_to(normals, np.shape(estimates.status) + normals.shape))
    weights = fitted.problem.weights
    is_small = (estimates.n_obs < _ROWS_PER_PARAMETER * size) & (
        estimates.n_obs * size**2 < _MOST_WORK
    )
    whole = weights is None or np.array_equal(weights, np.round(weights))
    # A refit must be the same estimator, on a sample of the same size.
    if not (is_small.any() and whole) or facts.sampling or facts.bias_reduced:
        return pivots
    small = fitted.select(np.flatnonzero(is_small)) if is_small.ndim else fitted
    scheme = Scheme(
        "parametric", rows=None if weights is None else int(np.max(small.estimates.n_obs))
    )
    pivots[is_small] = refits.pivots(small, scheme, key, normals)
    return pivots


def _balanced_normals(key: Any, size: int) -> np.ndarray:
    """Normal draws with a mean of exactly 0 and, if there are enough, a covariance of exactly I."""
    half = np.asarray(jax.random.normal(key, (_PARAMETER_DRAWS // 2, size)))
    if size <= len(half):
        half = np.linalg.qr(half)[0] * np.sqrt(len(half))
    return np.concatenate([half, -half])


def template(fit: Result) -> tuple[Problem, Any]:
    """The shapes of one of the fit's problems, and zeros in the form of a row of its y."""
    problem = fit._batch.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype))
    row = jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), problem.y)
    return problem, form_of(row)


def _over_problems(fit: Result, x: Any, shared: Any, own: Any) -> tuple[Model, Batch]:
    """The model for these covariates, and the batch of ``(shared, own, the model's values)``."""
    batch = pinned(fit._batch if x is None else varied(fit._batch, {}, x=x))
    values, is_batch = batch.tree.values, bool(np.ndim(fit._estimates.status))
    flags = [False] * len(jax.tree.leaves(shared)) + [is_batch] * len(jax.tree.leaves(own))
    flags += batch.mapped[len(batch.mapped) - len(jax.tree.leaves(values)) :]
    return batch.tree.definition, Batch((shared, own, values), tuple(flags))


def _blanked(fit: Result, gaps: np.ndarray, values: np.ndarray) -> np.ndarray:
    values = np.array(values)
    if gaps.any():
        values[(slice(None),) * np.ndim(fit._estimates.status) + (gaps,)] = np.nan
    return values


def _read_new(x: Any, fitted: Any, own: bool) -> tuple[Any, np.ndarray]:
    """The checked covariates, with a complete row in place of each that has a gap; and the gaps."""
    x = data.Reader().tree("x", x)
    columns = data.columns("x", x, None)
    if not columns or not (rows := data.count_rows(columns)):
        raise InputError("x holds no data. Pass a row of covariates for each prediction.")
    if not own:
        if isinstance(x, dict) and isinstance(fitted, dict) and x.keys() > fitted.keys():
            x = {key: x[key] for key in fitted}
            columns = data.columns("x", x, None)
        new, old = (jax.tree.map(lambda a: list(a.shape[1:]), tree) for tree in (x, fitted))
        if new != old:
            raise InputError(
                f"A row of x has shape {new}, where the fit had {old}. Pass new rows of that form."
            )
    gaps = np.zeros(rows, bool)
    for column in columns:
        gaps |= False if (missing := data.missing_rows(column)) is None else missing
    if gaps.any():
        x = jax.tree.map(lambda a: a[np.where(gaps, np.argmin(gaps), np.arange(rows))], x)
    return x, gaps


def _check_new_codes(fit: Result, fn: Any, x: Any, like: Any) -> None:
    """As a fit checks its own, at the estimates of any one problem."""
    one = fit[int(np.argmax(fit.converged))] if np.ndim(fit._estimates.status) else fit
    problem = one._problem
    if fn is None and not problem.model.joint:
        model = pinned(varied(one._batch, {}, x=x)).tree.model
        fn = pinned_function(model, "mean") or pinned_function(model, "logpdf")
    check_covariates(fn, problem.space, one._estimates.theta, like, x)


@concrete_float64
def predict(fit: Result, x: Any = None, fn: Any = None, quantile: Any = None) -> Prediction:
    """E[y | x], a quantile or ``fn(params, x)``, for each row of `x`; see `Fit.predict`."""
    if is_traced(fit, x) or is_staging():
        raise InputError("predict needs a concrete fit. Under a transform, use derive.")
    if fn is not None and not callable(fn):
        raise InputError(f"fn is {fn!r}. Pass a function fn(params, x) of one row.")
    if isinstance(fit._problem.definition, Simultaneous):
        fit._problem.units.require_rows("predict", "Use derive for any function of the params.")
    (problem, like), is_mean = template(fit), fn is None
    if quantile is not None:
        if not (isinstance(quantile, numbers.Real) and 0 < float(quantile) < 1 and is_mean):
            raise InputError(f"quantile is {quantile!r}. Give one probability, and no fn.")
        problem.units.require_rows("A predicted quantile", "Use interval, or fn.")
    index, gaps = fit._facts.index if x is None else data.index_of(x=x), np.zeros(0, bool)
    if x is None and problem.x is not None and np.ndim(fit._estimates.status):
        raise InputError("x is missing. A batch predicts at rows that its problems share.")
    if isinstance(problem.definition, Marginal):
        return _with_effects(fit, x, fn, index)
    x = problem.x if x is None else x
    if x is not None:
        if problem.x is None and is_mean:
            raise InputError("x was given, but the model was fitted without one. Leave it out.")
        x, gaps = _read_new(encode_new(fit._facts.space, x, problem.x), problem.x, own=not is_mean)

    if fn is not None:
        forms = Forms.of(problem.space, (None, x), [1] * len(jax.tree.leaves(x)))
        fn = Snapshot.of(fn).pinned(Use(of_covariates, forms))
    shared: Any = x, like, jax.random.key(0), fn
    program, theta = forecast, fit._estimates.theta
    if quantile is not None:
        program, shared = quantile_forecast, (x, like, np.asarray(quantile, theta.dtype))
    model, batch = _over_problems(fit, x if is_mean else None, shared, theta)
    if x is not None and np.size(fit._estimates.status):
        _check_new_codes(fit, fn, x, like)
    integrates = is_mean and (quantile or getattr(model, "mean", None) is None)
    work = max(len(gaps), 1) * len(problem.space.free) * (512 if integrates else 1)
    if is_arrow(fit._estimates.factor):
        found = forecast_by_groups(model, problem.space, batch.tree)
    else:
        found = map_problems(program, (model, problem.space), batch, block_width(work))
    return _prediction(fit, found, x, gaps, index, is_mean and quantile is None)


def _prediction(fit: Result, found: Any, x: Any, gaps: Any, *others: Any) -> Prediction:
    if not np.ndim(fit._estimates.status) and is_maximum(fit._estimates.status):
        refuse("predict", found.check)
    found = found._replace(value=_blanked(fit, gaps, found.value))
    return Prediction(fit, found, x, gaps, *others)


def _with_effects(fit: Result, x: Any, fn: Any, index: Any) -> Prediction:
    """For a marginal model, whose `fn` may take z too."""
    fitted, (problem, like) = fit._fitted("predict"), template(fit)
    (batch, labels), grouped = with_ranks(fitted.batch), fitted.problem.x
    if x is None:
        x, wanted = grouped.x, batch.tree[1]
    else:
        x = encode_new(fit._facts.space, x, problem.x.x)
        x, wanted = read_new(problem.definition, x, grouped, labels)
        x = x if fn is not None else {key: x[key] for key in problem.x.x if key in x}
    x, gaps = _read_new(x, problem.x.x, own=fn is not None)
    pairs, structure = zip(wanted, batch.tree[1], strict=True), grouped.structure
    is_new = [(new[~gaps] < 0).any() or old.ndim > 1 for new, old in pairs]
    if fn is not None:
        takes_z = _takes_three(fn)
        is_new, fn = np.array(is_new) & takes_z, (WithEffects if takes_z else WithCovariates)(fn)
        row = Given(x, structure.named(np.zeros((1, structure.width))))
        forms = Forms.of(problem.space, (None, row), [1] * len(jax.tree.leaves(row)))
        fn = Snapshot.of(fn).pinned(Use(of_covariates, forms))
    varies = np.repeat(is_new, [own.size for own in structure.groupings])
    settings = tuple(map(len, labels)), tuple(varies.tolist())
    batch = batch.beside((x, wanted, like, jax.random.key(0), fn), fitted.estimates.theta)
    found, own = map_problems(effects.forecast, settings, batch, width_for(fitted.batch))
    return _prediction(fit, found, x, gaps, index, fn is None, own)


def _takes_three(fn: Callable[..., Any]) -> bool:
    try:
        inspect.signature(fn).bind(0, 0, 0)
    except (TypeError, ValueError):
        return False
    return True
