"""Resolution, from two reconstructions of independent halves of the data."""

from typing import Any, NamedTuple

import numpy as np

from pumjax._core import checks

_TAPER = 0.25  # The share of each side that fades out. Both images share their edges, which would count as detail.
_SHIFT_STEPS = 20  # The images are registered to this fraction of a pixel.
_RING = 2  # In frequency steps. Narrower rings scatter more, and cross the threshold by chance.


class RingCorrelation(NamedTuple):
    """A Fourier ring correlation."""

    frequency: np.ndarray
    """In cycles per pixel."""
    correlation: np.ndarray
    threshold: np.ndarray
    """The half-bit curve of van Heel and Schatz (2005)."""
    resolution: float
    """The shortest full period above the threshold, in pixels. 2 means that the pixels set the limit."""


def ring_correlation(first: Any, second: Any) -> RingCorrelation:
    """Correlate two images ring by ring in frequency, after removing the shift and the phase ramp between them.

    Reconstruct two halves of the frames, and pass the part of each object that was well lit.
    """
    from scipy.signal.windows import tukey  # These are slow to import.
    from skimage.registration import phase_cross_correlation

    first, second = (np.asarray(checks.array(name, x), complex) for name, x in (("first", first), ("second", second)))
    if first.ndim != 2 or min(first.shape) < 8:
        raise ValueError(f"first has shape {first.shape}. Give a 2-D image of at least 8x8 pixels.")
    checks.shaped("second", second, first.shape)
    checks.finite("the images", first + second)
    window = np.outer(*(tukey(n, 2 * _TAPER) for n in first.shape))
    k, places = np.meshgrid(*map(np.fft.fftfreq, first.shape), indexing="ij"), np.indices(first.shape)

    def offset(a: np.ndarray, b: np.ndarray, **options: Any) -> np.ndarray:
        return phase_cross_correlation(a, b, upsample_factor=_SHIFT_STEPS, normalization=None, **options)[0]

    ramp = offset(window * first, window * second, space="fourier") / first.shape
    second = second * np.exp(-2j * np.pi * np.tensordot(ramp, places, 1))
    a, b = (window * (x - np.average(x, weights=window)) for x in (first, second))
    a, b = np.fft.fft2(a), np.fft.fft2(b) * np.exp(-2j * np.pi * np.tensordot(offset(a, b), k, 1))

    width = _RING / min(first.shape)
    rings, count = np.round(np.hypot(*k) / width).astype(int).ravel(), int(0.5 / width) + 1

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings, values.ravel())[1:count]

    cross = np.hypot(total((a * b.conj()).real), total((a * b.conj()).imag))
    correlation = cross / np.maximum(np.sqrt(total(np.abs(a) ** 2) * total(np.abs(b) ** 2)), np.finfo(float).tiny)
    scatter = total(np.ones(first.shape)) ** -0.5
    threshold, frequency = (0.2071 + 1.9102 * scatter) / (1.2071 + 0.9102 * scatter), width * np.arange(1, count)
    # The lowest rings are left out: they hold few pixels, and a near field barely measures them.
    below = (correlation < threshold) & (np.arange(len(threshold)) >= np.argmax(correlation >= threshold))
    limit = frequency[below.argmax()] - width / 2 if below.any() else 0.5
    return RingCorrelation(frequency, correlation, threshold, float(1 / limit))
