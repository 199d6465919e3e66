"""Maximum likelihood from a plain JAX log-density, for one fit or millions."""

from mlejax import constraints, directions, plot, special, steps, support
from mlejax._api.check import check
from mlejax._api.fit import Fit
from mlejax._api.fitting import fit, fit_batch
from mlejax._api.groups import fit_groups
from mlejax._api.loaded import load
from mlejax._api.multistart import multistart
from mlejax._api.parts import information, loglik, score
from mlejax._api.simulate import log_probability, logcdf, logsf, simulate, simulate_batch
from mlejax._api.simultaneous import simultaneous
from mlejax._api.study import study
from mlejax._core.errors import ConvergenceWarning, InputError
from mlejax._core.options import options
from mlejax._core.status import Status
from mlejax._inputs.design import design
from mlejax._inputs.streams import Block
from mlejax._model.effects.marginal import marginal
from mlejax._model.model import Model
from mlejax._report.versions import show_versions
from mlejax._results.comparison import compare
from mlejax._results.hypotheses import lr_test, score_test
from mlejax._results.table import table
from mlejax._solve.concentration import Concentrated
from mlejax._solve.protocol import Method
from mlejax._version import __version__ as __version__

# The ready-made models are written with the names above.
# isort: split
from mlejax import models

__all__ = [
    "Block",
    "Concentrated",
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "Method",
    "Model",
    "Status",
    "check",
    "compare",
    "constraints",
    "design",
    "directions",
    "fit",
    "fit_batch",
    "fit_groups",
    "information",
    "load",
    "log_probability",
    "logcdf",
    "loglik",
    "logsf",
    "lr_test",
    "marginal",
    "models",
    "multistart",
    "options",
    "plot",
    "score",
    "score_test",
    "show_versions",
    "simulate",
    "simulate_batch",
    "simultaneous",
    "special",
    "steps",
    "study",
    "support",
    "table",
]
