"""Scoring's rate of convergence, as a check of the model."""

import jax.numpy as jnp
from jax import Array

from mlejax._core.linalg import all_finite, matmul
from mlejax._core.seeds import Sampling
from mlejax._likelihood.problem import Problem
from mlejax._likelihood.roots import expected_root, penalty_curvature


def scoring_rate(
    problem: Problem, theta: Array, factor: Array, draws: int | None, key: Array | None
) -> Array:
    """The spectral radius of 1 − I⁻¹J at the estimate `theta`, where J⁻¹ = F Fᵀ for F = `factor`.

    Each full scoring step shrinks the error by this factor. It tends to 0 with more data if the
    model is right, so a large value indicts the model (Osborne, *Least squares methods in maximum
    likelihood problems*). It is NaN if F is not finite, or the expectation has a fault.
    """
    theta, factor = jnp.asarray(theta), jnp.asarray(factor)
    if not factor.shape[1]:
        return jnp.zeros((), theta.dtype)
    # Along the columns of F the observed information is the identity.
    root = expected_root(problem, theta, factor, Sampling(draws, key))
    expected = matmul(root.T, root)
    if problem.penalty is not None:
        expected += penalty_curvature(problem, theta, factor)
    finite = all_finite(expected)
    values = jnp.linalg.eigvalsh(jnp.where(finite, expected, 0))
    return jnp.where(finite, jnp.max(jnp.abs(1 - 1 / values)), jnp.nan)
