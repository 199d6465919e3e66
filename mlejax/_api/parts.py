"""The likelihood's parts at given parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_staging, is_traced, to_numpy
from mlejax._core.seeds import read_seed
from mlejax._core.statics import revealed
from mlejax._inference.fitted import past_branches
from mlejax._inputs.entry import entry_point
from mlejax._inputs.problems import at_params, check_choice
from mlejax._inputs.refusals import refuse_gaps
from mlejax._likelihood import derivatives
from mlejax._likelihood.averaging import count_draws
from mlejax._likelihood.composite import data_sets
from mlejax._likelihood.expectation import Expectation
from mlejax._likelihood.problem import Problem
from mlejax._likelihood.sensitivity import differentiable
from mlejax._model.faults import Check, refuse
from mlejax._model.row import Density, form_of
from mlejax._model.simultaneous import in_part
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run.batch import Batch
from mlejax._run.devices import is_immovable
from mlejax._run.limits import check_dense
from mlejax._run.programs import run
from mlejax._run.routes import data_of

_BLOCK_ROWS = 2**14


@entry_point
@concrete_float64
def loglik(
    model: Any, params: Any, y: Any, x: Any = None, *, weights: Any = None, missing: str = "raise"
) -> Any:
    """The log-likelihood Σᵢ wᵢ log f(yᵢ | xᵢ; params), a scalar. `missing` is that of `fit`.

    >>> import mlejax as mle
    >>> print(mle.loglik(lambda mu, y: -((y - mu) ** 2) / 2, 0.0, [1.0, 2.0]))
    -2.5
    """
    problem = at_params(model, params, y, x, weights, missing)
    return _explained(problem, run(_loglik, (), problem))


@entry_point
@concrete_float64
def score(
    model: Any, params: Any, y: Any, x: Any = None, *, weights: Any = None, missing: str = "raise"
) -> Any:
    """The score Σᵢ wᵢ ∇ log f(yᵢ | xᵢ; params), a pytree like `params` (Fisher, 1925).

    Under a simplex or matrix constraint it is projected onto the constraint's tangent space.

    >>> import mlejax as mle
    >>> print(mle.score(lambda mu, y: -((y - mu) ** 2) / 2, 0.0, [1.0, 2.0]))
    3.0
    """
    problem = at_params(model, params, y, x, weights, missing)
    total = to_numpy(_explained(problem, run(_score, (), _past_branches(problem))))
    return revealed(problem.space.unravel(total))


@entry_point
@concrete_float64
def information(
    model: Any,
    params: Any,
    y: Any,
    x: Any = None,
    *,
    weights: Any = None,
    missing: str = "raise",
    kind: str = "observed",
    draws: int | None = None,
    seed: Any = 0,
) -> Any:
    """An information matrix, summed over rows, in ``ravel_pytree(params)`` order.

    With sᵢ the score of row i, ``"observed"`` is −Σ wᵢ ∇sᵢ (Efron and Hinkley, 1978),
    ``"expected"`` is Σ wᵢ E[sᵢsᵢᵀ | xᵢ] (Fisher, 1925) and ``"opg"`` is Σ wᵢ sᵢsᵢᵀ (Berndt, Hall,
    Hall and Hausman, 1974). Under a simplex or matrix constraint it is projected onto the
    constraint's tangent space.

    The expectation is over the model's support, to a relative error of 1e-6. With `draws`, or
    with only a sampler, it is a Monte Carlo average fixed by `seed`: by default of 10,000 draws,
    or of 1,000 for each row of `x`. It is refused (NaN when traced) if the mass is not 1, the
    score's mean is not 0, or the integral diverges or misses its accuracy. It can be
    differentiated in `params`, `x` and `weights`: exactly with a support, and without bias with a
    sampler.

    >>> import mlejax as mle
    >>> mle.information(lambda mu, y: -((y - mu) ** 2) / 2, 0.0, [1.0, 2.0])
    array([[2.]])
    """
    check_choice("kind", kind, ("observed", "expected", "opg"))
    if kind != "expected" and not (draws is None and type(seed) is int and seed == 0):
        raise InputError(f"draws and seed belong to kind='expected', and kind is {kind!r}.")
    problem = at_params(model, params, y, x, weights, missing)
    check_dense(len(problem.space.free), "information", "Use jax.jvp of mle.score for products.")
    if kind != "expected":
        return _explained(problem, run(_information, (kind,), _past_branches(problem)))
    for own in data_sets(problem).values():
        refuse_gaps(own)
    draws = count_draws(problem.model, draws, per_row=problem.x is not None)
    matrix, found = run(_expected, (draws,), (problem, read_seed(seed)))
    if not is_traced(found) and found.fault != 0:
        raise InputError(f"The model has no expected information here. {found.explain()}")
    return matrix


def check_constant(problem: Problem) -> None:
    """Refuse a concrete problem whose ``normalize=True`` fails at its start, with the cause."""
    for name, own in data_sets(problem).items():
        # The check reads all rows at once. If it cannot, a failure still shows, as NONFINITE.
        if own.model.normalize and own.n_rows and not is_traced(own):
            with in_part(name):
                if not is_immovable(data_of(own)[0]):
                    refuse("normalize=True", run(_constant_checks, (), own))


def _past_branches(problem: Problem) -> Problem:
    return problem if is_staging() else past_branches(Batch.alone(problem), problem.start).tree


def _explained(problem: Problem, result: Any) -> Any:
    """`result`, unless it is NaN for want of a normalising constant."""
    if not is_traced(result) and np.isnan(np.asarray(result)).any():
        check_constant(problem)
    return result


def _constant_checks(problem: Problem) -> Check:
    rows, params = problem.cleaned(), problem.space.unravel(problem.start)
    like = form_of(jax.tree.map(lambda leaf: leaf[0], rows.y))

    def check(x: Any) -> Check:
        return Density(problem.model, params, x, like).log_mass()[1]

    return check(None) if rows.x is None else map_in_blocks(check, rows.x, 128)


def _expected(draws: int | None, given: tuple[Problem, Array]) -> tuple[Array, Expectation]:
    problem, key = given
    found, matrix = differentiable(problem, problem.start, draws, key)
    return matrix, found


def _loglik(problem: Problem) -> Array:
    return problem.sum_over_blocks(lambda rows: rows.loglik(problem.start), _BLOCK_ROWS)


def _score(problem: Problem) -> Array:
    total = problem.sum_over_blocks(lambda rows: jax.grad(rows.loglik)(problem.start), _BLOCK_ROWS)
    return problem.space.project(total)


def _information(kind: str, problem: Problem) -> Array:
    def outer_product(rows: Problem) -> Array:
        scores, weights = rows.row_scores(problem.start)
        return scores.T @ (weights[:, None] * scores)

    if kind == "opg":
        matrix = problem.sum_over_blocks(outer_product, _BLOCK_ROWS)
    else:
        matrix = -derivatives.dense(problem, jnp.asarray, problem.start).hessian
    if not problem.space.elementwise:
        project = jax.vmap(problem.space.project)
        matrix = project(project(matrix).T)
    return (matrix + matrix.T) / 2
