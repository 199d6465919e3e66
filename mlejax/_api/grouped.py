"""The `Fit` of `fit_groups`: one batch to the user, and a batch per size class for inference."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from mlejax._api.fit import Fit
from mlejax._core.errors import ConvergenceWarning, InputError
from mlejax._core.notices import warn
from mlejax._core.precision import concrete_float64, is_traced
from mlejax._core.seeds import read_seed
from mlejax._core.status import Status
from mlejax._inference.fitted import Fitted, array_module
from mlejax._inputs.data import check_index
from mlejax._inputs.effects import with_groupings
from mlejax._inputs.labels import label_columns, read_labels
from mlejax._inputs.layout import Layout, SizeClass, stitch
from mlejax._likelihood.problem import Problem
from mlejax._results.bootstrap import Bootstrap
from mlejax._results.covariances import Choice
from mlejax._results.profiles import Profile
from mlejax._results.two_ways import is_two_way, two_way_factor
from mlejax._run.batch import Batch, pinned


def ranks_of(batch: Batch) -> tuple[int, ...]:
    """The number of axes of each leaf of one problem, as a fit's facts keep them."""
    leaves = zip(jax.tree.leaves(batch.tree), batch.mapped, strict=True)
    return tuple(np.ndim(leaf) - mapped for leaf, mapped in leaves)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GroupedFit(Fit):
    """`_problem` has the long data, held once and unpadded, and a start for each group."""

    _layout: Layout

    def tree_flatten(self) -> Any:
        return (self._estimates, self._problem, self._limits), (self._facts, self._layout)

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Any, Any, Any]) -> "GroupedFit":
        return cls(*children, *static)

    @property
    def groups(self) -> np.ndarray:
        """Each problem's label."""
        return self._layout.labels.copy()

    @property
    def _group_names(self) -> tuple[Any, ...]:
        return self._layout.names

    @property
    def message(self) -> Any:
        """Each group's message. A row is given by its position in the long data too."""
        texts = super().message
        for at in np.flatnonzero(self.status == Status.NONFINITE):
            rows = self._layout.rows(int(at))
            texts[at] = re.sub(
                r"\brow (\d+)",
                lambda own, rows=rows: f"{own[0]} (row {rows[int(own[1])]} of the long data)",  # type: ignore[misc]
                texts[at],
            )
        return texts

    def __getitem__(self, index: Any) -> Fit:
        chosen = super().__getitem__(index)
        if not np.ndim(chosen._estimates.status):
            rows = self._layout.rows(int(index))
            data = self._problem.y, self._problem.x, self._problem.weights
            y, x, weights, own = jax.tree.map(lambda leaf: leaf[rows], (*data, self._facts.index))
            return self._holding(chosen, y, x, weights, own)
        layout = self._layout.select(np.arange(len(self))[index])
        return GroupedFit(chosen._estimates, chosen._problem, self._limits, self._facts, layout)

    def _holding(self, chosen: Fit, y: Any, x: Any, weights: Any, index: Any = None) -> Fit:
        """`chosen` with its own rows in place of the long data."""
        x = with_groupings(chosen._problem.definition, x)
        problem: Problem = chosen._problem.replace(y=y, x=x, weights=weights)
        is_batch = bool(np.ndim(chosen._estimates.status))
        flags = [is_batch] * len(jax.tree.leaves((y, x, weights, problem.start)))
        flags += [False] * len(jax.tree.leaves(problem.functions))
        with jax.enable_x64(problem.start.dtype == np.float64):
            batch = pinned(Batch(problem, tuple(flags)))
        facts = dataclasses.replace(self._facts, ranks=ranks_of(batch), index=index)
        return Fit(chosen._estimates, batch.tree, self._limits, facts)

    def _batch_of(self, part: SizeClass) -> Fit:
        data = part.gather(self._problem.y, self._problem.x, self._problem.weights)
        return self._holding(Fit.__getitem__(self, part.members), *data)

    def _together(self, fits: Sequence[Any], compute: Callable[..., Any]) -> Any:
        """`_by_class` for a function of several fits to these same groups."""
        if not all(isinstance(f, GroupedFit) and f._layout.matches(self._layout) for f in fits):
            raise InputError(
                "A fit from fit_groups can be compared only with fits to the same groups. Make "
                "each with fit_groups and the same `by`, and attach any that was loaded."
            )
        padded = all(fit._problem.units.by_row for fit in fits)
        parts = zip(*(fit._layout.classes(padded=padded) for fit in fits), strict=True)
        return self._by_class(
            lambda *_: compute(*map(GroupedFit._batch_of, fits, next(parts))), padded=padded
        )

    @concrete_float64
    def _by_class(self, compute: Callable[[Fit, SizeClass], Any], *, padded: bool = True) -> Any:
        """`compute` of each class's ordinary batch, stitched; with one warning for them all."""
        members, results, notes = [], [], []
        for part in self._layout.classes(padded=padded and self._problem.units.by_row):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                results.append(compute(self._batch_of(part), part))
            members.append(part.members)
            notes += [(note.message, part) for note in caught]
        self._pass_on(notes)
        return stitch(members, results)

    def _pass_on(self, notes: list[tuple[Any, SizeClass]]) -> None:
        texts, others = [], {}
        for note, part in notes:
            if not isinstance(note, ConvergenceWarning):
                others[str(note)] = note
                continue
            own, sizes = part.members, self._layout.sizes[part.members]
            text = re.sub(r"(?<=problem )\d+", lambda at, own=own: str(own[int(at[0])]), str(note))  # type: ignore[misc]
            text = text.replace(" and this warning's `better`", "")
            texts.append(f"Among the groups of {sizes.min()} to {sizes.max()} rows: {text}")
        for note in others.values():
            warn(note)
        if texts:
            warn(ConvergenceWarning("\n".join(texts)))

    def _clusters(self, cluster: Any) -> Callable[[SizeClass], Any]:
        """A label for each long row, as the codes of each class."""
        if cluster is None:
            return lambda part: None
        weights, rows = self._problem.weights, len(self._layout.order)
        cluster = self._facts.column("cluster", cluster)
        check_index("cluster", cluster, self._facts.index)
        codes = cluster if is_traced(cluster) else _codes(cluster)
        if codes.shape != (rows,):
            raise InputError(
                f"cluster has shape {codes.shape}, and needs ({rows},): a label for each row of "
                "the long data."
            )

        def of_class(part: SizeClass) -> Any:
            if not is_traced(codes, weights):
                null = (codes < 0) & (True if weights is None else weights > 0)
                if null[part.rows].any():
                    row = part.rows[null[part.rows]].min()
                    raise InputError(
                        f"cluster has no label in row {row}. Label it, or give it weight 0."
                    )
            return codes[part.rows]

        return of_class

    def _fitted(self, what: str) -> Fitted:
        raise InputError(f"{what} takes one group at a time. Index the batch, as in fits[0].")

    def _factor(self, kind: str | None = None, **choice: Any) -> Any:
        if is_two_way(self, choice.get("cluster")):
            return two_way_factor(self, kind, **choice)
        options = Choice(kind, **choice)
        held = "observed" if self._facts.sampling else self._facts.default_kind
        at_hand = options.resolve(self) == held and not (options.dependent or options.random)
        if at_hand or self._estimates.factor is None:
            return self._estimates.factor
        clusters = self._clusters(options.cluster)
        return self._by_class(
            lambda batch, part: batch._factor(kind, **choice | {"cluster": clusters(part)})
        )

    def _by_row(self, compute: Callable[[Fit], Any]) -> Any:
        """In the order of the long data; NaN in the rows of no group."""
        parts = list(self._layout.classes(padded=self._problem.units.by_row))

        def in_long_order(*leaves: Any) -> Any:
            whole = np.full((len(self._layout.order), *leaves[0].shape[2:]), np.nan)
            for part, leaf in zip(parts, leaves, strict=True):
                counted = np.ones(part.rows.shape, bool) if part.counted is None else part.counted
                whole[part.rows[counted]] = leaf[counted]
            return whole

        return jax.tree.map(in_long_order, *(compute(self._batch_of(part)) for part in parts))

    def _term_tests(self, method: str, choice: Choice) -> Any:
        clusters, order = self._clusters(choice.cluster), list[str]()

        def of_class(batch: Fit, part: SizeClass) -> Any:
            tests = batch._term_tests(method, dataclasses.replace(choice, cluster=clusters(part)))
            order[:] = tests
            return list(tests.values())

        tests = self._by_class(of_class)
        return dict(zip(order, tests, strict=True))

    def _ends(self, find: Callable[[Any], Any]) -> tuple[Any, Any]:
        return self._by_class(lambda batch, _: find(batch))

    def profile(
        self, of: Any, values: Any = None, *, level: float = 0.95, points: int | None = None
    ) -> Profile:
        """`Fit.profile` for each group; `values` is shared, or has a row for each."""
        each = values is not None and np.ndim(values) == 2
        if each and len(values) != len(self):
            raise InputError(f"values has {len(values)} rows, and there are {len(self)} groups.")

        def of_class(batch: Fit, part: SizeClass) -> Any:
            own = array_module(values).asarray(values)[part.members] if each else values
            found = batch.profile(of, own, level=level, points=points)
            improved = np.full(len(batch), found.better is not None)
            estimates = (found.better or batch)._estimates._replace(path=None)
            return found._replace(better=None), estimates, improved

        found, estimates, improved = self._by_class(of_class)
        if is_traced(improved) or not improved.any():
            return found
        return found._replace(better=self._with(estimates))

    def region(
        self, first: Any, second: Any, *, level: float = 0.95, points: int = 64
    ) -> tuple[Any, Any]:
        """`Fit.region` for each group."""
        return self._by_class(
            lambda batch, _: batch.region(first, second, level=level, points=points)
        )

    def bias_corrected(self, *, draws: int | None = None, seed: Any = 0) -> Any:
        """`Fit.bias_corrected` for each group."""
        return self._by_class(lambda batch, _: batch.bias_corrected(draws=draws, seed=seed))

    def scoring_rate(self, *, draws: int | None = None, seed: Any = 0) -> Any:
        """`Fit.scoring_rate` for each group."""
        return self._by_class(lambda batch, _: batch.scoring_rate(draws=draws, seed=seed))

    @concrete_float64
    def bootstrap(
        self, n: int, kind: str = "cases", *, cluster: Any = None, seed: Any = 0
    ) -> Bootstrap:
        """`Fit.bootstrap` within each group."""
        clusters, key, parts = self._clusters(cluster), read_seed(seed), list[Bootstrap]()

        def of_class(batch: Fit, part: SizeClass) -> Any:
            own = jax.random.fold_in(key, len(parts))
            parts.append(batch.bootstrap(n, kind, cluster=clusters(part), seed=own))
            return parts[-1]._theta, parts[-1]._status

        theta, status = self._by_class(of_class)
        codes, keys = [part._codes for part in parts], [part._key for part in parts]
        schemes = tuple(part._scheme for part in parts)
        return _GroupedBootstrap(
            self, theta, status, codes, keys, schemes[0], self._quantity, schemes
        )


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["_fit", "_theta", "_status", "_codes", "_key"],
    meta_fields=["_scheme", "_quantity", "_schemes"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _GroupedBootstrap(Bootstrap):
    """`_codes`, `_key` and `_schemes` have an entry for each class."""

    _fit: GroupedFit
    _schemes: tuple[Any, ...]

    def confint(self, level: float = 0.95, method: str = "percentile") -> tuple[Any, Any]:
        """`Bootstrap.confint`, whose BCa interval goes back to each group's rows."""
        classes = zip(self._codes, self._key, self._schemes, strict=True)

        def of_class(batch: Fit, part: SizeClass) -> Any:
            own = self._theta[part.members], self._status[part.members], *next(classes)
            return Bootstrap(batch, *own, self._quantity).confint(level, method)

        return self._fit._by_class(of_class)


def _codes(cluster: Any) -> np.ndarray:
    try:
        return read_labels(label_columns(cluster)).codes
    except InputError as error:
        raise InputError(str(error).replace("by ", "cluster ", 1)) from None
