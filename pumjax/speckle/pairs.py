"""Frames and their empty frames, made ready for the fit by rays."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from pumjax._core.arithmetic import ratio
from pumjax._core.arrays import concrete
from pumjax._core.programs import static_kernel
from pumjax._core.shapes import Array, Scalar, Shape
from pumjax.speckle.filters import kept, spline_of, window_mean, window_sum

DARKEST = 0.01  # Of the mean light. A darker place is mostly noise, which must not be magnified.
_HOT = 8  # A pixel is hot or dead if it differs from its neighbours by this many times what is usual around it.
_RADII = (3, 5, 8, 12)  # Of the window in which the light counts as even. Each compiles programs of its own.
_GRAINS_IN_RADIUS = 2  # Of the speckle's correlation length. Less loses the speckle, and more the sample's absorption.
_NOT_HOT = 99.5  # A percentile of the pixels.
_SAMPLE_SIDE = 256  # The middle of a frame, which gives the speckle's grain.


class Stack(NamedTuple):
    """A stack of frames with its gaps filled."""

    contrast: Float[Array, "pair y x"]
    """The speckle: each pixel over its ``level``, less 1."""
    spline: Float[Array, "pair y x"]
    """Of that."""
    seen: Bool[Array, "pair y x"]
    level: Float[Array, "y x"]
    """The local mean of all frames, over their ``mean``."""
    mean: Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pairs:
    """The task of a fit by rays."""

    frames: Stack
    empties: Stack
    reach: Float[Array, " 2"]
    """The speckle's shift in pixels for a slope of one radian for each pixel, on both axes."""
    lead: Scalar | None
    """The further shift of a ray before it meets the diffuser, as a share of that. None if they touch."""
    radius: int = field(metadata={"static": True})
    """Of the window in which the light counts as even."""

    @property
    def real(self) -> np.dtype:
        return self.frames.contrast.dtype

    @property
    def shape(self) -> Shape:
        return self.frames.contrast.shape[1:]


@static_kernel(1)
def cleaned(radius: int, light: Float[Array, "pair y x"], valid: Bool[Array, "pair y x"]) -> Stack:
    """Find hot and dead pixels, fill those and the unmeasured ones from their neighbours, and take out slow changes."""
    mean = ratio(jnp.sum(jnp.where(valid, light, 0), (1, 2)), jnp.sum(valid, (1, 2), dtype=light.dtype))
    light = light / mean[:, None, None]

    def from_neighbours(used: Array) -> Array:
        total, count = (window_sum(own, 1) - own for own in (jnp.where(used, light, 0), used.astype(light.dtype)))
        return jnp.where(count > 0.5, total / jnp.maximum(count, 1), 1)

    excess = kept(jnp.where(valid, jnp.abs(light - from_neighbours(valid)), 0))
    seen = kept(valid & (excess <= _HOT * window_mean(excess, _RADII[1])))
    light = kept(jnp.where(seen, light, from_neighbours(seen)))
    level = kept(window_mean(light, radius))
    level = jnp.maximum(
        level + window_mean(light - level, radius), jnp.maximum(level / 2, DARKEST)
    )  # With its curvature.
    contrast = kept(light / level - 1)
    return Stack(contrast, spline_of(contrast), seen & (level > DARKEST), level.mean(axis=0), mean.mean())


def window_radius(empty: Float[Array, "y x"]) -> int:
    """Return the radius that suits an empty frame's speckle. A traced one gets the smallest."""
    if not concrete(empty):
        return _RADII[0]
    middle = np.asarray(empty)[
        tuple(slice(max(side - _SAMPLE_SIDE, 0) // 2, (side + _SAMPLE_SIDE) // 2) for side in empty.shape)
    ]

    middle = np.minimum(middle, np.percentile(middle, _NOT_HOT))

    def correlation_length(radius: int) -> float:
        """Noise adds only to the mean square itself, so this compares neighbours with next neighbours."""
        x = middle - window_mean(middle, 2 * radius)
        near, far = (np.mean(x[lag:] * x[:-lag]) + np.mean(x[:, lag:] * x[:, :-lag]) for lag in (1, 2))
        return float(np.sqrt(1.5 / np.log(near / far))) if near > far > 0 else 0.0

    return next(
        (radius for radius in _RADII if _GRAINS_IN_RADIUS * correlation_length(radius) <= 1.5 * radius), _RADII[-1]
    )
