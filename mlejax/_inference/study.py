"""The samples of a simulation study, rival estimates on them, and Monte Carlo averages."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.functions import Function
from mlejax._inference.fitted import array_module
from mlejax._likelihood import counts, distribution
from mlejax._model.density import call
from mlejax._model.faults import Check
from mlejax._model.model import Model
from mlejax._model.pinning import uncounted
from mlejax._model.space import Space
from mlejax._model.units import Counted, units_of
from mlejax._run.batch import Batch
from mlejax._run.blocks import map_problems
from mlejax._run.widths import block_width


class Figure(NamedTuple):
    """An average over replicates, and its Monte Carlo standard error."""

    value: Any
    error: Any


def average(values: np.ndarray, counted: np.ndarray) -> Figure:
    """The mean of each column over the rows that are `counted`."""
    if (count := int(counted.sum())) < 2:
        return Figure(*np.full((2, *values.shape[1:]), np.nan))
    values = values[counted].astype(float)
    return Figure(values.mean(axis=0), values.std(axis=0, ddof=1) / count**0.5)


def samples(
    model: Model,
    params: Any,
    x: Any,
    rows: int | None,
    key: Array,
    numbers: np.ndarray,
    keeps: bool = False,
) -> tuple[Any, Any, Check]:
    """The samples with these `numbers`, and the check on the densities that they came from.

    Between them are the weights with which an extended model keeps some of its `rows`, or None.
    If it `keeps` them for a fit, they stay on a GPU.
    """
    batch = Batch.of((params, x, key), numbers.astype(np.int32))
    y, weights, check = map_problems(
        _sample, (model, rows), batch, block_width(rows or 1), keeps=keeps
    )
    return y, weights, Check(*(np.asarray(part)[0] for part in check))


def _sample(model: Model, rows: int | None, arguments: Any) -> tuple[Any, Any, Check]:
    (params, x, key), number = arguments
    key = jax.random.fold_in(key, number)
    if isinstance(units := units_of(model), Counted):
        return counts.draw_rows(uncounted(model)[0], params, units.total(params), rows or 1, key)
    y, check = distribution.simulate(model, params, x, rows, key)
    return y, None, check


def estimates(name: str, rival: Callable[..., Any], space: Space, y: Any, x: Any) -> Any:
    """A rival's `theta` for each sample, and which of its entries the rival estimates."""
    width = block_width(jax.tree.leaves(y)[0].shape[1])
    batch = Batch.of(x, y)
    try:
        return map_problems(_estimate, (name, Function(rival), space), batch, width)
    except InputError as error:
        if error.__cause__ is None:
            raise
    # What JAX cannot trace, such as NumPy or SciPy code, is given one sample at a time.
    each = (batch.one(k).tree[1] for k in range(batch.size or 0))
    return estimates_in_turn(name, rival, space, each, x)


def estimates_in_turn(
    name: str, rival: Callable[..., Any], space: Space, samples: Iterable[Any], x: Any
) -> Any:
    """`estimates`, for samples that come one at a time and may differ in length."""
    parts, shared = [], x
    for y in samples:
        x, own = jax.tree.map(np.array, (shared, y))
        try:
            result = rival(own) if x is None else rival(own, x)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            raise InputError(
                f"rivals[{name!r}] failed on a sample: {error!r}. It is called as "
                f"{'rival(y)' if x is None else 'rival(y, x)'}; where it has no estimate, it must "
                "return NaN."
            ) from error
        parts.append(_as_theta(name, space, result))
    return tuple(map(np.stack, zip(*parts, strict=True)))


def _estimate(name: str, rival: Function, space: Space, arguments: Any) -> tuple[Array, Array]:
    x, y = arguments
    result = call(f"rivals[{name!r}]", lambda _, *data: rival(*data), (), y, x)
    return _as_theta(name, space, result)


def _as_theta(name: str, space: Space, result: Any) -> tuple[Any, Any]:
    blank = space.unravel(np.full(len(space.free), np.nan))
    given = jax.tree.map(np.ones_like, blank)
    if isinstance(result, dict) and isinstance(blank, dict):
        given = {key: jax.tree.map(lambda a, k=key: a * (k in result), given[key]) for key in given}
        result = blank | result
    if jax.tree.map(np.shape, result) != jax.tree.map(np.shape, blank):
        raise InputError(
            f"rivals[{name!r}] returned shape {jax.tree.map(np.shape, result)}, and params has "
            f"{jax.tree.map(np.shape, blank)}. Return estimates like params; a dict may omit some."
        )
    xp = array_module(result)
    theta, given = (
        xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (result, given)
    )
    return theta.astype(float), given > 0
