"""The integral over standard normal effects, as terms that sum to its logarithm.

With f the rows' log-densities less ½|z|², ẑ its mode and H its curvature there, Laplace's value is
f(ẑ) − ½ log det H. Adaptive quadrature puts a Gauss-Hermite rule on the normal density with that
mode and curvature (Liu and Pierce, 1994), and with one node is the same.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._model.effects.conditional import Conditional
from mlejax._model.effects.elimination import Factor, inverted
from mlejax._model.effects.incidence import Effects, Incidence
from mlejax._model.effects.modes import modes

# Nodes are taken a few at a time, so that no array has many more numbers than this.
NODE_ELEMENTS = 2**19


class Posterior(NamedTuple):
    """The normal approximation to the effects given the data, and the rows' h and −h″ there."""

    z: Effects
    factor: Factor
    values: Array
    bends: Array

    @classmethod
    def of(cls, rows: Conditional) -> "Posterior":
        values, _, bends = rows.expanded(z := modes(rows))
        return cls(z, Factor.of(rows.incidence, rows.blocks(bends)), values, bends)


class Terms(NamedTuple):
    """Terms for each row, if any, and for the groups of each grouping."""

    rows: Array | None
    groups: list[Array]
    incidence: Incidence

    def all(self) -> Array:
        return jnp.concatenate(self.groups if self.rows is None else [self.rows, *self.groups])

    def by_unit(self) -> Array:
        return self.incidence.to_units(self.groups, self.rows)


def _prior(z: Effects) -> list[Array]:
    return [-jnp.sum(own * own, axis=0) / 2 for own in z]


def laplace(at: Posterior) -> Terms:
    groups, halves = _prior(at.z), [-a / 2 for a in at.factor.log_determinants()]
    depth = len(at.factor.pivots)
    nested = list(map(jnp.add, groups[:depth], halves))
    return Terms(at.values, nested + groups[depth:] + halves[depth:], at.factor.incidence)


def hermite_rule(nodes: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, in rows, and log weights of the product rule for a standard normal vector."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=size)))
    return points[index], np.log(weights / weights.sum())[index].sum(axis=1)


def quadrature(rows: Conditional, at: Posterior, nodes: int) -> Terms:
    """For a single grouping."""
    (mode,), count = at.z, len(at.values)
    points, logs = hermite_rule(nodes, len(mode))

    def height(point: Array) -> Array:
        z = [mode + at.factor.coloured(point)[0]]
        return rows.incidence.to_units(_prior(z), rows.values(z))

    given, width = jnp.asarray(points, mode.dtype), max(NODE_ELEMENTS // count, 1)
    if width >= len(points):
        heights = jax.vmap(height)(given)
    else:
        heights = lax.map(jax.checkpoint(height), given, batch_size=width)
    heights += (logs + np.sum(points**2, axis=1) / 2).astype(mode.dtype)[:, None]
    top = lax.stop_gradient(jnp.max(heights, axis=0))
    total = top + jnp.log(jnp.sum(jnp.exp(heights - top[None]), axis=0))
    return Terms(None, [total - at.factor.log_determinants()[0] / 2], rows.incidence)


def restriction(
    rows_at: Callable[[Any], Conditional], params: Any, name: str, at: Posterior
) -> Array:
    """What integrating the coefficients `name` adds to a linear mixed model's log-likelihood.

    It is −½ log det(XᵀV⁻¹X / 2π), so that the maximum is the REML estimate (Harville, 1974).
    """
    rows = rows_at(params)
    design = jax.jacfwd(lambda beta: rows_at(params | {name: beta}).a[0])(params[name]).T
    weighted = design * at.bends[0]
    crossed = jax.vmap(lambda column: rows.incidence.to_groups(rows.b[0] * column[None]))(weighted)
    pairs = zip(crossed, jax.vmap(at.factor.solve)(crossed), strict=True)
    matrix = weighted @ design.T - sum(jnp.tensordot(a, b, [(1, 2), (1, 2)]) for a, b in pairs)
    return (len(matrix) * math.log(2 * math.pi) - inverted(matrix)[1]) / 2
