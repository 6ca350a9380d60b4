"""When the joint method stops searching, and where it starts again if it does not."""

from typing import NamedTuple

import numpy as np

from pumjax._core.arrays import first_of, select, stop_gradient, xp
from pumjax._core.control import when
from pumjax._core.shapes import Array, Count, Flag, Object, Readings, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.misfit import spectrum_of, whiteness
from pumjax.problem.task import Task
from pumjax.solvers.fit import Status
from pumjax.solvers.method import Clock
from pumjax.solvers.search import final_fit
from pumjax.solvers.search.attempt import Attempt, Phase, is_direct, new_attempt
from pumjax.solvers.search.raar import Candidate
from pumjax.solvers.search.tuning import TUNING

_MOST_SURPLUS = 3  # However many the data, they bear at most this many times `Tuning.safe_noise`.


class Memory(NamedTuple):
    """What the search remembers of the fits that it has assessed."""

    first_object: Object
    earlier_object: Object
    """The best one of the earlier attempts."""
    earlier_residual: Scalar
    probed_residual: Scalar
    """Of this attempt's last probe."""
    assessed_residual: Scalar
    """The best one at the last assessment."""


class Assessment(NamedTuple):
    """What is to follow a cooled fit."""

    status: Count
    """The `Status` that the search ends with, unless that is UNFINISHED."""
    attempt_is_over: Flag
    repeated: Flag
    """Whether this attempt has found the object of an earlier one."""


def out_of_time(task: Task, clock: Clock) -> Flag:
    """Tell whether the limit leaves only the steps to cool and to finish."""
    cooling = xp.minimum(TUNING.cooling_steps, clock.limit // 5)
    return clock.limit - clock.done <= cooling + final_fit.reserved_steps(task, clock.limit)


def keeps_first_fit(task: Task, attempt: Attempt, residual: Scalar, gentle: bool) -> Flag:
    """Tell whether further steps would lower the residual only by spoiling the image.

    Pixels outside the detector's view are barely constrained, so they can absorb model error. So can an unknown beam,
    for which the search is ``gentle``.
    """
    plausible = (residual > TUNING.least_kept_residual) & (attempt.number == 0)
    if gentle:
        return (
            plausible & (attempt.phase > Phase.SETTLE) & (residual < TUNING.most_kept_beam_residual) & ~task.mask.known
        )
    stalls = is_direct(task, attempt) & (attempt.plateau.steps > 0) & (residual < TUNING.most_kept_residual)
    return plausible & stalls & ~task.determinacy.all_in_view


def assess(
    task: Task, attempt: Attempt, memory: Memory, best: Candidate, reading: Readings, last: Candidate, final: Flag
) -> Assessment:
    """Decide on the ``last`` fit, which has cooled. The reading is the ``best`` fit's. No attempt follows a final."""
    task, memory, best, reading, (x, residual) = stop_gradient((task, memory, best, reading, last))
    change = task.object_distance(memory.earlier_object, x.object)

    def alike(other: Scalar) -> Flag:
        return xp.abs(other - residual) < TUNING.equal_fit * residual

    level = alike(memory.probed_residual) & (residual > TUNING.close_residual)
    over = (attempt.probe < 0) | level
    comparable = memory.earlier_residual < TUNING.comparable_fit * best.residual
    repeated = comparable & (over | alike(memory.earlier_residual)) & (change < TUNING.same_object)
    only_noise, plausible = _only_noise_is_left(task, best, reading, memory)
    # With no design, two attempts can agree on objects that have shifted with their mask. Those fit poorly.
    repeated &= plausible | task.mask.known | task.mask.designed
    # Known masks have no bound to narrow, so more search repeats itself.
    same = task.mask.known & ~task.needs_prior & plausible & (level | alike(memory.earlier_residual))
    exact = over & (best.residual < TUNING.exact_residual)
    status = first_of((exact | only_noise | repeated, Status.CONVERGED), (same | (over & final), Status.STALLED))
    return Assessment(status, over, repeated)


def _only_noise_is_left(task: Task, best: Candidate, reading: Readings, memory: Memory) -> tuple[Flag, Flag]:
    """Tell whether the best fit leaves only noise or rounding, and whether it is at least near the data."""
    facts, misfit = task.determinacy, task.noise.weighted(task.data).misfit(reading)
    white = whiteness(task.bench, spectrum_of(task.bench, task.model.propagator.restore(misfit)))
    is_noise = white > TUNING.noise_whiteness + TUNING.whiteness_per_freedom * facts.freedom
    is_rounding = (white > TUNING.rounding_whiteness) & (
        best.residual > TUNING.rounding_gain * memory.assessed_residual
    )

    # Noise can hide a wrong image, the more so the looser the bound and the fewer the data.
    weakness = task.slack_and_weakness(task.mask.phase.delta)[1]
    signed = len(task.object.constraint.rays) > 1  # Such an object's twin fits better.
    surplus = xp.clip(xp.sqrt(TUNING.usual_freedom / facts.freedom), 1, _MOST_SURPLUS)
    strength = (1 - weakness) ** (1.5 if signed else 1) * surplus * task.contrast
    residual = task.noise.lit_residual(task.data, reading)
    unique = facts.unique & when(
        task.needs_prior,
        lambda: task.object.least_likeness(best.estimate.object) > TUNING.smooth_likeness,
        np.True_,
    )
    settled = task.mask.known & ~task.needs_prior
    safe = unique & (residual < TUNING.safe_noise * strength)
    rounded = is_rounding & unique & ~task.needs_prior & (residual < TUNING.safe_rounding * strength)
    near = (residual < TUNING.safe_noise * surplus) | (white > TUNING.rounding_whiteness + facts.freedom)
    return (is_noise & (safe | settled)) | rounded, near


class Restart(NamedTuple):
    """How the next attempt begins."""

    origin: Estimate
    from_origin: Flag
    rephases: Flag
    """Whether the last iterate gets new phases instead. With neither, it goes on from where it is."""
    attempt: Attempt
    memory: Memory


def restart(task: Task, last: Candidate, best: Candidate, number: Count, memory: Memory) -> Restart:
    """Begin the attempt with this number."""
    known, nominal, far = task.mask.known, task.mask.nominal, task.real.type(np.inf)
    close = (last.residual < TUNING.close_residual) & ~task.needs_prior
    moved, moved_back = task.coupling.undo_shift_or_twin(*stop_gradient((last.estimate, task.mask, task.object)))
    moved = moved & ~known
    # Under a loose bound, only a start that leans along the constraint's axis keeps the twin away.
    leans = (~known & bool(task.object.constraint.axis)) | (task.object.series or not task.mask.designed)

    def shuffled(x: Array) -> Array:
        return xp.roll(x, number * (x.size // 7 + 1))

    nominal = nominal if task.mask.designed else xp.where(known, nominal, shuffled(nominal))
    origin = select(moved, moved_back, Estimate(shuffled(memory.first_object), nominal))
    phase = first_of((known | close | moved | (not task.mask.designed), Phase.SEARCH), otherwise=Phase.NARROW)
    memory = memory._replace(
        earlier_object=best.estimate.object, earlier_residual=xp.where(close, far, best.residual), probed_residual=far
    )
    return Restart(
        origin, ~close & (leans | moved), ~close & ~(leans | moved), new_attempt(phase, number, task.real), memory
    )
