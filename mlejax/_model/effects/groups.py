"""The units of a marginal model: its outermost groups, or the whole if effects are crossed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype
from mlejax._model.effects import integral
from mlejax._model.effects.conditional import Conditional, Given, conditional
from mlejax._model.effects.groupings import Grouped
from mlejax._model.effects.incidence import Incidence, of_groups
from mlejax._model.effects.integral import Posterior, Terms
from mlejax._model.units import EachRow, Place, Whole


class Groups(Whole):
    """The model's functions take one row, with a `Given` for its x."""

    model: Any
    by_row, resampled, effort = True, "repeats", 15
    name = "a marginal model"
    sources = "marginal(..., sampler=...) or support=..."
    averages = "marginal(..., sampler=...)"

    @property
    def rows(self) -> EachRow:
        """The rows, which are independent given the effects."""
        return EachRow(self.model)

    @property
    def can_draw(self) -> bool:
        return self.rows.can_draw

    @property
    def takes_weights(self) -> bool:
        return True

    def require_rows(self, what: str, remedy: str = "") -> None:
        raise InputError(
            f"{what} needs independent rows, and those of a marginal model share their groups' "
            f"effects. {remedy}".strip()
        )

    def require_units(self, x: Grouped, what: str, remedy: str) -> None:
        """Refuse `what` unless the log-likelihood is a sum over independent groups."""
        first, last = (x.structure.groupings[k].name for k in (0, -1))
        crossed = f"the effects of {first!r} and {last!r} are crossed" * x.structure.is_crossed
        if cause := crossed or "reml=True ties them together" * bool(self.model._restricted):
            raise InputError(f"{what} needs independent groups, and {cause}. {remedy}")

    def arguments(self, y: Any, x: Grouped) -> tuple[Any, Given]:
        """With effects of 0, which have the leading axes of the codes."""
        shape = max(map(np.shape, x.codes), key=len)
        zeros = np.broadcast_to(np.zeros((), float_dtype()), (*shape, x.structure.width))
        return y, Given(x.x, x.structure.named(zeros))

    def flags(self, y: Any, x: Grouped) -> tuple[Any, Given]:
        """For trees of flags: those of the leaves of `arguments`."""
        return y, Given(x.x, {own.name: any(x.codes) for own in x.structure.groupings})

    def work(self, n_rows: int, x: Grouped) -> int:
        own = x.structure
        at_once = max(min(self.model.nodes**own.width, integral.NODE_ELEMENTS // max(n_rows, 1)), 1)
        grid = self.model.nodes**own.width * own.groupings[0].count
        return max(n_rows * max(own.width**2, at_once), grid, own.border_size, own.dense_size**2)

    def kept(self, data: Any, weights: Array) -> Array:
        return weights > 0

    def conditional(self, params: Any, y: Any, x: Any, weights: Any) -> Callable[..., Conditional]:
        return conditional(self.rows.logpdf, params, y, x, weights)

    def _terms(self, params: Any, y: Any, x: Grouped, weights: Any) -> tuple[Terms, Array | None]:
        """Those of the integral, and any that REML adds."""
        rows_at, (nodes, name) = self.conditional(params, y, x, weights), self.model._rule
        at = Posterior.of(rows := rows_at(params))
        terms = integral.laplace(at) if nodes == 1 else integral.quadrature(rows, at, nodes)
        if name is None:
            return terms, None
        return terms, integral.restriction(rows_at, params, name, at)[None]

    def contributions(self, params: Any, y: Any, x: Any, weights: Array | None) -> Array:
        terms, restriction = self._terms(params, y, x, weights)
        if x.repeats is not None:
            repeats = of_groups(jnp.asarray(x.repeats), x.units, x.structure.n_units)
            return jnp.where(repeats > 0, repeats * terms.by_unit(), 0)
        return terms.all() if restriction is None else jnp.append(terms.all(), restriction)

    def scores(self, place: Place, theta: Array, y: Any, x: Any, weights: Array | None) -> Array:
        """For each row, its unit's."""
        self.require_units(
            x, "A sandwich or an outer product of scores", "Use the observed information."
        )

        def by_unit(theta: Array) -> Array:
            return self._terms(place(theta), y, x, weights)[0].by_unit()

        return jax.jacfwd(by_unit)(theta)[x.units]

    def score_weights(self, x: Grouped, weights: Array | None) -> Array:
        """1 in each unit's first row that counts, and 0 elsewhere."""
        rows, count = jnp.arange(len(x.units)), x.structure.n_units
        units = x.units if weights is None else jnp.where(weights > 0, x.units, count)
        order = jnp.argsort(units, stable=True)
        ordered = jnp.asarray(units)[order]
        first = ((ordered != jnp.roll(ordered, 1)) | (rows == 0)) & (ordered < count)
        return jnp.zeros(len(rows), float_dtype()).at[order].set(first.astype(float_dtype()))

    def given_draws(self, key: Array, x: Grouped) -> Given:
        """Each row's covariates, with new effects."""
        incidence = Incidence.of(jax.tree.map(jnp.asarray, x.unchunked()))
        zeros = incidence.zeros(float_dtype())
        keys = jax.random.split(key, len(zeros))
        z = [jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, zeros, strict=True)]
        return Given(x.x, x.structure.named(incidence.to_rows(z).T))

    def sample(self, key: Array, params: Any, x: Any) -> Any:
        first, second = jax.random.split(key)
        keys = jax.random.split(second, len(x.codes[0]))
        return jax.vmap(self.rows.sample, (0, None, 0))(keys, params, self.given_draws(first, x))
