"""One attempt at a search: it watches the residual, and sets the step from that."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pumjax._core.arrays import select, take, xp
from pumjax._core.shapes import Array, Count, Flag, Scalar
from pumjax.problem.task import Task
from pumjax.solvers.method import Plateau
from pumjax.solvers.search.raar import StepWeights, projection_weights, raar_weights
from pumjax.solvers.search.tuning import TUNING, Continuation


class Phase(enum.IntEnum):
    """An attempt runs NARROW and WIDEN (but not the first), then SEARCH and SETTLE by turns, then COOL.

    At OVER its fit is assessed. The best fit of all attempts goes on to FINAL.
    """

    NARROW = 0
    WIDEN = 1
    SEARCH = 2
    SETTLE = 3
    COOL = 4
    OVER = 5
    FINAL = 6


class Attempt(NamedTuple):
    """Where an attempt stands."""

    phase: Count
    age: Count
    """Steps in this phase."""
    plateau: Plateau
    """Of the residual in this phase."""
    cycle: Count
    """How often this attempt has settled."""
    settled: Scalar
    """The lowest residual that it settled at."""
    misses: Count
    """Cycles in a row that did not lower that."""
    number: Count
    """Of the attempts before it."""
    previous: Scalar
    """The residual ten steps ago."""
    probed: Scalar
    """The residual at which the last probe began."""
    probe: Count
    """The steps that the present probe has taken, or −1. The rest of the attempt waits for it."""

    @property
    def cooled(self) -> Flag:
        """Whether there is a fit to assess."""
        return (self.phase == Phase.OVER) | (self.probe >= TUNING.cooling_steps)

    @property
    def first_cycle(self) -> Flag:
        """Whether this is the first cycle of the first attempt."""
        return self.cycle + self.number == 0


def new_attempt(phase: Count, number: Count, real: np.dtype) -> Attempt:
    """Return an attempt that begins in this phase."""
    zero, far = np.int32(0), real.type(np.inf)
    return Attempt(phase, zero, Plateau.fresh(real), zero, far, zero, number, far, far, np.int32(-1))


def is_direct(task: Task, attempt: Attempt) -> Flag:
    """Tell whether this is the first descent with known masks, where plain projections need half of RAAR's steps."""
    return task.mask.known & (attempt.phase == Phase.SETTLE) & attempt.first_cycle


def step_settings(
    task: Task, attempt: Attempt, first_beta: float, final_beta: Scalar
) -> tuple[StepWeights, Scalar, Float[Array, " 3"]]:
    """Return the next chunk's weights, the share of the bound that is in force, and the `Guidance`."""
    real, probing = task.real, attempt.probe >= 0
    phase = xp.where(probing, Phase.COOL.value, attempt.phase)

    cycles = xp.minimum(attempt.cycle, TUNING.damped_cycles).astype(real)
    cooling = xp.minimum(xp.where(probing, attempt.probe, attempt.age) // 10, len(TUNING.cooling_betas) - 1)
    betas = {
        Phase.SEARCH: 1 - TUNING.search_damping * TUNING.damping_per_cycle**cycles,
        Phase.SETTLE: xp.where(attempt.first_cycle, first_beta, TUNING.settle_beta),
        Phase.COOL: take(np.array(TUNING.cooling_betas, real), cooling),
        Phase.FINAL: final_beta,
    }
    beta = 1 - TUNING.search_damping
    for beginning, value in betas.items():
        beta = xp.where(phase >= beginning, value, beta)

    widening = xp.maximum(1 - attempt.age.astype(real) / TUNING.widen_steps, 0)
    narrowness = xp.where(phase == Phase.NARROW, 1, xp.where(phase == Phase.WIDEN, widening, 0))
    guidance = TUNING.search_guidance if task.mask.designed else TUNING.search_guidance_without_design
    neutral, guided, plain, searching = (
        np.array([one.opening, one.gain, *one.guidance], real)
        for one in (Continuation(1, 1), *_continuations(task), Continuation(1, 1, guidance))
    )
    narrow = xp.where(attempt.number % 2 == 1, guided, plain)
    values = xp.where(phase == Phase.SEARCH, searching, neutral + (narrow - neutral) * narrowness)
    direct = is_direct(task, attempt) & ~probing
    return (
        select(direct, projection_weights(TUNING.over_relaxation), raar_weights(beta, values[1])),
        values[0],
        values[2:],
    )


def _continuations(task: Task) -> tuple[Continuation, Continuation]:
    """Return those of a guided attempt and of a plain one."""
    constraint = task.object.constraint
    plain = TUNING.narrow_with_axis if constraint.axis else TUNING.narrow
    if task.coupling.shares_mask:
        return TUNING.guided_narrow_if_shared, plain
    return TUNING.guided_narrow_if_real if constraint.rays else TUNING.guided_narrow, plain


def after_chunk(attempt: Attempt, residual: Scalar, elapsed: int, out_of_time: Flag) -> Attempt:
    """Take in the residual after ``elapsed`` more steps. ``out_of_time`` leaves only the steps to cool."""
    probing = attempt._replace(probe=attempt.probe + elapsed)
    return select(attempt.probe < 0, _follow(attempt, residual, elapsed, out_of_time), probing)


def _follow(attempt: Attempt, residual: Scalar, elapsed: int, out_of_time: Flag) -> Attempt:
    phase, age, settling = attempt.phase, attempt.age + elapsed, attempt.phase == Phase.SETTLE
    plateau = attempt.plateau.after(residual, TUNING.real_gain, elapsed)
    stalled, locked = plateau.steps, residual < TUNING.locked_residual
    patience = xp.where(locked, TUNING.settle_patience, TUNING.search_patience)
    searched = (phase == Phase.SEARCH) & (stalled >= patience * (1 + attempt.cycle + 2 * attempt.number))
    settled = settling & (stalled >= TUNING.settle_patience * (1 + attempt.cycle))
    ends = (
        ((phase == Phase.NARROW) & (age >= TUNING.narrow_steps * attempt.number))
        | ((phase == Phase.WIDEN) & (age >= TUNING.widen_steps))
        | ((phase == Phase.COOL) & (age >= TUNING.cooling_steps))
        | searched
        | settled
    )

    lower_cycle = residual < TUNING.cycle_gain * attempt.settled
    misses = xp.where(settled, xp.where(lower_cycle, 0, attempt.misses + 1), attempt.misses)
    again = settled & (misses < xp.where(locked, 2, 1)) & (residual < TUNING.cycle_residual)
    following = xp.where(again, Phase.SEARCH.value, phase + ends.astype(np.int32))
    following = xp.where(out_of_time, xp.maximum(following, Phase.COOL.value), following)
    moved = following != phase

    flat = (stalled >= TUNING.probe_patience) & (residual > TUNING.probe_flatness * attempt.previous)
    probe = (
        xp.where(residual < TUNING.probe_gain * attempt.probed, flat, searched & (attempt.cycle > 0))
        & (phase >= Phase.SEARCH)
        & (following < Phase.COOL)
        & (residual > TUNING.least_probed_residual)
        & (residual < TUNING.most_probed_residual)
    )
    return Attempt(
        phase=following,
        age=xp.where(moved, 0, age),
        plateau=select(moved, Plateau.fresh(residual.dtype), plateau),
        cycle=attempt.cycle + again.astype(np.int32),
        settled=xp.where(settled, xp.minimum(residual, attempt.settled), attempt.settled),
        misses=misses,
        number=attempt.number,
        previous=residual,
        probed=xp.where(probe, residual, attempt.probed),
        probe=xp.where(probe, 0, -1).astype(np.int32),
    )
