"""`save` and `load`. docs/file-format.md specifies what is stored, under which names."""

import math
import os
from typing import Any

import jax
import numpy as np

from mlejax._api import structure
from mlejax._api.fit import Fit, _Facts
from mlejax._api.loaded import LoadedFit, Stored, StoredSpace
from mlejax._errors import InputError
from mlejax._likelihood import constraints
from mlejax._likelihood.space import Leaf, path_name
from mlejax._numerics.precision import is_traced
from mlejax._report import archive
from mlejax._report.archive import Arrays, expect
from mlejax._solve.finding import Outcome
from mlejax._solve.status import Status

_NATIVE_LABELS = "biufUSmM"


def save(fit: Fit, path: Any) -> None:
    """Write the results of `fit`."""
    if is_traced(fit._outcome):
        raise InputError("A traced fit cannot be saved. Return the fit, and save it outside.")
    outcome, facts = jax.tree.map(np.asarray, fit._outcome), fit._facts
    space, stored = facts.space, getattr(fit, "_stored", None)
    texts: dict[str, int] = {}
    codes = [texts.setdefault(text, len(texts)) for text in np.asarray(fit.message, object).flat]
    shapes = (leaf.shape for leaf in space.leaves)
    header = {
        "problems": list(outcome.status.shape),
        "structure": structure.describe(space.unravel(outcome.theta), shapes),
        "names": list(space.names),
        "table_order": list(facts.order),
        "fixed": np.flatnonzero(~space.free).tolist(),
        "df": space.dimension,
        "covariance": facts.default_kind,
        "weight_kind": facts.weight_kind,
        "penalty": facts.penalised,
        "bias_reduction": facts.bias_reduced,
        "messages": list(texts),
        "groups": None,
    }
    start = fit._problem.start if stored is None else stored.start
    observed = outcome.factor if stored is None else stored.observed
    arrays = {
        "estimates": outcome.theta,
        "start": np.broadcast_to(start, outcome.theta.shape),
        "loglik": outcome.loglik,
        "n_obs": outcome.n_obs,
        "n_steps": outcome.n_steps,
        "status": outcome.status,
        "message": np.reshape(codes, outcome.status.shape).astype(np.int32),
        "heading": outcome.involved,
        "cov_factor": fit._factor() if facts.sampling else outcome.factor,
        "observed_cov_factor": observed if facts.sampling else None,
    }
    if outcome.path is not None:
        rows = outcome.path if outcome.status.ndim else outcome.path[: int(outcome.n_steps) + 1]
        arrays |= {"path_estimates": rows[..., :-1], "path_loglik": rows[..., -1]}
    if (labels := fit.groups) is not None:
        native = labels.dtype.kind in _NATIVE_LABELS
        header["groups"] = {
            "names": structure.write_label(fit._group_names),
            "labels": None if native else [structure.write_label(label) for label in labels],
        }
        arrays["groups"] = labels if native else None
    arrays = {name: array for name, array in arrays.items() if array is not None}
    archive.write(path, header | {"arrays": list(arrays)}, arrays)


def load(path: str | os.PathLike[str]) -> LoadedFit:
    """Read a fit that `Fit.save` wrote. Loading runs no code from the file.

    The result gives all that was stored: estimates, verdict, messages, path, groups and the
    default covariance, and so summaries, frames, Wald intervals and `derive`. For the rest, its
    ``attach(model, y, x)`` gives the full fit back. A damaged, foreign or newer file raises
    `InputError`.

    >>> import tempfile, mlejax as mle
    >>> fit = mle.fit(lambda p, y: -((y - p["mu"]) ** 2) / 2, [1, 2, 3, 6], init={"mu": 0.0})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/mean.npz")
    ...     load(f"{folder}/mean.npz")
    <Fit CONVERGED: mu=3>
    """
    with archive.reading(path) as (header, arrays):
        lead, size = tuple(header["problems"]), len(header["names"])
        expect(all(type(length) is int for length in lead), "problems")
        space = _read_space(header)
        outcome, observed = _read_outcome(header, arrays, lead, size)
        expect(_is_list_of(header["messages"], str), "messages")
        expect(_is_list_of(header["arrays"], str), "arrays")
        codes = arrays.read("message", "i", lead)
        expect((codes >= 0).all(), "message")
        messages = np.asarray(structure.object_array(header["messages"])[codes], object)
        start = arrays.read("start", "f", (*lead, size))
        stored = Stored(messages, start, observed, *_read_groups(header["groups"], arrays, lead))
        return LoadedFit(outcome, None, None, _read_facts(header, space), stored)  # type: ignore[arg-type]


def _is_list_of(values: Any, kind: type) -> bool:
    return type(values) is list and all(type(value) is kind for value in values)


def _read_space(header: dict[str, Any]) -> StoredSpace:
    shapes: list[tuple[int, ...]] = []
    pairs, tree = jax.tree.flatten_with_path(structure.rebuild(header["structure"], shapes))
    names, fixed, df = header["names"], header["fixed"], header["df"]
    expect([position for _, position in pairs] == list(range(len(shapes))), "structure")
    expect(_is_list_of(names, str) and 0 < len(names) == sum(map(math.prod, shapes)), "names")
    expect(_is_list_of(fixed, int) and set(fixed) <= set(range(len(names))), "fixed")
    expect(type(df) is int and 0 <= df <= len(names) - len(fixed), "df")
    leaves, first = [], 0
    for (path, _), shape in zip(pairs, shapes, strict=True):
        own = tuple(at - first for at in fixed if first <= at < first + math.prod(shape))
        leaves.append(Leaf(path_name(path), shape, constraints.real, own))
        first += math.prod(shape)
    return StoredSpace(tree, tuple(leaves), tuple(names), df=df)


def _read_facts(header: dict[str, Any], space: StoredSpace) -> _Facts:
    order, weight_kind = header["table_order"], header["weight_kind"]
    expect(_is_list_of(order, int) and sorted(order) == list(range(len(space.names))), "the order")
    expect(weight_kind in (None, "frequency", "sampling"), "weight_kind")
    expect(_is_list_of([header["penalty"], header["bias_reduction"]], bool), "a flag")
    facts = _Facts(
        space,
        tuple(order),
        plan=None,  # type: ignore[arg-type]
        penalised=header["penalty"],
        ranks=(),
        weight_kind=weight_kind,
        bias_reduced=header["bias_reduction"],
    )
    expect(header["covariance"] == facts.default_kind, "covariance")
    return facts


def _read_outcome(
    header: dict[str, Any], arrays: Arrays, lead: tuple[int, ...], size: int
) -> tuple[Outcome, np.ndarray | None]:
    factor, observed = (
        arrays.read(name, "f", (*lead, size, None)) if name in header["arrays"] else None
        for name in ("cov_factor", "observed_cov_factor")
    )
    status, path = arrays.read("status", "i", lead), None
    expect(np.isin(status, list(Status)).all(), "status")
    if "path_estimates" in header["arrays"]:
        values = arrays.read("path_loglik", "f", (*lead, None))
        points = arrays.read("path_estimates", "f", (*values.shape, size))
        path = np.concatenate([points, values[..., None]], axis=-1)
    outcome = Outcome(
        theta=arrays.read("estimates", "f", (*lead, size)),
        loglik=arrays.read("loglik", "f", lead),
        n_obs=arrays.read("n_obs", "f", lead),
        status=status,
        n_steps=arrays.read("n_steps", "i", lead),
        factor=factor,
        involved=arrays.read("heading", "i", (*lead, size)),
        path=path,
    )
    return outcome, observed


def _read_groups(
    groups: Any, arrays: Arrays, lead: tuple[int, ...]
) -> tuple[np.ndarray | None, tuple[Any, ...]]:
    if groups is None:
        return None, ()
    if groups["labels"] is None:
        labels = arrays.read("groups", _NATIVE_LABELS, lead)
    else:
        labels = structure.object_array(map(structure.read_label, groups["labels"]))
    names = structure.read_label(groups["names"])
    expect(labels.shape == lead and type(names) is tuple and names, "groups")
    return labels, names
