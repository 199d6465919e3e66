"""Fit a batch of problems: search, repack the stragglers, and examine what is left undecided."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from mlejax._core.arrays import on_host
from mlejax._core.control import when
from mlejax._core.errors import InputError
from mlejax._core.linalg import SMALL
from mlejax._core.options import options
from mlejax._core.precision import float_dtype, is_staging, is_traced
from mlejax._core.status import RUNNING, UNDECIDED, Status
from mlejax._jaxpr.closures import frozen
from mlejax._jaxpr.layout import lanes_last
from mlejax._likelihood.estimates import Estimates, to_estimates
from mlejax._likelihood.objective import Objective
from mlejax._likelihood.problem import Problem
from mlejax._run import devices, memory, progress
from mlejax._run.arrow_fits import fit_arrow
from mlejax._run.batch import Batch, in_lanes, numbers_per_problem
from mlejax._run.blocks import map_compiled, map_problems, shares_tall_rows
from mlejax._run.checkpoints import describe
from mlejax._run.compiler import is_tuned
from mlejax._run.host import HostEvaluator
from mlejax._run.hosted import Hosted
from mlejax._run.implicit import with_derivatives
from mlejax._run.jobs import Job, piled, scatter
from mlejax._run.limits import MAX_DENSE, check_matrix_method
from mlejax._run.plans import ExecutionPlan, choose, examines_on_host, is_small, near_data
from mlejax._run.precisions import may_mix, search_mixed
from mlejax._run.programs import run_compiled
from mlejax._run.resumption import confirmed
from mlejax._run.runs import Runs
from mlejax._run.sources import picked
from mlejax._run.tall import from_sample
from mlejax._run.widths import fit_width, scores_roughly
from mlejax._solve.examine import examinable, examine
from mlejax._solve.loop import Limits, Yields
from mlejax._solve.methods import AUTO, method_name
from mlejax._solve.protocol import Method
from mlejax._solve.search import search
from mlejax._solve.solution import Solution

# The examination loops within loops, and every lane waits for the slowest in each. So its
# blocks are this many times narrower.
_NARROWER = 8
# Stragglers that fill no more blocks than this run to their end, since each restart is serial.
_FEW_BLOCKS = 16
# So do this many under the GPU plan, which has no narrower block for a part of them.
_FEW_LANES = 32
# A part of a batch is finished before the next begins, which bounds the memory. It has this many
# blocks; fewer if it is also what a kill loses.
_PART_BLOCKS, _SAVED_BLOCKS = 1024, 64


class Finish(NamedTuple):
    """What carries each part of a concrete batch further, before the part is saved."""

    apply: Callable[[Batch, Limits, Estimates], Estimates]
    reduces_bias: bool = False


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a fit. `path_length` is None unless the iterates are recorded.

    `reach` tells apart the states of the globals that a method of the user's reads.
    """

    method: Method
    path_length: int | None = None
    reach: Hashable = None

    def __reduce__(self) -> Any:
        return Plan, (self.method, self.path_length)


def solve(plan: Plan, problem: Problem, limits: Limits) -> Estimates:
    """One problem's whole fit as a pure, differentiable function, for use in any other program."""
    objective = functools.partial(Objective, problem)
    verify = problem.space.dimension <= MAX_DENSE

    def searched() -> tuple[Solution, Any]:
        found = search(plan.method, objective(), limits, plan.path_length, verify)
        return found, (found.status == UNDECIDED) & problem.has_data

    found, undecided = frozen(searched)
    # Under grad alone the flag is concrete, and a regular fit need not compile the examination.
    examined = verify and problem.space.dimension > 0 and (is_traced(undecided) or bool(undecided))

    def concluded() -> tuple[Estimates, Solution]:
        final, may_move = found, plan.method._safeguarded
        if examined:
            whole = examinable(objective(), found)
            final = when(undecided, lambda: examine(objective(), whole, limits, may_move), whole)
        return to_estimates(objective(), final, examined), final

    return with_derivatives(problem, *frozen(concluded))


def _solve(plan: Plan, arguments: tuple[Problem, Limits, Any]) -> Estimates:
    return solve(plan, *arguments[:2])


@lanes_last
def _search(plan: Plan, tuned: bool, arguments: tuple[Problem, Any, Any]) -> tuple[Estimates, Any]:
    problem, (limits, yields), _ = arguments
    objective, verify = Objective(problem, tuned), problem.space.dimension <= MAX_DENSE
    found = search(plan.method, objective, limits, plan.path_length, verify, yields)
    return to_estimates(objective, found, examined=False), found._replace(factor=None)


def _examine(may_move: bool, tuned: bool, arguments: tuple[Problem, Limits, Solution]) -> Estimates:
    problem, limits, found = arguments
    objective = Objective(problem, tuned)
    found = examinable(objective, found)
    return to_estimates(objective, examine(objective, found, limits, may_move), examined=True)


def fit_problems(
    plan: Plan, batch: Batch, limits: Limits, finish: Finish | None = None
) -> Estimates:
    """The estimates of each `Problem` in `batch`, as NumPy arrays unless the call is traced."""
    if is_staging() or isinstance(batch, Job):
        return _fit_problems(plan, batch, limits, finish)
    with near_data(batch.tree, batch.mapped):
        return _fit_problems(plan, batch, limits, finish)


def _fit_problems(plan: Plan, batch: Batch, limits: Limits, finish: Finish | None) -> Estimates:
    if plan == Plan(AUTO) and not (is_staging() or any(batch.mapped)):
        estimates = fit_arrow(batch.tree, limits)
        # Where elimination comes to no end, the joint search may.
        if estimates is not None:
            unfinished = Status.NOT_MAXIMUM <= estimates.status <= Status.STALLED
            if not unfinished or batch.tree.space.dimension > MAX_DENSE:
                return estimates
    if plan.method == AUTO:
        check_matrix_method(batch.tree.space.dimension)
    if is_staging():
        if isinstance(batch, Job):
            raise InputError(
                "A checkpoint or an iterator of blocks needs a concrete call. Call fit_batch "
                "outside jit, vmap and grad."
            )
        return map_problems(_solve, (plan,), batch.beside(limits), fit_width(plan.method, batch))
    if not any(batch.mapped):
        return _fit_single(plan, batch, limits)
    blocks = batch.blocks if isinstance(batch, Job) else None

    def fit_block(number: int, block: Batch) -> Estimates:
        job = block if isinstance(block, Job) else Job(block.tree, block.mapped)
        fit = functools.partial(
            _fit_in_parts, plan, limits, finish, blocks is not None, job, number
        )
        return fit(block, 0) if shares_tall_rows(block) else devices.over_shards(fit, block)

    with progress.progress_bar(batch.size if blocks is None else None, "fits"):
        if blocks is None:
            return fit_block(0, batch)
        return piled(fit_block(*item) for item in enumerate(blocks))


def _search_on_host(
    plan: Plan, tall: bool, arguments: tuple[Problem, Limits, Any]
) -> tuple[Estimates, Solution]:
    problem, limits, _ = arguments
    objective, verify = HostEvaluator(problem, tall), problem.space.dimension <= MAX_DENSE
    found = search(plan.method, objective, limits, plan.path_length, verify)
    return objective.estimates(found, examined=False), found._replace(factor=None)


def _examine_on_host(
    may_move: bool, tall: bool, arguments: tuple[Problem, Limits, Solution]
) -> Estimates:
    problem, limits, found = arguments
    objective = HostEvaluator(problem, tall)
    found = examine(objective, examinable(objective, found), limits, may_move)
    return objective.estimates(found, examined=True)


def _by_host(fn: Callable[..., Any], setting: Any, batch: Batch, execution: ExecutionPlan) -> Any:
    if (size := batch.size) is not None and size > (width := execution.width):
        parts = (batch.take(slice(first, first + width)) for first in range(0, size, width))
        return piled((_by_host(fn, setting, part, execution) for part in parts), size)
    with on_host():
        return in_lanes(functools.partial(fn, setting, execution.compiles_sums), batch)


def _fit_single(plan: Plan, batch: Batch, limits: Limits) -> Estimates:
    problem, execution = batch.tree, choose(plan.method, batch)

    def searched(problem: Problem, limits: Limits) -> tuple[Estimates, Solution]:
        if execution.driver == "host":
            return _by_host(_search_on_host, plan, Batch((problem, limits, ()), ()), execution)
        return _in_precision(_search_alone, plan, Batch.alone(problem), limits)

    def fitted() -> Estimates:
        estimates, found = searched(problem, limits)
        if int(estimates.status) != UNDECIDED:
            return estimates
        return _examined(plan, execution, batch.beside(limits, _in_numpy(found)))

    if is_small(leaves := jax.tree.leaves(problem)):
        return fitted()
    with options(devices=devices.home(leaves)), progress.progress_bar(None, "rows"):
        # A named method or a recorded path promises the iterates from the user's own start.
        if plan == Plan(AUTO) and isinstance(execution.route, Hosted):
            estimates = from_sample(lambda *args: searched(*args)[0], problem, limits)
            if estimates is not None:
                return estimates
        return fitted()


def _search_alone(plan: Plan, batch: Batch, limits: Limits, _: bool) -> tuple[Estimates, Solution]:
    estimates, found = run_compiled(_search, (plan, is_tuned()), (batch.tree, (limits, None), ()))
    return _in_numpy(estimates), found


def _in_precision(
    searched: Callable[..., Any], plan: Plan, batch: Batch, limits: Limits
) -> tuple[Estimates, Solution]:
    """``searched(plan, batch, limits, to_the_end)``. A recorded path is all in one precision."""
    if plan.path_length is not None or not may_mix(plan.method, batch.tree, limits):
        return searched(plan, batch, limits, True)

    def by(to_the_end: bool, method: Method, batch: Batch, limits: Limits) -> Any:
        return searched(plan if method is plan.method else Plan(method), batch, limits, to_the_end)

    search, attempt = (functools.partial(by, flag) for flag in (True, False))
    return search_mixed(search, attempt, plan.method, batch, limits)


def _examined(plan: Plan, execution: ExecutionPlan, ends: Batch) -> Estimates:
    if examines_on_host(execution, ends):
        return _by_host(_examine_on_host, plan.method._safeguarded, ends, execution)
    width = max(execution.width // _NARROWER, min(execution.width, _NARROWER))
    settings = plan.method._safeguarded, is_tuned()
    return map_compiled(_examine, settings, ends, width, stragglers=True)


def _in_numpy(result: Any) -> Any:
    return result._make(None if part is None else np.asarray(part) for part in result)


def _fit_in_parts(
    plan: Plan,
    limits: Limits,
    finish: Finish | None,
    streamed: bool,
    job: Job,
    number: int,
    batch: Batch,
    offset: int,
) -> Estimates:
    """The problems on one device: those of block `number`, from `offset` on."""
    size = batch.size or 0
    folder = job.checkpoint if size else None
    saved_width = 0 if folder is None else fit_width(plan.method, batch)
    execution = choose(plan.method, batch, streamed or size > saved_width * _SAVED_BLOCKS > 0)
    width, count = (saved_width, _SAVED_BLOCKS) if saved_width else (execution.width, _PART_BLOCKS)
    length = width * count
    if devices.is_wide():
        each = numbers_per_problem(batch) + len(batch.tree.space.free) ** 2
        length = memory.power_below(memory.held_numbers() // each) * len(devices.working_devices())

    def fitted(part: Batch, report: Callable[[int], None] | None = progress.advance) -> Estimates:
        estimates = _fit_part(plan, part, limits, execution, report)
        return estimates if finish is None else finish.apply(part, limits, estimates)

    def cut(first: int) -> Batch:
        return picked(batch, slice(first, first + length))

    if folder is None:
        parts = map(cut, range(0, size, length))
        return fitted(batch) if size <= length else piled(map(fitted, parts), size)

    chosen = {name: value.item() for name, value in limits._asdict().items()}
    adjusted = finish is not None and finish.reduces_bias
    chosen |= {"record": plan.path_length is not None, "bias_reduction": adjusted}
    record: dict[str, Any] = {"options": chosen | {"precision": float_dtype().name}}
    record |= {"method": method_name(plan.method), **describe(batch, job.init)}
    ledger = folder.open((number, offset, offset + size), record, length)
    length = ledger.length
    firsts = range(0, size, length)

    def recalled(first: int) -> Estimates | None:
        part = cut(first)
        if (saved := ledger.load(first, part.size or 0)) is None:
            return None
        estimates = confirmed(part, limits, saved, lambda few: fitted(few, None), not adjusted)
        if estimates is None:
            raise folder.refusal("another model or penalty, or holds results of other data")
        return estimates

    def resumed(first: int) -> Estimates:
        if (estimates := early.pop(first, None) or recalled(first)) is not None:
            progress.advance(len(estimates.status))
            return estimates
        ledger.save(first, estimates := fitted(cut(first)))
        return estimates

    # Another model is refused before it has filled any gap.
    early = next(({first: found} for first in firsts if (found := recalled(first))), {})
    return piled(map(resumed, firsts), size)


def _fit_part(
    plan: Plan,
    batch: Batch,
    limits: Limits,
    execution: ExecutionPlan,
    report: Callable[[int], None] | None,
) -> Estimates:
    # Mixed precision searches several times, and the first counts as progress.
    reports = iter([report])

    def in_blocks(*arguments: Any) -> tuple[Estimates, Solution]:
        return _search_in_blocks(execution.width, next(reports, None), *arguments)

    if execution.driver == "host":
        estimates, found = _by_host(_search_on_host, plan, batch.beside(limits), execution)
        if report is not None:
            report(len(estimates.status))
    else:
        estimates, found = _in_precision(in_blocks, plan, batch, limits)
    (undecided,) = np.nonzero(estimates.status == UNDECIDED)
    if len(undecided):
        ends = picked(batch.beside(limits, found), undecided)
        scatter(estimates, undecided, _examined(plan, execution, ends))
    return estimates


def _search_in_blocks(
    width: int,
    report: Callable[[int], None] | None,
    plan: Plan,
    batch: Batch,
    limits: Limits,
    to_the_end: bool,
) -> tuple[Estimates, Solution]:
    settings = plan, is_tuned()
    # A run of blocks gathers its own stragglers, and then only runaways repay a new start.
    queues = is_tuned() and plan == Plan(AUTO) and batch.tree.space.dimension <= SMALL
    queues = queues and Runs.of(batch, width).depth > 1
    queues |= is_tuned() and scores_roughly(plan.method, batch.tree)  # Its ended lanes cost little.

    def yields(size: int, again: bool) -> Yields:
        if devices.is_wide():
            return Yields(np.asarray(size > _FEW_LANES, np.int32), narrower=())
        blocks = -(-size // width)
        many = blocks > (_FEW_BLOCKS if again else 1)
        return Yields(np.asarray((1 if queues else blocks) * many, np.int32))

    def searched(part: Batch, again: bool) -> tuple[Estimates, Solution]:
        arguments = part.beside((limits, yields(part.size or 0, again)))
        results = map_compiled(
            _search, settings, arguments, width, None if again else report, stragglers=again
        )
        (late,) = np.nonzero(results[0].status == RUNNING)
        if to_the_end and len(late):
            # Those with the most left to gain go together, and first.
            late = late[np.argsort(results[1].value[late], kind="stable")]
            scatter(results, late, searched(picked(part, late), True))
        return results

    return searched(batch, False)
