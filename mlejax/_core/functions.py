"""A user's function as part of a program's key."""

from collections.abc import Callable
from typing import Any

from mlejax._core.reach import Reach
from mlejax._core.statics import revealed


class Function:
    """Equal to another if both can reach the same code and values; to none, if that is not sure."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.__wrapped__, self._key = fn, Reach(fn).key or object()

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        args, keywords = revealed((args, keywords))
        return self.__wrapped__(*args, **keywords)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._key == other._key

    def __reduce__(self) -> Any:
        return Function, (self.__wrapped__,)
