"""From flags and file headers to the optics."""

import dataclasses
import os
from typing import Any

import numpy as np

from pumjax._core import checks, units
from pumjax._core.units import write_length
from pumjax.io.conventions import Conventions
from pumjax.io.formats.reading import Reading, read_table
from pumjax.io.spectra import read_bandwidth
from pumjax.io.stacks import per_pattern
from pumjax.io.titles import column_of, unit_of
from pumjax.model.optics.far_field import FarField
from pumjax.model.optics.near_field import NearField

_LENGTHS = ("wavelength", "distance", "pixel", "detector_pixel")
OPTICAL_SETTINGS = (*_LENGTHS, "near_field", "pixelated", "lens", "gap", "mask_first", "bandwidth")
_SAME = 1e-4  # Headers round their numbers, so values this close are one value.


def asks_for_optics(setup: Conventions) -> bool:
    """Tell whether any optical setting is given. A header alone leaves the plain FFT in place."""
    lengths = [getattr(setup, name) for name in (*_LENGTHS, "focus_distance", "gap", "bandwidth")]
    return any(length is not None for length in lengths) or setup.near_field or bool(setup.pixelated) or not setup.lens


def is_near_field(setup: Conventions) -> bool:
    """Tell whether the frames are images, as they are in a cone beam and under a microscope too."""
    return setup.near_field or setup.na is not None or setup.focus_distance is not None


def settle_optics(
    setup: Conventions,
    readings: list[Reading],
    chosen: np.ndarray | None,
    shape: tuple[int, ...],
    notes: list[str],
    needed: bool = False,
) -> FarField | NearField | None:
    """Take each length from the caller, or else from the files, and note where it came from.

    With no optical setting this returns None for the plain FFT, unless optics are ``needed``.
    """
    if not (needed or asks_for_optics(setup)):
        if stated := dict.fromkeys(
            one.name.replace("_", " ") for reading in readings for one in reading.header.lengths
        ):
            notes.append(f"Optics: a plain FFT. To use the file's {', '.join(stated)}, give --pixel or --near-field")
        return None
    found = {name: _length(name, setup, readings, chosen) for name in _LENGTHS}
    near, said = is_near_field(setup), []

    def take(name: str, default: Any = None, reason: str = "") -> Any:
        value, source = found[name] or (default, reason)
        if value is None:
            flag = f"--{name.replace('_', '-')}"
            raise ValueError(f"The optics need the {name.replace('_', ' ')}, which no file states. Give {flag}.")
        checks.between(name, value, -np.inf, np.inf, "Give a finite length.")
        if name == "pixel" and found[name] and setup.mask_bin > 1:
            value, source = value * setup.mask_bin, f"{source}, binned by {setup.mask_bin}"
        said.append(f"{name.replace('_', ' ').capitalize()}: {_written(value)} ({source})")
        return value

    wavelength, distance = take("wavelength"), take("distance")
    optics: FarField | NearField
    if not near:
        if np.ndim(distance):
            raise ValueError("The patterns have several distances, but a far field has one. Add --near-field.")
        detector = take("detector_pixel")
        natural = wavelength * distance / np.maximum(detector * np.array(shape[-2:]), 1e-30)
        pixel = take("pixel", natural, "so that the patterns span one period")
        optics = FarField(wavelength, distance, pixel, detector, setup.pixelated, bool(setup.lens))
    elif setup.focus_distance is None:
        unbinned = found["pixel"] and found["pixel"][0]
        detector = take("detector_pixel", unbinned, "the mask's")
        optics = NearField(wavelength, distance, take("pixel", detector, "the detector's"), detector, setup.pixelated)
    else:
        magnification = _magnification(setup.focus_distance, distance)
        distance, detector = distance / magnification, take("detector_pixel") / magnification
        said.append(
            f"Cone beam: focus {write_length(setup.focus_distance)} before the object, so a magnification of "
            f"{magnification:.5g}. That is a plane wave at {_written(distance)} on pixels of {_written(detector)}"
        )
        optics = NearField(wavelength, distance, take("pixel", detector, "the detector's"), detector, setup.pixelated)
    kind = "near field" if near else "far field of a lens" if setup.lens else "far field in free space"
    pixels = {True: ", flat pixels", False: ", point samples", None: ""}[setup.pixelated]
    notes += [f"Optics: {kind}{pixels}", *said]
    return _with_light(setup, optics, notes)


def _with_light(setup: Conventions, optics: FarField | NearField, notes: list[str]) -> FarField | NearField:
    """Add the gap and the spectrum."""
    if setup.gap is not None:
        if setup.focus_distance is not None:
            raise ValueError("In a cone beam object and mask have different magnifications, so leave out --gap.")
        order = "the mask to the object" if setup.mask_first else "the object to the mask"
        notes.append(f"Gap: {write_length(setup.gap)} from {order}")
        optics = dataclasses.replace(optics, gap=setup.gap, mask_first=bool(setup.mask_first))
    if setup.bandwidth is None:
        return optics
    bandwidth = read_bandwidth(setup.bandwidth, float(optics.wavelength), setup.max_bytes, notes)
    return dataclasses.replace(optics, bandwidth=bandwidth)


def _magnification(focus: float, distance: Any) -> float:
    """Return the magnification of the Fresnel scaling theorem."""
    checks.between("focus_distance", focus, 1e-12, np.inf, "It runs from the beam's focus to the object, in metres.")
    if np.ndim(distance):
        raise ValueError(
            "In a cone beam each distance has its own magnification, but the patterns must share one pixel size. "
            "Rescale them to one and leave out --focus-distance, or select the frames of one distance."
        )
    checks.between("distance", distance, 0, np.inf, "In a cone beam the detector lies behind the object.")
    return float((focus + distance) / focus)


def _length(
    name: str, setup: Conventions, readings: list[Reading], chosen: np.ndarray | None
) -> tuple[Any, str] | None:
    """Return a length and its source. Values that are all alike come back as one number."""
    value, source = getattr(setup, name), "as asked"
    if isinstance(value, str | os.PathLike):
        value, source = _from_table(os.fspath(value), setup.max_bytes), f"from {value}"
    if value is None:
        if (stated := _from_headers(name, readings)) is None:
            return None
        value, source = stated
    values = np.ravel(checks.array(name, value))
    if name == "distance":
        values = np.array(per_pattern(name + f" ({source})" * (source != "as asked"), list(values), chosen))
    return values[0] if np.allclose(values, values[0], rtol=_SAME, atol=0) else values, source


def _from_table(source: str, max_bytes: int) -> np.ndarray:
    """Return a row or a column of lengths. They are in metres, unless a title names their unit."""
    table = read_table(source, 1, max_bytes)
    values, column = table.values, column_of(table, "depth", source)
    if column is not None:
        values = values[:, column]
    elif len(table.titles) > 1 or (values.ndim > 1 and min(values.shape) > 1):
        raise ValueError(f"{source} has {values.shape[1]} columns. Give one, or the title z to that of the distances.")
    unit = unit_of(table, list(range(len(table.units))) if column is None else [column], source) or "m"
    if (size := units.metres(1, unit)) is None:
        raise ValueError(f"{source} is in {unit}, but a distance is a length. Convert it, to mm or the like.")
    if len(lost := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(f"{source} has no finite distance for pattern {lost[0]}, counted from 0. Give one.")
    return values * size


def _from_headers(name: str, readings: list[Reading]) -> tuple[np.ndarray, str] | None:
    flag, parts, where = f"--{name.replace('_', '-')}" + " or --energy" * (name == "wavelength"), [], ""
    for reading in readings:
        stated = [one for one in reading.header.lengths if one.name == name]
        usable = next((one for one in stated if one.metres), None)
        if stated and not usable:
            raise ValueError(f"The file gives {stated[0].where} without a known unit. Give {flag}.")
        if usable and usable.metres:
            where, values = usable.where, np.array(usable.metres)
            if name == "distance":
                values = values[
                    reading.frames if len(values) > max(1, reading.frames.max()) else [0] * len(reading.frames)
                ]
            parts.append(values)
    if not parts:
        return None
    if len(parts) == len(readings) and name == "distance":
        return np.concatenate(parts), f"from {where}"
    first = parts[0] if name == "detector_pixel" else parts[0][:1]
    if len(parts) < len(readings) or not all(np.allclose(part, first, rtol=_SAME, atol=0) for part in parts):
        raise ValueError(f"The frames disagree on their {name.replace('_', ' ')} ({where}). Set it with {flag}.")
    return first, f"from {where}"


def _written(value: Any) -> str:
    return ", ".join(map(write_length, np.ravel(value)))
