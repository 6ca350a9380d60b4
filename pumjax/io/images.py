"""A result as a stack of images that ImageJ opens, with its pixel size."""

from pathlib import Path
from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax.evidence import maps
from pumjax.evidence.result import Result
from pumjax.io.formats.atomic import writing
from pumjax.io.formats.names import Source
from pumjax.model.optics.interface import Optics

SUFFIXES = (".tif", ".tiff")
_FORMAT, _VERSION = "pumjax-images", 1
_NANOMETRE, _MICRON = 1e-9, 1e-6


def check_scales(optics: Optics | None, index: Any = None, medium: Any = 1.0, magnification: Any = 1.0) -> None:
    """Find out, before the solve, whether `save_images` will take these."""
    checks.between("magnification", magnification, 1e-6, 1e9, "It is the mask's size over the sample's, such as 20.")
    if index is not None:
        maps.index_step(index, medium)
        maps.path_per_radian(optics)


def save_images(
    path: Source,
    result: Result,
    *,
    index: float | None = None,
    medium: float = 1.0,
    magnification: float = 1.0,
    overwrite: bool = False,
) -> None:
    """Write a TIFF for ImageJ, whole or not at all. A series has its frames on the time axis.

    The channels are the modulus, the `unwrapped_phase` in radians, under physical optics the `optical_path` in
    nanometres, and for a given ``index`` the `height` in nanometres. A result's ``error_map`` comes last.
    The pixel size is the mask's over the
    ``magnification`` of a microscope that images the sample onto the mask.
    """
    import tifffile  # Slow to import, and most results do not need it.

    if Path(path).suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} has the wrong extension for a stack of images. Use .tif.")
    check_scales(result.optics, index, medium, magnification)
    phase = maps.unwrapped_phase(result)
    channels = {"modulus": np.abs(maps.seen_part(result)), "phase (rad)": phase}
    if result.optics is not None:
        channels["optical path (nm)"] = phase * (maps.path_per_radian(result.optics) / _NANOMETRE)
    if index is not None:
        channels["height (nm)"] = channels["optical path (nm)"] / maps.index_step(index, medium)
    if result.error_map is not None:
        channels["error"] = maps.seen_part(result, result.error_map)
    stack = np.stack(list(channels.values()), axis=-3, dtype=np.float32)
    metadata = {
        "axes": "CYX" if stack.ndim == 3 else "ZCYX" if result.frame_residuals is None else "TCYX",
        "mode": "grayscale",
        "Labels": list(channels) * (len(stack) if stack.ndim == 4 else 1),
        "Info": f"{_FORMAT} version {_VERSION}\n{result.summary()}",
    }
    resolution = None
    if (pixel := getattr(result.optics, "pixel", None)) is not None:
        rows, columns = np.broadcast_to(np.asarray(pixel, float), 2) / magnification
        resolution, metadata["unit"] = (_MICRON / columns, _MICRON / rows), "um"
    with writing(Path(path), overwrite) as draft:
        tifffile.imwrite(draft, stack, imagej=True, resolution=resolution, metadata=metadata)
