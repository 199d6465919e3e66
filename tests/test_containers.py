"""Every container of data or parameters gives one answer."""

import collections
import dataclasses
import decimal
import types
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.scipy import stats

import mlejax as mle
from tests.densities import normal

INIT, ROWS = {"loc": 0, "scale": 1}, 12
SHUFFLED = np.random.default_rng(0).permutation(ROWS)
DTYPES = "u1", "i1", "i2", "u8", "f2", "f4", ">f8", ">i4", "longdouble", "object"
NULLABLE = "Int64", "UInt8", "Float32", "category"
CONTAINERS = {
    "list": np.ndarray.tolist,
    "tuple": tuple,
    "decimals": lambda a: list(map(decimal.Decimal, a.tolist())),
    "strided": lambda a: np.repeat(a, 2)[::2],
    "masked": lambda a: np.ma.array(a, mask=False),
    "jax": jnp.asarray,
    "jax bfloat16": lambda a: jnp.asarray(a.astype(jnp.bfloat16)),
    "pandas, shuffled index": lambda a: pd.Series(a, index=SHUFFLED),
    "polars": pl.Series,
    "polars UInt8": lambda a: pl.Series(a, dtype=pl.UInt8),
    "polars Int128": lambda a: pl.Series(a).cast(pl.Int128),
    **{dtype: lambda a, dtype=dtype: a.astype(dtype) for dtype in DTYPES},
    **{f"pandas {dtype}": lambda a, dtype=dtype: pd.Series(a, dtype=dtype) for dtype in NULLABLE},
}
# Each holds a list in which None marks what is missing.
WITH_NULLS = {
    "list": list,
    "tuple": tuple,
    "masked": lambda a: np.ma.array([v or 0 for v in a], mask=[v is None for v in a]),
    "pandas": lambda a: pd.Series(a, dtype="Int16"),
    "pandas objects": lambda a: pd.Series([pd.NA if v is None else v for v in a], dtype=object),
    "pandas category": lambda a: pd.Series(a, dtype="Int64").astype("category"),
    "polars": pl.Series,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_data_and_weights_in_any_container(name):
    for seed in range(3):
        y, weights = np.random.default_rng(seed).integers(0, 128, (2, ROWS))
        fit = mle.fit(normal, CONTAINERS[name](y), weights=CONTAINERS[name](weights), init=INIT)
        mean = np.average(y, weights=weights)
        sd = np.sqrt(np.average((y - mean) ** 2, weights=weights))
        assert fit.params == pytest.approx({"loc": mean, "scale": sd}, rel=1e-9)
        assert fit.n_obs == weights.sum()


def lookup(p, code):
    return p[code]


@pytest.mark.parametrize("name", WITH_NULLS)
def test_a_null_is_named_or_dropped_and_leaves_its_neighbours_integers(name):
    values = [3, 1, None, 0, 2, 2, None, 1, 0, 3, 3, 1]
    y, known = WITH_NULLS[name](values), [v for v in values if v is not None]
    with pytest.raises(mle.InputError, match=r"y has a NaN or null in row 2\. Pass missing='drop'"):
        mle.fit(normal, y, init=INIT)
    fit = mle.fit(normal, y, init=INIT, missing="drop")
    assert fit.params == pytest.approx({"loc": np.mean(known), "scale": np.std(known)}, rel=1e-9)
    assert fit.n_obs == len(known)
    weights = [v is not None for v in values]
    assert mle.loglik(lookup, [0, 1, 2, 3], y, weights=weights) == sum(known)


COLUMNS = {"t": [1.0, 2.0, 4.0], "event": [True, False, True], "code": [1, 0, 1]}


def mixed(p, row):
    return jnp.where(row["event"], p[row["code"]], 0) + row["t"] * row["event"]


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        types.MappingProxyType(COLUMNS),
        pd.DataFrame(COLUMNS, index=[5, 3, 4]),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).to_records(index=False),
        pl.DataFrame(COLUMNS),
    ],
    ids=lambda table: type(table).__name__,
)
def test_a_table_is_a_dict_of_its_columns(table):
    assert mle.loglik(mixed, [10, 100], table) == 205


@pytest.mark.parametrize(
    ("density", "total"),
    [
        (lambda p, d: d["event"] + d["event"], 4),
        (lambda p, d: -d["event"] * d["t"] + (1 - d["event"]), -4),
        (lambda p, d: ~d["event"] * d["t"], 2),
        (lambda p, d: jnp.where(~d["event"], d["t"], p[d["code"]]), 202),
        (lambda p, d: d["event"] & (d["t"] > 1), 1),
        (lambda p, d: p[d["event"]], 210),
        (lambda p, d: p[d["code"]] * (d["event"] + d["event"]), 400),
        (lambda p, d: jax.nn.one_hot(d["code"], 2) @ p, 210),
        (lambda p, d: (d["code"] + 1) ** -1, 2),
    ],
)
def test_booleans_and_integers_mean_what_they_seem_to(density, total):
    assert mle.loglik(density, [10, 100], COLUMNS) == total
    assert mle.loglik(lambda p, _, x: density(p, x), [10, 100], [0, 0, 0], COLUMNS) == total


def test_a_boolean_is_never_inverted_as_an_integer():
    with pytest.raises(mle.InputError, match=r"jnp\.where"):
        mle.loglik(lambda p, event: p[~event], [10, 100], COLUMNS["event"])


def test_narrow_integers_do_not_wrap_around():
    y = np.array([200, 0], np.uint8)
    assert mle.loglik(lambda p, y: p[y // 200] * (y * y - 1), [1, 1], y) == 39_998


def test_a_fit_keeps_its_own_copy_of_small_data_and_of_its_results():
    y, weights = np.arange(ROWS, dtype=float), np.ones(ROWS)
    fit = mle.fit(normal, y, weights=weights, init=INIT)
    before = fit.cov("opg")
    y[:], weights[:], fit.cov()[:], fit.params["loc"] = 0, 0, 0, 0
    np.testing.assert_array_equal(fit.cov("opg"), before)
    assert (fit.params["loc"], fit.cov()[0, 0]) == pytest.approx((5.5, 143 / 144))
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0


class Named(typing.NamedTuple):
    scale: float
    loc: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Registered:
    scale: float
    loc: float


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda *pair: pair, tuple),
        (Named, tuple),
        (Registered, lambda p: (p.scale, p.loc)),
        (lambda s, m: collections.OrderedDict(s=s, m=m), lambda p: (p["s"], p["m"])),
        (lambda s, m: {"z": {"s": s}, "a": (m,)}, lambda p: (p["z"]["s"], p["a"][0])),
    ],
)
def test_results_have_the_structure_of_the_parameters(make, read):
    def density(p, y):
        return stats.norm.logpdf(y, *read(p)[::-1])

    score = mle.score(density, make(2, np.float32(1)), [5.0])
    assert jax.tree.structure(score) == jax.tree.structure(make(0, 0))
    assert read(score) == pytest.approx((1.5, 1))


def test_a_list_of_scalars_is_one_array():
    score = mle.score(lookup, [jnp.ones(()), np.float32(2), 3], [2, 2, 0])
    np.testing.assert_array_equal(score, np.array([1.0, 0, 2]), strict=True)
    assert isinstance(score, np.ndarray)


def test_the_parts_take_a_formula():
    frame = pd.DataFrame(COLUMNS)
    assert mle.loglik(lambda b, y, x: y * (x @ b), [1, 10], "t ~ code", frame) == 57


def test_a_model_s_start_is_completed_from_the_user_s():
    def start(y, given):
        return {"scale": jnp.std(y), "loc": jnp.mean(y)} | (given or {})

    y = np.arange(ROWS, dtype=float)
    for init, scale in (start, y.std()), ({"loc": 0, "scale": 3}, 3):
        model = dataclasses.replace(normal, init=init)
        with pytest.warns(mle.ConvergenceWarning, match="MAX_STEPS"):
            fit = mle.fit(model, y, weights=np.ones(ROWS), init={"loc": 2}, max_steps=0)
        assert fit.params == pytest.approx({"loc": 2, "scale": scale})
