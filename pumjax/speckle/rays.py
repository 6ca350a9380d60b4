"""The kernels of the ray model: the speckle as a phase would have it, and what is left of its shift."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import mean_where, ratio, root
from pumjax._core.programs import kernel, static_kernel
from pumjax._core.shapes import Array, Scalar
from pumjax.speckle.filters import block_sums, derivatives, kept, sampled, slope, window_sum
from pumjax.speckle.pairs import DARKEST, Pairs

_PAIRS_FOR_FIXED_PATTERNS = 3  # From so many on, each pixel's mean over the pairs takes out all that does not move.
_LEAST_SIGNAL = 0.3  # Of the speckle's slopes that is not noise. A lower guess would make the steps overshoot.
_LEAST_NOISE = 1e-4  # In the contrast. Interpolation alone leaves this much.

Map = Float[Array, "y x"]


class Contrasts(NamedTuple):
    """The speckle of frames and empty frames, in the sample's own places."""

    frames: Float[Array, "pair y x"]
    empties: Float[Array, "pair y x"]
    used: Bool[Array, "pair y x"]
    fixed: Map | None
    """The frames over the empty frames, in what all pairs have alike, if that was taken out."""


class Equations(NamedTuple):
    """The normal equations of two slopes or shifts: a symmetric matrix, and a force."""

    yy: Array
    yx: Array
    xx: Array
    y: Array
    x: Array


class Linearised(NamedTuple):
    """What is left to fit."""

    slopes: Equations
    """Of the phase in each pixel, from all pairs."""
    drifts: Equations | None
    """Of each pair's diffuser, from all pixels, if there are several."""
    residual: Scalar
    variance: Scalar
    """Of a residual, times the mean weight of a slope."""


def ray_places(pairs: Pairs, phase: Map) -> tuple[list[Map], list[Map]]:
    """Return the row and the column at which each ray would be with no bending behind the diffuser, and is."""
    shift = [pairs.reach[axis] * slope(phase, axis) for axis in (0, 1)]
    grid = list(jnp.indices(pairs.shape, pairs.real))
    if pairs.lead is not None:
        grid = [place + pairs.lead * by for place, by in zip(grid, shift, strict=True)]
    return grid, kept([place + by for place, by in zip(grid, shift, strict=True)])


@kernel
def contrasts_of(pairs: Pairs, phase: Map, drifts: Float[Array, "pair 2"]) -> Contrasts:
    """Follow each ray to the camera. ``drifts`` say how far the diffuser has moved since each empty frame."""
    straight, bent = ray_places(pairs, phase)
    interior, fixed = jnp.pad(jnp.ones([side - 4 for side in pairs.shape], bool), 2), None

    def of_pair(pair: Array) -> tuple[Map, Map, Bool[Array, "y x"]]:
        frame, used = sampled(pairs.frames.spline[pair], pairs.frames.seen[pair], *bent)
        empty, seen = pairs.empties.contrast[pair], pairs.empties.seen[pair]
        if len(drifts) > 1 or pairs.lead is not None:
            places = (place - drift for place, drift in zip(straight, drifts[pair], strict=True))
            empty, seen = sampled(pairs.empties.spline[pair], seen, *places)
        return frame, empty, used & seen & interior

    # Under vmap, XLA would sample anew for each sum over the pairs, and take seven times as long.
    frames, empties, used = lax.map(of_pair, jnp.arange(len(drifts)))
    if len(frames) >= _PAIRS_FOR_FIXED_PATTERNS:
        count = jnp.maximum(used.sum(axis=0, dtype=pairs.real), 1)
        still = [jnp.maximum(1 + jnp.where(used, x, 0).sum(axis=0) / count, DARKEST) for x in (frames, empties)]
        frames, empties = ((1 + x) / mean[None] - 1 for x, mean in zip((frames, empties), still, strict=True))
        fixed = still[0] / still[1]
    return Contrasts(frames, empties, used, fixed)


@static_kernel(1)
def linearised(radius: int, contrasts: Contrasts, reach: Float[Array, " 2"]) -> Linearised:
    """Return the equations of the speckle's remaining shift."""
    frames, empties, used, _ = contrasts

    def around(x: Array) -> Map:
        return window_sum(jnp.where(used, x, 0).sum(axis=0), radius)

    of_frames, mixed, of_empties, count = map(around, (frames**2, frames * empties, empties**2, jnp.ones_like(frames)))
    contrast = jnp.minimum(root(ratio(of_frames, of_empties)), 1)
    variance = jnp.maximum(ratio(of_frames - 2 * contrast * mixed + contrast**2 * of_empties, count), _LEAST_NOISE**2)
    contrast, variance = kept((contrast, variance))
    # Where the model fails, as at an edge, the misfit is large and the pixels count less.
    usual = mean_where(variance, count > 0)
    weight, misfit = jnp.where(used, (contrast / (variance + usual))[None], 0), frames - contrast[None] * empties
    weight, (down, across) = kept((weight, derivatives(empties)))

    # Noise in the slopes does not pull, so it must not stiffen either. Only their signal is in both frames.
    alike = jnp.sum(weight * sum(own * other for own, other in zip((down, across), derivatives(frames), strict=True)))
    signal = jnp.clip(ratio(alike, jnp.sum(weight * contrast[None] * (down**2 + across**2))), _LEAST_SIGNAL, 1)
    stiff, pull = signal * weight * contrast[None], -weight * misfit
    each = Equations(stiff * down**2, stiff * down * across, stiff * across**2, pull * down, pull * across)
    factors = reach[0] ** 2, reach[0] * reach[1], reach[1] ** 2, reach[0], reach[1]
    slopes = kept(Equations(*(factor * x.sum(axis=0) for factor, x in zip(factors, each, strict=True))))
    drifts = Equations(*(x.sum(axis=(1, 2)) for x in each)) if len(frames) > 1 else None
    # Neighbouring residuals are alike, so their variance is taken from their sums.
    scatter = jnp.sum(block_sums(slopes.y, radius + 1) ** 2 + block_sums(slopes.x, radius + 1) ** 2) / (
        2 * contrast.size
    )
    residual = root(mean_where(misfit**2, used)) / 2  # A magnitude errs by half as much as an intensity.
    return Linearised(slopes, drifts, residual, scatter)
