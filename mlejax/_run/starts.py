"""Compute each problem's start with the model's own function."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mlejax._core.errors import InputError
from mlejax._core.functions import Function
from mlejax._model.density import call, has_keyword
from mlejax._run.batch import Batch, padded_rows
from mlejax._run.blocks import map_problems
from mlejax._run.devices import is_immovable, sample_on_host
from mlejax._run.plans import is_small, suits_host
from mlejax._run.widths import block_width


@jax.tree_util.register_static
class _Keys(tuple[Any, ...]):
    """A dict's keys in the order written, carried through a program as static data."""


def default_start(init: Callable[..., Any], batch: Batch, by_rows: bool) -> Any:
    """`init` of each problem in a batch of ``(y, x, weights, given)``.

    If it is known to weigh independent rows, those of one problem may be padded.
    """
    if not any(batch.mapped):
        y, x, weights, given = (batch := _in_memory(batch)).tree
        leaves = jax.tree.leaves(batch.tree)
        if by_rows and len(leaves[0]) and is_small(leaves) and suits_host(leaves, []):
            data, weights = padded_rows((y, x), weights)
            # A refusal should name the user's own shapes.
            with contextlib.suppress(InputError):
                return default_start(init, Batch.alone((*data, weights, given)), False)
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
    if isinstance(weights, dict):  # The parts of a simultaneous model.
        return tuple(
            tree and {name: _counted(own, weights.get(name)) for name, own in tree.items()}
            for tree in data
        )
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
    keywords = {name: value for name, value in offered.items() if has_keyword(init, name)}
    params = call("init", lambda _, *data: init(*data, **keywords), given, y, x)
    keys = _Keys(params if type(params) is dict else ())
    is_list = lambda node: isinstance(node, list) and all(map(jnp.isscalar, node))  # noqa: E731
    return keys, jax.tree.map(jnp.asarray, params, is_leaf=is_list)
