"""L-BFGS on object, mask errors and instrument together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from pumjax.arithmetic import select
from pumjax.solvers.calibration.model import Estimate, Local, Model, Numbers

_MEMORY = 8  # More curvature pairs save few steps, and each costs a pass over the unknowns.
_BACKTRACK = 0.3  # Shortens a step that did not go downhill.
_PATIENCE = 10  # The descent ends when this many steps
_GAIN = 0.999  # have not brought the loss below this share.


class _State(NamedTuple):
    point: Array
    loss: Array
    direction: Array
    length: Array
    memory: Any
    steps: Array
    reference: Array
    stalled: Array


def minimise(loss: Callable[[Array], Array], start: Array, steps: Array | int) -> Array:
    """Minimise a function whose curvature is near 1, at one gradient for each step.

    A step that fails is shortened by the next. That spares the line search, which would triple the compilation.
    """
    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)
    fresh = lbfgs.init(start)

    def step(state: _State) -> _State:
        point = state.point - state.length * state.direction
        value, slope = jax.value_and_grad(loss)(point)
        direction, memory = lbfgs.update(slope, state.memory, point)
        direction, memory = select(jnp.vdot(direction, slope) > 0, (direction, memory), (slope, fresh))  # type: ignore[arg-type]
        taken = state._replace(point=point, loss=value, direction=direction, length=jnp.ones_like(value), memory=memory)
        state = select(value < state.loss, taken, state._replace(length=state.length * _BACKTRACK))
        gained = state.loss < _GAIN * state.reference
        return state._replace(
            steps=state.steps + 1,
            reference=jnp.where(gained, state.loss, state.reference),
            stalled=jnp.where(gained, 0, state.stalled + 1),
        )

    far, zero = jnp.asarray(jnp.inf, start.dtype), jnp.int32(0)
    first = _State(start, far, jnp.zeros_like(start), jnp.ones_like(far), fresh, zero, far, zero)
    return lax.while_loop(lambda state: (state.steps < steps) & (state.stalled < _PATIENCE), step, first).point


def descend(model: Model, fitted: Array, units: Numbers, steps: Array | int) -> Estimate:
    """Fit the pixels marked ``fitted``. A number moves in its ``units``, so one whose unit is 0 stays."""
    start, unravel = ravel_pytree((model.origin, jax.tree.map(jnp.zeros_like, units)))

    def changes(point: Array) -> tuple[Local, Numbers]:
        local, moves = unravel(point)
        return local, {name: value + moves[name] * units[name] for name, value in model.estimate.numbers.items()}

    def loss(point: Array) -> Array:
        pixels, law, excess = model.residuals(*changes(point))
        return (jnp.sum(pixels**2, where=fitted) + jnp.sum(law**2) + jnp.sum(excess**2)) / 2

    return model.moved(*changes(minimise(loss, start, steps)))
