"""A model whose random effects are integrated out."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar

from mlejax._core.errors import InputError
from mlejax._core.keys import by_value
from mlejax._model.effects.groups import Groups
from mlejax._model.model import Model
from mlejax._model.support import Range, Support

# NumPy's rule is tested this far, and its outer weights are by then below 1e-78.
_MOST_NODES = 100


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Marginal(Model):
    """What `marginal` returns. Its functions take one row, with a `Given` for their x."""

    effects: tuple[tuple[str, tuple[int, ...]], ...]
    nodes: int
    # For REML: the name of the coefficients, which are integrated out too.
    _restricted: str | None = None
    # ``_scaled(params, name, z)`` is one group's effect as it is reported; linear in z.
    _scaled: Callable[..., Any] | None = None
    # ``mean(params, (x, z))`` is E[y | x, z].
    mean: Callable[..., Any] | None = None
    _spreads: Callable[..., Any] | None = None
    _spanned: Callable[..., Any] | None = None
    check_data: Callable[..., None] | None = None
    name: str = "marginal"
    _units: ClassVar[type[Groups]] = Groups

    @functools.cached_property
    def _identity(self) -> Hashable:
        return Model._identity.func(self), self.effects, self._rule  # type: ignore[attr-defined]

    @property
    def _rule(self) -> tuple[int, str | None]:
        return self.nodes, self._restricted

    def _check_data(self, y: Any, x: Any, weights: Any) -> None:
        if self.check_data is not None:
            self.check_data(y, x.x, weights)

    def _for_covariates(self, x: Any) -> "Marginal":
        return self

    def __repr__(self) -> str:
        return f"<{self.name} with effects {dict(self.effects)} and nodes={self.nodes}>"


def conditional_model(model: Any) -> Model:
    """The model of one row given its effects, whose x is a `Given`."""
    plain = Model(model.logpdf, support=model.support, sampler=model.sampler)
    vars(plain).update({name: vars(model)[name] for name in ("mean", "_spreads", "_spanned")})
    return plain


@dataclasses.dataclass(frozen=True, eq=False)
class WithEffects:
    """``fn(..., x, z)``, called with a `Given` in their place."""

    __wrapped__: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return getattr(self.__wrapped__, "__name__", "logpdf")

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*args[:-1], *self._last(args[-1]), **keywords)

    def _last(self, x: Any) -> tuple[Any, ...]:
        return tuple(x)

    def __hash__(self) -> int:
        return hash(by_value(self.__wrapped__))

    def __eq__(self, other: Any) -> bool:
        same = type(other) is type(self)
        return same and by_value(self.__wrapped__) == by_value(other.__wrapped__)


class WithCovariates(WithEffects):
    """``fn(..., x)``, called with a `Given` or a `Grouped`, of which it sees the user's x."""

    def _last(self, x: Any) -> tuple[Any, ...]:
        return (x.x,)


def marginal(
    logpdf: Callable[..., Any],
    effects: Mapping[str, Any],
    *,
    nodes: int = 1,
    constraints: Any = None,
    support: Support | None = None,
    sampler: Callable[..., Any] | None = None,
    init: Any = None,
) -> Model:
    """A model with random effects, whose likelihood is ∫ Πᵢ f(yᵢ | xᵢ, z; params) φ(z) dz.

    Every element of z is standard normal, and the density scales, correlates or transforms it.
    The integral is by Laplace's approximation, with the exact second derivative in z (Kristensen
    and others, Journal of Statistical Software 70, 2016), or by adaptive Gauss-Hermite quadrature
    (Liu and Pierce, 1994). See docs/random-effects.md.

    Args:
        logpdf: ``logpdf(params, y, x, z)``: the log-density of one row, given the dict `z` of its
            groups' effects.
        effects: For each grouping, its name and the shape of one group's effect. ``x[name]`` holds
            each row's label, of any type. Several groupings may be nested or crossed.
        nodes: 1 for Laplace's approximation. More is quadrature with that many nodes for each
            element of an effect, and needs a single grouping.
        constraints: As for `Model`.
        support: As for `Model`: where y lives, given the effects.
        sampler: ``sampler(key, params, x, z)`` draws one y.
        init: As for `Model`.

    Example:
        >>> import mlejax as mle
        >>> def logpdf(params, y, x, z):
        ...     return -((y - params["mean"] - params["sd"] * z["site"]) ** 2) / 2
        >>> model = marginal(logpdf, {"site": ()}, constraints={"sd": mle.constraints.positive})
        >>> x = {"site": ["a", "a", "b", "b"]}
        >>> fit = mle.fit(model, [0, 1, 3, 4], x, init={"mean": 0.0, "sd": 1.0})
        >>> print(round(fit.params["sd"] ** 2, 6))
        1.75
    """
    for name, fn in (("logpdf", logpdf), ("sampler", sampler)):
        if isinstance(fn, Model):
            raise InputError(
                f"{name} is a Model. Pass a function logpdf(params, y, x, z), or for a ready-made "
                "regression use mle.models.mixed."
            )
        if not callable(fn) and (fn is not None or name == "logpdf"):
            raise InputError(f"{name} must be a function, not {fn!r}.")
    shapes = _read_effects(effects)
    if not (_is_whole(nodes) and 1 <= nodes <= _MOST_NODES):
        raise InputError(f"nodes is {nodes!r}. Give a whole number from 1 to {_MOST_NODES}.")
    if nodes > 1 and len(shapes) > 1:
        raise InputError(
            f"nodes is {nodes}, and effects has the groupings {list(effects)}. Quadrature needs a "
            "single grouping: use nodes=1, which is Laplace's approximation."
        )
    if isinstance(support, Range):
        ends = {"lo": support.lo, "hi": support.hi}
        moving: Any = {name: WithCovariates(end) for name, end in ends.items() if callable(end)}
        support = dataclasses.replace(support, **moving)
    return Marginal(
        WithEffects(logpdf),
        constraints=constraints,
        support=support,
        sampler=sampler and WithEffects(sampler),
        init=WithCovariates(init) if callable(init) else init,
        joint=True,
        effects=shapes,
        nodes=int(nodes),
    )


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _read_effects(effects: Any) -> tuple[tuple[str, tuple[int, ...]], ...]:
    if not isinstance(effects, Mapping) or not effects or set(map(type, effects)) != {str}:
        raise InputError(
            f"effects is {effects!r}. Give each grouping's name and the shape of one group's "
            "effect, as in {'subject': ()} or {'subject': (2,)}."
        )
    shapes = {name: (own,) if _is_whole(own) else own for name, own in effects.items()}
    for name, shape in shapes.items():
        if not isinstance(shape, tuple | list) or not all(_is_whole(n) and n > 0 for n in shape):
            raise InputError(
                f"effects[{name!r}] is {shape!r}. Give a shape: () for a number, (2,) for a pair."
            )
    return tuple((name, tuple(map(int, shape))) for name, shape in shapes.items())
