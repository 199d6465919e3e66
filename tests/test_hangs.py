"""No density, size or thread of the user's makes a fit wait for ever."""

import os
import pathlib
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from mlejax._jaxpr import factorisations
from mlejax._jaxpr.factorisations import FACTORISATIONS, undivided


@pytest.mark.parametrize(
    "case",
    [
        "many_coefficients",
        "many_runaways",
        "a_density_that_factors_a_matrix",
        "the_users_own_threads",
        "traced_fits_in_threads",
        "a_density_that_takes_a_fourier_transform",
    ],
)
def test_a_batch_ends(case):
    # On two cores, two calls that wait for the pool are enough to stop it.
    pin = "import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2]); "
    run = "import runpy; runpy.run_module('tests.hanging', run_name='__main__')"
    command = [sys.executable, "-c", pin * hasattr(os, "sched_setaffinity") + run, case]
    quick = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    subprocess.run(
        command, cwd=pathlib.Path(__file__).parents[1], env=quick, timeout=300, check=True
    )


def test_every_factorisation_of_this_jax_is_known():
    names = {value.name for name, value in vars(lax.linalg).items() if name.endswith("_p")}
    without_lapack = {"cholesky_update", "lu_pivots_to_permutation", "symmetric_product"}
    assert "cholesky" in names and names - without_lapack <= FACTORISATIONS


def nested(a):
    """Factorisations inside each kind of equation that holds a jaxpr."""
    b = a[:, 0]
    looped = lax.while_loop(lambda c: c[0, 0] > 1.5, lambda c: jnp.linalg.cholesky(c @ c.T) / 2, a)
    scanned = lax.scan(lambda c, _: (c, jnp.linalg.eigvalsh(c)), a, length=2)[1]
    chosen = lax.switch(0, [jnp.linalg.inv, jnp.transpose], a)
    slope = jax.grad(lambda a: jnp.linalg.slogdet(a)[1] + jnp.linalg.solve(a, b)[0])(a)
    bands = lax.linalg.tridiagonal_solve(b.at[0].set(0), b + 50, b.at[-1].set(0), a)
    rest = jax.checkpoint(jnp.linalg.qr)(a)[1], jnp.linalg.svdvals(a)
    return looped, scanned, chosen, slope, bands, rest


def largest_batch(function, a):
    text = jax.jit(function).lower(a).as_text()
    shapes = re.findall(r"custom_call @lapack.*: \(tensor<([\dx]+)xf64>", text)
    assert len(shapes) > 6
    return max(np.prod([int(n) for n in shape.split("x")[:-2]]) for shape in shapes)


@pytest.mark.parametrize(("order", "most"), [(5, 15), (14, 1)])
def test_batched_calls_become_loops_with_the_same_results(order, most, monkeypatch):
    monkeypatch.setattr(factorisations, "_DIVIDES", True)
    root = np.random.default_rng(0).normal(size=(2, 19, order, order))
    a = root @ root.swapaxes(-1, -2) + order * np.eye(order)
    plain = jax.vmap(jax.vmap(nested))
    with jax.enable_x64(True):
        assert largest_batch(plain, a) == 38
        expected = jax.jit(lambda a: lax.map(nested, a))(a[1])
        for guarded in undivided(plain), jax.vmap(jax.vmap(undivided(nested, for_vmap=True))):
            assert largest_batch(guarded, a) <= most
            found = jax.jit(guarded)(a)
            for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
                np.testing.assert_allclose(ours[1], theirs, atol=1e-10)
