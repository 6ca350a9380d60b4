"""What the misfit on the detector looks like: noise, speckle or stray light."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from pumjax._core.arithmetic import abs2, ratio, root, scale
from pumjax._core.shapes import Readings, Scalar, Shape
from pumjax.model.forward import Bench
from pumjax.model.optics.devices import each_pattern

_LONG_LAGS = 0.05  # Lags count as long where the object overlaps itself by less than this share.
_STRAY_LIGHT_PIXELS = 4  # The standard deviation of a blur that removes speckle and keeps stray light.


def whiteness(bench: Bench, error: Readings, compact: bool = False) -> Scalar:
    """Return the misfit's mean power at the longest lags, over its mean power at all lags.

    A pattern is the transform of an autocorrelation, which fades towards lags as long as the object. So does
    the misfit of a wrong object. Detector noise is independent from pixel to pixel, and does not. ``compact`` counts
    on a beam that leaves the rim of its window dark, so that long lags are weak even where the window has none.
    """
    power = _spectrum(bench, error)
    overlaps = []
    for bandwidth, m in zip(bench.sampling().bandwidth, bench.pattern_shape, strict=True):
        if bench.optics.images or compact:  # Its fringes may fill the band, but are still weakest at the finest scales.
            bandwidth = jnp.minimum(bandwidth, 0.5)
        lag = np.arange(m) / m
        overlap = (jnp.maximum(bandwidth - lag, 0) + jnp.maximum(bandwidth - 1 + lag, 0)) / bandwidth
        overlaps.append(overlap.astype(error.dtype))
    least = math.prod(overlap.min() for overlap in overlaps)
    weight = jnp.maximum(_LONG_LAGS + least - functools.reduce(jnp.multiply, jnp.ix_(*overlaps)), 0)[None]
    return ratio(jnp.sum(weight[..., : power.shape[-1]] * power), jnp.mean(weight) * jnp.sum(power))


def _spectrum(bench: Bench, stack: Readings) -> Array:
    """Return each pattern's power spectrum, with the last axis's negative frequencies added to their mirror images."""
    side = stack.shape[-1]
    mirrors = np.where(2 * np.arange(side // 2 + 1) % side == 0, 1, 2).reshape(*[1] * (stack.ndim - 1), -1)
    factor = (mirrors / math.prod(stack.shape[1:])).astype(stack.dtype)

    def power(_: None, x: Array) -> Array:
        return abs2(jnp.fft.rfftn(x, axes=range(1, x.ndim))) * factor

    return each_pattern(bench.coupling.mesh, power, None, stack)


def _passed(shape: Shape) -> np.ndarray:
    square = sum(k**2 for k in np.ix_(*map(np.fft.fftfreq, shape[1:-1]), np.fft.rfftfreq(shape[-1])))
    return 1 - np.exp(-2 * (np.pi * _STRAY_LIGHT_PIXELS) ** 2 * square)[None]


def fine_part(bench: Bench, error: Readings) -> Readings:
    """Return a stack of misfits without what is smooth across the detector, as stray light is."""

    def filtered(_: None, x: Array) -> Array:
        axes = tuple(range(1, x.ndim))
        return jnp.fft.irfftn(scale(jnp.fft.rfftn(x, axes=axes), _passed(x.shape).astype(x.dtype)), x.shape[1:], axes)

    return each_pattern(bench.coupling.mesh, filtered, None, error)


def fine_share(bench: Bench, error: Readings) -> Scalar:
    """Return the share of their norm that `fine_part` keeps."""
    power = _spectrum(bench, error)
    return root(ratio(jnp.sum(power * _passed(error.shape).astype(power.dtype) ** 2), jnp.sum(power)))
