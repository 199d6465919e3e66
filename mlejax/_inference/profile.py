"""The profile log-likelihood of any function g of the parameters, by penalised refits.

Whatever maximises ℓ(θ) − ½k((g(θ) − c)/s)² also maximises ℓ among the points with its own value
of g. So each refit lands exactly on the profile, and the pull of that spring is the profile's
slope there. Newton's method on the signed root of the deviance then says where to aim next.
Nothing is reparametrised, and all parameters, ends and problems share one compiled program.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mlejax._core.arrow_factor import is_arrow
from mlejax._core.errors import InputError
from mlejax._core.status import Status
from mlejax._inference import delta
from mlejax._inference.delta import Quantity
from mlejax._inference.fitted import Fitted, array_module, is_maximum, restart, varied
from mlejax._likelihood.estimates import Estimates, has_supremum
from mlejax._run.arrow_fits import fit_arrow
from mlejax._run.batch import Batch
from mlejax._run.fits import Plan, fit_problems
from mlejax._run.limits import MAX_DENSE
from mlejax._run.sources import picked
from mlejax._solve.certificate import default_tol
from mlejax._solve.loop import Limits
from mlejax._solve.methods import AUTO

# The spring's stiffness k beside the profile's own curvature. A stiffer one lands closer to its
# aim, but makes a narrow, curved valley of the likelihood.
STIFFNESS = 100.0
_MAX_STEPS = 300
_MAX_ROUNDS = 80


class Ending(enum.IntEnum):
    """How the search for one point of a profile ended."""

    SEARCHING = 0
    FOUND = 1
    OPEN = 2  # The deviance stays under its cutoff up to a bound, or for ever.
    NO_MAXIMUM = 3  # The fit itself is none.
    BETTER = 4  # A refit rose above the fit.
    FAILED = 5


def _spring(g: Any, entries: Array, matrix: Array, centre: Array, params: Any) -> Array:
    """The penalty ½‖matrix · (g[entries] − centre)‖²."""
    value = delta.flat_value(g, params)
    chosen = entries[:, None] == np.arange(len(value))[None, :]
    offset = jnp.sum(jnp.where(chosen, value[None, :], 0), axis=1) - centre
    return jnp.sum(jnp.sum(matrix * offset[None, :], axis=1) ** 2) / 2


@dataclasses.dataclass(frozen=True)
class _SpringOn:
    """`_spring` on constant entries, so that a trace shows which parameters it reads."""

    entries: tuple[int, ...]

    def __call__(self, g: Any, matrix: Array, centre: Array, params: Any) -> Array:
        value = delta.flat_value(g, params)
        offset = jnp.stack([value[entry] for entry in self.entries]) - centre
        return jnp.sum(jnp.sum(matrix * offset[None, :], axis=1) ** 2) / 2


class Landing(NamedTuple):
    """Where refits ended: their estimates, g there, the deviance, and a start for the next."""

    estimates: Estimates
    value: Any
    deviance: Any
    settled: Any
    better: Any
    start: Any


@dataclasses.dataclass(frozen=True)
class Tasks:
    """Searches along a leading axis, each on some `entries` of g in the problem `owner`."""

    fitted: Fitted
    quantity: Quantity
    owner: np.ndarray
    entries: np.ndarray

    def own(self, array: Any) -> Any:
        """For each task, its problem's part of an array that is shaped like the estimates."""
        xp = self.fitted.xp
        return xp.asarray(array)[None][self.owner] if self.single else xp.asarray(array)[self.owner]

    @property
    def single(self) -> bool:
        return self.fitted.batch.size is None

    def take(self, index: np.ndarray) -> "Tasks":
        return dataclasses.replace(self, owner=self.owner[index], entries=self.entries[index])

    def pick(self, values: Any) -> Any:
        """Each task's entries of its own row of `values`."""
        return self.fitted.xp.take_along_axis(values, self.entries, axis=1)

    def origin(self) -> tuple[Any, Any, Any]:
        """A start, g at the estimates, and a factor of g's covariance or of a stand-in for it."""
        fitted, xp, estimates = self.fitted, self.fitted.xp, self.fitted.estimates
        start = restart(fitted.space, estimates, fitted.problem.start, 0.01)
        value, factor = self.quantity.values(estimates.theta), estimates.factor
        rows = (self.owner[:, None], self.entries)
        if self.quantity.fn is not None:
            factor = delta.propagate(self.quantity.jacobian(estimates.theta), factor)
        elif is_arrow(factor):
            factor = factor.propagated(1.0 * (self.entries.reshape(-1, 1) == np.arange(len(value))))
            rows = (rows[0], np.arange(self.entries.size).reshape(self.entries.shape))
        factor = xp.asarray(factor)[None][rows] if self.single else xp.asarray(factor)[rows]
        moved = self.pick(self.own(self.quantity.values(start) - value))
        value = self.pick(self.own(value))
        # On a bound, or where g is stationary, any length in g's units will do to begin with.
        guess = xp.where(xp.abs(moved) > 0, 10 * xp.abs(moved), xp.where(value != 0, abs(value), 1))
        usable = delta.lengths(factor) > 0
        apart = guess[:, :, None] * np.eye(value.shape[1], dtype=value.dtype)[None]
        parts = xp.where(usable[..., None], factor, 0), xp.where(usable[..., None], 0, apart)
        return self.own(start), value, xp.concatenate(parts, axis=-1)

    def refit(self, start: Any, matrix: Any, centre: Any) -> Landing:
        """Maximise each task's log-likelihood less its spring."""
        fitted, xp, dtype = self.fitted, self.fitted.xp, self.fitted.estimates.theta.dtype
        own = self.entries, matrix.astype(dtype), centre.astype(dtype)
        spring = jax.tree_util.Partial(_spring, g := self.quantity.function, *own)
        problems = fitted.batch if self.single else picked(fitted.batch, self.owner)
        limits = Limits(dtype.type(default_tol(dtype)), np.int32(_MAX_STEPS))
        if is_arrow(fitted.estimates.factor):
            parts = [self._by_groups(limits, *task) for task in zip(start, *own, strict=True)]
            estimates = jax.tree.map(lambda *leaves: np.stack(leaves), *parts)
        else:
            batch = varied(problems, {"start": start, "penalty": spring}, kept=g)
            estimates = fit_problems(Plan(AUTO), batch, limits)
        peak = self.own(fitted.estimates.loglik)
        deviance = 2 * (peak - estimates.loglik)
        # A fit that stopped at a loose tolerance is that far from its own peak.
        slack = np.finfo(dtype).eps ** 0.3 + 4 * fitted.limits.tol + 100 * self.noise()
        regular = is_maximum(estimates.status)
        # Where the other parameters run off or along a ridge, the value is still the supremum.
        level = (estimates.status == Status.DIVERGED) | (estimates.status == Status.SINGULAR)
        inside = restart(fitted.space, estimates, problems.tree.start, 0.01)
        return Landing(
            estimates,
            self.pick(self.quantity.values(estimates.theta)),
            deviance,
            (regular | level) & xp.isfinite(deviance),
            (deviance < -slack) & (regular | (deviance < -0.01)),
            xp.where(regular[:, None], inside, start),
        )

    def _by_groups(self, limits: Limits, start: Any, entries: Any, *own: Any) -> Estimates:
        """One refit of a fit with many groups. What the spring reads joins the border."""
        spring = jax.tree_util.Partial(
            _SpringOn(tuple(entries.tolist())), self.quantity.function, *own
        )
        problem = self.fitted.problem.replace(start=start, penalty=spring)
        if problem.space.dimension <= MAX_DENSE:
            return fit_problems(Plan(AUTO), Batch.alone(problem), limits)._replace(factor=None)
        if (estimates := fit_arrow(problem, limits)) is None:
            raise InputError(
                f"fn reads the parameters of many groups, and the profile of such a function is "
                f"limited to {MAX_DENSE} parameters. Profile a function of a few, or use "
                "method='wald'."
            )
        return estimates._replace(factor=None)

    def noise(self) -> Any:
        """The rounding error of each task's log-likelihood."""
        estimates = self.fitted.estimates
        return np.finfo(estimates.theta.dtype).eps * self.own(
            abs(estimates.loglik) + estimates.n_obs
        )

    def first_ending(self) -> Any:
        usable = self.own(has_supremum(self.fitted.estimates))
        return self.fitted.xp.where(usable, Ending.SEARCHING, Ending.NO_MAXIMUM).astype(np.int32)


def iterate(advance: Callable[[Tasks, Any], Any], tasks: Tasks, state: Any) -> Any:
    """`advance` the tasks whose ``state.ending`` is SEARCHING, until none is."""
    xp = array_module(state)
    if xp is np:
        state = jax.tree.map(np.array, state)
        for _ in range(_MAX_ROUNDS):
            if not len(active := np.flatnonzero(state.ending == Ending.SEARCHING)):
                break
            with np.errstate(all="ignore"):
                new = advance(tasks.take(active), type(state)(*(part[active] for part in state)))
            for whole, part in zip(state, new, strict=True):
                whole[active] = part
    else:

        def one_round(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            old, active = carry[0], carry[0].ending == Ending.SEARCHING

            def keep(new: Array, old: Array) -> Array:
                return jnp.where(lax.broadcast_in_dim(active, old.shape, (0,)), new, old)

            new = jax.tree.map(lambda a, b: a.astype(b.dtype), advance(tasks, old), old)
            return jax.tree.map(keep, new, old), carry[1] + 1

        state, _ = lax.while_loop(
            lambda c: jnp.any(c[0].ending == Ending.SEARCHING) & (c[1] < _MAX_ROUNDS),
            one_round,
            (jax.tree.map(jnp.asarray, state), jnp.int32(0)),
        )
    ending = xp.where(state.ending == Ending.SEARCHING, Ending.FAILED, state.ending)
    return state._replace(ending=ending)


class Curve(NamedTuple):
    """The state of the searches for the profile at given values of g."""

    ending: Any
    target: Any
    scale: Any
    pull: Any
    start: Any
    theta: Any
    loglik: Any
    rounds: Any


def curve(tasks: Tasks, targets: Any) -> Curve:
    """The profile at `targets`, by the method of multipliers (Hestenes, 1969; Powell, 1969)."""
    xp = tasks.fitted.xp
    start, _, factor = tasks.origin()
    scale = delta.lengths(factor)[:, 0]
    zeros = xp.zeros_like(scale)
    state = Curve(tasks.first_ending(), targets, scale, zeros, start, start, zeros, zeros)
    return iterate(_towards_target, tasks, state)


def _towards_target(tasks: Tasks, state: Curve) -> Curve:
    xp = tasks.fitted.xp
    width = state.scale / STIFFNESS**0.5 * 0.2**state.rounds
    centre = state.target + state.pull * width**2
    landing = tasks.refit(state.start, 1 / width[:, None, None], centre[:, None])
    miss = state.target - landing.value[:, 0]
    pull = xp.where(landing.settled, state.pull + miss / width**2, state.pull)
    close = abs(miss) * xp.maximum(abs(pull), 1 / state.scale) < np.finfo(miss.dtype).eps ** 0.5
    close |= abs(miss) <= 4 * np.finfo(miss.dtype).eps * abs(state.target)
    ending = xp.where(state.rounds >= 9, Ending.FAILED, Ending.SEARCHING)
    return state._replace(
        ending=xp.where(close & landing.settled, Ending.FOUND, ending),
        pull=pull,
        start=landing.start,
        theta=landing.estimates.theta,
        loglik=landing.estimates.loglik - pull * miss,
        rounds=state.rounds + 1,
    )
