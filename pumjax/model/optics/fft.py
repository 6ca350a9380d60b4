"""The paper's operator Φ, a zero-padded unitary FFT. It is the default optics.

The transform runs one axis at a time, so rows that are known to be zero (going out) or that will be
cropped (coming back) are never transformed. XLA transforms only the last axis, which leaves the far field
*rolled*, with its first spatial axis last. Loops keep that layout; `roll` and `unroll` convert.
"""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jax.typing import ArrayLike

from pumjax._core.arithmetic import scale
from pumjax._core.arrays import xp
from pumjax._core.shapes import Array, Field, Shape, Waves
from pumjax.model.optics.far_field import FarField
from pumjax.model.optics.interface import Optics, PointSamples, Sampling


def pad(x: Array, shape: Shape, fill: ArrayLike = 0) -> Array:
    """Extend the last axes to ``shape``, with ``x`` in the first corner."""
    extra = [(0, m - n) for n, m in zip(x.shape[-len(shape) :], shape, strict=True)]
    return xp.pad(x, [(0, 0)] * (x.ndim - len(shape)) + extra, constant_values=xp.asarray(fill, x.dtype))


def crop(x: Array, shape: Shape) -> Array:
    """Keep the first corner of the last axes: the adjoint of `pad`."""
    return x[(..., *(slice(n) for n in shape))]


def roll(field: Array, ndim: int) -> Array:
    """Move the first of the ``ndim`` spatial axes last."""
    return xp.moveaxis(field, -ndim, -1)


def unroll(field: Array, ndim: int) -> Array:
    """Undo `roll`."""
    return xp.moveaxis(field, -1, -ndim)


def propagate(wave: Array, shape: Shape) -> Array:
    """Return the rolled, unitary FFT of ``wave`` zero-padded to ``shape``."""
    field = xp.fft.fft(scale(wave, math.prod(shape) ** -0.5), n=shape[-1])
    for side in reversed(shape[:-1]):
        field = xp.fft.fft(unroll(field, len(shape)), n=side)
    return field


def backpropagate(field: Array, shape: Shape) -> Array:
    """Return the wave of ``shape`` behind a rolled far field: the adjoint of `propagate`."""
    wave, ndim = xp.fft.ifft(field), len(shape)
    for side in shape[:-1]:
        wave = xp.fft.ifft(roll(wave[..., :side], ndim))
    return scale(wave[..., : shape[-1]], math.prod(field.shape[-ndim:]) ** 0.5)


@jax.tree_util.register_static
@dataclass(frozen=True)
class PaddedTransform(PointSamples):
    """`propagate` and its adjoint."""

    object_shape: Shape
    pattern_shape: Shape
    unitary = True

    def forward(self, waves: Waves) -> Field:
        return propagate(waves, self.pattern_shape)

    def adjoint(self, field: Field) -> Waves:
        return backpropagate(field, self.object_shape)

    def arrange(self, patterns: Array) -> Array:
        return roll(patterns, len(self.pattern_shape))

    def restore(self, values: Array) -> Array:
        return unroll(values, len(self.pattern_shape))


@jax.tree_util.register_static
@dataclass(frozen=True)
class FFT(Optics):
    """An ideal far field, whose period is exactly the pattern. It has no lengths."""

    def checked(self, stack: Shape, dtype: np.dtype) -> "FFT":
        return self

    def propagator(self, object_shape: Shape, pattern_shape: Shape) -> PaddedTransform:
        return PaddedTransform(object_shape, pattern_shape)

    def misaligned(self, stretch: Array, offset: Array, pattern_shape: Shape) -> Optics:
        one = xp.ones_like(offset)
        whole_period = FarField(one[0], one[0], one, 1 / np.array(pattern_shape, one.dtype))
        return whole_period.misaligned(stretch, offset, pattern_shape)

    def sampling(self, object_shape: Shape, pattern_shape: Shape) -> Sampling:
        return Sampling(np.divide(object_shape, pattern_shape))

    def check_shapes(self, name: str, object_shape: Shape, pattern_shape: Shape) -> None:
        if any(m < n for m, n in zip(pattern_shape, object_shape, strict=True)):
            raise ValueError(
                f"{name}: the pattern {pattern_shape} is smaller than the object {object_shape} that mask sets. "
                "Crop the mask to the object, state the optics, or check that the two were not swapped."
            )

    def natural_shape(self, object_shape: Shape) -> Shape:
        return tuple(2 * n for n in object_shape)
