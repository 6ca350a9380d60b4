"""The far-field operator Φ: the one place that pads and transforms.

The transform runs one axis at a time, so rows that are known to be zero (going out) or that will be
cropped (coming back) are never transformed. XLA transforms only the last axis, which leaves the far field
*rolled*, with its first spatial axis last. Loops keep that layout; `roll` and `unroll` convert.
"""

import math

import jax.numpy as jnp
from jax import Array

from pumjax.arithmetic import scale

Shape = tuple[int, ...]


def pad(x: Array, shape: Shape, fill: float = 0) -> Array:
    """Extend the last axes to ``shape``, with ``x`` in the first corner."""
    extra = [(0, m - n) for n, m in zip(x.shape[-len(shape) :], shape, strict=True)]
    return jnp.pad(x, [(0, 0)] * (x.ndim - len(shape)) + extra, constant_values=jnp.asarray(fill, x.dtype))


def crop(x: Array, shape: Shape) -> Array:
    """Keep the first corner of the last axes: the adjoint of `pad`."""
    return x[(..., *(slice(n) for n in shape))]


def roll(field: Array, ndim: int) -> Array:
    """Move the first of the ``ndim`` spatial axes last."""
    return jnp.moveaxis(field, -ndim, -1)


def unroll(field: Array, ndim: int) -> Array:
    """Undo `roll`."""
    return jnp.moveaxis(field, -1, -ndim)


def propagate(wave: Array, shape: Shape) -> Array:
    """Return the rolled, unitary FFT of ``wave`` zero-padded to ``shape``."""
    field = jnp.fft.fft(scale(wave, math.prod(shape) ** -0.5), n=shape[-1])
    for side in reversed(shape[:-1]):
        field = jnp.fft.fft(unroll(field, len(shape)), n=side)
    return field


def backpropagate(field: Array, shape: Shape) -> Array:
    """Return the wave of ``shape`` behind a rolled far field: the adjoint of `propagate`."""
    wave = jnp.fft.ifft(field)[..., : shape[0]]
    for side in shape[1:]:
        wave = jnp.fft.ifft(roll(wave, len(shape)))[..., :side]
    return scale(wave, math.prod(field.shape[-len(shape) :]) ** 0.5)
