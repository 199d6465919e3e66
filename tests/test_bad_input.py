"""Bad input gets an `InputError` that names the argument, the cause and the remedy."""

import dataclasses
import math
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import scipy.stats

import mlejax as mle
from tests.densities import linear, normal

Y, INIT = np.array([1.0, 2, 3, 6]), {"loc": 0, "scale": 1}
X, LINE = np.column_stack([np.ones(4), Y**2]), {"beta": [0, 0], "sigma": 1}
DATES = pd.Series(pd.date_range("2020", periods=4))


def refused(words):
    return pytest.raises(mle.InputError, match=words)


@pytest.mark.parametrize(
    ("y", "words"),
    [
        (["1", "2"], "y holds text.*integer codes"),
        ([1, None, "a"], "y holds text"),
        (pd.Series(["a", "b"], dtype="category"), "y holds text"),
        (pl.DataFrame({"t": [1], "name": ["a"]}), r"y\['name'\] holds text.*leave out"),
        (Y * 1j, "complex.*two leaves"),
        (DATES, "dates.*such as days"),
        (DATES.dt.tz_localize("UTC"), "dates.*such as days"),
        ([[1, 2], [3]], "ragged.*fit_groups"),
        (pd.Series([[1, 2], [3]]), "ragged"),
        ([{"t": 1}, {"t": 2}], "dict of columns"),
        ([10**400], "Change its units"),
        ({1.0, 2.0}, "is a set"),
        (pl.col("t"), "Pass an array"),
        (pl.LazyFrame({"t": Y}), "collect"),
        (pd.DataFrame(X, columns=["t", "t"]), "two columns of one name"),
        ({0: Y, "t": Y}, "all strings"),
        (scipy.sparse.csr_array(X), "toarray"),
        (3.0, r"needs \(rows, ...\)"),
        (None, "no data"),
        ([], "no rows"),
        ({"a": Y, "b": Y[:3]}, r"y\['a'\] has 4 rows and y\['b'\] has 3"),
        (pd.Series([1, np.nan, np.nan], index=[7, 8, 9]), "row 1.*missing='drop'"),
        ({"a": [1, 2, np.nan], "b": [1, np.nan, 3]}, r"y\['b'\] has a NaN or null in row 1"),
    ],
)
def test_data(y, words):
    with refused(words):
        mle.fit(normal, y, init=INIT)


def test_series_whose_indexes_disagree():
    y = pd.Series(Y)
    with refused("indexes of y and weights differ.*to_numpy"):
        mle.fit(normal, y, weights=y[::-1], init=INIT)
    with refused(r"indexes of y and x\['t'\] differ"):
        mle.loglik(linear, LINE, y, pd.DataFrame({"t": y[::-1]}))


@dataclasses.dataclass
class Unregistered:
    loc: float


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"init": None}, "init is missing"),
        ({"init": {}}, "no parameters"),
        ({"init": {"loc": 0}}, "constraints names 'scale'.*Add it to init"),
        ({"init": {"loc": 0, "sclae": 1}}, "'sclae' is misspelt"),
        ({"init": {"lco": 0, "scale": 1}}, "spelling.*'loc'"),
        ({"init": {"loc": "0", "scale": 1}}, r"init\['loc'\] holds text"),
        ({"init": [0, 1]}, "same structure"),
        ({"init": Unregistered(0)}, "register_dataclass"),
        ({"init": lambda y: np.median(y)}, "init passes a traced value to NumPy"),
        ({"fixed": {"sclae": 1}}, "fixed names 'sclae'.*Did you mean 'scale'"),
        ({"fixed": ["scale"]}, "as in {'scale': 1.0}"),
        ({"fixed": {"scale": [1, 2]}}, r"has shape \(2,\), and needs \(\)"),
        ({"weights": [1, -1, 1, 1]}, "-1.0 in row 1.*weight 0"),
        ({"weights": [1, 1, None, 1], "missing": "drop"}, "nan in row 2"),
        ({"weights": [1, 1, 1, np.inf]}, "inf in row 3"),
        ({"weights": [1, 1]}, "4 rows and weights has 2"),
        ({"weights": 2}, "one number per row"),
        ({"weights": [0] * 4}, "No row is left"),
        ({"weight_kind": "sampling"}, "no weights"),
        ({"method": "Newton"}, "Did you mean 'newton'"),
        ({"missing": "omit"}, "Choose from 'raise', 'drop'"),
        ({"max_steps": 1.5}, "whole number"),
        ({"tol": -1}, "positive number"),
        ({"record": "yes"}, "True or False"),
        ({"penalty": 0.1}, "function of params"),
        ({"penalty": lambda p: np.abs(p["loc"])}, "penalty failed.*jax.numpy"),
        ({"penalty": lambda p: jnp.ones(2)}, "Sum it to a scalar"),
        ({"maxiter": 3}, "no option 'maxiter'. Did you mean 'max_steps'"),
        ({"wieghts": Y}, "Did you mean 'weights'"),
    ],
)
def test_options(options, words):
    with refused(words):
        mle.fit(normal, Y, **{"init": INIT} | options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": X.T}, "4 rows and x has 2"),
        ({"x": None}, "does not take these arguments"),
        ({"x": pd.DataFrame(X)}, "to_numpy"),
        ({"x": X[:, :1]}, r"'beta': \[2\].*x of shape \[1\]"),
        ({"fixed": {"beta": {2: 0}}}, "Count from 0"),
        ({"fixed": {"beta": {1: 0, -1: 2}}}, "twice"),
        ({"fixed": {"beta": [None, 0]}}, "{index: value}"),
        ({"fixed": {"beta[1]": 0}}, "by its index"),
    ],
)
def test_regressions(options, words):
    with refused(words):
        mle.fit(linear, Y, **{"x": X, "init": LINE} | options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": Y}, "Use fit for one problem"),
        ({"y": [Y, Y * [1, 1, np.nan, 1]]}, "row 2 of problem 1"),
        ({"weights": [Y, Y]}, "in_axes={'weights': 0"),
        ({"in_axes": 0}, "must be a dict"),
        ({"in_axes": {"y": 1}}, "move the axis first"),
        ({"in_axes": {"data": 0}}, "Choose from 'y'"),
        ({"in_axes": {}}, "maps nothing"),
        ({"in_axes": {"y": 0, "x": 0}}, "x, which was not given"),
        ({"in_axes": {"y": 0, "init": 0}}, "it is a scalar"),
        ({"in_axes": {"y": 0, "init": {"lco": 0}}}, "in_axes names"),
        (
            {"in_axes": {"y": 0, "fixed": 0}, "fixed": {"loc": Y}},
            "2 problems and fixed for loc has 4",
        ),
        (
            {"in_axes": {"y": 0, "init": 0}, "init": {"loc": [0, 0], "scale": [1, 0]}},
            "in problem 1",
        ),
    ],
)
def test_batches(options, words):
    with refused(words):
        mle.fit_batch(normal, **{"y": [Y, Y], "init": INIT} | options)


def fills_an_array(p, y):
    terms = np.zeros(2)
    terms[0] = p[0]
    return terms.sum()


@pytest.mark.parametrize(
    ("logpdf", "words"),
    [
        (lambda p, y: p * y, r"shape \(2,\) for one row.*Sum over"),
        (lambda p, y: None, "Return the log-density"),
        (lambda p, y: 1j * p[0], "real part"),
        (lambda p, y: np.log(p[0]), "Use jax.numpy"),
        (lambda p, y: math.log(p[0]), "Use jax.numpy"),
        (lambda p, y: scipy.stats.norm.logpdf(y, *p), "jax.scipy"),
        (fills_an_array, "jnp.stack"),
        (lambda p, y: p[0] if y > 0 else p[1], "branches in Python.*jnp.where"),
        (lambda p, y: p[p > y].sum(), "jnp.where"),
        (lambda p, y: len(y) * p[0], "joint=True"),
        (lambda p, y: p[y], "codes as integers"),
        (lambda y, loc, scale: y, "parameters as one argument"),
        (lambda p, y: -((y - p[0] - p[2]) ** 2), r"index 2 of params, whose shape is \(2,\)"),
        (mle.Model(lambda p, y: -((y - p[2]) ** 2), joint=True), "index 2 of params"),
        (lambda p, y: jax.scipy.special.betainc(*p, y / 9), "log_betainc"),
        (lambda p, y: jax.scipy.special.gammaincc(p[0], y), "log_gammaincc"),
    ],
)
def test_densities(logpdf, words):
    with refused(words):
        mle.fit(logpdf, Y, init=[1, 1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mle.fit(Y, normal), "model comes first"),
        (lambda: mle.fit(normal, Y, INIT), "by name, as init="),
        (lambda: mle.Model("normal"), "must be a function"),
        (lambda: mle.Model(abs, constraints={"s": (0, None)}), "members of mle.constraints"),
        (lambda: mle.Model(abs, constraints=mle.support.positive), "which is for y"),
        (lambda: mle.Model(abs, support=mle.constraints.positive), "is for parameters"),
        (lambda: mle.fit(mle.Model(abs, joint=True), Y, weights=Y), "`weights` keyword"),
        (lambda: mle.fit(mle.Model(abs, joint=True), Y, missing="drop"), "independent rows"),
        (lambda: mle.information(normal, INIT, Y, kind="fisher"), "Choose from 'observed'"),
    ],
)
def test_models_and_calls(call, words):
    with refused(words):
        call()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mle.fit(jnp.dot, Y, init=np.zeros(20_000), method="newton"), "5000.*'lbfgs'"),
        (lambda: mle.information(jnp.dot, np.zeros(20_000), Y), "5000.*jvp"),
        (lambda: mle.fit(normal, Y, init=INIT, record=True, max_steps=10**9), "Lower max_steps"),
        (lambda: mle.support.finite(range(10**10)), "limit is 100,000"),
    ],
)
def test_past_a_limit_of_size_nothing_large_is_allocated(call, words):
    tracemalloc.start()
    try:
        with refused(words):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()
