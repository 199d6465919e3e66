"""The one loop. Each pass is told the objective at one trial, and asks for the next.

There is no inner line search and a single call of the objective: under `vmap` every problem
would wait for the slowest one's inner loop, and every call site is compiled again.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from mlejax._core.arrays import xp
from mlejax._core.control import barrier, lane_mean, put_rows, repeat_while, select
from mlejax._core.evaluator import Evaluator, RoughPoints
from mlejax._core.linalg import all_finite
from mlejax._core.point import Point
from mlejax._core.roots import gain_by_root
from mlejax._core.status import RUNNING, UNDECIDED, Status
from mlejax._solve import acceleration, certificate, criteria
from mlejax._solve.certificate import Quadratic
from mlejax._solve.protocol import Method

# What the pending trial is: the start, a step, a witness for the certificate, or the final step.
_START, _STEP, _PROBE, _CLOSE = range(4)
# The share of a block's lanes that counts as its tail, and the fewest passes that it may linger.
_TAIL, _PATIENCE = 1 / 8, 2
# A pass counts twice if nearly all of a tail stay, and they are too many for chance.
_STUCK, _CROWD = 0.8, 1 / 256


class Limits(NamedTuple):
    """When to stop. These are arguments of a program, and so compile nothing."""

    tol: Any
    max_steps: Any


class Yields(NamedTuple):
    """When the last few lanes of a block stop early, still RUNNING, to start again beside others.

    Attributes:
        blocks: Those of so many blocks would go together, in one as wide. With 0, none stop.
        narrower: Unless None, they would have a narrower block, and stop once they cease to thin.
    """

    blocks: Any
    narrower: Any = None


class SolverState(NamedTuple):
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


class _Block(NamedTuple):
    """A lane's state, and what it knows of its block."""

    state: SolverState
    passes: Array
    median: Array
    tail: Any  # The share that is running, and the passes in which a small share did not halve.
    going: Any


@dataclasses.dataclass(frozen=True)
class Loop:
    """A method on a terrain. `origin` is where the whole fit began, if positions compare to it."""

    method: Method
    terrain: Evaluator
    limits: Limits
    origin: Array | None = None
    certifies: bool = True  # False in coordinates other than u.
    measured_noise: Array | None = None  # The value's rounding error, once it has been measured.
    strictness: Any = 1.0  # Multiplies the tolerance of a method that stops on its own gain.
    first_order: Callable[[Array], Point] | None = None  # If given, Newton's steps are accelerated.
    rough: RoughPoints | None = None  # If given, it serves wherever it can.

    def __post_init__(self) -> None:
        parts = self.method.direction._on(self.terrain), self.method.step._on(self.terrain)
        object.__setattr__(self, "method", self.method._with(*parts))

    @property
    def informed(self) -> bool:
        """Whether the method holds the observed information, and so certifies its own maximum."""
        return self.certifies and self.method.direction.curvature == "observed"

    def own_tol(self, point: Point) -> Array:
        """The method's own gain at which it stops to be checked."""
        noise = xp.minimum(point.noise, xp.finfo(self.terrain.dtype).eps ** criteria.EXCUSED_POWER)
        return self.strictness * xp.maximum(self.limits.tol, noise)

    def begin(self, position: Array, path_length: int | None = None) -> SolverState:
        """The state that asks for `position`."""
        dtype, zero = position.dtype, xp.zeros((), xp.int32)
        path = xp.full((path_length, len(position) + 1), xp.nan, dtype) if path_length else None
        kind, scalar = self.method.direction.curvature, xp.zeros((), dtype)
        blank = Point(xp.zeros_like(position), scalar, xp.zeros_like(position), scalar, scalar)
        if kind is not None:
            matrix = xp.zeros(position.shape * 2, dtype)
            blank = blank._replace(**{"information" if kind == "observed" else "root": matrix})
        return SolverState(
            point=blank,
            trial=position,
            purpose=zero + _START,
            heading=xp.zeros_like(position),
            newton=xp.zeros_like(position),
            gain=xp.full((), xp.inf, dtype),
            direction_state=self.method.direction.init(self.method.direction.terrain),
            step_state=self.method.step.init(self.method.step.terrain),
            status=zero + RUNNING,
            n_steps=zero,
            idle=zero,
            refused=zero,
            path=path,
        )

    def advance(self, state: SolverState, trial: Point) -> SolverState:
        """One pass: judge `trial`, look around the point that stands, and stop or ask again."""
        rule, stepping = self.method.step, state.purpose == _STEP
        accepted, judged = rule.judge(state.step_state, state.point, state.heading, trial)
        accepted = barrier(accepted & stepping & all_finite(trial.position))
        moved = accepted | (state.purpose == _START) | ((state.purpose == _CLOSE) & trial.finite)
        point = select(moved, trial, state.point)

        model = certificate.quadratic(point) if self.informed else None
        costly = self.terrain.size >= acceleration.COSTLY_CURVATURE
        if model is not None and self.first_order is not None and not costly:
            # In a bent valley, where the gain stays the same, it would only mislead.
            converging = accepted & (model.gain < state.gain / 2) & (state.gain < xp.inf)
            model = acceleration.third_order(model, state.point, point, converging)
        heading, direction_state = self._direct(state, point, model, moved)
        own_gain = xp.abs(xp.sum(point.gradient * heading)) / 2
        if model is None:
            # A method may rest for a step, as under a learning rate that warms up from 0.
            resting = xp.all(heading == 0) & xp.any(point.gradient != 0)
            own_gain = xp.where(resting, xp.inf, own_gain)
        new = state._replace(
            point=point,
            heading=heading,
            newton=state.newton if model is None else model.step,
            gain=own_gain if model is None else model.gain,
            direction_state=direction_state,
            n_steps=state.n_steps + accepted,
            refused=xp.where(accepted, 0, state.refused + 1),
        )
        new = new._replace(idle=self._idle(state, new, trial), path=_record(new, moved))
        if model is None:
            status, purpose = self._stop_on_own_gain(new), xp.full_like(state.purpose, _STEP)
        else:
            status, purpose = self._stop_on_certificate(state, new, trial, model, own_gain)
        status = xp.where(point.finite, status, Status.NONFINITE).astype(xp.int32)
        # Else XLA decides these again, one lane at a time, in every loop that reads them.
        status, purpose = barrier((status, purpose))

        # A lane that takes no step must not make its block solve for one.
        if model is not None:
            heading = xp.where((status == RUNNING) & (purpose == _STEP), heading, 0)
        step, step_state = rule.propose(select(stepping, judged, state.step_state), point, heading)
        if model is not None:
            if self.first_order is not None and costly:
                step = acceleration.carried_on(self.first_order, point, model, step)
            probe = certificate.probe(model, point, self._probe_length(model, point))
            last = xp.where(purpose == _PROBE, probe, model.step)
            step = xp.where(purpose == _STEP, step, last)
        return new._replace(
            trial=point.position + step, purpose=purpose, step_state=step_state, status=status
        )

    def _probe_length(self, model: Quadratic, point: Point) -> Array:
        measured_noise = 0.0 if self.measured_noise is None else self.measured_noise
        return certificate.probe_length(model, point, measured_noise)

    def _is_witnessed(
        self, old: SolverState, new: SolverState, trial: Point, model: Quadratic, wanted: Array
    ) -> Array:
        """Whether this pass has shown nearly the same information at two points, if `wanted`."""
        drift = certificate.drift(model, trial, old.point, wanted)
        length = self._probe_length(model, new.point)
        probed = old.purpose == _PROBE
        by_probe = probed & (drift < criteria.PROBE_DRIFT)
        by_probe &= certificate.probe_agrees(model, new.point, trial, length)
        if self.measured_noise is not None:
            return by_probe
        # After a full Newton step the previous iterate is a witness, and costs nothing.
        step = trial.position - old.point.position
        close = xp.abs(step - old.newton) <= criteria.NEWTON_LIKE * xp.abs(old.newton)
        by_step = (new.n_steps > old.n_steps) & xp.all(close) & (drift < criteria.STEP_DRIFT)
        by_step &= certificate.is_resolved(model, new.point, step)
        gentle = drift < criteria.DRIFT_RATE * xp.where(probed, length, xp.sqrt(2 * old.gain))
        return (by_probe | by_step) & gentle & certificate.values_agree(old.point, trial)

    def _direct(
        self, state: SolverState, point: Point, model: Quadratic | None, moved: Array
    ) -> tuple[Array, Any]:
        if point.information is not None and self.method.step.uses_curvature:
            return (model or certificate.quadratic(point)).step, state.direction_state
        updated = self.method.direction.update(state.direction_state, point)
        return select(moved, updated, (state.heading, state.direction_state))

    def _idle(self, old: SolverState, new: SolverState, trial: Point) -> Array:
        """Count passes that neither promised nor made progress, unless the gain is shrinking."""
        level = xp.maximum(old.point.noise, certificate.default_tol(self.terrain.dtype))
        promised = xp.abs(xp.sum(old.point.gradient * (trial.position - old.point.position)))
        at_stake = (promised > level) & all_finite(trial.position)
        rose = new.point.value - old.point.value > criteria.PROGRESS * level
        at_stake |= rose & (promised > criteria.PROMISED_SHARE * level)
        at_stake &= new.refused < criteria.MOST_REFUSED
        shrinking = new.gain < (criteria.SHRINKING if self.informed else 1) * old.gain
        if self.informed and self.method._safeguarded:
            # Such steps only creep. The examination carries on in better coordinates.
            blind = certificate.is_lost(old.point, trial.position - old.point.position)
            at_stake, shrinking = at_stake & ~blind, shrinking & ~blind
        return xp.where(at_stake, 0, old.idle + ((old.purpose == _STEP) & ~shrinking))

    def _stop_on_own_gain(self, new: SolverState) -> Array:
        stopped = (new.gain <= self.own_tol(new.point)) | (new.idle >= criteria.IDLE_OTHER)
        out_of_steps = xp.where(new.n_steps >= self.limits.max_steps, Status.MAX_STEPS, RUNNING)
        return xp.where(stopped, UNDECIDED, out_of_steps)

    def _stop_on_certificate(
        self, old: SolverState, new: SolverState, trial: Point, model: Quadratic, own_gain: Array
    ) -> tuple[Array, Array]:
        """The status, and the purpose of the next trial."""
        point, dtype, gain = new.point, self.terrain.dtype, model.gain
        tight = xp.minimum(self.limits.tol, certificate.default_tol(dtype))
        # A gain within the noise passes; if the noise is large, only once it has stopped falling.
        noise = xp.minimum(point.noise, xp.finfo(dtype).eps ** criteria.EXCUSED_POWER)
        settled = gain > criteria.STILL_FALLING * old.gain
        floor = xp.maximum(tight, xp.where(settled, point.noise, noise))
        stationary, out_of_steps = gain <= floor, new.n_steps >= self.limits.max_steps
        enough = stationary | (gain <= self.limits.tol)

        certified = enough & model.sound
        certified &= ~certificate.is_drowned(model.variances, point, self.terrain.ends.any(axis=1))
        certified &= self._is_witnessed(old, new, trial, model, certified)
        stuck = new.idle >= criteria.IDLE_NEWTON
        if not self.method.step.uses_curvature:
            stuck |= ~xp.isfinite(gain) & (own_gain <= tight)
        if self.method._safeguarded:
            stuck |= (new.n_steps >= criteria.LONG_SEARCH) & ~out_of_steps
        if self.origin is not None:
            exploded = certificate.has_exploded(point, self.origin, self.terrain.ends.any(axis=1))
            stuck |= exploded & (new.n_steps > 0)
        if self.measured_noise is not None:
            # In a sharply bent valley a probe fails unless it is short. Another step shortens it.
            shortest = self._probe_length(model._replace(gain=xp.zeros_like(gain)), point)
            stationary &= (old.purpose != _PROBE) | (self._probe_length(model, point) <= shortest)
        ended = stationary | stuck | out_of_steps
        probing = ended & enough & model.sound & ~certified & (old.purpose == _STEP)
        probing |= ended & enough & model.sound & (old.purpose == _START)
        closing = certified & (gain > criteria.CLOSING_GAIN * floor) & self.method._safeguarded

        status = xp.where(stationary | stuck, UNDECIDED, Status.MAX_STEPS)
        status = xp.where(certified, Status.CONVERGED, xp.where(ended, status, RUNNING))
        status = xp.where(probing | closing, RUNNING, status)
        status = xp.where(old.purpose == _CLOSE, Status.CONVERGED, status)
        purpose = xp.where(closing, _CLOSE, xp.where(probing, _PROBE, _STEP))
        return status, purpose.astype(xp.int32)

    def _roughly(self, rough: RoughPoints, state: SolverState) -> Point:
        """The trial. It keeps the old curvature if it will be rejected, or that will do."""
        old, trial = state.point, rough.first_order(state.trial)
        assert old.root is not None
        step, at_start = trial.position - old.position, state.purpose == _START
        before, after = (xp.abs(xp.sum(point.gradient * step)) for point in (old, trial))
        short = before < criteria.SHORT_STEP * xp.minimum(old.magnitude / 100, 1)
        last = gain_by_root(old.root, trial.gradient) <= self.own_tol(old)
        kept = (short | last) & (after < criteria.SPENT_SLOPE * before)
        wanted = at_start | ((old.rise_to(trial) > 0) & ~kept)
        wanted &= (state.status == RUNNING) & trial.finite
        return rough.with_root(wanted, at_start, trial._replace(root=old.root, blur=old.blur))

    def run(
        self, state: SolverState, evaluate: Callable[[Array], Point], yields: Yields | None = None
    ) -> SolverState:
        """Passes until the search stops, or `yields`."""

        def one_pass(state: SolverState) -> SolverState:
            if self.rough is not None:
                return self.advance(state, self._roughly(self.rough, state))
            return self.advance(state, evaluate(state.trial))

        if yields is None:
            return repeat_while(lambda state: state.status == RUNNING, one_pass, state)

        def counted(old: _Block) -> _Block:
            state = one_pass(old.state)
            running = (old.state.status == RUNNING) & (state.status == RUNNING)
            share = lane_mean(running.astype(xp.float32))
            passes, median = old.passes + 1, old.median + (share > 0.5)
            few, tail = (share < 0.5) & (passes > 2 * median + 4), None
            if old.tail is None:  # However few they are, they take a block.
                few |= (2 * share * passes < 1) & (2 * passes < yields.blocks)
            else:  # The tail of regular problems halves with nearly every pass, and soon ends.
                slow = (share <= _TAIL) & (2 * share > old.tail[0])
                stuck = slow & (share >= _CROWD) & (share > _STUCK * old.tail[0])
                tail = share, old.tail[1] + slow + stuck
                few |= tail[1] >= xp.maximum(passes / 8, _PATIENCE)
            return _Block(state, passes, median, tail, running & ~(few & (yields.blocks > 0)))

        zero = xp.zeros((), xp.float32)
        first = _Block(
            state, zero, zero, None if yields.narrower is None else (zero + 1, zero), True
        )
        return repeat_while(lambda block: block.going, counted, first).state


def _record(state: SolverState, moved: Array) -> Array | None:
    if state.path is None:
        return None
    entry = xp.append(state.point.position, state.point.value)
    new = moved & (state.purpose != _CLOSE)
    old = xp.take(state.path, state.n_steps, axis=0)
    return put_rows(state.path, state.n_steps, xp.where(new, entry, old)[None])
