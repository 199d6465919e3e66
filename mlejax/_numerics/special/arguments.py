"""What every public special function does with its arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_traced, module_of


def elementwise(function: Callable[..., jax.Array]) -> Callable[..., Any]:
    """Compile `function`, and hand it checked arrays of one floating type and one rank."""
    signature = inspect.signature(function)
    compiled = jax.jit(function)

    @concrete_float64
    def evaluate(*arrays: Any) -> jax.Array:
        dtype = jnp.result_type(float, *arrays)
        rank = max(map(np.ndim, arrays))
        # Shapes are left alone, so that work on one small argument is not repeated.
        return compiled(*(jnp.array(x, dtype, copy=False, ndmin=rank) for x in arrays))

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        arrays = {name: _real(function.__name__, name, x) for name, x in given.items()}
        shapes = {name: np.shape(x) for name, x in arrays.items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise InputError(
                f"The arguments of {function.__name__} have shapes {shapes}, which do not "
                "broadcast. Give them equal lengths, or length 1, along each trailing axis."
            ) from None
        if is_traced(arrays):
            return evaluate(*arrays.values())
        # Inside a caller's jit, constants must not put float64 operations into its program.
        with jax.core.eval_context():
            return evaluate(*(np.asarray(x, np.float64) for x in arrays.values()))

    return checked


def _real(function: str, name: str, value: Any) -> Any:
    if isinstance(value, int | float):  # Python's numbers adopt the other arguments' precision.
        return float(value)
    try:
        array = module_of(value).asarray(value)
        if jnp.isdtype(array.dtype, ("bool", "integral", "real floating")):
            return array
        found = f"has type {array.dtype}"
    except (TypeError, ValueError):
        found = "is not an array of numbers"
    raise InputError(f"`{name}` of {function} {found}. Pass a real number or an array of them.")
