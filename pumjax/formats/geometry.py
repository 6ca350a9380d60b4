"""The lengths that files state: wavelength, detector distance, detector pixel and the sample's positions."""

import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pumjax import units
from pumjax.formats.lazy import Header, Stated, text_of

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


def dectris_header(header: str) -> Header:
    """Read the comment lines that Pilatus and Eiger detectors write into CBF and TIFF files."""
    found: list[Stated] = []
    for name, key in (("wavelength", "Wavelength"), ("distance", "Detector_distance")):
        if match := re.search(rf"# {key}[ :=]+{_NUMBER} *(\w*)", header):
            found += _stated(name, f"the header's {key}", (match[1], match[2]))
    if match := re.search(rf"# Pixel_size[ :=]+{_NUMBER} *(\w+) +x +{_NUMBER} *(\w+)", header):
        found += _stated("detector_pixel", "the header's Pixel_size", (match[3], match[4]), (match[1], match[2]))
    cutoff = re.search(r"# Count_cutoff[ :=]+([0-9]+)", header)
    notes = ["The file's beam centre (Beam_xy) is not used. Give --center"] * ("# Beam_xy" in header)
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
            found += _stated(name, f"the header's {' and '.join(keys)}", *((x[1], x[2] or "m") for x in matches))
    return tuple(found)


def hdf5_lengths(file: Any, names: list[str]) -> tuple[Stated, ...]:
    """Read the CXI or NeXus fields of the dataset with these names. CXI is in SI units, and NeXus states its own."""
    entry = file.get(names[0].split("/")[0])
    if not hasattr(entry, "keys"):
        return ()
    cxi = "cxi_version" in file or re.match(r"entry_\d+/", names[0])
    groups = dict(groups_below(entry, depth=2))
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


def hdf5_positions(file: Any, names: list[str]) -> tuple[np.ndarray | None, str]:
    """Read the sample's translations, and turn them into the `Header`'s positions.

    In both CXI and NeXus the beam runs along z and y points up. Unless the detector has ``basis_vectors``, its rows
    then run along −y and its columns along −x.
    """
    entry = file.get(names[0].split("/")[0])
    if not hasattr(entry, "keys"):
        return None, ""
    cxi, groups = "cxi_version" in file or re.match(r"entry_\d+/", names[0]), dict(groups_below(entry, depth=2))
    beside = [file[posixpath.dirname(name) or "/"] for name in names]

    def lengths(field: Any, ndim: int) -> np.ndarray | None:
        if getattr(field, "ndim", None) != ndim or field.dtype.kind not in "iuf" or field.size > 3 * _MOST_VALUES:
            return None
        size = units.metres(1, text_of(field.attrs.get("units", "m" if cxi else "")))
        return None if size is None else field[()].astype(float) * size

    basis = np.array([[0.0, -1], [-1, 0]])  # Its columns are the directions of rows and of columns, in (x, y).
    for group in beside:
        if (given := lengths(group.get("basis_vectors"), 2)) is not None and given.shape in ((3, 2), (2, 3)):
            given = given[:2] if given.shape == (3, 2) else given.T[:2]
            basis = given / np.linalg.norm(given, axis=0) if np.linalg.det(given) else basis
    for group in (*beside, *(group for group in groups if "/sample" in group.name or groups[group] == "sample")):
        if (table := lengths(group.get("translation"), 2)) is not None and table.shape[1] in (2, 3):
            return -table[:, :2] @ basis, f"{group.name}/translation"
        for pattern in ("{}_translation", "{}") if group not in beside else ():
            x, y = (lengths(group.get(pattern.format(axis)), 1) for axis in "xy")
            if x is not None and y is not None and len(x) == len(y):
                return -np.stack([x, y], 1) @ basis, f"{group.name}/{pattern.format('x')} and {pattern.format('y')}"
    return None, ""


def groups_below(parent: Any, depth: int) -> Iterator[tuple[Any, str]]:
    """Yield the groups below one, each with its NeXus class or its CXI name, such as "detector"."""
    for key in parent if depth else ():
        if hasattr(group := parent.get(key), "keys"):
            kind = text_of(group.attrs.get("NX_class", "")).removeprefix("NX")
            yield group, kind or re.sub(r"_\d+$", "", text_of(key))
            yield from groups_below(group, depth - 1)
