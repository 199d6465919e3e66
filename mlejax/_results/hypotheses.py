"""The Wald, likelihood-ratio and score tests."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._core.errors import ConvergenceWarning, InputError
from mlejax._core.notices import warn
from mlejax._core.precision import concrete_float64, is_traced
from mlejax._core.status import Status
from mlejax._inference import delta, hypotheses
from mlejax._inference.fitted import Fitted, array_module, is_maximum
from mlejax._inputs.problems import check_choice
from mlejax._likelihood.composite import data_sets
from mlejax._likelihood.estimates import has_supremum, is_level
from mlejax._likelihood.problem import Problem
from mlejax._model.pinning import unpinned
from mlejax._report.messages import listed
from mlejax._results.covariances import Choice, read_draws, refuse_flaw
from mlejax._results.naming import by_name
from mlejax._results.result import Result


class ChiSquare(NamedTuple):
    """A test whose `statistic` is χ² with `df` degrees of freedom under the null hypothesis.

    In a batch each member has a value per problem. What a status does not justify is NaN.
    """

    statistic: Any
    df: Any
    pvalue: Any


def _result(statistic: Any, df: Any) -> ChiSquare:
    xp = array_module(statistic)
    df = xp.broadcast_to(df, xp.shape(statistic)).copy()
    return ChiSquare(statistic[()], df[()], hypotheses.chi_square_tail(statistic, df)[()])


def check_fit(name: str, value: Any) -> None:
    if not hasattr(value, "_likelihood"):
        raise InputError(f"{name} is a {type(value).__name__}. Pass the result of a fit.")


def first_grouped(*fits: Any) -> Any:
    """The first of `fits` that is from `fit_groups`, whose rows come a size class at a time."""
    return next((fit for fit in fits if hasattr(fit, "_together")), None)


@concrete_float64
def wald_test(fit: Result, fn: Callable[[Any], Any], **choice: Any) -> ChiSquare:
    space, theta, factor = fit._facts.space, fit._estimates.theta, fit._estimates.factor
    quantity, chosen = by_name(space, fn), fit._factor(**choice)
    xp = array_module(theta)
    if factor is None:
        return _result(xp.full(theta.shape[:-1], np.nan), quantity.size)
    if not space.dimension:
        raise InputError("Every parameter of this fit is fixed, so there is nothing to test.")
    jacobian = quantity.jacobian(theta)
    found = hypotheses.wald(
        quantity.values(theta), delta.propagate(jacobian, factor), delta.propagate(jacobian, chosen)
    )
    if xp is np:
        if theta.ndim == 1 and not found.testable:
            raise InputError(
                "fn cannot be tested: it does not vary with the free parameters, or its entries "
                "contradict each other. Use mle.score_test for a fit's fixed values."
            )
        if theta.ndim == 1 and not found.regular:
            raise InputError(
                f"This covariance cannot test {found.df} restrictions at once: it is singular, as "
                "with too few clusters. Test fewer, or choose another kind."
            )
        # A little beyond the null, so that rounding cannot hide a bound.
        step = delta.moved(factor, found.step) * (1 + 1e-6)
        regular = (np.isfinite(found.statistic) & fit.converged)[..., None]
        _warn_of_boundary(hypotheses.on_boundary(space, np.where(regular, theta + step, np.nan)))
    return _result(found.statistic, found.df)


@concrete_float64
def lr_test(null_fit: Result, full_fit: Result) -> ChiSquare:
    """The likelihood-ratio test, 2·(full_fit.loglik − null_fit.loglik) (Wilks, 1938).

    The models must be nested, with the same constants in their densities, and fitted to the same
    ``y`` and weights. The degrees of freedom are the difference in free parameters, of which a
    ridge does not count. A fit may be a batch, or diverge to a finite supremum. There is a
    warning if the null lies on a boundary, where χ² does not hold.

    >>> import mlejax as mle
    >>> def normal(params, y):
    ...     return -((y - params["mu"]) ** 2) / 2
    >>> full = mle.fit(normal, [1, 2, 3, 6], init={"mu": 0})
    >>> null = mle.fit(normal, [1, 2, 3, 6], init={"mu": 0}, fixed={"mu": 2})
    >>> print("%.1f on %d df: p = %.4f" % mle.lr_test(null, full))
    4.0 on 1 df: p = 0.0455
    """
    check_fit("null_fit", null_fit)
    check_fit("full_fit", full_fit)
    if grouped := first_grouped(null_fit, full_fit):
        return grouped._together([null_fit, full_fit], lr_test)
    what = "A likelihood-ratio test"
    null, full = (fit._likelihood(what, dense=False) for fit in (null_fit, full_fit))
    check_same_data(null, full, "null_fit and full_fit")
    df, xp = (
        full.space.dimension - null.space.dimension,
        array_module(null.estimates, full.estimates),
    )
    if df <= 0:
        raise InputError(
            f"null_fit has {null.space.dimension} free parameters and full_fit has "
            f"{full.space.dimension}. Give the smaller model first; for models that are not "
            "nested use mle.compare."
        )
    df = _rank(full) - _rank(null)
    usable = has_supremum(null.estimates) & has_supremum(full.estimates) & (df > 0)
    low, high = (xp.where(usable, fitted.estimates.loglik, np.nan) for fitted in (null, full))
    eps = np.finfo(high.dtype).eps
    reversed_ = high - low < -(eps**0.4 + 100 * eps * abs(high) + 2 * full.limits.tol)
    if xp is np:
        if reversed_.any():
            where = f" in {reversed_.sum():,} problems" if reversed_.ndim else ""
            warn(
                ConvergenceWarning(
                    f"null_fit has a higher likelihood than full_fit{where}, so the test is NaN. "
                    "Either the models are not nested, or full_fit is only a local maximum: "
                    "start it from null_fit's estimates."
                )
            )
        _warn_of_boundary(*_on_boundary(null, full))
    return _result(xp.where(reversed_, np.nan, xp.maximum(2 * (high - low), 0)), df)


def _rank(fitted: Fitted) -> Any:
    """The number of free parameters, less one for each direction of a ridge."""
    estimates, xp = fitted.estimates, fitted.xp
    on_ridge = is_level(estimates) & (estimates.status == Status.SINGULAR)
    return xp.where(on_ridge, delta.rank(estimates.factor), fitted.space.dimension)


@concrete_float64
def score_test(
    null_fit: Result, *, kind: str | None = None, draws: int | None = None, seed: Any = 0
) -> ChiSquare:
    """The score test of a fit's ``fixed`` values, UᵀI⁻¹U (Rao, 1948).

    The score U and the information I are those of the model with nothing fixed, at the null fit's
    estimates. `kind`, `draws` and `seed` choose I as in `information`; by default it is the
    expected information if the model has a support, and else the observed.

    >>> import mlejax as mle
    >>> def normal(params, y):
    ...     return -((y - params["mu"]) ** 2) / 2
    >>> null = mle.fit(normal, [1, 2, 3, 6], init={"mu": 0}, fixed={"mu": 2})
    >>> print("%.1f on %d df: p = %.4f" % mle.score_test(null))
    4.0 on 1 df: p = 0.0455
    """
    check_fit("null_fit", null_fit)
    check_choice("kind", kind, (None, "observed", "expected", "opg"))
    if grouped := first_grouped(null_fit):
        return grouped._by_class(
            lambda part, _: score_test(part, kind=kind, draws=draws, seed=seed)
        )
    null, key = null_fit._likelihood("A score test"), None
    released = null.space.released()
    if (df := released.dimension - null.space.dimension) == 0:
        raise InputError("null_fit has no fixed values to test. Fit it with fixed={name: value}.")
    choice = Choice(draws=draws, seed=seed)
    expected = choice.random or null.problem.units.has_support
    if (kind := kind or ("expected" if expected else "observed")) == "expected":
        draws, key = read_draws(null, draws, seed)
    elif choice.random:
        raise InputError(f"draws and seed belong to kind='expected', and kind is {kind!r}.")
    statistic, flaw = hypotheses.score(null, kind, draws, key)
    usable = is_maximum(null.estimates.status)
    refuse_flaw("score_test, unless kind='observed',", flaw._replace(fault=flaw.fault * usable))
    if null.xp is np:
        if null.batch.size is None and usable and np.isnan(statistic):
            warn(
                UserWarning(
                    f"The score test is NaN: at the null the {kind} information is not positive "
                    "definite, or the score is not finite, as can happen on a boundary or far "
                    "from the estimate. Try another kind, or mle.lr_test."
                )
            )
        else:
            _warn_of_boundary(*_on_boundary(null, null.with_space(released)))
    return _result(null.xp.where(usable, statistic, np.nan), df)


def _on_boundary(null: Fitted, full: Fitted) -> tuple[list[str], list[str]]:
    """The tested parameters that are on a bound in either fit, and then the other such."""
    own = dict(zip(null.space.names, np.moveaxis(null.estimates.theta, -1, 0), strict=True))
    shared = set(itertools.compress(null.space.names, null.space.free))
    usable, tested, names = is_maximum(null.estimates.status), [], []
    if set(full.space.names) <= own.keys():
        theta = np.stack([np.where(usable, own[name], np.nan) for name in full.space.names], -1)
        among = np.array([name not in shared for name in full.space.names])
        tested = hypotheses.on_boundary(full.space, theta, among)
    for fitted in (null, full):
        estimates = fitted.estimates
        pinned = (estimates.involved != 0) & np.asarray(estimates.status == Status.BOUNDARY)[
            ..., None
        ]
        names += [fitted.space.names[i] for i in np.unique(np.nonzero(pinned)[-1])]
    names = list(dict.fromkeys(names))
    tested += [name for name in names if name not in shared and name not in tested]
    # Leaving out a random effect puts its variance on a bound too.
    before, after = map(_effects_in, (null, full))
    added = [name for name, shape in after.items() if np.prod(shape) > np.prod(before.get(name, 0))]
    tested = tested or [f"the variance of {name}" for name in added]
    return tested, [name for name in names if name in shared]


def _effects_in(fitted: Fitted) -> dict[str, Any]:
    """The shape of each grouping's effect."""
    return {
        name if part is None else f"{part}.{name}": shape
        for part, own in data_sets(fitted.problem).items()
        for name, shape in getattr(own.definition, "effects", ())
    }


def _warn_of_boundary(tested: list[str], nuisances: Sequence[str] = ()) -> None:
    if nuisances:
        warn(
            UserWarning(
                f"An estimate lies on the boundary for {listed([*nuisances, *tested])}. This test "
                f"does not concern {listed(nuisances)}, so chi-square is an approximation that no "
                "simple rule corrects (Self and Liang, 1987). A parametric bootstrap can check it."
            )
        )
    elif tested:
        warn(
            UserWarning(
                f"The null hypothesis or an estimate lies on the boundary for {listed(tested)}, "
                "where the statistic is not chi-square. For one parameter on its bound the true "
                "p-value is about half of this one (Self and Liang, 1987)."
            )
        )


def check_same_data(first: Fitted, second: Fitted, names: str) -> None:
    """Refuse fits whose likelihoods cannot be compared. Their `x` may differ, as designs do."""
    sizes = {size for size in (first.batch.size, second.batch.size) if size is not None}
    if len(sizes) > 1:
        raise InputError(
            f"{names} are batches of {min(sizes)} and {max(sizes)} different problems."
        )  # type: ignore[type-var]
    pairs = data_sets(first.problem), data_sets(second.problem)
    for part in pairs[0].keys() & pairs[1].keys():
        _check_restrictions(pairs[0][part], pairs[1][part], names)
    if array_module(first.problem, second.problem) is not np:
        same = first.n_rows == second.n_rows
    else:
        # With one model and nothing else to tell the fits apart, x is data too.
        with_x = unpinned(first.problem.definition) == unpinned(second.problem.definition) and (
            first.space.released() == second.space.released() and first.space != second.space
        )
        ours, theirs = _counted_rows(first, with_x), _counted_rows(second, with_x)
        same = len(ours) == len(theirs) and all(map(_equal, ours, theirs))
    if not same:
        raise InputError(
            f"{names} were fitted to different data, so their likelihoods cannot be compared. "
            "Use the same y and weights, and leave out the same rows."
        )


def _check_restrictions(first: Problem, second: Problem, names: str) -> None:
    """A restricted likelihood is that of the residuals, which differ with the design."""
    own = [p for p in (first, second) if getattr(p.definition, "_restricted", None)]
    designs = [problem.x.x["design"] for problem in own]
    same = len(own) == 2 and (is_traced(designs) or np.array_equal(designs[0], designs[1], True))
    if own and not same:
        raise InputError(
            f"{names} cannot be compared: restricted likelihoods compare only with each other, "
            "and for the same fixed effects. Fit with reml=False."
        )


def _counted_rows(fitted: Fitted, with_x: bool) -> list[np.ndarray]:
    """The weights and the data under a problem axis, with zeros in the rows that do not count."""
    if None not in (parts := fitted.parts):
        return [a for name in sorted(parts) for a in _counted_rows(parts[name], with_x)]
    problem, mapped = fitted.problem, fitted.batch.mapped
    leaves = jax.tree.leaves((problem.y, problem.x if with_x else None))
    leaves = [np.asarray(a) if own else np.asarray(a)[None] for a, own in zip(leaves, mapped)]  # noqa: B905
    if problem.weights is None:
        return [np.ones((1, fitted.n_rows)), *leaves]
    weights = np.atleast_2d(np.asarray(problem.weights))
    if len(weights) == 1:
        return [a[:, weights[0] > 0] for a in (weights, *leaves)]
    counts = weights > 0
    return [np.where(counts[(..., *[None] * (a.ndim - 2))], a, 0) for a in (weights, *leaves)]


def _equal(a: np.ndarray, b: np.ndarray) -> bool:
    a, b = (part.reshape(len(part), int(np.prod(part.shape[1:]))) for part in (a, b))
    return a.shape[1] == b.shape[1] and bool(np.all((a == b) | ((a != a) & (b != b))))
