"""The independent units of a sample: each of its rows, or for a joint model the whole."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._core.errors import InputError
from mlejax._jaxpr.mistakes import check_indices
from mlejax._jaxpr.tape import Tape
from mlejax._model.density import joint_logpdf, row_logpdf
from mlejax._model.model import Model
from mlejax._model.space import Space


def is_null(values: Any) -> Any:
    """Where data are missing: NaN, or among integers the lowest one, as in R."""
    if jnp.issubdtype(values.dtype, jnp.signedinteger):
        return values == jnp.iinfo(values.dtype).min
    return values != values


def check_reads(tape: Tape, space: Space, y: Any, x: Any) -> None:
    """Refuse a density that reads past the end of one of its arguments."""
    names = [leaf.name for leaf in space.leaves]
    for name, tree in (("y", y), ("x", x)):
        names += [name + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]
    check_indices(tape, names)


class EachRow:
    """Rows that are `divisible` may be summed in any blocks, padded or resampled."""

    divisible: ClassVar[bool] = True

    def __init__(self, model: Model, space: Space) -> None:
        self.model, self.space = model, space

    def stacked(self, data: Any) -> Any:
        """`data` with a first axis for the units."""
        return data

    def first(self, data: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], self.stacked(data))

    def logpdf(self, theta: Array, y: Any, x: Any) -> Array:
        """The log-density of one unit."""
        return row_logpdf(self.model, self.space.unravel(theta), y, x)

    def kept(self, data: Any, weights: Array) -> Array:
        """The rows that the density must see as they are."""
        return weights > 0

    def contributions(self, theta: Array, y: Any, x: Any, weights: Array | None) -> Array:
        values = jax.vmap(self.logpdf, (None, 0, 0))(theta, y, x)
        return values if weights is None else jnp.where(weights > 0, weights * values, 0)

    def scores(self, theta: Array, y: Any, x: Any, weights: Array | None) -> Array:
        """Each row's, unweighted."""
        return jax.vmap(jax.grad(self.logpdf), (None, 0, 0))(theta, y, x)


class Whole(EachRow):
    """A joint model applies its weights itself, and may give just the total of its terms."""

    divisible = False

    def stacked(self, data: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], data)

    def logpdf(self, theta: Array, y: Any, x: Any) -> Array:
        return jnp.sum(self.contributions(theta, y, x, None))

    def kept(self, data: Any, weights: Array) -> Array:
        # Other terms may depend on a row of weight 0, which stays unless it is unusable.
        usable = [
            jnp.all(jnp.isfinite(leaf) & ~is_null(leaf), axis=range(1, leaf.ndim))
            for leaf in jax.tree.leaves(data)
        ]
        return (weights > 0) | functools.reduce(jnp.logical_and, usable)

    def contributions(self, theta: Array, y: Any, x: Any, weights: Array | None) -> Array:
        logpdf = functools.partial(joint_logpdf, self.model, weights=weights)
        params = self.space.unravel(theta)
        if any(leaf.shape for leaf in self.space.leaves):
            check_reads(Tape(logpdf, params, y, x), self.space, y, x)
        return logpdf(params, y, x)

    def scores(self, theta: Array, y: Any, x: Any, weights: Array | None) -> Array:
        scores = jax.jacfwd(self.contributions)(theta, y, x, weights)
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


def units_of(model: Model, space: Space) -> EachRow:
    return (Whole if model.joint else EachRow)(model, space)
