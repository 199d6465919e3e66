"""The table of results, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlejax._core.errors import InputError
from mlejax._core.status import Status
from mlejax._likelihood.estimates import Estimates, has_supremum, identified
from mlejax._model.space import Space
from mlejax._report import frames, messages


class Summary(str):
    """Text that prints as a table, and that a notebook shows as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def tabulate(head: Sequence[str], rows: Sequence[Sequence[str]], foot: Sequence[str]) -> Summary:
    """Lines of text around a table, whose first row is its header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    rule = "-" * len(lines[0])
    notes = [textwrap.fill(note, max(len(rule), 72)) for note in foot]
    summary = Summary("\n".join([*head, rule, lines[0], rule, *lines[1:], rule, *notes]))

    def cells(row: Sequence[str], tag: str) -> str:
        name = f'<th style="text-align:left">{html.escape(row[0])}</th>'
        rest = (f'<{tag} style="text-align:right">{html.escape(c)}</{tag}>' for c in row[1:])
        return f"<tr>{name}{''.join(rest)}</tr>"

    def paragraph(texts: Sequence[str]) -> str:
        return f"<p>{'<br>'.join(map(html.escape, texts))}</p>"

    body = "".join(cells(row, "td") for row in rows[1:])
    table = f"<table><thead>{cells(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    summary._html = f"<div>{paragraph(head)}{table}{paragraph(foot)}</div>"
    return summary


def number(value: float, error: float = math.nan) -> str:
    """Six digits, or as many as it takes to show a difference of a tenth of `error`."""
    digits = 6
    if math.isfinite(value) and 0 < error < abs(value):
        digits = min(max(digits, math.ceil(math.log10(abs(value) / error)) + 2), 16)
    return f"{value:#.{digits}g}".removesuffix(".") if value else "0"


def summarise(
    estimates: Estimates,
    space: Space,
    order: Sequence[int],
    *,
    stderr: np.ndarray,
    level: float,
    quantile: float,
    errors: str,
    title: str,
    criteria: tuple[Any, Any],
    message: str | None,
    transform: Any,
    notes: Sequence[str],
) -> Summary:
    """One fit's estimates with Wald statistics, or a batch's spread of estimates."""
    if message is None:
        if transform is not None:
            raise InputError("A batch's summary takes no transform. Use to_frame, or fits[0].")
        return _of_batch(estimates, space, order, stderr, errors, title)
    steps = f"{estimates.n_steps} step" + "s" * (int(estimates.n_steps) != 1)
    figures = [f"Log-likelihood {estimates.loglik:.4f}"]
    figures += [f"{n} {v:.2f}" for n, v in zip(("AIC", "BIC"), criteria, strict=True) if v == v]
    head = [
        f"{title} fit: {Status(int(estimates.status)).name} after {steps}",
        f"Observations {estimates.n_obs:.10g}   Free parameters {space.dimension}",
        "   ".join(figures),
    ]
    at = list(order)
    lacking = (has_supremum(estimates) & ~identified(estimates))[at]
    remarks = np.where(
        ~space.free[at] | (stderr[at] == 0), "fixed", np.where(lacking, "not identified", "")
    )
    columns = frames.wald_columns(estimates.theta[at], stderr[at], quantile)
    foot = [f"Standard errors: {errors}.", *notes]
    foot += [message] * bool(estimates.status != Status.CONVERGED)
    return of_estimates(
        head, [space.names[i] for i in at], columns, remarks, level, transform, foot
    )


def of_estimates(
    head: Sequence[str],
    names: Sequence[str],
    columns: dict[str, Any],
    remarks: Any,
    level: float,
    transform: Any,
    foot: list[str],
) -> Summary:
    """The table of some `wald_columns`. A row with a remark has that in place of its error."""
    columns, tail = frames.transformed(columns, transform), 50 * (1 - level)
    rows = [["", "estimate", "std. error", "z", "P>|z|", f"{tail:.4g}%", f"{100 - tail:.6g}%"]]
    for name, remark, *figures in zip(names, remarks, *columns.values(), strict=True):
        value, error, z, p, lower, upper = map(float, figures)
        scale = error if transform is None else (upper - lower) / 4
        row = [number(error), f"{z:.2f}" if abs(z) < 1e6 else f"{z:.2g}"]
        row += ["<0.0001" if p < 1e-4 else f"{p:.4f}", number(lower, scale), number(upper, scale)]
        rows.append([name, number(value, scale), *([remark, "", "", "", ""] if remark else row)])
    if transform is not None:
        name = getattr(transform, "__name__", "<lambda>").replace("<lambda>", "a function")
        foot = [f"The estimates and limits are transformed by {name}; the rest is not.", *foot]
    return tabulate(head, rows, foot)


def _of_batch(
    estimates: Estimates,
    space: Space,
    order: Sequence[int],
    stderr: np.ndarray,
    errors: str,
    title: str,
) -> Summary:
    good = estimates.status == Status.CONVERGED
    head = [f"Batch of {good.size:,} {title.lower()} fits: {messages.counts(estimates.status)}"]
    rows = [["", "mean", "std. dev.", "2.5%", "median", "97.5%", "median std. error"]]
    for i in order:
        values, figures = estimates.theta[good, i], [math.nan] * 6
        if len(values):
            spread = values.std(ddof=1) if len(values) > 1 else math.nan
            quantiles = np.quantile(values, [0.025, 0.5, 0.975])
            figures = [values.mean(), spread, *quantiles, np.median(stderr[good, i])]
        rows.append([space.names[i], *map(number, figures)])
    foot = [f"Estimates across the {good.sum():,} converged fits. Standard errors: {errors}."]
    return tabulate(head, rows, foot)
