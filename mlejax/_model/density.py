"""Call the user's functions on data, and explain the usual mistakes in them."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import float_dtype
from mlejax._jaxpr.mistakes import inverts_integers
from mlejax._model.support import Support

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
    (
        jax.errors.NonConcreteBooleanIndexError,
        "selects by a traced mask, which would change a shape. Use jnp.where",
    ),
    (KeyError, "asks for a name that the parameters or the data do not have. Check the spelling"),
)
# The mistakes that have no class of error to themselves.
_REMEDIES_BY_WORDS = {
    "positional argument": "does not take these arguments. It gets x only if the call has one, "
    "and any parameters as one argument",
    "setting an array element": "fills a NumPy array. Use jnp.stack, or a JAX array's .at[i].set",
    "'dict'": "uses a dict otherwise than by its keys. A data frame arrives as a dict of columns: "
    "for a matrix pass frame.to_numpy(), and for one column pass that column",
    "0-dimensional": "indexes a scalar. It gets one row at a time, unless the Model has joint=True",
    "unsized object": "needs a length. It gets one row at a time, unless the Model has joint=True",
    "Indexer must have integer": "indexes by a float. Pass the codes as integers, without NaN",
}


class Definition(Protocol):
    """What the code below `Model` reads of one."""

    @property
    def logpdf(self) -> Any: ...
    @property
    def sampler(self) -> Any: ...
    @property
    def support(self) -> Support | None: ...
    @property
    def joint(self) -> bool: ...
    @property
    def normalize(self) -> bool: ...


def has_keyword(fn: Callable[..., Any], name: str) -> bool:
    """Whether `fn` declares a parameter of this name."""
    try:
        return name in inspect.signature(fn).parameters
    except (TypeError, ValueError):
        return False


def log_density(logpdf: Callable[..., Any], params: Any, y: Any, x: Any, **keywords: Any) -> Array:
    """`call`, for a function whose result must be real."""
    value = call("logpdf", logpdf, params, y, x, **keywords)
    if not isinstance(value, Array | int | float) and not hasattr(value, "dtype"):
        raise InputError(f"logpdf returned a {type(value).__name__}. Return the log-density.")
    if jnp.iscomplexobj(value):
        raise InputError("logpdf returned a complex value. Return its real part.")
    return jnp.asarray(value, float_dtype())


def call(name: str, fn: Callable[..., Any], params: Any, y: Any, x: Any, **keywords: Any) -> Any:
    """``fn(params, y)``, or ``fn(params, y, x)`` if there is an `x`."""
    failure: Exception | None = None

    def apply(data: tuple[Any, Any]) -> Any:
        return fn(params, *data[: 1 if x is None else 2], **keywords)

    for data, as_integers in _spellings(y, x):
        try:
            if as_integers and inverts_integers(apply, data):
                break
            return apply(data)
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, AttributeError, DeprecationWarning) as error:
            failure = error
    assert failure is not None
    raise InputError(_explain(name, failure, params, y, x)) from failure


def _spellings(y: Any, x: Any) -> Iterator[tuple[tuple[Any, Any], bool]]:
    """The data with integers and booleans as floats, then in the types that indexing or logic need.

    Floats come first because wrong uses of them fail loudly, whereas True + True is quietly True,
    and because some derivative rules refuse integer arguments. Booleans become integers last,
    and the flag says when they have.
    """

    def cast(tree: Any, kinds: str, dtype: Any) -> Any:
        return jax.tree.map(
            lambda a: jnp.asarray(a, dtype) if jnp.result_type(a).kind in kinds else a, tree
        )

    real, seen = float_dtype(), set()
    for of_y, of_x, dtype in (
        ("biu", "biu", real),
        ("biu", "b", real),
        ("b", "b", real),
        ("biu", "iu", real),
        ("iu", "biu", real),
        ("biu", "", real),
        ("iu", "iu", real),
        ("iu", "", real),
        ("", "", real),
        ("b", "b", int),
    ):
        data = cast(y, of_y, dtype), cast(x, of_x, dtype)
        types = tuple(map(jnp.result_type, jax.tree.leaves(data)))
        if types not in seen:
            seen.add(types)
            yield data, dtype is int


def _explain(name: str, error: Exception, params: Any, y: Any, x: Any) -> str:
    def shapes(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: list(jnp.shape(leaf)), tree)

    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
    remedies = [text for kind, text in _REMEDIES if isinstance(error, kind)]
    remedies += [text for words, text in _REMEDIES_BY_WORDS.items() if words in cause]
    remedy = remedies[0] if remedies else "failed. Check it against the shapes that it was given"
    arguments = {"params": params, "y": y, "x": x}
    given = [f"{key} of shape {shapes(a)}" for key, a in arguments.items() if jax.tree.leaves(a)]
    return f"{name} {remedy}. ({cause}.) It was called with {' and '.join(given) or 'nothing'}."
