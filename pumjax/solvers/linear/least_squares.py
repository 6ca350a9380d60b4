"""Linear least squares by conjugate gradients, with no matrix."""

from typing import NamedTuple

import jax
import numpy as np

from pumjax._core.arithmetic import inner, ratio
from pumjax._core.arrays import xp
from pumjax._core.control import repeat_while
from pumjax._core.shapes import Count, Flag, Pixels, Scalar, Vector
from pumjax.solvers.linear.model import Linear, Terms

_GROWING = 1.04  # Times its recent size. Twice the steps would then add over 5% to a solution's norm.


class Solution(NamedTuple):
    """Where the conjugate gradients stand."""

    unknowns: Vector
    left: Terms
    """The target, less what the unknowns explain."""
    steps: Count
    direction: Vector
    power: Scalar
    """The squared gradient."""
    most_power: Scalar
    size: Scalar
    """The squared norm of the object's unknowns."""
    recent_size: Scalar
    """Its mean over about the last quarter of the steps."""


def least_squares(
    linear: Linear,
    target: Terms,
    most_steps: Count,
    tolerance: float,
    *,
    fitted: Pixels | None = None,
    force: Vector | None = None,
    while_growing: Count | int = 0,
) -> Solution:
    """Minimise ``½‖target − J·x‖² − force·x``, until the gradient has fallen by the factor ``tolerance``.

    Of the readings only the ``fitted`` count, and by default all. Weakly determined unknowns barely show in the
    gradient, and come last. So while the object's part grows, it may take up to ``while_growing`` steps in any case.
    """

    def counted(terms: Terms) -> Terms:
        return terms if fitted is None else terms._replace(readings=terms.readings * fitted)

    def step(state: Solution) -> Solution:
        slope = linear.pull(counted(state.left))
        slope = slope if force is None else slope + force
        power = inner(slope, slope)
        direction = slope + ratio(power, state.power) * state.direction
        effect = linear.push(direction)
        length = ratio(power, inner(counted(effect), effect))
        left = jax.tree.map(lambda a, b: a - length * b, state.left, effect)
        unknowns = state.unknowns + length * direction
        of_object, share = unknowns[: 2 * linear.reached[0].size], (4 / (state.steps + 4)).astype(power.dtype)
        size, most_power = inner(of_object, of_object), xp.maximum(power, state.most_power)
        recent_size = state.recent_size + share * (size - state.recent_size)
        return Solution(unknowns, left, state.steps + 1, direction, power, most_power, size, recent_size)

    def going(state: Solution) -> Flag:
        grows = (state.steps < while_growing) & (state.size > _GROWING * state.recent_size)
        return grows | ((state.steps < most_steps) & (state.power >= tolerance**2 * state.most_power))

    origin = np.zeros(
        len(linear.origin) + (0 if linear.columns is None else linear.columns.steps.size), linear.origin.dtype
    )
    return repeat_while(going, step, Solution(origin, target, np.int32(0), origin, *[origin[0]] * 4))
