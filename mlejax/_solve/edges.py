"""Maxima on an edge that no constraint declares, as where a row's Poisson mean touches 0.

A search stalls against such an edge. A logarithmic barrier, weakened in stages, leads along it to
the supremum (Fiacco and McCormick, 1968). The rows whose slack shrinks with the barrier define a
face, on which the likelihood is examined like any other.
"""

from typing import Any

import numpy as np
from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import put_rows, scan
from mlejax._core.evaluator import Evaluator
from mlejax._core.linalg import diagonal, matmul, scale_both
from mlejax._core.point import Point
from mlejax._core.status import Status
from mlejax._solve import criteria
from mlejax._solve.certificate import default_tol
from mlejax._solve.loop import Limits, Loop
from mlejax._solve.methods import AUTO
from mlejax._solve.search import climb
from mlejax._solve.solution import EDGE, Solution


class Face:
    """An objective on the face through `origin`, as far as the examination asks.

    The rows of `across` measure a move off the face. It has no effect but that of a parabola.
    """

    def __init__(self, objective: Evaluator, origin: Array, across: Array, onto: Array) -> None:
        self._inner, self._origin, self._across, self._onto = objective, origin, across, onto

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def _split(self, position: Array) -> tuple[Array, Array]:
        move = position - self._origin
        return self._origin + matmul(self._onto, move), matmul(self._across, move)

    def start(self) -> Array:
        return self._split(self._inner.start())[0]

    def jacobian(self, position: Array) -> Array:
        return matmul(self._inner.jacobian(position), self._onto)

    def value(self, position: Array) -> tuple[Array, Array]:
        on, off = self._split(position)
        value, magnitude = self._inner.value(on)
        return value - xp.sum(off * off) / 2, magnitude

    def along(self, position: Array, move: Array) -> tuple[Array, Array]:
        (on, off), rate = self._split(position), matmul(self._across, move)
        slope, bend = self._inner.along(on, matmul(self._onto, move))
        return slope - xp.sum(off * rate), bend - xp.sum(rate * rate)

    def in_basis(self, origin: Array, basis: Array | None, offset: Array) -> Point:
        columns: Any = np.eye(self.size, dtype=self.dtype) if basis is None else basis
        on, off = self._split(origin if basis is None else origin + matmul(basis, offset))
        rates = matmul(self._across, columns)
        point = self._inner.in_basis(on, matmul(self._onto, columns), xp.zeros_like(offset))
        return point._replace(
            position=offset,
            value=point.value - xp.sum(off * off) / 2,
            gradient=point.gradient - matmul(off, rates),
            information=point.information + matmul(rates.T, rates),  # type: ignore[operator]
        )

    def concluded(self, found: Solution) -> Solution:
        """`found` for the objective itself, with errors that take the face as given."""
        assert found.factor is not None
        rates = matmul(self._across, found.factor)
        shares, axes = xp.linalg.eigh(xp.nan_to_num(matmul(rates.T, rates)))
        factor = xp.where(shares[None, :] > 0.5, 0, matmul(self._onto, matmul(found.factor, axes)))
        pinned = xp.abs(diagonal(self._onto)) < xp.finfo(self.dtype).eps ** criteria.LOOSE_POWER
        on_edge = (found.status == Status.CONVERGED) & xp.any(self._across != 0)
        return found._replace(
            position=self._split(found.position)[0],
            status=xp.where(on_edge, Status.BOUNDARY, found.status).astype(found.status.dtype),
            factor=xp.where(on_edge, xp.where(pinned[:, None], 0, factor), found.factor),
            involved=xp.where(on_edge, EDGE, found.involved).astype(found.involved.dtype),
        )


def find_face(objective: Evaluator, found: Solution, limits: Limits) -> tuple[Face, Solution]:
    """The face that holds the supremum, which may be the whole space; and a solution on it."""
    eps = xp.finfo(objective.dtype).eps
    loop = Loop(AUTO, objective, Limits(default_tol(objective.dtype), criteria.STEPS_PER_ROUND))

    def stage(position: Array, strength: Array) -> tuple[Array, Array]:
        def evaluate(u: Array) -> Point:
            point, barrier = objective.in_basis(u, None, u), objective.barrier(u)
            names = "value", "gradient", "information"
            return point._replace(
                **{k: getattr(point, k) + strength * getattr(barrier, k) for k in names}
            )

        position = climb(loop, evaluate, position).point.position
        return position, position

    strengths = eps**criteria.BARRIER_POWER * criteria.BARRIER_STAGE ** np.arange(3.0, -1, -1)
    position, stages = scan(stage, objective.start(), strengths.astype(objective.dtype))
    gram, pull = objective.touched(stages[-2], position, criteria.SHRUNK_SLACK)
    scale = xp.sqrt(xp.where(diagonal(gram) > 0, diagonal(gram), 1))
    values, vectors = xp.linalg.eigh(scale_both(gram, 1 / scale))
    normal = values > eps**criteria.NORMAL_POWER
    normals = xp.where(normal[None, :] & (diagonal(gram) > 0)[:, None], vectors, 0)
    back, across = normals / scale[:, None], normals.T * scale[None, :]
    # All but a little of the way: on the edge itself the density has no derivative.
    closer = matmul(back, matmul(pull, back) / xp.where(normal, values, 1))
    position = position - (1 - eps**criteria.SLACK_LEFT_POWER) * closer
    onto = np.eye(objective.size, dtype=objective.dtype) - matmul(back, across)

    value, path, moves = objective.value(position)[0], found.path, found.n_steps < limits.max_steps
    moves &= value > found.value - criteria.DISTINCT
    if path is not None:
        entry = xp.where(moves, xp.append(position, value), xp.nan)
        path = put_rows(path, found.n_steps + 1, entry[None])
    position, onto = (
        xp.where(moves, position, found.position),
        xp.where(moves, onto, np.eye(len(onto), dtype=objective.dtype)),
    )
    found = found._replace(position=position, n_steps=found.n_steps + moves, path=path)
    return Face(objective, position, across * moves, onto), found
