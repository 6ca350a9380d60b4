"""Linear least squares by conjugate gradients, with no matrix."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pumjax._core.arithmetic import ratio


class Solution(NamedTuple):
    """Unknowns and terms are pytrees of real arrays."""

    unknowns: Any
    left: Any
    """The target, less what the unknowns explain."""
    steps: Array


class _State(NamedTuple):
    solution: Solution
    direction: Any
    power: Array
    """The squared gradient."""
    most_power: Array


def inner(a: Any, b: Any) -> Array:
    """Return the scalar product of two pytrees."""
    first, *others = (jnp.sum(x * y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))
    return sum(others, first)


def least_squares(
    forward: Callable[[Any], Any],
    origin: Any,
    target: Any,
    most_steps: ArrayLike,
    tolerance: float,
    *,
    fitted: Callable[[Any], Any] = lambda terms: terms,
    pull: Any = None,
) -> Solution:
    """Minimise ``½‖fitted(target − forward(x))‖² − pull·x``, until the gradient has fallen by the factor ``tolerance``.

    ``forward`` is linear, ``origin`` is a zero of the unknowns' shape, and ``fitted`` may set some terms to zero.
    JAX's ``cg`` would put ``forward`` and its transpose into the program three times each.
    """
    transposed = jax.linear_transpose(forward, origin)

    def step(state: _State) -> _State:
        unknowns, left, steps = state.solution
        (slope,) = transposed(fitted(left))
        slope = slope if pull is None else _added(slope, 1, pull)
        power = inner(slope, slope)
        direction = _added(slope, ratio(power, state.power), state.direction)
        effect = forward(direction)
        length = ratio(power, inner(fitted(effect), effect))
        solution = Solution(_added(unknowns, length, direction), _added(left, -length, effect), steps + 1)
        return _State(solution, direction, power, jnp.maximum(power, state.most_power))

    def going(state: _State) -> Array:
        return (state.solution.steps < most_steps) & (state.power >= tolerance**2 * state.most_power)

    zero = jnp.zeros((), jax.tree.leaves(origin)[0].dtype)
    return lax.while_loop(going, step, _State(Solution(origin, target, jnp.int32(0)), origin, zero, zero)).solution


def _added(x: Any, factor: ArrayLike, change: Any) -> Any:
    return jax.tree.map(lambda a, b: a + factor * b, x, change)
