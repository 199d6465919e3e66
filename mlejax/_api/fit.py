"""`Fit`: the result of one fit or of a batch."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._api.covariances import Choice, factor_of, normal_quantile
from mlejax._api.inference import Inference
from mlejax._api.outputs import Outputs
from mlejax._errors import InputError
from mlejax._inference.delta import Quantity
from mlejax._inference.multistart import distinct
from mlejax._likelihood.space import Space
from mlejax._numerics.precision import concrete_float64, is_traced
from mlejax._report import messages
from mlejax._report.summary import Summary, summarise
from mlejax._run.batch import Batch
from mlejax._run.devices import untyped
from mlejax._run.fits import Plan
from mlejax._run.tall import locate_culprit
from mlejax._solve.finding import Outcome, identified
from mlejax._solve.loop import Limits
from mlejax._solve.status import Status


class Path(NamedTuple):
    """The start and each accepted iterate, along a leading axis."""

    params: Any
    loglik: Any


@dataclasses.dataclass(frozen=True)
class _Facts:
    """What is static about a fit.

    `ranks` has the number of axes of each leaf of one problem. A leaf with more differs between
    problems, which stays true when the user's own `vmap` or `scan` adds an axis. `weight_kind`
    is None unless the user gave weights.
    """

    space: Space
    order: tuple[int, ...]
    plan: Plan
    penalised: bool
    ranks: tuple[int, ...]
    weight_kind: str | None = None
    bias_reduced: bool = False

    @property
    def sampling(self) -> bool:
        return self.weight_kind == "sampling"

    @property
    def default_kind(self) -> str:
        """The covariance that ``kind=None`` means."""
        return "sandwich" if self.sampling else "expected" if self.bias_reduced else "observed"


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Inference, Outputs):
    """Estimates, their verdict and their inference. It is immutable, and a pytree.

    In a batch every value has a leading problem axis, ``len(fits)`` counts the problems and
    ``fits[i]`` is the fit of one. What the status does not justify is NaN.

    >>> import mlejax as mle
    >>> fit = mle.fit(lambda p, y: -((y - p["mu"]) ** 2) / 2, [1, 2, 3, 6], init={"mu": 0.0})
    >>> print(round(fit.params["mu"], 6), round(fit.stderr()["mu"], 6), fit.status.name)
    3.0 0.5 CONVERGED
    """

    _outcome: Outcome
    _problem: Any
    _limits: Limits
    _facts: _Facts
    # From `multistart`: the outcome from each start, and the value that it maximised.
    _trials: tuple[Outcome, Any] | None = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def _from_run(
        cls,
        batch: Batch,
        outcome: Outcome,
        plan: Plan,
        limits: Limits,
        order: tuple[int, ...],
        space: Space | None = None,
        **facts: Any,
    ) -> "Fit":
        problem = batch.tree
        leaves = zip(jax.tree.leaves(problem), batch.mapped, strict=True)
        ranks = tuple(np.ndim(leaf) - mapped for leaf, mapped in leaves)
        penalised = problem.penalty is not None
        space = space or problem.space
        return cls(outcome, problem, limits, _Facts(space, order, plan, penalised, ranks, **facts))

    def _with(self, outcome: Outcome) -> "Fit":
        """The same problems with another outcome."""
        return dataclasses.replace(self, _outcome=outcome, _trials=None)

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Facts]:
        return (self._outcome, self._problem, self._limits, self._trials), self._facts

    @classmethod
    def tree_unflatten(cls, facts: _Facts, children: tuple[Any, ...]) -> "Fit":
        outcome, problem, limits, trials = children
        return cls(outcome, problem, limits, facts, _trials=trials)

    @property
    def _batch(self) -> Batch:
        """The problems that were fitted."""
        leaves = zip(jax.tree.leaves(self._problem), self._facts.ranks, strict=True)
        return Batch(self._problem, tuple(np.ndim(leaf) > rank for leaf, rank in leaves))

    @property
    def _xp(self) -> Any:
        return np if isinstance(self._outcome.theta, np.ndarray) else jnp

    def _shaped(self, theta: Any) -> Any:
        """A flat result as the user's pytree, which the user may change without harm."""
        return self._facts.space.unravel(theta.copy())

    @property
    def params(self) -> Any:
        """The estimates, in the shape of ``init``."""
        return self._shaped(self._outcome.theta)

    @property
    def names(self) -> list[str]:
        """A label for each row of `cov`, in ``ravel_pytree(params)`` order."""
        return list(self._facts.space.names)

    @property
    def loglik(self) -> Any:
        """The log-likelihood at the estimates, without any penalty."""
        return self._outcome.loglik[()].copy()

    @property
    def n_obs(self) -> Any:
        """The sum of the weights, or the number of rows."""
        return self._outcome.n_obs[()].copy()

    @property
    def n_steps(self) -> Any:
        """The number of accepted steps."""
        return self._outcome.n_steps[()].copy()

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
        status = self._outcome.status
        return status.copy() if is_traced(status) or np.ndim(status) else Status(int(status))

    @property
    def converged(self) -> Any:
        """Whether the status is ``CONVERGED``."""
        return (self._outcome.status == Status.CONVERGED)[()]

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
        return self._shaped(identified(self._outcome))

    @property
    def message(self) -> Any:
        """What happened, to which parameter, and what to try; an array of these in a batch."""
        if is_traced(self._outcome.status):
            raise InputError("A traced fit has no message. Return the fit, and read it outside.")
        if not np.ndim(self._outcome.status):
            return self._message()
        texts = np.full(np.shape(self._outcome.status), messages.CONVERGED, object)
        for at in np.flatnonzero(~np.asarray(self.converged).reshape(len(self), -1).all(axis=1)):
            texts[at] = self[at].message
        return texts

    @concrete_float64
    def _message(self) -> str:
        outcome, culprit = jax.tree.map(np.asarray, self._outcome), None
        if outcome.status == Status.NONFINITE and self._problem is not None:
            culprit = locate_culprit(self._problem.replace(start=outcome.theta))
        return messages.describe(outcome, self._facts.space, self._facts.order, culprit)

    @property
    def path(self) -> Path | None:
        """With ``record=True``, the iterates; in a batch or a trace, padded with NaN."""
        rows = self._outcome.path
        if rows is None:
            return None
        if self._xp is np and rows.ndim == 2:
            rows = rows[: int(self.n_steps) + 1]
        return Path(self._shaped(rows[..., :-1]), rows[..., -1].copy())

    @property
    def optima(self) -> "Fit":
        """After `multistart`: a batch of the distinct maxima that it found, the highest first."""
        if self._trials is None:
            raise AttributeError("Only the result of mle.multistart has optima.")
        if is_traced(self._trials) or np.ndim(self._outcome.status):
            raise InputError("optima belongs to one concrete fit. Use fits[i].optima, outside jit.")
        outcome, value = jax.tree.map(np.asarray, self._trials)
        kept = distinct(outcome, value)
        start = np.tile(self._problem.start, (len(kept), 1))
        outcome = jax.tree.map(lambda leaf: leaf[kept], outcome)
        return Fit(outcome, self._problem.replace(start=start), self._limits, self._facts)

    @property
    def _fit(self) -> "Fit":  # type: ignore[override]
        return self

    @property
    def _quantity(self) -> Quantity:  # type: ignore[override]
        return Quantity.of(self._facts.space)

    def _flat(self) -> Any:
        return self._outcome.theta

    def _factor(self, kind: str | None = None, **choice: Any) -> Any:
        """G with covariance G Gᵀ, for the arguments of `cov`."""
        return _scoped_factor(self, kind, choice)

    def _root(self, choice: Choice) -> Any:
        return self._factor(**vars(choice))

    def summary(
        self,
        level: float = 0.95,
        *,
        kind: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
    ) -> Summary:
        """The table of results: a string, which a notebook shows as HTML.

        The keywords choose the standard errors, as in `cov`.
        """
        choice = Choice(kind, cluster, lags, draws, seed)
        if is_traced(self._outcome.status):
            raise InputError("A traced fit has no summary. Return the fit, and read it outside.")
        return summarise(
            jax.tree.map(np.asarray, self._outcome),
            self._facts.space,
            self._facts.order,
            stderr=np.asarray(self._errors(choice)),
            level=level,
            quantile=normal_quantile(level),
            errors=choice.describe(self),
            title="Bias-reduced" if self._facts.bias_reduced else "Maximum likelihood",
            criteria=(self.aic, self.bic),
            message=None if np.ndim(self._outcome.status) else self.message,
        )

    def __len__(self) -> int:
        if not np.ndim(self._outcome.status):
            raise TypeError(
                "This is a single fit, which has no length. Batches come from fit_batch."
            )
        return len(self._outcome.status)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Fit":
        """One problem's fit; or the batch that a slice, positions or a mask selects."""
        size = len(self)
        if isinstance(index, numbers.Integral) and not -size <= int(index) < size:
            raise IndexError(f"There is no problem {index} in a batch of {size}.")
        if isinstance(index, str | tuple):
            remedy = "fits.params[...]" if self.groups is None else "its place in fits.groups"
            raise TypeError(f"A batch is indexed by position, not {index!r}. Use {remedy}.")
        index = np.asarray(index, None if index else int) if isinstance(index, list) else index

        def chosen(leaf: Any) -> Any:
            return untyped(leaf)[index] if np.ndim(leaf) else leaf

        outcome, trials, limits = jax.tree.map(chosen, (self._outcome, self._trials, self._limits))
        problem = self._batch.map(chosen)
        return Fit(outcome, problem, limits, self._facts, _trials=trials)

    def __iter__(self) -> Iterator["Fit"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        status = self._outcome.status
        if not hasattr(status, "shape") or is_traced(status):
            return "<Fit, traced>"
        if np.ndim(status):
            return f"<Fit of {np.size(status):,} problems: {messages.counts(status)}>"
        values = np.asarray(self._outcome.theta)
        shown = [f"{self._facts.space.names[i]}={values[i]:.6g}" for i in self._facts.order[:6]]
        shown += ["..."] * (len(values) > 6)
        return f"<Fit {self.status.name}: {', '.join(shown)}>"


@concrete_float64
def _scoped_factor(fit: Fit, kind: str | None, choice: dict[str, Any]) -> Any:
    return factor_of(fit, Choice(kind, **choice))
