"""Worker threads. Compiled programs release the GIL, so threads use all cores."""

import collections
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from mlejax._core.options import current
from mlejax._run.cores import usable_cores

# Set when the work that a thread belongs to is abandoned; one event for each level of nesting.
_STOPS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "mlejax.stops", default=()
)


class _Abandoned(BaseException):
    """Unwinds a worker after a failure or an interrupt in another thread."""


def worker_count() -> int:
    """The number of cores that this process may use, or fewer if the options say so."""
    cores = usable_cores()
    return min(cores, current().threads or cores)


def threads_for_blocks(devices: Sequence[Any]) -> int:
    """A thread per core; or two per accelerator, so that one transfers while the other computes."""
    if devices[0].platform == "cpu":
        return worker_count()
    return min(2 * len(devices), current().threads or 2 * len(devices))


def stop_if_abandoned() -> None:
    """A long task calls this between its steps."""
    if any(stop.is_set() for stop in _STOPS.get()):
        raise _Abandoned


def _inheriting(task: Callable[..., Any], stop: threading.Event) -> Callable[..., Any]:
    """`task` with this thread's settings: JAX's are thread-local, and part of a program's key."""
    settings = [(setting, setting.value) for setting in _jax_settings()]
    context = contextvars.copy_context()
    context.run(_STOPS.set, (*_STOPS.get(), stop))

    def scoped(*args: Any) -> Any:
        with contextlib.ExitStack() as scope:
            for setting, value in settings:
                if setting.value != value:
                    scope.enter_context(setting(value))
            return context.copy().run(task, *args)

    return scoped


@functools.cache
def _jax_settings() -> list[Any]:
    """All that JAX lets a thread set for itself, as in ``with jax.enable_x64(True)``."""
    return [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]


def in_threads(task: Callable[[Any], None], items: Sequence[Any], count: int | None = None) -> None:
    """Call `task` on every item, in at most `count` threads, the caller's among them."""
    pending, failures, stop = iter(items), list[BaseException](), threading.Event()

    def work() -> None:
        try:
            for item in pending:
                stop_if_abandoned()
                task(item)
        except BaseException as error:
            failures.append(error)
            stop.set()

    scoped = _inheriting(work, stop)
    count = min(count or worker_count(), len(items))
    helpers = [threading.Thread(target=scoped) for _ in range(count - 1)]
    try:
        for thread in helpers:
            thread.start()
        scoped()
        for thread in helpers:
            thread.join()
    finally:
        stop.set()
        for thread in filter(threading.Thread.is_alive, helpers):
            thread.join()
    if failures:
        raise failures[0]


def fold_in_threads(
    task: Callable[[Any], Any], items: Iterable[Any], combine: Callable[[Any, Any], Any], count: int
) -> Any:
    """The results of `task`, combined in the order of `items`, whatever the number of threads.

    Only the caller's thread advances `items`, and never far ahead of the workers.
    """
    stop, window = threading.Event(), collections.deque[Future[Any]]()
    scoped = _inheriting(task, stop)

    def results(pool: ThreadPoolExecutor) -> Iterable[Any]:
        for item in items:
            window.append(pool.submit(scoped, item))
            if len(window) > 2 * count:
                yield window.popleft().result()
        while window:
            yield window.popleft().result()

    with ThreadPoolExecutor(count) as pool:
        try:
            return functools.reduce(combine, results(pool))
        finally:
            stop.set()
