"""Average marginal effects of a formula's columns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.precision import concrete_float64
from mlejax._core.statics import hidden
from mlejax._inference.delta import Quantity
from mlejax._inputs.variables import Variable
from mlejax._likelihood.effects import normal_rule
from mlejax._likelihood.forecast import quantity_of
from mlejax._model.effects.conditional import Given
from mlejax._model.effects.marginal import conditional_model
from mlejax._model.row import Density
from mlejax._numerics.blocks import map_in_blocks
from mlejax._results.means import limiting_slopes
from mlejax._results.predict import template
from mlejax._results.result import Result
from mlejax._results.uncertainty import Derived

# The design is differenced over this share of a value, or of the column's spread if that is less.
_STEP = 1e-5
_BLOCK_ELEMENTS = 2**16


@jax.tree_util.register_pytree_node_class
class Margins(Derived):
    """Derived values that are made of the model's means."""

    def _jacobian(self) -> Any:
        return limiting_slopes(self._fit, super()._jacobian())


def _mean(model: Any, like: Any, structure: Any, params: Any, x: Any) -> Array:
    """One row's E[y | x], over any random effects too."""
    if structure is None:
        return quantity_of(Density(model, params, x, like), None, jax.random.key(0))[0]
    points, weights = normal_rule((True,) * structure.width)
    given = functools.partial(_mean, conditional_model(model), like, None, params)
    return jnp.tensordot(
        weights, jax.vmap(lambda z: given(Given(x, structure.named(z))))(points), 1
    )


def _average(mean: Any, block: int, shares: np.ndarray, x: Any, rates: Any, params: Any) -> Array:
    """Over the rows of `x`: the mean, or with `rates` for its floats the mean's rate of change."""

    def one_row(row: Any) -> Array:
        (leaves, structure), own = jax.tree.flatten(row[0]), row[1]

        def moved(t: Any) -> Array:
            parts = (a + t * own[k] if k in own else a for k, a in enumerate(leaves))
            return mean(hidden(params), jax.tree.unflatten(structure, parts))

        return moved(0.0) if rates is None else jax.jvp(moved, (0.0,), (1.0,))[1]

    rows = jax.tree.map(jnp.asarray, (x, rates or {}))
    return jnp.tensordot(shares, map_in_blocks(one_row, rows, block), 1)


def _changes(average: Any, levels: list[Any], params: Any) -> Array:
    first, *others = (average(x, None, params) for x in levels)
    return jnp.stack([own - first for own in others])


@concrete_float64
def margins(fit: Result, name: Any, at: Any) -> Quantity:
    fitted, space = fit._fitted("margins"), fit._facts.space
    variable, problem = Variable.of(space, fitted.batch, "margins", name, at), fitted.problem
    structure = getattr(problem.x, "structure", None)
    nodes = 1 if structure is None else len(normal_rule((True,) * structure.width)[1])
    nodes *= 512 if getattr(problem.model, "mean", None) is None else 1
    mean = functools.partial(_mean, problem.model, template(fit)[1], structure)
    average = functools.partial(_average, mean, max(_BLOCK_ELEMENTS // nodes, 1), variable.shares)
    if (levels := variable.levels) is not None:
        fn = functools.partial(_changes, average, list(map(variable.covariates, levels)))
        labels = [f"{name}: {level} - {levels[0]}" for level in levels[1:]]
        return Quantity.of(space, fn).labelled(labels)

    seen = variable.observed
    values, spread = np.full(len(seen), variable.at.get(name, seen), float), seen.std() or 1.0
    step = _STEP * np.clip(abs(values), spread / 1000, spread)
    # A spline or a root may end where the data do.
    lo = np.maximum(values - step, np.where(values < seen.min(), -np.inf, seen.min()))
    hi = np.minimum(values + step, np.where(values > seen.max(), np.inf, seen.max()))
    ends = zip(*(jax.tree.leaves(variable.covariates(end)) for end in (lo, hi)), strict=True)
    rates = {k: ((b - a).T / (hi - lo)).T for k, (a, b) in enumerate(ends) if (a != b).any()}
    fn = functools.partial(average, variable.covariates(values), rates)
    return Quantity.of(space, fn).labelled([name])
