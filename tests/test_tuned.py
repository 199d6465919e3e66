"""The tuned path fires on this version of JAX, and gives the answers of plain arithmetic.

A new JAX that defeats a rewrite or a reading of a jaxpr must fail here, and not just run slowly.
"""

import itertools
import re
import types
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats
from numpy.testing import assert_allclose, assert_array_equal

import mlejax as mle
from benchmarks import workloads
from mlejax._core import linalg
from mlejax._inputs.problems import to_fit
from mlejax._jaxpr import rules
from mlejax._jaxpr.layout import LanesLast
from mlejax._jaxpr.rewriting import rewrite
from mlejax._jaxpr.slopes import with_cheap_slopes
from mlejax._jaxpr.tape import Flat, Tape
from mlejax._jaxpr.trial import unrecognised
from mlejax._likelihood.objective import Objective
from mlejax._numerics.gram import shared_gram
from mlejax._numerics.special.beta import log_beta
from mlejax._numerics.vectorised.loops import sum_together
from mlejax._run import compiler
from mlejax._run.runs import Runs, Shares
from mlejax._run.sources import Cutter

pytestmark = pytest.mark.optimised
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def model_of(work):
    return mle.Model(
        work.logpdf, constraints=dict.fromkeys(work.positive, mle.constraints.positive)
    )


@pytest.mark.parametrize(
    "work",
    [
        workloads.workload_a(2100),
        workloads.workload_b(500),
        workloads.workload_c(900),
        workloads.workload_l(130, 200, 12),
        workloads.workload_l(30, 300, 32),
        workloads.workload_l(10, 800, 100),
    ],
    ids=lambda work: work.title,
)
def test_whole_fits_as_users_compile_them(work):
    """JAX's own derivatives say that each estimate is a maximum, and what its errors are."""
    axes = {"y": 0, "init": 0 if work.own_init else None}
    fits = mle.fit_batch(model_of(work), work.y, work.x, init=work.init, in_axes=axes)
    assert fits.converged.all()

    def expansion(params, y):
        theta, unravel = jax.flatten_util.ravel_pytree(params)
        data = (y,) if work.x is None else (y, work.x)

        def total(theta):
            return jnp.sum(jax.vmap(lambda *row: work.logpdf(unravel(theta), *row))(*data))

        return total(theta), jax.grad(total)(theta), jax.hessian(total)(theta)

    values, scores, hessians = map(np.asarray, jax.jit(jax.vmap(expansion))(fits.params, work.y))
    covariances = np.linalg.inv(-hessians)
    errors = np.sqrt(np.diagonal(covariances, 0, 1, 2))
    assert_allclose(fits.loglik, values, rtol=1e-11)
    assert np.max(np.abs((covariances @ scores[..., None])[..., 0]) / errors) < 1e-8
    scales = errors[:, :, None] * errors[:, None, :]
    assert_allclose(fits.cov() / scales, covariances / scales, atol=1e-5)


def problem_of(logpdf, init, x=None, **keywords):
    given = dict.fromkeys(["weights", "fixed", "penalty", "in_axes"]) | keywords
    return to_fit(logpdf, np.ones(8), x, init=init, missing="raise", **given)[0].tree


def count(primitive, function, *args):
    return sum(op.name == primitive for op in Flat(jax.make_jaxpr(function)(*args)).operations)


SLOW = "log", "log1p", "pow", "lgamma", "digamma", "polygamma", "erf", "erfc"


@pytest.mark.parametrize(
    ("logpdf", "divisions"),
    [
        (lambda p, y: jnp.log(p[0] * y + p[1] * p[2]), 2),
        (lambda p, y: jnp.log1p(p[0] * y + p[1] * p[2]), 2),
        (lambda p, y: jnp.logaddexp(p[0] * y, p[1] * p[2]), 2),
        (lambda p, y: jax.nn.log_sigmoid(p[0] * y + p[1] * p[2]), 2),
        (lambda p, y: (p[0] + y) / (p[1] + p[2] * y), 2),
        (lambda p, y: jnp.maximum(p[0] * y, p[1]) * jnp.minimum(p[2], y), 0),
        (lambda p, y: (p[0] * y + p[1]) ** p[2], 3),
        (lambda p, y: special.gammaln(p[0] * y + p[1] * p[2]), 7),
        (lambda p, y: special.digamma(p[0] * y + p[1] * p[2]), 6),
        (lambda p, y: special.erf(p[0] * y + p[1] * p[2]), 1),
        (lambda p, y: special.erfc(p[0] * y + p[1] * p[2]), 1),
        (lambda p, y: stats.norm.logcdf(p[0] * y + p[1] * p[2]), 5),
    ],
)
def test_each_rewrite_fires_in_a_fits_own_derivatives(logpdf, divisions):
    problem, u = problem_of(logpdf, np.ones(3)), np.array([0.7, 1.3, 0.4])
    tuned, dense = (
        Objective(problem, True).points("observed"),
        lambda u: Objective(problem).in_basis(u, None, u),
    )
    names = [op.name for op in Flat(jax.make_jaxpr(tuned)(u)).operations]
    assert not {*SLOW, "custom_jvp_call"} & set(names)
    assert names.count("div") <= divisions and names.count("reduce") == 1
    found, expected = jax.jit(lambda u: (tuned(u), dense(u)))(u)
    for name in "value", "gradient", "information":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    ("predictor", "linear", "direct"),
    [
        (lambda p, x: x @ p, 1, 0),
        (lambda p, x: jnp.dot(p, x), 1, 0),
        (lambda p, x: jnp.sum(x * p), 1, 0),
        (lambda p, x: jnp.einsum("i,i", x, p), 1, 0),
        (lambda p, x: x[:4] @ p[:4] + p[-1] * p[4], 1, 2),
        (lambda p, x: x @ p[::-1], 1, 0),
        (lambda p, x: jnp.prod(x[:3] @ p.reshape(2, 3).T), 2, 0),
        (lambda p, x: jnp.prod(jnp.stack([x[:3] @ part for part in jnp.split(p, 2)])), 2, 0),
        (lambda p, x: x[:2] @ jnp.stack([*p][:2]), 1, 0),
        (lambda p, x: x @ jnp.concatenate([p[3:], p[None][0, :3].copy()]), 1, 0),
        (lambda p, x: jax.jit(jnp.matmul)(x, p), 1, 0),
    ],
)
def test_linear_predictors_are_read_off_the_jaxpr(predictor, linear, direct):
    def logpdf(p, y, x):
        return y * predictor(p, x) - special.gammaln(y + 1)

    found = problem_of(logpdf, np.ones(6), np.ones((8, 6))).predictors
    assert (len(found.linear), len(found.direct), found.has_loops) == (linear, direct, False)
    assert count("lgamma", found.features, 1.0, np.ones(6)) == 1


@pytest.mark.parametrize(
    "loop",
    [
        lambda a: lax.scan(lambda c, _: (c * a, None), a, length=3)[0],
        lambda a: lax.cond(a > 0, lambda: lax.while_loop(lambda c: c < 9, jnp.exp, a), lambda: a),
    ],
)
def test_loops_are_seen(loop):
    assert problem_of(lambda p, y: loop(p * y), 1.0).predictors.has_loops


def cheap_derivatives(function, *args):
    """The value, gradient and Hessian of `function` by the rules that a fit uses."""
    tape = Tape(function, *args)

    def swapped(values):
        given = dict(zip(tape.inputs, values, strict=True))
        return tape.run(tape.operations, given, with_cheap_slopes)[tape.output]

    first = jax.jacfwd(swapped)
    return rewrite(lambda values: (swapped(values), first(values), jax.jacfwd(first)(values)))


def test_the_slopes_of_log_ndtr_keep_their_digits_in_both_tails():
    x = np.array([-1e12, -1e7, -1e3, -50.01, -49.99, -20, -3, -1e-9, 0, 0.5, 6, 30])
    found = jax.jit(jax.vmap(cheap_derivatives(special.log_ndtr, 1.0)))(x[:, None])
    with mpmath.workdps(120):
        ratios = [(mpmath.mpf(a), mpmath.npdf(a) / mpmath.ncdf(a)) for a in x]
        slopes, bends = np.array([(r, -r * (a + r)) for a, r in ratios], float).T
    assert_allclose(found[1].ravel(), slopes, rtol=2e-15)
    assert_allclose(found[2].ravel(), bends, rtol=2e-12)


@pytest.mark.parametrize("x", [0.0, 1e-30, 0.3, 7.0])
def test_the_slopes_of_a_power(x):
    y = np.array([2.0, 2.5, 4.0, *[0.4, -1.5, 1.0] * (x > 0)])
    pairs = np.stack([np.full_like(y, x), y], axis=1)
    value, slopes, bends = jax.jit(jax.vmap(cheap_derivatives(lax.pow, 1.0, 1.0)))(pairs)
    assert_allclose(value, x**y, rtol=1e-14)
    assert_allclose(slopes[:, 0], y * x ** (y - 1), rtol=1e-14)
    log = np.log(x or 1)
    assert_allclose(slopes[:, 1], x**y * log, rtol=1e-14)
    assert_allclose(bends[:, 0, 0], y * (y - 1) * x ** (y - 2), rtol=1e-14)
    assert_allclose(bends[:, 0, 1], x ** (y - 1) * (1 + y * log), rtol=1e-14)


def test_a_negative_base_with_a_fixed_whole_power():
    y = np.array([-3.0, -1.0, 1.0, 3.0])
    options = {"init": {"mean": 1.0}, "fixed": {"power": 4.0}}
    fit = mle.fit(lambda p, y: -((y - p["mean"]) ** p["power"]), y, **options)
    assert_allclose([fit.params["mean"], fit.stderr()["mean"]], [0, 240**-0.5], atol=1e-9)


def test_sums_together_may_be_reordered():
    """Each addition is still a reduction of its own after XLA has simplified the program."""
    y = RNG.normal(size=(5, 64))
    program = compiler.jit(jax.vmap(lambda y: sum_together([y, y * y, jnp.exp(y)])))
    assert_allclose(program(y), [y.sum(1), (y * y).sum(1), np.exp(y).sum(1)], rtol=1e-13)
    text = program.lower(y).compile().as_text()
    assert len(re.findall(r"= f64\[\] reduce\(", text)) == 3


def newton_steps(matrix, vector):
    def step(carry):
        count, vector = carry
        whitener = linalg.whiten(linalg.add_diagonal(matrix, jnp.abs(vector)))
        moved = linalg.times_lower(linalg.lower_times(whitener, vector), whitener)
        return count + 1, jnp.where(linalg.norm(moved) > 0.1, moved, vector / 3)

    return lax.while_loop(lambda carry: linalg.norm(carry[1]) > 1e-3, step, (0, vector))


def positive_definite(count, size):
    root = RNG.normal(size=(count, size, 2 * size))
    return root @ root.swapaxes(1, 2) / size + 2 * np.eye(size)


@pytest.mark.parametrize(("size", "loops"), [(1, 8), (2, 8), (5, 12), (9, None), (20, None)])
def test_lanes_last_equals_vmap_and_split_arrays_share_few_loops(size, loops):
    leaves = positive_definite(24, size), RNG.normal(size=(24, size))
    program = compiler.jit(lambda *a: LanesLast(newton_steps, a, (True, True), size)(a))
    compiled = program.lower(*leaves).compile()
    found, expected = compiled(*leaves), jax.jit(jax.vmap(newton_steps))(*leaves)
    assert_array_equal(found[0], expected[0])
    assert_allclose(found[1], expected[1], rtol=1e-10)
    if loops:
        # The doubled axis exists only inside loops that were kept whole.
        text = compiled.as_text()
        assert not re.search(r"= \w+\[2,24\]\S* fusion\(.*select", text)
        assert 0 < len(re.findall(r"= \(.*\) fusion\(", text)) <= loops


def countdown(steps, vector):
    """A loop of so many steps, with a state of several types that shows any step lost."""

    def step(carry):
        left, odd, vector = carry
        return left - 1, ~odd, 2 * jnp.roll(vector, 1) % 1009 + left

    return lax.while_loop(lambda carry: carry[0] > 0, step, (steps, False, vector))


@pytest.mark.parametrize(("width", "depth", "size"), [(24, 9, 2), (8, 5, 9), (3, 4, 2), (8, 1, 2)])
def test_a_run_gives_each_problem_its_own_result_however_they_straggle(width, depth, size):
    runs = Runs(width, depth)
    program = jax.jit(
        lambda count, skips, *a: runs.run(
            LanesLast(countdown, a, (True, True), size), count, skips, a
        )
    )
    total = 2 * runs.length + 100
    vectors = RNG.integers(1000, size=(total, size)) * 1.0
    # In the last, as many lanes as may pause do so at every turn, which fills the log.
    fullest = np.tile(np.arange(width) < int(0.45 * width), total)[:total]
    for steps in (
        RNG.geometric(0.3, total) - 1,
        np.full(total, 3),
        fullest * RNG.geometric(0.4, total),
    ):
        expected = jax.jit(jax.vmap(countdown))(steps, vectors)
        for first, count in (0, runs.length), (50, runs.length), (7, 1), (total - width, width):
            cutter = Cutter(runs.length)
            parts = (a[first : first + count] for a in (steps, vectors))
            leaves, skips = zip(*itertools.starmap(cutter.around, enumerate(parts)), strict=True)
            for found, own in zip(
                program(np.int32(count), np.array(skips), *leaves), expected, strict=True
            ):
                assert_array_equal(found[:count], own[first : first + count])


def test_the_search_can_pause(monkeypatch):
    turns, turn = [], Runs._turn
    monkeypatch.setattr(Runs, "_turn", lambda *args: turns.append(1) or turn(*args))
    y = RNG.logistic(size=(2000, 41))

    def fitted(y):
        return mle.fit_batch(workloads.logistic, y, init={"loc": 0.3, "scale": 1.2})

    fits, order = fitted(y), RNG.permutation(len(y))[:700]
    others = fitted(y[order])
    assert turns and fits.converged.all() and len(set(fits.n_steps)) > 2
    assert_array_equal(others.n_steps, fits.n_steps[order])
    assert_array_equal(others.cov(), fits.cov()[order])


def test_a_call_holds_one_block_if_that_is_slow(monkeypatch):
    clock = iter(np.cumsum([0, 0.001, 0, 5, 0, 0.001] + [0, 0.001] * 9))
    monkeypatch.setattr("mlejax._run.runs.time", types.SimpleNamespace(perf_counter=clock.__next__))
    shares = list(Shares(range(5, 200), width=10, depth=8, threads=2))
    assert [len(share) for share in shares] == [10, 80, 10, 50, 30, 10, 5]
    assert [at for share in shares for at in share] == list(range(5, 200))


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="JAX's own betaln is short")
@pytest.mark.parametrize("logpdf", [stats.beta.logpdf, stats.t.logpdf, stats.nbinom.logpmf])
def test_a_long_betaln_is_replaced(logpdf):
    problem, theta = (
        problem_of(lambda p, y: logpdf(y / 2 + 0.5, *p), np.ones(2)),
        np.array([3, 0.4]),
    )
    assert len(Flat(jax.make_jaxpr(problem.loglik)(theta)).operations) < 100


def test_log_beta_and_its_derivatives():
    sizes = [1e-9, 0.5, 3.0, 15.9, 16.1, 400.0, 1e7, 1e18]
    pairs = np.array([*itertools.product(sizes, sizes), (-2.5, 7.2), (-20.3, 30.1), (-0.4, -1.3)])

    def expansion(pair):
        first = jax.grad(lambda pair: log_beta(*pair))
        return jnp.array([log_beta(*pair), *first(pair), *jax.jacfwd(first)(pair).ravel()])

    def exact(a, b):
        value = mpmath.re(mpmath.loggamma(a) + mpmath.loggamma(b) - mpmath.loggamma(a + b))
        first, second = ([mpmath.psi(n, x) - mpmath.psi(n, a + b) for x in (a, b)] for n in (0, 1))
        cross = -mpmath.psi(1, a + b)
        return [value, *first, second[0], cross, cross, second[1]]

    with mpmath.workdps(80):
        expected = np.array([exact(*map(mpmath.mpf, pair)) for pair in pairs], float)
    errors = np.abs(jax.jit(jax.vmap(rewrite(expansion)))(pairs) - expected)
    # Beside a small argument the terms are of order 1, and so is their rounding.
    floor = (pairs.min(axis=1) < 16)[:, None] * (pairs[:, [0, 0, 1, 0, 0, 0, 1]] < 16)
    assert np.max(errors / (np.abs(expected) + floor)) < 1e-13
    assert_array_equal(
        jax.jit(log_beta)(np.array([0, 2, np.inf]), np.array([2, np.inf, 3])),
        [np.inf, -np.inf, -np.inf],
    )


def test_a_quotient_near_overflow_is_never_a_wrong_number():
    pairs = np.array([[1e308, 1e308], [3, np.inf], [1e307, 4e307], [1, 0]])
    value = jax.jit(jax.vmap(cheap_derivatives(lax.div, 1.0, 1.0)))(pairs)[0]
    assert value[0] == 1 or np.isnan(value[0])
    assert_allclose(value[1:], [0, 0.25, np.inf], rtol=1e-15)


@pytest.mark.parametrize("size", [1, 7, 12, 13, 16, 41, 161])
def test_whitening_at_every_size(size):
    matrix = positive_definite(1, size)[0]
    whiten = jax.jit(linalg.whiten)
    assert_allclose(whiten(matrix), np.linalg.inv(np.linalg.cholesky(matrix)), atol=1e-14)
    matrix[-1, -1] = -1
    assert not np.isfinite(whiten(matrix)).all()


@pytest.mark.parametrize(("columns", "others"), [(40, None), (5, 3), (1, 1)])
def test_a_shared_design_is_multiplied_by_no_problems_own_weights(columns, others):
    weights, left = RNG.random((9, 700)), RNG.normal(size=(700, columns))
    right = others and RNG.normal(size=(700, others))
    mapped = jax.vmap(shared_gram, (0, None, None))
    expected = np.einsum("kn,ni,nj->kij", weights, left, left if right is None else right)
    assert_allclose(jax.jit(mapped)(weights, left, right), expected, atol=1e-11)
    assert not re.search(r"\[9,700,\d+\]", str(jax.make_jaxpr(mapped)(weights, left, right)))


@pytest.fixture
def fresh_trial():
    compiler._trial.cache_clear()
    yield
    compiler._trial.cache_clear()


def fit_twice():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for _ in range(2):
            fit = mle.fit(lambda mean, y: -((y - mean) ** 2), [1.0, 2.0], init=0.0)
            assert fit.params == pytest.approx(1.5)
    return [str(warning.message) for warning in seen]


def test_the_tuned_path_needs_no_compiler_option(fresh_trial, monkeypatch):
    monkeypatch.setattr(compiler, "_known_options", lambda **_: {})
    assert unrecognised() == [] and compiler.is_tuned() and fit_twice() == []


def test_a_function_that_is_no_longer_recognised_is_reported_once(fresh_trial, monkeypatch):
    monkeypatch.delitem(rules._COMPOSITES, "log_ndtr")
    (message,) = fit_twice()
    assert "does not recognise log_ndtr" in message and compiler.is_tuned()


def test_tuning_that_cannot_be_used_is_reported_once_with_the_reason(fresh_trial, monkeypatch):
    monkeypatch.setattr(rules, "composite_name", lambda eqn: eqn.params["renamed"])
    (message,) = fit_twice()
    assert "is off" in message and "renamed" in message and not compiler.is_tuned()
