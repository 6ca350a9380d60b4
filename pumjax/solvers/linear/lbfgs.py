"""L-BFGS at one gradient for each step, for a function whose curvature is near 1.

A step that fails is shortened by the next. That spares the line search, which would triple the compilation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from pumjax._core.arithmetic import select
from pumjax._core.shapes import Count, Flag, Scalar
from pumjax.solvers.linear.tuning import TUNING

Vector = Float[Array, " unknown"]
Loss = Callable[[Vector], tuple[Scalar, Scalar]]
"""Returns the value to minimise, and a figure to keep beside it."""


class Minimiser(NamedTuple):
    """The best point so far, and how to go on from it."""

    point: Vector
    loss: Scalar
    figure: Scalar
    direction: Vector
    length: Scalar
    memory: Any
    steps: Count
    reference: Scalar
    """The loss at the last real gain."""
    idle_steps: Count
    """Steps since then."""

    @property
    def at_rest(self) -> Flag:
        return self.idle_steps >= TUNING.patience


def begin(start: Vector) -> Minimiser:
    """Return the state before the first step, which only evaluates the start."""
    far, zero = jnp.asarray(jnp.inf, start.dtype), jnp.int32(0)
    memory = optax.scale_by_lbfgs(TUNING.memory).init(start)
    return Minimiser(start, far, far, jnp.zeros_like(start), jnp.ones_like(far), memory, zero, far, zero)


def step(loss: Loss, state: Minimiser, rescale: bool = False, gain: float = TUNING.gain) -> Minimiser:
    """Try one point. If the curvature is only roughly known, ``rescale`` learns it from the last step."""
    lbfgs = optax.scale_by_lbfgs(TUNING.memory, scale_init_precond=rescale)
    point = state.point - state.length * state.direction
    (value, figure), slope = jax.value_and_grad(loss, has_aux=True)(point)
    direction, memory = lbfgs.update(slope, state.memory, point)
    direction = jnp.where((state.steps == 0) & rescale, TUNING.backtrack * slope, direction)
    direction, memory = select(jnp.sum(direction * slope) > 0, (direction, memory), (slope, lbfgs.init(point)))
    taken = state._replace(
        point=point, loss=value, figure=figure, direction=direction, length=jnp.ones_like(value), memory=memory
    )
    state = select(value < state.loss, taken, state._replace(length=state.length * TUNING.backtrack))
    gained = state.loss < gain * state.reference
    return state._replace(
        steps=state.steps + 1,
        reference=jnp.where(gained, state.loss, state.reference),
        idle_steps=jnp.where(gained, 0, state.idle_steps + 1),
    )
