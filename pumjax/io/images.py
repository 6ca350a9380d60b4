"""A result as a stack of images that ImageJ opens, with its pixel size."""

from pathlib import Path
from typing import Any

import numpy as np

from pumjax.evidence.maps import objects_of
from pumjax.evidence.result import Result
from pumjax.evidence.sample import Sample, display_range
from pumjax.io.formats.atomic import writing
from pumjax.io.formats.names import Source
from pumjax.io.ownership import check_is_ours

SUFFIXES = (".tif", ".tiff")
_FORMAT, _VERSION = "pumjax-images", 2
_MICRON = 1e-6
_RANGE_FRAMES = 3  # Of a series, evenly spaced. They set the display ranges.


def save_images(
    path: Source,
    result: Result,
    *,
    index: float | None = None,
    medium: float = 1.0,
    magnification: float = 1.0,
    background: Any = None,
    level: bool = True,
    overwrite: bool = False,
) -> None:
    """Write a TIFF for ImageJ, whole or not at all. A series has its frames on the time axis.

    The channels are the modulus, the `unwrapped_phase` in radians, under physical optics the `optical_path` in
    nanometres, and for a given ``index`` the `height` in nanometres. A speckle fit adds the transmission, the
    `refraction`, the `dark_field` and the phase's error. A result's ``error_map`` comes last. Lengths and angles are
    the sample's own, behind a microscope that images it onto the mask with this ``magnification``.
    """
    import tifffile  # Slow to import, and most results do not need it.

    if Path(path).suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} has the wrong extension for a stack of images. Use .tif.")
    check_is_ours(Path(path))
    sample, is_series = Sample(index, medium, magnification, background, level), result.frame_residuals is not None
    sample.check(result.optics)
    count = len(result.object) if is_series else 1
    spaced = np.unique(np.linspace(0, count - 1, _RANGE_FRAMES).round().astype(int))
    ranges = []
    for one in objects_of(result, spaced):
        channels = sample.maps_of(one)
        ranges.append([display_range(x) for x in channels.values()])
    *depth, rows, columns = channels["modulus"].shape
    shape = (*[count] * is_series, *depth, len(channels), rows, columns)
    metadata = {
        "axes": "T" * is_series + "Z" * len(depth) + "CYX",
        "mode": "grayscale",
        "Labels": list(channels) * int(np.prod(shape[:-3])),
        "Ranges": np.column_stack([np.min(ranges, axis=0)[:, 0], np.max(ranges, axis=0)[:, 1]]).ravel().tolist(),
        "Info": f"{_FORMAT} version {_VERSION}\n{result.summary()}",
    }
    resolution = None
    if (pixel := sample.pixel(result.optics)) is not None:
        resolution, metadata["unit"] = tuple(_MICRON / pixel[::-1]), "um"
    objects = map(sample.maps_of, objects_of(result)) if is_series else [channels]
    pages = (x[z].astype(np.float32) for maps in objects for z in np.ndindex(*depth) for x in maps.values())
    with writing(Path(path), overwrite) as draft:
        options: dict[str, Any] = {"imagej": True, "resolution": resolution, "metadata": metadata}
        tifffile.imwrite(draft, pages, shape=shape, dtype=np.float32, **options)
