"""Random effects that separate the rows, as when every group is all 0 or all 1.

The likelihood then nearly always rises for ever as the predictor is scaled up. But each group's
integrand comes to end in a cliff, which neither Laplace's method nor any fixed rule resolves, and
their errors make maxima that it does not have.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.control import when
from mlejax._core.curvature import lifted
from mlejax._core.linalg import diagonal, matmul, whiten
from mlejax._likelihood.problem import Problem
from mlejax._model.effects.groups import Groups
from mlejax._model.effects.modes import modes

# A row is predicted if so many times its predictor would raise its log-density, by less than 1.
_STRETCH = 1000.0
# A parameter is named if it makes this share of the predictor.
_NAMED = 1e-3


def may_separate(problem: Problem) -> bool:
    """A penalty, or another data set, may bound what these rows do not."""
    free = problem.space.dimension > 0 and problem.penalty is None
    return isinstance(problem.units, Groups) and free


def separating_move(problem: Problem, u: Array) -> Array:
    """The sign of each entry of `theta` in an endless move from `u` that improves every row,
    with the effects at their modes; all 0 unless each row is already predicted there."""
    rows, space, units = problem.cleaned(), problem.space, problem.units
    assert isinstance(units, Groups)
    weights = rows.weights
    if (repeats := rows.x.repeats) is not None:
        weights = jnp.where(repeats > 0, jnp.ones((), u.dtype) if weights is None else weights, 0)

    def params(u: Array) -> object:
        return space.unravel(space.constrain(u, problem.start))

    rows_at = units.conditional(params(u), rows.y, rows.x, weights)
    z = modes(here := rows_at(params(u)))
    scalars, values = here.scalars(z), here.values(z)

    def improve(move: Array) -> Array:
        gains = here.at_scalars(scalars + _STRETCH * move) - values
        slack = _STRETCH * jnp.finfo(u.dtype).eps * jnp.sum(jnp.abs(scalars), axis=0)
        return jnp.all((gains >= -slack) & (gains <= here.weights)) & jnp.any(gains > slack)

    def signs() -> Array:
        # The move whose effect on the predictors is nearest to scaling them.
        rates = jax.jacfwd(lambda u: rows_at(params(u)).scalars(z).ravel())(u)
        gram = matmul(rates.T, rates)
        whitener = whiten(lifted(gram, jnp.finfo(u.dtype).eps ** -0.5))
        move = matmul(whitener.T, matmul(whitener, matmul(scalars.ravel(), rates)))
        named = move**2 * diagonal(gram) > _NAMED**2 * jnp.sum(scalars**2)
        ends = jnp.any(named & jnp.where(move > 0, space.ends[:, 1], space.ends[:, 0]))
        endless = improve(matmul(rates, move).reshape(scalars.shape)) & ~ends
        found = matmul(space.jacobian(u, problem.start), jnp.where(named, move, 0))
        return jnp.where(endless, jnp.sign(found), 0).astype(np.int8)

    return when(improve(scalars), signs, jnp.zeros(len(space.free), np.int8))
