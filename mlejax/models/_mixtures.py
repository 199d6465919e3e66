"""Finite mixtures, of any models."""

import dataclasses
import functools
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import mlejax as mle
from mlejax.models._base import Params, ReadyModel, only_if, whole_number
from mlejax.models._parts import Bound, Part, at, span, start_of, with_x
from mlejax.models._starts import as_numbers, positive_or, read_given, shaped, shares
from mlejax.models._terms import log_sum

_REASSIGNMENTS = 25
# Every row keeps this much weight in every component, so that none collapses in the start.
_LEAK = 1e-3


def mixture(model: Any, k: int | None = None) -> ReadyModel:
    """The density Σⱼ wⱼ fⱼ(y), with ``params["weights"]`` on the simplex.

    In ``mixture(model, k)`` each of the model's parameters gains a leading axis of length `k`. In
    ``mixture([first, second, ...])`` the models differ, and their parameters are the tuple
    ``params["components"]``. The start cuts the sorted data into equal groups, lowest first, and
    then reassigns the rows as the EM algorithm does (Dempster, Laird and Rubin, 1977). If that
    leads to a spike or a ridge, a concrete fit without `init` tries other starts. A mixture often
    has several maxima: compare them with `multistart`.

    >>> import mlejax as mle
    >>> params = {"weights": [0.5, 0.5], "loc": [-1.0, 1.0], "scale": [1.0, 1.0]}
    >>> print(round(mle.loglik(mixture(mle.models.normal, 2), params, [0.0]), 4))
    -1.4189
    """
    constraints: dict[str, Any]
    if isinstance(model, Sequence) and not isinstance(model, str):
        if k is not None or len(model) < 2:
            raise mle.InputError("mixture takes a list of two or more models, or a model and k.")
        parts = tuple(Part.of("mixture", each) for each in model)
        constraints = {"components": tuple(part.model.constraints for part in parts)}
        name = f"mixture([{', '.join(part.name for part in parts)}])"
    else:
        parts = (Part.of("mixture", model),) * whole_number("k, the number of components,", k, 2)
        constraints = parts[0].named_constraints("mixture")
        name = f"mixture({parts[0].name}, {k})"
        if "weights" in constraints:
            raise mle.InputError(
                "mixture adds 'weights', which the model has. Pass a list of models."
            )
    if len({part.discrete for part in parts if part.model.support is not None}) > 1:
        raise mle.InputError(
            "mixture cannot add probabilities to densities: its models must be all discrete or all "
            "continuous. For an atom at 0, use zero_inflated."
        )
    wants = {part.takes_x for part in parts}
    mix = _Mixture(
        parts, stacked=k is not None, takes_x=True in wants or (None if None in wants else False)
    )
    means = tuple(part.extra("mean") for part in parts)
    own_tails = all(part.has_own_tails for part in parts)
    return ReadyModel(
        partial(_Mixture.logpdf, mix),
        name=name,
        constraints={"weights": mle.constraints.simplex} | constraints,
        support=mix.support(),
        sampler=partial(_Mixture.draw, mix) if all(part.can_draw for part in parts) else None,
        init=partial(_init, mix, *(part.model.init for part in parts)),
        logcdf=partial(_Mixture.tail, mix, False) if own_tails else None,
        logsf=partial(_Mixture.tail, mix, True) if own_tails else None,
        mean=partial(_Mixture.mean, mix, means) if all(means) else None,
        log_between=mix.log_between if own_tails else None,
        check_data=parts[0].check if mix.stacked else None,
        takes_x=mix.takes_x,
        absorbs_intercept=all(part.absorbs_intercept for part in parts),
        _has_many_modes=True,
    )


@dataclasses.dataclass(frozen=True)
class _Mixture:
    parts: tuple[Part, ...]
    stacked: bool
    takes_x: bool | None

    def split(self, params: Params) -> list[Any]:
        """Each component's parameters."""
        count = len(self.parts)
        if not self.stacked:
            components = params.get("components", [None] * count)
            if not isinstance(components, Sequence) or len(components) != count:
                raise mle.InputError(f"'components' must be a tuple of {count} models' parameters.")
            return list(components)
        # Another shape marks a parameter of something else, such as another data set.
        own = {
            name: value
            for name, value in params.items()
            if name != "weights"
            and all(jnp.shape(a)[:1] == (count,) for a in jax.tree.leaves(value))
        }
        for name in self.parts[0].named_constraints("mixture").keys() & params.keys() - own.keys():
            raise self.misshapen(name, params)
        return [jax.tree.map(lambda leaf, j=j: leaf[j], own) for j in range(count)]

    def misshapen(self, name: str, params: Params) -> mle.InputError:
        return mle.InputError(
            f"The parameter [{name!r}] has shape {jax.tree.map(jnp.shape, params[name])}. Give a "
            f"value for each of the {len(self.parts)} components, along the first axis."
        )

    def each(self, params: Params, x: Any) -> list[tuple[Part, Any, Any]]:
        """Each component with its parameters and its x; one without covariates is given none."""
        return [
            (part, own, None if self.takes_x and part.takes_x is False else x)
            for part, own in zip(self.parts, self.split(params), strict=True)
        ]

    def weighted(self, params: Params, terms: list[Array]) -> list[Array]:
        if jnp.shape(params["weights"]) != (len(terms),):
            raise mle.InputError(f"The parameter 'weights' must have {len(terms)} entries.")
        return [jnp.log(params["weights"][j]) + term for j, term in enumerate(terms)]

    def terms(self, params: Params, y: Any, x: Any) -> list[Array]:
        terms = []
        for part, own, own_x in self.each(params, x):
            if part.model.support == self.parts[0].model.support == self.support():
                terms.append(part.logpdf(own, y, own_x))
                continue
            # A user's formula need not hold outside its own support.
            lo, hi = (at(end, own, own_x) for end in part.ends)
            inside = (y >= lo) & (y <= hi) if part.listed is None else jnp.isin(y, part.listed)
            held = jax.tree.map(
                lambda p, keep=inside: jnp.where(keep, p, lax.stop_gradient(p)), own
            )
            value = part.logpdf(own if isinstance(part.model, ReadyModel) else held, y, own_x)
            terms.append(jnp.where(inside, value, only_if(inside)))
        return self.weighted(params, terms)

    def logpdf(self, params: Params, y: Any, x: Any = None) -> Array:
        try:
            return log_sum(self.terms(params, y, x))
        except KeyError as error:
            if self.stacked and error.args[0] in params:
                raise self.misshapen(error.args[0], params) from None
            raise

    def tail(self, upper: bool, params: Params, y: Any, x: Any = None) -> Array:
        tails = [part.tail(own, y, own_x, upper) for part, own, own_x in self.each(params, x)]
        return log_sum(self.weighted(params, tails))

    def log_between(self, params: Params, after: Any, upto: Any, x: Any) -> Array:
        each = self.each(params, x)
        terms = [part.log_between(own, after, upto, own_x) for part, own, own_x in each]
        return log_sum(self.weighted(params, terms))

    def draw(self, key: Array, params: Params, x: Any = None) -> Any:
        choosing, drawing = jax.random.split(key)
        chosen = jax.random.categorical(choosing, jnp.log(params["weights"]))
        draws = [part.draw(drawing, own, own_x) for part, own, own_x in self.each(params, x)]
        return jax.tree.map(lambda *values: jnp.stack(values)[chosen], *draws)

    def mean(self, means: tuple[Any, ...], params: Params, x: Any = None) -> Array:
        pairs = zip(means, self.each(params, x), strict=True)
        values = jnp.stack([with_x(mean, own, x=own_x) for mean, (_, own, own_x) in pairs])
        return jnp.tensordot(jnp.asarray(params["weights"]), values, 1)

    def end(self, side: int, params: Params, x: Any) -> Array:
        ends = [at(part.ends[side], own, own_x) for part, own, own_x in self.each(params, x)]
        return functools.reduce(jnp.maximum if side else jnp.minimum, ends)

    def support(self) -> Any:
        """The least support that holds those of the components."""
        parts = self.parts
        if any(part.model.support is None for part in parts):
            return None
        if all(part.listed is not None for part in parts):
            if len({part.model.support for part in parts}) == 1:
                return parts[0].model.support
            return mle.support.finite(np.unique(np.concatenate([p.listed for p in parts]), axis=0))
        lo, hi = (
            Bound(_Mixture.end, (self, side))
            if any(map(callable, ends))
            else (max if side else min)(ends)
            for side, ends in enumerate(zip(*(part.ends for part in parts), strict=True))
        )
        return span(parts[0].discrete, lo, hi)


def _position(y: Any, share: Array) -> Array:
    """A number by which to sort the rows: y, or its first principal component."""
    leaves = [as_numbers(leaf).reshape(len(share), -1) for leaf in jax.tree.leaves(y)]
    columns = jnp.concatenate(leaves, axis=1)
    if columns.shape[1] == 1:
        return columns[:, 0]
    # The bounds of censored rows may be infinite: those take the row's other value.
    finite = jnp.isfinite(columns)
    typical = jnp.where(finite, columns, 0).sum(axis=1) / jnp.maximum(finite.sum(axis=1), 1)
    columns = jnp.where(finite, columns, typical[:, None])
    gaps = columns - (share @ columns)[None]
    gaps /= positive_or(jnp.sqrt(share @ gaps**2), 1)[None]
    axis = jnp.linalg.eigh((gaps * share[:, None]).T @ gaps)[1][:, -1]
    return gaps @ axis * jnp.where(axis[0] < 0, -1, 1)


def _equal_groups(position: Array, share: Array, count: int) -> Array:
    """Each row's membership of `count` groups of equal weight; tied rows are shared alike."""
    order = jnp.argsort(position)
    reached = jnp.concatenate([jnp.zeros(1), jnp.cumsum(share[order])]) * count
    before, after = (
        reached[jnp.searchsorted(position[order], position, side)][None]
        for side in ("left", "right")
    )
    first = jnp.arange(count)[:, None]
    overlap = jnp.clip(after - first, 0, 1) - jnp.clip(before - first, 0, 1)
    return overlap / positive_or(after - before, 1)


def _init(mix: _Mixture, *arguments: Any, weights: Any = None, given: Any = None) -> Params:
    """`arguments` are the components' own starts, then y, and x if there is one."""
    count = len(mix.parts)
    inits, (y, x, *_) = arguments[:count], (*arguments[count:], None)
    given = read_given(given, None if mix.stacked else ("weights", "components"))
    differ = any(np.ndim(leaf) for leaf in jax.tree.leaves(given | {"weights": None}))
    if mix.stacked and not callable(inits[0]) and not differ:
        raise mle.InputError(
            "init is missing. The model has no start that is computed from data, so pass one in "
            f"which the {count} components differ, as in init={{'loc': [0.0, 5.0]}}."
        )
    if "weights" in given:
        given["weights"] = shaped("weights", given["weights"], (count,))
    if mix.stacked:
        given = jax.tree.map(lambda a: a if jnp.ndim(a) else jnp.full(count, a), given)
    rows = len(jax.tree.leaves(y)[0])
    share, pieces = shares(weights, rows), mix.each(given, x)

    def fitted(membership: Array) -> Params:
        counted = (membership + _LEAK) * share[None]
        starts = [
            start_of(init, y, own_x, rows * counted[j], own)
            for j, (init, (_, own, own_x)) in enumerate(zip(inits, pieces, strict=True))
        ]
        start = {"weights": given.get("weights", counted.sum(axis=1) / counted.sum())}
        if not mix.stacked:
            return start | {"components": tuple(starts)}
        if not isinstance(starts[0], dict):
            raise mle.InputError(
                "mixture(model, k) needs a dict of parameters. Pass a list of models."
            )
        return start | {
            name: jax.tree.map(lambda *values: jnp.array(values, float), *(s[name] for s in starts))
            for name in starts[0]
        }

    position, (part, own, own_x) = _position(y, share), pieces[0]
    if own_x is not None and part.extra("mean") is not None:
        pooled = start_of(inits[0], y, own_x, weights, own)
        centre = jax.vmap(partial(part.extra("mean"), pooled))(own_x)
        position -= jnp.nan_to_num(centre) if centre.shape == position.shape else 0
    membership = _equal_groups(position, share, count)

    def reassign(_: Array, membership: Array) -> Array:
        terms = jax.vmap(partial(mix.terms, fitted(membership)))(y, x)
        new = jax.nn.softmax(jnp.stack(terms), axis=0)
        return jnp.where(jnp.isfinite(new), new, membership)

    if any(map(callable, inits)):
        membership = lax.fori_loop(0, _REASSIGNMENTS, reassign, membership)
    return fitted(membership)
