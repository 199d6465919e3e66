"""Compile functions by the route that suits their data, and keep a bounded number of them."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._likelihood.model import by_value
from mlejax._likelihood.problem import Problem
from mlejax._numerics.options import current, options
from mlejax._numerics.precision import float_dtype, full_products, is_staging
from mlejax._run import devices
from mlejax._run.batch import over_lanes
from mlejax._run.compiler import WithBarriers, is_tuned, jit, suits_cpu
from mlejax._run.hosted import Hosted
from mlejax._run.layout import LanesLast
from mlejax._run.routes import Route, Sharded, Widened, data_of, problems_in
from mlejax._run.runs import Runs
from mlejax._run.sources import LARGE_BYTES, Deferred, Streamed
from mlejax._run.stepwise import stepwise

__all__ = ["Function", "compiled", "is_tuned", "route_for", "run", "traced"]

_KEPT_PROGRAMS = 128
# Below these sizes a pass is too short to repay the host's driving it.
_TALL_ROWS = 2**13
_TALL_ELEMENTS = 2**20
# A block that the host sends fits a core's cache, and its working arrays take at most this.
_BLOCK_BYTES = 2**21
_WORKING_BYTES = 2**26
_BLOCKS_PER_RUN = 8


class Function:
    """A user's function as part of a program's key, equal whenever `by_value` says so."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self._key = fn, by_value(fn)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.fn(*args, **keywords)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self._key == other._key


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    mapped: tuple[bool, ...],
    structure: Any,
    route: Route | None,
    for_cpu: bool,
    runs: Runs | None,
) -> Callable[..., Any]:
    # The pytree's structure holds the model. Taking it out of JAX's sight and into this bounded
    # cache lets a model, and all that it closes over, be freed.
    def one(tree: Any) -> Any:
        with full_products():
            return fn(*settings, tree if route is None else route.apply(tree))

    def program(*leaves: Any) -> Any:
        return over_lanes(one, mapped)(structure.unflatten(map(_in_precision, leaves)))

    def in_runs(count: Any, skips: Any, *leaves: Any) -> Any:
        assert runs is not None
        size = len(problems_in(structure.unflatten(leaves))[0].space.free)
        own = LanesLast(
            lambda *own: one(structure.unflatten(map(_in_precision, own))), leaves, mapped, size
        )
        return runs.run(own, count, skips, leaves)

    program.__name__ = in_runs.__name__ = fn.__name__
    if isinstance(route, Hosted):
        return _driven(program)
    return jit(program) if runs is None else WithBarriers(in_runs)


def _in_precision(leaf: Any) -> Any:
    """A fit made in float32 may be asked for more in float64."""
    narrow = jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype != float_dtype()
    return leaf.astype(float_dtype()) if narrow else leaf


def _driven(program: Callable[..., Any]) -> Callable[..., Any]:
    @functools.lru_cache(maxsize=4)
    def prepared(shapes: tuple[Any, ...], precision: np.dtype) -> tuple[Any, Any]:
        closed, results = jax.make_jaxpr(program, return_shape=True)(*shapes)
        return stepwise(closed), jax.tree.structure(results)

    def drive(*leaves: Any) -> Any:
        leaves = tuple(a if hasattr(a, "dtype") else np.asarray(a) for a in leaves)
        shapes = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)
        steps, structure = prepared(shapes, float_dtype())
        return structure.unflatten(steps(*leaves))

    return drive


def compiled(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    tree: Any,
    mapped: tuple[bool, ...] = (),
    route: Route | None = None,
    runs: Runs | None = None,
) -> Callable[..., Any]:
    """``fn(*settings, tree)`` as a program that takes the leaves of `tree`.

    `fn` is a module-level function of one problem, and is mapped over the leaves in `mapped`.
    A program for `runs` takes first the count and the skips of `Runs.run`.
    """
    return _program(fn, settings, mapped, jax.tree.structure(tree), route, suits_cpu(), runs)


def route_for(problem: Problem) -> Route | None:
    """How a single concrete problem sums over its rows; None for the plain way."""
    if problem.model.joint:
        return None
    leaves, wide = data_of(problem)[0], devices.is_wide()
    factor = max(devices.device_memory() // _WORKING_BYTES, 1) if wide else 1
    if (split := devices.leading_split(leaves)) is not None:
        return Sharded(split, factor)
    n_rows, n_bytes = problem.n_rows, sum(leaf.nbytes for leaf in leaves)
    if any(isinstance(leaf, jax.Array) for leaf in leaves) or n_rows == 0:
        hosted = False
    elif isinstance(leaves[0], Streamed):
        hosted = True
    elif wide:
        hosted = n_bytes > devices.device_memory() // 4 or len(devices.working_devices()) > 1
    else:
        elements = max(n_bytes // 8, n_rows * problem.space.dimension)
        hosted = (n_rows > _TALL_ROWS and elements >= _TALL_ELEMENTS) or n_bytes > LARGE_BYTES
    if not hosted:
        return Widened(factor) if wide else None
    cached = _BLOCK_BYTES * factor * n_rows / n_bytes
    # Long rows overflow the cache rather than make tiny blocks, but a run's size stays bounded.
    fitting = int(max(cached, min(2**9, _BLOCKS_PER_RUN * cached), 1))
    rows = 1 << min(fitting, factor << 15, 2 * n_rows).bit_length() - 1
    return Hosted(
        rows, 1 if wide else int(np.clip(_BLOCKS_PER_RUN * cached / rows, 1, _BLOCKS_PER_RUN))
    )


def traced(fn: Callable[..., Any], settings: tuple[Hashable, ...], tree: Any) -> Any:
    """``fn(*settings, tree)`` inside the caller's own program."""
    tree = jax.tree.map(lambda a: jnp.asarray(np.asarray(a) if _is_deferred(a) else a), tree)
    # A trace hides where its arrays will lie, and slicing sharded rows would gather them.
    if jax.device_count() > 1 or not devices.on_cpu():
        tree = Widened(None).apply(tree)
    return fn(*settings, tree)


def _is_deferred(leaf: Any) -> bool:
    return isinstance(leaf, Deferred)


def is_small(leaves: list[Any]) -> bool:
    """Whether these leaves certainly take the plain route. This is on the path of every call."""
    for leaf in leaves:
        if not isinstance(leaf, np.generic) and (
            type(leaf) is not np.ndarray or leaf.size > _TALL_ROWS
        ):
            return False
    return current().devices is None


def run(fn: Callable[..., Any], settings: tuple[Hashable, ...], tree: Any) -> Any:
    """``fn(*settings, tree)``: compiled, or inlined if the caller is being traced."""
    if is_staging():
        return traced(fn, settings, tree)
    leaves, structure = jax.tree.flatten(tree)
    if is_small(leaves):
        return _program(fn, settings, (), structure, None, suits_cpu(), None)(*leaves)
    leaves = list(map(devices.untyped, leaves))
    tree = jax.tree.unflatten(structure, leaves)
    with options(devices=devices.home(leaves)), contextlib.ExitStack() as scope:
        problems = problems_in(tree)
        route = route_for(problems[0]) if len(problems) == 1 else None
        if not isinstance(route, Hosted):
            leaves = [np.asarray(a) if _is_deferred(a) else a for a in leaves]
        if any(map(devices.is_spread, leaves)):
            scope.enter_context(devices.COLLECTIVE)
            results = compiled(fn, settings, tree, (), route)(*leaves)
            return jax.tree.map(devices.to_host, results)
        if current().devices is not None:
            scope.enter_context(jax.default_device(devices.working_devices()[0]))
        return compiled(fn, settings, tree, (), route)(*leaves)
