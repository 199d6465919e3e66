"""The progress bar."""

import contextlib
import contextvars
import importlib.util
import sys
import threading
from collections.abc import Callable, Iterator

from mlejax._core.options import current

_DELAY_SECONDS = 2.0


def _ignore(count: int) -> None:
    pass


_ADVANCE = contextvars.ContextVar[Callable[[int], None]]("mlejax.progress", default=_ignore)


def advance(count: int) -> None:
    """Report finished work to the bar, if there is one."""
    _ADVANCE.get()(count)


@contextlib.contextmanager
def _reporting(report: Callable[[int], None]) -> Iterator[None]:
    token = _ADVANCE.set(report)
    try:
        yield
    finally:
        _ADVANCE.reset(token)


def muted() -> contextlib.AbstractContextManager[None]:
    """For work that counts in other units than the bar around it."""
    return _reporting(lambda count: None)


def _is_watched() -> bool:
    terminal = getattr(sys.stderr, "isatty", bool)()
    return (terminal or "ipykernel" in sys.modules) and bool(importlib.util.find_spec("tqdm"))


@contextlib.contextmanager
def progress_bar(total: int | None, unit: str) -> Iterator[None]:
    """A bar for the work in the block. Unless asked for, it shows only once the work is long."""
    asked = current().progress
    if _ADVANCE.get() is not _ignore or not (_is_watched() if asked is None else asked):
        yield
        return
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # The monitor is a thread that would outlive the call.

    lock, delay = threading.Lock(), 0 if asked else _DELAY_SECONDS
    with Bar(total=total, unit=f" {unit}", unit_scale=True, delay=delay, leave=bool(asked)) as bar:

        def update(count: int) -> None:
            with lock:
                bar.update(count)

        with _reporting(update):
            yield
