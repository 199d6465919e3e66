"""The risk sets of survival data, as running totals over rows sorted from the latest time."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

import mlejax as mle
from mlejax.models._design import Columns, read_columns

_Pair = tuple[Array, Array]


def _scan(
    combine: Callable[[_Pair, _Pair], _Pair], pair: _Pair, identity: tuple[float, float]
) -> Array:
    """The second member of every prefix under an associative `combine`, in O(n) work.

    √n runs advance side by side and are then joined, so that the program is two short loops.
    """
    rows = len(pair[0])
    length = math.isqrt(max(rows - 1, 0)) + 1
    runs = -(-rows // length)

    def fold(values: Array) -> Array:
        padding = [(0, runs * length - rows)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding).reshape(runs, length, *values.shape[1:]).swapaxes(0, 1)

    def first(like: _Pair) -> _Pair:
        return jax.tree.map(lambda a, v: jnp.full(a.shape[1:], v, a.dtype), like, identity)

    folded = fold(pair[0]), fold(pair[1])
    totals, within = lax.scan(lambda a, b: (combine(a, b),) * 2, first(folded), folded)
    _, before = lax.scan(lambda a, b: (combine(a, b), a), first(totals), totals)
    whole = combine((before[0][None], before[1][None]), within)[1]
    return whole.swapaxes(0, 1).reshape(runs * length, *whole.shape[2:])[:rows]


def running_sum(carried: Array, terms: Array) -> Array:
    """sᵢ = carriedᵢ · sᵢ₋₁ + termsᵢ along the first axis."""
    carried = carried.astype(terms.dtype).reshape(len(terms), *(1,) * (terms.ndim - 1))
    return _scan(lambda a, b: (a[0] * b[0], a[1] * b[0] + b[1]), (carried, terms), (1, 0))


def running_max(continues: Array, values: Array) -> Array:
    """The greatest value so far, starting afresh at each row that does not continue the last."""

    def combine(a: _Pair, b: _Pair) -> _Pair:
        return a[0] & b[0], jnp.where(b[0], jnp.maximum(a[1], b[1]), b[1])

    return _scan(combine, (continues, values), (True, -jnp.inf))


def require_survival_data(y: Any) -> None:
    if not isinstance(y, Mapping) or y.keys() != {"time", "event"}:
        found = f"the columns {list(y)}" if isinstance(y, Mapping) else "no named columns"
        raise mle.InputError(
            f"y has {found}, and cox needs {{'time': ..., 'event': ...}}. Strata go in x: "
            "{'design': ..., 'strata': ...}."
        )


class RiskSets(NamedTuple):
    """Row i's risk set is its stratum's rows up to `last[i]`, the last row tied with it.

    `order` sorts the rows, and all else but `columns` is in that order. `continues` says that a
    row is in the stratum of the one before, and `events` is a row's weight if it is an event.
    """

    columns: Columns
    order: Array
    continues: Array
    last: Array
    weights: Array
    events: Array

    @classmethod
    def of(cls, y: Any, x: Any, weights: Any) -> "RiskSets":
        require_survival_data(y)
        columns = read_columns(x, ("offset", "strata"), 2)
        time, event = jnp.asarray(y["time"]), jnp.asarray(y["event"], float)
        if time.ndim != 1 or event.ndim != 1:
            raise mle.InputError("y['time'] and y['event'] must each have one number per row.")
        rows = jnp.arange(len(time))
        if weights is not None:
            # A row of weight 0 may hold anything, so it becomes a copy of one that counts.
            counts = jnp.asarray(weights) > 0
            source = jnp.where(counts, rows, jnp.argmax(counts))
            columns, time, event = jax.tree.map(lambda a: a[source], (columns, time, event))
        weights = jnp.ones(len(time)) if weights is None else jnp.asarray(weights, float)

        keys = [columns["strata"], -time] if "strata" in columns else [-time]
        *keys, order = lax.sort((*keys, rows), num_keys=len(keys))
        repeats = [(rows > 0) & (key == jnp.roll(key, 1)) for key in keys]
        continues = repeats[0] if "strata" in columns else rows > 0
        ends = ~jnp.roll(continues & repeats[-1], -1)
        last = lax.cummin(jnp.where(ends, rows, len(rows)), reverse=True)
        event = jnp.where((event == 0) | (event == 1), event, jnp.nan)
        return cls(columns, order, continues, last, weights[order], (weights * event)[order])

    def tied_sum(self, values: Array) -> Array:
        """For each row, the sum over the rows tied with it."""
        sums = jax.ops.segment_sum(values, self.last, len(values), indices_are_sorted=True)
        return sums[self.last]

    def log_sum(self, eta: Array) -> Array:
        """log Σ w·exp(η) over each row's risk set, measured from that set's own greatest η."""
        top = running_max(self.continues, lax.stop_gradient(eta))
        carried = jnp.exp(jnp.where(self.continues, jnp.roll(top, 1) - top, -jnp.inf))
        sums = running_sum(carried, self.weights * jnp.exp(eta - top))
        return top[self.last] + jnp.log(sums[self.last])

    def sum_over_memberships(self, values: Array, log_unit: Array) -> Array:
        """For each row i, Σ valuesⱼ · exp(log_unitᵢ − log_unitⱼ) over rows j ≥ i of its stratum."""
        gaps = log_unit - jnp.roll(log_unit, -1)
        carried = jnp.exp(jnp.where(jnp.roll(self.continues, -1), gaps, -jnp.inf))
        return running_sum(carried[::-1], values[::-1])[::-1]

    def at_last(self, values: Array) -> Array:
        """`values` at the last row of each tie, and 0 elsewhere."""
        return jnp.where(self.last == jnp.arange(len(values)), values, 0)
