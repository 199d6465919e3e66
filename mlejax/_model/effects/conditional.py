"""The rows' log-densities as functions of the random effects, with their derivatives.

A row's density is h(s, t) with s = a + Bz, so that its gradient in z is Bᵀh′ and its curvature
−Bᵀh″B. A fit's information needs two more derivatives, which are taken in the few scalars s and t
before they meet the parameters.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype
from mlejax._jaxpr.affine import AffineCut
from mlejax._jaxpr.closures import hoisted
from mlejax._model.effects.groupings import Grouped
from mlejax._model.effects.incidence import Effects, Incidence, in_chunks

# With more scalars than this, a table of each row's derivatives costs more than it saves.
_MOST_SCALARS = 4

# From a list of scalars with a value for each row, and all else, to a pytree of values for them.
_OfRows = Callable[[list[Array], Any], Any]


class Given(NamedTuple):
    """What a marginal model's functions take for one row's x."""

    x: Any
    z: Any


def moving_jvp(fn: Callable[..., Any], primals: Any, tangents: Any, **options: Any) -> Any:
    """`jax.jvp` in a custom rule, in just the leaves whose tangent is no symbolic zero."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    rates = dict(enumerate(structure.flatten_up_to(tangents)))
    rates = {at: rate for at, rate in rates.items() if not isinstance(rate, SymbolicZero)}

    def of_moving(own: dict[int, Any]) -> Any:
        return fn(*structure.unflatten(own.get(at, leaf) for at, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({at: leaves[at] for at in rates},), (rates,), **options)


def _with_slopes(fn: _OfRows, count: int) -> _OfRows:
    """`fn`, and its derivatives in the first `count` scalars along a new first axis."""

    @jax.jit
    def both(scalars: list[Array], rest: Any) -> Any:
        def along(unit: Any) -> Any:
            rates = [jnp.full_like(scalars[k], unit[k]) for k in range(count)]
            return jax.jvp(lambda own: fn(own + scalars[count:], rest), [scalars[:count]], [rates])

        if count > 1:
            return jax.vmap(along, out_axes=(None, 0))(jnp.eye(count, dtype=scalars[0].dtype))
        value, slope = along([1.0])
        return value, jax.tree.map(lambda leaf: leaf[None], slope)

    return both


def _by_scalars(fn: _OfRows, count: int) -> _OfRows:
    """`fn`, with derivatives of any order that are tabulated once for all directions."""
    if count > _MOST_SCALARS:
        return fn
    higher = functools.cache(lambda: _by_scalars(_with_slopes(fn, count), count))

    def rule(primals: Any, tangents: Any) -> Any:
        if not all(isinstance(rate, SymbolicZero) for rate in jax.tree.leaves(tangents[1])):
            return moving_jvp(fn, primals, tangents)
        value, slopes = higher()(*primals)
        rates = [(k, a) for k, a in enumerate(tangents[0]) if not isinstance(a, SymbolicZero)]

        def change(slope: Array) -> Any:
            return sum(slope[k] * jnp.broadcast_to(rate, slope.shape[1:]) for k, rate in rates)

        return value, jax.tree.map(change, slopes)

    tabulated = jax.custom_jvp(lambda scalars, rest: fn(scalars, rest))
    tabulated.defjvp(rule, symbolic_zeros=True)
    return tabulated


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["a", "b", "t", "rest", "incidence"],
    meta_fields=["_values", "_expansions"],
)
@dataclasses.dataclass(frozen=True)
class Conditional:
    """The weighted rows of one problem at given parameters. `b` has the axes (s, z, rows)."""

    a: Array
    b: Array
    t: list[Array]
    rest: Any
    incidence: Incidence
    _values: _OfRows
    _expansions: _OfRows

    def shifts(self, z: Effects) -> Array:
        """Bz."""
        return jnp.sum(self.b * self.incidence.to_rows(z)[None], axis=1)

    @property
    def weights(self) -> Any:
        return 1 if self.rest[-1] is None else self.rest[-1]

    def scalars(self, z: Effects) -> Array:
        """s."""
        return self.a + self.shifts(z)

    def at_scalars(self, s: Array) -> Array:
        return self._values([*s, *self.t], self.rest)

    def values(self, z: Effects) -> Array:
        return self.at_scalars(self.scalars(z))

    def expanded(self, z: Effects) -> tuple[Array, Array, Array]:
        """Each row's h, h′ and −h″, in s."""
        return self._expansions([*self.scalars(z), *self.t], self.rest)

    def gradient(self, z: Effects, slopes: Array) -> Effects:
        """That of the rows' sum less ½|z|², given their h′."""
        sums = self.incidence.to_groups(jnp.sum(self.b * slopes[:, None], axis=0))
        return list(map(jnp.subtract, sums, z))

    def blocks(self, bends: Array) -> Array:
        """Each row's curvature in its own effects, given its −h″."""
        half = jnp.sum(bends[:, :, None] * self.b[None], axis=1)
        return jnp.sum(self.b[:, :, None] * half[:, None], axis=0)


def conditional(
    logpdf: Callable[..., Array], params: Any, y: Any, x: Grouped, weights: Array | None
) -> Callable[[Any], Conditional]:
    """From the parameters to the rows, for ``logpdf(params, y, Given(x, z))``."""
    y, x, weights = in_chunks(*jax.tree.map(jnp.asarray, (y, x, weights)))
    structure, dtype, data = x.structure, float_dtype(), (y, x.x)
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    origin = np.zeros(structure.width, dtype)

    def density(params: Any, z: Array, data: Any) -> Array:
        return logpdf(params, data[0], Given(data[1], structure.named(z)))

    cut = AffineCut(density, params, origin, row)

    @jax.jit
    def before(params: Any, data: Any) -> Any:
        def affine(z: Array) -> Any:
            s, t, features = cut.before(params, z, data)
            if not s:
                raise InputError("logpdf does not use z, so there is nothing to integrate out.")
            return jnp.stack(s).astype(dtype), (s, t, features)

        b, (s, t, features) = jax.jacfwd(affine, has_aux=True)(jnp.asarray(origin))
        return [a.astype(dtype) for a in s], b, [a.astype(dtype) for a in t], features

    s, _, t, features = before.eval_shape(params, row)
    pure, constants, _ = hoisted(cut.after, s, t, features)
    count = len(s)

    @jax.jit
    def values(scalars: list[Array], rest: Any) -> Array:
        constants, features, weights = rest
        found = jax.vmap(pure, (None, 0, 0, 0))(
            constants, scalars[:count], scalars[count:], features
        )
        return found if weights is None else jnp.where(weights > 0, weights * found, 0)

    twice = _with_slopes(_with_slopes(values, count), count)

    def expansions(scalars: list[Array], rest: Any) -> tuple[Array, Array, Array]:
        (value, slopes), (_, second) = twice(scalars, rest)
        return value, slopes, -second

    functions = [_by_scalars(fn, count + len(t)) for fn in (values, expansions)]

    def at(params: Any) -> Conditional:
        s, b, t, features = jax.vmap(before, (None, 0), (0, 2, 0, 0))(params, data)
        rest = constants, features, weights
        return Conditional(jnp.stack(s), b, t, rest, Incidence.of(x), *functions)

    return at
