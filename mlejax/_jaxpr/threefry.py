"""JAX's default random bits in NumPy, for a bootstrap's draws. A key is packed into one uint64.

Source: Salmon, Moraes, Dror and Shaw (2011), *Parallel random numbers: as easy as 1, 2, 3*.
"""

import math
from typing import Any

import jax
import numpy as np

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def is_key(dtype: Any) -> bool:
    return str(dtype) == "key<fry>"


def packed(key: jax.Array) -> Any:
    words = np.asarray(jax.random.key_data(key)).astype(np.uint64)
    return (words[..., 0] << np.uint64(32)) | words[..., 1]


def _halves(word: Any) -> list[Any]:
    return [part.astype(np.uint32) for part in (np.right_shift(word, np.uint64(32)), word)]


def hashed(key: Any, count: Any) -> Any:
    """Threefry-2x32 with 20 rounds."""
    keys, (a, b) = _halves(key), _halves(count.astype(np.uint64))
    keys.append(keys[0] ^ keys[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = a ^ (np.left_shift(b, bits) | np.right_shift(b, 32 - bits))
        a, b = a + keys[turn % 3], b + keys[(turn + 1) % 3] + np.uint32(turn)
    return np.left_shift(a.astype(np.uint64), 32) | b


def words(key: Any, shape: tuple[int, ...], width: int = 64) -> Any:
    """New keys, or random words of `width` bits, on new last axes."""
    counts = np.arange(math.prod(shape)).reshape(shape)
    wide = hashed(key.reshape(key.shape + (1,) * len(shape)), counts)
    return wide if width == 64 else np.bitwise_xor(*_halves(wide)).astype(f"uint{width}")
