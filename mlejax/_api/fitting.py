"""`fit` and `fit_batch`."""

import numbers
import os
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from mlejax._api.fit import Fit
from mlejax._api.parts import check_constant
from mlejax._core.errors import ConvergenceWarning, InputError
from mlejax._core.notices import warn
from mlejax._core.precision import concrete_float64, float_dtype, is_staging, is_traced
from mlejax._core.reach import Reach
from mlejax._inference import firth
from mlejax._inference.multistart import fit_with_restarts
from mlejax._inputs import problems, refusals
from mlejax._inputs.effects import check_estimable
from mlejax._inputs.entry import entry_point
from mlejax._inputs.formulas import by_position, labelled, read_formulas, weights_in
from mlejax._likelihood.averaging import count_draws
from mlejax._likelihood.composite import data_sets
from mlejax._likelihood.problem import Problem
from mlejax._model.simultaneous import in_part
from mlejax._report.messages import batch_warning
from mlejax._results.covariances import refuse_flaw
from mlejax._run import limits as size_limits
from mlejax._run.batch import Batch, by_part
from mlejax._run.fits import Plan, fit_problems
from mlejax._solve.certificate import default_tol
from mlejax._solve.loop import Limits
from mlejax._solve.methods import resolve

MAX_STEPS = 1000


@entry_point
def fit(
    model: Any,
    y: Any,
    x: Any = None,
    *,
    init: Any = None,
    weights: Any = None,
    weight_kind: str = "frequency",
    fixed: Any = None,
    method: Any = "auto",
    max_steps: int = MAX_STEPS,
    tol: float | None = None,
    record: bool = False,
    missing: str = "raise",
    penalty: Callable[[Any], Any] | None = None,
    bias_reduction: bool = False,
) -> Fit:
    """Maximise Σᵢ wᵢ log f(yᵢ | xᵢ; params) − penalty(params) (Fisher, 1922).

    A fit that is not ``CONVERGED`` is returned too, with one `ConvergenceWarning`.

    Args:
        model: A `Model`, or a bare log-density.
        y: The random part of the data: a pytree whose leaves have a row per observation.
            Or a formula, such as ``"y ~ a + C(b)"``, and then `x` is the data frame.
        x: What is conditioned on, likewise.
        init: The start, which also gives ``params`` its structure. Defaults to the model's.
        weights: A non-negative frequency per row. Weight 0 removes a row, even one with NaN.
            With a formula it may be the name of a column.
        weight_kind: ``"sampling"`` declares survey weights. The sandwich is then the default
            covariance, and AIC, BIC, profiles and likelihood-ratio tests are withheld.
        fixed: Values to hold, as ``{"shape": 1.0}`` or, for elements, ``{"beta": {2: 0.0}}``.
            A formula's coefficient may go by its name, as in ``{"beta[age]": 0.0}``.
        method: A name from docs/methods.md, an optax transformation, or a `Method`.
        max_steps: The limit on accepted steps.
        tol: The limit on the remaining Newton gain ½gᵀJ⁻¹g: by default 1e-12, or 1e-6 in float32.
        record: Keep the iterates in ``fit.path``.
        missing: ``"raise"`` refuses rows with a NaN or null, ``"drop"`` leaves them out, and
            ``"keep"`` hands the NaNs to the density, as for the gaps of a series.
        penalty: A function of ``params``, subtracted from the log-likelihood.
        bias_reduction: Solve Firth's (1993) adjusted score equation, whose root has no bias of
            order 1/n on the scale of ``params``. It needs the model's support or sampler, and
            offers Wald inference only, by default from the expected information.

    Example:
        >>> import jax.numpy as jnp, mlejax as mle
        >>> def poisson(params, y):
        ...     return y * params["log_mean"] - jnp.exp(params["log_mean"])
        >>> fit = mle.fit(poisson, [0, 1, 1, 2], init={"log_mean": 1.0})
        >>> print(fit.converged, round(fit.stderr()["log_mean"], 4))
        True 0.5
    """
    return fit_any(**locals(), in_axes=None)


@entry_point
def fit_batch(
    model: Any,
    y: Any,
    x: Any = None,
    *,
    in_axes: Mapping[str, Any] = MappingProxyType({"y": 0}),
    init: Any = None,
    weights: Any = None,
    weight_kind: str = "frequency",
    fixed: Any = None,
    method: Any = "auto",
    max_steps: int = MAX_STEPS,
    tol: float | None = None,
    record: bool = False,
    missing: str = "raise",
    penalty: Callable[[Any], Any] | None = None,
    bias_reduction: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit many independent problems at once; each gets the result that `fit` would give it.

    `in_axes` maps ``"y"``, ``"x"``, ``"weights"``, ``"init"`` and ``"fixed"`` to 0, None or a
    pytree prefix of them, as in `jax.vmap`. What it leaves out is shared, and is not copied. The
    other arguments are those of `fit`. A problem that fails never affects another, and all the
    failures give one `ConvergenceWarning`. `checkpoint` is a folder in which a killed batch
    resumes; see docs/scaling.md.

    >>> import mlejax as mle
    >>> fits = mle.fit_batch(lambda mu, y: -((y - mu) ** 2), [[1, 2], [3, 5]], init=0.0)
    >>> fits.params
    array([1.5, 4. ])
    """
    in_axes = problems.read_axes(in_axes)
    return fit_any(**locals())


def fit_any(model: Any, y: Any, x: Any, **options: Any) -> Fit:
    """One fit if ``in_axes`` is None, else a batch; warns once about whatever failed."""
    result = fit_quietly(model, y, x, **options)
    warn_about(result)
    return result


@concrete_float64
def fit_quietly(model: Any, y: Any, x: Any, **options: Any) -> Fit:
    """`fit_any` without the warning."""
    batch, plan, limits, facts = prepare(model, y, x, **options)
    if facts["bias_reduced"]:
        estimates, flaw = firth.fit_problems(plan, batch, limits)
        refuse_flaw("bias_reduction", flaw)
    else:
        may_restart = options["init"] is None and getattr(model, "_has_many_modes", False)
        estimates = (fit_with_restarts if may_restart else fit_problems)(plan, batch, limits)
        refusals.check_started(plan.method, batch, estimates)
    return Fit._from_run(batch, estimates, plan, limits, **facts)


def prepare(
    model: Any,
    y: Any,
    x: Any,
    *,
    method: Any,
    max_steps: Any,
    tol: Any,
    record: Any,
    weight_kind: Any = "frequency",
    bias_reduction: Any = False,
    **data: Any,
) -> tuple[Batch, Plan, Limits, dict[str, Any]]:
    """A call's checked problems, how to fit them, and the facts that its `Fit` keeps."""
    problems.check_choice("weight_kind", weight_kind, ("frequency", "sampling"))
    if weight_kind == "sampling" and data["weights"] is None:
        raise InputError("weight_kind is 'sampling', and there are no weights. Pass weights=.")
    data["weights"] = weights_in(y, x, data["weights"])
    y, x, encodings, index = read_formulas(model, y, x, weights=data["weights"])
    data["fixed"], held = by_position(data["fixed"], encodings)
    batch, order = problems.to_fit(model, y, x, encodings=encodings, **data)
    limits = _read_limits(max_steps, tol)
    plan = _read_plan(batch, method, record, limits)
    if batch.size is None:
        _refuse_empty(batch.tree)
        check_constant(batch.tree)
    for name, own in data_sets(batch.tree).items():
        with in_part(name):
            kind = "frequency" if own.weights is None else weight_kind
            check_estimable(own.definition, own.x, own.weights, own.space, kind)
    facts = {
        "order": order,
        "index": index,
        "space": labelled(batch, encodings, held),
        "weight_kind": None if data["weights"] is None else weight_kind,
        "bias_reduced": _read_bias_reduction(bias_reduction, batch.tree, weight_kind),
    }
    return batch, plan, limits, facts


def warn_about(result: Fit) -> None:
    """Give the one warning for a concrete result that is not all ``CONVERGED``."""
    if is_traced(converged := result.converged) or is_staging() or converged.all():
        return
    text = batch_warning(result.status) if np.ndim(result.status) else result.message
    if result.groups is not None:
        text += f" That is the group {result.groups[np.argmin(result.converged)]}."
    warn(ConvergenceWarning(text))


def _read_bias_reduction(wanted: Any, problem: Problem, weight_kind: str) -> bool:
    if not isinstance(wanted, bool | np.bool_):
        raise InputError(f"bias_reduction is {wanted!r}. Pass True or False.")
    if not wanted:
        return False
    if problem.penalty is not None or weight_kind == "sampling":
        raise InputError(
            "bias_reduction removes the bias of plain maximum likelihood. Use it without a "
            "penalty, and without sampling weights."
        )
    size_limits.check_dense(len(problem.space.free), "bias_reduction", "Fit fewer parameters.")
    count_draws(problem.model, None, per_row=False)
    for own in data_sets(problem).values():
        refusals.refuse_gaps(own)
    return True


def _read_limits(max_steps: Any, tol: Any) -> Limits:
    dtype = float_dtype()
    if not is_traced(max_steps):
        if not (_is_number(max_steps) and 0 <= max_steps < 2**31 and max_steps == int(max_steps)):
            raise InputError(
                f"max_steps is {max_steps!r}. Give a whole number from 0 to 2**31 - 1."
            )
        max_steps = np.int32(max_steps)
    if not is_traced(tol):
        if tol is not None and not (_is_number(tol) and 0 <= tol < np.inf):
            raise InputError(f"tol is {tol!r}. Give a small positive number, such as 1e-12.")
        tol = dtype.type(default_tol(dtype) if tol is None else tol)
    return Limits(tol, max_steps)


def _is_number(value: Any) -> bool:
    if getattr(value, "shape", None) == ():
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _read_plan(batch: Batch, method: Any, record: Any, limits: Limits) -> Plan:
    space = batch.tree.space
    look = None if isinstance(method, str) else Reach(method)
    reach = None if look is None or look.is_fixed else look.key
    method = resolve(method, _has_expectation(batch.tree))
    refusals.check_size(method, space)
    if not isinstance(record, bool | np.bool_):
        raise InputError(f"record is {record!r}. Pass True or False.")
    if not record:
        return Plan(method, None, reach)
    if is_traced(limits.max_steps):
        raise InputError("record=True needs a concrete max_steps, which sets the path's length.")
    size_limits.check_path(batch.size or 1, int(limits.max_steps), len(space.free))
    return Plan(method, int(limits.max_steps) + 1, reach)


def _has_expectation(problem: Problem) -> bool:
    # A marginal model's would take thousands of integrals for each step.
    return all(
        (units := own.units).can_draw
        and (units.divisible or not (units.by_row or own.weights is not None))
        for own in data_sets(problem).values()
    )


def _refuse_empty(problem: Problem) -> None:
    for name, part in by_part(Batch.alone(problem)).items():
        if part.tree.n_rows == 0 and not part.tree.units.is_counted:
            with in_part(name):
                raise InputError("y has no rows. Pass at least one observation.")
    if problem.units.is_counted:
        return
    if problem.weights is not None and not is_traced(problem.weights) and not problem.weights.any():
        raise InputError("No row is left to fit: each has weight 0 or a missing value.")
