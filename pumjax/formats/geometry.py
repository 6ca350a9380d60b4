"""The lengths that files state: wavelength, detector distance and detector pixel."""

import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pumjax import units
from pumjax.formats.lazy import Stated, text_of

_NUMBER = r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)"
_MOST_VALUES = 10**6  # A length is one number or one for each frame. A larger array is something else.
_Convert = Callable[[float, str], float | None]


def _stated(name: str, where: str, *values: tuple[Any, str], convert: _Convert = units.metres) -> Iterator[Stated]:
    """Yield a length from pairs of number and unit. Zero is what detectors write when nobody has set it."""
    try:
        numbers = [(float(value), unit) for value, unit in values]
    except (TypeError, ValueError):
        return
    if numbers and all(np.isfinite(value) and value != 0 for value, _ in numbers):
        metres = [length for pair in numbers if (length := convert(*pair)) is not None]
        yield Stated(name, tuple(metres) if len(metres) == len(numbers) else None, where)


def dectris_lengths(header: str) -> tuple[Stated, ...]:
    """Read the comment lines that Pilatus and Eiger detectors write into CBF and TIFF files."""
    found: list[Stated] = []
    for name, key in (("wavelength", "Wavelength"), ("distance", "Detector_distance")):
        if match := re.search(rf"# {key}[ :=]+{_NUMBER} *(\w*)", header):
            found += _stated(name, f"the header's {key}", (match[1], match[2]))
    if match := re.search(rf"# Pixel_size[ :=]+{_NUMBER} *(\w+) +x +{_NUMBER} *(\w+)", header):
        found += _stated("detector_pixel", "the header's Pixel_size", (match[3], match[4]), (match[1], match[2]))
    return tuple(found)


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
            found += _stated(name, f"the header's {' and '.join(keys)}", *((x[1], x[2] or "m") for x in matches))
    return tuple(found)


def hdf5_lengths(file: Any, names: list[str]) -> tuple[Stated, ...]:
    """Read the CXI or NeXus fields of the dataset with these names. CXI is in SI units, and NeXus states its own."""
    entry = file.get(names[0].split("/")[0])
    if not hasattr(entry, "keys"):
        return ()
    cxi = "cxi_version" in file or re.match(r"entry_\d+/", names[0])
    groups = dict(_groups(entry, depth=2))
    detectors = [group for group, kind in groups.items() if kind == "detector"]
    own = [group for group in detectors if group.name.lstrip("/") in map(posixpath.dirname, names)]
    beams = [group for kind in ("beam", "monochromator", "source") for group in groups if groups[group] == kind]

    def read(name: str, group: Any, *keys: str, unit: str = "m", convert: _Convert = units.metres) -> Iterator[Stated]:
        fields = [group.get(key) for key in keys]
        if all(getattr(field, "shape", None) is not None and field.size <= _MOST_VALUES for field in fields):
            values = [
                (value, text_of(field.attrs.get("units", unit if cxi else "")))
                for field in fields
                for value in np.ravel(field[()])[: 1 if len(keys) > 1 else None]
            ]
            yield from _stated(name, posixpath.join(group.name, " and ".join(keys)), *values, convert=convert)

    found: list[Stated] = []
    for detector in own[:1] or detectors * (len(detectors) == 1):
        found += [*read("distance", detector, "distance"), *read("distance", detector, "detector_distance")]
        found += read("detector_pixel", detector, "y_pixel_size", "x_pixel_size")
    for beam in beams:
        # The energy of a NeXus source is the accelerator's, and that of a CXI source the photon's.
        if cxi or groups[beam] != "source":
            for prefix in ("incident_", ""):
                found += read("wavelength", beam, f"{prefix}wavelength")
                found += read("wavelength", beam, f"{prefix}energy", unit="J", convert=units.photon_wavelength)
    return tuple(found)


def _groups(parent: Any, depth: int) -> Iterator[tuple[Any, str]]:
    """Yield the groups below one, each with its NeXus class or its CXI name, such as "detector"."""
    for key in parent if depth else ():
        if hasattr(group := parent.get(key), "keys"):
            kind = text_of(group.attrs.get("NX_class", "")).removeprefix("NX")
            yield group, kind or re.sub(r"_\d+$", "", text_of(key))
            yield from _groups(group, depth - 1)
