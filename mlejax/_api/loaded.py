"""A fit read from a file: its stored results, and the way back to the model and the data."""

import copy
import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from mlejax._api.fit import Fit
from mlejax._api.fitting import MAX_STEPS
from mlejax._api.grouped import GroupedFit, ranks_of
from mlejax._api.groups import read_long
from mlejax._core.errors import InputError
from mlejax._core.precision import concrete_float64
from mlejax._inference.fitted import is_maximum
from mlejax._inputs import problems
from mlejax._inputs.formulas import LabelledSpace, model_for, read_formulas, weights_in
from mlejax._inputs.layout import Layout
from mlejax._inputs.start import build_start, read_params
from mlejax._likelihood import probes
from mlejax._model.model import Model
from mlejax._model.pinning import as_model
from mlejax._model.space import Space
from mlejax._report import structure
from mlejax._results.effects import Effects
from mlejax._results.saving import Stored, read
from mlejax._run.batch import Batch
from mlejax._run.blocks import map_problems
from mlejax._run.fits import Plan
from mlejax._run.widths import block_width
from mlejax._solve.certificate import default_tol
from mlejax._solve.loop import Limits
from mlejax._solve.methods import AUTO


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LoadedFit(Fit):
    """What `load` returns: a `Fit` without its model and data, which `attach` gives back."""

    _stored: Stored

    def tree_flatten(self) -> Any:
        return (self._estimates, None, None), (self._facts, self._stored)

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Any, Any, Any]) -> "LoadedFit":
        return cls(*children, *static)

    @property
    def groups(self) -> np.ndarray | None:
        """Each problem's label, if the batch came from `fit_groups`."""
        return None if self._stored.groups is None else self._stored.groups.copy()

    @property
    def _group_names(self) -> tuple[Any, ...]:
        return self._stored.group_names

    @property
    def message(self) -> Any:
        """The message as it was saved; an array of them in a batch."""
        return self._stored.messages.copy()[()]

    def _fitted(self, what: str) -> NoReturn:
        raise InputError(
            f"{what} needs the model and the data, and a loaded fit holds only its results. Give "
            "them back first: fit = fit.attach(model, y, x)."
        )

    def _effects(self) -> dict[str, Effects]:
        return copy.deepcopy(self._stored.effects)

    def predict(self, x: Any = None, fn: Any = None, *, quantile: Any = None) -> NoReturn:
        """Refuse: a prediction needs `attach`."""
        self._fitted("predict")

    def __getitem__(self, index: Any) -> "LoadedFit":
        chosen = super().__getitem__(index)
        return LoadedFit(
            chosen._estimates, None, self._limits, self._facts, self._stored.select(index)
        )

    @concrete_float64
    def attach(
        self,
        model: Any,
        y: Any,
        x: Any = None,
        *,
        weights: Any = None,
        missing: str = "raise",
        penalty: Callable[[Any], Any] | None = None,
        in_axes: Mapping[str, Any] | None = None,
        by: Any = None,
        like: Any = None,
    ) -> Fit:
        """The full fit, from the stored results and the arguments that it was fitted with.

        Nothing is refitted. The log-likelihood is evaluated at the stored estimates, and a model
        or data that do not reproduce it are refused. A batch takes its `in_axes` for the data,
        and groups take `by`. If ``params`` had a class of your own, `like` is an instance of it
        with the shapes of one problem.
        """
        model, facts, is_batch = as_model(model), self._facts, bool(np.ndim(self._estimates.status))
        grouped = self._stored.groups is not None
        for name, value, needed in (
            ("by", by, grouped),
            ("penalty", penalty, facts.penalised),
            ("weights", weights, facts.weight_kind is not None),
        ):
            if (value is not None) != needed:
                had, remedy = ("with", "Pass it again") if needed else ("without", "Leave it out")
                raise InputError(f"The saved fit was made {had} `{name}`. {remedy}.")
        if in_axes is not None and (grouped or not is_batch):
            raise InputError("The saved fit is not from fit_batch. Leave in_axes out.")
        if grouped:
            model, rows, layout, encodings, index = read_long(model, y, x, weights, by, missing)
        else:
            axes = problems.read_axes({"y": 0} if in_axes is None else in_axes) if is_batch else {}
            weights = weights_in(y, x, weights)
            y, x, encodings, index = read_formulas(model, y, x, weights=weights)
            model = as_model(model_for(model, x))
            rows = problems.read_rows(model, y, x, weights, missing, axes, encodings)

        space, start = self._space_under(model, like), self._stored.start.astype(float)
        batch = problems.assembled(model, space, rows, start, is_batch, penalty)
        problem, space = batch.tree, batch.tree.space
        leaves = zip(jax.tree.leaves(problem), batch.mapped, strict=True)
        if any(mapped and len(leaf) != len(start) for leaf, mapped in leaves):
            raise InputError(
                f"The data have {batch.size} problems, and the saved fit {len(start)}."
            )
        named = LabelledSpace(space.tree, space.leaves, facts.space.names, encodings)
        facts = dataclasses.replace(
            facts, space=named, plan=Plan(AUTO), ranks=ranks_of(batch), index=index
        )
        estimates = self._estimates
        estimates = (
            estimates._replace(factor=self._stored.observed) if facts.sampling else estimates
        )
        limits = Limits(np.float64(default_tol(np.dtype(float))), np.int32(MAX_STEPS))
        if not grouped:
            return self._verified(fit := Fit(estimates, problem, limits, facts), _totals(fit))
        groups = GroupedFit(estimates, problem, limits, facts, self._own_groups(layout))
        return self._verified(groups, groups._by_class(lambda part, _: _totals(part)))

    def _space_under(self, model: Model, like: Any) -> Space:
        stored = self._facts.space
        params = stored.unravel(np.zeros(len(stored.free))) if like is None else like
        space = build_start("like", read_params("like", params), model.constraints).space
        if [leaf.shape for leaf in space.leaves] != [leaf.shape for leaf in stored.leaves]:
            raise InputError(f"like must have the shapes of one problem's params: {self.names}.")
        pairs = zip(space.leaves, stored.leaves, strict=True)
        space = Space(space.tree, tuple(dataclasses.replace(a, fixed=b.fixed) for a, b in pairs))
        if space.dimension != stored.dimension:
            raise InputError(
                f"model has {space.dimension} free parameters under its constraints, and the saved "
                f"fit has {stored.dimension}. Pass the model that was fitted."
            )
        return space

    def _own_groups(self, layout: Layout) -> Layout:
        """The groups of the data that are in this batch, which may be a selection of them."""

        def keys(labels: Any) -> list[Any]:
            return [structure.read_label(structure.write_label(label)) for label in labels]

        positions = {label: at for at, label in enumerate(keys(layout.labels))}
        own = keys(self._stored.groups)
        if absent := [label for label in own if label not in positions]:
            raise InputError(f"by has no rows for the saved group {absent[0]!r}.")
        return layout.select(np.array([positions[label] for label in own], int))

    def _verified(self, fit: Fit, totals: tuple[Any, Any]) -> Fit:
        estimates = self._estimates
        slack = np.finfo(estimates.loglik.dtype).eps ** 0.5
        pairs = zip(
            ("log-likelihood", "n_obs"), totals, (estimates.loglik, estimates.n_obs), strict=True
        )
        for name, found, saved in pairs:
            close = np.isclose(found, saved, rtol=slack, atol=slack * estimates.n_obs)
            if (wrong := is_maximum(estimates.status) & ~close).any():
                at = int(np.argmax(wrong))
                which = f" of problem {at}" * np.ndim(wrong)
                raise InputError(
                    f"The {name}{which} is {np.ravel(found)[at]:.10g} "
                    f"with this model and these data, and was saved as {np.ravel(saved)[at]:.10g}. "
                    "Pass those that were fitted; for others, call fit with init=fit.params."
                )
        return fit


def _totals(fit: Fit) -> tuple[Any, Any]:
    """Each problem's log-likelihood at its estimates, and its number of observations."""
    batch = fit._batch
    batch = Batch(batch.tree.replace(start=fit._estimates.theta.astype(float)), batch.mapped)
    rows = jax.tree.leaves(batch.tree.y)[0].shape[int(batch.mapped[0])]
    return map_problems(probes.totals, (), batch, block_width(rows))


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
    estimates, facts, stored = read(path)
    return LoadedFit(estimates, None, None, facts, stored)  # type: ignore[arg-type]
