"""The effects' conditional modes: the z that maximises f(z) = Σ rows' log-densities − ½|z|².

Every unit has a damped Newton search of its own, and all run together from z = 0. So the modes are
a function of the parameters alone, whatever was evaluated before.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.control import repeat_while
from mlejax._model.effects.conditional import Conditional, moving_jvp
from mlejax._model.effects.elimination import Factor
from mlejax._model.effects.incidence import Effects

# Where a mean is far too high, Newton's step lowers its logarithm by 1.
_MOST_PASSES = 200
# An effect is standard normal, so that a first step of many units is seldom right.
_FIRST_REACH = 3.0
_SHRINKING = 0.25
# A step that leaves over this share of the gain has met rounding, if the gain is tiny.
_STAGNANT = 0.25


class _Search(NamedTuple):
    """`z` and `step` are effects, and the rest but `passes` have an entry for each unit."""

    z: Effects
    step: Effects
    value: Array
    gain: Array
    length: Array
    convexified: Array
    found: Array
    failed: Array
    passes: Array


def _positive_part(bends: Array) -> Array:
    """A diagonal that dominates each row's matrix: for a single scalar, its absolute value."""
    eye = np.eye(len(bends), dtype=bends.dtype)[:, :, None]
    return eye * jnp.sum(jnp.abs(bends), axis=0)[None]


def _advance(rows: Conditional, old: _Search) -> _Search:
    """One pass: try the step, and where it stands find the next."""
    incidence, eps = rows.incidence, jnp.finfo(old.value.dtype).eps

    def chosen(flags: Array, new: Effects, otherwise: Effects) -> Effects:
        return list(map(jnp.where, incidence.from_units(flags), new, otherwise))

    def dot(a: Effects, b: Effects) -> list[Array]:
        return [jnp.sum(u * v, axis=0) for u, v in zip(a, b, strict=True)]

    trial = []
    for z, move, length in zip(old.z, old.step, incidence.from_units(old.length), strict=True):
        reach = (_FIRST_REACH + 2 * jnp.abs(z)) * jnp.sqrt(length)
        trial.append(z + jnp.clip(length * move, -reach, reach))
    values, slopes, bends = rows.expanded(trial)
    in_rows = incidence.from_units(old.convexified)[0]
    in_rows = in_rows if incidence.structure.is_crossed else incidence.from_finest(in_rows)
    bends = jnp.where(in_rows[None], _positive_part(bends), bends)
    factor, gradient = Factor.of(incidence, rows.blocks(bends)), rows.gradient(trial, slopes)
    step = factor.solve(gradient)

    value = incidence.to_units([-a / 2 for a in dot(trial, trial)], values)
    gain = incidence.to_units(dot(gradient, step)) / 2
    concave = jnp.isfinite(incidence.to_units(factor.log_determinants()) + gain)
    # Near the mode the values differ by less than their rounding, and the gains still tell.
    rose = (value >= old.value) | (concave & (old.gain < eps**0.25) & (gain < old.gain))
    going = ~(old.found | old.failed)
    stands = going & jnp.isfinite(value) & (rose | (old.length == 0))
    # What the rounding of s alone makes of the gain; a density may lose more digits within.
    sizes = (jnp.abs(rows.a) + jnp.abs(rows.shifts(trial))) * eps
    blur = jnp.sum(jnp.abs(bends) * sizes[None] * sizes[:, None], axis=(0, 1))
    blur = incidence.to_units([0 * own[0] for own in trial], blur)
    stagnant = (old.gain < eps**0.6 + blur) & ~(gain < _STAGNANT * old.gain)
    exact = concave & ~old.convexified
    found = going & exact & ((stands & (gain < eps)) | (stagnant & (gain < eps**0.5 + blur)))
    stands |= found
    # Where f is not concave the same point is taken again, with a curvature that is positive.
    again = stands & ~concave
    length = jnp.where(stands, jnp.where(again, 0, 1), _SHRINKING * old.length)
    failed = (again & old.convexified) | (~stands & (length < eps))
    step = chosen(concave, step, list(map(jnp.zeros_like, step)))
    return _Search(
        chosen(stands, trial, old.z),
        chosen(stands, step, old.step),
        jnp.where(stands, value, old.value),
        jnp.where(stands, jnp.where(exact, gain, np.inf), old.gain),
        length,
        again,
        old.found | found,
        old.failed | (going & failed),
        old.passes + 1,
    )


def _searched(rows: Conditional) -> Effects:
    """The modes; NaN in a unit whose search has failed."""
    incidence, dtype = rows.incidence, rows.a.dtype
    zeros, none = incidence.zeros(dtype), jnp.zeros(incidence.structure.n_units, dtype)
    flags = [none > 0] * 3
    first = _Search(zeros, zeros, none - np.inf, none + np.inf, none, *flags, jnp.int32(0))  # type: ignore[call-arg]
    end = repeat_while(
        lambda state: ~jnp.all(state.found | state.failed) & (state.passes < _MOST_PASSES),
        lambda state: _advance(rows, state),
        first,
    )
    parts = zip(end.z, end.step, incidence.from_units(end.found), strict=True)
    return [jnp.where(found, z + step, np.nan) for z, step, found in parts]


@jax.custom_jvp
def _implicit(rows: Conditional, z: Effects) -> Effects:
    return z


def _implicit_rule(primals: Any, tangents: Any) -> tuple[Effects, Effects]:
    """The gradient stays 0, so dz = H⁻¹ d(gradient). It calls itself, and so holds to any order."""
    z = _implicit(*primals)

    def gradient(rows: Conditional) -> tuple[Effects, Array]:
        _, slopes, bends = rows.expanded(z)
        return rows.gradient(z, slopes), bends

    _, change, bends = moving_jvp(gradient, primals[:1], tangents[:1], has_aux=True)
    return z, Factor.of(primals[0].incidence, primals[0].blocks(bends)).solve(change)


_implicit.defjvp(_implicit_rule, symbolic_zeros=True)


def modes(rows: Conditional) -> Effects:
    """The modes, with their derivatives in all that the rows depend on."""
    return _implicit(rows, _searched(lax.stop_gradient(rows)))
