"""TIFF files, as their tags say to read them."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pumjax.io.formats.geometry import dectris_header
from pumjax.io.formats.lazy import FileError, LazyArray, extra, stacked, strict

_KINDS = tifffile.PHOTOMETRIC
_MOST_METADATA = 4096  # Bytes that an editor writes beside one picture.


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a TIFF file. Pages that were appended one by one form a stack, and so do the files of an OME set."""
    with strict("tifffile"), tifffile.TiffFile(path, **_stale_metadata(path)) as file:
        members = _members(file, path) if file.is_ome else ()
        arrays = [_series(series, members) for series in file.series]
        if len(arrays) > 1 and len({(array.shape, array.dtype) for array in arrays}) == 1:
            yield {"": stacked(arrays)}
        else:
            yield {str(index): array for index, array in enumerate(arrays)}


def _stale_metadata(path: Path) -> dict[str, Any]:
    """Return the options that ignore a description which an editor or a new name has outdated."""
    with tifffile.TiffFile(path) as file:
        page, ome = file.pages.first, file.ome_metadata or ""
        names = set(re.findall(r'\bFileName="([^"]*)"', ome))
        if len(names) == 1 and not (path.parent / names.pop()).exists():
            return {} if re.search(r"<(\w+:)?OME\b[^>]*\bUUID=", ome) else {"is_ome": False, "is_mmstack": False}
        shaped = page.shaped_description or ""
        if sides := re.search(r'SizeX="(\d+)"', ome) or re.search(r'"shape": \[([\d, ]+)\]', shaped):
            stated = set(map(int, sides[1].split(",")))
            if not stated >= {page.imagewidth, page.imagewidth if ome else page.imagelength} - {1}:
                return {"is_shaped": False, "is_ome": False}
        # ImageJ's count of frames is only outdated, and the file not cut, if nothing follows the last frame's pixels.
        frames, size = (file.imagej_metadata or {}).get("images", 1), file.filehandle.size
        is_one_frame = frames > len(file.pages) == 1 and size < page.nbytes + _MOST_METADATA < frames * page.nbytes
        return {"is_imagej": False} if is_one_frame else {}


def _members(file: Any, path: Path) -> tuple[Path, ...]:
    """Return the other files of an OME set. The reader would fill a missing one with zeros."""
    text = file.ome_metadata or ""
    own = re.search(r'<(?:\w+:)?OME\b[^>]*\bUUID="([^"]*)"', text)
    listed = re.findall(r'<(?:\w+:)?UUID\b[^>]*\bFileName="([^"]*)"[^>]*>([^<]*)', text)
    members = tuple({path.parent / name for name, uuid in listed if not own or uuid.strip() != own[1]})
    if missing := sorted(member.name for member in members if not member.exists()):
        raise FileError(f"is part of a set of files, of which {missing[0]} is missing. Put all of them in one folder.")
    return members


def _series(series: Any, members: tuple[Path, ...]) -> LazyArray:
    page = series.keyframe
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        extra("imagecodecs")
    if page.photometric not in (_KINDS.MINISBLACK, _KINDS.MINISWHITE, _KINDS.RGB, _KINDS.PALETTE, _KINDS.YCBCR):
        raise FileError(f"is a {_KINDS(page.photometric).name} picture, whose values are not counts. Save it in grey.")
    colour = page.photometric in (_KINDS.RGB, _KINDS.YCBCR)
    alpha = any(page.extrasamples)  # Extra samples of no stated meaning are further frames.
    samples = series.axes.index("S") - len(series.axes) if (colour or alpha) and "S" in series.axes else None
    shape = series.shape if samples is None else tuple(np.delete(series.shape, samples).tolist())
    # ImageJ keeps its lookup tables for display only.
    palette = page.photometric == _KINDS.PALETTE and not series.parent.is_imagej

    written = [one is not None for one in series] if series.dataoffset is None else []
    stopped = not all(written)  # The reader would fill the missing frames with zeros.
    if stopped and (members or any(written[sum(written) :])):
        raise FileError("lacks some of the frames that its metadata list. Copy or export the set again.")
    if stopped:
        shape = (sum(written), page.imagelength, page.imagewidth)

    def read(key: int | None = None) -> np.ndarray:
        if key is not None and series.is_truncated:  # Over 4 GB, ImageJ writes a directory for the first frame only.
            kind = series.dtype.newbyteorder(series.parent.byteorder)
            values = np.array(np.memmap(series.parent.filehandle.path, kind, "r", series.dataoffset, series.shape)[key])
        else:
            values = series.asarray(key=range(shape[0]) if stopped and key is None else key)
        if samples is not None:
            values = np.moveaxis(values, samples, -1)[..., slice(3) if colour else 0]
        if palette:
            table = page.colormap.T
            return (table >> 8 if table.max() > 255 else table).astype(np.uint8)[values]
        if page.photometric == _KINDS.MINISWHITE and values.dtype.kind in "bu":
            return ~values if values.dtype == bool else (2**page.bitspersample - 1 - values).astype(values.dtype)
        return values

    header = dectris_header(page.description)
    level = page.tags.valueof("MaxSampleValue") or 2**page.bitspersample - 1
    if series.dtype.kind == "u" and np.ndim(level) == 0 and level >= 255 and not (level + 1) & level:
        header = header._replace(saturation=header.saturation or level)  # Any other maximum is only a statistic.
    imagej = series.parent.imagej_metadata or {}
    if imagej.get("cf") == 0 and imagej.get("c1"):  # A straight line, which is how ImageJ stores signed 16 bits.
        header = header._replace(scaling=(imagej.get("c0", 0) / imagej["c1"], imagej["c1"]))
    notes = [
        *[f"The file lists {len(written)} frames, of which {sum(written)} were taken"] * stopped,
        *["The file's alpha channel is left out"] * alpha,
        *["ImageJ's calibration function is not applied"] * (imagej.get("cf", 0) != 0),
        *["The file's orientation tag is not applied"] * (page.tags.valueof("Orientation", 1) != 1),
    ]
    paged = stopped or series.is_truncated or 1 < len(series) == next((n for n in shape if n > 1), 1)
    header = header._replace(members=members, notes=(*header.notes, *notes))
    frame = (lambda _, index: read(index)) if paged else None
    return LazyArray(shape, series.dtype, read, frame, colour=colour or palette, header=lambda: header)
