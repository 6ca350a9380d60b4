"""One attempt at a search: it watches the residual, and sets the step from that."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pumjax._core.arithmetic import select
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.problem.task import Task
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


class Search(NamedTuple):
    """Where an attempt stands."""

    phase: Count
    age: Count
    """Steps in this phase."""
    reference: Scalar
    """The residual at the last real gain in this phase."""
    stalled: Count
    """Steps since then."""
    cycle: Count
    """How often this attempt has settled."""
    settled: Scalar
    """The lowest residual that it settled at."""
    misses: Count
    """Cycles in a row that did not lower that."""
    attempt: Count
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
        return self.cycle + self.attempt == 0


def new_attempt(phase: ArrayLike, attempt: ArrayLike, dtype: jnp.dtype) -> Search:
    """Return an attempt that begins in this phase."""
    zero, far = jnp.int32(0), jnp.asarray(jnp.inf, dtype)
    return Search(jnp.int32(phase), zero, far, zero, zero, far, zero, jnp.int32(attempt), far, far, jnp.int32(-1))


def is_direct(task: Task, search: Search) -> Flag:
    """Tell whether this is the first descent with known masks, where plain projections need half of RAAR's steps."""
    return task.mask.known & (search.phase == Phase.SETTLE) & search.first_cycle


def step_settings(task: Task, search: Search, final_beta: Scalar) -> tuple[StepWeights, Scalar, Float[Array, " 3"]]:
    """Return the next chunk's weights, the share of the bound that is in force, and the `Guidance`."""
    real, probing = task.norm.dtype, search.probe >= 0
    phase = jnp.where(probing, Phase.COOL.value, search.phase)

    cycles = jnp.minimum(search.cycle, TUNING.damped_cycles).astype(real)
    cooling = jnp.minimum(jnp.where(probing, search.probe, search.age) // 10, len(TUNING.cooling_betas) - 1)
    betas = {
        Phase.SEARCH: 1 - TUNING.search_damping * TUNING.damping_per_cycle**cycles,
        Phase.SETTLE: jnp.where(search.first_cycle & task.has_unknown_beam, TUNING.beam_beta, TUNING.settle_beta),
        Phase.COOL: jnp.array(TUNING.cooling_betas, real)[cooling],
        Phase.FINAL: final_beta,
    }
    beta = jnp.asarray(1 - TUNING.search_damping, real)
    for beginning, value in betas.items():
        beta = jnp.where(phase >= beginning, value, beta)

    widening = jnp.maximum(1 - search.age.astype(real) / TUNING.widen_steps, 0)
    narrowness = jnp.where(phase == Phase.NARROW, 1, jnp.where(phase == Phase.WIDEN, widening, 0))
    guidance = TUNING.search_guidance if task.mask.designed else TUNING.search_guidance_without_design
    neutral, guided, plain, searching = (
        np.array([one.opening, one.gain, *one.guidance], real)
        for one in (Continuation(1, 1), *_continuations(task), Continuation(1, 1, guidance))
    )
    guiding = (phase == Phase.SEARCH) & (search.attempt % 4 != 2)  # The third attempt suits rough objects.
    narrow = jnp.where(search.attempt % 2 == 1, guided, plain)
    values = jnp.where(guiding, searching, neutral + (narrow - neutral) * narrowness)
    direct = is_direct(task, search) & ~probing
    return (
        select(direct, projection_weights(TUNING.over_relaxation), raar_weights(beta, values[1])),
        values[0],
        values[2:],
    )


def _continuations(task: Task) -> tuple[Continuation, Continuation]:
    """Return those of a guided attempt and of a plain one."""
    constraint = task.object.constraint
    plain = TUNING.narrow_with_axis if constraint.axis else TUNING.narrow
    if task.coupling.mask_count < task.coupling.frame_count:
        return TUNING.guided_narrow_if_shared, plain
    return TUNING.guided_narrow_if_real if constraint.rays else TUNING.guided_narrow, plain


def after_chunk(search: Search, residual: Scalar, elapsed: int, out_of_time: Flag) -> Search:
    """Take in the residual after ``elapsed`` more steps. ``out_of_time`` leaves only the steps to cool."""
    probing = search._replace(probe=search.probe + elapsed)
    return select(search.probe >= 0, probing, _follow(search, residual, elapsed, out_of_time))


def _follow(search: Search, residual: Scalar, elapsed: int, out_of_time: Flag) -> Search:
    phase, age, settling = search.phase, search.age + elapsed, search.phase == Phase.SETTLE
    gained = residual < search.reference * TUNING.real_gain
    stalled = jnp.where(gained, 0, search.stalled + elapsed)
    locked = residual < TUNING.locked_residual
    patience = jnp.where(locked, TUNING.settle_patience, TUNING.search_patience)
    searched = (phase == Phase.SEARCH) & (stalled >= patience * (1 + search.cycle + 2 * search.attempt))
    settled = settling & (stalled >= TUNING.settle_patience * (1 + search.cycle))
    ends = (
        ((phase == Phase.NARROW) & (age >= TUNING.narrow_steps * search.attempt))
        | ((phase == Phase.WIDEN) & (age >= TUNING.widen_steps))
        | ((phase == Phase.COOL) & (age >= TUNING.cooling_steps))
        | searched
        | settled
    )

    lower_cycle = residual < TUNING.cycle_gain * search.settled
    misses = jnp.where(settled, jnp.where(lower_cycle, 0, search.misses + 1), search.misses)
    again = settled & (misses < jnp.where(locked, 2, 1)) & (residual < TUNING.cycle_residual)
    following = jnp.where(again, Phase.SEARCH.value, phase + ends.astype(jnp.int32))
    following = jnp.where(out_of_time, jnp.maximum(following, Phase.COOL.value), following)
    moved = following != phase

    flat = (stalled >= TUNING.probe_patience) & (residual > TUNING.probe_flatness * search.previous)
    probe = (
        jnp.where(residual < TUNING.probe_gain * search.probed, flat, searched & (search.cycle > 0))
        & (phase >= Phase.SEARCH)
        & (following < Phase.COOL)
        & (residual > TUNING.least_probed_residual)
        & (residual < TUNING.most_probed_residual)
    )
    return Search(
        phase=following,
        age=jnp.where(moved, 0, age),
        reference=jnp.where(moved, jnp.inf, jnp.where(gained, residual, search.reference)),
        stalled=jnp.where(moved, 0, stalled),
        cycle=search.cycle + again.astype(jnp.int32),
        settled=jnp.where(settled, jnp.minimum(residual, search.settled), search.settled),
        misses=misses,
        attempt=search.attempt,
        previous=residual,
        probed=jnp.where(probe, residual, search.probed),
        probe=jnp.where(probe, 0, -1).astype(jnp.int32),
    )
