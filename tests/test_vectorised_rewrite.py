"""The rewrite keeps a function's meaning and leaves none of the slow primitives."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.extend.core import Var
from jax.scipy import special, stats

from mlejax._jaxpr.rewriting import rewrite
from mlejax._jaxpr.slopes import with_cheap_slopes
from mlejax._jaxpr.tape import Tape

pytestmark = pytest.mark.optimised

SLOW = {"log", "log1p", "pow", "lgamma", "digamma", "polygamma", "erf", "erfc"}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def primitives(function, *args):
    return re.findall(r" = (\w+)", str(jax.make_jaxpr(function)(*args)))


def assert_same(function, *args, wrap=lambda f: f):
    ours, theirs = jax.jit(lambda *a: (wrap(rewrite(function))(*a), wrap(function)(*a)))(*args)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-11, strict=True)


def test_derivatives_of_densities_under_two_maps():
    def density(p, y):
        return (
            stats.nbinom.logpmf(jnp.ceil(y), p, 0.3)
            + stats.t.logpdf(y, p)
            + stats.norm.logcdf(y - p)
            + stats.logistic.logpdf(y, p)
            + special.betaln(p, y)
            - (y / p) ** p
        )

    def terms(p, row):
        second = jax.jacfwd(jax.grad(density))
        return {"value": density(p, row["y"]), "more": (second(p, row["y"]),)}

    def over_both(f):
        return jax.vmap(jax.vmap(f, (0, None)), (None, 0))

    jaxpr = jax.make_jaxpr(rewrite(terms))(1.0, {"y": 2.0}).jaxpr
    varying = set(jaxpr.invars)  # Functions of constants are left for XLA to fold.
    for eqn in jaxpr.eqns:
        if any(isinstance(x, Var) and x in varying for x in eqn.invars):
            assert eqn.primitive.name not in SLOW
            varying.update(eqn.outvars)
    assert_same(terms, np.array([0.7, 2.2, 9.5]), {"y": np.array([0.4, 3.0])}, wrap=over_both)


def test_calls_and_control_flow_are_entered():
    @jax.custom_vjp
    def custom(x):
        return jnp.log(x)

    custom.defvjp(lambda x: (custom(x), x), lambda x, g: (g / x,))

    def function(x):
        _, scanned = lax.scan(lambda c, y: (jnp.log(c + y), c), x, np.arange(1.0, 4.0))
        looped = lax.while_loop(lambda c: jnp.log(c) < 2, lambda c: c + jnp.log1p(c * x), x)
        chosen = lax.cond(x > 2, jnp.log1p, jnp.log, x)
        return scanned, looped, chosen, jax.checkpoint(jnp.log)(x + 1), custom(x + 2)

    assert not SLOW & set(primitives(rewrite(function), 1.0))
    assert_same(function, np.array([1.5, 2.5]), wrap=jax.vmap)


def test_closed_over_tracers_and_broadcasting():
    def outer(x, y):
        return rewrite(lambda z: (z**y, y**z, z[:, :1] ** z[:1], 2.5**z))(x)

    x = np.array([[0.5, 2.0], [3.0, 4.0]])
    expected = x**1.5, 1.5**x, x[:, :1] ** x[:1], 2.5**x
    np.testing.assert_allclose(jax.jit(outer)(x, 1.5), expected, rtol=1e-15)


def test_what_is_unknown_passes_through():
    def function(x, order):
        return (
            jnp.log(x.astype(jnp.float32)),
            jnp.log(x + 1j).imag,
            special.polygamma(order, x),
            special.polygamma(4, x),
            lax.polygamma(jnp.ones(2), x),
            x**order,
            jax.random.uniform(jax.random.key(order)),
            jnp.linalg.solve(jnp.eye(2) + x, jnp.ones(2)),
        )

    used = primitives(rewrite(function), 1.5, 2)
    assert (used.count("log"), used.count("polygamma"), used.count("pow")) == (2, 3, 1)
    assert_same(function, 1.5, 2)


def test_a_users_function_is_not_mistaken_for_jaxs():
    @jax.custom_jvp
    def log_ndtr(x):
        return x + 1

    log_ndtr.defjvps(lambda t, _, x: t)
    assert rewrite(log_ndtr)(1.0) == 2.0
    assert primitives(rewrite(special.log_ndtr), 1.0).count("div") == 2


def test_repeated_work_is_done_once():
    assert primitives(rewrite(lambda x: jnp.sin(x * 2) + jnp.sin(x * 2)), 1.0).count("sin") == 1
    assert primitives(rewrite(lambda x, y: x**y + x ** (y - 1)), 1.0, 1.0).count("div") == 1
    assert rewrite(lambda x: jnp.log(jnp.exp(x)))(1000.0) == 1000.0


def test_the_cheap_slopes_of_logaddexp_keep_their_digits_in_the_tails():
    tape = Tape(jnp.logaddexp, 1.0, 2.0)

    def ours(pair):
        given = dict(zip(tape.inputs, pair, strict=True))
        return tape.run(tape.operations, given, with_cheap_slopes)[tape.output]

    def terms(pair):
        return ours(pair), jax.jacfwd(ours)(pair), jax.jacfwd(jax.jacfwd(ours))(pair)

    values = np.array([-700.0, -1.5, 0.0, 0.3, 40.0, np.nan])
    a, b = (grid.ravel() for grid in np.meshgrid(values, np.r_[values, -np.inf]))
    value, slopes, bends = jax.jit(jax.vmap(rewrite(terms)))(np.stack([a, b], axis=1))
    first, second = scipy.special.expit(a - b), scipy.special.expit(b - a)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(value, np.logaddexp(a, b), rtol=1e-14)
    np.testing.assert_allclose(slopes.T, [first, second], rtol=1e-14, atol=1e-307)
    bend = (first * second)[:, None, None] * np.array([[1, -1], [-1, 1]])
    np.testing.assert_allclose(bends, bend, rtol=1e-14, atol=1e-307)


def test_constants_that_compare_equal_stay_apart():
    assert rewrite(lambda x: (x / 0.0, x / -0.0))(1.0) == (np.inf, -np.inf)


def test_effects_are_neither_merged_nor_dropped():
    def function(x):
        first, second = jax.new_ref(x), jax.new_ref(x)
        first[...] += 1.0
        first[...] += 1.0
        return first[...], second[...]

    assert jax.jit(rewrite(function))(np.float64(1.0)) == (3.0, 1.0)
