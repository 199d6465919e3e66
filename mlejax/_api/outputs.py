"""The methods of `Fit` that hand its results on: frames, predictions and files."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mlejax._api.covariances import Choice, normal_quantile
from mlejax._api.predict import Prediction, predict
from mlejax._errors import InputError
from mlejax._numerics.precision import is_traced
from mlejax._report import frames

if TYPE_CHECKING:
    from mlejax._api.fit import Fit


class Outputs:
    """A base class of `Fit`."""

    _fit: "Fit"

    @property
    def groups(self) -> np.ndarray | None:
        """Each problem's label, in a batch from `fit_groups`; else None."""
        return None

    @property
    def _group_names(self) -> tuple[Any, ...]:
        """The names of the columns that the labels came from."""
        return ()

    def _index(self) -> Any:
        return frames.problem_index(len(self._fit), self.groups, self._group_names)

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
    ) -> Any:
        """The results as a pandas frame. It needs the extra ``mlejax[frames]``.

        One fit has a row per parameter, with ``estimate``, ``stderr``, ``z``, ``pvalue``, and the
        Wald interval ``lower`` and ``upper``. A batch has a row per problem, indexed by `groups`
        if there are any, with ``<name>``, ``<name>_stderr``, ``<name>_lower`` and ``<name>_upper``
        for each parameter, then ``loglik``, ``n_obs`` and ``status``. With ``long=True`` it has
        instead a row per problem and parameter. The other keywords are those of `cov`.

        >>> import mlejax as mle
        >>> fit = mle.fit(lambda p, y: -((y - p["mu"]) ** 2) / 2, [1, 2, 3, 6], init={"mu": 0.0})
        >>> print(fit.to_frame().loc["mu", "stderr"].round(6))
        0.5
        """
        fit, quantile = self._fit, normal_quantile(level)
        outcome, order = fit._outcome, list(fit._facts.order)
        if is_traced(outcome) or np.ndim(outcome.status) > 1:
            raise InputError(
                "to_frame takes a concrete fit with at most one problem axis. Return the fit from "
                "the transform, or index it."
            )
        if not isinstance(long, bool):
            raise InputError(f"long is {long!r}. Pass True or False.")
        errors = fit._errors(Choice(kind, cluster, lags, draws, seed))
        estimate, errors = (np.asarray(a)[..., order] for a in (outcome.theta, errors))
        columns = frames.wald_columns(estimate, errors, quantile)
        names, status = [fit._facts.space.names[i] for i in order], np.asarray(outcome.status)
        parameters = frames.named_index(names, "parameter")
        if not status.ndim:
            return frames.long_frame(columns, parameters)
        if long:
            frame = frames.long_frame(columns, self._index(), parameters)
            return frame.assign(status=frames.status_column(status.repeat(len(names))))
        extra = {"loglik": np.array(outcome.loglik), "n_obs": np.array(outcome.n_obs)}
        extra["status"] = frames.status_column(status)
        return frames.wide_frame(names, columns, extra, self._index())

    def predict(self, x: Any = None, fn: Callable[..., Any] | None = None) -> Prediction:
        """The mean E[y | x] for each row of `x`, or else ``fn(params, x)`` of each row.

        The mean is the model's own ``mean``, or comes from its support or sampler. `x` has the
        form that it had in the fit, except that a frame may stand for a design matrix made by a
        formula. By default it is the fit's own. All the problems of a batch share one `x`.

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
        return predict(self._fit, x, fn)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, without the model or the data, to a file that `load` reads.

        The file is replaced atomically. docs/file-format.md specifies it.
        """
        from mlejax._api.saving import save  # which builds on Fit

        save(self._fit, path)
