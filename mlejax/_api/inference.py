"""The inference that a `Fit` offers beyond its covariances."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from mlejax._api import profiles
from mlejax._api.covariances import read_draws, refuse_flaw
from mlejax._api.profiles import Profile
from mlejax._api.uncertainty import Derived, Uncertain
from mlejax._errors import InputError
from mlejax._inference import bias
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import Fitted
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
