"""Draw whole samples from any model, with a part's rows and an extended model's count."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mlejax._core.errors import InputError
from mlejax._core.precision import is_staging, is_traced
from mlejax._inference import study
from mlejax._inputs import data
from mlejax._inputs.effects import grouped, take_labels
from mlejax._inputs.lookups import check_covariates
from mlejax._inputs.start import build_start
from mlejax._likelihood.counts import refuse_covariates, room_for
from mlejax._model.faults import Check, refuse
from mlejax._model.model import Model
from mlejax._model.pinning import pinned_function, pinned_model, with_values
from mlejax._model.simultaneous import Simultaneous, in_part
from mlejax._model.snapshots import Forms, Snapshot
from mlejax._model.units import Counted, units_of
from mlejax._run.programs import run


def read_rows(model: Any, params: Any, x: Any, n: Any) -> tuple[Any, int | None]:
    """The checked `x` of one data set, and how many rows to draw."""
    if n is not None and (isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 1):
        raise InputError(f"n is {n!r}. Pass the number of draws, a positive Python integer.")
    rows, (x, labels) = n, take_labels(model, x)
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
    return x, None if rows is None else int(rows)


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


def refuse_draws(what: str, y: Any, check: Check, weights: Any = None) -> None:
    refuse(what, check)
    for leaf in jax.tree.leaves(y):
        if not is_traced(leaf) and np.isnan(leaf if weights is None else leaf[weights > 0]).any():
            raise InputError("sampler returned NaN. Check that params are valid for it.")


class _Part(NamedTuple):
    """`rows` is room for any draw if there is a `total`."""

    model: Model
    params: Any
    x: Any
    rows: int | None
    total: float | None


def _read_part(model: Model, params: Any, x: Any, n: Any) -> _Part:
    if not units_of(model).is_counted:
        return _Part(model, params, *read_rows(model, params, x, n), None)
    refuse_covariates(x)
    if n is not None:
        raise InputError(
            f"An extended model draws its number of rows, and {n!r} was given. Omit it."
        )
    if is_staging():
        raise InputError(
            "An extended model draws its number of rows, which a trace must know beforehand. Draw "
            "outside jit, vmap and grad; simulate_batch gives many samples at once."
        )
    total = float(run(_total, (model,), params))
    return _Part(model, params, None, room_for(total), total)


def _total(model: Model, params: Any) -> Array:
    return Counted(model).total(params)


class Samples:
    """Numbered samples of one design."""

    def __init__(self, model: Model, params: Any, x: Any, n: Any, key: Array) -> None:
        self._key, self._parts = key, dict[Any, _Part]()
        if not isinstance(model, Simultaneous):
            self._parts[None] = _read_part(model, params, x, n)
            return
        x = model.by_part("x", x)
        if n is not None and not isinstance(n, Mapping):
            free = [k for k, own in model.parts.items() if not units_of(own).is_counted]
            n = dict.fromkeys([name for name in free if x[name] is None] or free or model.parts, n)
        for name, rows in model.by_part("n", n).items():
            with in_part(name):
                own = model.view(params, name)
                self._parts[name] = _read_part(model.parts[name], own, x[name], rows)

    @property
    def rows(self) -> int:
        """Those of a padded sample."""
        return sum(part.rows or 1 for part in self._parts.values())

    @property
    def expected_rows(self) -> float:
        return sum(
            own.rows or 0 if own.total is None else own.total for own in self._parts.values()
        )

    def padded(self, numbers: np.ndarray, *, to_longest: bool = False) -> tuple[Any, Any]:
        """`y` and the extended parts' weights. Their length suits any draw, unless `to_longest`."""
        ys, weights = {}, dict[Any, Any]()
        for at, (name, part) in enumerate(self._parts.items()):
            key = self._key if name is None else jax.random.fold_in(self._key, at)
            with in_part(name):
                y, own, check = study.samples(*part[:4], key, numbers)
                refuse_draws("The simulation", y, check, own)
            if own is not None and to_longest:
                longest = max(int(own.sum(axis=1).max()), 1)
                y, own = jax.tree.map(lambda a, n=longest: a[:, :n].copy(), (y, own))
            ys[name] = y
            weights |= {} if own is None else {name: own}
        return (ys[None], weights.get(None)) if None in ys else (ys, weights or None)


def unpadded(y: Any, weights: Any) -> list[Any]:
    """Each sample of a batch on its own, without its rows of weight 0."""

    def one(at: int, y: Any, weights: Any) -> Any:
        if isinstance(weights, dict):
            return {name: one(at, own, weights.get(name)) for name, own in y.items()}
        return jax.tree.map(lambda a: a[at] if weights is None else a[at][weights[at] > 0], y)

    return [one(at, y, weights) for at in range(len(jax.tree.leaves(y)[0]))]
