"""The data of a fit or a batch, and what can be read off them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.arrow_factor import ArrowFactor, densely, is_arrow
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, float_dtype, is_staging, is_traced
from mlejax._core.statics import revealed
from mlejax._core.status import Status
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import Fitted
from mlejax._inputs.refusals import first_infinite
from mlejax._inputs.tables import named_column
from mlejax._likelihood.effects import conditional_problem
from mlejax._likelihood.estimates import Estimates, identified
from mlejax._likelihood.nonfinite import FINE, MODES, within_part
from mlejax._model.space import Space
from mlejax._report import frames, messages
from mlejax._run.batch import Batch, pinned
from mlejax._run.devices import is_resident, is_spread
from mlejax._run.fits import Plan
from mlejax._run.limits import check_dense
from mlejax._run.routes import data_of
from mlejax._run.tall import locate_culprit
from mlejax._solve.loop import Limits

_BY_GROUPS = (
    "With so many groups, use the observed or the sandwich errors, the profile of one parameter, "
    "or a likelihood-ratio test."
)


class Path(NamedTuple):
    """The start and each accepted iterate, along a leading axis."""

    params: Any
    loglik: Any


@dataclasses.dataclass(frozen=True)
class Facts:
    """What is static about a fit.

    `ranks` has the number of axes of each leaf of one problem. A leaf with more differs between
    problems, which stays true when the user's own `vmap` or `scan` adds an axis. `weight_kind`
    is None unless the user gave weights, and `index` unless the rows had one from pandas.
    """

    space: Space
    order: tuple[int, ...]
    plan: Plan
    penalised: bool
    ranks: tuple[int, ...]
    weight_kind: str | None = None
    bias_reduced: bool = False
    index: Any = dataclasses.field(default=None, compare=False)

    @property
    def frame(self) -> Any:
        """The data of the fit's formula, if it had one."""
        frames = (own.frame for own in getattr(self.space, "encodings", {}).values())
        return next((frame for frame in frames if frame is not None), None)

    def column(self, argument: str, value: Any) -> Any:
        """`value`, or the column of `frame` that it names."""
        return named_column(argument, value, self.frame)

    @property
    def sampling(self) -> bool:
        return self.weight_kind == "sampling"

    @property
    def default_kind(self) -> str:
        """The covariance that ``kind=None`` means."""
        return "sandwich" if self.sampling else "expected" if self.bias_reduced else "observed"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The base class of `Fit`. What differs between its kinds is left to them."""

    _estimates: Estimates
    _problem: Any
    _limits: Limits
    _facts: Facts
    # From `multistart`: the estimates from each start, and the value that it maximised.
    _trials: tuple[Estimates, Any] | None = dataclasses.field(default=None, kw_only=True)

    def _factor(self, kind: str | None = None, **choice: Any) -> Any:
        """G with covariance G Gᵀ, for the arguments of `cov`; None if the fit is too large."""
        raise NotImplementedError

    def _ends(self, find: Callable[["Result"], Any]) -> tuple[Any, Any]:
        """The ends of intervals, which `find` takes from an ordinary fit or batch."""
        return find(self)

    def __getitem__(self, index: Any) -> "Result":
        raise NotImplementedError

    def _with(self, estimates: Estimates) -> Self:
        """The same problems with other estimates."""
        return dataclasses.replace(self, _estimates=estimates, _trials=None)

    @property
    def _batch(self) -> Batch:
        """The problems that were fitted."""
        leaves = zip(jax.tree.leaves(self._problem), self._facts.ranks, strict=True)
        return Batch(self._problem, tuple(np.ndim(leaf) > rank for leaf, rank in leaves))

    @property
    def _xp(self) -> Any:
        return np if isinstance(self._estimates.theta, np.ndarray) else jnp

    def _shaped(self, theta: Any) -> Any:
        """A flat result as the user's pytree, which the user may change without harm."""
        return revealed(self._facts.space.unravel(theta.copy()))

    @property
    def params(self) -> Any:
        """The estimates, in the shape of ``init``."""
        return self._shaped(self._estimates.theta)

    @property
    def names(self) -> list[str]:
        """A label for each row of `cov`, in ``ravel_pytree(params)`` order."""
        return list(self._facts.space.names)

    @property
    def loglik(self) -> Any:
        """The log-likelihood at the estimates, without any penalty."""
        return self._estimates.loglik[()].copy()

    @property
    def n_obs(self) -> Any:
        """The sum of the weights, or the number of rows."""
        return self._estimates.n_obs[()].copy()

    @property
    def n_steps(self) -> Any:
        """The number of accepted steps."""
        return self._estimates.n_steps[()].copy()

    @property
    def aic(self) -> Any:
        """2k − 2·loglik for k free parameters (Akaike, 1974).

        Like `bic` it is NaN under a penalty, sampling weights or bias reduction.
        """
        return self._criterion(2)

    @property
    def bic(self) -> Any:
        """k·log(n_obs) − 2·loglik (Schwarz, 1978)."""
        return self._criterion(self._xp.log(self._xp.where(self.n_obs > 0, self.n_obs, np.nan)))

    def _criterion(self, price: Any) -> Any:
        value = price * self._facts.space.dimension - 2 * self.loglik
        facts = self._facts
        return value * np.nan if facts.penalised or facts.sampling or facts.bias_reduced else value

    @property
    def status(self) -> Any:
        """A `Status`; in a batch or a trace, integers that compare with its members."""
        status = self._estimates.status
        return status.copy() if is_traced(status) or np.ndim(status) else Status(int(status))

    @property
    def converged(self) -> Any:
        """Whether the status is ``CONVERGED``."""
        return (self._estimates.status == Status.CONVERGED.value)[()]

    @property
    def identified(self) -> Any:
        """Booleans in the shape of `params`: whether an element has a finite, regular estimate.

        A ``DIVERGED`` fit with a finite supremum, or a ``SINGULAR`` one, gives such elements the
        estimates and errors of the limiting model (Geyer, 2009). The others' errors are NaN.

        >>> import warnings, jax.numpy as jnp, mlejax as mle
        >>> def counts(log_means, y):
        ...     return jnp.sum(y * log_means - jnp.exp(log_means))
        >>> with warnings.catch_warnings(action="ignore"):
        ...     fit = mle.fit(counts, [[1, 0], [3, 0]], init=jnp.zeros(2))
        >>> print(fit.status.name, fit.identified, fit.stderr().round(6))
        DIVERGED [ True False] [0.5 nan]
        """
        return self._shaped(identified(self._estimates))

    @property
    def message(self) -> Any:
        """What happened, to which parameter, and what to try; an array of these in a batch."""
        if is_traced(self._estimates.status):
            raise InputError("A traced fit has no message. Return the fit, and read it outside.")
        if not np.ndim(self._estimates.status):
            return self._message()
        texts = np.full(np.shape(self._estimates.status), messages.CONVERGED, object)
        for at in np.flatnonzero(~np.asarray(self.converged).reshape(len(self), -1).all(axis=1)):
            texts[at] = self[at].message
        return texts

    @concrete_float64
    def _message(self) -> str:
        estimates, culprit, infinite = jax.tree.map(np.asarray, self._estimates), None, None
        if estimates.status == Status.NONFINITE and self._problem is not None:
            problem = conditional_problem(whole := pinned(self._batch).tree)
            culprit = locate_culprit(problem.replace(start=estimates.theta))
            if problem is not whole and culprit is not None and culprit.order == FINE:
                culprit = culprit._replace(order=FINE if culprit.penalty else MODES)
            problem, culprit = within_part(problem, culprit)
            if culprit is not None and not estimates.n_steps:
                # A start that was computed from such a row spoils all the others.
                anywhere = not np.isfinite(estimates.theta).all() or culprit.row < 0
                infinite = first_infinite(problem, None if anywhere else int(culprit.row))
        return messages.describe(estimates, self._facts.space, self._facts.order, culprit, infinite)

    @property
    def path(self) -> Path | None:
        """With ``record=True``, the iterates; in a batch or a trace, padded with NaN."""
        rows = self._estimates.path
        if rows is None:
            return None
        if self._xp is np and rows.ndim == 2:
            rows = rows[: int(self.n_steps) + 1]
        return Path(self._shaped(rows[..., :-1]), rows[..., -1].copy())

    @property
    def groups(self) -> np.ndarray | None:
        """Each problem's label, in a batch from `fit_groups`; else None."""
        return None

    @property
    def _group_names(self) -> tuple[Any, ...]:
        """The names of the columns that the labels came from."""
        return ()

    def _index(self) -> Any:
        return frames.problem_index(len(self), self.groups, self._group_names)

    @property
    def _quantity(self) -> Quantity:
        return Quantity.of(self._facts.space)

    def _fitted(self, what: str) -> Fitted:
        """The problems and their estimates in the working precision, on behalf of `what`."""
        if np.ndim(self._estimates.status) > 1:
            raise InputError(f"{what} takes one problem axis. Index the batch, or use jax.vmap.")
        factor = self._estimates.factor
        remedy = _BY_GROUPS if isinstance(factor, ArrowFactor) else "Fit fewer parameters at once."
        check_dense(self._facts.space.dimension, what, remedy)
        return self._working(self._estimates._replace(factor=densely(factor)))

    def _fitted_by_groups(self, what: str) -> Fitted:
        """`_fitted`, for what can do with an `ArrowFactor`, and then has no limit of size."""
        keeps = is_arrow(self._estimates.factor) and self._problem is not None
        if keeps and float_dtype() == np.float64 and not is_staging():
            return self._working(self._estimates)
        return self._fitted(what)

    def _working(self, estimates: Estimates) -> Fitted:
        dtype, batch = float_dtype(), self._batch
        rows = data_of(batch.tree)[0]
        stay = {id(leaf) for leaf in rows if is_resident(leaf) and not is_spread(leaf)}

        def working(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and not is_traced(leaf) and id(leaf) not in stay:
                leaf = np.asarray(leaf)
            floating = getattr(getattr(leaf, "dtype", None), "kind", "") == "f"
            return leaf.astype(dtype) if floating and leaf.dtype != dtype else leaf

        problem, estimates, limits = jax.tree.map(working, (batch.tree, estimates, self._limits))
        # The user's own vmap gives the limits a problem axis too.
        limits = jax.tree.map(lambda leaf: leaf.max() if np.ndim(leaf) else leaf, limits)
        plan = dataclasses.replace(self._facts.plan, path_length=None)
        batch = pinned(Batch(problem, batch.mapped))
        return Fitted(batch, estimates, plan, limits, self._facts.sampling)

    def _likelihood(self, what: str, dense: bool = True) -> Fitted:
        """`_fitted`, for what holds only at the maximum of a true likelihood."""
        facts = self._facts
        for present, option, remedy in (
            (facts.penalised, "a penalty", "Use Wald inference or the bootstrap."),
            (facts.sampling, "sampling weights", "Use Wald inference or the cases bootstrap."),
            (facts.bias_reduced, "bias_reduction", "Such a fit offers Wald inference only."),
        ):
            if present:
                raise InputError(
                    f"{what} needs the maximum of a likelihood, and this fit has {option}. {remedy}"
                )
        return self._fitted(what) if dense else self._fitted_by_groups(what)

    def __len__(self) -> int:
        if not np.ndim(self._estimates.status):
            raise TypeError(
                "This is a single fit, which has no length. Batches come from fit_batch."
            )
        return len(self._estimates.status)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        status = self._estimates.status
        if not hasattr(status, "shape") or is_traced(status):
            return "<Fit, traced>"
        if np.ndim(status):
            return f"<Fit of {np.size(status):,} problems: {messages.counts(status)}>"
        values = np.asarray(self._estimates.theta)
        shown = [f"{self._facts.space.names[i]}={values[i]:.6g}" for i in self._facts.order[:6]]
        shown += ["..."] * (len(values) > 6)
        return f"<Fit {self.status.name}: {', '.join(shown)}>"
