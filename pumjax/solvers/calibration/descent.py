"""L-BFGS on object, mask errors and instrument together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from pumjax.arithmetic import abs2, modulus, root, scale, select, unit
from pumjax.optics.instrument import number_named
from pumjax.solvers.calibration.model import Estimate, Local, Model, Numbers, errors_of, on_instrument

_MEMORY = 8  # More curvature pairs save few steps, and each costs a pass over the unknowns.
_BACKTRACK = 0.3  # Shortens a step that did not go downhill.
_EXPLAIN_STEPS = 60
_DIM = 1e-3  # A mask pixel with this share of the mean light has no phase to speak of.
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


def minimise(loss: Callable[[Array], Array], start: Array, steps: Array | int, rescale: bool = False) -> Array:
    """Minimise a function whose curvature is near 1, at one gradient for each step.

    A step that fails is shortened by the next. That spares the line search, which would triple the compilation.
    If the curvature is only roughly known, ``rescale`` learns it from the last step.
    """
    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=rescale)
    fresh = lbfgs.init(start)

    def step(state: _State) -> _State:
        point = state.point - state.length * state.direction
        value, slope = jax.value_and_grad(loss)(point)
        direction, memory = lbfgs.update(slope, state.memory, point)
        direction = jnp.where((state.steps == 0) & rescale, _BACKTRACK * slope, direction)
        direction, memory = select(jnp.vdot(direction, slope) > 0, (direction, memory), (slope, fresh))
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

    best = minimise(lambda point: model.loss(*changes(point), fitted), start, steps, model.problem.free_modulus)
    return model.moved(*changes(best))


def explain_errors(model: Model, units: Numbers) -> Estimate:
    """Move the masks' numbers so that they explain the fitted errors, and leave the exit waves as they are.

    Errors without a bound absorb any defect of the mask. The misfit is then flat along it, and a descent is slow.
    """
    problem, estimate = model.problem, model.estimate
    before = estimate.mask(on_instrument(problem, estimate.numbers))
    wanted = scale(before, jnp.where(problem.delta > 0, modulus(before) * abs2(estimate.f)[None], 0))
    start, unravel = ravel_pytree({name: 0 * size for name, size in units.items() if number_named(name).part == "mask"})
    axes, dim = tuple(range(1, before.ndim)), _DIM * jnp.mean(abs2(before))

    def numbers(point: Array) -> Numbers:
        return estimate.numbers | {
            name: estimate.numbers[name] + move * units[name] for name, move in unravel(point).items()
        }

    def agreement(point: Array) -> Array:
        mask = on_instrument(problem, numbers(point)).mask
        return jnp.sum(scale(wanted * mask.conj(), lax.rsqrt(abs2(mask) + dim)), axes, keepdims=True)

    point = minimise(
        lambda point: (jnp.sum(modulus(wanted)) - jnp.sum(modulus(agreement(point)))) / 2, start, _EXPLAIN_STEPS
    )
    after = on_instrument(problem, numbers(point))
    f = scale(estimate.f, root(jnp.sum(abs2(before) + dim, axis=0) / jnp.sum(abs2(after.mask) + dim, axis=0)))
    return Estimate(f, errors_of(after, before * unit(agreement(point)).conj()), numbers(point))
