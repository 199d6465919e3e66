"""A model as a distribution: draws from it, and its two tails."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_staging, is_traced
from mlejax._core.seeds import read_seed
from mlejax._inputs import data
from mlejax._inputs.effects import grouped, take_labels
from mlejax._inputs.formulas import model_for
from mlejax._inputs.lookups import check_covariates
from mlejax._inputs.start import build_start, read_params
from mlejax._likelihood import distribution
from mlejax._model.faults import Check, refuse
from mlejax._model.model import Model
from mlejax._model.pinning import as_model, pinned_function, pinned_model, with_values
from mlejax._model.snapshots import Forms, Snapshot
from mlejax._model.units import units_of
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run.programs import run

_BLOCK_ROWS = 128


@concrete_float64
def simulate(model: Any, params: Any, x: Any = None, *, n: int | None = None, seed: Any = 0) -> Any:
    """Draw one y for each row of `x`, or `n` of them if there is no `x`.

    The draws come from the model's sampler, or else are F⁻¹(U) with U uniform and F integrated
    numerically over the support (Devroye, Non-Uniform Random Variate Generation, 1986, ch. 2).
    A joint model's sampler is called once, and draws all the rows.

    >>> import jax.numpy as jnp, mlejax as mle
    >>> coin = mle.Model(
    ...     lambda p, y: jnp.log(jnp.where(y, p, 1 - p)), support=mle.support.finite([0, 1])
    ... )
    >>> simulate(coin, 1.0, n=3)
    array([1, 1, 1])
    """
    model = as_model(model_for(model, x))
    params, (x, labels) = _read_inside(model, params), take_labels(model, x)
    if n is not None and (isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1):
        raise InputError(f"n is {n!r}. Pass the number of draws, a positive Python integer.")
    rows = n
    if x is not None:
        x = data.Reader().tree("x", x)
        if not (columns := data.columns("x", x, None)) or not (rows := data.count_rows(columns)):
            raise InputError("x holds no data. Pass arrays with a row per draw, or n alone.")
        if n not in (None, rows):
            raise InputError(f"n is {n}, but x has {rows} rows and each gets one y. Leave n out.")
        for column in columns:
            gaps = data.missing_rows(column)
            if gaps is not None and not is_traced(gaps) and gaps.any():
                raise InputError(f"{column.name} has a NaN or null in row {np.argmax(gaps)}.")
        x = grouped(model, x, labels, None) if labels else x
        _check_codes(model, params, x)
    elif n is None and units_of(model).divisible:
        raise InputError("n is missing. Pass the number of draws, or x with a row for each.")
    y, check = run(_simulate, (model, rows and int(rows)), (params, x, read_seed(seed)))
    refuse("simulate", check)
    for leaf in jax.tree.leaves(y):
        if not is_traced(leaf) and np.isnan(np.asarray(leaf)).any():
            raise InputError("sampler returned NaN. Check that params are valid for it.")
    return y


@concrete_float64
def logcdf(model: Any, params: Any, y: Any, x: Any = None) -> Any:
    """log P(Y ≤ y | x), one value per row; differentiable in `params` and `y`.

    It is the model's own ``logcdf``, or else the density integrated over the support. A scalar
    `y` is one row, whose `x` then has no row axis either, as inside a ``logpdf``.

    >>> import jax.numpy as jnp, mlejax as mle
    >>> die = mle.Model(lambda p, y: -jnp.log(4.0), support=mle.support.finite([1, 2, 3, 4]))
    >>> print(jnp.exp(logcdf(die, 0.0, [1, 3])).round(2))
    [0.25 0.75]
    """
    return _tail(model, params, y, x, upper=False)


@concrete_float64
def logsf(model: Any, params: Any, y: Any, x: Any = None) -> Any:
    """log P(Y > y | x), called like `logcdf` and accurate where that rounds to 0.

    >>> import mlejax as mle
    >>> unit = mle.Model(lambda p, y: -y, logsf=lambda p, y: -y)
    >>> print(logsf(unit, 0.0, 800.0))
    -800.0
    """
    return _tail(model, params, y, x, upper=True)


@concrete_float64
def log_probability(model: Any, params: Any, lower: Any, upper: Any, x: Any = None) -> Any:
    """log P(lower < Y ≤ upper | x), one value per row, by integrating the density between them.

    It needs a support, and is called like `logcdf`. A bound may be infinite, or one number for all
    rows. Unlike a difference of tails, it keeps its digits on a narrow interval.

    >>> import jax.numpy as jnp, mlejax as mle
    >>> die = mle.Model(lambda p, y: -jnp.log(4.0), support=mle.support.finite([1, 2, 3, 4]))
    >>> print(jnp.exp(log_probability(die, 0.0, 1, [2, 4])).round(2))
    [0.25 0.75]
    """
    model, reader = as_model(model), data.Reader()
    ends = reader.array("lower", lower, real=True), reader.array("upper", upper, real=True)
    params, x = _read_inside(model, params), reader.tree("x", x)
    shapes = {end.shape for end in ends} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise InputError(
            f"lower and upper have the shapes {ends[0].shape} and {ends[1].shape}. Give each one "
            "number, or one per row."
        )
    if shapes:
        data.count_rows(
            data.columns("the bounds", max(ends, key=np.ndim), None) + data.columns("x", x, None)
        )
    value, check = run(_log_probabilities, (model,), (params, ends, x))
    refuse("log_probability", check)
    return value


def _check_codes(model: Model, params: Any, x: Any) -> None:
    """Refuse a row of `x` that indexes past the end of an array."""
    has_own = isinstance(model.sampler, Snapshot) or isinstance(model.logpdf, Snapshot)
    if is_staging() or not (has_own and units_of(model).divisible):
        return
    start, like = build_start("params", params, model.constraints), np.zeros((), int)
    forms = Forms.of(start.space, (like, x), [0] + [1] * len(jax.tree.leaves(x)))
    with contextlib.suppress(InputError):  # A vector y has another form.
        model = with_values(*pinned_model(model, None, forms))
    fn = pinned_function(model, "sampler") or pinned_function(model, "logpdf")
    check_covariates(fn, start.space, start.theta, like, x)


def _read_inside(model: Model, params: Any) -> Any:
    """`params` as arrays. They may lie on a bound of their constraint, but not beyond it."""
    params = read_params("params", params, model)
    if model.constraints is not None and not is_traced(params):
        start = build_start("params", params, model.constraints)
        for leaf, value in zip(start.space.leaves, start.space.split(start.theta), strict=True):
            with np.errstate(all="ignore"):
                outside = leaf.constraint._violations(np.asarray(value), ~leaf.free)
            if outside.any():
                raise InputError(
                    f"params has {leaf.name} = {value}, which does not satisfy the constraint "
                    f"{leaf.constraint}."
                )
    return params


def _tail(model: Any, params: Any, y: Any, x: Any, *, upper: bool) -> Any:
    model, reader = as_model(model), data.Reader()
    params, y, x = _read_inside(model, params), reader.tree("y", y), reader.tree("x", x)
    if not jax.tree.leaves(y):
        raise InputError("y holds no data. Pass a number, or an array with one per row.")
    single = all(leaf.ndim == 0 for leaf in jax.tree.leaves(y))
    if not single:
        data.count_rows(data.columns("y", y, None) + data.columns("x", x, None))
    value, check = run(_log_tails, (model, upper, single), (params, y, x))
    refuse("logsf" if upper else "logcdf", check)
    return value


def _log_tails(model: Model, upper: bool, single: bool, given: Any) -> tuple[Array, Check]:
    params, y, x = given

    def one_row(row: tuple[Any, Any]) -> tuple[Array, Check]:
        return distribution.log_tail(model, params, *row, upper=upper)

    return one_row((y, x)) if single else map_in_blocks(one_row, (y, x), _BLOCK_ROWS)


def _log_probabilities(model: Model, given: Any) -> tuple[Array, Check]:
    params, ends, x = given

    def one_row(row: Any) -> tuple[Array, Check]:
        return distribution.log_between(model, params, *row)

    rows = (*jnp.broadcast_arrays(*ends), x)
    return map_in_blocks(one_row, rows, _BLOCK_ROWS) if rows[0].ndim else one_row(rows)


def _simulate(model: Model, rows: int | None, given: Any) -> tuple[Any, Check]:
    params, x, key = given
    return distribution.simulate(model, params, x, rows, key)
