"""Detector conventions: dark frames, repeated frames and the beam centre."""

import numpy as np

from pumjax._core import checks
from pumjax._core.shapes import Shape
from pumjax.io.flags import flags_of
from pumjax.io.formats.lazy import Header


def dark_level(frames: np.ndarray, patterns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the dark level and its flagged pixels. Frames that are not one for each pattern are averaged."""
    faults = np.any(list(flags_of(frames, Header()).values()), axis=0)
    level = np.where(faults, 0, frames).astype(np.float64)
    return (level, faults) if len(frames) == patterns else (level.mean(axis=0), faults.any(axis=0))


def gain_of(flat: np.ndarray, dark: np.ndarray, faults: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's gain around 1 from a frame of the bare beam, and the pixels that it shows no gain for."""
    light = flat - (dark.mean(axis=0) if dark.ndim > flat.ndim else dark)
    faults = faults | ~(light > 0)
    if faults.all():
        raise ValueError("The flat field holds no light. Check its file and the dark level.")
    return np.where(faults, 1, light / light[~faults].mean()), faults


def merged(light: np.ndarray, valid: np.ndarray, exposure: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Merge each ``count`` frames in a row: a pixel's counts over the exposure of the frames that measured it."""
    shape = (-1, count, *light.shape[1:])
    time = (valid * exposure.reshape(-1, *[1] * (light.ndim - 1))).reshape(shape).sum(axis=1)
    return np.where(valid, light, 0).reshape(shape).sum(axis=1) / np.where(time > 0, time, 1), time > 0


def cropped_shape(shape: Shape, crop: int | Shape | None) -> Shape:
    """Return the patterns' shape after the crop."""
    sides = shape if crop is None else tuple(np.ravel(crop).tolist()) * (len(shape) if np.size(crop) == 1 else 1)
    for side in sides:
        checks.count("crop", side)
    if len(sides) != len(shape) or any(side > n for side, n in zip(sides, shape, strict=True)):
        raise ValueError(
            f"crop is {crop}, which does not fit patterns of shape {shape}. Give sides no longer than theirs."
        )
    return sides


def window(values: np.ndarray, center: Shape, sides: Shape, wrap: bool) -> np.ndarray:
    """Keep a window around the pixel ``center``, and bring that pixel to the corner.

    What lies off the detector is 0 or False, unless ``wrap`` says that the pattern is periodic or was stored rolled.
    """
    shape = values.shape[1:]
    for axis, (middle, side, n) in enumerate(zip(center, sides, shape, strict=True), 1):
        index = middle + np.fft.ifftshift(np.arange(side) - side // 2)
        values = values.take(index, axis, mode="wrap")
        if not wrap:
            values = values * ((index >= 0) & (index < n)).reshape(-1, *[1] * (len(shape) - axis))
    return values


def misplaced_light(intensities: np.ndarray, valid: np.ndarray) -> list[str]:
    """Warn if the light gathers far from zero frequency. A complex object fits a wrong origin perfectly."""
    light, axes = np.where(valid, np.maximum(intensities, 0), 0), tuple(range(1, intensities.ndim))
    middle = (slice(None), *(slice(3 * n // 8, 5 * n // 8 + 1) for n in light.shape[1:]))
    # A beam stop darkens the middle too, but does not make the corners brighter than the rest.
    if light[middle].mean() > max(4 * np.fft.fftshift(light, axes)[middle].mean(), 2 * light.mean()):
        return ["Warning: the light gathers far from zero frequency, so --origin is probably wrong"]
    return []
