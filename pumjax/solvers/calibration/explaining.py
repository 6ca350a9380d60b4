"""Turning fitted phase errors into the defects of the mask that explain them.

Errors without a bound absorb any defect of the mask. The misfit is then flat along it, and a descent is slow.
"""

from collections.abc import Callable

import jax
import numpy as np

from pumjax._core.arithmetic import abs2, modulus, root, rsqrt, scale, unit
from pumjax._core.arrays import xp
from pumjax._core.control import repeat_while
from pumjax._core.programs import program
from pumjax._core.shapes import Count, Flag, Masks, Scalar, Vector
from pumjax.model.defects import ON_THE_MASK, Numbers
from pumjax.problem.task import Task
from pumjax.solvers.calibration.tuning import TUNING
from pumjax.solvers.linear import lbfgs
from pumjax.solvers.linear.model import Point, realise
from pumjax.solvers.linear.numbers import Columns, as_table, from_table, on_numbers, row_kinds, values_of


def explain_errors(task: Task, point: Point, columns: Columns) -> Point:
    """Move the masks' numbers so that they explain the point's errors, and leave the exit waves as they are."""
    on_mask = np.array([[kind.step in ON_THE_MASK] for kind in row_kinds(task, point.numbers)])
    if not on_mask.any():
        return point
    actual, x = realise(task, point)
    wanted, dim = scale(unit(x.mask), actual.light_through_masks(x)), TUNING.dim_light * xp.mean(abs2(x.mask))
    columns = columns._replace(slopes=None, steps=columns.steps * on_mask)

    def evaluate(vector: Vector) -> tuple[Scalar, Callable[[], Vector], None]:
        loss, slope = _disagreement(task.on_device, point.numbers, columns, wanted, dim, vector)
        return loss, lambda: slope, None

    def going(state: tuple[lbfgs.Minimiser, Count]) -> Flag:
        return (state[1] < TUNING.explaining_steps) & ~state[0].at_rest

    first = lbfgs.begin(xp.zeros_like(columns.steps.ravel()), None), np.int32(0)
    best = repeat_while(going, lambda state: (lbfgs.step(evaluate, state[0]), state[1] + 1), first)[0]
    numbers = _moved(task, point.numbers, columns, best.point)
    law = on_numbers(task, numbers).mask
    before, after = (task.coupling.light_on_object(mask) + len(mask) * dim for mask in (x.mask, law.nominal))
    errors = law.errors_of(x.mask * unit(_agreement(wanted, law.nominal, dim)).conj())
    return Point(scale(point.object, root(before / after)), errors, numbers)


def _moved(task: Task, numbers: Numbers, columns: Columns, vector: Vector) -> Numbers:
    return from_table(task, numbers, as_table(task, numbers) + columns.change(vector)[0])


def _agreement(wanted: Masks, nominal: Masks, dim: Scalar) -> Masks:
    overlap = scale(wanted * nominal.conj(), rsqrt(abs2(nominal) + dim))
    return xp.sum(overlap, tuple(range(1, nominal.ndim)), keepdims=True)


@program
def _disagreement(
    task: Task, numbers: Numbers, columns: Columns, wanted: Masks, dim: Scalar, vector: Vector
) -> tuple[Scalar, Vector]:
    """Return how far the phases of the nominal masks are from the wanted ones after a move, and the gradient."""

    def loss(vector: Vector) -> Scalar:
        moved = values_of(task.bench.instrument, _moved(task, numbers, columns, vector))
        nominal = task.bench.with_numbers(moved).true_masks()
        return (xp.sum(modulus(wanted)) - xp.sum(modulus(_agreement(wanted, nominal, dim)))) / 2

    return jax.value_and_grad(loss)(vector)
