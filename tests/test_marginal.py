"""Random effects in a density of one's own, against closed forms and direct integration."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import mlejax as mle

POSITIVE = mle.constraints.positive
RNG = np.random.default_rng(0)
CODES = np.repeat(np.arange(12), [1, 2, 3, 9, 4, 4, 5, 2, 7, 3, 6, 4])[RNG.permutation(50)]
X = {"t": RNG.normal(size=50), "g": np.array(list("abcdefghijkl"))[CODES]}
Y = 1 + 0.5 * X["t"] + 1.2 * RNG.normal(size=12)[CODES] + 0.7 * RNG.normal(size=50)
COUNTS = RNG.poisson(np.exp(Y / 2))
START = {"a": 0.0, "b": 0.0, "sd": 1.0, "sigma": 1.0}


def line(p, x, z):
    return p["a"] + p["b"] * x["t"] + p["sd"] * z["g"]


def normal(p, y, x, z):
    return jax.scipy.stats.norm.logpdf(y, line(p, x, z), p["sigma"])


def poisson(p, y, x, z):
    return y * line(p, x, z) - jnp.exp(line(p, x, z)) - jax.scipy.special.gammaln(y + 1)


NORMAL = mle.marginal(
    normal,
    {"g": ()},
    constraints={"sd": POSITIVE, "sigma": POSITIVE},
    sampler=lambda key, p, x, z: line(p, x, z) + p["sigma"] * jax.random.normal(key),
    init=START,
)
POISSON = mle.marginal(
    poisson,
    {"g": ()},
    constraints={"sd": POSITIVE},
    support=mle.support.integers(),
    init={"a": 0.0, "b": 0.0, "sd": 1.0},
)


def exact(p, y=Y, t=X["t"], codes=CODES):
    """The same normal model, as one multivariate normal."""
    cov = p["sigma"] ** 2 * np.eye(len(y)) + p["sd"] ** 2 * (codes[:, None] == codes[None])
    return jax.scipy.stats.multivariate_normal.logpdf(y, p["a"] + p["b"] * t, cov)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.fixture(scope="module")
def fit():
    return mle.fit(NORMAL, Y, X)


@pytest.fixture(scope="module")
def direct():
    model = mle.Model(lambda p, y: exact(p, y), constraints=NORMAL.constraints, joint=True)
    return mle.fit(model, Y, init=START)


def test_a_normal_model_is_its_multivariate_normal(fit, direct):
    assert fit.converged and fit.n_obs == 50
    assert_allclose(fit.loglik, direct.loglik, atol=1e-10)
    assert_allclose(flat(fit.params), flat(direct.params), atol=1e-9)
    assert_allclose(fit.cov(), direct.cov(), atol=1e-8)


LAYOUTS = {
    "nested": lambda i: {"u": i // 2, "v": i // 6, "w": i // 18},
    "crossed": lambda i: {"u": i // 4, "v": i % 5, "w": i % 3},
    "nested and crossed": lambda i: {"u": i // 3, "v": i // 9, "w": i % 4},
    "the same groups twice": lambda i: {"u": i // 5, "v": -(i // 5), "w": i // 10},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_of_vector_effects_is_dense_linear_algebra(layout):
    labels, shapes = LAYOUTS[layout](np.arange(50)), {"u": (2,), "v": (), "w": (1, 2)}
    columns = {name: RNG.normal(size=(50, *shape)) for name, shape in shapes.items()}

    def logpdf(p, y, x, z):
        mean = p["a"] + sum(p[name] * jnp.sum(x["columns"][name] * z[name]) for name in z)
        return jax.scipy.stats.norm.logpdf(y, mean)

    def design(p):
        parts = []
        for name, own in labels.items():
            indicators = own[:, None] == np.unique(own)[None]
            block = indicators[:, :, None] * columns[name].reshape(50, 1, -1)
            parts.append(p[name] * block.reshape(50, -1))
        return jnp.hstack(parts)

    def dense(p):
        cov = design(p) @ design(p).T + np.eye(50)
        return jax.scipy.stats.multivariate_normal.logpdf(Y, jnp.full(50, p["a"]), cov)

    model, x = mle.marginal(logpdf, shapes), labels | {"columns": columns}
    params = {"a": 0.3, "u": 0.8, "v": 1.5, "w": 0.4}
    with jax.enable_x64():
        value, hessian = dense(params), flat(jax.jit(jax.hessian(dense))(params))
        matrix = np.asarray(design(params))
    assert_allclose(mle.information(model, params, Y, x).ravel(), -hessian, atol=1e-9)
    held = mle.fit(model, Y, x, init=params, fixed=params)
    assert_allclose(held.loglik, value, atol=1e-10)
    cov = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.T @ matrix)
    effects = [held.effects()[name] for name in labels]
    assert_allclose(flat([own.mode for own in effects]), cov @ matrix.T @ (Y - 0.3), atol=1e-10)
    assert_allclose(flat([own.stderr for own in effects]), np.diag(cov) ** 0.5, atol=1e-10)
    rows = held.predict(fn=lambda p, x, z: sum(jnp.sum(x["columns"][k] * z[k]) * p[k] for k in z))
    assert_allclose(rows.stderr() ** 2, np.diag(matrix @ cov @ matrix.T), atol=1e-10)


def heavy_tailed(p, y, x, z):
    """Not concave in z, which also enters nonlinearly."""
    return jax.scipy.stats.t.logpdf(y, 4, p["a"] * jnp.exp(p["sd"] * z["g"]), p["sigma"])


def test_laplace_and_quadrature_of_a_nonlinear_density():
    params, y = {"a": 2.0, "sd": 0.6, "sigma": 0.5}, np.array([9.0, 9.3, 8.5, 1.0, 1.4, 1.1])
    x, laplace, whole = {"g": [0, 0, 0, 1, 1, 1]}, 0, 0
    for own in y.reshape(2, 3):

        def f(z, own=own):
            return stats.t.logpdf(own, 4, 2 * np.exp(0.6 * z), 0.5).sum() - z * z / 2

        mode = optimize.brentq(lambda z: f(z + 1e-5) - f(z - 1e-5), -3, 3.5, xtol=1e-13)
        bend = (2 * f(mode) - f(mode + 1e-4) - f(mode - 1e-4)) / 1e-8
        laplace += f(mode) - np.log(bend) / 2
        mass = integrate.quad(lambda z: np.exp(f(z)), -9, 9, points=[mode], epsabs=0)[0]
        whole += np.log(mass / np.sqrt(2 * np.pi))
    assert abs(laplace - whole) > 0.01
    for nodes, expected in (1, laplace), (100, whole):
        model = mle.marginal(heavy_tailed, {"g": ()}, nodes=nodes)
        assert_allclose(mle.loglik(model, params, y, x), expected, atol=2e-6)


def test_quadrature_of_a_vector_effect_and_its_derivatives(monkeypatch):
    def logpdf(p, y, x, z):
        eta = p[0] + p[1] * z["g"][0] + p[2] * z["g"][1] * x["t"]
        return y * eta - jnp.logaddexp(0, eta)

    y, params = (Y > 1).astype(float), np.array([0.2, 0.9, 0.6])
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 8, 65)] * 2)).reshape(2, -1)

    def by_trapezoids(p):
        eta = p[0] + p[1] * grid[:1] + p[2] * grid[1:] * X["t"][:, None]
        groups = jax.ops.segment_sum(y[:, None] * eta - jnp.logaddexp(0, eta), CODES, 12)
        prior = stats.norm.logpdf(grid).sum(axis=0, keepdims=True) + 2 * np.log(0.25)
        return jax.nn.logsumexp(groups + prior, axis=1).sum()

    with jax.enable_x64():
        value, hessian = by_trapezoids(params), np.asarray(jax.hessian(by_trapezoids)(params))
    # So that the nodes come in several blocks.
    monkeypatch.setattr("mlejax._model.effects.integral.NODE_ELEMENTS", 5000)
    model = mle.marginal(logpdf, {"g": 2}, nodes=21)
    assert_allclose(mle.loglik(model, params, y, X), float(value), atol=1e-9)
    assert_allclose(mle.information(model, params, y, X), -hessian, atol=1e-7)


def test_the_inner_search_reaches_distant_modes():
    y, x = np.array([1e6, 1.1e6, 0, 0, 3]), {"t": np.zeros(5), "g": [0, 0, 1, 1, 2]}
    for level in -20.0, 30.0:
        params = {"a": level, "b": 0.0, "sd": 0.5}
        z = mle.fit(POISSON, y, x, fixed=params).effects()["g"].mode
        residuals = np.bincount(x["g"], y - np.exp(level + 0.5 * z[x["g"]]))
        assert_allclose(0.5 * residuals, z, atol=1e-7)


def test_a_failed_inner_search_is_no_value():
    model = mle.marginal(lambda p, y, x, z: -((y - p * z["g"] ** 2) ** 2), {"g": ()})
    assert np.isnan(mle.loglik(model, 1.0, Y + 5, X))
    with pytest.warns(mle.ConvergenceWarning, match="NONFINITE.*no regular mode"):
        assert np.isnan(mle.fit(model, Y + 5, X, init=1.0).stderr())


def test_weights_are_copies_of_rows_and_missing_rows_are_dropped():
    weights = np.arange(50) % 3
    copies = jax.tree.map(lambda a: a.repeat(weights), (Y, X))
    weighted, copied = mle.fit(NORMAL, Y, X, weights=weights), mle.fit(NORMAL, *copies)
    assert_allclose(weighted.loglik, copied.loglik, atol=1e-10)
    assert_allclose(weighted.cov("sandwich"), copied.cov("sandwich"), atol=1e-8)
    frame = pd.DataFrame(X).assign(g=np.where(weights == 0, None, X["g"]))
    y = np.where(weights == 1, np.nan, Y)
    dropped = mle.fit(NORMAL, y, frame, missing="drop")
    with jax.enable_x64():
        expected = exact(dropped.params, *(a[weights == 2] for a in (Y, X["t"], CODES)))
    assert_allclose(dropped.loglik, float(expected), atol=1e-10)


def test_sandwiches_work_by_group(fit):
    with jax.enable_x64():
        parts = ((a[k == CODES] for a in (Y, X["t"], CODES)) for k in range(12))
        scores = np.array([flat(jax.jit(jax.grad(exact))(fit.params, *part)) for part in parts])
    bread, pairs = fit.cov(), scores.reshape(6, 2, 4).sum(axis=1)
    assert_allclose(fit.cov("sandwich"), bread @ scores.T @ scores @ bread, atol=1e-10)
    assert_allclose(fit.cov("opg"), np.linalg.inv(scores.T @ scores), atol=1e-9)
    assert_allclose(fit.cov(cluster=CODES // 2), 1.2 * bread @ pairs.T @ pairs @ bread, atol=1e-10)
    with pytest.raises(mle.InputError, match="splits the group of 'g'"):
        fit.cov(cluster=np.arange(50) % 7)
    with pytest.raises(mle.InputError, match="lags needs independent rows"):
        fit.cov(lags=1)


def test_profiles_and_tests_are_those_of_the_likelihood(fit, direct):
    def share(p):
        return p["sd"] ** 2 / (p["sd"] ** 2 + p["sigma"] ** 2)

    ours, theirs = (own.derive(share).confint(method="profile") for own in (fit, direct))
    assert_allclose(ours, theirs, atol=1e-7)
    null = mle.fit(NORMAL, Y, X, fixed={"sd": 0.0})
    assert_allclose(null.loglik, -25 * np.log(2 * np.pi * np.e * null.params["sigma"] ** 2))
    with pytest.warns(UserWarning, match="boundary for sd"):
        assert_allclose(mle.lr_test(null, fit).statistic, 2 * (direct.loglik - null.loglik))


def test_the_cases_bootstrap_draws_whole_groups():
    y, x = np.array([0.0, 1, 4, 6, 10, 13]), {"t": np.zeros(6), "g": [0, 0, 1, 1, 2, 2]}
    own = mle.fit(NORMAL, y, x, fixed={"b": 0.0, "sd": 3.0, "sigma": 1.0})
    boot, means = own.bootstrap(400), np.array([0.5, 5, 11.5])
    possible = {round(np.mean(means[list(at)]), 6) for at in np.ndindex(3, 3, 3)}
    assert set(boot.params["a"].round(6)) == possible
    assert_allclose(boot.stderr()["a"], means.std() / 3**0.5, rtol=0.1)
    lower, upper = boot.confint(0.8, "bca")
    assert 0.5 < lower["a"] < means.mean() < upper["a"] <= 11.5


def test_simulation_draws_new_effects():
    params, x = {"a": 0.5, "b": 0.0, "sd": 0.5}, {"t": np.zeros(8000), "g": np.arange(8000) // 2}
    pairs = mle.simulate(NORMAL, params | {"sigma": 1.0}, x).reshape(-1, 2)
    assert_allclose(np.cov(pairs.T), [[1.25, 0.25], [0.25, 1.25]], atol=0.08)
    pairs, mean = mle.simulate(POISSON, params, x).reshape(-1, 2), np.exp(0.625)
    assert_allclose(np.cov(pairs.T), mean * np.eye(2) + mean**2 * np.expm1(0.25), atol=0.3)
    own = mle.fit(NORMAL, Y, X, fixed={"sd": 1.2, "sigma": 0.7})
    assert_allclose(own.bootstrap(600, "parametric").stderr()["a"], own.stderr()["a"], rtol=0.1)


def test_predictions_integrate_over_new_groups():
    fit = mle.fit(POISSON, COUNTS, X)
    p, mode = fit.params, fit.effects()["g"].mode[3]
    found = fit.predict({"t": [1.0, 1.0, 1.0], "g": ["d", "new", None]})
    expected = np.exp(p["a"] + p["b"] + np.array([p["sd"] * mode, p["sd"] ** 2 / 2, np.nan]))
    assert_allclose(found.estimate, expected, rtol=1e-6)
    average = fit.derive(lambda p: jnp.exp(p["a"] + p["b"] + p["sd"] ** 2 / 2))
    assert_allclose(found.stderr()[1], average.stderr(), rtol=1e-5)
    wide = mle.fit(POISSON, COUNTS, X, fixed={"sd": 2.5})
    expected = np.exp(wide.params["a"] + 2.5**2 / 2)
    assert_allclose(wide.predict({"t": [0.0], "g": ["new"]}).estimate, expected, rtol=1e-6)
    with pytest.raises(mle.InputError, match="every group would be new"):
        fit.predict({"t": [1.0], "g": [3]})


def test_batches_and_groups_equal_single_fits(fit):
    other = {"t": X["t"], "g": np.char.add(X["g"][::-1], "'")}
    alone = mle.fit(NORMAL, Y[::-1], other)
    x = {"t": X["t"], "g": np.stack([X["g"], other["g"]])}
    batch = mle.fit_batch(NORMAL, np.stack([Y, Y[::-1]]), x, in_axes={"y": 0, "x": {"g": 0}})
    long = jax.tree.map(np.append, (Y, X), (Y[::-1], other))
    groups = mle.fit_groups(NORMAL, *long, by=np.arange(100) // 50)
    for fits in batch, groups:
        assert_allclose(fits.loglik, [fit.loglik, alone.loglik], atol=1e-10)
        assert_allclose(fits.stderr("sandwich")["a"][1], alone.stderr("sandwich")["a"], rtol=1e-7)
        assert fits[1].effects()["g"].to_frame().index.equals(alone.effects()["g"].to_frame().index)
    modes = batch.effects()["g"].mode
    assert np.isnan(modes[0, 1::2]).all()
    assert_allclose(modes[1, 1::2], alone.effects()["g"].mode, atol=1e-8)


@pytest.mark.compiled
def test_a_compiled_batch_agrees_with_the_host(fit):
    with pytest.warns(mle.ConvergenceWarning, match="1 BOUNDARY"):
        fits = mle.fit_batch(
            NORMAL, np.stack([Y, Y - (np.bincount(CODES, Y) / np.bincount(CODES))[CODES]]), X
        )
    assert_allclose(flat(fits[0].params), flat(fit.params), atol=1e-9)
    assert fits.params["sd"][1] == 0


def test_derivatives_in_the_data_with_traced_labels():
    with jax.enable_x64():
        ours = jax.jit(jax.grad(lambda y, x: mle.loglik(NORMAL, START, y, x)))
        theirs = jax.grad(lambda y: exact(START, y))(Y)
        assert_allclose(ours(Y, X | {"g": 7 * CODES}), theirs, atol=1e-10)


def test_saved_and_pickled_fits_keep_their_effects(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = mle.load(tmp_path / "fit.npz")
    counts = mle.fit(POISSON, COUNTS, X)
    for old, new in (
        (fit, loaded),
        (fit, loaded.attach(NORMAL, Y, X)),
        (counts, pickle.loads(pickle.dumps(counts))),
    ):
        pd.testing.assert_frame_equal(new.effects()["g"].to_frame(), old.effects()["g"].to_frame())


def test_check_looks_at_the_rows():
    assert mle.check(POISSON, {"a": 0.0, "b": 0.1, "sd": 0.5}, COUNTS, X).ok


MANY = {"g": np.arange(12_000) // 2, "h": np.arange(12_000) % 6000, "t": np.zeros(12_000)}
BOTH = mle.marginal(normal, {"g": (), "h": ()}, init=START)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mle.fit(NORMAL, Y, X | {"g": [*X["g"][:49], None]}), r"x\['g'\].*row 49"),
        (lambda: mle.fit(NORMAL, Y, X | {"g": np.where(Y[3] == Y, np.nan, 1.0)}), "'g'.*row 3"),
        (lambda: mle.fit(NORMAL, Y, X | {"g": [None, *CODES[1:]]}, missing="keep"), "no label"),
        (lambda: mle.fit(NORMAL, Y, {"t": X["t"]}), "names 'g', and x has only"),
        (lambda: mle.fit(NORMAL, Y), "x is missing"),
        (lambda: mle.fit(NORMAL, Y, X | {"g": X["g"][:9]}), "50 rows.*has 9"),
        (lambda: mle.fit(NORMAL, Y, X | {"g": ["a"] * 50}), "single group"),
        (lambda: mle.fit(NORMAL, Y, X, weights=CODES == 3), "single group"),
        (lambda: mle.fit(NORMAL, Y, X, weights=Y**2, weight_kind="sampling"), "Sampling weights"),
        (lambda: mle.marginal(normal, {"g": (), "h": ()}, nodes=3), "single grouping"),
        (lambda: mle.marginal(normal, {"g": ()}, nodes=0), "nodes is 0"),
        (lambda: mle.marginal(normal, ["g"]), "effects is"),
        (lambda: mle.marginal(normal, {"g": 0}), "Give a shape"),
        (lambda: mle.marginal(mle.models.normal, {"g": ()}), "mle.models.mixed"),
        (lambda: mle.fit(mle.marginal(normal, {"g": 9}, nodes=15), Y, X), "grid of 38,443"),
        (lambda: mle.fit(BOTH, MANY["t"], MANY), "dense block"),
        (
            lambda: mle.fit(mle.marginal(lambda p, y, x, z: -p * p, {"g": ()}), Y, X, init=0),
            "use z",
        ),
        (lambda: mle.fit(mle.marginal(lambda p, y, x: p, {"g": ()}), Y, X, init=0), "arguments"),
        (lambda: mle.fit(mle.models.normal, Y).effects(), "no random effects"),
        (lambda: mle.models.censored(NORMAL), "joint"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(mle.InputError, match=words):
        call()
