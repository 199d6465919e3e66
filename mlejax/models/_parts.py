"""What a combinator asks of the model inside it, whether ready-made or the user's own."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax import special
from mlejax.models import _terms
from mlejax.models._starts import read_given


def with_x(fn: Callable[..., Any], *arguments: Any, x: Any, **keywords: Any) -> Any:
    """Call `fn` as the engine does: with `x` last, if there is one."""
    return fn(*arguments, *(() if x is None else (x,)), **keywords)


def _takes_x(logpdf: Callable[..., Any]) -> bool | None:
    """None if the signature does not tell."""
    try:
        signature = inspect.signature(logpdf)
        signature.bind(None, None, None)
    except TypeError:
        return False
    except ValueError:
        return None
    variadic = any(p.kind == p.VAR_POSITIONAL for p in signature.parameters.values())
    return None if variadic and len(signature.parameters) <= 3 else True


@dataclasses.dataclass(frozen=True)
class Part:
    """An inner model. Like a `Model`, it compares by its likelihood, whatever its start."""

    model: mle.Model
    takes_x: bool | None
    name: str = dataclasses.field(compare=False)

    @classmethod
    def of(cls, owner: str, model: Any) -> "Part":
        if not isinstance(model, mle.Model):
            if not callable(model):
                raise mle.InputError(
                    f"{owner} takes an mle.Model or a log-density function, not {model!r}."
                )
            model = mle.Model(model)
        if model.joint:
            raise mle.InputError(f"{owner} works row by row, and cannot take a joint model.")
        if getattr(model, "_total", None) is not None:
            raise mle.InputError(f"{owner} works row by row. Apply it first, and extended last.")
        name = getattr(model, "name", None) or getattr(model.logpdf, "__name__", "model")
        takes_x = model.takes_x if hasattr(model, "takes_x") else _takes_x(model.logpdf)
        return cls(model, takes_x, str(name))

    def extra(self, name: str) -> Any:
        """An attribute that only ready-made models are sure to have."""
        return getattr(self.model, name, None)

    def check(self, y: Any, x: Any, weights: Any) -> None:
        if (check := self.extra("check_data")) is not None:
            check(y, x, weights)

    @property
    def absorbs_intercept(self) -> bool:
        return bool(self.extra("absorbs_intercept"))

    @property
    def listed(self) -> Any:
        """The outcomes of a finite support, or None."""
        return getattr(self.model.support, "values", None)

    @property
    def discrete(self) -> bool:
        return self.listed is not None or getattr(self.model.support, "discrete", False)

    @property
    def ends(self) -> tuple[Any, Any]:
        """The support's bounds: numbers, or functions (params, x)."""
        if self.listed is not None:
            return float(self.listed.min()), float(self.listed.max())
        support = self.model.support
        return getattr(support, "lo", -math.inf), getattr(support, "hi", math.inf)

    @property
    def hull(self) -> tuple[float, float]:
        """Numbers that bound the support whatever the parameters."""
        lo, hi = self.ends
        return -math.inf if callable(lo) else lo, math.inf if callable(hi) else hi

    @property
    def inner_point(self) -> float:
        """A stand-in for a value that is not used, at which the model should be finite."""
        lo, hi = self.hull
        if math.isinf(lo):
            return 0.0 if math.isinf(hi) else hi - 1
        return lo if self.discrete else lo + 1 if math.isinf(hi) else (lo + hi) / 2

    @property
    def has_own_tails(self) -> bool:
        return self.model.logcdf is not None or self.model.logsf is not None

    @property
    def has_tails(self) -> bool:
        return self.model.support is not None or self.has_own_tails

    def require_tails(self, owner: str) -> None:
        if not self.has_tails:
            raise mle.InputError(
                f"{owner} needs the distribution function of {self.name}. Give that Model a "
                "support, such as mle.support.positive, or its logcdf or logsf."
            )
        if self.listed is not None and self.listed[0].size > 1:
            raise mle.InputError(f"{owner} needs a model whose y is one number per row.")

    def named_constraints(self, owner: str) -> dict[str, Any]:
        """The constraints by parameter, for a combinator that adds or replaces one."""
        constraints, init = self.model.constraints, self.model.init
        if constraints is None or isinstance(constraints, Mapping):
            return dict(constraints or {})
        if isinstance(constraints, mle.constraints.Constraint) and isinstance(init, Mapping):
            return dict.fromkeys(init, constraints)
        raise mle.InputError(
            f"{owner} needs the parameters of {self.name} by name. Make its params a dict, and its "
            "constraints too, as in {'rate': mle.constraints.positive}."
        )

    def rest_of(self, x: Any, used: set[str], hint: str) -> Any:
        """The model's own `x`, once the columns `used` are taken out. The design is shared."""
        if not isinstance(x, Mapping):
            return x if self.takes_x else None
        rest = {name: column for name, column in x.items() if name not in used}
        if unknown := rest.keys() - {"design"}:
            if self.takes_x is False:
                raise mle.InputError(f"x has {sorted(unknown)}, which nothing uses. {hint}")
            return rest
        return rest.get("design") if self.takes_x else None

    def logpdf(self, params: Any, y: Any, x: Any) -> Array:
        try:
            return with_x(self.model.logpdf, params, y, x=x)
        except (TypeError, IndexError):
            if not self.discrete or not isinstance(y, Array) or y.dtype.kind != "f":
                raise
        # Bounds are floats, and this density uses its count as an index.
        return with_x(self.model.logpdf, params, y.astype(int), x=x)

    def tail(self, params: Any, y: Any, x: Any, upper: bool) -> Array:
        """log P(Y > y) or log P(Y ≤ y): the model's own, its other's complement, or integrated."""
        own, other = self.model.logcdf, self.model.logsf
        own, other = (other, own) if upper else (own, other)
        if own is not None:
            return with_x(own, params, y, x=x)
        if other is not None:
            return _complement(with_x(other, params, y, x=x))
        return (mle.logsf if upper else mle.logcdf)(self.model, params, y, x)

    def just_below(self, value: Any) -> Array:
        """The point a at which Y > a means Y ≥ `value`."""
        if self.listed is not None:
            listed = jnp.asarray(self.listed.ravel(), float)
            return jnp.max(jnp.where(listed < value, listed, -jnp.inf))
        return jnp.ceil(value) - 1 if self.discrete else jnp.asarray(value, float)

    def open_ends(self, after: Any, upto: Any) -> tuple[Array, Array]:
        """Whether each end of (after, upto] excludes nothing."""
        lo, hi = self.hull
        return (after < lo) | ((after == lo) & (not self.discrete or lo == -math.inf)), upto >= hi

    def log_between(self, params: Any, after: Any, upto: Any, x: Any) -> Array:
        """log P(after < Y ≤ upto). An end that is None is known to be open, and costs nothing."""
        if after is None and upto is None:
            return jnp.zeros(())
        if (own := self.extra("log_between")) is not None:
            return own(params, after, upto, x)
        points = jnp.array(closed(after, upto))
        if not self.has_own_tails:
            return mle.log_probability(self.model, params, points[0], points[1], x)
        no_start, no_end = self.open_ends(*points)
        # An open end is evaluated at the other, since its own derivatives may be NaN.
        usable = jnp.stack([~no_start, ~no_end]) & ~jnp.isinf(points)
        points = jnp.where(usable, points, jnp.where(usable[::-1], points[::-1], self.inner_point))
        if upto is None:
            return jnp.where(no_start, 0.0, self.tail(params, points[0], x, True))
        if after is None:
            return jnp.where(no_end, 0.0, self.tail(params, points[1], x, False))
        cdf, sf = (
            jax.vmap(lambda y, upper=upper: self.tail(params, y, x, upper))(points)
            for upper in (False, True)
        )
        start = jnp.where(no_start, -jnp.inf, cdf[0]), jnp.where(no_start, 0.0, sf[0])
        end = jnp.where(no_end, 0.0, cdf[1]), jnp.where(no_end, -jnp.inf, sf[1])
        return jnp.where(
            (after == jnp.inf) | (upto == -jnp.inf), -jnp.inf, _terms.between(start, end)
        )

    @property
    def can_draw(self) -> bool:
        return self.model.sampler is not None or self.model.support is not None

    def draw(self, key: Array, params: Any, x: Any) -> Any:
        if self.model.sampler is not None:
            return with_x(self.model.sampler, key, params, x=x)
        rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], x)
        return mle.simulate(self.model, params, rows, n=1, seed=key)[0]


def closed(after: Any, upto: Any) -> tuple[Any, Any]:
    """The ends of an interval, with an infinite one for None."""
    return -jnp.inf if after is None else after, jnp.inf if upto is None else upto


def _complement(log_tail: Array) -> Array:
    whole = log_tail >= 0
    return jnp.where(whole, -jnp.inf, special.log1mexp(jnp.where(whole, -1.0, log_tail)))


def at(end: Any, params: Any, x: Any) -> Any:
    """The value of a bound for one row."""
    return end(params, x) if callable(end) else end


def span(discrete: bool, lo: Any, hi: Any) -> Any:
    return (mle.support.integers if discrete else mle.support.interval)(lo, hi)


@dataclasses.dataclass(frozen=True)
class Bound:
    """`fn` with its first `arguments` given. Unlike a partial, it compares by value."""

    fn: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, *rest: Any) -> Any:
        return self.fn(*self.arguments, *rest)


def start_of(init: Any, y: Any, x: Any, weights: Array | None, given: Any) -> Any:
    """An inner model's start on the rows as weighted, completing `given` as `fit` would."""
    if isinstance(given, Mapping) and not given:
        given = None
    if init is None and given is None:
        raise mle.InputError(
            "init is missing. The model inside has no start of its own: pass one for its "
            "parameters, or give that Model an init."
        )
    if not callable(init):
        if isinstance(init, Mapping):
            return dict(init) | read_given(given, init)
        return init if given is None else given
    declared = inspect.signature(init).parameters
    if weights is not None:
        rows = jnp.arange(len(weights))
        if "weights" in declared:
            rows = jnp.where(weights > 0, rows, jnp.argmax(weights > 0))
        else:  # A systematic resample stands in for the weights.
            reached = jnp.cumsum(weights)
            rows = jnp.searchsorted(reached, (rows + 0.5) / len(rows) * jnp.sum(weights))
        y, x = jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], (y, x))
    offered = {"weights": weights, "given": given}
    start = with_x(init, y, x=x, **{key: offered[key] for key in offered.keys() & declared})
    if given is None or "given" in declared:
        return start
    return dict(start) | read_given(given, start) if isinstance(start, Mapping) else given
