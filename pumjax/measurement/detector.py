"""Detector conventions: flagged pixels, dark frames and the beam centre."""

import numpy as np

from pumjax import checks
from pumjax.arithmetic import Shape
from pumjax.formats.reading import Reading


def flagged(readings: list[Reading]) -> dict[str, np.ndarray]:
    """Map each kind of flag to the pixels that carry it. Each file is judged in its own type."""
    parts = [
        _flags(reading.values)
        | {
            "in the file's pixel mask": np.broadcast_to(
                False if reading.faults is None else reading.faults, reading.values.shape
            )
        }
        for reading in readings
    ]
    return {why: np.concatenate([part[why] for part in parts]) for why in parts[0]}


def _flags(values: np.ndarray) -> dict[str, np.ndarray]:
    finite, none = np.isfinite(values), np.zeros(values.shape, bool)
    # Counts keep their flags when MATLAB or a text table turns them into floats.
    counts = values[finite].min(initial=0) >= -2 and (values.dtype.kind != "f" or not (values[finite] % 1).any())
    return {
        "NaN or infinite": ~finite,
        "at the type's maximum": values == np.iinfo(values.dtype).max if values.dtype.kind == "u" else none,
        "-1 or -2": finite & (values < 0) if counts else none,
    }


def dark_level(frames: np.ndarray, patterns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the dark level and its flagged pixels. Frames that are not one for each pattern are averaged."""
    faults = np.any(list(_flags(frames).values()), axis=0)
    level = np.where(faults, 0, frames).astype(np.float64)
    return (level, faults) if len(frames) == patterns else (level.mean(axis=0), faults.any(axis=0))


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


def window(
    values: np.ndarray, valid: np.ndarray, center: Shape, sides: Shape, wrap: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Keep a window around the pixel ``center``, and bring that pixel to the corner.

    What lies off the detector is unmeasured, unless ``wrap`` says that the pattern is periodic or was stored rolled.
    """
    shape = values.shape[1:]
    for axis, (middle, side, n) in enumerate(zip(center, sides, shape, strict=True), 1):
        index = middle + np.fft.ifftshift(np.arange(side) - side // 2)
        values, valid = values.take(index, axis, mode="wrap"), valid.take(index, axis, mode="wrap")
        if not wrap:
            valid = valid & ((index >= 0) & (index < n)).reshape(-1, *[1] * (len(shape) - axis))
    return values, valid


def misplaced_light(intensities: np.ndarray, valid: np.ndarray) -> list[str]:
    """Warn if the light gathers far from zero frequency. A complex object fits a wrong origin perfectly."""
    light, axes = np.where(valid, np.maximum(intensities, 0), 0), tuple(range(1, intensities.ndim))
    middle = (slice(None), *(slice(3 * n // 8, 5 * n // 8 + 1) for n in light.shape[1:]))
    if light[middle].sum() > 4 * np.fft.fftshift(light, axes)[middle].sum():
        return ["Warning: the light gathers far from zero frequency, so --origin is probably wrong"]
    return []
