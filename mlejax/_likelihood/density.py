"""Call the user's functions on data, and explain the usual mistakes in them."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._errors import InputError
from mlejax._likelihood.model import Model, has_keyword
from mlejax._numerics.precision import float_dtype

_REMEDIES: tuple[tuple[type[Exception], str], ...] = (
    (
        jax.errors.TracerBoolConversionError,
        "branches in Python on a traced value. Use jnp.where, jnp.maximum and & or | in place of "
        "if, max, and, or",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "passes a traced value to NumPy or SciPy. Use jax.numpy and jax.scipy, and wrap a NumPy "
        "table in jnp.asarray before indexing it",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "uses a traced value as a Python integer. Index a JAX array with it, or use jax.lax.scan",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "turns a traced value into a Python number, as float and math.log do. Use jax.numpy",
    ),
    (KeyError, "asks for a name that the parameters or the data do not have. Check the spelling"),
)


def row_logpdf(model: Model, params: Any, y: Any, x: Any) -> Array:
    """The log-density of one row."""
    value = _as_real(call("logpdf", model.logpdf, params, y, x))
    if value.size != 1:
        raise InputError(
            f"logpdf returned shape {value.shape} for one row, and must return a scalar. Sum over "
            "the row's own entries, or pass joint=True to Model if it takes all rows at once."
        )
    return value.reshape(())


def joint_logpdf(model: Model, params: Any, y: Any, x: Any, weights: Array | None) -> Array:
    """A joint model's total, or its vector of contributions."""
    keywords = {}
    if has_keyword(model.logpdf, "weights"):
        rows = len(jax.tree.leaves(y)[0])
        keywords["weights"] = jnp.ones(rows, float_dtype()) if weights is None else weights
    value = _as_real(call("logpdf", model.logpdf, params, y, x, **keywords))
    if value.ndim > 1:
        raise InputError(
            f"logpdf returned shape {value.shape}. A joint model returns the total or a vector of "
            "contributions: sum over the other axes."
        )
    return value


def call(name: str, fn: Callable[..., Any], params: Any, y: Any, x: Any, **keywords: Any) -> Any:
    """``fn(params, y)``, or ``fn(params, y, x)`` if there is an `x`."""
    failure: Exception | None = None
    for data in _spellings(y, x):
        try:
            return fn(params, *data[: 1 if x is None else 2], **keywords)
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            failure = error
    assert failure is not None
    raise InputError(_explain(name, failure, params, y, x)) from failure


def _spellings(y: Any, x: Any) -> Iterator[tuple[Any, Any]]:
    """The data with integers and booleans as floats, then in the types that indexing or logic need.

    Floats come first because wrong uses of them fail loudly, whereas True + True is quietly True,
    and because some derivative rules refuse integer arguments.
    """

    def cast(tree: Any, kinds: str, dtype: Any) -> Any:
        return jax.tree.map(
            lambda a: jnp.asarray(a, dtype) if jnp.result_type(a).kind in kinds else a, tree
        )

    real, seen = float_dtype(), set()
    for spell in (
        lambda: cast((y, x), "biu", real),
        lambda: (cast(y, "biu", real), x),
        lambda: cast((y, x), "b", real),
        lambda: cast((y, x), "b", int),
        lambda: cast((y, x), "iu", real),
        lambda: (y, x),
    ):
        data = spell()
        types = tuple(map(jnp.result_type, jax.tree.leaves(data)))
        if types not in seen:
            seen.add(types)
            yield data


def _as_real(value: Any) -> Array:
    if not isinstance(value, Array | int | float) and not hasattr(value, "dtype"):
        raise InputError(f"logpdf returned a {type(value).__name__}. Return the log-density.")
    if jnp.iscomplexobj(value):
        raise InputError("logpdf returned a complex value. Return its real part.")
    return jnp.asarray(value, float_dtype())


def _explain(name: str, error: Exception, params: Any, y: Any, x: Any) -> str:
    def shapes(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: list(jnp.shape(leaf)), tree)

    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    remedy = next((text for kind, text in _REMEDIES if isinstance(error, kind)), "failed")
    given = f"params of shape {shapes(params)} and y of shape {shapes(y)}"
    given += ", without x" if x is None else f", with x of shape {shapes(x)}"
    return f"{name} {remedy}. ({cause}.) It was called with {given}."
