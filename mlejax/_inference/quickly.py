"""Expectations to report: by the quick rules, and by the adaptive one where those fail."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from mlejax._core.precision import float_dtype, is_staging, is_traced
from mlejax._likelihood import quick
from mlejax._run.batch import Batch
from mlejax._run.blocks import map_problems
from mlejax._run.compiler import is_tuned
from mlejax._run.jobs import scatter
from mlejax._run.widths import fit_width
from mlejax._solve.methods import AUTO, resolve

_T = TypeVar("_T")
# Without x a problem has one integral, and one program for the adaptive rule serves all sizes.
_FEWEST_PROBLEMS = 64


def quickly(
    fn: Callable[..., tuple[Any, Any]], batch: Batch, surely: Callable[[Any], _T], draws: Any = None
) -> _T:
    """What ``surely(None)`` gives, for a batch of tuples that begin with a `Problem`.

    ``fn(tuned, tree)`` tries for one problem's result, and says whether it has it. For those that
    it has not, `surely` is given their positions; or None for all.
    """
    problem = batch.tree[0]
    problems = Batch(problem, batch.mapped[: len(jax.tree.leaves(problem))])
    concrete = not (is_staging() or is_traced(batch.tree)) and float_dtype() == np.float64
    many = problem.x is not None or (batch.size or 0) >= _FEWEST_PROBLEMS
    if not (concrete and many and draws is None and batch.size != 0 and quick.may_apply(problem)):
        return surely(None)
    # On the tuned path the rules take a few lanes at a time, and elsewhere the whole block.
    width = 1
    if batch.size is not None:
        width = fit_width(AUTO if is_tuned() else resolve("scoring", True), problems)
    results, done = map_problems(fn, (), batch, width, tunes=True)
    if not done.any():
        return surely(None)
    if not done.all():
        (failed,) = np.nonzero(~done)
        scatter(results, failed, surely(failed))
    return results
