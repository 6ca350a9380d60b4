"""`Rays`: Gauss-Newton steps on the phase itself, from a start that block matching gives."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pumjax._core.arithmetic import inner, ratio, root
from pumjax._core.arrays import first_of, on_host, xp
from pumjax._core.control import when
from pumjax._core.programs import program
from pumjax._core.shapes import Array, Flag, Scalar, Shape
from pumjax.solvers.fit import Status
from pumjax.solvers.method import Clock, Method, Plateau, Steps, one_step
from pumjax.speckle.filters import less_plane, spread_out
from pumjax.speckle.integration import bends, integrated, newton_step, normal_product, slope_spectrum, stiffness_of
from pumjax.speckle.matching import drifts_of, shifts_of
from pumjax.speckle.pairs import Pairs
from pumjax.speckle.rays import Contrasts, contrasts_of, linearised

_BLOCKS_PER_RADIUS = (21, 5)  # The sides of the blocks to match, coarse to fine. The last holds a few dozen grains.
_FIRST_LENGTH = 0.6  # Of the window's radius. The first step smooths over so many pixels.
_SHORTEST_LENGTH = 0.6  # In pixels, for one pair. With less smoothing the rays may cross.
_MOST_CHANGE = 4  # Of the penalty's weight in one step.
_SAMPLED_COSINES = 64  # On each axis. They give the share of all that the data determine.
_INNER_STEPS = (
    20,
    0.3,
)  # The most of conjugate gradients, and their tolerance. The next step makes up for what they leave.
_SETTLED = 0.005  # A step that changes the phase by less than this share of its spread, or of a radian, ends the fit.
_REAL_GAIN, _PATIENCE = 0.995, 4  # So do this many steps that do not bring the misfit below this share.


class Bending(NamedTuple):
    """The state of the fit."""

    phase: Float[Array, "y x"]
    drifts: Float[Array, "pair 2"]
    """Of the diffuser, in pixels. Their mean is a ramp of the phase."""
    smoothing: Scalar
    """The penalty's weight over the data's: the square of the length over which the slopes are smoothed."""
    plateau: Plateau


def spread_of(phase: Float[Array, "y x"]) -> Scalar:
    """Return a phase's root mean square, less a plane."""
    return root(xp.mean(less_plane(phase) ** 2))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Rays(Method):
    """Each step follows the rays of the last phase, and solves for what is left of the speckle's shift."""

    chunk = 1

    @property
    def budget(self) -> int:
        return 60

    def init(self, task: Any, start: Any, warm: Flag) -> Bending:
        """The start is a phase, which is first matched to the speckle."""
        drifts = np.zeros((len(task.frames.contrast), 2), task.real)
        if len(drifts) > 1:
            drifts = drifts_of(contrasts_of(task, start, drifts))
            drifts = drifts - xp.median(drifts, axis=0, keepdims=True)
        smoothing = task.real.type((_FIRST_LENGTH * task.radius) ** 2)
        return Bending(_matched(task, start, drifts), drifts, smoothing, Plateau.fresh(task.real))

    def advance(self, task: Any, state: Bending, clock: Clock) -> tuple[Bending, Steps]:
        slopes, *rest = linearised(task.radius, contrasts_of(task, state.phase, state.drifts), task.reach)
        of_drifts, residual, variance = on_host(rest)
        change = newton_step(_product, state.phase, slopes, state.smoothing, _INNER_STEPS)
        phase, drifts = state.phase + change, state.drifts
        if of_drifts is not None:
            yy, yx, xx, y, x = of_drifts
            moves = ratio(xp.stack([xx * y - yx * x, yy * x - yx * y]), (yy * xx - yx**2)[None]).T
            drifts = drifts + moves - moves.mean(axis=0, keepdims=True)
        smoothing = _likelier(task, phase, state.smoothing, ratio(variance, stiffness_of(slopes) ** 2))
        plateau = state.plateau.after(residual, _REAL_GAIN)
        settled = spread_of(change) < _SETTLED * xp.maximum(spread_of(phase), 1)
        rests = (settled & (clock.done > 0)) | (plateau.steps >= _PATIENCE)
        return Bending(phase, drifts, smoothing, plateau), one_step(
            residual, first_of((rests, Status.CONVERGED)), clock
        )

    def answer(self, task: Any, state: Bending) -> Any:
        return state


_product = program(normal_product)


def _matched(pairs: Pairs, phase: Array, drifts: Array) -> Array:
    contrasts = contrasts_of(pairs, phase, drifts)
    for blocks in _BLOCKS_PER_RADIUS:
        shifts, places = shifts_of(contrasts, 8 * math.ceil(blocks * pairs.radius / 8))

        def moved(phase: Array = phase, shifts: Array = shifts, places: Any = places) -> tuple[Array, Contrasts]:
            down, across = spread_out(shifts / on_host(pairs.reach)[:, None, None], places, pairs.shape)
            phase = phase + integrated((down[1:] + down[:-1]) / 2, (across[:, 1:] + across[:, :-1]) / 2)
            return phase, contrasts_of(pairs, phase, drifts)

        phase, contrasts = when(shifts.any(), moved, (phase, contrasts))
    return phase


def determined_share(shape: Shape, smoothing: Scalar) -> Scalar:
    """Return the share of the cosines that the data determine, and not the penalty."""
    sampled = tuple(min(side, _SAMPLED_COSINES) for side in shape)
    slopes, bending = (
        slope_spectrum(sampled, smoothing.dtype, central=True),
        slope_spectrum(sampled, smoothing.dtype) ** 2,
    )
    return ratio(xp.asarray(slopes), slopes + smoothing * bending).mean() + 1 / math.prod(shape)


def finest_period(shape: Shape, smoothing: Scalar) -> Scalar:
    """Return the period in pixels below which the penalty has smoothed the phase away."""
    return root(np.pi / determined_share(shape, smoothing))


def _likelier(pairs: Pairs, phase: Array, smoothing: Scalar, variance: Scalar) -> Scalar:
    """Move the smoothing towards the likeliest under the data, by MacKay's (1992) evidence rule."""
    down, across, mixed = (inner(x, x) for x in bends(phase))
    roughness = (down + across + 2 * mixed) / phase.size
    likeliest = determined_share(pairs.shape, smoothing) * variance / (roughness + np.finfo(pairs.real).tiny)
    likeliest = xp.clip(likeliest, smoothing / _MOST_CHANGE, smoothing * _MOST_CHANGE)
    return xp.maximum(
        likeliest,
        _SHORTEST_LENGTH**2 / len(pairs.frames.contrast),
    )
