"""The samples of a simulation study, rival estimates on them, and Monte Carlo averages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.functions import Function
from mlejax._inference.fitted import array_module
from mlejax._likelihood import distribution
from mlejax._model.density import call
from mlejax._model.faults import Check
from mlejax._model.model import Model
from mlejax._model.space import Space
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
    model: Model, params: Any, x: Any, rows: int, key: Array, numbers: np.ndarray
) -> tuple[Any, Check]:
    """The samples with these `numbers`, and the check on the densities that they came from."""
    batch = Batch.of((params, x, key), numbers.astype(np.int32))
    y, check = map_problems(_sample, (model, rows), batch, block_width(rows))
    return y, Check(check.fault[0], check.figure[0])


def _sample(model: Model, rows: int, arguments: Any) -> tuple[Any, Check]:
    (params, x, key), number = arguments
    return distribution.simulate(model, params, x, rows, jax.random.fold_in(key, number))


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
    parts = []
    for k in range(batch.size or 0):
        x, own = jax.tree.map(np.array, batch.one(k).tree)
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
