"""PNG, BMP and PGM pictures, the detector formats EDF and CBF, and FITS."""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, PngImagePlugin, PpmImagePlugin

from pumjax.io.formats.geometry import dectris_header, edf_lengths, notes_on
from pumjax.io.formats.lazy import FileError, Header, LazyArray, extra, stacked, strict

_PLUGINS: dict[str, Any] = {
    ".png": PngImagePlugin.PngImageFile,
    ".bmp": BmpImagePlugin.BmpImageFile,
    ".pgm": PpmImagePlugin.PpmImageFile,
}
_EDF_TOLERANCE = 1e-4  # Of the dummy value, where the header gives none. It is at least 0.1.


@contextlib.contextmanager
def open_picture(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a PNG, BMP or PGM file."""
    with path.open("rb") as file:
        start = file.read(1024)
    # Opening through the plugin skips Pillow's own pixel limit, since the caller applies an adjustable one.
    with _PLUGINS[path.suffix.lower()](path) as image:
        if image.format == "PNG" and start[24] == 16 and start[25]:
            raise FileError("has several 16-bit channels, which would be cut to 8 bits. Save it with one channel.")
        colour, wide = image.mode not in ("1", "L", "F") and image.mode[0] != "I", image.mode[0] == "I"
        fields = re.sub(rb"#[^\n]*", b"", start).split()
        top = int(fields[3]) if image.format == "PPM" and image.mode not in ("1", "F") else None

        def whole() -> np.ndarray:
            values = np.asarray(image.convert("RGBA"))[..., :3] if colour else np.asarray(image)
            if top:  # Pillow stretches a PGM's levels to the whole range.
                values = np.round(values * (top / (65535 if wide else 255)))
            return values if image.mode in ("1", "F") else values.astype(np.uint16 if wide else np.uint8)

        header = Header(saturation=top if top and top >= 255 else None)
        dtype = np.dtype(np.uint32 if colour else np.uint16 if wide else np.uint8)
        yield {"": LazyArray(image.size[::-1], dtype, whole, colour=colour, header=lambda: header)}


@contextlib.contextmanager
def open_edf(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open an EDF file."""
    with strict("fabio"), extra("fabio.edfimage").EdfImage() as image:
        image.read(str(path))
        if image.incomplete_file:
            raise EOFError("it ends before its data do")
        frames = [
            LazyArray(frame.shape, np.dtype(frame.dtype), lambda frame=frame: np.array(frame.data))  # type: ignore[misc]
            for frame in (image.get_frame(index) for index in range(image.nframes))
        ]
        header = Header(lengths=edf_lengths(image.header), gap=_edf_gap(image.header), notes=notes_on(image.header))
        yield {"": (stacked(frames) if len(frames) > 1 else frames[0])._replace(header=lambda: header)}


def _edf_gap(header: Any) -> tuple[float, float] | None:
    """A dummy within its tolerance of zero means that there is none."""
    try:
        dummy, tolerance = float(header.get("Dummy", 0)), float(header.get("DDummy", 0))
    except ValueError:
        return None
    tolerance = tolerance or max(0.1, _EDF_TOLERANCE * abs(dummy))
    return (dummy, tolerance) if abs(dummy) > tolerance else None


@contextlib.contextmanager
def open_cbf(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a CBF file. Its reader decodes at once, so the size comes from the header's own lines."""
    reader = extra("fabio.cbfimage")
    with path.open("rb") as file:
        header, marker, _ = file.read(1 << 20).partition(b"\x0c\x1a\x04\xd5")
    sizes = {key.decode(): int(n) for key, n in re.findall(rb"X-Binary-Size([-\w]*):\s*(\d+)", header)}
    if not marker or path.stat().st_size < len(header) + len(marker) + sizes[""]:
        raise EOFError("it has no complete binary section")
    shape = (sizes["-Second-Dimension"], sizes["-Fastest-Dimension"])

    def whole() -> np.ndarray:
        if sizes[""] < math.prod(shape):  # Byte-offset coding takes at least a byte for each pixel.
            raise EOFError("its binary section is too short for its shape")
        with strict("fabio"):
            return np.array(reader.CbfImage().read(str(path)).data)

    yield {"": LazyArray(shape, np.dtype(np.int32), whole, header=lambda: dectris_header(header.decode("latin-1")))}


@contextlib.contextmanager
def open_fits(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a FITS file. Its reader applies BSCALE, BZERO and BLANK. Rows stay in the order of the file."""

    def image(unit: Any) -> LazyArray:
        level = unit.header.get("SATURATE")
        header = Header(saturation=level if isinstance(level, int | float) else None, notes=notes_on(unit.header))
        dtype = np.dtype(f"f{max(abs(unit.header['BITPIX']) // 8, 2)}")  # Only its size counts.
        return LazyArray(
            unit.shape, dtype, lambda: np.array(unit.data), lambda _, i: unit.section[i], header=lambda: header
        )

    fits = extra("astropy.io.fits")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(path, memmap=False) as units:
            images = {index: unit for index, unit in enumerate(units) if unit.is_image and unit.shape}
            arrays = {
                f"{unit.name or index}" + f"/{unit.ver}" * (unit.ver != 1): image(unit)
                for index, unit in images.items()
            }
            yield {name: one if one.shape[0] > 1 else one._replace(frame=None) for name, one in arrays.items()}
