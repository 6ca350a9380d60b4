"""One step of the joint method: relaxed averaged alternating reflections (RAAR) on the exit waves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from pumjax._core import checks
from pumjax._core.arithmetic import abs2, root, scale
from pumjax._core.programs import when
from pumjax._core.shapes import Count, Field, Object, Readings, Scalar, Waves
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.data import Data
from pumjax.model.laws.phase_law import Clip, PhaseRule
from pumjax.model.laws.smoothness import guiding_factor
from pumjax.paper import is_padded
from pumjax.problem.record import Problem
from pumjax.problem.task import Task, task_of
from pumjax.solvers.fit import Status
from pumjax.solvers.method import ending
from pumjax.solvers.search.tuning import TUNING


class Iterate(NamedTuple):
    """RAAR's ``x``."""

    field: Field
    waves: Waves | None = None
    """The exit waves behind the field, where it does not hold all their light. They stand in for the rest."""
    target: Readings | None = None
    """See `Data.ideal_target`. It follows the last allowed field."""


class Candidate(NamedTuple):
    """An allowed estimate, and how well it fits."""

    estimate: Estimate
    residual: Scalar


class StepWeights(NamedTuple):
    """The step ``r = x + relaxation·(P_data x − x)``, ``x' = iterate·x + reflected·r + projected·P_A r``."""

    relaxation: ArrayLike
    iterate: ArrayLike
    reflected: ArrayLike
    projected: ArrayLike

    @property
    def beta(self) -> Scalar:
        """RAAR's relaxation, or 1 for over-relaxed projections."""
        return 0.5 - jnp.asarray(self.reflected)


def raar_weights(beta: ArrayLike, gain: ArrayLike = 1.0) -> StepWeights:
    """Return RAAR, written with ``P_data x = (r + x)/2`` so that this projection is never stored."""
    return StepWeights(2.0, 0.5, 0.5 - beta, beta * gain)


def projection_weights(alpha: float) -> StepWeights:
    """Return alternating projections that each go ``alpha`` times as far."""
    return StepWeights(alpha, 0.0, 1 - alpha, alpha)


class Settings(NamedTuple):
    """All that stays the same for a chunk of steps."""

    data: Data
    weights: StepWeights
    allowed: Allowed
    guidance: Float[Array, " 3"] | None = None
    """A `Guidance`, for unit variance in the exit waves."""
    denoising: ArrayLike = 0.0
    """The standard deviation in the object that the prior is to remove."""


@jax.jit
def joint_step(
    problem: Problem, field: Complex[Array, "frame ..."], beta: ArrayLike = 0.98
) -> tuple[Complex[Array, "frame ..."], Object, Array]:
    """Take one step ``x' = β(x + P_A(2p − x) − p) + (1 − β)p``, where ``p = P_data x``.

    The iterate ``field`` is a far field, as `far_field` returns it. Returns the next one, and the object and
    mask whose product is ``P_A(2p − x)``.
    """
    task = task_of(problem.parts())
    if not is_padded(task.bench):
        raise ValueError(
            "joint_step needs the plain FFT and a mask for each pattern, so that the far field is the whole iterate. "
            "Under other optics use solve(problem, Joint(schedule=[Stage(steps, beta)]))."
        )
    checks.shaped("field", field, problem.magnitudes.shape)
    propagator = task.model.propagator
    x = Iterate(propagator.arrange(field.astype(problem.mask.dtype)))
    allowed = Allowed(task.object, task.mask, Clip(task.mask.phase.edge), jnp.zeros_like(task.norm))
    settings = Settings(task.data, raar_weights(jnp.asarray(beta, task.norm.dtype)), allowed)
    x, ((f, mask), _) = step(task, x, Estimate(problem.mask[0], problem.mask), settings)
    return propagator.restore(x.field), f, mask if problem.stacked else mask[0]


def lift(data: Data, estimate: Estimate, descend: ArrayLike = np.False_) -> Iterate:
    """Return the iterate that an estimate gives."""
    field, model = data.field(estimate), data.model
    waves = None if model.propagator.unitary else model.coupling.waves(estimate)
    return Iterate(field, waves, data.ideal_target(field, descend))


def move(data: Data, x: Iterate, change: Field) -> Iterate:
    """Change an iterate on the detector, and nowhere else."""
    waves = None if x.waves is None else x.waves + data.model.propagator.pull_back(change)
    return Iterate(x.field + change, waves, x.target)


def first_iterate(task: Task, start: Estimate) -> tuple[Iterate, Candidate]:
    """Return the iterate of a start, and that start's fit."""
    data = task.noise.weighted(task.data)
    x = lift(data, start)
    # A step cannot move a zero of the field, so one gets the data's magnitude here.
    filled = jnp.where(x.field == 0, data.with_ideal_target(x.target).impose(x.field), 0)
    return move(data, x, filled), Candidate(start, task.residual(data, x.field))


def mean_square_misfit(data: Data, x: Iterate) -> Scalar:
    """Return the iterate's own, which is far larger than its fit's."""
    return data.with_ideal_target(x.target).mean_square_misfit(x.field)


def search_rule(task: Task, weights: StepWeights, opening: Scalar, misfit: Scalar) -> PhaseRule:
    """Return the rule for the masks' phases before the final fit."""
    seeking = TUNING.search_pull if task.object.constraint.axis else TUNING.search_pull_without_axis
    pull = jnp.where(weights.beta > 1 - 2 * TUNING.search_damping, seeking, TUNING.settle_pull)
    return task.mask.phase.search_rule(opening, misfit, pull.astype(misfit.dtype))


def step(task: Task, x: Iterate, last: Estimate, settings: Settings) -> tuple[Iterate, Candidate]:
    """Take a step. The fit's residual comes from a transform that the step needs anyway."""
    data, weights, propagator = settings.data, settings.weights, task.model.propagator
    change = scale(x.field, weights.relaxation * (data.with_ideal_target(x.target).factor(x.field) - 1))
    reflected = x.field + change
    waves = propagator.adjoint(reflected) if x.waves is None else x.waves + propagator.pull_back(change)
    # A search would pass a growing factor from a free mask to the object, until one left the range of numbers.
    f, mask = task.coupling.fix_scale(task.coupling.nearest(waves, last, settings.allowed), task.mask, task.object)
    f = _guided(task, x, f, settings)
    estimate = Estimate(when(settings.denoising > 0, lambda: task.object.denoised(f, settings.denoising), f), mask)  # type: ignore[arg-type, operator]
    projected = lift(data, estimate, weights.beta <= TUNING.descent_beta)

    def mix(x: Array, reflected: Array, projected: Array) -> Array:
        return scale(x, weights.iterate) + scale(reflected, weights.reflected) + scale(projected, weights.projected)

    behind = None if x.waves is None or projected.waves is None else mix(x.waves, waves, projected.waves)
    following = Iterate(mix(x.field, reflected, projected.field), behind, projected.target)
    return following, Candidate(estimate, task.residual(data, projected.field))


def status_of(candidate: Candidate) -> Count:
    """Tell whether a step has reached the limit of precision."""
    exact = candidate.residual < TUNING.step_precision * jnp.finfo(candidate.residual.dtype).eps
    return ending((exact, Status.CONVERGED))


def _guided(task: Task, x: Iterate, f: Object, settings: Settings) -> Object:
    """Apply the search's guidance. It follows the iterate's misfit from step to step, since a lag makes it ring."""
    if (guidance := settings.guidance) is None or task.object.constraint.fixes_modulus:
        return f

    def guided() -> Object:
        rows = (..., slice(None, None, TUNING.misfit_stride), slice(None))
        data = settings.data.with_ideal_target(x.target)
        misfit = data._replace(target=data.target[rows]).mean_square_misfit(x.field[rows])
        strengths = misfit * guidance[0], misfit * guidance[1], root(misfit) * guidance[2]
        return scale(f, task.object.each(lambda square: guiding_factor(square, *strengths), abs2(f)))

    return when(guidance[0] > 0, guided, f)
