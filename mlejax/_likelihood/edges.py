"""The edges that rows set to the parameters, as a ready-made model's `_slack` describes them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._likelihood.problem import Problem
from mlejax._model.model import Model

_BLOCK_ROWS = 2**12


def has_edges(problem: Problem) -> bool:
    return getattr(problem.definition, "_slack", None) is not None


def _log_slack(model: Any, params: Any, y: Any, x: Any) -> Array:
    return jnp.log(model._slack(params, x))


def barrier(problem: Problem) -> Problem:
    """The problem whose log-likelihood is the logarithmic barrier."""
    slacks = Model(functools.partial(_log_slack, problem.model))
    return problem.replace(definition=slacks, penalty=None)


def touched(problem: Problem, before: Array, theta: Array, share: float) -> tuple[Array, Array]:
    """What `Evaluator.touched` gives, in `theta`."""

    def sums(rows: Problem) -> tuple[Array, Array]:
        rows = rows.cleaned()
        slacks = jax.vmap(jax.value_and_grad(lambda *row: jnp.exp(rows.logpdf(*row))), (None, 0, 0))
        (old, _), (new, slopes) = (slacks(at, rows.y, rows.x) for at in (before, theta))
        slopes = jnp.where((new < share * old)[:, None], slopes, 0)
        return slopes.T @ slopes, new @ slopes

    return barrier(problem).sum_over_blocks(sums, _BLOCK_ROWS)
