"""Keys for compiled programs, which are equal whenever the programs would be."""

import functools
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from mlejax._core.precision import is_staging, is_traced


class ByIdentity:
    """Stands in for an unhashable object in a key, and keeps it alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def by_value(value: Any) -> Hashable:
    """A key for a function or constant, equal for `functools.partial`s of equal parts."""
    if isinstance(value, functools.partial):
        keywords = tuple((key, by_value(part)) for key, part in sorted(value.keywords.items()))
        return by_value(value.func), tuple(map(by_value, value.args)), keywords
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    kind: Any = type(value)
    return kind, value


def array_key(array: Any) -> Hashable:
    """A key that is equal for arrays, or JAX keys, of equal contents."""
    is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    if is_traced(array) or (is_key and is_staging()):
        return by_value([array])
    if is_key:
        return str(array.dtype), array_key(jax.random.key_data(array))
    array = np.asarray(array)
    return array.dtype.str, array.shape, array.tobytes()
