"""The solver and the verdict alone, on closed forms in NumPy. Nothing is traced or compiled."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mlejax._core.arrays import on_host, xp
from mlejax._core.curvature import Dense, Operator, Root
from mlejax._core.lanes import Block
from mlejax._core.point import Point
from mlejax._core.status import UNDECIDED, Status
from mlejax._solve.examine import examinable, examine
from mlejax._solve.loop import Limits
from mlejax._solve.methods import _NAMED, AUTO
from mlejax._solve.search import search

LIMITS = Limits(np.float64(1e-12), np.int32(1000))


class ClosedForm:
    """An `Evaluator` of ``form(a, b)``: the value, its two slopes, and its Hessian aa, ab, bb."""

    size, dtype, free, has_edges = 2, np.dtype(float), np.ones(2, bool), False

    def __init__(self, form, origin, ends=((0, 0), (0, 0))):
        self.form, self.origin, self.ends = form, xp.asarray(origin, float), np.array(ends, bool)

    def point(self, u):
        value, *parts = (part + 0 * u[0] for part in self.form(u[0], u[1]))
        hessian = xp.stack([xp.stack(parts[2:4]), xp.stack(parts[3:])])
        return Point(u, value, xp.stack(parts[:2]), abs(value), 0 * value, -hessian)

    def points(self, curvature, sampling=None):
        return self.point if curvature else lambda u: self.point(u)._replace(information=None)

    def in_basis(self, origin, basis, offset):
        if basis is None:
            return self.point(origin)
        at = self.point(origin + basis @ offset)
        information = basis.T @ at.information @ basis
        return at._replace(position=offset, gradient=at.gradient @ basis, information=information)

    def value(self, u):
        return self.point(u).value, self.point(u).magnitude

    def along(self, u, move):
        return self.point(u).gradient @ move, -(move @ self.times(u, move))

    def times(self, u, vector):
        return self.point(u).information @ vector

    def start(self):
        return self.origin

    def mean_weight(self):
        return None

    def jacobian(self, u):
        return np.eye(2)

    def is_feasible(self, u):
        return np.True_

    def theta(self, u):
        return u

    lift = unconstrain = theta


def solve(form, origin, method=AUTO, limits=LIMITS, **options):
    with on_host():
        objective = ClosedForm(form, origin, **options)
        found = search(method, objective, limits, None, verify=True)
        return examine(objective, examinable(objective, found), limits, may_move=True)


def rosenbrock(a, b):
    gap = b - a**2
    value = -((1 - a) ** 2) - 100 * gap**2
    return value, 2 * (1 - a) + 400 * a * gap, -200 * gap, 400 * gap - 800 * a**2 - 2, 400 * a, -200


def asymptote(a, b):
    return -np.exp(-a) - b**2, np.exp(-a), -2 * b, -np.exp(-a), 0, -2


def ridge(a, b):
    return -((a + b - 1) ** 2), *[-2 * (a + b - 1)] * 2, -2, -2, -2


def saddle(a, b):
    return a**2 - a**4 - b**2, 2 * a - 4 * a**3, -2 * b, 2 - 12 * a**2, 0, -2


def unbounded(a, b):
    return a - b**2, 1, -2 * b, 0, 0, -2


@pytest.mark.parametrize("name", [n for n in _NAMED if n not in ("scoring", "bhhh")])
def test_every_method_climbs_rosenbrocks_valley(name, events):
    found = solve(rosenbrock, [-1.2, 1], _NAMED[name])
    assert found.status == Status.CONVERGED
    assert_allclose(found.position, 1, rtol=1e-8)
    assert_allclose(np.linalg.inv(found.factor @ found.factor.T), [[802, -400], [-400, 200]], 1e-4)
    assert events == []


@pytest.mark.parametrize(
    ("form", "options", "status", "involved"),
    [
        (asymptote, {}, Status.DIVERGED, [1, 0]),
        (asymptote, {"ends": ((0, 1), (0, 0))}, Status.BOUNDARY, [1, 0]),
        (unbounded, {}, Status.DIVERGED, [1, 0]),
        (ridge, {}, Status.SINGULAR, [1, 1]),
        (rosenbrock, {"limits": LIMITS._replace(max_steps=np.int32(2))}, Status.MAX_STEPS, None),
        (lambda a, b: (np.log(-a), 0, 0, 0, 0, 0), {}, Status.NONFINITE, [0, 0]),
    ],
)
def test_the_verdict(form, options, status, involved):
    found = solve(form, [0.1, 2], **options)
    assert found.status == status
    assert involved is None or np.sign(found.involved).tolist() == involved


def test_a_vanishing_gain_earns_no_certificate():
    with on_host():
        found = search(AUTO, ClosedForm(asymptote, [40, 0]), LIMITS, None, verify=True)
    assert found.status == UNDECIDED


def test_a_saddle_is_left_though_its_gradient_is_zero():
    found = solve(saddle, [0, 0])
    assert found.status == Status.CONVERGED
    assert_allclose(np.abs(found.position), [0.5**0.5, 0], atol=1e-10)


@pytest.mark.parametrize("form", [rosenbrock, asymptote, ridge, saddle])
def test_lanes_end_as_each_would_alone(form):
    origins, block = np.random.default_rng(0).normal(size=(9, 2)), Block(9)
    together = solve(form, block.lanes(origins))
    for k, origin in enumerate(origins):
        alone = solve(form, origin)
        assert block.stacked(together.status)[k] == alone.status
        assert block.stacked(together.value)[k] == pytest.approx(alone.value, abs=1e-11)


@pytest.mark.parametrize("size", [1, 5, 40])
def test_the_forms_of_a_curvature_agree(size):
    rng = np.random.default_rng(size)
    root = (np.triu(rng.normal(size=(size, size))) / size + np.eye(size)) * np.logspace(-3, 3, size)
    matrix, (gradient, step) = root.T @ root, rng.normal(size=(2, size))
    scale = np.sqrt(np.diag(matrix))
    with on_host():
        for form in Dense(matrix), Root(root):
            assert_allclose(form.diagonal(), scale**2)
            assert_allclose(form.bend(step), step @ matrix @ step)
            assert_allclose(
                form.damped(gradient, scale), np.linalg.solve(matrix + np.diag(scale**2), gradient)
            )
            limited = form.within(gradient, scale, np.float64(0.01), 1e-9, np.True_)
            assert_allclose(np.linalg.norm(scale * limited), 0.01, rtol=1e-8)
            # On the edge, the model's slope is a multiple of the constraint's normal.
            multipliers = (gradient - matrix @ limited) / (scale**2 * limited)
            assert_allclose(multipliers, multipliers[0], rtol=1e-6)
        operator = Operator(lambda vector: matrix @ vector, np.ones(size))
        assert_allclose(operator.bend(step), step @ matrix @ step)
        assert_allclose(np.log10(operator.diagonal()), np.log10(scale**2), atol=1)
