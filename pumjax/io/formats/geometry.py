"""The lengths that files state: wavelength, detector distance and detector pixel."""

import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pumjax._core import units
from pumjax.io.formats.lazy import Header, Stated, text_of

_NUMBER = r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
MOST_VALUES = 10**6  # A length is one number or one for each frame. A larger array is something else.
_MOST_JOULES = 1e-10  # Of a photon or an electron. This is 600 MeV.
_Convert = Callable[[float, str], float | None]


def stated_length(
    name: str, where: str, *values: tuple[Any, str], convert: _Convert = units.metres
) -> Iterator[Stated]:
    """Yield a length from pairs of number and unit. Zero is what detectors write when nobody has set it."""
    try:
        numbers = [(float(value), unit) for value, unit in values]
    except (TypeError, ValueError):
        return
    if numbers and all(np.isfinite(value) and value != 0 for value, _ in numbers):
        metres = [length for pair in numbers if (length := convert(*pair)) is not None]
        yield Stated(name, tuple(metres) if len(metres) == len(numbers) else None, where)


def unused_center(key: str) -> str:
    """Return the note on a beam centre that is not honoured, since programs disagree on how its pixels count."""
    return f"The file's beam centre ({key}) is not used. If the beam is off the middle, give --center"


def unused_tilt(key: str) -> str:
    """Return the note on a detector or sample that is not square to the beam."""
    return f"The file states a tilt ({key}), which is not modelled. All planes are taken as square to the beam"


def notes_on(header: Mapping[str, Any]) -> tuple[str, ...]:
    """Return notes on the beam centre and the tilt among an EDF or FITS file's keywords."""
    centers = [key for key in header if re.fullmatch(r"(?i)center_1|beam_?(center_?)?x|bc_?x|crpix1", key)]
    tilts = [key for key in header if re.match("(?i)detectorrotation", key) and re.search("[1-9]", str(header[key]))]
    return (*map(unused_center, centers[:1]), *map(unused_tilt, tilts[:1]))


def dectris_header(header: str) -> Header:
    """Read the comment lines that Pilatus and Eiger detectors write into CBF and TIFF files."""
    found: list[Stated] = []
    for name, key in (("wavelength", "Wavelength"), ("distance", "Detector_distance")):
        if match := re.search(rf"# {key}[ :=]+{_NUMBER} *(\w*)", header):
            found += stated_length(name, f"the header's {key}", (match[1], match[2]))
    if match := re.search(rf"# Pixel_size[ :=]+{_NUMBER} *(\w+) +x +{_NUMBER} *(\w+)", header):
        found += stated_length("detector_pixel", "the header's Pixel_size", (match[3], match[4]), (match[1], match[2]))
    cutoff = re.search(r"# Count_cutoff[ :=]+([0-9]+)", header)
    notes = [unused_center("Beam_xy")] * ("# Beam_xy" in header)
    if (angle := re.search(rf"# Detector_2theta[ :=]+{_NUMBER}", header)) and re.search("[1-9]", angle[1]):
        notes.append(unused_tilt("Detector_2theta"))
    return Header(lengths=tuple(found), saturation=int(cutoff[1]) or None if cutoff else None, notes=tuple(notes))


def edf_lengths(header: Mapping[str, Any]) -> tuple[Stated, ...]:
    """Read the ESRF's keywords, which are in metres unless a unit follows. Axis 1 runs along a row."""
    values = {key.lower(): re.fullmatch(rf"{_NUMBER}[ _]*(\w*)", str(value).strip()) for key, value in header.items()}
    found: list[Stated] = []
    for name, *keys in (
        ("wavelength", "WaveLength"),
        ("distance", "SampleDistance"),
        ("detector_pixel", "PSize_2", "PSize_1"),
    ):
        if len(matches := [match for key in keys if (match := values.get(key.lower()))]) == len(keys):
            found += stated_length(name, f"the header's {' and '.join(keys)}", *((x[1], x[2] or "m") for x in matches))
    return tuple(found)


def hdf5_lengths(groups: Mapping[Any, str], detectors: list[Any], cxi: bool) -> tuple[Stated, ...]:
    """Read the fields of an entry's `groups_below`. CXI is in SI units, and NeXus states its own."""
    beams = [group for kind in ("beam", "monochromator", "source") for group in groups if groups[group] == kind]

    def read(name: str, group: Any, *keys: str, unit: str = "m", convert: _Convert = units.metres) -> Iterator[Stated]:
        fields = [group.get(key) for key in keys]
        if all(getattr(field, "shape", None) is not None and field.size <= MOST_VALUES for field in fields):
            values = [
                (value, text_of(field.attrs.get("units", unit if cxi and _may_be(value, unit) else "")))
                for field in fields
                for value in np.ravel(field[()])[: 1 if len(keys) > 1 else None]
            ]
            yield from stated_length(name, posixpath.join(group.name, " and ".join(keys)), *values, convert=convert)

    found: list[Stated] = []
    for detector in detectors:
        found += [*read("distance", detector, "distance"), *read("distance", detector, "detector_distance")]
        found += read("detector_pixel", detector, "y_pixel_size", "x_pixel_size")
    for beam in beams:
        # The energy of a NeXus source is the accelerator's, and that of a CXI source the photon's.
        if cxi or groups[beam] != "source":
            for prefix in ("incident_", ""):
                found += read("wavelength", beam, f"{prefix}wavelength")
                found += read("wavelength", beam, f"{prefix}energy", unit="J", convert=units.photon_wavelength)
    return tuple(found)


def _may_be(value: Any, unit: str) -> bool:
    """Some programs write electronvolts into CXI files, and no unit."""
    return unit != "J" or not isinstance(value, np.number) or bool(value < _MOST_JOULES)


def numbers_of(field: Any) -> np.ndarray:
    """Return a small field's numbers, and none if it is absent or is no number, as ptypy's None is."""
    if getattr(field, "shape", None) is None or field.dtype.kind not in "iuf" or field.size > 6 * MOST_VALUES:
        return np.zeros(0)
    return np.zeros(0) if text_of(field.attrs.get("type", "")) == "None" else np.atleast_1d(field[()]).astype(float)


def groups_below(parent: Any, depth: int) -> Iterator[tuple[Any, str]]:
    """Yield the groups below one, each with its NeXus class or its CXI name, such as "detector"."""
    for key in parent if depth and hasattr(parent, "keys") else ():
        if hasattr(group := parent.get(key), "keys"):
            kind = text_of(group.attrs.get("NX_class", "")).removeprefix("NX").lstrip("_")  # PyNX writes NX_detector.
            yield group, kind or re.sub(r"_\d+$", "", text_of(key))
            yield from groups_below(group, depth - 1)
