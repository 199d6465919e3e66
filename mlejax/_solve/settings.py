"""The settings of directions and step rules: checks, and keys for the compiled programs."""

import numbers
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from mlejax._errors import InputError
from mlejax._likelihood.model import by_value
from mlejax._numerics.precision import is_staging, is_traced


def check_between(rule: Any, name: str, lo: float, hi: float) -> None:
    """Refuse a setting outside the open interval, and store it as a plain float."""
    value = getattr(rule, name)
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and lo < float(value) < hi):
        raise InputError(
            f"{type(rule).__name__}: {name} is {value!r}. Choose one between {lo:g} and {hi:g}."
        )
    object.__setattr__(rule, name, float(value))


def array_key(array: Any) -> Hashable:
    """A key that is equal for arrays, or JAX keys, of equal contents."""
    is_key = jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    if is_traced(array) or (is_key and is_staging()):
        return by_value([array])
    if is_key:
        return str(array.dtype), array_key(jax.random.key_data(array))
    array = np.asarray(array)
    return array.dtype.str, array.shape, array.tobytes()
