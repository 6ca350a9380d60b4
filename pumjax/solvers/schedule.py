"""How the joint method sets its step: by a fixed schedule, or by watching the residual.

All its tuned numbers are here. They were set on simulated data.
"""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.problem import Problem

# Continuation. A narrower bound and more overshoot leave fewer wrong fits, but drift further from the right one.
_NARROW_STEPS = 400  # Times the attempt's number.
_WIDEN_STEPS = 200
_NARROW = (0.5, 1.6)  # The bound's opening, and the gain.
_NARROW_WITH_AXIS = (0.8, 1.3)  # A constraint with an axis anchors the phases, so it needs less of both.
# 1 − β in the first cycle, its factor for each later one, and the last cycle that lowers it.
# Nearer 0 explores further, and converges more slowly.
_SEARCH_DAMPING = (0.01, 0.3, 3)
_SETTLE_DAMPING = (0.04, 0.7, 4)
_OVER_RELAXATION = 1.5  # Of plain projections. Nearer 2 is faster on exact data, and rings on noisy data.
COOL_STEPS = 100  # Longer averages out more noise.
_COOL_DAMPING = (0.06, 8, 0.8)  # 1 − β at first, and its growth over this share of the cooling.
_COOL_BETA = 0.5  # Here RAAR converges on noisy data, to a least-squares fit.
# Patience. More of it finishes harder problems, and wastes steps on finished ones.
_SEARCH_GAIN, _SETTLE_GAIN = 0.93, 0.9  # A residual below this share of the last real gain is another.
_SEARCH_PATIENCE, _SETTLE_PATIENCE = 100, 40  # Steps without one, in the first cycle.
_LOCKED_RESIDUAL = 0.02  # Below this the search has found its basin, and gets only the patience of settling.
_CYCLE_GAIN = 0.8  # A cycle that does not settle below this share of the earlier ones is a miss.
_CYCLE_RESIDUAL = 0.05  # Above this a new attempt does better than another cycle.
# Ending an attempt.
EXACT_RESIDUAL = 1e-5  # Below this nothing is left to gain.
CLOSE_RESIDUAL = 1e-3  # Such a fit has a few defects left. More search removes them, and a new start makes others.
COMPARABLE_FIT = 1.05  # An earlier attempt within this factor of the best residual counts as a second opinion.
EQUAL_FIT = 0.01  # Residuals within this share of each other are the same fit.
MARGIN_RESIDUALS = (0.01, 0.05)  # Between these, a first fit is limited by the data and not by the search.
STEPS_PER_ATTEMPT = 2500  # The default limit.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stage:
    """Some steps of the joint method at fixed settings. All but ``steps`` may be traced, and so learned."""

    steps: int = field(metadata={"static": True})
    beta: ArrayLike
    """The relaxation: near 1 to search, near 0.5 to settle on noisy data."""
    opening: ArrayLike = 1.0
    """The share of the mask's bound that is in force."""
    gain: ArrayLike = 1.0
    """The overshoot on the projected waves. Only 1 has the solution as a fixed point."""

    def check(self) -> None:
        """Refuse settings out of range."""
        checks.count("a stage's steps", self.steps)
        for name, high in (("beta", 1), ("opening", 1), ("gain", 2)):
            checks.between(f"a stage's {name}", getattr(self, name), 0, high)


class StepWeights(NamedTuple):
    """The step ``r = x + relaxation·(P_data x − x)``, ``x' = iterate·x + reflected·r + projected·P_A r``."""

    relaxation: ArrayLike
    iterate: ArrayLike
    reflected: ArrayLike
    projected: ArrayLike
    opening: ArrayLike
    """The share of the mask's bound that is in force."""


def raar(beta: ArrayLike, opening: ArrayLike = 1.0, gain: ArrayLike = 1.0) -> StepWeights:
    """Return RAAR, written with ``P_data x = (r + x)/2`` so that this projection is never stored."""
    return StepWeights(2.0, 0.5, 0.5 - beta, beta * gain, opening)


def _over_relaxed(alpha: float) -> StepWeights:
    """Return alternating projections that each go ``alpha`` times as far."""
    return StepWeights(alpha, 0.0, 1 - alpha, alpha, 1.0)


def _pick(options: list[StepWeights], index: Array, dtype: jnp.dtype) -> Array:
    return jnp.array([[jnp.asarray(x, dtype) for x in option] for option in options])[index]


def scheduled(stages: tuple[Stage, ...], done: Array, dtype: jnp.dtype) -> Array:
    """Return the `StepWeights` after ``done`` steps, as one array. The last stage goes on for ever."""
    index = jnp.sum(jnp.cumsum(jnp.array([s.steps for s in stages]))[:-1] <= done)
    return _pick([raar(s.beta, s.opening, s.gain) for s in stages], index, dtype)


class Phase(enum.IntEnum):
    """An attempt runs NARROW and WIDEN (but not the first), then SEARCH and SETTLE by turns, then COOL."""

    NARROW = 0
    WIDEN = 1
    SEARCH = 2
    SETTLE = 3
    COOL = 4
    OVER = 5


class ScheduleState(NamedTuple):
    """The automatic schedule's memory."""

    phase: Array
    age: Array
    """Steps in this phase."""
    reference: Array
    """The residual at the last real gain in this phase."""
    stalled: Array
    """Steps since then."""
    cycle: Array
    """How often this attempt has settled."""
    settled: Array
    """The lowest residual that it settled at."""
    misses: Array
    """Cycles in a row that did not lower that."""
    attempt: Array


def start_attempt(phase: Array | Phase, attempt: Array | int, dtype: jnp.dtype) -> ScheduleState:
    """Return the schedule at the start of an attempt."""
    zero, far = jnp.int32(0), jnp.asarray(jnp.inf, dtype)
    return ScheduleState(jnp.int32(phase), zero, far, zero, zero, far, zero, jnp.int32(attempt))


def is_direct(state: ScheduleState, problem: Problem) -> Array:
    """Tell whether this is the first descent with known masks, where plain projections need half of RAAR's steps."""
    return problem.masks_known & (state.phase == Phase.SETTLE) & (state.cycle + state.attempt == 0)


def only_margin_gains(state: ScheduleState, problem: Problem, residual: Array) -> Array:
    """Tell whether to keep the first fit of an object that is larger than the detector's view.

    The margin can imitate any misfit, so further steps would lower the residual and spoil the image.
    """
    unseen = jnp.logical_not(problem.sampling().in_view) & (True if problem.support is None else problem.support)
    low, high = MARGIN_RESIDUALS
    return unseen.any() & is_direct(state, problem) & (state.stalled > 0) & (low < residual) & (residual < high)


def automatic(state: ScheduleState, problem: Problem) -> Array:
    """Return the `StepWeights` for the next chunk, as one array."""
    real = state.reference.dtype
    age, cycle = state.age.astype(real), state.cycle.astype(real)

    def beta(damping: float, factor: float, last: int) -> Array:
        return 1 - damping * factor ** jnp.minimum(cycle, last)

    opening, gain = _NARROW_WITH_AXIS if problem.constraint.axis else _NARROW
    closed = jnp.maximum(1 - age / _WIDEN_STEPS, 0)
    damping, growth, share = _COOL_DAMPING
    phases = [
        raar(1 - _SEARCH_DAMPING[0], opening, gain),
        raar(1 - _SEARCH_DAMPING[0], 1 - (1 - opening) * closed, 1 + (gain - 1) * closed),
        raar(beta(*_SEARCH_DAMPING)),
        raar(beta(*_SETTLE_DAMPING)),
        raar(jnp.maximum(1 - damping * growth ** (age / (share * COOL_STEPS)), _COOL_BETA)),
        raar(_COOL_BETA),
    ]
    direct = is_direct(state, problem)
    return _pick([*phases, _over_relaxed(_OVER_RELAXATION)], jnp.where(direct, len(phases), state.phase), real)


def update_schedule(state: ScheduleState, residual: Array, elapsed: int, must_cool: Array) -> ScheduleState:
    """Take in the residual after ``elapsed`` more steps. ``must_cool`` says that only time to cool is left."""
    phase, age = state.phase, state.age + elapsed
    needed = jnp.where(phase == Phase.SETTLE, _SETTLE_GAIN, _SEARCH_GAIN).astype(residual.dtype)
    gained = residual < state.reference * needed
    stalled = jnp.where(gained, 0, state.stalled + elapsed)
    locked = residual < _LOCKED_RESIDUAL
    patience = jnp.where(locked, _SETTLE_PATIENCE, _SEARCH_PATIENCE) * (1 + state.cycle + 2 * state.attempt)
    ends = jnp.array(
        [
            age >= _NARROW_STEPS * state.attempt,
            age >= _WIDEN_STEPS,
            stalled >= patience,
            stalled >= _SETTLE_PATIENCE * (1 + state.cycle),
            age >= COOL_STEPS,
            False,
        ]
    )[phase]
    settles = ends & (phase == Phase.SETTLE)
    misses = jnp.where(settles, jnp.where(residual < _CYCLE_GAIN * state.settled, 0, state.misses + 1), state.misses)
    again = settles & (misses < jnp.where(locked, 2, 1)) & (residual < _CYCLE_RESIDUAL)
    following = jnp.where(again, jnp.int32(Phase.SEARCH), phase + ends.astype(jnp.int32))
    following = jnp.where(must_cool, jnp.maximum(following, jnp.int32(Phase.COOL)), following)
    moved = following != phase
    return ScheduleState(
        phase=following,
        age=jnp.where(moved, 0, age),
        reference=jnp.where(moved, jnp.inf, jnp.where(gained, residual, state.reference)),
        stalled=jnp.where(moved, 0, stalled),
        cycle=state.cycle + again.astype(jnp.int32),
        settled=jnp.where(settles, jnp.minimum(residual, state.settled), state.settled),
        misses=misses,
        attempt=state.attempt,
    )
