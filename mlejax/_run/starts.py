"""Compute each problem's start with the model's own function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mlejax._likelihood.density import call
from mlejax._likelihood.model import has_keyword
from mlejax._run.batch import Batch
from mlejax._run.blocks import block_width, map_problems
from mlejax._run.devices import is_immovable, sample_on_host
from mlejax._run.programs import Function


@jax.tree_util.register_static
class _Keys(tuple[Any, ...]):
    """A dict's keys in the order written, carried through a program as static data."""


def default_start(init: Callable[..., Any], batch: Batch) -> Any:
    """`init` of each problem in a batch of ``(y, x, weights, given)``."""
    if not any(batch.mapped):
        batch = _in_memory(batch)
    shape = jax.tree.leaves(batch.tree)[0].shape
    width = block_width(shape[int(batch.mapped[0])])
    keys, params = map_problems(_call_init, (Function(init),), batch, width)
    return {key: params[key] for key in keys} if keys else params


def _in_memory(batch: Batch) -> Batch:
    """One problem; with a sample of its rows, if they are too many to bring together."""
    leaves, structure = jax.tree.flatten(batch.tree[:3])
    if not is_immovable(leaves):
        return batch
    return Batch(
        (*jax.tree.unflatten(structure, sample_on_host(leaves)), batch.tree[3]), batch.mapped
    )


def _counted(data: Any, weights: Any) -> Any:
    """Rows of weight 0 replaced by those that count, in turn, which keeps the data's moments."""
    if weights is None or not len(weights):
        return data
    counts = weights > 0
    turn = (jnp.cumsum(~counts) - 1) % jnp.maximum(jnp.sum(counts), 1)
    index = jnp.where(counts, jnp.arange(len(counts)), jnp.argsort(~counts, stable=True)[turn])
    return jax.tree.map(lambda leaf: leaf[index], data)


def _call_init(init: Function, tree: Any) -> Any:
    y, x, weights, given = tree
    y, x = _counted((y, x), weights)
    offered = {"weights": weights, "given": given}
    keywords = {name: value for name, value in offered.items() if has_keyword(init.fn, name)}
    params = call("init", lambda _, *data: init(*data, **keywords), given, y, x)
    keys = _Keys(params if type(params) is dict else ())
    is_list = lambda node: isinstance(node, list) and all(map(jnp.isscalar, node))  # noqa: E731
    return keys, jax.tree.map(jnp.asarray, params, is_leaf=is_list)
