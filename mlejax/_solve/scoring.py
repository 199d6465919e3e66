"""Fisher's scoring and BHHH: Newton's direction with a matrix that is never indefinite."""

import dataclasses
import numbers
from collections.abc import Hashable
from typing import Any, ClassVar

from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.keys import array_key
from mlejax._core.point import Point
from mlejax._core.roots import solve_root
from mlejax._core.seeds import Sampling, read_seed
from mlejax._solve.protocol import Direction


class _ByRoot(Direction):
    def update(self, state: Any, point: Point) -> tuple[Array, Any]:
        assert point.root is not None
        return solve_root(point.root, point.gradient), state


@dataclasses.dataclass(frozen=True)
class Scoring(_ByRoot):
    """h = I⁻¹g, with I the expected information, solved by QR in least-squares form.

    On a normal density this is Gauss-Newton, and on a GLM's it is IRLS. The model needs a support
    or a sampler. `draws` and `seed` are those of `mle.information`; the same random numbers serve
    every step. A penalty adds the convex part of its Hessian to I. Source: Fisher (1925); Osborne,
    *Least squares methods in maximum likelihood problems*.

    >>> Scoring(draws=500)
    Scoring(draws=500, seed=0)
    """

    draws: int | None = None
    seed: Any = dataclasses.field(default=0, compare=False)
    _seed_key: Hashable = dataclasses.field(init=False, repr=False)

    curvature: ClassVar[str | None] = "expected"

    def __post_init__(self) -> None:
        whole = isinstance(self.draws, numbers.Integral) and not isinstance(self.draws, bool)
        if self.draws is not None and not (whole and self.draws > 0):
            raise InputError(f"Scoring: draws is {self.draws!r}. Give a positive whole number.")
        # A plain seed is left unread, so that building the method starts no backend.
        plain = type(self.seed) is int and abs(self.seed) < 2**63
        if not plain:
            read_seed(self.seed)
        object.__setattr__(self, "_seed_key", self.seed if plain else array_key(self.seed))

    def _sampling(self) -> Sampling:
        return Sampling(self.draws, self.seed, self._seed_key)


@dataclasses.dataclass(frozen=True)
class BHHH(_ByRoot):
    """h = (Σ wᵢsᵢsᵢᵀ)⁻¹g, with sᵢ the score of row i, solved by QR in least-squares form.

    It needs first derivatives only, and is fast if the model fits and the rows are many. Source:
    Berndt, Hall, Hall and Hausman (1974).

    >>> BHHH()
    BHHH()
    """

    curvature: ClassVar[str | None] = "opg"
