"""The edges that rows set to the parameters, as a ready-made model's `_slack` describes them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._likelihood.composite import Composite, placed, without_count
from mlejax._likelihood.problem import Problem
from mlejax._model.model import Model
from mlejax._model.simultaneous import Simultaneous

_BLOCK_ROWS = 2**12


def has_edges(problem: Problem) -> bool:
    model = problem.definition
    parts = model.parts.values() if isinstance(model, Simultaneous) else [model]
    return any(getattr(part, "_slack", None) is not None for part in parts)


def _log_slack(model: Any, params: Any, y: Any, x: Any = None) -> Array:
    slack = getattr(model, "_slack", None)
    return jnp.zeros(()) if slack is None else jnp.log(slack(params, x))


def _slacks(model: Model) -> Model:
    if isinstance(model, Simultaneous):
        return model.mapped(lambda _, part: _slacks(part))
    return Model(functools.partial(_log_slack, model))


def barrier(problem: Problem) -> Problem:
    """The problem whose log-likelihood is the logarithmic barrier."""
    problem = without_count(problem)
    return problem.replace(definition=_slacks(problem.model), penalty=None, values=None)


def touched(problem: Problem, before: Array, theta: Array, share: float) -> tuple[Array, Array]:
    """What `Evaluator.touched` gives, in `theta`."""
    if isinstance(problem, Composite):
        gram, pull = jnp.zeros(theta.shape * 2, theta.dtype), jnp.zeros_like(theta)
        for part in filter(lambda part: part.n_rows and has_edges(part.problem), problem.parts):
            own = touched(part.problem, part.own(before), part.own(theta), share)
            gram += placed(placed(own[0], part.entries), part.entries, axis=1)
            pull += placed(own[1], part.entries)
        return gram, pull

    def sums(rows: Problem) -> tuple[Array, Array]:
        rows = rows.cleaned()
        slacks = jax.vmap(jax.value_and_grad(lambda *row: jnp.exp(rows.logpdf(*row))), (None, 0, 0))
        (old, _), (new, slopes) = (slacks(at, rows.y, rows.x) for at in (before, theta))
        slopes = jnp.where((new < share * old)[:, None], slopes, 0)
        return slopes.T @ slopes, new @ slopes

    return barrier(problem).sum_over_blocks(sums, _BLOCK_ROWS)
