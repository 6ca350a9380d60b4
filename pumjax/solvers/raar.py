"""One step of the joint method: relaxed averaged alternating reflections (RAAR) on the exit waves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.arithmetic import abs2, anywhere, only_if, root, scale, total
from pumjax.priors.mask_law import MaskLaw
from pumjax.priors.smoothness import guiding_factor
from pumjax.problem import Problem
from pumjax.projections.data import Data
from pumjax.projections.joint import nearest_waves
from pumjax.projections.paper import is_padded, mask_edge, project_object
from pumjax.projections.shared import nearest_shared
from pumjax.solvers.method import Task, prepare
from pumjax.solvers.schedule import StepWeights, raar

_MISFIT_STRIDE = 7  # Guidance needs only a rough misfit, so it reads one row in this many.
_DESCENT_BETA = 0.93  # Up to here the iterate stays near the fit, so the misfit's gradient there can lead it.


@jax.jit
def joint_step(problem: Problem, field: Array, beta: ArrayLike = 0.98) -> tuple[Array, Array, Array]:
    """Take one step ``x' = β(x + P_A(2p − x) − p) + (1 − β)p``, where ``p = P_data x``.

    The iterate ``field`` is a far field, as `far_field` returns it. Returns the next one, and the object and
    mask whose product is ``P_A(2p − x)``.
    """
    if not is_padded(problem):
        raise ValueError(
            "joint_step needs the plain FFT and a mask for each pattern, so that the far field is the whole iterate. "
            "Under other optics use solve(problem, Joint(schedule=[Stage(steps, beta)]))."
        )
    checks.shaped("field", field, problem.magnitudes.shape)
    task = prepare(problem)
    propagator = task.data.propagator
    x = Iterate(propagator.arrange(field.astype(problem.mask.dtype)), None)
    settings = Settings(jnp.array(raar(beta), task.norm.dtype), MaskLaw(mask_edge(problem)), jnp.zeros_like(task.norm))
    x, fit = step(task, task.data, x, settings)
    return propagator.restore(x.field), fit.f, fit.mask if problem.stacked else fit.mask[0]


class Iterate(NamedTuple):
    field: Array
    waves: Array | None
    """The exit waves behind the field, where it does not hold all their light. They stand in for the rest."""
    target: Array | None = None
    """Under an imperfect detector, what a perfect one would have read. It follows the last allowed field."""


class Fit(NamedTuple):
    f: Array
    mask: Array
    residual: Array


def lift(data: Data, mask: Array, f: Array, descend: Array | bool = False) -> Iterate:
    """Return the iterate that an object and its masks give."""
    field = data.field(mask, f)
    target = None if data.detector is None else data.ideal_target(field, descend)
    return Iterate(field, None if data.propagator.unitary else data.waves(mask, f), target)


def seen_by(data: Data, x: Iterate) -> Data:
    """Return the data that an iterate is projected on."""
    return data if x.target is None else data.perfect(x.target)


def move(data: Data, x: Iterate, change: Array) -> Iterate:
    """Change an iterate on the detector, and nowhere else."""
    waves = None if x.waves is None else x.waves + data.propagator.pull_back(change)
    return Iterate(x.field + change, waves, x.target)


class Settings(NamedTuple):
    """All that changes between chunks of steps."""

    weights: Array
    """The `StepWeights`. One array compiles faster than eight scalars."""
    law: MaskLaw
    misfit: Array
    """The iterate's mean square misfit, for a soft law, a prior or a scan."""
    guided: Array | None = None
    """Whether the weights have any guidance. None leaves it out of the program."""
    denoising: Array | None = None
    """The standard deviation, in an exit wave, that the prior is to remove."""


def step(task: Task, data: Data, x: Iterate, settings: Settings, last: Fit | None = None) -> tuple[Iterate, Fit]:
    """Take a step. The fit's residual comes from a transform that the step needs anyway."""
    weights = StepWeights(*settings.weights)
    change = scale(x.field, weights.relaxation * (seen_by(data, x).factor(x.field) - 1))
    reflected = x.field + change  # XLA stores a sum. A product it would compute anew for each use.
    waves = data.propagator.adjoint(reflected) if x.waves is None else x.waves + data.propagator.pull_back(change)
    if data.scan is not None and last is not None:
        f, mask = nearest_shared(task.problem, data.scan, settings.law, waves, last.f, last.mask, settings.misfit)
    else:
        guess = None if last is None or task.problem.prior is None else jnp.where(task.limits.needs_prior, last.f, 0)
        f, mask = nearest_waves(task.problem, task.weight, settings.law, waves, guess)
    f = _denoised(task, _guided(task, seen_by(data, x), x, f, settings), settings)
    projected = lift(data, mask, f, weights.beta <= _DESCENT_BETA)

    def mix(x: Array, reflected: Array, projected: Array) -> Array:
        return scale(x, weights.iterate) + scale(reflected, weights.reflected) + scale(projected, weights.projected)

    behind = None if x.waves is None else mix(x.waves, waves, data.waves(mask, f))
    following = Iterate(mix(x.field, reflected, projected.field), behind, projected.target)
    return following, Fit(f, mask, root(total(data.misfit(projected.field) ** 2)) / task.norm)


def _guided(task: Task, data: Data, x: Iterate, f: Array, settings: Settings) -> Array:
    """Apply the search's guidance. It follows the iterate's misfit from step to step, since a lag makes it ring."""
    weights = StepWeights(*settings.weights)
    if settings.guided is None or task.problem.constraint.fixes_modulus:
        return f

    def work() -> Array:
        rows = (..., slice(None, None, _MISFIT_STRIDE), slice(None))
        sample = data._replace(target=data.target[rows])
        unit = sample.mean_square_misfit(x.field[rows]) * task.unit_variance
        return guiding_factor(
            abs2(f), unit * weights.smoothing, unit * weights.shrinkage, root(unit) * weights.threshold
        )

    # The inner branch keeps the real arithmetic apart. XLA would not vectorise it in a loop that makes complex numbers.
    needed = anywhere(settings.guided)
    return lax.cond(needed, lambda: scale(f, lax.cond(needed, work, lambda: jnp.ones_like(f.real))), lambda: f)


def _denoised(task: Task, f: Array, settings: Settings) -> Array:
    """Apply the prior, where it is in force."""
    problem, prior = task.problem, task.problem.prior
    if prior is None or settings.denoising is None:
        return f
    sigma = settings.denoising * root(task.unit_variance)
    return only_if(sigma > 0, lambda: project_object(problem, prior.denoise(f, sigma)), f)
