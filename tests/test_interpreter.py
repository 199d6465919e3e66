"""NumPy runs a jaxpr as XLA does, alone and in lanes. A new JAX that defeats a rule fails here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special, stats
from numpy.testing import assert_allclose, assert_array_equal

from mlejax._core.seeds import read_seed
from mlejax._jaxpr.interpreter import Interpreted, NeedsCompiling
from mlejax._run.batch import Batch, in_lanes
from tests.quick_compile import once

RNG = np.random.default_rng(0)
LANES = 5
UNARY = "abs acos asin asinh atan cbrt ceil cos cosh exp exp2 expm1 floor log log1p log2 rint sign"
UNARY += " sin sinh sqrt square tan tanh isfinite"
EDGES = np.array([0, -0.5, 1.5, 2.5, -np.inf, np.inf, np.nan, 1e30, -1e30])


def square(a):
    return a @ a.T + jnp.eye(3)


def triangles(a, b, i):
    flags = np.ndindex(2, 2, 2, 2)
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    options = (dict(zip(names, map(bool, own), strict=True)) for own in flags)
    return [lax.linalg.triangular_solve(square(a), b[:3], **own) for own in options]


def loops(a, b, i):
    halved = lambda v: lax.while_loop(lambda c: jnp.abs(c) > 0.1, lambda c: c / 2, v)  # noqa: E731
    scanned = lax.scan(lambda c, row: (c * 0.5 + row, c @ b), a[0], a, reverse=True)
    chosen = lax.switch(i[0], [jnp.sin, jnp.cos, lambda v: v * a[0, 0]], b)
    return halved(a[0, 0]), jax.vmap(halved)(b[0]), scanned, chosen


def derivatives(a, b, i):
    def total(a):
        log_det = jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(square(a)))))
        return log_det + jax.nn.logsumexp(a[i % 3] @ b) + jnp.sum(special.log_ndtr(a[1:, ::2]))

    return jax.hessian(total)(a)


# Functions of a (3, 4) and a (4, 3) matrix, and of integers that may be out of range.
CASES = {
    "unary": lambda a, b, i: [getattr(jnp, n)(jnp.append(a, EDGES[:7])) for n in UNARY.split()],
    "binary": lambda a, b, i: (
        [f(a, b.T) for f in (jnp.maximum, jnp.minimum, jnp.fmod, jnp.atan2, jnp.logaddexp)],
        [jnp.abs(a) ** b.T, a**3, a**-2, a**0, lax.rsqrt(a), jax.nn.sigmoid(50 * a)],
        [a < b.T, (a > 0) ^ (b.T > 0), ~(a >= 0) | (a == a), lax.clamp(-0.5, a, 0.5)],
    ),
    "integers": lambda a, b, i: (
        [i // 2, i % 3, lax.div(i, i[::-1]), lax.rem(i, i[::-1]), i << 3, i >> 1, ~i, i**2],
        [(a[0, 0] * EDGES).astype(kind) for kind in (np.int32, np.int64, np.uint8, bool)],
        lax.bitcast_convert_type(a, np.int64),
    ),
    "special": lambda a, b, i: (
        [f(jnp.abs(a)) for f in (special.gammaln, special.digamma, special.i0e, special.i1e)],
        [special.erf(a), special.erfc(a), special.erfinv(jnp.tanh(a)), special.polygamma(1, a * a)],
        [f(jnp.abs(a), jnp.abs(b.T)) for f in (special.gammainc, special.gammaincc)],
        special.polygamma(i[:4] % 3, a[0] ** 2),
    ),
    "rearranging": lambda a, b, i: (
        [a.reshape(2, 6), a.T[::-1, 1::2], jnp.broadcast_to(a[:, None], (2, 3, 2, 4)), a[:0]],
        [jnp.concatenate([a, b.T], 1), jnp.stack([a, b.T], 1), jnp.split(a, [1], 1), list(b)],
        lax.pad(a, b[0, 0], [(1, -1, 0), (-1, 2, 1)]),
    ),
    "gather": lambda a, b, i: (
        [a[i], a[:, i], a[i, i[::-1]], a[i[0]], a.at[i].get(mode="fill", fill_value=7.0)],
        [jnp.take_along_axis(a, i[:3, None], 1), jax.vmap(lambda row, k: row[k])(b, i[:4])],
        lax.dynamic_slice(a, (i[0], i[1]), (2, 2)),
    ),
    "scatter": lambda a, b, i: (
        [a.at[i].add(b[None, :, 0]), a.at[:, i].add(1.0, mode="clip"), a.at[i[0]].set(0)],
        [a.at[i, i].mul(2.0), jax.vmap(lambda row, k: row.at[k].set(9))(b, i[:4])],
        lax.dynamic_update_slice(a, b[:2, :2], (i[0], i[1])),
    ),
    "axes": lambda a, b, i: (
        [f(a, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (0, 1, None)],
        [jnp.all(a > -1, 0), jnp.any(a > 1), jnp.argmax(a, 1), jnp.argmin(a), jnp.sum(a > 0)],
        [f(a, 1, reverse=True) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cumlogsumexp)],
        [jnp.sort(a, 0), jnp.argsort(i), lax.sort((i % 2, -i, i), num_keys=2)],
    ),
    "products": lambda a, b, i: (
        [a @ b, a @ b[:, 0], a[0] @ b, a[0] @ b[:, 0], jnp.einsum("ij,jk->ijk", a, b)],
        [jnp.einsum("ij,ji->j", a, b), jnp.tile(a, (6, 6)) @ jnp.tile(b, (6, 6))],
    ),
    "factors": lambda a, b, i: (
        [jnp.linalg.cholesky(square(a)), jnp.linalg.cholesky(square(a) - 2 * jnp.eye(3))],
        [jnp.linalg.eigvalsh(square(a)), jnp.abs(jnp.linalg.qr(b, "r"))],
        linalg.cho_solve((jnp.linalg.cholesky(square(a)), True), b[0]),
    ),
    "densities": lambda a, b, i: [
        jax.hessian(lambda v, f=f: jnp.sum(f(v * v, 2.5, 0.3)))(a[0])
        for f in (stats.norm.logcdf, stats.cauchy.logsf, stats.gamma.logsf)
    ],
    "of_pi": lambda a, b, i: (
        [getattr(lax, name)(9 * a) for name in ("sinpi", "cospi") if hasattr(lax, name)]
        + [special.betainc(a * a, b.T**2, jax.nn.sigmoid(a))]
    ),
    "triangles": triangles,
    "loops": loops,
    "derivatives": derivatives,
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("mapped", [(True, True, True), (True, False, False), (False, True, True)])
def test_a_program_gives_what_xla_gives(name, mapped):
    fn, stacks = CASES[name], RNG.normal(size=(2, LANES, 12))
    arrays = (
        stacks[0].reshape(-1, 3, 4),
        stacks[1].reshape(-1, 4, 3),
        RNG.integers(-5, 6, (LANES, 6)),
    )
    leaves = [a if own else a[0] for a, own in zip(arrays, mapped, strict=True)]
    expected = once(jax.vmap(fn, [0 if own else None for own in mapped]), *leaves)
    with jax.enable_x64():
        program = Interpreted(fn, [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in arrays])
    batch = Batch(leaves, mapped)
    found = map(jax.tree.leaves, (expected, in_lanes(program, batch), program(batch.one(2).tree)))
    for whole, together, alone in zip(*found, strict=True):
        assert together.dtype == alone.dtype == whole.dtype
        close = assert_array_equal if whole.dtype.kind != "f" else assert_close
        close(together, whole), close(alone, whole[2])


def assert_close(ours, theirs):
    assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("seed", [0, 7, -3, 2**63 + 5])
def test_random_integers_are_those_of_jax(seed):
    def draw(key, number):
        key = jax.random.fold_in(key, number)
        return [jax.random.randint(key, (2, 9), 0, 189, kind) for kind in (np.int32, np.int64)]

    with jax.enable_x64():
        key, numbers = read_seed(seed), np.arange(4, dtype=np.int32)
        assert key == jax.random.key(seed - 2**64 * (seed >= 2**63))
        program = Interpreted(draw, [key, numbers[0]])
        ours = in_lanes(program, Batch([key, numbers], (False, True)))
        assert_array_equal(ours, once(jax.vmap(draw, (None, 0)), key, numbers))


@pytest.mark.parametrize(
    "fn",
    [
        lambda a: jnp.fft.fft(a).real,
        lambda a: jax.debug.print("{}", a) or a,
        lambda a: lax.while_loop(lambda v: v[0] < 1e12, lambda v: v + 1, a),
        lambda a: lax.scan(lambda v, _: (jnp.sin(v), None), a, length=10**8)[0],
    ],
)
def test_what_numpy_cannot_do_in_time_is_left_to_the_compiler(fn):
    a = np.ones(2, np.float32)
    with pytest.raises(NeedsCompiling):
        Interpreted(fn, [a])([a])
