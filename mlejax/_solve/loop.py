"""The one loop. Each pass is told the objective at one trial, and asks for the next.

There is no inner line search and a single call of the objective: under `vmap` every problem
would wait for the slowest one's inner loop, and every call site is compiled again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mlejax._likelihood.point import Point
from mlejax._numerics.lanes import lane_mean, repeat_while, select
from mlejax._numerics.linalg import all_finite
from mlejax._solve import acceleration, certificate
from mlejax._solve.certificate import Quadratic
from mlejax._solve.protocol import Method, Terrain
from mlejax._solve.status import RUNNING, UNDECIDED, Status

# What the pending trial is: the start, a step, a witness for the certificate, or the final step.
_START, _STEP, _PROBE, _CLOSE = range(4)
# Halving crosses the whole range of floating point in fewer trials.
_MAX_REFUSED = 2500
_LONG_SEARCH = 128


class Limits(NamedTuple):
    """When to stop. These are arguments of a program, and so compile nothing."""

    tol: Any
    max_steps: Any


class Search(NamedTuple):
    """All that a search needs in order to resume."""

    point: Point
    trial: Array
    purpose: Array
    heading: Array
    newton: Array  # Newton's step from `point`, if that holds the information.
    gain: Array  # The gain that remains: Newton's, or else the method's own ½|g·h|.
    direction_state: Any
    step_state: Any
    status: Array
    n_steps: Array
    idle: Array  # Passes since anything was at stake.
    refused: Array  # Trials since the last one that was accepted.
    path: Array | None  # A row per iterate: its position, then its value.


@dataclasses.dataclass(frozen=True)
class Loop:
    """A method on a terrain. `origin` is where the whole fit began, if positions compare to it."""

    method: Method
    terrain: Terrain
    limits: Limits
    origin: Array | None = None
    certifies: bool = True  # False in coordinates other than u.
    roughness: Array | None = None  # The value's rounding error, once it has been measured.
    strictness: Any = 1.0  # Multiplies the tolerance of a method that stops on its own gain.
    first_order: Callable[[Array], Point] | None = None  # If given, Newton's steps are accelerated.

    def __post_init__(self) -> None:
        parts = self.method.direction._on(self.terrain), self.method.step._on(self.terrain)
        object.__setattr__(self, "method", self.method._with(*parts))

    @property
    def informed(self) -> bool:
        """Whether the method holds the observed information, and so certifies its own maximum."""
        return self.certifies and self.method.direction.curvature == "observed"

    def shapes(self, position: Array) -> Point:
        """The shapes of the points that the method's evaluations give, without tracing one."""
        scalar = jax.ShapeDtypeStruct((), position.dtype)
        matrix = jax.ShapeDtypeStruct(position.shape * 2, position.dtype)
        kind = self.method.direction.curvature
        held = (
            matrix if kind == "observed" else None,
            matrix if kind in ("expected", "opg") else None,
        )
        shapes: Any = (position, scalar, position, scalar, scalar, *held)
        return Point(*shapes)

    def own_tol(self, point: Point) -> Array:
        """The method's own gain at which it stops to be checked."""
        noise = jnp.minimum(point.noise, jnp.finfo(self.terrain.dtype).eps ** 0.5)
        return self.strictness * jnp.maximum(self.limits.tol, noise)

    def begin(self, position: Array, like: Point, path_length: int | None = None) -> Search:
        """The state that asks for `position`. `like` gives the shapes of the objective's points."""
        dtype, zero = position.dtype, jnp.zeros((), jnp.int32)
        path = jnp.full((path_length, len(position) + 1), jnp.nan, dtype) if path_length else None
        return Search(
            point=jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like),
            trial=position,
            purpose=zero + _START,
            heading=jnp.zeros_like(position),
            newton=jnp.zeros_like(position),
            gain=jnp.full((), jnp.inf, dtype),
            direction_state=self.method.direction.init(self.terrain),
            step_state=self.method.step.init(self.terrain),
            status=zero + RUNNING,
            n_steps=zero,
            idle=zero,
            refused=zero,
            path=path,
        )

    def advance(self, state: Search, trial: Point) -> Search:
        """One pass: judge `trial`, look around the point that stands, and stop or ask again."""
        rule, stepping = self.method.step, state.purpose == _STEP
        accepted, judged = rule.judge(state.step_state, state.point, state.heading, trial)
        accepted = lax.optimization_barrier(accepted & stepping & all_finite(trial.position))
        moved = accepted | (state.purpose == _START) | ((state.purpose == _CLOSE) & trial.finite)
        point = select(moved, trial, state.point)

        model = certificate.quadratic(point) if self.informed else None
        costly = self.terrain.size >= acceleration.COSTLY_CURVATURE
        if model is not None and self.first_order is not None and not costly:
            # In a bent valley, where the gain stays the same, it would only mislead.
            converging = accepted & (model.gain < state.gain / 2)
            model = acceleration.third_order(model, state.point, point, converging)
        heading, direction_state = self._direct(state, point, model, moved)
        own_gain = jnp.abs(jnp.sum(point.gradient * heading)) / 2
        if model is None:
            # A method may rest for a step, as under a learning rate that warms up from 0.
            resting = jnp.all(heading == 0) & jnp.any(point.gradient != 0)
            own_gain = jnp.where(resting, jnp.inf, own_gain)
        new = state._replace(
            point=point,
            heading=heading,
            newton=state.newton if model is None else model.step,
            gain=own_gain if model is None else model.gain,
            direction_state=direction_state,
            n_steps=state.n_steps + accepted,
            refused=jnp.where(accepted, 0, state.refused + 1),
        )
        new = new._replace(idle=self._idle(state, new, trial), path=_record(new, moved))
        if model is None:
            status, purpose = self._stop_on_own_gain(new), jnp.full_like(state.purpose, _STEP)
        else:
            status, purpose = self._stop_on_certificate(state, new, trial, model, own_gain)
        status = jnp.where(point.finite, status, Status.NONFINITE).astype(jnp.int32)
        # Else XLA decides these again, one lane at a time, in every loop that reads them.
        status, purpose = lax.optimization_barrier((status, purpose))

        # A lane that takes no step must not make its block solve for one.
        if model is not None:
            heading = jnp.where((status == RUNNING) & (purpose == _STEP), heading, 0)
        step, step_state = rule.propose(select(stepping, judged, state.step_state), point, heading)
        if model is not None:
            if self.first_order is not None and costly:
                step = acceleration.carried_on(self.first_order, point, model, step)
            probe = certificate.probe(model, point, self._probe_length(model, point))
            last = jnp.where(purpose == _PROBE, probe, model.step)
            step = jnp.where(purpose == _STEP, step, last)
        return new._replace(
            trial=point.position + step, purpose=purpose, step_state=step_state, status=status
        )

    def _probe_length(self, model: Quadratic, point: Point) -> Array:
        roughness = 0.0 if self.roughness is None else self.roughness
        return certificate.probe_length(model, point, roughness)

    def _is_witnessed(
        self, old: Search, new: Search, trial: Point, model: Quadratic, wanted: Array
    ) -> Array:
        """Whether this pass has shown nearly the same information at two points, if `wanted`."""
        drift = certificate.drift(model, trial, old.point, wanted)
        length = self._probe_length(model, new.point)
        probed = old.purpose == _PROBE
        by_probe = (
            probed & (drift < 0.3) & certificate.probe_agrees(model, new.point, trial, length)
        )
        if self.roughness is not None:
            return by_probe
        # After a full Newton step the previous iterate is a witness, and costs nothing.
        step = trial.position - old.point.position
        error = jnp.abs(step - old.newton)
        was_newton = (new.n_steps > old.n_steps) & jnp.all(error <= 0.01 * jnp.abs(old.newton))
        by_step = was_newton & (drift < 0.1) & certificate.is_resolved(model, new.point, step)
        # A maximum that is quadratic for less than a hundredth of a standard error may be a ripple
        # of rounding error on a road. It must wait until the roughness has been measured.
        gentle = drift < 100 * jnp.where(probed, length, jnp.sqrt(2 * old.gain))
        return (by_probe | by_step) & gentle & certificate.values_agree(old.point, trial)

    def _direct(
        self, state: Search, point: Point, model: Quadratic | None, moved: Array
    ) -> tuple[Array, Any]:
        if point.information is not None and self.method.step.uses_curvature:
            return (model or certificate.quadratic(point)).step, state.direction_state
        updated = self.method.direction.update(state.direction_state, point)
        return select(moved, updated, (state.heading, state.direction_state))

    def _idle(self, old: Search, new: Search, trial: Point) -> Array:
        """Count passes that neither promised nor made progress, unless the gain is shrinking."""
        level = jnp.maximum(old.point.noise, certificate.default_tol(self.terrain.dtype))
        promised = jnp.abs(jnp.sum(old.point.gradient * (trial.position - old.point.position)))
        at_stake = (promised > level) & all_finite(trial.position)
        at_stake |= (new.point.value - old.point.value > 4 * level) & (promised > level / 100)
        at_stake &= new.refused < _MAX_REFUSED
        shrinking = new.gain < (0.9 if self.informed else 1) * old.gain
        if self.informed and self.method._safeguarded:
            # Such steps only creep. The examination carries on in better coordinates.
            blind = certificate.is_lost(old.point, trial.position - old.point.position)
            at_stake, shrinking = at_stake & ~blind, shrinking & ~blind
        return jnp.where(at_stake, 0, old.idle + ((old.purpose == _STEP) & ~shrinking))

    def _stop_on_own_gain(self, new: Search) -> Array:
        stopped = (new.gain <= self.own_tol(new.point)) | (new.idle >= 40)
        out_of_steps = jnp.where(new.n_steps >= self.limits.max_steps, Status.MAX_STEPS, RUNNING)
        return jnp.where(stopped, UNDECIDED, out_of_steps)

    def _stop_on_certificate(
        self, old: Search, new: Search, trial: Point, model: Quadratic, own_gain: Array
    ) -> tuple[Array, Array]:
        """The status, and the purpose of the next trial."""
        point, dtype, gain = new.point, self.terrain.dtype, model.gain
        tight = jnp.minimum(self.limits.tol, certificate.default_tol(dtype))
        # A gain within the noise passes; if the noise is large, only once it has stopped falling.
        noise = jnp.minimum(point.noise, jnp.finfo(dtype).eps ** 0.5)
        floor = jnp.maximum(tight, jnp.where(gain > old.gain / 4, point.noise, noise))
        stationary, out_of_steps = gain <= floor, new.n_steps >= self.limits.max_steps
        enough = stationary | (gain <= self.limits.tol)

        certified = enough & model.sound
        certified &= self._is_witnessed(old, new, trial, model, certified)
        stuck = new.idle >= 8
        if not self.method.step.uses_curvature:
            stuck |= ~jnp.isfinite(gain) & (own_gain <= tight)
        if self.method._safeguarded:
            # On a road that a constraint's transform bends, the steps creep on without end.
            stuck |= (new.n_steps >= _LONG_SEARCH) & (gain < jnp.finfo(dtype).eps ** 0.5)
        if self.origin is not None:
            exploded = certificate.has_exploded(point, self.origin, self.terrain.ends.any(axis=1))
            stuck |= exploded & (new.n_steps > 0)
        if self.roughness is not None:
            # In a sharply bent valley a probe fails unless it is short. Another step shortens it.
            shortest = self._probe_length(model._replace(gain=jnp.zeros_like(gain)), point)
            stationary &= (old.purpose != _PROBE) | (self._probe_length(model, point) <= shortest)
        ended = stationary | stuck | out_of_steps
        probing = ended & enough & model.sound & ~certified & (old.purpose == _STEP)
        probing |= ended & enough & model.sound & (old.purpose == _START)
        # Under a loose tolerance the final step changes the value, and so is evaluated.
        closing = certified & (gain > 1000 * floor) & self.method._safeguarded

        status = jnp.where(stationary | stuck, UNDECIDED, Status.MAX_STEPS)
        status = jnp.where(certified, Status.CONVERGED, jnp.where(ended, status, RUNNING))
        status = jnp.where(probing | closing, RUNNING, status)
        status = jnp.where(old.purpose == _CLOSE, Status.CONVERGED, status)
        purpose = jnp.where(closing, _CLOSE, jnp.where(probing, _PROBE, _STEP))
        return status, purpose.astype(jnp.int32)

    def run(self, state: Search, evaluate: Callable[[Array], Point], yields: Any = None) -> Search:
        """Passes until the search stops.

        Unless `yields` is 0, the last few lanes of a block stop early, still RUNNING: starting
        them again beside those of `yields` such blocks is cheaper than making the others wait.
        """

        def one_pass(state: Search) -> Search:
            return self.advance(state, evaluate(state.trial))

        if yields is None:
            return repeat_while(lambda state: state.status == RUNNING, one_pass, state)

        def counted(carry: tuple[Search, Array, Array, Any]) -> Any:
            old, passes, median, _ = carry
            state = one_pass(old)
            running = (old.status == RUNNING) & (state.status == RUNNING)
            share = lane_mean(running.astype(jnp.float32))
            passes, median = passes + 1, median + (share > 0.5)
            # However few they are, they take a block.
            few = (2 * share * passes < 1) & (2 * passes < yields)
            few |= (share < 0.5) & (passes > 2 * median + 4) & (yields > 0)
            return state, passes, median, running & ~few

        zero = jnp.zeros((), jnp.float32)
        return repeat_while(lambda carry: carry[3], counted, (state, zero, zero, True))[0]


def _record(state: Search, moved: Array) -> Array | None:
    if state.path is None:
        return None
    entry = jnp.append(state.point.position, state.point.value)
    new = moved & (state.purpose != _CLOSE)
    return state.path.at[state.n_steps].set(jnp.where(new, entry, state.path[state.n_steps]))
