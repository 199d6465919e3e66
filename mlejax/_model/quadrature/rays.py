"""The two rays from a density's peak to the ends of its domain, and the panels along them.

A position t >= 0 on a ray and a width h name a panel. A ray's fields have shape (2,), down and
then up, until ``side`` picks one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._model.quadrature import ends
from mlejax._model.quadrature.locate import Domain, Peak
from mlejax._model.quadrature.tables import LEVELS, NODES, integer_rules, interval_rule


class Panel(NamedTuple):
    """Nodes in order of distance from the peak, with all that is needed to judge them."""

    y: Array
    log_weight: Array
    nulls: Array
    # A logarithmic measure of the nodes' distance, in which power tails decay exponentially,
    # and log(dy / d depth).
    depth: Array
    log_stretch: Array
    indivisible: Array  # a narrower panel would show nothing new


class RealRay(NamedTuple):
    """t = log(1 + d / scale) - log(1 - d / length) at a distance d from the centre.

    It is linear near the peak and logarithmic both far from it and close to a finite end, so
    that heavy tails and infinite densities become smooth exponentials.
    """

    centre: Array
    sign: Array
    scale: Array
    end: Array
    length: Array
    grain: Array  # the least distance from a finite end that can be represented
    cut: Array  # where the power law at a finite end may take over
    stop: Array

    def first_width(self) -> Array:
        return 1.15 + jnp.minimum(4 * self.scale / self.length, 1.85)

    def horizon(self) -> float:
        """How far a negligible tail is searched for another mode."""
        return 50.0 if self.stop.dtype == np.float64 else 20.0

    def fit(self, t: Array, h: Array, fineness: Array) -> tuple[Array, Array]:
        """The width to use when ``h`` is proposed, and the position that it reaches."""
        h = jnp.minimum(h, jnp.maximum(4 / fineness, t - 0.6 * self.horizon()))
        goal = jnp.where(t < self.cut, self.cut, self.stop)
        arrives = t + 1.25 * h >= goal
        return jnp.where(arrives, goal - t, h), jnp.where(arrives, goal, t + h)

    def at(self, t: Array) -> tuple[Array, Array]:
        """The points at ``t``, and dy/dt."""
        q = jnp.exp(-t)
        share = 1 / (q + self.scale / self.length)
        gone = -self.scale * jnp.expm1(-t) * share
        left = (self.length + self.scale) * (q * share)
        y = jnp.where(gone < left, self.centre + self.sign * gone, self.end - self.sign * left)
        return y, 1 / (1 / (self.scale + gone) + 1 / left)

    def panel(self, t: Array, h: Array) -> Panel:
        nodes, weights, nulls = (jnp.asarray(part, t.dtype) for part in interval_rule())
        depth = t + h * nodes
        y, stretch = self.at(depth)
        log_stretch = jnp.log(stretch)
        tick = 8 * jnp.finfo(t.dtype).eps
        indivisible = (jnp.abs(y[-1] - y[0]) <= tick * jnp.abs(y[0])) | (h <= tick * (t + tick))
        log_weight = log_stretch + jnp.log(weights) + jnp.log(h)
        return Panel(y, log_weight, nulls, depth, log_stretch, indivisible)


class IntegerRay(NamedTuple):
    """t counts integers from ``centre``, and a panel holds 32, 64, 128, ... of them."""

    centre: Array
    sign: Array
    scale: Array
    length: Array
    stop: Array

    def first_width(self) -> Array:
        return 12 * self.scale

    def horizon(self) -> float:
        """How far a negligible tail is searched for another mode."""
        return 2.0 ** (42 if self.stop.dtype == np.float64 else 16)

    def fit(self, t: Array, h: Array, fineness: Array) -> tuple[Array, Array]:
        """The width to use when ``h`` is proposed, and the position that it reaches."""
        widest = jnp.minimum(8 * (t + 2 * self.scale) / fineness, self.stop - t)
        h = jnp.maximum(jnp.minimum(h, widest), NODES)
        h = ends.power_of_two(h)
        return h, t + h

    def panel(self, t: Array, h: Array) -> Panel:
        level = jnp.clip(jnp.round(jnp.log2(h)), 5, LEVELS).astype(np.int32) - 5
        nodes, weights, nulls = (jnp.asarray(part, t.dtype)[level] for part in integer_rules())
        count = t + jnp.round(h * nodes)
        inside = count < self.length
        y = self.centre + self.sign * jnp.where(inside, count, t)
        log_weight = jnp.where(inside, jnp.log(weights * h), -jnp.inf)
        depth = jnp.log1p(count)
        return Panel(y, log_weight, nulls, depth, jnp.where(inside, depth, -jnp.inf), h <= NODES)


Ray = RealRay | IntegerRay


def side(rays: Any, upward: Array) -> Any:
    """One side of a pytree whose leaves hold both."""
    return jax.tree.map(lambda leaf: jnp.where(upward, leaf[1], leaf[0]), rays)


def make_rays(domain: Domain, peak: Peak) -> Ray:
    """The rays from the point of ``domain`` that is nearest to ``peak``."""
    domain = lax.stop_gradient(domain)
    dtype = domain.lo.dtype
    info = jnp.finfo(dtype)
    sign, end = jnp.array([-1, 1], dtype), jnp.stack([domain.lo, domain.hi])
    centre = jnp.clip(peak.centre, domain.lo, domain.hi)
    # The square of a distance between 1 / far and far neither overflows nor underflows.
    far = float(info.tiny) ** -0.45
    both = jnp.ones(2, dtype)
    if domain.discrete:
        centre = jnp.where(centre - domain.lo < NODES, domain.lo, centre)
        first = centre + jnp.array([-1, 0], dtype)
        length = jnp.where(domain.lo <= domain.hi, sign * (end - first) + 1, 0)
        length = jnp.where(jnp.isfinite(centre), length, 0)
        return IntegerRay(first, sign, peak.scale * both, length, jnp.minimum(length, far))

    length = jnp.where(domain.lo < domain.hi, sign * (end - centre), 0)
    scale = jnp.maximum(4 * peak.scale, jnp.maximum(64 * info.eps * jnp.abs(centre), 1 / far))
    scale = jnp.minimum(scale, length)
    least = jnp.maximum(jnp.minimum(1 / far, length * info.eps**2), info.tiny)
    grain = jnp.maximum(2 * info.eps * ends.power_of_two(jnp.abs(end)), least)

    def position(left: Array) -> Array:
        return jnp.log1p((length - left) / scale) + jnp.log(length) - jnp.log(left)

    bounded = jnp.isfinite(end)
    last = jnp.minimum(4 * grain, length / 2)
    beyond = jnp.maximum(np.log(far).item() - jnp.log(scale), 10)
    stop = jnp.minimum(jnp.where(bounded, position(last), beyond), -0.98 * float(np.log(info.tiny)))
    reach = grain * ends.span(dtype)
    cut = jnp.where(bounded & (reach < length / 2) & (position(reach) < stop), position(reach), -1)
    stop = jnp.where(length > 0, stop, 0)
    return RealRay(centre * both, sign, scale, end, length, grain, cut, stop)
