"""The independent units of a sample: each of its rows, or for a joint model the whole."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype
from mlejax._model.density import Definition, call, has_keyword, log_density
from mlejax._model.support import Support

# From `theta` to the parameters.
Place = Callable[[Array], Any]


def is_null(values: Any) -> Any:
    """Where data are missing: NaN, or among integers the lowest one, as in R."""
    if jnp.issubdtype(values.dtype, jnp.signedinteger):
        return values == jnp.iinfo(values.dtype).min
    return values != values


class EachRow:
    """Rows that are `divisible` may be summed in any blocks, padded or resampled."""

    divisible: ClassVar[bool] = True
    # Whether the model's functions take one row.
    by_row: ClassVar[bool] = True
    # The field of a `Problem` that says how often each row's unit is in a bootstrap sample.
    resampled: ClassVar[str] = "weights"
    # What a fit spends on each number of its `work`, beside what a plain row costs.
    effort: ClassVar[int] = 1
    # For messages: the model, one unit's outcome, and what lets it draw one or average over it.
    name: ClassVar[str] = "this model"
    outcome: ClassVar[str] = "a row of y"
    sources: ClassVar[str] = "Model(..., sampler=...) or support=..."
    averages: ClassVar[str] = "Model(..., support=...) or sampler=..."

    def __init__(self, model: Definition) -> None:
        self.model = model

    @property
    def rows(self) -> "EachRow":
        """The units that the model's functions take."""
        return self

    @property
    def support(self) -> Support | None:
        """What an expectation may run over."""
        return self.model.support

    @property
    def can_draw(self) -> bool:
        return self.model.sampler is not None or self.support is not None

    @property
    def has_support(self) -> bool:
        """Whether expectations need no draws."""
        return self.support is not None

    @property
    def takes_weights(self) -> bool:
        return True

    @property
    def is_counted(self) -> bool:
        """Whether a number of rows is itself an observation."""
        return False

    def require_rows(self, what: str, remedy: str = "") -> None:
        """Refuse `what` unless the rows are independent."""

    def arguments(self, y: Any, x: Any) -> tuple[Any, Any]:
        """A problem's data in the form that the model's functions take."""
        return y, x

    def flags(self, y: Any, x: Any) -> tuple[Any, Any]:
        """For trees of flags: those of the leaves of `arguments`."""
        return y, x

    def work(self, n_rows: int, x: Any) -> int:
        """About how many numbers an array of the log-likelihood's working holds."""
        return n_rows

    def sample(self, key: Array, params: Any, x: Any) -> Any:
        """One unit's outcome, from the model's sampler."""
        sampler = self.model.sampler
        y = call("sampler", lambda p, _, *x: sampler(key, p, *x), params, (), x)
        if not jax.tree.leaves(y):
            raise InputError("sampler returned nothing. It must return one y.")
        return jax.tree.map(jnp.asarray, y)

    def stacked(self, data: Any) -> Any:
        """`data` with a first axis for the units."""
        return data

    def first(self, data: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], self.stacked(data))

    def logpdf(self, params: Any, y: Any, x: Any) -> Array:
        """The log-density of one unit."""
        value = log_density(self.model.logpdf, params, y, x)
        if value.size != 1:
            raise InputError(
                f"logpdf returned shape {value.shape} for one row, and must return a scalar. Sum "
                "over the row's own entries, or pass joint=True to Model if it takes all rows at "
                "once. For many samples or many starts, use fit_batch and its in_axes."
            )
        return value.reshape(())

    def kept(self, data: Any, weights: Array) -> Array:
        """The rows that the density must see as they are."""
        return weights > 0

    def contributions(self, params: Any, y: Any, x: Any, weights: Array | None) -> Array:
        values = jax.vmap(self.logpdf, (None, 0, 0))(params, y, x)
        return values if weights is None else jnp.where(weights > 0, weights * values, 0)

    def scores(self, place: Place, theta: Array, y: Any, x: Any, weights: Array | None) -> Array:
        """Each row's, unweighted."""
        score = jax.grad(lambda theta, y, x: self.logpdf(place(theta), y, x))
        return jax.vmap(score, (None, 0, 0))(theta, y, x)

    def score_weights(self, x: Any, weights: Array | None) -> Array | None:
        """How often each of the `scores` counts."""
        return weights


class Whole(EachRow):
    """A joint model applies its weights itself, and may give just the total of its terms."""

    divisible = by_row = False
    name = "a joint model"
    outcome = "y"
    sources = averages = "Model(..., sampler=...)"

    @property
    def support(self) -> None:
        return None  # That of a row says too little of the whole.

    @property
    def takes_weights(self) -> bool:
        return has_keyword(self.model.logpdf, "weights")

    def require_rows(self, what: str, remedy: str = "") -> None:
        raise InputError(
            f"{what} needs independent rows, and this model is joint. {remedy}".strip()
        )

    def stacked(self, data: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], data)

    def logpdf(self, params: Any, y: Any, x: Any) -> Array:
        return jnp.sum(self.contributions(params, y, x, None))

    def kept(self, data: Any, weights: Array) -> Array:
        # Other terms may depend on a row of weight 0, which stays unless it is unusable.
        usable = [
            jnp.all(jnp.isfinite(leaf) & ~is_null(leaf), axis=range(1, leaf.ndim))
            for leaf in jax.tree.leaves(data)
        ]
        return (weights > 0) | functools.reduce(jnp.logical_and, usable)

    def terms(
        self, params: Any, y: Any, x: Any, weights: Array | None, logpdf: Any = None
    ) -> Array:
        """What the model's `logpdf` returns."""
        keywords = {}
        if self.takes_weights:
            rows = len(jax.tree.leaves(y)[0])
            keywords["weights"] = jnp.ones(rows, float_dtype()) if weights is None else weights
        value = log_density(logpdf or self.model.logpdf, params, y, x, **keywords)
        if value.ndim > 1:
            raise InputError(
                f"logpdf returned shape {value.shape}. A joint model returns the total or a vector "
                "of contributions: sum over the other axes."
            )
        return value

    def contributions(self, params: Any, y: Any, x: Any, weights: Array | None) -> Array:
        return self.terms(params, y, x, weights, getattr(self.model.logpdf, "for_sum", None))

    def scores(self, place: Place, theta: Array, y: Any, x: Any, weights: Array | None) -> Array:
        scores = jax.jacfwd(lambda theta: self.terms(place(theta), y, x, weights))(theta)
        if scores.ndim == 1:
            raise InputError(
                "The rows' scores are needed, and this joint logpdf returns only its total. "
                "Return the vector of contributions."
            )
        if weights is None:
            return scores
        if len(scores) != len(weights):
            raise InputError(
                "The rows' scores are needed, and this joint logpdf's contributions do not "
                "match its weights. Return one contribution per row."
            )
        return scores / jnp.where(weights > 0, weights, 1)[:, None]


class Counted(EachRow):
    """Independent rows whose number is Poisson. Their sum alone is not the log-likelihood."""

    divisible = False
    name = "an extended model"

    @property
    def support(self) -> None:
        return None

    @property
    def has_support(self) -> bool:
        return self.model.support is not None

    @property
    def can_draw(self) -> bool:
        return self.model.sampler is not None or self.has_support

    @property
    def is_counted(self) -> bool:
        return True

    def require_rows(self, what: str, remedy: str = "") -> None:
        raise InputError(
            f"{what} needs a fixed number of rows, and this model is extended. {remedy}".strip()
        )

    def total(self, params: Any) -> Array:
        return total_of(vars(self.model)["_total"], params)

    @staticmethod
    def terms(total: Array, count: Any) -> Array:
        """n·log(total) and −total. Without rows, the total may be 0."""
        logarithm = jnp.log(jnp.where((count > 0) | ~(total >= 0), total, 1))
        return jnp.stack([count * logarithm, -total])

    def contributions(self, params: Any, y: Any, x: Any, weights: Array | None) -> Array:
        rows = super().contributions(params, y, x, weights)
        count = len(rows) if weights is None else jnp.sum(weights)
        return jnp.concatenate([rows, self.terms(self.total(params), count)])


def total_of(fn: Callable[..., Any], params: Any) -> Array:
    value = jnp.asarray(
        call("total", lambda params, _: fn(params), params, (), None), float_dtype()
    )
    if value.size != 1:
        raise InputError(f"total returned shape {value.shape}. Return the expected number of rows.")
    return value.reshape(())


class Several(EachRow):
    """The parts of a simultaneous model, each with units of its own."""

    divisible = by_row = False
    name = "a model with several parts"
    sources = averages = "a sampler or a support in every part"
    model: Any

    @property
    def each(self) -> dict[str, EachRow]:
        return {name: units_of(part) for name, part in self.model.parts.items()}

    @property
    def effort(self) -> int:  # type: ignore[override]
        return max(units.effort for units in self.each.values())

    def work(self, n_rows: int, x: Any) -> int:
        heavy = ((units, x[name]) for name, units in self.each.items() if x and units.effort > 1)
        return max([n_rows, *(units.work(own.units.shape[-1], own) for units, own in heavy)])

    @property
    def has_support(self) -> bool:
        return all(units.has_support for units in self.each.values())

    @property
    def can_draw(self) -> bool:
        return all(units.can_draw for units in self.each.values())

    @property
    def is_counted(self) -> bool:
        return any(units.is_counted for units in self.each.values())

    def require_rows(self, what: str, remedy: str = "") -> None:
        raise InputError(
            f"{what} needs one data set, and this model has several parts. {remedy}".strip()
        )

    def contributions(self, params: Any, y: Any, x: Any, weights: Array | None) -> Array:
        terms, last = [], 0
        for name, units in self.each.items():
            first, last = last, last + len(jax.tree.leaves(y[name])[0])
            own = weights[first:last] if weights is not None and units.takes_weights else None
            data = y[name], (x or {}).get(name), own
            terms.append(jnp.ravel(units.contributions(self.model.view(params, name), *data)))
        return jnp.concatenate(terms)


def units_of(model: Definition) -> EachRow:
    if getattr(model, "_total", None) is not None:
        return Counted(model)
    return getattr(model, "_units", Whole if model.joint else EachRow)(model)
