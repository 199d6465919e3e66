"""Concentration: parameters that have a closed form, given the rest, are not searched."""

import dataclasses
from collections.abc import Callable
from typing import Any

from mlejax._core.errors import InputError
from mlejax._core.functions import Function
from mlejax._solve.protocol import Method


@dataclasses.dataclass(frozen=True)
class Concentrated:
    """Maximise l(φ, ψ̂(φ)) over φ alone, where ψ̂(φ) maximises the likelihood for given φ.

    Pass it as ``method=``. The verdict and the standard errors come from the full likelihood.
    Source: Storvik (2016), *Numerical optimization of likelihoods*.

    Args:
        fn: ``fn(params, y)`` or ``fn(params, y, x)`` takes all the rows of one problem, and returns
            a dict of the parameters ψ. It must not read them from `params`. For a fit with
            weights it needs a ``weights`` keyword. A parameter in ``fixed`` stays fixed.
        method: How to search over the rest: anything else that ``method=`` takes.

    Example:
        >>> import jax.numpy as jnp, mlejax as mle
        >>> def normal(p, y):
        ...     return -(jnp.log(p["var"]) + (y - p["mean"]) ** 2 / p["var"]) / 2
        >>> method = mle.Concentrated(lambda p, y: {"var": jnp.mean((y - p["mean"]) ** 2)})
        >>> fit = mle.fit(normal, [1, 2, 6], init={"mean": 0, "var": 1}, method=method)
        >>> print(round(fit.params["mean"], 6), round(fit.params["var"], 6))
        3.0 4.666667
    """

    fn: Callable[..., Any]
    method: Any = "auto"

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise InputError(
                f"Concentrated: fn is {self.fn!r}. Pass a function fn(params, y) that returns a "
                "dict of the parameters that have a closed form."
            )
        if isinstance(self.method, Concentrated):
            raise InputError(
                "Concentrated: method is Concentrated too. Return all the parameters from one fn."
            )


@dataclasses.dataclass(frozen=True)
class OverTheRest(Method):
    """What `Concentrated` resolves to."""

    _closed_form: Any = None  # type: ignore[misc]
    _safeguarded: bool = False  # type: ignore[misc]

    @classmethod
    def of(cls, method: Method, fn: Callable[..., Any]) -> "OverTheRest":
        return cls(
            method.direction,
            method.step,
            _closed_form=Function(fn),
            _safeguarded=method._safeguarded,
        )
