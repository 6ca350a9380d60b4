"""What the misfit on the detector looks like: noise, speckle or stray light."""

import functools
import math

import numpy as np

from pumjax._core.arithmetic import abs2, ratio, root, scale
from pumjax._core.arrays import xp
from pumjax._core.shapes import Array, Readings, Scalar, Shape
from pumjax.model.forward import Bench
from pumjax.model.optics.devices import each_pattern

_LONG_LAGS = 0.05  # Lags count as long where the object overlaps itself by less than this share.
_STRAY_LIGHT_PIXELS = 4  # The standard deviation of a blur that removes speckle and keeps stray light.


def whiteness(bench: Bench, power: Array, compact: bool = False) -> Scalar:
    """From a misfit's `spectrum_of`, return its mean power at the longest lags, over its mean power at all lags.

    A pattern is the transform of an autocorrelation, which fades towards lags as long as the object. So does
    the misfit of a wrong object. Detector noise is independent from pixel to pixel, and does not. ``compact`` counts
    on a beam that leaves the rim of its window dark, so that long lags are weak even where the window has none.
    """
    overlaps = []
    for bandwidth, m in zip(bench.sampling().bandwidth, bench.pattern_shape, strict=True):
        if bench.optics.images or compact:  # Its fringes may fill the band, but are still weakest at the finest scales.
            bandwidth = xp.minimum(bandwidth, 0.5)
        lag = np.arange(m) / m
        overlap = (xp.maximum(bandwidth - lag, 0) + xp.maximum(bandwidth - 1 + lag, 0)) / bandwidth
        overlaps.append(overlap.astype(power.dtype))
    least = math.prod(overlap.min() for overlap in overlaps)
    weight = xp.maximum(_LONG_LAGS + least - functools.reduce(xp.multiply, xp.ix_(*overlaps)), 0)[None]
    return ratio(xp.sum(weight[..., : power.shape[-1]] * power), xp.mean(weight) * xp.sum(power))


def spectrum_of(bench: Bench, stack: Readings) -> Array:
    """Return the sum of the patterns' power spectra, with the last axis's negative frequencies folded over."""
    side = stack.shape[-1]
    mirrors = np.where(2 * np.arange(side // 2 + 1) % side == 0, 1, 2).reshape(*[1] * (stack.ndim - 1), -1)
    factor = (mirrors / math.prod(stack.shape[1:])).astype(stack.dtype)

    def power(_: None, x: Array) -> Array:
        return abs2(xp.fft.rfftn(x, axes=range(1, x.ndim)))

    return each_pattern(bench.coupling.mesh, power, None, stack).sum(axis=0, keepdims=True) * factor


def _passed(shape: Shape) -> np.ndarray:
    square = sum(k**2 for k in np.ix_(*map(np.fft.fftfreq, shape[1:-1]), np.fft.rfftfreq(shape[-1])))
    return 1 - np.exp(-2 * (np.pi * _STRAY_LIGHT_PIXELS) ** 2 * square)[None]


def fine_part(bench: Bench, error: Readings) -> Readings:
    """Return a stack of misfits without what is smooth across the detector, as stray light is."""

    def filtered(_: None, x: Array) -> Array:
        axes = tuple(range(1, x.ndim))
        return xp.fft.irfftn(scale(xp.fft.rfftn(x, axes=axes), _passed(x.shape).astype(x.dtype)), x.shape[1:], axes)

    return each_pattern(bench.coupling.mesh, filtered, None, error)


def fine_share(bench: Bench, power: Array) -> Scalar:
    """From their `spectrum_of`, return the share of the misfits' norm that `fine_part` keeps."""
    passed = _passed((1, *bench.pattern_shape)).astype(power.dtype)
    return root(ratio(xp.sum(power * passed**2), xp.sum(power)))
