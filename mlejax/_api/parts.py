"""The likelihood's parts at given parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._api.inputs import at_params, check_choice
from mlejax._likelihood import derivatives
from mlejax._likelihood.problem import Problem
from mlejax._likelihood.space import Space
from mlejax._numerics.precision import concrete_float64, to_numpy
from mlejax._run.limits import check_dense
from mlejax._run.programs import run

_BLOCK_ROWS = 2**14


@concrete_float64
def loglik(model: Any, params: Any, y: Any, x: Any = None, *, weights: Any = None) -> Any:
    """The log-likelihood Σᵢ wᵢ log f(yᵢ | xᵢ; params), a scalar.

    >>> import mlejax as mle
    >>> print(mle.loglik(lambda mu, y: -((y - mu) ** 2) / 2, 0.0, [1.0, 2.0]))
    -2.5
    """
    return run(_loglik, (), at_params(model, params, y, x, weights))


@concrete_float64
def score(model: Any, params: Any, y: Any, x: Any = None, *, weights: Any = None) -> Any:
    """The score Σᵢ wᵢ ∇ log f(yᵢ | xᵢ; params), a pytree like `params` (Fisher, 1925).

    Under a simplex or matrix constraint it is projected onto the constraint's tangent space.

    >>> import mlejax as mle
    >>> print(mle.score(lambda mu, y: -((y - mu) ** 2) / 2, 0.0, [1.0, 2.0]))
    3.0
    """
    problem = at_params(model, params, y, x, weights)
    return problem.space.unravel(to_numpy(run(_score, (), problem)))


@concrete_float64
def information(
    model: Any, params: Any, y: Any, x: Any = None, *, weights: Any = None, kind: str = "observed"
) -> Any:
    """An information matrix, summed over rows, in ``ravel_pytree(params)`` order.

    With sᵢ the score of row i, ``"observed"`` is −Σ wᵢ ∇sᵢ (Efron and Hinkley, 1978) and ``"opg"``
    is Σ wᵢ sᵢsᵢᵀ (Berndt, Hall, Hall and Hausman, 1974). Under a simplex or matrix constraint
    it is projected onto the constraint's tangent space.

    >>> import mlejax as mle
    >>> mle.information(lambda mu, y: -((y - mu) ** 2) / 2, 0.0, [1.0, 2.0])
    array([[2.]])
    """
    check_choice("kind", kind, ("observed", "opg"))
    problem = at_params(model, params, y, x, weights)
    check_dense(len(problem.space.free), "information", "Use jax.jvp of mle.score for products.")
    return run(_information, (kind,), problem)


def _projector(space: Space) -> np.ndarray | None:
    """The orthogonal projector onto the tangent space, or None if that is the whole space."""
    if space.dimension == len(space.free):
        return None
    return space.tangent @ np.linalg.pinv(space.tangent)


def _loglik(problem: Problem) -> Array:
    return problem.sum_over_blocks(lambda rows: rows.loglik(problem.start), _BLOCK_ROWS)


def _score(problem: Problem) -> Array:
    total = problem.sum_over_blocks(lambda rows: jax.grad(rows.loglik)(problem.start), _BLOCK_ROWS)
    projector = _projector(problem.space)
    return total if projector is None else projector.astype(total.dtype) @ total


def _information(kind: str, problem: Problem) -> Array:
    def outer_product(rows: Problem) -> Array:
        scores, weights = rows.row_scores(problem.start)
        return scores.T @ (weights[:, None] * scores)

    if kind == "opg":
        matrix = problem.sum_over_blocks(outer_product, _BLOCK_ROWS)
    else:
        matrix = -derivatives.dense(problem, jnp.asarray, problem.start).hessian
    projector = _projector(problem.space)
    if projector is not None:
        matrix = projector.astype(matrix.dtype) @ matrix @ projector.astype(matrix.dtype)
    return (matrix + matrix.T) / 2
