"""The covariances other than a fit's own, each as a factor G with covariance G Gᵀ.

All work in the coordinates of the fit's factor F, where its information is the identity. Units,
constraints and fixed values are then taken care of, and the matrices are well conditioned.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.curvature import lifted
from mlejax._core.errors import InputError
from mlejax._core.linalg import add_diagonal, diagonal, matmul, whiten
from mlejax._inference.fitted import AtEstimates, Fitted, is_maximum
from mlejax._likelihood import derivatives, quick
from mlejax._likelihood.composite import Composite
from mlejax._likelihood.estimates import Estimates
from mlejax._likelihood.influence import deletions
from mlejax._likelihood.problem import Problem
from mlejax._likelihood.sensitivity import differentiable
from mlejax._model import faults
from mlejax._run.batch import Batch

_BLOCK_ROWS = 2**14


class Clusters(NamedTuple):
    """A code from 0 to `size` − 1 for each row; with a problem axis if it has two axes."""

    codes: Any
    size: int


class Flaw(NamedTuple):
    """Why an expectation failed: a `Fault`, its figure, and the first row at fault or −1."""

    fault: Any
    figure: Any
    row: Any

    @classmethod
    def none(cls, dtype: Any) -> "Flaw":
        return cls(*faults.passed(dtype), jnp.full((), -1, np.int32))


def whitened_scores(rows: Problem, theta: Array, basis: Array) -> tuple[Array, Array]:
    """Each row's score along the columns of `basis`, unweighted, and the rows' weights."""
    scores, weights = rows.row_scores(theta)
    scores = jnp.where(jnp.any(basis != 0, axis=1)[None, :], scores, 0)
    return jnp.matmul(scores, basis, precision="highest"), weights


def _gram(rows: Array, weights: Array) -> Array:
    return jnp.matmul(rows.T, weights[:, None] * rows, precision="highest")


def information_along(
    kind: str, draws: int | None, at: AtEstimates, basis: Array, key: Array | None
) -> tuple[Array, Flaw]:
    """BᵀIB for the information I of this `kind`, without any penalty."""
    problem, origin = at.problem, jnp.zeros(basis.shape[1], basis.dtype)
    if kind == "expected":
        found, whole = differentiable(problem, at.theta, draws, key)
        root = matmul(found.root, basis) * jnp.where(found.fault == 0, 1, jnp.nan)
        # The root has the digits, and the matrix the derivatives.
        change = matmul(basis.T, matmul(whole - lax.stop_gradient(whole), basis))
        matrix = matmul(root.T, root) + jnp.where(jnp.isfinite(whole).all(), change, 0)
        return matrix, Flaw(found.fault, found.figure, found.row)
    if kind == "observed":
        matrix = -derivatives.dense(problem, lambda step: at.along(basis, step), origin).hessian
    else:
        matrix = problem.sum_over_blocks(
            lambda rows: _gram(*whitened_scores(rows, at.theta, basis)), _BLOCK_ROWS
        )
    return matrix, Flaw.none(basis.dtype)


def inverse_root(matrix: Array, unused: Array, scale: Any) -> Array:
    """W with WᵀW the inverse of `matrix`; NaN unless that is positive definite beyond rounding.

    Rows and columns that are `unused` hold zeros. `scale` is the size expected of the diagonal.
    """
    whitener = whiten(add_diagonal(matrix, unused.astype(matrix.dtype)))
    inflation = jnp.sum(whitener**2, axis=0) * jnp.maximum(diagonal(matrix), scale)
    return whitener * jnp.where(
        jnp.all(inflation < jnp.finfo(matrix.dtype).eps ** -0.75), 1, np.nan
    )


def by_information(fitted: Fitted, kind: str, draws: int | None, key: Any) -> tuple[Any, Flaw]:
    """The factor of (I + ∇²penalty)⁻¹, for the observed, expected or outer-product I."""
    if kind != "expected":
        return fitted.each(_inverse, (kind, None), (None,))

    def surely(part: Fitted) -> tuple[Any, Flaw]:
        return without_rows(part).each(_inverse, (kind, draws), (key,))

    factor, flaw = fitted.on_faces(lambda part: part.each_quickly(_quick_inverse, surely, draws))
    # An entry on its bound was held, but has no standard error rather than one of 0.
    factor = fitted.xp.where(fitted.xp.isnan(fitted.estimates.factor), np.nan, factor)
    return factor, flaw._replace(fault=flaw.fault * is_maximum(fitted.estimates.status))


def without_rows(fitted: Fitted) -> Fitted:
    """Without x an expectation needs one row and the count, so all sizes share one program."""
    problem, xp = fitted.problem, fitted.xp
    plain = problem.x is None and problem.weights is None and problem.units.divisible
    if not (plain and fitted.n_rows):
        return fitted
    leaves, structure = jax.tree.flatten(problem.y)
    own = fitted.batch.mapped[: len(leaves)]
    y = jax.tree.unflatten(
        structure, [a[:, :1] if m else a[:1] for a, m in zip(leaves, own, strict=True)]
    )
    weights = xp.full(1, fitted.n_rows, fitted.estimates.theta.dtype)
    mapped = (*own, False, *fitted.batch.mapped[len(leaves) :])
    batch = Batch(problem.replace(y=y, weights=weights), mapped)
    return Fitted(batch, fitted.estimates, fitted.plan, fitted.limits, fitted.sampling)


def _inverse(
    kind: str, draws: int | None, at: AtEstimates, key: Array | None
) -> tuple[Array, Flaw]:
    matrix, flaw = information_along(kind, draws, at, at.basis, key)
    return _inverted(at, matrix), flaw


def _quick_inverse(tuned: bool, tree: tuple[Problem, Any, Estimates]) -> tuple[Any, Array]:
    problem, _, estimates = tree
    at, flaw = (
        AtEstimates(problem, estimates.theta, estimates.factor),
        Flaw.none(problem.start.dtype),
    )
    if (family := quick.family_of(problem)) is None:
        return (at.factor, flaw), jnp.asarray(False)
    basis = at.basis
    wanted = jnp.any(basis != 0)
    whole = quick.information(family, problem, at.theta, quick.close(family), tuned, wanted)
    whole = jnp.where(wanted, whole, 0)
    matrix = matmul(basis.T, matmul(whole, basis))
    # Unlike a root, the matrix loses digits by the square of what cancels along the basis.
    terms = matmul(jnp.sqrt(diagonal(whole)), jnp.abs(basis)) ** 2
    kept = jnp.all(terms <= jnp.finfo(terms.dtype).eps ** -quick.LOST_DIGITS * diagonal(matrix))
    return (_inverted(at, matrix), flaw), kept


def _inverted(at: AtEstimates, matrix: Array) -> Array:
    basis = at.basis
    if at.problem.penalty is not None:
        origin = jnp.zeros(len(matrix), matrix.dtype)
        matrix += jax.hessian(lambda step: at.problem.penalty_at(at.along(basis, step)))(origin)
    whitener = inverse_root(matrix, jnp.all(basis == 0, axis=0), jnp.max(diagonal(matrix)))
    return _times(at, whitener.T)


def _times(at: AtEstimates, root: Array) -> Array:
    product = jnp.where(jnp.isnan(at.factor), jnp.nan, matmul(at.basis, root))
    return jnp.where(at.problem.space.free[:, None], product, 0)


def sandwich(fitted: Fitted, clusters: Clusters | None, lags: int | None) -> Any:
    """The factor of J⁻¹ M J⁻¹, where M estimates the variance of the total score; and for each
    entry, whether its error is NaN because its scores do not vary."""
    if clusters is None:
        return fitted.each(_sandwich, (fitted.sampling, lags, None), (None,))
    settings, codes = (fitted.sampling, None, clusters.size), (clusters.codes,)
    if clusters.codes.ndim == 2:
        return fitted.each(_sandwich, settings, own=codes)
    return fitted.each(_sandwich, settings, codes)


def _sandwich(
    sampling: bool, lags: int | None, count: int | None, at: AtEstimates, codes: Array | None
) -> tuple[Array, Array]:
    problem, basis = at.problem, at.basis
    pull = jnp.zeros(basis.shape[1], basis.dtype)
    if problem.penalty is not None:
        pull = jax.grad(lambda step: problem.penalty_at(at.along(basis, step)))(pull)

    parts: list[Any] = [problem]
    if isinstance(problem, Composite):
        parts = [part for part in problem.parts if part.n_rows]
    is_whole = not (problem.units.divisible or isinstance(problem, Composite))

    def scores(rows: Problem) -> tuple[Array, Array]:
        # Each row bears its share of the penalty, so that the scores sum to zero.
        values, weights = whitened_scores(rows, at.theta, basis)
        total = jnp.sum(weights) if is_whole else problem.n_obs
        return values - (pull / total)[None, :], weights

    def independent(rows: Problem) -> tuple[Array, Array]:
        values, weights = scores(rows)
        return _gram(values, weights**2 if sampling else weights), matmul(weights, values)

    def by_cluster(rows: Problem, own: Array) -> tuple[Array, Array]:
        values, weights = scores(rows)
        if len(values) != len(own):
            raise InputError(
                f"cluster labels {len(own)} rows, and this joint logpdf returns {len(values)} "
                "contributions. Return one per row, 0 for a row that adds nothing."
            )
        return jax.tree.map(
            lambda a: jax.ops.segment_sum(a, own, count), (weights[:, None] * values, weights)
        )

    if count is not None:
        sums, sizes = problem.sum_over_labelled(by_cluster, codes, _BLOCK_ROWS)
        present = jnp.sum(sizes > 0).astype(basis.dtype)
        meat = _gram(sums, jnp.full(count, present / jnp.maximum(present - 1, 1)))
        total = jnp.sum(sums, axis=0)
    else:
        meat, total = problem.sum_over_blocks(independent, _BLOCK_ROWS)
    for part in parts if isinstance(problem, Composite) else ():
        if part.counted is not None:  # Its rows' scores sum to the slope of its total.
            total -= jax.grad(lambda step, own=part: own.total(at.along(basis, step)))(
                jnp.zeros_like(pull)
            )
    constant = _is_constant(basis, meat, total)
    if lags is not None:
        gaps = problem.weights is not None
        meat = sum((_newey_west(*scores(part), lags, gaps) for part in parts), 0 * meat)
    # The meat is singular if there are fewer clusters than parameters.
    factor = _times(at, jnp.linalg.cholesky(lifted(meat, 8 * len(meat))))
    return jnp.where(constant[:, None], jnp.nan, factor), constant


def jackknife(fitted: Fitted) -> Any:
    """The factor of Σ dᵢdᵢᵀ, for the one-step change dᵢ on deleting row i."""
    return fitted.each(_jackknife, (fitted.sampling,))


def _jackknife(sampling: bool, at: AtEstimates) -> Array:
    found = deletions(at.problem, at.theta, at.basis, sampling)
    meat = _gram(jnp.where(found.counts[:, None] > 0, found.steps, 0), found.counts)
    return _times(at, jnp.linalg.cholesky(lifted(meat, 8 * len(meat))))


def _is_constant(basis: Array, meat: Array, total: Array) -> Array:
    """The entries of `theta` whose scores are no larger than their `total`, which should be 0.

    One row or cluster has no other score than that, and nor have rows that are fitted exactly.
    """
    variances, lengths = jnp.sum(matmul(basis, meat) * basis, axis=1), jnp.sum(basis**2, axis=1)
    rounding = 16 * jnp.finfo(meat.dtype).eps * jnp.trace(meat) * lengths
    none_vary = jnp.trace(meat) <= 4 * jnp.sum(total**2)
    return (lengths > 0) & (none_vary | (variances <= 4 * matmul(basis, total) ** 2 + rounding))


def _newey_west(scores: Array, weights: Array, lags: int, gaps: bool) -> Array:
    """Bartlett's weights 1 − j/(lags + 1) are the overlaps of windows of lags + 1 rows."""
    if gaps:
        scores = (weights[:, None] * scores)[jnp.argsort(weights == 0, stable=True)]
    running = jnp.cumsum(jnp.pad(scores, ((lags + 1, lags), (0, 0))), axis=0)
    windows = running[lags + 1 :] - running[: -lags - 1]
    return _gram(windows, jnp.full(len(windows), 1 / (lags + 1), scores.dtype))
