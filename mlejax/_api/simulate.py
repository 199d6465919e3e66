"""A model as a distribution: draws from it, and its two tails."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mlejax._api.samples import Samples, read_rows, refuse_draws, unpadded
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64, is_traced
from mlejax._core.seeds import read_seed
from mlejax._inputs import data
from mlejax._inputs.entry import entry_point
from mlejax._inputs.formulas import model_for
from mlejax._inputs.start import build_start, read_params
from mlejax._likelihood import distribution
from mlejax._model.faults import Check, refuse
from mlejax._model.model import Model
from mlejax._model.pinning import as_model, uncounted
from mlejax._model.simultaneous import Simultaneous
from mlejax._model.units import units_of
from mlejax._numerics.blocks import map_in_blocks
from mlejax._run.programs import run

_BLOCK_ROWS = 128


@concrete_float64
def simulate(model: Any, params: Any, x: Any = None, *, n: Any = None, seed: Any = 0) -> Any:
    """Draw one y for each row of `x`, or `n` of them if there is no `x`.

    The draws come from the model's sampler, or else are F⁻¹(U) with U uniform and F integrated
    numerically over the support (Devroye, Non-Uniform Random Variate Generation, 1986, ch. 2).
    A joint model's sampler is called once, and draws all the rows. An extended model draws their
    number too, and takes neither `x` nor `n`. For several parts, `x` and the result are dicts by
    part, and `n` is a dict or one number for all the parts that need it.

    >>> import jax.numpy as jnp, mlejax as mle
    >>> coin = mle.Model(
    ...     lambda p, y: jnp.log(jnp.where(y, p, 1 - p)), support=mle.support.finite([0, 1])
    ... )
    >>> simulate(coin, 1.0, n=3)
    array([1, 1, 1])
    """
    model, key = as_model(model_for(model, x)), read_seed(seed)
    params = _read_inside(model, params)
    if isinstance(model, Simultaneous) or units_of(model).is_counted:
        return unpadded(*Samples(model, params, x, n, key).padded(np.zeros(1, int)))[0]
    x, rows = read_rows(model, params, x, n)
    y, check = run(_simulate, (model, rows), (params, x, key))
    refuse_draws("simulate", y, check)
    return y


@entry_point
@concrete_float64
def simulate_batch(
    model: Any, params: Any, count: int, x: Any = None, *, n: Any = None, seed: Any = 0
) -> tuple[Any, Any]:
    """`count` independent samples as ``(y, weights)``, with a leading axis for `fit_batch`.

    The other arguments are those of `simulate`. The samples of an extended model differ in length,
    so each is padded to the longest with rows of weight 0. With several parts `weights` is a dict
    of the extended ones; without any it is None.

    >>> import mlejax as mle
    >>> model = mle.models.extended(mle.models.exponential, "events")
    >>> y, weights = simulate_batch(model, {"rate": 1.0, "events": 50.0}, 200)
    >>> fits = mle.fit_batch(model, y, weights=weights, in_axes={"y": 0, "weights": 0})
    >>> print(round(fits.params["events"].std()))
    7
    """
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"count is {count!r}. Pass the number of samples, a positive integer.")
    model = as_model(model_for(model, x))
    samples = Samples(model, _read_inside(model, params), x, n, read_seed(seed))
    return samples.padded(np.arange(count), to_longest=True)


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
    model, reader = _of_rows(model), data.Reader()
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


def _of_rows(model: Any) -> Model:
    if isinstance(model, Simultaneous):
        units_of(model).require_rows("A row's probability", "Pass the model of one part.")
    return uncounted(as_model(model))[0]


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
    model, reader = _of_rows(model), data.Reader()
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
