"""The Wald and score statistics, and whether a null hypothesis lies on a boundary."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.linalg import matmul
from mlejax._inference.covariance import Flaw, information_along, inverse_root
from mlejax._inference.delta import lengths
from mlejax._inference.fitted import AtEstimates, Fitted, array_module
from mlejax._model.space import Space

_BLOCK_ROWS = 2**14


def chi_square_tail(statistic: Any, df: Any) -> Any:
    """P(χ² > `statistic`)."""
    if array_module(statistic, df) is np:
        from scipy.special import chdtrc

        return chdtrc(df, statistic)
    return jax.scipy.special.gammaincc(df / 2, statistic / 2)


class Wald(NamedTuple):
    """`step` leads to the nearest point of the linearised null, in the fit's whitened basis."""

    statistic: Any
    df: Any
    step: Any
    testable: Any  # Some restriction can vary, and none that cannot is broken.
    regular: Any  # The chosen covariance of the restrictions has full rank.


def wald(value: Any, own: Any, chosen: Any) -> Wald:
    """rᵀV⁻¹r, for restrictions r whose covariance has the factor `chosen`.

    `own` is that factor under the fit's own covariance. It shows which restrictions repeat
    others, as those on a simplex or a symmetric matrix may; they count once.
    """
    xp, eps = array_module(value, own, chosen), np.finfo(own.dtype).eps
    known = xp.isfinite(value).all(axis=-1) & xp.isfinite(own + chosen).all(axis=(-2, -1))
    own, chosen = (xp.where(known[..., None, None], a, 0) for a in (own, chosen))
    errors = lengths(own)
    errors = xp.where(errors > 0, errors, 1)
    value = xp.where(known[..., None], value, 0) / errors
    left, sizes, right = xp.linalg.svd(own / errors[..., None], full_matrices=False)
    kept = sizes > eps**0.7
    left = xp.where(kept[..., None, :], left, 0)
    part = xp.einsum("...ij,...i->...j", left, value)
    rest = value - xp.einsum("...ij,...j->...i", left, part)
    testable = kept.any(axis=-1) & (abs(rest).max(axis=-1) <= eps**0.4 * (1 + abs(value).max(-1)))

    sizes = xp.where(kept, sizes, 1)
    white = part / sizes
    root = xp.swapaxes(left, -1, -2) @ (chosen / errors[..., None]) / sizes[..., None]
    relative = root @ xp.swapaxes(root, -1, -2)
    largest = xp.max(xp.sum(root**2, axis=-1), axis=-1)[..., None, None]
    padding = ~kept[..., None] & xp.broadcast_to(np.eye(kept.shape[-1], dtype=bool), relative.shape)
    variances, axes = xp.linalg.eigh(xp.where(padding, largest, relative))
    regular = variances[..., 0] > eps**0.7 * variances[..., -1]
    squares = xp.einsum("...ij,...i->...j", axes, white) ** 2
    statistic = xp.sum(squares / xp.where(regular[..., None], variances, 1), axis=-1)
    return Wald(
        xp.where(known & testable & regular, statistic, np.nan),
        xp.where(known, kept.sum(axis=-1), value.shape[-1]),
        -xp.einsum("...ij,...i->...j", right, white),
        testable | ~known,
        regular | ~known,
    )


def score(fitted: Fitted, kind: str, draws: int | None, key: Any) -> tuple[Any, Flaw]:
    """UᵀI⁻¹U at a null fit, in the model with nothing fixed."""
    released = fitted.with_space(fitted.space.released())
    return released.on_faces(lambda part: part.each(_score, (kind, draws), (key,)))


def _score(kind: str, draws: int | None, at: AtEstimates, key: Array) -> tuple[Array, Flaw]:
    basis = jnp.asarray(at.problem.space.tangent, at.theta.dtype)
    origin = jnp.zeros(basis.shape[1], basis.dtype)
    total = at.problem.sum_over_blocks(
        lambda rows: jax.grad(lambda step: rows.loglik(at.along(basis, step)))(origin), _BLOCK_ROWS
    )
    matrix, flaw = information_along(kind, draws, at, basis, key)
    whitener = inverse_root(matrix, jnp.zeros(len(origin), bool), 0)
    return jnp.sum(matmul(whitener, total) ** 2), flaw


def on_boundary(space: Space, theta: np.ndarray, among: Any = True) -> list[str]:
    """The parameters with a free entry on its constraint's edge or beyond, in any problem.

    Only the entries of `theta` that are `among` count.
    """
    theta = theta[np.isfinite(theta).all(axis=-1)]
    names = []
    counted = space.split(space.free & among)
    for leaf, value, counts in zip(space.leaves, space.split(theta), counted, strict=True):
        with np.errstate(all="ignore"):
            if (leaf.constraint._violations(value, leaf.free) & counts).any():
                names.append(leaf.name)
    return names
