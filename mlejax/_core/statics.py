"""Leaves of the parameters that are no numbers to fit, such as an Equinox module's functions.

The engine sees each as a node without children. The user's functions and results get it back.
"""

import dataclasses
import numbers
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from mlejax._core.keys import array_key, by_value


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    value: Any

    @property
    def _key(self) -> Hashable:
        return array_key(self.value) if hasattr(self.value, "dtype") else by_value(self.value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


@dataclasses.dataclass
class Portable:
    """What is pickled for a pytree's structure. Equinox's own hold markers that no copy equals."""

    structure: Any

    def __reduce__(self) -> Any:
        return jax.tree.structure, (self.structure.unflatten(range(self.structure.num_leaves)),)


def is_module(node: Any) -> bool:
    return any(kind.__module__.startswith("equinox.") for kind in type(node).__mro__)


def hidden(params: Any) -> Any:
    """`params` with a `Static` for each such leaf of its modules."""
    if not is_module(params):
        return jax.tree.map(lambda n: hidden(n) if is_module(n) else n, params, is_leaf=is_module)
    hints = {field.name: str(field.type) for field in dataclasses.fields(params)}
    is_layer = type(params).__module__.startswith("equinox.")

    def child(path: tuple[Any, ...], node: Any) -> Any:
        hint = hints.get(getattr(path[0], "name", ""), "")
        if is_module(node):
            return hidden(node)
        if isinstance(node, jax.Array | np.ndarray | np.generic):
            return node if jax.dtypes.issubdtype(node.dtype, np.inexact) else Static(node)
        # A Python number is a start, unless it is declared whole or is a setting of Equinox's own.
        whole = isinstance(node, bool) or (isinstance(node, int) and "int" in hint)
        return node if isinstance(node, numbers.Real) and not (whole or is_layer) else Static(node)

    return jax.tree.map_with_path(child, params, is_leaf=lambda n: n is not params and is_module(n))


def revealed(tree: Any) -> Any:
    """The inverse of `hidden`."""

    def is_static(node: Any) -> bool:
        return type(node) is Static

    if not any(map(is_static, jax.tree.leaves(tree, is_leaf=is_static))):
        return tree
    return jax.tree.map(lambda n: n.value if is_static(n) else n, tree, is_leaf=is_static)
