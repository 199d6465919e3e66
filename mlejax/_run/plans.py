"""Choose how work runs: who drives the loop, how rows are summed, and how problems are blocked.

Compiling is bought once the host has cost as much, which is never worse than twice the best choice.
Costs are reckoned from sizes and not measured, so that a script gives the same digits each run.
"""

import contextlib
import functools
import math
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from mlejax._core.options import current
from mlejax._core.precision import float_dtype
from mlejax._likelihood.composite import Composite
from mlejax._likelihood.problem import Problem
from mlejax._run import devices, memory
from mlejax._run.batch import Batch, rows_in, shapes_of
from mlejax._run.hosted import Hosted
from mlejax._run.routes import Route, Sharded, Widened, data_of, problems_in
from mlejax._run.sources import LARGE_BYTES, Deferred, Streamed
from mlejax._run.widths import fit_width, scores_roughly
from mlejax._solve.protocol import Method

# Below these sizes a pass is too short to repay the host's driving it.
_TALL_ROWS = 2**13
_TALL_ELEMENTS = 2**20
# A block that the host sends fits a core's cache, and its working arrays take at most this.
_BLOCK_BYTES = 2**21
_WORKING_BYTES = 2**26
_BLOCKS_PER_RUN = 8
# On the host, in seconds: a search, an examination, each lane, and a lane's row per parameter.
_SEARCH, _EXAMINATION, _LANE, _ROW = 1e-2, 5e-2, 3e-5, 1e-7
_COMPILING = 3.0
# Beyond this a single fit with random effects would repay compiling its integral by itself.
_HEAVY = 0.6
# A batch that would cost the host more than this for each parameter, of the first few, is compiled
# at once: it is a hundred times as quick then, and seldom comes alone.
_ONE_BATCH, _FIRST_FEW = 0.07, 8
_FEW_ENDS, _MOST_LANES = 32, 2**14
# Each part adds to what an examination takes to compile, which thousands of ends repay.
_END_OF_PARTS = 1.5e-3
# An account holds on to its model.
_KEPT_ACCOUNTS = 256
# The host takes this many rows at a time, over all lanes, and no array of more numbers than this.
_HOST_ROWS, _HOST_ELEMENTS = 2**17, 2**22
# A CPU is done with so many numbers long before a GPU has compiled for them.
_SMALL_WORK = 2**20


class ExecutionPlan(NamedTuple):
    """How some problems are fitted.

    Attributes:
        driver: ``"host"`` runs the solver in NumPy. ``"fused"`` compiles it with the likelihood.
            ``"split"`` compiles the search, and leaves a few irregular ends to the host.
        route: How a single problem sums over its rows; None for the plain way.
        width: How many problems share a block.
        compiles_sums: For the host: the likelihood is all the work, and is compiled at once.
    """

    driver: Literal["host", "fused", "split"]
    route: Route | None
    width: int
    compiles_sums: bool = False


def choose(method: Method, batch: Batch, is_long: bool = False) -> ExecutionPlan:
    """The plan for a concrete batch of `Problem`s, or for one. The host's work goes on account.

    A run that `is_long`, as a stream is, keeps to one driver.
    """
    leaves, problem, size = jax.tree.leaves(batch.tree), batch.tree, batch.size
    route = None if size is not None or is_small(leaves) else route_for(problem)
    driver: Any = "fused"
    if isinstance(route, Hosted) and _is_plain([]) and not method._needs_jax:
        return ExecutionPlan("host", route, 1, compiles_sums=True)
    if route is None and size != 0 and _is_plain(leaves, size or 1):
        rows = rows_in(batch)
        dimension, effort = problem.space.dimension, problem.units.effort
        rows = problem.units.work(rows, problem.x)
        work = _ROW * effort * rows * (dimension + 2) * (1 + dimension / 50)
        if effort > 1 and size is None and work > _HEAVY and not method._needs_jax:
            return ExecutionPlan("host", None, 1, compiles_sums=True)
        if method.direction.curvature == "expected":
            work *= 4 if scores_roughly(method, problem) else 20
        cost = _SEARCH + (work if size is None else size * (work + _LANE))
        if size is not None and (is_long or cost > _ONE_BATCH * min(dimension + 1, _FIRST_FEW)):
            cost = np.inf
        if not method._needs_jax and _is_rented(method, batch, cost):
            width = min(_HOST_ROWS // max(rows, 1), _HOST_ELEMENTS // max(rows * dimension, 1))
            return ExecutionPlan("host", None, max(width, 1))
        driver = "split" if (work < _EXAMINATION or effort > 1) and not is_long else "fused"
    return ExecutionPlan(driver, route, 1 if size is None else fit_width(method, batch))


def examines_on_host(execution: ExecutionPlan, ends: Batch) -> bool:
    """Whether the host takes the irregular `ends` of a search that ran by this plan."""
    if execution.driver != "split":
        return execution.driver == "host"
    size = ends.size or 1
    many = size * _END_OF_PARTS if isinstance(ends.tree[0], Composite) else np.inf
    return _is_rented(None, ends, _EXAMINATION if size <= _FEW_ENDS else many)


def _is_rented(method: Method | None, batch: Batch, cost: float) -> bool:
    """Add `cost` to what a compiled program would have saved; whether that is still too little."""
    leaves, structure = jax.tree.flatten(batch.tree)
    account = _account(method, structure, shapes_of(leaves, batch.mapped), batch.mapped)
    account[0] += cost
    return account[0] < _COMPILING


@functools.lru_cache(maxsize=_KEPT_ACCOUNTS)
def _account(*key: Any) -> list[float]:
    return [0.0]


def near_data(tree: Any, mapped: tuple[bool, ...] = ()) -> contextlib.AbstractContextManager[Any]:
    """A scope in which small work on the host's data stays on the CPU, though a GPU is at hand."""
    stay = contextlib.nullcontext()
    if current().plan is not None or current().devices is not None or devices.on_cpu():
        return stay
    leaves = jax.tree.leaves(tree)
    is_away = (isinstance(a, jax.Array) and (a.committed or a.size > 1) for a in leaves)
    if any(is_away) or any(isinstance(leaf, Deferred) for leaf in leaves):
        return stay
    size = Batch(tree, mapped).size or 1
    numbers = size * sum(math.prod(shape) for shape, _ in shapes_of(leaves, mapped))
    effort = max((problem.units.effort for problem in problems_in(tree)), default=1)
    host = devices.host_device()
    return jax.default_device(host) if host and numbers * effort <= _SMALL_WORK else stay


def _is_plain(leaves: list[Any], size: int = 1) -> bool:
    """Whether the host may compute with these, in the way that the caller has asked for."""
    if size > 1 and current().memory is not None:  # Only a compiled block can be measured.
        return False
    if not all(isinstance(a, np.ndarray | np.generic | float | int) for a in leaves):
        return False
    if float_dtype() != np.float64 or jax.config.jax_disable_jit or jax.debug_nans.value:  # type: ignore[attr-defined]
        return False
    return current().devices is None and current().plan is None and devices.on_cpu()


def suits_host(leaves: list[Any], problems: list[Problem], size: int = 1) -> bool:
    """Whether a function of these leaves, for `size` problems, should first be tried in NumPy."""
    leaves = [a for a in leaves if not (isinstance(a, jax.Array) and a.size <= 1)]
    if not _is_plain(leaves, size) or size > _MOST_LANES:
        return False
    return sum(map(np.size, leaves)) <= _HOST_ELEMENTS and not any(map(route_for, problems))


def is_small(leaves: list[Any]) -> bool:
    """Whether these leaves certainly take the plain route. This is on the path of every call."""
    for leaf in leaves:
        if not isinstance(leaf, np.generic) and (
            type(leaf) is not np.ndarray or leaf.size > _TALL_ROWS
        ):
            return False
    return current().devices is None


def route_for(problem: Problem) -> Route | None:
    """How a single concrete problem sums over its rows; None for the plain way."""
    if not problem.units.divisible:
        return None
    leaves, wide = data_of(problem)[0], devices.is_wide()
    capacity = memory.capacity() or math.inf
    factor = memory.power_below(int(capacity // _WORKING_BYTES)) if wide else 1
    if (split := devices.leading_split(leaves)) is not None:
        return Sharded(split, factor)
    n_rows, n_bytes = problem.n_rows, sum(leaf.nbytes for leaf in leaves)
    if any(isinstance(leaf, jax.Array) for leaf in leaves) or n_rows == 0:
        hosted = False
    elif isinstance(leaves[0], Streamed):
        hosted = True
    elif wide:
        hosted = 4 * n_bytes > (memory.budget() or 0) or len(devices.working_devices()) > 1
    else:
        elements = max(n_bytes // 8, n_rows * problem.space.dimension)
        hosted = (n_rows > _TALL_ROWS and elements >= _TALL_ELEMENTS) or n_bytes > LARGE_BYTES
        hosted |= n_bytes > capacity / 4
    if not hosted:
        return Widened(factor) if wide or (current().memory and not is_small(leaves)) else None
    cached = _BLOCK_BYTES * min(factor, capacity / _WORKING_BYTES) * n_rows / n_bytes
    # Long rows overflow the cache rather than make tiny blocks, but a run's size stays bounded.
    fitting = int(max(cached, min(2**9, _BLOCKS_PER_RUN * cached), 1))
    rows = memory.power_below(min(fitting, factor << 15, 2 * n_rows))
    return Hosted(
        rows, 1 if wide else int(np.clip(_BLOCKS_PER_RUN * cached / rows, 1, _BLOCKS_PER_RUN))
    )
