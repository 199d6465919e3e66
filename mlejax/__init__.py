"""Maximum likelihood from a plain JAX log-density, for one fit or millions."""

from mlejax._api.fit import Fit
from mlejax._api.fitting import fit, fit_batch
from mlejax._api.parts import information, loglik, score
from mlejax._api.simulate import logcdf, logsf, simulate
from mlejax._errors import ConvergenceWarning, InputError
from mlejax._likelihood import constraints, support
from mlejax._likelihood.model import Model
from mlejax._numerics import special
from mlejax._solve import directions, steps
from mlejax._solve.protocol import Method
from mlejax._solve.status import Status

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "Method",
    "Model",
    "Status",
    "constraints",
    "directions",
    "fit",
    "fit_batch",
    "information",
    "logcdf",
    "loglik",
    "logsf",
    "score",
    "simulate",
    "special",
    "steps",
    "support",
]
