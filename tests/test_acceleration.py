"""The default method's shortcuts end where Newton's steps do, in fewer passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import mlejax as mle
from mlejax._jaxpr.rewriting import rewrite_rows
from tests import densities as d


@pytest.mark.parametrize(("size", "spared"), [(3, 0.3), (24, 1.5)])
def test_fewer_steps_to_the_same_maximum(size, spared):
    rng = np.random.default_rng(size)
    x = rng.standard_normal((400, size))
    y = (rng.logistic(size=(40, 400)) < rng.normal(0, size**-0.5, (40, size)) @ x.T) * 1.0
    fast, plain = (
        mle.fit_batch(d.logit, y, x, init={"beta": np.zeros(size)}, method=method)
        for method in ("auto", "newton")
    )
    assert fast.n_steps.mean() < plain.n_steps.mean() - spared
    assert_allclose(fast.params["beta"], plain.params["beta"], atol=1e-11)
    assert_allclose(fast.stderr()["beta"], plain.stderr()["beta"], rtol=1e-6)


def test_log_gamma_takes_its_short_form_only_if_every_row_allows():
    def row(shift, y):
        return jax.lax.lgamma(y + shift), jax.lax.digamma(y + shift)

    def rows(shift, y):
        return rewrite_rows(row, (None, 0), len(y), lambda terms: terms, shift, y)

    y = np.arange(6.0)
    with jax.enable_x64(True):
        mapped = jax.jit(jax.vmap(rows, (0, None)))
        assert "cond" in str(jax.make_jaxpr(mapped)(jnp.ones(2), y))
        for shifts in [0.3, 7.5], [0.3, -2.5], [0.3, np.inf]:
            x = y + np.array(shifts)[:, None]
            expected = special.gammaln(x), special.digamma(x)
            assert_allclose(mapped(jnp.array(shifts), y), expected, rtol=1e-13)
