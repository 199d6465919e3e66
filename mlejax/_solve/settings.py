"""Check the settings of directions and step rules."""

import numbers
from typing import Any

from mlejax._core.errors import InputError


def check_between(rule: Any, name: str, lo: float, hi: float) -> None:
    """Refuse a setting outside the open interval, and store it as a plain float."""
    value = getattr(rule, name)
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) and lo < float(value) < hi):
        raise InputError(
            f"{type(rule).__name__}: {name} is {value!r}. Choose one between {lo:g} and {hi:g}."
        )
    object.__setattr__(rule, name, float(value))
