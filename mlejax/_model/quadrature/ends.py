"""The mass that lies closer to a finite end than floating point can reach.

A beta(0.3, 0.3) has about 1e-5 of its mass within one rounding unit of 1. Near such an end the
density is a power of the distance r, so in τ = log(r₀ / r) its logarithm is a line and scores are
polynomials. Both are fitted at distances that are represented exactly, and are then integrated
over all τ > 0 by the Gauss-Laguerre rule.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._model.quadrature.tables import NODES


class PowerLaw(NamedTuple):
    """Mass ``exp(level - rate τ + bend exp(-τ)) dτ``, and its estimated relative error."""

    level: Array
    rate: Array
    bend: Array
    error: Array

    @property
    def log_mass(self) -> Array:
        return self.level + jnp.log(1 / self.rate + self.bend / (self.rate + 1))


def power_of_two(value: Array) -> Array:
    """The largest power of two that does not exceed ``value``: its exponent bits alone."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, np.dtype(f"int{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)


def span(dtype: Any) -> float:
    """r₀ in rounding units. Further out, rounding the nodes of a panel does no harm."""
    return 2.0**20 if dtype == np.float64 else 2.0**8


def distances(grain: Array) -> Array:
    """The distances from the end at which the density is evaluated."""
    return grain * jnp.asarray(_multiples(span(grain.dtype)), grain.dtype)


def fit_power_law(log_density: Array, grain: Array) -> PowerLaw:
    """Fit the log-density at ``distances(grain)``."""
    series, misfit = _regress((log_density + jnp.log(distances(grain)))[None], 1)
    level, slope, bend = series[0]
    error = misfit[0] * (2 + 1 / jnp.abs(slope)) + bend**2 + 0.01 * jnp.abs(bend)
    return PowerLaw(level, -slope, bend, error)


def log_weights(law: PowerLaw) -> Array:
    """The masses of the Gauss-Laguerre nodes."""
    nodes, weights = _laguerre()
    bent = law.bend * jnp.exp(-jnp.asarray(nodes, law.rate.dtype) / law.rate)
    return law.level - jnp.log(law.rate) + bent + jnp.asarray(np.log(weights), bent.dtype)


def extrapolate(values: Array, law: PowerLaw, degree: int) -> Array:
    """Carry each row of ``values`` from the fitted distances to the Gauss-Laguerre nodes."""
    tau = jnp.asarray(_laguerre()[0], values.dtype) / law.rate

    def carried(degree: int) -> tuple[Array, Array]:
        series, misfit = _regress(values, degree)
        basis = jnp.stack([*(tau**k for k in range(degree + 1)), jnp.exp(-tau)])
        return jnp.sum(series[:, :, None] * basis[None], axis=1), misfit

    # Higher powers would only magnify the rounding in a row that is a straight line.
    line, misfit = carried(1)
    straight = misfit <= 8 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values), axis=1)
    return jnp.where(straight[:, None], line, carried(degree)[0])


def slowest_rate(rows: Array) -> Array:
    """The least rate of decay in τ, at most 1, among integrands at the innermost distances."""
    multiples = _multiples(span(rows.dtype))
    outer, inner = (int(np.argmin(np.abs(multiples - target))) for target in (16, 4))
    gap = float(np.log(multiples[outer] / multiples[inner]))
    rates = 1 + jnp.log(jnp.abs(rows[:, outer] / rows[:, inner])) / gap
    return jnp.min(jnp.where(jnp.isfinite(rates), rates, 1), initial=1)


def _regress(rows: Array, degree: int) -> tuple[Array, Array]:
    """Each row's coefficients on 1, τ, ..., τ^degree and exp(-τ), and its largest residual.

    The last term is the first-order departure from a power law, in proportion to r.
    """
    design, inverse = (jnp.asarray(a, rows.dtype) for a in _design(span(rows.dtype), degree))
    change = rows - rows[:, :1]
    series = jnp.sum(change[:, None] * inverse[None], axis=2)
    residual = change - jnp.sum(series[:, None] * design[None], axis=2)
    series = series + jnp.pad(rows[:, :1], ((0, 0), (0, degree + 1)))
    return series, jnp.max(jnp.abs(residual), axis=1)


@functools.cache
def _multiples(reach: float) -> np.ndarray:
    return np.round(reach ** np.linspace(1, 0, NODES))


@functools.cache
def _design(reach: float, degree: int) -> tuple[np.ndarray, np.ndarray]:
    tau = np.log(reach / _multiples(reach))
    design = np.column_stack([np.vander(tau, degree + 1, increasing=True), np.exp(-tau)])
    return design, np.linalg.pinv(design)


@functools.cache
def _laguerre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.laguerre.laggauss(NODES)
