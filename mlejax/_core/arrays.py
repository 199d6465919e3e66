"""The array namespace of code that runs both in a compiled program and on the host.

`xp` is `jax.numpy`, except within `on_host`. There it is NumPy, and takes `Lanes` too. Such code
never changes an array in place, and branches and loops by `control` alone.
"""

import contextlib
import contextvars
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from mlejax._core.lanes import Lanes, over_stacks, take

_ON_HOST = contextvars.ContextVar("mlejax.on_host", default=False)
is_on_host = _ON_HOST.get


@contextlib.contextmanager
def on_host(flag: bool = True) -> Iterator[None]:
    """A scope in which `xp` is NumPy, and is as quiet about NaN as JAX; or is JAX again."""
    token = _ON_HOST.set(flag)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _ON_HOST.reset(token)


def nan_on_failure(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A function of `np.linalg` that gives NaN for a matrix that fails, as JAX's does."""

    def one_by_one(matrix: np.ndarray, *others: np.ndarray, **options: Any) -> Any:
        if np.isfinite(matrix).all():
            with contextlib.suppress(np.linalg.LinAlgError):
                return fn(matrix, *others, **options)
        if matrix.ndim == 2:
            like = fn(np.eye(*matrix.shape, dtype=matrix.dtype), *others, **options)
            return tuple(a * np.nan for a in like) if isinstance(like, tuple) else like * np.nan
        parts = [one_by_one(*own, **options) for own in zip(matrix, *others, strict=True)]
        if isinstance(parts[0], tuple):
            return tuple(map(np.stack, zip(*parts, strict=True)))
        return np.stack(parts)

    return over_stacks(one_by_one)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    # Several times as quick as np.sum and its kin on a few numbers.
    return lambda a, axis=None, dtype=None: ufunc.reduce(a, axis=axis, dtype=dtype)


def _asarray(a: Any, dtype: Any = None) -> Any:
    return a.astype(dtype or a.dtype) if type(a) is Lanes else np.asarray(a, dtype)


class _NumPy:
    sum, max, min, all, any = map(
        staticmethod,
        map(_reduction, (np.add, np.maximum, np.minimum, np.logical_and, np.logical_or)),
    )
    asarray = staticmethod(_asarray)
    take = staticmethod(take)
    clip = staticmethod(lambda a, lo, hi: np.minimum(np.maximum(a, lo), hi))
    zeros_like = staticmethod(lambda a: np.zeros(a.shape, a.dtype))
    full_like = staticmethod(lambda a, value: np.zeros(a.shape, a.dtype) + value)
    append = staticmethod(lambda a, last: np.concatenate([a, _asarray(last)[None]]))
    outer = staticmethod(lambda a, b: a[:, None] * b[None, :])
    diag = staticmethod(lambda a: np.where(np.eye(len(a), dtype=bool), a[None, :], 0))
    linalg = types.SimpleNamespace(
        norm=lambda a, axis: np.sqrt(np.add.reduce(a * a, axis=axis)),
        **{
            name: nan_on_failure(getattr(np.linalg, name))
            for name in ("eigh", "qr", "solve", "svd")
        },
    )


_HOST = vars(np) | {name: getattr(_NumPy, name) for name in vars(_NumPy)}


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return _HOST[name] if is_on_host() and name[0] != "_" else getattr(jnp, name)


if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _Namespace()

__all__ = ["is_on_host", "nan_on_failure", "on_host", "xp"]
