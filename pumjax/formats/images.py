"""TIFF, PNG, and the detector formats EDF and CBF."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import PngImagePlugin

from pumjax.formats.geometry import dectris_lengths, edf_lengths
from pumjax.formats.lazy import FileError, Header, LazyArray, extra, strict


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a TIFF file. Pages that were appended one by one form a stack."""
    with strict("tifffile"), tifffile.TiffFile(path) as file:
        arrays = [_series(series) for series in file.series]
        if len(arrays) > 1 and len({(array.shape, array.dtype) for array in arrays}) == 1:
            yield {"": _stack(arrays)}
        else:
            yield {str(index): array for index, array in enumerate(arrays)}


def _series(series: Any) -> LazyArray:
    page = series.keyframe
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        extra("imagecodecs")
    colour = series.axes.endswith("S") and page.photometric == tifffile.PHOTOMETRIC.RGB
    shape = series.shape[:-1] if colour else series.shape

    def read(key: int | None = None) -> np.ndarray:
        values = series.asarray(key=key) if key is not None else series.asarray()
        return _grey(values) if colour else values

    paged = len(series) > 1 and len(series) == next((n for n in shape if n > 1), 1)
    header = Header(lengths=dectris_lengths(page.description))
    return LazyArray(shape, series.dtype, read, (lambda _, index: read(index)) if paged else None, header=header)


def _stack(frames: list[LazyArray]) -> LazyArray:
    shape = (len(frames), *frames[0].shape)
    return LazyArray(
        shape,
        frames[0].dtype,
        lambda: np.stack([one.whole() for one in frames]),
        lambda _, i: frames[i].whole(),
        header=frames[0].header,
    )


def _grey(pixels: np.ndarray) -> np.ndarray:
    if (pixels[..., :3] != pixels[..., :1]).any():
        raise FileError("is a colour picture, whose values are not counts. Save the raw data in grey levels.")
    return pixels[..., 0]


@contextlib.contextmanager
def open_png(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a PNG file."""
    with path.open("rb") as file:
        depth = file.read(26)[24:]
    # Opening through the plugin skips Pillow's own pixel limit, since the caller applies an adjustable one.
    with PngImagePlugin.PngImageFile(path) as image:
        if depth[0] == 16 and depth[1]:
            raise FileError("has several 16-bit channels, which would be cut to 8 bits. Save it with one channel.")

        def whole() -> np.ndarray:
            if depth[1]:
                return _grey(np.asarray(image.convert("RGBA")))
            return np.asarray(image).astype(np.uint16) if depth[0] == 16 else np.asarray(image)

        yield {"": LazyArray(image.size[::-1], np.dtype(np.uint32 if depth[1] else f"u{max(depth[0] // 8, 1)}"), whole)}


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
        header = Header(lengths=edf_lengths(image.header))
        yield {"": (_stack(frames) if len(frames) > 1 else frames[0])._replace(header=header)}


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

    yield {
        "": LazyArray(
            shape, np.dtype(np.int32), whole, header=Header(lengths=dectris_lengths(header.decode("latin-1")))
        )
    }
