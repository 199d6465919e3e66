"""Maximum likelihood from a plain JAX log-density, for one fit or millions."""

from mlejax._api.parts import information, loglik, score
from mlejax._errors import ConvergenceWarning, InputError
from mlejax._likelihood import constraints, support
from mlejax._likelihood.model import Model
from mlejax._numerics import special

__all__ = [
    "ConvergenceWarning",
    "InputError",
    "Model",
    "constraints",
    "information",
    "loglik",
    "score",
    "special",
    "support",
]
