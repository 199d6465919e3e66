"""Design matrices from formulas, through formulaic."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.extras import require
from mlejax._inputs import bars
from mlejax._inputs.data import index_of
from mlejax._inputs.tables import as_pandas, complete_rows, typed_like

# A `quoted name`, a Q("quoted name"), any other string, or a name that is not called or assigned.
_TOKENS = re.compile(
    r"""`([^`]*)`|Q\(\s*["'](.*?)["']\s*\)|"[^"]*"|'[^']*'|([\w.]+)(\s*(?:\(|=(?!=)))?"""
)
_CATEGORIES = re.compile(r"""\bC\(\s*(?:`([^`]*)`|Q\(\s*["'](.*?)["']\s*\)|([\w.]+))\s*[,)]""")
_NUMBERS = ["number", "bool"]
_REMEDIES = {
    "name 'offset'": "An offset is a term of its own, as in 'a + offset(np.log(b))'.",
    "name 'strata'": "Strata are a term of their own, as in 'a + strata(site)'.",
    "name 'factor'": "Write C(...) for a factor.",
    "name 'Surv'": "Name the columns as the model needs them, as in 'time + event ~ ...'.",
    "name 'cbind'": "cbind(successes, failures) is the whole left side.",
    "NameError": "Pass names that are no columns with mle.design(..., context={name: value}).",
    "Operator `|`": "A random effect is a term of its own, as in 'a + (1 | g)'.",
    "xor": "Write ** for a power.",
    "M8[": "Turn dates into numbers, or write C(...).",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Encoding:
    """How a frame becomes a matrix: formulaic's specification, with its levels and centres.

    `samples` has the first and the last few rows of that frame, each with their part of the
    matrix, and `sizes` has the largest entry of each of its columns.
    """

    formula: str
    spec: Any
    variables: tuple[Any, ...]
    columns: tuple[str, ...]
    context: Mapping[str, Any] | None
    samples: tuple[tuple[Any, Any], ...]
    sizes: Any
    # For messages: the rows without values, and for each the column that is null there, if one is.
    gaps: Mapping[int, Any] = dataclasses.field(default_factory=dict)
    # How a frame gives the formula's other entries of x, such as an offset.
    recipes: Mapping[str, Callable[[Any], Any]] = dataclasses.field(default_factory=dict)
    # The data, for what is asked after a fit; and how a response of categories was coded.
    frame: Any = None
    note: str = ""

    @property
    def columns_used(self) -> tuple[Any, ...]:
        """The `variables`, and those of any offset."""
        offset = self.recipes.get("offset")
        return self.variables + (() if offset is None else offset.args[0].variables)  # type: ignore[attr-defined]

    def levels_of(self, name: Any) -> list[Any] | None:
        """Those of a column that is a factor, the reference first."""
        states = self.spec.encoder_state
        for expression, (kind, state) in states.items():
            alone = expression in (name, f"`{name}`") or name in _categories(expression)
            if alone and kind.value == "categorical":
                base = getattr(getattr(state.get("contrasts"), "contrasts", None), "base", None)
                return sorted(state["categories"], key=lambda level: level != base)
        column = self.frame[name].dropna().infer_objects()
        if column.dtype.kind in "fiu":
            return None
        return sorted(set(column))

    def apply(self, data: Any) -> "Design":
        frame = as_pandas(data)
        if absent := [name for name in self.variables if name not in frame.columns]:
            raise InputError(f"The new data lack {absent}, which {self.formula!r} uses.")
        factors = {name for name, kind in self.samples[0][0].dtypes.items() if kind.kind == "O"}
        rows = complete_rows(frame, self.variables, _categories(self.formula) | factors)
        with _explained(self.formula):
            matrix = self._matrix(typed_like(rows, self.samples[0][0]))
        self._refuse_pooled_terms()
        return _as_design(
            matrix,
            frame,
            dataclasses.replace(self, frame=frame),
            self.variables,
            index_of(data=data),
        )

    def _matrix(self, rows: Any) -> Any:
        return self.spec.get_model_matrix(rows, context=self.context)

    def _refuse_pooled_terms(self) -> None:
        """A term such as ``I(a - a.mean())`` would silently mean something else in new data."""
        for rows, fitted in self.samples:
            with _explained(self.formula):
                alone = self._matrix(rows)
            for name in self.columns:
                new, old = (np.asarray(m[name].reindex(rows.index), float) for m in (alone, fitted))
                if (abs(new - old) > 1e-9 * self.sizes[name]).any():
                    raise InputError(
                        f"The term {name} depends on the other rows, so new data would give it "
                        "another meaning. Use center(...) or scale(...), which remember their "
                        "values, or compute the column beforehand."
                    )


class Categories(NamedTuple):
    """A response that is text or a category. `codes` are NaN in a row that is not complete."""

    name: str
    codes: np.ndarray
    levels: list[Any]
    is_ordered: bool


class Design(np.ndarray):
    """A design matrix that knows its `columns`, and can `encode` new data as it did its own.

    A copy, or a selection of its rows, is one too. Whatever else is made from it is a plain array.
    """

    _encoding: Encoding | None = None
    _index: Any = None

    def _known(self) -> Encoding:
        if self._encoding is None:
            raise AttributeError("This array was made from a design matrix, and has no formula.")
        return self._encoding

    @property
    def columns(self) -> list[str]:
        """The name of each column."""
        return list(self._known().columns)

    def encode(self, data: Any) -> "Design":
        """The matrix of a new frame, with the same levels, contrasts, centres and knots."""
        return self._known().apply(data)

    @staticmethod
    def _keeping(values: Any, encoding: Encoding | None, index: Any) -> "Design":
        result = np.asarray(values).view(Design)
        result._encoding, result._index = encoding, index
        return result

    def _without_intercept(self) -> "Design":
        kept = [at for at, name in enumerate(self.columns) if name != "Intercept"]
        encoding = dataclasses.replace(self._known(), columns=tuple(self.columns[i] for i in kept))
        return self._keeping(self[:, kept], encoding, self._index)

    def __getitem__(self, index: Any) -> Any:
        values = np.asarray(self)[index]
        if isinstance(index, tuple) or np.ndim(values) != 2:
            return values
        encoding = self._encoding and dataclasses.replace(self._encoding, gaps={}, frame=None)
        return self._keeping(values, encoding, None)

    def copy(self, order: Any = "C") -> "Design":
        return self._keeping(np.array(self, order=order), self._encoding, self._index)

    def __deepcopy__(self, memo: Any = None) -> "Design":
        return self.copy()

    __copy__ = __deepcopy__

    def __reduce__(self) -> Any:
        return Design._keeping, (np.asarray(self), self._encoding, self._index)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


def design(
    formula: str, data: Any, *, intercept: bool = True, context: Mapping[str, Any] | None = None
) -> Any:
    """The design matrix of a formula's right side (Wilkinson and Rogers, 1973), for use in `x`.

    A fit names the coefficients of its columns after them, and encodes new frames the same way.
    A row with a null in any column that the formula names is all NaN, which the fit's ``missing``
    then refuses or drops. It needs the extra ``mlejax[formula]``.

    With ``offset(...)`` or random effects such as ``(1 | g)``, the result is the whole dict `x` of
    such a model, with the matrix under ``"design"``.

    Args:
        formula: Terms in formulaic's notation, such as ``"age + C(sex) + np.log(dose)"``.
        data: A pandas or polars frame, or a dict of columns.
        intercept: False leaves the intercept out *after* coding the categories against it, for a
            model that has its own. ``"0 + ..."`` gives the first category all its levels instead.
        context: Other names that the formula uses, such as your own functions.

    Example:
        >>> x = design("dose + site", {"dose": [1.0, 2.0, 4.0], "site": ["a", "b", "a"]})
        >>> x.columns
        ['Intercept', 'dose', 'site[T.b]']
        >>> x.encode({"dose": [3.0], "site": ["b"]})
        Design([[1., 3., 1.]])
    """
    if not isinstance(intercept, bool):
        raise InputError(f"intercept is {intercept!r}. Pass True or False.")
    y, x = evaluate(formula, data, context)
    if y is not None:
        raise InputError(
            f"design takes only the right side of {formula!r}. To fit both sides, call "
            "fit(model, formula, data)."
        )
    if intercept:
        return x
    is_whole = isinstance(x, Design)
    return x._without_intercept() if is_whole else x | {"design": x["design"]._without_intercept()}


def evaluate(formula: Any, data: Any, context: Any = None) -> tuple[Any, Any]:
    """A formula's left side (None, an array, or a dict of several), and its x."""
    if not isinstance(formula, str):
        raise InputError(f"formula is a {type(formula).__name__}. Pass text, such as 'a + C(b)'.")
    parts, frame = bars.parse(formula), as_pandas(data).copy(deep=False)
    # All the matrices take their levels and centres from the same rows.
    used, index = _variables(formula, frame), index_of(data=data)
    for name in used:  # A later change to the caller's frame must not reach a fit.
        frame[name] = frame[name].copy()
    factors = {name for bar in parts.bars for name in bar.factors} | set(parts.strata)
    labels = factors - set(_variables(" + ".join([parts.plain, *parts.right_sides]), frame))
    rows = complete_rows(frame, used, _categories(formula) | labels)
    y, matrix = _evaluated(parts.plain, frame, rows, index, context)
    others, recipes = bars.covariates(
        parts, lambda side: _evaluated(side, frame, rows, index, context)[1], frame
    )
    if not others:
        return y, matrix
    encoding = dataclasses.replace(matrix._known(), recipes=recipes)
    return y, {"design": Design._keeping(matrix, encoding, index), **others}


def _evaluated(formula: str, frame: Any, rows: Any, index: Any, context: Any) -> tuple[Any, Design]:
    """The same for a formula that formulaic knows, from the complete `rows` of `frame`."""
    formulaic = require("formulaic", "formula", "A formula")
    if rows.empty and rows.shape[1]:
        raise InputError(f"No row of the data is complete in the columns that {formula!r} uses.")
    for name in rows.select_dtypes("category"):
        # A level without rows would be a column of zeros.
        rows[name] = rows[name].cat.remove_unused_categories()
    with _explained(formula):
        found = formulaic.model_matrix(formula, rows, context=dict(context or {}))
    structured = isinstance(found, formulaic.ModelMatrices)
    left, right = (found.lhs, found.rhs) if structured and "lhs" in found else (None, found)
    if not all(isinstance(side, formulaic.ModelMatrix | None) for side in (left, right)):
        raise InputError(
            f"The formula {formula!r} has several parts. Make a matrix for each with mle.design, "
            "and pass them in a dict. A random effect needs its brackets: (1 | g)."
        )
    terms = " + ".join([formula.rpartition("~")[2], *(f"`{t}`" for t in right.model_spec.terms)])
    variables = _variables(terms, rows, dot=False)
    ends = (rows[list(variables)].iloc[part].copy() for part in (slice(3), slice(-2, None)))
    samples = tuple((end, right.__wrapped__.reindex(end.index)) for end in ends)
    columns, sizes = tuple(right.columns), right.__wrapped__.select_dtypes(_NUMBERS).abs().max()
    encoding = Encoding(formula, right.model_spec, variables, columns, context, samples, sizes)
    x = _as_design(
        right, frame, dataclasses.replace(encoding, frame=frame), tuple(rows.columns), index
    )
    if left is None:
        return None, x
    y, spec = left.__wrapped__.reindex(range(len(frame))), left.model_spec
    coded = [str(term) for term in spec.terms if _is_coded(term, spec)]
    if coded and len(spec.terms) == len(spec.encoder_state) == 1:
        ((_, state),) = spec.encoder_state.values()
        if len(levels := list(state["categories"])) == y.shape[1]:
            dtype = rows[coded[0]].dtype if coded[0] in rows else None
            codes = y.to_numpy(float) @ np.arange(len(levels))
            return Categories(coded[0], codes, levels, bool(getattr(dtype, "ordered", False))), x
    if coded:
        raise InputError(
            f"The response {coded[0]} holds categories, not numbers. Code it, as in "
            f"\"I({coded[0]} == 'yes') ~ ...\", or as 0, 1, 2, ... in a new column."
        )
    sides = {name: y[name].to_numpy() for name in y.columns}
    return (sides if len(sides) != 1 else sides.popitem()[1]), x


def _is_coded(term: Any, spec: Any) -> bool:
    states = (spec.encoder_state.get(factor.expr) for factor in term.factors)
    return any(state and state[0].value == "categorical" for state in states)


def _variables(formula: str, frame: Any, dot: bool = True) -> tuple[Any, ...]:
    """The columns that a formula names. formulaic's own list misses those in ``center(a)``."""
    names = set()
    for quoted, called, plain, suffix in _TOKENS.findall(formula):
        if plain == "." and dot:
            return tuple(frame.columns)
        method = "." in plain and (suffix or plain not in frame.columns)
        names |= {quoted, called, plain.partition(".")[0] if method else "" if suffix else plain}
    return tuple(name for name in frame.columns if name and name in names)


def _categories(formula: str) -> set[str]:
    """The columns that a formula names in ``C(...)``."""
    return {"".join(found) for found in _CATEGORIES.findall(formula)}


def _as_design(matrix: Any, frame: Any, encoding: Encoding, used: Any, index: Any) -> Design:
    values = np.full((len(frame), len(encoding.columns)), np.nan).view(Design)
    for at, name in enumerate(encoding.columns):
        if matrix[name].dtype.kind not in "biuf":
            raise InputError(f"The term {name} is not numeric. Convert it, or write C({name}).")
        values[np.asarray(matrix.index, int), at] = matrix[name].to_numpy(float)
    gaps = dict.fromkeys(np.flatnonzero(np.isnan(np.asarray(values)).any(axis=1)).tolist())
    for name in reversed(used) if gaps else ():
        gaps |= dict.fromkeys(np.flatnonzero(frame[name].isna()).tolist(), name)
    return values._keeping(values, dataclasses.replace(encoding, gaps=gaps), index)


@contextlib.contextmanager
def _explained(formula: str) -> Iterator[None]:
    errors = require("formulaic.errors", "formula", "A formula")
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", errors.DataMismatchWarning)
            yield
    except InputError:
        raise
    except errors.DataMismatchWarning as error:
        levels = "".join(re.findall(r"\{.*\}", str(error)))
        raise InputError(
            f"The data have levels {levels} that {formula!r} does not know, and that have no "
            "coefficient. Leave out those rows, or recode them."
        ) from error
    except (errors.FormulaicError, SyntaxError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        remedy = next((f" {text}" for sign, text in _REMEDIES.items() if sign in cause), "")
        raise InputError(
            f"The formula {formula!r} cannot be used on these data: {cause}.{remedy}"
        ) from error
