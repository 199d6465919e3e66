"""A model: a log-density, and what else is known about it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.keys import by_value
from mlejax._core.reach import Settled
from mlejax._model.row import Density, form_of
from mlejax._model.support import Support
from mlejax._model.transforms import Constraint


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A log-density log f(y | x; params) written in JAX, and what else is known about it.

    The log-likelihood is Σᵢ wᵢ · logpdf(params, yᵢ, xᵢ). A model is immutable, and models with
    the same code share their compiled programs. Each call reads the functions' globals and
    closures afresh, and a `Fit` keeps the values of its own time.

    Args:
        logpdf: ``logpdf(params, y)`` or ``logpdf(params, y, x)``: the log-density of one row.
        constraints: Members of ``mle.constraints``, as a pytree prefix of ``params``. A dict may
            leave out free parameters, and ``{index: bound}`` bounds single elements of a vector.
        support: Where ``y`` lives, from ``mle.support``; for expectations and simulation.
        sampler: ``sampler(key, params)`` or ``sampler(key, params, x)`` draws one ``y``.
        init: The default start: a pytree, or a JAX function ``init(y)`` or ``init(y, x)`` of one
            problem's data. If the function has a ``given`` keyword, it receives the user's partial
            start; if it has a ``weights`` keyword, the rows' weights. Either may be None.
        joint: ``logpdf`` takes all rows at once, and returns the total or a vector of
            contributions. If it has a ``weights`` keyword, it is given the weights.
        normalize: ``logpdf`` is known up to a constant, found by integrating over ``support``.
            The model's ``logpdf`` attribute then includes it.
        logcdf: The log distribution function, called like ``logpdf``.
        logsf: The log survival function, called like ``logpdf``.

    Example:
        >>> import jax.numpy as jnp, mlejax as mle
        >>> def exponential(params, t):
        ...     return jnp.log(params["rate"]) - params["rate"] * t
        >>> model = mle.Model(exponential, constraints=mle.constraints.positive, init={"rate": 1})
        >>> print(round(mle.fit(model, [1.0, 2.0, 3.0]).params["rate"], 6))
        0.5
    """

    logpdf: Callable[..., Any]
    _: dataclasses.KW_ONLY
    constraints: Any = None
    support: Support | None = None
    sampler: Callable[..., Any] | None = None
    init: Any = None
    joint: bool = False
    normalize: bool = False
    logcdf: Callable[..., Any] | None = None
    logsf: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for name in ("logpdf", "sampler", "logcdf", "logsf"):
            value = getattr(self, name)
            if not callable(value) and (value is not None or name == "logpdf"):
                raise InputError(f"{name} must be a function, not {value!r}.")
        for name in ("joint", "normalize"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        for leaf in jax.tree.leaves(self.constraints):
            if isinstance(leaf, Support):
                raise InputError(
                    f"constraints holds the support {leaf!r}, which is for y. Use members of "
                    "mle.constraints for parameters."
                )
            if not isinstance(leaf, Constraint):
                raise InputError(
                    f"constraints holds {leaf!r}, which is no constraint. Use members of "
                    "mle.constraints, such as positive or interval(0, 1)."
                )
        if self.support is not None and not isinstance(self.support, Support):
            raise InputError(
                f"support is {self.support!r}. Use a member of mle.support, such as "
                "mle.support.positive; mle.constraints is for parameters."
            )
        if self.normalize:
            if self.support is None or self.joint:
                raise InputError(
                    "normalize=True integrates one row's logpdf over its support. Give support=, "
                    "and leave out joint=True."
                )
            kernel = self.logpdf.bare.logpdf if isinstance(self.logpdf, Normalized) else self.logpdf
            object.__setattr__(self, "logpdf", Normalized(Model(kernel, support=self.support)))
        # Copies, so that a later change to the caller's dicts cannot reach the model.
        object.__setattr__(self, "constraints", _copy(self.constraints))
        object.__setattr__(self, "init", _copy(self.init))

    @functools.cached_property
    def _identity(self) -> Hashable:
        """What a compiled program depends on. The start is an argument, and so no part of it."""
        leaves, tree = jax.tree.flatten(self.constraints)
        # A ready-made model's mean follows from the rest, but for any values that it closes over.
        mean = own if isinstance(own := vars(self).get("mean"), Settled) else None
        total = vars(self).get("_total")
        functions = map(by_value, (self.logpdf, self.sampler, self.logcdf, self.logsf, mean, total))
        return *functions, tuple(leaves), tree, self.support, self.joint, self.normalize

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_identity"}

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        """Whether the two define the same likelihood, whatever their default starts."""
        return isinstance(other, Model) and self._identity == other._identity


@dataclasses.dataclass(frozen=True)
class Normalized:
    """The log-density of `bare`, less the log of its integral; NaN if that cannot be found."""

    bare: Model

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """Lets `inspect.signature` see whether the density takes x."""
        return self.bare.logpdf

    def __call__(self, params: Any, y: Any, *x: Any) -> Any:
        value = self.bare.logpdf(params, y, *x)
        return value - Density(self.bare, params, x[0] if x else None, form_of(y)).log_mass()[0]


def _copy(tree: Any) -> Any:
    # By hand, because JAX would sort the keys, and tables follow the user's order.
    if type(tree) is dict:
        return {key: _copy(value) for key, value in tree.items()}
    if type(tree) is list:
        return [_copy(value) for value in tree]
    return tree.copy() if isinstance(tree, np.ndarray) else tree
