"""E[fn(Y)] for one row: an exact sum, a quadrature rule or Monte Carlo, behind one interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mlejax._core.control import select
from mlejax._core.errors import InputError
from mlejax._model import quadrature
from mlejax._model.density import Definition
from mlejax._model.faults import Check, Fault, check_mass, passed
from mlejax._model.row import Density
from mlejax._model.simultaneous import in_part
from mlejax._model.support import Finite
from mlejax._model.units import Several, units_of

# Default draws: when one density stands for the whole sample, and per row with covariates.
DRAWS, DRAWS_PER_ROW = 10_000, 1_000


class Fold(NamedTuple):
    """How to reduce outcomes: ``add(total, masses, values)``, with outcomes on the last axis.

    ``watch`` and ``floor`` tell a quadrature rule what must be accurate; see ``sweep``.
    """

    empty: Any
    add: Callable[[Any, Array, Array], Any]
    watch: Callable[[Array], Array]
    floor: Array | None


def count_draws(model: Definition, draws: int | None, *, per_row: bool) -> int | None:
    """The number of Monte Carlo draws for each density, or None if the support is used."""
    units = units_of(model)
    if isinstance(units, Several):  # Each part has a default of its own.
        for name, part in units.model.parts.items():
            with in_part(name):
                count_draws(part, draws, per_row=per_row)
        return draws and int(draws)
    if draws is None and units.has_support:
        return None
    if draws is not None and (
        isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1
    ):
        raise InputError(f"draws: {draws!r} is not a positive whole number.")
    if model.sampler is None:
        if draws is not None:
            raise InputError(
                "draws: Monte Carlo needs Model(..., sampler=...). Leave draws out to integrate "
                "over the model's support."
            )
        raise InputError(f"model: an expectation for {units.name} needs {units.averages}.")
    if draws is None:
        return DRAWS_PER_ROW if per_row and not model.joint else DRAWS
    return int(draws)


def chunk_width(like: Any) -> int:
    """How many outcomes or draws in the form of `like` are held at a time."""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(like))
    return int(np.clip(2**17 // max(size, 1), 1, 128))


def some_outcome(density: Density, draws: int | None) -> Any:
    """A y with the shapes and types of those that `average` will use."""
    if draws is not None:
        return draw(density, jax.random.key(0))
    if isinstance(density.model.support, Finite):
        return jax.tree.map(lambda leaf: leaf[0], density.outcomes())
    return density.presenter()(jnp.zeros((), density.dtype))


def expect(
    density: Density,
    fn: Callable[[Any], Any],
    draws: int | None = None,
    key: Array | None = None,
    floor: float = 0.0,
) -> tuple[Any, Check]:
    """E[fn(Y)] for one row, where ``fn`` returns any pytree of floating arrays.

    ``draws`` comes from ``count_draws``, and needs ``key``. A rule holds each entry to its
    accuracy relative to E|entry| + ``floor``; an entry that may be pure rounding noise needs a
    floor. The result is NaN if the check fails. Derivatives in the parameters are right unless
    the bounds move with them; over a range there is forward mode only.
    """
    dtype = density.dtype
    example = jax.eval_shape(lambda: fn(some_outcome(density, draws)))
    empty, unravel = ravel_pytree(jax.tree.map(lambda a: jnp.zeros(a.shape, dtype), example))
    fold = Fold(
        empty,
        lambda total, masses, values: total + jnp.sum(values * masses[None], axis=1),
        lambda values: values,
        empty + floor,
    )
    constant = density.log_mass() if density.model.normalize else None
    total, mass, check = average(
        density, lambda y: ravel_pytree(fn(y))[0].astype(dtype), fold, constant, draws, key
    )
    return unravel(jnp.where(check.fault == 0, total / mass, jnp.nan)), check


def average(
    density: Density,
    vector: Callable[[Any], Array],
    fold: Fold,
    constant: tuple[Array, Check] | None,
    draws: int | None,
    key: Array | None,
) -> tuple[Any, Array, Check]:
    """Fold ``vector(y)`` over the outcomes. Divide by their mass, which is checked to be near 1.

    ``constant`` is ``density.log_mass()`` if the model is to be normalised.
    """
    level, earlier = constant or (jnp.zeros((), density.dtype), passed(density.dtype))
    if draws is not None:
        assert key is not None
        total, mass, check = _sampled(density, vector, fold, level, draws, key)
    elif isinstance(density.model.support, Finite):
        total, mass, check = _listed(density, vector, fold, level)
    else:
        total, mass, check = _integrated(density, vector, fold, level)
    finite = jnp.isfinite(ravel_pytree(total)[0]).all()
    check = check.unless(~finite, Fault.NONFINITE)
    mass = jnp.where(check.fault == 0, lax.stop_gradient(mass), 1)
    return total, mass, select(earlier.fault == 0, check, earlier)


def _integrated(
    density: Density, vector: Callable[[Any], Array], fold: Fold, level: Array
) -> tuple[Any, Array, Check]:
    kernel, present, domain = density.on_nodes(), density.presenter(), density.domain()
    peak = quadrature.locate(kernel, domain, density.hint())

    def add(total: Any, piece: quadrature.Piece) -> Any:
        return select(piece.taken, fold.add(total, jnp.exp(piece.log_mass), piece.values), total)

    result = quadrature.sweep(
        lambda node: (kernel(node) - level, vector(present(node))),
        quadrature.make_rays(domain, peak),
        add,
        fold.empty,
        normalized=True,
        watch=fold.watch,
        floor=fold.floor,
    )
    limit, error = quadrature.accuracy(density.dtype), result.value_error
    check = (
        check_mass(result.log_mass, result.mass_error, normalized=True)
        .unless(jnp.isnan(error), Fault.NONFINITE)
        .unless(error > limit**0.5, Fault.DIVERGES)
        .unless(error > limit, Fault.INACCURATE, error)
    )
    return result.folded, jnp.exp(result.log_mass), check


def _listed(
    density: Density, vector: Callable[[Any], Array], fold: Fold, level: Array
) -> tuple[Any, Array, Check]:
    outcomes = density.outcomes()

    def outcome(index: Array) -> tuple[Array, Array]:
        y = jax.tree.map(lambda leaf: leaf[index], outcomes)
        height = density.kernel(y) - level
        return jnp.exp(jnp.where(jnp.isfinite(height), height, -jnp.inf)), vector(y)

    total, mass = _in_chunks(outcome, len(jax.tree.leaves(outcomes)[0]), fold, density)
    return total, mass, check_mass(lax.stop_gradient(jnp.log(mass)), 0.0, normalized=True)


def _sampled(
    density: Density,
    vector: Callable[[Any], Array],
    fold: Fold,
    level: Array,
    draws: int,
    key: Array,
) -> tuple[Any, Array, Check]:
    def outcome(index: Array) -> tuple[Array, Array]:
        y = lax.stop_gradient(draw(density, jax.random.fold_in(key, index)))
        height = density.kernel(y) - level
        # A draw that the density rules out must not pass for a zero score.
        possible = jnp.isfinite(height)
        # The ratio is 1, and gives the average the derivative of an expectation.
        ratio = jnp.exp(jnp.where(possible, height - lax.stop_gradient(height), 0))
        return ratio / draws, jnp.where(possible, vector(y), jnp.nan)

    return *_in_chunks(outcome, draws, fold, density), passed(density.dtype)


def draw(density: Density, key: Array) -> Any:
    """One of the sampler's, in the form of the data, with which it must agree."""
    y = density.sample(key)
    if density.like is None:
        return y
    if jax.tree.map(np.size, y) != jax.tree.map(np.size, density.like):
        raise InputError(
            f"sampler: it returned shape {jax.tree.map(np.shape, y)}, but "
            f"{units_of(density.model).outcome} has shape "
            f"{jax.tree.map(np.shape, density.like)}. It must draw one y, as logpdf takes it."
        )
    y = jax.tree.map(lambda a, b: a.reshape(b.shape), y, density.like)
    return y if units_of(density.model).divisible else with_gaps(y, density.like)


def with_gaps(drawn: Any, y: Any) -> Any:
    """`drawn`, with NaN where the data `y` have one."""

    def gapped(new: Array, old: Array) -> Array:
        return jnp.where(jnp.isnan(old), jnp.nan, new) if old.dtype.kind == "f" else new

    return jax.tree.map(gapped, drawn, y)


def _in_chunks(
    outcome: Callable[[Array], tuple[Array, Array]], count: int, fold: Fold, density: Density
) -> tuple[Any, Array]:
    """Fold ``outcome(index) -> (mass, values)`` over ``range(count)``; also the total mass."""
    chunks = -(-count // chunk_width(density.like))
    width = -(-count // chunks)

    def add(chunk: Any, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        index = chunk * width + np.arange(width, dtype=np.int32)
        masses, values = jax.vmap(outcome, out_axes=(0, 1))(jnp.minimum(index, count - 1))
        masses = jnp.where(index < count, masses, 0)
        values = jnp.where((masses > 0)[None], values, 0)
        return fold.add(carry[0], masses, values), carry[1] + jnp.sum(masses)

    start = fold.empty, jnp.zeros((), density.dtype)
    return (
        add(jnp.zeros((), np.int32), start) if chunks == 1 else lax.fori_loop(0, chunks, add, start)
    )
