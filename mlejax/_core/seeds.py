"""The ``seed=`` argument."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError


def read_seed(seed: Any) -> Array:
    """One typed JAX key from an integer, a typed key or a raw key."""
    if isinstance(seed, int) and not isinstance(seed, bool) and -(2**63) <= seed < 2**64:
        if jax.enable_x64.value and jax.default_prng_impl.value == "threefry2x32":
            # The same key, with nothing compiled.
            words = np.array(divmod(seed % 2**64, 2**32), np.uint32)
            return jax.random.wrap_key_data(jax.device_put(words))
        return jax.random.key(seed - 2**64 if seed >= 2**63 else seed)
    if isinstance(seed, Array | np.ndarray | np.integer):
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
            if seed.shape == ():
                return jnp.asarray(seed)
        elif seed.shape == () and seed.dtype.kind in "iu":
            return jax.random.key(seed)
        elif seed.shape == (2,) and seed.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(seed))
    raise InputError(f"seed is {seed!r}. Pass an integer of at most 64 bits, or one JAX key.")


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The `draws` and `seed` of an expectation by Monte Carlo. It compares by `seed_key`."""

    draws: int | None = None
    seed: Any = dataclasses.field(default=0, compare=False)
    seed_key: Hashable = 0

    @property
    def key(self) -> Array:
        return read_seed(self.seed)


DEFAULT_SAMPLING = Sampling()
