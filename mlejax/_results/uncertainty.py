"""Covariances and intervals: what a fit shares with any function of its parameters."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mlejax._core.arrow_factor import is_arrow
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_staging
from mlejax._inference import delta
from mlejax._inference.arrow_errors import errors_of
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import array_module
from mlejax._inputs.problems import check_choice
from mlejax._report import frames
from mlejax._report.summary import Summary, of_estimates
from mlejax._results.covariances import Choice, normal_quantile
from mlejax._results.profiles import intervals, rstar_intervals
from mlejax._results.result import Result
from mlejax._run.limits import check_dense

# The whole Jacobian of so few functions is small beside any number of groups.
_FEW_ENTRIES = 16


class Uncertain:
    """An estimate of `_quantity`, made from `_fit`."""

    _fit: Result

    if TYPE_CHECKING:

        @property
        def _quantity(self) -> Quantity: ...

    def _flat(self) -> Any:
        """The estimate as a vector."""
        raise NotImplementedError

    def _root(self, choice: Choice) -> Any:
        """G with covariance G Gᵀ; None if the fit is too large to have one."""
        raise NotImplementedError

    def _errors(self, choice: Choice) -> Any:
        root, flat = self._root(choice), self._flat()
        if root is not None:
            return delta.lengths(root)
        xp, space = array_module(flat), self._quantity.space
        varies = space.free if self._quantity.fn is None else True
        return xp.where(xp.broadcast_to(varies, flat.shape), np.nan, 0)

    def cov(
        self,
        kind: str | None = None,
        *,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
    ) -> Any:
        """The covariance matrix of the estimates, in the order of `names`.

        With J the observed information and sᵢ the score of row i, the kinds are:

        ``"observed"``
            J⁻¹ (Efron and Hinkley, 1978). It is the default, and costs nothing after a fit.
        ``"expected"``
            (Σ E[sᵢsᵢᵀ])⁻¹ (Fisher, 1925); `draws` and `seed` are those of `information`.
        ``"opg"``
            (Σ sᵢsᵢᵀ)⁻¹ (Berndt, Hall, Hall and Hausman, 1974).
        ``"sandwich"``
            J⁻¹ (Σ sᵢsᵢᵀ) J⁻¹ (White, 1982), the default under sampling weights. With `cluster`,
            a label per row, the scores are summed within each of the G clusters, and the result
            is multiplied by G/(G − 1). With `lags`, products of scores j rows apart enter with
            weight 1 − j/(lags + 1) (Newey and West, 1987). A list of two such columns clusters in
            both ways, as V₁ + V₂ − V₁₂ (Cameron, Gelbach and Miller, 2011). After a formula, a
            column may go by its name.
        ``"hc3"``
            Σ dᵢdᵢᵀ for the changes dᵢ of `Fit.influence`: the one-step jackknife, which in least
            squares is HC3 (MacKinnon and White, 1985).

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda mu, y: -((y - mu) ** 2) / 2, [1, 2, 3, 6], init=0.0)
        >>> print(fit.cov(), fit.cov("sandwich").round(6))
        [[0.25]] [[0.875]]
        """
        if is_arrow(self._fit._estimates.factor):
            remedy = "Use stderr, or take a part, as in fit.derive(lambda p: p['beta']).cov()."
            check_dense(self._quantity.size, "cov", remedy)
        else:
            size = max(self._quantity.size, self._quantity.space.dimension)
            check_dense(size, "cov", "Fit fewer parameters at once.")
        return delta.gram(self._root(Choice(kind, cluster, lags, draws, seed)))

    def corr(
        self,
        kind: str | None = None,
        *,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
    ) -> Any:
        """`cov` scaled to a unit diagonal. A fixed parameter has no correlations: they are NaN."""
        cov = self.cov(kind, cluster=cluster, lags=lags, draws=draws, seed=seed)
        xp = array_module(cov)
        variances = xp.diagonal(cov, axis1=-2, axis2=-1)
        errors = xp.sqrt(xp.where(variances > 0, variances, np.nan))
        return xp.clip(cov / errors[..., :, None] / errors[..., None, :], -1, 1)

    def stderr(
        self,
        kind: str | None = None,
        *,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
    ) -> Any:
        """The square roots of the diagonal of `cov`, in the shape of the estimates."""
        return self._quantity.shaped(self._errors(Choice(kind, cluster, lags, draws, seed)))

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        side: str = "both",
        *,
        kind: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
    ) -> tuple[Any, Any]:
        """``(lower, upper)``, each in the shape of the estimates.

        ``"wald"`` is the estimate ± z·stderr (Wald, 1943), and takes the keywords of `cov`.
        ``"profile"`` holds the values at which the log-likelihood, maximised over all else, is
        within z²/2 of its peak (Wilks, 1938). An end that does not exist is the bound or
        infinity. One that cannot be found is NaN, and a `ConvergenceWarning` gives the reason.

        ``"rstar"`` holds the values at which |r*| ≤ z, for r* = r + log(u/r)/r and the signed
        root r of that deviance (Barndorff-Nielsen, 1986). Its tails are right even in very small
        samples. u is Skovgaard's (1996), from the support, or from the sampler with `seed`.

        With ``side="upper"`` the upper end is the one-sided limit at `level`, for z = Φ⁻¹(level),
        and the lower end is the parameter's bound or −∞. ``"lower"`` is its mirror image.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda mu, y: -((y - mu) ** 2) / 2, [1, 2, 3, 6], init=0.0)
        >>> print("%.2f to %.2f" % fit.confint())
        2.02 to 3.98
        """
        check_choice("method", method, ("wald", "profile", "rstar"))
        check_choice("side", side, ("both", "upper", "lower"))
        choice, z = Choice(kind, cluster, lags, draws, seed), normal_quantile(level)
        if side != "both":
            if level <= 0.5:
                raise InputError(f"level is {level!r}. A one-sided limit needs more than 0.5.")
            z = normal_quantile(2 * level - 1)
        if method == "profile":
            choice.refuse_for("a profile")
            lower, upper = self._fit._ends(lambda fit: intervals(fit, self._quantity, z))
        elif method == "rstar":
            dataclasses.replace(choice, seed=0).refuse_for("r*")
            lower, upper = self._fit._ends(
                lambda fit: rstar_intervals(fit, self._quantity, z, seed)
            )
        else:
            estimate, margin = self._flat(), z * self._errors(choice)
            lower, upper = estimate - margin, estimate + margin
        if side == "upper":
            lower = self._open_end(upper, 0)
        elif side == "lower":
            upper = self._open_end(lower, 1)
        return self._quantity.shaped(lower), self._quantity.shaped(upper)

    def _open_end(self, limit: Any, end: int) -> Any:
        """What stands opposite a one-sided `limit`: the lower bound, or if `end` the upper."""
        xp, space = array_module(limit), self._quantity.space
        bound, free = np.asarray(np.inf if end else -np.inf), np.asarray(True)
        if self._quantity.fn is None:
            bound, free = space.limits[end], space.free
        bound, free = (np.broadcast_to(a, limit.shape) for a in (bound.astype(limit.dtype), free))
        return xp.where(free & ~xp.isnan(limit), bound, limit)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derived(Uncertain):
    """A function g of the parameters; `Fit.derive` makes one.

    Its covariance is ∇g V ∇gᵀ, by the delta method, for any of the fit's covariances V.
    """

    _fit: Result
    _quantity: Quantity

    def tree_flatten(self) -> tuple[tuple[Result], Quantity]:
        return (self._fit,), self._quantity

    @classmethod
    def tree_unflatten(cls, quantity: Quantity, children: tuple[Result]) -> "Derived":
        return cls(*children, quantity)

    @property
    def estimate(self) -> Any:
        """g at the estimates, in the form that g returns."""
        return self._quantity.shaped(self._flat())

    @property
    def names(self) -> list[str]:
        """A label for each row of `cov`."""
        return self._quantity.names

    @concrete_float64
    def _flat(self) -> Any:
        return self._quantity.values(self._fit._estimates.theta)

    def _root(self, choice: Choice) -> Any:
        factor = self._fit._factor(**vars(choice))
        return None if factor is None else delta.propagate(self._jacobian(), factor)

    @concrete_float64
    def _errors(self, choice: Choice) -> Any:
        quantity, estimates = self._quantity, self._fit._estimates
        if quantity.size <= _FEW_ENTRIES or not is_arrow(estimates.factor) or is_staging():
            return super()._errors(choice)
        if not is_arrow(factor := self._fit._factor(**vars(choice))):
            return delta.lengths(delta.propagate(self._jacobian(), factor))
        space, given = quantity.space, (quantity.function, estimates.theta)
        return errors_of(factor, space.free, delta.value_at, (space,), *given)

    @concrete_float64
    def _jacobian(self) -> Any:
        return self._quantity.jacobian(self._fit._estimates.theta)

    def _columns(self, level: float, choice: Choice) -> dict[str, Any]:
        if self._fit._xp is not np or np.ndim(self._fit._estimates.status) > 1:
            raise InputError("A table needs a concrete fit with at most one problem axis.")
        return frames.wald_columns(self._flat(), self._errors(choice), normal_quantile(level))

    def summary(
        self, level: float = 0.95, *, transform: Callable[[Any], Any] | None = None, **choice: Any
    ) -> Summary:
        """The table of the values, with the keywords of `Fit.summary`."""
        if np.ndim(self._fit._estimates.status):
            raise InputError("A summary is of one fit's values. Use to_frame for a batch.")
        columns, fit = self._columns(level, chosen := Choice.of(choice)), self._fit
        remarks = np.where(columns["stderr"] == 0, "fixed", "").tolist()
        foot = [f"Standard errors: {chosen.describe(fit)}, by the delta method."]
        foot += [fit.message] * (not fit.converged)
        return of_estimates([], self.names, columns, remarks, level, transform, foot)

    def to_frame(
        self, level: float = 0.95, *, transform: Callable[[Any], Any] | None = None, **choice: Any
    ) -> Any:
        """Likewise as a pandas frame, with a row for each value and, in a batch, each problem."""
        columns = frames.transformed(self._columns(level, Choice.of(choice)), transform)
        problems = self._fit._index() if np.ndim(self._fit._estimates.status) else None
        return frames.long_frame(columns, problems, frames.named_index(self.names, "value"))

    def __repr__(self) -> str:
        if not hasattr(self._fit, "_estimates") or self._fit._xp is not np:
            return "<Derived>"
        with np.printoptions(legacy="1.25"):
            return f"<Derived: estimate {self.estimate}, stderr {self.stderr()}>"
