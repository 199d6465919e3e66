"""What the plots draw, read back from their axes and held against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import mlejax as mle

Y = np.random.default_rng(0).normal(3, 2, 40)
MEAN, SD = Y.mean(), Y.std()
NORMAL = mle.Model(
    lambda p, y: norm.logpdf(y, p["loc"], p["scale"]),
    constraints={"scale": mle.constraints.positive},
    support=mle.support.real,
    init={"loc": 1.0, "scale": 1.0},
)


@pytest.fixture(scope="module")
def fit():
    return mle.fit(NORMAL, Y, record=True)


@pytest.fixture
def ax():
    return Figure().subplots()


def drop(loc, scale):
    """The distance below the maximum."""
    return len(Y) * (np.log(scale / SD) + (SD**2 + (MEAN - loc) ** 2) / scale**2 / 2 - 0.5)


def test_surface_and_convergence(fit, ax):
    assert mle.plot.surface({"mine": fit}, ax=ax) is ax
    (contours,) = ax.collections
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert_allclose(drop(*path.vertices[path.codes != path.CLOSEPOLY].T), level, rtol=0.05)
    assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[1, 1], [MEAN, SD]], rtol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("loc", "scale")

    gaps = mle.plot.convergence(fit, ax=Figure().subplots()).lines[0].get_ydata()
    assert_allclose(gaps, drop(fit.path.params["loc"], fit.path.params["scale"]), atol=1e-10)


def test_profile_and_regions(fit, ax):
    values, deviance = mle.plot.profile(fit, "scale", ax=ax).lines[0].get_data()
    assert_allclose(deviance, 2 * drop(MEAN, values), atol=1e-6)
    ax = mle.plot.region(fit, levels=0.9, ax=Figure().subplots())
    assert_allclose(2 * drop(*ax.lines[0].get_data()), stats.chi2.ppf(0.9, 2), rtol=1e-3)
    loc, scale = mle.plot.region(fit, levels=0.9, method="wald", ax=ax).lines[2].get_data()
    squares = len(Y) * ((loc - MEAN) ** 2 + 2 * (scale - SD) ** 2) / SD**2
    assert_allclose(squares, stats.chi2.ppf(0.9, 2), rtol=1e-4)


def test_density_and_qq(fit, ax):
    grid, curve = mle.plot.density(fit, bins=5, ax=ax).lines[0].get_data()
    assert_allclose(curve, stats.norm.pdf(grid, MEAN, SD), rtol=1e-5)
    assert_allclose(sum(bar.get_height() * bar.get_width() for bar in ax.patches), 1)
    fitted, ordered = mle.plot.qq(fit, ax=Figure().subplots()).lines[1].get_data()
    ranks = np.arange(1, 41)
    assert_allclose(fitted, MEAN + SD * stats.norm.ppf(stats.beta.median(ranks, 41 - ranks)), 1e-4)
    assert_allclose(ordered, np.sort(Y))


def test_an_outlier_is_counted_and_not_drawn(ax):
    mle.plot.density(mle.fit(NORMAL, np.append(Y[1:], 500), record=True), ax=ax)
    assert ax.get_xlim()[1] < 10 and "1 more beyond" in str(ax.get_legend_handles_labels()[1])
    assert_allclose(sum(bar.get_height() * bar.get_width() for bar in ax.patches), 39 / 40)


def test_weighted_counts_with_covariates(ax):
    model = mle.Model(
        lambda b, y, x: poisson.logpmf(y, b * x),
        support=mle.support.integers(),
        logcdf=lambda b, y, x: jnp.log(poisson.cdf(y, b * x)),
        logsf=lambda b, y, x: jnp.log1p(-poisson.cdf(y, b * x)),
    )
    y, x = np.tile(np.arange(15), 2), np.repeat([1.0, 3.0], 15)
    fit = mle.fit(model, y, x, init=0.8, weights=np.round(2000 * stats.poisson.pmf(y, x)))
    grid, curve = mle.plot.density(fit, ax=ax).lines[0].get_data()
    assert_allclose(curve, stats.poisson.pmf(grid[:, None], [1, 3]).mean(axis=1), atol=2e-3)
    assert_allclose([bar.get_height() for bar in ax.patches], curve[: len(ax.patches)], atol=2e-3)
    normal, residual = mle.plot.qq(fit, ax=Figure().subplots()).lines[1].get_data()
    assert abs(normal - residual)[abs(normal) < 2].max() < 0.12


def test_bootstrap(fit, ax):
    replicates = fit.bootstrap(400)
    mle.plot.bootstrap(replicates, lambda p: 2 * p["loc"], level=0.8, ax=ax)
    marks = [line.get_xdata()[0] / 2 for line in ax.lines]
    assert_allclose(marks, [MEAN, *np.quantile(replicates.params["loc"], [0.1, 0.9])], rtol=2e-3)


@pytest.mark.parametrize(
    ("draw", "text"),
    [
        (lambda fit: mle.plot.surface(fit, "sclae"), "Did you mean 'scale'"),
        (lambda fit: mle.plot.surface(fit, limits=(0, 1)), "limits is"),
        (lambda fit: mle.plot.density(fit, ax=[1]), "one matplotlib Axes"),
        (lambda fit: mle.plot.qq(Y), "what mle.fit returned"),
        (lambda fit: mle.plot.bootstrap(fit), "fit.bootstrap"),
        (lambda fit: mle.plot.convergence(fit._with(fit._estimates._replace(path=None))), "record"),
    ],
)
def test_bad_calls(fit, draw, text):
    with pytest.raises(mle.InputError, match=text):
        draw(fit)


def test_residuals_and_estimates(ax):
    x = np.linspace(0, 1, 40)
    fit = mle.fit(mle.models.glm("normal"), "y ~ x", {"y": Y, "x": x})
    line = np.polyval(np.polyfit(x, Y, 1), x)
    points = mle.plot.residuals(fit, "response", ax=ax).lines[1].get_xydata()
    assert_allclose(points, np.column_stack([line, Y - line])[np.argsort(line)], atol=1e-9)
    ax = mle.plot.estimates(fit, ["beta[x]"], transform=np.exp, ax=Figure().subplots())
    ends = np.exp([end["beta"][1] for end in fit.confint()])
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], ends)
    assert ax.lines[0].get_xdata()[0] == 1 and ax.get_yticklabels()[0].get_text() == "beta[x]"
