"""Fits side by side."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.precision import is_traced
from mlejax._core.status import Status
from mlejax._report import frames
from mlejax._report.summary import tabulate
from mlejax._results.covariances import Choice, is_count
from mlejax._results.hypotheses import check_fit

_TOTALS = {"n_obs": "Observations", "loglik": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {sign: f"${sign}$" for sign in "<>|"} | {"[": "{[}", "]": "{]}"}


class Table:
    """What `table` returns. It prints as text, and a notebook shows it as HTML."""

    def __init__(self, values: dict[Any, Any], rows: list[list[str]], notes: list[str]) -> None:
        self._values, self._rows, self._notes = values, rows, notes

    def to_frame(self) -> Any:
        """A pandas frame of numbers, with a column for each fit.

        It is indexed by parameter and by ``estimate`` or ``stderr``. The totals, such as ``aic``,
        come last, under the parameter ``""``.
        """
        index = frames.tuple_index(list(self._values), ["parameter", "statistic"])
        columns = np.array(list(self._values.values())).T
        return frames.long_frame(dict(zip(self._rows[0][1:], columns, strict=True)), index)

    def to_latex(self) -> str:
        """A ``tabular`` environment, which needs no package."""

        def escaped(text: str) -> str:
            return re.sub(r"[\\~^<>|\[\]&%$#_{}]", lambda c: _LATEX.get(c[0], "\\" + c[0]), text)

        def line(row: list[str]) -> str:
            cells = (re.sub(r"^(\(?)-(?=\d)", r"\1$-$", escaped(cell)) for cell in row)
            return " & ".join(cells) + r" \\"

        head, *lines = map(line, self._rows)
        count, split = len(self._rows[0]), len(lines) - len(_TOTALS)
        notes = [rf"\multicolumn{{{count}}}{{l}}{{{escaped(note)}}} \\" for note in self._notes]
        parts = [[head], lines[:split], lines[split:]]
        body = [text for part in parts for text in (r"\hline", *part)]
        begin = rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}"
        return "\n".join([begin, *body, r"\hline", *notes, r"\end{tabular}"])

    def __repr__(self) -> str:
        return str(tabulate([], self._rows, self._notes))

    def _repr_html_(self) -> str:
        return tabulate([], self._rows, self._notes)._repr_html_()


def table(
    fits: Any, *, digits: int = 2, kind: str | None = None, cluster: Any = None, lags: Any = None
) -> Table:
    """Fits side by side: each estimate above its standard error, and then the fits' totals.

    `fits` is a dict of fits by name, or a list. An error is shown to `digits` significant digits,
    and its estimate to the same place. The other keywords are those of `Fit.cov`.

    >>> import mlejax as mle
    >>> fit = mle.fit(lambda p, y: -((y - p["mu"]) ** 2) / 2, [1, 2, 3, 6], init={"mu": 0.0})
    >>> print(table({"all": fit}).to_frame().loc["mu", "all"].round(6).to_dict())
    {'estimate': 3.0, 'stderr': 0.5}
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise InputError("fits must be a dict of fits by name, or a list of them, and not empty.")
    if not is_count(digits, 1):
        raise InputError(f"digits is {digits!r}. Give a whole number, at least 1.")
    fits = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    choice, columns = Choice(kind, cluster, lags), []
    for name, fit in fits.items():
        check_fit(f"fits[{name!r}]", fit)
        if is_traced(fit) or np.ndim(fit.status):
            raise InputError(f"fits[{name!r}] is a batch, or traced. A table takes single fits.")
        errors, space = fit._errors(choice), fit._facts.space
        # A correlation's diagonal is no estimate.
        shown = (i for i in fit._facts.order if errors[i] != 0 or not space.free[i])
        columns.append({space.names[i]: (fit._estimates.theta[i], errors[i]) for i in shown})

    values, rows = {}, [["", *map(str, fits)]]
    for name in _in_order(columns):
        pairs = [own.get(name) for own in columns]
        both = np.array([pair or (np.nan, np.nan) for pair in pairs]).T
        values[name, "estimate"], values[name, "stderr"] = both
        above, below = zip(
            *(_cells(*pair, digits) if pair else ("", "") for pair in pairs), strict=True
        )
        rows += [[name, *above], ["", *below]]
    for member, label in _TOTALS.items():
        values["", member] = totals = np.array([getattr(fit, member) for fit in fits.values()])
        form = ".10g" if member == "n_obs" else ".2f"
        rows.append([label, *(format(total, form) if total == total else "" for total in totals)])
    kinds = dict.fromkeys(choice.describe(fit) for fit in fits.values())
    notes = [f"Standard errors, in brackets: {'; or '.join(kinds)}."]
    notes += [f"{k} is {f.status.name}." for k, f in fits.items() if f.status != Status.CONVERGED]
    return Table(values, rows, notes)


def _in_order(columns: list[dict[str, Any]]) -> list[str]:
    """A name that is new goes before the next of its fit's that is known."""
    names: list[str] = []
    for own in columns:
        place = len(names)
        for name in reversed(own):
            if name not in names:
                names.insert(place, name)
            place = names.index(name)
    return names


def _cells(estimate: float, error: float, digits: int) -> tuple[str, str]:
    if not 0 < error < np.inf:
        return f"{estimate:.{digits + 1}g}", "(fixed)" if error == 0 else "(none)"
    places = digits - 1 - int(np.floor(np.log10(error)))
    if places > 8:
        return f"{estimate:.{digits + 2}g}", f"({error:.{digits}g})"
    return f"{estimate:.{max(places, 0)}f}", f"({error:.{max(places, 0)}f})"
