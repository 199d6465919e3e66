"""`Fit`: the public face of one fit or of a batch."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_traced
from mlejax._inference import bias, rate
from mlejax._inference.fitted import AtEstimates
from mlejax._inference.multistart import distinct
from mlejax._likelihood.estimates import Estimates
from mlejax._model.space import Space
from mlejax._report import frames
from mlejax._report.summary import Summary, summarise
from mlejax._results import hypotheses, profiles, rows, terms
from mlejax._results.arrow_covariances import any_factor_of
from mlejax._results.bootstrap import Bootstrap, bootstrap
from mlejax._results.covariances import Choice, normal_quantile, read_draws, refuse_flaw
from mlejax._results.effects import Effects, effects_of
from mlejax._results.hypotheses import ChiSquare
from mlejax._results.margins import Margins, margins
from mlejax._results.naming import by_name
from mlejax._results.predict import Prediction, predict
from mlejax._results.profiles import Profile
from mlejax._results.result import Facts, Result
from mlejax._results.rows import Influence
from mlejax._results.saving import save
from mlejax._results.two_ways import is_two_way, two_way_factor
from mlejax._results.uncertainty import Derived, Uncertain
from mlejax._run.batch import Batch
from mlejax._run.devices import untyped
from mlejax._run.fits import Plan
from mlejax._solve.loop import Limits


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Result, Uncertain):
    """Estimates, their verdict and their inference. It is immutable, and a pytree.

    In a batch every value has a leading problem axis, ``len(fits)`` counts the problems and
    ``fits[i]`` is the fit of one. What the status does not justify is NaN.

    >>> import mlejax as mle
    >>> fit = mle.fit(lambda p, y: -((y - p["mu"]) ** 2) / 2, [1, 2, 3, 6], init={"mu": 0.0})
    >>> print(round(fit.params["mu"], 6), round(fit.stderr()["mu"], 6), fit.status.name)
    3.0 0.5 CONVERGED
    """

    @classmethod
    def _from_run(
        cls,
        batch: Batch,
        estimates: Estimates,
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
        return cls(estimates, problem, limits, Facts(space, order, plan, penalised, ranks, **facts))

    def tree_flatten(self) -> tuple[tuple[Any, ...], Facts]:
        return (self._estimates, self._problem, self._limits, self._trials), self._facts

    @classmethod
    def tree_unflatten(cls, facts: Facts, children: tuple[Any, ...]) -> "Fit":
        estimates, problem, limits, trials = children
        return cls(estimates, problem, limits, facts, _trials=trials)

    @property
    def optima(self) -> "Fit":
        """After `multistart`: a batch of the distinct maxima that it found, the highest first."""
        if self._trials is None:
            raise AttributeError("Only the result of mle.multistart has optima.")
        if is_traced(self._trials) or np.ndim(self._estimates.status):
            raise InputError("optima belongs to one concrete fit. Use fits[i].optima, outside jit.")
        estimates, value = jax.tree.map(np.asarray, self._trials)
        kept = distinct(estimates, value)
        start = np.tile(self._problem.start, (len(kept), 1))
        estimates = jax.tree.map(lambda leaf: leaf[kept], estimates)
        return Fit(estimates, self._problem.replace(start=start), self._limits, self._facts)

    @property
    def _fit(self) -> "Fit":  # type: ignore[override]
        return self

    def _flat(self) -> Any:
        return self._estimates.theta

    @concrete_float64
    def _factor(self, kind: str | None = None, **choice: Any) -> Any:
        if is_two_way(self, choice.get("cluster")):
            return two_way_factor(self, kind, **choice)
        return any_factor_of(self, Choice(kind, **choice))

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
        transform: Callable[[Any], Any] | None = None,
    ) -> Summary:
        """The table of results: a string, which a notebook shows as HTML.

        A monotone `transform`, such as ``np.exp`` for odds ratios, is applied to the estimates and
        the limits. The other keywords choose the standard errors, as in `cov`.
        """
        choice = Choice(kind, cluster, lags, draws, seed)
        if is_traced(self._estimates.status):
            raise InputError("A traced fit has no summary. Return the fit, and read it outside.")
        return summarise(
            jax.tree.map(np.asarray, self._estimates),
            self._facts.space,
            self._facts.order,
            stderr=np.asarray(self._errors(choice)),
            level=level,
            quantile=normal_quantile(level),
            errors=choice.describe(self),
            title="Bias-reduced" if self._facts.bias_reduced else "Maximum likelihood",
            criteria=(self.aic, self.bic),
            message=None if np.ndim(self._estimates.status) else self.message,
            transform=transform,
            notes=[e.note for e in getattr(self._facts.space, "encodings", {}).values() if e.note],
        )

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

        estimates, trials, limits = jax.tree.map(
            chosen, (self._estimates, self._trials, self._limits)
        )
        problem = self._batch.map(chosen)
        return Fit(estimates, problem, limits, self._facts, _trials=trials)

    def __iter__(self) -> Iterator["Fit"]:
        return (self[index] for index in range(len(self)))

    @concrete_float64
    def derive(self, fn: Any) -> Derived:
        """Inference for ``fn(params)``: a scalar, an array or any pytree of them.

        The result has ``estimate``, and this fit's `cov`, `corr`, `stderr` and `confint`. Errors
        are by the delta method; a profile interval needs no reparametrising. In place of `fn`,
        one of `names` gives that parameter, and a list of them a vector.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda mu, y: -((y - mu) ** 2) / 2, [1, 2, 3, 6], init=0.0)
        >>> square = fit.derive(lambda mu: mu**2)
        >>> print(round(square.estimate, 6), round(square.stderr(), 6))
        9.0 3.0
        """
        return Derived(self, by_name(self._facts.space, fn))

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
        return profiles.profile(self, of, values, level, points)

    def region(
        self, first: Any, second: Any, *, level: float = 0.95, points: int = 64
    ) -> tuple[Any, Any]:
        """The outline of a joint confidence region, as two arrays of `points` coordinates.

        On it the deviance, minimised over all else, is the `level` quantile of χ² with two
        degrees of freedom (Wilks, 1938). `first` and `second` are each one of `names` or a scalar
        function of ``params``. There is one point on each of `points` rays from the estimate.
        """
        return profiles.region(self, first, second, level, points)

    def wald_test(
        self,
        fn: Any,
        *,
        kind: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
    ) -> ChiSquare:
        """Test ``fn(params) = 0`` by rᵀ(∇r V ∇rᵀ)⁻¹r, for r = `fn` at the estimates (Wald, 1943).

        The keywords choose V, as in `cov`. Restrictions that repeat others count once. `fn` may
        also be names, as for `derive`.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda mu, y: -((y - mu) ** 2) / 2, [1, 2, 3, 6], init=0.0)
        >>> print("%.1f on %d df: p = %.4f" % fit.wald_test(lambda mu: mu - 2))
        4.0 on 1 df: p = 0.0455
        """
        return hypotheses.wald_test(
            self, fn, kind=kind, cluster=cluster, lags=lags, draws=draws, seed=seed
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
        return bootstrap(self, n, kind, cluster, seed)

    @concrete_float64
    def scoring_rate(self, *, draws: int | None = None, seed: Any = 0) -> Any:
        """The spectral radius of 1 − I⁻¹J, for the expected and observed informations (Osborne).

        Each step of scoring shrinks the error by this factor. If the model is right it tends to 0
        with more data, so a large value indicts the model. It is NaN unless the fit is
        ``CONVERGED``; `draws` and `seed` are those of `information`.
        """
        if self._facts.bias_reduced:
            raise InputError("scoring_rate needs a maximum, and a fit with bias_reduction is none.")
        fitted = self._fitted("scoring_rate")
        count, key = read_draws(fitted, draws, seed)
        value = fitted.each(_rate, (count,), (key,))[()]
        if fitted.xp is np and not np.ndim(value) and np.isnan(value) and self.converged:
            self._factor("expected", draws=draws, seed=seed)  # which raises, with the cause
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
            return self.params
        theta, flaw = bias.corrected(fitted, draws, key)
        refuse_flaw("bias_corrected", flaw)
        return self._quantity.shaped(theta)

    def to_frame(
        self,
        level: float = 0.95,
        *,
        long: bool = False,
        kind: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
        transform: Callable[[Any], Any] | None = None,
    ) -> Any:
        """The results as a pandas frame. It needs the extra ``mlejax[frames]``.

        One fit has a row per parameter, with ``estimate``, ``stderr``, ``z``, ``pvalue``, and the
        Wald interval ``lower`` and ``upper``. A batch has a row per problem, indexed by `groups`
        if there are any, with ``<name>``, ``<name>_stderr``, ``<name>_lower`` and ``<name>_upper``
        for each parameter, then ``loglik``, ``n_obs`` and ``status``. With ``long=True`` it has
        instead a row per problem and parameter. The other keywords are those of `summary`.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda p, y: -((y - p["mu"]) ** 2) / 2, [1, 2, 3, 6], init={"mu": 0.0})
        >>> print(fit.to_frame().loc["mu", "stderr"].round(6))
        0.5
        """
        quantile = normal_quantile(level)
        estimates, order = self._estimates, list(self._facts.order)
        if is_traced(estimates) or np.ndim(estimates.status) > 1:
            raise InputError(
                "to_frame takes a concrete fit with at most one problem axis. Return the fit from "
                "the transform, or index it."
            )
        if not isinstance(long, bool):
            raise InputError(f"long is {long!r}. Pass True or False.")
        errors = self._errors(Choice(kind, cluster, lags, draws, seed))
        estimate, errors = (np.asarray(a)[..., order] for a in (estimates.theta, errors))
        columns = frames.transformed(frames.wald_columns(estimate, errors, quantile), transform)
        names, status = [self._facts.space.names[i] for i in order], np.asarray(estimates.status)
        parameters = frames.named_index(names, "parameter")
        if not status.ndim:
            return frames.long_frame(columns, parameters)
        if long:
            frame = frames.long_frame(columns, self._index(), parameters)
            return frame.assign(status=frames.status_column(status.repeat(len(names))))
        extra = {"loglik": np.array(estimates.loglik), "n_obs": np.array(estimates.n_obs)}
        extra["status"] = frames.status_column(status)
        return frames.wide_frame(names, columns, extra, self._index())

    def predict(
        self, x: Any = None, fn: Callable[..., Any] | None = None, *, quantile: float | None = None
    ) -> Prediction:
        """The mean E[y | x] for each row of `x`; or its `quantile`, or ``fn(params, x)``.

        The mean is the model's own ``mean``, or comes from its support or sampler. `x` has the
        form that it had in the fit, except that a frame may stand for a design matrix made by a
        formula. By default it is the fit's own. All the problems of a batch share one `x`.

        With random effects, a known group is taken at its mode, and the quantity is averaged over
        the effects of a new one. `fn` may then be ``fn(params, x, z)``.

        Returns:
            An object with ``estimate``, ``stderr()``, ``confint()`` for the predicted quantity,
            ``interval()`` for a new observation, and ``to_frame()``.

        Example:
            >>> import mlejax as mle
            >>> fit = mle.fit(lambda b, y, x: -((y - b * x) ** 2) / 2, [6, 8], [3, 4], init=0.0)
            >>> line = fit.predict([10.0], lambda b, x: b * x)
            >>> print(line.estimate.round(6), line.stderr().round(6))
            [20.] [2.]
        """
        return predict(self, x, fn, quantile)

    def residuals(self, kind: str = "quantile", seed: Any = 0) -> Any:
        """One for each row; NaN if it has weight 0. With random effects they are given the modes.

        ``"quantile"`` is Φ⁻¹(F(y | x)), which is standard normal if the model is right (Dunn and
        Smyth, 1996). Within a count's jump, or a censored y's interval, `seed` draws its place.
        ``"response"`` is y − E[y | x], and ``"pearson"`` is that over the standard deviation.
        ``"deviance"``, for a `glm`, is the signed root of twice what a mean of y would gain.

        >>> import mlejax as mle
        >>> print(mle.fit(mle.models.normal, [1.0, 3.0]).residuals().round(6))
        [-1.  1.]
        """
        return self._by_row(lambda fit: rows.residuals(fit, kind, seed))

    def influence(self) -> Influence:
        """What deleting each row would do, by one Newton step (Pregibon, 1981).

        The change is −(J − Jᵢ)⁻¹sᵢ, for the information J and the row's own Jᵢ and score sᵢ. A
        dispersion is kept apart from the other parameters in Jᵢ, so that least squares is exact.
        Under frequency weights one copy of the row is deleted.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda mu, y: -((y - mu) ** 2) / 2, [1, 2, 6], init=0.0)
        >>> print(fit.influence().params.round(6))
        [ 1.   0.5 -1.5]
        """
        moves, cook, leverage = self._by_row(rows.influence)
        return Influence(self._shaped(moves), cook, leverage)

    def _by_row(self, compute: Callable[["Fit"], Any]) -> Any:
        return compute(self)

    @concrete_float64
    def term_tests(
        self,
        method: str = "lr",
        *,
        kind: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
    ) -> Any:
        """A frame of the χ² tests for dropping each term of a formula that no other contains.

        It has ``statistic``, ``df`` and ``pvalue``. ``"lr"`` refits without the term's columns
        (Wilks, 1938); ``"wald"`` needs no refit, and takes the keywords of `cov`.

        >>> import mlejax as mle
        >>> data = {"y": [2, 3, 6, 9, 1, 0], "site": list("aabbcc")}
        >>> fit = mle.fit(mle.models.glm("poisson"), "y ~ site", data)
        >>> print(fit.term_tests().round(2).loc["site"].to_dict())
        {'statistic': 15.61, 'df': 2.0, 'pvalue': 0.0}
        """
        choice = Choice(kind, cluster, lags, draws, seed)
        return terms.as_frame(self, self._term_tests(method, choice))

    def _term_tests(self, method: str, choice: Choice) -> dict[str, ChiSquare]:
        return terms.term_tests(self, method, choice)

    def margins(self, variable: str, *, at: Any = None) -> Derived:
        """The average effect on E[y | x] of a formula's column, over the fit's rows.

        For a numeric column it is the mean slope, through all the terms that use it. For a factor
        it is the mean change from the reference to each other level (Long, 1997). `at` is a dict
        of columns to hold at given values. Any random effects are averaged over.

        >>> import mlejax as mle
        >>> data = {"y": [2, 3, 6, 9, 1, 0], "site": list("aabbcc")}
        >>> fit = mle.fit(mle.models.glm("poisson"), "y ~ site", data)
        >>> print(fit.margins("site").estimate.round(6))
        [ 5. -2.]
        """
        return Margins(self, margins(self, variable, at))

    def contrasts(self, factor: str, *, at: Any = None) -> Derived:
        """The difference in the linear predictor between each pair of a factor's levels.

        It is averaged over the fit's rows, which matters if the factor interacts; `at` is as for
        `margins`. The intervals and p-values are each pair's own, with no correction for their
        number (Searle, Speed and Milliken, 1980).

        >>> import mlejax as mle
        >>> data = {"y": [2, 3, 6, 9, 1, 0], "site": list("aabbcc")}
        >>> found = mle.fit(mle.models.glm("normal"), "y ~ site", data).contrasts("site")
        >>> print(found.names, found.estimate.round(6))
        ['b - a', 'c - a', 'c - b'] [ 5. -2. -7.]
        """
        return Derived(self, terms.contrasts(self, factor, at))

    def effects(self) -> dict[str, Effects]:
        """For each grouping of a marginal model, its effects' conditional modes and errors.

        The modes maximise the density of the effects given the data, at the estimates. The errors
        are from its curvature there, and take the estimates as known. They are those of z, or for
        a `mixed` model on the predictor's scale.

        >>> import mlejax as mle
        >>> model = mle.marginal(lambda mu, y, x, z: -((y - mu - z["g"]) ** 2) / 2, {"g": ()})
        >>> own = mle.fit(model, [1, 5], {"g": ["b", "a"]}, init=0.0).effects()["g"]
        >>> print(own.labels, own.mode.round(6), own.stderr.round(4))
        ['a' 'b'] [ 1. -1.] [0.7071 0.7071]
        """
        if not (found := self._effects()):
            raise InputError("This fit holds no random effects. See mle.marginal.")
        return found

    def _effects(self) -> dict[str, Effects]:
        return effects_of(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without the model or the data, to a file that `load` reads.

        The file is replaced atomically. docs/file-format.md specifies it.
        """
        save(self, path)


def _rate(draws: int | None, at: AtEstimates, key: Any) -> Any:
    return rate.scoring_rate(*at, draws, key)
