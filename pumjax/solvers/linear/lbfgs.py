"""L-BFGS at one evaluation for each step, for a function whose curvature is near 1.

A step that fails is shortened by the next, so there is no line search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pumjax._core.arithmetic import inner, ratio
from pumjax._core.arrays import concrete, select, xp
from pumjax._core.control import when
from pumjax._core.shapes import Flag, Scalar, Vector
from pumjax.solvers.linear.tuning import TUNING
from pumjax.solvers.method import Plateau

Evaluate = Callable[[Vector], tuple[Scalar, Callable[[], Vector], Any]]
"""Returns the loss, a function that gives its gradient, and whatever is to be kept of the best point."""


class _Pair(NamedTuple):
    """What one step has shown of the curvature."""

    move: Vector
    change: Vector
    """Of the gradient."""
    weight: Scalar
    """One over the product of the two, or 0 if the pair does not count."""


class Minimiser(NamedTuple):
    """The best point so far, and how to go on from it."""

    point: Vector
    loss: Scalar
    slope: Vector
    kept: Any
    move: Vector
    """The next to try."""
    pairs: tuple[_Pair, ...]
    """The latest first."""
    plateau: Plateau

    @property
    def at_rest(self) -> Flag:
        return self.plateau.steps >= TUNING.patience

    def afresh(self, point: Vector) -> "Minimiser":
        """Go on from this point of a slightly different function, with what is known of the curvature."""
        return self._replace(point=point, loss=point.dtype.type(np.inf), move=xp.zeros_like(point))


def begin(start: Vector, kept: Any) -> Minimiser:
    """Return the state before the first step, which only evaluates the start."""
    real, zero = start.dtype, xp.zeros_like(start)
    pairs = (_Pair(zero, zero, real.type(0)),) * TUNING.memory
    return Minimiser(start, real.type(np.inf), zero, kept, zero, pairs, Plateau.fresh(real))


def step(evaluate: Evaluate, state: Minimiser, rescale: bool = False, gain: float = TUNING.gain) -> Minimiser:
    """Try one point. If the curvature is only roughly known, ``rescale`` learns it from the last step."""
    point = state.point + state.move
    loss, gradient, kept = evaluate(point)

    def taken() -> Minimiser:
        slope = gradient()
        curvature = inner(state.move, change := slope - state.slope)
        latest = _Pair(state.move, change, ratio(xp.ones_like(curvature), curvature))
        pairs = select(curvature > 0, (latest, *state.pairs[:-1]), state.pairs)
        return Minimiser(point, loss, slope, kept, _downhill(slope, pairs, rescale), pairs, state.plateau)

    state = when(loss < state.loss, taken, state._replace(move=state.move * TUNING.backtrack))
    return state._replace(plateau=state.plateau.after(state.loss, gain))


def _downhill(slope: Vector, pairs: tuple[_Pair, ...], rescale: bool) -> Vector:
    """Return the quasi-Newton step, by the two loops of Nocedal (1980)."""
    latest, move, shares = pairs[0], -slope, []
    pairs = tuple(pair for pair in pairs if not concrete(pair.weight) or pair.weight)
    for pair in pairs:
        shares.append(pair.weight * inner(pair.move, move))
        move = move - shares[-1] * pair.change
    if rescale:
        inverse = latest.weight * inner(latest.change, latest.change)
        move = move / xp.where(inverse > 0, inverse, 1 / TUNING.backtrack)
    for pair, share in zip(pairs[::-1], shares[::-1], strict=True):
        move = move + (share - pair.weight * inner(pair.change, move)) * pair.move
    return move
