"""A mask as the grey levels that an SLM shows."""

from pathlib import Path
from typing import Any

import numpy as np

from pumjax._core import checks
from pumjax.io.formats.atomic import writing
from pumjax.io.formats.names import Source
from pumjax.io.ownership import SOFTWARE

_FORMATS = {".png": "PNG", ".bmp": "BMP", ".tif": "TIFF", ".tiff": "TIFF"}
_BYTE = 256


def check_slm_file(path: Path) -> None:
    """Find out, before a design, whether `save_mask` knows this kind of file."""
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path} has the wrong extension for an SLM. Use .png, .bmp, or for several masks .tif.")


def save_mask(
    path: Source, masks: Any, *, grey_levels: float = _BYTE, pixel_size: int = 1, overwrite: bool = False
) -> None:
    """Write the phases of masks as a grey picture for an SLM. ``--mask FILE --mask-unit grey`` reads it back.

    Args:
        path: A .png, .bmp or .tif. Only the last can hold a stack.
        masks: One complex mask, or a stack. Its modulus is left out.
        grey_levels: The grey level that stands for 2π. Above 256 the picture has 16 bits.
        pixel_size: Each pixel of the mask becomes a square of this side.
        overwrite: Replace a file that exists.
    """
    from PIL import Image, PngImagePlugin  # Slow to import, and few runs write a mask.

    path, masks = Path(path), checks.mask(masks)
    check_slm_file(path)
    checks.between("grey_levels", grey_levels, 2, _BYTE**2, "It is the grey level that stands for 2π.")
    checks.count("pixel_size", pixel_size)
    if masks.ndim not in (2, 3):
        raise ValueError(f"masks has shape {masks.shape}. Give a flat mask, or a stack of them.")
    kind, stack = _FORMATS[path.suffix.lower()], masks.reshape(-1, *masks.shape[-2:])
    if (len(stack) > 1 and kind != "TIFF") or (grey_levels > _BYTE and kind == "BMP"):
        raise ValueError(f"{path} cannot hold {len(stack)} masks of {grey_levels:g} grey levels. Use .tif.")
    grey = np.round(np.angle(stack) / (2 * np.pi) % 1 * grey_levels) % np.round(grey_levels)
    grey = grey.repeat(pixel_size, 1).repeat(pixel_size, 2).astype(np.uint8 if grey_levels <= _BYTE else np.uint16)
    first, *others = map(Image.fromarray, grey)
    (texts := PngImagePlugin.PngInfo()).add_text("Software", SOFTWARE)
    with writing(path, overwrite) as draft:
        first.save(draft, kind, save_all=bool(others), append_images=others, software=SOFTWARE, pnginfo=texts)
