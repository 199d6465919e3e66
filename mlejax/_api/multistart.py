"""`multistart`: the best of many fits to the same data."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mlejax._api import fitting
from mlejax._api.fit import Fit
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64
from mlejax._core.seeds import read_seed
from mlejax._inference import multistart as starts
from mlejax._inputs import problems
from mlejax._inputs.entry import entry_point
from mlejax._results.covariances import is_count


@entry_point
@concrete_float64
def multistart(
    model: Any,
    y: Any,
    x: Any = None,
    *,
    init: Any = None,
    n: int = 32,
    seed: Any = 0,
    in_axes: Mapping[str, Any] | None = None,
    **options: Any,
) -> Fit:
    """The best of `n` fits from different starts; its ``optima`` lists the distinct maxima.

    The first start is `init`. The others are drawn around it, around its fit, and from values
    that the data take, always inside the constraints. Only a ``CONVERGED`` or ``BOUNDARY`` fit can
    be the best, so an unbounded spike never is; if there is none, the result is the fit from
    `init`. `options` are the keywords of `fit`, and `in_axes` makes a batch, as in `fit_batch`.

    >>> import jax.numpy as jnp, mlejax as mle
    >>> def cauchy(loc, y):
    ...     return -jnp.log1p((y - loc) ** 2)
    >>> best = mle.multistart(cauchy, [0.0, 0.1, 50.0, 50.1, 50.2], init=0.0)
    >>> best.optima.params.round(1)
    array([50.1,  0.1])
    """
    if not is_count(n, 1):
        raise InputError(f"n is {n!r}. Give the number of starts, such as 32.")
    options = with_defaults("multistart", options)
    if options["bias_reduction"]:
        raise InputError("multistart compares maxima, and a fit with bias_reduction is none.")
    key, axes = read_seed(seed), None if in_axes is None else problems.read_axes(in_axes)
    first = fitting.fit_quietly(model, y, x, **options | {"init": init, "in_axes": axes})
    if first._facts.space.dimension:
        pilot = dataclasses.replace(first._fitted("multistart"), plan=first._facts.plan)
        estimates, value = starts.trials(pilot, key, int(n))
    else:
        axis = np.ndim(first.status)
        estimates = jax.tree.map(lambda leaf: first._xp.expand_dims(leaf, axis), first._estimates)
        value = estimates.loglik
    best = starts.best(first._xp, estimates, value)
    result = dataclasses.replace(first, _estimates=best, _trials=(estimates, value))
    fitting.warn_about(result)
    return result


def with_defaults(caller: str, options: dict[str, Any]) -> dict[str, Any]:
    """All the keywords of `fit`, with the values in `options` or else their defaults."""
    parameters = inspect.signature(fitting.fit).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    for name in options.keys() - defaults.keys():
        raise InputError(f"{caller} has no keyword {name!r}. It passes on {list(defaults)} to fit.")
    return defaults | options
