"""Compile functions by the route that suits their data, and keep a bounded number of them."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.arrays import on_host
from mlejax._core.options import current, options
from mlejax._core.precision import float_dtype, full_products, is_staging
from mlejax._jaxpr.interpreter import Interpreted, NeedsCompiling
from mlejax._jaxpr.layout import LanesLast
from mlejax._jaxpr.stepwise import stepwise
from mlejax._run import devices, memory
from mlejax._run.batch import over_lanes, shapes_of
from mlejax._run.compiler import WithBarriers, jit, suits_cpu
from mlejax._run.hosted import Hosted
from mlejax._run.plans import is_small, near_data, route_for, suits_host
from mlejax._run.routes import Route, Widened, problems_in
from mlejax._run.runs import Runs
from mlejax._run.sources import Deferred, Picked

# A compiled fit holds 10 to 20 MB, and an interpreted piece a hundredth of that.
_KEPT_PROGRAMS, _KEPT_INTERPRETED = 64, 256


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    mapped: tuple[bool, ...],
    structure: Any,
    shapes: Any,
    route: Route | None,
    for_cpu: bool,
    runs: Runs | None,
) -> Callable[..., Any]:
    # The pytree's structure holds the model. Taking it out of JAX's sight and into this bounded
    # cache lets a model, and all that it closes over, be freed. So do the shapes, for their code.
    def one(tree: Any) -> Any:
        with full_products(), options(plan=None if for_cpu else "gpu"):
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


def _with_numpy(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` compiled, for the host's loops: they index and test its results."""
    program = jit(fn)

    def step(*args: Any) -> list[Any]:
        results = program(*(np.asarray(a) if _is_deferred(a) else a for a in args))
        return [np.asarray(a) if isinstance(a.dtype, np.dtype) else a for a in results]

    return step


def _driven(program: Callable[..., Any]) -> Callable[..., Any]:
    @functools.lru_cache(maxsize=4)
    def prepared(shapes: tuple[Any, ...], precision: np.dtype) -> tuple[Any, Any]:
        closed, results = jax.make_jaxpr(program, return_shape=True)(*shapes)
        return stepwise(_with_numpy, closed), jax.tree.structure(results)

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
    leaves, structure = jax.tree.flatten(tree)
    shapes = shapes_of(leaves, mapped)
    return _program(fn, settings, mapped, structure, shapes, route, suits_cpu(), runs)


def traced(fn: Callable[..., Any], settings: tuple[Hashable, ...], tree: Any) -> Any:
    """``fn(*settings, tree)`` inside the caller's own program."""
    tree = jax.tree.map(lambda a: jnp.asarray(np.asarray(a) if _is_deferred(a) else a), tree)
    # A trace hides where its arrays will lie, and slicing sharded rows would gather them.
    if jax.device_count() > 1 or not devices.on_cpu():
        tree = Widened(None).apply(tree)
    return fn(*settings, tree)


def _is_deferred(leaf: Any) -> bool:
    return isinstance(leaf, Deferred)


def interpreted(fn: Callable[..., Any], settings: tuple[Hashable, ...], tree: Any) -> Interpreted:
    """``fn(*settings, tree)`` of one problem, as a NumPy function of its leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return _interpreted(
        fn, settings, structure, shapes_of(leaves), jax.threefry_partitionable.value
    )


@functools.lru_cache(maxsize=_KEPT_INTERPRETED)
def _interpreted(
    fn: Callable[..., Any],
    settings: tuple[Hashable, ...],
    structure: Any,
    shapes: Any,
    stream: bool,
) -> Interpreted:
    def program(*leaves: Any) -> Any:
        return fn(*settings, structure.unflatten(map(_in_precision, leaves)))

    with on_host(False):
        return Interpreted(program, list(itertools.starmap(jax.ShapeDtypeStruct, shapes)))


def run(fn: Callable[..., Any], settings: tuple[Hashable, ...], tree: Any) -> Any:
    """``fn(*settings, tree)``: inlined if the caller is being traced, else by the quickest way."""
    if is_staging():
        return traced(fn, settings, tree)
    with near_data(tree):
        if suits_host(leaves := jax.tree.leaves(tree), problems_in(tree)):
            with contextlib.suppress(NeedsCompiling):
                results = interpreted(fn, settings, tree)(leaves)
                return jax.tree.map(lambda a: np.array(a)[()], results)
        return run_compiled(fn, settings, tree)


def run_compiled(fn: Callable[..., Any], settings: tuple[Hashable, ...], tree: Any) -> Any:
    """The same for concrete data, by a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    if is_small(leaves):
        return _program(fn, settings, (), structure, shapes_of(leaves), None, suits_cpu(), None)(
            *leaves
        )
    leaves = [a.gathered() if isinstance(a, Picked) else devices.untyped(a) for a in leaves]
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
        return _within_memory(functools.partial(compiled, fn, settings, tree, ()), route, leaves)


def _within_memory(program_by: Callable[..., Any], route: Route | None, leaves: list[Any]) -> Any:
    """One problem's results by `route`; or by a narrower one, if that needs too much memory."""
    while True:
        program, narrower = program_by(route), route and route.narrowed()
        try:
            if (budget := memory.budget()) is not None and not isinstance(route, Hosted):
                needed = memory.working_bytes(program, leaves)
                if needed > budget and narrower:
                    route = narrower
                    continue
                memory.refuse_excess(needed)
            return jax.block_until_ready(program(*leaves))
        except Exception as error:
            if not (narrower and memory.is_exhausted(error)):
                raise
            route = narrower
