"""Truncated distributions, for any model."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax.models._base import ReadyModel, only_if
from mlejax.models._checks import require
from mlejax.models._parts import Bound, Part, at, span, start_of, with_x
from mlejax.models._starts import as_numbers


def truncated(model: Any, lo: Any = -math.inf, hi: Any = math.inf) -> ReadyModel:
    """`model` given that lo ≤ Y ≤ hi: the density f(y) / P(lo ≤ Y ≤ hi).

    Both ends are included, so ``truncated(poisson, 1)`` is the zero-truncated Poisson. A bound is
    a number, the name of a column of `x` (a time of entry, say), or a function ``(params, x)`` of
    one row. `model` needs a support or a distribution function, and keeps its parameters. For data
    that are also censored, use ``censored(truncated(...))``.

    >>> import mlejax as mle
    >>> late = truncated(mle.models.exponential, lo=5.0)
    >>> print(round(mle.loglik(late, {"rate": 1.0}, [7.0]), 6))
    -2.0
    """
    part = Part.of("truncated", model)
    part.require_tails("truncated")
    window = _Window(part, _read_bound("lo", lo, -math.inf), _read_bound("hi", hi, math.inf))
    support, init = window.support(), part.model.init
    moves = not all(isinstance(end, float) for end in (window.lo, window.hi))
    return ReadyModel(
        partial(_Window.logpdf, window),
        name=f"truncated({part.name}, {lo!r}, {hi!r})",
        constraints=part.model.constraints,
        support=support,
        init=partial(_Window.start, window, init) if callable(init) else init,
        logcdf=partial(_Window.tail, window, False),
        logsf=partial(_Window.tail, window, True),
        mean=partial(_Window.mean, window),
        log_between=window.log_between,
        check_data=window.check,
        takes_x=True if moves else part.takes_x,
        absorbs_intercept=part.absorbs_intercept,
        _has_many_modes=bool(part.extra("_has_many_modes")),
    )


def _read_bound(name: str, end: Any, default: float) -> Any:
    if end is None:
        return default
    if callable(end) or isinstance(end, str):
        return end
    if not isinstance(end, jax.core.Tracer) and getattr(end, "shape", None) == ():
        end = end.item()
    if not isinstance(end, numbers.Real) or math.isnan(end):
        raise mle.InputError(
            f"truncated: {name} must be a number, the name of a column of x, or a function "
            "(params, x). For a bound per row, put it in x and give its name."
        )
    return float(end)


@dataclasses.dataclass(frozen=True)
class _Window:
    part: Part
    lo: Any
    hi: Any

    def inner_x(self, x: Any) -> Any:
        named = {end for end in (self.lo, self.hi) if isinstance(end, str)}
        if callable(self.lo) or callable(self.hi):
            if self.part.takes_x is False:
                return None
        elif not named:
            return x
        return self.part.rest_of(x, named, "Leave them out.") if named else x

    def value(self, end: Any, params: Any, x: Any) -> Array:
        if not isinstance(end, str):
            return jnp.asarray(at(end, params, x), float)
        if not isinstance(x, Mapping) or end not in x:
            raise mle.InputError(
                f"x has no {end!r}, which truncated uses. Pass x={{{end!r}: ...}}."
            )
        return jnp.asarray(x[end], float)

    def check(self, y: Any, x: Any, weights: Any) -> None:
        self.part.check(y, x, weights)
        columns = x if isinstance(x, Mapping) else {}
        lo, hi = (
            none if callable(end) else columns.get(end, none) if isinstance(end, str) else end
            for end, none in ((self.lo, -math.inf), (self.hi, math.inf))
        )
        remedy = (
            f"the model is truncated to [{self.lo}, {self.hi}], outside which nothing is observed. "
            "Widen the bounds, or leave out such rows."
        )
        require(lambda y, lo, hi: (lo <= y) & (y <= hi), remedy, y, weights, lo, hi)

    def limits(self, params: Any, x: Any) -> tuple[Array | None, Array | None]:
        """The window as (after, upto], with None for an end that is known to be open."""
        lo, hi = self.part.hull
        after = self.part.just_below(self.value(self.lo, params, x))
        upto = self.value(self.hi, params, x)
        return (
            None if isinstance(self.lo, float) and self.lo <= lo else after,
            None if isinstance(self.hi, float) and self.hi >= hi else upto,
        )

    def kernel(self, params: Any, y: Any, x: Any) -> Array:
        y = as_numbers(y)
        inside = (y >= self.value(self.lo, params, x)) & (y <= self.value(self.hi, params, x))
        return self.part.logpdf(params, y, self.inner_x(x)) + only_if(inside)

    def log_mass(self, params: Any, x: Any) -> Array:
        return self.part.log_between(params, *self.limits(params, x), self.inner_x(x))

    def logpdf(self, params: Any, y: Any, x: Any = None) -> Array:
        return self.kernel(params, y, x) - self.log_mass(params, x)

    def log_between(self, params: Any, after: Any, upto: Any, x: Any) -> Array:
        lo, hi = self.limits(params, x)
        if lo is not None:
            after = lo if after is None else jnp.where(after > lo, after, lo)
        if hi is not None:
            upto = hi if upto is None else jnp.where(upto < hi, upto, hi)
        part = self.part.log_between(params, after, upto, self.inner_x(x))
        return part - self.log_mass(params, x)

    def tail(self, upper: bool, params: Any, y: Any, x: Any = None) -> Array:
        after, upto = (as_numbers(y), None) if upper else (None, as_numbers(y))
        return self.log_between(params, after, upto, x)

    def start(
        self, init: Any, y: Any, x: Any = None, *, weights: Any = None, given: Any = None
    ) -> Any:
        return start_of(init, y, self.inner_x(x), weights, given)

    def end(self, side: int, params: Any, x: Any) -> Array:
        """The tighter of the model's bound and the window's."""
        own = at(self.part.ends[side], params, self.inner_x(x))
        cut = self.value((self.lo, self.hi)[side], params, x)
        return jnp.where(own < cut if side else own > cut, own, cut)

    def support(self) -> Any:
        part, cuts = self.part, (self.lo, self.hi)
        lo = max(part.hull[0], self.lo if isinstance(self.lo, float) else -math.inf)
        hi = min(part.hull[1], self.hi if isinstance(self.hi, float) else math.inf)
        if part.listed is not None:
            kept = [value for value in part.listed if lo <= value <= hi]
            lo, hi = (lo, hi) if kept else (math.inf, -math.inf)
        elif part.discrete:
            lo = math.ceil(lo) if math.isfinite(lo) else lo
            hi = math.floor(hi) if math.isfinite(hi) else hi
        if lo > hi or (lo == hi and (not part.discrete or math.isinf(lo))):
            raise mle.InputError(
                f"truncated: nothing of the support {part.model.support} lies between "
                f"lo = {self.lo} and hi = {self.hi}."
            )
        if part.listed is not None:
            return mle.support.finite(kept)
        ends = (
            Bound(_Window.end, (self, side))
            if callable(part.ends[side]) or not isinstance(cuts[side], float)
            else fixed
            for side, fixed in enumerate((lo, hi))
        )
        return span(part.discrete, *ends)

    def mean(self, params: Any, x: Any = None) -> Array:
        """E[Y] is the slope at t = 0 of log ∫ exp(ty) f(y) dy, which the engine integrates."""
        support = self.support()
        if self.part.listed is None:
            ends = (Bound(_untilted, (end,)) for end in (support.lo, support.hi))
            support = span(self.part.discrete, *ends)
        tilted = mle.Model(partial(_tilted, self), support=support, normalize=True)
        point = jnp.asarray(self.part.inner_point)
        _, slope = jax.jvp(lambda t: with_x(tilted.logpdf, (params, t), point, x=x), (0.0,), (1.0,))
        return point - slope


def _untilted(end: Any, tilted: tuple[Any, Array], x: Any) -> Any:
    return at(end, tilted[0], x)


def _tilted(window: _Window, tilted: tuple[Any, Array], y: Array, x: Any = None) -> Array:
    return window.kernel(tilted[0], y, x) + tilted[1] * y
