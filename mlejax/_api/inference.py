"""The inference that a `Fit` offers beyond its covariances."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mlejax._api import hypotheses, profiles
from mlejax._api.bootstrap import Bootstrap, bootstrap
from mlejax._api.covariances import read_draws, refuse_flaw
from mlejax._api.hypotheses import ChiSquare
from mlejax._api.profiles import Profile
from mlejax._api.uncertainty import Derived, Uncertain
from mlejax._errors import InputError
from mlejax._inference import bias, rate
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import Estimate, Fitted
from mlejax._numerics.precision import concrete_float64, float_dtype, is_traced
from mlejax._run.batch import Batch
from mlejax._run.limits import check_dense

if TYPE_CHECKING:
    from mlejax._api.fit import Fit


class Inference(Uncertain):
    """The methods of `Fit` that go back to the model and the data."""

    _fit: "Fit"

    def _fitted(self, what: str) -> Fitted:
        """The problems and their outcome in the working precision, on behalf of `what`."""
        fit, dtype = self._fit, float_dtype()
        if fit._problem is None:
            raise InputError(
                f"{what} needs the model and the data, and a loaded fit holds only its results. "
                "Fit again, with init=fit.params."
            )
        if np.ndim(fit._outcome.status) > 1:
            raise InputError(f"{what} takes one problem axis. Index the batch, or use jax.vmap.")
        check_dense(fit._facts.space.dimension, what, "Fit fewer parameters at once.")

        def working(leaf: Any) -> Any:
            leaf = np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf
            floating = getattr(getattr(leaf, "dtype", None), "kind", "") == "f"
            return leaf.astype(dtype) if floating and leaf.dtype != dtype else leaf

        batch = fit._batch
        problem, outcome, limits = jax.tree.map(working, (batch.tree, fit._outcome, fit._limits))
        # The user's own vmap gives the limits a problem axis too.
        limits = jax.tree.map(lambda leaf: leaf.max() if np.ndim(leaf) else leaf, limits)
        plan = dataclasses.replace(fit._facts.plan, path_length=None)
        return Fitted(Batch(problem, batch.mapped), outcome, plan, limits, fit._facts.sampling)

    def _likelihood(self, what: str) -> Fitted:
        """`_fitted`, for what holds only at the maximum of a true likelihood."""
        facts = self._fit._facts
        for present, option, remedy in (
            (facts.penalised, "a penalty", "Use Wald inference or the bootstrap."),
            (facts.sampling, "sampling weights", "Use Wald inference or the cases bootstrap."),
            (facts.bias_reduced, "bias_reduction", "Such a fit offers Wald inference only."),
        ):
            if present:
                raise InputError(
                    f"{what} needs the maximum of a likelihood, and this fit has {option}. {remedy}"
                )
        return self._fitted(what)

    def _profile_ends(self, quantity: Quantity, z: float) -> tuple[Any, Any]:
        return profiles.intervals(self._fit, quantity, z)

    @concrete_float64
    def derive(self, fn: Callable[[Any], Any]) -> Derived:
        """Inference for ``fn(params)``: a scalar, an array or any pytree of them.

        The result has ``estimate``, and this fit's `cov`, `corr`, `stderr` and `confint`. Errors
        are by the delta method; a profile interval needs no reparametrising.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda mu, y: -((y - mu) ** 2) / 2, [1, 2, 3, 6], init=0.0)
        >>> square = fit.derive(lambda mu: mu**2)
        >>> print(round(square.estimate, 6), round(square.stderr(), 6))
        9.0 3.0
        """
        return Derived(self._fit, Quantity.of(self._quantity.space, fn))

    def profile(
        self, of: Any, values: Any = None, *, level: float = 0.95, points: int | None = None
    ) -> Profile:
        """The profile log-likelihood ℓₚ(v) = max {ℓ(params) : g(params) = v}, with its interval.

        `of` gives g: one of `names`, or a scalar function of ``params``. The curve is evaluated
        at `values`, or else at 41 (or `points`) that reach a little beyond the interval.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda p, y: -((y - p["mu"]) ** 2) / 2, [1, 2, 3, 6], init={"mu": 0})
        >>> fit.profile("mu", [2.0, 5.0]).deviance.round(6)
        array([ 4., 16.])
        """
        return profiles.profile(self._fit, of, values, level, points)

    def region(
        self, first: Any, second: Any, *, level: float = 0.95, points: int = 64
    ) -> tuple[Any, Any]:
        """The outline of a joint confidence region, as two arrays of `points` coordinates.

        On it the deviance, minimised over all else, is the `level` quantile of χ² with two
        degrees of freedom (Wilks, 1938). `first` and `second` are each one of `names` or a scalar
        function of ``params``. There is one point on each of `points` rays from the estimate.
        """
        return profiles.region(self._fit, first, second, level, points)

    def wald_test(
        self,
        fn: Callable[[Any], Any],
        *,
        kind: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
    ) -> ChiSquare:
        """Test ``fn(params) = 0`` by rᵀ(∇r V ∇rᵀ)⁻¹r, for r = `fn` at the estimates (Wald, 1943).

        The keywords choose V, as in `cov`. Restrictions that repeat others count once.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda mu, y: -((y - mu) ** 2) / 2, [1, 2, 3, 6], init=0.0)
        >>> print("%.1f on %d df: p = %.4f" % fit.wald_test(lambda mu: mu - 2))
        4.0 on 1 df: p = 0.0455
        """
        return hypotheses.wald_test(
            self._fit, fn, kind=kind, cluster=cluster, lags=lags, draws=draws, seed=seed
        )

    def bootstrap(
        self, n: int, kind: str = "cases", *, cluster: Any = None, seed: Any = 0
    ) -> Bootstrap:
        """Refit to `n` resampled data sets (Efron, 1979).

        ``"cases"`` draws rows with replacement, or whole clusters if `cluster` labels each row.
        ``"parametric"`` draws each y from the fitted model, by its sampler or over its support.
        ``"residual"`` adds resampled, centred residuals y − E[y | x] to the fitted means, and needs
        a scalar y on the whole real line. Refits that fail give one `ConvergenceWarning`.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda mu, y: -((y - mu) ** 2) / 2, [1, 2, 3, 6], init=0.0)
        >>> print(round(fit.bootstrap(4000).stderr(), 1))
        0.9
        """
        return bootstrap(self._fit, n, kind, cluster, seed)

    @concrete_float64
    def scoring_rate(self, *, draws: int | None = None, seed: Any = 0) -> Any:
        """The spectral radius of 1 − I⁻¹J, for the expected and observed informations (Osborne).

        Each step of scoring shrinks the error by this factor. If the model is right it tends to 0
        with more data, so a large value indicts the model. It is NaN unless the fit is
        ``CONVERGED``; `draws` and `seed` are those of `information`.
        """
        if self._fit._facts.bias_reduced:
            raise InputError("scoring_rate needs a maximum, and a fit with bias_reduction is none.")
        fitted = self._fitted("scoring_rate")
        count, key = read_draws(fitted, draws, seed)
        value = fitted.each(_rate, (count,), (key,))[()]
        if fitted.xp is np and not np.ndim(value) and np.isnan(value) and self._fit.converged:
            self._fit._factor("expected", draws=draws, seed=seed)  # which raises, with the cause
        return value

    @concrete_float64
    def bias_corrected(self, *, draws: int | None = None, seed: Any = 0) -> Any:
        """The estimates less their bias of order 1/n (Cox and Snell, 1968), like `params`.

        The bias is −½ I⁻¹ Σ E[s · tr(I⁻¹(s sᵀ + H))], for a row's score s and Hessian H and the
        expected information I; `draws` and `seed` are those of `information`. The result is NaN
        unless the fit is ``CONVERGED``, and in a tiny sample it may break a constraint.

        >>> import jax.numpy as jnp, mlejax as mle
        >>> def coin(odds, y):
        ...     return y * jnp.log(odds) - jnp.log1p(odds)
        >>> model = mle.Model(coin, support=mle.support.finite([0, 1]))
        >>> print(round(mle.fit(model, [0, 1] * 10, init=0.9).bias_corrected(), 6))
        0.9
        """
        fitted = self._likelihood("bias_corrected")
        draws, key = read_draws(fitted, draws, seed)
        if not fitted.space.dimension:
            return self._fit.params
        theta, flaw = bias.corrected(fitted, draws, key)
        refuse_flaw("bias_corrected", flaw)
        return self._quantity.shaped(theta)


def _rate(draws: int | None, at: Estimate, key: Any) -> Any:
    return rate.scoring_rate(*at, draws, key)
