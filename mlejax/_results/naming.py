"""Parameters by their names."""

import functools
from typing import Any

import numpy as np

from mlejax._inference.delta import Quantity, flat_params
from mlejax._inputs.start import check_names
from mlejax._model.space import Space


def at_entries(entries: np.ndarray, params: Any) -> Any:
    """These entries of `theta`, as a function of the parameters."""
    return flat_params(params)[entries]


def by_name(space: Space, fn: Any) -> Quantity:
    """The quantity of a function of the parameters, of one of their names, or of a list."""
    names = [fn] if isinstance(fn, str) else fn
    if not (isinstance(names, list | tuple) and set(map(type, names)) == {str}):
        return Quantity.of(space, fn)
    places = {name: at for at, name in enumerate(space.names)}
    check_names("The call", names, places)
    entries = np.reshape([places[name] for name in names], np.shape(fn))
    return Quantity.of(space, functools.partial(at_entries, entries)).labelled(list(names))
