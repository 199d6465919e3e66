"""One problem: a model with its data and start, as a pytree that compiled programs take."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._jaxpr.predictors import Predictors
from mlejax._model.model import Model
from mlejax._model.pinning import with_values
from mlejax._model.space import Space
from mlejax._model.units import EachRow, units_of

_T = TypeVar("_T")


def without_zero_weights(data: _T, weights: Array | None) -> _T:
    """Rows of weight 0 replaced by a row that counts: masking alone leaves NaN gradients."""
    if weights is None or not len(weights):
        return data
    counts = weights > 0
    # An array, since XLA would bring sharded rows together to slice them at a scalar.
    first = jnp.argmax(counts)[None]

    def substitute(leaf: Array) -> Array:
        kept = lax.broadcast_in_dim(counts, leaf.shape, (0,))
        return jnp.where(kept, leaf, jnp.asarray(leaf)[first])

    return jax.tree.map(substitute, data)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["y", "x", "weights", "start", "penalty", "values"],
    meta_fields=["definition", "space"],
)
@dataclasses.dataclass(frozen=True)
class Problem:
    """Arrays are the pytree's leaves, so that new values of the same shapes compile nothing.

    `start` is a `theta`, and holds the fixed values too. `weights` and `x` may be None. `penalty`
    is None or a `jax.tree_util.Partial` of ``params``, whose bound arguments are leaves as well.
    So are the `values` that the functions of the model's `definition` closed over.
    """

    definition: Model
    space: Space
    y: Any
    x: Any
    weights: Any
    start: Any
    penalty: Any = None
    values: Any = None

    @functools.cached_property
    def model(self) -> Model:
        return with_values(self.definition, self.values)

    @property
    def functions(self) -> Any:
        """The last leaves, which belong to the user's functions."""
        return self.penalty, self.values

    @property
    def n_rows(self) -> int:
        return len(jax.tree.leaves(self.y)[0])

    @property
    def n_obs(self) -> Array:
        if self.weights is None:
            return jnp.asarray(self.n_rows, self.start.dtype)
        return jnp.sum(self.weights)

    @property
    def has_data(self) -> Any:
        return self.n_obs > 0

    @property
    def n_units(self) -> Any:
        return self.n_obs if self.units.divisible else 1

    @property
    def has_one_density(self) -> bool:
        """Whether all the units have the same distribution."""
        return self.x is None or not self.units.divisible

    def replace(self, **changes: Any) -> "Problem":
        """With other fields; `repeats` are those of the `Grouped` x of a marginal model."""
        if "repeats" in changes:
            changes["x"] = dataclasses.replace(self.x, repeats=changes.pop("repeats"))
        return dataclasses.replace(self, **changes)

    @property
    def units(self) -> EachRow:
        return units_of(self.model)

    def logpdf(self, theta: Array, y: Any, x: Any) -> Array:
        """The log-density of one unit."""
        return self.units.logpdf(self.space.unravel(theta), y, x)

    @functools.cached_property
    def predictors(self) -> Predictors:
        """`logpdf` in terms of the few scalars through which the parameters act."""
        params = jax.eval_shape(self.space.unravel, self.start)
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (self.y, self.x))
        return Predictors(self.units.logpdf, self.space.free, params, *row)

    def cleaned(self) -> "Problem":
        """The same problem, safe to differentiate in reverse mode whatever weight 0 hides."""
        kept = None if self.weights is None else self.units.kept((self.y, self.x), self.weights)
        y, x = without_zero_weights((self.y, self.x), kept)
        return self.replace(y=y, x=x)

    def counted(self) -> tuple[Any, Any, Array]:
        """`y`, `x` and a weight for every row, as a user's function of all the rows gets them."""
        rows, ones = self.cleaned(), jnp.ones(self.n_rows, self.start.dtype)
        weights = ones if self.weights is None else self.weights
        return jax.tree.map(jnp.asarray, (rows.y, rows.x, weights))

    def contributions(self, theta: Array) -> Array:
        """The weighted terms of the log-likelihood; a joint model may give just their total."""
        rows = self.cleaned()
        return self.units.contributions(self.space.unravel(theta), rows.y, rows.x, self.weights)

    def loglik(self, theta: Array) -> Array:
        return jnp.sum(self.contributions(theta))

    def penalty_at(self, theta: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), theta.dtype)
        return self.penalty(self.space.unravel(theta)).astype(theta.dtype)

    def row_scores(self, theta: Array) -> tuple[Array, Array]:
        """Each row's score in `theta`, unweighted, and the rows' weights."""
        rows = self.cleaned()
        scores = self.units.scores(self.space.unravel, theta, rows.y, rows.x, self.weights)
        if (weights := self.units.score_weights(self.x, self.weights)) is None:
            return scores, jnp.ones(len(scores), scores.dtype)
        return jnp.where(weights[:, None] > 0, scores, 0), weights

    @property
    def is_apart(self) -> bool:
        """Whether the rows lie with the host or in shards, for `sum_over_blocks` alone to read."""
        return False

    def sum_over_blocks(self, fn: Callable[["Problem"], _T], size: int) -> _T:
        """The sum of `fn` over blocks of at most `size` rows, in bounded memory.

        `fn` must weight its rows, since the last block overlaps the one before at weight 0.
        """
        if self.n_rows <= size or not self.units.divisible:
            return fn(self)
        count = -(-self.n_rows // size)
        size = -(-self.n_rows // count)

        def block(index: Array) -> _T:
            first = jnp.minimum(index * size, self.n_rows - size)
            y, x, weights = jax.tree.map(
                lambda leaf: lax.dynamic_slice_in_dim(leaf, first, size),
                (self.y, self.x, self.weights),
            )
            new = (first + jnp.arange(size) >= index * size).astype(self.start.dtype)
            weights = new if weights is None else new * weights
            part = fn(self.replace(y=y, x=x, weights=weights))
            return jax.tree.map(lambda a: jnp.where(jnp.any(weights > 0), a, 0), part)

        traced = jax.jit(block, inline=True)
        zero = jax.tree.map(jnp.zeros_like, traced.eval_shape(jnp.arange(count)[0]))
        return lax.scan(
            lambda sums, index: (jax.tree.map(jnp.add, sums, traced(index)), None),
            zero,
            jnp.arange(count),
        )[0]

    def sum_over_labelled(self, fn: Callable[[Any, Any], _T], labels: Any, size: int) -> _T:
        """`sum_over_blocks`, for an `fn` that also takes the `labels` of its rows."""
        labelled = self.replace(x=(self.x, labels))
        return labelled.sum_over_blocks(lambda rows: fn(rows.replace(x=rows.x[0]), rows.x[1]), size)
