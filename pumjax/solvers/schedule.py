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
from pumjax.arithmetic import select
from pumjax.problem import Problem

# Continuation. A narrower bound and more overshoot leave fewer wrong fits, but drift further from the right one.
_NARROW_STEPS = 400  # Times the attempt's number.
_WIDEN_STEPS = 200
_NARROW = (0.5, 1.6)  # The bound's opening, and the gain.
_NARROW_WITH_AXIS = (0.8, 1.3)  # A constraint with an axis anchors the phases, so it needs less of both.
# Guidance: smoothing, shrinkage and threshold, in units of the iterate's misfit. See `guiding_factor`.
# More finds the basin of a picture sooner, and misleads on a rough object. So the third attempt has none.
_SEARCH_GUIDE = (0.6, 0.2, 0.1)
_FIRST_GUIDED_STEPS = 30
_GUIDED_NARROW = (0.68, 2.0, 0.3, 2.8, 0.4)  # Opening and gain, then the guidance.
_GUIDED_NARROW_IN_A_SECTOR = (0.8, 1.6, 0.3, 1.5, 0.2)
_GUIDED_NARROW_IN_A_SCAN = (0.3, 1.3, 0.3, 0.5, 0.1)
_GUIDED_NARROW_WITH_RAYS = (0.96, 2.3, 1.2, 1.5, 0.28)
# 1 − β in the first cycle, its factor for each later one, and the last cycle that lowers it.
# Nearer 0 explores further, and converges more slowly.
_SEARCH_DAMPING = (0.01, 0.3, 3)
_SETTLE_DAMPING = (0.04, 0.7, 4)
_OVER_RELAXATION = 1.5  # Of plain projections. Nearer 2 is faster on exact data, and rings on noisy data.
_COOL_BETAS = (0.9, 0.7, 0.5)  # For ten steps each. At the last, RAAR converges on noisy data to a least-squares fit.
# The final fit anneals: 1 − β grows to a half, by one factor every ten steps. Slower finds a slightly better minimum.
FINAL_STEPS = 70
# It starts at this multiple of the relative noise, within these limits. Less lets strong noise scatter the fit, and
# more leaves the guidance's traces in what the data barely determine.
_FINAL_DAMPING_PER_NOISE, _FINAL_DAMPINGS = 1.5, (0.007, 0.08)
_FINAL_BETA_WITH_PRIOR = 0.6  # A denoiser does best where the iterate holds little more noise than the data.
_BEAM_BETA = 0.7  # An unknown beam's first descent. Nearer 1, noise puts vortices into its dim rim.
COOL_STEPS = 10 * len(_COOL_BETAS)
# A probe is a cooling on the side, to see whether only noise is left. More of them stop sooner on noisy data, and
# waste steps on exact data.
_PROBE_PATIENCE = 20  # Steps without a real gain,
_PROBE_FLAT = 0.98  # of which the last ten left more than this share of the residual.
_PROBE_GAIN = 0.6  # The next probe waits until the residual has fallen to this share, or a later search ends.
_PROBE_RESIDUALS = (3e-5, 0.7)  # No detector's noise gives less in the search, and none that leaves an image more.
_PROBE_PLATEAU = 0.1  # A probe that leaves less than this share shows that only β holds the search up, so it settles.
# The soft law's pull while searching, while settling and in the final fit. More trusts the design, and
# biases large errors.
_SEEKING_PULL, _SETTLING_PULL, FINAL_PULL = 0.7, 0.25, 2.0
_SEEKING_PULL_WITHOUT_AXIS = 3.0  # With less, each pattern of a complex object finds a twin of its own.
SEARCH_PRIOR = 1.0  # The prior's weight where the search needs it, in units of the iterate's misfit.
# Patience. More of it finishes harder problems, and wastes steps on finished ones.
_SEARCH_GAIN, _SETTLE_GAIN = 0.93, 0.9  # A residual below this share of the last real gain is another.
_SEARCH_PATIENCE, _SETTLE_PATIENCE = 100, 40  # Steps without one, in the first cycle.
_LOCKED_RESIDUAL = 0.02  # Below this the search has found its basin, and gets only the patience of settling.
_CYCLE_GAIN = 0.8  # A cycle that does not settle below this share of the earlier ones is a miss.
_CYCLE_RESIDUAL = 0.05  # Above this a new attempt does better than another cycle.
# Ending an attempt.
STEP_PRECISION, SETTLED_PRECISION = 14, 64  # In machine epsilons. Rounding holds a step's residual a little lower.
EXACT_RESIDUAL = 1e-5  # Below this nothing is left to gain.
CLOSE_RESIDUAL = 1e-3  # Such a fit has a few defects left. More search removes them, and a new start makes others.
COMPARABLE_FIT = 1.05  # An earlier attempt within this factor of the best residual counts as a second opinion.
EQUAL_FIT = 0.01  # Residuals within this share of each other are the same fit.
# Rounding errs most in the darkest pixels, so it is less white than other noise, but whiter than a few wrong pixels.
ROUNDING_WHITENESS = 0.6
ROUNDING_GAIN = 0.98  # Such a fit is done when the search between two probes leaves more than this share of it.
MARGIN_RESIDUALS = (0.01, 0.05)  # Between these, a first fit is limited by the data and not by the search.
_BEAM_RESIDUAL = 0.15  # The upper one for an unknown beam, whose positions are seldom exact.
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
    smoothing: ArrayLike = 0.0
    shrinkage: ArrayLike = 0.0
    threshold: ArrayLike = 0.0

    @property
    def beta(self) -> Array:
        """RAAR's relaxation, or 1 for over-relaxed projections."""
        return 0.5 - jnp.asarray(self.reflected)


def raar(beta: ArrayLike, opening: ArrayLike = 1.0, gain: ArrayLike = 1.0, *guidance: ArrayLike) -> StepWeights:
    """Return RAAR, written with ``P_data x = (r + x)/2`` so that this projection is never stored."""
    return StepWeights(2.0, 0.5, 0.5 - beta, beta * gain, opening, *guidance)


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
    """An attempt runs NARROW and WIDEN (but not the first), then SEARCH and SETTLE by turns, then COOL.

    At OVER its fit is judged. The best fit of all attempts goes on to FINAL.
    """

    NARROW = 0
    WIDEN = 1
    SEARCH = 2
    SETTLE = 3
    COOL = 4
    OVER = 5
    FINAL = 6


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
    previous: Array
    """The residual ten steps ago."""
    probed: Array
    """The residual at which the last probe began."""
    probe: Array
    """The steps that the present probe has taken, or −1. The rest of the schedule waits for it."""

    @property
    def cooled(self) -> Array:
        """Whether there is a fit to judge."""
        return (self.phase == Phase.OVER) | (self.probe >= COOL_STEPS)


def start_attempt(phase: Array | Phase, attempt: Array | int, dtype: jnp.dtype) -> ScheduleState:
    """Return the schedule at the start of an attempt."""
    zero, far = jnp.int32(0), jnp.asarray(jnp.inf, dtype)
    return ScheduleState(
        jnp.int32(phase), zero, far, zero, zero, far, zero, jnp.int32(attempt), far, far, jnp.int32(-1)
    )


def is_direct(state: ScheduleState, problem: Problem) -> Array:
    """Tell whether this is the first descent with known masks, where plain projections need half of RAAR's steps."""
    return problem.masks_known & (state.phase == Phase.SETTLE) & (state.cycle + state.attempt == 0)


def only_margin_gains(state: ScheduleState, problem: Problem, residual: Array) -> Array:
    """Tell whether to keep the first fit of an object that is larger than the detector's view.

    The margin can imitate any misfit, so further steps would lower the residual and spoil the image.
    """
    if problem.free_modulus:  # So can an unknown beam, whose descent is slower.
        return (
            (state.phase > Phase.SETTLE)
            & (state.attempt == 0)
            & (residual > MARGIN_RESIDUALS[0])
            & (residual < _BEAM_RESIDUAL)
        )
    unseen = jnp.logical_not(problem.sampling().in_view) & (True if problem.support is None else problem.support)
    low, high = MARGIN_RESIDUALS
    return unseen.any() & is_direct(state, problem) & (state.stalled > 0) & (low < residual) & (residual < high)


def search_pull(weights: StepWeights, problem: Problem) -> Array:
    """Return the soft law's pull in the search."""
    seeking = _SEEKING_PULL if problem.constraint.axis else _SEEKING_PULL_WITHOUT_AXIS
    searching = weights.beta > 1 - 2 * _SEARCH_DAMPING[0]
    return jnp.where(searching, seeking, _SETTLING_PULL).astype(problem.delta.dtype)


def final_beta(age: Array, prior_weight: Array, noise: Array) -> Array:
    """Return the final fit's relaxation, after ``age`` steps of annealing on data of this relative ``noise``."""
    first = jnp.clip(_FINAL_DAMPING_PER_NOISE * noise, *_FINAL_DAMPINGS)
    annealed = 1 - first * (0.5 / first) ** jnp.clip((age // 10).astype(first.dtype) / (FINAL_STEPS // 10 - 1), 0, 1)
    return jnp.where(prior_weight > 0, _FINAL_BETA_WITH_PRIOR, annealed)


def automatic(state: ScheduleState, problem: Problem, final: Array) -> Array:
    """Return the `StepWeights` for the next chunk, as one array. ``final`` is the final fit's β."""
    real = state.reference.dtype
    age, cycle = state.age.astype(real), state.cycle.astype(real)

    def beta(damping: float, factor: float, last: int) -> Array:
        return 1 - damping * factor ** jnp.minimum(cycle, last)

    constraint = problem.constraint
    plain = (*(_NARROW_WITH_AXIS if constraint.axis else _NARROW), 0, 0, 0)
    guided = _GUIDED_NARROW_WITH_RAYS if constraint.rays else _GUIDED_NARROW
    if constraint.axis and not constraint.rays:
        guided = _GUIDED_NARROW_IN_A_SECTOR
    if problem.scan is not None:
        guided = _GUIDED_NARROW_IN_A_SCAN
    narrow = jnp.where(state.attempt % 2 == 1, jnp.array(guided, real), jnp.array(plain, real))
    neutral = jnp.array([1, 1, 0, 0, 0], real)
    widening = neutral + (narrow - neutral) * jnp.maximum(1 - age / _WIDEN_STEPS, 0)
    # The first search under a hard bound has its basin soon, and after that guidance only costs time.
    found = (state.attempt + state.cycle == 0) & (state.age >= _FIRST_GUIDED_STEPS) & (problem.soft is None)
    guiding = (state.attempt % 4 != 2) & ~found
    probing, first = state.probe >= 0, state.attempt + state.cycle == 0
    cooling = jnp.minimum(jnp.where(probing, state.probe, state.age) // 10, len(_COOL_BETAS) - 1)
    phases = [
        raar(1 - _SEARCH_DAMPING[0], *narrow),
        raar(1 - _SEARCH_DAMPING[0], *widening),
        raar(beta(*_SEARCH_DAMPING), 1, 1, *(jnp.array(_SEARCH_GUIDE, real) * guiding.astype(real))),
        raar(jnp.where(first & problem.free_modulus, _BEAM_BETA, beta(*_SETTLE_DAMPING))),
        raar(jnp.array(_COOL_BETAS, real)[cooling]),
        raar(_COOL_BETAS[-1]),
        raar(final),
        _over_relaxed(_OVER_RELAXATION),
    ]
    index = jnp.where(is_direct(state, problem), len(phases) - 1, state.phase)
    return _pick(phases, jnp.where(probing, jnp.int32(Phase.COOL), index), real)


def update_schedule(state: ScheduleState, residual: Array, elapsed: int, must_cool: Array) -> ScheduleState:
    """Take in the residual after ``elapsed`` more steps. ``must_cool`` says that only time to cool is left."""
    probing = state._replace(probe=state.probe + elapsed)
    return select(state.probe >= 0, probing, _follow(state, residual, elapsed, must_cool))


def resume(state: ScheduleState, residual: Array) -> ScheduleState:
    """End a probe that reached this residual."""
    held_up = (state.phase == Phase.SEARCH) & (state.cycle == 0) & (residual < _PROBE_PLATEAU * state.probed)
    zero = jnp.int32(0)
    settling = state._replace(phase=jnp.int32(Phase.SETTLE), age=zero, reference=state.probed, stalled=zero)
    return select(held_up, settling, state)._replace(probe=jnp.int32(-1))


def _follow(state: ScheduleState, residual: Array, elapsed: int, must_cool: Array) -> ScheduleState:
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
            False,
        ]
    )[phase]
    settles = ends & (phase == Phase.SETTLE)
    misses = jnp.where(settles, jnp.where(residual < _CYCLE_GAIN * state.settled, 0, state.misses + 1), state.misses)
    again = settles & (misses < jnp.where(locked, 2, 1)) & (residual < _CYCLE_RESIDUAL)
    following = jnp.where(again, jnp.int32(Phase.SEARCH), phase + ends.astype(jnp.int32))
    following = jnp.where(must_cool, jnp.maximum(following, jnp.int32(Phase.COOL)), following)
    moved = following != phase
    flat = (stalled >= _PROBE_PATIENCE) & (residual > _PROBE_FLAT * state.previous)
    lower = residual < _PROBE_GAIN * state.probed
    searched = ends & (phase == Phase.SEARCH) & (state.cycle > 0) & ~lower
    fitting = (phase >= Phase.SEARCH) & (following < Phase.COOL)
    probe = fitting & (_PROBE_RESIDUALS[0] < residual) & (residual < _PROBE_RESIDUALS[1]) & ((flat & lower) | searched)
    return ScheduleState(
        phase=following,
        age=jnp.where(moved, 0, age),
        reference=jnp.where(moved, jnp.inf, jnp.where(gained, residual, state.reference)),
        stalled=jnp.where(moved, 0, stalled),
        cycle=state.cycle + again.astype(jnp.int32),
        settled=jnp.where(settles, jnp.minimum(residual, state.settled), state.settled),
        misses=misses,
        attempt=state.attempt,
        previous=residual,
        probed=jnp.where(probe, residual, state.probed),
        probe=jnp.where(probe, 0, -1).astype(jnp.int32),
    )
