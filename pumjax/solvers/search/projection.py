"""The joint projection and the joint step, as functions of a problem."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Complex

from pumjax._core import checks
from pumjax._core.shapes import Array, Object
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.laws.phase_law import Clip
from pumjax.problem.iterates import check_own_masks, is_padded, stack_mask
from pumjax.problem.record import Problem
from pumjax.problem.task import task_of
from pumjax.solvers.search.raar import Iterate, Settings, Weighting, raar_weights, step


@jax.jit
def project_exit_waves(problem: Problem, waves: Array) -> tuple[Object, Array]:
    """Return the object and mask whose product ``P_A g`` is nearest to ``waves``, shaped like the mask.

    Exact for real and non-negative objects, for a single pattern, and for unconstrained and phase-only objects with one
    uncertain mask. Otherwise it is the result of one or two passes of alternating minimisation.
    """
    task, stack = task_of(problem), stack_mask(problem.mask, waves)
    check_own_masks(task.bench)
    allowed = Allowed(task.object, task.mask, Clip(task.mask.phase.edge), jnp.zeros((), stack.real.dtype))
    f, mask = task.coupling.nearest(stack, Estimate(stack[0], problem.mask), allowed)
    return f, mask.reshape(waves.shape)


@jax.jit
def joint_step(
    problem: Problem, field: Complex[Array, "frame ..."], beta: ArrayLike = 0.98
) -> tuple[Complex[Array, "frame ..."], Object, Array]:
    """Take one step ``x' = β(x + P_A(2p − x) − p) + (1 − β)p``, where ``p = P_data x``.

    The iterate ``field`` is a far field, as `far_field` returns it. Returns the next one, and the object and
    mask whose product is ``P_A(2p − x)``.
    """
    task = task_of(problem)
    if not is_padded(task.bench):
        raise ValueError(
            "joint_step needs the plain FFT and a mask for each pattern, so that the far field is the whole iterate. "
            "Under other optics use solve(problem, Joint(schedule=[Stage(steps, beta)]))."
        )
    checks.shaped("field", field, problem.magnitudes.shape)
    propagator, rule = task.model.propagator, Clip(task.mask.phase.edge)
    x = Iterate(propagator.arrange(field.astype(problem.mask.dtype)))
    allowed = Allowed(task.object, task.mask, rule, jnp.zeros_like(task.norm))
    settings = Settings(Weighting(), raar_weights(jnp.asarray(beta, task.real)), rule)
    x, (f, mask), _ = step(task.data, allowed, x, Estimate(problem.mask[0], problem.mask), settings)
    return propagator.restore(x.field), f, mask if problem.stacked else mask[0]
