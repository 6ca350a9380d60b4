"""The kernels of the joint method: relaxed averaged alternating reflections (RAAR) on the exit waves."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from pumjax._core.arithmetic import abs2, norm, ratio, root, scale
from pumjax._core.arrays import AnyArray, first_of, in_precision, on_host, xp
from pumjax._core.control import when
from pumjax._core.programs import kernel
from pumjax._core.random import uniform
from pumjax._core.shapes import Array, Count, Field, Object, Pixels, Readings, Scalar, Waves
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.data import Data
from pumjax.model.laws.object_law import ObjectLaw
from pumjax.model.laws.phase_law import PhaseRule
from pumjax.model.laws.smoothness import guiding_factor
from pumjax.problem.task import Task
from pumjax.solvers.fit import Status
from pumjax.solvers.method import Clock, Method, Steps, is_exact, take_steps
from pumjax.solvers.search.tuning import TUNING

_NEAR_ZERO = 1e-9  # Of a field that a task has scaled to about 1. A step can move this, and cannot move a zero.
_SOME_ROWS = (..., slice(None, None, TUNING.misfit_stride), slice(None))


class Iterate(NamedTuple):
    """RAAR's ``x``."""

    field: Field
    waves: Waves | None = None
    """The exit waves behind the field, where it does not hold all their light. They stand in for the rest."""
    target: Readings | None = None
    """See `Data.ideal_target`. It follows the last allowed field."""
    misfit: Scalar = 0.0
    """About its own mean square misfit, which is far larger than its fit's."""


class Candidate(NamedTuple):
    """An allowed estimate, and how well it fits."""

    estimate: Estimate
    residual: Scalar


class StepWeights(NamedTuple):
    """The step ``r = x + relaxation·(P_data x − x)``, ``x' = iterate·x + reflected·r + projected·P_A r``."""

    relaxation: AnyArray
    iterate: AnyArray
    reflected: AnyArray
    projected: AnyArray

    @property
    def beta(self) -> Scalar:
        """RAAR's relaxation, or 1 for over-relaxed projections."""
        return 0.5 - self.reflected


def raar_weights(beta: AnyArray, gain: AnyArray = 1.0) -> StepWeights:
    """Return RAAR, written with ``P_data x = (r + x)/2`` so that this projection is never stored."""
    return StepWeights(2.0, 0.5, 0.5 - beta, beta * gain)


def projection_weights(alpha: float) -> StepWeights:
    """Return alternating projections that each go ``alpha`` times as far."""
    return StepWeights(alpha, 0.0, 1 - alpha, alpha)


class Weighting(NamedTuple):
    """Which of a task's data the steps fit."""

    floor: Scalar | None = None
    """See `Counts`."""
    withheld: Scalar | None = None
    """The share of the pixels that judge the prior's weight instead."""

    def data(self, task: Task) -> Data:
        """Return those data."""
        data = task.noise.weighted(task.data, self.floor)
        return data if self.withheld is None else data.only(~self.marks(data))

    def marks(self, data: Data) -> Pixels:
        """Mark the withheld pixels. A fixed pattern will do, since it owes nothing to the data."""
        return uniform(xp.zeros_like(self.withheld, np.uint32), data.target.shape, data.target.dtype) < self.withheld


def first_weighting(task: Task) -> Weighting:
    """Return the weighting before anything is known of the fit."""
    tries_weights = task.object.prior is not None and task.object.prior.weight is None
    return Weighting(task.noise.first_floor, task.real.type(0) if tries_weights else None)


class Settings(NamedTuple):
    """All that stays the same for a chunk of steps."""

    weighting: Weighting
    weights: StepWeights
    phase_rule: PhaseRule
    guidance: Float[Array, " 3"] | None = None
    """A `Guidance`, for unit variance in the exit waves."""
    denoising: AnyArray = 0.0
    """The standard deviation in the object that the prior is to remove."""


def search_rule(task: Task, weights: StepWeights, opening: Scalar, misfit: Scalar) -> PhaseRule:
    """Return the rule for the masks' phases before the final fit."""
    seeking = TUNING.search_pull if task.object.constraint.axis else TUNING.search_pull_without_axis
    pull = xp.where(weights.beta > 1 - 2 * TUNING.search_damping, seeking, TUNING.settle_pull)
    return task.mask.phase.search_rule(opening, misfit, pull)


def lift(task: Task, weighting: Weighting, estimate: Estimate) -> Iterate:
    """Return the iterate that an estimate gives."""
    data, (waves, field, reading) = weighting.data(task), task.on_device.data.propagated(estimate)
    return Iterate(field, waves, data.ideal_target(field, np.False_), _rough_misfit(data, on_host(reading)[_SOME_ROWS]))


@kernel
def rephased(task: Task, weighting: Weighting, x: Iterate) -> Iterate:
    """Return an iterate with new phases. Those from a third of the way across the detector are as good as random."""
    data = weighting.data(task)
    field = data.with_ideal_target(x.target).impose(jnp.roll(x.field, x.field.shape[-1] // 3, axis=-1))
    waves = None if x.waves is None else x.waves + data.model.propagator.pull_back(field - x.field)
    return Iterate(field, waves, x.target, jnp.zeros_like(x.misfit))


def advance(
    task: Task, x: Iterate, last: Estimate, settings: Settings, clock: Clock
) -> tuple[Iterate, Candidate, Steps]:
    """Take a chunk of steps. Only the `Steps` come back to the host."""
    (x, last), steps = _chunk(task.on_device, (x, last), in_precision(settings, task.real), clock)
    steps = on_host(steps)
    return x, Candidate(last, steps.residuals[-1]), steps


@kernel
def _chunk(task: Task, state: tuple[Iterate, Estimate], settings: Settings, clock: Clock) -> tuple[Any, Steps]:
    data = settings.weighting.data(task)
    allowed = Allowed(task.object, task.mask, settings.phase_rule, state[0].misfit, task.needs_prior)

    def one(state: tuple[Iterate, Estimate]) -> tuple[tuple[Iterate, Estimate], Scalar, Count]:
        x, estimate, misfit = step(data, allowed, *state, settings)
        residual = misfit / task.norm
        return (x, estimate), residual, first_of((is_exact(residual, TUNING.step_precision), Status.CONVERGED))

    return take_steps(one, state, clock, Method.chunk)


def step(
    data: Data, allowed: Allowed, x: Iterate, last: Estimate, settings: Settings
) -> tuple[Iterate, Estimate, Scalar]:
    """Return the next iterate, its allowed estimate, and the norm of that one's misfit, which costs no transform."""
    weights, propagator, coupling, law = settings.weights, data.model.propagator, data.model.coupling, allowed.object
    x = x._replace(field=lax.complex(jnp.where(abs2(x.field) == 0, _NEAR_ZERO, x.field.real), x.field.imag))
    change = scale(x.field, weights.relaxation * (data.with_ideal_target(x.target).factor(x.field) - 1))
    reflected = x.field + change
    waves = propagator.adjoint(reflected) if x.waves is None else x.waves + propagator.pull_back(change)
    # A search would pass a growing factor from a free mask to the object, until one left the range of numbers.
    f, mask = coupling.fix_scale(coupling.nearest(waves, last, allowed), allowed.mask, law)
    if settings.guidance is not None and not law.constraint.fixes_modulus:
        f = when(settings.guidance[0] > 0, functools.partial(_guided, law, f, settings.guidance, x.misfit), f)
    if law.prior is not None:
        f = when(settings.denoising > 0, functools.partial(law.denoised, f, settings.denoising), f)
    new_waves, new_field, reading = data.propagated(Estimate(f, mask))

    def mix(x: Array, reflected: Array, projected: Array) -> Array:
        return scale(x, weights.iterate) + scale(reflected, weights.reflected) + scale(projected, weights.projected)

    behind = None if x.waves is None or new_waves is None else mix(x.waves, waves, new_waves)
    target = data.ideal_target(new_field, weights.beta <= TUNING.descent_beta)
    field, ideal = mix(x.field, reflected, new_field), data.with_ideal_target(target)
    following = Iterate(field, behind, target, _rough_misfit(ideal, ideal.read(field[_SOME_ROWS])))
    return following, Estimate(f, mask), norm(data.misfit(reading))


def _rough_misfit(data: Data, some_rows: Readings) -> Scalar:
    some = data._replace(target=data.target[_SOME_ROWS])
    return ratio(xp.sum(some.misfit(some_rows) ** 2), xp.sum(some.measured, dtype=some_rows.dtype))


def _guided(law: ObjectLaw, f: Object, guidance: Float[Array, " 3"], misfit: Scalar) -> Object:
    """Apply the search's guidance. It follows the iterate's misfit from step to step, since a lag makes it ring."""
    strengths = misfit * guidance[0], misfit * guidance[1], root(misfit) * guidance[2]
    return scale(f, law.per_object(lambda square: guiding_factor(square, *strengths), abs2(f)))
