"""Pixels that are not measurements: gaps, saturation, and outliers that a fit shows."""

import functools
import itertools

import numpy as np

from pumjax.io.formats.lazy import Header
from pumjax.io.formats.reading import Reading

# What detectors write into gaps and bad pixels: the ends of their integer types, also after a cast to float32.
_GAP_VALUES = (2**32, 2**32 - 1, 2**32 - 2, 2**31, 2**31 - 1, -(2**31), -(2**31) + 1, 2**64 - 1, 2**63 - 1)
_FULL_16_BITS = 65535
_GAP_RUN = 8  # So many equal pixels in a line are a gap, and no noise.
_LEAST_PILE, _PILE_RATIO = 4, 3  # A pile-up has this many pixels, and this many times those at the next value.
_LEAST_FULL_SCALE = 63  # Whole numbers that end lower are a few photons.
# An outlier's excess is this many times the misfit, overall and around it; it is this many times the fit;
# and it is this many times the faintest signal, which may be one photon.
_OUTLIER_MISFITS, _OUTLIER_RATIO, _OUTLIER_SIGNAL = 7, 1.15, 3
_AROUND = 3  # Pixels on each side.
_MOST_OUTLIERS = 0.01  # A larger share of the pixels means a wrong model.
_FEWEST_FRAMES, _SAMPLED_FRAMES = 8, 32  # From so many a hot pixel shows without a fit, and more show it no better.
_HOT_RATIO = 10  # Over the brightest neighbour. Even unrelated speckle reaches that in only one pixel of 40,000.


def flagged(reading: Reading, saturation: float | None) -> dict[str, np.ndarray]:
    """Map each kind of flag to the pixels that carry it. A file is judged as it was stored."""
    flags = flags_of(reading.raw, reading.header)
    masked = np.zeros(reading.raw.shape, bool) if reading.faults is None else reading.faults
    known = np.any(list(flags.values()), axis=0) | masked
    if saturation is None:  # A header's level may be only that of the type, so a pile-up below it counts too.
        clipped = reading.raw >= (reading.header.saturation or np.inf)
        clipped |= reading.raw >= _pile_up(reading.raw[~known & ~clipped])
    else:
        clipped = reading.values >= saturation
    return flags | {"saturated": clipped & ~known, "marked as bad in the file": masked}


def flags_of(values: np.ndarray, header: Header) -> dict[str, np.ndarray]:
    """Find the values that stand for no measurement, in whatever type they were saved."""
    finite = np.isfinite(values)
    whole = values.dtype.kind != "f" or not (values[finite] % 1).any()
    gaps = np.isin(values.astype(float), np.array(_GAP_VALUES, float)) & whole
    if values.dtype.kind in "iu":
        gaps |= values == np.iinfo(values.dtype).max
    if whole and values.dtype.kind != "b" and values[finite & ~gaps].max(initial=0) == _FULL_16_BITS:
        gaps |= values == _FULL_16_BITS
    negative = finite & ~gaps & (values < 0) & whole
    if values[negative].min(initial=0) < -2:  # Others are negative too, so only whole lines of them are flags.
        negative = _in_lines(values == -1) | _in_lines(values == -2)
    dummy = np.abs(values - np.float64(header.gap[0])) <= header.gap[1] if header.gap else np.zeros(values.shape, bool)
    return {"NaN or infinite": ~finite, "at the type's maximum": gaps, "-1 or -2": negative & ~dummy, "dummies": dummy}


def _in_lines(marked: np.ndarray) -> np.ndarray:
    from scipy import ndimage  # Slow to import, and few files need it.

    lines = [np.ones((1,) * (marked.ndim - 2) + shape, bool) for shape in ((1, _GAP_RUN), (_GAP_RUN, 1))]
    return ndimage.binary_opening(marked, lines[0]) | ndimage.binary_opening(marked, lines[1])


def _pile_up(values: np.ndarray) -> float:
    """Return the largest value if so many pixels have it that the detector must have clipped there, else infinity."""
    if not values.size or values.dtype.kind == "b":
        return np.inf
    top = values.max()
    rest = values[values < top]
    piled = values.size - rest.size
    if piled < _LEAST_PILE or 2 * piled > values.size or piled <= _PILE_RATIO * np.sum(rest == rest.max()):
        return np.inf
    return np.inf if top < _LEAST_FULL_SCALE and not (values % 1).any() else top


def always_hot(frames: np.ndarray) -> np.ndarray:
    """Mark the pixels that stand alone and far above their neighbours even in their dimmer frames."""
    if len(frames) < _FEWEST_FRAMES or frames.dtype.kind == "b":
        return np.zeros(frames.shape[1:], bool)
    some = np.nan_to_num(frames[:: -(-len(frames) // _SAMPLED_FRAMES)], posinf=0, neginf=0)
    floor = np.partition(some, len(some) // 4, axis=0)[len(some) // 4].astype(float)
    floor -= np.quantile(floor, 0.1)  # The dark level.
    steps, axes = itertools.product((-1, 0, 1), repeat=floor.ndim), tuple(range(floor.ndim))
    around = functools.reduce(np.maximum, (np.roll(floor, step, axes) for step in steps if any(step)))
    faintest = np.min(floor, where=floor > 0, initial=np.inf)
    return floor > _HOT_RATIO * np.maximum(around, _OUTLIER_SIGNAL * faintest)


def outliers(measured: np.ndarray, fitted: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Mark the magnitudes that stand far above a fit, alone: hot pixels and cosmic rays."""
    excess = np.where(valid, measured - fitted, 0)
    size = np.abs(excess[valid])
    usual = np.sqrt(np.mean(size[size <= np.quantile(size, 1 - _MOST_OUTLIERS)] ** 2))
    bright = measured > np.maximum(_OUTLIER_RATIO * fitted, _OUTLIER_SIGNAL * measured[measured > 0].min())
    found = bright & (excess > _OUTLIER_MISFITS * usual)
    if found.mean() > _MOST_OUTLIERS:
        return np.zeros_like(found)
    for pattern, *place in np.argwhere(found):
        near = np.ix_(
            *(np.arange(i - _AROUND, i + _AROUND + 1) % n for i, n in zip(place, found.shape[1:], strict=True))
        )
        found[(pattern, *place)] = excess[(pattern, *place)] > _OUTLIER_MISFITS * np.median(
            np.abs(excess[pattern][near])
        )
    return found
