"""What a detector recorded: its frames, with their measured pixels, dark level, gain and source."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pumjax._core import checks
from pumjax._core.large_stacks import joined
from pumjax.io import detector
from pumjax.io.conventions import Conventions
from pumjax.io.flags import always_hot, flagged
from pumjax.io.formats.names import Source, in_order
from pumjax.io.formats.reading import Reading
from pumjax.io.stacks import check_like_patterns, per_pattern, read_frames

_MOST_UNEVEN = 0.25  # The spread of a flat field over its mean. A frame with more shows a mask's or a beam's pattern.


class Frames(NamedTuple):
    """What a detector recorded."""

    counts: np.ndarray
    valid: np.ndarray
    dark: np.ndarray
    flat: np.ndarray
    """Each pixel's gain."""
    source: np.ndarray
    """The light that the source gave for each frame, by the file's monitor and around 1."""

    def within(self, region: tuple[slice, ...]) -> "Frames":
        """Return a part of the detector."""
        window: Any = (..., *region)
        return Frames(*(x[window] if x.ndim > 1 else x for x in self))


def hot_in_all(setup: Conventions, counts: np.ndarray) -> np.ndarray:
    """Mark the pixels that are hot in all frames. The one on the axis may be a true peak."""
    hot = always_hot(counts)
    hot[setup.center or (0,) * hot.ndim] = False
    return hot


def from_the_same(camera: Reading, one: Reading) -> Reading:
    """Return a reading with what another of the same camera states, where it states nothing itself."""
    shape = one.raw.shape[1:]
    if one.dark is None and camera.dark is not None:
        offset, factor = one.header.scaling
        one = one._replace(dark=camera.scaled(camera.dark).reshape(-1, *shape).mean(0, keepdims=True) / factor - offset)
    if one.faults is None and camera.faults is not None:
        one = one._replace(faults=np.broadcast_to(camera.faults.all(axis=0), one.raw.shape))
    if one.flat is None:
        one = one._replace(flat=camera.flat, header=one.header._replace(flat_is_light=camera.header.flat_is_light))
    return one


def recorded(
    setup: Conventions,
    readings: list[Reading],
    counts: np.ndarray,
    chosen: np.ndarray,
    hot: np.ndarray,
    notes: list[str],
    camera: Reading | None = None,
) -> Frames:
    """Return the frames of these readings. Empty ones come with the ``camera``, the first reading of the patterns."""
    shape = counts.shape

    def on_detector(source: Source | Sequence[Source], any_count: bool = False) -> np.ndarray:
        check_like_patterns(source, values := read_frames(source, setup), shape[1:])
        if len(values) == 1 or (any_count and (len(values) != len(chosen) or len(in_order(source)) > 1)):
            return values
        return np.stack(per_pattern(str(source), list(values), chosen))

    checks.between("saturation", 1 if setup.saturation is None else setup.saturation, 0, 1e300)
    faults, dark = {"hot in every frame": hot}, np.zeros(())
    if setup.good_pixels is not None:
        faults["outside the good pixels"] = ~(np.abs(on_detector(setup.good_pixels)) > 0)
    if setup.bad_pixels is not None:
        faults["among the bad pixels"] = on_detector(setup.bad_pixels) != 0
    if setup.dark is not None:
        names, frames = in_order(setup.dark), on_detector(setup.dark, True)
        dark, faults["flagged in the dark frame"] = detector.dark_level(frames, shape[0] if len(names) == 1 else 0)
        notes.append(f"Dark frame: {names[0] if len(names) == 1 else f'the mean of {len(names)} files'} subtracted")
    elif own := [
        (one, detector.dark_level(one.scaled(one.dark), len(one.raw))) for one in readings if one.dark is not None
    ]:
        if len(own) < len(readings):
            raise ValueError("Only some of the files have a dark frame. Give one for all with --dark.")
        parts = [[np.broadcast_to(x, one.raw.shape) for x in pair] for one, pair in own]
        dark, faults["flagged in the dark frame"] = (joined(part, shape[0]) for part in zip(*parts, strict=True))
        notes.append("Dark frame: the file's own subtracted")
    flat = np.ones(())
    if setup.flat is not None:
        flat, flags = detector.dark_level(on_detector(setup.flat, True), 0)
        flat, faults["dark in the flat field"] = detector.gain_of(flat - setup.offset, dark, flags)
        notes.append(f"Flat field: divided by {', '.join(in_order(setup.flat))}")
    elif (stated := readings[0].flat) is not None:
        is_light = readings[0].header.flat_is_light
        stated = readings[0].scaled(stated) - setup.offset if is_light else stated
        gain, no_gain = detector.gain_of(stated, dark * is_light, ~np.isfinite(stated))
        if is_light and (setup.empty is not None or gain.std() > _MOST_UNEVEN):
            notes.append("The file's data_white is taken for a frame with no object, not a flat field. See --empty")
        else:
            flat, faults["dark in the flat field"] = gain, no_gain
            notes.append("Flat field: the file's own applied")
    faults = {why: np.broadcast_to(where, shape) for why, where in faults.items()}
    valid = _valid(readings, setup.saturation, faults, notes)
    return Frames(counts, valid, dark, flat, _source(setup, readings, camera or readings[0], notes))


def _source(setup: Conventions, readings: list[Reading], camera: Reading, notes: list[str]) -> np.ndarray:
    """Return each frame's monitor over the mean of the ``camera``'s, unless the user gives exposures."""
    monitors = [one.header.monitor[one.frames] for one in readings if one.header.monitor is not None]
    if setup.exposure is not None or len(monitors) < len(readings) or camera.header.monitor is None:
        return np.ones(sum(len(one.raw) for one in readings))
    light = np.concatenate(monitors).astype(float)
    if not light.any():  # It was not connected.
        return np.ones(len(light))
    if not (light > 0).all():
        raise ValueError(
            f"The file's monitor saw no light in frame {np.argmin(light > 0)} of those chosen. Leave such frames out "
            "with --frames, or ignore the monitor with --exposure 1."
        )
    notes.append(f"Monitor: the file's own applied, which varies by {light.std() / light.mean():.1%}")
    return light / np.nanmean(camera.header.monitor)


def _valid(
    readings: list[Reading], saturation: float | None, faults: dict[str, np.ndarray], notes: list[str]
) -> np.ndarray:
    """Return the pixels that have none of these faults, and no flag in their file."""
    tally = Counter[str]()

    def in_batches() -> Iterator[np.ndarray]:
        first = 0
        for batch in (batch for reading in readings for batch in reading.batches()):
            rows = slice(first, first := first + len(batch.raw))
            found = flagged(batch, saturation) | {why: where[rows] for why, where in faults.items()}
            tally.update({why: int(np.count_nonzero(where)) for why, where in found.items()})
            yield ~np.any(list(found.values()), axis=0)

    valid = joined(in_batches(), sum(len(reading.raw) for reading in readings))
    reasons = ", ".join(f"{count} {why}" for why, count in tally.items() if count)
    unmeasured = valid.size - np.count_nonzero(valid)
    notes.append(f"Unmeasured pixels: {unmeasured} of {valid.size}" + f" ({reasons})" * bool(reasons))
    return valid
