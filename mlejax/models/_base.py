"""The class of the ready-made models, and the frame shared by the scalar distributions."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax.models._checks import require
from mlejax.models._starts import Sample, Shift, as_numbers, complete

Params = dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ReadyModel(mle.Model):
    """A `Model` that also knows some of the following; each is None where it does not apply.

    Attributes:
        name: How the model prints.
        mean: ``mean(params)`` or ``mean(params, x)``: E[y | x] for one row.
        log_between: ``log_between(params, after, upto, x)``: log P(after < Y ≤ upto) for one row,
            where that is cheaper than the two tails. An end that is None is open.
        lower_bound: ``lower_bound(y, x, weights)``: a matrix that dominates the information.
        shift: The parameter, if any, whose change merely moves y or log y.
        check_data: ``check_data(y, x, weights)`` refuses concrete data that the model cannot fit.
        takes_x: Whether the model's functions are given an ``x``.
        absorbs_intercept: Whether the design must have no constant column.
    """

    name: str
    mean: Callable[..., Any] | None = None
    log_between: Callable[..., Any] | None = None
    lower_bound: Callable[..., Any] | None = None
    shift: Shift | None = None
    check_data: Callable[..., None] | None = None
    takes_x: bool | None = False
    absorbs_intercept: bool = False
    # For the engine: ``_slack(params, x)`` is positive wherever a row has a density.
    _slack: Callable[..., Any] | None = None
    # For the engine: if its own start leads to no regular maximum, another may.
    _has_many_modes: bool = False
    # For the engine: ``_spreads(params, y, x)`` is a row's variance and its deviance.
    _spreads: Callable[..., Any] | None = None
    # For the engine: ``_spanned(params, y, x)`` is both log tails at each end of a censored y.
    _spanned: Callable[..., Any] | None = None
    # For the engine: how many categories y has, and whether their order matters.
    _levels: tuple[int, bool] | None = None
    # For the engine: the number of rows is Poisson, with the mean ``_total(params)``.
    _total: Callable[..., Any] | None = None
    # With it, the start of the model that was extended.
    _inner_init: Any = None

    def __repr__(self) -> str:
        return self.name

    def _check_data(self, y: Any, x: Any, weights: Any) -> None:
        if self.check_data is not None:
            self.check_data(y, x, weights)

    def _for_covariates(self, x: Any) -> mle.Model:
        """For the engine: the model that this `x` calls for."""
        return mle.models.mixed(self)._for_covariates(x) if effect_columns(x) else self


def effect_columns(x: Any) -> dict[str, Any]:
    """The columns of each random effect, in the x of a formula with bars."""
    kinds = (x.get(kind) for kind in ("correlated", "independent")) if type(x) is dict else ()
    return {name: own[name] for own in kinds if type(own) is dict for name in own}


def choose(argument: str, value: Any, options: Any) -> None:
    """Refuse a `value` that is not one of the names in `options`."""
    if not isinstance(value, str) or value not in options:
        raise mle.InputError(f"{argument} is {value!r}. Use one of {list(options)}.")


def whole_number(argument: str, value: Any, least: int) -> int:
    """`value` as a Python integer, which must be `least` or more."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise mle.InputError(f"{argument} is {value!r}. Give an integer, {least} or more.")
    return int(value)


def only_if(possible: Array) -> Array:
    """The log of an indicator. As a term of the data alone it costs nothing in a fit."""
    return jnp.where(possible, 0.0, -jnp.inf)


def is_count(y: Any) -> Any:
    return (y >= 0) & (y == y.round()) & (y < math.inf)


@dataclasses.dataclass(frozen=True)
class Domain:
    """Where a scalar distribution lives, with a point at which all its functions are finite."""

    support: Any
    lo: float
    hi: float
    inner: float
    values: str
    includes_lo: bool = False
    counts: bool = False

    def holds(self, y: Any) -> Any:
        if self.counts:
            return is_count(y)
        return ((y >= self.lo) if self.includes_lo else (y > self.lo)) & (y < self.hi)

    def guard(self, y: Any) -> tuple[Array, Array]:
        """`y`, or a harmless value in place of an impossible one; and 0, or else −∞."""
        y = as_numbers(y)
        possible = self.holds(y)
        return jnp.where(possible | jnp.isnan(y), y, self.inner), only_if(possible)

    def check(self, name: str, y: Any, x: Any, weights: Any) -> None:
        remedy = "Correct such rows, or leave them out."
        if self.lo == 0 and not self.includes_lo:
            remedy += " For zeros, see mle.models.zero_inflated and mle.models.censored."
        require(self.holds, f"{name} takes only {self.values}. {remedy}", y, weights)


REAL = Domain(mle.support.real, -math.inf, math.inf, 0.0, "finite values")
POSITIVE = Domain(mle.support.positive, 0.0, math.inf, 1.0, "finite values above 0")
NON_NEGATIVE = dataclasses.replace(POSITIVE, values="finite values from 0 up", includes_lo=True)
UNIT = Domain(mle.support.interval(0, 1), 0.0, 1.0, 0.5, "values strictly between 0 and 1")
COUNTS = Domain(
    mle.support.integers(), 0.0, math.inf, 0.0, "counts 0, 1, 2, ...", includes_lo=True, counts=True
)


@dataclasses.dataclass(frozen=True)
class _Formula:
    """One of a distribution's functions. It is pickled by name, as a lambda cannot be."""

    name: str
    __wrapped__: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.__wrapped__(*args)

    def __reduce__(self) -> Any:
        return _formula, (self.name,)


_FORMULAS: dict[str, _Formula] = {}


def _formula(name: str, fn: Any = None) -> _Formula:
    return _FORMULAS.setdefault(name, _Formula(name, fn))


def distribution(
    name: str,
    domain: Domain,
    constraints: dict[str, Any],
    *,
    logpdf: Callable[[Params, Array], Array],
    tail: Callable[[Params, Array, bool], Array],
    sampler: Callable[[Array, Params], Array],
    start: Callable[[Sample, Params], Params],
    mean: Callable[[Params], Array],
    shift: Shift | None = None,
) -> ReadyModel:
    """A scalar distribution from formulas that need hold only inside its domain.

    ``tail(params, y, upper)`` is the log of one tail, and ``start(sample, given)`` a start that
    suits whatever the user has given.
    """
    own = logpdf, tail, sampler, start, mean
    logpdf, tail, sampler, start, mean = (_formula(f"{name} {k}", fn) for k, fn in enumerate(own))
    return ReadyModel(
        partial(_logpdf, domain, logpdf),
        name=name,
        constraints=constraints,
        support=domain.support,
        sampler=sampler,
        init=partial(_init, name, domain, start, tuple(constraints.items())),
        logcdf=partial(_tail, domain, tail, False),
        logsf=partial(_tail, domain, tail, True),
        mean=mean,
        shift=shift,
        check_data=partial(domain.check, name),
    )


def _logpdf(domain: Domain, formula: Callable[..., Array], params: Params, y: Any) -> Array:
    y, outside = domain.guard(y)
    return formula(params, y) + outside


def _tail(
    domain: Domain, formula: Callable[..., Array], upper: bool, params: Params, y: Any
) -> Array:
    y = as_numbers(y)
    below = y < domain.lo if domain.counts else y <= domain.lo
    beyond = below | (y >= domain.hi)
    point = jnp.where(beyond, domain.inner, jnp.floor(y) if domain.counts else y)
    return jnp.where(beyond, only_if(below == upper), formula(params, point, upper))


def _init(
    name: str,
    domain: Domain,
    start: Callable[[Sample, Params], Params],
    constraints: tuple[tuple[str, Any], ...],
    y: Any,
    x: Any = None,
    *,
    weights: Any = None,
    given: Any = None,
) -> Params:
    if x is not None:
        raise mle.InputError(
            f"x was given, but {name} has no covariates. Use mle.models.glm, or put a predictor on "
            f"a parameter: mle.models.linear(mle.models.{name}, {constraints[0][0]!r})."
        )
    sample = Sample.of(y, weights)
    sample = sample._replace(y=domain.guard(sample.y)[0])
    return complete(partial(start, sample), given, dict(constraints))
