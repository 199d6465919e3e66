"""Weighted summaries of one problem's data, from which the starts are made."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg

import mlejax as mle

# Beyond this many columns, least squares forms no matrix.
_DENSE_COLUMNS = 500
_REWEIGHTINGS = 4


def as_numbers(y: Any) -> Array:
    """`y` as floats, refusing a dict or tuple of columns."""
    if isinstance(y, Mapping | tuple):
        found = list(y) if isinstance(y, Mapping) else f"{len(y)} parts"
        raise mle.InputError(
            f"y has {found}, but this model takes one array. Pass a single column; for "
            "{'lower': ..., 'upper': ...} use mle.models.censored(model)."
        )
    return jnp.asarray(y, float)


def shares(weights: Any, rows: int) -> Array:
    """The rows' weights, scaled to sum to 1."""
    weights = jnp.ones(rows) if weights is None else jnp.asarray(weights, float)
    return weights / jnp.sum(weights)


def positive_or(value: Array, fallback: Any) -> Array:
    return jnp.where((value > 0) & (value < jnp.inf), value, fallback)


class Sample(NamedTuple):
    """One number per row, with weights that sum to 1."""

    y: Array
    shares: Array

    @classmethod
    def of(cls, y: Any, weights: Any) -> "Sample":
        y = as_numbers(y)
        if y.size != len(y):
            raise mle.InputError(
                f"y has shape {y.shape}, but this model takes one number per row. For many "
                "samples at once, use fit_batch."
            )
        # XLA would work on constant shares while compiling, a row at a time.
        return cls(y.reshape(len(y)), jnp.where(y.ravel() == y.ravel(), shares(weights, len(y)), 0))

    def average(self, values: Array) -> Array:
        return jnp.sum(self.shares * values)

    def mean(self) -> Array:
        # About a data point, so that constant data have residuals of exactly 0.
        origin = self.y[jnp.argmax(self.shares > 0)] if len(self.y) else 0.0
        return origin + self.average(self.y - origin)

    def spread(self, centre: Array) -> Array:
        """The root mean square of y − centre; if that is 0, some positive number in y's units."""
        gaps = self.y - centre
        unit = positive_or(jnp.max(jnp.abs(gaps), initial=0), 1)  # Squares must not overflow.
        size = unit * jnp.sqrt(self.average((gaps / unit) ** 2))
        return positive_or(size, positive_or(self.average(jnp.abs(self.y)), 1))

    def log(self) -> "Sample":
        return self._replace(y=jnp.log(self.y))

    def quantiles(self, *levels: float) -> Array:
        order = jnp.argsort(self.y)
        # The margin makes a level that falls on a step the same for weights as for repeated rows.
        reached = jnp.cumsum(self.shares[order])[None] < jnp.array(levels)[:, None] - 1e-9
        return self.y[order[jnp.minimum(reached.sum(axis=1), len(order) - 1)]]

    def likeliest(self, logpdf: Callable[..., Array], candidates: dict[str, Any]) -> dict[str, Any]:
        """The best of some starts, which lie along the axes of their broadcast values."""
        values = jnp.broadcast_arrays(*(jnp.asarray(v, float) for v in candidates.values()))
        flat = {name: value.ravel() for name, value in zip(candidates, values, strict=True)}
        scores = jax.lax.map(lambda params: self.average(logpdf(params, self.y)), flat)
        best = jnp.argmax(jnp.where(jnp.isfinite(scores), scores, -jnp.inf))
        return {name: value[best] for name, value in flat.items()}


def read_given(given: Any, names: Any = None) -> dict[str, Any]:
    """The user's partial start as a dict, whose keys must be among `names`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        wanted = "" if names is None else f" with some of the keys {list(names)}"
        raise mle.InputError(f"init must be a dict{wanted}, since this model names its parameters.")
    for key in given:
        if names is not None and key not in names:
            raise mle.InputError(f"init names {key!r}, but the parameters are {list(names)}.")
    return dict(given)


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """A given start or fixed value, in which one number may stand for every element."""
    if jnp.shape(value) not in (shape, ()):
        raise mle.InputError(
            f"init has shape {jnp.shape(value)} for {name}, which needs {shape}. For a start per "
            "problem of a batch, add 'init': 0 to in_axes."
        )
    return jnp.broadcast_to(value, shape)


def complete(
    start: Callable[[dict[str, Any]], dict[str, Any]],
    given: Any,
    constraints: dict[str, Any],
    shapes: Mapping[str, tuple[int, ...] | None] | None = None,
) -> dict[str, Any]:
    """What the user gave, and for the rest ``start(given)``, made finite on degenerate data.

    `constraints` names every parameter. One that `shapes` leaves out is a scalar.
    """
    given = read_given(given, constraints)
    for name, value in given.items():
        if (shape := (shapes or {}).get(name, ())) is not None:
            given[name] = shaped(name, value, shape)
    own = start(given) if given.keys() != constraints.keys() else {}

    def usable(name: str) -> Array:
        if constraints[name] == mle.constraints.positive:
            return positive_or(own[name], 1.0)
        return jnp.where(jnp.isfinite(own[name]), own[name], 0.0)

    return {name: given[name] if name in given else usable(name) for name in constraints}


def least_squares(design: Array, target: Array, weights: Array) -> Array:
    """Weighted least squares in any units. A slight ridge keeps it finite at deficient rank."""
    if target.ndim > 1:
        return jax.vmap(least_squares, (None, -1, None), -1)(design, target, weights)
    ridge = jnp.finfo(design.dtype).eps ** (2 / 3)
    weighted = design * weights[:, None]
    if design.shape[1] <= _DENSE_COLUMNS:
        gram = weighted.T @ design
        size = positive_or(jnp.sqrt(jnp.diag(gram)), 1)
        unit = gram / jnp.outer(size, size) + ridge * jnp.eye(len(size))
        scaled = cho_solve((jnp.linalg.cholesky(unit), True), target @ weighted / size)
    else:
        size = positive_or(jnp.sqrt(jnp.sum(weighted * design, axis=0)), 1)
        scaled, _ = cg(
            lambda v: (design @ (v / size)) @ weighted / size + ridge * v,
            target @ weighted / size,
            maxiter=30,
        )
    return jnp.where(jnp.isfinite(scaled).all(), scaled / size, 0.0)


class Shift(NamedTuple):
    """Adding η to link(parameter) adds η to y; or, with a `power`, multiplies y by exp(power·η).

    `values` gives a number for each row of a y that is not one already.
    """

    name: str
    link: str = "identity"
    power: int = 0
    values: Callable[[Any], Array] = as_numbers

    def regress(self, y: Any, design: Array, offset: Array, share: Array) -> Array:
        """The coefficients of η up to a constant, by least squares that discounts outliers."""
        values = Sample.of(self.values(y), None).y
        target = (self.power * jnp.log(values) if self.power else values) - offset
        share = jnp.where(jnp.isfinite(target), share, 0)
        target = jnp.where(share > 0, target, 0)

        def reweight(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            beta = least_squares(design, target, share * state[1])
            gaps = jnp.abs(target - design @ beta)
            return beta, 1 / jnp.maximum(gaps / positive_or(2 * share @ gaps, 1), 1)

        first = jnp.zeros(design.shape[1]), jnp.ones(len(design))
        return jax.lax.fori_loop(0, _REWEIGHTINGS, reweight, first)[0]

    def remove(self, y: Any, eta: Array) -> Any:
        """The data as they would be if η were 0."""

        def moved(leaf: Array) -> Array:
            own = eta.reshape(jnp.shape(leaf))
            return leaf * jnp.exp(-self.power * own) if self.power else leaf - own

        return jax.tree.map(moved, y)
