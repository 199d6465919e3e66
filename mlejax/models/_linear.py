"""A linear predictor on any parameter of any model."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import mlejax as mle
from mlejax.models._base import Params, ReadyModel, choose
from mlejax.models._design import FROM_FRAME, Columns, predictor, read_design
from mlejax.models._links import LINKS, Map, named_link, natural_link
from mlejax.models._parts import Bound, Part, span, start_of, with_x
from mlejax.models._starts import least_squares, read_given, shaped, shares


def linear(model: Any, /, *names: str, **links: Any) -> ReadyModel:
    """`model` with link(parameter) = design @ coefficients + offset for each parameter named.

    The coefficients of ``"scale"`` are ``params["beta_scale"]``. `x` is the design matrix of all
    the predictors, or a dict in which ``"scale"`` is that parameter's own design, ``"design"``
    serves the others, and ``"offset_scale"`` is optional. What remains goes on to `model`.

    The link follows the constraint: the identity if there is none, the log of the distance to one
    bound, the logit between two, the log odds against a simplex's first share, and an ordered
    vector's first value and log gaps. A vector has a column of coefficients per element. Choose
    another link with a keyword: ``scale="identity"``, or a pair of functions ``(link, inverse)``.

    >>> import mlejax as mle
    >>> varying = linear(mle.models.normal, "loc", "scale")
    >>> params = {"beta_loc": [1.0, 2.0], "beta_scale": [0.0, 0.0]}
    >>> print(round(mle.loglik(varying, params, [7.0], [[1.0, 3.0]]), 4))
    -0.9189
    """
    part = Part.of("linear", model)
    constraints = part.named_constraints("linear")
    if not (names or links) or not all(isinstance(name, str) for name in names):
        raise mle.InputError(
            "linear needs the names of parameters, as in linear(weibull, 'scale')."
        )
    chosen = dict.fromkeys(names) | links
    init = part.model.init
    terms = tuple(_Term(name, *_read_link(name, chosen[name], constraints)) for name in chosen)
    whole = _Linear(part, terms)
    mean, check = part.extra("mean"), part.extra("check_data")
    own = part.model
    return ReadyModel(
        partial(_Linear.call, whole, "logpdf"),
        name=f"linear({part.name}, {', '.join(map(repr, chosen))})",
        constraints=whole.renamed(constraints, {term.name: mle.constraints.real for term in terms}),
        support=whole.support(),
        sampler=own.sampler and partial(_Linear.draw, whole),
        init=partial(_Linear.start, whole, init),
        logcdf=own.logcdf and partial(_Linear.call, whole, "logcdf"),
        logsf=own.logsf and partial(_Linear.call, whole, "logsf"),
        mean=mean and partial(_Linear.mean, whole, mean),
        log_between=whole.log_between if part.has_tails else None,
        check_data=check,
        takes_x=True,
        _has_many_modes=bool(part.extra("_has_many_modes")),
    )


def _read_link(name: str, link: Any, constraints: dict[str, Any]) -> tuple[Map, Map]:
    if link is None:
        constraint = constraints.get(name) or mle.constraints.real
        if (link := natural_link(constraint)) is None:
            raise mle.InputError(
                f"linear has no default link for {name}, whose constraint is {constraint}. Pass "
                f"{name}=(link, inverse): a map from it to a free number or vector, and back."
            )
    if isinstance(link, tuple) and len(link) == 2 and all(map(callable, link)):
        return link
    choose(f"linear: the link of {name}, unless a pair (link, inverse),", link, LINKS)
    return named_link(link)


@dataclasses.dataclass(frozen=True)
class _Term:
    name: str
    link: Map
    inverse: Map

    @property
    def coefficients(self) -> str:
        return f"beta_{self.name}"

    @property
    def offset(self) -> str:
        return f"offset_{self.name}"

    def columns(self, x: Any, rank: int) -> Columns:
        if x is None:
            raise mle.InputError(f"x is missing. Pass the design matrix for {self.name}.")
        if not isinstance(x, Mapping):
            return {"design": read_design("x", x, rank)}
        key = self.name if self.name in x else "design"
        if key not in x:
            raise mle.InputError(
                f"x has the columns {list(x)}, and no design matrix for {self.name}. Pass a "
                f"matrix, or a dict with {self.name!r} or 'design'. {FROM_FRAME}"
            )
        columns = {"design": read_design(f"x[{key!r}]", x[key], rank)}
        if self.offset in x:
            if jnp.ndim(x[self.offset]) != rank - 1:
                raise mle.InputError(f"x[{self.offset!r}] must have one number per row.")
            columns["offset"] = x[self.offset]
        return columns

    def start(self, value: Any, x: Any, share: Array, trend: Array | None) -> Array:
        """The coefficients that come nearest to giving every row this `value`, on any `trend`."""
        columns = self.columns(x, 2)
        level = jnp.zeros(()) if value is None else self.link(jnp.asarray(value, float))
        if level.ndim > 1:
            raise mle.InputError(f"linear needs {self.name} to be a number or a vector.")
        if trend is not None:
            return trend + least_squares(columns["design"], jnp.full(len(share), level), share)
        offset = columns.get("offset", jnp.zeros(len(share)))
        target = jax.vmap(lambda row: level - row)(offset)
        return least_squares(columns["design"], target, share)


@dataclasses.dataclass(frozen=True)
class _Linear:
    part: Part
    terms: tuple[_Term, ...]

    def renamed(self, inner: Params, values: Params) -> Params:
        """`inner` in its own order, with the `values` of the coefficients for their parameters."""
        names = {term.name: term.coefficients for term in self.terms}
        return {names.get(name, name): value for name, value in (inner | values).items()}

    def inner_x(self, x: Any) -> Any:
        used = [key for term in self.terms for key in (term.name, term.offset)]
        return self.part.rest_of(x, set(used), f"Its keys may be {['design', *used]}.")

    def others(self, params: Params) -> Params:
        names = {term.coefficients for term in self.terms}
        return {name: value for name, value in params.items() if name not in names}

    def row(self, params: Params, x: Any) -> Params:
        """The inner model's parameters for one row."""
        return self.others(params) | {
            term.name: term.inverse(
                predictor(params[term.coefficients], term.columns(x, 1), term.coefficients)
            )
            for term in self.terms
        }

    def call(self, which: str, params: Params, y: Any, x: Any = None) -> Array:
        return with_x(getattr(self.part.model, which), self.row(params, x), y, x=self.inner_x(x))

    def log_between(self, params: Params, after: Any, upto: Any, x: Any) -> Array:
        return self.part.log_between(self.row(params, x), after, upto, self.inner_x(x))

    def draw(self, key: Array, params: Params, x: Any = None) -> Any:
        return self.part.draw(key, self.row(params, x), self.inner_x(x))

    def mean(self, mean: Any, params: Params, x: Any) -> Array:
        return with_x(mean, self.row(params, x), x=self.inner_x(x))

    def end(self, end: Any, params: Params, x: Any) -> Array:
        return end(self.row(params, x), self.inner_x(x))

    def support(self) -> Any:
        if not any(map(callable, self.part.ends)):
            return self.part.model.support
        ends = (Bound(_Linear.end, (self, e)) if callable(e) else e for e in self.part.ends)
        return span(self.part.discrete, *ends)

    def start(
        self, init: Any, y: Any, x: Any = None, *, weights: Any = None, given: Any = None
    ) -> Params:
        """The inner start, with each predictor as near to constant as its design allows.

        A predictor that moves the data is regressed out of them first.
        """
        given, share = read_given(given), shares(weights, len(jax.tree.leaves(y)[0]))
        rest, trends, shift = self.others(given), {}, self.part.extra("shift")
        for term in self.terms:
            columns = term.columns(x, 2)
            if not shift or term.name != shift.name or term.link != named_link(shift.link)[0]:
                continue
            design = columns["design"]
            if term.coefficients in given:
                beta = shaped(term.coefficients, given[term.coefficients], design.shape[1:])
                rest[term.name] = term.inverse(jnp.zeros(()))
            elif term.name not in given:
                beta = shift.regress(y, design, columns.get("offset", 0.0), share)
            else:
                continue
            y, trends[term.name] = shift.remove(y, predictor(beta, columns)), beta
        inner = (
            rest if given and init is None else start_of(init, y, self.inner_x(x), weights, rest)
        )
        if not isinstance(inner, dict):
            raise mle.InputError(f"linear needs the parameters of {self.part.name} to be a dict.")
        values = {}
        for term in self.terms:
            if init is not None:
                choose("linear: the parameter", term.name, inner)
            own = given.get(term.coefficients)
            if own is None or jnp.ndim(own) == 0:
                start = term.start(inner.get(term.name), x, share, trends.get(term.name))
                own = start if own is None else jnp.full_like(start, own)
            values[term.name] = own
        return self.renamed(inner, values)
