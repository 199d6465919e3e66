"""The derivatives of the expected information, to any order and in both modes.

The matrix itself comes from an adaptive rule and a QR factorisation, and neither is differentiated.
Its derivatives are those of the plain sum Σ wᵢ Aᵢᵀ E[s sᵀ] Aᵢ, over nodes that were chosen first.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mlejax._core.control import select
from mlejax._core.linalg import all_finite, matmul
from mlejax._jaxpr.closures import frozen
from mlejax._jaxpr.modes import is_real
from mlejax._jaxpr.smoothness import is_smooth
from mlejax._likelihood.averaging import chunk_width, count_draws, draw
from mlejax._likelihood.composite import Composite, placed
from mlejax._likelihood.expectation import (
    Expectation,
    expected_information,
    noise,
    rows_at_once,
    slope_for,
)
from mlejax._likelihood.family import Local, localiser
from mlejax._likelihood.problem import Problem
from mlejax._model import quadrature
from mlejax._model.support import Finite, Range


def differentiable(
    problem: Problem, theta: Array, draws: int | None, key: Array | None
) -> tuple[Expectation, Array]:
    """`expected_information` without derivatives, and its matrix with those in all the leaves."""
    if problem.is_apart:  # Such rows are never traced by the user, and must not be read at once.
        found = expected_information(problem, theta, draws, key)
        return found, found.matrix()
    found = expected_information(*lax.stop_gradient((problem, theta)), draws, key)
    leaves, structure = jax.tree.flatten((problem, theta, key))

    @jax.custom_jvp
    def attached(matrix: Array, *leaves: Any) -> Array:
        return matrix

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        matrix, *leaves = primals
        moving = {k: t for k, t in enumerate(tangents[1:]) if not isinstance(t, SymbolicZero)}

        def total(own: dict[int, Array]) -> Array:
            moved = [own.get(k, leaf) for k, leaf in enumerate(leaves)]
            return _total(draws, *jax.tree.unflatten(structure, moved))

        change = jax.jvp(total, ({k: leaves[k] for k in moving},), (moving,))[1]
        return attached(*primals), change * jnp.where(all_finite(matrix), 1, np.nan)

    return found, attached(found.matrix(), *leaves)


def _total(draws: int | None, problem: Problem, theta: Array, key: Any) -> Array:
    if isinstance(problem, Composite):
        return _over_parts(draws, problem, theta, key)
    space, count = problem.space, problem.n_rows
    if not (count and space.dimension):
        return jnp.zeros(theta.shape * 2, theta.dtype)
    local, scalars = localiser(problem, theta, draws)
    y, x = jax.tree.map(jnp.asarray, (problem.cleaned().y, problem.x))

    def row(y: Any, x: Any, index: Array) -> tuple[Array, Array | None]:
        own = local(y, x)
        if draws is not None:
            return _sampled(own, draws, jax.random.fold_in(key, index)), own.design
        if isinstance(problem.model.support, Finite):
            return _listed(own), own.design
        # Whatever the coordinates leave out may move a kink as well as they do.
        others = jax.tree.leaves((problem.values, x if own.design is None else None))
        movers = own.origin + sum(jnp.sum(a) for a in others if is_real(a))
        return _integrated(own, movers), own.design

    def block(y: Any, x: Any, index: Array, weights: Array) -> Array:
        if problem.weights is not None:
            # A weight of 0 has a derivative too, unless its row is one that it is there to hide.
            sound = frozen(
                lambda: jax.vmap(lambda *a: all_finite(*jax.tree.leaves(row(*a))))(y, x, index)
            )
            spare = jax.tree.map(
                lambda a: a[jnp.argmax(problem.weights)], lax.stop_gradient(problem.x)
            )
            kept = (weights > 0) | sound
            x = jax.vmap(functools.partial(select, otherwise=spare))(kept, x)
            weights = jnp.where(kept, weights, 0)
        moments, designs = jax.vmap(row)(y, x, index)
        moments = weights[:, None, None] * moments
        if designs is None:
            return jnp.sum(moments, axis=0)
        return jnp.einsum("nai,nab,nbj->ij", designs, moments, designs, precision="highest")

    if problem.has_one_density:
        y, x = problem.units.first((y, x))
        matrix = problem.n_units * row(y, x, jnp.int32(0))[0]
    else:
        weights = jnp.ones(count, theta.dtype) if problem.weights is None else problem.weights

        def part(index: Array, real: Array) -> Array:
            own = jax.tree.map(lambda a: jnp.asarray(a)[index], (y, x, weights))
            return block(own[0], own[1], index, jnp.where(real, own[2], 0))

        matrix = _in_chunks(part, count, rows_at_once(problem, draws, scalars))
    inverse = jnp.asarray(space.tangent_inverse, theta.dtype)
    return matmul(inverse.T, matmul(matrix, inverse))


def _over_parts(draws: int | None, problem: Composite, theta: Array, key: Any) -> Array:
    matrix = jnp.zeros(theta.shape * 2, theta.dtype)
    for part, own_key in problem.keyed(key):
        rows = part.for_expectations()
        count = count_draws(rows.model, draws, per_row=rows.x is not None)
        own = _total(count, rows, part.own(theta), own_key) * part.times(theta)
        matrix += placed(placed(own, part.entries), part.entries, axis=1)
        if part.counted is not None:
            root = part.count_root(problem.space, theta)
            matrix += jnp.outer(root, root)
    return matrix


def _in_chunks(fn: Callable[[Array, Array], Any], count: int, most: int) -> Any:
    """The sum of ``fn(positions, which are real)`` over ``range(count)``, in bounded memory."""
    chunks = -(-count // most)
    width = -(-count // chunks)

    def chunk(number: Array) -> Any:
        index = number * width + np.arange(width, dtype=np.int32)
        return fn(jnp.minimum(index, count - 1), index < count)

    if chunks == 1:
        return chunk(jnp.int32(0))
    traced = jax.jit(jax.checkpoint(chunk))
    zero = jax.tree.map(jnp.zeros_like, traced.eval_shape(jnp.int32(0)))
    return lax.scan(
        lambda total, number: (jax.tree.map(jnp.add, total, traced(number)), None),
        zero,
        jnp.arange(chunks, dtype=np.int32),
    )[0]


def _score(local: Local, origin: Array, y: Any) -> Array:
    return slope_for(len(origin))(lambda step: local.at(step).kernel(y))(origin)


def _products(masses: Array, scores: Array) -> Array:
    """Σ mass · (1, s)(1, s)ᵀ, for outcomes along the last axis."""
    rows = jnp.concatenate([jnp.ones_like(masses)[None], scores])
    return jnp.matmul(rows * masses[None], rows.T, precision="highest")


def _covariance(products: Array) -> Array:
    """That of the scores. Unlike their mean square, it needs no normalising constant."""
    products = products / products[0, 0]
    return products[1:, 1:] - products[1:, :1] * products[:1, 1:]


def _listed(local: Local) -> Array:
    origin = jnp.zeros_like(local.sizes)
    density = local.at(origin)
    outcomes, heights = density.outcomes(), density.listed_log_masses()
    heights -= lax.stop_gradient(jnp.max(heights))

    def chunk(index: Array, real: Array) -> Array:
        live = real & jnp.isfinite(heights[index])
        # An impossible outcome may have NaN derivatives, so a possible one stands in for it.
        y = jax.tree.map(lambda a: a[jnp.where(live, index, jnp.argmax(heights))], outcomes)
        scores = jax.vmap(functools.partial(_score, local, origin), out_axes=1)(y)
        return _products(jnp.where(live, jnp.exp(heights[index]), 0), scores)

    return _covariance(_in_chunks(chunk, len(heights), chunk_width(density.like)))


def _integrated(local: Local, movers: Array) -> Array:
    zeros, density = jnp.zeros_like(local.sizes), local.at(jnp.zeros_like(local.sizes))
    support, present, domain = density.model.support, density.presenter(), density.domain()
    assert isinstance(support, Range)
    # Nodes follow bounds that move, and counts have nothing between them to be rough.
    doubtful = not (support.moves or support.discrete)
    powers = (1, 2, 3)[: 3 - support.moves]

    def planned() -> tuple[Any, ...]:
        kernel, floor = density.on_nodes(), noise(local.sizes)
        peak = quadrature.locate(kernel, domain, density.hint())
        parts = quadrature.partition(
            kernel,
            domain,
            peak,
            vector=lambda node: _score(local, zeros, present(node)),
            watch=lambda scores: jnp.concatenate([scores**k for k in powers]),
            floor=jnp.concatenate([floor**k for k in powers]),
        )
        limit = quadrature.accuracy(zeros.dtype)
        valid = jnp.full((2, len(zeros)), (parts.error <= limit) & (parts.value_error <= limit))
        return peak, parts, valid & _smooth_orders(local, peak, parts) if doubtful else valid

    peak, parts, valid = frozen(planned)
    origin = _undefined(movers, valid)
    kernel = local.at(origin).on_nodes()
    scores = jax.jit(lambda node: _score(local, origin, present(node)))
    return _covariance(quadrature.revisited(kernel, scores, _products, domain, peak, parts))


def _smooth_orders(local: Local, peak: Any, parts: Any) -> Array:
    """Whether the first derivative, and the second, may be taken under the integral in each scalar.

    A kink that moves breaks Bartlett's identities, which say that the mass has no derivatives. And
    an integral that rests on nodes with next to no mass converges slowly, or not at all.
    """
    zeros, one = jnp.zeros_like(local.sizes), jnp.ones((), local.sizes.dtype)
    density, limit = local.at(zeros), 100 * quadrature.accuracy(zeros.dtype)
    present = density.presenter()

    def slopes(node: Array, unit: Array) -> Array:
        orders = [lambda t: local.at(t * unit).kernel(present(node))]
        for _ in range(3):
            orders.append(lambda t, fn=orders[-1]: jax.jvp(fn, (t,), (one,))[1])  # type: ignore[misc]
        return jnp.stack([fn(0 * one) for fn in orders[1:]])

    def vector(node: Array) -> Array:
        units = jnp.eye(len(zeros), dtype=zeros.dtype)
        return jax.vmap(functools.partial(slopes, node), out_axes=1)(units).ravel()

    def reduce(masses: Array, values: Array) -> Array:
        s, h, t = values.reshape(3, len(zeros), -1)
        faint = (masses < jnp.finfo(masses.dtype).eps ** 0.9)[None]
        terms = [s**2 + h, s**3 + 3 * s * h + t, faint * s**4, s**2, jnp.abs(s) ** 3, s**4]
        return matmul(jnp.stack(terms), masses)

    sums = quadrature.revisited(density.on_nodes(), vector, reduce, density.domain(), peak, parts)
    floors = jnp.stack([noise(local.sizes) ** k for k in (2, 3, 4)])
    second, third, tail = jnp.abs(sums[:3]) <= limit * (sums[3:] + floors)
    second, third = second | density.model.normalize, third | density.model.normalize
    return jnp.stack([second, third & tail])


@jax.custom_jvp
def _undefined(z: Array, valid: Array) -> Array:
    """Zeros. An entry's derivative of order k + 1 is 0 where ``valid[k]``, and else NaN."""
    return jnp.where(valid[0] & (z > 0), 0, jnp.zeros_like(z))


@_undefined.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z, valid = primals
    rate = jnp.where(valid[0], 0, np.nan) + (_undefined(z, valid[1:]) if len(valid) > 1 else 0)
    return _undefined(z, valid), rate.astype(z.dtype) * tangents[0]


def _sampled(local: Local, draws: int, key: Array) -> Array:
    """The mean of s sᵀ over the draws, whose derivatives are unbiased for the expectation's.

    Draws that move smoothly with the parameters are differentiated. Others are held still, and
    reweighted by the density (Mohamed, Rosca, Figurnov and Mnih, JMLR 21, 2020).
    """
    origin = jnp.zeros_like(local.sizes)
    density = local.at(origin)
    level, centre = jnp.zeros((), origin.dtype), origin
    if density.model.normalize:
        level, centre = jax.value_and_grad(lambda step: local.at(step).log_mass()[0])(origin)
    sampler = functools.partial(draw, density)
    follows = is_smooth(sampler, key)

    def one(index: Array) -> tuple[Array, Array]:
        own = jax.random.fold_in(key, index)
        y = sampler(own) if follows else frozen(lambda: sampler(own))
        height = 0 * level if follows else density.kernel(y) - level
        return jnp.exp(height - lax.stop_gradient(height)), _score(local, origin, y) - centre

    def chunk(index: Array, real: Array) -> tuple[Array, Array]:
        ratios, scores = jax.vmap(one, out_axes=(0, 1))(index)
        ratios = jnp.where(real, ratios / draws, 0)
        return _products(ratios, scores), _products(ratios, lax.stop_gradient(scores))

    moving, held = _in_chunks(chunk, draws, chunk_width(density.like))
    if follows or draws == 1:
        return moving[1:, 1:]
    # From each draw's s sᵀ, the mean of the others' is taken before it is reweighted. That is
    # independent of the draw, and so removes noise without adding bias.
    baseline = (held[0, 0] * lax.stop_gradient(held) * draws - held) / (draws - 1)
    return (moving - baseline + lax.stop_gradient(baseline))[1:, 1:]
