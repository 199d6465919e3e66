"""`summary()` in a terminal and in a notebook, and the parts of a batch."""

import copy
import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import mlejax as mle
from tests import reference
from tests.densities import normal, quiet, weibull

LEUKAEMIA = """
Maximum likelihood fit: CONVERGED after {} steps
Observations 16   Free parameters 2
Log-likelihood -62.0962   AIC 128.19   BIC 129.74
-------------------------------------------------------------
       estimate  std. error     z    P>|z|      2.5%    97.5%
-------------------------------------------------------------
shape  0.921885    0.176128  5.23  <0.0001  0.576680  1.26709
scale   17.2019     4.95047  3.47   0.0005   7.49919  26.9047
-------------------------------------------------------------
Standard errors: observed information.
"""


def leukaemia(**options):
    return quiet(mle.fit, weibull, reference.LEUKAEMIA, init={"shape": 1, "scale": 10}, **options)


def row(summary, name):
    return next(line.split()[1:] for line in summary.splitlines() if line.startswith(name + " "))


def test_a_terminal_shows_the_table_in_the_order_of_init():
    fit = leukaemia()
    assert str(fit.summary()) == repr(fit.summary()) == LEUKAEMIA.strip().format(fit.n_steps)
    assert repr(fit) == "<Fit CONVERGED: shape=0.921885, scale=17.2019>"
    assert fit.names == ["scale", "shape"]


def test_a_notebook_shows_the_same_cells():
    summary = leukaemia().summary()
    page = ElementTree.fromstring(summary._repr_html_().replace("<br>", "<br/>"))
    cells = [[cell.text for cell in line] for line in page.iterfind("table/tbody/tr")]
    assert cells == [[name, *row(summary, name)] for name in ("shape", "scale")]
    assert "CONVERGED" in page.find("p").text
    for twin in copy.deepcopy(summary), pickle.loads(pickle.dumps(summary)):
        assert twin._repr_html_() == summary._repr_html_()


def test_the_level_sets_the_intervals():
    fit = leukaemia()
    lower, upper = fit.confint(0.9)
    truth = stats.norm.interval(0.9, 17.20194, 4.95047)
    assert (lower["scale"], upper["scale"]) == pytest.approx(truth, rel=1e-5)
    assert list(map(float, row(fit.summary(0.9), "scale")[-2:])) == pytest.approx(truth, rel=1e-5)
    with pytest.raises(mle.InputError, match="level"):
        fit.summary(95)


def test_a_failure_shows_its_message_and_no_error():
    fit = leukaemia(max_steps=1)
    assert row(fit.summary(), "shape")[1:] == ["nan"] * 5
    assert fit.message in " ".join(fit.summary().split())


def test_with_every_parameter_fixed_there_is_nothing_to_do():
    fit = leukaemia(fixed={"shape": 1, "scale": 10})
    assert (fit.status, fit.n_steps, fit.aic) == (mle.Status.CONVERGED, 0, -2 * fit.loglik)
    assert fit.loglik == pytest.approx(-65.54136, abs=1e-5)
    assert row(fit.summary(), "scale") == ["10.0000", "fixed"]


def test_a_fit_is_no_start():
    with pytest.raises(mle.InputError, match=r"fit\.params"):
        mle.fit(weibull, reference.LEUKAEMIA, init=leukaemia())


@pytest.fixture(scope="module")
def batch():
    y = np.random.default_rng(0).normal(size=(50, 12))
    y[4, 0] = np.inf
    return y, quiet(mle.fit_batch, normal, y, init={"scale": 1, "loc": 0})


def test_a_batch_shows_its_counts_and_the_spread_of_what_converged(batch):
    y, fits = batch
    means, summary = np.delete(y, 4, 0).mean(1), fits.summary()
    assert "49 CONVERGED" in summary
    assert "1 NONFINITE" in summary._repr_html_()
    truth = [means.mean(), means.std(ddof=1), *np.quantile(means, [0.025, 0.5, 0.975])]
    assert list(map(float, row(summary, "loc")[:5])) == pytest.approx(truth, rel=1e-5)
    assert row(fits[4:5].summary(), "loc") == ["nan"] * 6


def test_a_batch_is_indexed_like_an_array(batch):
    y, fits = batch
    for index in -1, np.int64(7), slice(5, None, 9), [9, 2], fits.converged:
        np.testing.assert_allclose(fits[index].params["loc"], y[index].mean(-1), atol=1e-10)
    assert fits[4].status is mle.Status.NONFINITE
    assert "row 0" in fits.message[4]
    assert (len(fits), len(list(fits)), len(fits[[]]), fits.cov().shape) == (50, 50, 0, (50, 2, 2))
    with pytest.raises(IndexError):
        fits[50]
    with pytest.raises(TypeError, match="single fit"):
        len(fits[0])
