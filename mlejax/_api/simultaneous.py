"""`simultaneous`: one likelihood for several data sets."""

from collections.abc import Iterable, Mapping
from typing import Any

from mlejax._core.errors import InputError
from mlejax._inputs.entry import entry_point
from mlejax._inputs.merging import combined
from mlejax._model.model import Model
from mlejax._model.simultaneous import Simultaneous


@entry_point
def simultaneous(parts: Mapping[str, Any], *, separate: str | Iterable[str] = ()) -> Model:
    """A model of independent data sets: ℓ(params) = Σₖ ℓₖ(params) (Pawitan, 2001, ch. 2).

    Its ``y`` is a dict by part, and so are ``x``, ``weights`` and ``cluster``, which may leave
    parts out. An auxiliary measurement is a part with one row. docs/several-data-sets.md has more.

    Args:
        parts: A `Model`, or a bare log-density, for each data set's name. Each is given the whole
            dict ``params``, so parts share a parameter by its name. Their constraints and constant
            starts are merged, and must agree.
        separate: Names that have a value for each part that uses them, as
            ``params["loc"]["treated"]``. A part sees its own under the plain name. In ``init`` and
            ``fixed``, one value stands for all those parts.

    Example:
        >>> import mlejax as mle
        >>> both = simultaneous({"a": mle.models.normal, "b": mle.models.normal}, separate=["loc"])
        >>> mle.fit(both, {"a": [0.0, 2.0], "b": [4.0, 4.0, 6.0, 6.0]})
        <Fit CONVERGED: loc.a=1, loc.b=5, scale=1>
    """
    if not isinstance(parts, Mapping) or not parts or not all(type(key) is str for key in parts):
        raise InputError("parts must be a dict of models, with a string for each data set's name.")
    is_many = isinstance(separate, Iterable) and not isinstance(separate, str)
    names: list[Any] = list(separate) if is_many else [separate]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"separate is {separate!r}. Give a list of the names of parameters.")
    models = {name: _read_part(name, part) for name, part in parts.items()}
    return combined(models, tuple(dict.fromkeys(names)))


def _read_part(name: str, part: Any) -> Model:
    if isinstance(part, Simultaneous):
        raise InputError(f"The part {name!r} has parts of its own. List them all in one dict.")
    if not isinstance(part, Model) and not callable(part):
        raise InputError(f"The part {name!r} is {part!r}. Give an mle.Model or a log-density.")
    return part if isinstance(part, Model) else Model(part)
