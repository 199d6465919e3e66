"""The supports that `mlejax.support` offers, and their kinds."""

import inspect
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlejax._core.errors import InputError

Bound = float | Callable[[Any, Any], Any]

# Every outcome is evaluated at once for a row, and the table is part of the compiled program.
MAX_OUTCOMES = 100_000


class Support:
    """The base class of supports, which are immutable and compare by value."""

    __slots__ = ()


@dataclass(frozen=True, repr=False)
class Range(Support):
    """The real numbers, or the whole numbers if ``discrete``, between two bounds."""

    lo: Bound
    hi: Bound
    discrete: bool

    @property
    def moves(self) -> bool:
        """Whether a bound is a function."""
        return callable(self.lo) or callable(self.hi)

    def bounds(self, params: Any, x: Any = None) -> tuple[Any, Any]:
        """The two bounds for one row."""
        lo, hi = (end(params, x) if callable(end) else end for end in (self.lo, self.hi))
        for name, end in (("lo", lo), ("hi", hi)):
            if end is None or np.shape(end) != ():
                got = "None" if end is None else f"shape {np.shape(end)}"
                raise InputError(
                    f"support: the function given as {name} returned {got}. It is called with "
                    "one row's x and must return one number."
                )
        return lo, hi

    def __repr__(self) -> str:
        if self == real:
            return "real"
        if self == positive:
            return "positive"
        lo, hi = (getattr(end, "__name__", end) for end in (self.lo, self.hi))
        return f"{'integers' if self.discrete else 'interval'}({lo}, {hi})"


@dataclass(frozen=True, repr=False)
class Finite(Support):
    """A list of outcomes, held as bytes so that it is immutable and hashable."""

    content: bytes
    dtype: str
    shape: tuple[int, ...]

    @property
    def values(self) -> np.ndarray:
        """The outcomes along the first axis, read-only."""
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)

    def __repr__(self) -> str:
        shown = self.values.tolist() if self.values.size <= 12 else f"<{self.shape[0]} outcomes>"
        return f"finite({shown})"


real: Support = Range(-math.inf, math.inf, discrete=False)
"""The whole real line."""

positive: Support = Range(0.0, math.inf, discrete=False)
"""The positive real numbers."""


def interval(lo: Bound, hi: Bound) -> Support:
    """The real numbers between ``lo`` and ``hi``, either of which may be infinite.

    >>> pareto = interval(lambda params, x: x["threshold"], float("inf"))
    """
    lo, hi = _bound("interval", "lo", lo), _bound("interval", "hi", hi)
    if not (callable(lo) or callable(hi) or lo < hi):
        raise InputError(f"support.interval: lo ({lo}) must be less than hi ({hi}).")
    return Range(lo, hi, discrete=False)


def integers(lo: Bound = 0, hi: Bound = math.inf) -> Support:
    """The whole numbers from ``lo`` to ``hi``, both included; either may be infinite.

    >>> integers(1)  # counts that cannot be zero
    integers(1.0, inf)
    """
    lo, hi = _bound("integers", "lo", lo), _bound("integers", "hi", hi)
    for name, end in (("lo", lo), ("hi", hi)):
        if not callable(end) and math.isfinite(end) and end != round(end):
            raise InputError(f"support.integers: {name} is {end}; give a whole number.")
    if not (callable(lo) or callable(hi) or lo <= hi):
        raise InputError(f"support.integers: lo ({lo}) must not exceed hi ({hi}).")
    return Range(lo, hi, discrete=True)


def finite(values: ArrayLike) -> Support:
    """The listed outcomes, which are summed exactly.

    The first axis runs over at most 100,000 distinct outcomes. Each is a number or an array, in
    the shape of one row of ``y``. Integers and booleans stay usable as indices.

    >>> finite([[1, 0, 0], [0, 1, 0], [0, 0, 1]])  # one of three categories
    finite([[1, 0, 0], [0, 1, 0], [0, 0, 1]])
    """
    if (count := operator.length_hint(values)) > MAX_OUTCOMES:
        raise InputError(
            f"support.finite: values lists {count:,} outcomes and the limit is "
            f"{MAX_OUTCOMES:,}. Use support.integers(lo, hi), or give the model a sampler."
        )
    try:
        table = np.asarray(sorted(values) if isinstance(values, set | frozenset) else values)
    except (TypeError, ValueError) as error:
        raise InputError(
            "support.finite: values must be a list of numbers, or of arrays of one shape."
        ) from error
    if table.dtype.kind not in "biuf":
        raise InputError(
            f"support.finite: values must be real numbers, not {table.dtype}. "
            "Code categories as 0, 1, 2, ..."
        )
    if table.ndim == 0 or table.size == 0:
        raise InputError("support.finite: values must list at least one outcome, as in [0, 1].")
    if not np.isfinite(table).all():
        raise InputError("support.finite: values holds NaN or infinity; list finite outcomes.")
    table = table.astype({"b": bool, "f": np.float64}.get(table.dtype.kind, np.int64))
    if len(np.unique(table, axis=0)) < len(table):
        raise InputError("support.finite: values repeats an outcome; list each one once.")
    return Finite(table.tobytes(), table.dtype.str, table.shape)


def _bound(owner: str, name: str, end: Any) -> Bound:
    """A checked bound: a float, or a function of two arguments."""
    remedy = "Give a number or a function (params, x) -> bound; x is None without covariates."
    if callable(end):
        try:
            inspect.signature(end).bind(None, None)
        except TypeError as error:
            raise InputError(
                f"support.{owner}: {name} does not take two arguments. {remedy}"
            ) from error
        except ValueError:  # a built-in without a signature
            pass
        return end
    try:
        value = np.asarray(end)
    except (TypeError, ValueError) as error:
        raise InputError(f"support.{owner}: {name} is not a concrete number. {remedy}") from error
    if value.shape != () or value.dtype.kind not in "iuf" or np.isnan(value):
        raise InputError(f"support.{owner}: {name} is {end!r}. {remedy}")
    if value == (math.inf if name == "lo" else -math.inf):
        raise InputError(f"support.{owner}: {name} is {end}, which leaves nothing. {remedy}")
    return float(value)
