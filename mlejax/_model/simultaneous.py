"""A model of several data sets, whose parts share parameters by their names."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from mlejax._core.errors import InputError
from mlejax._model.model import Model
from mlejax._model.space import Space
from mlejax._model.units import Several


@dataclasses.dataclass(frozen=True)
class Sum:
    """The log-likelihood of all the parts, for a `y` and an `x` that are dicts by part."""

    members: tuple[tuple[str, Model], ...]
    separate: tuple[str, ...]

    def __call__(self, params: Any, y: Any, x: Any = None) -> Any:
        y, x = jax.tree.map(jnp.asarray, (y, x))
        return jnp.sum(Several(Simultaneous(self, joint=True)).contributions(params, y, x, None))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simultaneous(Model):
    """What `simultaneous` returns. Its `logpdf` is a `Sum`, which holds the parts."""

    logpdf: Sum
    _units: ClassVar[type[Several]] = Several

    @property
    def parts(self) -> dict[str, Model]:
        return dict(self.logpdf.members)

    @property
    def separate(self) -> tuple[str, ...]:
        return self.logpdf.separate

    @property
    def _has_many_modes(self) -> bool:
        return any(getattr(part, "_has_many_modes", False) for part in self.parts.values())

    def mapped(self, change: Callable[[str, Model], Model]) -> "Simultaneous":
        """The same, with ``change(name, part)`` in the place of each part."""
        members = tuple((name, change(name, part)) for name, part in self.logpdf.members)
        new = object.__new__(Simultaneous)
        vars(new).update(self.__getstate__(), logpdf=Sum(members, self.separate))
        return new

    def view(self, params: Any, part: str) -> dict[str, Any]:
        """`params` as one part sees them."""
        return _view(params, part, tuple(self.parts), self.separate)

    def space_of(self, space: Space, part: str) -> tuple[Space, np.ndarray]:
        """The space of that view, and a mask of its entries in the whole `theta`."""
        return _space_of(space, part, tuple(self.parts), self.separate)

    def by_part(self, argument: str, value: Any, *, whole: bool = False) -> dict[str, Any]:
        """An argument that is a dict by part; with None for a part left out, unless `whole`."""
        names = list(self.parts)
        if not isinstance(value, Mapping) and (whole or value is not None):
            raise InputError(
                f"{argument} is of type {type(value).__name__}, and the model has several parts. "
                f"Pass a dict by part, with the keys {names}."
            )
        for name in value or ():
            if name not in names:
                raise InputError(f"{argument} names {name!r}, but the parts are {names}.")
        found = {name: (value or {}).get(name) for name in names}
        if whole and (absent := [name for name in names if found[name] is None]):
            raise InputError(
                f"{argument} has nothing for the part {absent[0]!r}. Give each part's."
            )
        return found

    def __repr__(self) -> str:
        return f"simultaneous({list(self.parts)}, separate={list(self.separate)})"


@contextlib.contextmanager
def in_part(name: str | None) -> Iterator[None]:
    """A scope whose refusals name the part, if there is one."""
    try:
        yield
    except InputError as error:
        if name is not None and not str(error).startswith("In the part"):
            error.args = (f"In the part {name!r}: {error}",)
        raise


def _view(params: Any, part: str, parts: tuple[str, ...], separate: tuple[str, ...]) -> Any:
    if not isinstance(params, Mapping):
        raise InputError("The parts of a model share parameters by name. Make params a dict.")
    for name in separate:
        if name not in params:
            raise InputError(f"separate names {name!r}, but the parameters are {list(params)}.")
        if not isinstance(params[name], Mapping) or not params[name].keys() <= set(parts):
            raise InputError(
                f"{name!r} is separate, so it has a value for each part that uses it. Give a dict "
                f"whose keys are among {list(parts)}."
            )
    return {
        name: value[part] if name in separate else value
        for name, value in params.items()
        if name not in separate or part in value
    }


@functools.lru_cache(maxsize=1024)
def _space_of(
    space: Space, part: str, parts: tuple[str, ...], separate: tuple[str, ...]
) -> tuple[Space, np.ndarray]:
    positions = space.tree.unflatten(range(len(space.leaves)))
    own, tree = jax.tree.flatten(_view(positions, part, parts, separate))
    if not own:
        raise InputError(
            f"The part {part!r} has no parameters. Give it a value of {separate[0]!r}."
        )
    sizes = [leaf.free.size for leaf in space.leaves]
    mask = np.repeat(np.isin(np.arange(len(sizes)), own), sizes)
    return Space(tree, tuple(space.leaves[at] for at in own)), mask
