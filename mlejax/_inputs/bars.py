"""The parts of lme4's formulas that are no columns of the design: bars, offsets, trials, strata."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mlejax._core.errors import InputError
from mlejax._inputs.labels import read_labels
from mlejax._inputs.tables import as_pandas

# The keys of x under which a grouping's columns stand, for `|` and for `||`.
KINDS = "correlated", "independent"
_TAKEN = "design", "offset", "strata", "trials", *KINDS
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_TERM = re.compile(r"(?:^|\+)\s*(offset|strata)?\s*\((\.*)\)(?=\s*(?:$|[+-]))")


@dataclasses.dataclass(frozen=True)
class Bar:
    """``(columns | grouping)``. The grouping is the combination of these `factors`."""

    name: str
    kind: str
    columns: str
    factors: tuple[str, ...]

    def labels(self, data: Any) -> np.ndarray:
        """Each row's; a tuple if there are several factors, and None where one is missing."""
        frame = as_pandas(data)
        if absent := [name for name in self.factors if name not in frame.columns]:
            raise InputError(
                f"The formula groups by {absent[0]!r}, and the data have only the columns "
                f"{list(frame.columns)}. After the bar, name columns: g, a:b or a/b."
            )
        found = read_labels({name: frame[name] for name in self.factors})
        if (found.codes >= 0).all():
            return found.labels[found.codes]
        return np.append(found.labels.astype(object), [None])[found.codes]  # type: ignore[list-item]


@dataclasses.dataclass(frozen=True)
class Formula:
    """`plain` is what is left for formulaic. The offset and the trials are expressions."""

    plain: str
    bars: tuple[Bar, ...]
    expressions: dict[str, str]
    strata: tuple[str, ...] = ()

    @property
    def right_sides(self) -> list[str]:
        """All else that is evaluated as numbers."""
        return [*self.expressions.values(), *(bar.columns for bar in self.bars)]


def _outermost(text: str) -> str:
    """`text` with a dot for each character within brackets or quotes."""
    kept, depth = [], 0
    for character in _QUOTED.sub(lambda found: "." * len(found[0]), text):
        depth -= character in ")]}"
        kept.append("." if depth else character)
        depth += character in "([{"
    return "".join(kept)


def _split(text: str, sign: str) -> list[str]:
    marks = [found.span() for found in re.finditer(sign, _outermost(text))]
    ends = [0, *(end for span in marks for end in span), len(text)]
    return [text[a:b].strip() for a, b in zip(ends[::2], ends[1::2], strict=True)]


def parse(formula: str) -> Formula:
    *left, right = _split(formula, "~")
    inside, offsets, layers = list[str](), list[str](), list[str]()
    for found in reversed(list(_TERM.finditer(_outermost(right)))):
        body = right[slice(*found.span(2))]
        if found[1] or "|" in _outermost(body):
            {"offset": offsets, "strata": layers}.get(found[1], inside).insert(0, body)
            right = right[: found.start()] + right[found.end() :]
    expressions = {"offset": " + ".join(f"({own})" for own in offsets)} if offsets else {}
    if len(left) == 1 and re.fullmatch(r"cbind\s*\(\.*\)", _outermost(left[0])):
        if len(pair := _split(left[0].partition("(")[2][:-1], ",")) != 2:
            raise InputError(f"{left[0]} must be cbind(successes, failures).")
        left, expressions["trials"] = [f"I({pair[0]})"], f"({pair[0]}) + ({pair[1]})"
    strata = tuple(_factor(name) for own in layers for name in _split(own, "[,:]"))
    if not (inside or expressions or strata):
        return Formula(formula, (), {})
    right = right.strip().removeprefix("+")
    right = f"1 {right}" if right[:1] in ("", "-") else right
    return Formula(" ~ ".join([*left, right]), _named(map(_bars, inside)), expressions, strata)


def _bars(body: str) -> Iterator[Bar]:
    """One for each level of a nesting, the innermost first."""
    if len(sides := _split(body, r"\|\|?")) != 2 or not all(sides):
        raise InputError(f"({body}) is no random effect. Write (columns | grouping).")
    levels = [tuple(map(_factor, _split(own, ":"))) for own in _split(sides[1], "/")]
    for count in range(len(levels), 0, -1):
        factors = sum(levels[:count][::-1], ())
        yield Bar(":".join(factors), KINDS["||" in _outermost(body)], sides[0], factors)


def _factor(text: str) -> str:
    wrapped = re.fullmatch(r"(?:C|factor)\((.*)\)", text)
    return (wrapped[1].strip() if wrapped else text).strip("`")


def _named(terms: Iterator[Iterator[Bar]]) -> tuple[Bar, ...]:
    """A grouping's second term is called ``g.1``, as in lme4."""
    named: dict[str, Bar] = {}
    for bar in (bar for term in terms for bar in term):
        if bar.name in _TAKEN:
            raise InputError(f"A grouping cannot be called {bar.name!r}. Rename that column.")
        options = (f"{bar.name}.{k}" if k else bar.name for k in range(len(named) + 1))
        name = next(name for name in options if name not in named)
        named[name] = dataclasses.replace(bar, name=name)
    return tuple(named.values())


def _only_column(encoding: Any, data: Any) -> np.ndarray:
    return np.asarray(encoding.apply(data))[:, 0]


def _codes(bar: Bar, data: Any) -> np.ndarray:
    codes = read_labels({bar.name: bar.labels(data)}).codes
    return codes if (codes >= 0).all() else np.where(codes < 0, np.nan, codes)


def covariates(formula: Formula, matrix: Callable[[str], Any], data: Any) -> tuple[Any, Any]:
    """The entries of x beside the design; and how to make those that are no matrix from new data.

    `matrix` gives the design of a right side.
    """
    x: dict[str, Any] = {}
    recipes: dict[str, Callable[[Any], Any]] = {}
    for name, expression in formula.expressions.items():
        column = matrix(f"0 + I({expression})")
        if column.shape[1] != 1:
            raise InputError(f"The {name}, {expression}, must be a number for each row.")
        x[name] = np.asarray(column)[:, 0]
        recipes[name] = functools.partial(_only_column, column._known())
    if formula.strata:
        recipes["strata"] = functools.partial(_codes, Bar("strata", "", "", formula.strata))
        x["strata"] = recipes["strata"](data)
    for bar in formula.bars:
        x[bar.name], recipes[bar.name], columns = bar.labels(data), bar.labels, matrix(bar.columns)
        if not columns.shape[1]:
            raise InputError(f"({bar.columns} | {bar.name}) has no columns. Leave it out.")
        x.setdefault(bar.kind, {})[bar.name] = columns
    return x, recipes
