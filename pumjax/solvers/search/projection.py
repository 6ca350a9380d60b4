"""The joint projection, as a function of a problem."""

import jax
import jax.numpy as jnp
from jax import Array

from pumjax._core.shapes import Object
from pumjax.model.couplings.coupling import Allowed, Estimate
from pumjax.model.laws.phase_law import Clip
from pumjax.paper import check_own_masks
from pumjax.problem.record import Problem, stack_mask


@jax.jit
def project_exit_waves(problem: Problem, waves: Array) -> tuple[Object, Array]:
    """Return the object and mask whose product ``P_A g`` is nearest to ``waves``, shaped like the mask.

    Exact for real and non-negative objects, for a single pattern, and for unconstrained and phase-only objects with one
    uncertain mask. Otherwise it is the result of one or two passes of alternating minimisation.
    """
    parts, stack = problem.parts(), stack_mask(problem, waves)
    check_own_masks(parts.bench)
    allowed = Allowed(parts.object, parts.mask, Clip(parts.mask.phase.edge), jnp.zeros((), stack.real.dtype))
    f, mask = parts.coupling.nearest(stack, Estimate(stack[0], problem.mask), allowed)
    return f, mask.reshape(waves.shape)
