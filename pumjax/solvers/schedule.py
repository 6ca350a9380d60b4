"""How the joint method sets its dials: by a fixed schedule, or by watching the residual."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.problem import Problem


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


class Dials(NamedTuple):
    """The step ``r = x + reach·(P_data x − x)``, ``x' = keep·x + mirror·r + pull·P_A r``, and the bound's opening."""

    reach: ArrayLike
    keep: ArrayLike
    mirror: ArrayLike
    pull: ArrayLike
    opening: ArrayLike


def raar(beta: ArrayLike, opening: ArrayLike = 1.0, gain: ArrayLike = 1.0) -> Dials:
    """Return RAAR, written with ``P_data x = (r + x)/2`` so that this projection is never stored."""
    return Dials(2.0, 0.5, 0.5 - beta, beta * gain, opening)


def _over_relaxed(alpha: float) -> Dials:
    """Return alternating projections that each go ``alpha`` times as far."""
    return Dials(alpha, 0.0, 1 - alpha, alpha, 1.0)


def _pick(options: list[Dials], index: Array, dtype: jnp.dtype) -> Array:
    return jnp.array([[jnp.asarray(x, dtype) for x in option] for option in options])[index]


def scheduled(stages: tuple[Stage, ...], done: Array, dtype: jnp.dtype) -> Array:
    """Return the `Dials` after ``done`` steps, as one array. The last stage goes on for ever."""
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


class Pilot(NamedTuple):
    """The automatic schedule's memory."""

    phase: Array
    age: Array
    """Steps in this phase."""
    mark: Array
    """The residual at the last real gain in this phase."""
    idle: Array
    """Steps since then."""
    cycle: Array
    """How often this attempt has settled."""
    settled: Array
    """The lowest residual that it settled at."""
    misses: Array
    """Cycles in a row that did not lower that."""
    attempt: Array


_WIDEN_STEPS = 200
COOL_STEPS = 100


def launch(phase: Array | Phase, attempt: Array | int, dtype: jnp.dtype) -> Pilot:
    """Return the pilot at the start of an attempt."""
    zero, far = jnp.int32(0), jnp.asarray(jnp.inf, dtype)
    return Pilot(jnp.int32(phase), zero, far, zero, zero, far, zero, jnp.int32(attempt))


def automatic(pilot: Pilot, problem: Problem) -> Array:
    """Return the `Dials` for the next chunk, as one array."""
    real = pilot.mark.dtype
    age, cycle = pilot.age.astype(real), pilot.cycle.astype(real)
    # A constraint with an axis anchors the phases, so it bears a wider opening and needs less overshoot.
    opening, gain = (0.8, 1.3) if problem.constraint.axis else (0.5, 1.6)
    closed = jnp.maximum(1 - age / _WIDEN_STEPS, 0)
    phases = [
        raar(0.99, opening, gain),
        raar(0.99, 1 - (1 - opening) * closed, 1 + (gain - 1) * closed),
        raar(1 - 0.01 * 0.3 ** jnp.minimum(cycle, 3)),
        raar(1 - 0.04 * 0.7 ** jnp.minimum(cycle, 4)),
        raar(jnp.maximum(1 - 0.06 * 8 ** (age / (0.8 * COOL_STEPS)), 0.5)),
        raar(0.5),
    ]
    # Known masks make the problem well conditioned, and over-relaxed projections then need half of RAAR's steps.
    sprint = (problem.delta.max() == 0) & (pilot.phase == Phase.SETTLE) & (pilot.cycle + pilot.attempt == 0)
    return _pick([*phases, _over_relaxed(1.5)], jnp.where(sprint, len(phases), pilot.phase), real)


def steer(pilot: Pilot, residual: Array, elapsed: int, hurry: Array) -> Pilot:
    """Take in the residual after ``elapsed`` more steps. ``hurry`` says that only time to cool is left."""
    phase, age = pilot.phase, pilot.age + elapsed
    gained = residual < pilot.mark * jnp.where(phase == Phase.SETTLE, 0.9, 0.93).astype(residual.dtype)
    idle = jnp.where(gained, 0, pilot.idle + elapsed)
    locked = residual < 0.02
    patience = jnp.where(locked, 40, 100) * (1 + pilot.cycle + 2 * pilot.attempt)
    ends = jnp.array(
        [
            age >= 400 * pilot.attempt,
            age >= _WIDEN_STEPS,
            idle >= patience,
            idle >= 40 * (1 + pilot.cycle),
            age >= COOL_STEPS,
            False,
        ]
    )[phase]
    settles = ends & (phase == Phase.SETTLE)
    misses = jnp.where(settles, jnp.where(residual < 0.8 * pilot.settled, 0, pilot.misses + 1), pilot.misses)
    again = settles & (misses < jnp.where(locked, 2, 1)) & (residual < 0.05)
    following = jnp.where(again, jnp.int32(Phase.SEARCH), phase + ends.astype(jnp.int32))
    following = jnp.where(hurry, jnp.maximum(following, jnp.int32(Phase.COOL)), following)
    moved = following != phase
    return Pilot(
        phase=following,
        age=jnp.where(moved, 0, age),
        mark=jnp.where(moved, jnp.inf, jnp.where(gained, residual, pilot.mark)),
        idle=jnp.where(moved, 0, idle),
        cycle=pilot.cycle + again.astype(jnp.int32),
        settled=jnp.where(settles, jnp.minimum(residual, pilot.settled), pilot.settled),
        misses=misses,
        attempt=pilot.attempt,
    )
