"""The moments of each row's score in its own parameters z, by quick rules that may fail.

With s and H the score and the Hessian in z, the second moments are E[s sᵀ], and the third are
E[sₐ(s sᵀ + H)], which give the bias. A rule passes if it bears out Bartlett's (1953) identities:
E[1] = 1, E[s] = 0 and E[s² + H] = 0. If not, the caller turns to the adaptive rule, which says why.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._jaxpr.rewriting import rewrite
from mlejax._jaxpr.slopes import with_cheap_slopes
from mlejax._likelihood.derivatives import along, sums_of
from mlejax._likelihood.family import Family, Member
from mlejax._model.quadrature import Peak, grids
from mlejax._model.support import Finite
from mlejax._numerics.tabulation import tabulate

# Up to this many listed outcomes are written out one by one.
_FEW_OUTCOMES = 4
_GUESSING_ROWS = 32

# By the places in z: (a, b) with a ≤ b, and (a, b, c) with b ≤ c.
Moments = dict[tuple[int, ...], Array]


class Demands(NamedTuple):
    """The errors that are allowed. All but the mass's are in the scores' standard deviations."""

    mass: Any
    identities: float
    change: float | None  # from one level of a rule to the next, if they are to be compared
    table: float
    knots: int  # in a panel of the table; 0 for no table


class _Sums(NamedTuple):
    mass: Array
    scores: list[Array]
    moments: Moments
    balances: list[Array]  # of s² + H


def _normalised(sums: _Sums, sound: Array) -> Moments:
    share = 1 / jnp.where(sound, sums.mass, jnp.nan)
    return {key: total * share for key, total in sums.moments.items()}


class RowMoments:
    """Moments up to `order`. `tuned` selects the arithmetic for our own CPU programs."""

    def __init__(self, family: Family, order: int, demands: Demands, tuned: bool) -> None:
        self._family, self._demands, self._tuned = family, demands, tuned
        self._scalars, self._is_listed = range(family.size), isinstance(family.support, Finite)
        pairs = list(itertools.combinations_with_replacement(self._scalars, 2))
        triples = [(a, *pair) for a in self._scalars for pair in pairs if order > 2]
        self._keys: list[tuple[int, ...]] = [*pairs, *triples]
        self._swap = with_cheap_slopes if tuned else None

    def of_rows(self, members: Member, y: Any, wanted: Array) -> Moments:
        """Each row's, or if the rows are alike one row's. NaN where a rule fails.

        The observed `y` only hints where the mass lies. Work may be skipped if it is not `wanted`.
        """
        family, knots = self._family, self._demands.knots
        t = None if family.index is None else members.z[family.index]
        guess = self._guesser(members, y)
        if not family.varies:
            return self._of_one(members, guess(None), wanted)
        if t is None or not 0 < 2 * knots < len(t):

            def at_row(member: Member, t: Any, y: Any) -> Moments:
                peak = guess(t)
                if t is None and peak is not None:
                    peak = peak._replace(centre=self._observed(member, y))
                return self._of_one(member, peak, wanted)

            return jax.vmap(at_row, (family.axes, 0, 0))(members, t, y)

        def at_knot(knot: Array, wanted: Array) -> list[Array]:
            z = [knot if a == family.index else own for a, own in enumerate(members.z)]
            moments = self._of_one(members._replace(z=z), guess(knot), wanted)
            return self._fast(self._flattened)(moments)

        table = tabulate(at_knot, len(self._keys), t, knots, self._demands.table, wanted)
        return self._fast(self._restored)(table)

    def _fast(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return rewrite(fn, broadcasts=True) if self._tuned else fn

    def _observed(self, member: Member, y: Any) -> Array:
        """A row's y in the coordinate of its rule."""
        grid = grids.grid_for(self._family.support, self._family.domain(member))
        y = jnp.asarray(jax.tree.leaves(y)[0], member.z[0].dtype).reshape(())
        v = self._fast(grid.coordinate)(y)
        return jnp.where(jnp.isfinite(v), v, 0)

    def _guesser(self, members: Member, y: Any) -> Callable[[Any], Any]:
        """Where the mass lies at an index t, by least squares on a few of the rows."""
        family = self._family
        # Only large counts need placing, and tracing that would double a first answer's wait.
        if self._is_listed or (family.support.discrete and not self._tuned):  # type: ignore[union-attr]
            return lambda _: None
        few = slice(None, None, -(-len(jax.tree.leaves(y)[0]) // _GUESSING_ROWS))
        members = jax.tree.map(lambda own, a: a[few] if own else a, family.by_row, members)
        v = jax.vmap(self._observed, (family.axes, 0))(members, jax.tree.map(lambda a: a[few], y))
        t = jnp.zeros_like(v) if family.index is None else members.z[family.index]
        dv, dt = v - v[0], t - t[0]
        sums = sums_of([dv, dt, dv * dv, dv * dt, dt * dt], self._tuned)
        a, b, aa, ab, bb = (total / len(v) for total in sums)
        slope = jnp.where(bb > b * b, (ab - a * b) / (bb - b * b), 0)
        variance = aa - a * a - slope * (ab - a * b)
        scale = jnp.where(variance > 1e-9 * aa, jnp.sqrt(variance), 1)
        return lambda at: Peak(v[0] + a + (0 if at is None else slope * (at - t[0] - b)), scale)

    def _of_one(self, member: Member, guess: Peak | None, wanted: Array) -> Moments:
        if not self._is_listed:
            return _normalised(*self._integrated(member, guess, wanted))
        outcomes = self._family.outcomes()

        def one_by_one(member: Member) -> _Sums:
            each = (jax.tree.map(operator.itemgetter(k), outcomes) for k in range(count))
            return jax.tree.map(
                lambda *a: sum(a[1:], a[0]), *(self._terms(member, y) for y in each)
            )

        if (count := len(jax.tree.leaves(outcomes)[0])) <= _FEW_OUTCOMES:
            sums = self._fast(one_by_one)(member)
        else:
            sums = self._summed(functools.partial(self._terms, member), outcomes)
        return _normalised(sums, self._is_sound(sums))

    def _terms(self, member: Member, y: Any, weight: Any = 1.0) -> _Sums:
        """One outcome's part in the sums."""
        z = member.z
        kernel = jax.jit(lambda z: self._family.kernel(member._replace(z=z), y, self._swap))
        slopes = [jax.jit(along(kernel, a)) for a in self._scalars]
        s, mass = [slope(z) for slope in slopes], jnp.exp(kernel(z)) * weight

        @functools.cache
        def bent(b: int, c: int) -> Array:
            return s[b] * s[c] + along(slopes[b], c)(z)

        moments = {k: s[k[0]] * (bent(*k[1:]) if k[2:] else s[k[1]]) for k in self._keys}
        balances = [bent(a, a) for a in self._scalars if not self._is_listed]
        # A log-density that is not finite counts as no mass.
        live, terms = (
            (mass > 0) & (mass < jnp.inf),
            _Sums(jnp.ones_like(mass), s, moments, balances),
        )
        return jax.tree.map(lambda term: jnp.where(live, mass * term, 0), terms)

    def _summed(self, terms: Callable[..., _Sums], *nodes: Any) -> _Sums:
        leaves, structure = jax.tree.flatten(jax.vmap(self._fast(terms))(*nodes))
        return jax.tree.unflatten(structure, sums_of(leaves, self._tuned))

    def _is_sound(self, sums: _Sums) -> Array:
        limit, variances = self._demands.identities, [sums.moments[a, a] for a in self._scalars]
        tests = [jnp.abs(sums.mass - 1) <= self._demands.mass]
        tests += [jnp.isfinite(sum(sums.moments.values()))]
        tests += [s * s <= limit**2 * own for s, own in zip(sums.scores, variances, strict=True)]
        tests += [abs(b) <= limit * own for b, own in zip(sums.balances, variances, strict=False)]
        return functools.reduce(operator.and_, tests)

    def _integrated(self, member: Member, guess: Peak | None, wanted: Array) -> tuple[_Sums, Array]:
        family, change = self._family, self._demands.change
        grid, each = grids.grid_for(family.support, family.domain(member)), [*self._scalars]
        form: Any = jax.tree.structure(_Sums(0, each, dict.fromkeys(self._keys, 0), each))  # type: ignore[arg-type]

        def terms(y: Array, weight: Array) -> _Sums:
            return self._terms(member, family.present(y), weight)

        def agree(sums: Array, earlier: Array) -> Array:
            new, old = form.unflatten(sums).moments, form.unflatten(earlier).moments
            deviations = [jnp.sqrt(new[a, a]) for a in self._scalars]
            units = {key: jnp.abs(new[key]) + _product(deviations, key) for key in new}
            tests = [jnp.abs(new[key] - old[key]) <= units[key] * (change or 0) for key in new]
            return functools.reduce(operator.and_, tests)

        task = grids.Task(
            jax.jit(lambda *nodes: jnp.stack(jax.tree.leaves(self._summed(terms, *nodes)))),
            form.num_leaves,
            lambda sums: self._is_sound(form.unflatten(sums)),
            None if change is None else agree,
            int(change is not None),
        )
        log_density = self._fast(lambda y: family.kernel(member, family.present(y)))
        sums, sound = grids.integrate(
            task, grid, log_density, guess, sum(member.z[1:], member.z[0]), wanted
        )
        return form.unflatten(sums), sound

    def _flattened(self, moments: Moments) -> list[Array]:
        """Smoother functions, free of units: the log-variances, and the rest standardised."""
        least = jnp.finfo(moments[0, 0].dtype).tiny ** 0.5
        variances = [moments[a, a] + least for a in self._scalars]
        inverses = [1 / jnp.sqrt(variance) for variance in variances]
        return [
            jnp.log(variances[k[0]]) if k == k[:1] * 2 else moments[k] * _product(inverses, k)
            for k in self._keys
        ]

    def _restored(self, values: Sequence[Array]) -> Moments:
        flat = dict(zip(self._keys, values, strict=True))
        deviations = [jnp.exp(flat[a, a] * 0.5) for a in self._scalars]
        return {k: (1 if k == k[:1] * 2 else flat[k]) * _product(deviations, k) for k in flat}


def _product(factors: Sequence[Array], key: tuple[int, ...]) -> Array:
    return functools.reduce(operator.mul, [factors[a] for a in key])
