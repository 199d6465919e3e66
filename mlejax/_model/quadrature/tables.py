"""The rule of one panel: 32 nodes that include both ends, on an interval or a run of integers.

With the ends included, no kink, jump or spike can hide between a panel's edge and its first node.
"""

import functools
from typing import NamedTuple

import numpy as np

NODES = 32
# Runs of 2^5 to 2^LEVELS integers have their own rules; longer ones look like an interval.
LEVELS = 52
_NULL_RULES = 3


class Rule(NamedTuple):
    """A rule for the mean of a function over a panel."""

    nodes: np.ndarray  # as fractions of the panel's width
    weights: np.ndarray  # positive, with sum 1
    # Applied to weight × value, these give the interpolant's last orthonormal coefficients,
    # which vanish for a function that the panel resolves.
    nulls: np.ndarray


@functools.cache
def interval_rule() -> Rule:
    """The Gauss-Lobatto rule on [0, 1]."""
    z, beta = _lobatto(np.inf)
    return _interpolatory((z + 1) / 2, z, beta)


@functools.cache
def integer_rules() -> Rule:
    """Rules for 32, 64, 128, ... consecutive integers, stacked. The first is the plain sum."""
    rules = [
        Rule(np.arange(NODES) / NODES, np.full(NODES, 1 / NODES), np.zeros((_NULL_RULES, NODES)))
    ]
    for level in range(6, LEVELS + 1):
        count = 2.0**level
        z, beta = _lobatto(count)
        # A mass function means nothing between the integers, so the nodes are rounded.
        lower = np.round((z[: NODES // 2] + 1) / 2 * (count - 1))
        whole = np.concatenate([lower, count - 1 - lower[::-1]])
        rules.append(_interpolatory(whole / count, 2 * whole / (count - 1) - 1, beta))
    return Rule(*(np.stack(part) for part in zip(*rules, strict=True)))


@functools.cache
def antiderivative() -> np.ndarray:
    """The matrix from weight × value to the Chebyshev series of the panel's running integral."""
    rule, chebyshev = interval_rule(), np.polynomial.chebyshev
    series = np.linalg.solve(
        chebyshev.chebvander(2 * rule.nodes - 1, NODES - 1), np.diag(1 / rule.weights)
    )
    return chebyshev.chebint(series, lbnd=-1, scl=0.5)


def _lobatto(count: float) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto nodes for ``count`` equal masses spread over [-1, 1], and the recurrence.

    The monic orthogonal (Gram) polynomials obey p[k+1] = z p[k] - beta[k] p[k-1]. The last beta
    is changed so that ±1 are eigenvalues of the Jacobi matrix (Golub, SIAM Review 15, 1973).
    """
    k = np.arange(1.0, NODES)
    beta = k**2 / (4 * k**2 - 1) * (1 - (k / count) ** 2) / (1 - 1 / count) ** 2
    ratio = 1.0  # p[k](1) / p[k-1](1)
    for b in beta[:-1]:
        ratio = 1 - b / ratio
    z = np.linalg.eigvalsh(np.diag(np.sqrt(np.append(beta[:-1], ratio)), -1))
    z = (z - z[::-1]) / 2
    z[0], z[-1] = -1.0, 1.0
    return z, beta


def _interpolatory(nodes: np.ndarray, z: np.ndarray, beta: np.ndarray) -> Rule:
    """The rule that integrates the polynomial through the points ``z``."""
    root = np.sqrt(beta)
    basis = [np.ones(NODES), z / root[0]]
    for k in range(1, NODES - 1):
        basis.append((z * basis[k] - root[k - 1] * basis[k - 1]) / root[k])
    coefficients = np.linalg.inv(np.stack(basis, axis=1))
    return Rule(nodes, coefficients[0], coefficients[-_NULL_RULES:] / coefficients[0])
