"""When the joint method stops searching, and where it starts again if it does not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pumjax._core.arithmetic import select
from pumjax._core.programs import program, when
from pumjax._core.shapes import Count, Flag, Object, Scalar
from pumjax.model.couplings.coupling import Estimate
from pumjax.model.misfit import whiteness
from pumjax.problem.determinacy import slack_and_weakness
from pumjax.problem.task import Task
from pumjax.solvers.fit import Status
from pumjax.solvers.method import Clock, ending
from pumjax.solvers.search import final_fit
from pumjax.solvers.search.attempt import Phase, Search, is_direct, new_attempt
from pumjax.solvers.search.raar import Candidate, Iterate, lift, move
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
    cooling = jnp.minimum(TUNING.cooling_steps, clock.limit // 5)
    return clock.limit - clock.done <= cooling + final_fit.reserved_steps(task, clock.limit)


def keeps_first_fit(task: Task, search: Search, residual: Scalar) -> Flag:
    """Tell whether further steps would lower the residual only by spoiling the image.

    Pixels outside the detector's view are barely constrained, so they can absorb model error. So can an unknown beam.
    """
    plausible = (residual > TUNING.least_kept_residual) & (search.attempt == 0)
    outside = task.object.on_support(~jnp.asarray(task.bench.sampling().in_view)).any()
    margin = outside & is_direct(task, search) & (search.stalled > 0) & (residual < TUNING.most_kept_residual)
    beam = (search.phase > Phase.SETTLE) & (residual < TUNING.most_kept_beam_residual) & ~task.mask.known
    return plausible & (beam if task.has_unknown_beam else margin)


@program
def object_change(task: Task, memory: Memory, last: Candidate) -> Scalar:
    """Return how far the last object lies from the best of the earlier attempts."""
    return task.object_distance(*lax.stop_gradient((memory.earlier_object, last.estimate.object)))


@program
def assess(
    task: Task,
    search: Search,
    memory: Memory,
    best: Candidate,
    residual: Scalar,
    change: Scalar,
    attempts: Count,
    clock: Clock,
) -> Assessment:
    """Decide on a cooled fit with this ``residual``, whose object differs by ``change`` from the earlier attempts'."""
    task, memory, best, residual = lax.stop_gradient((task, memory, best, residual))

    def alike(other: Scalar) -> Flag:
        return jnp.abs(other - residual) < TUNING.equal_fit * residual

    level = alike(memory.probed_residual) & (residual > TUNING.close_residual)
    over = (search.probe < 0) | level
    comparable = memory.earlier_residual < TUNING.comparable_fit * best.residual
    repeated = comparable & (over | alike(memory.earlier_residual)) & (change < TUNING.same_object)
    only_noise, plausible = _only_noise_is_left(task, best, memory)
    # With no design, two attempts can agree on objects that have shifted with their mask. Those fit poorly.
    repeated &= plausible | task.mask.known | task.mask.designed
    # Known masks have no bound to narrow, so more search repeats itself.
    same = task.mask.known & ~task.needs_prior & plausible & (level | alike(memory.earlier_residual))
    exact = over & (best.residual < TUNING.exact_residual)
    status = ending(
        (exact | only_noise | repeated | keeps_first_fit(task, search, residual), Status.CONVERGED),
        (same | (over & (search.attempt + 1 >= attempts)), Status.STALLED),
        (out_of_time(task, clock), Status.OUT_OF_STEPS),
    )
    return Assessment(status, over, repeated)


def _only_noise_is_left(task: Task, best: Candidate, memory: Memory) -> tuple[Flag, Flag]:
    """Tell whether the best fit leaves only noise or rounding, and whether it is at least near the data."""
    facts, field = task.determinacy, task.data.field(best.estimate)
    misfit = task.noise.weighted(task.data).misfit(field)
    white = whiteness(task.bench, task.model.propagator.restore(misfit))
    is_noise = white > TUNING.noise_whiteness + TUNING.whiteness_per_freedom * facts.freedom
    is_rounding = (white > TUNING.rounding_whiteness) & (
        best.residual > TUNING.rounding_gain * memory.assessed_residual
    )

    # Noise can hide a wrong image, the more so the looser the bound and the fewer the data.
    weakness = slack_and_weakness(task, facts, task.mask.phase.delta)[1]
    signed = len(task.object.constraint.rays) > 1  # Such an object's twin fits better.
    surplus = jnp.clip(jnp.sqrt(TUNING.usual_freedom / facts.freedom), 1, _MOST_SURPLUS)
    strength = (1 - weakness) ** (1.5 if signed else 1) * surplus * task.contrast
    residual = task.noise.lit_residual(task.data, field)
    unique = facts.unique & when(
        task.needs_prior,
        lambda: task.object.least_likeness(best.estimate.object) > TUNING.smooth_likeness,
        jnp.bool_(True),
    )
    settled = task.mask.known & ~task.needs_prior
    safe = unique & (residual < TUNING.safe_noise * strength)
    rounded = is_rounding & unique & ~task.needs_prior & (residual < TUNING.safe_rounding * strength)
    near = (residual < TUNING.safe_noise * surplus) | (white > TUNING.rounding_whiteness + facts.freedom)
    return (is_noise & (safe | settled)) | rounded, near


@program
def restart(
    task: Task, x: Iterate, last: Candidate, best: Candidate, search: Search, memory: Memory
) -> tuple[Iterate, Candidate, Search, Memory]:
    """Begin another attempt."""
    data, known, nominal = task.noise.weighted(task.data), task.mask.known, task.mask.nominal
    close = (last.residual < TUNING.close_residual) & ~task.needs_prior  # Such an attempt goes on from where it is.
    moved, origin = task.coupling.undo_shift_or_twin(*lax.stop_gradient((last.estimate, task.mask, task.object)))
    moved = moved & ~known
    # Under a loose bound, only a start that leans along the constraint's axis keeps the twin away.
    leans = (~known & bool(task.object.constraint.axis)) | (task.object.series or not task.mask.designed)

    def shuffled(x: Array) -> Array:
        return jnp.roll(x, (search.attempt + 1) * (x.size // 7 + 1))

    nominal = nominal if task.mask.designed else jnp.where(known, nominal, shuffled(nominal))
    leaning = Estimate(shuffled(memory.first_object), nominal)
    # Phases from a third of the way across the detector are as good as random, and need no transform.
    elsewhere = data.with_ideal_target(x.target).impose(jnp.roll(x.field, x.field.shape[-1] // 3, axis=-1))
    fresh = select(leans | moved, lift(data, select(moved, origin, leaning)), move(data, x, elsewhere - x.field))
    # A shared mask is fitted from the last one, so a new attempt must forget that.
    last = last._replace(estimate=last.estimate._replace(mask=jnp.where(close, last.estimate.mask, nominal)))
    phase = jnp.where(known | close | moved | (not task.mask.designed), Phase.SEARCH.value, Phase.NARROW.value)
    far = jnp.full_like(task.norm, jnp.inf)
    memory = memory._replace(
        earlier_object=best.estimate.object, earlier_residual=jnp.where(close, far, best.residual), probed_residual=far
    )
    return select(close, x, fresh), last, new_attempt(phase, search.attempt + 1, far.dtype), memory
