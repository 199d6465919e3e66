"""One problem: a model with its data and start, as a pytree that compiled programs take."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._core.errors import InputError
from mlejax._jaxpr.mistakes import check_indices
from mlejax._jaxpr.predictors import Predictors
from mlejax._jaxpr.tape import Tape
from mlejax._model.density import joint_logpdf, row_logpdf
from mlejax._model.model import Model
from mlejax._model.space import Space

_T = TypeVar("_T")


def is_null(values: Any) -> Any:
    """Where data are missing: NaN, or among integers the lowest one, as in R."""
    if jnp.issubdtype(values.dtype, jnp.signedinteger):
        return values == jnp.iinfo(values.dtype).min
    return values != values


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
    data_fields=["y", "x", "weights", "start", "penalty"],
    meta_fields=["model", "space"],
)
@dataclasses.dataclass(frozen=True)
class Problem:
    """Arrays are the pytree's leaves, so that new values of the same shapes compile nothing.

    `start` is a `theta`, and holds the fixed values too. `weights` and `x` may be None. `penalty`
    is None or a `jax.tree_util.Partial` of ``params``, whose bound arguments are leaves as well.
    """

    model: Model
    space: Space
    y: Any
    x: Any
    weights: Any
    start: Any
    penalty: Any = None

    @property
    def n_rows(self) -> int:
        return len(jax.tree.leaves(self.y)[0])

    @property
    def n_obs(self) -> Array:
        if self.weights is None:
            return jnp.asarray(self.n_rows, self.start.dtype)
        return jnp.sum(self.weights)

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def logpdf(self, theta: Array, y: Any, x: Any) -> Array:
        """The log-density of one row, for a model that is not joint."""
        return row_logpdf(self.model, self.space.unravel(theta), y, x)

    @functools.cached_property
    def predictors(self) -> Predictors:
        """`logpdf` in terms of the few scalars through which the parameters act."""
        params = jax.eval_shape(self.space.unravel, self.start)
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (self.y, self.x))
        found = Predictors(functools.partial(row_logpdf, self.model), self.space.free, params, *row)
        self._check_indices(found._tape)
        return found

    def _check_indices(self, tape: Tape) -> None:
        names = [leaf.name for leaf in self.space.leaves]
        for name, tree in (("y", self.y), ("x", self.x)):
            paths = jax.tree.leaves_with_path(tree)
            names += [name + jax.tree_util.keystr(path) for path, _ in paths]
        check_indices(tape, names)

    def _joint_terms(self, theta: Array) -> Array:
        logpdf = functools.partial(joint_logpdf, self.model, weights=self.weights)
        arguments = self.space.unravel(theta), self.y, self.x
        if any(leaf.shape for leaf in self.space.leaves):
            self._check_indices(Tape(logpdf, *arguments))
        return logpdf(*arguments)

    def cleaned(self) -> "Problem":
        """The same problem, safe to differentiate in reverse mode whatever weight 0 hides."""
        kept = self.weights
        if self.model.joint and kept is not None:
            # Its other terms may depend on a row of weight 0, which stays unless it is unusable.
            usable = [
                jnp.all(jnp.isfinite(leaf) & ~is_null(leaf), axis=range(1, leaf.ndim))
                for leaf in jax.tree.leaves((self.y, self.x))
            ]
            kept = (kept > 0) | functools.reduce(jnp.logical_and, usable)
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
        if self.model.joint:
            return rows._joint_terms(theta)
        values = jax.vmap(self.logpdf, (None, 0, 0))(theta, rows.y, rows.x)
        if self.weights is None:
            return values
        return jnp.where(self.weights > 0, self.weights * values, 0)

    def loglik(self, theta: Array) -> Array:
        return jnp.sum(self.contributions(theta))

    def penalty_at(self, theta: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros((), theta.dtype)
        try:
            value = jnp.asarray(self.penalty(self.space.unravel(theta)), theta.dtype)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"penalty failed ({type(error).__name__}: {cause}). Write it with jax.numpy, as a "
                "function of params alone that returns a scalar."
            ) from error
        if value.size != 1:
            raise InputError(f"penalty returned shape {value.shape}. Sum it to a scalar.")
        return value.reshape(())

    def row_scores(self, theta: Array) -> tuple[Array, Array]:
        """Each row's score in `theta`, unweighted, and the rows' weights."""
        if not self.model.joint:
            rows = self.cleaned()
            scores = jax.vmap(jax.grad(self.logpdf), (None, 0, 0))(theta, rows.y, rows.x)
        else:
            scores = jax.jacfwd(self.contributions)(theta)
            if scores.ndim == 1:
                raise InputError(
                    "The rows' scores are needed, and this joint logpdf returns only its total. "
                    "Return the vector of contributions."
                )
        if self.weights is None:
            return scores, jnp.ones(len(scores), scores.dtype)
        if self.model.joint:
            if len(scores) != self.n_rows:
                raise InputError(
                    "The rows' scores are needed, and this joint logpdf's contributions do not "
                    "match its weights. Return one contribution per row."
                )
            # A joint logpdf has applied the weights itself.
            scores = scores / jnp.where(self.weights > 0, self.weights, 1)[:, None]
        return jnp.where(self.weights[:, None] > 0, scores, 0), self.weights

    @property
    def is_apart(self) -> bool:
        """Whether the rows lie with the host or in shards, for `sum_over_blocks` alone to read."""
        return False

    def sum_over_blocks(self, fn: Callable[["Problem"], _T], size: int) -> _T:
        """The sum of `fn` over blocks of at most `size` rows, in bounded memory.

        `fn` must weight its rows, since the last block overlaps the one before at weight 0.
        """
        if self.model.joint or self.n_rows <= size:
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
