"""One step of the joint method: relaxed averaged alternating reflections (RAAR) on the exit waves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pumjax import checks
from pumjax.arithmetic import anywhere, norm, only_if, root, scale
from pumjax.priors.mask_law import MaskLaw
from pumjax.priors.smoothness import guide
from pumjax.problem import Problem
from pumjax.projections.data import Data, exit_waves
from pumjax.projections.joint import nearest_waves
from pumjax.projections.paper import is_padded, mask_edge, project_object
from pumjax.solvers.method import Task, prepare
from pumjax.solvers.schedule import StepWeights, raar


@jax.jit
def joint_step(problem: Problem, field: Array, beta: ArrayLike = 0.98) -> tuple[Array, Array, Array]:
    """Take one step ``x' = β(x + P_A(2p − x) − p) + (1 − β)p``, where ``p = P_data x``.

    The iterate ``field`` is a far field, as `far_field` returns it. Returns the next one, and the object and
    mask whose product is ``P_A(2p − x)``.
    """
    if not is_padded(problem):
        raise ValueError(
            "joint_step needs the plain FFT, whose far field holds all the light. "
            "Under other optics use solve(problem, Joint(schedule=[Stage(steps, beta)]))."
        )
    checks.shaped("field", field, problem.magnitudes.shape)
    task = prepare(problem)
    propagator = task.data.propagator
    x = Iterate(propagator.arrange(field.astype(problem.mask.dtype)), None)
    settings = Settings(raar(jnp.asarray(beta, task.norm.dtype)), MaskLaw(mask_edge(problem)))
    x, fit = step(task, task.data, x, settings)
    return propagator.restore(x.field), fit.f, fit.mask if problem.stacked else fit.mask[0]


class Iterate(NamedTuple):
    field: Array
    waves: Array | None
    """The exit waves behind the field, where it does not hold all their light. They stand in for the rest."""


class Fit(NamedTuple):
    f: Array
    mask: Array
    residual: Array


def lift(data: Data, mask: Array, f: Array) -> Iterate:
    """Return the iterate that an object and its masks give."""
    return Iterate(data.field(mask, f), None if data.propagator.unitary else exit_waves(mask, f))


def move(data: Data, x: Iterate, change: Array) -> Iterate:
    """Change an iterate on the detector, and nowhere else."""
    return Iterate(x.field + change, None if x.waves is None else x.waves + data.propagator.pull_back(change))


class Settings(NamedTuple):
    """All that changes between chunks of steps."""

    weights: StepWeights
    law: MaskLaw
    guided: Array | None = None
    """Whether the weights have any guidance. None leaves it out of the program."""
    denoising: Array | None = None
    """The standard deviation, in an exit wave, that the prior is to remove."""


def step(task: Task, data: Data, x: Iterate, settings: Settings) -> tuple[Iterate, Fit]:
    """Take a step. The fit's residual comes from a transform that the step needs anyway."""
    weights = settings.weights
    reflected = move(data, x, scale(data.impose(x.field) - x.field, weights.relaxation))
    waves = data.propagator.adjoint(reflected.field) if reflected.waves is None else reflected.waves
    f, mask = nearest_waves(task.problem, task.weight, settings.law, waves)
    f = _denoised(task, _guided(task, data, x, f, settings), settings)
    projected = lift(data, mask, f)

    def mix(x: Array, reflected: Array, projected: Array) -> Array:
        return scale(x, weights.iterate) + scale(reflected, weights.reflected) + scale(projected, weights.projected)

    return jax.tree.map(mix, x, reflected, projected), Fit(f, mask, norm(data.misfit(projected.field)) / task.norm)


def _guided(task: Task, data: Data, x: Iterate, f: Array, settings: Settings) -> Array:
    """Apply the search's guidance. It follows the iterate's misfit from step to step, since a lag makes it ring."""
    weights = settings.weights
    if settings.guided is None or task.problem.constraint.fixes_modulus:
        return f

    def work() -> Array:
        unit = data.mean_square_misfit(x.field) * task.unit_variance
        return guide(f, unit * weights.smoothing, unit * weights.shrinkage, root(unit) * weights.threshold)

    return lax.cond(anywhere(settings.guided), work, lambda: f)


def _denoised(task: Task, f: Array, settings: Settings) -> Array:
    """Apply the prior, where it is in force."""
    problem, prior = task.problem, task.problem.prior
    if prior is None or settings.denoising is None:
        return f
    sigma = settings.denoising * root(task.unit_variance)
    return only_if(sigma > 0, lambda: project_object(problem, prior.denoise(f, sigma)), f)
