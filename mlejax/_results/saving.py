"""Write a result, and read it back. docs/file-format.md specifies what is stored."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from mlejax._core.arrow_factor import ArrowFactor, Scores, densely, is_arrow
from mlejax._core.errors import InputError
from mlejax._core.precision import is_traced
from mlejax._core.status import Status
from mlejax._inputs.formulas import LabelledSpace
from mlejax._inputs.labels import object_array
from mlejax._likelihood.estimates import Estimates
from mlejax._model import constraints
from mlejax._model.space import Leaf, path_name
from mlejax._report import archive, structure
from mlejax._report.archive import Arrays, expect
from mlejax._results.effects import Effects, effects_of
from mlejax._results.result import Facts, Result
from mlejax._run.limits import MAX_DENSE

_NATIVE_LABELS = "biufUSmM"
_ARROW_PARTS = "group", "local", "shared", "local_level", "shared_level", "fault"


@dataclasses.dataclass(frozen=True)
class StoredSpace(LabelledSpace):
    """A file has the degrees of freedom, but not the constraints that led to them."""

    df: int = 0

    @property
    def dimension(self) -> int:
        return self.df


@dataclasses.dataclass(frozen=True, eq=False)
class Stored:
    """What a file holds for each problem beside the estimates, and the names of the labels."""

    messages: np.ndarray
    start: np.ndarray
    observed: np.ndarray | None
    groups: np.ndarray | None
    group_names: tuple[Any, ...]
    effects: dict[str, Effects]

    def select(self, index: Any) -> "Stored":
        messages = np.asarray(self.messages[index], object)
        observed = None if self.observed is None else self.observed[index]
        groups = self.groups[index] if self.groups is not None and messages.ndim else None
        effects = {name: own._select(index) for name, own in self.effects.items()}
        return Stored(messages, self.start[index], observed, groups, self.group_names, effects)


def save(fit: Result, path: Any) -> None:
    """Write the results of `fit`."""
    if is_traced(fit._estimates):
        raise InputError("A traced fit cannot be saved. Return the fit, and save it outside.")
    estimates, facts = jax.tree.map(np.asarray, fit._estimates), fit._facts
    space, stored = facts.space, getattr(fit, "_stored", None)
    texts: dict[str, int] = {}
    codes = [texts.setdefault(text, len(texts)) for text in np.asarray(fit.message, object).flat]
    shapes = (leaf.shape for leaf in space.leaves)
    header = {
        "problems": list(estimates.status.shape),
        "structure": structure.describe(space.unravel(estimates.theta), shapes),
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
    observed = estimates.factor if stored is None else stored.observed
    arrays = {
        "estimates": estimates.theta,
        "start": np.broadcast_to(start, estimates.theta.shape),
        "loglik": estimates.loglik,
        "n_obs": estimates.n_obs,
        "n_steps": estimates.n_steps,
        "status": estimates.status,
        "message": np.reshape(codes, estimates.status.shape).astype(np.int32),
        "heading": estimates.involved,
    }
    for name, factor in (
        ("cov_factor", fit._factor() if facts.sampling else estimates.factor),
        ("observed_cov_factor", observed if facts.sampling else None),
    ):
        if is_arrow(factor) and space.dimension > MAX_DENSE:
            arrays |= _arrow_arrays(name, factor)
            header["version"] = 2
        else:
            arrays[name] = densely(factor)
    if estimates.path is not None:
        rows = (
            estimates.path
            if estimates.status.ndim
            else estimates.path[: int(estimates.n_steps) + 1]
        )
        arrays |= {"path_estimates": rows[..., :-1], "path_loglik": rows[..., -1]}
    if (labels := fit.groups) is not None:
        listed, arrays["groups"] = _written_labels(labels)
        header["groups"] = {"names": structure.write_label(fit._group_names), "labels": listed}
    found = stored.effects if stored else effects_of(fit) if labels is None else {}
    for at, (name, own) in enumerate(found.items()):
        listed, arrays[f"effects_{at}_labels"] = _written_labels(own.labels)
        entry = {"name": name, "labels": listed, "shape": own.mode.shape[own._is_batch + 1 :]}
        header["effects"] = [*header.get("effects", ()), entry | {"entries": own._entries}]  # type: ignore[misc]
        arrays |= {f"effects_{at}_mode": own.mode, f"effects_{at}_stderr": own.stderr}
    arrays = {name: array for name, array in arrays.items() if array is not None}
    archive.write(path, header | {"arrays": list(arrays)}, arrays)


def _written_labels(labels: np.ndarray) -> tuple[Any, Any]:
    """For the header, or else as an array."""
    if labels.dtype.kind in _NATIVE_LABELS:
        return None, labels
    return [structure.write_label(label) for label in labels], None


def _read_labels(listed: Any, arrays: Arrays, name: str, shape: tuple[int | None, ...]) -> Any:
    if listed is None:
        return arrays.read(name, _NATIVE_LABELS, shape)
    return object_array(map(structure.read_label, listed))


def _read_effects(entries: Any, arrays: Arrays, lead: tuple[int, ...]) -> dict[str, Effects]:
    found = {}
    for at, own in enumerate(entries):
        labels = _read_labels(own["labels"], arrays, f"effects_{at}_labels", (None,))
        shape, names = (*lead, len(labels), *own["shape"]), own["entries"]
        mode, errors = (
            arrays.read(f"effects_{at}_{part}", "f", shape) for part in ("mode", "stderr")
        )
        expect(
            len(names or [""]) == math.prod(own["shape"]) and type(own["name"]) is str, "effects"
        )
        found[own["name"]] = Effects(
            labels, mode, errors, own["name"], names and tuple(names), bool(lead)
        )
    return found


def _arrow_arrays(name: str, factor: Any) -> dict[str, np.ndarray]:
    parts = {"sizes": np.frombuffer(factor.sizes, np.uint8)}
    parts |= {part: getattr(factor, part) for part in _ARROW_PARTS}
    if factor.scores is not None:
        parts |= {f"scores_{part}": array for part, array in factor.scores._asdict().items()}
    return {f"{name}.{part}": array for part, array in parts.items()}


def _read_factor(
    name: str, header: dict[str, Any], arrays: Arrays, lead: tuple[int, ...], size: int
) -> Any:
    if f"{name}.sizes" not in header["arrays"]:
        return arrays.read(name, "f", (*lead, size, None)) if name in header["arrays"] else None

    def part(own: str, kinds: str, *shape: int | None) -> np.ndarray:
        return arrays.read(f"{name}.{own}", kinds, shape)

    sizes, group = part("sizes", "u", None), part("group", "i", size)
    local, shared = part("local", "f", size, None), part("shared", "f", size, None)
    width, scores = local.shape[1], None
    expect(not lead and sizes.dtype == np.uint8 and len(sizes) and sizes.max() <= width, name)
    expect(((group >= -1) & (group < len(sizes))).all(), name)
    if f"{name}.scores_unit" in header["arrays"]:
        unit, theirs = (
            part("scores_unit", "i", None),
            part("scores_shared", "f", None, shared.shape[1]),
        )
        own = part("scores_group", "i", len(unit)), part("scores_local", "f", len(unit), width)
        expect(((unit >= 0) & (unit < len(theirs))).all(), name)
        expect(((own[0] >= 0) & (own[0] < len(sizes))).all(), name)
        scores = Scores(unit, *own, theirs)
    levels = part("local_level", "f", size, width), part("shared_level", "f", size, None)
    return ArrowFactor(
        sizes.tobytes(), group, local, shared, *levels, part("fault", "b", size), scores
    )


def read(path: Any) -> tuple[Estimates, Facts, Stored]:
    """All that `save` wrote."""
    with archive.reading(path) as (header, arrays):
        lead, size = tuple(header["problems"]), len(header["names"])
        expect(all(type(length) is int for length in lead), "problems")
        space = _read_space(header)
        estimates, observed = _read_estimates(header, arrays, lead, size)
        expect(_is_list_of(header["messages"], str), "messages")
        expect(_is_list_of(header["arrays"], str), "arrays")
        codes = arrays.read("message", "i", lead)
        expect((codes >= 0).all(), "message")
        messages = np.asarray(object_array(header["messages"])[codes], object)
        start = arrays.read("start", "f", (*lead, size))
        effects = _read_effects(header.get("effects", ()), arrays, lead)
        stored = Stored(
            messages, start, observed, *_read_groups(header["groups"], arrays, lead), effects
        )
        return estimates, _read_facts(header, space), stored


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


def _read_facts(header: dict[str, Any], space: StoredSpace) -> Facts:
    order, weight_kind = header["table_order"], header["weight_kind"]
    expect(_is_list_of(order, int) and sorted(order) == list(range(len(space.names))), "the order")
    expect(weight_kind in (None, "frequency", "sampling"), "weight_kind")
    expect(_is_list_of([header["penalty"], header["bias_reduction"]], bool), "a flag")
    facts = Facts(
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


def _read_estimates(
    header: dict[str, Any], arrays: Arrays, lead: tuple[int, ...], size: int
) -> tuple[Estimates, np.ndarray | None]:
    factor, observed = (
        _read_factor(name, header, arrays, lead, size)
        for name in ("cov_factor", "observed_cov_factor")
    )
    status, path = arrays.read("status", "i", lead), None
    expect(np.isin(status, list(Status)).all(), "status")
    if "path_estimates" in header["arrays"]:
        values = arrays.read("path_loglik", "f", (*lead, None))
        points = arrays.read("path_estimates", "f", (*values.shape, size))
        path = np.concatenate([points, values[..., None]], axis=-1)
    estimates = Estimates(
        theta=arrays.read("estimates", "f", (*lead, size)),
        loglik=arrays.read("loglik", "f", lead),
        n_obs=arrays.read("n_obs", "f", lead),
        status=status,
        n_steps=arrays.read("n_steps", "i", lead),
        factor=factor,
        involved=arrays.read("heading", "i", (*lead, size)),
        path=path,
    )
    return estimates, observed


def _read_groups(
    groups: Any, arrays: Arrays, lead: tuple[int, ...]
) -> tuple[np.ndarray | None, tuple[Any, ...]]:
    if groups is None:
        return None, ()
    labels = _read_labels(groups["labels"], arrays, "groups", lead)
    names = structure.read_label(groups["names"])
    expect(labels.shape == lead and type(names) is tuple and names, "groups")
    return labels, names
