"""Turning fitted phase errors into the defects of the mask that explain them.

Errors without a bound absorb any defect of the mask. The misfit is then flat along it, and a descent is slow.
"""

import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from pumjax._core.arithmetic import abs2, modulus, root, scale, unit
from pumjax._core.programs import program
from pumjax._core.shapes import Masks, Scalar
from pumjax.model.defects import ON_THE_MASK
from pumjax.problem.task import Task
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.linear import lbfgs
from pumjax.solvers.linear.model import Numbers, Point, realise, with_changes


@program
def explain_errors(task: Task, point: Point, number_steps: Numbers) -> Point:
    """Move the masks' numbers so that they explain the point's errors, and leave the exit waves as they are."""
    on_mask = {name: x for name, x in number_steps.items() if task.bench.instrument.kind(name).step in ON_THE_MASK}
    if not on_mask:
        return point
    parts, x = realise(task, point)
    wanted, dim = scale(unit(x.mask), parts.light_through_masks(x)), TUNING.dim_light * jnp.mean(abs2(x.mask))
    steps, unravel = ravel_pytree(on_mask)

    def with_moves(vector: lbfgs.Vector) -> Point:
        return with_changes(task.bench.instrument, point, unravel(vector * steps))

    def agreement(nominal: Masks) -> Masks:
        overlap = scale(wanted * nominal.conj(), lax.rsqrt(abs2(nominal) + dim))
        return jnp.sum(overlap, tuple(range(1, nominal.ndim)), keepdims=True)

    def loss(vector: lbfgs.Vector) -> tuple[Scalar, Scalar]:
        nominal = realise(task, with_moves(vector))[0].mask.nominal
        value = (jnp.sum(modulus(wanted)) - jnp.sum(modulus(agreement(nominal)))) / 2
        return value, value

    best = lax.while_loop(
        lambda state: (state.steps < TUNING.explaining_steps) & ~state.at_rest,
        lambda state: lbfgs.step(loss, state),
        lbfgs.begin(jnp.zeros_like(steps)),
    )
    point = with_moves(best.point)
    law = realise(task, point)[0].mask
    before, after = (task.coupling.light_on_object(mask) + len(mask) * dim for mask in (x.mask, law.nominal))
    errors = law.errors_of(x.mask * unit(agreement(law.nominal)).conj())
    return Point(scale(point.object, root(before / after)), errors, point.numbers)
