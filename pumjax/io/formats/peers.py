"""Scans as PtyLab and ptypy store them in HDF5. Both give positions as (row, column) of the object, in metres."""

import functools
import math
import re
from typing import Any

import numpy as np

from pumjax._core import units
from pumjax.io.formats.geometry import numbers_of, stated_length, unused_tilt
from pumjax.io.formats.lazy import Header, LazyArray, Positions, concatenated, text_of
from pumjax.io.formats.positions import as_rows

_PTYLAB_NOTES = {
    "theta": unused_tilt("theta"),
    "spectralDensity": "The file's spectralDensity is not used. If the source is broad, give --bandwidth",
    "emptyBeam": "The file's emptyBeam is not used. To use it, give --empty FILE::emptyBeam",
}
_FLIP_COLUMNS, _FLIP_ROWS, _TRANSPOSE = 1, 2, 4  # The bits of PtyLab's orientation. It transposes first.


def with_scan(file: Any, arrays: dict[str, LazyArray]) -> dict[str, LazyArray]:
    """Return a file's arrays, with the frames of either program's scan marked as its data."""
    if "ptychogram" in arrays and "zled" not in arrays:  # That would be a microscope, whose positions are lamps.
        frames = arrays["ptychogram"]
        return arrays | {"ptychogram": frames._replace(preferred=True, header=lambda: _ptylab(file, frames.shape[0]))}
    numbers = sorted(int(match[1]) for name in arrays if (match := re.fullmatch(r"chunks/([0-9]+)(/data)?", name)))
    if not numbers or "meta" not in file:
        return arrays
    chunks = [f"chunks/{number}" for number in numbers]
    frames = concatenated([arrays.get(f"{chunk}/data") or arrays[chunk] for chunk in chunks])  # Or its dangling link.
    return arrays | {"chunks": frames._replace(header=functools.partial(_ptypy, file, arrays, chunks))}


def _lengths(file: Any, **fields: str) -> tuple[Any, ...]:
    return tuple(
        length
        for name, key in fields.items()
        for length in stated_length(name, key, *((value, "m") for value in numbers_of(file.get(key)).flat))
    )


def _ptylab(file: Any, count: int) -> Header:
    notes = [note for key, note in _PTYLAB_NOTES.items() if numbers_of(file.get(key)).any()]
    rows = as_rows(numbers_of(file.get("encoder")), count)
    if rows is not None and (orientation := int(numbers_of(file.get("orientation")).sum())):
        # PtyLab turns the frames to match the positions. Turning the positions back gives that image, turned likewise.
        rows = rows[:, :2] * [[-1 if orientation & bit else 1 for bit in (_FLIP_ROWS, _FLIP_COLUMNS)]]
        rows = rows[:, ::-1] if orientation & _TRANSPOSE else rows
        notes.append(
            f"The file's orientation {orientation} is applied to the positions, so the image has the frames' axes"
        )
    return Header(
        lengths=_lengths(file, wavelength="wavelength", distance="zo", detector_pixel="dxd"),
        positions=None if rows is None else Positions(rows[:, :2], "assumed", "encoder"),
        notes=tuple(notes),
    )


def _ptypy(file: Any, arrays: dict[str, LazyArray], chunks: list[str]) -> Header:
    energy = ((value, "keV") for value in numbers_of(file.get("meta/energy")).flat)
    lengths = _lengths(file, distance="meta/distance", detector_pixel="meta/psize")
    lengths += tuple(stated_length("wavelength", "meta/energy", *energy, convert=units.photon_wavelength))
    rows = np.concatenate([numbers_of(file.get(f"{chunk}/positions")).reshape(-1, 2) for chunk in chunks])
    center, kind = numbers_of(file.get("meta/center")), file.get("meta/propagation", file.get("info/propagation"))
    each = [one for chunk in chunks if (one := arrays.get(f"{chunk}/weights")) and len(one.shape) == 3]
    common = [one for group in ("meta", "common") if (one := arrays.get(f"{group}/weight2d")) and len(one.shape) == 2]
    weights = [concatenated(each)] if len(each) == len(chunks) else common[:1]
    is_binned = (numbers_of(file.get("info/rebin")) > 1).any()  # ptypy then divides the pixel's index by the binning.
    return Header(
        center=tuple(math.floor(x) if is_binned else math.ceil(x - 0.5) for x in center) if len(center) == 2 else None,
        faults=tuple(one.mapped(lambda weight: ~(weight > 0)) for one in weights),
        lengths=lengths,
        near_field=hasattr(kind, "dtype") and text_of(kind[()]) == "nearfield",
        positions=Positions(rows, "assumed", "the chunks' positions") if len(rows) else None,
    )
