"""Explain the failures of a public call that no check of its arguments could foresee."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

from mlejax._core.errors import InputError

_P = ParamSpec("_P")
_R = TypeVar("_R")

# What other libraries call our options.
_KNOWN_AS = {
    "init": ("start", "start_params", "x0", "p0"),
    "max_steps": ("maxiter", "max_iter", "maxit"),
    "tol": ("tolerance", "gtol", "ftol", "xtol"),
    "weights": ("sample_weight", "freq_weights"),
}
# JAX finds that it lacks a derivative after the density has returned, and says so only in words.
_NO_DERIVATIVE = {
    "while_loop": "Call the loop from the density itself, and not from a custom rule.",
    "igamma_grad_a": "Use mle.special.log_gammainc or log_gammaincc.",
    "Betainc gradient": "Use mle.special.log_betainc or log_betaincc.",
    "callbacks do not support": "Write the callback in jax.numpy, or give it a jax.custom_jvp.",
    "Differentiation rule": "Write that function another way, or give it a jax.custom_jvp.",
    "to a custom_vjp function": "Call it from the density itself, and not from a custom rule.",
}


class UnknownOption(InputError, TypeError):
    """Also a `TypeError`, which is what Python raises for an unknown keyword."""


def entry_point(fn: Callable[_P, _R]) -> Callable[_P, _R]:
    """Raise `InputError` for an unknown keyword, and for a density that has no derivative."""
    options = inspect.signature(fn).parameters
    takes_any = any(option.kind is option.VAR_KEYWORD for option in options.values())

    @functools.wraps(fn)
    def explained(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for name in kwargs:
            if name not in options and not takes_any:
                raise UnknownOption(f"{fn.__name__} has no option {name!r}. {_hint(name, options)}")
        try:
            return fn(*args, **kwargs)
        except InputError:
            raise
        except (ValueError, TypeError, NotImplementedError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            for words, remedy in _NO_DERIVATIVE.items():
                if words in cause:
                    raise InputError(
                        f"JAX cannot differentiate the model twice ({cause}). {remedy}"
                    ) from error
            raise

    return explained


def _hint(name: str, options: Collection[str]) -> str:
    close = [own for own, others in _KNOWN_AS.items() if name in others and own in options]
    close += difflib.get_close_matches(name, list(options), n=1)
    return f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(options)}."
